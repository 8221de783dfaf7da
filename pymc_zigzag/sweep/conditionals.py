"""The rows of all tables together: which coordinates meet in one, and the precision that follows from them."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import are_distinct, firsts, label, numbering, pairs
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import multiplied
from pymc_zigzag.sweep.algebra.recorder import Recorder
from pymc_zigzag.sweep.cross_products import CrossProducts
from pymc_zigzag.sweep.structure import UNIT, ResidualTable, Structure

MOST_PRODUCTS = 2e9  # to write out a precision, which is done once
_DENSE_GAIN = 4  # so many covariates in a row cost what one sparse entry does


def parts(cliques: scipy.sparse.sparray) -> np.ndarray:
    """A label for each column, shared by those that rows join."""
    rows = cliques.tocsr()
    size = rows.shape[1]
    if not rows.nnz:
        return np.arange(size)
    leaders = np.repeat(rows.indices[rows.indptr[:-1].clip(max=rows.nnz - 1)], np.diff(rows.indptr))
    graph = scipy.sparse.csr_array((np.ones(rows.nnz, bool), (leaders, rows.indices)), (size, size))
    return connected_components(graph, directed=False)[1]


def _independent_rows(table: ResidualTable) -> int:
    return table.count * (table.width if table.is_diagonal else 1)


class Conditionals:
    """What a structure's tables say about any subset of its coordinates."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._recorder: Recorder = structure.recorder

    def slopes(self, coordinates: np.ndarray) -> list[tuple[ResidualTable, Design]]:
        """The tables that they enter, each with its residuals in their columns, numbered from 0 in the order given."""
        numbers = numbering(coordinates, self.structure.size)
        found = ((table, table.residuals.renumbered(numbers)) for table in self.structure.tables)
        return [(table, slopes) for table, slopes in found if len(slopes)]

    def cliques(self, coordinates: np.ndarray, in_outline: bool = False) -> scipy.sparse.csr_array:
        """A column for each of them, and a row for each set that depend on each other directly.

        `in_outline`, a dense block counts with its first row alone.
        """
        faces = self.structure.constraints.faces
        summands = [faces[:, coordinates].astype(bool)] if faces.nnz else []
        for table, slopes in self.slopes(coordinates):
            entries = slopes.outline() if in_outline else slopes.written_out()
            marks = np.ones(len(entries), bool), (entries.rows % _independent_rows(table), entries.columns)
            summands.append(scipy.sparse.csr_array(marks, (_independent_rows(table), coordinates.size)))
        return scipy.sparse.vstack(summands or [scipy.sparse.csr_array((0, coordinates.size), dtype=bool)], "csr")

    def crowding(self, coordinates: np.ndarray) -> float:
        """About the multiplications that `precision` would take, or their like in time."""
        total = float((np.diff(self.structure.constraints.faces_on(coordinates)[0].indptr).astype(float) ** 2).sum())
        for table, slopes in self.slopes(coordinates):
            height = _independent_rows(table)
            rows = slopes.entries.rows % height
            counts = np.bincount(rows[firsts(label(rows, slopes.entries.columns))], minlength=height).astype(float)
            for block in {block.identity: block for block in slopes.blocks}.values():
                counts[block.rows % height] += len(block.covariates) / _DENSE_GAIN
            total += counts @ counts
        return total

    def only_columns(self, coordinates: np.ndarray) -> np.ndarray | None:
        """For each coordinate, the one column of one table that it stands in. None unless all are of that kind."""
        if len(found := self.slopes(coordinates)) != 1:
            return None
        [(table, slopes)] = found
        entries = slopes.written_out()
        columns = np.full(coordinates.size, -1)
        columns[entries.columns] = entries.rows // table.count
        if len(table.precision) > 1 or (columns[entries.columns] != entries.rows // table.count).any():
            return None
        return None if (columns < 0).any() else label(columns)

    def diagonal(self, coordinates: np.ndarray) -> Linear:
        """Φ's diagonal on these coordinates, as the column `UNIT`."""
        summands = []
        for table, slopes in self.slopes(coordinates):
            a = b = entries = slopes.written_out()
            if not are_distinct(entries.columns):
                meeting = label(entries.columns, entries.rows % table.count)
                a, b = (entries[chosen] for chosen in pairs(meeting, meeting))
            precision = table.precision[a.rows % len(table.precision), a.rows // table.count, b.rows // table.count]
            registers = self._recorder.multiply(precision, self._recorder.multiply(a.registers, b.registers))
            summands.append(Linear.of(a.columns, UNIT, registers, multiplied(a.numbers, b.numbers)))
        return Linear.join(summands).summed()

    def precision(self, coordinates: np.ndarray) -> Linear:
        """The lower triangle of Φ on these coordinates."""
        tables = (CrossProducts(table, slopes, self._recorder) for table, slopes in self.slopes(coordinates))
        return Linear.join([part for table in tables for part in table.lower_triangle()]).summed()
