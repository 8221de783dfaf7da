"""A box's log probability as a smooth function of its bounds and its Cholesky factor, with the gradient.

A log density needs the same smooth function at every call. So the coordinates keep their order, the points are fixed,
and the tilt is found to rounding. The gradient is that function's own, by a backward pass, so that a leapfrog
trajectory keeps its energy however many observations multiply the error.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import entry, inline, kernel, raw
from pymc_zigzag.jit.simd import WIDTH, Lanes, load, splat, store, total
from pymc_zigzag.jit.tails import FAR, PEAK, faint_exp
from pymc_zigzag.tilting.box import Box
from pymc_zigzag.tilting.proposal import BATCH, Proposals, highest, propose
from pymc_zigzag.tilting.saddle import Newton, find_tilt, first_guess, pull_back_tilt

SCRATCH_SLOTS = 22  # `integrate_boxes` needs scratch memory of shape (SCRATCH_SLOTS, k, BATCH)
_TILT_TOLERANCE = 1e-14  # leaves no visible jump where the number of Newton steps changes


class _Derivatives(NamedTuple):
    """Of the points' weights."""

    offsets: np.ndarray  # by coordinate and point: of each weight in its own offset
    tilt: np.ndarray  # of their sum
    box: np.ndarray  # of their sum, laid out as one of `boxes`


@entry
def integrate_boxes(
    boxes: np.ndarray, rule: np.ndarray, scratch: np.ndarray, result: np.ndarray, gradient: np.ndarray
) -> None:
    """Write the log probability of each of n centred boxes to `result`, and add its `gradient` to an array of zeros.

    `boxes` has shape (n, k, k + 2): a lower Cholesky factor, then a column of lower bounds and one of upper bounds.
    `rule` is `lattice.rule(k)`. The result is NaN for a box without volume, or a factor that is none.
    """
    size = boxes.shape[1]
    box = Box(scratch[0], scratch[1, 0], scratch[2, 0], scratch[3, 0])
    newton = Newton(scratch[4], scratch[5], scratch[6, 0], scratch[7, 0], scratch[8, 0], scratch[9, 0], scratch[10, 0])
    batch = Proposals(
        scratch[11],
        scratch[12],
        scratch[13],
        scratch[14],
        scratch[15, 0],
        scratch[16, 0],
        scratch[17, 0],
        scratch[18, 0],
        scratch[19, 0],
    )
    for row in range(len(boxes)):
        result[row] = np.nan
        if _standardise(boxes[row], box):
            first_guess(box, size, newton)
            find_tilt(box, size, newton, _TILT_TOLERANCE)
            derivatives = _Derivatives(scratch[20], scratch[21, 0], gradient[row])
            result[row] = _integrate(box, size, rule, batch, derivatives)
            pull_back_tilt(box, size, newton, derivatives.tilt, gradient[row])
            _unstandardise(boxes[row], box, gradient[row])


@kernel
def _standardise(given: np.ndarray, box: Box) -> bool:
    """Divide each row by the factor's diagonal. Return whether the box is a proper one."""
    size = len(given)
    for i in range(size):
        for j in range(i + 1):
            box.factor[i, j] = given[i, j] / given[i, i]
        box.lower[i] = max(given[i, size] / given[i, i], -FAR)
        box.upper[i] = min(given[i, size + 1] / given[i, i], FAR)
        if not (given[i, i] > 0 and box.lower[i] < box.upper[i]):
            return False
    return True


@kernel
def _unstandardise(given: np.ndarray, box: Box, gradient: np.ndarray) -> None:
    """The chain rule for `_standardise`."""
    size = len(given)
    for i in range(size):
        stretch = gradient[i, size] * box.lower[i] + gradient[i, size + 1] * box.upper[i]
        for j in range(i):
            stretch += gradient[i, j] * box.factor[i, j]
        gradient[i, i] = -stretch
        for j in range(size + 2):
            gradient[i, j] /= given[i, i]


@kernel
def _integrate(box: Box, size: int, rule: np.ndarray, batch: Proposals, derivatives: _Derivatives) -> float:
    """Return the log probability, and leave its `derivatives`."""
    for i in range(size):
        derivatives.tilt[i] = 0.0
    log_weights = raw(batch.log_weights)
    top = 0.0
    scaled_sum = 0.0
    for first in range(0, rule.shape[1], BATCH):
        for i in range(size - 1):
            for at in range(0, BATCH, WIDTH):
                store(raw(batch.uniforms[i]), at, load(raw(rule[i]), first + at))
        propose(box, size, batch, False)
        if first == 0:
            top = highest(log_weights)  # tilting keeps the later weights within reach of it
        for at in range(0, BATCH, WIDTH):
            weights = faint_exp(load(log_weights, at) - top) * load(raw(rule[size - 1]), first + at)
            store(log_weights, at, weights)
            scaled_sum += total(weights)
        _pull_back(box, size, batch, batch.log_weights, derivatives)
    for i in range(size):
        derivatives.tilt[i] /= scaled_sum
        for j in range(size + 2):
            derivatives.box[i, j] /= scaled_sum
    return top + math.log(scaled_sum)


@inline
def _slope(edge: Lanes, y: Lanes, pull: Lanes, log_mass: Lanes, weight: Lanes) -> Lanes:
    """A weight's derivative in an edge of one interval, which drags the point y along and changes the mass."""
    return pull * faint_exp(0.5 * (y - edge) * (y + edge)) + PEAK * weight * faint_exp(-0.5 * edge * edge - log_mass)


@kernel
def _pull_back(box: Box, size: int, batch: Proposals, weights: np.ndarray, derivatives: _Derivatives) -> None:
    """Add the derivatives of one batch's `weights`. A `pull` is a weight's derivative in one coordinate of z."""
    gradient = derivatives.box
    for i in range(size - 1, -1, -1):
        to_lower = to_upper = to_tilt = splat(0.0)
        for at in range(0, BATCH, WIDTH):
            weight = load(raw(weights), at)
            offset = load(raw(batch.offsets[i]), at)
            log_mass = load(raw(batch.log_masses[i]), at)
            y = share = pull = splat(0.0)
            if i < size - 1:
                y = load(raw(batch.normals[i]), at) - box.tilt[i]
                share = load(raw(batch.uniforms[i]), at)
                pull = -box.tilt[i] * weight
                for later in range(i + 1, size):
                    pull = pull + box.factor[later, i] * load(raw(derivatives.offsets[later]), at)
            at_lower = at_upper = splat(0.0)
            if box.lower[i] > -FAR:
                at_lower = _slope(box.lower[i] - offset, y, pull * (1.0 - share), log_mass, 0.0 - weight)
            if box.upper[i] < FAR:
                at_upper = _slope(box.upper[i] - offset, y, pull * share, log_mass, weight)
            store(raw(derivatives.offsets[i]), at, 0.0 - at_lower - at_upper)
            to_lower = to_lower + at_lower
            to_upper = to_upper + at_upper
            to_tilt = to_tilt + pull - at_lower - at_upper - weight * y
        derivatives.tilt[i] += total(to_tilt)
        gradient[i, size] += total(to_lower)
        gradient[i, size + 1] += total(to_upper)
        for j in range(i):
            product = splat(0.0)
            for at in range(0, BATCH, WIDTH):
                product = product + load(raw(derivatives.offsets[i]), at) * load(raw(batch.normals[j]), at)
            gradient[i, j] += total(product)
