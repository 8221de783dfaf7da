"""The mass of boxes that bound two coordinates on one side each, by Sheppard's formula.

P(X > h, Y > k) is its value without correlation, plus the integral over the correlation of the density at (h, k). With
ρ = 2t / (1 + t²) that integrand is smooth in t. Gauss's rule has an absolute error, so small masses are left to others.
"""

import math

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, entry, kernel, raw
from pymc_zigzag.jit.elementary import absolute, log
from pymc_zigzag.jit.normal import CHUNK, upper_tails
from pymc_zigzag.jit.simd import WIDTH, if_below, load, maximum, sqrt, store
from pymc_zigzag.jit.tails import FAR, NEAR, faint_exp

_STRONGEST = 0.9  # correlation
_LEAST_MASS = 1e-7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def log_quadrant_masses(cov: np.ndarray, which: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For centred boxes (n, 2). The result is NaN for one of another kind, far out, or with a strong correlation."""
    with np.errstate(all="ignore"):
        units = np.diagonal(cov, axis1=1, axis2=2) ** -0.5
        correlations = cov[:, 0, 1] * units.prod(1)
    result = np.empty(len(which) + WIDTH)
    _each_chunk(units, correlations, which, lower, upper, np.zeros((5, CHUNK)), result)
    return result[: len(which)]


@entry
def _each_chunk(
    units: np.ndarray,
    correlations: np.ndarray,
    which: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    scratch: np.ndarray,
    result: np.ndarray,
) -> None:
    for start in range(0, len(which), CHUNK):
        count = min(CHUNK, len(which) - start)
        for i in range(count):
            row = start + i
            correlation = correlations[which[row]]
            for j in range(2):
                # An upper bound is a lower one on the negative.
                is_floor = upper[row, j] >= FAR
                is_ceiling = lower[row, j] <= -FAR
                correlation *= 1.0 if is_floor else -1.0 if is_ceiling else math.nan
                bound = (lower[row, j] if is_floor else -upper[row, j]) * units[which[row], j]
                scratch[j, i] = scratch[2 + j, i] = min(max(bound, -NEAR), NEAR)
            scratch[4, i] = correlation
        upper_tails(raw(scratch[2]), count)
        upper_tails(raw(scratch[3]), count)
        _integrate(raw(scratch), count, raw(result[start:]))


@kernel
def _integrate(scratch: Buffer, count: int, result: Buffer) -> None:
    for i in range(0, count, WIDTH):
        h = load(scratch, i)
        k = load(scratch, CHUNK + i)
        correlation = load(scratch, 4 * CHUNK + i)
        half = 0.5 * correlation / (1.0 + sqrt(1.0 - correlation * correlation))  # of the range of t
        mass = load(scratch, 2 * CHUNK + i) * load(scratch, 3 * CHUNK + i)
        for node in range(len(_NODES)):
            t = half * (1.0 + _NODES[node])
            plus = 1.0 + t * t
            minus_squared = (1.0 - t * t) * (1.0 - t * t)
            inverse = 1.0 / (plus * minus_squared)
            exponent = (2.0 * t * h * k - 0.5 * (h * h + k * k) * plus) * plus * plus * inverse
            mass = mass + (_WEIGHTS[node] / math.pi) * half * minus_squared * inverse * faint_exp(exponent)
        served = if_below(absolute(correlation), _STRONGEST, mass, 0.0)
        store(result, i, if_below(_LEAST_MASS, served, log(maximum(served, _LEAST_MASS)), math.nan))
