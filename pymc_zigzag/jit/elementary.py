"""Polynomials, exponentials, logarithms and uniform draws, a vector at a time. The C library does one at a time."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.compiler import Intrinsic, inline
from pymc_zigzag.jit.random import GOLDEN
from pymc_zigzag.jit.simd import FLAGS, LANES, VECTOR, WIDTH, Lanes, lanes_among

_LOG_2 = math.log(2)


class _Format(NamedTuple):
    """Constants for vectors of doubles, or of singles."""

    vector: ir.VectorType
    number: type[np.floating]

    @classmethod
    def of(cls, x: ir.Value) -> "_Format":
        return cls(x.type, np.float64 if x.type == VECTOR else np.float32)

    @property
    def fraction(self) -> int:
        """Bits below the exponent."""
        return np.finfo(self.number).nmant

    @property
    def rounder(self) -> float:
        """Adding this rounds to a whole number, and leaves it in the lowest bits."""
        return 1.5 * 2.0**self.fraction

    @property
    def integers(self) -> ir.VectorType:
        return ir.VectorType(ir.IntType(np.finfo(self.number).bits), self.vector.count)

    def floats(self, value: float) -> ir.Constant:
        return ir.Constant(self.vector, [float(value)] * self.vector.count)

    def words(self, value: int) -> ir.Constant:
        return ir.Constant(self.integers, [int(value)] * self.vector.count)

    def bits(self, value: float) -> ir.Constant:
        return self.words(int.from_bytes(self.number(value).tobytes(), sys.byteorder))


_DOUBLES = _Format(VECTOR, np.float64)
_ROUNDER = _DOUBLES.rounder


def _operation(write: Callable[..., ir.Value]) -> Callable[[Lanes], Lanes]:
    """A function of one vector, from the function that writes its LLVM code."""

    @intrinsic
    def operation(_: Context, x: types.Type) -> Intrinsic:
        return lanes_among(x)(lanes_among(x)), lambda c, builder, s, args: write(builder, _Format.of(args[0]), args[0])

    return operation


def interpolated(function: Callable, low: float, high: float, degree: int) -> Callable[[Lanes], Lanes]:
    """The polynomial that meets a smooth function at Chebyshev's points between `low` and `high`."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    coefficients = np.polynomial.chebyshev.cheb2poly(series.coef)
    offset, slope = series.mapparms()

    def write(builder: ir.IRBuilder, own: _Format, x: ir.Value) -> ir.Value:
        def line(constant: ir.Value, factor: ir.Value, at: ir.Value) -> ir.Value:
            return builder.fadd(constant, builder.fmul(factor, at, flags=FLAGS), flags=FLAGS)

        def horner(part: np.ndarray, at: ir.Value) -> ir.Value:
            value = own.floats(part[-1])
            for coefficient in part[-2::-1]:
                value = line(own.floats(coefficient), value, at)
            return value

        # The even and the odd powers are two chains of products, which the processor runs side by side.
        t = line(own.floats(offset), own.floats(slope), x)
        square = builder.fmul(t, t)
        return line(horner(coefficients[::2], square), horner(coefficients[1::2], square), t)

    return _operation(write)


@_operation
def absolute(builder: ir.IRBuilder, own: _Format, x: ir.Value) -> ir.Value:
    return builder.bitcast(builder.and_(builder.bitcast(x, own.integers), builder.not_(own.bits(-0.0))), own.vector)


@_operation
def power_of_two(builder: ir.IRBuilder, own: _Format, rounded: ir.Value) -> ir.Value:
    """2ⁿ, from n plus the format's rounder."""
    shifted = builder.shl(builder.bitcast(rounded, own.integers), own.words(own.fraction))
    return builder.bitcast(builder.add(shifted, own.bits(1.0)), own.vector)


@_operation
def exponent(builder: ir.IRBuilder, own: _Format, x: ir.Value) -> ir.Value:
    """n, where a positive x is m 2ⁿ and 1 <= m < 2."""
    biased = builder.lshr(builder.bitcast(x, own.integers), own.words(own.fraction))
    bias = np.finfo(own.number).maxexp - 1
    return builder.fsub(
        builder.bitcast(builder.or_(biased, own.bits(own.rounder)), own.vector), own.floats(own.rounder + bias)
    )


@_operation
def mantissa(builder: ir.IRBuilder, own: _Format, x: ir.Value) -> ir.Value:
    """m, where a positive x is m 2ⁿ and 1 <= m < 2."""
    fraction = builder.and_(builder.bitcast(x, own.integers), own.words(2**own.fraction - 1))
    return builder.bitcast(builder.or_(fraction, own.bits(1.0)), own.vector)


@intrinsic
def flip_digits(_: Context, x: types.Type, flips: types.Type) -> Intrinsic:
    """x, with its binary digits flipped by those of another number."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        own = _Format.of(args[0])
        digits, other = (builder.bitcast(arg, own.integers) for arg in args)
        return builder.bitcast(builder.xor(digits, builder.and_(other, own.words(2**own.fraction - 1))), own.vector)

    kind = lanes_among(x, flips)
    return kind(kind, kind), generate


_exp2_near_zero = interpolated(np.exp2, -0.5, 0.5, 9)
_log_of_mantissa = interpolated(np.log, 1, 2, 15)


@inline
def exp2(x: Lanes) -> Lanes:
    """2ˣ for |x| < 1020, to a relative error of 1e-13."""
    rounded = x + _ROUNDER
    return _exp2_near_zero(x - (rounded - _ROUNDER)) * power_of_two(rounded)


@inline
def exp(x: Lanes) -> Lanes:
    """For |x| < 700, as accurate as `exp2`."""
    return exp2(x * (1 / _LOG_2))


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of a number above 1e-307, to an absolute error of 1e-12."""
    return exponent(x) * _LOG_2 + _log_of_mantissa(mantissa(x))


@intrinsic
def uniforms(_: Context, state: types.Integer, position: types.Integer) -> Intrinsic:
    """Eight draws strictly between 0 and 1: those that `uniform` would give from this state, after `position` others.

    Any part of a vector of draws can thus be made alone, by any thread.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        golden = int(GOLDEN)
        first = builder.add(args[0], builder.mul(args[1], ir.IntType(64)(golden)))
        z = builder.insert_element(ir.Constant(_DOUBLES.integers, ir.Undefined), first, ir.IntType(32)(0))
        z = builder.shuffle_vector(z, z, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))
        z = builder.add(z, ir.Constant(_DOUBLES.integers, [(lane + 1) * golden % 2**64 for lane in range(WIDTH)]))
        for distance, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = builder.mul(builder.xor(z, builder.lshr(z, _DOUBLES.words(distance))), _DOUBLES.words(factor))
        z = builder.xor(z, builder.lshr(z, _DOUBLES.words(31)))
        above_one = builder.bitcast(
            builder.or_(builder.lshr(z, _DOUBLES.words(64 - _DOUBLES.fraction)), _DOUBLES.bits(1.0)), VECTOR
        )
        return builder.fsub(above_one, _DOUBLES.floats(1 - 2.0 ** -(_DOUBLES.fraction + 1)))

    return LANES(types.uint64, types.int64), generate
