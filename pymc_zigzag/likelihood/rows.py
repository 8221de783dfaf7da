"""Each independent row's region, as a box."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.errors import TargetError
from pymc_zigzag.sweep.algebra.labels import ranks
from pymc_zigzag.targets.algebra import as_rows
from pymc_zigzag.targets.interior import face_rows
from pymc_zigzag.targets.precision import KroneckerPrecision, RowsPrecision, SparsePrecision
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.tilting.many_boxes import Boxes

DEPENDENT = (
    "Its rows depend on each other, so none has a likelihood of its own. If they do so only within groups, give the "
    "data as a table with a row for each group. Otherwise refit with some rows missing, and judge the predictions "
    "for those."
)
_PARALLEL = 1 - 1e-14  # the least cosine, after rounding, between two walls that are parallel


def independent_pieces(target: Target) -> np.ndarray:
    """For each coordinate, the number of its piece: the finest parting that neither Φ nor a face crosses."""
    if isinstance(target.precision, KroneckerPrecision):
        return np.zeros(target.centre.size, int)
    faces = target.region.magnitudes[np.flatnonzero(target.region.b < np.inf)]
    return connected_components((abs(_sparse(target.precision)) + faces.T @ faces) > 0, directed=False)[1]


def _sparse(precision: RowsPrecision | SparsePrecision) -> scipy.sparse.csr_array:
    if isinstance(precision, SparsePrecision):
        return precision.matrix
    blocks = np.broadcast_to(precision.matrices, (precision.count, *precision.matrices.shape[1:]))
    return scipy.sparse.bsr_array((blocks.copy(), np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def regrouped(target: Target, pieces: np.ndarray) -> Target:
    """The same target with a row for each of its independent `pieces`. Free coordinates pad the short ones."""
    if isinstance(target.precision, KroneckerPrecision):
        raise TargetError(DEPENDENT)
    count = pieces.max() + 1
    width = np.bincount(pieces).max()
    places = pieces * width + ranks(pieces)
    move = scipy.sparse.csr_array(
        (np.ones(places.size), (np.arange(places.size), places)), (places.size, count * width)
    )
    phi = (move.T @ _sparse(target.precision) @ move).tocoo()
    live = (target.region.b < np.inf) & (target.region.magnitudes.sum(axis=1) > 0)
    faces = target.region.A[live] @ move
    face_row = face_rows(faces, width)
    crossing = faces.indices // width != np.repeat(face_row, np.diff(faces.indptr))
    if crossing.any() or (phi.row // width != phi.col // width).any():
        raise TargetError(DEPENDENT)
    matrices = np.tile(np.eye(width), (count, 1, 1))
    matrices[phi.row // width, phi.row % width, phi.col % width] = phi.data

    def placed(vector: np.ndarray, padding: float) -> np.ndarray:
        result = np.full(count * width, padding)
        result[places] = vector
        return result

    order = np.argsort(face_row, kind="stable")
    lower, upper = placed(target.region.lower, -np.inf), placed(target.region.upper, np.inf)
    region = Region(lower, upper, faces[order], target.region.b[live][order])
    return Target(RowsPrecision(matrices, count), placed(target.centre, 0.0), placed(target.gradient, 0.0), region)


class _Axes(NamedTuple):
    """Those along which each row's region is a box, and the box."""

    kinds: np.ndarray  # a few matrices
    which: np.ndarray  # of them each row has
    lower: np.ndarray
    upper: np.ndarray


class RowBoxes:
    """From a draw's target to its rows' boxes. What is known of the region is kept for as long as that is the same."""

    def __init__(self) -> None:
        self._region: Region | None = None
        self._axes: _Axes | None = None

    def _read(self, region: Region, shape: tuple[int, int]) -> _Axes | None:
        low, high = region.lower.reshape(shape), region.upper.reshape(shape)
        if not region.A.nnz:
            # Coordinates that no row bounds, such as factor scores, would only slow the integrals.
            is_bounded = (np.isfinite(low) | np.isfinite(high)).any(0)
            if is_bounded.all() or not is_bounded.any():
                return None
            return _Axes(
                np.eye(shape[1])[None, is_bounded], np.zeros(shape[0], int), low[:, is_bounded], high[:, is_bounded]
            )
        axes, lower, upper = _as_boxes(region.A, region.b, low, high)
        is_free = ~(np.isfinite(lower) | np.isfinite(upper))
        kept = np.argsort(is_free, axis=1, kind="stable")[:, : max((~is_free).sum(1).max(), 1)]
        rows = np.arange(shape[0])[:, None]
        kinds, which = np.unique(axes[rows, kept] * ~is_free[rows, kept, None], axis=0, return_inverse=True)
        return _Axes(kinds, which.ravel(), lower[rows, kept], upper[rows, kept])

    def __call__(self, target: Target) -> Boxes:
        shape = target.precision.count, target.centre.size // target.precision.count
        if target.region is not self._region:
            self._region = target.region
            self._axes = self._read(target.region, shape)
        cov = np.linalg.inv(as_rows(target.precision).matrices)
        mean = target.centre.reshape(shape)
        if target.gradient.any():
            mean = mean - np.einsum("...ij,...j", cov, target.gradient.reshape(shape))
        which = np.arange(shape[0]) % len(cov)
        if self._axes is None:
            return Boxes(
                cov, which, target.region.lower.reshape(shape) - mean, target.region.upper.reshape(shape) - mean
            )
        kinds, kind, lower, upper = self._axes
        mean = np.einsum("nij,nj->ni", kinds[kind], mean)
        axes, which = (kinds, kind) if len(cov) == 1 else (kinds[kind], which)
        # An axis of zeros pads a row, and is given a variance.
        cov = axes @ cov @ axes.mT + np.eye(axes.shape[1]) * ~axes.any(2, keepdims=True)
        return Boxes(cov, which, lower - mean, upper - mean)


def _as_boxes(
    A: scipy.sparse.csr_array, b: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row, the axes along which its region is a box, and the box."""
    count, width = low.shape
    live = (abs(A).sum(axis=1) > 0) & (b < np.inf)
    A, b = A[live], b[live]
    row = face_rows(A, width)
    entries = A.tocoo()
    slot = width + np.arange(len(row)) - np.searchsorted(row, row)
    axes = np.zeros((count, slot.max(initial=width - 1) + 1, width))
    lower, upper = np.full(axes.shape[:2], -np.inf), np.full(axes.shape[:2], np.inf)
    axes[:, :width] = np.eye(width)
    lower[:, :width], upper[:, :width] = low, high
    norms = np.sqrt(np.bincount(entries.row, entries.data**2))
    axes[row[entries.row], slot[entries.row], entries.col % width] = entries.data / norms[entries.row]
    upper[row, slot] = b / norms
    # Parallel walls are the two sides of one interval, which the first of them takes.
    cosines = (axes @ axes.mT)[row, slot]
    first = (abs(cosines) > _PARALLEL).argmax(1)
    same = cosines[np.arange(len(row)), first] > 0
    limit = upper[row, slot]
    upper[row, slot] = np.inf
    np.minimum.at(upper, (row[same], first[same]), limit[same])
    np.maximum.at(lower, (row[~same], first[~same]), -limit[~same])
    if ((np.isfinite(lower) | np.isfinite(upper)).sum(1) > width).any():
        raise TargetError(
            "A row has more inequalities than latents, and only a region that is a box can be integrated."
        )
    return axes, lower, upper
