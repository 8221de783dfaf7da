"""A Gibbs sweep: each coordinate of a row in turn is drawn from its truncated normal, given the others (Geweke, 1991).

A coordinate's gradient is computed when its turn comes, as a row of Φ times the position, so no rounding builds up.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.dynamics.constraints import Constraints, find_room
from pymc_zigzag.dynamics.records import DENSE, KRONECKER, PackedPrecision, Problem, padded_size
from pymc_zigzag.dynamics.zigzag.columns import row_precision
from pymc_zigzag.jit.compiler import Buffer, inline, kernel, shift
from pymc_zigzag.jit.normal import truncated_step
from pymc_zigzag.jit.random import normal
from pymc_zigzag.jit.simd import WIDTH, add, aligned_zeros, dot, padded, store

_WIDE = 2.5  # standard deviations; an interval this wide around the mode holds at least 0.49 of the normal


class GibbsArrays(NamedTuple):
    """Each coordinate's Gaussian, given the others."""

    curvature: Buffer  # Φ's diagonal
    deviations: Buffer  # its inverse square root; infinite where it is zero


class GibbsScratch(NamedTuple):
    """One thread's memory."""

    away: Buffer  # from the centre to the row's position, padded
    mixed: Buffer  # for a Kronecker Φ, one row of its outer factor times `away`, padded
    room: Buffer  # b - A x
    moved: Buffer  # over a draw's sweeps
    stream: Buffer


def new_gibbs_scratch(problem: Problem) -> GibbsScratch:
    """Memory for any one row of a problem."""
    return GibbsScratch(
        away=aligned_zeros(padded(problem.precision.size)),
        mixed=aligned_zeros(padded(problem.precision.inner)),
        room=np.zeros(np.diff(problem.faces.row_starts).max()),
        moved=np.zeros(problem.precision.size),
        stream=np.zeros(WIDTH, np.uint64),
    )


@inline
def _mix_groups(precision: PackedPrecision, scratch: GibbsScratch, group: int) -> None:
    inner = precision.inner
    for i in range(0, inner, WIDTH):
        store(scratch.mixed, i, 0.0)
    for other in range(precision.groups):
        add(scratch.mixed, precision.outer[group * precision.groups + other], shift(scratch.away, other * inner), inner)
    for i in range(inner, padded_size(inner)):
        scratch.mixed[i] = 0.0  # it took the next group's first entries


@inline
def _pull(precision: PackedPrecision, scratch: GibbsScratch, i: int, within: int) -> float:
    """Entry i of Φ times `away`. It is number `within` of its group."""
    if precision.kind == DENSE:
        return dot(shift(precision.values, i * precision.size), scratch.away, precision.size)
    if precision.kind == KRONECKER:
        product = dot(shift(precision.values, within * precision.inner), scratch.mixed, precision.inner)
        return product + precision.added[i] * scratch.away[i]
    product = 0.0
    for place in range(precision.starts[i], precision.starts[i + 1]):
        product += precision.values[place] * scratch.away[precision.columns[place]]
    return product


@inline
def _interval(constraints: Constraints, room: Buffer, i: int, x: float) -> tuple[float, float]:
    """How far down and up coordinate i may move from x."""
    faces = constraints.faces
    low = constraints.lower[i] - x
    high = constraints.upper[i] - x
    if constraints.face_count:
        for place in range(faces.column_starts[i], faces.column_starts[i + 1]):
            coefficient = faces.values[faces.column_entries[place]]
            limit = max(room[faces.column_faces[place]], 0.0) / coefficient
            if coefficient > 0:
                high = min(high, limit)
            elif coefficient < 0:
                low = max(low, limit)
    return low, high


@inline
def _use_room(constraints: Constraints, room: Buffer, i: int, change: float) -> None:
    faces = constraints.faces
    if constraints.face_count:
        for place in range(faces.column_starts[i], faces.column_starts[i + 1]):
            room[faces.column_faces[place]] -= faces.values[faces.column_entries[place]] * change


@inline
def _step(gradient: float, curvature: float, deviation: float, low: float, high: float, stream: Buffer) -> float:
    """As `truncated_step`, which is slower than drawing from the whole normal where that often lands inside."""
    mode = -gradient * deviation * deviation
    if low < mode < high and high - low > _WIDE * deviation:
        while True:
            step = mode + deviation * normal(stream)
            if low < step < high:
                return step
    return truncated_step(gradient, curvature, low, high, stream)


@kernel
def sweep(
    problem: Problem, conditionals: GibbsArrays, constraints: Constraints, scratch: GibbsScratch, row: int, x: Buffer
) -> None:
    """Redraw each free coordinate of one row, in place. x stays strictly within the bounds."""
    precision = row_precision(problem.precision, row)
    offset = row * precision.size
    for i in range(precision.size):
        scratch.away[i] = x[i] - problem.centre[offset + i]
    find_room(constraints, x, scratch.room)
    for group in range(max(precision.groups, 1)):
        if precision.kind == KRONECKER:
            _mix_groups(precision, scratch, group)
        for within in range(precision.inner):
            i = group * precision.inner + within
            low, high = _interval(constraints, scratch.room, i, x[i])
            if not low < high:
                continue
            at = offset + i
            gradient = problem.gradient[at] + _pull(precision, scratch, i, within)
            step = _step(gradient, conditionals.curvature[at], conditionals.deviations[at], low, high, scratch.stream)
            new = x[i] + step
            if constraints.lower[i] < new < constraints.upper[i]:  # or else it has rounded onto a bound
                change = new - x[i]
                x[i] = new
                scratch.away[i] = new - problem.centre[at]
                _use_room(constraints, scratch.room, i, change)
                if precision.kind == KRONECKER:
                    scratch.mixed[within] += precision.outer[group * precision.groups + group] * change
