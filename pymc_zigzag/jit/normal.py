"""Normal and truncated normal draws: one at a time by rejection, or many at a time through their quantiles."""

import math

import numpy as np
from scipy import special

from pymc_zigzag.jit.compiler import Buffer, inline, kernel, raw, shift
from pymc_zigzag.jit.elementary import absolute, log, uniforms
from pymc_zigzag.jit.random import GOLDEN, laplace, start_stream, uniform
from pymc_zigzag.jit.simd import (
    WIDTH,
    below,
    if_below,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_first,
)
from pymc_zigzag.jit.tails import NEAR, near_quantile, near_tail

CHUNK = 128  # coordinates that `redraw` takes at once; its scratch memory then stays in the first cache
_STAGES = 7
REDRAW_SCRATCH = _STAGES * CHUNK
FRESH = 1.0  # the `noise` of a draw that forgets the present value

_FARTHEST = 20.0  # standard deviations; a tail beyond this is drawn by rejection
_THINNEST = 1e-2  # of the tail beyond its nearer end; a thinner interval would lose digits, and is drawn by rejection
_LEAST_TAIL = float(special.ndtr(-NEAR))  # under 1e-38 of the tail beyond `_FARTHEST`
LANE_NUMBERS = np.arange(float(WIDTH))


@kernel
def upper_tails(values: Buffer, count: int) -> None:
    """Replace each z by the chance that a standard normal exceeds it, to a relative error of 1e-11."""
    for i in range(0, count, WIDTH):
        z = load(values, i)
        tail = near_tail(minimum(absolute(z), NEAR))
        store(values, i, if_below(z, 0.0, 1.0 - tail, tail))


@kernel
def upper_quantiles(values: Buffer, scratch: Buffer, count: int) -> None:
    """The inverse of `upper_tails`, to an absolute error of 1e-10."""
    for i in range(0, count, WIDTH):
        chance = load(values, i)
        store(scratch, i, sqrt(-2.0 * log(maximum(minimum(chance, 1.0 - chance), _LEAST_TAIL))))
    for i in range(0, count, WIDTH):
        z = near_quantile(load(scratch, i))
        store(values, i, if_below(load(values, i), 0.5, z, 0.0 - z))


@inline
def skip(stream: Buffer, count: int) -> np.uint64:
    """Move a stream past `count` draws, and return the state from which `uniforms` gives them."""
    state = stream[0]
    stream[0] += np.uint64(count) * GOLDEN
    return state


@kernel
def fill_normal(values: Buffer, scratch: Buffer, count: int, stream: Buffer) -> None:
    """Standard normal draws. Both arrays are padded."""
    state = skip(stream, count + WIDTH)
    for i in range(0, count, WIDTH):
        store(values, i, uniforms(state, i))
    upper_quantiles(values, scratch, count)


@kernel
def truncated_step(gradient: float, curvature: float, low: float, high: float, stream: Buffer) -> float:
    """Draw d between `low` and `high`, with density exp(-gradient d - curvature d² / 2). The curvature may be zero.

    The envelopes are Robert's (1995), and each accepts about every second proposal at worst. The result is NaN if there
    is no such distribution.
    """
    if not (curvature >= 0 and low <= high and abs(gradient) + curvature < math.inf):
        return math.nan
    mode = -gradient / curvature if curvature > 0 else math.copysign(math.inf, -gradient)
    peak = min(max(mode, low), high)
    slope = abs(gradient + curvature * peak) if peak != mode else 0.0
    width = high - low
    if not abs(peak) < math.inf:
        return math.nan
    if width * (slope + 0.25 * curvature * width) < 1:
        while True:
            d = low + width * uniform(stream)
            away = abs(d - peak)
            if abs(laplace(stream)) > away * (slope + 0.5 * curvature * away):
                return d
    # An exponential envelope falls from the peak, on one side or on both.
    rate = 0.5 * (slope + math.sqrt(slope * slope + 4 * curvature))
    if rate == 0:
        return math.nan
    touch = 1 / rate if curvature > 0 else 0.0  # where the envelope touches the density
    while True:
        step = laplace(stream) / rate
        away = abs(step)
        d = peak + (away if peak == low else -away if peak == high else step)
        if low <= d <= high and abs(laplace(stream)) > 0.5 * curvature * (away - touch) ** 2:
            return d


@kernel
def redraw(
    x: Buffer,
    gradient: Buffer,
    curvature: Buffer,
    lower: Buffer,
    upper: Buffer,
    count: int,
    noise: float,
    state: np.uint64,
    scratch: Buffer,
    spare: Buffer,
) -> bool:
    """Update up to `CHUNK` independent truncated normals, and put each one's change in place of its `gradient`.

    The energy has this gradient and curvature at x. A value at quantile u goes to 1 - u, plus uniform noise of up to
    ± `noise`, folded back into (0, 1). That keeps the distribution for any noise. Little noise overrelaxes, as Adler
    (1981) did for normals, which carries a Gibbs sampler along a narrow ridge instead of letting it diffuse.

    The arrays are padded. `state` is that of a stream with `count` draws unused, and `spare` is room for another.
    Return False if a coordinate has no proper distribution.
    """
    near = scratch
    here = shift(scratch, CHUNK)
    far = shift(scratch, 2 * CHUNK)
    start = shift(scratch, 3 * CHUNK)
    scale = shift(scratch, 4 * CHUNK)
    usable = shift(scratch, 5 * CHUNK)
    chance = shift(scratch, 6 * CHUNK)
    two_sided = 0
    for i in range(0, count, WIDTH):
        root = sqrt(load(curvature, i))
        deviation = 1.0 / root
        z = load(gradient, i) * deviation
        a = z + (load(lower, i) - load(x, i)) * root
        b = z + (load(upper, i) - load(x, i)) * root
        # Mirror the intervals that lie mostly below the mean, since upper tails keep their digits.
        side = if_below(a + b, 0.0, -1.0, 1.0)
        nearer = if_below(side, 0.0, 0.0 - b, a)
        farther = if_below(side, 0.0, 0.0 - a, b)
        two_sided |= below(farther, math.inf) & ((1 << min(count - i, WIDTH)) - 1)
        store(near, i, nearer)
        store(far, i, farther)
        store(here, i, z * side)
        store(start, i, z * side)
        store(scale, i, deviation * side)
        store(usable, i, if_below(nearer + 0.0 * z * root, _FARTHEST, 1.0, 0.0))  # zero too if either is not finite
    upper_tails(near, count)
    if noise < FRESH:
        upper_tails(here, count)
    if two_sided:
        upper_tails(far, count)
    for i in range(0, count, WIDTH):
        beyond = load(far, i) if two_sided else splat(0.0)
        mass = load(near, i) - beyond
        mirrored = minimum(maximum(load(near, i) - load(here, i), 0.0), mass) if noise < FRESH else splat(0.0)
        moved = absolute(mirrored + mass * noise * (2.0 * uniforms(state, i) - 1.0))
        store(chance, i, beyond + minimum(moved, 2.0 * mass - moved))
        store(usable, i, if_below(_THINNEST * load(near, i), mass, load(usable, i), 0.0))
    upper_quantiles(chance, near, count)
    for i in range(0, count, WIDTH):
        store(chance, i, (load(chance, i) - load(start, i)) * load(scale, i))
        hard = below(load(usable, i), 0.5) & ((1 << min(count - i, WIDTH)) - 1)
        while hard:
            j = i + lowest_bit(hard)
            hard &= hard - 1
            start_stream(spare, state, j + 1)
            chance[j] = truncated_step(gradient[j], curvature[j], lower[j] - x[j], upper[j] - x[j], spare)
            if math.isnan(chance[j]):
                return False
        old = load(x, i)
        new = old + load(chance, i)
        # Rounding may put a value on its bound, and the padding is not ours to change.
        new = if_below(load(lower, i), new, if_below(new, load(upper, i), new, old), old)
        new = if_below(load(raw(LANE_NUMBERS), 0), float(count - i), new, old)
        store_first(x, i, new, count - i)
        store(gradient, i, new - old)
    return True
