"""Other axes for a target that is thin along a slant.

Zigzag moves along the axes, so it crosses a ridge or a slanted slab many times for each step along it. In axes that
whiten the target the ridge is round, at the price that its bounds become general faces.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.targets.algebra import as_rows
from pymc_zigzag.targets.interior import face_rows
from pymc_zigzag.targets.precision import RowsPrecision
from pymc_zigzag.targets.survey import Survey
from pymc_zigzag.targets.target import Region, Target


def is_thin(target: Target, found: Survey) -> bool:
    """Whether whitening would pay. A face costs about as many turns as it has coordinates."""
    if found.covariance is None or not (free := target.region.free).any():
        return False
    crossings = found.deviations * np.sqrt(target.precision.diagonal + found.walls)
    return bool(crossings[free].mean() > 8 + found.covariance.shape[-1] / 2)


class Whitening(NamedTuple):
    """x = origin + axes u, row by row, on the coordinates that are free."""

    origin: np.ndarray
    axes: np.ndarray  # (rows, k, k)
    inverse: np.ndarray
    free: np.ndarray

    @classmethod
    def of(cls, found: Survey) -> "Whitening":
        """The axes in which the surveyed covariance is the identity."""
        assert found.covariance is not None
        free = found.deviations > 0
        scales = np.where(free, found.deviations, 1).reshape(len(found.covariance), -1, 1)
        correlation = found.covariance / (scales * scales.swapaxes(1, 2))
        np.einsum("nii->ni", correlation)[...] = 1 + 1e-14 * scales.shape[1]
        values, vectors = np.linalg.eigh(correlation)
        # The symmetric root leaves frozen coordinates where they are.
        root = (vectors * np.sqrt(np.maximum(values, 1e-15))[:, None, :]) @ vectors.swapaxes(1, 2)
        moves = free.reshape(scales.shape)
        root = np.where(moves & moves.swapaxes(1, 2), root, np.eye(scales.shape[1]))
        return cls(found.centre, scales * root * moves, np.linalg.inv(root) / scales.swapaxes(1, 2) * moves, free)

    def fits(self, target: Target) -> bool:
        """Whether the target has the same coordinates frozen as the one that the whitening was made for."""
        return np.array_equal(self.free, target.region.free)

    def enter(self, x: np.ndarray) -> np.ndarray:
        """From x to u."""
        return (self.inverse @ (x - self.origin).reshape(len(self.axes), -1, 1)).ravel()

    def leave(self, u: np.ndarray, target: Target) -> np.ndarray:
        """From u to x, for one point or a stack of them."""
        moved = self.origin + (self.axes @ u.reshape(*u.shape[:-1], len(self.axes), -1, 1)).reshape(u.shape)
        return np.where(self.free, moved, target.region.lower)

    def view(self, target: Target) -> Target:
        """The target as a density of u."""
        region = target.region
        rows, size, _ = self.axes.shape
        origin = self.leave(np.zeros(rows * size), target)
        turned = self.axes.swapaxes(1, 2)
        matrices = turned @ as_rows(target.precision).matrices @ self.axes
        gradient = (turned @ target.gradient_at(origin).reshape(rows, size, 1)).ravel()
        walls, limits, _ = region.inequalities(self.free)
        room = limits - walls @ origin
        axes = scipy.sparse.bsr_array((self.axes, np.arange(rows), np.arange(rows + 1)))
        faces = scipy.sparse.csr_array(walls @ axes)
        kept = np.flatnonzero(np.diff(faces.indptr) > 0)
        kept = kept[np.argsort(face_rows(faces[kept], size), kind="stable")]
        reach = np.where(self.free, np.inf, 0.0)
        precision = RowsPrecision((matrices + matrices.swapaxes(1, 2)) / 2, rows)
        return Target(precision, np.zeros(origin.size), gradient, Region(-reach, reach, faces[kept], room[kept]))
