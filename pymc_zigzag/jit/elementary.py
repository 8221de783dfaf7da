"""Polynomials, exponentials, logarithms and uniform draws, eight at a time. The C library does one at a time."""

import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.compiler import Intrinsic, inline
from pymc_zigzag.jit.random import GOLDEN
from pymc_zigzag.jit.simd import FLAGS, LANES, VECTOR, WIDTH, Lanes

_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_FRACTION = 52  # bits in a double, below its exponent
_ROUNDER = 1.5 * 2.0**_FRACTION  # adding this rounds to a whole number, and leaves it in the lowest bits
_LOG_2 = math.log(2)


def _floats(value: float) -> ir.Constant:
    return ir.Constant(VECTOR, [float(value)] * WIDTH)


def _words(value: int) -> ir.Constant:
    return ir.Constant(_WORDS, [int(value)] * WIDTH)


def _bits(value: float) -> ir.Constant:
    return _words(int(np.float64(value).view(np.int64)))


def _operation(write: Callable[..., ir.Value]) -> Callable[[Lanes], Lanes]:
    """A function of one vector, from the function that writes its LLVM code."""

    @intrinsic
    def operation(_: Context, x: types.Type) -> Intrinsic:
        return LANES(LANES), lambda c, builder, s, args: write(builder, args[0])

    return operation


def interpolated(function: Callable, low: float, high: float, degree: int) -> Callable[[Lanes], Lanes]:
    """The polynomial that meets a smooth function at Chebyshev's points between `low` and `high`."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    coefficients = np.polynomial.chebyshev.cheb2poly(series.coef)
    offset, slope = series.mapparms()

    def write(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        def line(constant: ir.Value, factor: ir.Value, at: ir.Value) -> ir.Value:
            return builder.fadd(constant, builder.fmul(factor, at, flags=FLAGS), flags=FLAGS)

        def horner(part: np.ndarray, at: ir.Value) -> ir.Value:
            value = _floats(part[-1])
            for coefficient in part[-2::-1]:
                value = line(_floats(coefficient), value, at)
            return value

        # The even and the odd powers are two chains of products, which the processor runs side by side.
        t = line(_floats(offset), _floats(slope), x)
        square = builder.fmul(t, t)
        return line(horner(coefficients[::2], square), horner(coefficients[1::2], square), t)

    return _operation(write)


@_operation
def absolute(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.bitcast(builder.and_(builder.bitcast(x, _WORDS), _words(2**63 - 1)), VECTOR)


@_operation
def _power_of_two(builder: ir.IRBuilder, rounded: ir.Value) -> ir.Value:
    """2ⁿ, from n + `_ROUNDER`."""
    exponent = builder.shl(builder.bitcast(rounded, _WORDS), _words(_FRACTION))
    return builder.bitcast(builder.add(exponent, _bits(1.0)), VECTOR)


@_operation
def _exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """n, where a positive x is m 2ⁿ and 1 <= m < 2."""
    biased = builder.lshr(builder.bitcast(x, _WORDS), _words(_FRACTION))
    return builder.fsub(builder.bitcast(builder.or_(biased, _bits(_ROUNDER)), VECTOR), _floats(_ROUNDER + 1023))


@_operation
def _mantissa(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """m, where a positive x is m 2ⁿ and 1 <= m < 2."""
    fraction = builder.and_(builder.bitcast(x, _WORDS), _words(2**_FRACTION - 1))
    return builder.bitcast(builder.or_(fraction, _bits(1.0)), VECTOR)


@intrinsic
def flip_digits(_: Context, x: types.Type, flips: types.Type) -> Intrinsic:
    """x, with its binary digits flipped by those of another number."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        own, other = (builder.bitcast(arg, _WORDS) for arg in args)
        return builder.bitcast(builder.xor(own, builder.and_(other, _words(2**_FRACTION - 1))), VECTOR)

    return LANES(LANES, LANES), generate


_exp2_near_zero = interpolated(np.exp2, -0.5, 0.5, 9)
_log_of_mantissa = interpolated(np.log, 1, 2, 15)


@inline
def exp2(x: Lanes) -> Lanes:
    """2ˣ for |x| < 1020, to a relative error of 1e-13."""
    rounded = x + _ROUNDER
    return _exp2_near_zero(x - (rounded - _ROUNDER)) * _power_of_two(rounded)


@inline
def exp(x: Lanes) -> Lanes:
    """For |x| < 700, as accurate as `exp2`."""
    return exp2(x * (1 / _LOG_2))


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of a number above 1e-307, to an absolute error of 1e-12."""
    return _exponent(x) * _LOG_2 + _log_of_mantissa(_mantissa(x))


@intrinsic
def uniforms(_: Context, state: types.Integer, position: types.Integer) -> Intrinsic:
    """Eight draws strictly between 0 and 1: those that `uniform` would give from this state, after `position` others.

    Any part of a vector of draws can thus be made alone, by any thread.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        golden = int(GOLDEN)
        first = builder.add(args[0], builder.mul(args[1], ir.IntType(64)(golden)))
        z = builder.insert_element(ir.Constant(_WORDS, ir.Undefined), first, ir.IntType(32)(0))
        z = builder.shuffle_vector(z, z, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))
        z = builder.add(z, ir.Constant(_WORDS, [(lane + 1) * golden % 2**64 for lane in range(WIDTH)]))
        for distance, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = builder.mul(builder.xor(z, builder.lshr(z, _words(distance))), _words(factor))
        z = builder.xor(z, builder.lshr(z, _words(31)))
        above_one = builder.bitcast(builder.or_(builder.lshr(z, _words(64 - _FRACTION)), _bits(1.0)), VECTOR)
        return builder.fsub(above_one, _floats(1 - 2.0 ** -(_FRACTION + 1)))

    return LANES(types.uint64, types.int64), generate
