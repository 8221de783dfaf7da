"""The kernel of the Metropolis step and of the Gaussian draw that follows it."""

import math
from typing import NamedTuple

from pymc_zigzag.jit.calls import Linked, record_at, run_linked
from pymc_zigzag.jit.compiler import Buffer, copy, entry, inline, kernel, shift
from pymc_zigzag.jit.normal import fill_normal
from pymc_zigzag.jit.random import exponential, uniform
from pymc_zigzag.jit.vectors import add_scaled, copy_long, inner_product
from pymc_zigzag.sweep.runtime.shared_state import SharedState, Slopes, energy_of, find_gradient, follow, pull

_JITTER = 0.5  # of a proposal's length


class IntegratedRecord(NamedTuple):
    relaxation: float
    period: int  # θ gets a proposal at the first of so many calls
    shared: SharedState
    segment_count: int
    size: int
    coordinates: Buffer
    slopes: Slopes
    constant: int  # which weight holds the terms of the log density that no coordinate enters
    factor: int  # where the precision's lower Cholesky factor starts among the weights
    weight_count: int
    parameter_count: int
    theta: Buffer  # in the state
    root: Buffer  # of the proposal, by row
    renewing: Linked  # all that depends on θ
    restoring: Linked  # all that depends on the weights
    kept_weights: Buffer
    kept_theta: Buffer
    white: Buffer  # the coordinates' distance from their conditional mean, whitened
    new_white: Buffer
    noise: Buffer
    calls: Buffer  # one count, like the next
    accepted: Buffer


@kernel
def _integrate(move: IntegratedRecord, weights: Buffer, white: Buffer) -> float:
    """Fill `white`, and return the log density with the coordinates integrated out."""
    size = move.size
    find_gradient(move.shared, move.slopes, 0, size, weights, white)
    for i in range(size):
        row = shift(weights, move.factor + i * size)
        white[i] = (white[i] - inner_product(row, white, i)) / row[i]
    energy = 0.0
    for segment in range(move.segment_count):
        pull(move.shared, segment, weights)
        energy += energy_of(move.shared, segment)
    return weights[move.constant] - energy + 0.5 * inner_product(white, white, size)


@inline
def _propose(move: IntegratedRecord, weights: Buffer, density: float) -> None:
    """A step in a random direction. Either way, `new_white` is then that of the present θ."""
    count = move.parameter_count
    stream = move.shared.stream
    copy(move.theta, move.kept_theta, count)
    copy_long(weights, move.kept_weights, move.weight_count)
    fill_normal(move.noise, move.new_white, count, stream)
    length = (1 + _JITTER * (2 * uniform(stream) - 1)) / math.sqrt(inner_product(move.noise, move.noise, count))
    for i in range(count):
        move.theta[i] += length * inner_product(shift(move.root, i * count), move.noise, count)
    run_linked(move.renewing)
    if exponential(stream) > density - _integrate(move, weights, move.new_white) > -math.inf:
        move.accepted[0] += 1
        return
    copy(move.kept_theta, move.theta, count)
    copy_long(move.kept_weights, weights, move.weight_count)
    run_linked(move.restoring)
    copy_long(move.white, move.new_white, move.size)


@entry
def move_integrated(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    size = move.size
    density = _integrate(move, weights, move.white)
    if not math.isfinite(density):
        raise FloatingPointError
    if move.calls[0] % move.period == 0:
        _propose(move, weights, density)
    else:
        copy_long(move.white, move.new_white, size)
    move.calls[0] += 1
    change = move.new_white
    for i in range(size):
        change[i] = move.relaxation * move.white[i] - change[i]
    fill_normal(move.noise, move.white, size, shared.stream)
    add_scaled(math.sqrt(1 - move.relaxation**2), move.noise, change, size)
    for i in range(size - 1, -1, -1):
        row = shift(weights, move.factor + i * size)
        change[i] /= row[i]
        add_scaled(-change[i], row, change, i)
        shared.u[move.coordinates[i]] += change[i]
    follow(shared, move.slopes, 0, weights, change)
