"""Cuts a matrix into `SparseRuns`."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, padded
from pymc_zigzag.sweep.algebra.design import Design, DesignBlock
from pymc_zigzag.sweep.algebra.labels import fingerprints, firsts, label, order_of, ranges, ranks
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import counting, even, is_counting, is_even, picked
from pymc_zigzag.sweep.algebra.recorder import ONE, joined
from pymc_zigzag.sweep.algebra.sparse_runs import (
    COLUMN,
    DIAGONAL,
    EVEN_DIAGONAL,
    EVEN_SCATTERED,
    PANEL,
    PANEL_WIDTH,
    ROW,
    SCATTERED,
    LooseEntries,
    SparseRuns,
    Weights,
)

_LENGTHS = (128, 12)  # long runs of any direction are cut out before short ones
_PRESORTED = 1024  # entries of a run that is looked for without a sort
WIDEST_GAP = 4  # a run takes in zeros rather than end; a lane costs a fifth of a scattered entry
_LOOSE = 12  # a weight with fewer entries makes no run
_FEWEST_LOOSE = 64  # in all; fewer are not worth a call
_SHARED_LENGTH = 32  # longer runs share their numbers where they are equal, as the outcomes share covariates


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
        self.long: list[_Run] = []  # one run each
        self.runs: list[_Run] = []  # many each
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
            numbers = linear.numbers[head:end]
            is_level = kind == DIAGONAL and (is_even(numbers) or (numbers == numbers[0]).all())
            numbers = numbers[:1] if is_level else numbers
            place = linear.rows[head], linear.columns[head], end - head
            offset = self._store(numbers.tobytes(), numbers)
            self.long.append(_Run(matrices[head], EVEN_DIAGONAL if is_level else kind, *place, weight, offset))
        left = np.flatnonzero(np.repeat(~is_long, np.diff(edges)))
        return linear[left], picked(matrices, left)

    def _keep(self, entries: np.ndarray) -> None:
        self.left = self.left[entries]
        self.matrices = picked(self.matrices, entries)
        self.weights = self.weights[entries]
        self.entries = self.entries[entries]

    def _store(self, key: Hashable, numbers: np.ndarray, factor: float = 1.0) -> int:
        """Where one long run's numbers are, which those with the same key share."""
        if key not in self.shared:
            self.shared[key] = self.stored
            self.numbers += [numbers * factor, np.zeros(-numbers.size % WIDTH)]
            self.stored += padded(numbers.size)
        return self.shared[key]

    def add_block(self, block: DesignBlock, places: np.ndarray) -> None:
        """One with adjacent rows: a run down a column for each coefficient, whose weights are at these places."""
        own = block.coefficients
        identity = block.identity
        for covariate, column, place, number in zip(own.rows, own.columns, places, own.numbers, strict=True):
            offset = self._store((identity, covariate, number), block.covariates[covariate], number)
            self.long.append(_Run(0, COLUMN, block.rows[0], column, block.rows.size, place, offset))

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
        along = picked(left.columns if kind == ROW else left.rows, order)
        within = order_of(line[order] * (np.ptp(along) + 1) + (along - along.min()))
        order = order[within]
        along = along[within]
        breaks = np.flatnonzero((np.diff(line[order]) != 0) | (np.diff(along) > self.gap)) + 1
        edges = np.concatenate([[0], breaks, [order.size]])
        long = along[edges[1:] - 1] - along[edges[:-1]] + 1 >= least
        if not long.any():
            return
        is_taken = np.repeat(long, np.diff(edges))
        entries = order[is_taken]
        run = np.repeat(np.arange(long.sum()), np.diff(edges)[long])
        heads = order[edges[:-1][long]]
        places = along[is_taken] - along[edges[:-1][long]][run]
        lengths = (along[edges[1:] - 1] - along[edges[:-1]] + 1)[long]
        runs = _Run(
            picked(self.matrices, heads), kind, left.rows[heads], left.columns[heads], lengths, self.weights[heads], 0
        )
        self.offsets[self.entries[entries]] = self._add_runs(runs, run, places, left.numbers[entries])[run] + places
        self._keep(np.bincount(entries, minlength=len(left)) == 0)

    def _add_runs(self, runs: _Run, run: np.ndarray, places: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Many of one kind, from each entry's run, place in that, and number. Return where their numbers are stored."""
        count = runs.length.size
        ends = np.cumsum(runs.length)
        dense = np.bincount((ends - runs.length)[run] + places, numbers, ends[-1])
        is_fixed = runs.weight >= 0
        is_level = np.minimum.reduceat(dense, ends - runs.length) == np.maximum.reduceat(dense, ends - runs.length)
        is_level &= is_fixed & (runs.kind == DIAGONAL)
        may_share = is_fixed & (runs.length >= _SHARED_LENGTH)
        like = label(np.where(may_share, -1, np.arange(count)), runs.length, fingerprints(run, count, places, numbers))
        original = firsts(like)[like]
        kept = np.where(is_level, 1, runs.length) * (original == np.arange(count))
        room = -(-kept // WIDTH) * WIDTH  # so that the next is aligned too
        starts = np.cumsum(room) - room
        stored = np.zeros(room.sum())
        stored[ranges(starts, kept)] = dense[ranges(ends - runs.length, kept)]
        offsets = self.stored + starts[original]
        self.numbers.append(stored)
        self.stored += stored.size
        self.runs.append(runs._replace(kind=np.where(is_level, EVEN_DIAGONAL, runs.kind), offset=offsets))
        return offsets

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
        table = np.array(self.long, np.int64).reshape(-1, len(scattered))
        table = np.vstack([table, *map(np.column_stack, [*self.runs, scattered])])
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
