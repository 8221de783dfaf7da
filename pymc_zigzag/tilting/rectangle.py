"""The probability that a Gaussian vector lies in a box, for many small boxes at once.

The least likely coordinate goes first, and tilting keeps the relative error small in the tails. The integral that
remains is taken over Sobol points.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.stats

from pymc_zigzag.jit.compiler import entry, kernel, raw
from pymc_zigzag.jit.simd import WIDTH, load, total
from pymc_zigzag.jit.tails import FAR, faint_exp
from pymc_zigzag.tilting.box import Box, Pivots, condition, new_box, new_pivots, separate
from pymc_zigzag.tilting.moments import moments
from pymc_zigzag.tilting.proposal import BATCH, Proposals, highest, new_proposals, propose, take_uniforms
from pymc_zigzag.tilting.saddle import Newton, find_tilt, first_guess, new_newton

MOST_POINTS = 2**15
_TILT_TOLERANCE = 1e-3  # a closer tilt would not lower the error


class _Work(NamedTuple):
    pivots: Pivots
    box: Box
    newton: Newton
    batch: Proposals


def log_box_mass(cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For centred boxes (n, k) and covariances (n, k, k), each from its number of `points`, a power of 2.

    A coordinate with lower == upper counts with its density. The result is NaN where the covariance is singular.
    """
    count, size = lower.shape
    # Each row shifts the points in its own way, so that the errors of similar rows do not add up.
    digits = 1 + np.random.default_rng(0).random((count, size))
    arrays = (np.array(array, float, order="C") for array in (cov, lower.clip(-FAR, FAR), upper.clip(-FAR, FAR)))
    work = _Work(new_pivots(size), new_box(size), new_newton(size), new_proposals(size))
    result = np.empty(count)
    _each_box(*arrays, points.astype(np.int64), _sobol(size), digits, work, result)
    result[(lower > upper).any(1)] = -np.inf
    return result


@functools.cache
def _sobol(size: int) -> np.ndarray:
    return np.ascontiguousarray(1 + scipy.stats.qmc.Sobol(size, rng=0).random(MOST_POINTS).T)


@entry
def _each_box(
    cov: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    points: np.ndarray,
    sobol: np.ndarray,
    digits: np.ndarray,
    work: _Work,
    result: np.ndarray,
) -> None:
    for row in range(len(result)):
        taken = separate(cov[row], lower[row], upper[row], -np.inf, work.pivots)
        if taken < 0:
            result[row] = np.nan
            continue
        size, result[row] = condition(cov[row], lower[row], upper[row], taken, work.pivots, work.box)
        if size == 1:
            result[row] += moments(work.box.lower[0], work.box.upper[0])[0]
        elif size > 1:
            first_guess(work.box, size, work.newton)
            find_tilt(work.box, size, work.newton, _TILT_TOLERANCE)
            result[row] += _integrate(work.box, size, work.batch, sobol, digits[row], points[row])


@kernel
def _integrate(box: Box, size: int, batch: Proposals, sobol: np.ndarray, digits: np.ndarray, points: int) -> float:
    log_weights = raw(batch.log_weights)
    top = -np.inf
    scaled_sum = 0.0
    for first in range(0, points, BATCH):
        take_uniforms(sobol, first, digits, size - 1, batch)
        propose(box, size, batch, False)
        new_top = max(top, highest(log_weights))
        scaled_sum *= math.exp(top - new_top)
        top = new_top
        for at in range(0, BATCH, WIDTH):
            scaled_sum += total(faint_exp(load(log_weights, at) - top))
    return top + math.log(scaled_sum / points)
