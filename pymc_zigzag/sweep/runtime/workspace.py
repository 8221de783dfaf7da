"""The memory that all moves of one plan share, and the calls that keep it true."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, CallSequence
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros
from pymc_zigzag.sweep.algebra.cutting import cut_runs
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import distinct, numbering, order_of
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import even
from pymc_zigzag.sweep.algebra.recorder import Registers, joined
from pymc_zigzag.sweep.algebra.sparse_runs import LANE_COST, SparseRuns, Weights, run_cost
from pymc_zigzag.sweep.runtime.layout import Layout
from pymc_zigzag.sweep.runtime.points import Points
from pymc_zigzag.sweep.runtime.shared_products import SharedProducts
from pymc_zigzag.sweep.runtime.shared_state import Pulls, Segments, SharedState, Slopes, find_pulls
from pymc_zigzag.sweep.runtime.thread_pool import ThreadPool, share_edges
from pymc_zigzag.sweep.structure import UNIT, Bound, Structure, coordinates_of
from pymc_zigzag.sweep.tape.program import Tape
from pymc_zigzag.targets.interior import projected_inside, put_inside, rows_outside
from pymc_zigzag.targets.target import Region

DRAW_COST = 12  # rough nanoseconds, as for a `Call`: of one normal or truncated normal draw
BATCH_COST = 300  # of starting on a batch of them

_OVERHANG = 4 * WIDTH


def padded_zeros(size: int) -> np.ndarray:
    """With room for the loads and stores that overhang the end."""
    return aligned_zeros(size + _OVERHANG)


class CostedSlopes(NamedTuple):
    slopes: Slopes
    cost: float  # of finding the gradient, and of following a change


class Workspace:
    """`state` is one vector: θ, the inputs that moves add, the given variables, and then u.

    Moves fill in their records first. After `close`, calls can be run.
    """

    def __init__(self, structure: Structure, layout: Layout, added: Registers) -> None:
        self.structure = structure
        self.layout = layout
        self.target_accept = 0.8
        self.weights = Weights()
        self.pool = ThreadPool()
        self.product = SharedProducts(self.pool, self.weights).product
        self.inputs = np.concatenate([structure.parameters, added, structure.given])
        self.state = padded_zeros(self.inputs.size + structure.size)
        links = layout.links
        segments = Segments(
            starts=layout.starts,
            link_starts=np.searchsorted(links.segments, np.arange(layout.starts.size)),
            partners=layout.starts[links.partners],
            weights=self.weights.places(links.registers),
        )
        bounds = structure.constraints.lower, structure.constraints.upper
        lower, upper = padded_zeros(structure.size), padded_zeros(structure.size)
        for bound, into in zip(bounds, (lower, upper), strict=True):
            into[layout.place] = bound.fixed
        self.shared = SharedState(
            u=self.state[self.inputs.size :],
            lower=lower,
            upper=upper,
            residuals=padded_zeros(layout.height),
            pulls=padded_zeros(layout.height),
            stream=np.zeros(1, np.uint64),
            segments=segments,
        )
        sides = zip(bounds, (lower, upper), strict=True)
        # These find the bounds and the residuals, from the weights and u.
        self.rebounding = [self._bound(bound, into) for bound, into in sides if len(bound.moving)]
        self.recomputing = [self.product(layout.slopes, self.shared.u, self.shared.residuals, layout.height)]
        self.renewal = [*self.rebounding, *self.recomputing]
        self.sweep_cost = 0.0  # of all moves, which the plan adds up
        self._sequences: dict[tuple[Call, ...], CallSequence] = {}

    def _bound(self, bound: Bound, into: np.ndarray) -> Call:
        size = self.structure.size
        return self.product(self.layout.placed(bound.moving), self.shared.u, into, size, base=into.copy())

    @cached_property
    def segment_edges(self) -> np.ndarray:
        """The first segment of each share of the residuals, and then the number of segments."""
        return np.unique(np.searchsorted(self.layout.starts, share_edges(self.layout.height)))

    def filling(self, entries: Linear, places: np.ndarray) -> SparseRuns:
        """One column, which puts each entry at its place in a vector."""
        return cut_runs(entries.at(rows=places, columns=even(UNIT, places.size)), self.weights)

    def slopes_in(self, places: np.ndarray) -> Design:
        """The residuals in the coordinates at these places in u, which are numbered from 0 in the order given."""
        low, high = places.min(), places.max()
        near = self.layout.slopes.where(lambda linear: (linear.columns >= low) & (linear.columns <= high))
        near = near.by_columns(lambda linear: linear.at(columns=linear.columns - low))
        return near.renumbered(numbering(places - low, high - low + 1))

    def _costed(self, runs: SparseRuns, touched: Linear, keeps_pulls: bool = False) -> CostedSlopes:
        """`touched` has the residuals for its rows, and the batches for its columns."""
        layout = self.layout
        keys = distinct(touched.columns * layout.lengths.size + layout.segment_of(touched.rows))
        batch, segments = np.divmod(keys, max(layout.lengths.size, 1))
        pulled = np.unique(segments) if keeps_pulls else segments
        pulling = LANE_COST * layout.lengths[pulled] @ np.diff(self.shared.segments.link_starts)[pulled]
        slopes = Slopes(runs, np.searchsorted(batch, np.arange(runs.starts.size)), segments)
        return CostedSlopes(slopes, 2 * run_cost(runs) + pulling)

    def in_batches(self, entries: Linear, starts: np.ndarray, keeps_pulls: bool = False) -> CostedSlopes:
        """For what `slopes_in` gave, with a batch from each of the `starts` to the next."""
        batch = np.repeat(np.arange(starts.size - 1), np.diff(starts))[entries.columns]
        runs = cut_runs(entries.at(columns=entries.columns - starts[batch]), self.weights, batch, starts.size - 1)
        return self._costed(runs, entries.at(columns=batch), keeps_pulls)

    def as_batch(self, slopes: Design) -> CostedSlopes:
        """For what `slopes_in` gave, or for some of its rows."""
        rows = joined([slopes.entries.rows, *(block.rows for block in slopes.blocks)])
        return self._costed(cut_runs(slopes, self.weights), Linear.of(rows, 0))

    def one_batch(self, coordinates: np.ndarray) -> CostedSlopes:
        return self.as_batch(self.slopes_in(self.layout.place[coordinates]))

    def close(self, has_residuals: bool) -> None:
        """No more weights are asked for. Make the calls that compute them, and that read and write a point."""
        structure = self.structure
        self.weight_values = np.ones(self.weights.registers.size)
        tape = Tape(structure.recorder, self.inputs, self.weights.registers)
        self.reweighting = [*tape.forward(self.state, self.weight_values), *self.weights.folding]
        faces = structure.constraints.faces
        self._faces = faces[:, order_of(self.layout.place)] if faces.nnz else faces
        del self.layout.slopes  # they are as long as the data, and all products have their own copy by now
        self._points = Points(structure, self.layout.place, self.inputs, self.state, self.pool)
        self.reading = list(self._points.reading)
        self.writing = list(self._points.writing)
        self._energies: list[Pulls] | None = None
        if has_residuals:
            parts = map(np.arange, self.segment_edges[:-1], self.segment_edges[1:])
            self._energies = [Pulls(self.shared, part.size, part, True, np.zeros(1)) for part in parts]
            self.reading += [*self.reweighting, *self.renewal]
            self.writing.append(self.pool.side_by_side([Call(find_pulls, record) for record in self._energies]))

    def sequence(self, calls: Sequence[Call]) -> CallSequence:
        if (key := tuple(calls)) not in self._sequences:
            self._sequences[key] = CallSequence(calls, self.weight_values)
        return self._sequences[key]

    def run(self, calls: Sequence[Call], times: int = 1) -> None:
        self.sequence(calls).run(times)

    def take_up(self, point: np.ndarray) -> None:
        """Read a point, which may be anywhere if it is not our own last one."""
        last = self._points.point
        is_ours = np.array_equal(point, last)
        if not is_ours:
            last[:] = point
        self.run(self.reading)
        last[0] = np.nan  # an interrupted draw leaves no point of ours
        if not is_ours and self._bring_inside():
            self.shared.u[UNIT] = 1
            self.run(self.renewal)

    def _bring_inside(self) -> bool:
        """Return whether u was outside. Bounds alone are mended a stretch at a time, which needs little memory."""
        size = self.structure.size
        limits = self.structure.constraints.limits
        is_hidden = np.zeros(size, bool)  # those are drawn afresh
        is_hidden[self.layout.place[coordinates_of(self.structure.hidden)]] = True
        was_outside = False
        for first, end in [(0, size)] if limits.size else pairwise(share_edges(size)):
            u, lower, upper = (vector[first:end] for vector in (self.shared.u, self.shared.lower, self.shared.upper))
            lower, upper = np.where(is_hidden[first:end], -np.inf, lower), np.where(is_hidden[first:end], np.inf, upper)
            region = Region(lower, upper, self._faces, limits) if limits.size else Region.box(lower, upper)
            if rows_outside(region, u, 1, strictly=True).any():
                was_outside = True
                u[:] = put_inside(region, u, projected_inside(region, u), 1 if limits.size else u.size)
        return was_outside

    def written(self) -> tuple[np.ndarray, float]:
        """After `writing`: the point, and its log density in PyMC's space; without residuals, only the Jacobian."""
        points = self._points
        density = 0.0 if self._energies is None else points.remainder - sum(own.energy[0] for own in self._energies)
        return points.point.copy(), density + points.log_jacobian
