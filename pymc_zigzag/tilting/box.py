"""A Gaussian in a box, written as one interval after another: Genz's separation of variables (1992)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, check_signals, inline, kernel, raw
from pymc_zigzag.jit.simd import WIDTH, load, store
from pymc_zigzag.jit.tails import FAR, PEAK
from pymc_zigzag.tilting.moments import moments

LARGE = 256  # from this many coordinates a factorisation takes long enough to listen for Ctrl-C


class Box(NamedTuple):
    """lower <= factor @ z <= upper, for standard normal z. A kernel may use only the first coordinates."""

    factor: np.ndarray  # lower triangular, with a unit diagonal
    lower: np.ndarray  # -FAR for no bound
    upper: np.ndarray
    tilt: np.ndarray  # the mean of the normal from which each coordinate of z is proposed


class Pivots(NamedTuple):
    """The coordinates in the order in which `separate` takes them."""

    order: np.ndarray  # their places at first
    expected: np.ndarray  # the mean of each, with those before it at their own means within the box
    scores: np.ndarray  # the mean of each z within its interval


def new_box(size: int) -> Box:
    return Box(np.zeros((size, size)), np.zeros(size), np.zeros(size), np.zeros(size))


def new_pivots(size: int) -> Pivots:
    return Pivots(np.arange(size), np.zeros(size), np.zeros(size))


@inline
def add_multiple(into: Buffer, weight: float, source: Buffer, start: int, stop: int) -> None:
    """into[start:stop] += weight * source[start:stop]"""
    whole = stop - (stop - start) % WIDTH
    for at in range(start, whole, WIDTH):
        store(into, at, load(into, at) + weight * load(source, at))
    for at in range(whole, stop):
        into[at] += weight * source[at]


@inline
def _swap(vector: np.ndarray, i: int, j: int) -> None:
    vector[i], vector[j] = vector[j], vector[i]


@kernel
def separate(cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, least_variance: float, pivots: Pivots) -> int:
    """Turn `cov` into its Cholesky factor, with held coordinates first and then always the least likely interval.

    The bounds are reordered to match. A coordinate is passed over if it has no bound, or if those before it leave it
    less than `least_variance`. Return how many were taken, or -1 if the input is NaN or not positive definite.
    """
    size = len(lower)
    for i in range(size):
        pivots.order[i] = i
        pivots.expected[i] = 0.0
    for j in range(size):
        if size >= LARGE:
            check_signals()
        pivot = -1
        rarest = np.inf
        for i in range(j, size):
            if (lower[i] <= -FAR and upper[i] >= FAR) or cov[i, i] < least_variance:
                continue
            if not (cov[i, i] > 0 and lower[i] <= upper[i]):
                return -1
            sd = math.sqrt(cov[i, i])
            log_mass, mean, _ = moments((lower[i] - pivots.expected[i]) / sd, (upper[i] - pivots.expected[i]) / sd)
            if log_mass < rarest:
                pivot = i
                rarest = log_mass
                pivots.scores[j] = mean
        if pivot < 0:
            return j
        for vector in (lower, upper, pivots.expected):
            _swap(vector, j, pivot)
        _swap(pivots.order, j, pivot)
        for i in range(size):
            _swap(cov[i], j, pivot)
        for i in range(size):
            cov[j, i], cov[pivot, i] = cov[pivot, i], cov[j, i]
        sd = math.sqrt(cov[j, j])
        for i in range(j, size):
            cov[i, j] /= sd
            pivots.expected[i] += cov[i, j] * pivots.scores[j]
        for i in range(j + 1, size):
            add_multiple(raw(cov[i]), -cov[i, j] / sd, raw(cov[j]), j + 1, size)
    return size


@kernel
def condition(
    chol: np.ndarray, lower: np.ndarray, upper: np.ndarray, taken: int, pivots: Pivots, box: Box
) -> tuple[int, float]:
    """Fill `box` from what `separate` left, given the coordinates that are held at lower == upper.

    Return the box's size, and the log density of the held coordinates.
    """
    held = 0
    log_density = 0.0
    while held < taken and lower[held] == upper[held]:
        log_density += math.log(PEAK / chol[held, held]) - 0.5 * pivots.scores[held] ** 2
        held += 1
    for i in range(held, taken):
        given = 0.0
        for j in range(held):
            given += chol[i, j] * pivots.scores[j]
        box.lower[i - held] = -FAR if lower[i] <= -FAR else (lower[i] - given) / chol[i, i]
        box.upper[i - held] = FAR if upper[i] >= FAR else (upper[i] - given) / chol[i, i]
        for j in range(held, i + 1):
            box.factor[i - held, j - held] = chol[i, j] / chol[i, i]
    return taken - held, log_density
