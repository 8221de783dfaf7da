"""Matrices of which some parts are dense: covariates, times the coefficients that they multiply.

Written out, `x @ b` has an entry for each row, covariate and outcome. Here the outcomes share one matrix of covariates.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.labels import firsts, is_sorted, label, order_of
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import compact, picked, plus
from pymc_zigzag.sweep.algebra.recorder import Recorder

SHORTEST_BLOCK = 64  # rows; shorter ones are written out


class DesignBlock(NamedTuple):
    """The matrix `covariates.T @ coefficients`, on some distinct rows of a larger one, in rising order."""

    rows: np.ndarray
    covariates: np.ndarray  # a row for each; blocks share this array, or views of it
    coefficients: Linear  # its rows are the covariates

    def written_out(self) -> Linear:
        own = self.coefficients
        numbers = own.numbers[:, None] * self.covariates[own.rows]
        return Linear.of(self.rows, own.columns[:, None], own.registers[:, None], numbers)

    def part(self, chosen: slice | np.ndarray) -> "DesignBlock":
        return DesignBlock(self.rows[chosen], self.covariates[:, chosen], self.coefficients)

    @property
    def identity(self) -> tuple[int, ...]:
        """Equal for blocks whose covariates are the very same numbers in memory."""
        return self.covariates.ctypes.data, *self.covariates.shape, *self.covariates.strides


class _Reorderer:
    """Blocks that share their covariates still do so after the same change of order."""

    def __init__(self) -> None:
        self._made: dict[tuple[int, ...], list[tuple[np.ndarray, np.ndarray]]] = {}

    def sorted(self, block: DesignBlock, keys: np.ndarray) -> DesignBlock:
        if is_sorted(keys):
            return block
        order = order_of(keys)
        made = self._made.setdefault(block.identity, [])
        covariates = next((found for own, found in made if np.array_equal(own, order)), None)
        if covariates is None:
            covariates = block.covariates.take(order, axis=1)
            made.append((order, covariates))
        return DesignBlock(compact(block.rows[order]), covariates, block.coefficients)


@dataclass(frozen=True, eq=False)
class Design:
    """The sum of a sparse matrix and some blocks."""

    entries: Linear
    blocks: Sequence[DesignBlock] = ()

    @classmethod
    def join(cls, parts: Sequence["Design"]) -> "Design":
        return cls(Linear.join([part.entries for part in parts]), [block for part in parts for block in part.blocks])

    def __len__(self) -> int:
        """The entries that it would have if it were written out, at most."""
        return len(self.entries) + sum(block.rows.size * len(block.coefficients) for block in self.blocks)

    def written_out(self) -> Linear:
        return Linear.join([self.entries, *(block.written_out() for block in self.blocks)])

    def by_columns(self, change: Callable[[Linear], Linear]) -> "Design":
        """After a change that treats all rows alike, and reads none of their numbers."""
        blocks = (block._replace(coefficients=change(block.coefficients)) for block in self.blocks)
        return Design(change(self.entries), [block for block in blocks if len(block.coefficients)])

    def where(self, test: Callable[[Linear], np.ndarray]) -> "Design":
        """The entries that pass a test of their columns and registers."""
        return self.by_columns(lambda linear: linear[test(linear)])

    def in_columns(self, mask: np.ndarray) -> "Design":
        return self.where(lambda linear: mask[linear.columns])

    def varying(self, recorder: Recorder) -> "Design":
        """The entries that change with the parameters."""
        return self.where(lambda linear: ~recorder.is_constant(linear.registers))

    def renumbered(self, numbers: np.ndarray) -> "Design":
        """With each column at its number, and without those whose number is negative."""

        def change(linear: Linear) -> Linear:
            moved = linear.at(columns=picked(numbers, linear.columns))
            return moved[moved.columns >= 0]

        return self.by_columns(change)

    def compose(self, other: Linear, recorder: Recorder) -> "Design":
        return self.by_columns(lambda linear: linear.compose(other, recorder))

    def moved(self, places: np.ndarray) -> "Design":
        """With each row at its place."""
        reorderer = _Reorderer()
        blocks = [block._replace(rows=compact(places[block.rows])) for block in self.blocks]
        entries = self.entries.at(rows=picked(places, self.entries.rows))
        return Design(entries, [reorderer.sorted(block, block.rows) for block in blocks])

    def parted(self, edges: np.ndarray) -> Iterator["Design"]:
        """The rows from each edge to the next, one part at a time."""
        entries = self.entries[order_of(self.entries.rows)] if edges.size > 2 else self.entries
        cuts = np.searchsorted(entries.rows, edges) if edges.size > 2 else [0, len(entries)]
        for ends, own in zip(pairwise(edges), pairwise(cuts), strict=True):
            blocks = (block.part(slice(*np.searchsorted(block.rows, ends))) for block in self.blocks)
            yield Design(entries[slice(*own)], [block for block in blocks if block.rows.size])

    def shifted(self, rows: int) -> "Design":
        """With so much added to the number of each row."""
        blocks = [block._replace(rows=plus(block.rows, rows)) for block in self.blocks]
        return Design(self.entries.at(rows=plus(self.entries.rows, rows)), blocks) if rows else self

    def split(self, labels_of: Callable[[np.ndarray], np.ndarray]) -> "Design":
        """The same matrix, with the rows of each block of one label."""
        reorderer = _Reorderer()
        written = [self.entries]
        blocks: list[DesignBlock] = []
        for block in self.blocks:
            labels = labels_of(block.rows)
            if not is_sorted(labels):
                block = reorderer.sorted(block, labels)
                labels = labels_of(block.rows)
            edges = np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [labels.size]])
            is_long = np.diff(edges) >= SHORTEST_BLOCK
            blocks += map(block.part, map(slice, edges[:-1][is_long], edges[1:][is_long]))
            if not is_long.all():
                written.append(block.part(np.repeat(~is_long, np.diff(edges))).written_out())
        return Design(Linear.join(written), blocks)

    def in_runs(self, labels_of: Callable[[np.ndarray], np.ndarray] = np.zeros_like) -> "Design":
        """As `split`, with adjacent rows in each block too. The labels may not fall from one row to the next."""

        def keys(rows: np.ndarray) -> np.ndarray:
            return labels_of(rows) + rows - np.arange(rows.size)

        def is_one_run(rows: np.ndarray) -> bool:
            first, last = labels_of(rows[[0, -1]])
            return first == last and rows[-1] - rows[0] + 1 == rows.size >= SHORTEST_BLOCK

        others = Design(self.entries, [block for block in self.blocks if not is_one_run(block.rows)]).split(keys)
        return Design(others.entries, [*others.blocks, *(block for block in self.blocks if is_one_run(block.rows))])

    def outline(self, labels: np.ndarray | None = None) -> Linear:
        """Which columns and registers meet in rows of each label: a block keeps only its first row of each."""
        return Linear.join([self.entries, *self._first_rows(labels)])

    def _first_rows(self, labels: np.ndarray | None) -> Iterator[Linear]:
        for rows, _, own in self.blocks:
            kept = rows[:1] if labels is None else rows[firsts(label(labels[rows]))]
            yield Linear.of(kept[:, None], own.columns, own.registers, own.numbers)

    def times(self, vector: np.ndarray, values: np.ndarray, height: int) -> np.ndarray:
        """The product with a vector, given the value of every register."""
        result = self.entries.apply(vector, values, height)
        for rows, covariates, coefficients in self.blocks:
            result[rows] += coefficients.apply(vector, values, len(covariates)) @ covariates
        return result
