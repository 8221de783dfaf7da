"""The standard normal's upper tail and its inverse, for eight numbers at a time.

A tail is scaled by the density where it begins, and so keeps its digits thousands of standard deviations out.
"""

import math

import numpy as np
from scipy import special

from pymc_zigzag.jit.compiler import inline
from pymc_zigzag.jit.elementary import absolute, exp, exp2, interpolated, log
from pymc_zigzag.jit.simd import Lanes, below, if_below, maximum, sqrt

FAR = 1e100  # stands for an infinite bound, and has a finite square
PEAK = 1 / math.sqrt(2 * math.pi)  # of the standard normal density
NEAR = 24.0  # standard deviations, up to which polynomials serve

_NEAR_SURPRISE = -math.log(special.ndtr(-NEAR))
_KNEE = 4.0  # the tail, without its exponential, is nearly a polynomial in 1 / (z + this)
_HALF_LOG2_E = 0.5 / math.log(2)
_FRACTION_DEPTH = 6
_FAINTEST = -300.0  # of exponents


def _tail_shape(t: np.ndarray) -> np.ndarray:
    """The tail beyond z, over t exp(-z² / 2), where t = 1 / (z + `_KNEE`)."""
    return special.erfcx((1 / t - _KNEE) / 2**0.5) / (2 * t)


def _quantile_shape(s: np.ndarray) -> np.ndarray:
    """z s², where the tail beyond z is exp(-1 / 2s⁴). In these terms it is nearly a polynomial."""
    return -special.ndtri_exp(-(s**-4) / 2) * s**2


_tail_factor = interpolated(_tail_shape, 1 / (NEAR + _KNEE), 1 / _KNEE, 17)
_quantile_factor = interpolated(_quantile_shape, (2 * _NEAR_SURPRISE) ** -0.25, math.log(4) ** -0.25, 19)


@inline
def faint_exp(x: Lanes) -> Lanes:
    """exp(x) for x < 700. Small results stop well short of subnormal numbers, which are slow."""
    return exp(maximum(x, _FAINTEST))


@inline
def near_tail(x: Lanes) -> Lanes:
    """P(Z > x), for x between 0 and `NEAR`, to a relative error of 1e-11."""
    t = 1.0 / (x + _KNEE)
    return exp2(x * x * -_HALF_LOG2_E) * t * _tail_factor(t)


@inline
def scaled_tail(x: Lanes) -> Lanes:
    """P(Z > x) exp(x²/2), for any x >= 0. Far out, it is Laplace's continued fraction."""
    t = 1.0 / (x + _KNEE)
    near = t * _tail_factor(t)
    if not below(NEAR, x):
        return near
    far = x
    for depth in range(_FRACTION_DEPTH, 0, -1):
        far = x + float(depth) / far
    return if_below(NEAR, x, PEAK / far, near)


@inline
def tail(a: Lanes) -> tuple[Lanes, Lanes]:
    """A scale s, and P(Z > a) exp(s)."""
    near = scaled_tail(absolute(a))
    return 0.5 * maximum(a, 0.0) * a, if_below(a, 0.0, 1.0 - near * faint_exp(-0.5 * a * a), near)


@inline
def far_tail(b: Lanes, scale: Lanes) -> Lanes:
    """P(Z > b) exp(scale), for b >= 0."""
    return scaled_tail(b) * faint_exp(scale - 0.5 * b * b)


@inline
def near_quantile(radius: Lanes) -> Lanes:
    """The x between 0 and `NEAR` with P(Z > x) = exp(-radius² / 2), to an absolute error of 1e-10."""
    return radius * _quantile_factor(1.0 / sqrt(radius))


@inline
def quantile(surprise: Lanes) -> Lanes:
    """The x >= 0 with -log P(Z > x) = `surprise`. Far out, it takes Newton steps from an asymptotic form."""
    x = near_quantile(sqrt(2.0 * surprise))
    if not below(_NEAR_SURPRISE, surprise):
        return x
    large = maximum(surprise, _NEAR_SURPRISE)
    far = sqrt(2.0 * large - log(4 * math.pi * large))
    for _ in range(2):
        scaled = scaled_tail(far)
        far = far + (large - 0.5 * far * far + log(scaled)) * scaled * (1 / PEAK)
    return if_below(_NEAR_SURPRISE, surprise, far, x)
