"""The kernel of the draws in turn."""

from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, shift
from pymc_zigzag.jit.normal import redraw, skip
from pymc_zigzag.jit.simd import WIDTH
from pymc_zigzag.jit.vectors import add_scaled, clear
from pymc_zigzag.sweep.algebra.sparse_runs import SparseRuns, add_product
from pymc_zigzag.sweep.runtime.shared_state import SharedState, Slopes, pull


class SequentialRecord(NamedTuple):
    noise: float  # as `redraw` takes it
    shared: SharedState
    start: int  # of the coordinates in u
    size: int
    slopes: Slopes  # each coordinate is a batch, and touches one segment
    own_precisions: Buffer  # by coordinate: which weight is its segment's precision with itself
    curvatures: SparseRuns  # one column: the diagonal of Φ
    curvature: Buffer
    gradient: Buffer
    scratch: Buffer
    spare: Buffer  # a stream


@inline
def _add_pulls(shared: SharedState, segment: int, factor: float) -> None:
    start = shared.segments.starts[segment]
    length = shared.segments.starts[segment + 1] - start
    add_scaled(factor, shift(shared.pulls, start), shift(shared.residuals, start), length)


@entry
def draw_in_turn(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    slopes = move.slopes
    clear(move.curvature, move.size)
    add_product(move.curvatures, 0, False, weights, shared.u, move.curvature)
    for i in range(move.size):
        segment = slopes.segments[i]
        own = weights[move.own_precisions[i]]
        if i == 0 or segment != slopes.segments[i - 1]:
            pull(shared, segment, weights)
            _add_pulls(shared, segment, -1 / own)
        move.gradient[0] = 0.0
        add_product(slopes.runs, i, True, weights, shared.pulls, move.gradient)
        at = move.start + i
        if not redraw(
            shift(shared.u, at),
            move.gradient,
            shift(move.curvature, i),
            shift(shared.lower, at),
            shift(shared.upper, at),
            1,
            move.noise,
            skip(shared.stream, WIDTH),
            move.scratch,
            move.spare,
        ):
            raise FloatingPointError
        change = move.gradient
        change[0] *= own
        add_product(slopes.runs, i, False, weights, change, shared.pulls)
        if i == move.size - 1 or segment != slopes.segments[i + 1]:
            _add_pulls(shared, segment, 1 / own)
