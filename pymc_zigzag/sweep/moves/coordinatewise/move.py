"""Each constrained coordinate from its truncated normal distribution, given the others.

A coordinate's quantile q in that distribution is uniform. It goes to 1 - q plus symmetric noise, folded back into
(0, 1). That kernel is symmetric, so q stays uniform, and little noise overrelaxes. Linear inequalities narrow the
interval. The coordinates come in *batches* that share no row and no inequality, such as one outcome's latents in all
rows. Those of a batch are independent given the rest, so their draws run side by side in the vector units.
So do, on threads, the batches of tiles that share no residuals.
"""

from itertools import pairwise
from typing import Self

import numpy as np
import scipy.sparse

from pymc_zigzag.jit.calls import Call
from pymc_zigzag.jit.normal import REDRAW_SCRATCH
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros
from pymc_zigzag.sweep.algebra.cutting import WIDEST_GAP, cut_runs
from pymc_zigzag.sweep.algebra.labels import distinct, firsts, label, order_of
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ONE, joined
from pymc_zigzag.sweep.algebra.sparse_runs import run_cost
from pymc_zigzag.sweep.moves.coordinatewise.colouring import colour
from pymc_zigzag.sweep.moves.coordinatewise.kernel import CoordinatewiseRecord, FaceEntries, draw_coordinatewise
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, MoveSummary, Request, Suitability
from pymc_zigzag.sweep.runtime.layout import Layout
from pymc_zigzag.sweep.runtime.shared_state import Slopes
from pymc_zigzag.sweep.runtime.thread_pool import dealt_streams, share_edges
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
        self.batches = batches.astype(np.int32)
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
        hints = hints * (distinct(hints).size <= max((table.width for table in structure.tables), default=1))
        cliques = request.conditionals.cliques(request.coordinates)
        batches = colour(cliques, hints, max(size // _NARROWEST_BATCH, 1))
        if batches is None and (request.is_forced or not request.hangs_together):
            batches = colour(cliques, hints, size)
        return None if batches is None else cls(request, reason, batches)

    def bind(self, workspace: Workspace) -> None:
        layout = workspace.layout
        diagonal = self._conditionals.diagonal(self.coordinates)
        diagonal = diagonal.at(rows=layout.place[self.coordinates[diagonal.rows]])
        diagonal = diagonal[order_of(diagonal.rows)]
        faces, limits = workspace.structure.constraints.faces_on(self.coordinates)
        faces = faces.tocoo()
        walls = Linear.of(faces.row, layout.place[self.coordinates[faces.col]], ONE, faces.data)
        shares = _shares(layout, layout.place[self.coordinates], walls)
        self._dealing, streams = dealt_streams(
            workspace.shared.stream, [s[-1] - s[0] + WIDTH * (s.size - 1) for s in shares]
        )
        self._draws = [
            _draws(workspace, starts, diagonal, walls, limits, stream)
            for starts, stream in zip(shares, streams, strict=True)
        ]
        self._turns = self._find_turns(workspace)
        self.calls = [*self._dealing, *self._in_turns(workspace, self._draws)]

    def _in_turns(self, workspace: Workspace, shares: list[Call]) -> list[Call]:
        return [workspace.pool.side_by_side([shares[i] for i in turn]) for turn in self._turns]

    def _find_turns(self, workspace: Workspace) -> list[np.ndarray]:
        """Sets of shares that may run at once: no two of a set reach the same residuals."""
        count = len(self._draws)
        if count == 1:
            return [np.zeros(1, int)]
        layout = workspace.layout
        reached = scipy.sparse.lil_array((layout.lengths.size, count), dtype=bool)
        for share, call in enumerate(self._draws):
            reached[_reach(workspace, call.record.slopes), share] = True
        turns = colour(reached.tocsr(), np.zeros(count, int), count)
        assert turns is not None
        return [np.flatnonzero(turns == turn) for turn in np.unique(turns)]

    def describe(self) -> MoveSummary:
        detail = f"{self.coordinates.size:,} values in {self.batches.max() + 1:,} independent sets; {self.reason}"
        return super().describe()._replace(detail=detail)

    def prepare(self, tuning: None, sweeps: SweepTuning, tune: bool) -> list[Call]:
        for call in self._draws:
            call.fields["noise"] = sweeps.noise
        return self.calls

    def finish(self, tuning: None, sweeps: int, tune: bool) -> MoveReport:
        return MoveReport(sweeps * self.coordinates.size)


def _shares(layout: Layout, places: np.ndarray, walls: Linear) -> list[np.ndarray]:
    """For each, where its batches start in u and the last ends. A share holds whole tiles, and whole faces."""
    first, last = layout.batch_of(np.array([places.min(), places.max()]))
    starts = layout.batch_starts[first : last + 2]
    tiles = np.flatnonzero(np.diff(layout.batch_tiles[first : last + 1], prepend=-1, append=-1))
    cuts = np.unique(tiles[np.searchsorted(starts[tiles], starts[0] + share_edges(places.size))])
    if (
        firsts(label(walls.rows, np.searchsorted(starts[cuts], walls.columns, "right"))).size
        > distinct(walls.rows).size
    ):
        return [starts]
    return [starts[a : b + 1] for a, b in pairwise(cuts)]


def _reach(workspace: Workspace, slopes: Slopes) -> np.ndarray:
    """The segments that a share reads or writes. A run may span a short one that it has no entry in."""
    layout = workspace.layout
    own = slopes.segments
    spanned = layout.segment_of(np.minimum(layout.starts[own + 1, None] + np.arange(WIDEST_GAP), layout.height - 1))
    partners = layout.links.partners[np.isin(layout.links.segments, own)]
    return distinct(joined([own, partners, spanned[layout.lengths[spanned] < WIDEST_GAP]]))


def _draws(
    workspace: Workspace, starts: np.ndarray, diagonal: Linear, walls: Linear, limits: np.ndarray, stream: np.ndarray
) -> Call:
    """Of one share. Φ's `diagonal` has places in u for its sorted rows, and the `walls` for their columns."""
    first, end = starts[0], starts[-1]
    sizes = np.diff(starts)
    batch = np.repeat(np.arange(sizes.size), sizes)
    diagonal = diagonal[slice(*np.searchsorted(diagonal.rows, [first, end]))]
    own = batch[diagonal.rows - first]
    curvatures = cut_runs(diagonal.at(rows=diagonal.rows - starts[own]), workspace.weights, own, sizes.size)
    slopes, cost = workspace.in_batches(workspace.slopes_in(np.arange(first, end)).written_out(), starts - first)
    walls = walls[(walls.columns >= first) & (walls.columns < end)]
    limits = limits[distinct(walls.rows)]
    walls = walls.at(rows=label(walls.rows))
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
        ceilings=_face_entries(walls[walls.numbers > 0], starts),
        floors=_face_entries(walls[walls.numbers < 0], starts),
        gradient=padded_zeros(sizes.max()),
        curvature=padded_zeros(sizes.max()),
        lower=padded_zeros(sizes.max()),
        upper=padded_zeros(sizes.max()),
        scratch=aligned_zeros(REDRAW_SCRATCH),
        stream=stream,
        spare=np.zeros(WIDTH, np.uint64),
    )
    cost += DRAW_COST * (end - first) + BATCH_COST * sizes.size + run_cost(curvatures) + _FACE_COST * len(walls)
    return Call(draw_coordinatewise, record, cost)


def _face_entries(walls: Linear, starts: np.ndarray) -> FaceEntries:
    batches = np.searchsorted(starts, walls.columns, "right") - 1
    order = order_of(batches)
    walls = walls[order]
    return FaceEntries(
        starts=np.searchsorted(batches[order], np.arange(starts.size)),
        faces=walls.rows.astype(np.int32),
        coordinates=(walls.columns - starts[batches[order]]).astype(np.int32),
        slopes=np.array(walls.numbers),
        reciprocals=1 / walls.numbers,
    )
