"""Loops over vectors of any length. Unlike those of `simd.py`, they touch nothing beyond the end.

What is left after the whole vectors is taken as one more, which overlaps the last of them.
"""

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, inline, kernel, raw
from pymc_zigzag.jit.simd import WIDTH, Lanes, if_below, load, splat, store, total

_LANES_LEFT = np.arange(WIDTH - 1.0, -1, -1)


@inline
def last_lanes(value: Lanes, size: int) -> Lanes:
    """Of the last eight entries of a vector: zero in place of those that its whole vectors have covered."""
    return if_below(load(raw(_LANES_LEFT), 0), float(size % WIDTH), value, 0.0)


@kernel
def add_scaled(factor: float, vector: Buffer, into: Buffer, size: int) -> None:
    if size < WIDTH:
        for i in range(size):
            into[i] += factor * vector[i]
        return
    end = size - WIDTH
    last = load(into, end) + factor * load(vector, end)
    for i in range(0, end, WIDTH):
        store(into, i, load(into, i) + factor * load(vector, i))
    store(into, end, last)


@kernel
def inner_product(a: Buffer, b: Buffer, size: int) -> float:
    if size < WIDTH:
        result = 0.0
        for i in range(size):
            result += a[i] * b[i]
        return result
    whole = size - size % (2 * WIDTH)
    even = last_lanes(load(a, size - WIDTH) * load(b, size - WIDTH), size)
    odd = load(a, whole) * load(b, whole) if size - whole >= WIDTH else splat(0.0)
    for i in range(0, whole, 2 * WIDTH):
        even = even + load(a, i) * load(b, i)
        odd = odd + load(a, i + WIDTH) * load(b, i + WIDTH)
    return total(even + odd)


@inline
def copy_long(source: Buffer, into: Buffer, size: int) -> None:
    """As `copy`, in vectors. The two must be the same, or else not overlap."""
    for i in range(0, size - WIDTH + 1, WIDTH):
        store(into, i, load(source, i))
    for i in range(size - size % WIDTH, size):
        into[i] = source[i]


@inline
def clear(vector: Buffer, size: int) -> None:
    for i in range(size):
        vector[i] = 0.0
