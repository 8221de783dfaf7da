"""Orders the coordinates and the residuals so that the sweep's products fall into long runs."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.linear import Linear, fingerprints, firsts, label
from pymc_zigzag.sweep.algebra.recorder import ZERO, Registers
from pymc_zigzag.sweep.structure import UNIT, ResidualTable, Structure

_MANY_PIECES = 24  # for each column of a table; beyond, rows are grouped by the parameters that they have
_RARE = 12  # a register is rare if it is in fewer than one row in this many
_TILE = 8192  # rows; a move finishes with so many before it goes on, while they are still in a cache
_POPULAR = 64  # rows; a coordinate that is in so many is worth a run


class PrecisionLinks(NamedTuple):
    """The entries of the tables' precisions that are not zero, in the order of `segments`."""

    segments: np.ndarray
    partners: np.ndarray
    registers: Registers


def last_popular(table: ResidualTable) -> np.ndarray:
    """For each row of a table of one column, the last coordinate that it shares with many others."""
    entries = table.residuals
    last = np.zeros(table.count, int)
    popular = np.bincount(entries.columns)[entries.columns] >= _POPULAR
    np.maximum.at(last, entries.rows[popular], entries.columns[popular])
    return last


class Layout:
    """`place` gives each coordinate's position in the vector u. `slopes` and `pieces` are in the new orders."""

    def __init__(self, structure: Structure, batches: list[tuple[np.ndarray, np.ndarray]], carry: Linear) -> None:
        """`batches` has, for each move that draws coordinates one by one, those coordinates and their batches."""
        self._recorder = structure.recorder
        # Of each coordinate that is drawn on its own: its move, and its batch, counted through all moves.
        move = np.full(structure.size, -1)
        self.batch = np.full(structure.size, -1)
        for number, (coordinates, own) in enumerate(batches):
            move[coordinates] = number
            self.batch[coordinates] = self.batch.max() + 1 + own
        self._tiles: list[np.ndarray] = []  # of each residual
        self.height = 0
        self._lengths: list[np.ndarray] = [np.zeros(0, int)]
        self._links: list[PrecisionLinks] = [PrecisionLinks(*np.zeros((3, 0), np.int64))]
        slopes = []
        pieces = []
        for table in structure.tables:
            moving = table.residuals.compose(carry, self._recorder)
            moving = moving[~self._recorder.is_constant(moving.registers)]
            position = self._add_table(table, moving)
            slopes.append(table.residuals.at(rows=position[table.residuals.rows]))
            pieces.append(moving.at(rows=position[moving.rows]))
        self.lengths = np.concatenate(self._lengths)  # of the segments
        self.starts = np.append(0, np.cumsum(self.lengths))
        self.segment_of = np.repeat(np.arange(self.lengths.size), self.lengths)
        self.links = PrecisionLinks(*map(np.concatenate, zip(*self._links, strict=True)))
        whole = Linear.join(slopes)
        first_row = np.full(structure.size, self.height)
        np.minimum.at(first_row, whole.columns, whole.rows)
        tile = np.concatenate([*self._tiles, [0]])[first_row] * (move >= 0)
        self.batch = label(move + 1, tile, self.batch + 1) - 1
        self.order = np.lexsort((first_row * (self.batch >= 0), self.batch))
        assert self.order[0] == UNIT
        self.place = np.argsort(self.order)
        self.slopes = self.placed(whole)
        self.pieces = self.placed(Linear.join(pieces))

    def placed(self, linear: Linear) -> Linear:
        """With the columns in the order of u."""
        return linear.at(columns=self.place[linear.columns])

    def _add_table(self, table: ResidualTable, pieces: Linear) -> np.ndarray:
        """Cut a table into segments, and return the position of each of its residuals."""
        count = table.count
        width = table.width
        sheets = label(table.kinds, self._rare_registers(table, pieces))
        order = np.lexsort((*self._likeness(table), sheets))
        tiles = np.argsort(order) // _TILE * (count > 2 * _TILE)
        sheets = label(sheets, tiles)
        self._tiles.append(np.repeat(tiles[firsts(sheets)], width * np.bincount(sheets)))
        lengths = np.bincount(sheets)
        starts = np.cumsum(lengths) - lengths
        rank = np.argsort(order) - starts[sheets]
        position = self.height + width * starts[sheets] + np.arange(width)[:, None] * lengths[sheets] + rank
        precision = table.precision[firsts(sheets) % len(table.precision)]
        sheet, column, partner = np.nonzero(precision != ZERO)
        first = sum(map(len, self._lengths)) + width * sheet
        self._links.append(PrecisionLinks(first + column, first + partner, precision[sheet, column, partner]))
        self._lengths.append(np.repeat(lengths, width))
        self.height += count * width
        return position.ravel()

    def _rare_registers(self, table: ResidualTable, pieces: Linear) -> np.ndarray:
        """A label for each row. Without it, a parameter for each group would have a piece as long as the table."""
        if np.unique(pieces.registers).size <= _MANY_PIECES * table.width:
            return np.zeros(table.count, int)
        rows = pieces.rows % table.count
        distinct = firsts(label(rows, pieces.registers))
        registers = pieces.registers[distinct]
        rare = np.bincount(registers)[registers] * _RARE < table.count
        return fingerprints(rows[distinct][rare], table.count, registers[rare])

    def _likeness(self, table: ResidualTable) -> list[np.ndarray]:
        """Keys that bring like rows together, for a table that came as one long column."""
        if table.width > 1:
            return []
        entries = table.residuals
        last_latent = np.zeros(table.count, int)
        drawn = self.batch[entries.columns] >= 0
        np.maximum.at(last_latent, entries.rows[drawn], entries.columns[drawn])
        return [last_popular(table), self.batch[last_latent]]
