"""Records what depends on the parameters. Each scalar is a numbered *register*; those computed alike share one."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.sweep.algebra import long_arrays, operations
from pymc_zigzag.sweep.algebra.labels import firsts, label
from pymc_zigzag.sweep.algebra.long_arrays import compact, is_even, picked
from pymc_zigzag.sweep.algebra.operations import (
    ADD,
    CONSTANT,
    DIVIDE,
    EQUAL,
    EXP,
    INPUT,
    KEEP,
    LOG,
    MAXIMUM,
    MULTIPLY,
    NUMPY,
    ROUTINE,
    Routine,
)
from pymc_zigzag.sweep.errors import NoPlanError

Registers = np.ndarray
ZERO, ONE = range(2)

_MOST_REGISTERS = 2**26  # about 2 GB
_MOST_REMEMBERED = 50_000  # of one call's results; a Python dict would take too long over more
_COMMUTATIVE = (ADD, MULTIPLY, MAXIMUM, EQUAL)
_STEPS = (operations.LESS, EQUAL, KEEP, operations.FLOOR)
_RECORD = np.dtype([("operation", "i1"), ("left", "i4"), ("right", "i4"), ("number", "f8")])


def joined(parts: Iterable[ArrayLike]) -> Registers:
    """Raveled, one after another."""
    return np.concatenate([np.zeros(0, np.int64), *parts], axis=None)


def _distinct_pairs(a: Registers, b: Registers) -> tuple[np.ndarray, np.ndarray]:
    """A key for each different pair, and which of them each pair has."""
    if a.size < long_arrays.LONG:
        return np.unique(a * _MOST_REGISTERS + b, return_inverse=True)
    labels = label(a, b)
    heads = firsts(labels)
    return a[heads] * _MOST_REGISTERS + b[heads], labels


class Step(NamedTuple):
    """Registers that one call made. Their operands all come before them."""

    operation: int
    results: Registers
    left: Registers  # for a routine, all its operands
    right: Registers
    routine: Routine | None = None


class _Batch(NamedTuple):
    operation: int
    first: int
    last: int
    routine: Routine | None = None
    operands: Registers | None = None  # of the routine


class Recorder:
    """All methods take arrays of registers, and broadcast them."""

    def __init__(self) -> None:
        self.records = np.zeros(1024, _RECORD)
        self._batches: list[_Batch] = []
        self._known: dict[int, dict[int, int]] = {}  # by operation and operands
        self.size = 0
        self.constants([0.0, 1.0])

    def _append(self, operation: int, count: int) -> Registers:
        first = self.size
        self.size += count
        if self.size > _MOST_REGISTERS:
            raise NoPlanError("the parameters' part of the density is too large to record")
        if self.size > self.records.size:
            self.records = np.concatenate([self.records, np.zeros(self.size, _RECORD)])
        self.records["operation"][first : self.size] = operation
        if operation >= 0 and count:
            self._batches.append(_Batch(operation, first, self.size))
        return np.arange(first, self.size)

    def _find_or_append(self, operation: int, keys: np.ndarray) -> tuple[Registers, np.ndarray]:
        """A register for each of some distinct keys, and which of them are new."""
        if keys.size > _MOST_REMEMBERED:
            return self._append(operation, keys.size), np.ones(keys.size, bool)
        known = self._known.setdefault(operation, {})
        registers = np.array([known.get(key, -1) for key in keys.tolist()], np.int64)
        new = registers < 0
        registers[new] = self._append(operation, int(new.sum()))
        known.update(zip(keys[new].tolist(), registers[new].tolist(), strict=True))
        return registers, new

    def inputs(self, count: int) -> Registers:
        return self._append(INPUT, count)

    def constants(self, numbers: ArrayLike) -> Registers:
        values = np.asarray(numbers, float)
        if values.ndim == 1 and is_even(compact(values)):
            return np.broadcast_to(self.constants(values[0]), values.shape)
        values = values + 0.0  # no negative zero
        distinct, inverse = np.unique(values.ravel(), return_inverse=True)
        registers, _ = self._find_or_append(CONSTANT, distinct.view(np.int64))
        self.records["number"][registers] = distinct
        registers[distinct == 0] = ZERO
        registers[distinct == 1] = ONE
        return registers[inverse].reshape(values.shape)

    def is_constant(self, registers: Registers) -> np.ndarray:
        operations = self.records["operation"]
        is_vector = isinstance(registers, np.ndarray) and registers.ndim == 1
        return (picked(operations, registers) if is_vector else operations[registers]) == CONSTANT

    def numbers(self, registers: Registers) -> np.ndarray:
        """The values of constants."""
        return self.records["number"][registers]

    def operation(self, register: int) -> tuple[int, int, int]:
        """How a register is computed: its operation, and its left and right operands."""
        operation, left, right, _ = self.records[register].tolist()
        return operation, left, right

    def is_continuous(self, registers: Registers) -> bool:
        """Whether they are computed with no step."""
        return not np.isin(self.records["operation"][: self.size][self.needs(registers)], _STEPS).any()

    def apply(self, operation: int, left: ArrayLike, right: ArrayLike = ZERO) -> Registers:
        """The results of an operation. An operation on one operand ignores `right`."""
        a, b = np.broadcast_arrays(np.asarray(left, np.int64), np.asarray(right, np.int64))
        if operation == MULTIPLY and a.ndim == 1 and a.size >= long_arrays.LONG:
            for factor, other in (a, b), (b, a):
                if is_even(factor) and factor[0] == ONE:
                    return other
        if operation in _COMMUTATIVE:
            a, b = np.minimum(a, b), np.maximum(a, b)
        if operation == MULTIPLY and (a == ONE).all():
            return np.array(b)
        keys, inverse = _distinct_pairs(a.reshape(-1), b.reshape(-1))
        x, y = np.divmod(keys, _MOST_REGISTERS)
        results = self._simplified(operation, x, y)
        wanted = np.flatnonzero(results < 0)
        results[wanted], new = self._find_or_append(operation, keys[wanted])
        made = wanted[new]
        self.records["left"][results[made]] = x[made]
        self.records["right"][results[made]] = y[made]
        return results[inverse].reshape(a.shape)

    def call(self, routine: Routine, operands: Registers, count: int) -> Registers:
        """The `count` results of a routine."""
        operands = operands.ravel()
        for batch in self._batches:
            if batch.routine == routine and batch.operands is not None and np.array_equal(batch.operands, operands):
                return np.arange(batch.first, batch.last)
        results = self._append(ROUTINE, count)
        self._batches.append(_Batch(ROUTINE, self.size - count, self.size, routine, operands))
        return results

    def _simplified(self, operation: int, x: Registers, y: Registers) -> Registers:
        """The results that need no new operation, and -1 for the others."""
        results = np.full(x.size, -1)
        if operation == ADD:
            results = np.where(x == ZERO, y, results)
            for term in x, y:  # an endless limit has to show as one
                results = np.where(np.isinf(self.numbers(term)), term, results)
        elif operation == MULTIPLY:
            results = np.where(x == ZERO, ZERO, np.where(x == ONE, y, results))
        elif operation == DIVIDE:
            results = np.where((x == ZERO) | (y == ONE), x, results)
        elif operation == KEEP:
            results = np.where((x == ZERO) | (y == ZERO), ZERO, np.where(self.is_constant(y), x, results))
        elif operation == LOG:
            results = np.where(self.records["operation"][x] == EXP, self.records["left"][x], results)
        if (fixed := self.is_constant(x) & self.is_constant(y)).any():
            with np.errstate(all="ignore"):
                results[fixed] = self.constants(NUMPY[operation](self.numbers(x[fixed]), self.numbers(y[fixed])))
        return results

    def multiply(self, left: ArrayLike, right: ArrayLike) -> Registers:
        return self.apply(MULTIPLY, left, right)

    def scale(self, registers: ArrayLike, numbers: ArrayLike) -> Registers:
        return self.multiply(registers, self.constants(numbers))

    def subtract(self, left: ArrayLike, right: ArrayLike) -> Registers:
        return self.apply(ADD, left, self.scale(right, -1))

    def reduce(self, operation: int, registers: Registers, groups: np.ndarray, empty: Registers) -> Registers:
        """Combine the registers of each group, pair by pair. `groups` is sorted, and `empty` has a result for each."""
        while (twins := groups[1:] == groups[:-1]).any():
            position = np.arange(groups.size)
            opens = np.append(True, ~twins)
            kept = (position - np.maximum.accumulate(position * opens)) % 2 == 0
            paired = np.flatnonzero(kept[:-1] & twins)
            registers = registers.copy()
            registers[paired] = self.apply(operation, registers[paired], registers[paired + 1])
            registers = registers[kept]
            groups = groups[kept]
        results = np.array(empty)
        results[groups] = registers
        return results

    def total(self, registers: Registers) -> Registers:
        """Sums along the last axis."""
        *shape, length = registers.shape
        count = int(np.prod(shape))
        groups = np.repeat(np.arange(count), length)
        return self.reduce(ADD, registers.ravel(), groups, np.full(count, ZERO)).reshape(shape)

    def needs(self, outputs: ArrayLike) -> np.ndarray:
        """For each register, whether the outputs are computed from it. A routine's results go together."""
        needed = np.zeros(self.size, bool)
        needed[np.asarray(outputs)] = True
        for _, first, last, _, operands in reversed(self._batches):
            if operands is None:
                used = self.records[first:last][needed[first:last]]
                needed[used["left"]] = True
                needed[used["right"]] = True
            elif needed[first:last].any():
                needed[first:last] = True
                needed[operands] = True
        return needed

    def steps_to(self, outputs: ArrayLike) -> list[Step]:
        """All that lead to the outputs, in order."""
        needed = self.needs(outputs)
        steps = []
        for operation, first, last, routine, operands in self._batches:
            if (results := first + np.flatnonzero(needed[first:last])).size:
                records = self.records[results]
                left, right = (records["left"], records["right"]) if operands is None else (operands, operands)
                steps.append(Step(operation, results, left.astype(np.int64), right.astype(np.int64), routine))
        return steps

    def evaluate(self, inputs: Registers, numbers: np.ndarray) -> np.ndarray:
        """The value of every register, by NumPy. Other inputs are taken for zero."""
        values = self.records["number"][: self.size].copy()
        values[inputs] = numbers
        with np.errstate(all="ignore"):
            for operation, first, last, routine, operands in self._batches:
                batch = self.records[first:last]
                if routine is None:
                    values[first:last] = NUMPY[operation](values[batch["left"]], values[batch["right"]])
                else:
                    values[first:last] = routine.evaluate(values[operands])
        return values

    def copy(self) -> "Recorder":
        """One that can grow on its own. The routines are shared."""
        twin = copy.copy(self)
        twin.records = self.records[: self.size].copy()
        twin._batches = list(self._batches)
        twin._known = {operation: dict(known) for operation, known in self._known.items()}
        return twin
