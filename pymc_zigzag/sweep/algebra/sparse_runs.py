"""A `Linear` matrix cut into runs of adjacent entries, so that its products run in vector units.

A covariate is a run down a column, and the latents of one outcome are a run along a diagonal.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, kernel, shift
from pymc_zigzag.jit.simd import WIDTH, load, store
from pymc_zigzag.jit.vectors import add_scaled, inner_product
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import Registers

COLUMN, DIAGONAL, ROW, EVEN_DIAGONAL, SCATTERED = range(5)  # an even diagonal has one number for all its entries

# Rough nanoseconds, for an entry of a run, a scattered entry, and starting on a run.
LANE_COST, _SCATTERED_COST, _RUN_COST = 0.2, 1.3, 8
_LENGTHS = (128, 12)  # long runs of any direction are cut out before short ones
_WIDEST_GAP = 4  # a run takes in zeros rather than end; a lane costs a fifth of a scattered entry
_SHARED_LENGTH = 32  # longer runs share their numbers where they are equal, as the outcomes share covariates


class SparseRuns(NamedTuple):
    """Several matrices, one after another. Each run is multiplied by one of a vector of weights."""

    starts: Buffer  # each matrix's first run
    kinds: Buffer
    rows: Buffer  # of a run's first entry; for scattered entries, where their rows are in `indices`
    columns: Buffer
    lengths: Buffer
    weights: Buffer  # which one
    offsets: Buffer  # where its numbers are
    numbers: Buffer
    indices: Buffer


class Weights:
    """Gives the registers that kernels read a place in one vector."""

    def __init__(self) -> None:
        self._places: dict[int, int] = {}

    def places(self, registers: Registers) -> np.ndarray:
        distinct, inverse = np.unique(registers, return_inverse=True)
        found = [self._places.setdefault(register, len(self._places)) for register in distinct.tolist()]
        return np.array(found, np.int64)[inverse].reshape(registers.shape)

    @property
    def registers(self) -> Registers:
        return np.array(list(self._places), np.int64)


class _Run(NamedTuple):
    """The fields of one run, or arrays with those of many."""

    matrix: Buffer
    kind: Buffer
    row: Buffer
    column: Buffer
    length: Buffer
    weight: Buffer
    offset: Buffer


class _Cutter:
    """`left` holds the entries that are in no run yet."""

    def __init__(self, linear: Linear, matrices: np.ndarray, weights: Weights) -> None:
        self.left = linear
        self.matrices = matrices
        self.weights = weights.places(linear.registers)
        self.runs: list[_Run] = []
        self.numbers = [np.zeros(0)]
        self.stored = 0
        self.shared: dict[bytes, int] = {}

    def _keep(self, entries: np.ndarray) -> None:
        self.left = self.left[entries]
        self.matrices = self.matrices[entries]
        self.weights = self.weights[entries]

    def _store(self, numbers: np.ndarray) -> int:
        offset = self.stored
        if numbers.size >= _SHARED_LENGTH:
            offset = self.shared.setdefault(numbers.tobytes(), offset)
        if offset == self.stored:
            self.numbers.append(numbers)
            self.stored += numbers.size
        return offset

    def _families(self) -> np.ndarray:
        """A label for each entry, shared by those of one matrix and one weight."""
        return self.matrices * (self.weights.max(initial=0) + 1) + self.weights

    def cut(self, kind: int, least: int) -> None:
        """Take out the runs of one direction that have at least so many entries."""
        left = self.left
        if len(left) < least:
            return
        line = {COLUMN: left.columns, DIAGONAL: left.columns - left.rows, ROW: left.rows}[kind]
        line = self._families() * (np.ptp(line) + 1) + (line - line.min())
        along = left.columns if kind == ROW else left.rows
        order = np.lexsort((along, line))
        along = along[order]
        breaks = np.flatnonzero((np.diff(line[order]) != 0) | (np.diff(along) > _WIDEST_GAP)) + 1
        edges = np.concatenate([[0], breaks, [order.size]])
        long = along[edges[1:] - 1] - along[edges[:-1]] + 1 >= least
        for first, last in zip(edges[:-1][long].tolist(), edges[1:][long].tolist(), strict=True):
            entries = order[first:last]
            numbers = np.bincount(along[first:last] - along[first], left.numbers[entries])
            even = kind == DIAGONAL and (numbers == numbers[0]).all()
            head = entries[0]
            self.runs.append(
                _Run(
                    matrix=self.matrices[head],
                    kind=EVEN_DIAGONAL if even else kind,
                    row=left.rows[head],
                    column=left.columns[head],
                    length=numbers.size,
                    weight=self.weights[head],
                    offset=self._store(numbers[:1].copy() if even else numbers),
                )
            )
        taken = np.zeros(order.size, bool)
        taken[order] = np.repeat(long, np.diff(edges))
        self._keep(~taken)

    def finish(self, count: int) -> SparseRuns:
        """What is left is scattered."""
        self._keep(np.lexsort((self.left.rows, self._families())))
        size = len(self.left)
        heads = np.flatnonzero(np.diff(self._families(), prepend=-1))
        scattered = _Run(
            matrix=self.matrices[heads],
            kind=np.full(heads.size, SCATTERED),
            row=heads,
            column=heads + size,
            length=np.diff(heads, append=size),
            weight=self.weights[heads],
            offset=heads + self.stored,
        )
        table = np.vstack([np.array(self.runs, np.int64).reshape(-1, len(scattered)), np.column_stack(scattered)])
        fields = _Run(*table.T)
        fields = _Run(*map(np.array, table[np.lexsort((fields.row, fields.matrix))].T))
        return SparseRuns(
            starts=np.searchsorted(fields.matrix, np.arange(count + 1)),
            kinds=fields.kind,
            rows=fields.row,
            columns=fields.column,
            lengths=fields.length,
            weights=fields.weight,
            offsets=fields.offset,
            numbers=np.concatenate([*self.numbers, self.left.numbers]),
            indices=np.concatenate([self.left.rows, self.left.columns]).astype(np.int32),
        )


def cut_runs(linear: Linear, weights: Weights, matrices: np.ndarray | None = None, count: int = 1) -> SparseRuns:
    """`matrices` says to which of `count` matrices each entry belongs."""
    cutter = _Cutter(linear, np.zeros(len(linear), np.int64) if matrices is None else matrices, weights)
    for least in _LENGTHS:
        for kind in (COLUMN, DIAGONAL, ROW):
            cutter.cut(kind, least)
    return cutter.finish(count)


def run_cost(runs: SparseRuns) -> float:
    """Roughly the nanoseconds of one product with each of the matrices."""
    return float(
        np.where(runs.kinds == SCATTERED, _SCATTERED_COST, LANE_COST) @ runs.lengths + _RUN_COST * runs.kinds.size
    )


@kernel
def add_product(runs: SparseRuns, matrix: int, transposed: bool, weights: Buffer, vector: Buffer, into: Buffer) -> None:
    """Add one of the matrices, or its transpose, times the vector to `into`."""
    for run in range(runs.starts[matrix], runs.starts[matrix + 1]):
        kind = runs.kinds[run]
        size = runs.lengths[run]
        weight = weights[runs.weights[run]]
        numbers = shift(runs.numbers, runs.offsets[run])
        origin = runs.rows[run] if transposed else runs.columns[run]
        goal = runs.columns[run] if transposed else runs.rows[run]
        if kind == SCATTERED:
            for i in range(size):
                into[runs.indices[goal + i]] += weight * numbers[i] * vector[runs.indices[origin + i]]
        elif kind == EVEN_DIAGONAL:
            add_scaled(weight * numbers[0], shift(vector, origin), shift(into, goal), size)
        elif kind == DIAGONAL:
            whole = size - size % WIDTH
            for i in range(0, whole, WIDTH):
                store(into, goal + i, load(into, goal + i) + weight * load(numbers, i) * load(vector, origin + i))
            for i in range(whole, size):
                into[goal + i] += weight * numbers[i] * vector[origin + i]
        elif (kind == COLUMN) != transposed:
            add_scaled(weight * vector[origin], numbers, shift(into, goal), size)
        else:
            into[goal] += weight * inner_product(numbers, shift(vector, origin), size)
