"""The Gaussian mass of each independent row's region."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.errors import TargetError
from pymc_zigzag.sweep.algebra.linear import ranks
from pymc_zigzag.targets.algebra import as_rows
from pymc_zigzag.targets.interior import face_rows
from pymc_zigzag.targets.precision import KroneckerPrecision, RowsPrecision, SparsePrecision
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.tilting.proposal import BATCH
from pymc_zigzag.tilting.rectangle import MOST_POINTS, log_box_mass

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


def log_masses(target: Target, budget: float) -> np.ndarray:
    """For each row of the target. A frozen coordinate counts with its density.

    `budget` is in evaluations of a normal tail.
    """
    shape = target.precision.count, target.centre.size // target.precision.count
    cov = np.linalg.inv(as_rows(target.precision).matrices)
    mean = target.centre.reshape(shape) - np.einsum("...ij,...j", cov, target.gradient.reshape(shape))
    lower, upper = target.region.lower.reshape(shape), target.region.upper.reshape(shape)
    if target.region.A.nnz:
        axes, lower, upper = _as_boxes(target.region.A, target.region.b, lower, upper)
        cov = axes @ cov @ axes.mT
        mean = np.einsum("nij,nj->ni", axes, mean)
    lower, upper = lower - mean, upper - mean
    keys = [lower, upper] if len(cov) == 1 else [lower, upper, cov.reshape(len(cov), -1)]
    first, group, repeats = _distinct(np.hstack(keys))
    # A repeated row's error is repeated too, so it gets more of the points.
    shares = np.sqrt(repeats)
    points = 2 ** np.log2(np.clip(budget / shape[1] * shares / shares.sum(), BATCH, MOST_POINTS)).astype(int)
    masses = log_box_mass(cov[np.minimum(first, len(cov) - 1)], lower[first], upper[first], points)
    if np.isnan(masses).any():
        raise TargetError("A row's covariance is singular, or its constraints are NaN or not linearly independent.")
    return masses[group]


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


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first of each group of equal rows, each row's group, and the groups' sizes."""
    keys = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, group, repeats = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    # In the order of the data, so that a row keeps its points from draw to draw.
    order = np.argsort(first)
    return first[order], np.argsort(order)[group], repeats[order]
