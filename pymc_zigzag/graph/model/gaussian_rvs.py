"""Gaussian distributions whose parameters give Φ directly: that is faster than reading their log density, and better
conditioned, and it keeps a Kronecker product whole."""

from functools import reduce, singledispatch
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import KroneckerNormalRV, MatrixNormalRV
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.basic import MvNormalRV

from pymc_zigzag.graph.tensors.analysis import Facts
from pymc_zigzag.graph.tensors.ops import kind, real


class Law(NamedTuple):
    """Rows with this mean and covariance, given as it is or as its lower Cholesky factor, shared or one for each row.

    The rows are independent unless `rowchol` is the factor of a covariance between them. The value is then one table,
    or that table raveled.
    """

    mean: Variable
    cov: Variable | None = None
    chol: Variable | None = None
    rowchol: Variable | None = None


@singledispatch
def gaussian_law(op: Op, *inputs: Variable) -> Law | None:
    """The law of a random variable with this operation and inputs, if its log density is that of a `Law`."""
    return None


@gaussian_law.register(MvNormalRV)
def _rows(op: Op, rng: Variable, size: Variable, mean: Variable, cov: Variable) -> Law:
    return Law(mean, cov=cov)


@gaussian_law.register(MatrixNormalRV)
def _matrix(op: Op, rng: Variable, size: Variable, mean: Variable, rowchol: Variable, colchol: Variable) -> Law:
    return Law(mean, chol=colchol, rowchol=rowchol)


@gaussian_law.register(KroneckerNormalRV)
def _kronecker(op: Op, rng: Variable, size: Variable, mean: Variable, sigma: Variable, *covs: Variable) -> Law | None:
    if not isinstance(sigma, Constant) or sigma.data.any() or len(covs) < 2:
        return None  # with noise added, the precision is no Kronecker product
    left, right = (reduce(pt.linalg.kron, half) for half in (covs[: len(covs) // 2], covs[len(covs) // 2 :]))
    return Law(mean, cov=right, rowchol=pt.linalg.cholesky(left))


class Factor(NamedTuple):
    """A precision matrix, or a batch of them, and half the logarithm of its determinant."""

    matrix: Variable
    half_log_det: Variable
    shared: Variable | None = None  # one matrix, if each of the batch is known to be a multiple of it


class Gaussian(NamedTuple):
    """The density exp(-tr(Rᵀ left R right) / 2) of a residual R, whose last axis runs along rows."""

    residual: Variable
    right: Factor
    left: Factor | None

    def log_density(self, facts: Facts) -> Variable | None:
        """The summed log density through the residuals' cross-product, or None if a solve for each row is cheaper."""
        length = facts.shape(self.residual)[-1]
        count = facts.size(self.residual) // max(length, 1)
        if self.right.matrix.ndim > 2 or (count < max(length, 2) and self.left is None):
            return None
        rows = self.residual.reshape((count, length))
        density = count * (self.right.half_log_det - length * np.log(2 * np.pi) / 2)
        if self.left is None:
            return density - (self.right.matrix * pt.dot(rows.T, rows)).sum() / 2
        cross = pt.dot(rows.T, pt.dot(self.left.matrix, rows))
        return density + length * self.left.half_log_det - (self.right.matrix * cross).sum() / 2


def as_gaussian(facts: Facts, value: Variable, law: Law) -> Gaussian | None:
    """The density of `value` under a law, in terms of precision matrices.

    None where the parameters broadcast in an unusual way; the log density is then read like any other.
    """
    residual = real(value) - real(law.mean)
    if law.chol is None:
        right = _from_cov(facts, unbatch(facts, law.cov))
    else:
        right = _from_chol(facts, unbatch(facts, law.chol))
    shape = facts.shape(residual)
    *batch, length, _ = facts.shape(right.matrix)
    if law.rowchol is None:
        fits = shape[-1:] == (length,) and np.broadcast_shapes(shape[:-1], tuple(batch)) == shape[:-1]
        return Gaussian(residual, right, None) if fits and facts.size(residual) else None
    left = _from_chol(facts, unbatch(facts, law.rowchol))
    table = (facts.shape(left.matrix)[-1], length)
    if batch or left.matrix.ndim > 2 or facts.size(residual) != np.prod(table):
        return None
    return Gaussian(residual.reshape(table), right, left)


def unbatch(facts: Facts, matrices: Variable) -> Variable:
    """The matrices without the leading axes along which they are only broadcast."""
    while matrices.ndim > 2:
        name = kind(matrices)
        inner = matrices.owner.inputs[0] if matrices.owner else matrices
        expands = name == "DimShuffle" and matrices.owner.op.is_left_expand_dims
        if (expands or name in ("Alloc", "SpecifyShape")) and facts.shape(inner)[-2:] == facts.shape(matrices)[-2:]:
            matrices = inner
        elif facts.shape(matrices)[0] == 1:
            return unbatch(facts, matrices[0])
        else:
            break
    return matrices


def _without_row_scales(facts: Facts, matrices: Variable) -> tuple[Variable, Variable] | None:
    """One matrix and a number for each row, if the matrices are their product, as those of Student's t are."""
    name = kind(matrices)
    if matrices.ndim < 3 or name not in ("Mul", "TrueDiv") or len(matrices.owner.inputs) != 2:
        return None
    first, second = matrices.owner.inputs
    for matrix, scales in [(first, second), (second, first)][: 2 if name == "Mul" else 1]:
        shared = unbatch(facts, matrix)
        if facts.shape(scales)[-2:] == (1, 1) and facts.shape(shared) == facts.shape(matrices)[-2:]:
            return shared, real(scales) if name == "Mul" else 1 / real(scales)
    return None


def _weighted(facts: Facts, shared: Factor, weights: Variable) -> Factor:
    order = facts.shape(shared.matrix)[-1]
    return Factor(shared.matrix * weights, shared.half_log_det + order / 2 * pt.log(weights[..., 0, 0]), shared.matrix)


def _identity(facts: Facts, like: Variable) -> Variable:
    return real(np.eye(facts.shape(like)[-1]))


def _log_diagonal(facts: Facts, matrix: Variable) -> Variable:
    return pt.log(abs((matrix * _identity(facts, matrix)).sum(-1))).sum(-1)  # the gradient of pt.diagonal is slow


def _from_chol(facts: Facts, chol: Variable) -> Factor:
    """The precision whose covariance has this lower Cholesky factor."""
    if (scaled := _without_row_scales(facts, chol)) is not None:
        shared, scales = scaled
        return _weighted(facts, _from_chol(facts, shared), 1 / scales**2)
    root = pt.linalg.solve_triangular(real(chol), _identity(facts, chol), lower=True)
    return Factor(root.mT @ root, -_log_diagonal(facts, real(chol)))


def _from_cov(facts: Facts, cov: Variable) -> Factor:
    """The precision of a covariance. PyMC keeps only that, but its graph shows a factor or precision that was given."""
    name = kind(cov)
    inputs = cov.owner.inputs if cov.owner else []
    if (scaled := _without_row_scales(facts, cov)) is not None:
        shared, scales = scaled
        return _weighted(facts, _from_cov(facts, shared), 1 / scales)
    if name == "MatrixInverse":
        tau = real(inputs[0])
        return Factor((tau + tau.mT) / 2, _log_diagonal(facts, pt.linalg.cholesky(tau)))
    if name == "Dot" and kind(inputs[1]) == "DimShuffle" and inputs[1].owner.inputs[0] is inputs[0]:
        chol = inputs[0]
        flipped = inputs[1].owner.op.new_order == inputs[0].mT.owner.op.new_order
        if flipped and facts.shape(chol) == facts.shape(cov) and not np.triu(facts.nonzero(chol), 1).any():
            return _from_chol(facts, chol)
    if not np.tril(facts.nonzero(cov), -1).any():
        roots = pt.sqrt(pt.diagonal(real(cov), axis1=-2, axis2=-1))  # NaN if a variance is negative
        return Factor(_identity(facts, cov) * roots[..., None] ** -2, -pt.log(roots).sum(-1))
    return _from_chol(facts, pt.linalg.cholesky(real(cov)))
