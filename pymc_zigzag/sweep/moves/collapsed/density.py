"""The model's log density with some latents replaced by their quantiles, as calls that pass over all rows."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, CallSequence, in_turn, nested, record_at
from pymc_zigzag.jit.compiler import Buffer, entry
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, padded
from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.jit.vectors import clear
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.cutting import cut_runs
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import tally
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.products import adjoints_of_product, product
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers, joined
from pymc_zigzag.sweep.algebra.sparse_runs import LANE_COST, SparseRuns, Weights
from pymc_zigzag.sweep.moves.collapsed import ghk
from pymc_zigzag.sweep.moves.collapsed.energy import HeldTable, subtract_energy
from pymc_zigzag.sweep.moves.collapsed.ghk import GHKTable, LatentPlaces
from pymc_zigzag.sweep.moves.collapsed.latents import OwnLatents
from pymc_zigzag.sweep.moves.collapsed.sheets import Sheet, shares_of
from pymc_zigzag.sweep.runtime.thread_pool import dealt_streams, share_edges
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import UNIT, Bound, ResidualTable, Structure
from pymc_zigzag.sweep.tape.program import Tape

MASS_COST = 2.0  # rough nanoseconds, for one entry's interval
QUANTILE_COST = 2.5
LINK_COST = 2 * LANE_COST
_DERIVATIVES_PER_RESIDUAL = 1.0


class _Start(NamedTuple):
    """Clears the derivatives, and begins the log density with the weight that holds all but the tables."""

    weight: int
    value: Buffer
    weight_count: int
    weight_adjoints: Buffer
    state_size: int
    adjoints: Buffer


@entry
def _start_density(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    clear(job.weight_adjoints, job.weight_count)
    clear(job.adjoints, job.state_size)
    job.weight_adjoints[job.weight] = 1.0
    job.value[0] = weights[job.weight]


def _eliminate(recorder: Recorder, precision: Registers) -> tuple[Registers, Registers]:
    """T and D, for each precision Tᵀ D T. The last residual is eliminated first."""
    left = precision.copy()
    slopes = np.full_like(precision, ZERO)
    for j in reversed(range(1, precision.shape[-1])):
        slopes[:, j, :j] = recorder.apply(operations.DIVIDE, left[:, j, :j], left[:, j, j, None])
        rows, columns = np.tril_indices(j)
        taken = recorder.multiply(slopes[:, j, rows], left[:, j, columns])
        left[:, rows, columns] = recorder.subtract(left[:, rows, columns], taken)
    return slopes, left.diagonal(axis1=1, axis2=2)


def _innovations(recorder: Recorder, table: ResidualTable) -> tuple[Registers, Registers, list[Registers]]:
    """T, √D, and arrays whose product is D. Multiples of one precision share their T."""
    slopes, pivots = _eliminate(recorder, table.precision if table.shared is None else table.shared[None])
    factors = [pivots]
    if table.shared is not None:
        factors.append(recorder.apply(operations.DIVIDE, table.precision[:, :1, 0], table.shared[0, 0]))
    return slopes, reduce(recorder.multiply, (recorder.apply(operations.SQRT, part) for part in factors)), factors


def _is_worth_sharing(structure: Structure, latents: list[OwnLatents | None]) -> bool:
    """Each share has derivatives of its own, which is a loss where they are nearly as many as its rows."""
    height = sum(table.count * table.width for table in structure.tables)
    integrated = sum(len(own.entries) for own in latents if own is not None)
    by_row = sum(table.precision.size for table in structure.tables)
    derivatives = structure.parameters.size + structure.size - integrated + by_row
    return derivatives * (share_edges(height).size - 1) <= _DERIVATIVES_PER_RESIDUAL * height


class _Sums(NamedTuple):
    """What a share adds up. The three lie in one vector."""

    value: np.ndarray
    weight_adjoints: np.ndarray
    adjoints: np.ndarray  # laid out as the state is, as far as the last coordinate that the move reads


class _Share(NamedTuple):
    """The rows of its two matrices count from `start`, or from twice that."""

    sheets: list[Sheet]
    start: int
    end: int
    slopes: SparseRuns
    moving_bounds: SparseRuns


class _Calls(NamedTuple):
    """Of one sheet."""

    adding: Call  # to the log density
    finding: list[Call]  # the quantiles
    restoring: list[Call]  # the latents


_Maker = Callable[[_Sums, np.ndarray], _Calls]  # from a share's sums and a stream


class CollapsedDensity:
    """It has weights of its own. Its calls run in sequences that `as_calls` or `sequence` makes."""

    def __init__(self, workspace: Workspace, latents: list[OwnLatents | None], free: np.ndarray) -> None:
        """`free` has the places in the state whose derivatives are wanted."""
        self._workspace = workspace
        self._structure = structure = workspace.structure
        self._recorder = structure.recorder
        self._weights = Weights()
        groups = shares_of(structure, latents, _is_worth_sharing(structure, latents))
        height = groups[-1][-1].end
        self._offsets, self._pulls = aligned_zeros(height), aligned_zeros(height)
        self._bounds, self._bound_pulls, self._fixed_bounds = (aligned_zeros(2 * height) for _ in range(3))
        self._moving: dict[Sheet, list[Linear]] = {sheet: [] for sheets in groups for sheet in sheets}
        self._logs = [np.array(structure.remainder)]
        self._records: list[GHKTable] = []
        self._innovations: dict[ResidualTable, tuple[Registers, Registers, list[Registers]]] = {}
        # The records need the vector of weights' adjoints, whose length is known only at the end.
        makers = {
            sheet: self._held(sheet) if sheet.own is None else self._collapsed(sheet, sheet.own)
            for sheet in self._moving
        }
        self._shares = list(map(self._share, groups))
        self._rest = self._weights.append(joined([self._recorder.total(joined(self._logs)), ZERO]))
        self._values = aligned_zeros(self._weights.registers.size)
        self._values[0] = 1
        self._bounds[:] = self._fixed_bounds
        self._make_sums(free)
        draws = [sum(sheet.end - sheet.start for sheet in sheets if sheet.own is not None) for sheets in groups]
        self._dealing, streams = dealt_streams(workspace.shared.stream, draws)
        self._calls = [
            [makers[sheet](sums, stream) for sheet in share.sheets]
            for share, sums, stream in zip(self._shares, self._sums, streams, strict=True)
        ]
        self._tape = Tape(self._recorder, workspace.inputs, self._weights.registers)
        self.reweighting = [*self._tape.forward(workspace.state, self._values), *self._weights.folding]
        if self._moves_bounds:
            self.reweighting += self._side_by_side([[self._bounding(share)] for share in self._shares])

    @property
    def _moves_bounds(self) -> bool:
        return any(len(part) for parts in self._moving.values() for part in parts)

    def _share(self, sheets: list[Sheet]) -> _Share:
        start = sheets[0].start
        slopes = (
            Design.join([sheet.slopes for sheet in sheets]).renumbered(self._workspace.layout.place).shifted(-start)
        )
        moving = Design(Linear.join([part for sheet in sheets for part in self._moving[sheet]])).shifted(-2 * start)
        return _Share(sheets, start, sheets[-1].end, cut_runs(slopes, self._weights), cut_runs(moving, self._weights))

    def _make_sums(self, free: np.ndarray) -> None:
        """The first share's are the totals, once `_totalling` has added the others' to them."""
        workspace = self._workspace
        read = joined(sheet.slopes.outline().columns for sheet in self._moving)
        reach = max(workspace.inputs.size + workspace.layout.place[read].max(initial=0), free.max(initial=0)) + 1
        ends = np.cumsum([WIDTH, padded(self._values.size) + WIDTH, padded(reach) + WIDTH])
        whole = aligned_zeros(len(self._shares) * ends[-1])
        self._sums = [_Sums(*np.split(own, ends[:-1])) for own in whole.reshape(len(self._shares), -1)]
        self.value, self._weight_adjoints, self.adjoints = self._sums[0]
        others = np.arange(ends[-1], whole.size)
        matrix = cut_runs(Linear.of(others % ends[-1], others), Weights(), gap=1)
        self._totalling = [product(matrix, whole, whole)] if others.size else []

    def _side_by_side(self, shares: list[list[Call]]) -> list[Call]:
        return shares[0] if len(shares) == 1 else [self._workspace.pool.side_by_side(list(map(in_turn, shares)))]

    def _offsetting(self, share: _Share) -> Call:
        return product(share.slopes, self._workspace.shared.u, self._offsets[share.start :], share.end - share.start)

    def _bounding(self, share: _Share) -> Call:
        own = slice(2 * share.start, 2 * share.end)
        bounds = self._bounds[own]
        return product(share.moving_bounds, self._workspace.shared.u, bounds, bounds.size, self._fixed_bounds[own])

    def _columns(self, sheet: Sheet, registers: Registers, filler: int) -> np.ndarray:
        """Where the weights start, for each column of an array of registers by row."""
        columns = [sheet.spread(column, filler) for column in registers.T]
        self._weights.append(np.full(padded(self._weights.registers.size) - self._weights.registers.size, ONE))
        return self._weights.append(joined(columns)) + np.arange(len(columns)) * (
            sheet.stride if len(registers) > 1 else WIDTH
        )

    def _held(self, sheet: Sheet) -> _Maker:
        precision = sheet.table.precision
        columns, partners = map(np.array, np.nonzero((precision != ZERO).any(0)))
        starts = self._columns(sheet, precision[:, columns, partners], ZERO)

        def make(sums: _Sums, stream: np.ndarray) -> _Calls:
            record = HeldTable(
                stride=sheet.stride,
                width=sheet.table.width,
                step=int(len(precision) > 1),
                links=columns.size,
                columns=columns,
                partners=partners,
                weights=starts,
                residuals=self._offsets[sheet.start :],
                pulls=self._pulls[sheet.start :],
                weight_adjoints=sums.weight_adjoints,
                value=sums.value,
            )
            return _Calls(Call(subtract_energy, record, LINK_COST * columns.size * sheet.stride), [], [])

        return make

    def _add_bound(self, sheet: Sheet, own: OwnLatents, bound: Bound, is_upper: bool) -> None:
        """A bound on the latents is one on their part of the residuals, on the same side where that rises."""
        entries = own.entries
        is_high = own.rises == is_upper
        rows = entries.rows + np.where(is_high, sheet.end, sheet.start)  # a sheet's highs follow its lows
        fixed = bound.fixed[entries.columns]
        is_finite = np.isfinite(fixed)
        is_plain = entries.registers == ONE
        self._fixed_bounds[rows] = np.where(
            is_finite, np.where(is_plain, entries.numbers * fixed, 0), np.where(is_high, FAR, -FAR)
        )
        scaled = Linear.of(rows, UNIT, entries.registers, entries.numbers * np.where(is_finite & ~is_plain, fixed, 0))
        self._moving[sheet] += [scaled, entries.at(rows=rows).compose(bound.moving, self._recorder)]

    def _add_logs(self, registers: Registers, power: float) -> None:
        distinct, counts = tally(registers)
        self._logs.append(self._recorder.scale(self._recorder.apply(operations.LOG, distinct), power * counts))

    def _collapsed(self, sheet: Sheet, own: OwnLatents) -> _Maker:
        table = sheet.table
        entries = own.entries
        constraints = self._structure.constraints
        if table not in self._innovations:
            self._innovations[table] = _innovations(self._recorder, table)
        slopes, roots, factors = self._innovations[table]
        columns, partners = map(np.array, np.nonzero((slopes != ZERO).any(0)))
        root_starts = self._columns(sheet, roots, ONE)
        slope_starts = self._columns(sheet, slopes[:, columns, partners], ZERO)
        column, rank = np.divmod(entries.rows - sheet.start, sheet.stride)
        row = sheet.rows[rank]
        # The Jacobian from the innovations to the latents.
        for part in factors:
            self._add_logs(np.broadcast_to(part, (table.count, table.width))[row, column], -0.5)
        self._add_logs(self._recorder.apply(operations.ABS, entries.registers), -1.0)
        self._add_bound(sheet, own, constraints.lower, is_upper=False)
        self._add_bound(sheet, own, constraints.upper, is_upper=True)
        own_weights = self._weights.places(entries.registers)

        def make(sums: _Sums, stream: np.ndarray) -> _Calls:
            size = sheet.end - sheet.start
            places = entries.rows - sheet.start
            is_latent = aligned_zeros(size)
            is_latent[places] = 1
            is_cell = np.isfinite(constraints.lower.fixed[entries.columns] - constraints.upper.fixed[entries.columns])
            is_read = np.isin(np.arange(table.width), partners)
            record = GHKTable(
                stride=sheet.stride,
                width=table.width,
                root_step=int(len(roots) > 1),
                slope_step=int(len(slopes) > 1),
                roots=root_starts,
                link_starts=np.searchsorted(columns, np.arange(table.width + 1)),
                partners=partners,
                slopes=slope_starts,
                is_read=is_read.astype(np.int64),
                is_two_sided=np.bincount(column[is_cell], minlength=table.width),
                is_latent=is_latent,
                offsets=self._offsets[sheet.start :],
                lows=self._bounds[2 * sheet.start :],
                highs=self._bounds[sheet.start + sheet.end :],
                shares=aligned_zeros(size),
                own=aligned_zeros(size),
                pulls=self._pulls[sheet.start :],
                has_moving_bounds=self._moves_bounds,
                low_pulls=self._bound_pulls[2 * sheet.start :],
                high_pulls=self._bound_pulls[sheet.start + sheet.end :],
                weight_adjoints=sums.weight_adjoints,
                scratch=aligned_zeros(table.width * ghk.COLUMN_SCRATCH),
                value=sums.value,
                stream=stream,
            )
            cost = sheet.stride * (MASS_COST * table.width + QUANTILE_COST * is_read.sum() + LINK_COST * columns.size)
            in_u = self._workspace.layout.place[entries.columns]
            latents = LatentPlaces(
                record, places.size, places, in_u, np.array(entries.numbers), own_weights, self._workspace.shared.u
            )
            self._records.append(record)
            return _Calls(
                adding=Call(ghk.add_log_masses, record, cost),
                finding=[Call(ghk.find_quantiles, latents, cost)] if columns.size else [],
                restoring=[Call(ghk.restore_latents, latents, cost + QUANTILE_COST * size)],
            )

        return make

    def _pass(self, share: _Share, sums: _Sums, calls: list[_Calls], moves_parameters: bool) -> list[Call]:
        """From the state and the weights to one share's sums."""
        u = self._workspace.shared.u
        of_u = sums.adjoints[self._workspace.inputs.size :]
        of_weights = sums.weight_adjoints
        cleared = of_weights.size if moves_parameters else 0
        first_term = self._rest + (share is not self._shares[0])  # the next weight is zero
        start = _Start(first_term, sums.value, cleared, of_weights, sums.adjoints.size, sums.adjoints)
        starting = Call(_start_density, start, LANE_COST * (cleared + sums.adjoints.size))
        forward = [starting, self._offsetting(share), *(own.adding for own in calls)]
        pulls = self._pulls[share.start :]
        if not moves_parameters:
            return [*forward, product(share.slopes, pulls, of_u, transposed=True)]
        backward = [adjoints_of_product(share.slopes, self._weights, u, pulls, of_u, of_weights)]
        if self._moves_bounds:
            pulls = self._bound_pulls[2 * share.start :]
            backward.append(adjoints_of_product(share.moving_bounds, self._weights, u, pulls, of_u, of_weights))
        return forward + backward

    def sequence(self, moves_parameters: bool) -> CallSequence:
        """From the state to `value` and `adjoints`. Unless it `moves_parameters`, `reweighting` has to come before."""
        passes = [self._pass(*own, moves_parameters) for own in zip(self._shares, self._sums, self._calls, strict=True)]
        calls = [*self._side_by_side(passes), *self._totalling]
        if moves_parameters:
            calls = [*self.reweighting, *calls, *self._tape.backward(self._weight_adjoints, self.adjoints)]
        return CallSequence(calls, self._values)

    def _after_offsets(self, calls_of: Callable[[_Calls], list[Call]]) -> list[Call]:
        """Each sheet's calls of one kind, after all that they read. None if there are none such."""
        shares = [[call for own in calls for call in calls_of(own)] for calls in self._calls]
        if not any(shares):
            return []
        shares = [[self._offsetting(share), *calls] for share, calls in zip(self._shares, shares, strict=True)]
        return [*self.reweighting, *self._side_by_side(shares)]

    def least_information(self) -> float:
        """The least share, over the outcomes, of the latents' information on their mean that the data have."""
        CallSequence(self._after_offsets(lambda own: [*own.finding, own.adding]), self._values).run()
        shares = []
        for table in self._records:
            rows = table.root_step * np.arange(table.stride)
            pulls = (
                table.pulls[: table.is_latent.size].reshape(table.width, -1) / self._values[table.roots[:, None] + rows]
            )
            shares += list((pulls**2).mean(1))
        return min(shares)

    def as_calls(self, calls: list[Call]) -> list[Call]:
        return [nested(CallSequence(calls, self._values))] if calls else []

    def finding_quantiles(self) -> list[Call]:
        return self.as_calls(self._after_offsets(lambda own: own.finding))

    def restoring_latents(self) -> list[Call]:
        calls = self._after_offsets(lambda own: own.restoring)
        return self.as_calls([*self._dealing, *calls] if calls else [])
