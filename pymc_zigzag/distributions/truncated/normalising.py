"""The normalising constant of a `TruncatedMvNormal`, or the reason that it is out of reach.

With W the equalities' rows and then those of the bounds and inequalities, W x is Gaussian. Its Cholesky factor gives
the equalities' density, and the box that the other constraints form given them.
"""

import functools
import pickle
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.symbolic import is_free, present_shape, present_value
from pymc_zigzag.distributions.truncated.box_probability import log_box_probability
from pymc_zigzag.distributions.truncated.parameters import NAME, Form, Parameters, as_target, by_row, is_constant
from pymc_zigzag.targets.algebra import SINGULAR, eigenvalues_exceed
from pymc_zigzag.targets.equalities import echelon
from pymc_zigzag.targets.gaussian import TruncatedGaussian, reduced
from pymc_zigzag.targets.precision import RowsPrecision
from pymc_zigzag.tilting.lattice import LATTICE_COORDINATES

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_TOLERANCE = 3e-4  # the standard error aimed for in a constant region's log probability
_MOST_ERROR = 3e-3  # a mixture's weights would be off by this share
_CURE = (
    "For values recorded at a limit use zz.CensoredMvNormal, and for signs zz.MultivariateProbit or zz.Threshold. To "
    "restrict the joint prior, write pm.MvNormal and a pm.Potential that is -inf outside."
)


class _Constraints(NamedTuple):
    """Which constraints count. It is decided once, from what cannot change."""

    equalities: np.ndarray  # orthonormal rows with the span of A_eq
    to_sides: np.ndarray  # from b_eq to their right-hand sides
    bounded: np.ndarray  # the coordinates that may have a bound
    faces: np.ndarray  # the rows of A that may bind
    normals: np.ndarray | None  # the rows of W for those two; None unless they form a box that is small enough


def require_normalisable(form: Form, parameters: Parameters[Variable]) -> _Constraints:
    """Raise ValueError if the constant cannot be computed. Parameters have no leading axes of length one."""
    width = present_shape(parameters.mu)[-1]
    A_eq = present_value(parameters.A_eq)
    independent = np.flatnonzero(echelon(A_eq, np.ones(width)).pivots >= 0)
    basis, triangle = np.linalg.qr(A_eq[independent].T)
    to_sides = np.linalg.solve(triangle.T, np.eye(len(A_eq))[independent])
    bounded = np.flatnonzero(_may_be_finite(parameters.lower) | _may_be_finite(parameters.upper))
    faces = np.flatnonzero(_may_be_finite(parameters.b))
    if obstacle := _degeneracy(form, parameters):
        raise _refusal(form, parameters, obstacle)

    normals = None
    if not is_constant(parameters.A) or parameters.A.ndim > 2:
        obstacle = "`A` is not one plain array for all rows"
    else:
        A = present_value(parameters.A)
        rows = np.vstack([np.eye(width)[bounded], A[faces]])
        if len(rows) > LATTICE_COORDINATES:
            obstacle = (
                f"it has {len(rows)} bounded coordinates and inequalities, and the limit is {LATTICE_COORDINATES}"
            )
        elif (echelon(np.vstack([A_eq[independent], rows]), np.ones(width)).pivots < 0).any():
            obstacle = "its bounds, inequalities and equalities are not linearly independent"
        else:
            normals = rows
    if obstacle and not all(map(is_constant, parameters)):
        raise _refusal(form, parameters, obstacle)
    return _Constraints(basis.T, to_sides, bounded, faces, normals)


def _may_be_finite(limits: Variable) -> np.ndarray:
    """For each entry of the last axis, in any row."""
    count = present_shape(limits)[-1]
    return np.isfinite(present_value(limits)).reshape(-1, count).any(0) if is_constant(limits) else np.ones(count, bool)


def _degeneracy(form: Form, parameters: Parameters[Variable]) -> str | None:
    lower, upper = parameters.lower, parameters.upper
    if not (is_free(lower) or is_free(upper)) and (present_value(lower) == present_value(upper)).any():
        return "a coordinate is held by `lower` == `upper`; state that with `A_eq` instead"
    if form == "tau" and not is_free(parameters.matrix):
        tau = present_value(parameters.matrix)
        stack = tau.reshape(-1, *tau.shape[-2:])
        if not eigenvalues_exceed(RowsPrecision(stack, len(stack)), np.ones(stack[:, 0].size, bool), SINGULAR):
            return "`tau` is singular"
    return None


def _refusal(form: Form, parameters: Parameters[Variable], obstacle: str) -> ValueError:
    named = {form if name == "matrix" else name: tensor for name, tensor in parameters._asdict().items()}
    if free := [name for name, tensor in named.items() if is_free(tensor)]:
        return ValueError(
            f"{NAME}: `{free[0]}` depends on a random variable, so its posterior needs the normalising constant. That "
            f"cannot be computed, because {obstacle}. {_CURE}"
        )
    data = [name for name, tensor in named.items() if not is_constant(tensor)]
    cure = f" It may be with a plain array for `{data[0]}`, in place of pm.Data." if data else ""
    return ValueError(
        f"{NAME}: in a mixture, with `observed` or under pm.logp, the density needs its normalising constant. That "
        f"cannot be computed, because {obstacle}.{cure}"
    )


def inverse_factor(chol: Variable) -> Variable:
    return pt.linalg.solve_triangular(chol, np.eye(present_shape(chol)[-1]), lower=True)


def _log_diagonal(chol: Variable, size: int) -> Variable:
    return pt.log((chol * np.eye(size)).sum(-1)).sum(-1)  # the gradient of pt.diagonal is slow


def log_normaliser(form: Form, parameters: Parameters[Variable]) -> Variable:
    """For each row, log ∫ exp(-(x - mu)ᵀ tau (x - mu) / 2) over the region, by area on the equalities' plane."""
    constraints = require_normalisable(form, parameters)
    width = present_shape(parameters.mu)[-1]
    chol = parameters.matrix if form == "chol" else pt.linalg.cholesky(parameters.matrix)
    root = inverse_factor(chol).mT if form == "tau" else chol
    result = width * _LOG_ROOT_2PI + _log_diagonal(root, width)

    given = len(constraints.equalities)
    normals = np.zeros((0, width)) if constraints.normals is None else constraints.normals
    rows = np.vstack([constraints.equalities, normals])
    if form == "tau" or not np.array_equal(rows, np.eye(width)):
        chol = pt.linalg.cholesky((rows @ root) @ (rows @ root).mT) if len(rows) else None
    centres = pt.dot(parameters.mu, normals.T)
    if given:
        gaps = pt.dot(parameters.b_eq, constraints.to_sides.T) - pt.dot(parameters.mu, constraints.equalities.T)
        scores = pt.linalg.solve_triangular(chol[..., :given, :given], gaps, lower=True, b_ndim=1)
        result -= given * _LOG_ROOT_2PI + _log_diagonal(chol[..., :given, :given], given) + (scores**2).sum(-1) / 2
        centres += (chol[..., given:, :given] * scores[..., None, :]).sum(-1)
        chol = chol[..., given:, given:]

    if constraints.normals is None:
        return result + _estimate(form, pickle.dumps(Parameters(*map(present_value, parameters))), width - given)
    if not len(normals):
        return result
    lower = _join(parameters.lower[..., constraints.bounded], pt.full((len(constraints.faces),), -np.inf), constraints)
    upper = _join(parameters.upper[..., constraints.bounded], parameters.b[..., constraints.faces], constraints)
    return result + log_box_probability(chol, lower - centres, upper - centres, len(normals))


def _join(of_bounds: Variable, of_faces: Variable, constraints: _Constraints) -> Variable:
    """Along the last axis, with the leading ones broadcast."""
    if not (constraints.faces.size and constraints.bounded.size):
        return of_faces if constraints.faces.size else of_bounds
    zeros = pt.zeros_like(of_bounds[..., :1]) + pt.zeros_like(of_faces[..., :1])
    return pt.concatenate([of_bounds + zeros, of_faces + zeros], axis=-1)


@functools.lru_cache(maxsize=8)
def _estimate(form: Form, pickled_arrays: bytes, dimensions: int) -> np.ndarray:
    """The log probability of any constant region, by row. PyMC builds a density many times, so the result is kept."""
    shape, rows = by_row(pickle.loads(pickled_arrays))
    targets = (as_target(form, Parameters(*(array[[i]] for array in rows))) for i in range(len(rows.mu)))
    try:
        return np.reshape([_log_probability(target, dimensions) for target in targets], shape[:-1])
    except ValueError as error:
        raise ValueError(f"{NAME}: the density needs its normalising constant here. {error}") from None


def _log_probability(target: TruncatedGaussian, dimensions: int) -> float:
    if reduced(target).region.free.sum() < dimensions:
        raise ValueError("The equalities pin the region against a bound or an inequality; state that with `A_eq` too.")
    estimate, error = target.log_probability(random_seed=0, tolerance=_TOLERANCE)
    if error > _MOST_ERROR:
        raise ValueError(f"Its logarithm is known only to within {error:.2g}, and the limit is {_MOST_ERROR}.")
    return estimate
