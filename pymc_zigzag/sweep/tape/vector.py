"""The kernels that run and differentiate long arrays of one operation, eight at a time."""

import math
from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, shift
from pymc_zigzag.jit.elementary import absolute, exp, log
from pymc_zigzag.jit.simd import (
    WIDTH,
    Lanes,
    below,
    gather,
    if_below,
    if_equal,
    load,
    lowest_bit,
    maximum,
    splat,
    sqrt,
    store,
    total,
)
from pymc_zigzag.sweep.algebra.operations import (
    ABS,
    DIVIDE,
    EQUAL,
    EXP,
    KEEP,
    LESS,
    LOG,
    LOG1P,
    MULTIPLY,
    SOFTPLUS,
    SQRT,
)

VECTORISED = (MULTIPLY, DIVIDE, LESS, EQUAL, KEEP, EXP, LOG, LOG1P, SQRT, ABS, SOFTPLUS)
BINARY = (MULTIPLY, DIVIDE, LESS, EQUAL, KEEP)
ADJACENT, REPEATED, SCATTERED_OPERANDS, FIXED = range(4)  # how operands lie; fixed ones are adjacent constants

_LARGEST = 700.0  # exponent for which the vector functions serve
_LEAST_LOGGED = math.exp(-_LARGEST)
_SMALL = 1e-3  # below this, a series keeps more digits of log(1 + x)
_ALL = 2**WIDTH - 1


class Operands(NamedTuple):
    manner: int
    places: Buffer  # of each, padded


class VectorStage(NamedTuple):
    operation: int
    start: int  # of the results
    size: int  # padded
    left: Operands
    right: Operands
    values: Buffer
    adjoints: Buffer
    scratch: Buffer  # for the left and the right operands, and their adjoints


@kernel
def _fetch(operands: Operands, values: Buffer, size: int, scratch: Buffer) -> Buffer:
    """Where the operands are side by side."""
    if operands.manner == REPEATED:
        value = splat(values[operands.places[0]])
        for i in range(0, size, WIDTH):
            store(scratch, i, value)
    elif operands.manner == SCATTERED_OPERANDS:
        for i in range(0, size, WIDTH):
            store(scratch, i, gather(values, operands.places, i))
    else:
        return shift(values, operands.places[0])
    return scratch


@kernel
def _credit(operands: Operands, adjoints: Buffer, size: int, credits: Buffer) -> None:
    first = operands.places[0]
    if operands.manner == ADJACENT:
        for i in range(0, size, WIDTH):
            store(adjoints, first + i, load(adjoints, first + i) + load(credits, i))
    elif operands.manner == REPEATED:
        lanes = splat(0.0)
        for i in range(0, size, WIDTH):
            lanes = lanes + load(credits, i)
        adjoints[first] += total(lanes)
    elif operands.manner == SCATTERED_OPERANDS:
        for i in range(size):
            adjoints[operands.places[i]] += credits[i]


@inline
def _log1p(x: Lanes) -> Lanes:
    return if_below(absolute(x), _SMALL, x * (1.0 - x * (0.5 - x * (1 / 3 - x * 0.25))), log(1.0 + x))


@inline
def _unless_zero(test: Lanes, value: Lanes) -> Lanes:
    return if_equal(test, 0.0, 0.0, value)


@kernel
def _mend(operation: int, x: Buffer, into: Buffer, ordinary: int) -> None:
    """Compute again, by the C library, those of eight results that are not `ordinary`."""
    hard = ordinary ^ _ALL
    while hard:
        i = lowest_bit(hard)
        hard &= hard - 1
        into[i] = math.exp(x[i]) if operation == EXP else math.log(x[i] + (operation == LOG1P))


@entry
def run_vectors(pointer: Buffer, weights: Buffer) -> None:
    stage = record_at(pointer)
    operation = stage.operation
    size = stage.size
    into = shift(stage.values, stage.start)
    x = _fetch(stage.left, stage.values, size, stage.scratch)
    y = _fetch(stage.right, stage.values, size, shift(stage.scratch, size))
    if operation == MULTIPLY:
        for i in range(0, size, WIDTH):
            store(into, i, load(x, i) * load(y, i))
    elif operation == EXP:
        for i in range(0, size, WIDTH):
            store(into, i, exp(load(x, i)))
            ordinary = below(absolute(load(x, i)), _LARGEST)
            if ordinary != _ALL:
                _mend(operation, shift(x, i), shift(into, i), ordinary)
    elif operation in (LOG, LOG1P):
        for i in range(0, size, WIDTH):
            logged = load(x, i) + 1.0 * (operation == LOG1P)
            store(into, i, log(logged) if operation == LOG else _log1p(load(x, i)))
            ordinary = below(_LEAST_LOGGED, logged) & below(logged, math.inf)
            if ordinary != _ALL:
                _mend(operation, shift(x, i), shift(into, i), ordinary)
    elif operation == SOFTPLUS:
        for i in range(0, size, WIDTH):
            a = load(x, i)
            store(into, i, maximum(0.0, a) + _log1p(exp(maximum(0.0 - absolute(a), -_LARGEST))))
    else:
        for i in range(0, size, WIDTH):
            a = load(x, i)
            b = load(y, i)
            if operation == DIVIDE:
                store(into, i, a / b)
            elif operation == SQRT:
                store(into, i, sqrt(a))
            elif operation == ABS:
                store(into, i, absolute(a))
            elif operation == LESS:
                store(into, i, if_below(a, b, 1.0, 0.0))
            elif operation == EQUAL:
                store(into, i, if_equal(a, b, 1.0, 0.0))
            else:
                store(into, i, _unless_zero(b, a))


@entry
def reverse_vectors(pointer: Buffer, weights: Buffer) -> None:
    """An adjoint of zero gives zero, as on the side of a switch that was not taken, which may be NaN."""
    stage = record_at(pointer)
    operation = stage.operation
    size = stage.size
    results = shift(stage.values, stage.start)
    adjoints = shift(stage.adjoints, stage.start)
    to_left = shift(stage.scratch, 2 * size)
    to_right = shift(stage.scratch, 3 * size)
    x = _fetch(stage.left, stage.values, size, stage.scratch)
    y = _fetch(stage.right, stage.values, size, shift(stage.scratch, size))
    for i in range(0, size, WIDTH):
        adjoint = load(adjoints, i)
        if operation == MULTIPLY:
            credit = adjoint * load(y, i)
            store(to_right, i, _unless_zero(adjoint, adjoint * load(x, i)))
        elif operation == EXP:
            credit = adjoint * load(results, i)
        elif operation == DIVIDE:
            credit = adjoint / load(y, i)
            store(to_right, i, _unless_zero(adjoint, 0.0 - credit * load(results, i)))
        elif operation in (LOG, LOG1P):
            credit = adjoint / (load(x, i) + 1.0 * (operation == LOG1P))
        elif operation == SQRT:
            credit = 0.5 * adjoint / load(results, i)
        elif operation == ABS:
            credit = if_below(load(x, i), 0.0, 0.0 - adjoint, adjoint)
        elif operation == SOFTPLUS:
            credit = adjoint * exp(maximum(load(x, i) - load(results, i), -_LARGEST))
        else:
            credit = _unless_zero(load(y, i), adjoint)
        store(to_left, i, _unless_zero(adjoint, credit))
    _credit(stage.left, stage.adjoints, size, to_left)
    if operation in (MULTIPLY, DIVIDE):
        _credit(stage.right, stage.adjoints, size, to_right)
