"""Midpoint zigzag as a transition, with the tuning of its step size and speeds.

The energy error cannot set the step size alone: a coordinate that turns at every step has none, and never moves. So
each coordinate's conditional scale is read from how far it runs between turns, and no step may be longer than that.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pymc_zigzag.adaptation.spread import Spread
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.adaptation.step_size import StepSize
from pymc_zigzag.dynamics.midpoint import Integrator
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.transitions.exact import Stats, check_target_accept
from pymc_zigzag.transitions.midpoint_kernel import MidpointSettings, draw_midpoint, new_midpoint_scratch
from pymc_zigzag.transitions.nuts_tree import MAX_DEPTH, TreeEnd
from pymc_zigzag.transitions.warning_counter import DEPTH_LIMIT_SHARE, WarningCounter

_RUN = math.sqrt(2 * math.pi)  # a Gaussian's mean distance between turns, in deviations
_FIRST_STEP = 0.25  # suits a standard normal
_LONGEST_STEP = 0.6  # in conditional deviations, on average; the tightest coordinate may take twice this
_SHORTEST_STEP = 0.01  # of the longest; a jump in the density causes an error that no step size removes
_FASTEST = 10.0  # a speed, in conditional deviations; heavy tails may have no marginal one
_MOST_BLOCKED = 0.15  # the share of steps that may find no density
_EVER_BLOCKED = 1e-5  # a share above which there are other walls than the box's
_MOST_STEPS = 64  # in one leaf
_LEAPS_PER_COORDINATE = 8  # few leaps are long enough to cross a gap
_MOST_LEAPS = 256  # so that they cost no more than a tree
_JITTER = 0.4  # steps of one size would keep the chain on a lattice
_DIVERGED = (
    "midpoint zigzag trees diverged, so the draws may miss part of the posterior. Reparameterise, or raise the step's "
    "own `target_accept`, as in MidpointZigzag(target_accept=0.95); that of pm.sample does not reach it."
)
_TOO_DEEP = (
    f"midpoint zigzag trees reached the depth limit of {MAX_DEPTH}, so mixing is slow. "
    "Tune for longer, or reparameterise."
)


@dataclass(eq=False)
class MidpointState(ChainState):
    """All that one chain has learned."""

    scales: np.ndarray  # conditional deviations
    speeds: np.ndarray
    step: StepSize
    spread: Spread
    blocked: float = 0.01  # the share of recent steps that found no density; some, until tuning shows none
    divergences: WarningCounter = field(default_factory=WarningCounter)
    deep_trees: WarningCounter = field(default_factory=WarningCounter)  # those that reached the depth limit


class MidpointTransition:
    """The argument is that of `MidpointZigzag`."""

    stats: ClassVar[dict[str, type]] = {
        "zigzag_events": np.int64,
        "zigzag_evaluations": np.int64,
        "zigzag_tree_depth": np.int64,
        "zigzag_step_size": np.float64,
        "zigzag_acceptance": np.float64,
        "zigzag_diverging": np.bool_,
        "zigzag_reached_max_depth": np.bool_,
    }

    def __init__(self, target_accept: float) -> None:
        self.target_accept = check_target_accept(target_accept)

    def start(self, bounds: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> MidpointState:
        """The state of a new chain."""
        widths = bounds[1] - bounds[0]
        scales = np.where(widths > 0, np.minimum(widths / _RUN, 1.0), 1.0)
        return MidpointState(scales, scales, StepSize.start(_FIRST_STEP), Spread.start(scales.size))

    def __call__(
        self,
        handles: list[int],
        x: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
        state: MidpointState,
        tune: bool,
    ) -> tuple[np.ndarray, Stats] | None:
        """A draw within the closed `bounds`, or None if x has no density."""
        lower, upper = bounds
        nominal = state.step.value(tune)
        dt = nominal * rng.uniform(1 - _JITTER, 1 + _JITTER)
        integrator = Integrator(
            density=handles[0],
            size=x.size,
            dt=dt,
            start=x,
            speeds=np.minimum(state.speeds, (upper - lower) / dt),
            lower=lower,
            upper=upper,
            x=np.empty(x.size),
            output=np.zeros(1 + x.size),
            turns=np.zeros(x.size, np.int64),
            evaluations=np.zeros(1, np.int64),
        )
        # A leaf lasts for one deviation, or for less if other walls than the box's lie nearer.
        steps = min(max(round(1 / (nominal + 2 * state.blocked)), 2), _MOST_STEPS)
        # Such walls may also cut the region in pieces, which no trajectory joins.
        leaps = min(_LEAPS_PER_COORDINATE * x.size, _MOST_LEAPS) if state.blocked > _EVER_BLOCKED else 0
        scratch = new_midpoint_scratch(x.size)
        outcome = TreeEnd(*draw_midpoint(integrator, scratch, MidpointSettings(steps, leaps, new_seed(rng))))
        if not outcome.leaves:
            return None
        weighed = outcome.leaves - scratch.dropped[0]
        acceptance = scratch.accepted[0] / weighed if weighed else 0.0
        diverged = outcome.diverged and not scratch.dropped[0]
        if tune:
            shortfall = self.target_accept - acceptance if weighed else 0.0
            _learn(integrator, steps * outcome.leaves, scratch.blocked[0], shortfall, state)
        else:
            state.divergences.count(diverged, 1, 0.0, _DIVERGED)
            state.deep_trees.count(outcome.cut_short, 1, DEPTH_LIMIT_SHARE, _TOO_DEEP)
        stats = {
            "zigzag_events": integrator.turns.sum(),
            "zigzag_evaluations": integrator.evaluations[0],
            "zigzag_tree_depth": outcome.depth,
            "zigzag_step_size": dt,
            "zigzag_acceptance": acceptance,
            "zigzag_diverging": diverged,
            "zigzag_reached_max_depth": outcome.cut_short,
        }
        return integrator.x, stats


def _learn(integrator: Integrator, steps: int, blocked: float, shortfall: float, state: MidpointState) -> None:
    """Tune on a draw that took `steps` in all, of which some were `blocked`."""
    deviations = state.spread.update(integrator.x)
    gain = state.spread.gain
    state.blocked += (blocked / steps - state.blocked) * min(gain, 1)
    distances = steps * integrator.dt * integrator.speeds
    expected = distances / (_RUN * state.scales)
    # Nothing says which coordinate blocked a step; the blame goes to those that ran far for their spread.
    turns = integrator.turns + blocked * (distances > deviations)
    growth = np.exp(gain * (expected - turns) / (expected + turns + 1))
    state.scales = np.clip(state.scales * growth, 1e-150, 1e150)
    state.speeds = np.clip(deviations, state.scales, _FASTEST * state.scales)
    crossings = state.scales / state.speeds
    longest = _LONGEST_STEP * min(crossings.mean(), 2 * crossings.min())
    state.step.update(max(shortfall, blocked / steps - _MOST_BLOCKED), _SHORTEST_STEP * longest, longest)
