"""Coordinates that depend strongly on each other, all at once by an exact Hamiltonian flow within their walls.

Harmonic HMC (Pakman and Paninski, 2014) has a Gaussian momentum, and zigzag a Laplace one. Both flows, with their
bounces, keep energy and volume and are reversible, so they keep the block's distribution given the rest for any time
that does not depend on the block. A harmonic trajectory with too many bounces is rejected, as its reverse would be.
Under the target the momentum is independent of all else, and no other move reads it, so zigzag's may persist from one
sweep to the next.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.dynamics.records import DENSE
from pymc_zigzag.jit.calls import Call
from pymc_zigzag.sweep.conditionals import MOST_PRODUCTS
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.joint.harmonic_kernel import move_harmonically
from pymc_zigzag.sweep.moves.joint.records import harmonic_record, joint_records
from pymc_zigzag.sweep.moves.joint.zigzag_kernel import move_by_zigzag
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, Request, Suitability, Tuning
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import Role
from pymc_zigzag.sweep.sweep_tuning import SweepTuning
from pymc_zigzag.targets.precision import Precision, RowsPrecision, SparsePrecision
from pymc_zigzag.targets.survey import survey
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.transitions.zigzag import HMCTransition

_ALWAYS_HARMONIC = 128  # coordinates; inverting so few costs less than the sweeps that it saves
_LARGEST_HARMONIC = 400
_HARMONIC_COST = 20  # for each entry of the precision
_ZIGZAG_COST = 1000  # for each coordinate
_QUARTER_ORBIT = math.pi / 2  # gives independent draws where no wall is met
_FIRST_TIME = 1e-3  # in a far tail, a whole quarter would bounce millions of times
_GROWTH = 4.0
_BOUNCES_PER_COORDINATE = 40
_CRAMPED = 0.1  # a shorter time diffuses, and zigzag's speeds fit narrow regions better
_CROSSINGS = 3.0  # of the region by zigzag, in one draw
_PATIENCE = 20  # tuning draws


@dataclass(eq=False)
class JointTuning(ChainState):
    time: float = _FIRST_TIME  # of a whole trajectory
    speeds: np.ndarray | None = None  # of the zigzag; None while harmonic HMC serves
    cramped: int = 0  # draws in a row with a short time
    draws: int = 0  # of the zigzag, in tuning


class ZigzagMove(Move):
    name = "joint"
    kernel = "Hamiltonian zigzag"
    roles = frozenset([Role.LATENT, Role.GAUSSIAN])
    _needs_dense = False

    def __init__(self, request: Request, reason: str) -> None:
        super().__init__(request, reason)
        if request.conditionals.crowding(self.coordinates) > MOST_PRODUCTS:
            raise NoPlanError(f"the precision of {self.groups[0].name} is too large to write out")
        self._precision = request.conditionals.precision(self.coordinates)
        self._time = 0.0  # of the present draw's trajectories

    @classmethod
    def advise(cls, request: Request) -> Advice:
        return Advice(Suitability.LAST_RESORT, "they depend on each other, and are too many to invert their precision")

    def bind(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._records = joint_records(workspace, self.coordinates, self._precision, self._needs_dense)
        cost = self._records.cost + _ZIGZAG_COST * self.coordinates.size
        self._zigzag = Call(move_by_zigzag, self._records.zigzag, cost)
        self.calls = [self._zigzag]

    def begin(self) -> JointTuning:
        tuning = JointTuning()
        self._survey(tuning)
        return tuning

    def accepts(self, tuning: Tuning) -> bool:
        return tuning is not None and tuning.speeds is not None and tuning.speeds.size == self.coordinates.size

    def prepare(self, tuning: JointTuning, sweeps: SweepTuning, tune: bool) -> list[Call]:
        """Where the parameters need many sweeps, one trajectory runs through them all, a short piece in each."""
        record = self._records.zigzag
        record.problem.speeds[: self.coordinates.size] = tuning.speeds
        record.momentum[:] = 0
        self._time = tuning.time * min(_CROSSINGS / sweeps.sweeps, 1)
        self._zigzag.fields["persistence"] = -sweeps.relaxation * (sweeps.sweeps > _CROSSINGS)
        self._zigzag.fields["time"] = self._time
        return [self._zigzag]

    def finish(self, tuning: JointTuning, sweeps: int, tune: bool) -> MoveReport:
        report = MoveReport(int(self._records.zigzag.events[0]), self._time)
        self._records.zigzag.events[0] = 0
        tuning.draws += tune
        if tune and tuning.draws.bit_count() == 1:
            self._survey(tuning)
        return report

    def has_settled(self, tuning: JointTuning) -> bool:
        """Whether the first, cautious times are over."""
        self.finish(tuning, 1, tune=True)
        return tuning.speeds is not None or tuning.time > _GROWTH * _CRAMPED

    def _survey(self, tuning: JointTuning) -> None:
        """Set the zigzag's speeds and time for the present distribution. Raises `TargetError` if that is improper."""
        problem = self._records.zigzag.problem
        packed = problem.precision
        size = packed.size
        self._zigzag.fields["time"] = 0.0  # which only reads the distribution
        self._workspace.run([self._zigzag])
        precision: Precision
        if packed.kind == DENSE:
            precision = RowsPrecision(packed.values[: size**2].reshape(1, size, size), 1)
        else:
            entries = packed.values[: packed.columns.size], packed.columns, packed.starts
            precision = SparsePrecision(scipy.sparse.csr_array(entries, (size, size)))
        region = Region(problem.lower[:size], problem.upper[:size], self._records.faces, problem.b)
        x = problem.centre[:size]
        found = survey(Target(precision, x, problem.gradient[:size], region), True, x)
        tuning.speeds = found.deviations
        tuning.time = HMCTransition.relative_time * float(found.width[0])


class HarmonicMove(ZigzagMove):
    """Tuning changes to zigzag if the precision is singular, or trajectories bounce too often."""

    kernel = "harmonic HMC"
    gains_from_stretches = False
    _needs_dense = True

    def __init__(self, request: Request, reason: str) -> None:
        super().__init__(request, reason)
        self.seeks_company = not request.is_forced

    @classmethod
    def advise(cls, request: Request) -> Advice:
        size = request.coordinates.size
        if request.is_joined:
            return Advice(Suitability.IDEAL, "they are few, and may be confounded with each other")
        if size <= _ALWAYS_HARMONIC and request.hangs_together:
            return Advice(Suitability.IDEAL, "they are few, and depend on each other")
        suitability = Suitability.FAIR if size <= _LARGEST_HARMONIC else Suitability.UNSUITABLE
        return Advice(suitability, "they would hardly move one at a time")

    def bind(self, workspace: Workspace) -> None:
        super().bind(workspace)
        self._harmonic = harmonic_record(workspace, self._records.zigzag.joint, self._precision)
        cost = self._records.cost + _HARMONIC_COST * self.coordinates.size**2
        self.calls = [Call(move_harmonically, self._harmonic, cost)]

    def begin(self) -> JointTuning:
        return JointTuning()

    def accepts(self, tuning: Tuning) -> bool:
        return tuning is not None and (tuning.speeds is None or super().accepts(tuning))

    def prepare(self, tuning: JointTuning, sweeps: SweepTuning, tune: bool) -> list[Call]:
        if tuning.speeds is not None:
            return super().prepare(tuning, sweeps, tune)
        self.calls[0].fields["time"] = tuning.time
        return self.calls

    def finish(self, tuning: JointTuning, sweeps: int, tune: bool) -> MoveReport:
        if tuning.speeds is not None:
            return super().finish(tuning, sweeps, tune)
        report = MoveReport(int(self._harmonic.bounces[0]), tuning.time)
        failed = 2 * self._harmonic.failures[0] > sweeps
        self._harmonic.bounces[0] = self._harmonic.failures[0] = 0
        if tune:
            affordable = _BOUNCES_PER_COORDINATE * self.coordinates.size * sweeps
            tuning.time = min(tuning.time * min(affordable / (report.events + 1), _GROWTH), _QUARTER_ORBIT)
            tuning.cramped = (tuning.cramped + 1) * (tuning.time < _CRAMPED)
            if failed or tuning.cramped > _PATIENCE:
                self._survey(tuning)
        return report
