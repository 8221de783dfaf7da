"""The kernels of the Gaussian draw."""

import math
from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, shift
from pymc_zigzag.jit.normal import fill_normal
from pymc_zigzag.jit.vectors import add_scaled, clear, inner_product
from pymc_zigzag.sweep.algebra.cholesky import SparseFactor, factorise, solve_lower, solve_upper
from pymc_zigzag.sweep.algebra.sparse_runs import SparseRuns, add_product
from pymc_zigzag.sweep.runtime.shared_state import SharedState


class GaussianRecord(NamedTuple):
    relaxation: float  # a draw's correlation with the value that it replaces, given the rest (Adler, 1981)
    shared: SharedState
    coordinates: Buffer
    shares: int
    gradients: Buffer  # the energy's, from each share of the residuals
    stride: int
    precision: SparseRuns  # one column: the entries of `factor`
    factor: SparseFactor
    weight_count: int
    weights: Buffer  # which of them the precision reads
    factorised_at: Buffer  # their values when it was last factorised
    change: Buffer
    solved: Buffer
    noise: Buffer
    log_integral: Buffer  # of the density over these coordinates, in units of its present value


@inline
def _whiten_gradient(move: GaussianRecord, weights: Buffer) -> None:
    """Put L⁻¹ times the energy's gradient in `solved`."""
    shared = move.shared
    factor = move.factor
    size = factor.size
    stale = False
    for i in range(move.weight_count):
        stale |= move.factorised_at[i] != weights[move.weights[i]]
        move.factorised_at[i] = weights[move.weights[i]]
    if stale:
        clear(factor.values, factor.starts[size])
        add_product(move.precision, 0, False, weights, shared.u, factor.values)
        if not factorise(factor):
            move.factorised_at[0] = math.nan
            raise FloatingPointError
    for share in range(1, move.shares):
        add_scaled(1.0, shift(move.gradients, share * move.stride), move.gradients, size)
    for i in range(size):
        move.solved[i] = move.gradients[factor.order[i]]
    solve_lower(factor, move.solved)


@entry
def integrate_gaussian(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    factor = move.factor
    _whiten_gradient(move, weights)
    result = 0.5 * (inner_product(move.solved, move.solved, factor.size) + factor.size * math.log(2 * math.pi))
    for i in range(factor.size):
        result += math.log(factor.values[factor.starts[i]])
    move.log_integral[0] = result


@entry
def draw_gaussian(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    factor = move.factor
    size = factor.size
    fill_normal(move.noise, move.solved, size, shared.stream)
    _whiten_gradient(move, weights)
    spread = math.sqrt(1 - move.relaxation**2)
    for i in range(size):
        move.solved[i] = spread * move.noise[i] - (1 - move.relaxation) * move.solved[i]
    solve_upper(factor, move.solved)
    for i in range(size):
        move.change[factor.order[i]] = move.solved[i]
        shared.u[move.coordinates[factor.order[i]]] += move.solved[i]
