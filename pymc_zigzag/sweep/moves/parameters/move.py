"""The parameters θ, by leapfrog steps that carry the coordinates along and rescale them.

The run moves θ and the logarithms s of some stretches, from s = 0, while each coordinate keeps its place (see
`reparameterisation.py`). Its density is the model's, times the Jacobian from places to coordinates.

The stretches have no prior, so see the run as a map of the actual state (θ, u) and a fresh momentum. A kick adds a
function of the present state, whatever s has become: adding c to s and multiplying the places by exp(-c) changes
nothing (Liu and Sabatti, 2000). A drift adds the velocity to θ and s, and the opposite momentum undoes it. Loadings
follow their stretches within each drift, so they are always shifted in their present units. A run followed by a
reversal of the momentum is thus its own inverse, and the Metropolis test makes it exact.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse

from pymc_zigzag.adaptation import ascent
from pymc_zigzag.adaptation.leapfrog import LeapfrogTuning
from pymc_zigzag.adaptation.metric import LARGEST_DENSE
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.dynamics.leapfrog import new_leapfrog_scratch, pack_root
from pymc_zigzag.jit.simd import aligned_zeros, padded
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ONE, joined
from pymc_zigzag.sweep.algebra.sparse_runs import LANE_COST
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.parameters.kernel import (
    Cells,
    Density,
    InnerProducts,
    LeapfrogRecord,
    Loadings,
    Tally,
    divide_by_widths,
    gather_inner_products,
    move_by_leapfrog,
)
from pymc_zigzag.sweep.moves.parameters.reparameterisation import Reparameterisation, reparameterise
from pymc_zigzag.sweep.moves.parameters.statistics import Summary, summarise
from pymc_zigzag.sweep.moves.protocol import (
    Advice,
    LeapfrogReport,
    Move,
    MoveReport,
    MoveSummary,
    Request,
    Suitability,
    Tuning,
)
from pymc_zigzag.sweep.runtime.calls import Call
from pymc_zigzag.sweep.runtime.shared_state import Evaluation, evaluate_tape
from pymc_zigzag.sweep.runtime.workspace import Workspace, padded_zeros
from pymc_zigzag.sweep.structure import Role, names_of
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

_LONGEST_TAPE = 400_000  # operations in the parameters' density; PyTensor's loops are faster on more
_GRADIENTS_IN_A_RUN = 5
_OPERATION_COST = 4  # of the tape, there and back
_TERM_COST = 5


@dataclass(eq=False)
class ParameterTuning(ChainState):
    leapfrog: LeapfrogTuning
    may_be_far: bool = False  # θ from its mode, early in tuning


class LeapfrogOnSums(Move):
    name = "parameters"
    kernel = "leapfrog steps"
    roles = frozenset([Role.PARAMETER])

    def __init__(self, request: Request, reason: str, change: Reparameterisation) -> None:
        super().__init__(request, reason)
        self._structure = request.conditionals.structure
        self._change = change
        self.inputs = change.stretches
        self.carry = change.carry
        self._own = self._structure.parameters.size
        self._size = self._own + change.stretches.size
        self._powers = scipy.sparse.csr_array(change.loadings)
        self._root: np.ndarray | None = None  # the metric that the record holds
        self._turn = math.pi  # of the present draw's runs, in orbits of 2π

    @classmethod
    def advise(cls, request: Request) -> Advice:
        has_own = request.conditionals.structure.parameters.size
        reason = "they are not Gaussian given the rest" if has_own else "the other moves change a scale only slowly"
        return Advice(Suitability.GOOD, reason)

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        # Beside draws of single coordinates, all gain. Otherwise harmonic HMC mixes so well that stretches add nothing.
        singly = any(move.batches is not None for move in request.earlier) or request.is_forced
        stretchable = joined(move.coordinates for move in request.earlier if singly or move.gains_from_stretches)
        change = reparameterise(request.conditionals.structure, stretchable, request.is_forced)
        is_needed = request.conditionals.structure.parameters.size + change.stretches.size
        return cls(request, reason, change) if is_needed else None

    def bind(self, workspace: Workspace) -> None:
        recorder = self._structure.recorder
        self._workspace = workspace
        remainder = recorder.total(np.array([self._structure.remainder, self._change.log_jacobian]))
        self.summary = summary = summarise(workspace.layout, recorder, int(remainder))
        if recorder.needs(summary.factors).sum() > _LONGEST_TAPE:
            raise NoPlanError("the parameters' density reads the data in a way that no statistics sum up")
        self._record = self._fill_record(summary)
        density = self._record.density
        cost = _GRADIENTS_IN_A_RUN * (_OPERATION_COST * density.tape.values.size + _TERM_COST * density.terms)
        self._leapfrog = Call(move_by_leapfrog, self._record, cost)
        finding, places, self._carrying = self._find_and_carry()
        self._gathering = [*finding, *self._sum_up(summary, places)]
        self.calls = [*self._gathering, self._leapfrog, *self._carrying]

    def _fill_record(self, summary: Summary) -> LeapfrogRecord:
        workspace = self._workspace
        size = self._size
        tape = self._structure.recorder.finish(workspace.inputs, summary.factors)
        powers = self._change.loadings
        loadings = Loadings(
            pairs=powers.nnz,
            parameters=powers.row.astype(np.int64),
            stretches=self._own + powers.col.astype(np.int64),
            powers=powers.data,
            before=np.zeros(size),
            growth=np.zeros(size),
        )
        density = Density(
            size=size,
            loadings=loadings,
            tape=tape,
            inputs=workspace.state,
            factors=np.zeros(tape.output_count),
            changes=summary.changes,
            origins=np.zeros(tape.output_count),
            adjoints=np.zeros(tape.output_count),
            gradient=np.zeros(tape.inputs),
            terms=summary.shares.size,
            shares=summary.shares,
            statistics=summary.statistics,
            precisions=summary.precisions,
            lefts=summary.lefts,
            rights=summary.rights,
            values=np.zeros(summary.lengths.size),
        )
        self._tally = np.zeros(len(Tally._fields))
        return LeapfrogRecord(
            step=0.0,
            time=0.0,
            theta=aligned_zeros(padded(size)),
            density=density,
            scratch=new_leapfrog_scratch(size, pack_root(np.eye(size) if size <= LARGEST_DENSE else np.ones(size))),
            stream=workspace.shared.stream,
            tally=Tally(*self._tally[:, None]),
            squares=np.zeros(size),
        )

    def _find_and_carry(self) -> tuple[list[Call], np.ndarray, list[Call]]:
        """The calls that find the places, the vector of places, and the calls that bring the coordinates along."""
        workspace = self._workspace
        change = self._change
        shared = workspace.shared
        size = self._structure.size
        carry = workspace.placed(change.carry)
        if len(change.lens) == size and not change.cells.size:
            # The places are the coordinates themselves, and are stretched where they are.
            growth = Linear.of(carry.rows, carry.columns, self._structure.recorder.subtract(carry.registers, ONE))
            return [], shared.u, [workspace.product(growth, shared.u, shared.u, size=0)]
        places = padded_zeros(size)
        finding = [workspace.product(workspace.placed(change.lens), shared.u, places, size)]
        if change.cells.size:
            cells = np.sort(workspace.layout.place[change.cells])
            finding.append(Call(divide_by_widths, Cells(cells.size, cells, shared.lower, shared.upper, places)))
        return finding, places, [workspace.product(carry, places, shared.u, size)]

    def _sum_up(self, summary: Summary, places: np.ndarray) -> list[Call]:
        """The calls that find the pieces and their inner products, and the factors with which a run begins."""
        workspace = self._workspace
        density = self._record.density
        pieces = padded_zeros(summary.height)
        residuals = workspace.shared.residuals

        def addresses(starts: np.ndarray) -> np.ndarray:
            beyond = starts - workspace.layout.height
            size = pieces.itemsize
            return np.where(beyond < 0, residuals.ctypes.data + size * starts, pieces.ctypes.data + size * beyond)

        products = InnerProducts(
            size=summary.lengths.size,
            firsts=addresses(summary.firsts),
            seconds=addresses(summary.seconds),
            lengths=summary.lengths,
            values=density.values,
            stretch_count=self._size - self._own,
            stretches=workspace.state[self._own :],
        )
        return [
            workspace.product(summary.pieces, places, pieces, summary.height),
            Call(gather_inner_products, products, LANE_COST * summary.lengths.sum()),
            Call(evaluate_tape, Evaluation(density.tape, workspace.state, density.origins)),
        ]

    def describe(self) -> MoveSummary:
        details = [f"on {self.summary.lengths.size:,} sums over the data"]
        for verb, groups in (("rescaling", self._change.stretched), ("carrying", self._change.carried)):
            details += [f"{verb} {', '.join(names_of(groups))}"] if groups else []
        return MoveSummary(self._structure.parameter_names, self.kernel, "; ".join([*details, self.reason]))

    def _following(self) -> list[Call]:
        """After θ has changed."""
        return [self._workspace.reweighting, *self._carrying, *self._workspace.renewal]

    def _gather(self) -> np.ndarray:
        """Gather the statistics for `density_and_gradient`, and return θ."""
        self._workspace.run(self._gathering)
        return self._workspace.state[: self._size].copy()

    def _density_and_gradient(self, theta: np.ndarray) -> np.ndarray:
        """At a θ whose loadings are yet to be stretched. Near no stretch, its axes are the directions of a drift."""
        own = self._own
        state = self._workspace.state
        factors = np.exp(self._powers @ theta[own:])
        state[: self._size] = theta
        state[:own] *= factors
        self._leapfrog.fields["step"] = 0.0
        self._workspace.run([self._leapfrog])
        output = self._record.scratch.output[: 1 + self._size].copy()
        output[1 : 1 + own] *= factors
        return output

    def _climb(self) -> bool:
        """Whether θ was far from its conditional mode. It is near it afterwards."""
        start = self._gather()
        with np.errstate(all="ignore"):
            theta = ascent.climb(self._density_and_gradient, start, np.ones(self._size))
        self._density_and_gradient(start if theta is None else theta)  # which leaves it in the state
        if theta is not None:
            self._workspace.run(self._following())
        return theta is not None

    def begin(self) -> ParameterTuning:
        return ParameterTuning(LeapfrogTuning.start(self._size))

    def accepts(self, tuning: Tuning) -> bool:
        return tuning is not None and tuning.leapfrog.scales.size == self._size

    def settling_calls(self, tuning: ParameterTuning) -> list[Call]:
        return []

    def has_settled(self, tuning: ParameterTuning) -> bool:
        return not self._climb()

    def is_lost(self, tuning: ParameterTuning) -> bool:
        return tuning.may_be_far and self._climb()

    def _update_metric(self, tuning: LeapfrogTuning, tune: bool) -> None:
        state = self._workspace.state
        start = state[: self._size].copy()
        start[self._own :] = 0
        gathered = False

        def gradient(theta: np.ndarray) -> np.ndarray:
            nonlocal gathered
            if not gathered:
                self._gather()
                gathered = True
            return self._density_and_gradient(theta)[1:]

        with np.errstate(all="ignore"):  # a curvature that is not finite is dropped
            tuning.update_metric(gradient, start, tune)
        if gathered:
            state[: self._size] = start

    def prepare(self, tuning: ParameterTuning, sweeps: SweepTuning, tune: bool) -> list[Call]:
        leapfrog = tuning.leapfrog
        if tune or leapfrog.draws:
            self._update_metric(leapfrog, tune)
        if leapfrog.root is not self._root:
            self._root = leapfrog.root
            # A window with no finite curvature gives a diagonal metric.
            is_short = self._record.scratch.dense and leapfrog.root.ndim == 1
            self._record.scratch.root[:] = pack_root(np.diag(leapfrog.root) if is_short else leapfrog.root)
        # Under a perfect metric, a run of this time has a correlation of its cosine.
        self._turn = math.acos(sweeps.relaxation)
        self._leapfrog.fields["step"] = leapfrog.step.value(tune)
        self._leapfrog.fields["time"] = leapfrog.half_orbit * self._turn / math.pi
        self._tally[:] = 0
        self._record.squares[:] = 0
        return [*self._gathering, self._leapfrog, *self._following()]

    def finish(self, tuning: ParameterTuning, sweeps: int, tune: bool) -> MoveReport:
        leapfrog = tuning.leapfrog
        tally = Tally(*self._tally.tolist())
        report = LeapfrogReport(
            leapfrogs=int(tally.leapfrogs),
            accept=tally.acceptance / tally.runs,
            diverged=tally.divergences > 0,
            step=leapfrog.step.value(tune),
            mean_step=leapfrog.step.value(tune=False),
            worst_error=tally.worst_error,
            error=tally.error,
            kinetic=tally.kinetic,
            steps_away=int(tally.steps_away),
        )
        if tune:
            # The mean cosine between a run's way and its last momentum, if the run turns as far as it should.
            in_many_dimensions = math.cos(self._turn / 2)
            expected = in_many_dimensions + (1 - self._turn / math.pi - in_many_dimensions) / self._size
            onward = (tally.cosines - tally.acceptance * expected) / tally.runs
            squares = self._record.squares
            target = self._workspace.target_accept
            leapfrog.learn(report.accept, onward, squares, int(tally.runs), target, leapfrog.length + leapfrog.draws)
        tuning.may_be_far = tune and leapfrog.may_be_far(self._record.squares / tally.runs)
        return MoveReport(leapfrog=report)
