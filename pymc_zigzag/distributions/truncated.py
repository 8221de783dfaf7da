"""A Gaussian restricted to a box and to linear inequalities, as a PyMC distribution."""

import contextlib
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_zigzag.distributions.gaussian import read_matrix, read_mean
from pymc_zigzag.distributions.limits import read_limits
from pymc_zigzag.distributions.symbolic import check_broadcast, evaluate, present_shape, real, require_fixed
from pymc_zigzag.targets.algebra import unit_scales
from pymc_zigzag.targets.gaussian import TruncatedGaussian, unwrap
from pymc_zigzag.targets.interior import interior_point
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.zigzag import NUTSTransition

_PART = "TruncatedMvNormal"
_WHY_FIXED = (
    "The truncated law's normalising constant would vary with it, and is not computed, so its posterior would be "
    "wrong. For values recorded at a limit use zz.CensoredMvNormal, and for signs zz.MultivariateProbit or "
    "zz.Threshold. To restrict the joint prior, write pm.MvNormal and a pm.Potential that is -inf outside."
)
_PROPOSALS = 4096  # for each row, before a chain takes over
_CHAIN = 80


def _rows(size: tuple | None, *parameters: np.ndarray) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """The shape of a draw, and each parameter with one leading axis, over the rows."""
    split = [(p, p.ndim - core) for p, core in zip(parameters, TruncatedMvNormalRV().ndims_params, strict=True)]
    batch = np.broadcast_shapes(tuple(() if size is None else size), *(p.shape[:at] for p, at in split))
    rows = [
        np.broadcast_to(p, batch + p.shape[at:]).reshape(np.prod(batch, dtype=int), *p.shape[at:]) for p, at in split
    ]
    return (*batch, parameters[0].shape[-1]), rows


def _target(mu: Any, tau: Any, lower: Any, upper: Any, A: Any, b: Any) -> Target:
    faces = scipy.sparse.bsr_array((A.copy(), np.arange(len(A)), np.arange(len(A) + 1))).tocsr()
    return unwrap(TruncatedGaussian(mu, tau, lower=lower, upper=upper, A=faces, b=b.ravel()))


def _inside(target: Target) -> np.ndarray:
    return interior_point(target.region, target.centre, unit_scales(target.precision.diagonal))


class TruncatedMvNormalRV(RandomVariable):
    name = "truncated_mv_normal"
    signature = "(k),(k,k),(k),(k),(m,k),(m)->(k)"
    dtype = "float64"
    _print_name = (_PART, f"\\operatorname{{{_PART}}}")
    zigzag_latent = True

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """By rejection. A row whose region has too little mass for that is the end of a zigzag chain."""
        shape, rows = _rows(arguments[-1], *arguments[:-1])
        mu, tau, lower, upper, A, b = rows
        draws, left, tried = np.empty(mu.shape), np.arange(len(mu)), 0
        with contextlib.suppress(np.linalg.LinAlgError):  # a singular precision has no proposals
            root = np.linalg.inv(np.linalg.cholesky(tau))
            while left.size and tried < _PROPOSALS:
                count = max(1, min(8 + 3 * tried, 2**20 // mu[left].size))
                x = mu[left, None] + rng.standard_normal((left.size, count, shape[-1])) @ root[left]
                good = ((x >= lower[left, None]) & (x <= upper[left, None])).all(-1)
                good &= (x @ A[left].mT <= b[left, None]).all(-1)
                draws[left] = x[np.arange(left.size), good.argmax(1)]
                left, tried = left[~good.any(1)], tried + count
        if left.size:
            target, transition = _target(*(p[left] for p in rows)), NUTSTransition()
            x, memory = _inside(target), dict[str, Any]()
            for i in range(_CHAIN):
                x, _ = transition(target, x, rng, memory, tune=i < _CHAIN * 3 // 4)
            draws[left] = x.reshape(left.size, -1)
        return draws.reshape(shape)


class InteriorPoint(Op):
    """A start inside the region, from the mean in full shape and the other parameters."""

    __props__ = ()

    def make_node(self, *parameters: Variable) -> Apply:
        return Apply(self, parameters, [parameters[0].type()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        shape, rows = _rows(None, *inputs)
        outputs[0][0] = _inside(_target(*rows)).reshape(shape)


class TruncatedMvNormal(pm.Continuous):
    """A Gaussian vector restricted to ``lower <= x <= upper`` and ``A @ x <= b``, as a prior.

    `pm.sample()` gives it to `ZigzagNUTS`. Its log density lacks the normalising constant, so no parameter may be a
    random variable. Prior draws are by rejection or, where the region holds too little mass, from a zigzag chain.

    Parameters
    ----------
    name : str
        The name of the variable. PyMC's usual keywords, such as `dims` and `shape`, apply; leading axes are
        independent rows.
    mu : array_like or pm.Data
        The mean before truncation.
    cov, chol, tau : array_like or pm.Data
        The covariance before truncation, its lower Cholesky factor, or the precision. Give one.
    lower, upper : array_like or pm.Data, optional
        Bounds, which may be infinite.
    A, b : array_like or pm.Data, optional
        Inequalities on each row: `A` has shape ``(m, k)`` for rows of ``k`` entries, and `b` has shape ``(m,)``.

    Examples
    --------
    >>> with pm.Model():
    ...     shares = zz.TruncatedMvNormal("shares", 0, np.eye(3), lower=0, A=np.ones((1, 3)), b=[1])
    ...     pm.Normal("y", x @ shares, pm.HalfNormal("sigma"), observed=y)
    """

    rv_op = TruncatedMvNormalRV()

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        cov: Any = None,
        *,
        chol: Any = None,
        tau: Any = None,
        lower: Any = None,
        upper: Any = None,
        A: Any = None,
        b: Any = None,
        **kwargs: Any,
    ) -> Variable:
        """The distribution outside a model, for `pm.draw`."""
        mu, tau = read_mean(_PART, mu), _read_precision(cov=cov, chol=chol, tau=tau)
        width = present_shape(tau)[-1]
        A, b = _read_faces(A, b, width)
        require_fixed(_PART, _WHY_FIXED, mu=mu, A=A, b=b)
        lower, upper = read_limits(_PART, lower, upper, None, _WHY_FIXED)
        for name, vector in {"`mu`": mu, "`lower`": lower, "`upper`": upper}.items():
            check_broadcast(_PART, name, present_shape(vector)[-1:], (width,))
        mu, lower, upper = (vector + pt.zeros(width) for vector in (mu, lower, upper))
        parameters = [mu, tau, lower, upper, A, b]
        _target(*_rows(None, *map(evaluate, parameters))[1])  # an empty region is an error now
        return super().dist(parameters, **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, *rest: Any) -> Variable:
        return InteriorPoint()(pt.full_like(rv, mu), *rest)

    def logp(value: Any, mu: Any, tau: Any, lower: Any, upper: Any, A: Any, b: Any) -> Variable:
        # pm.do can bring in a random variable after the arguments were checked.
        require_fixed(_PART, _WHY_FIXED, mu=mu, cov=tau, lower=lower, upper=upper, A=A, b=b)
        residual = value - mu
        box = pt.switch((value >= lower) & (value <= upper), 0.0, -np.inf)
        faces = pt.switch(_times(A, value) <= b, 0.0, -np.inf)
        return -0.5 * (residual * _times(tau, residual)).sum(-1) + box.sum(-1) + faces.sum(-1)


def _times(matrix: Variable, rows: Variable) -> Variable:
    if all(matrix.type.broadcastable[:-2]):
        return pt.dot(rows, matrix[(0,) * (matrix.ndim - 2)].T)
    return (matrix * rows[..., None, :]).sum(-1)


def _read_precision(**matrices: Any) -> Variable:
    given = {name: real(matrix) for name, matrix in matrices.items() if matrix is not None}
    if len(given) != 1:
        raise ValueError(f"{_PART}: give exactly one of `cov`, `chol` and `tau`.")
    require_fixed(_PART, _WHY_FIXED, **given)
    [(name, matrix)] = given.items()
    matrix = read_matrix(_PART, name, matrix, definite=name != "tau")
    if name == "tau":
        return matrix
    root = pt.linalg.inv(matrix if name == "chol" else pt.linalg.cholesky(matrix))
    return root.mT @ root


def _read_faces(A: Any, b: Any, width: int) -> tuple[Variable, Variable]:
    if (A is None) != (b is None):
        raise ValueError(f"{_PART}: give both `A` and `b`, or neither.")
    if A is None:
        return real(np.zeros((1, width))), real([np.inf])
    A = pt.atleast_2d(real(A.toarray() if scipy.sparse.issparse(A) else A))
    b, shape = real(b), present_shape(A)
    if shape[-1] != width:
        raise ValueError(f"{_PART}: `A` has shape {shape}, but needs a column for each of the {width} entries.")
    check_broadcast(_PART, "`b`", present_shape(b)[-1:], shape[-2:-1])
    return A, b + pt.zeros(shape[-2])
