"""Points in a box, one coordinate after another from tilted normals, with their importance weights."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, inline, kernel, raw
from pymc_zigzag.jit.elementary import flip_digits, log
from pymc_zigzag.jit.simd import WIDTH, Lanes, if_below, least, load, maximum, minimum, splat, store
from pymc_zigzag.jit.tails import FAR, PEAK, far_tail, quantile, tail
from pymc_zigzag.tilting.box import Box
from pymc_zigzag.tilting.moments import NARROW

BATCH = 64  # points that advance together
_TINY = 1e-300  # stands for a probability that rounding has made zero


class Proposals(NamedTuple):
    """Points, along the last axis of each array."""

    normals: np.ndarray  # z, by coordinate
    offsets: np.ndarray  # by coordinate: its tilt, plus what the earlier ones add to it
    log_masses: np.ndarray  # by coordinate: of its interval, less the offset
    uniforms: np.ndarray  # by coordinate: the share of that mass that lies below the point
    log_weights: np.ndarray
    # The present coordinate's interval, mirrored if need be, so that its mass is a difference of upper tails.
    sign: np.ndarray  # -1 where it is mirrored
    scale: np.ndarray  # the logarithm of the factor on the next two
    beyond: np.ndarray  # the tail from its near end
    mass: np.ndarray


def new_proposals(size: int) -> Proposals:
    return Proposals(*np.zeros((4, size, BATCH)), *np.zeros((5, BATCH)))


@kernel
def take_uniforms(table: np.ndarray, first: int, digits: np.ndarray, size: int, batch: Proposals) -> None:
    """Take columns of `table` from the `first`, with each row's binary digits flipped by those of its `digits`.

    Both hold numbers between 1 and 2, whose digits are their bits. Random digits make every point uniform, and keep
    Sobol points as evenly spread as they were.
    """
    for i in range(size):
        for at in range(0, BATCH, WIDTH):
            store(raw(batch.uniforms[i]), at, flip_digits(load(raw(table[i]), first + at), digits[i]) - 1.0)


@kernel
def propose(box: Box, size: int, batch: Proposals, whole: bool) -> None:
    """Turn the batch's uniforms into points. Their weights average to the box's probability.

    The weights do not need the last coordinate, so that is computed only if `whole`.
    """
    log_weights = raw(batch.log_weights)
    for at in range(0, BATCH, WIDTH):
        store(log_weights, at, 0.0)
    for i in range(size):
        _offset(box, i, batch)
        _weigh(box, i, batch)
        if whole or i < size - 1:
            _draw(box.tilt[i], i, batch)
        if box.upper[i] - box.lower[i] < NARROW:
            _redo_narrow(box, i, batch)
        for at in range(0, BATCH, WIDTH):
            gain = load(raw(batch.log_masses[i]), at)
            if i < size - 1:  # the last tilt is zero
                gain = gain + box.tilt[i] * (0.5 * box.tilt[i] - load(raw(batch.normals[i]), at))
            store(log_weights, at, load(log_weights, at) + gain)


@inline
def highest(log_weights: Buffer) -> float:
    top = load(log_weights, 0)
    for at in range(WIDTH, BATCH, WIDTH):
        top = maximum(top, load(log_weights, at))
    return -least(0.0 - top)


@kernel
def _offset(box: Box, i: int, batch: Proposals) -> None:
    """Four sums at a time, since each addition has to wait for the last."""
    normals = raw(batch.normals)
    offsets = raw(batch.offsets[i])
    row = raw(box.factor[i])
    for at in range(0, BATCH, 4 * WIDTH):
        a = b = c = d = splat(box.tilt[i])
        for j in range(i):
            start = j * BATCH + at
            a = a + row[j] * load(normals, start)
            b = b + row[j] * load(normals, start + WIDTH)
            c = c + row[j] * load(normals, start + 2 * WIDTH)
            d = d + row[j] * load(normals, start + 3 * WIDTH)
        store(offsets, at, a)
        store(offsets, at + WIDTH, b)
        store(offsets, at + 2 * WIDTH, c)
        store(offsets, at + 3 * WIDTH, d)


@kernel
def _weigh(box: Box, i: int, batch: Proposals) -> None:
    lower, upper = box.lower[i], box.upper[i]
    for at in range(0, BATCH, WIDTH):
        offset = load(raw(batch.offsets[i]), at)
        sign = if_below(lower + upper, 2.0 * offset, -1.0, 1.0)
        a, b = sign * (lower - offset), sign * (upper - offset)
        scale, beyond = tail(minimum(a, b))
        mass = beyond
        if lower > -FAR and upper < FAR:
            mass = maximum(beyond - far_tail(maximum(a, b), scale), _TINY)
        store(raw(batch.sign), at, sign)
        store(raw(batch.scale), at, scale)
        store(raw(batch.beyond), at, beyond)
        store(raw(batch.mass), at, mass)
        store(raw(batch.log_masses[i]), at, log(mass) - scale)


@kernel
def _draw(tilt: float, i: int, batch: Proposals) -> None:
    """Each point's coordinate, from the tilted normal on its interval. Two short loops overlap better than one."""
    signs = raw(batch.sign)
    normals = raw(batch.normals[i])
    for at in range(0, BATCH, WIDTH):
        sign = load(signs, at)
        share = 0.5 + sign * (load(raw(batch.uniforms[i]), at) - 0.5)
        left = load(raw(batch.beyond), at) - share * load(raw(batch.mass), at)
        # A scaled tail never exceeds a half, so more than that means a negative quantile.
        store(signs, at, if_below(0.5, left, 0.0 - sign, sign))
        store(normals, at, load(raw(batch.scale), at) - log(maximum(minimum(left, 1.0 - left), _TINY)))
    for at in range(0, BATCH, WIDTH):
        store(normals, at, load(signs, at) * quantile(load(normals, at)) + tilt)


@inline
def _mend(row: Buffer, at: int, change: Lanes, value: Lanes) -> None:
    store(row, at, if_below(change, NARROW, value, load(row, at)))


@kernel
def _redo_narrow(box: Box, i: int, batch: Proposals) -> None:
    """Where a difference of tails would be all rounding, expand the mass and the quantile about the uniform's."""
    width = box.upper[i] - box.lower[i]
    for at in range(0, BATCH, WIDTH):
        middle = 0.5 * (box.lower[i] + box.upper[i]) - load(raw(batch.offsets[i]), at)
        change = width * (1.0 + maximum(middle, 0.0 - middle))
        log_mass = log(splat(PEAK * width)) - 0.5 * middle * middle + (middle * middle - 1.0) * (width**2 / 24)
        _mend(raw(batch.log_masses[i]), at, change, log_mass)
        share = load(raw(batch.uniforms[i]), at)
        place = share - 0.5 - 0.5 * width * middle * share * (1.0 - share)
        _mend(raw(batch.normals[i]), at, change, box.tilt[i] + middle + width * place)
