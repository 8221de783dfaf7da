"""The kernels of the parameters' move."""

import math
from typing import NamedTuple

from pymc_zigzag.dynamics.leapfrog import LeapfrogScratch, drift_straight, last_gradient, leapfrog_move
from pymc_zigzag.jit.compiler import Buffer, copy, entry, floats_at, inline, kernel, shift
from pymc_zigzag.jit.normal import fill_normal
from pymc_zigzag.jit.random import uniform
from pymc_zigzag.jit.vectors import clear, inner_product
from pymc_zigzag.sweep.algebra.tape import Tape, run_backward, run_forward
from pymc_zigzag.sweep.runtime.calls import record_at

MOST_STEPS = 64  # in one run
_JITTER = 0.12  # of a run's length, lest it resonate


class Tally(NamedTuple):
    """One number each. The first five are sums over a draw's runs, and the last three are of its last run."""

    runs: Buffer
    leapfrogs: Buffer
    acceptance: Buffer
    divergences: Buffer
    cosines: Buffer
    worst_error: Buffer
    error: Buffer
    kinetic: Buffer
    steps_away: Buffer


class InnerProducts(NamedTuple):
    """Of pairs of pieces. A segment of the residuals counts as a piece, with a factor of 1."""

    size: int
    firsts: Buffer  # the addresses of each pair's pieces
    seconds: Buffer
    lengths: Buffer
    values: Buffer
    stretch_count: int
    stretches: Buffer  # their logarithms, which start at 0


class Loadings(NamedTuple):
    """LeapfrogScratch that are stretched too. Each pair multiplies one parameter by a power of one stretch."""

    pairs: int
    parameters: Buffer  # places in θ
    stretches: Buffer
    powers: Buffer
    before: Buffer  # scratch: θ before a drift
    growth: Buffer  # scratch: by parameter, the logarithm of its factor in half a drift


class Density(NamedTuple):
    """The tape's first output, less the energy: a sum of terms, each a statistic times three other outputs."""

    size: int  # of θ; the tape's further inputs are held
    loadings: Loadings
    tape: Tape
    inputs: Buffer
    factors: Buffer  # the outputs, less their `origins`
    changes: int  # from this output on, a factor is a change since the move began
    origins: Buffer
    adjoints: Buffer
    gradient: Buffer
    terms: int
    shares: Buffer  # a half for a piece with itself, and otherwise 1
    statistics: Buffer  # which
    precisions: Buffer  # which factors
    lefts: Buffer
    rights: Buffer
    values: Buffer  # of the statistics


class LeapfrogRecord(NamedTuple):
    step: float  # zero to leave the density and its gradient in `scratch.output`, and not move
    time: float
    theta: Buffer
    density: Density
    scratch: LeapfrogScratch
    stream: Buffer
    tally: Tally
    squares: Buffer  # of the gradient, summed over the runs


@kernel
def _drift(scratch: LeapfrogScratch, density: Density, theta: Buffer, step: float, r: Buffer) -> None:
    """Stretch the loadings by half the stretches' change, shift all of θ, and stretch the loadings again.

    So a shift is always in the loadings' present units. In those of the run's start, the way back would have another
    metric, and the run would not be reversible.
    """
    loadings = density.loadings
    before = loadings.before
    growth = loadings.growth
    copy(theta, before, density.size * (loadings.pairs > 0))
    drift_straight(scratch, density, theta, step, r)
    for i in range(loadings.pairs):
        stretch = loadings.stretches[i]
        growth[loadings.parameters[i]] += 0.5 * loadings.powers[i] * (theta[stretch] - before[stretch])
    for i in range(loadings.pairs):
        j = loadings.parameters[i]
        if growth[j] != 0:
            factor = math.exp(growth[j])
            theta[j] = (before[j] * factor + (theta[j] - before[j])) * factor
            growth[j] = 0.0


@inline
def _follow_loadings(density: Density, theta: Buffer) -> float:
    """Add to the stretches' gradient what their loadings bring. Return the logarithm of the drifts' Jacobian."""
    loadings = density.loadings
    gradient = density.gradient
    log_jacobian = 0.0
    for i in range(loadings.pairs):
        j = loadings.parameters[i]
        gradient[loadings.stretches[i]] += loadings.powers[i] * (gradient[j] * theta[j] + 1)
        log_jacobian += loadings.powers[i] * theta[loadings.stretches[i]]
    return log_jacobian


@kernel
def _log_density(density: Density, theta: Buffer, output: Buffer) -> bool:
    factors = density.factors
    adjoints = density.adjoints
    copy(theta, density.inputs, density.size)
    run_forward(density.tape, density.inputs, factors)
    for i in range(density.changes, density.tape.output_count):
        factors[i] -= density.origins[i]
    clear(adjoints, density.tape.output_count)
    result = factors[0]
    for term in range(density.terms):
        statistic = density.shares[term] * density.values[density.statistics[term]]
        precision = factors[density.precisions[term]]
        left = factors[density.lefts[term]]
        right = factors[density.rights[term]]
        result -= statistic * precision * left * right
        adjoints[density.precisions[term]] -= statistic * left * right
        adjoints[density.lefts[term]] -= statistic * precision * right
        adjoints[density.rights[term]] -= statistic * precision * left
    adjoints[0] = 1.0
    run_backward(density.tape, adjoints, density.gradient)
    result += _follow_loadings(density, theta)
    output[0] = result
    copy(density.gradient, shift(output, 1), density.size)
    return math.isfinite(result)


_density_and_force, _move_parameters = leapfrog_move(_log_density, _drift)


@entry
def gather_inner_products(pointer: Buffer, weights: Buffer) -> None:
    products = record_at(pointer)
    for i in range(products.size):
        first = floats_at(products.firsts[i])
        products.values[i] = inner_product(first, floats_at(products.seconds[i]), products.lengths[i])
    clear(products.stretches, products.stretch_count)


@entry
def move_by_leapfrog(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    scratch = move.scratch
    size = scratch.size
    copy(move.density.inputs, move.theta, size)
    density = _density_and_force(scratch, move.theta, move.density, scratch.force)
    if move.step == 0:
        return
    if not math.isfinite(density + inner_product(scratch.force, scratch.force, size)):
        raise FloatingPointError
    gradient = last_gradient(scratch)
    for i in range(size):
        move.squares[i] += gradient[i] ** 2
    fill_normal(scratch.r, scratch.ahead.r, size, move.stream)
    clear(shift(scratch.r, size), scratch.stride - size)
    time = move.time * (1 + _JITTER * (2 * uniform(move.stream) - 1))
    steps = min(math.ceil(time / move.step), MOST_STEPS)
    run = _move_parameters(scratch, move.theta, move.density, density, min(time, steps * move.step), steps, move.stream)
    copy(move.theta, move.density.inputs, size)
    tally = move.tally
    tally.runs[0] += 1
    tally.leapfrogs[0] += run.leapfrogs
    tally.acceptance[0] += run.accept
    tally.divergences[0] += run.diverged
    tally.cosines[0] += run.cosine
    tally.worst_error[0] = run.error if abs(run.error) > abs(tally.worst_error[0]) else tally.worst_error[0]
    tally.error[0] = run.error if run.moved else 0.0
    tally.kinetic[0] = run.kinetic
    tally.steps_away[0] = steps * run.moved


class Cells(NamedTuple):
    """Cells between two bounds that move."""

    size: int
    coordinates: Buffer
    lower: Buffer
    upper: Buffer
    places: Buffer


@entry
def divide_by_widths(pointer: Buffer, weights: Buffer) -> None:
    cells = record_at(pointer)
    for i in range(cells.size):
        j = cells.coordinates[i]
        cells.places[j] /= cells.upper[j] - cells.lower[j]
