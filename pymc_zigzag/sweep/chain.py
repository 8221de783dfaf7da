"""One draw: read the point, run some sweeps in one compiled loop, and write the point back."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.sweep.leapfrog.runner import LeapfrogReport
from pymc_zigzag.sweep.moves.protocol import Tuning
from pymc_zigzag.sweep.plan import Plan
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

_SETTLING_ROUNDS = 200


@dataclass(eq=False)
class SweepState(ChainState):
    """What a chain has learned."""

    sweeps: SweepTuning
    tunings: dict[str, Tuning]  # by the key of a move; those that learn nothing have none


class DrawReport(NamedTuple):
    """What happened in a draw."""

    log_density: float  # the model's, in PyMC's space
    sweeps: int
    events: int  # truncated normal draws, bounces and turns
    time: float  # of the longest trajectory
    leapfrog: LeapfrogReport


class Sweeper:
    """Runs a plan, whose kernels it compiles. What a chain learns is not here, but in its `SweepState`."""

    def __init__(self, plan: Plan, threads: int, target_accept: float) -> None:
        self._plan = plan
        self._moves = plan.moves
        self._workspace = workspace = plan.workspace
        workspace.target_accept = target_accept
        self._threads = threads
        self._opening = [call for move in plan.moves.values() for call in move.opening_calls()]
        # The last move may have put off what the earlier ones' integrals read.
        self._closing = [call for move in reversed(plan.moves.values()) for call in move.closing_calls()]
        self._closing += workspace.writing
        self._checked: SweepState | None = None
        # Compile now, so that worker processes do not each do so.
        sweep = [call for move in plan.moves.values() for call in move.calls]
        workspace.sequence([*workspace.reading, *self._opening, *sweep, *self._closing]).link()

    def _enter(self, point: np.ndarray, rng: np.random.Generator) -> None:
        self._workspace.shared.stream[0] = new_seed(rng)
        self._workspace.take_up(point)
        if self._opening:
            self._workspace.run(self._opening)

    def _settle(self) -> SweepState:
        """Begin a chain, with rounds of all moves until none of them needs another."""
        tunings = {key: move.begin() for key, move in self._moves.items()}
        moves = [(move, tunings[key]) for key, move in self._moves.items()]
        for _ in range(_SETTLING_ROUNDS):
            self._workspace.run([call for move, tuning in moves for call in move.settling_calls(tuning)])
            settled = [move.has_settled(tuning) for move, tuning in moves]
            if all(settled):
                break
        learning = {key: tuning for key, tuning in tunings.items() if tuning is not None}
        return SweepState(SweepTuning.start(self._workspace.sweep_cost), learning)

    def _can_go_on(self, state: SweepState, tune: bool) -> bool:
        tunings = state.tunings
        if state is not self._checked and not all(move.accepts(tunings.get(key)) for key, move in self._moves.items()):
            return False
        self._checked = state
        return not (tune and any(move.is_lost(tunings.get(key)) for key, move in self._moves.items()))

    def _end_tuning(self, sweeps: SweepTuning) -> None:
        if sweeps.history:
            sweeps.close()
        if (slowest := sweeps.slowest) is not None:
            sweeps.slowest = None
            warnings.warn(
                f"Tuning has ended, and {self._plan.watch.names[slowest.number]} still mixes slowly: expect about "
                f"{slowest.share:.1%} of its draws to be effective. Check its ESS and R-hat. More `tune` and `draws` "
                "may be enough. Otherwise spell its part of the model another way, or give it a tighter prior.",
                stacklevel=1,
            )

    def draw(
        self, point: np.ndarray, state: SweepState | None, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, SweepState, DrawReport]:
        """`point` is θ, the given variables and the block's values. A chain starts with no `state`.

        Raises `FloatingPointError` or `TargetError` if some conditional distribution is improper or not a number.
        """
        with self._workspace.pool.helped(self._threads):
            return self._draw(point, state, rng, tune)

    def _draw(
        self, point: np.ndarray, state: SweepState | None, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, SweepState, DrawReport]:
        workspace = self._workspace
        self._enter(point, rng)
        if state is None or not self._can_go_on(state, tune):
            state = self._settle()
        if not tune and (state.sweeps.history or state.sweeps.slowest):
            self._end_tuning(state.sweeps)
        moves = [(move, state.tunings.get(key)) for key, move in self._moves.items()]
        calls = [call for move, tuning in moves for call in move.prepare(tuning, state.sweeps, tune)]
        sweeps = state.sweeps.count(tune)
        workspace.run(calls, sweeps)
        workspace.run(self._closing)
        new, log_density = workspace.written()

        events = 0
        time = 0.0
        leapfrog = LeapfrogReport()
        for move, tuning in moves:
            log_density += move.log_integral
            report = move.finish(tuning, sweeps, tune)
            events += report.events
            time = max(time, report.time)
            leapfrog = leapfrog.then(report.leapfrog) if report.leapfrog else leapfrog
        if tune:
            state.sweeps.observe(self._plan.watch())
        return new, state, DrawReport(log_density, sweeps, events, time, leapfrog)
