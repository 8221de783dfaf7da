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

from pymc_zigzag.dynamics.leapfrog import LeapfrogScratch, last_gradient, leapfrog_move
from pymc_zigzag.dynamics.records import Problem, ZigzagScratch
from pymc_zigzag.dynamics.zigzag.all_rows import move_rows
from pymc_zigzag.dynamics.zigzag.batched import fits_abreast, move_abreast
from pymc_zigzag.dynamics.zigzag.columns import find_reach
from pymc_zigzag.dynamics.zigzag.row import SHORT_ROW
from pymc_zigzag.jit.compiler import Buffer, as_tuple, check_signals, copy, entry, inline, raw
from pymc_zigzag.jit.foreign import call
from pymc_zigzag.jit.random import exponential, start_stream, uniform
from pymc_zigzag.jit.simd import add, dot
from pymc_zigzag.transitions.zigzag_kernel import draw_momentum

MAX_LEAPFROG = 128  # steps in one run, before any halving


class MovingBlock(NamedTuple):
    """The Gaussian block, and the memory in which it moves."""

    problem: Problem  # its arrays that depend on θ are views of `changing`
    scratch: ZigzagScratch
    rows: int
    density: int  # the handle of (θ, x) -> the model's log density, and its gradient in θ
    conditional: int  # the handle of θ -> `changing`
    changing: Buffer
    x: Buffer
    p: Buffer
    times: Buffer  # room for one for each row


class SplitSettings(NamedTuple):
    """What one draw is to do."""

    step: float  # of the leapfrog
    half_orbit: float  # the leapfrog time after which θ, given the block, turns back
    segments: int  # in the trajectory
    segment_time: float  # of the zigzag in each
    singles: int  # segments with fresh momenta, after the trajectory
    time: float  # of the zigzag in each
    contrast: float  # single segments take time / contrast and time * contrast in turn, for tuning to compare
    jitter: float  # a zigzag's time is scaled by up to 1 ± this
    seed: int


class SplitReport(NamedTuple):
    """What happened in a draw."""

    events: int
    leapfrogs: int
    accept: float  # the mean over the runs
    diverged: bool
    onward: float  # the mean cosine between a half orbit's move and its last momentum
    short_jump: float  # the squared change of θ's gradient over the shorter zigzags
    long_jump: float
    log_density: float  # at the end
    worst_error: float  # the runs' energy error that is largest in size, with its sign
    error: float  # the last run's, or zero if it was rejected
    kinetic: float  # the energy of θ's momentum at the end
    steps_away: int  # the last run's steps at the tuned step size, or zero if it was rejected


@inline
def _log_density(handle_and_x: tuple[int, Buffer], theta: Buffer, output: Buffer) -> bool:
    handle, x = handle_and_x
    return call(handle, (theta, x, output))


density_and_force, move_parameters = leapfrog_move(_log_density)


@inline
def _follow(block: MovingBlock, theta: Buffer) -> None:
    """Make the block's problem the conditional given θ."""
    problem = block.problem
    if not call(block.conditional, (theta, block.changing)):
        raise FloatingPointError
    if problem.precision.size > SHORT_ROW:
        find_reach(problem.precision, block.rows, problem.speeds, problem.reach, block.scratch.q)


@inline
def _refresh(block: MovingBlock, parameters: LeapfrogScratch) -> None:
    """Draw both momenta."""
    stream = block.scratch.stream
    for i in range(parameters.size):
        parameters.r[i] = math.sqrt(2 * exponential(stream)) * math.cos(2 * math.pi * uniform(stream))
    draw_momentum(block.problem.speeds, block.p, 0, block.rows * block.problem.precision.size, stream)


@inline
def _zigzag(block: MovingBlock, time: float) -> int:
    """Move the block, and return the events."""
    if not fits_abreast(block.problem, block.rows):
        return move_rows(block.problem, block.scratch, block.rows, block.x, block.p, time, False)
    for row in range(block.rows):
        block.times[row] = time
    return move_abreast(block.problem, block.scratch, 0, block.rows, block.x, block.p, block.times)


@entry
def draw_split(
    moving: MovingBlock, others: LeapfrogScratch, settings: SplitSettings, theta: Buffer, squares: Buffer
) -> tuple:
    """Update θ, which is padded, and the block's x in place, and return a `SplitReport`.

    The square of θ's gradient after each zigzag is added to `squares`.
    """
    block = raw(moving)
    parameters = raw(others)
    stream = block.scratch.stream
    stride = parameters.stride
    force = parameters.force
    change = parameters.back.force  # free between runs
    start_stream(stream, settings.seed, 0)
    events = leapfrogs = steps_away = 0
    accept = onward = short_jump = long_jump = 0.0
    density = worst_error = error = kinetic = 0.0
    diverged = False
    moved = True
    for segment in range(settings.segments + settings.singles):
        check_signals()
        single = segment >= settings.segments
        longer = (segment - settings.segments) % 2 == 1
        if moved:
            _follow(block, raw(theta))
        if single or segment == 0:
            _refresh(block, parameters)
        time = settings.segment_time
        if single:
            time = settings.time * (settings.contrast if longer else 1 / settings.contrast)
        events += _zigzag(block, time * (1 + settings.jitter * (2 * uniform(stream) - 1)))

        copy(force, change, stride)
        density = density_and_force(parameters, raw(theta), (block.density, block.x), force)
        if not math.isfinite(density + dot(force, force, stride)):
            raise FloatingPointError
        for i in range(parameters.size):
            squares[i] += last_gradient(parameters)[i] ** 2
        add(change, -1.0, force, stride)
        jump = dot(change, change, stride)

        # A single run is half an orbit, give or take a tenth. Those of the trajectory are 0.3 to 0.8 of that.
        length = settings.half_orbit * (0.9 + 0.2 * uniform(stream) if single else 0.3 + 0.5 * uniform(stream))
        steps = min(math.ceil(length / settings.step), MAX_LEAPFROG)
        length = min(length, steps * settings.step)
        energy = 0.5 * dot(parameters.r, parameters.r, stride) - density
        run = move_parameters(parameters, raw(theta), (block.density, block.x), density, length, steps, stream)
        moved = run.moved
        diverged |= run.diverged
        worst_error = run.error if abs(run.error) > abs(worst_error) else worst_error
        error = run.error if moved else 0.0
        kinetic = run.kinetic
        density = kinetic - (energy + error)
        steps_away = steps * moved
        leapfrogs += run.leapfrogs
        accept += run.accept
        if single:
            onward += run.cosine / settings.singles
            short_jump += jump * (not longer)
            long_jump += jump * longer
    accept /= settings.segments + settings.singles
    return as_tuple(
        SplitReport(
            events,
            leapfrogs,
            accept,
            diverged,
            onward,
            short_jump,
            long_jump,
            density,
            worst_error,
            error,
            kinetic,
            steps_away,
        )
    )
