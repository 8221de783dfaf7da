"""The fixed points over which `normaliser.py` integrates."""

import functools

import numpy as np
import scipy.stats

from pymc_zigzag.tilting.proposal import BATCH

LATTICE_COORDINATES = 16  # beyond this the error in the log probability often exceeds 0.01
_LATTICE_POINTS = {1: BATCH, 2: BATCH, 3: 128, 4: 1024, 5: 2048, 6: 2048}  # by the box's size
_SOBOL_POINTS = 4096  # for larger boxes, where the weights of a lattice vary too much
_INTERACTION = 0.5  # how much each further coordinate is taken to matter, when a lattice is chosen


@functools.cache
def rule(size: int) -> np.ndarray:
    """For a box of this size: a row of numbers between 0 and 1 for each coordinate but the last, then the weights."""
    if size in _LATTICE_POINTS:
        # Sidi's transformation (1993) makes the integrand periodic and smooth, as a lattice needs.
        angles = 2 * np.pi * _lattice(size - 1, _LATTICE_POINTS[size])
        points = (angles - np.sin(angles)) / (2 * np.pi)
        weights = (1 - np.cos(angles)).prod(0)
    else:
        points = scipy.stats.qmc.Sobol(size - 1, rng=0).random(_SOBOL_POINTS).T
        weights = np.ones(_SOBOL_POINTS)
    return np.ascontiguousarray(np.vstack([points, weights / weights.sum()]))


def _lattice(dimension: int, count: int) -> np.ndarray:
    """A rank-one lattice, each multiplier chosen in turn for the least worst-case error (Sloan and Reztsov, 2002)."""
    residues = np.outer(np.arange(1, count // 2, 2), np.arange(count)) % count  # by multiplier and point
    bernoulli = (residues / count) ** 2 - residues / count + 1 / 6
    factors = 1 + _INTERACTION * 2 * np.pi**2 * bernoulli
    product = np.ones(count)
    chosen = np.zeros(dimension, int)
    for axis in range(dimension):
        chosen[axis] = np.argmin((factors @ product).round(6))  # so that rounding breaks no tie
        product *= factors[chosen[axis]]
    return (residues[chosen] + 0.5) / count
