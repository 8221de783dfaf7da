"""Zigzag-NUTS, Zigzag-HMC and Markovian zigzag as transitions."""

from typing import ClassVar, NamedTuple

import numpy as np

from pymc_zigzag.dynamics.records import ZigzagScratch
from pymc_zigzag.dynamics.zigzag.batched import fits_abreast
from pymc_zigzag.dynamics.zigzag.workspace import ZigzagWorkspace
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.exact import Batch, ExactState, ExactTransition, Scales, check_time, new_seeds
from pymc_zigzag.transitions.nuts_tree import MAX_DEPTH, tree_memory
from pymc_zigzag.transitions.threads import over_rows, thread_count
from pymc_zigzag.transitions.warning_counter import DEPTH_LIMIT_SHARE
from pymc_zigzag.transitions.zigzag_kernel import HMC, MARKOVIAN, NUTS, Tallies, ZigzagSettings, draw_abreast, draw_rows

_JITTER = 0.4  # of a tuned time
_MOST_REFRESHMENTS = 1e7  # in one trajectory; more would take minutes for each draw
# The chance that a Markovian velocity reverses before a draw of the tuned length. Where Φ is flat nothing else is
# random, and the chain would stay on one billiard path.
_REVERSAL = 0.05


class _Timing(NamedTuple):
    times: np.ndarray  # by row
    longest: float
    jitter: float
    reversal: float


class _ZigzagTransition(ExactTransition):
    method: ClassVar[int]
    relative_time: ClassVar[float]  # in units of the row's largest deviation
    refresh = np.inf

    def _timing(self, width: np.ndarray) -> _Timing:
        natural = self.relative_time * width
        longest = self.time or float(natural.max())
        if longest > _MOST_REFRESHMENTS * self.refresh:
            raise ValueError(
                f"`refresh` = {self.refresh} is too short for a time of {longest:.3g}. Use MarkovianZigzag."
            )
        if self.time is None:
            return _Timing(natural, longest, _JITTER, _REVERSAL)
        return _Timing(np.full(width.size, longest), longest, 0.0, _REVERSAL * min(longest / natural.max(), 1.0))

    def _new_trees(self, scratches: list[ZigzagScratch]) -> list[np.ndarray]:
        return [tree_memory(scratch.stride * (self.method == NUTS)) for scratch in scratches]

    def move(
        self, target: Target, x: np.ndarray, scales: Scales, rng: np.random.Generator, state: ExactState, count: int
    ) -> Batch:
        if self.method == MARKOVIAN and state.signs is None:
            state.signs = rng.choice([-1.0, 1.0], x.size)
        timing = self.cached("timing", (scales.width,), self._timing)
        seeds = new_seeds(rng, count)
        settings = ZigzagSettings(self.method, timing.times, timing.jitter, self.refresh, timing.reversal, seeds)
        workspace = self.cached("workspace", (), ZigzagWorkspace)
        problem = workspace.pack(target, scales.speeds)
        rows = target.precision.count
        threads = thread_count(self.threads, rows, x.size)
        scratches = workspace.scratches(threads)
        trees = self.cached("trees", (scratches,), self._new_trees)
        abreast = self.method == HMC and self.refresh == np.inf and fits_abreast.py_func(problem, rows)
        start = workspace.inward(x)
        draws = np.empty((count, x.size))
        signs = start if state.signs is None else state.signs  # only Markovian zigzag touches them

        def run(part: int, first: int, last: int) -> Tallies:
            tallies = Tallies(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.bool_))
            common = problem, scratches[part], settings, first, last, start, draws, tallies
            if abreast:
                draw_abreast(*common, np.empty(rows), np.empty(x.size))
            else:
                draw_rows(*common, trees[part], signs)
            return tallies

        (events, depth, cut_short), *others = over_rows(run, rows, threads, workspace.abandon)
        for other in others:
            events += other.events
            depth = np.maximum(depth, other.depth)
            cut_short |= other.cut_short
        times = np.empty(count)
        times.fill(timing.longest)
        stats = {"zigzag_events": events, "zigzag_time": times}
        if self.method == NUTS:
            stats["zigzag_tree_depth"] = depth
            stats["zigzag_reached_max_depth"] = cut_short
        return Batch(workspace.outward(draws), stats)


class NUTSTransition(_ZigzagTransition):
    """Hamiltonian zigzag, doubled in length until it turns back."""

    method = NUTS
    relative_time = 2.0
    stats: ClassVar = {**ExactTransition.stats, "zigzag_tree_depth": np.int64, "zigzag_reached_max_depth": np.bool_}

    def draw(
        self, target: Target, x: np.ndarray, rng: np.random.Generator, state: ExactState, tune: bool, most: int
    ) -> Batch:
        batch = super().draw(target, x, rng, state, tune, most)
        if not tune:
            deep = sum(batch.stats["zigzag_reached_max_depth"].tolist())
            state.deep_trees.count(deep, len(batch.x), DEPTH_LIMIT_SHARE, self._too_deep(batch) if deep else "")
        return batch

    def _too_deep(self, batch: Batch) -> str:
        cure = "Tune for longer, or give a `time`" if self.time is None else "Drop `time`, or give one"
        return (
            f"zigzag trees reached the depth limit of {MAX_DEPTH}. The draws are valid, but mix slowly. "
            f"{cure} well above {batch.stats['zigzag_time'][0]:.3g}."
        )


class HMCTransition(_ZigzagTransition):
    """Hamiltonian zigzag for a set time."""

    method = HMC
    relative_time = 2.2

    def __init__(
        self, time: float | None = None, precondition: bool = True, threads: int = 1, refresh: float | None = None
    ) -> None:
        super().__init__(time, precondition, threads)
        self.refresh = check_time("refresh", refresh) or np.inf


class MarkovianTransition(_ZigzagTransition):
    """Markovian zigzag, whose draws lie on one path."""

    method = MARKOVIAN
    relative_time = 2.5
