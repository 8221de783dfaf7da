"""The normal's tail and its inverse in single precision, for sixteen numbers at a time.

They take a fifth of the time of those in `tails.py`, and serve integrals whose own error is far above a millionth.
"""

import math

import numpy as np
from scipy import special

from pymc_zigzag.jit.compiler import inline
from pymc_zigzag.jit.elementary import absolute, exponent, interpolated, mantissa, power_of_two
from pymc_zigzag.jit.simd import Lanes, if_below, maximum, minimum, sqrt

REACH = 11.0  # standard deviations; the tail beyond is still a number
LEAST_TAIL = 1e-30

_ROUNDER = 1.5 * 2.0**23
_KNEE = 3.0
_LOG_2 = math.log(2)


def _tail_shape(t: np.ndarray) -> np.ndarray:
    """The tail beyond z, over t exp(-z² / 2), where t = 1 / (z + `_KNEE`)."""
    return special.erfcx((1 / t - _KNEE) / 2**0.5) / (2 * t)


def _quantile_gap(t: np.ndarray) -> np.ndarray:
    """r - z, where the tail beyond z is exp(-r² / 2) and t = 1 / r."""
    return 1 / t + special.ndtri_exp(-(t**-2) / 2)


_exp2_near_zero = interpolated(np.exp2, -0.5, 0.5, 5)
_log_of_mantissa = interpolated(np.log, 1, 2, 7)
_tail_factor = interpolated(_tail_shape, 0, 1 / _KNEE, 9)
_gap = interpolated(_quantile_gap, (-2 * math.log(LEAST_TAIL)) ** -0.5, math.log(4) ** -0.5, 9)


@inline
def rough_exp(x: Lanes) -> Lanes:
    """For |x| < 85."""
    x = x * (1 / _LOG_2)
    rounded = x + _ROUNDER
    return _exp2_near_zero(x - (rounded - _ROUNDER)) * power_of_two(rounded)


@inline
def rough_log(x: Lanes) -> Lanes:
    return exponent(x) * _LOG_2 + _log_of_mantissa(mantissa(x))


@inline
def rough_scaled_tail(x: Lanes) -> Lanes:
    """P(Z > x) exp(x²/2), for any x >= 0."""
    t = 1.0 / (x + _KNEE)
    return t * _tail_factor(t)


@inline
def rough_tail(z: Lanes) -> Lanes:
    """P(Z > z), to a relative error of some millionths. It stops falling at `REACH`."""
    x = minimum(absolute(z), REACH)
    tail = rough_scaled_tail(x) * rough_exp(-0.5 * x * x)
    return if_below(z, 0.0, 1.0 - tail, tail)


@inline
def rough_radius(chance: Lanes) -> Lanes:
    """The first half of a quantile. Two short loops overlap better than a long one."""
    return sqrt(-2.0 * rough_log(maximum(minimum(chance, 1.0 - chance), LEAST_TAIL)))


@inline
def rough_quantile(chance: Lanes, radius: Lanes) -> Lanes:
    """The z with P(Z > z) = `chance`."""
    size = radius - _gap(1.0 / radius)
    return if_below(chance, 0.5, size, 0.0 - size)
