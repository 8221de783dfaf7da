"""A few parameters of a large covariance, by Metropolis steps with the unconstrained variables integrated out.

Given a Gaussian process's values, its length and height are known far better than the data know them. That holds for
its whitened values too. Given only the latents, they move freely. Each density costs two factorisations, and a gradient
would cost three times that, so the steps use none.

Let the unconstrained coordinates have the conditional mean m(θ) and precision L(θ) L(θ)ᵀ, and let w = Lᵀ(u - m). Given
the latents, w is standard normal whatever θ is, and θ has the model's density with u integrated out. So θ takes a
symmetric proposal on that density, w takes the overrelaxed step of `gaussian/`, and u follows from both.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_zigzag.adaptation.moments import RunningMoments
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.jit.calls import Call
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import Registers, joined
from pymc_zigzag.sweep.cross_products import CrossProducts
from pymc_zigzag.sweep.moves.integrated.kernel import IntegratedRecord, move_integrated
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, MoveSummary, Request, Suitability, Tuning
from pymc_zigzag.sweep.runtime.workspace import Workspace, padded_zeros
from pymc_zigzag.sweep.structure import ResidualTable, Role, names_of
from pymc_zigzag.sweep.sweep_tuning import SweepTuning
from pymc_zigzag.sweep.tape.matrices import CholeskyRoutine, ProductRoutine
from pymc_zigzag.targets.precision import SPARSITY

_MOST_PARAMETERS = 12
_MOST_ROWS = 10  # residuals for each coordinate
_LARGEST = 1500  # coordinates
_PERIOD = 3  # sweeps for each proposal, which costs many times what the rest of one does
_ACCEPTANCE = 0.35
_FIRST_SPREAD = 0.3
_FIRST_WEIGHT = 10  # of that guess, in draws
_SETTLING_ROUNDS = 40


@dataclass(eq=False)
class IntegratedTuning(ChainState):
    moments: RunningMoments  # of θ
    root: np.ndarray  # of the proposal
    log_length: float = 0.0


class IntegratedMetropolis(Move):
    name = "integrated"
    kernel = "Metropolis steps, and then a Gaussian draw"
    roles = frozenset([Role.WHOLE])

    def __init__(self, request: Request, reason: str) -> None:
        super().__init__(request, reason)
        self._structure = request.conditionals.structure
        self._count = self._structure.parameters.size

    @classmethod
    def advise(cls, request: Request) -> Advice:
        structure = request.conditionals.structure
        size = request.coordinates.size
        rows = sum(table.count * table.width for table in structure.tables)
        if structure.parameters.size > _MOST_PARAMETERS or size > _LARGEST or rows > _MOST_ROWS * size:
            return Advice(Suitability.UNSUITABLE)
        slopes = joined(own.outline().registers for _, own in request.conditionals.slopes(request.coordinates))
        if not any(isinstance(step.routine, CholeskyRoutine) for step in structure.recorder.steps_to(slopes)):
            return Advice(Suitability.UNSUITABLE)
        return Advice(Suitability.IDEAL, "they are few, and each value takes a large factorisation")

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        """It holds the latents, so their bounds have to hold still."""
        structure = request.conditionals.structure
        bounds_move = len(structure.constraints.lower.moving) + len(structure.constraints.upper.moving)
        has_both = structure.parameters.size and request.coordinates.size
        return cls(request, reason) if has_both and not (bounds_move or request.earlier) else None

    def _cross_product(self, table: ResidualTable, entries: Linear) -> Linear:
        """The lower triangle of a diagonal table's part of the precision, as one product of dense matrices."""
        recorder = self._structure.recorder
        size = self.coordinates.size
        height = table.count * table.width
        design = (
            entries.at(rows=entries.rows * size + entries.columns)
            .row_sums(height * size, recorder)
            .reshape(height, size)
        )
        diagonal = np.broadcast_to(table.precision.diagonal(axis1=1, axis2=2), (table.count, table.width))
        weighted = recorder.multiply(design, diagonal.T.reshape(-1, 1))
        product = recorder.call(ProductRoutine(size, height, size), joined([design.T, weighted]), size**2)
        rows, columns = np.tril_indices(size)
        return Linear.of(rows, columns, product[rows * size + columns])

    def _factor(self) -> Registers:
        size = self.coordinates.size
        recorder = self._structure.recorder
        parts = []
        for table, slopes in self._conditionals.slopes(self.coordinates):
            if table.is_diagonal and SPARSITY * len(slopes) > table.count * table.width * size:
                parts.append(self._cross_product(table, slopes.written_out()))
            else:
                parts += CrossProducts(table, slopes, recorder).lower_triangle()
        lower = Linear.join(parts)
        precision = lower.at(rows=lower.rows * size + lower.columns).row_sums(size**2, recorder)
        return recorder.call(CholeskyRoutine(size), precision, size**2)

    def bind(self, workspace: Workspace) -> None:
        recorder = self._structure.recorder
        self._workspace = workspace
        factor = self._factor()
        logs = recorder.apply(operations.LOG, factor[:: self.coordinates.size + 1])
        constant = recorder.subtract(self._structure.remainder, recorder.total(logs))
        self._constant = workspace.weights.append(joined([constant, factor]))
        self._slopes = workspace.one_batch(self.coordinates)

    def complete(self) -> None:
        workspace = self._workspace
        size = self.coordinates.size
        renewing = workspace.sequence([*workspace.reweighting, *workspace.renewal])
        restoring = workspace.sequence([*workspace.weights.folding, *workspace.renewal])
        self._record = IntegratedRecord(
            relaxation=0.0,
            period=_PERIOD,
            shared=workspace.shared,
            segment_count=workspace.layout.lengths.size,
            size=size,
            coordinates=workspace.layout.place[self.coordinates],
            slopes=self._slopes.slopes,
            constant=self._constant,
            factor=self._constant + 1,
            weight_count=workspace.weight_values.size,
            parameter_count=self._count,
            theta=workspace.state,
            root=np.zeros(self._count**2),
            renewing=renewing.linked,
            restoring=restoring.linked,
            kept_weights=np.zeros(workspace.weight_values.size),
            kept_theta=np.zeros(self._count),
            white=padded_zeros(size),
            new_white=padded_zeros(size + self._count),
            noise=padded_zeros(size + self._count),
            calls=np.zeros(1, np.int64),
            accepted=np.zeros(1, np.int64),
        )
        cost = self._slopes.cost + size**2 / 2 + renewing.cost / _PERIOD
        self.calls = [Call(move_integrated, self._record, cost, renewing, restoring)]

    def describe(self) -> MoveSummary:
        integrated = names_of(self.groups)
        detail = f"integrating out {', '.join(integrated)}; {self.reason}"
        return MoveSummary((*self._structure.parameter_sizes, *integrated), self.kernel, detail)

    def begin(self) -> IntegratedTuning:
        count = self._count
        return IntegratedTuning(
            RunningMoments(np.zeros(count), np.zeros((count, count))), _FIRST_SPREAD * np.eye(count)
        )

    def accepts(self, tuning: Tuning) -> bool:
        return tuning is not None and len(tuning.root) == self._count

    def prepare(self, tuning: IntegratedTuning, sweeps: SweepTuning, tune: bool) -> list[Call]:
        self.calls[0].fields["relaxation"] = sweeps.relaxation
        self._record.root[:] = tuning.root.ravel()
        self._record.calls[0] = self._record.accepted[0] = 0
        return self.calls

    def finish(self, tuning: IntegratedTuning, sweeps: int, tune: bool) -> MoveReport:
        if tune:
            moments = tuning.moments
            moments.add(self._workspace.state[: self._count])
            acceptance = self._record.accepted[0] / math.ceil(sweeps / _PERIOD)
            tuning.log_length += 2 * (acceptance - _ACCEPTANCE) / math.sqrt(moments.count)
            share = _FIRST_WEIGHT / (_FIRST_WEIGHT + moments.count)
            covariance = moments.spread + share**3 * _FIRST_SPREAD**2 * np.eye(self._count)
            tuning.root = math.exp(tuning.log_length) * np.linalg.cholesky(covariance)
        return MoveReport()

    def has_settled(self, tuning: IntegratedTuning) -> bool:
        self.finish(tuning, 1, tune=True)
        return tuning.moments.count >= _SETTLING_ROUNDS
