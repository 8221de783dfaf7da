"""A `Linear` matrix cut into runs of adjacent entries, so that its products run in vector units.

A covariate is a run down a column, and the latents of one outcome are a run along a diagonal.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, shift
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, load, store, total
from pymc_zigzag.jit.vectors import add_scaled, inner_product, last_lanes
from pymc_zigzag.sweep.algebra.design import Design, DesignBlock
from pymc_zigzag.sweep.algebra.labels import distinct, firsts, label, order_of, ranks
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import counting, even, is_counting, is_even, pick
from pymc_zigzag.sweep.algebra.recorder import ONE, Registers, joined

# An even run has one number for all its entries. A panel is a column, and the next three span the same rows.
COLUMN, DIAGONAL, ROW, EVEN_DIAGONAL, PANEL, SCATTERED, EVEN_SCATTERED = range(7)
PANEL_WIDTH = 4

# Rough nanoseconds, for an entry of a run, a scattered entry, and starting on a run.
LANE_COST, _SCATTERED_COST, _RUN_COST = 0.2, 1.3, 8
_LENGTHS = (128, 12)  # long runs of any direction are cut out before short ones
_PRESORTED = 1024
WIDEST_GAP = 4  # a run takes in zeros rather than end; a lane costs a fifth of a scattered entry
_LOOSE = 12  # a weight with fewer entries makes no run
_FEWEST_LOOSE = 64  # in all; fewer are not worth a call
_FOLDING_COST = 0.6
_SHARED_LENGTH = 32  # longer runs share their numbers where they are equal, as the outcomes share covariates


class SparseRuns(NamedTuple):
    """Several matrices, one after another. Each run is multiplied by one of a vector of weights."""

    starts: Buffer  # each matrix's first run
    kinds: Buffer
    rows: Buffer  # of a run's first entry; for scattered entries, where their rows are in `indices`
    columns: Buffer
    lengths: Buffer
    weights: Buffer  # which one
    offsets: Buffer  # where its numbers are
    numbers: Buffer
    indices: Buffer


class LooseEntries(NamedTuple):
    """Entries whose weights few others share. They form runs by position alone, with those weights folded in."""

    size: int
    offsets: Buffer  # in `numbers`
    bases: Buffer  # their own numbers
    weights: Buffer  # which
    rows: Buffer
    columns: Buffer
    numbers: Buffer


@entry
def _fold_weights(pointer: Buffer, weights: Buffer) -> None:
    loose = record_at(pointer)
    for i in range(loose.size):
        loose.numbers[loose.offsets[i]] = loose.bases[i] * weights[loose.weights[i]]


class Weights:
    """Gives the registers that kernels read a place in one vector. The first is 1.

    Whenever the vector changes, the calls in `folding` have to follow.
    """

    def __init__(self) -> None:
        self.registers = np.array([ONE])
        self.loose: list[LooseEntries] = []

    def places(self, registers: Registers) -> np.ndarray:
        wanted = distinct(registers)
        self.registers = np.append(self.registers, wanted[~np.isin(wanted, self.registers)])
        order = np.argsort(self.registers)
        return order[np.searchsorted(self.registers, wanted, sorter=order)].take(label(registers))

    def append(self, registers: Registers) -> int:
        """Give these places side by side, whether or not they have some already. Return the first."""
        self.registers = np.append(self.registers, registers)
        return self.registers.size - registers.size

    @property
    def folding(self) -> list[Call]:
        return [Call(_fold_weights, loose, _FOLDING_COST * loose.size) for loose in self.loose]


class _Run(NamedTuple):
    """The fields of one run, or arrays with those of many."""

    matrix: Buffer
    kind: Buffer
    row: Buffer
    column: Buffer
    length: Buffer
    weight: Buffer
    offset: Buffer


class _Cutter:
    """`left` holds the entries in no run yet. Loose ones have a negative weight, by their rank at one place."""

    def __init__(self, linear: Linear, matrices: np.ndarray, weights: Weights, gap: int) -> None:
        self.gap = gap
        self.runs: list[_Run] = []
        self.numbers = [np.zeros(0)]
        self.stored = 0
        self.shared: dict[Hashable, int] = {}
        for kind in DIAGONAL, COLUMN:
            linear, matrices = self._cut_as_they_stand(linear, matrices, weights, kind)
        self.whole = self.left = linear
        self.matrices = matrices
        self.weights = weights.places(linear.registers)
        self.own_weights = self.weights.copy()
        self.entries = counting(len(linear))
        self.offsets = np.zeros(len(linear), np.int64)  # of each loose entry's number
        self.is_loose = (np.bincount(self.weights) < _LOOSE)[self.weights] & (linear.registers != ONE)
        self.is_loose &= self.is_loose.sum() >= _FEWEST_LOOSE
        loose = linear[self.is_loose]
        self.weights[self.is_loose] = -1 - ranks(label(matrices[self.is_loose], loose.rows, loose.columns))
        self.fullest = dict.fromkeys((COLUMN, DIAGONAL, ROW), len(linear))  # no line of that kind has more entries

    def _cut_as_they_stand(
        self, linear: Linear, matrices: np.ndarray, weights: Weights, kind: int
    ) -> tuple[Linear, np.ndarray]:
        """Take out the long runs whose entries follow each other already, which needs no sort. Return the others."""
        if len(linear) < _PRESORTED:
            return linear, matrices
        breaks = np.zeros(len(linear) - 1, bool)
        for vector, step in (linear.rows, 1), (linear.columns, kind == DIAGONAL), (linear.registers, 0), (matrices, 0):
            breaks |= np.diff(vector[:2] if is_even(vector) or is_counting(vector) else vector) != step
            if breaks.all():
                return linear, matrices
        edges = np.r_[0, np.flatnonzero(breaks) + 1, len(linear)]
        is_long = np.diff(edges) >= _PRESORTED
        if not is_long.any():
            return linear, matrices
        heads = edges[:-1][is_long]
        for head, end, weight in zip(heads, edges[1:][is_long], weights.places(linear.registers[heads]), strict=True):
            run = _Run(matrices[head], kind, linear.rows[head], linear.columns[head], end - head, weight, 0)
            self._add_run(run, linear.numbers[head:end])
        left = np.flatnonzero(np.repeat(~is_long, np.diff(edges)))
        return linear[left], pick(matrices, left)

    def _add_run(self, run: _Run, numbers: np.ndarray) -> int:
        """Store its numbers, and return where."""
        is_fixed = run.weight >= 0
        if is_fixed and run.kind == DIAGONAL and (is_even(numbers) or (numbers == numbers[0]).all()):
            run = run._replace(kind=EVEN_DIAGONAL)
            numbers = numbers[:1]
        self.runs.append(run._replace(offset=self._store(numbers, is_fixed)))
        return self.runs[-1].offset

    def _keep(self, entries: np.ndarray) -> None:
        self.left = self.left[entries]
        self.matrices = pick(self.matrices, entries)
        self.weights = self.weights[entries]
        self.entries = self.entries[entries]

    def _store(self, numbers: np.ndarray, may_share: bool) -> int:
        offset = self.stored
        if may_share and numbers.size >= _SHARED_LENGTH:
            offset = self.shared.setdefault(numbers.tobytes(), offset)
        if offset == self.stored:
            self.numbers.append(np.append(numbers, np.zeros(-numbers.size % WIDTH)))  # so the next is aligned too
            self.stored += self.numbers[-1].size
        return offset

    def add_block(self, block: DesignBlock, places: np.ndarray) -> None:
        """One with adjacent rows: a run down a column for each coefficient, whose weights are at these places."""
        own = block.coefficients
        identity = block.identity
        for covariate, column, place, number in zip(own.rows, own.columns, places, own.numbers, strict=True):
            if (key := (identity, covariate, number)) not in self.shared:
                self.shared[key] = self._store(block.covariates[covariate] * number, may_share=False)
            self.runs.append(_Run(0, COLUMN, block.rows[0], column, block.rows.size, place, self.shared[key]))

    def _has_no_neighbours(self, line: np.ndarray) -> bool:
        """Whether it is seen without a sort that no two entries of a line are near, as in a permutation."""
        rows = self.left.rows
        is_one_a_row = is_counting(rows) or (rows[1:] > rows[:-1]).all()
        return bool(is_one_a_row) and not any((line[step:] == line[:-step]).any() for step in range(1, self.gap + 1))

    def cut(self, kind: int, least: int) -> None:
        """Take out the runs of one direction that have at least so many entries."""
        left = self.left
        if min(len(left), self.fullest[kind] * self.gap) < least:
            return
        line = {COLUMN: left.columns, DIAGONAL: left.columns - left.rows, ROW: left.rows}[kind]
        if len(left) >= _PRESORTED and self._has_no_neighbours(line):
            self.fullest[kind] = 0
            return
        line = label(self.matrices, self.weights, line)
        counts = np.bincount(line)
        self.fullest[kind] = counts.max()
        if counts.max() * self.gap < least:
            return
        order = np.flatnonzero((counts * self.gap >= least)[line])
        along = pick(left.columns if kind == ROW else left.rows, order)
        within = order_of(line[order] * (np.ptp(along) + 1) + (along - along.min()))
        order = order[within]
        along = along[within]
        breaks = np.flatnonzero((np.diff(line[order]) != 0) | (np.diff(along) > self.gap)) + 1
        edges = np.concatenate([[0], breaks, [order.size]])
        long = along[edges[1:] - 1] - along[edges[:-1]] + 1 >= least
        if not long.any():
            return
        is_left = np.ones(len(left), bool)
        for first, last in zip(edges[:-1][long].tolist(), edges[1:][long].tolist(), strict=True):
            entries = order[first:last]
            is_left[entries] = False
            places = along[first:last] - along[first]
            numbers = np.bincount(places, left.numbers[entries])
            head = entries[0]
            run = _Run(
                self.matrices[head], kind, left.rows[head], left.columns[head], numbers.size, self.weights[head], 0
            )
            self.offsets[self.entries[entries]] = self._add_run(run, numbers) + places
        self._keep(np.flatnonzero(is_left))

    def finish(self, count: int) -> SparseRuns:
        """What is left is scattered."""
        self._keep(order_of(label(self.matrices, self.weights, self.left.rows)))
        size = len(self.left)
        self.offsets[self.entries] = self.stored + np.arange(size)
        heads = firsts(label(self.matrices, self.weights))
        is_one_number = is_even(self.left.numbers) and not self.is_loose.any()
        own = self.left.numbers[: 1 if is_one_number else size]
        scattered = _Run(
            matrix=np.array(self.matrices[heads]),
            kind=np.full(heads.size, EVEN_SCATTERED if is_one_number else SCATTERED),
            row=heads,
            column=heads + size,
            length=np.diff(heads, append=size),
            weight=self.weights[heads],
            offset=heads * (not is_one_number) + self.stored,
        )
        table = np.vstack([np.array(self.runs, np.int64).reshape(-1, len(scattered)), np.column_stack(scattered)])
        fields = _Run(*table.T)
        fields = _Run(*map(np.array, table[np.lexsort((fields.length, fields.kind, fields.row, fields.matrix))].T))
        like = label(fields.matrix, fields.row, fields.kind, fields.length)
        rank = ranks(like)
        has_company = (rank % PANEL_WIDTH == 0) & (rank + PANEL_WIDTH <= np.bincount(like)[like])
        numbers = aligned_zeros(self.stored + own.size)
        np.concatenate([*self.numbers, own], out=numbers)
        return SparseRuns(
            starts=np.searchsorted(fields.matrix, np.arange(count + 1)),
            kinds=np.where(has_company & (fields.kind == COLUMN) & (fields.length >= WIDTH), PANEL, fields.kind),
            rows=fields.row,
            columns=fields.column,
            lengths=fields.length,
            weights=np.maximum(fields.weight, 0),
            offsets=fields.offset,
            numbers=numbers,
            indices=np.concatenate([self.left.rows, self.left.columns]).astype(np.int32),
        )


def cut_runs(
    matrix: Linear | Design, weights: Weights, matrices: np.ndarray | None = None, count: int = 1, gap: int = WIDEST_GAP
) -> SparseRuns:
    """`matrices` says to which of `count` matrices each entry belongs. Blocks belong to the first.

    With a `gap` of 1, no zero is multiplied but those among a block's covariates.
    """
    design = matrix.in_runs() if isinstance(matrix, Design) else Design(matrix)
    cutter = _Cutter(design.entries, even(0, len(design.entries)) if matrices is None else matrices, weights, gap)
    for least in _LENGTHS:
        for kind in (COLUMN, DIAGONAL, ROW):
            cutter.cut(kind, least)
    if design.blocks:
        registers = [block.coefficients.registers for block in design.blocks]
        places = np.split(weights.places(joined(registers)), np.cumsum([own.size for own in registers]))
        for block, own in zip(design.blocks, places, strict=False):
            cutter.add_block(block, own)
    runs = cutter.finish(count)
    if (chosen := np.flatnonzero(cutter.is_loose)).size:
        linear = cutter.whole
        chosen = chosen[np.argsort(cutter.offsets[chosen])]
        indices = cutter.offsets, cutter.own_weights, linear.rows, linear.columns
        offsets, own, rows, columns = (array[chosen].astype(np.int32) for array in indices)
        weights.loose.append(
            LooseEntries(chosen.size, offsets, linear.numbers[chosen], own, rows, columns, runs.numbers)
        )
    return runs


def run_cost(runs: SparseRuns) -> float:
    """Roughly the nanoseconds of one product with each of the matrices."""
    return float(
        np.where(runs.kinds >= SCATTERED, _SCATTERED_COST, LANE_COST) @ runs.lengths + _RUN_COST * runs.kinds.size
    )


@inline
def _panel_columns(runs: SparseRuns, run: int) -> tuple[Buffer, Buffer, Buffer, Buffer]:
    offsets = shift(runs.offsets, run)
    numbers = runs.numbers
    return (
        shift(numbers, offsets[0]),
        shift(numbers, offsets[1]),
        shift(numbers, offsets[2]),
        shift(numbers, offsets[3]),
    )


@inline
def _factor(runs: SparseRuns, run: int, weights: Buffer, vector: Buffer) -> float:
    return weights[runs.weights[run]] * vector[runs.columns[run]]


@inline
def _add_panel(runs: SparseRuns, run: int, weights: Buffer, vector: Buffer, into: Buffer) -> None:
    a, b, c, d = _panel_columns(runs, run)
    of_a = _factor(runs, run, weights, vector)
    of_b = _factor(runs, run + 1, weights, vector)
    of_c = _factor(runs, run + 2, weights, vector)
    of_d = _factor(runs, run + 3, weights, vector)
    end = runs.lengths[run] - WIDTH
    last = load(into, end) + of_a * load(a, end) + of_b * load(b, end) + of_c * load(c, end) + of_d * load(d, end)
    for i in range(0, end, WIDTH):
        store(into, i, load(into, i) + of_a * load(a, i) + of_b * load(b, i) + of_c * load(c, i) + of_d * load(d, i))
    store(into, end, last)


@inline
def panel_products(runs: SparseRuns, run: int, vector: Buffer) -> tuple[float, float, float, float]:
    """The inner products of a vector with the numbers of a panel's columns."""
    a, b, c, d = _panel_columns(runs, run)
    size = runs.lengths[run]
    end = size - WIDTH
    x = load(vector, end)
    of_a = last_lanes(x * load(a, end), size)
    of_b = last_lanes(x * load(b, end), size)
    of_c = last_lanes(x * load(c, end), size)
    of_d = last_lanes(x * load(d, end), size)
    for i in range(0, end + 1, WIDTH):
        x = load(vector, i)
        of_a = of_a + x * load(a, i)
        of_b = of_b + x * load(b, i)
        of_c = of_c + x * load(c, i)
        of_d = of_d + x * load(d, i)
    return total(of_a), total(of_b), total(of_c), total(of_d)


@kernel
def add_product(runs: SparseRuns, matrix: int, transposed: bool, weights: Buffer, vector: Buffer, into: Buffer) -> None:
    """Add one of the matrices, or its transpose, times the vector to `into`."""
    run = runs.starts[matrix]
    while run < runs.starts[matrix + 1]:
        kind = runs.kinds[run]
        size = runs.lengths[run]
        weight = weights[runs.weights[run]]
        numbers = shift(runs.numbers, runs.offsets[run])
        origin = runs.rows[run] if transposed else runs.columns[run]
        goal = runs.columns[run] if transposed else runs.rows[run]
        if kind >= SCATTERED:
            step = int(kind == SCATTERED)
            for i in range(size):
                into[runs.indices[goal + i]] += weight * numbers[step * i] * vector[runs.indices[origin + i]]
        elif kind == PANEL and transposed:
            products = panel_products(runs, run, shift(vector, origin))
            for i in range(PANEL_WIDTH):
                into[runs.columns[run + i]] += weights[runs.weights[run + i]] * products[i]
        elif kind == PANEL:
            _add_panel(runs, run, weights, vector, shift(into, goal))
        elif kind == EVEN_DIAGONAL:
            add_scaled(weight * numbers[0], shift(vector, origin), shift(into, goal), size)
        elif kind == DIAGONAL:
            whole = size - size % WIDTH
            for i in range(0, whole, WIDTH):
                store(into, goal + i, load(into, goal + i) + weight * load(numbers, i) * load(vector, origin + i))
            for i in range(whole, size):
                into[goal + i] += weight * numbers[i] * vector[origin + i]
        elif (kind == COLUMN) != transposed:
            add_scaled(weight * vector[origin], numbers, shift(into, goal), size)
        else:
            into[goal] += weight * inner_product(numbers, shift(vector, origin), size)
        run += PANEL_WIDTH if kind == PANEL else 1
