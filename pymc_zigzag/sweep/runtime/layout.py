"""Orders the coordinates and the residuals so that the sweep's products fall into long runs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import distinct, fingerprints, firsts, label, numbering, order_of
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import is_counting, picked
from pymc_zigzag.sweep.algebra.recorder import ZERO, Registers
from pymc_zigzag.sweep.structure import UNIT, ResidualTable, Structure

_MANY_PIECES = 24  # for each column of a table; beyond, rows are grouped by the parameters that they have
_RARE = 12  # a register is rare if it is in fewer than one row in this many
_TILE = 4096  # rows; a move finishes with so many before it goes on, while they are still in a cache
_POPULAR = 64  # rows; a coordinate that is in so many is worth a run


class PrecisionLinks(NamedTuple):
    """The entries of the tables' precisions that are not zero, in the order of `segments`."""

    segments: np.ndarray
    partners: np.ndarray
    registers: Registers


def last_popular(table: ResidualTable) -> np.ndarray:
    """For each row of a table of one column, the last coordinate that it shares with many others."""
    entries = table.residuals.entries
    last = np.zeros(table.count, int)
    popular = entries[np.bincount(entries.columns)[entries.columns] >= _POPULAR]
    np.maximum.at(last, popular.rows, popular.columns)
    for rows, _, coefficients in table.residuals.blocks:
        last[rows] = np.maximum(last[rows], coefficients.columns.max())
    return last


class Layout:
    """`place` gives each coordinate's position in the vector u, and `slopes` is in the new orders.

    The coordinates that are drawn one by one follow the others, by move, then by tile, and then by batch.
    """

    def __init__(self, structure: Structure, batches: list[tuple[np.ndarray, np.ndarray]], carry: Linear) -> None:
        """`batches` has, for each move that draws coordinates one by one, those coordinates and their batches."""
        self._recorder = structure.recorder
        batch = np.full(structure.size, -1, np.int32)  # counted through all moves
        move = np.zeros(structure.size, np.int16)
        for number, (coordinates, own) in enumerate(batches, 1):
            move[coordinates] = number
            batch[coordinates] = batch.max() + 1 + own
        self.height = 0
        self._lengths: list[np.ndarray] = [np.zeros(0, int)]
        self._tiles: list[np.ndarray] = [np.zeros(0, int)]  # by segment; 0 in a table that is too short for them
        self._links: list[PrecisionLinks] = [PrecisionLinks(*np.zeros((3, 0), np.int64))]
        whole = Design.join([table.residuals.moved(self._add_table(table, carry, batch)) for table in structure.tables])
        whole = Design(whole.entries[order_of(whole.entries.rows)], whole.blocks)
        self.lengths = np.concatenate(self._lengths)  # of the segments
        self.starts = np.append(0, np.cumsum(self.lengths))
        self._segments = np.repeat(np.arange(self.lengths.size, dtype=np.int32), self.lengths)
        self.links = PrecisionLinks(*map(np.concatenate, zip(*self._links, strict=True)))

        drawn = whole.in_columns(batch >= 0).written_out()
        first_row = np.where(batch >= 0, self.height, 0)
        np.minimum.at(first_row, drawn.columns, drawn.rows)
        tile = np.repeat(np.concatenate([*self._tiles, [0]]), np.append(self.lengths, 1))[first_row] * (batch >= 0)
        turn = label(move, tile, batch)
        order = order_of(first_row)
        order = order[order_of(turn[order])]
        assert order[0] == UNIT
        self.place = numbering(order, structure.size)
        self.batch_starts = np.cumsum(np.bincount(turn))  # in u, and the end of the last
        self.batch_tiles = tile[order[self.batch_starts[:-1]]]
        self.slopes = whole.renumbered(self.place)

    def segment_of(self, rows: np.ndarray) -> np.ndarray:
        return self._segments.take(rows).astype(np.int64)

    def batch_of(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.batch_starts, places, "right") - 1

    def placed(self, linear: Linear) -> Linear:
        """A matrix from coordinates to coordinates, in the order of u."""
        if is_counting(linear.rows) and is_counting(linear.columns) and len(linear) == self.place.size:
            order = numbering(self.place, self.place.size)  # a diagonal stays one
            return replace(linear, registers=picked(linear.registers, order), numbers=picked(linear.numbers, order))
        moved = linear.at(rows=picked(self.place, linear.rows), columns=picked(self.place, linear.columns))
        return moved[order_of(moved.rows)]

    def _add_table(self, table: ResidualTable, carry: Linear, batch: np.ndarray) -> np.ndarray:
        """Cut a table into segments, and return the position of each of its residuals."""
        count = table.count
        width = table.width
        pieces = table.residuals.compose(carry, self._recorder).varying(self._recorder)
        sheets = label(table.kinds, self._rare_registers(table, pieces))
        rank = numbering(order_of(label(sheets, *self._likeness(table, batch))), count)
        tiles = (1 + sum(map(len, self._lengths)) + rank // _TILE) * (count > 2 * _TILE)
        sheets = label(sheets, tiles)
        heads = firsts(sheets)
        lengths = np.bincount(sheets)
        starts = (np.cumsum(lengths) - lengths)[sheets]
        position = np.arange(width)[:, None] * lengths[sheets] + (self.height + (width - 1) * starts + rank)
        precision = table.precision[heads % len(table.precision)]
        sheet, column, partner = np.nonzero(precision != ZERO)
        first = sum(map(len, self._lengths)) + width * sheet
        self._links.append(PrecisionLinks(first + column, first + partner, precision[sheet, column, partner]))
        self._lengths.append(np.repeat(lengths, width))
        self._tiles.append(np.repeat(tiles[heads], width))
        self.height += count * width
        return position.ravel()

    def _rare_registers(self, table: ResidualTable, moving: Design) -> np.ndarray:
        """A label for each row. Without it, a parameter for each group would have a piece as long as the table."""
        if distinct(moving.outline().registers).size <= _MANY_PIECES * table.width:
            return np.zeros(table.count, int)
        small = [block for block in moving.blocks if block.rows.size * _RARE < table.count]
        pieces = Design(moving.entries, small).written_out()
        rows = pieces.rows % table.count
        heads = firsts(label(rows, pieces.registers))
        registers = pieces.registers[heads]
        rare = np.bincount(registers)[registers] * _RARE < table.count
        return fingerprints(rows[heads][rare], table.count, registers[rare])

    @staticmethod
    def _likeness(table: ResidualTable, batch: np.ndarray) -> list[np.ndarray]:
        """Keys that bring like rows together, for a table that came as one long column."""
        if table.width > 1:
            return []
        drawn = table.residuals.in_columns(batch >= 0).written_out()
        last_latent = np.zeros(table.count, int)
        np.maximum.at(last_latent, drawn.rows, drawn.columns)
        return [batch[last_latent], last_popular(table)]
