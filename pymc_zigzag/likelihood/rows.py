"""The Gaussian mass of each independent row's region."""

from typing import Any

import numpy as np

from pymc_zigzag.errors import TargetError
from pymc_zigzag.likelihood.rectangle import BATCH, MOST_POINTS, log_probability
from pymc_zigzag.targets.algebra import as_rows
from pymc_zigzag.targets.interior import face_rows
from pymc_zigzag.targets.target import Target


def log_masses(target: Target, owners: np.ndarray, budget: float) -> np.ndarray:
    """`owners` has the data row of each coordinate, or -1 for padding. `budget` is in evaluations of a normal tail."""
    owners = owners.reshape(target.precision.count, -1)
    shape, owner = owners.shape, owners.max(1)
    if ((owners != owner[:, None]) & (owners >= 0)).any():
        raise TargetError(
            "Its rows depend on each other, so none has a likelihood of its own. To compare such models, refit them "
            "with some rows missing, and judge the predictions for those."
        )
    cov = np.linalg.inv(as_rows(target.precision).matrices)
    mean = target.centre.reshape(shape) - np.einsum("...ij,...j", cov, target.gradient.reshape(shape))
    lower = np.where(owners < 0, -np.inf, target.region.lower.reshape(shape))
    upper = np.where(owners < 0, np.inf, target.region.upper.reshape(shape))
    if target.region.A.nnz:
        axes, lower, upper = _as_boxes(target.region.A, target.region.b, lower, upper)
        cov, mean = axes @ cov @ axes.mT, np.einsum("nij,nj->ni", axes, mean)
    lower, upper = lower - mean, upper - mean
    keys = [lower, upper] if len(cov) == 1 else [lower, upper, cov.reshape(len(cov), -1)]
    first, group, repeats = _distinct(np.hstack(keys))
    # A repeated row's error is repeated too, so it gets more of the points.
    shares = np.sqrt(repeats)
    points = 2 ** np.log2(np.clip(budget / shape[1] * shares / shares.sum(), BATCH, MOST_POINTS)).astype(int)
    masses = log_probability(cov[np.minimum(first, len(cov) - 1)], lower[first], upper[first], points)
    if np.isnan(masses).any():
        raise TargetError("A row's covariance is singular, or its walls are NaN or not linearly independent.")
    return np.bincount(owner, masses[group])


def _as_boxes(A: Any, b: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row, the axes along which its region is a box, and the box."""
    count, width = low.shape
    live = (abs(A).sum(axis=1) > 0) & (b < np.inf)
    A, b = A[live], b[live]
    row, entries = face_rows(A, width), A.tocoo()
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
    first = (abs(cosines) > 1 - 1e-14).argmax(1)
    same, limit = cosines[np.arange(len(row)), first] > 0, upper[row, slot]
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
