"""The kernels of a table whose latents keep their quantiles, as in the simulator of Geweke, Hajivassiliou and Keane.

With the precision Tᵀ D T, for a unit lower triangle T, the *innovations* √D T r of a row's residuals r are standard
normal. So given the earlier residuals, each one's bounds make an interval of a standard normal. Rows are taken a tile
at a time, there and back, so that all that the way back needs is still in a cache.
"""

import math
from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, shift
from pymc_zigzag.jit.elementary import absolute, exp, log, uniforms
from pymc_zigzag.jit.normal import skip
from pymc_zigzag.jit.simd import WIDTH, Lanes, if_below, load, maximum, minimum, splat, store, total
from pymc_zigzag.jit.tails import NEAR, PEAK, faint_exp, quantile, scaled_tail, tail

TILE = 8 * WIDTH  # rows
_LEAST_MASS = 1e-30  # of an interval, scaled; a tile's product of so many is still a number
_EDGE = 1e-15  # a share is at least so far from 0 and 1
_BEYOND = 12.0  # a far end at this distance from the near one might as well be infinite
_MARGIN = 1e-14  # relative, by which a latent stays within its bounds


class GHKTable(NamedTuple):
    """Each column is padded. A weight is a column too, or else eight copies of one number."""

    stride: int
    width: int
    root_step: int  # 1 if each row has its own weights, and 0 if not
    slope_step: int
    roots: Buffer  # by column: where the weights of √D start
    link_starts: Buffer  # each column's first place in the next two
    partners: Buffer  # earlier columns
    slopes: Buffer  # where the weights of T start
    is_read: Buffer  # by column: whether a later one depends on it
    is_two_sided: Buffer
    is_latent: Buffer  # by entry: 1, or else 0 if its residual is the offset
    offsets: Buffer  # the residuals without their latents
    lows: Buffer  # the bounds on the latents' part
    highs: Buffer
    shares: Buffer  # the quantiles
    own: Buffer  # the latents' part
    pulls: Buffer  # the log density's derivatives in the offsets
    has_moving_bounds: bool
    low_pulls: Buffer
    high_pulls: Buffer
    weight_adjoints: Buffer
    scratch: Buffer
    value: Buffer
    stream: Buffer


class _Column(NamedTuple):
    """One column of a tile. Its intervals are mirrored to lie mostly above zero, where tails keep their digits."""

    shift: Buffer  # what the earlier residuals add to the innovation, over √D
    sign: Buffer
    near: Buffer  # the interval's ends
    far: Buffer
    scale: Buffer  # the logarithm of the factor on the next two
    beyond: Buffer  # the tail from the near end
    mass: Buffer
    near_slope: Buffer  # of the log mass
    far_slope: Buffer
    point: Buffer  # the innovation, mirrored
    point_by_near: Buffer
    point_by_far: Buffer
    residual: Buffer
    pull: Buffer  # the derivative in the residual, from later columns


COLUMN_SCRATCH = len(_Column._fields) * TILE


@inline
def _column(table: GHKTable, j: int) -> _Column:
    at = shift(table.scratch, j * COLUMN_SCRATCH)
    return _Column(
        at,
        shift(at, TILE),
        shift(at, 2 * TILE),
        shift(at, 3 * TILE),
        shift(at, 4 * TILE),
        shift(at, 5 * TILE),
        shift(at, 6 * TILE),
        shift(at, 7 * TILE),
        shift(at, 8 * TILE),
        shift(at, 9 * TILE),
        shift(at, 10 * TILE),
        shift(at, 11 * TILE),
        shift(at, 12 * TILE),
        shift(at, 13 * TILE),
    )


@inline
def _if_latent(table: GHKTable, at: int, then: Lanes, otherwise: Lanes) -> Lanes:
    return if_below(0.5, load(table.is_latent, at), then, otherwise)


@inline
def _add_earlier(table: GHKTable, j: int, first: int, rows: int, weights: Buffer) -> None:
    column = _column(table, j)
    for i in range(0, rows, WIDTH):
        store(column.shift, i, 0.0)
        store(column.pull, i, 0.0)
    for link in range(table.link_starts[j], table.link_starts[j + 1]):
        slopes = shift(weights, table.slopes[link] + table.slope_step * first)
        earlier = _column(table, table.partners[link]).residual
        for i in range(0, rows, WIDTH):
            store(column.shift, i, load(column.shift, i) + load(slopes, table.slope_step * i) * load(earlier, i))


@kernel
def _weigh(table: GHKTable, j: int, first: int, rows: int, weights: Buffer) -> float:
    """Find the intervals. Return the sum of their log masses, and of the log densities of known innovations."""
    _add_earlier(table, j, first, rows, weights)
    column = _column(table, j)
    at = j * table.stride + first
    roots = shift(weights, table.roots[j] + table.root_step * first)
    logs = splat(0.0)
    for i in range(0, rows, WIDTH):
        root = load(roots, table.root_step * i)
        centre = load(table.offsets, at + i) + load(column.shift, i)
        a = (load(table.lows, at + i) + centre) * root
        b = (load(table.highs, at + i) + centre) * root
        sign = if_below(a + b, 0.0, -1.0, 1.0)
        near = _if_latent(table, at + i, maximum(minimum(sign * a, sign * b), -NEAR), 0.0)
        store(column.sign, i, sign)
        store(column.near, i, near)
        store(column.far, i, minimum(maximum(sign * a, sign * b), maximum(near + _BEYOND, NEAR)))
        store(column.point, i, sign * a)
        logs = logs + _if_latent(table, at + i, if_below(a, b, 0.0, -math.inf), -0.5 * a * a)
    for i in range(0, rows, WIDTH):
        near = load(column.near, i)
        height = if_below(near, 0.0, exp(-0.5 * minimum(near, 0.0) * near), 1.0)
        scaled = scaled_tail(absolute(near))
        store(column.scale, i, 0.5 * maximum(near, 0.0) * near)
        store(column.beyond, i, if_below(near, 0.0, 1.0 - scaled * height, scaled))
        store(column.near_slope, i, height)
    masses = splat(1.0)
    for i in range(0, rows, WIDTH):
        mass = load(column.beyond, i)
        height = splat(0.0)
        if table.is_two_sided[j]:
            far = load(column.far, i)
            height = faint_exp(load(column.scale, i) - 0.5 * far * far)
            mass = maximum(mass - height * scaled_tail(far), _LEAST_MASS)
        factor = PEAK / mass
        store(column.mass, i, mass)
        store(column.far_slope, i, _if_latent(table, at + i, height * factor, 0.0))
        slope = _if_latent(table, at + i, load(column.near_slope, i) * factor, load(column.point, i))
        store(column.near_slope, i, 0.0 - slope)
        store(column.near, i, _if_latent(table, at + i, load(column.near, i), load(column.point, i)))
        masses = masses * _if_latent(table, at + i, mass, 1.0)
        logs = logs - load(column.scale, i)
    return total(logs + log(masses))


@kernel
def _place(table: GHKTable, j: int, first: int, rows: int, weights: Buffer) -> None:
    """From the quantiles to the innovations, with their derivatives in the intervals' ends, and to the residuals."""
    column = _column(table, j)
    at = j * table.stride + first
    roots = shift(weights, table.roots[j] + table.root_step * first)
    for i in range(0, rows, WIDTH):
        share = 0.5 + load(column.sign, i) * (load(table.shares, at + i) - 0.5)
        left = load(column.beyond, i) - share * load(column.mass, i)
        store(column.point_by_far, i, share)
        store(column.point_by_near, i, left)
        store(column.point, i, load(column.scale, i) - log(maximum(minimum(left, 1.0 - left), _LEAST_MASS)))
    for i in range(0, rows, WIDTH):
        size = quantile(load(column.point, i))
        # A scaled tail never exceeds a half, so more than that means a negative quantile.
        store(column.point, i, if_below(0.5, load(column.point_by_near, i), 0.0 - size, size))
    for i in range(0, rows, WIDTH):
        point = load(column.point, i)
        share = load(column.point_by_far, i)
        spread = load(column.mass, i) * exp(0.5 * point * point - load(column.scale, i)) * (1 / PEAK)
        by_near = (share - 1.0) * load(column.near_slope, i) * spread
        point = _if_latent(table, at + i, point, load(column.near, i))
        store(column.point, i, point)
        store(column.point_by_near, i, _if_latent(table, at + i, by_near, 1.0))
        store(column.point_by_far, i, share * load(column.far_slope, i) * spread)
        store(
            column.residual, i, load(column.sign, i) * point / load(roots, table.root_step * i) - load(column.shift, i)
        )


@inline
def _pull_back(table: GHKTable, j: int, first: int, rows: int, weights: Buffer) -> None:
    column = _column(table, j)
    at = j * table.stride + first
    place = table.roots[j] + table.root_step * first
    for i in range(0, rows, WIDTH):
        root = load(weights, place + table.root_step * i)
        inverse = 1.0 / root
        sign = load(column.sign, i)
        of_near = load(column.near_slope, i)
        of_far = load(column.far_slope, i)
        of_root = splat(0.0)
        if table.is_read[j]:
            of_point = sign * load(column.pull, i) * inverse
            of_near = of_near + of_point * load(column.point_by_near, i)
            of_far = of_far + of_point * load(column.point_by_far, i)
            of_root = of_root - of_point * load(column.point, i)
        of_root = (of_root + of_near * load(column.near, i) + of_far * load(column.far, i)) * inverse
        store(
            table.weight_adjoints,
            place + table.root_step * i,
            load(table.weight_adjoints, place + table.root_step * i) + of_root,
        )
        of_offset = sign * root * (of_near + of_far)
        store(table.pulls, at + i, of_offset)
        store(column.pull, i, of_offset - load(column.pull, i))  # now that of the shift
        if table.has_moving_bounds:
            store(table.low_pulls, at + i, sign * root * if_below(sign, 0.0, of_far, of_near))
            store(table.high_pulls, at + i, sign * root * if_below(sign, 0.0, of_near, of_far))
    for link in range(table.link_starts[j], table.link_starts[j + 1]):
        place = table.slopes[link] + table.slope_step * first
        earlier = _column(table, table.partners[link])
        products = splat(0.0)
        for i in range(0, rows, WIDTH):
            pull = load(column.pull, i)
            store(earlier.pull, i, load(earlier.pull, i) + pull * load(weights, place + table.slope_step * i))
            if table.slope_step:
                store(table.weight_adjoints, place + i, pull * load(earlier.residual, i))
            else:
                products = products + pull * load(earlier.residual, i)
        if not table.slope_step:
            store(table.weight_adjoints, place, load(table.weight_adjoints, place) + products)


@entry
def add_log_masses(pointer: Buffer, weights: Buffer) -> None:
    table = record_at(pointer)
    for first in range(0, table.stride, TILE):
        rows = min(TILE, table.stride - first)
        for j in range(table.width):
            table.value[0] += _weigh(table, j, first, rows, weights)
            if table.is_read[j]:
                _place(table, j, first, rows, weights)
        for j in range(table.width - 1, -1, -1):
            _pull_back(table, j, first, rows, weights)


@inline
def _rank(table: GHKTable, j: int, first: int, rows: int, weights: Buffer) -> None:
    """The inverse of `_place`."""
    column = _column(table, j)
    at = j * table.stride + first
    roots = shift(weights, table.roots[j] + table.root_step * first)
    for i in range(0, rows, WIDTH):
        sign = load(column.sign, i)
        residual = load(table.offsets, at + i) + load(table.own, at + i)
        scale, beyond = tail(sign * (residual + load(column.shift, i)) * load(roots, table.root_step * i))
        left = beyond * faint_exp(minimum(load(column.scale, i) - scale, 0.0))
        share = 0.5 + sign * ((load(column.beyond, i) - left) / load(column.mass, i) - 0.5)
        store(table.shares, at + i, minimum(maximum(share, _EDGE), 1 - _EDGE))
        store(column.residual, i, residual)


class LatentPlaces(NamedTuple):
    """By latent: its entry of the table, its place in u, and the number and the weight that make its slope."""

    table: GHKTable
    size: int
    entries: Buffer
    places: Buffer
    numbers: Buffer
    weights: Buffer
    u: Buffer


@entry
def find_quantiles(pointer: Buffer, weights: Buffer) -> None:
    """Only of the columns that others read."""
    latents = record_at(pointer)
    table = latents.table
    for i in range(latents.size):
        table.own[latents.entries[i]] = latents.numbers[i] * weights[latents.weights[i]] * latents.u[latents.places[i]]
    for first in range(0, table.stride, TILE):
        rows = min(TILE, table.stride - first)
        for j in range(table.width):
            if table.is_read[j]:
                _weigh(table, j, first, rows, weights)
                _rank(table, j, first, rows, weights)


@entry
def restore_latents(pointer: Buffer, weights: Buffer) -> None:
    """The columns that no other reads get fresh quantiles."""
    latents = record_at(pointer)
    table = latents.table
    for first in range(0, table.stride, TILE):
        rows = min(TILE, table.stride - first)
        for j in range(table.width):
            at = j * table.stride + first
            state = skip(table.stream, rows)
            for i in range(0, rows * (not table.is_read[j]), WIDTH):
                store(table.shares, at + i, uniforms(state, i))
            _weigh(table, j, first, rows, weights)
            _place(table, j, first, rows, weights)
            for i in range(0, rows, WIDTH):
                own = load(_column(table, j).residual, i) - load(table.offsets, at + i)
                low = load(table.lows, at + i)
                high = load(table.highs, at + i)
                own = maximum(own, low + _MARGIN * (absolute(low) + _LEAST_MASS))
                store(table.own, at + i, minimum(own, high - _MARGIN * (absolute(high) + _LEAST_MASS)))
    for i in range(latents.size):
        slope = latents.numbers[i] * weights[latents.weights[i]]
        latents.u[latents.places[i]] = table.own[latents.entries[i]] / slope
