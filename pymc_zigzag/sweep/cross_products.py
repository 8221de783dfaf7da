"""One table's part of the precision Φ. The sums over its rows are done here, once."""

import numpy as np
import scipy.sparse

from pymc_zigzag.sweep.algebra.design import Design, DesignBlock
from pymc_zigzag.sweep.algebra.labels import distinct, firsts, label
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ZERO, Recorder
from pymc_zigzag.sweep.structure import ResidualTable


class CrossProducts:
    """`slopes` are the table's residuals, in the columns that are wanted."""

    def __init__(self, table: ResidualTable, slopes: Design, recorder: Recorder) -> None:
        self._table = table
        self._recorder = recorder
        self._linked = (table.precision != ZERO).any(0)
        count = table.count
        slopes = slopes.split(lambda rows: rows // count * count + table.kinds[rows % count])
        self._blocks = slopes.blocks
        self._known: dict[tuple, np.ndarray] = {}
        # A column for each combination of things that share a weight, and the first entry of each.
        entries = slopes.entries
        outcome, row = np.divmod(entries.rows, count)
        labels = label(outcome, entries.columns, entries.registers, table.kinds[row])
        heads = entries[firsts(labels)]
        self._heads = Linear(heads.rows, heads.columns, heads.registers, np.ones(len(heads)))
        self._sparse = scipy.sparse.csc_array((entries.numbers, (row, labels)), (count, len(heads)))

    def lower_triangle(self) -> list[Linear]:
        count = self._table.count
        outcomes = self._heads.rows // count
        summands = [self._of_entries(outcomes == j, self._linked[j, outcomes]) for j in distinct(outcomes)]
        for block in self._blocks:
            linked = self._linked[block.rows[0] // count]
            summands += self._beside_entries(block, np.flatnonzero(linked[outcomes]))
            partners = (other for other in self._blocks if linked[other.rows[0] // count])
            summands += [self._of_blocks(block, other) for other in partners if self._may_meet(block, other)]
        return summands

    def _weighted(self, a: Linear, b: Linear, sums: np.ndarray) -> Linear:
        """For pairs of slopes, each at one of its rows, and the sums of their products over all rows."""
        table = self._table
        wanted = (a.columns >= b.columns) & (sums != 0)
        a = a[wanted]
        b = b[wanted]
        outcome, row = np.divmod(a.rows, table.count)
        precision = table.precision[row % len(table.precision), outcome, b.rows // table.count]
        registers = self._recorder.multiply(precision, self._recorder.multiply(a.registers, b.registers))
        return Linear.of(a.columns, b.columns, registers, sums[wanted] * a.numbers * b.numbers)

    def _of_entries(self, mine: np.ndarray, theirs: np.ndarray) -> Linear:
        mine, theirs = np.flatnonzero(mine), np.flatnonzero(theirs)
        sums = (self._sparse[:, mine].T @ self._sparse[:, theirs]).tocoo()
        return self._weighted(self._heads[mine[sums.row]], self._heads[theirs[sums.col]], sums.data)

    @staticmethod
    def _slopes(block: DesignBlock) -> Linear:
        return block.coefficients.at(rows=np.full(len(block.coefficients), block.rows[0]))

    def _beside_entries(self, block: DesignBlock, theirs: np.ndarray) -> list[Linear]:
        if not theirs.size:
            return []
        spread = np.zeros((self._table.count, len(block.covariates)))
        spread[block.rows % self._table.count] = block.covariates.T
        sums = (self._sparse[:, theirs].T @ spread)[:, block.coefficients.rows]
        other, own = np.nonzero(sums)
        a = self._slopes(block)[own]
        b = self._heads[theirs[other]]
        return [self._weighted(a, b, sums[other, own]), self._weighted(b, a, sums[other, own])]

    def _may_meet(self, a: DesignBlock, b: DesignBlock) -> bool:
        table = self._table
        return table.kinds[a.rows[0] % table.count] == table.kinds[b.rows[0] % table.count]

    def _of_blocks(self, a: DesignBlock, b: DesignBlock) -> Linear:
        count = self._table.count
        mine, theirs = (block.rows - block.rows[0] // count * count for block in (a, b))
        if not np.array_equal(mine, theirs):
            _, here, there = np.intersect1d(mine, theirs, assume_unique=True, return_indices=True)
            sums = a.covariates[:, here] @ b.covariates[:, there].T
        elif (key := (a.identity, b.identity)) in self._known:
            sums = self._known[key]
        else:
            sums = self._known[key] = a.covariates @ b.covariates.T
        own, other = np.indices((len(a.coefficients), len(b.coefficients))).reshape(2, -1)
        sums = sums[a.coefficients.rows[own], b.coefficients.rows[other]]
        return self._weighted(self._slopes(a)[own], self._slopes(b)[other], sums)
