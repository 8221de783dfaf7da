"""Writes tapes. Every scalar is a numbered *register*, and two that are computed alike have the same number."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_zigzag.sweep.algebra import tape
from pymc_zigzag.sweep.algebra.tape import ADD, DIVIDE, EQUAL, EXP, KEEP, LOG, MAXIMUM, MULTIPLY, Tape
from pymc_zigzag.sweep.errors import NoPlanError

Registers = np.ndarray
ZERO, ONE = range(2)
CONSTANT, INPUT = -1, -2  # in place of an operation

_MOST_REGISTERS = 2**26  # about 2 GB
_MOST_REMEMBERED = 50_000  # of one call's results; a Python dict would take too long over more
_COMMUTATIVE = (ADD, MULTIPLY, MAXIMUM, EQUAL)
_STEPS = (tape.LESS, EQUAL, KEEP, tape.FLOOR)
NUMPY: dict[int, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    ADD: np.add,
    MULTIPLY: np.multiply,
    DIVIDE: np.divide,
    tape.POWER: np.power,
    MAXIMUM: np.maximum,
    tape.LESS: np.less,
    EQUAL: np.equal,
    KEEP: lambda x, y: np.where(y != 0, x, 0.0),
    EXP: lambda x, _: np.exp(x),
    tape.EXPM1: lambda x, _: np.expm1(x),
    LOG: lambda x, _: np.log(x),
    tape.LOG1P: lambda x, _: np.log1p(x),
    tape.SQRT: lambda x, _: np.sqrt(x),
    tape.ABS: lambda x, _: np.abs(x),
    tape.FLOOR: lambda x, _: np.floor(x),
    tape.SIN: lambda x, _: np.sin(x),
    tape.ARCTAN: lambda x, _: np.arctan(x),
    tape.TANH: lambda x, _: np.tanh(x),
    tape.SOFTPLUS: lambda x, _: np.logaddexp(0, x),
    tape.ERFC: lambda x, _: special.erfc(x),
    tape.ERFCX: lambda x, _: special.erfcx(x),
    tape.LOG_GAMMA: lambda x, _: special.gammaln(x),
}
_RECORD = np.dtype([("operation", "i1"), ("level", "i4"), ("left", "i4"), ("right", "i4"), ("number", "f8")])


def joined(parts: Iterable[ArrayLike]) -> Registers:
    """Raveled, one after another."""
    return np.concatenate([np.zeros(0, np.int64), *parts], axis=None)


class _Batch(NamedTuple):
    """Registers that one call made. Their operands all come before them."""

    operation: int
    first: int
    last: int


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
        values = np.asarray(numbers, float) + 0.0  # no negative zero
        distinct, inverse = np.unique(values.ravel(), return_inverse=True)
        registers, _ = self._find_or_append(CONSTANT, distinct.view(np.int64))
        self.records["number"][registers] = distinct
        registers[distinct == 0] = ZERO
        registers[distinct == 1] = ONE
        return registers[inverse].reshape(values.shape)

    def is_constant(self, registers: Registers) -> np.ndarray:
        return self.records["operation"][registers] == CONSTANT

    def numbers(self, registers: Registers) -> np.ndarray:
        """The values of constants."""
        return self.records["number"][registers]

    def operation(self, register: int) -> tuple[int, int, int]:
        """How a register is computed: its operation, and its left and right operands."""
        operation, _, left, right, _ = self.records[register].tolist()
        return operation, left, right

    def is_continuous(self, registers: Registers) -> bool:
        """Whether they are computed with no step."""
        return not np.isin(self.records["operation"][: self.size][self.needs(registers)], _STEPS).any()

    def apply(self, operation: int, left: ArrayLike, right: ArrayLike = ZERO) -> Registers:
        """The results of an operation. An operation on one operand ignores `right`."""
        a, b = np.broadcast_arrays(np.asarray(left, np.int64), np.asarray(right, np.int64))
        if operation in _COMMUTATIVE:
            a, b = np.minimum(a, b), np.maximum(a, b)
        if operation == MULTIPLY and (a == ONE).all():
            return np.array(b)
        keys, inverse = np.unique(a.ravel() * _MOST_REGISTERS + b.ravel(), return_inverse=True)
        x, y = np.divmod(keys, _MOST_REGISTERS)
        results = self._simplified(operation, x, y)
        wanted = np.flatnonzero(results < 0)
        results[wanted], new = self._find_or_append(operation, keys[wanted])
        made = wanted[new]
        levels = self.records["level"]
        levels[results[made]] = 1 + np.maximum(levels[x[made]], levels[y[made]])
        self.records["left"][results[made]] = x[made]
        self.records["right"][results[made]] = y[made]
        return results[inverse].reshape(a.shape)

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
        """For each register, whether the outputs are computed from it."""
        needed = np.zeros(self.size, bool)
        needed[np.asarray(outputs)] = True
        for _, first, last in reversed(self._batches):
            used = self.records[first:last][needed[first:last]]
            needed[used["left"]] = True
            needed[used["right"]] = True
        return needed

    def steps_to(self, outputs: ArrayLike) -> Iterator[tuple[int, Registers, Registers, Registers]]:
        """Each operation that leads to the outputs, in order, with its results and its left and right operands."""
        needed = self.needs(outputs)
        for operation, first, last in self._batches:
            if (results := first + np.flatnonzero(needed[first:last])).size:
                yield operation, results, self.records["left"][results], self.records["right"][results]

    def evaluate(self, inputs: Registers, numbers: np.ndarray) -> np.ndarray:
        """The value of every register, by NumPy. Other inputs are taken for zero."""
        values = self.records["number"][: self.size].copy()
        values[inputs] = numbers
        with np.errstate(all="ignore"):
            for operation, first, last in self._batches:
                batch = self.records[first:last]
                values[first:last] = NUMPY[operation](values[batch["left"]], values[batch["right"]])
        return values

    def finish(self, inputs: Registers, outputs: Registers) -> Tape:
        """A tape of just the operations that lead from these inputs to these outputs."""
        needed = self.needs(outputs)
        needed[inputs] = False
        others = np.flatnonzero(needed)
        records = self.records[others]
        assert (records["operation"] != INPUT).all()
        others = others[np.lexsort((records["operation"], records["level"]))]
        registers = np.concatenate([inputs, others])
        records = self.records[registers]
        place = np.zeros(self.size, np.int32)
        place[registers] = np.arange(registers.size)
        operations = records["operation"].astype(np.int64)
        changes = np.diff(operations, prepend=INPUT).astype(bool) | np.diff(records["level"], prepend=0).astype(bool)
        starts = np.flatnonzero(changes & (operations >= 0))
        return Tape(
            inputs=inputs.size,
            stages=starts.size,
            operations=operations[starts],
            starts=np.append(starts, registers.size),
            left=place[records["left"]],
            right=place[records["right"]],
            values=records["number"].copy(),
            left_slopes=np.zeros(registers.size),
            right_slopes=np.zeros(registers.size),
            adjoints=np.zeros(registers.size),
            output_count=outputs.size,
            outputs=place[outputs],
        )
