"""Keeps a target packed for the kernels, and repacks only what changed since the last draw."""

import numpy as np

from pymc_zigzag.dynamics.records import (
    Problem,
    ZigzagScratch,
    kernel_order,
    new_zigzag_scratch,
    pack_faces,
    pack_precision,
)
from pymc_zigzag.dynamics.zigzag.columns import update_reach
from pymc_zigzag.dynamics.zigzag.row import SHORT_ROW
from pymc_zigzag.targets.precision import RowsPrecision
from pymc_zigzag.targets.target import Target


class ZigzagWorkspace:
    """A cache: no draw depends on what it held before."""

    def __init__(self) -> None:
        self.order: np.ndarray | None = None
        self._stop = np.zeros(1, np.int64)
        self._target: Target | None = None
        self._speeds: np.ndarray | None = None
        self._scratches: list[ZigzagScratch] = []

    def inward(self, vector: np.ndarray) -> np.ndarray:
        """A copy in the kernels' order."""
        return np.array(vector, float) if self.order is None else np.asarray(vector, float)[self.order]

    def outward(self, vector: np.ndarray) -> np.ndarray:
        """A vector, or a stack of them, back in the target's order."""
        if self.order is None:
            return vector
        restored = np.empty_like(vector)
        restored[..., self.order] = vector
        return restored

    def pack(self, target: Target, speeds: np.ndarray) -> Problem:
        """The target and the speeds, as kernels take them. The next call may overwrite its arrays."""
        old = self._target
        self._target = None  # if packing fails, the next call starts afresh
        if old is not None and _same_layout(old, target):
            self._refill(old, target, speeds)
        else:
            self._allocate(target, speeds)
        self._target = target
        self._speeds = speeds
        return self._problem

    def _allocate(self, target: Target, speeds: np.ndarray) -> None:
        region = target.region
        self.order = kernel_order(target.precision)
        self._scratches = []
        self._problem = Problem(
            precision=pack_precision(target.precision),
            faces=pack_faces(region.A, target.precision.count, self.order),
            centre=self.inward(target.centre),
            gradient=self.inward(target.gradient),
            lower=self.inward(region.lower),
            upper=self.inward(region.upper),
            b=np.array(region.b, float),
            speeds=self.inward(speeds),
            reach=np.empty(speeds.size),
        )
        self._find_reach(target)

    def _refill(self, old: Target, target: Target, speeds: np.ndarray) -> None:
        problem = self._problem
        order = slice(None) if self.order is None else self.order
        if target is not old:
            problem.centre[:] = target.centre[order]
            problem.gradient[:] = target.gradient[order]
        region = target.region
        if region is not old.region:
            problem.lower[:] = region.lower[order]
            problem.upper[:] = region.upper[order]
            problem.b[:] = region.b
            if region.b.size and region.A is not old.region.A:
                faces = pack_faces(region.A, target.precision.count, self.order)
                if not np.array_equal(faces.row_starts, problem.faces.row_starts):
                    self._scratches = []
                problem = self._problem = problem._replace(faces=faces)
        precision = target.precision
        if precision is not old.precision:
            if isinstance(precision, RowsPrecision):
                problem.precision.values[:] = precision.matrices.ravel()
            else:
                self._problem = problem._replace(precision=pack_precision(precision))
        if precision is not old.precision or speeds is not self._speeds:
            problem.speeds[:] = speeds[order]
            self._find_reach(target)

    def _find_reach(self, target: Target) -> None:
        problem = self._problem
        if problem.precision.size > SHORT_ROW:
            spare = np.empty(problem.precision.groups)
            update_reach(problem.precision, target.precision.count, problem.speeds, problem.reach, spare)

    def scratches(self, count: int) -> list[ZigzagScratch]:
        """Memory for `count` threads, for the target last packed. The list is the same for as long as it serves."""
        if len(self._scratches) != count:
            problem = self._problem
            self._scratches = [new_zigzag_scratch(problem.precision, problem.faces, self._stop) for _ in range(count)]
        return self._scratches

    def abandon(self) -> None:
        """After an interruption: stop the other threads, and drop their memory, whose slots are half filled."""
        self._stop[0] = 1
        self._scratches = []
        self._stop = np.zeros(1, np.int64)


def _same_layout(old: Target, new: Target) -> bool:
    """Whether the arrays that hold one target have the shapes that the other needs."""
    return old.precision.layout == new.precision.layout and old.region.b.size == new.region.b.size
