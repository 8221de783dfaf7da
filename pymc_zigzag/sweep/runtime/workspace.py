"""The memory that all moves of one plan share, and the calls that keep it true."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, CallSequence
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.products import product
from pymc_zigzag.sweep.algebra.recorder import ZERO, Registers
from pymc_zigzag.sweep.algebra.sparse_runs import LANE_COST, SparseRuns, Weights, cut_runs, run_cost
from pymc_zigzag.sweep.runtime.layout import Layout
from pymc_zigzag.sweep.runtime.shared_state import (
    Energy,
    Segments,
    SharedState,
    Slopes,
    find_energy,
)
from pymc_zigzag.sweep.runtime.thread_pool import SHARE, helped, new_pool
from pymc_zigzag.sweep.structure import UNIT, Bound, Structure
from pymc_zigzag.sweep.tape.program import Tape
from pymc_zigzag.targets.interior import projected_inside, put_inside, rows_outside
from pymc_zigzag.targets.target import Region

DRAW_COST = 12  # rough nanoseconds, as for a `Call`: of one normal or truncated normal draw
BATCH_COST = 300  # of starting on a batch of them

_OVERHANG = 4 * WIDTH
_SHARES_FOR_A_THREAD = 2  # in the largest batch; fewer are done before the thread has started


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
        self.pool = new_pool()
        self.inputs = np.concatenate([structure.parameters, added, structure.given])
        self._added = added
        self.state = padded_zeros(self.inputs.size + structure.size)
        links = layout.links
        segments = Segments(
            starts=layout.starts,
            link_starts=np.searchsorted(links.segments, np.arange(layout.starts.size)),
            partners=layout.starts[links.partners],
            weights=self.weights.places(links.registers),
        )
        bounds = structure.constraints.lower, structure.constraints.upper
        lower, upper = (np.append(bound.fixed[layout.order], padded_zeros(0)) for bound in bounds)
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
        return self.product(self.placed(bound.moving), self.shared.u, into, self.structure.size, base=into.copy())

    def placed(self, linear: Linear) -> Linear:
        """A matrix from coordinates to coordinates, in the order of u."""
        return self.layout.placed(linear.at(rows=self.layout.place[linear.rows]))

    def product(
        self, matrix: Linear, vector: np.ndarray, into: np.ndarray, size: int, base: np.ndarray | None = None
    ) -> Call:
        return product(cut_runs(matrix, self.weights), vector, into, size, base)

    def filling(self, entries: Linear, places: np.ndarray) -> SparseRuns:
        """One column, which puts each entry at its place in a vector."""
        return cut_runs(entries.at(rows=places, columns=np.full(places.size, UNIT)), self.weights)

    def slopes(
        self, places: np.ndarray, batches: np.ndarray, numbers: np.ndarray, keeps_pulls: bool = False
    ) -> CostedSlopes:
        """For the coordinates at these `places` in u, each with its batch and its number within that."""
        layout = self.layout
        count = batches.max() + 1
        member = np.full(self.structure.size, -1)
        member[places] = np.arange(places.size)
        entries = layout.slopes[member[layout.slopes.columns] >= 0]
        batch = batches[member[entries.columns]]
        runs = cut_runs(entries.at(columns=numbers[member[entries.columns]]), self.weights, batch, count)
        touched = np.unique(batch * layout.lengths.size + layout.segment_of[entries.rows])
        batch, segments = np.divmod(touched, max(layout.lengths.size, 1))
        pulled = np.unique(segments) if keeps_pulls else segments
        pulling = LANE_COST * layout.lengths[pulled] @ np.diff(self.shared.segments.link_starts)[pulled]
        slopes = Slopes(runs, np.searchsorted(batch, np.arange(count + 1)), segments)
        return CostedSlopes(slopes, 2 * run_cost(runs) + pulling)

    def one_batch(self, coordinates: np.ndarray) -> CostedSlopes:
        return self.slopes(self.layout.place[coordinates], np.zeros(coordinates.size, int), np.arange(coordinates.size))

    def _evaluation(self, inputs: Registers, outputs: Registers, source: np.ndarray, into: np.ndarray) -> list[Call]:
        return Tape(self.structure.recorder, inputs, outputs).forward(source, into)

    def close(self) -> None:
        """No more weights are asked for. Make the calls that compute them, and that read and write a point."""
        structure = self.structure
        translation = structure.translation
        order = self.layout.order
        self.weight_values = np.ones(self.weights.registers.size)
        self.reweighting = self._evaluation(self.inputs, self.weights.registers, self.state, self.weight_values)
        self.reweighting += self.weights.folding
        self._faces = structure.constraints.faces[:, order]

        # A point is θ, the given variables and the block's values. The log density without the energy follows it.
        point = np.concatenate([structure.parameters, structure.given, translation.values])
        self._point = np.full(point.size + 1, np.nan)
        self._energy = np.zeros(1)
        u = translation.coordinates_from_values[order]
        state = np.concatenate([structure.parameters, np.full_like(self._added, ZERO), structure.given, u])
        self.reading = [*self._evaluation(point, state, self._point, self.state), *self.reweighting, *self.renewal]
        rest = structure.recorder.total(np.array([structure.remainder, translation.log_jacobian]))
        written = np.concatenate([structure.parameters, structure.given, translation.values_from_coordinates, [rest]])
        self.writing = [
            *self._evaluation(np.append(self.inputs, translation.coordinates[order]), written, self.state, self._point),
            Call(find_energy, Energy(self.shared, self.layout.lengths.size, self._energy)),
        ]

    def sequence(self, calls: Sequence[Call]) -> CallSequence:
        if (key := tuple(calls)) not in self._sequences:
            self._sequences[key] = CallSequence(calls, self.weight_values)
        return self._sequences[key]

    def run(self, calls: Sequence[Call], times: int = 1, helpers: int = 0) -> None:
        """`helpers` are further threads."""
        if not helpers:
            self.sequence(calls).run(times)
            return
        with helped(self.pool, helpers):
            self.sequence(calls).run(times)

    def useful_helpers(self, threads: int) -> int:
        largest = np.bincount(self.layout.batch + 1)[1:].max(initial=0)
        return max(min(threads, largest // (SHARE * _SHARES_FOR_A_THREAD)) - 1, 0)

    def take_up(self, point: np.ndarray) -> None:
        """Read a point, which may be anywhere if it is not our own last one."""
        is_ours = np.array_equal(point, self._point[:-1])
        self._point[:-1] = point
        self.run(self.reading)
        self._point[0] = np.nan  # an interrupted draw leaves no point of ours
        if is_ours:
            return
        size = self.structure.size
        limits = self.structure.constraints.limits
        region = Region(self.shared.lower[:size], self.shared.upper[:size], self._faces, limits)
        u = self.shared.u[:size]
        if rows_outside(region, u, 1, strictly=True).any():
            u[:] = put_inside(region, u, projected_inside(region, u), 1 if limits.size else size)
            u[UNIT] = 1
            self.run(self.renewal)

    def written(self) -> tuple[np.ndarray, float]:
        """After `writing`: the point, and its log density in PyMC's space."""
        return self._point[:-1].copy(), self._point[-1] - self._energy[0]
