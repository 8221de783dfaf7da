"""The model's log density with some latents replaced by their quantiles, as calls that pass over all rows."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, CallSequence, nested, record_at
from pymc_zigzag.jit.compiler import Buffer, entry
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, padded
from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.jit.vectors import clear
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.linear import Linear, fingerprints
from pymc_zigzag.sweep.algebra.products import adjoints_of_product, product
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers, joined
from pymc_zigzag.sweep.algebra.sparse_runs import LANE_COST, Weights, cut_runs
from pymc_zigzag.sweep.moves.collapsed import ghk
from pymc_zigzag.sweep.moves.collapsed.energy import HeldTable, subtract_energy
from pymc_zigzag.sweep.moves.collapsed.ghk import GHKTable, LatentPlaces
from pymc_zigzag.sweep.moves.collapsed.latents import OwnLatents
from pymc_zigzag.sweep.runtime.layout import last_popular
from pymc_zigzag.sweep.runtime.workspace import Workspace, padded_zeros
from pymc_zigzag.sweep.structure import UNIT, Bound, ResidualTable
from pymc_zigzag.sweep.tape.program import Tape

MASS_COST = 2.0  # rough nanoseconds, for one entry's interval
QUANTILE_COST = 2.5
LINK_COST = 2 * LANE_COST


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


class _Sheet:
    """One table's place in the vectors of residuals: a padded column after another, with like rows together."""

    def __init__(self, table: ResidualTable, start: int, likeness: np.ndarray) -> None:
        self.table = table
        self.stride = padded(table.count)
        self.start = start
        self.end = start + table.width * self.stride
        self.order = np.lexsort((likeness, last_popular(table))) if table.width == 1 else np.arange(table.count)

    def places(self, residuals: np.ndarray) -> np.ndarray:
        column, row = np.divmod(residuals, self.table.count)
        return self.start + column * self.stride + np.argsort(self.order)[row]

    def spread(self, registers: Registers, filler: int) -> Registers:
        """For each register of the first axis, one for every row or for all, the weights that a kernel takes."""
        if len(registers) == 1:
            return np.repeat(registers, WIDTH)
        return np.pad(registers[self.order], (0, self.stride - self.table.count), constant_values=filler)


class CollapsedDensity:
    """It has weights of its own. Its calls run in sequences that `as_calls` or `sequence` makes."""

    def __init__(self, workspace: Workspace, latents: list[OwnLatents | None]) -> None:
        self._workspace = workspace
        self._structure = structure = workspace.structure
        self._recorder = structure.recorder
        self._weights = Weights()
        sheets = self._lay_out(latents)
        self._height = height = sheets[-1].end
        self._offsets, self._pulls = aligned_zeros(height), aligned_zeros(height)
        self._bounds, self._bound_pulls, self._fixed_bounds = (aligned_zeros(2 * height) for _ in range(3))
        self._moving: list[Linear] = []
        self._logs = [np.array(structure.remainder)]
        self.value = np.zeros(1)
        self.adjoints = padded_zeros(workspace.state.size)
        # The records need the vector of weights' adjoints, whose length is known only at the end.
        makers = [
            self._held(sheet) if own is None else self._collapsed(sheet, own)
            for sheet, own in zip(sheets, latents, strict=True)
        ]
        slopes = Linear.join([self._without(sheet, own) for sheet, own in zip(sheets, latents, strict=True)])
        self._slopes = cut_runs(workspace.layout.placed(slopes), self._weights)
        self._moving_bounds = cut_runs(Linear.join(self._moving), self._weights)
        self._rest = self._weights.append(self._recorder.total(joined(self._logs))[None])
        self._values = aligned_zeros(self._weights.registers.size)
        self._values[0] = 1
        self._weight_adjoints = aligned_zeros(self._values.size)
        self._bounds[:] = self._fixed_bounds
        self._tables: list[Call] = []
        self._finding: list[Call] = []
        self._records: list[GHKTable] = []
        self._restoring: list[Call] = []
        for make in makers:
            make()
        self._tape = Tape(self._recorder, workspace.inputs, self._weights.registers)
        self.reweighting = [*self._tape.forward(workspace.state, self._values), *self._weights.folding]
        if self._moves_bounds:
            u = workspace.shared.u
            self.reweighting.append(product(self._moving_bounds, u, self._bounds, 2 * height, self._fixed_bounds))
        self._offsetting = product(self._slopes, workspace.shared.u, self._offsets, height)

    @property
    def _moves_bounds(self) -> bool:
        return any(map(len, self._moving))

    def _lay_out(self, latents: list[OwnLatents | None]) -> list[_Sheet]:
        moving = self._structure.constraints.lower.moving
        by_bound = fingerprints(moving.rows, self._structure.size, moving.registers)
        sheets: list[_Sheet] = []
        for table, own in zip(self._structure.tables, latents, strict=True):
            likeness = np.zeros(table.count, int)
            if own is not None:
                likeness[own.entries.rows % table.count] = by_bound[own.entries.columns]
            sheets.append(_Sheet(table, sheets[-1].end if sheets else 0, likeness))
        return sheets

    @staticmethod
    def _without(sheet: _Sheet, own: OwnLatents | None) -> Linear:
        """The table's residuals without its own latents."""
        entries = sheet.table.residuals
        entries = entries if own is None else entries[~np.isin(entries.columns, own.entries.columns)]
        return entries.at(rows=sheet.places(entries.rows))

    def _columns(self, sheet: _Sheet, registers: Registers, filler: int) -> np.ndarray:
        """Where the weights start, for each column of an array of registers by row."""
        columns = [sheet.spread(column, filler) for column in registers.T]
        self._weights.append(np.full(padded(self._weights.registers.size) - self._weights.registers.size, ONE))
        return self._weights.append(joined(columns)) + np.arange(len(columns)) * (
            sheet.stride if len(registers) > 1 else WIDTH
        )

    def _held(self, sheet: _Sheet) -> Callable[[], None]:
        precision = sheet.table.precision
        columns, partners = map(np.array, np.nonzero((precision != ZERO).any(0)))
        starts = self._columns(sheet, precision[:, columns, partners], ZERO)

        def make() -> None:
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
                weight_adjoints=self._weight_adjoints,
                value=self.value,
            )
            self._tables.append(Call(subtract_energy, record, LINK_COST * columns.size * sheet.stride))

        return make

    def _add_bound(self, sheet: _Sheet, own: OwnLatents, bound: Bound, is_upper: bool) -> None:
        """A bound on the latents is one on their part of the residuals, on the same side where that rises."""
        entries = own.entries
        is_high = own.rises == is_upper
        rows = sheet.places(entries.rows) + self._height * is_high
        fixed = bound.fixed[entries.columns]
        is_finite = np.isfinite(fixed)
        is_plain = entries.registers == ONE
        self._fixed_bounds[rows] = np.where(
            is_finite, np.where(is_plain, entries.numbers * fixed, 0), np.where(is_high, FAR, -FAR)
        )
        scaled = Linear.of(rows, UNIT, entries.registers, entries.numbers * np.where(is_finite & ~is_plain, fixed, 0))
        self._moving += [scaled, entries.at(rows=rows).compose(bound.moving, self._recorder)]

    def _add_logs(self, registers: Registers, power: float) -> None:
        distinct, counts = np.unique(registers, return_counts=True)
        self._logs.append(self._recorder.scale(self._recorder.apply(operations.LOG, distinct), power * counts))

    def _collapsed(self, sheet: _Sheet, own: OwnLatents) -> Callable[[], None]:
        table = sheet.table
        entries = own.entries
        constraints = self._structure.constraints
        slopes, roots, factors = _innovations(self._recorder, table)
        columns, partners = map(np.array, np.nonzero((slopes != ZERO).any(0)))
        root_starts = self._columns(sheet, roots, ONE)
        slope_starts = self._columns(sheet, slopes[:, columns, partners], ZERO)
        column, row = np.divmod(entries.rows, table.count)
        # The Jacobian from the innovations to the latents.
        for part in factors:
            self._add_logs(np.broadcast_to(part, (table.count, table.width))[row, column], -0.5)
        self._add_logs(self._recorder.apply(operations.ABS, entries.registers), -1.0)
        self._add_bound(sheet, own, constraints.lower, is_upper=False)
        self._add_bound(sheet, own, constraints.upper, is_upper=True)
        own_weights = self._weights.places(entries.registers)

        def make() -> None:
            size = sheet.end - sheet.start
            places = sheet.places(entries.rows) - sheet.start
            is_latent = aligned_zeros(size)
            is_latent[places] = 1
            is_cell = np.isfinite(constraints.lower.fixed - constraints.upper.fixed)[entries.columns]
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
                lows=self._bounds[sheet.start :],
                highs=self._bounds[self._height + sheet.start :],
                shares=aligned_zeros(size),
                own=aligned_zeros(size),
                pulls=self._pulls[sheet.start :],
                has_moving_bounds=self._moves_bounds,
                low_pulls=self._bound_pulls[sheet.start :],
                high_pulls=self._bound_pulls[self._height + sheet.start :],
                weight_adjoints=self._weight_adjoints,
                scratch=aligned_zeros(table.width * ghk.COLUMN_SCRATCH),
                value=self.value,
                stream=self._workspace.shared.stream,
            )
            cost = sheet.stride * (MASS_COST * table.width + QUANTILE_COST * is_read.sum() + LINK_COST * columns.size)
            in_u = self._workspace.layout.place[entries.columns]
            latents = LatentPlaces(
                record, places.size, places, in_u, entries.numbers, own_weights, self._workspace.shared.u
            )
            self._records.append(record)
            self._tables.append(Call(ghk.add_log_masses, record, cost))
            self._finding += [Call(ghk.find_quantiles, latents, cost)] if columns.size else []
            self._restoring.append(Call(ghk.restore_latents, latents, cost + QUANTILE_COST * size))

        return make

    def sequence(self, moves_parameters: bool) -> CallSequence:
        """From the state to `value` and `adjoints`. Unless it `moves_parameters`, `reweighting` has to come before."""
        workspace = self._workspace
        u = workspace.shared.u
        of_u = self.adjoints[workspace.inputs.size :]
        of_weights = self._weight_adjoints
        cleared = of_weights.size if moves_parameters else 0
        start = _Start(self._rest, self.value, cleared, of_weights, workspace.state.size, self.adjoints)
        calls = [
            Call(_start_density, start, LANE_COST * (cleared + workspace.state.size)),
            self._offsetting,
            *self._tables,
        ]
        if not moves_parameters:
            return CallSequence([*calls, product(self._slopes, self._pulls, of_u, transposed=True)], self._values)
        calls.append(adjoints_of_product(self._slopes, self._weights, u, self._pulls, of_u, of_weights))
        if self._moves_bounds:
            calls.append(
                adjoints_of_product(self._moving_bounds, self._weights, u, self._bound_pulls, of_u, of_weights)
            )
        return CallSequence([*self.reweighting, *calls, *self._tape.backward(of_weights, self.adjoints)], self._values)

    def least_information(self) -> float:
        """The least share, over the outcomes, of the latents' information on their mean that the data have."""
        CallSequence([*self.reweighting, self._offsetting, *self._finding, *self._tables], self._values).run()
        shares = [1.0]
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
        return self.as_calls([*self.reweighting, self._offsetting, *self._finding] if self._finding else [])

    def restoring_latents(self) -> list[Call]:
        return self.as_calls([*self.reweighting, self._offsetting, *self._restoring] if self._restoring else [])
