"""The rows of all tables together: which coordinates meet in one, and the precision that follows from them."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.sweep.algebra.linear import Linear, firsts, label, pairs
from pymc_zigzag.sweep.algebra.recorder import ZERO, Recorder
from pymc_zigzag.sweep.structure import UNIT, ResidualTable, Structure

MOST_PRODUCTS = 2e9  # to write out a precision, which is done once


def parts(cliques: scipy.sparse.sparray) -> np.ndarray:
    """A label for each column, shared by those that rows join."""
    graph = scipy.sparse.block_array([[None, cliques.T], [cliques, None]])
    return connected_components(graph, directed=False)[1][: cliques.shape[1]]


class Conditionals:
    """What a structure's tables say about any subset of its coordinates."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._recorder: Recorder = structure.recorder

    @cached_property
    def cliques(self) -> scipy.sparse.csc_array:
        """A row for each set of coordinates that depend on each other directly, and a column for each coordinate."""
        summands = [self.structure.constraints.faces.astype(bool)]
        for table in self.structure.tables:
            entries = table.residuals[table.residuals.columns != UNIT]
            height = table.count * (table.width if table.is_diagonal else 1)
            marks = np.ones(len(entries), bool), (entries.rows % height, entries.columns)
            summands.append(scipy.sparse.csr_array(marks, (height, self.structure.size)))
        return scipy.sparse.vstack(summands, format="csc")

    def among(self, linear: Linear, coordinates: np.ndarray) -> Linear:
        """The entries in some columns, which are numbered from 0 in the order given."""
        number = np.full(self.structure.size, -1)
        number[coordinates] = np.arange(coordinates.size)
        chosen = linear[number[linear.columns] >= 0]
        return chosen.at(columns=number[chosen.columns])

    def crowding(self, coordinates: np.ndarray) -> float:
        """The multiplications that `precision` would take."""
        return float((np.bincount(self.cliques[:, coordinates].indices).astype(float) ** 2).sum())

    def only_columns(self, coordinates: np.ndarray) -> np.ndarray | None:
        """For each coordinate, the one column of one table that it stands in. None unless all are of that kind."""
        by_table = [(table, self.among(table.residuals, coordinates)) for table in self.structure.tables]
        found = [(table, entries) for table, entries in by_table if len(entries)]
        if len(found) != 1:
            return None
        [(table, entries)] = found
        columns = np.full(coordinates.size, -1)
        columns[entries.columns] = entries.rows // table.count
        if len(table.precision) > 1 or (columns[entries.columns] != entries.rows // table.count).any():
            return None
        return None if (columns < 0).any() else np.unique(columns, return_inverse=True)[1]

    def diagonal(self, coordinates: np.ndarray) -> Linear:
        """Φ's diagonal on these coordinates, as the column `UNIT`."""
        summands = []
        for table in self.structure.tables:
            entries = self.among(table.residuals, coordinates)
            outcome, row = np.divmod(entries.rows, table.count)
            meeting = label(entries.columns, row)
            a, b = pairs(meeting, meeting)
            precision = table.precision[row[a] % len(table.precision), outcome[a], outcome[b]]
            registers = self._recorder.multiply(
                precision, self._recorder.multiply(entries.registers[a], entries.registers[b])
            )
            summands.append(Linear.of(entries.columns[a], UNIT, registers, entries.numbers[a] * entries.numbers[b]))
        return Linear.join(summands).summed()

    def precision(self, coordinates: np.ndarray) -> Linear:
        """The lower triangle of Φ on these coordinates. The sums over the rows of the data are done here, once."""
        summands = [part for table in self.structure.tables for part in self.table_precision(table, coordinates)]
        return Linear.join(summands).summed()

    def table_precision(self, table: ResidualTable, coordinates: np.ndarray) -> list[Linear]:
        entries = self.among(table.residuals, coordinates)
        if not len(entries):
            return []
        outcome, row = np.divmod(entries.rows, table.count)
        # A column for each combination of things that share a weight.
        which = row % len(table.precision)
        labels = label(outcome, entries.columns, entries.registers, table.kinds[row])
        design = scipy.sparse.csc_array((entries.numbers, (row, labels)), (table.count, labels.max() + 1))
        head = firsts(labels)
        linked = (table.precision != ZERO).any(0)
        summands = []
        for j in np.unique(outcome):
            mine = np.flatnonzero(outcome[head] == j)
            theirs = np.flatnonzero(linked[j, outcome[head]])
            sums = (design[:, mine].T @ design[:, theirs]).tocoo()
            a = head[mine[sums.row]]
            b = head[theirs[sums.col]]
            lower = entries.columns[a] >= entries.columns[b]
            a = a[lower]
            b = b[lower]
            slopes = self._recorder.multiply(entries.registers[a], entries.registers[b])
            registers = self._recorder.multiply(table.precision[which[a], j, outcome[b]], slopes)
            summands.append(Linear.of(entries.columns[a], entries.columns[b], registers, sums.data[lower]))
        return summands
