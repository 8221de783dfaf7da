"""A matrix as runs of adjacent entries, so that its products run in vector units. `cutting.py` finds the runs.

A covariate is a run down a column, and the latents of one outcome are a run along a diagonal.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, shift
from pymc_zigzag.jit.simd import WIDTH, load, store, total
from pymc_zigzag.jit.vectors import add_scaled, inner_product, last_lanes
from pymc_zigzag.sweep.algebra.labels import distinct, label
from pymc_zigzag.sweep.algebra.recorder import ONE, Registers

# An even run has one number for all its entries. A panel is a column, and the next three span the same rows.
COLUMN, DIAGONAL, ROW, EVEN_DIAGONAL, PANEL, SCATTERED, EVEN_SCATTERED = range(7)
PANEL_WIDTH = 4

# Rough nanoseconds, for an entry of a run, a scattered entry, and starting on a run.
LANE_COST, _SCATTERED_COST, _RUN_COST = 0.2, 1.3, 8
_FOLDING_COST = 0.6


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


class LooseEntries(NamedTuple):
    """Entries whose weights few others share. They form runs by position alone, with those weights folded in."""

    size: int
    offsets: Buffer  # in `numbers`
    bases: Buffer  # their own numbers
    weights: Buffer  # which
    rows: Buffer
    columns: Buffer
    numbers: Buffer


@entry
def _fold_weights(pointer: Buffer, weights: Buffer) -> None:
    loose = record_at(pointer)
    for i in range(loose.size):
        loose.numbers[loose.offsets[i]] = loose.bases[i] * weights[loose.weights[i]]


class Weights:
    """Gives the registers that kernels read a place in one vector. The first is 1.

    Whenever the vector changes, the calls in `folding` have to follow.
    """

    def __init__(self) -> None:
        self.registers = np.array([ONE])
        self.loose: list[LooseEntries] = []

    def places(self, registers: Registers) -> np.ndarray:
        wanted = distinct(registers)
        self.registers = np.append(self.registers, wanted[~np.isin(wanted, self.registers)])
        order = np.argsort(self.registers)
        return order[np.searchsorted(self.registers, wanted, sorter=order)].take(label(registers))

    def append(self, registers: Registers) -> int:
        """Give these places side by side, whether or not they have some already. Return the first."""
        self.registers = np.append(self.registers, registers)
        return self.registers.size - registers.size

    @property
    def folding(self) -> list[Call]:
        return [Call(_fold_weights, loose, _FOLDING_COST * loose.size) for loose in self.loose]


def run_cost(runs: SparseRuns) -> float:
    """Roughly the nanoseconds of one product with each of the matrices."""
    return float(
        np.where(runs.kinds >= SCATTERED, _SCATTERED_COST, LANE_COST) @ runs.lengths + _RUN_COST * runs.kinds.size
    )


@inline
def _panel_columns(runs: SparseRuns, run: int) -> tuple[Buffer, Buffer, Buffer, Buffer]:
    offsets = shift(runs.offsets, run)
    numbers = runs.numbers
    return (
        shift(numbers, offsets[0]),
        shift(numbers, offsets[1]),
        shift(numbers, offsets[2]),
        shift(numbers, offsets[3]),
    )


@inline
def _factor(runs: SparseRuns, run: int, weights: Buffer, vector: Buffer) -> float:
    return weights[runs.weights[run]] * vector[runs.columns[run]]


@inline
def _add_panel(runs: SparseRuns, run: int, weights: Buffer, vector: Buffer, into: Buffer) -> None:
    a, b, c, d = _panel_columns(runs, run)
    of_a = _factor(runs, run, weights, vector)
    of_b = _factor(runs, run + 1, weights, vector)
    of_c = _factor(runs, run + 2, weights, vector)
    of_d = _factor(runs, run + 3, weights, vector)
    end = runs.lengths[run] - WIDTH
    last = load(into, end) + of_a * load(a, end) + of_b * load(b, end) + of_c * load(c, end) + of_d * load(d, end)
    for i in range(0, end, WIDTH):
        store(into, i, load(into, i) + of_a * load(a, i) + of_b * load(b, i) + of_c * load(c, i) + of_d * load(d, i))
    store(into, end, last)


@inline
def panel_products(runs: SparseRuns, run: int, vector: Buffer) -> tuple[float, float, float, float]:
    """The inner products of a vector with the numbers of a panel's columns."""
    a, b, c, d = _panel_columns(runs, run)
    size = runs.lengths[run]
    end = size - WIDTH
    x = load(vector, end)
    of_a = last_lanes(x * load(a, end), size)
    of_b = last_lanes(x * load(b, end), size)
    of_c = last_lanes(x * load(c, end), size)
    of_d = last_lanes(x * load(d, end), size)
    for i in range(0, end + 1, WIDTH):
        x = load(vector, i)
        of_a = of_a + x * load(a, i)
        of_b = of_b + x * load(b, i)
        of_c = of_c + x * load(c, i)
        of_d = of_d + x * load(d, i)
    return total(of_a), total(of_b), total(of_c), total(of_d)


@kernel
def add_product(runs: SparseRuns, matrix: int, transposed: bool, weights: Buffer, vector: Buffer, into: Buffer) -> None:
    """Add one of the matrices, or its transpose, times the vector to `into`."""
    run = runs.starts[matrix]
    while run < runs.starts[matrix + 1]:
        kind = runs.kinds[run]
        size = runs.lengths[run]
        weight = weights[runs.weights[run]]
        numbers = shift(runs.numbers, runs.offsets[run])
        origin = runs.rows[run] if transposed else runs.columns[run]
        goal = runs.columns[run] if transposed else runs.rows[run]
        if kind >= SCATTERED:
            step = int(kind == SCATTERED)
            for i in range(size):
                into[runs.indices[goal + i]] += weight * numbers[step * i] * vector[runs.indices[origin + i]]
        elif kind == PANEL and transposed:
            products = panel_products(runs, run, shift(vector, origin))
            for i in range(PANEL_WIDTH):
                into[runs.columns[run + i]] += weights[runs.weights[run + i]] * products[i]
        elif kind == PANEL:
            _add_panel(runs, run, weights, vector, shift(into, goal))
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
        run += PANEL_WIDTH if kind == PANEL else 1
