"""One draw of split HMC, compiled: leapfrog on the parameters and exact zigzag on the block, in turn.

Zhang, Nishimura et al., "Accelerating Bayesian inference of dependency between mixed-type biological traits". Zigzag
keeps the total energy exactly, so each run of leapfrog steps is accepted or reversed on its own, and a rejection never
wastes the block's move.

A draw is one trajectory that carries both momenta through several segments, which moves locations far, and then some
single segments with fresh momenta whose leapfrog run is half an orbit. Those overrelax the parameters, and let the
block's energy change, which scales and correlations need.
"""

import math
from typing import NamedTuple

from pymc_zigzag.dynamics.abreast import fits_abreast, move_abreast
from pymc_zigzag.dynamics.columns import find_reach
from pymc_zigzag.dynamics.foreign import call
from pymc_zigzag.dynamics.jit import Buffer, check_signals, copy, entry, inline, kernel, raw, shift
from pymc_zigzag.dynamics.lanes import WIDTH, load, splat, store, total
from pymc_zigzag.dynamics.layout import Engine, Problem
from pymc_zigzag.dynamics.motion import SHORT_ROW
from pymc_zigzag.dynamics.streams import exponential, start_stream, uniform
from pymc_zigzag.dynamics.trajectory import move_rows
from pymc_zigzag.transitions.rows import draw_momentum
from pymc_zigzag.transitions.tree import MAX_ENERGY_ERROR

MAX_LEAPFROG = 128
VECTORS = 7  # in `Parameters.scratch`


class Parameters(NamedTuple):
    """The model's other continuous variables θ, whose momentum r is standard normal and moves them by `root` @ r."""

    size: int
    stride: int
    density: int  # the handle of (θ, x) -> log density, its gradient
    conditional: int  # the handle of θ -> the arrays of the block's Problem that change
    conditional_output: Buffer
    dense: bool
    root: Buffer  # a vector, or padded columns and then padded rows
    scratch: Buffer


class Schedule(NamedTuple):
    step: float
    half_orbit: float  # the leapfrog time after which θ, given the block, turns back
    time: float  # of a single segment's zigzag
    jitter: float
    spread: float  # single segments take time / spread and time * spread in turn, for tuning to compare
    segments: int  # in the trajectory
    segment_time: float
    singles: int
    seed: int


class Report(NamedTuple):
    events: int
    leapfrogs: int
    accept: float
    diverged: bool
    onward: float  # the mean cosine between a half orbit's move and its last momentum
    short_jump: float  # the squared change of θ's gradient over the shorter zigzags
    long_jump: float


@inline
def _dot(a: Buffer, b: Buffer, stride: int) -> float:
    lanes = splat(0.0)
    for i in range(0, stride, WIDTH):
        lanes = lanes + load(a, i) * load(b, i)
    return total(lanes)


@inline
def _add(into: Buffer, factor: float, vector: Buffer, stride: int) -> None:
    for i in range(0, stride, WIDTH):
        store(into, i, load(into, i) + factor * load(vector, i))


@kernel
def _add_root(parameters: Parameters, into: Buffer, factor: float, vector: Buffer, transposed: bool) -> None:
    size, stride = parameters.size, parameters.stride
    if parameters.dense:
        for j in range(size):
            _add(into, factor * vector[j], shift(parameters.root, (transposed * size + j) * stride), stride)
    else:
        for i in range(0, stride, WIDTH):
            store(into, i, load(into, i) + factor * load(parameters.root, i) * load(vector, i))


@kernel
def _evaluate(parameters: Parameters, theta: Buffer, x: Buffer, force: Buffer) -> float:
    """Return the log density, and put its gradient, in the momentum's units, in `force`."""
    output = shift(parameters.scratch, (VECTORS - 1) * parameters.stride)
    if not call(parameters.density, (theta, x, output)):
        return -math.inf
    for i in range(0, parameters.stride, WIDTH):
        store(force, i, 0.0)
    _add_root(parameters, force, 1.0, shift(output, 1), True)
    return output[0]


@kernel
def _leapfrog(
    parameters: Parameters, theta: Buffer, x: Buffer, density: float, time: float, steps: int, stream: Buffer
) -> tuple[float, float, bool]:
    """Return the energy error, the cosine for `Report.onward`, and whether θ moved."""
    stride, scratch, step = parameters.stride, parameters.scratch, time / steps
    r = scratch  # the force follows it, and is copied with it
    new_r, new_force = shift(scratch, 2 * stride), shift(scratch, 3 * stride)
    new_theta, way = shift(scratch, 4 * stride), shift(scratch, 5 * stride)
    copy(r, new_r, 2 * stride)
    copy(theta, new_theta, stride)
    for i in range(0, stride, WIDTH):
        store(way, i, 0.0)
    before, error = 0.5 * _dot(r, r, stride) - density, math.inf
    for _ in range(steps):
        _add(new_r, 0.5 * step, new_force, stride)
        _add(way, step, new_r, stride)
        _add_root(parameters, new_theta, step, new_r, False)
        density = _evaluate(parameters, new_theta, x, new_force)
        _add(new_r, 0.5 * step, new_force, stride)
        error = 0.5 * _dot(new_r, new_r, stride) - density - before
        # The test is the same along the reversed run: where the density fails, not how the energy strays.
        if not math.isfinite(error):
            error = math.inf
            break
    onward = _dot(way, new_r, stride) / math.sqrt(_dot(way, way, stride) * _dot(new_r, new_r, stride))
    accepted = exponential(stream) > error
    if accepted:
        copy(new_r, r, 2 * stride)
        copy(new_theta, theta, stride)
    else:
        _add(r, -2.0, r, stride)
    return error, onward if accepted else 0.0, accepted


@entry
def draw_split(
    problem: Problem,
    engine: Engine,
    rows: int,
    others: Parameters,
    plan: Schedule,
    theta: Buffer,
    x: Buffer,
    p: Buffer,
    squares: Buffer,
) -> Report:
    """Update θ, which is padded, and x in place. Add the squares of θ's gradient after each zigzag to `squares`.

    `p` is scratch, for a momentum and then a time for each row.
    """
    block, memory, parameters, stream = raw(problem), raw(engine), raw(others), raw(engine.stream)
    stride, size = parameters.stride, rows * block.matrix.size
    r, force, old_force = parameters.scratch, shift(parameters.scratch, stride), shift(parameters.scratch, 3 * stride)
    gradient = shift(parameters.scratch, (VECTORS - 1) * stride + 1)
    start_stream(stream, plan.seed, 0)
    events, leapfrogs, accept, diverged, onward, short_jump, long_jump = 0, 0, 0.0, False, 0.0, 0.0, 0.0
    moved = True
    for segment in range(plan.segments + plan.singles):
        check_signals()
        single = segment >= plan.segments
        if moved:
            if not call(parameters.conditional, (raw(theta), parameters.conditional_output)):
                raise FloatingPointError
            if block.matrix.size > SHORT_ROW:
                find_reach(block.matrix, rows, block.speeds, block.reach, memory.q)
        if single or segment == 0:
            for i in range(parameters.size):
                r[i] = math.sqrt(2 * exponential(stream)) * math.cos(2 * math.pi * uniform(stream))
            draw_momentum(block.speeds, raw(p), 0, size, stream)
        longer = (segment - plan.segments) % 2 == 1
        time = plan.time * (plan.spread if longer else 1 / plan.spread) if single else plan.segment_time
        time *= 1 + plan.jitter * (2 * uniform(stream) - 1)
        if fits_abreast(block, rows):
            for row in range(rows):
                p[size + row] = time
            events += move_abreast(block, memory, 0, rows, raw(x), raw(p), shift(raw(p), size))
        else:
            events += move_rows(block, memory, rows, raw(x), raw(p), time, False)
        copy(force, old_force, stride)
        density = _evaluate(parameters, raw(theta), raw(x), force)
        if not math.isfinite(density + _dot(force, force, stride)):
            raise FloatingPointError
        for i in range(parameters.size):
            squares[i] += gradient[i] ** 2
        length = plan.half_orbit * (0.9 + 0.2 * uniform(stream) if single else 0.3 + 0.5 * uniform(stream))
        _add(old_force, -1.0, force, stride)
        jump = _dot(old_force, old_force, stride)
        steps = min(math.ceil(length / plan.step), MAX_LEAPFROG)
        error, cosine, moved = _leapfrog(
            parameters, raw(theta), raw(x), density, min(length, steps * plan.step), steps, stream
        )
        leapfrogs, accept, diverged = (
            leapfrogs + steps,
            accept + math.exp(-max(error, 0.0)),
            diverged or error > MAX_ENERGY_ERROR,
        )
        if single:
            onward += cosine / plan.singles
            short_jump, long_jump = short_jump + jump * (not longer), long_jump + jump * longer
    return Report(events, leapfrogs, accept / (plan.segments + plan.singles), diverged, onward, short_jump, long_jump)
