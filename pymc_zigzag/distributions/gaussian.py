"""Gaussian rows, independent or with a covariance between them: the latents that our distributions add."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor import shared
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_zigzag.distributions.symbolic import (
    TensorLike,
    as_real_tensor,
    check_broadcast,
    is_free,
    present_shape,
    specimen,
)
from pymc_zigzag.graph import Law, gaussian_law

_ASYMMETRY = 1e-6  # what single precision may leave in a symmetric matrix, in units of correlation


class GaussianRV(SymbolicRandomVariable):
    """mu + rowchol E cholᵀ for standard normal E. The inputs are rng, mu of full shape, chol and perhaps rowchol."""

    default_output = 1
    _print_name = ("MvNormal", "\\operatorname{MvNormal}")

    @classmethod
    def build(cls, mu: Variable, chol: Variable, *rowchol: Variable) -> Variable:
        inputs = [shared(np.random.default_rng()), mu, chol, *rowchol]
        rng, mu, chol, *rows = dummies = [variable.type() for variable in inputs]
        next_rng, noise = pm.Normal.dist(size=tuple(mu.shape), rng=rng).owner.outputs
        noise = noise @ chol.T if chol.ndim == 2 else (chol * noise[..., None, :]).sum(-1)
        draw = mu + (rows[0] @ noise if rows else noise)
        return cls(dummies, [next_rng, draw], ndim_supp=1 + len(rows), name="MvNormal")(*inputs)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}


@_support_point.register(GaussianRV)
def _mean(op: GaussianRV, rv: Variable, rng: Variable, mu: Variable, *factors: Variable) -> Variable:
    return mu


@gaussian_law.register(GaussianRV)
def _law(op: GaussianRV, rng: Variable, mu: Variable, chol: Variable, rowchol: Variable | None = None) -> Law:
    return Law(mu, chol=chol, rowchol=rowchol)


@_logprob.register(GaussianRV)
def _log_density(
    op: GaussianRV,
    values: list[Variable],
    rng: Variable,
    mu: Variable,
    chol: Variable,
    rowchol: Variable | None = None,
    **kwargs: object,
) -> Variable:
    """A shared factor is inverted once, so that the gradient is a few matrix products and no solve for each row."""
    residual = values[0] - mu
    if isinstance(rowchol, Constant):
        residual = _inverse(rowchol) @ residual
    elif rowchol is not None:
        residual = pt.linalg.solve_triangular(rowchol, residual, lower=True)
    if chol.ndim == 2:
        white = pt.dot(residual, _inverse(chol).T)
    else:
        white = pt.linalg.solve_triangular(chol, residual, lower=True, b_ndim=1)
    diagonal = (chol * _identity(chol)).sum(-1)  # the gradient of pt.diagonal is slow
    density = -0.5 * pt.sqr(white).sum(-1) - pt.log(np.sqrt(2 * np.pi) * diagonal).sum(-1)
    if rowchol is not None:
        density = density.sum() - chol.shape[-1] * pt.log(pt.diagonal(rowchol)).sum()
    # A failed factorisation is NaN.
    return check_parameters(density, density < np.inf, msg="positive definite covariance")


def _identity(like: Variable) -> Variable:
    return pt.eye(like.type.shape[-1] or like.shape[-1])


def _inverse(chol: Variable) -> Variable:
    return pt.linalg.solve_triangular(chol, _identity(chol), lower=True)


def read_mean(part: str, mu: TensorLike) -> Variable:
    """The mean as a tensor, which has to be finite."""
    mu = as_real_tensor(mu)
    if not is_free(mu) and not np.isfinite(np.asarray(specimen(mu))).all():
        raise ValueError(f"{part}: `mu` holds NaN or an infinity.")
    return mu


def read_matrix(part: str, name: str, matrix: TensorLike, definite: bool = True) -> Variable:
    """A lower triangular `chol`, or else a symmetric matrix. A specimen shows a free one's form."""
    matrix = as_real_tensor(matrix)
    shape = present_shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"{part}: `{name}` must be a square matrix, but has shape {shape}.")
    if (value := specimen(matrix)) is None:
        return matrix
    if not np.isfinite(value).all():
        raise ValueError(f"{part}: `{name}` holds NaN or an infinity.")
    diagonal = np.diagonal(value, axis1=-2, axis2=-1)
    if name == "chol":
        if np.triu(value, 1).any():
            raise ValueError(f"{part}: `chol` is not lower triangular. Give a covariance matrix as `cov`.")
        if not is_free(matrix) and (diagonal <= 0).any():
            raise ValueError(f"{part}: the diagonal of `chol` must be positive, but holds {diagonal.min()}.")
        return matrix
    scale = np.sqrt(abs(diagonal[..., None] * diagonal[..., None, :]))
    if (abs(value - value.mT) > _ASYMMETRY * scale).any():
        hint = " Give a Cholesky factor as `chol`." if name == "cov" and not np.triu(value, 1).any() else ""
        raise ValueError(f"{part}: `{name}` is not symmetric.{hint}")
    if definite and not is_free(matrix):
        try:
            np.linalg.cholesky(value)
        except np.linalg.LinAlgError:
            raise ValueError(f"{part}: `{name}` is not positive definite.") from None
    return matrix


def read_factor(part: str, **matrices: TensorLike | None) -> Variable:
    """The Cholesky factor of the one matrix that was given."""
    given = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    if len(given) != 1:
        raise ValueError(f"{part}: give exactly one of {' and '.join(f'`{name}`' for name in matrices)}.")
    [(name, matrix)] = given.items()
    matrix = read_matrix(part, name, matrix)
    if name == "chol":
        return matrix
    return pt.constant(np.linalg.cholesky(matrix.data)) if isinstance(matrix, Constant) else pt.linalg.cholesky(matrix)


def gaussian(
    part: str,
    mu: Variable,
    chol: Variable,
    rowcov: TensorLike | None,
    shape: Sequence[int | Variable] | None,
    like: list[Variable],
) -> Variable:
    """An unregistered draw. Without a `shape` it follows the parameters where they have an axis, and then `like`.

    That order lets `pm.set_data` on the covariates alone give predictions for new rows.
    """
    rows = [] if rowcov is None else [read_factor(part, rowcov=rowcov)]
    sources = {"the covariance": chol[..., 0], "`mu`": mu} | ({"`rowcov`": rows[0][:, :1]} if rows else {})
    if shape is None:
        tensors = [*sources.values(), *like]
        shape = [_length(tensors, axis) for axis in range(-max(tensor.ndim for tensor in tensors), 0)]
    wanted = present_shape(pt.empty(shape))
    for name, tensor in sources.items():
        check_broadcast(part, name, present_shape(tensor), wanted)
    if present_shape(chol)[-1] != wanted[-1]:
        raise ValueError(f"{part}: the covariance has shape {present_shape(chol)}, but rows have {wanted[-1]} entries.")
    if rows and (len(wanted), chol.ndim, present_shape(rows[0])) != (2, 2, (wanted[0], wanted[0])):
        raise ValueError(f"{part}: `rowcov` needs a table with as many rows, and one covariance for all of them.")
    return GaussianRV.build(pt.broadcast_to(mu, shape), chol, *rows)


def _length(tensors: list[Variable], axis: int) -> int | Variable:
    """The length of this axis in the first tensor that is not broadcast along it."""
    for tensor in tensors:
        if tensor.ndim >= -axis and not tensor.type.broadcastable[axis]:
            return tensor.type.shape[axis] or tensor.shape[axis]
    return 1
