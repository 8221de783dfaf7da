"""Loops over vectors of any length. Unlike those of `simd.py`, they touch nothing beyond the end."""

from pymc_zigzag.jit.compiler import Buffer, inline, kernel
from pymc_zigzag.jit.simd import WIDTH, load, splat, store, total


@kernel
def add_scaled(factor: float, vector: Buffer, into: Buffer, size: int) -> None:
    whole = size - size % WIDTH
    for i in range(0, whole, WIDTH):
        store(into, i, load(into, i) + factor * load(vector, i))
    for i in range(whole, size):
        into[i] += factor * vector[i]


@kernel
def inner_product(a: Buffer, b: Buffer, size: int) -> float:
    whole = size - size % (2 * WIDTH)
    even = splat(0.0)
    odd = splat(0.0)
    for i in range(0, whole, 2 * WIDTH):
        even = even + load(a, i) * load(b, i)
        odd = odd + load(a, i + WIDTH) * load(b, i + WIDTH)
    result = total(even + odd)
    for i in range(whole, size):
        result += a[i] * b[i]
    return result


@inline
def clear(vector: Buffer, size: int) -> None:
    for i in range(size):
        vector[i] = 0.0
