"""What `box.py` and `saddle.py` do for one box, for eight small ones at once: each has one lane of every vector.

A lane whose box is far out, narrow or nearly singular is only marked, and left to those two.
"""

import math
from typing import NamedTuple

from pymc_zigzag.jit.compiler import Buffer, inline, kernel
from pymc_zigzag.jit.elementary import absolute, log
from pymc_zigzag.jit.simd import (
    WIDTH,
    Lanes,
    aligned_zeros,
    below,
    if_below,
    if_equal,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from pymc_zigzag.jit.tails import FAR, PEAK, faint_exp, scaled_tail

_LEAST_LOG_MASS = -25.0  # of one interval
_NARROWEST = 0.02
_STEEPEST = 8.0  # slope of one coordinate's bounds in an earlier coordinate
_TILT_TOLERANCE = 0.03  # a closer tilt would not lower the error
_NEWTON_STEPS = 8
_TINY = 1e-300
_HELD, _FREE = -FAR, 1.0  # in place of a log mass, so that they go first and last


class BoxLanes(NamedTuple):
    """Each entry is a vector. `order_and_factorise` leaves lower <= factor @ z <= upper, as a `Box` has it."""

    size: int
    factor: Buffer  # at first the covariance
    lower: Buffer
    upper: Buffer
    order: Buffer  # where each coordinate stood at first
    means: Buffer  # of each z within its interval, less its tilt
    variances: Buffer
    log_masses: Buffer
    tilts: Buffer
    offsets: Buffer
    product: Buffer  # the factor times its transpose
    system: Buffer
    steps: Buffer
    log_density: Buffer  # of the coordinates that were held at lower == upper; they are free afterwards
    is_easy: Buffer  # 1 or 0


def new_box_lanes(size: int) -> BoxLanes:
    lengths = dict.fromkeys(("factor", "product", "system"), size**2) | {"log_density": 1, "is_easy": 1}
    return BoxLanes(size, *(aligned_zeros(WIDTH * lengths.get(name, size)) for name in BoxLanes._fields[1:]))


@inline
def at(array: Buffer, i: int) -> Lanes:
    return load(array, i * WIDTH)


@inline
def put(array: Buffer, i: int, value: Lanes) -> None:
    store(array, i * WIDTH, value)


@inline
def _require(boxes: BoxLanes, low: Lanes, high: Lanes) -> None:
    """A lane stays easy only if low < high, which NaN is not."""
    put(boxes.is_easy, 0, if_below(low, high, at(boxes.is_easy, 0), 0.0))


@inline
def lane_moments(lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """As `moments`, for intervals that are not narrow."""
    sign = if_below(lower + upper, 0.0, -1.0, 1.0)
    a = minimum(sign * lower, sign * upper)
    b = maximum(sign * lower, sign * upper)
    scale = 0.5 * maximum(a, 0.0) * a
    height = faint_exp(scale - 0.5 * a * a)
    scaled = scaled_tail(minimum(absolute(a), if_below(a, 0.0, 20.0, FAR)))
    mass = if_below(a, 0.0, 1.0 - scaled * height, scaled)
    far_height = splat(0.0)
    if below(b, FAR * 1e-10):
        far_height = faint_exp(scale - 0.5 * b * b)
        mass = maximum(mass - far_height * scaled_tail(minimum(b, maximum(a, 0.0) + 20.0)), _TINY)
    at_a = PEAK * height / mass
    at_b = PEAK * far_height / mass
    mean = at_a - at_b
    return log(mass) - scale, sign * mean, 1.0 + (a - mean) * at_a - (b - mean) * at_b


@inline
def _swap(array: Buffer, i: int, j: int, pivot: Lanes, chosen: float) -> None:
    first = at(array, i)
    second = at(array, j)
    put(array, i, if_equal(pivot, chosen, second, first))
    put(array, j, if_equal(pivot, chosen, first, second))


@kernel
def _bring_forward(boxes: BoxLanes, j: int, end: int) -> None:
    """Of the coordinates from j to `end`, put a held one at j, or else the one with the least likely interval."""
    size = boxes.size
    pivot = splat(float(j))
    rarest = splat(math.inf)
    for i in range(j, end):
        lower = at(boxes.lower, i)
        upper = at(boxes.upper, i)
        scale = 1.0 / sqrt(at(boxes.factor, i * size + i))
        a = (lower - at(boxes.offsets, i)) * scale
        log_mass, mean, _ = lane_moments(a, (upper - at(boxes.offsets, i)) * scale)
        key = if_equal(lower, upper, _HELD, if_below(FAR, minimum(0.0 - lower, upper) * 2.0, _FREE, log_mass))
        pivot = if_below(key, rarest, float(i), pivot)
        put(boxes.means, j, if_below(key, rarest, if_equal(lower, upper, a, mean), at(boxes.means, j)))
        rarest = minimum(key, rarest)
    for i in range(j + 1, end):
        if below(absolute(pivot - float(i)), 0.5):
            for vector in (boxes.lower, boxes.upper, boxes.offsets, boxes.order):
                _swap(vector, i, j, pivot, float(i))
            for k in range(size):
                _swap(boxes.factor, i * size + k, j * size + k, pivot, float(i))
            for k in range(j, size):
                _swap(boxes.factor, k * size + i, k * size + j, pivot, float(i))


@kernel
def order_and_factorise(boxes: BoxLanes, keeps_order: bool) -> tuple[int, int]:
    """Return the first coordinate that has a bound in any lane, and the end of those."""
    size = boxes.size
    factor = boxes.factor
    put(boxes.is_easy, 0, 1.0)
    put(boxes.log_density, 0, 0.0)
    for i in range(size):
        put(boxes.offsets, i, 0.0)
    first = size
    end = 0
    were_held = splat(1.0)
    for j in range(size):
        _bring_forward(boxes, j, j + 1 if keeps_order else size)
        lower = at(boxes.lower, j)
        upper = at(boxes.upper, j)
        score = at(boxes.means, j)
        _require(boxes, splat(_TINY), at(factor, j * size + j))
        scale = 1.0 / sqrt(at(factor, j * size + j))
        _require(boxes, splat(_NARROWEST), if_equal(lower, upper, 1.0, (upper - lower) * scale))
        is_held = if_equal(lower, upper, 1.0, 0.0)
        if below(0.5, is_held):
            _require(boxes, is_held, were_held + 0.5)
            density = log(PEAK * scale) - 0.5 * score * score
            put(boxes.log_density, 0, at(boxes.log_density, 0) + if_equal(lower, upper, density, 0.0))
        were_held = were_held * is_held
        for i in range(j + 1, size):
            column = at(factor, i * size + j) * scale
            for k in range(j + 1, size):
                put(factor, i * size + k, at(factor, i * size + k) - column * scale * at(factor, j * size + k))
            # A held coordinate moves the later bounds for good, and has no further part.
            given = if_equal(lower, upper, column * score, 0.0)
            put(boxes.lower, i, at(boxes.lower, i) - given)
            put(boxes.upper, i, at(boxes.upper, i) - given)
            put(boxes.offsets, i, at(boxes.offsets, i) + column * score - given)
            put(factor, i * size + j, if_equal(lower, upper, 0.0, column))
        for k in range(j):
            put(factor, j * size + k, at(factor, j * size + k) * scale)
            _require(boxes, absolute(at(factor, j * size + k)), splat(_STEEPEST))
        put(factor, j * size + j, 1.0)
        put(boxes.means, j, if_equal(lower, upper, 0.0, score))
        put(boxes.lower, j, if_equal(lower, upper, -FAR, if_below(lower, -FAR / 2, -FAR, lower * scale)))
        put(boxes.upper, j, if_equal(lower, upper, FAR, if_below(FAR / 2, upper, FAR, upper * scale)))
        if below(minimum(0.0 - at(boxes.lower, j), at(boxes.upper, j)), FAR):
            first = min(first, j)
            end = j + 1
    return first, end


@kernel
def _find_misses(boxes: BoxLanes, first: int, end: int) -> Lanes:
    """Fill `offsets`, `variances` and `log_masses`, and `steps` with how far each mean is off. Return the largest."""
    size = boxes.size
    worst = splat(0.0)
    for i in range(first, end):
        offset = 0.0 - at(boxes.means, i)
        for j in range(first, end):
            offset = offset + at(boxes.product, max(i, j) * size + min(i, j)) * at(boxes.means, j)
        put(boxes.offsets, i, offset)
    for i in range(first, end):
        offset = at(boxes.offsets, i)
        log_mass, mean, variance = lane_moments(at(boxes.lower, i) - offset, at(boxes.upper, i) - offset)
        put(boxes.log_masses, i, log_mass)
        put(boxes.variances, i, minimum(maximum(variance, 1e-6), 1 - 1e-6))
        put(boxes.steps, i, mean - at(boxes.means, i))
        worst = maximum(absolute(at(boxes.steps, i)), worst)
    return worst


@kernel
def _take_newton_step(boxes: BoxLanes, first: int, end: int) -> None:
    """With w = 1 - v for the variances v, the step solves (`product` + diag(v / w)) step = misses / w, by L D Lᵀ."""
    size = boxes.size
    system = boxes.system
    for i in range(first, end):
        variance = at(boxes.variances, i)
        right = at(boxes.steps, i) / (1.0 - variance)
        diagonal = at(boxes.product, i * size + i) + variance / (1.0 - variance)
        for j in range(first, i):
            entry = at(boxes.product, i * size + j)
            for k in range(first, j):
                entry = entry - at(system, k * size + i) * at(system, j * size + k)
            put(system, j * size + i, entry)  # L D, transposed, above the diagonal
            put(system, i * size + j, entry * at(system, j * size + j))
            diagonal = diagonal - entry * at(system, i * size + j)
            right = right - at(system, i * size + j) * at(boxes.steps, j)
        put(system, i * size + i, 1.0 / diagonal)
        put(boxes.steps, i, right)
    for i in range(end - 1, first - 1, -1):
        step = at(boxes.steps, i) * at(system, i * size + i)
        for j in range(i + 1, end):
            step = step - at(system, j * size + i) * at(boxes.steps, j)
        put(boxes.steps, i, step)
        put(boxes.means, i, at(boxes.means, i) + step)


@kernel
def tilt(boxes: BoxLanes, first: int, end: int) -> None:
    """Find the minimax tilt of the coordinates from `first` to `end`, beyond which all are free in all lanes.

    At the saddle, with means m, the tilts are Lᵀm - m and the intervals are offset by (L Lᵀ - I) m.
    """
    size = boxes.size
    for i in range(first, end):
        for j in range(first, i + 1):
            entry = splat(0.0)
            for k in range(first, j + 1):
                entry = entry + at(boxes.factor, i * size + k) * at(boxes.factor, j * size + k)
            put(boxes.product, i * size + j, entry)
    worst = _find_misses(boxes, first, end)
    for _ in range(_NEWTON_STEPS):
        if not below(_TILT_TOLERANCE, worst * at(boxes.is_easy, 0)):
            break
        _take_newton_step(boxes, first, end)
        worst = _find_misses(boxes, first, end)
    _require(boxes, worst, splat(2 * _TILT_TOLERANCE))
    for j in range(first, end):
        _require(boxes, splat(_LEAST_LOG_MASS), at(boxes.log_masses, j))
        total = splat(0.0)
        for i in range(j + 1, end):
            total = total + at(boxes.factor, i * size + j) * at(boxes.means, i)
        put(boxes.tilts, j, total)
