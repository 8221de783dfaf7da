"""Exact dynamics with Gaussian momentum: Pakman and Paninski (2014), "Exact Hamiltonian Monte Carlo for truncated
multivariate Gaussians".

With Φ as the mass matrix, every linear function of x moves by v sin t + a (1 - cos t), where v is its velocity and a
its distance to the mean. So the faces are followed as further coordinates, and a bounce costs one pass over them all.
Time is kept as τ = tan(t / 2): sin t and cos t are rational in it, and a hit is the root of a quadratic.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.dynamics.records import Faces, padded_size
from pymc_zigzag.jit.compiler import Buffer, check_signals, copy, inline, kernel, shift
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, below, load, lowest_bit, maximum, padded, store
from pymc_zigzag.jit.vectors import add_scaled

MAX_BOUNCES = 10**7  # in one draw of one row
_WORK_BETWEEN_POLLS = 2**24  # in coordinates touched: some milliseconds
_CACHED_ENTRIES = 2**25  # 256 MiB, touched only as walls are met
_BOUNCE_WORK = 32  # a bounce's fixed cost, in coordinates touched
_LONGEST_LEG = 2.0  # of time; τ is infinite at π
_NONE = -1
_KICKS_ROW, _WORK = range(2)  # in `HarmonicScratch.counts`


class Oscillators(NamedTuple):
    """All rows. The distance from x to the mean is `toward` - Σ `gradient`."""

    size: int  # coordinates in a row
    step: int  # from one row's matrices to the next
    covariance: Buffer  # Σ, zero where frozen
    root: Buffer  # lower triangular, with rootᵀ root = Σ
    faces: Faces
    lower: Buffer  # the bounds, less x
    upper: Buffer
    room: Buffer  # b - A x
    toward: Buffer
    gradient: Buffer
    noise: Buffer  # standard normal
    times: Buffer  # by row


class HarmonicScratch(NamedTuple):
    """One thread's memory. Each vector has a row's coordinates, then its faces; `x` is an offset from the start."""

    x: Buffer
    v: Buffer  # the velocity
    a: Buffer  # the distance to the mean
    lower: Buffer
    upper: Buffer
    kicks: Buffer  # for recent walls, the covariance of each coordinate and face with that wall
    owners: Buffer  # the wall that each of the kicks belongs to
    slots: int  # how many kicks there is room for
    counts: Buffer  # the row that the kicks belong to, and the work since the last poll
    stop: Buffer  # set by another thread to end this one


def new_harmonic_scratch(size: int, faces: Faces) -> HarmonicScratch:
    """Memory for any one row of `size` coordinates."""
    length = size + int(np.diff(faces.row_starts).max())
    slots = 0 if length == size else max(1, min(length, _CACHED_ENTRIES // length))
    x, v, a, lower, upper = (aligned_zeros(padded(length)) for _ in range(5))
    return HarmonicScratch(
        x,
        v,
        a,
        lower,
        upper,
        kicks=np.empty(slots * length),
        owners=np.empty(slots, np.int64),
        slots=slots,
        counts=np.array([_NONE, 0], np.int64),
        stop=np.zeros(1, np.int64),
    )


@inline
def forget_kicks(scratch: HarmonicScratch) -> None:
    """For a caller that has changed the covariance or the faces in place."""
    scratch.counts[_KICKS_ROW] = _NONE


@inline
def _add(scale: float, vector: Buffer, into: Buffer, size: int) -> None:
    if scale != 0:
        add_scaled(scale, vector, into, size)


@kernel
def _extend(faces: Faces, row: int, vector: Buffer, size: int) -> None:
    """Append A times the vector to the vector."""
    first = faces.row_starts[row]
    for j in range(first, faces.row_starts[row + 1]):
        product = 0.0
        for place in range(faces.starts[j], faces.starts[j + 1]):
            product += faces.values[place] * vector[faces.columns[place]]
        vector[size + j - first] = product


@inline
def _begin(rows: Oscillators, scratch: HarmonicScratch, row: int, length: int) -> None:
    """Load a row, and turn its noise into a velocity."""
    size = rows.size
    offset = row * rows.size
    matrix = row * rows.step
    for i in range(padded_size(length)):
        scratch.x[i] = 0.0
        scratch.v[i] = 0.0
        scratch.a[i] = 0.0
        scratch.lower[i] = -np.inf
        scratch.upper[i] = np.inf
    for i in range(size):
        scratch.lower[i] = rows.lower[offset + i]
        scratch.upper[i] = rows.upper[offset + i]
        scratch.a[i] += rows.toward[offset + i]
        _add(rows.noise[offset + i], shift(rows.root, matrix + i * size), scratch.v, i + 1)
        _add(-rows.gradient[offset + i], shift(rows.covariance, matrix + i * size), scratch.a, size)
    if length > size:
        for j in range(length - size):
            scratch.upper[size + j] = rows.room[rows.faces.row_starts[row] + j]
        _extend(rows.faces, row, scratch.v, size)
        _extend(rows.faces, row, scratch.a, size)
        if scratch.counts[_KICKS_ROW] != row:
            scratch.counts[_KICKS_ROW] = row
            for slot in range(scratch.slots):
                scratch.owners[slot] = _NONE


@inline
def _kick(rows: Oscillators, scratch: HarmonicScratch, row: int, length: int, wall: int) -> Buffer:
    """The direction in which a wall pushes."""
    size = rows.size
    faces = rows.faces
    covariance = shift(rows.covariance, row * rows.step)
    if length == size:
        return shift(covariance, wall * size)
    slot = wall % scratch.slots
    kick = shift(scratch.kicks, slot * length)
    if scratch.owners[slot] != wall:
        scratch.owners[slot] = wall
        for i in range(size):
            kick[i] = covariance[wall * size + i] if wall < size else 0.0
        if wall >= size:
            face = faces.row_starts[row] + wall - size
            for place in range(faces.starts[face], faces.starts[face + 1]):
                _add(faces.values[place], shift(covariance, faces.columns[place] * size), kick, size)
        _extend(faces, row, kick, size)
        scratch.counts[_WORK] += size * length
    return kick


@inline
def _time_to_hit(slack: float, v: float, a: float) -> float:
    """The first τ at which (2a - slack) τ² + 2vτ - slack rises through zero. A wall just left is not hit again at 0."""
    slack = max(slack, 0.0)
    bend = 2 * a - slack
    discriminant = v * v + bend * slack
    root = math.sqrt(max(discriminant, 0.0))
    above, under = (slack, v + root) if v > 0 else (root - v, bend)
    return above / under if (discriminant > 0) & (under > 0) else np.inf


@inline
def _next_hit(scratch: HarmonicScratch, length: int, horizon: float) -> tuple[float, int]:
    """Only what could reach a wall before the best hit so far gets a square root."""
    x = scratch.x
    v = scratch.v
    a = scratch.a
    lower = scratch.lower
    upper = scratch.upper
    wall = _NONE
    for start in range(0, length, WIDTH):
        place = load(x, start)
        speed = load(v, start)
        pull = load(a, start)
        rise = 2 * horizon * (maximum(speed, 0.0) + horizon * maximum(pull, 0.0))
        fall = 2 * horizon * (maximum(0.0 - speed, 0.0) + horizon * maximum(0.0 - pull, 0.0))
        flags = below(load(upper, start) - place, rise) | below(place - load(lower, start), fall) << WIDTH
        while flags:
            bit = lowest_bit(flags)
            flags &= flags - 1
            i = start + bit % WIDTH
            side, slack = (1.0, upper[i] - x[i]) if bit < WIDTH else (-1.0, x[i] - lower[i])
            wait = _time_to_hit(slack, side * v[i], side * a[i])
            if wait < horizon:
                horizon = wait
                wall = i
    return horizon, wall


@inline
def _rotate(scratch: HarmonicScratch, length: int, tau: float) -> None:
    """Move on by the time whose τ is given."""
    sine = 2 * tau / (1 + tau * tau)
    versine = tau * sine
    for i in range(0, length, WIDTH):
        v = load(scratch.v, i)
        a = load(scratch.a, i)
        moved = v * sine + a * versine
        store(scratch.x, i, load(scratch.x, i) + moved)
        store(scratch.v, i, v + (a * sine - v * versine))
        store(scratch.a, i, a - moved)


@kernel
def oscillate(rows: Oscillators, scratch: HarmonicScratch, first: int, last: int, moved: Buffer) -> int:
    """Write how far rows `first` to `last` move. Return the number of bounces, or -1 if a row has too many."""
    events = 0
    for row in range(first, last):
        length = rows.size + rows.faces.row_starts[row + 1] - rows.faces.row_starts[row]
        _begin(rows, scratch, row, length)
        time = rows.times[row]
        left = 0.0
        bounces = 0
        while time > 0 or left > 0:
            if left <= 0:
                leg = min(time, _LONGEST_LEG)
                time -= leg
                left = math.tan(leg / 2)
            wait, wall = _next_hit(scratch, length, left)
            _rotate(scratch, length, wait)
            left = (left - wait) / (1 + left * wait)
            if wall != _NONE:
                kick = _kick(rows, scratch, row, length, wall)
                _add(-2 * scratch.v[wall] / kick[wall], kick, scratch.v, length)
                bounces += 1
            scratch.counts[_WORK] += length + _BOUNCE_WORK
            if scratch.counts[_WORK] > _WORK_BETWEEN_POLLS:
                scratch.counts[_WORK] = 0
                check_signals()
                if bounces > MAX_BOUNCES or scratch.stop[0]:
                    return -1
        copy(scratch.x, shift(moved, row * rows.size), rows.size)
        events += bounces
    return events
