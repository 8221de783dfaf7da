"""Each constrained coordinate from its truncated normal distribution, given the others.

A coordinate's quantile q in that distribution is uniform. It goes to 1 - q plus symmetric noise, folded back into
(0, 1). That kernel is symmetric, so q stays uniform, and little noise overrelaxes. Linear inequalities narrow the
interval. The coordinates come in *batches* that share no row and no inequality, such as one outcome's latents in all
rows. Those of a batch are independent given the rest, so their draws run side by side in the vector units.
"""

from typing import Self

import numpy as np
import scipy.sparse

from pymc_zigzag.jit.calls import Call
from pymc_zigzag.sweep.algebra.sparse_runs import cut_runs, run_cost
from pymc_zigzag.sweep.moves.coordinatewise.colouring import colour
from pymc_zigzag.sweep.moves.coordinatewise.kernel import CoordinatewiseRecord, FaceEntries, draw_coordinatewise
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, MoveSummary, Request, Suitability
from pymc_zigzag.sweep.runtime.workspace import BATCH_COST, DRAW_COST, Workspace, padded_zeros
from pymc_zigzag.sweep.structure import Role
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

_LONGEST_FACED = 64  # coordinates that inequalities tie together; more hardly move one at a time
_NARROWEST_BATCH = 4  # on average
_FACE_COST = 4  # for each of their entries


class CoordinatewiseDraws(Move):
    name = "coordinatewise"
    kernel = "overrelaxed truncated normal draws"
    roles = frozenset([Role.LATENT, Role.GAUSSIAN])
    batches: np.ndarray

    def __init__(self, request: Request, reason: str, batches: np.ndarray) -> None:
        super().__init__(request, reason)
        self.batches = batches
        self.seeks_company = batches.size == 1 and not request.is_forced

    @classmethod
    def advise(cls, request: Request) -> Advice:
        if request.coordinates.size == 1:
            return Advice(Suitability.IDEAL, "one value needs no more")
        if request.most_faced > _LONGEST_FACED:
            return Advice(Suitability.UNSUITABLE)
        return Advice(Suitability.GOOD, "each depends on few of the others")

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        structure = request.conditionals.structure
        size = request.coordinates.size
        hints = structure.outcomes[request.coordinates]
        hints = hints * (np.unique(hints).size <= max((table.width for table in structure.tables), default=1))
        most = max(size // _NARROWEST_BATCH, 1) if request.hangs_together and not request.is_forced else size
        batches = colour(request.conditionals.cliques[:, request.coordinates], hints, most)
        return None if batches is None else cls(request, reason, batches)

    def bind(self, workspace: Workspace) -> None:
        layout = workspace.layout
        diagonal = self._conditionals.diagonal(self.coordinates)
        places = layout.place[self.coordinates]
        batches = layout.batch[self.coordinates] - layout.batch[self.coordinates].min()
        sizes = np.bincount(batches)
        starts = places.min() + np.append(0, np.cumsum(sizes))
        numbers = places - starts[batches]
        by_batch = diagonal.at(rows=numbers[diagonal.rows])
        curvatures = cut_runs(by_batch, workspace.weights, batches[diagonal.rows], sizes.size)
        faces, limits = workspace.structure.constraints.faces_on(self.coordinates)
        slopes, cost = workspace.slopes(places, batches, numbers)
        record = CoordinatewiseRecord(
            noise=1.0,
            shared=workspace.shared,
            batches=sizes.size,
            starts=starts,
            slopes=slopes,
            curvatures=curvatures,
            faces=limits.size,
            limits=limits,
            slack=np.zeros(limits.size),
            ceilings=_face_entries(faces.tocoo(), 1, batches, numbers),
            floors=_face_entries(faces.tocoo(), -1, batches, numbers),
            gradient=padded_zeros(sizes.max()),
            curvature=padded_zeros(sizes.max()),
            lower=padded_zeros(sizes.max()),
            upper=padded_zeros(sizes.max()),
            pool=workspace.pool,
        )
        cost += DRAW_COST * places.size + BATCH_COST * sizes.size + run_cost(curvatures) + _FACE_COST * faces.nnz
        self.calls = [Call(draw_coordinatewise, record, cost)]

    def describe(self) -> MoveSummary:
        detail = f"{self.coordinates.size:,} values in {self.batches.max() + 1:,} independent sets; {self.reason}"
        return super().describe()._replace(detail=detail)

    def prepare(self, tuning: None, sweeps: SweepTuning, tune: bool) -> list[Call]:
        self.calls[0].fields["noise"] = sweeps.noise
        return self.calls

    def finish(self, tuning: None, sweeps: int, tune: bool) -> MoveReport:
        return MoveReport(sweeps * self.coordinates.size)


def _face_entries(faces: scipy.sparse.coo_array, side: int, batches: np.ndarray, numbers: np.ndarray) -> FaceEntries:
    """Those of one sign. `numbers` count the coordinates within their `batches`."""
    chosen = np.flatnonzero(side * faces.data > 0)
    chosen = chosen[np.argsort(batches[faces.col[chosen]], kind="stable")]
    columns = faces.col[chosen]
    return FaceEntries(
        starts=np.searchsorted(batches[columns], np.arange(batches.max() + 2)),
        faces=faces.row[chosen].astype(np.int32),
        coordinates=numbers[columns].astype(np.int32),
        slopes=faces.data[chosen],
        reciprocals=1 / faces.data[chosen],
    )
