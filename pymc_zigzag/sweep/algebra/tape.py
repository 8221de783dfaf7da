"""A function of a few parameters as a list of scalar operations, and the kernels that run and differentiate it.

For the small graphs that are left once the data are summed up, this is several times faster than PyTensor's compiled
code, which allocates an array for every operation. And a new model needs no compilation.
"""

import math
from typing import NamedTuple

from pymc_zigzag.jit.compiler import Buffer, inline, kernel

(
    ADD,
    MULTIPLY,
    DIVIDE,
    POWER,
    MAXIMUM,
    LESS,
    EQUAL,
    KEEP,  # the left operand if the right one is not zero, and otherwise zero
    EXP,
    EXPM1,
    LOG,
    LOG1P,
    SQRT,
    ABS,
    FLOOR,
    SIN,
    ARCTAN,
    TANH,
    SOFTPLUS,
    ERFC,
    ERFCX,
    LOG_GAMMA,
) = range(22)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


class Tape(NamedTuple):
    """The values are the inputs, then constants, then one result for each operation."""

    inputs: int
    stages: int  # of operations of one kind
    operations: Buffer  # by stage
    starts: Buffer  # each stage's first result, and the end of the last
    left: Buffer  # by result, where its operands are
    right: Buffer
    values: Buffer
    left_slopes: Buffer  # by result, its derivatives in its operands
    right_slopes: Buffer
    adjoints: Buffer  # derivatives of the final result in each value
    output_count: int
    outputs: Buffer  # where they are among the values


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
    return math.lgamma(x), _digamma(x), 0.0


@kernel
def run_forward(tape: Tape, inputs: Buffer, outputs: Buffer) -> None:
    values = tape.values
    left = tape.left
    right = tape.right
    for i in range(tape.inputs):
        values[i] = inputs[i]
    for stage in range(tape.stages):
        operation = tape.operations[stage]
        first = tape.starts[stage]
        last = tape.starts[stage + 1]
        if operation == ADD:
            for i in range(first, last):
                values[i] = values[left[i]] + values[right[i]]
        elif operation == MULTIPLY:
            for i in range(first, last):
                values[i] = values[left[i]] * values[right[i]]
        else:
            for i in range(first, last):
                result = _operate(operation, values[left[i]], values[right[i]])
                values[i], tape.left_slopes[i], tape.right_slopes[i] = result
    for i in range(tape.output_count):
        outputs[i] = values[tape.outputs[i]]


@kernel
def run_backward(tape: Tape, weights: Buffer, gradient: Buffer) -> None:
    """The gradient in the inputs of the outputs' weighted sum, at the point of the last `run_forward`."""
    adjoints = tape.adjoints
    left = tape.left
    right = tape.right
    for i in range(tape.starts[tape.stages]):
        adjoints[i] = 0.0
    for i in range(tape.output_count):
        adjoints[tape.outputs[i]] += weights[i]
    for stage in range(tape.stages - 1, -1, -1):
        operation = tape.operations[stage]
        for i in range(tape.starts[stage], tape.starts[stage + 1]):
            adjoint = adjoints[i]
            if operation == ADD:
                adjoints[left[i]] += adjoint
                adjoints[right[i]] += adjoint
            elif adjoint == 0:  # as on the side of a switch that was not taken, which may be NaN
                continue
            elif operation == MULTIPLY:
                adjoints[left[i]] += adjoint * tape.values[right[i]]
                adjoints[right[i]] += adjoint * tape.values[left[i]]
            elif operation not in (LESS, EQUAL):
                adjoints[left[i]] += adjoint * tape.left_slopes[i] if tape.left_slopes[i] != 0 else 0.0
                adjoints[right[i]] += adjoint * tape.right_slopes[i] if tape.right_slopes[i] != 0 else 0.0
    for i in range(tape.inputs):
        gradient[i] = adjoints[i]
