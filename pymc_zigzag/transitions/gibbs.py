"""Coordinate-wise Gibbs sampling as a transition. A draw is as many sweeps as the target's correlations call for."""

import warnings

import numpy as np

from pymc_zigzag.dynamics.constraints import problem_constraints, within_faces
from pymc_zigzag.dynamics.gibbs import GibbsArrays, GibbsScratch, new_gibbs_scratch, sweep
from pymc_zigzag.dynamics.records import Problem
from pymc_zigzag.dynamics.zigzag.workspace import ZigzagWorkspace
from pymc_zigzag.jit.compiler import Buffer, check_signals, copy, entry, raw, shift
from pymc_zigzag.jit.random import start_stream
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.exact import Batch, ExactState, ExactTransition, Scales, new_seeds
from pymc_zigzag.transitions.threads import over_rows, thread_count

_MOST_TUNED_SWEEPS = 64  # a target that needs more is one for another method
_WANTED_AUTOCORRELATION = 3.0  # draws for each effective one; thinning to this loses under 4% of the efficiency
_SHORTEST_WINDOW = 16  # draws; fewer say little about the autocorrelation
_HOPELESS_SWEEPS = 256  # where so many are wanted, a default run has under 200 effective draws
_TOO_SLOW = (
    f"The Gibbs sampler mixes slowly on this target, even with {_MOST_TUNED_SWEEPS} sweeps in a draw. "
    "Use method='auto', or give more sweeps as `time`."
)
_UPDATES_BETWEEN_POLLS = 2**16  # coordinates redrawn between two looks for Ctrl-C: some milliseconds


@entry
def _draw_gibbs(
    arrays: Problem,
    conditionals: GibbsArrays,
    memory: GibbsScratch,
    sweeps: int,
    seeds: Buffer,
    first: int,
    last: int,
    start: Buffer,
    draws: Buffer,
    stop: Buffer,
) -> None:
    """Fill rows `first` to `last` of each draw, going on from `start`, unless another thread sets `stop`."""
    problem = raw(arrays)
    scratch = raw(memory)
    size = problem.precision.size
    updates = 0
    for draw in range(len(draws)):
        now = shift(raw(draws), draw * start.size)
        previous = shift(now, -start.size) if draw else raw(start)
        for row in range(first, last):
            constraints = problem_constraints(problem, row)
            before = shift(previous, row * size)
            position = shift(now, row * size)
            start_stream(scratch.stream, seeds[draw], row)
            copy(before, position, size)
            for _ in range(sweeps):
                sweep(problem, raw(conditionals), constraints, scratch, row, position)
                updates += size
                if updates > _UPDATES_BETWEEN_POLLS:
                    updates = 0
                    check_signals()
                    if stop[0]:
                        return
            if constraints.face_count:
                for i in range(size):
                    scratch.moved[i] = position[i] - before[i]
                if not within_faces(constraints, scratch.moved, position):
                    copy(before, position, size)  # it ended within rounding of a face


class GibbsTransition(ExactTransition):
    """Its time is the number of sweeps in a draw, and its events are the coordinates redrawn."""

    def __init__(self, time: float | None = None, precondition: bool = True, threads: int = 1) -> None:
        super().__init__(time, precondition, threads)
        if self.time is not None and not (self.time.is_integer() and self.time < 2**31):
            raise ValueError(f"For method='gibbs', `time` is the whole number of sweeps in a draw, not {time!r}.")

    def move(
        self, target: Target, x: np.ndarray, scales: Scales, rng: np.random.Generator, state: ExactState, count: int
    ) -> Batch:
        workspace = self.cached("workspace", (), ZigzagWorkspace)
        problem = workspace.pack(target, self.cached("no speeds", (target,), lambda _: np.zeros(x.size)))
        curvature = workspace.inward(np.maximum(target.precision.diagonal, 0))
        with np.errstate(divide="ignore"):
            conditionals = GibbsArrays(curvature, curvature**-0.5)
        sweeps = int(self.time or state.sweeps)
        seeds = new_seeds(rng, count)
        start = workspace.inward(x)
        draws = np.empty((count, x.size))
        stop = np.zeros(1, np.int64)

        def run(part: int, first: int, last: int) -> None:
            scratch = new_gibbs_scratch(problem)
            _draw_gibbs(problem, conditionals, scratch, sweeps, seeds, first, last, start, draws, stop)

        rows = target.precision.count
        over_rows(run, rows, thread_count(self.threads, rows, x.size), lambda: stop.fill(1))
        events = sweeps * np.count_nonzero(target.region.free)
        stats = {"zigzag_events": np.full(count, events, np.int64), "zigzag_time": np.full(count, float(sweeps))}
        return Batch(workspace.outward(draws), stats)

    def draw(
        self, target: Target, x: np.ndarray, rng: np.random.Generator, state: ExactState, tune: bool, most: int
    ) -> Batch:
        batch = super().draw(target, x, rng, state, tune, most)
        moves = state.tuning and state.tuning.moves
        if tune and self.time is None and moves and moves.draws == state.window >= _SHORTEST_WINDOW:
            wanted = state.sweeps * moves.autocorrelation_time(moves.variances) / _WANTED_AUTOCORRELATION
            if wanted > _HOPELESS_SWEEPS:
                warnings.warn(_TOO_SLOW, stacklevel=2)
            state.sweeps = round(min(max(wanted, 1), _MOST_TUNED_SWEEPS))
        return batch
