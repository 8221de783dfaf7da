"""Where the tables' rows lie while the move passes over them, and how they are shared among threads."""

from itertools import pairwise

import numpy as np

from pymc_zigzag.jit.simd import WIDTH, padded
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import fingerprints, label, numbering, order_of
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import Registers
from pymc_zigzag.sweep.moves.collapsed.latents import OwnLatents
from pymc_zigzag.sweep.runtime.layout import last_popular
from pymc_zigzag.sweep.runtime.thread_pool import share_edges
from pymc_zigzag.sweep.structure import ResidualTable, Structure


class Sheet:
    """Some rows of one table: a padded column after another, from `start` to `end` in the vectors of residuals."""

    slopes: Design  # its residuals without its own latents, at their places in those vectors
    own: OwnLatents | None  # likewise

    def __init__(self, table: ResidualTable, rows: np.ndarray, start: int) -> None:
        self.table = table
        self.rows = rows
        self.stride = padded(rows.size)
        self.start = start
        self.end = start + table.width * self.stride

    def spread(self, registers: Registers, filler: int) -> Registers:
        """For each register of the first axis, one for every row or for all, the weights that a kernel takes."""
        if len(registers) == 1:
            return np.repeat(registers, WIDTH)
        return np.pad(registers[self.rows], (0, self.stride - self.rows.size), constant_values=filler)


def _like_rows_together(structure: Structure, table: ResidualTable, own: OwnLatents | None) -> np.ndarray:
    if table.width > 1:
        return np.arange(table.count)
    moving = structure.constraints.lower.moving
    likeness = np.zeros(table.count, int)
    if own is not None and len(moving):
        likeness[own.entries.rows] = fingerprints(moving.rows, structure.size, moving.registers)[own.entries.columns]
    return order_of(label(last_popular(table), likeness))


def _cut(
    structure: Structure, table: ResidualTable, own: OwnLatents | None, start: int, is_shared: bool
) -> list[Sheet]:
    order = _like_rows_together(structure, table, own)
    size = table.count * table.width
    edges = np.unique(share_edges(size) // table.width) if is_shared else [0, table.count]
    sheets: list[Sheet] = []
    places = np.zeros((table.width, table.count), np.int64)
    for first, end in pairwise(edges):
        sheet = Sheet(table, order[first:end], sheets[-1].end if sheets else start)
        places[:, sheet.rows] = sheet.start + sheet.stride * np.arange(table.width)[:, None] + np.arange(end - first)
        sheets.append(sheet)
    latents = Linear.join([] if own is None else [own.entries])
    is_other = numbering(latents.columns, structure.size) < 0
    slopes = table.residuals.in_columns(is_other).moved(places.ravel()).shifted(-start)
    latents = latents.at(rows=places.ravel()[latents.rows])
    parts = slopes.parted(np.array([start, *(sheet.end for sheet in sheets)]) - start)
    for sheet, part in zip(sheets, parts, strict=True):
        is_here = (latents.rows >= sheet.start) & (latents.rows < sheet.end)
        sheet.slopes = part.shifted(start)
        sheet.own = None if own is None else OwnLatents(latents[is_here], own.rises[is_here])
    return sheets


def shares_of(structure: Structure, latents: list[OwnLatents | None], is_shared: bool) -> list[list[Sheet]]:
    """The sheets of each share, one after another. A table that is not cut joins the share before it."""
    shares: list[list[Sheet]] = [[]]
    start = 0
    for table, own in zip(structure.tables, latents, strict=True):
        first, *others = sheets = _cut(structure, table, own, start, is_shared)
        shares[-1].append(first)
        shares += [[sheet] for sheet in others]
        start = sheets[-1].end
    return shares
