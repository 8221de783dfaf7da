"""A truncated Gaussian as users state it, checked and turned into a `Target`."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.targets.algebra import one_blas_thread, unit_scales
from pymc_zigzag.targets.arguments import (
    Kronecker,
    MatrixLike,
    read_array,
    read_bound,
    read_constraints,
    read_precision,
)
from pymc_zigzag.targets.equalities import Solution, eliminate
from pymc_zigzag.targets.interior import interior_point
from pymc_zigzag.targets.pieces import as_sparse, split
from pymc_zigzag.targets.precision import SparsePrecision
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.tilting.envelope import TiltingError
from pymc_zigzag.tilting.probability import log_probability


class TruncatedGaussian:
    """A Gaussian restricted to ``lower <= x <= upper``, ``A @ x <= b`` and ``A_eq @ x == b_eq``.

    The inputs are copied.

    Parameters
    ----------
    mean : array_like
        The mean before truncation, of shape ``(d,)``, or ``(n, k)`` for a matrix read row by row.
    precision, cov : array_like, scipy.sparse matrix or Kronecker
        Give one. It is ``(d, d)``, with ``d = n * k`` for a matrix. A matrix of independent rows takes ``(k, k)``,
        or ``(n, k, k)`` for one each. A precision may be singular where constraints close the region.
    lower, upper : array_like
        Bounds, broadcast to the mean's shape. A coordinate with ``lower == upper`` is held at that value.
    A : array_like or scipy.sparse matrix, optional
        One row of length ``d`` for each inequality.
    b : array_like, optional
        Their right-hand sides.
    A_eq, b_eq : optional
        Equalities, in the same form, on which the Gaussian is conditioned. Rows may be redundant. A bound or an
        inequality that they leave no room to move away from is held as an equality too.

    Raises
    ------
    ValueError
        If a shape is wrong, an entry is NaN, the matrix is no covariance or precision, the equalities are
        inconsistent, or the bounds and inequalities leave no room.
    """

    def __init__(
        self,
        mean: ArrayLike,
        precision: MatrixLike | Kronecker | None = None,
        *,
        cov: MatrixLike | Kronecker | None = None,
        lower: ArrayLike | None = -np.inf,
        upper: ArrayLike | None = np.inf,
        A: MatrixLike | None = None,
        b: ArrayLike | None = None,
        A_eq: MatrixLike | None = None,
        b_eq: ArrayLike | None = None,
    ) -> None:
        if (precision is None) == (cov is None):
            raise ValueError("Give exactly one of `precision` and `cov`.")
        mean = np.atleast_1d(read_array("mean", mean))
        if mean.ndim > 2 or not mean.size:
            raise ValueError(f"`mean` has shape {mean.shape}; it must be a vector or a matrix, and not empty.")
        self.shape: tuple[int, ...] = mean.shape
        lower = read_bound("lower", -np.inf if lower is None else lower, mean.shape)
        upper = read_bound("upper", np.inf if upper is None else upper, mean.shape)
        matrix = read_precision("precision", precision, mean) if cov is None else read_precision("cov", cov, mean)
        region = Region(lower, upper, *read_constraints(A, b, mean.size, equal=False))
        equalities, sides = read_constraints(A_eq, b_eq, mean.size, equal=True)

        bounds = int(np.isfinite(lower).sum() + np.isfinite(upper).sum())
        self._summary = f"{bounds} bounds and {region.b.size} inequalities"
        self._solution: Solution | None = None
        target = Target(matrix, mean.ravel(), np.zeros(mean.size), region)
        if sides.size:
            self._summary += f", given {sides.size} equalities"
            target, self._solution = eliminate(target, equalities, sides)
        else:
            interior_point(region, target.centre, unit_scales(matrix.diagonal))  # an empty region is an error now
        self._target = _group_faces(target)

    def __repr__(self) -> str:
        return f"<TruncatedGaussian of shape {self.shape}, with {self._summary}>"

    def log_probability(
        self, random_seed: int | np.random.Generator | None = None, *, tolerance: float = 1e-3
    ) -> tuple[float, float]:
        """The log probability that the Gaussian before truncation meets the bounds and the inequalities.

        It is conditional on the equalities, on what they pin, and on coordinates held at ``lower == upper``. The method
        is Botev's minimax tilting (2017) over randomised Sobol points, whose relative error stays small in the tails.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
        tolerance : float
            The standard error to aim for. The work is capped at some ten seconds, so a hard region may get more.

        Returns
        -------
        estimate, error : float
            The log probability and its standard error, which is also the probability's relative error.

        Raises
        ------
        ValueError
            If the precision is singular, more than 2,048 coordinates depend on each other, or so few points carry the
            estimate that its error cannot be judged.
        """
        if not (isinstance(tolerance, numbers.Real) and tolerance > 0):
            raise ValueError(f"`tolerance` must be a positive number, not {tolerance!r}.")
        rng = np.random.default_rng(random_seed)
        try:
            with one_blas_thread():
                found = split(self._target)
                pieces = [copies.piece for copies in found]
                return log_probability(pieces, [len(copies.coordinates) for copies in found], float(tolerance), rng)
        except TiltingError as error:
            raise ValueError(f"Cannot compute the region's probability: {error}.") from None


def reduced(target: TruncatedGaussian) -> Target:
    """What the samplers work on. Each equality has frozen one coordinate, which `restore` computes afterwards."""
    if not isinstance(target, TruncatedGaussian):
        raise TypeError(f"`target` must be a TruncatedGaussian, not {type(target).__name__}. For a model, use a step.")
    return target._target


def restore(target: TruncatedGaussian, draws: np.ndarray) -> np.ndarray:
    """Draws of `reduced(target)`, by chain, draw and coordinate, as draws of the target. They are changed in place."""
    if target._solution is not None:
        for chain in draws:
            target._solution.restore(chain)
    return draws.reshape(*draws.shape[:2], *target.shape)


def unwrap(target: TruncatedGaussian) -> Target:
    """The target in the user's own coordinates, for a caller that moves along them."""
    plain = reduced(target)
    if target._solution is not None:
        raise ValueError(
            "A zigzag trajectory moves every coordinate at unit speed, so it cannot keep to the equalities `A_eq`. "
            "Draw from this target with `sample`, or state it in the coordinates that the equalities leave free."
        )
    return plain


def _group_faces(target: Target) -> Target:
    """Sort the faces by row. If one joins two rows, they are not independent, and the precision becomes sparse."""
    precision, region = target.precision, target.region
    if precision.count == 1 or not region.b.size:
        return target
    kept = np.diff(region.A.indptr) > 0
    A, b = region.A[kept], region.b[kept]
    width = target.centre.size // precision.count
    first = A.indices[A.indptr[:-1]] // width
    last = A.indices[A.indptr[1:] - 1] // width
    if (first != last).any():
        return Target(SparsePrecision(as_sparse(precision)), target.centre, target.gradient, region)
    order = np.argsort(first, kind="stable")
    return Target(precision, target.centre, target.gradient, Region(region.lower, region.upper, A[order], b[order]))
