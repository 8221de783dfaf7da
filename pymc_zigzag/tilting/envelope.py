"""Tilted proposals for a Gaussian under any linear inequalities, with a bound on their weights.

Linearly independent inequalities form a box. Any others are a surplus, met by rejection. So that they are met often,
the Gaussian is first shifted against them, by as much as makes the bound least (Chernoff's bound).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from pymc_zigzag.jit.compiler import entry
from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.tilting.box import LARGE, Box, Pivots, new_pivots, separate
from pymc_zigzag.tilting.proposal import BATCH, Proposals, new_proposals, propose, take_uniforms
from pymc_zigzag.tilting.saddle import Newton, bound_weights, find_tilt, first_guess, new_newton

MOST_COORDINATES = 2048  # that depend on each other; the saddle point then takes several seconds
_MOST_INTERVALS = 4096  # their correlations are held as a dense matrix
_DEPENDENT = 1e-6  # the sine of an angle below which an inequality is a combination of others
_TILT_TOLERANCE = 1e-12
_MOST_EXCHANGES = 3  # of the box's intervals for others
_LEAST_GAIN = 0.05  # in the log bound, for an exchange to count
_SHIFT_WORK = 3e9  # the trials of a shift times the cube of the box's size: a few seconds
_SHIFT_TRIALS = (10, 300)  # the least and the most


class TiltingError(ValueError):
    """Tilting cannot serve this region. The message is a clause that says why."""


class Piece(NamedTuple):
    """x = mean + root @ (standard normals), restricted to lower <= x <= upper and A @ x <= b."""

    mean: np.ndarray
    root: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray

    def contains(self, x: np.ndarray) -> np.ndarray:
        """Which rows of x lie strictly inside."""
        return ((self.lower < x) & (x < self.upper)).all(1) & (x @ self.A.T < self.b).all(1)


class Intervals(NamedTuple):
    """A piece's region as lower <= normals @ (standard normals) <= upper, for unit normals that are not parallel."""

    normals: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Envelope:
    """Proposals for one piece, in axes z of which the box has the first `size`.

    A proposal's weight is that of the box times that of the surplus. The weights average to the piece's probability,
    and none exceeds exp(`log_bound`). The methods give them as shares of that.
    """

    def __init__(self, piece: Piece, intervals: Intervals, basis: np.ndarray) -> None:
        """The `basis` lists the intervals that form the box."""
        self.piece = piece
        normals, lower, upper = intervals
        # The chance of breaking a constraint is at most the sum of each one's.
        self.most_outside = float((scipy.special.ndtr(lower) + scipy.special.ndtr(-upper)).sum())
        basis, axes, triangle = _triangulate(normals, basis)
        self.size = len(basis)
        self._root = piece.root @ axes
        diagonal = triangle.diagonal()
        self._factor = np.ascontiguousarray((triangle / diagonal).T)
        self._limits = np.array([lower[basis], upper[basis]]) / diagonal

        # The surplus, as faces @ z <= limits.
        others = np.setdiff1d(np.arange(len(normals)), basis)
        limits = np.append(upper[others], -lower[others])
        self._faces = np.vstack([normals[others], -normals[others]])[limits < np.inf] @ axes
        self._face_limits = limits[limits < np.inf]
        self.has_surplus = bool(others.size)

        newton = new_newton(self.size)
        self.log_bound, slack = self._shift(np.zeros(len(self._faces)), newton, fresh=True)
        if (slack < 0).any():
            self.log_bound, _ = self._shift(self._best_multipliers(newton), newton)
        if not np.isfinite(self.log_bound):
            raise TiltingError("the region is too thin, or too far from the mean, for floating point")
        self.peak = axes @ self._peak  # where the weight is largest, among the piece's standard normals
        # How far, in standard deviations, the proposals lie from their normals' means. Rounding grows with its square.
        self.distance = float(np.linalg.norm([*newton.means, *self._box.tilt, *self._mean]))
        # About how many nanoseconds a proposal takes. Decisions use this count, never a clock.
        self.cost = 20.0 * len(axes) + 0.04 * len(axes) * (self.size + 2 * len(self._faces))

    def _shift(self, multipliers: np.ndarray, newton: Newton, fresh: bool = False) -> tuple[float, np.ndarray]:
        """Move the mean of z against each face by its multiplier, and tilt. Return the log bound and its gradient."""
        self._multipliers = multipliers
        self._mean = -multipliers @ self._faces
        lower, upper = np.clip(self._limits - self._factor @ self._mean[: self.size], -FAR, FAR)
        self._box = Box(self._factor, lower, upper, np.zeros(self.size))
        peak = np.zeros(len(self._mean))
        self._box_bound = _tilt(self._box, newton, fresh, peak) if self.size else 0.0
        log_bound = self._box_bound + multipliers @ self._face_limits + self._mean @ self._mean / 2
        self._peak = self._mean + peak
        return log_bound, self._face_limits - self._faces @ self._peak

    def _best_multipliers(self, newton: Newton) -> np.ndarray:
        """The log bound is convex in them. It is a true bound for any that are not negative."""
        trials = int(np.clip(_SHIFT_WORK / self.size**3, *_SHIFT_TRIALS))
        options = {"maxfun": trials, "gtol": 0.0, "ftol": 1e-9}
        bounds = scipy.optimize.Bounds(0, np.inf)
        start = np.zeros(len(self._faces))
        return scipy.optimize.minimize(
            self._shift, start, (newton,), "L-BFGS-B", True, bounds=bounds, options=options
        ).x

    def propose(self, table: np.ndarray, digits: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        """The log weights in the box and, if `whole`, the points there, one in each column.

        `table` and `digits` are those of `take_uniforms`; the table's width is a multiple of `BATCH`.
        """
        log_weights = np.zeros(table.shape[1])
        points = np.empty(table.shape if whole else (0, 0))
        _propose(self._box, table, digits, new_proposals(self.size), whole, log_weights, points)
        return log_weights - self._box_bound, points

    def complete(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """From points in the box: the log weights of the surplus, and z, one in each row."""
        rest = rng.standard_normal((points.shape[1], len(self._mean) - self.size))
        z = self._mean + np.hstack([points.T, rest])
        slack = self._face_limits - z @ self._faces.T
        return np.where((slack > 0).all(1), -slack @ self._multipliers, -np.inf), z

    def place(self, z: np.ndarray) -> np.ndarray:
        """The piece's x for each row of z."""
        return self.piece.mean + z @ self._root.T


def find_envelope(piece: Piece) -> Envelope:
    """The first box takes the least likely intervals. With a surplus, those tightest at the peak are tried in turn."""
    intervals = normals, lower, upper = _intervals(piece)
    best = Envelope(piece, intervals, _independent(*intervals))
    for _ in range(_MOST_EXCHANGES if best.has_surplus and best.size < LARGE else 0):
        values = normals @ best.peak
        room = np.minimum(values - lower, upper - values).clip(_DEPENDENT**2)
        tight = _independent(normals, -room, room)
        latest = Envelope(piece, intervals, tight[_independent(normals[tight], lower[tight], upper[tight])])
        if latest.log_bound > best.log_bound - _LEAST_GAIN:
            break
        best = latest
    return best


def _intervals(piece: Piece) -> Intervals:
    bounded = np.isfinite(piece.lower) | np.isfinite(piece.upper)
    rows = np.vstack([np.eye(len(bounded))[bounded], piece.A])
    lower = np.append(piece.lower[bounded], np.full(len(piece.b), -np.inf))
    upper = np.append(piece.upper[bounded], piece.b)
    if len(piece.b):
        rows, lower, upper = _merge_parallel(rows, lower, upper, np.linalg.norm(piece.root, axis=1))
    if len(rows) > _MOST_INTERVALS:
        raise TiltingError(f"{len(rows):,} constraints depend on each other, and the limit is {_MOST_INTERVALS:,}")
    normals = rows @ piece.root
    lengths = np.linalg.norm(normals, axis=1)
    centres = rows @ piece.mean
    return Intervals(normals / lengths[:, None], (lower - centres) / lengths, (upper - centres) / lengths)


def _merge_parallel(
    rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make one interval of parallel rows. A pair that rounding keeps apart becomes a surplus, which is only slower."""
    scaled = rows * sds
    largest = scaled[np.arange(len(rows)), abs(scaled).argmax(1), None]
    _, first, group = np.unique((scaled / largest).round(14), axis=0, return_index=True, return_inverse=True)
    ends = np.sort(np.stack([lower, upper], axis=1) / largest)
    lower = np.full(len(first), -np.inf)
    upper = np.full(len(first), np.inf)
    np.maximum.at(lower, group.ravel(), ends[:, 0])
    np.minimum.at(upper, group.ravel(), ends[:, 1])
    return (rows / largest)[first], lower, upper


def _independent(normals: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """As many linearly independent intervals as there are, always the least likely next."""
    pivots = new_pivots(len(normals))
    taken = _order(normals @ normals.T, lower.clip(-FAR, FAR), upper.clip(-FAR, FAR), pivots)
    if taken < 0:
        raise TiltingError("the region is too thin for floating point")
    return pivots.order[: min(taken, normals.shape[1])]


def _triangulate(normals: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis, less what only rounding made independent; orthonormal axes; and its normals in them, as columns."""
    while True:
        # The correlations that chose the basis have only half the digits of the normals.
        axes, triangle = np.linalg.qr(normals[basis].T, mode="complete")
        independent = abs(triangle.diagonal()) > _DEPENDENT / 2
        if independent.all():
            break
        basis = basis[independent]
    signs = np.sign(triangle.diagonal())
    axes[:, : len(basis)] *= signs
    return basis, axes, triangle[: len(basis)] * signs[:, None]


@entry
def _order(correlations: np.ndarray, lower: np.ndarray, upper: np.ndarray, pivots: Pivots) -> int:
    return separate(correlations, lower, upper, _DEPENDENT**2, pivots)


@entry
def _tilt(box: Box, newton: Newton, fresh: bool, peak: np.ndarray) -> float:
    """Tilt the box, from the last solution unless its factor is `fresh`. Find the largest log weight and its `peak`."""
    size = len(box.tilt)
    if fresh:
        first_guess(box, size, newton)
    find_tilt(box, size, newton, _TILT_TOLERANCE)
    for i in range(size):
        peak[i] = box.tilt[i] + newton.means[i]
    return bound_weights(box, size, peak)


@entry
def _propose(
    box: Box,
    table: np.ndarray,
    digits: np.ndarray,
    batch: Proposals,
    whole: bool,
    log_weights: np.ndarray,
    points: np.ndarray,
) -> None:
    size = len(box.tilt)
    for first in range(0, len(log_weights), BATCH):
        take_uniforms(table, first, digits, size, batch)
        propose(box, size, batch, whole)
        for at in range(BATCH):
            log_weights[first + at] = batch.log_weights[at]
        for i in range(len(points)):
            for at in range(BATCH):
                points[i, first + at] = batch.normals[i, at]
