"""Gives each independent piece of a block to the row of the data that it enters."""

import math
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.wiring.dependence import Expression
from pymc_zigzag.distributions.wiring.noise import row_ndim
from pymc_zigzag.graph.tensors.ops import Shape, groups
from pymc_zigzag.likelihood.latents import Latents
from pymc_zigzag.likelihood.tables import Table

NO_ROW = -1


class Rows(NamedTuple):
    """One variable of the log likelihood."""

    name: str
    shape: Shape
    dims: tuple[str | None, ...]
    of_pieces: np.ndarray  # the row of each piece of the block, or NO_ROW
    of_entries: list[tuple[Table, np.ndarray]]  # each table that it covers, and the row of each entry, or NO_ROW

    def total(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of the values that belong to it."""
        owned = rows != NO_ROW
        return np.bincount(rows[owned], values[owned], math.prod(self.shape)).reshape(self.shape)


class _Linked(NamedTuple):
    """A table, with a pair of an entry and a piece for each place where the block enters it."""

    table: Table
    entries: np.ndarray
    pieces: np.ndarray
    unread: np.ndarray  # the pieces that may enter it anywhere, through an operation that was not read

    @property
    def reached(self) -> np.ndarray:
        return np.concatenate([self.pieces, self.unread])

    def independent_axes(self) -> Shape:
        """The axes along which no piece reaches from one entry to another."""
        shape = self.table.expression.shape
        positions = np.unravel_index(self.entries, shape) if shape else ()
        return tuple(axis for axis, position in enumerate(positions) if _is_function(self.pieces, position))

    def row_axes(self) -> Shape:
        return tuple(range(row_ndim(len(self.table.expression.shape), self.table.entries_are_rows)))

    def has_independent_rows(self) -> bool:
        return set(self.row_axes()) <= set(self.independent_axes())


def _is_function(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether equal keys have equal values."""
    table = np.zeros(keys.max(initial=0) + 1, int)
    table[keys] = values
    return bool((table[keys] == values).all())


def find_rows(latents: Latents, pieces: np.ndarray, by_latent: bool) -> list[Rows] | None:
    """The rows of the data, given the piece of each coordinate in the block's layout. None if they are dependent.

    With `by_latent`, data that are not laid out in independent rows take those of a latent variable.
    """
    in_order = pieces[latents.block.layout.places]
    ends = np.cumsum([math.prod(shape) for shape in latents.block.shapes])
    pieces_of = dict(zip(latents.rvs, np.split(in_order, ends[:-1]), strict=True))

    def link(table: Table) -> _Linked:
        entries, reached, unread = ([np.zeros(0, int)] for _ in range(3))
        for rv in pieces_of.keys() & table.expression.inputs.keys():
            links = table.expression.links(rv)
            pattern = links.pattern.tocoo()
            entries.append(pattern.row)
            reached.append(pieces_of[rv][pattern.col])
            if links.unread.any():
                unread.append(pieces_of[rv])
        return _Linked(table, *map(np.concatenate, (entries, reached, unread)))

    model = latents.tables[0].expression.model
    variables = [
        link(Table(rv, Expression(model, rv), tuple(model.named_vars_to_dims.get(rv.name, ())), True, [rv]))
        for rv in latents.rvs
    ]
    with_rows = [variable for variable in variables if variable.has_independent_rows()] if by_latent else []
    found: dict[str, list[Rows]] = {}
    for group in _joint([link(table) for table in latents.tables], latents.rvs):
        if (rows := _rows_of(group, with_rows, int(pieces.max()) + 1)) is None:
            return None
        found.setdefault(rows.name, []).append(rows)
    return [parts[0] if len(parts) == 1 else _end_to_end(parts, latents) for parts in found.values()]


def _end_to_end(parts: list[Rows], latents: Latents) -> Rows:
    """The rows of one potential over several variables, along one axis and in the order of those variables."""

    def first_variable(part: Rows) -> int:
        inputs = {rv for table, _ in part.of_entries for rv in table.expression.inputs}
        return min(i for i, rv in enumerate(latents.rvs) if rv in inputs)

    of_pieces = np.full_like(parts[0].of_pieces, NO_ROW)
    of_entries = []
    start = 0
    for part in sorted(parts, key=first_variable):
        of_pieces = np.where(part.of_pieces == NO_ROW, of_pieces, start + part.of_pieces)
        of_entries += [(table, np.where(rows == NO_ROW, NO_ROW, start + rows)) for table, rows in part.of_entries]
        start += math.prod(part.shape)
    return Rows(parts[0].name, (start,), (), of_pieces, of_entries)


def _joint(tables: list[_Linked], rvs: list[Variable]) -> list[list[_Linked]]:
    """Tables that share a piece have one likelihood. So do potentials on one variable, whose layout says little."""

    def constrained(linked: _Linked) -> set[Variable]:
        return linked.table.expression.inputs.keys() & rvs if linked.table.is_potential else set()

    labels = list(range(len(tables)))
    for i, new in enumerate(tables):
        for j, old in enumerate(tables[:i]):
            if constrained(new) & constrained(old) or np.isin(new.reached, old.reached).any():
                labels = [labels[j] if label == labels[i] else label for label in labels]
    return [
        [table for table, own in zip(tables, labels, strict=True) if own == label] for label in dict.fromkeys(labels)
    ]


def _rows_of(group: list[_Linked], variables: list[_Linked], count: int) -> Rows | None:
    """Those of the first table that has independent rows and reaches every piece. Failing that, a variable's."""
    reached = np.concatenate([linked.reached for linked in group])

    def covers(linked: _Linked) -> bool:
        return not linked.unread.size and bool(np.isin(reached, linked.pieces).all())

    for linked in filter(covers, group):
        if linked.has_independent_rows():
            return _anchored(group, linked, linked.row_axes(), count)
    variable = next(filter(covers, variables), None)
    if variable is None:
        return None
    if len(group) > 1 or not group[0].table.is_ours:
        return _anchored(group, variable, variable.row_axes(), count)
    # The variable's rows may lie along other axes of the data, as after a transposition.
    [linked] = group
    axes = tuple(axis for axis in linked.independent_axes() if linked.table.expression.shape[axis] > 1)
    return _anchored(group, linked, axes, count) if axes and covers(linked) else None


def _anchored(group: list[_Linked], anchor: _Linked, axes: Shape, count: int) -> Rows:
    """The rows that these axes of the anchor run over, for a block of `count` pieces."""
    shape = anchor.table.expression.shape
    dims = anchor.table.dims
    own_rows = groups(shape, tuple(axis for axis in range(len(shape)) if axis not in axes))
    of_pieces = np.full(count, NO_ROW)
    wanted = np.isin(anchor.pieces, np.concatenate([linked.reached for linked in group]))
    of_pieces[anchor.pieces[wanted]] = own_rows[anchor.entries[wanted]]
    of_entries = []
    for linked in group:
        rows = np.full(math.prod(linked.table.expression.shape), NO_ROW)
        rows[linked.entries] = of_pieces[linked.pieces]
        of_entries.append((linked.table, own_rows if linked is anchor else rows))
    name = (anchor if any(anchor is linked for linked in group) else group[0]).table.term.name
    names = tuple(dims[axis] if axis < len(dims) else None for axis in axes)
    return Rows(name, tuple(shape[axis] for axis in axes), names, of_pieces, of_entries)
