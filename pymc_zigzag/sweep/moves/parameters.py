"""The parameters, by leapfrog steps on a density that sees the data only through a few inner products.

While θ moves, each residual is its present value plus some fixed vectors, its *pieces*, each times the change in one
register. The energy is then a sum over pairs of pieces, whose inner products are gathered once.
"""

import math
from typing import NamedTuple

from pymc_zigzag.jit.compiler import Buffer, copy, entry, inline, kernel, shift
from pymc_zigzag.jit.normal import fill_normal
from pymc_zigzag.jit.random import uniform
from pymc_zigzag.sweep.algebra.strips import clear, inner_product
from pymc_zigzag.sweep.algebra.tape import Tape, run_backward, run_forward
from pymc_zigzag.sweep.moves.program import record_at
from pymc_zigzag.transitions.split.leapfrog import Parameters, drift_straight, last_gradient, leapfrog_move

GATHER, PROBE, MOVE = range(3)  # the inner products alone; the density at `theta`, given them; or the whole move
MOST_STEPS = 64  # in one run
_JITTER = 0.12  # of a run's length, lest it resonate

# The entries of `Leapfrog.tally`. The first five are sums over the runs, and the last four are of the last run.
RUNS, LEAPFROGS, ACCEPTANCE, DIVERGENCES, ONWARD, WORST_ERROR, ERROR, KINETIC, STEPS_AWAY = TALLY = range(9)


class Statistics(NamedTuple):
    """The inner products of pairs of pieces. A segment of the residuals counts as a piece, with a factor of 1."""

    size: int
    pieces: Buffer  # the residuals, and then the pieces
    firsts: Buffer  # where each pair's pieces start
    seconds: Buffer
    lengths: Buffer
    values: Buffer


class Loadings(NamedTuple):
    """Parameters that are stretched too. Each pair multiplies one parameter by a power of one stretch."""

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


class Leapfrog(NamedTuple):
    job: int
    step: float
    time: float
    own: int  # how many entries of θ are the model's; the others are logarithms of stretches, which start at 0
    theta: Buffer
    statistics: Statistics
    density: Density
    parameters: Parameters
    stream: Buffer
    tally: Buffer
    squares: Buffer  # of the gradient, summed over the runs


@kernel
def _drift(parameters: Parameters, density: Density, theta: Buffer, step: float, r: Buffer) -> None:
    """Stretch the loadings by half the stretches' change, shift all of θ, and stretch the loadings again.

    So a shift is always in the loadings' present units. In those of the run's start, the way back would have another
    metric, and the run would not be reversible.
    """
    loadings = density.loadings
    before = loadings.before
    growth = loadings.growth
    copy(theta, before, density.size * (loadings.pairs > 0))
    drift_straight(parameters, density, theta, step, r)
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


@inline
def _gather(move: Leapfrog) -> None:
    statistics = move.statistics
    density = move.density
    for i in range(statistics.size):
        first = shift(statistics.pieces, statistics.firsts[i])
        second = shift(statistics.pieces, statistics.seconds[i])
        statistics.values[i] = inner_product(first, second, statistics.lengths[i])
    copy(density.inputs, move.theta, move.own)
    for i in range(move.own, density.size):
        move.theta[i] = density.inputs[i] = 0.0
    run_forward(density.tape, density.inputs, density.origins)


@entry
def move_by_leapfrog(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    parameters = move.parameters
    size = parameters.size
    if move.job != PROBE:
        _gather(move)
    density = _density_and_force(parameters, move.theta, move.density, parameters.force)
    if move.job != MOVE:
        return
    if not math.isfinite(density + inner_product(parameters.force, parameters.force, size)):
        raise FloatingPointError
    gradient = last_gradient(parameters)
    for i in range(size):
        move.squares[i] += gradient[i] ** 2
    fill_normal(parameters.r, parameters.ahead.r, size, move.stream)
    clear(shift(parameters.r, size), parameters.stride - size)
    time = move.time * (1 + _JITTER * (2 * uniform(move.stream) - 1))
    steps = min(math.ceil(time / move.step), MOST_STEPS)
    run = _move_parameters(
        parameters, move.theta, move.density, density, min(time, steps * move.step), steps, move.stream
    )
    copy(move.theta, move.density.inputs, size)
    tally = move.tally
    tally[RUNS] += 1
    tally[LEAPFROGS] += run.leapfrogs
    tally[ACCEPTANCE] += run.accept
    tally[DIVERGENCES] += run.diverged
    tally[ONWARD] += run.cosine
    tally[WORST_ERROR] = run.error if abs(run.error) > abs(tally[WORST_ERROR]) else tally[WORST_ERROR]
    tally[ERROR] = run.error if run.moved else 0.0
    tally[KINETIC] = run.kinetic
    tally[STEPS_AWAY] = steps * run.moved
