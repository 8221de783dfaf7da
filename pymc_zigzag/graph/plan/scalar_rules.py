"""PyTensor's elementwise operations in terms of the tape's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.recorder import ONE, Recorder, Registers


@dataclass(frozen=True, eq=False)
class Scalars:
    """An array of registers, with NumPy's operators."""

    recorder: Recorder
    registers: Registers

    def apply(self, operation: int, other: "Scalars | float" = 0.0) -> "Scalars":
        right = other.registers if isinstance(other, Scalars) else self.recorder.constants(other)
        return self.like(self.recorder.apply(operation, self.registers, right))

    def like(self, registers: Registers | int) -> "Scalars":
        return Scalars(self.recorder, np.asarray(registers))

    def number(self, numbers: ArrayLike) -> "Scalars":
        return self.like(self.recorder.constants(numbers))

    def __getitem__(self, index: object) -> "Scalars":
        return self.like(self.registers[index])  # type: ignore[call-overload]

    def __add__(self, other: "Scalars | float") -> "Scalars":
        return self.apply(operations.ADD, other)

    def __mul__(self, other: "Scalars | float") -> "Scalars":
        return self.apply(operations.MULTIPLY, other)

    def __truediv__(self, other: "Scalars | float") -> "Scalars":
        return self.apply(operations.DIVIDE, other)

    def __neg__(self) -> "Scalars":
        return self * -1.0

    def __sub__(self, other: "Scalars | float") -> "Scalars":
        return self + -other

    def __invert__(self) -> "Scalars":
        return self.apply(operations.EQUAL, 0.0)

    def __lt__(self, other: "Scalars | float") -> "Scalars":
        return self.apply(operations.LESS, other)

    def __or__(self, other: "Scalars") -> "Scalars":
        return self.apply(operations.MAXIMUM, other)

    @property
    def transposed(self) -> "Scalars":
        return self.like(self.registers.mT)

    def total(self) -> "Scalars":
        """Sums along the last axis."""
        return self.like(self.recorder.total(self.registers))

    def fold(self, operation: int) -> "Scalars":
        """Combine the entries along the last axis, of which there is at least one."""
        *shape, length = self.registers.shape
        count = math.prod(shape)
        groups = np.repeat(np.arange(count), length)
        return self.like(
            self.recorder.reduce(operation, self.registers.ravel(), groups, np.zeros(count, int)).reshape(shape)
        )


def _reciprocal(x: Scalars) -> Scalars:
    return x.like(ONE) / x


def _log(x: Scalars) -> Scalars:
    return x.apply(operations.LOG)


def _sqrt(x: Scalars) -> Scalars:
    return x.apply(operations.SQRT)


def _sigmoid(x: Scalars) -> Scalars:
    """As an exponential, which a later logarithm cancels."""
    return (-(-x).apply(operations.SOFTPLUS)).apply(operations.EXP)


def _at_most(x: Scalars, y: Scalars) -> Scalars:
    return (x < y) | x.apply(operations.EQUAL, y)


def _minimum(x: Scalars, y: Scalars) -> Scalars:
    return -(-x).apply(operations.MAXIMUM, -y)


def power(x: Scalars, exponent: Scalars) -> Scalars:
    simple = {
        1.0: lambda: x,
        2.0: lambda: x * x,
        0.5: lambda: _sqrt(x),
        -0.5: lambda: _reciprocal(_sqrt(x)),
        -1.0: lambda: _reciprocal(x),
        -2.0: lambda: _reciprocal(x * x),
    }
    for number, result in simple.items():
        if (exponent.registers == x.recorder.constants(number)).all():
            return result()
    return x.apply(operations.POWER, exponent)


def switch(test: Scalars, then: Scalars, otherwise: Scalars) -> Scalars:
    return then.apply(operations.KEEP, test) + otherwise.apply(operations.KEEP, ~test)


def _direct(operation: int) -> Callable[..., Scalars]:
    return lambda x, *other: x.apply(operation, *other)


ELEMENTWISE: dict[str, Callable[..., Scalars]] = {
    "Exp": _direct(operations.EXP),
    "Expm1": _direct(operations.EXPM1),
    "Log": _log,
    "Log1p": _direct(operations.LOG1P),
    "Log2": lambda x: _log(x) / math.log(2),
    "Log10": lambda x: _log(x) / math.log(10),
    "Log1mexp": lambda x: _log(-x.apply(operations.EXPM1)),
    "Softplus": _direct(operations.SOFTPLUS),
    "Sigmoid": _sigmoid,
    "Sqr": lambda x: x * x,
    "Sqrt": _sqrt,
    "Pow": power,
    "Reciprocal": _reciprocal,
    "Abs": _direct(operations.ABS),
    "Sign": lambda x: (-x < 0.0) - (x < 0.0),
    "Floor": _direct(operations.FLOOR),
    "Ceil": lambda x: -(-x).apply(operations.FLOOR),
    "Maximum": _direct(operations.MAXIMUM),
    "Minimum": _minimum,
    "Clip": lambda x, low, high: switch(x < low, low, switch(high < x, high, x)),
    "Sin": _direct(operations.SIN),
    "Cos": lambda x: (x + math.pi / 2).apply(operations.SIN),
    "ArcTan": _direct(operations.ARCTAN),
    "Tan": lambda x: x.apply(operations.SIN) / (x + math.pi / 2).apply(operations.SIN),
    "ArcSin": _direct(operations.ARCSIN),
    "ArcCos": lambda x: -x.apply(operations.ARCSIN) + math.pi / 2,
    "ArcSinh": _direct(operations.ARCSINH),
    "ArcCosh": lambda x: (_sqrt(x - 1.0) * _sqrt(x + 1.0)).apply(operations.ARCSINH),
    "Exp2": lambda x: (x * math.log(2)).apply(operations.EXP),
    "Erfinv": lambda x: (-x + 1.0).apply(operations.ERFCINV),
    "Erfcinv": _direct(operations.ERFCINV),
    "Tanh": _direct(operations.TANH),
    "ArcTanh": lambda x: (x.apply(operations.LOG1P) - (-x).apply(operations.LOG1P)) * 0.5,
    "Sinh": lambda x: (x.apply(operations.EXPM1) - (-x).apply(operations.EXPM1)) * 0.5,
    "Cosh": lambda x: (x.apply(operations.EXP) + (-x).apply(operations.EXP)) * 0.5,
    "Erf": lambda x: -x.apply(operations.ERFC) + 1.0,
    "Erfc": _direct(operations.ERFC),
    "Erfcx": _direct(operations.ERFCX),
    "GammaLn": _direct(operations.LOG_GAMMA),
    "Switch": switch,
    "LT": lambda x, y: x < y,
    "GT": lambda x, y: y < x,
    "LE": _at_most,
    "GE": lambda x, y: _at_most(y, x),
    "EQ": _direct(operations.EQUAL),
    "NEQ": lambda x, y: ~x.apply(operations.EQUAL, y),
    "IsNan": lambda x: ~x.apply(operations.EQUAL, x),
    "IsInf": lambda x: x.apply(operations.ABS).apply(operations.EQUAL, math.inf),
}
LOGICAL: dict[str, Callable[..., Scalars]] = {
    "AND": lambda *terms: reduce(Scalars.__mul__, terms),
    "OR": lambda *terms: reduce(Scalars.__or__, terms),
    "XOR": ELEMENTWISE["NEQ"],
    "Invert": Scalars.__invert__,
}
