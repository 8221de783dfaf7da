"""One independent draw in each of many boxes.

A box first gets a few plain proposals, which cost little. If none is accepted it gets tilted ones (Botev, 2017). Either
kind gives an exact draw when it is accepted, whatever went before, so the two in turn do too.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, check_signals, entry, kernel, raw
from pymc_zigzag.jit.normal import truncated_step
from pymc_zigzag.jit.random import exponential, normal, start_stream, uniform
from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.tilting.box import Box, Pivots, condition, new_box, new_pivots, separate
from pymc_zigzag.tilting.envelope import TiltingError
from pymc_zigzag.tilting.many_boxes import Boxes
from pymc_zigzag.tilting.proposal import BATCH, Proposals, new_proposals, propose
from pymc_zigzag.tilting.saddle import Newton, bound_weights, find_tilt, first_guess, new_newton

_PLAIN_PROPOSALS = 48  # they then cost about as much as a tilt
_TILT_TOLERANCE = 1e-3
_DETERMINED = 1e-12  # the share of its variance that a coordinate has left, below which the others determine it
_SLACK = 1e-9  # by which such a coordinate may miss its bounds, in standard deviations
_MOST_COST = 2e9  # of one box's proposals, in about nanoseconds


class _Work(NamedTuple):
    chol: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    z: np.ndarray  # the standard normals that `chol` turns into the draw
    pivots: Pivots
    box: Box
    newton: Newton
    batch: Proposals
    stream: np.ndarray


def _new_work(size: int) -> _Work:
    lower, upper, z = np.zeros((3, size))
    tilting = new_pivots(size), new_box(size), new_newton(size), new_proposals(size)
    return _Work(np.zeros((size, size)), lower, upper, z, *tilting, np.zeros(1, np.uint64))


def pulls_into(boxes: Boxes, free: np.ndarray, seed: int) -> np.ndarray:
    """For each box, p such that `free + cov @ p` is a draw within it.

    `cov` may be singular, and `free` is any point that it allows.
    """
    size = free.shape[1]
    most = int(_MOST_COST / (200 + 20 * size + 0.04 * size**2))
    scales = np.sqrt(np.diagonal(boxes.cov, axis1=1, axis2=2).clip(0))
    scales = np.where(scales > 0, scales, 1.0)
    correlations = boxes.cov / scales[..., None] / scales[:, None]
    scales = scales[boxes.which]
    lower, upper = ((bound / scales).clip(-FAR, FAR) for bound in (boxes.lower, boxes.upper))
    pulls = free / scales
    failed = _each_box(correlations, boxes.which, lower, upper, pulls, seed, most, _new_work(size))
    if failed >= 0:
        bounded = np.count_nonzero((lower[failed] > -FAR) | (upper[failed] < FAR))
        raise TiltingError(f"none of {most:,} proposals met {bounded:,} that depend on each other")
    return pulls / scales


@entry
def _each_box(
    cov: np.ndarray,
    which: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    points: np.ndarray,
    seed: int,
    most: int,
    work: _Work,
) -> int:
    """Turn the free `points` into pulls. Return the first box that got no draw, or -1."""
    for row in range(len(points)):
        for i in range(len(work.z)):
            work.lower[i] = lower[row, i]
            work.upper[i] = upper[row, i]
            for j in range(len(work.z)):
                work.chol[i, j] = cov[which[row], i, j]
        taken = separate(work.chol, work.lower, work.upper, _DETERMINED, work.pivots)
        if taken < 0:
            return row
        size, _ = condition(work.chol, work.lower, work.upper, taken, work.pivots, work.box)
        for i in range(taken - size):
            work.z[i] = work.pivots.scores[i]
        stream = raw(work.stream)
        start_stream(stream, seed, row)
        if not (_plain_draw(work, taken, size, stream) or (size and _tilted_draw(work, taken, size, most, stream))):
            return row
        _solve_for_pull(work, taken, points[row])
    return -1


@kernel
def _meets(work: _Work, i: int, known: int, slack: float) -> bool:
    """Whether coordinate i is within its bounds. It is made of the first so many `known` normals."""
    value = 0.0
    for j in range(known):
        value += work.chol[i, j] * work.z[j]
    return work.lower[i] - slack <= value <= work.upper[i] + slack


@kernel
def _meets_the_rest(work: _Work, taken: int) -> bool:
    """The coordinates that `separate` passed over are free, or functions of those that it took."""
    i = taken
    while i < len(work.z) and _meets(work, i, taken, _SLACK):
        i += 1
    return i == len(work.z)


@kernel
def _plain_draw(work: _Work, taken: int, size: int, stream: Buffer) -> bool:
    """The least likely coordinate is drawn within its interval, and the others without regard to theirs."""
    held = taken - size
    for _ in range(_PLAIN_PROPOSALS):
        i = held
        if size:
            work.z[i] = truncated_step(0.0, 1.0, work.box.lower[0], work.box.upper[0], stream)
            i += 1
        while i < taken:
            work.z[i] = normal(stream)
            if not _meets(work, i, i + 1, 0.0):
                break
            i += 1
        if i == taken and _meets_the_rest(work, taken):
            return True
    return False


@kernel
def _tilted_draw(work: _Work, taken: int, size: int, most: int, stream: Buffer) -> bool:
    box, batch = work.box, work.batch
    peak = work.newton.gap  # which the search has done with
    first_guess(box, size, work.newton)
    find_tilt(box, size, work.newton, _TILT_TOLERANCE)
    for i in range(size):
        peak[i] = box.tilt[i] + work.newton.means[i]
    bound = bound_weights(box, size, peak)
    for _ in range(0, most, BATCH):
        for i in range(size):
            for at in range(BATCH):
                batch.uniforms[i, at] = uniform(stream)
        propose(box, size, batch, True)
        for at in range(BATCH):
            if batch.log_weights[at] + exponential(stream) > bound:
                for i in range(size):
                    work.z[taken - size + i] = batch.normals[i, at]
                if _meets_the_rest(work, taken):
                    return True
        check_signals()
    return False


@kernel
def _solve_for_pull(work: _Work, taken: int, point: np.ndarray) -> None:
    """Replace `point` by L⁻ᵀ (z - L⁻¹ point) in the coordinates that were taken, and by zero in the others."""
    chol, order = work.chol, work.pivots.order
    solved = work.lower  # which is no longer needed
    for i in range(taken):
        solved[i] = point[order[i]]
        for j in range(i):
            solved[i] -= chol[i, j] * solved[j]
        solved[i] /= chol[i, i]
    for i in range(taken):
        solved[i] = work.z[i] - solved[i]
    for i in range(taken - 1, -1, -1):
        solved[i] /= chol[i, i]
        for j in range(i):
            solved[j] -= chol[i, j] * solved[i]
    for i in range(len(point)):
        point[order[i]] = solved[i] if i < taken else 0.0
