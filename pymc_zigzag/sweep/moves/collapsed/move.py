"""The parameters and the unconstrained variables together, by leapfrog steps with the latents integrated out.

Held still, latents know far more than the outcomes do where events are rare, or correlations many. And where many
parameters enter the rows, no few sums stand for the data. This move passes over the rows at each step instead.

Take a row's latents in turn, and replace each by its quantile in its truncated normal distribution given the earlier
ones. For any values of the other variables that maps the row's box one to one onto the unit cube. The density of the
quantiles and the other variables is the model's, with the product of the intervals' masses in the place of the latents'
normal density (Geweke, Hajivassiliou and Keane). The runs are plain Hamiltonian Monte Carlo on that density, with the
quantiles held. A quantile on which no later latent depends does not enter it, so it is uniform given all else, and is
drawn afresh. Latents that are independent given their means are all of that kind.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from pymc_zigzag.adaptation.metric import LARGEST_DENSE
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.jit.calls import Call, CallSequence, cost_of, nested
from pymc_zigzag.jit.tails import PEAK
from pymc_zigzag.sweep.algebra.long_arrays import concatenated
from pymc_zigzag.sweep.algebra.recorder import joined
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.leapfrog.runner import Density, LeapfrogReport, LeapfrogRunner, RunTuning
from pymc_zigzag.sweep.moves.collapsed.advice import reason_to_lead
from pymc_zigzag.sweep.moves.collapsed.density import CollapsedDensity
from pymc_zigzag.sweep.moves.collapsed.latents import find_own_latents, redrawn_latents
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, MoveSummary, Request, Suitability, Tuning
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import Role, coordinates_of, names_of
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

_ALWAYS_DENSE = 40  # entries of θ with full columns in the metric
_DENSE_PER_COST = 2.0  # more, while those columns have at most so many entries for each nanosecond of a gradient
_LOPSIDED = 4  # a gradient in the parameters that costs so many times one in the others gets runs of its own
_SLOW_SWEEPS = 12  # in a draw
_WORTH_SWEEPS = 10  # and they cost as much as so many of its own, whose cost is only a first guess
_LITTLE_INFORMATION = 0.2  # as a share of what an outcome's latents have


@dataclass(eq=False)
class CollapsedTuning(ChainState):
    runs: tuple[RunTuning, ...] = ()  # none while it waits


class _Parts(NamedTuple):
    density: CollapsedDensity
    whole: CallSequence  # the density, with all its derivatives
    runners: list[LeapfrogRunner]
    runs: list[Call]
    restoring: list[Call]  # the latents, and all that the other moves read


class CollapsedLeapfrog(Move):
    """It leads a plan, or else waits beside the other moves until tuning finds that the latents hold them back."""

    name = "collapsed"
    kernel = "leapfrog steps over the rows"
    roles = frozenset([Role.WHOLE])

    def __init__(self, request: Request, reason: str) -> None:
        super().__init__(request, reason)
        self._structure = structure = request.conditionals.structure
        self._latents = find_own_latents(structure)
        self._waits = bool(request.earlier)
        self._collapsed = concatenated([joined([]), *(own.entries.columns for own in self._latents if own is not None)])
        self.redrawn = redrawn_latents(structure, self._latents)
        scores = [group for group in structure.groups if group.role is Role.SCORES]
        self._free = [*self.groups, *scores]
        self._is_alone = not (self._waits or scores) and self.redrawn.size == structure.coordinates(Role.LATENT).size
        self.is_marginal = self._is_alone and 0 < self.redrawn.size == coordinates_of(structure.hidden).size

    @classmethod
    def advise(cls, request: Request) -> Advice:
        if request.earlier:
            return Advice(Suitability.FAIR, "only if tuning finds that those hold the other moves back")
        if reason := reason_to_lead(request.conditionals.structure):
            return Advice(Suitability.IDEAL, reason)
        return Advice(Suitability.LAST_RESORT, "no few sums stand for the data")

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        """Latents that it holds must have bounds that hold still too."""
        structure = request.conditionals.structure
        if not (structure.tables and structure.parameters.size + request.coordinates.size):
            return None
        move = cls(request, reason)
        moving = np.append(structure.constraints.lower.moving.rows, structure.constraints.upper.moving.rows)
        is_of_use = move._collapsed.size or not request.earlier
        return move if is_of_use and np.isin(moving, move._collapsed).all() else None

    def bind(self, workspace: Workspace) -> None:
        self._workspace = workspace

    def complete(self) -> None:
        if not self._waits:
            self.calls = self._sweep

    def _runner(self, variables: list[np.ndarray], density: Density, cost: float) -> LeapfrogRunner:
        """The smallest variables lead in the metric, as far as that adds little to the `cost` of a gradient."""
        variables = sorted(variables, key=len)
        ends = np.cumsum([0, *map(len, variables)])
        most = min(max(_ALWAYS_DENSE, _DENSE_PER_COST * cost / ends[-1]), LARGEST_DENSE)
        return LeapfrogRunner(self._workspace, joined(variables), density, int(ends[ends <= most][-1]))

    @cached_property
    def _parts(self) -> _Parts:
        """Made when they are first needed. Raises `NoPlanError`."""
        workspace = self._workspace
        ends = np.cumsum([0, *self._structure.parameter_sizes.values()])
        parameters = list(map(np.arange, ends, ends[1:]))
        free = [workspace.inputs.size + workspace.layout.place[group.coordinates] for group in self._free]
        density = CollapsedDensity(workspace, self._latents, joined(free))
        restoring = [*density.restoring_latents(), *workspace.reweighting, *workspace.renewal]
        finding = density.finding_quantiles()
        whole = Density(finding, density.sequence(moves_parameters=True), density.value, density.adjoints, restoring)
        cheap = whole._replace(
            before=finding or density.as_calls(density.reweighting), calls=density.sequence(moves_parameters=False)
        )
        cost = whole.calls.cost
        if not parameters:
            plans = [(free, cheap)]
        elif joined(free).size > joined(parameters).size and cost > _LOPSIDED * cheap.calls.cost:
            plans = [(free, cheap), (parameters, whole)]
        else:
            plans = [(parameters + free, whole)]
        runners = [self._runner(variables, own, cost) for variables, own in plans]
        return _Parts(
            density, whole.calls, runners, [*plans[0][1].before, *(runner.call for runner in runners)], restoring
        )

    @cached_property
    def _sweep(self) -> list[Call]:
        return self._parts.runs if self._is_alone else [*self._parts.runs, *self._parts.restoring]

    def describe(self) -> MoveSummary:
        names = (*self._structure.parameter_sizes, *names_of(self._free))
        groups = (group for group in self._structure.groups if np.isin(group.coordinates, self._collapsed).any())
        verb = "integrating out" if self._collapsed.size == self.redrawn.size else "holding the quantiles of"
        details = [f"{verb} {', '.join(names_of(groups))}"] if self._collapsed.size else []
        return MoveSummary(names, self.kernel, "; ".join([*details, self.reason]))

    def _begun(self) -> tuple[RunTuning, ...]:
        return tuple(runner.begin() for runner in self._parts.runners)

    def begin(self) -> CollapsedTuning:
        return CollapsedTuning(() if self._waits else self._begun())

    def accepts(self, tuning: Tuning) -> bool:
        if tuning is None or not tuning.runs:
            return self._waits
        runners = self._parts.runners
        return len(tuning.runs) == len(runners) and all(map(LeapfrogRunner.accepts, runners, tuning.runs))

    def closing_calls(self) -> list[Call]:
        """Where no other move reads the latents, they are drawn once, at the end; and hidden ones never."""
        if self.is_marginal:
            return [nested(self._parts.whole), *self._workspace.reweighting]  # tuning watches some of the weights
        return self._parts.restoring if self._is_alone else []

    @property
    def log_integral(self) -> float:
        """A latent's mass already has the constant of its normal density, which the remainder has too."""
        return self._parts.density.value[0] - self.redrawn.size * math.log(PEAK) if self.is_marginal else 0.0

    def settling_calls(self, tuning: CollapsedTuning) -> list[Call]:
        return []

    def has_settled(self, tuning: CollapsedTuning) -> bool:
        return self._waits or not sum(runner.climb() for runner in self._parts.runners)

    def is_lost(self, tuning: CollapsedTuning) -> bool:
        return not self._waits and any(run.may_be_far for run in tuning.runs) and not self.has_settled(tuning)

    def _is_needed(self, sweeps: SweepTuning) -> bool:
        """It is asked once in each of tuning's windows."""
        if sweeps.history or sweeps.sweeps < _SLOW_SWEEPS:
            return False
        try:
            is_worth_it = sweeps.sweeps * self._workspace.sweep_cost > _WORTH_SWEEPS * cost_of(self._sweep)
            return is_worth_it and self._parts.density.least_information() < _LITTLE_INFORMATION
        except NoPlanError:
            return False

    def prepare(self, tuning: CollapsedTuning | None, sweeps: SweepTuning, tune: bool) -> list[Call]:
        if tuning is not None and not tuning.runs and tune and self._is_needed(sweeps):
            tuning.runs = self._begun()
            sweeps.restart()
        if tuning is None or not tuning.runs:
            return []
        for runner, run in zip(self._parts.runners, tuning.runs, strict=True):
            if self._is_alone and len(tuning.runs) == 1:
                runner.prepare_alone(run, tune)
                sweeps.least = 1  # one run can give an independent draw, and then another adds nothing
                if tune and run.leapfrog.is_young:
                    sweeps.postpone()
            else:
                runner.prepare(run, sweeps.relaxation, tune)
        return self._sweep

    def finish(self, tuning: CollapsedTuning | None, sweeps: int, tune: bool) -> MoveReport:
        if tuning is None or not tuning.runs:
            return MoveReport()
        reports = [runner.finish(run, tune) for runner, run in zip(self._parts.runners, tuning.runs, strict=True)]
        events = 0 if self.is_marginal else self._collapsed.size * (1 if self._is_alone else sweeps)
        return MoveReport(events, leapfrog=reduce(LeapfrogReport.then, reports))
