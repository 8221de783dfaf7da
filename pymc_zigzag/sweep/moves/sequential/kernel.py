"""The kernel of the draws in turn."""

import math
from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, shift
from pymc_zigzag.jit.normal import fill_normal, redraw, skip
from pymc_zigzag.jit.simd import WIDTH, load, sqrt, store
from pymc_zigzag.jit.vectors import add_scaled, clear
from pymc_zigzag.sweep.algebra.sparse_runs import SparseRuns, add_product
from pymc_zigzag.sweep.runtime.shared_state import SharedState, Slopes, pull


class SequentialRecord(NamedTuple):
    noise: float  # as `redraw` takes it
    relaxation: float  # the same for a coordinate that is clear of its bounds
    clearance: float  # from its conditional mean, in standard deviations
    shared: SharedState
    start: int  # of the coordinates in u
    size: int
    slopes: Slopes  # each coordinate is a batch, and touches one segment
    own_precisions: Buffer  # by coordinate: which weight is its segment's precision with itself
    curvatures: SparseRuns  # one column: the diagonal of Φ
    curvature: Buffer
    deviations: Buffer
    normals: Buffer
    gradient: Buffer
    scratch: Buffer
    spare: Buffer  # a stream


@inline
def _add_pulls(shared: SharedState, segment: int, factor: float) -> None:
    start = shared.segments.starts[segment]
    length = shared.segments.starts[segment + 1] - start
    add_scaled(factor, shift(shared.pulls, start), shift(shared.residuals, start), length)


@inline
def _draw(move: SequentialRecord, i: int) -> None:
    """Put the coordinate's change in place of its gradient."""
    shared = move.shared
    x = shift(shared.u, move.start + i)
    lower = shift(shared.lower, move.start + i)
    upper = shift(shared.upper, move.start + i)
    deviation = move.deviations[i]
    mean = x[0] - move.gradient[0] * deviation**2
    if min(mean - lower[0], upper[0] - mean) > move.clearance * deviation:
        new = mean + move.relaxation * (x[0] - mean) + math.sqrt(1 - move.relaxation**2) * deviation * move.normals[i]
        new = new if lower[0] < new < upper[0] else x[0]
        move.gradient[0] = new - x[0]
        x[0] = new
        return
    state = skip(shared.stream, WIDTH)
    curvature = shift(move.curvature, i)
    if not redraw(x, move.gradient, curvature, lower, upper, 1, move.noise, state, move.scratch, move.spare):
        raise FloatingPointError


@entry
def draw_in_turn(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    slopes = move.slopes
    clear(move.curvature, move.size)
    add_product(move.curvatures, 0, False, weights, shared.u, move.curvature)
    fill_normal(move.normals, move.deviations, move.size, shared.stream)
    for i in range(0, move.size, WIDTH):
        store(move.deviations, i, 1.0 / sqrt(load(move.curvature, i)))
    for i in range(move.size):
        segment = slopes.segments[i]
        own = weights[move.own_precisions[i]]
        if i == 0 or segment != slopes.segments[i - 1]:
            pull(shared, segment, weights)
            _add_pulls(shared, segment, -1 / own)
        move.gradient[0] = 0.0
        add_product(slopes.runs, i, True, weights, shared.pulls, move.gradient)
        _draw(move, i)
        change = move.gradient
        change[0] *= own
        add_product(slopes.runs, i, False, weights, change, shared.pulls)
        if i == move.size - 1 or segment != slopes.segments[i + 1]:
            _add_pulls(shared, segment, 1 / own)
