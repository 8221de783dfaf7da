"""The kernel of the truncated normal draws."""

from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, copy, entry, inline, shift
from pymc_zigzag.jit.normal import CHUNK, redraw, skip
from pymc_zigzag.jit.simd import WIDTH
from pymc_zigzag.jit.vectors import clear
from pymc_zigzag.sweep.algebra.sparse_runs import SparseRuns, add_product
from pymc_zigzag.sweep.runtime.shared_state import SharedState, Slopes, find_gradient, follow


class FaceEntries(NamedTuple):
    """The positive or the negative entries of the faces, by batch. A batch has at most one in each face."""

    starts: Buffer
    faces: Buffer
    coordinates: Buffer  # within the batch
    slopes: Buffer
    reciprocals: Buffer


class CoordinatewiseRecord(NamedTuple):
    noise: float  # as `redraw` takes it
    shared: SharedState
    batches: int
    starts: Buffer  # of the batches in u, and the end of the last
    slopes: Slopes
    curvatures: SparseRuns  # for each batch, one column: the diagonal of Φ
    faces: int
    limits: Buffer
    slack: Buffer
    ceilings: FaceEntries
    floors: FaceEntries
    gradient: Buffer
    curvature: Buffer
    lower: Buffer  # of a batch, with what the faces add
    upper: Buffer
    scratch: Buffer
    stream: Buffer
    spare: Buffer  # another


@inline
def _use_slack(entries: FaceEntries, batch: int, change: Buffer, slack: Buffer) -> None:
    for i in range(entries.starts[batch], entries.starts[batch + 1]):
        slack[entries.faces[i]] -= entries.slopes[i] * change[entries.coordinates[i]]


@inline
def _narrow(move: CoordinatewiseRecord, batch: int, x: Buffer) -> None:
    """Turn the faces into bounds on one batch."""
    ceilings = move.ceilings
    for i in range(ceilings.starts[batch], ceilings.starts[batch + 1]):
        j = ceilings.coordinates[i]
        move.upper[j] = min(move.upper[j], x[j] + max(move.slack[ceilings.faces[i]], 0.0) * ceilings.reciprocals[i])
    floors = move.floors
    for i in range(floors.starts[batch], floors.starts[batch + 1]):
        j = floors.coordinates[i]
        move.lower[j] = max(move.lower[j], x[j] + max(move.slack[floors.faces[i]], 0.0) * floors.reciprocals[i])


@inline
def find_conditionals(move: CoordinatewiseRecord, batch: int, size: int, weights: Buffer) -> None:
    """Fill `gradient` and `curvature`."""
    find_gradient(move.shared, move.slopes, batch, size, weights, move.gradient)
    clear(move.curvature, size)
    add_product(move.curvatures, batch, False, weights, move.shared.u, move.curvature)


@entry
def draw_coordinatewise(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    copy(move.limits, move.slack, move.faces)
    for batch in range(move.batches):
        _use_slack(move.ceilings, batch, shift(shared.u, move.starts[batch]), move.slack)
        _use_slack(move.floors, batch, shift(shared.u, move.starts[batch]), move.slack)
    for batch in range(move.batches):
        start = move.starts[batch]
        size = move.starts[batch + 1] - start
        x = shift(shared.u, start)
        lower = shift(shared.lower, start)
        upper = shift(shared.upper, start)
        if move.faces:
            copy(lower, move.lower, size)
            copy(upper, move.upper, size)
            _narrow(move, batch, x)
            lower = move.lower
            upper = move.upper
        find_conditionals(move, batch, size, weights)
        for i in range(0, size, CHUNK):
            count = min(CHUNK, size - i)
            if not redraw(
                shift(x, i),
                shift(move.gradient, i),
                shift(move.curvature, i),
                shift(lower, i),
                shift(upper, i),
                count,
                move.noise,
                skip(move.stream, count),
                move.scratch,
                move.spare,
            ):
                raise FloatingPointError
        skip(move.stream, WIDTH)
        change = move.gradient
        follow(shared, move.slopes, batch, weights, change)
        _use_slack(move.ceilings, batch, change, move.slack)
        _use_slack(move.floors, batch, change, move.slack)
