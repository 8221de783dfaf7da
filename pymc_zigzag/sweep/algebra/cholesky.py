"""A sparse Cholesky factor whose pattern is worked out once, and whose entries are renewed at every sweep."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pymc_zigzag.jit.compiler import Buffer, kernel, shift
from pymc_zigzag.jit.simd import WIDTH
from pymc_zigzag.jit.vectors import add_scaled

_HUB = 8  # a coordinate with this many times the usual neighbours, such as an intercept, is eliminated last


class SparseFactor(NamedTuple):
    """L, by column, in the order of elimination. A column starts with its diagonal, which is stored inverted."""

    size: int
    order: Buffer  # the coordinate that is eliminated at each turn
    starts: Buffer
    rows: Buffer
    values: Buffer
    row_starts: Buffer  # the entries left of the diagonal again, by row
    row_entries: Buffer  # their places in `values`
    row_ends: Buffer  # the ends of their columns
    work: Buffer


def _elimination_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    degrees = np.diff(pattern.indptr)
    is_hub = degrees > _HUB * np.median(degrees)
    others = np.flatnonzero(~is_hub)
    # SuperLU offers its minimum degree ordering only through a factorisation, and is slow on hubs.
    dominant = scipy.sparse.diags_array(degrees[others] + 2.0) - pattern[others][:, others]
    solver = splu(dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.concatenate([others[np.argsort(solver.perm_c)], np.flatnonzero(is_hub)])


def analyse(size: int, rows: np.ndarray, columns: np.ndarray, most: float) -> SparseFactor | None:
    """The factor of a symmetric matrix with these entries, or None if it takes more than `most` operations."""
    pattern = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
    pattern = (pattern + pattern.T).astype(float)
    order = _elimination_order(pattern)
    above = scipy.sparse.triu(pattern[order][:, order], 1, format="csr")
    filled: list[int] = []
    starts = [0]
    inherited: dict[int, set[int]] = {}
    for turn in range(size):
        below = inherited.pop(turn, set())
        below.update(above.indices[above.indptr[turn] : above.indptr[turn + 1]].tolist())
        most -= len(below) ** 2 / 2
        if most < 0:
            return None
        column = sorted(below)
        filled += [turn, *column]
        starts.append(len(filled))
        if column:
            inherited.setdefault(column[0], set()).update(column[1:])
    entry_rows = np.array(filled, np.int32)
    entry_columns = np.repeat(np.arange(size), np.diff(starts))
    off = np.flatnonzero(entry_rows != entry_columns)
    off = off[np.argsort(entry_rows[off], kind="stable")]
    return SparseFactor(
        size=size,
        order=order.astype(np.int64),
        starts=np.array(starts),
        rows=entry_rows,
        values=np.zeros(entry_rows.size),
        row_starts=np.searchsorted(entry_rows[off], np.arange(size + 1)),
        row_entries=off.astype(np.int32),
        row_ends=np.array(starts, np.int32)[entry_columns[off] + 1],
        work=np.zeros(size + WIDTH),
    )


def operations(factor: SparseFactor) -> float:
    """The multiplications in one factorisation."""
    return float((np.diff(factor.starts) ** 2).sum() / 2)


def storage_places(factor: SparseFactor, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries of the matrix, or their mirror images, go in `values`."""
    turn = np.argsort(factor.order)
    keys = np.repeat(np.arange(factor.size), np.diff(factor.starts)) * factor.size + factor.rows
    earlier = np.minimum(turn[rows], turn[columns])
    return np.searchsorted(keys, earlier * factor.size + np.maximum(turn[rows], turn[columns]))


@kernel
def factorise(factor: SparseFactor) -> bool:
    """Replace the matrix in `values` by its factor. Return whether it is positive definite."""
    values = factor.values
    rows = factor.rows
    work = factor.work
    for column in range(factor.size):
        first = factor.starts[column]
        last = factor.starts[column + 1]
        for entry in range(first, last):
            work[rows[entry]] = values[entry]
        for earlier in range(factor.row_starts[column], factor.row_starts[column + 1]):
            head = factor.row_entries[earlier]
            end = factor.row_ends[earlier]
            multiple = values[head]
            if end - head >= WIDTH and rows[end - 1] - column == end - 1 - head:
                add_scaled(-multiple, shift(values, head), shift(work, column), end - head)
            else:
                for entry in range(head, end):
                    work[rows[entry]] -= multiple * values[entry]
        if not 1e-14 * values[first] < work[column] < math.inf:
            return False
        values[first] = 1 / math.sqrt(work[column])
        for entry in range(first + 1, last):
            values[entry] = work[rows[entry]] * values[first]
    return True


@kernel
def solve_lower(factor: SparseFactor, vector: Buffer) -> None:
    """L⁻¹ vector, in place."""
    for column in range(factor.size):
        first = factor.starts[column]
        solved = vector[column] * factor.values[first]
        vector[column] = solved
        for entry in range(first + 1, factor.starts[column + 1]):
            vector[factor.rows[entry]] -= factor.values[entry] * solved


@kernel
def solve_upper(factor: SparseFactor, vector: Buffer) -> None:
    """L⁻ᵀ vector, in place."""
    for column in range(factor.size - 1, -1, -1):
        first = factor.starts[column]
        rest = vector[column]
        for entry in range(first + 1, factor.starts[column + 1]):
            rest -= factor.values[entry] * vector[factor.rows[entry]]
        vector[column] = rest * factor.values[first]
