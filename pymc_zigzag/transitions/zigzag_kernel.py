"""Draws of each row, compiled: Zigzag-NUTS, Zigzag-HMC or Markovian zigzag."""

import math
from typing import NamedTuple

from pymc_zigzag.dynamics.constraints import problem_constraints, settle
from pymc_zigzag.dynamics.records import EVENTS, Problem, State, ZigzagScratch, state_at
from pymc_zigzag.dynamics.zigzag.batched import move_abreast
from pymc_zigzag.dynamics.zigzag.events import EVENT_WORK, System, spend
from pymc_zigzag.dynamics.zigzag.row import advance, begin, row_system
from pymc_zigzag.jit.compiler import Buffer, copy, entry, inline, raw, shift
from pymc_zigzag.jit.random import laplace, sign, start_stream, uniform
from pymc_zigzag.jit.simd import WIDTH, load, store
from pymc_zigzag.transitions.nuts_tree import TreeEnd, no_u_turn

NUTS, HMC, MARKOVIAN = range(3)
_REFRESH_WORK = 16  # of drawing one magnitude, in the units of `spend`


class ZigzagSettings(NamedTuple):
    """What a batch of draws is to do."""

    method: int
    times: Buffer  # by row
    jitter: float  # a time is scaled by up to 1 ± this, lest it resonate with a box
    refresh: float  # HMC redraws the momentum's magnitudes at this interval
    reversal: float  # the chance that a Markovian velocity reverses before a draw
    seeds: Buffer  # by draw


class Tallies(NamedTuple):
    """What happened in one thread's rows, by draw. All start at zero."""

    events: Buffer
    depth: Buffer  # of the deepest tree
    cut_short: Buffer  # whether a tree met the depth limit


@inline
def _leaf(system_and_time: tuple[System, float], end: Buffer) -> float:
    system, time = system_and_time
    advance(system, state_at(end, system.scratch.stride), time)
    return 0.0  # the energy is conserved exactly


_grow_tree = no_u_turn(_leaf)


@inline
def _begin_draw(settings: ZigzagSettings, draw: int, row: int, stream: Buffer) -> float:
    """Start the stream of one row in one draw, and return its time."""
    start_stream(stream, settings.seeds[draw], row)
    return settings.times[row] * (1 + settings.jitter * (2 * uniform(stream) - 1))


@inline
def draw_momentum(speeds: Buffer, p: Buffer, first: int, last: int, stream: Buffer) -> None:
    """Fill p[first:last] with Laplace draws, in the units that go with the speeds."""
    for i in range(first, last):
        p[i] = laplace(stream) / speeds[i] if speeds[i] else 0.0


@inline
def _draw_velocity(system: System, state: State, speeds: Buffer, signs: Buffer, reversal: float) -> None:
    stream = system.scratch.stream
    for i in range(system.precision.size):
        direction = math.copysign(1.0, signs[i] * (uniform(stream) - reversal)) if system.markovian else sign(stream)
        state.v[i] = speeds[i] * direction


@inline
def _draw_magnitudes(system: System, state: State) -> None:
    for i in range(system.precision.size):
        v = state.v[i]
        state.p[i] = abs(laplace(system.scratch.stream)) / (1.0 if system.markovian else v) if v else 0.0


@inline
def _reverse(state: State, into: State, stride: int) -> None:
    for i in range(0, stride, WIDTH):
        store(into.x, i, load(state.x, i))
        store(into.gradient, i, load(state.gradient, i))
        store(into.p, i, 0.0 - load(state.p, i))
        store(into.slope, i, 0.0 - load(state.slope, i))
        store(into.v, i, 0.0 - load(state.v, i))


@inline
def _run_tree(system: System, state: State, time: float, tree: Buffer) -> TreeEnd:
    """Grow a no-U-turn tree from the state, which is the scratch's `front`. The draw's offset goes into `chosen`."""
    scratch = system.scratch
    _reverse(state, state_at(scratch.rear, scratch.stride), scratch.stride)
    return _grow_tree((system, time), scratch.front, scratch.rear, scratch.stride, tree, scratch.stream, scratch.chosen)


@inline
def _run_trajectory(system: System, state: State, time: float, refresh: float) -> None:
    size = system.precision.size
    while time > refresh:
        advance(system, state, refresh)
        _draw_magnitudes(system, state)
        spend(system.scratch, size, _REFRESH_WORK * size)
        time -= refresh
    advance(system, state, time)


@entry
def draw_rows(
    problem: Problem,
    scratch: ZigzagScratch,
    settings: ZigzagSettings,
    first: int,
    last: int,
    start: Buffer,
    draws: Buffer,
    tallies: Tallies,
    tree: Buffer,
    signs: Buffer,
) -> None:
    """Fill rows `first` to `last` of each draw, going on from `start`. Markovian zigzag reads and updates `signs`."""
    rows = raw(problem)
    size = rows.precision.size
    state = state_at(raw(scratch.front), scratch.stride)
    for draw in range(len(draws)):
        now = shift(raw(draws), draw * start.size)
        previous = shift(now, -start.size) if draw else raw(start)
        for row in range(first, last):
            system = row_system(rows, raw(scratch), row, settings.method == MARKOVIAN)
            before = shift(previous, row * size)
            position = shift(now, row * size)
            row_signs = shift(raw(signs), row * size)
            time = _begin_draw(raw(settings), draw, row, system.scratch.stream)
            _draw_velocity(system, state, shift(rows.speeds, row * size), row_signs, settings.reversal)
            _draw_magnitudes(system, state)
            begin(system, rows, row, before, state)
            if settings.method == NUTS:
                outcome = _run_tree(system, state, time, raw(tree))
                tallies.depth[draw] = max(tallies.depth[draw], outcome.depth)
                tallies.cut_short[draw] |= outcome.cut_short
            else:
                _run_trajectory(system, state, time, settings.refresh)
            copy(before, position, size)
            moved = system.scratch.chosen if settings.method == NUTS else state.x
            if not settle(problem_constraints(rows, row), moved, position):
                copy(before, position, size)  # it ended within rounding of a face
            if system.markovian:
                for i in range(size):
                    row_signs[i] = math.copysign(1.0, state.v[i])
            tallies.events[draw] += system.scratch.counts[EVENTS]
            spend(system.scratch, size, EVENT_WORK + size)


@entry
def draw_abreast(
    problem: Problem,
    scratch: ZigzagScratch,
    settings: ZigzagSettings,
    first: int,
    last: int,
    start: Buffer,
    draws: Buffer,
    tallies: Tallies,
    times: Buffer,
    p: Buffer,
) -> None:
    """As `draw_rows`, for HMC on rows that fit abreast. `times` and `p` are room for the rows' times and momenta."""
    rows = raw(problem)
    size = rows.precision.size
    stream = raw(scratch.stream)
    for draw in range(len(draws)):
        now = shift(raw(draws), draw * start.size)
        previous = shift(now, -start.size) if draw else raw(start)
        copy(shift(previous, first * size), shift(now, first * size), (last - first) * size)
        for row in range(first, last):
            times[row] = _begin_draw(raw(settings), draw, row, stream)
            draw_momentum(rows.speeds, raw(p), row * size, (row + 1) * size, stream)
        tallies.events[draw] = move_abreast(rows, raw(scratch), first, last, now, raw(p), raw(times))
