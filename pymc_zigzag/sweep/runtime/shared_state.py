"""The state that all moves share, and the kernels that keep it true.

The residuals of all tables lie in one vector. A *segment* of it is one column of some rows that share their precision.
"""

from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, shift
from pymc_zigzag.jit.simd import WIDTH, load, splat, store_first
from pymc_zigzag.jit.vectors import clear, inner_product
from pymc_zigzag.sweep.algebra.sparse_runs import SparseRuns, add_product


class Segments(NamedTuple):
    """The tables' precision P, by segment."""

    starts: Buffer  # among the residuals, and the end of the last
    link_starts: Buffer  # each segment's first place in the next two
    partners: Buffer  # where the segments start that share its rows
    weights: Buffer  # which weight is that entry of the precision


class SharedState(NamedTuple):
    """All vectors have room for a load that overhangs their end."""

    u: Buffer
    lower: Buffer
    upper: Buffer
    residuals: Buffer  # every move keeps them true
    pulls: Buffer  # scratch, for P times the residuals
    stream: Buffer
    segments: Segments


class Slopes(NamedTuple):
    """How the residuals depend on some batches of coordinates, each numbered from 0."""

    runs: SparseRuns  # a matrix for each batch
    segment_starts: Buffer  # each batch's first place in the next
    segments: Buffer  # those that it touches, in order


@kernel
def pull(shared: SharedState, segment: int, weights: Buffer) -> None:
    """Fill one segment of `pulls`."""
    segments = shared.segments
    start = segments.starts[segment]
    length = segments.starts[segment + 1] - start
    for i in range(0, length, 2 * WIDTH):
        first = splat(0.0)
        second = splat(0.0)
        for link in range(segments.link_starts[segment], segments.link_starts[segment + 1]):
            weight = weights[segments.weights[link]]
            first = first + weight * load(shared.residuals, segments.partners[link] + i)
            second = second + weight * load(shared.residuals, segments.partners[link] + i + WIDTH)
        store_first(shared.pulls, start + i, first, length - i)
        store_first(shared.pulls, start + i + WIDTH, second, length - i - WIDTH)


@kernel
def find_gradient(
    shared: SharedState, slopes: Slopes, batch: int, size: int, weights: Buffer, gradient: Buffer
) -> None:
    """The energy's gradient in the `size` coordinates of a batch."""
    for place in range(slopes.segment_starts[batch], slopes.segment_starts[batch + 1]):
        pull(shared, slopes.segments[place], weights)
    clear(gradient, size)
    add_product(slopes.runs, batch, True, weights, shared.pulls, gradient)


@inline
def follow(shared: SharedState, slopes: Slopes, batch: int, weights: Buffer, change: Buffer) -> None:
    """Bring the residuals up to date, after a batch of coordinates has changed by so much."""
    add_product(slopes.runs, batch, False, weights, change, shared.residuals)


@inline
def energy_of(shared: SharedState, segment: int) -> float:
    """Of one segment, once its pulls are filled."""
    start = shared.segments.starts[segment]
    length = shared.segments.starts[segment + 1] - start
    return 0.5 * inner_product(shift(shared.residuals, start), shift(shared.pulls, start), length)


class Pulls(NamedTuple):
    shared: SharedState
    size: int
    segments: Buffer
    wants_energy: bool
    energy: Buffer  # of those segments


@entry
def find_pulls(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    energy = 0.0
    for i in range(job.size):
        pull(job.shared, job.segments[i], weights)
        if job.wants_energy:
            energy += energy_of(job.shared, job.segments[i])
    job.energy[0] = energy
