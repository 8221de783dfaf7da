"""The mass, the mean and the variance of a standard normal on an interval."""

import math

from pymc_zigzag.jit.compiler import kernel
from pymc_zigzag.jit.simd import least, splat
from pymc_zigzag.jit.tails import FAR, PEAK, far_tail, tail

NARROW = 1e-3  # an interval over which the log density changes by less is nearly uniform
_EXPONENTIAL = 100.0  # beyond this a tail is as good as exponential


@kernel
def moments(lower: float, upper: float) -> tuple[float, float, float]:
    """The log probability of one interval, and the mean and the variance on it."""
    sign = 1.0 if lower + upper >= 0 else -1.0
    a = min(sign * lower, sign * upper)
    b = max(sign * lower, sign * upper)
    middle = (a + b) / 2
    uniform_variance = (b - a) ** 2 / 12
    if (b - a) * (1 + middle) < NARROW:  # a difference of tails would be all rounding
        log_mass = math.log(PEAK * (b - a)) - middle**2 / 2 + (middle**2 - 1) * uniform_variance / 2
        return log_mass, sign * middle * (1 - uniform_variance), uniform_variance
    scale, beyond = tail(splat(a))
    mass = least(beyond)
    start = max(a, 0.0)  # the scale is half its square, which must cancel exactly
    at_b = 0.0
    if b < FAR / 2:
        mass -= least(far_tail(splat(b), scale))
        at_b = PEAK * math.exp(-0.5 * (b - start) * (b + start)) / mass
    at_a = PEAK * math.exp(-0.5 * (a - start) * (a + start)) / mass
    mean = at_a - at_b
    variance = 1 + (a - mean) * at_a - (b - mean) * at_b
    if a > _EXPONENTIAL:
        variance = 1 / (a * a)
    return math.log(mass) - least(scale), sign * mean, min(max(variance, 1e-14), uniform_variance, 1.0)
