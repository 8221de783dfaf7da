"""A point strictly inside a region, or the reason that there is none."""

import numpy as np
import scipy.optimize
import scipy.sparse

from pymc_zigzag.errors import RegionError
from pymc_zigzag.targets.target import Region

_EPSILON = np.finfo(float).eps
# Relative errors that a model's own arithmetic may have made in a bound, or in an inequality's two sides.
_BOUND_ROUNDING = 1e-12
_FACE_ROUNDING = 1e-9
_PROJECTIONS = 20  # these mend many small sets of faces at once, where one linear program would take minutes
_FLAT_CURE = "To hold a coordinate fixed, set its lower = upper; to impose another equality, substitute it."


class NoVolumeError(RegionError):
    """The faces, with the bounds, leave a region that is flat or empty."""

    nearest: np.ndarray  # the point that breaks them least


def check_bounds(region: Region) -> None:
    """Refuse NaN, and bounds with nothing between them."""
    lower = region.lower
    upper = region.upper
    if any(np.isnan(array).any() for array in (lower, upper, region.b)) or not np.isfinite(region.A.data).all():
        raise RegionError("A constraint is NaN or has an infinite coefficient. Use -inf or inf for a missing bound.")
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    flat = region.free & np.isfinite(lower) & np.isfinite(upper)
    flat[flat] = np.nextafter(lower[flat], np.inf) >= upper[flat]
    for bad, state, cure in ((empty, "empty", "Each lower must lie below its upper."), (flat, "flat", _FLAT_CURE)):
        if bad.any():
            i = int(bad.argmax())
            message = f"The region is {state}: coordinate {i} has lower = {lower[i]} and upper = {upper[i]}. {cure}"
            raise RegionError(message, coordinates=(i,))


def face_rows(A: scipy.sparse.csr_array, size: int) -> np.ndarray:
    """The row of each face, none of which may be empty, for rows of `size` coordinates."""
    return A.indices[A.indptr[:-1]] // size


def rows_outside(region: Region, x: np.ndarray, count: int, strictly: bool) -> np.ndarray:
    """Which rows of x leave the region by more than rounding or, if `strictly`, come within rounding of a wall.

    x is a point with `count` independent rows, or a stack of such points.
    """
    if strictly:
        inside = np.where(region.free, (region.lower < x) & (x < region.upper), x == region.lower)
    else:
        rounding = _BOUND_ROUNDING * abs(x)
        inside = (region.lower <= x + rounding) & (x - rounding <= region.upper) & np.isfinite(x)
    outside: np.ndarray = np.zeros((*x.shape[:-1], count), bool)
    if not inside.all():
        outside[...] = ~inside.reshape(*outside.shape, -1).all(-1)
    if region.b.size:
        A = region.A
        x = np.where(np.isfinite(x), x, 0)
        margin = (region.magnitudes @ abs(x).T).T * (2 * _EPSILON * np.diff(A.indptr) if strictly else -_FACE_ROUNDING)
        excess = (A @ x.T).T - region.b + margin
        *points, broken = np.nonzero((excess >= 0 if strictly else excess > 0) & region.live)
        outside[*points, A.indices[A.indptr[broken]] // (x.shape[-1] // count)] = True
    return outside


def interior_point(region: Region, guess: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A point well inside, in units of `scales`, and near `guess` where that is possible."""
    check_bounds(region)
    lower = region.lower
    upper = region.upper
    widths = upper - lower
    scales = np.minimum(scales, widths)
    x = np.clip(guess, lower, upper)
    inset = np.minimum(np.maximum(scales, 8 * _EPSILON * abs(x)), widths) / 2
    x = np.clip(x, lower + inset, upper - inset)
    if not region.b.size:
        return x
    live = region.live
    slack = region.b - region.A @ x
    if (hopeless := np.where(live, region.b == -np.inf, slack < 0)).any():
        j = int(hopeless.argmax())
        raise RegionError(f"The region is empty: no point satisfies inequality {j}. Check its sign.", faces=(j,))
    if (slack > 1e-3 * (region.magnitudes @ scales))[live].all():
        return x
    return _centre_of_largest_ball(region, x, scales)


def projected_inside(region: Region, guess: np.ndarray) -> np.ndarray:
    """As `interior_point` in units of 1, for a guess that breaks very many faces."""
    scales = np.ones(guess.size)
    box = Region.box(region.lower, region.upper)
    x = interior_point(box, np.nan_to_num(guess, posinf=0, neginf=0), scales)
    norms = np.sqrt((region.A * region.A).sum(axis=1))
    for _ in range(_PROJECTIONS):
        excess = (region.A @ x - region.b)[region.live] / norms[region.live]
        if (excess < -1e-2).all():
            break
        broken = region.A[np.flatnonzero(region.live)[excess > -0.5]]
        pushes = broken.T @ ((excess + 1) / norms[region.live])[excess > -0.5]
        x = interior_point(box, x - pushes / np.maximum(np.bincount(broken.indices, minlength=x.size), 1), scales)
    return interior_point(region, x, scales) if rows_outside(region, x, 1, strictly=True).any() else x


def put_inside(region: Region, x: np.ndarray, inside: np.ndarray, count: int) -> np.ndarray:
    """x, with each of its `count` independent rows that is not strictly inside taken from a point that is."""
    x = np.where(region.free, x, inside)
    return np.where(np.repeat(rows_outside(region, x, count, strictly=True), x.size // count), inside, x)


def _centre_of_largest_ball(region: Region, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Solve the linear program on the coordinates that faces touch."""
    live = np.flatnonzero(region.live)
    touched = (region.magnitudes[live].sum(axis=0) > 0) & region.free
    used = np.flatnonzero(touched)
    (walls, limits, bounded) = region.inequalities(touched)
    scaled = walls[:, used] @ scipy.sparse.diags_array(scales[used])
    norms = np.sqrt((scaled * scaled).sum(axis=1))
    program = scipy.sparse.hstack([scipy.sparse.diags_array(1 / norms) @ scaled, np.ones((len(norms), 1))])
    cost = np.append(np.zeros(used.size), -1)
    bounds = [(None, None)] * used.size + [(None, 0.5)]
    x = x.copy()
    # The solver's tolerance is 1e-7, so a thinner region needs a closer look.
    for unit in (1.0, 1e-5, 1e-10):
        room = np.clip((limits - walls @ x) / (norms * unit), -1e18, 1e18)
        result = scipy.optimize.linprog(cost, program, room, bounds=bounds, method="highs-ipm")
        if not result.success:
            raise RegionError(f"No point inside the region was found ({result.message}) Rescale the inequalities.")
        x[used] += unit * scales[used] * result.x[:-1]
        radius = result.x[-1]
        if radius > 1e-6 and not rows_outside(region, x, 1, strictly=True).any():
            return x
        if radius < -1e-3:
            break
    binding = np.flatnonzero(abs(result.ineqlin.marginals) > 1e-9)
    faces = tuple(live[binding[binding < live.size]].tolist())
    coordinates = tuple(bounded[binding[binding >= live.size] - live.size].tolist())
    culprits = f"inequalities {list(faces[:8])}"
    culprits += f" and the bounds of coordinates {list(coordinates[:8])}" if coordinates else ""
    if radius < -1e-3:
        message = f"The region is empty: {culprits} contradict each other. Loosen one."
    else:
        message = f"The region is flat: {culprits} leave no volume. {_FLAT_CURE}"
    error = NoVolumeError(message, coordinates, faces)
    error.nearest = x
    raise error
