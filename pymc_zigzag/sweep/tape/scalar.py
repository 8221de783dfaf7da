"""The kernels that run and differentiate operations one at a time.

For the small graphs that are left once the data are summed up, this is several times faster than PyTensor's compiled
code, which allocates an array for every operation.
"""

import math
from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline
from pymc_zigzag.jit.vectors import clear, copy_long
from pymc_zigzag.sweep.algebra.operations import (
    ABS,
    ARCSIN,
    ARCSINH,
    ARCTAN,
    DIVIDE,
    EQUAL,
    ERFC,
    ERFCINV,
    ERFCX,
    EXP,
    EXPM1,
    FLOOR,
    KEEP,
    LESS,
    LINEAR,
    LOG,
    LOG1P,
    MAXIMUM,
    MULTIPLY,
    POWER,
    SIN,
    SOFTPLUS,
    SQRT,
    TANH,
)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
_NEWTON_STEPS = 6


class ScalarStages(NamedTuple):
    """Each stage has operations of one kind. For `LINEAR`, `left` and `right` are the ends of a result's terms."""

    stages: int
    operations: Buffer  # by stage
    starts: Buffer  # each stage's first result, and the end of the last
    left: Buffer  # by result, where its operands are
    right: Buffer
    terms: Buffer  # where each is
    multiples: Buffer
    values: Buffer
    left_slopes: Buffer  # by result, its derivatives in its operands
    right_slopes: Buffer
    adjoints: Buffer  # derivatives of the final result in each value


@inline
def _digamma(x: float) -> float:
    """By recurrence, then Stirling's series. A negative argument is reflected."""
    result = 0.0
    if x < 0:
        result = -math.pi * math.cos(math.pi * x) / math.sin(math.pi * x)
        x = 1 - x
    while x < 12:
        result -= 1 / x
        x += 1
    t = 1 / (x * x)
    return result + math.log(x) - 0.5 / x - t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))


@inline
def _erfcx(x: float) -> float:
    if x < 25:
        return math.exp(x * x) * math.erfc(x)
    t = 0.5 / (x * x)
    return (1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))) / (x * math.sqrt(math.pi))


@inline
def _erfcinv(y: float) -> float:
    """By Newton's method on the logarithm, which is concave, from a start beyond the root."""
    smaller = min(y, 2 - y)
    surprise = -math.log(smaller)
    x = math.sqrt(surprise)
    for _ in range(_NEWTON_STEPS if smaller > 0 else 0):
        scaled = _erfcx(x)
        x += (surprise - x * x + math.log(scaled)) * scaled / _TWO_OVER_ROOT_PI
    return x if y < 1 else -x


@inline
def _operate(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """The result, and its derivatives in x and y."""
    if operation == DIVIDE:
        return x / y, 1 / y, -x / y / y
    if operation == POWER:
        value = x**y
        return value, y * x ** (y - 1), value * math.log(x) if x > 0 else 0.0
    if operation == MAXIMUM:
        return (x, 1.0, 0.0) if x >= y or math.isnan(x) else (y, 0.0, 1.0)
    if operation == LESS:
        return 1.0 * (x < y), 0.0, 0.0
    if operation == EQUAL:
        return 1.0 * (x == y), 0.0, 0.0
    if operation == KEEP:
        return (x, 1.0, 0.0) if y != 0 else (0.0, 0.0, 0.0)
    if operation == EXP:
        value = math.exp(x)
        return value, value, 0.0
    if operation == EXPM1:
        value = math.expm1(x)
        return value, value + 1, 0.0
    if operation == LOG:
        return math.log(x), 1 / x, 0.0
    if operation == LOG1P:
        return math.log1p(x), 1 / (1 + x), 0.0
    if operation == SQRT:
        value = math.sqrt(x)
        return value, 0.5 / value, 0.0
    if operation == ABS:
        return abs(x), math.copysign(1.0, x), 0.0
    if operation == FLOOR:
        return x - x % 1.0, 0.0, 0.0
    if operation == SIN:
        return math.sin(x), math.cos(x), 0.0
    if operation == ARCTAN:
        return math.atan(x), 1 / (1 + x * x), 0.0
    if operation == TANH:
        value = math.tanh(x)
        return value, 1 - value * value, 0.0
    if operation == SOFTPLUS:
        small = math.exp(-abs(x))
        return max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1 + small), 0.0
    if operation == ERFC:
        return math.erfc(x), -_TWO_OVER_ROOT_PI * math.exp(-x * x), 0.0
    if operation == ERFCX:
        value = _erfcx(x)
        return value, 2 * x * value - _TWO_OVER_ROOT_PI, 0.0
    if operation == ARCSIN:
        return math.asin(x), 1 / math.sqrt((1 - x) * (1 + x)), 0.0
    if operation == ARCSINH:
        return math.asinh(x), 1 / math.hypot(1.0, x), 0.0
    if operation == ERFCINV:
        value = _erfcinv(x)
        return value, -math.exp(value * value) / _TWO_OVER_ROOT_PI, 0.0
    return math.lgamma(x), _digamma(x), 0.0


@entry
def run_scalars(pointer: Buffer, weights: Buffer) -> None:
    tape = record_at(pointer)
    values = tape.values
    left = tape.left
    right = tape.right
    for stage in range(tape.stages):
        operation = tape.operations[stage]
        first = tape.starts[stage]
        last = tape.starts[stage + 1]
        if operation == LINEAR:
            for i in range(first, last):
                value = 0.0
                for term in range(left[i], right[i]):
                    value += tape.multiples[term] * values[tape.terms[term]]
                values[i] = value
        elif operation == MULTIPLY:
            for i in range(first, last):
                values[i] = values[left[i]] * values[right[i]]
        else:
            for i in range(first, last):
                result = _operate(operation, values[left[i]], values[right[i]])
                values[i], tape.left_slopes[i], tape.right_slopes[i] = result


@entry
def reverse_scalars(pointer: Buffer, weights: Buffer) -> None:
    tape = record_at(pointer)
    adjoints = tape.adjoints
    left = tape.left
    right = tape.right
    for stage in range(tape.stages - 1, -1, -1):
        operation = tape.operations[stage]
        for i in range(tape.starts[stage], tape.starts[stage + 1]):
            adjoint = adjoints[i]
            if adjoint == 0:  # as on the side of a switch that was not taken, which may be NaN
                continue
            if operation == LINEAR:
                for term in range(left[i], right[i]):
                    adjoints[tape.terms[term]] += adjoint * tape.multiples[term]
            elif operation == MULTIPLY:
                adjoints[left[i]] += adjoint * tape.values[right[i]]
                adjoints[right[i]] += adjoint * tape.values[left[i]]
            else:
                adjoints[left[i]] += adjoint * tape.left_slopes[i] if tape.left_slopes[i] != 0 else 0.0
                adjoints[right[i]] += adjoint * tape.right_slopes[i] if tape.right_slopes[i] != 0 else 0.0


class Transfer(NamedTuple):
    """Between the tape and a flat array."""

    size: int
    places: Buffer  # on the tape
    tape: Buffer
    flat: Buffer


@entry
def copy_flat(pointer: Buffer, weights: Buffer) -> None:
    """The start of one array to that of the other."""
    job = record_at(pointer)
    copy_long(job.tape, job.flat, job.size)


@entry
def pick_out(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    for i in range(job.size):
        job.flat[i] = job.tape[job.places[i]]


class Credits(NamedTuple):
    """From some entries of a flat array to the tape's adjoints."""

    size: int
    sources: Buffer
    places: Buffer
    flat: Buffer
    adjoints: Buffer
    cleared: int  # so many of those are first set to zero


@entry
def add_in(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    clear(job.adjoints, job.cleared)
    for i in range(job.size):
        job.adjoints[job.places[i]] += job.flat[job.sources[i]]
