"""The calls that move the parameters, and their tuning."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.adaptation import ascent
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ONE
from pymc_zigzag.sweep.moves import parameters
from pymc_zigzag.sweep.moves.books import Cells, divide_by_widths
from pymc_zigzag.sweep.moves.parameters import move_by_leapfrog
from pymc_zigzag.sweep.moves.program import Call, Program
from pymc_zigzag.sweep.planning.calls import leapfrog_record
from pymc_zigzag.sweep.planning.plan import Plan
from pymc_zigzag.sweep.planning.workbench import Workbench, padded_zeros
from pymc_zigzag.transitions.split.leapfrog import pack_root
from pymc_zigzag.transitions.split.tuning import LeapfrogTuning


class Runs(NamedTuple):
    """What a draw's runs of leapfrog steps did. The last three are of the last run."""

    leapfrogs: int = 0
    accept: float = 1.0  # on average
    diverged: bool = False
    onward: float = 0.0  # positive if the runs were too short
    step: float = 0.0
    mean_step: float = 0.0  # that tuning would end on
    worst_error: float = 0.0  # in the energy
    error: float = 0.0
    kinetic: float = 0.0
    steps_away: int = 0


class ParameterMover:
    """`calls` gather the statistics and move θ; `carry` then brings the coordinates along."""

    def __init__(self, plan: Plan, bench: Workbench) -> None:
        self._record = leapfrog_record(bench, plan.summary, plan.frame.loadings)
        self._leapfrog = Call(move_by_leapfrog, self._record)
        self._state = bench.state
        self._powers = scipy.sparse.csr_array(plan.frame.loadings)
        self._root: np.ndarray | None = None
        self._turn = math.pi
        self.size = self._record.parameters.size
        self.calls: list[Call] = []
        self.carry: list[Call] = []  # to follow the new weights
        places = self._add_frame(plan, bench)
        pieces = bench.books.residuals[plan.layout.height :]
        self.calls += [bench.product(plan.summary.pieces, places, pieces, plan.summary.height), self._leapfrog]

    def _add_frame(self, plan: Plan, bench: Workbench) -> np.ndarray:
        """Add the calls that find the places and that carry the coordinates along. Return the vector of places."""
        frame = plan.frame
        books = bench.books
        size = plan.structure.size
        carry = bench.placed(frame.carry)
        if len(frame.lens) == size and not frame.cells.size:
            # The places are the coordinates themselves, and are stretched where they are.
            growth = Linear.of(carry.rows, carry.columns, plan.structure.recorder.subtract(carry.registers, ONE))
            self.carry.append(bench.product(growth, books.u, books.u, size=0))
            return books.u
        places = padded_zeros(size)
        self.calls.append(bench.product(bench.placed(frame.lens), books.u, places, size))
        if frame.cells.size:
            cells = Cells(frame.cells.size, np.sort(plan.layout.place[frame.cells]), books.lower, books.upper, places)
            self.calls.append(Call(divide_by_widths, cells))
        self.carry.append(bench.product(carry, places, books.u, size))
        return places

    def link(self, weights: np.ndarray) -> None:
        self._gather = Program(self.calls, weights)
        self._probe = Program([self._leapfrog], weights)

    def _gathered(self) -> np.ndarray:
        """Gather the statistics for `_density_and_gradient`, and return θ."""
        self._leapfrog.fields["job"] = parameters.GATHER
        self._gather.run()
        self._leapfrog.fields["job"] = parameters.PROBE
        return self._record.theta[: self.size].copy()

    def _density_and_gradient(self, theta: np.ndarray) -> np.ndarray:
        """At a θ whose loadings are yet to be stretched. Near no stretch, its axes are the directions of a drift."""
        own = self._record.own
        factors = np.exp(self._powers @ theta[own:])
        self._record.theta[: self.size] = theta
        self._record.theta[:own] *= factors
        self._probe.run()
        output = self._record.parameters.output[: 1 + self.size].copy()
        output[1 : 1 + own] *= factors
        return output

    def climb(self) -> bool:
        """Bring θ near its conditional mode, if it is far from it. If so, the weights and `carry` have to follow."""
        start = self._gathered()
        with np.errstate(all="ignore"):
            theta = ascent.climb(self._density_and_gradient, start, np.ones(self.size))
        self._density_and_gradient(start if theta is None else theta)  # which leaves it in the state
        return theta is not None

    def may_be_far(self, tuning: LeapfrogTuning) -> bool:
        """Whether the last draw's gradients say so."""
        return tuning.may_be_far(self._record.squares / self._record.tally[parameters.RUNS])

    def prepare(self, tuning: LeapfrogTuning, relaxation: float, tune: bool) -> None:
        """Before a draw: bring the metric up to date, and set the runs' step and time."""
        start = self._state[: self.size].copy()
        start[self._record.own :] = 0
        gathered = False

        def gradient(theta: np.ndarray) -> np.ndarray:
            nonlocal gathered
            if not gathered:
                self._gathered()
                gathered = True
            return self._density_and_gradient(theta)[1:]

        with np.errstate(all="ignore"):  # a curvature that is not finite is dropped
            tuning.update_metric(gradient, start, tune)
        if gathered:
            self._state[: self.size] = start
        if tuning.root is not self._root:
            self._root = tuning.root
            # A window with no finite curvature gives a diagonal metric.
            is_short = self._record.parameters.dense and tuning.root.ndim == 1
            self._record.parameters.root[:] = pack_root(np.diag(tuning.root) if is_short else tuning.root)
        # Under a perfect metric, a run of this time has a correlation of its cosine.
        self._turn = math.acos(relaxation)
        fields = self._leapfrog.fields
        fields["job"] = parameters.MOVE
        fields["step"] = tuning.step.value(tune)
        fields["time"] = tuning.half_orbit * self._turn / math.pi
        self._record.tally[:] = 0
        self._record.squares[:] = 0

    def finish(self, tuning: LeapfrogTuning, target_accept: float, tune: bool) -> Runs:
        """After a draw: sum up its runs and, while tuning, learn from them."""
        count, leapfrogs, accept, divergences, onward, worst, error, kinetic, away = self._record.tally.tolist()
        # The mean cosine between a run's way and its last momentum, if the run turns as far as it should.
        in_many_dimensions = math.cos(self._turn / 2)
        expected = in_many_dimensions + (1 - self._turn / math.pi - in_many_dimensions) / self.size
        runs = Runs(
            leapfrogs=int(leapfrogs),
            accept=accept / count,
            diverged=divergences > 0,
            onward=(onward - accept * expected) / count,
            step=tuning.step.value(tune),
            mean_step=tuning.step.value(tune=False),
            worst_error=worst,
            error=error,
            kinetic=kinetic,
            steps_away=int(away),
        )
        if tune:
            tuning.learn(
                runs.accept, runs.onward, self._record.squares, int(count), target_accept, tuning.length + tuning.draws
            )
        return runs
