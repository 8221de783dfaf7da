"""Truncated normal draws one at a time, for a table whose rows all depend on each other, as on a phylogeny.

Each is the draw of `coordinatewise/`, given all other coordinates, and is exact for the same reason. Its quantiles are
slow without vectors, and most coordinates have a conditional mean far inside their bounds. Those take the step of
`gaussian/` instead, and stay put if it ends outside. That step is reversible for the normal without bounds, so this is
a Metropolis step for the truncated one. The choice between the two reads only the other coordinates.

Each coordinate stands in one segment of the whitened residuals. So while that segment's coordinates are drawn, only its
pulls are kept true, and a draw costs one column of the whitening matrix. The residuals then take their whole change.
"""

from typing import Self

import numpy as np

from pymc_zigzag.jit.calls import Call
from pymc_zigzag.jit.normal import REDRAW_SCRATCH
from pymc_zigzag.sweep.algebra.sparse_runs import run_cost
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, Request, Suitability
from pymc_zigzag.sweep.moves.sequential.kernel import SequentialRecord, draw_in_turn
from pymc_zigzag.sweep.runtime.workspace import Workspace, padded_zeros
from pymc_zigzag.sweep.structure import Role
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

_CLEARANCE = 2.5  # standard deviations; about one step in 200 then ends outside, at worst
_TURN_COST = 60


class SequentialDraws(Move):
    name = "sequential"
    kernel = "overrelaxed truncated normal draws, one at a time"
    roles = frozenset([Role.LATENT, Role.GAUSSIAN])

    def __init__(self, request: Request, reason: str, columns: np.ndarray) -> None:
        super().__init__(request, reason)
        self.batches = columns

    @classmethod
    def advise(cls, request: Request) -> Advice:
        return Advice(Suitability.POOR, "one large covariance joins them, and they have only bounds")

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        columns = request.conditionals.only_columns(request.coordinates) if request.most_faced == 1 else None
        has_faces = request.conditionals.structure.constraints.faces[:, request.coordinates].nnz
        return None if columns is None or has_faces else cls(request, reason, columns)

    def bind(self, workspace: Workspace) -> None:
        diagonal = self._conditionals.diagonal(self.coordinates)
        places = workspace.layout.place[self.coordinates]
        turns = places - places.min()
        entries = workspace.slopes_in(np.sort(places)).written_out()
        slopes, cost = workspace.in_batches(entries, np.arange(turns.size + 1), keeps_pulls=True)
        if slopes.segments.size != turns.size:
            raise NoPlanError("a large covariance joins rows whose means have many parameters of their own")
        links = workspace.layout.links
        is_own = links.segments == links.partners
        own = np.zeros(workspace.layout.lengths.size, np.int64)
        own[links.segments[is_own]] = links.registers[is_own]
        record = SequentialRecord(
            noise=1.0,
            relaxation=0.0,
            clearance=_CLEARANCE,
            shared=workspace.shared,
            start=int(places.min()),
            size=turns.size,
            slopes=slopes,
            own_precisions=workspace.weights.places(own[slopes.segments]),
            curvatures=workspace.filling(diagonal, turns[diagonal.rows]),
            curvature=padded_zeros(turns.size),
            deviations=padded_zeros(turns.size),
            normals=padded_zeros(turns.size),
            gradient=padded_zeros(1),
            scratch=np.zeros(REDRAW_SCRATCH),
            spare=np.zeros(1, np.uint64),
        )
        self.calls = [Call(draw_in_turn, record, cost + run_cost(record.curvatures) + _TURN_COST * turns.size)]

    def prepare(self, tuning: None, sweeps: SweepTuning, tune: bool) -> list[Call]:
        self.calls[0].fields["noise"] = sweeps.noise
        self.calls[0].fields["relaxation"] = sweeps.relaxation
        return self.calls

    def finish(self, tuning: None, sweeps: int, tune: bool) -> MoveReport:
        return MoveReport(sweeps * self.coordinates.size)
