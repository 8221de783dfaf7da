"""Calls that multiply a vector by a sparse matrix, and that find the derivatives in its weights."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, record_at
from pymc_zigzag.jit.compiler import Buffer, entry, shift
from pymc_zigzag.jit.simd import WIDTH, load, splat, store, total
from pymc_zigzag.jit.vectors import add_scaled, clear, inner_product
from pymc_zigzag.sweep.algebra.sparse_runs import (
    COLUMN,
    DIAGONAL,
    EVEN_DIAGONAL,
    PANEL,
    PANEL_WIDTH,
    ROW,
    SCATTERED,
    LooseEntries,
    SparseRuns,
    Weights,
    add_product,
    panel_products,
    run_cost,
)


class _Product(NamedTuple):
    """into = base + matrix @ vector"""

    matrix: SparseRuns
    vector: Buffer
    into: Buffer
    size: int  # of `into`; zero to add to what it holds
    base: Buffer
    base_size: int  # zero if there is none
    transposed: bool


@entry
def _add_up_product(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    clear(job.into, job.size)
    add_scaled(1.0, job.base, job.into, job.base_size)
    add_product(job.matrix, 0, job.transposed, weights, job.vector, job.into)


def product(
    matrix: SparseRuns,
    vector: np.ndarray,
    into: np.ndarray,
    size: int = 0,
    base: np.ndarray | None = None,
    transposed: bool = False,
) -> Call:
    """With a `size`, so much of `into` is first set to `base`, or else to zero."""
    record = _Product(
        matrix, vector, into, size, into if base is None else base, 0 if base is None else size, transposed
    )
    return Call(_add_up_product, record, run_cost(matrix))


class _Adjoint(NamedTuple):
    matrix: SparseRuns
    loose: LooseEntries
    vector: Buffer
    pulls: Buffer  # the derivatives in the product
    vector_adjoints: Buffer
    weight_adjoints: Buffer


@entry
def _add_adjoints(pointer: Buffer, weights: Buffer) -> None:
    """A column's one inner product serves both. The first weight is 1, and needs no derivative."""
    job = record_at(pointer)
    runs = job.matrix
    vector = job.vector
    pulls = job.pulls
    run = 0
    while run < runs.starts[1]:
        kind = runs.kinds[run]
        size = runs.lengths[run]
        row = runs.rows[run]
        column = runs.columns[run]
        which = runs.weights[run]
        weight = weights[which]
        numbers = shift(runs.numbers, runs.offsets[run])
        adjoint = 0.0
        if kind == PANEL:
            products = panel_products(runs, run, shift(pulls, row))
            for i in range(PANEL_WIDTH):
                job.vector_adjoints[runs.columns[run + i]] += weights[runs.weights[run + i]] * products[i]
                job.weight_adjoints[runs.weights[run + i]] += vector[runs.columns[run + i]] * products[i]
        elif kind == COLUMN:
            pull = inner_product(numbers, shift(pulls, row), size)
            job.vector_adjoints[column] += weight * pull
            adjoint = pull * vector[column]
        elif kind == ROW:
            add_scaled(weight * pulls[row], numbers, shift(job.vector_adjoints, column), size)
            adjoint = pulls[row] * inner_product(numbers, shift(vector, column), size) if which else 0.0
        elif kind == EVEN_DIAGONAL:
            add_scaled(weight * numbers[0], shift(pulls, row), shift(job.vector_adjoints, column), size)
            adjoint = numbers[0] * inner_product(shift(pulls, row), shift(vector, column), size) if which else 0.0
        elif kind == DIAGONAL:
            whole = size - size % WIDTH
            lanes = splat(0.0)
            for i in range(0, whole, WIDTH):
                pulled = load(numbers, i) * load(pulls, row + i)
                store(job.vector_adjoints, column + i, load(job.vector_adjoints, column + i) + weight * pulled)
                lanes = lanes + pulled * load(vector, column + i)
            adjoint = total(lanes)
            for i in range(whole, size):
                job.vector_adjoints[column + i] += weight * numbers[i] * pulls[row + i]
                adjoint += numbers[i] * pulls[row + i] * vector[column + i]
        else:
            step = int(kind == SCATTERED)
            for i in range(size):
                pull = numbers[step * i] * pulls[runs.indices[row + i]]
                job.vector_adjoints[runs.indices[column + i]] += weight * pull
                adjoint += pull * vector[runs.indices[column + i]]
        job.weight_adjoints[which] += adjoint
        run += PANEL_WIDTH if kind == PANEL else 1
    loose = job.loose
    for i in range(loose.size):
        job.weight_adjoints[loose.weights[i]] += loose.bases[i] * pulls[loose.rows[i]] * vector[loose.columns[i]]


def adjoints_of_product(
    matrix: SparseRuns,
    weights: Weights,
    vector: np.ndarray,
    pulls: np.ndarray,
    vector_adjoints: np.ndarray,
    weight_adjoints: np.ndarray,
) -> Call:
    """Add the derivatives of `pulls` @ matrix @ `vector`, in the vector and in the weights."""
    indices = np.zeros(0, np.int32)
    none = LooseEntries(0, indices, np.zeros(0), indices, indices, indices, matrix.numbers)
    loose = next((loose for loose in weights.loose if loose.numbers is matrix.numbers), none)
    record = _Adjoint(matrix, loose, vector, pulls, vector_adjoints, weight_adjoints)
    return Call(_add_adjoints, record, run_cost(matrix) + loose.size)
