"""Sparse matrices with a known pattern and symbolic entries. An entry outside the pattern is zero for all values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.sweep.algebra import long_arrays
from pymc_zigzag.sweep.algebra.labels import ranges, ranks
from pymc_zigzag.sweep.algebra.long_arrays import (
    compact,
    concatenated,
    counting,
    even,
    is_counting,
    is_even,
    multiplied,
    picked,
    positions,
)

MAX_ENTRIES = 40_000_000  # working on one takes about 100 bytes
_DENSE_ENTRIES = 3 * MAX_ENTRIES  # the limit for a dense product's two factors and its result together
_DENSE_GAIN = 3  # a dense product hides which entries are equal, so it has to save this factor
_MANY_PRODUCTS = 2_000_000  # from here on, any saving counts


class TooLargeError(Exception):
    """A matrix would not fit in memory."""


def require_fits(entries: float) -> None:
    """Raise `TooLargeError` before a matrix with this many entries is made."""
    if entries > MAX_ENTRIES:
        raise TooLargeError(f"it needs a matrix of {int(entries):,} entries, and the limit is {MAX_ENTRIES:,}")


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sparse matrix with `values` at the positions (`rows`, `columns`), and no limit to its columns.

    Entries are sorted by row, then column, and none is repeated.
    """

    height: int
    rows: np.ndarray
    columns: np.ndarray
    values: Values

    def __post_init__(self) -> None:
        if self.rows.size >= long_arrays.LONG:
            vars(self).update(rows=compact(self.rows), columns=compact(self.columns))

    @classmethod
    def of(cls, height: int, rows: np.ndarray, columns: np.ndarray, values: Values | None = None) -> "Matrix":
        """From entries in any order; repeated ones add up. By default they are all 1."""
        values = Values.numbers(even(1.0, rows.size)) if values is None else values
        if is_counting(rows):
            whole = cls(height, rows, columns, values)
            return whole if is_even(values.scale) and values.scale[0] else whole.keep(values.scale != 0)
        width = int(columns.max(initial=0)) + 1
        keys, values = values.totals(
            rows.astype(np.int64) * width + columns if height > 1 else columns.astype(np.int64, copy=False)
        )
        rows, columns = np.divmod(keys, width) if height > 1 else (even(0, keys.size), keys)
        return cls(height, rows, columns, values)

    @classmethod
    def empty(cls, height: int) -> "Matrix":
        return cls.of(height, np.zeros(0, int), np.zeros(0, int))

    @classmethod
    def column(cls, values: Values, column: int = 0) -> "Matrix":
        """A matrix with these values down one column."""
        return cls.of(len(values), counting(len(values)), even(column, len(values)), values)

    @classmethod
    def stack(cls, parts: Sequence["Matrix"]) -> "Matrix":
        """The matrices, one below another."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(part.height for part in parts)])
        rows = np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)])
        columns = concatenated([part.columns for part in parts])
        return cls(int(starts[-1]), rows, columns, Values.join([part.values for part in parts]))

    @classmethod
    def total(cls, height: int, parts: Sequence["Matrix"]) -> "Matrix":
        """The sum of matrices of this height."""
        parts = [part for part in parts if part.rows.size]
        if len(parts) < 2:
            return parts[0] if parts else cls.empty(height)
        require_fits(sum(part.rows.size for part in parts))
        if all(part._has_one_in_each for part in parts) and (abreast := cls._abreast(parts)) is not None:
            return abreast
        rows = np.concatenate([p.rows for p in parts])
        columns = np.concatenate([p.columns for p in parts])
        return cls.of(height, rows, columns, Values.join([part.values for part in parts]))

    @classmethod
    def _abreast(cls, parts: Sequence["Matrix"]) -> "Matrix | None":
        """Their sum without a sort, if each has one number in every row, and columns of its own."""
        parts = sorted(parts, key=lambda part: part.columns[0])
        if not all(
            a.values.is_numeric and b.values.is_numeric and (a.columns < b.columns).all() for a, b in pairwise(parts)
        ):
            return None
        height = parts[0].height
        columns = np.column_stack([part.columns for part in parts]).ravel()
        numbers = np.column_stack([part.values.scale for part in parts])
        return cls(height, np.repeat(counting(height), len(parts)), columns, Values.numbers(numbers))

    def __add__(self, other: "Matrix") -> "Matrix":
        return Matrix.total(self.height, [self, other])

    @cached_property
    def counts(self) -> np.ndarray:
        """How many entries each row has."""
        if self._has_one_in_each or not self.rows.size:
            return even(int(self.rows.size > 0), self.height)
        return compact(np.bincount(self.rows, minlength=self.height))

    @property
    def _has_one_in_each(self) -> bool:
        return is_counting(self.rows) and self.rows.size == self.height

    @property
    def starts(self) -> np.ndarray:
        """Where each row's entries begin."""
        return np.cumsum(self.counts) - self.counts

    def take(self, rows: np.ndarray) -> "Matrix":
        """These rows, in this order and perhaps repeated."""
        if self._has_one_in_each:
            index = positions(rows, self.height)
            return Matrix(rows.size, counting(rows.size), picked(self.columns, index), self.values[index])
        if not self.rows.size:
            return Matrix.empty(rows.size)
        if rows.size == self.height and is_counting(compact(rows)) and not rows[0]:
            return self
        counts = self.counts[rows]
        require_fits(counts.sum())
        entries = ranges(self.starts[rows], counts)
        return Matrix(rows.size, np.repeat(counting(rows.size), counts), self.columns[entries], self.values[entries])

    def keep(self, entries: np.ndarray) -> "Matrix":
        """The matrix with only the entries that a mask marks."""
        index = positions(entries, self.rows.size)
        return Matrix(self.height, picked(self.rows, index), picked(self.columns, index), self.values[index])

    def times(self, factor: float) -> "Matrix":
        return Matrix(self.height, self.rows, self.columns, self.values.rescaled(multiplied(self.values.scale, factor)))

    def scaled(self, factors: Values) -> "Matrix":
        """Each row times its factor."""
        if is_even(factors.scale) and factors.scale[0] == 1 and factors.is_numeric:
            return self
        kept = self.keep(picked(factors.scale, self.rows) != 0)
        return Matrix(self.height, kept.rows, kept.columns, kept.values * factors[kept.rows])

    def merged(self, into: np.ndarray, height: int) -> "Matrix":
        """The matrix with each row added into the row that `into` names."""
        return Matrix.of(height, picked(into, self.rows), self.columns, self.values)

    def transposed(self, width: int) -> "Matrix":
        return Matrix.of(width, self.columns, self.rows, self.values)

    def row_sums(self) -> Values:
        rows, sums = self.values.totals(self.rows)
        return sums.placed(rows, self.height)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        left = self.keep(other.counts[self.columns] > 0)
        counts = other.counts[left.columns]
        products = int(counts.sum())
        if products > 2 * (left.rows.size + other.rows.size):
            if (dense := _dense_product(left, other, products)) is not None:
                return dense
            if left.values.has_one_atom and other.values.has_one_atom:
                return _numeric_product(left, other, products)
        require_fits(products)
        mine = np.repeat(np.arange(counts.size), counts)
        theirs = ranges(other.starts[left.columns], counts)
        return Matrix.of(self.height, left.rows[mine], other.columns[theirs], left.values[mine] * other.values[theirs])


def _common_atom(left: Matrix, right: Matrix, scale: np.ndarray) -> Values:
    """These numbers times the product of the two matrices' common factors."""
    return (left.values[:1] * right.values[:1])[np.zeros(scale.size, int)].rescaled(scale)


def _numeric_product(left: Matrix, right: Matrix, products: int) -> Matrix:
    """The product of two matrices that are each numbers times one factor, by SciPy."""
    width = int(right.columns.max()) + 1
    require_fits(min(products, int(np.count_nonzero(left.counts) * np.count_nonzero(np.bincount(right.columns)))))
    a = scipy.sparse.csr_array((left.values.scale, (left.rows, left.columns)), (left.height, right.height))
    b = scipy.sparse.csr_array((right.values.scale, (right.rows, right.columns)), (right.height, width))
    result = (a @ b).tocoo()
    return Matrix.of(left.height, result.row, result.col, _common_atom(left, right, result.data))


def components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """The connected components of a graph with these edges: their number, and each node's."""
    links = scipy.sparse.csr_array((np.ones(first.size, bool), (first, second)), (size, size))
    count, labels = connected_components(links, directed=False)
    return count, labels.astype(np.int64)


def _dense_product(left: Matrix, right: Matrix, products: int) -> Matrix | None:
    """The product as a batch of dense ones, one for each independent part, or None if entry by entry is cheaper."""
    right = right.keep(np.bincount(left.columns, minlength=right.height)[right.rows] > 0)
    rows, row = np.unique(left.rows, return_inverse=True)
    inners, inner = np.unique(np.concatenate([left.columns, right.rows]), return_inverse=True)
    columns, column = np.unique(right.columns, return_inverse=True)
    ends = np.cumsum([rows.size, inners.size, columns.size])
    count, labels = components(int(ends[2]), np.concatenate([row, column + ends[1]]), inner + ends[0])
    parts = np.split(labels, ends[:2])
    rank = [ranks(part) for part in parts]
    m, k, n = (int(r.max()) + 1 for r in rank)
    memory = count * (m * k + k * n + m * n)
    if memory * (_DENSE_GAIN if products < _MANY_PRODUCTS else 1) > products or memory > _DENSE_ENTRIES:
        return None
    inner_left = rank[1][inner[: row.size]]
    inner_right = rank[1][inner[row.size :]]
    a = left.values.placed((parts[0][row] * m + rank[0][row]) * k + inner_left, count * m * k)
    b = right.values.placed((parts[2][column] * k + inner_right) * n + rank[2][column], count * k * n)
    distinct = 1 if a.repeats(count) and b.repeats(count) else count
    a = a[: distinct * m * k]
    b = b[: distinct * k * n]
    scale_a = a.scale.reshape(-1, m, k)
    scale_b = b.scale.reshape(-1, k, n)
    filled = (scale_a != 0).astype(np.float32) @ (scale_b != 0).astype(np.float32) > 0
    require_fits(filled.sum() * count // distinct)
    part, i, j = np.nonzero(np.broadcast_to(filled, (count, m, n)))
    if left.values.has_one_atom and right.values.has_one_atom:
        values = _common_atom(left, right, (scale_a @ scale_b)[part % distinct, i, j])
    else:
        batch = (distinct,) * (distinct > 1)
        result = pt.matmul(a.tensor().reshape((*batch, m, k)), b.tensor().reshape((*batch, k, n)))
        values = Values.symbols(result.ravel(), filled.size)[(part % distinct * m + i) * n + j]
    row_at = np.zeros((count, m), int)
    column_at = np.zeros((count, n), int)
    row_at[parts[0], rank[0]] = rows
    column_at[parts[2], rank[2]] = columns
    return Matrix.of(left.height, row_at[part, i], column_at[part, j], values)
