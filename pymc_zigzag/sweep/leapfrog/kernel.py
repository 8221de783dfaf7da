"""The kernel of one run."""

import math
from typing import NamedTuple

from pymc_zigzag.dynamics.leapfrog import LeapfrogScratch, drift_straight, last_gradient, leapfrog_move
from pymc_zigzag.jit.calls import Linked, record_at, run_linked
from pymc_zigzag.jit.compiler import Buffer, copy, entry, inline, kernel, shift
from pymc_zigzag.jit.normal import fill_normal
from pymc_zigzag.jit.random import uniform
from pymc_zigzag.jit.vectors import clear, inner_product

MOST_STEPS = 64  # in one run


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


class Loadings(NamedTuple):
    """Parameters that are stretched too. Each pair multiplies one parameter by a power of one stretch."""

    pairs: int
    parameters: Buffer  # places in θ
    stretches: Buffer
    powers: Buffer
    before: Buffer  # scratch: θ before a drift
    growth: Buffer  # scratch: by parameter, the logarithm of its factor in half a drift


class Landscape(NamedTuple):
    """The calls read the state, and leave the log density in `value` and its derivatives in `adjoints`."""

    size: int
    places: Buffer  # of θ, in the state and in `adjoints`
    state: Buffer
    calls: Linked
    value: Buffer
    adjoints: Buffer
    loadings: Loadings


class LeapfrogRecord(NamedTuple):
    step: float  # zero to leave the density and its gradient in `scratch.output`, and not move
    time: float
    jitter: float  # of the time, lest it resonate
    theta: Buffer
    landscape: Landscape
    scratch: LeapfrogScratch
    stream: Buffer
    tally: Tally
    squares: Buffer  # of the gradient, summed over the runs


@kernel
def _drift(scratch: LeapfrogScratch, landscape: Landscape, theta: Buffer, step: float, r: Buffer) -> None:
    """Stretch the loadings by half the stretches' change, shift all of θ, and stretch the loadings again.

    So a shift is always in the loadings' present units. In those of the run's start, the way back would have another
    metric, and the run would not be reversible.
    """
    loadings = landscape.loadings
    before = loadings.before
    growth = loadings.growth
    copy(theta, before, landscape.size * (loadings.pairs > 0))
    drift_straight(scratch, landscape, theta, step, r)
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
def _put(landscape: Landscape, theta: Buffer) -> None:
    for i in range(landscape.size):
        landscape.state[landscape.places[i]] = theta[i]


@kernel
def _log_density(landscape: Landscape, theta: Buffer, output: Buffer) -> bool:
    """With the Jacobian of the drifts, and with what the loadings bring to their stretches' gradient."""
    _put(landscape, theta)
    run_linked(landscape.calls)
    output[0] = landscape.value[0]
    gradient = shift(output, 1)
    for i in range(landscape.size):
        gradient[i] = landscape.adjoints[landscape.places[i]]
    loadings = landscape.loadings
    for i in range(loadings.pairs):
        j = loadings.parameters[i]
        gradient[loadings.stretches[i]] += loadings.powers[i] * (gradient[j] * theta[j] + 1)
        output[0] += loadings.powers[i] * theta[loadings.stretches[i]]
    return math.isfinite(output[0])


_density_and_force, _move_parameters = leapfrog_move(_log_density, _drift)


@entry
def move_by_leapfrog(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    scratch = move.scratch
    landscape = move.landscape
    size = scratch.size
    for i in range(size):
        move.theta[i] = landscape.state[landscape.places[i]]
    density = _density_and_force(scratch, move.theta, landscape, scratch.force)
    if move.step == 0:
        return
    if not math.isfinite(density + inner_product(scratch.force, scratch.force, size)):
        raise FloatingPointError
    gradient = last_gradient(scratch)
    for i in range(size):
        move.squares[i] += gradient[i] ** 2
    fill_normal(scratch.r, scratch.ahead.r, size, move.stream)
    clear(shift(scratch.r, size), scratch.stride - size)
    time = move.time * (1 + move.jitter * (2 * uniform(move.stream) - 1))
    steps = min(math.ceil(time / move.step), MOST_STEPS)
    run = _move_parameters(scratch, move.theta, landscape, density, min(time, steps * move.step), steps, move.stream)
    _put(landscape, move.theta)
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
