"""Intervals that hold registers for all values of the inputs. They prove that one is never zero, or a test certain.

"Almost never" is not enough for a divisor. A change of variables that is singular on a surface has a density that
vanishes there, so no chain crosses it. And a discrete variable is zero with a chance of its own.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.labels import distinct, label
from pymc_zigzag.sweep.algebra.operations import NUMPY
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers, joined

_RISING = (
    operations.EXP,
    operations.EXPM1,
    operations.LOG,
    operations.LOG1P,
    operations.SQRT,
    operations.ARCTAN,
    operations.TANH,
    operations.SOFTPLUS,
    operations.ARCSINH,
)
_FALLING = (operations.ERFC, operations.ERFCX)
_TESTS = (operations.LESS, operations.EQUAL)
_DOMAIN_STARTS = {operations.LOG: 0.0, operations.SQRT: 0.0, operations.LOG1P: -1.0}


class End(NamedTuple):
    """One end of some intervals."""

    at: np.ndarray
    reached: np.ndarray  # perhaps; False only where that is proved

    def __neg__(self) -> "End":
        return End(-self.at, self.reached)


class Range(NamedTuple):
    low: End
    high: End

    @classmethod
    def closed(cls, low: np.ndarray, high: np.ndarray) -> "Range":
        return cls(End(low, np.isfinite(low)), End(high, np.isfinite(high)))

    def __neg__(self) -> "Range":
        return Range(-self.high, -self.low)

    @property
    def is_positive(self) -> np.ndarray:
        return (self.low.at > 0) | ((self.low.at == 0) & ~self.low.reached)

    @property
    def is_nonzero(self) -> np.ndarray:
        return self.is_positive | (-self).is_positive

    @property
    def is_finite(self) -> np.ndarray:
        return ~(np.isinf(self.low.at) & self.low.reached) & ~(np.isinf(self.high.at) & self.high.reached)

    def take(self, places: np.ndarray) -> "Range":
        return Range(*(End(end.at[places], end.reached[places]) for end in self))


def _lowest(*ends: End) -> End:
    at = np.minimum.reduce([end.at for end in ends])
    return End(at, np.logical_or.reduce([end.reached & (end.at == at) for end in ends]))


def _highest(*ends: End) -> End:
    return -_lowest(*(-end for end in ends))


def _where(condition: np.ndarray, then: Range, otherwise: Range) -> Range:
    ends = zip(then, otherwise, strict=True)
    return Range(*(End(np.where(condition, a.at, b.at), np.where(condition, a.reached, b.reached)) for a, b in ends))


def _anything(size: int) -> Range:
    """Infinite values too."""
    return Range(End(np.full(size, -np.inf), np.ones(size, bool)), End(np.full(size, np.inf), np.ones(size, bool)))


def _added(a: End, b: End) -> End:
    return End(a.at + b.at, (a.reached & b.reached) | (a.reached & np.isinf(a.at)) | (b.reached & np.isinf(b.at)))


def _multiplied(a: End, b: End) -> End:
    """A zero or an infinity that is reached decides the product whatever the other factor is."""
    decides = [end.reached & ((end.at == 0) | np.isinf(end.at)) for end in (a, b)]
    return End(np.where((a.at == 0) | (b.at == 0), 0.0, a.at * b.at), (a.reached & b.reached) | decides[0] | decides[1])


def _product(a: Range, b: Range) -> Range:
    corners = [_multiplied(mine, theirs) for mine in a for theirs in b]
    return Range(_lowest(*corners), _highest(*corners))


def _absolute(a: Range) -> Range:
    zero = End(np.zeros_like(a.low.at), np.ones_like(a.low.reached))
    one_sided = _where(a.is_positive, a, -a)
    return _where(a.is_nonzero, one_sided, Range(zero, _highest(a.high, -a.low)))


def _reciprocal(a: Range) -> Range:
    size = _absolute(a)
    inverse = Range(*(End(1 / abs(end.at), end.reached) for end in reversed(size)))
    return _where(a.is_nonzero, _where(a.is_positive, inverse, -inverse), _anything(a.low.at.size))


def _monotone(operation: int, a: Range) -> Range:
    """Where the function is not defined, the model has no density."""
    start = _DOMAIN_STARTS.get(operation, -np.inf)
    ends = [End(NUMPY[operation](np.maximum(end.at, start), end.at), end.reached | (end.at < start)) for end in a]
    return Range(*ends) if operation in _RISING else Range(*ends[::-1])


def _apply(operation: int, a: Range, b: Range, same: np.ndarray) -> Range:
    size = same.size
    if operation == operations.ADD:
        return Range(_added(a.low, b.low), _added(a.high, b.high))
    if operation == operations.MULTIPLY:
        return _where(same, _product(_absolute(a), _absolute(a)), _product(a, b))
    if operation == operations.DIVIDE:
        return _product(a, _reciprocal(b))
    if operation == operations.POWER:
        return _where(
            a.is_positive, _monotone(operations.EXP, _product(b, _monotone(operations.LOG, a))), _anything(size)
        )
    if operation == operations.ABS:
        return _absolute(a)
    if operation == operations.MAXIMUM:
        return Range(_highest(a.low, b.low), _highest(a.high, b.high))
    if operation == operations.KEEP:
        zero = End(np.zeros(size), np.ones(size, bool))
        return Range(_lowest(a.low, zero), _highest(a.high, zero))
    if operation in _RISING + _FALLING:
        return _monotone(operation, a)
    if operation in (operations.LESS, operations.EQUAL, operations.SIN):
        return Range.closed(np.full(size, -1.0 * (operation == operations.SIN)), np.ones(size))
    return _anything(size)


def find_ranges(recorder: Recorder, registers: Registers) -> Range:
    """The inputs may be any real numbers."""
    fixed = recorder.is_constant(np.arange(recorder.size))
    numbers = recorder.numbers(np.arange(recorder.size))
    found = Range(*(End(np.where(fixed, numbers, end), fixed.copy()) for end in (-np.inf, np.inf)))
    with np.errstate(all="ignore"):
        for operation, results, left, right, routine in recorder.steps_to(registers):
            if routine is None:
                new = _apply(operation, found.take(left), found.take(right), left == right)
            else:
                new = _anything(results.size)
            new = _where(np.isnan(new.low.at) | np.isnan(new.high.at), _anything(results.size), new)
            for end, (at, reached) in zip(found, new, strict=True):
                end.at[results] = at
                end.reached[results] = reached
    return found.take(registers)


def is_sure_divisor(recorder: Recorder, registers: Registers) -> np.ndarray:
    """Which of them are never zero, and never infinite."""
    found = find_ranges(recorder, distinct(registers))
    return (found.is_nonzero & found.is_finite)[label(registers)]


def _lies_below(a: Range, b: Range) -> np.ndarray:
    return (a.high.at < b.low.at) | ((a.high.at == b.low.at) & ~(a.high.reached & b.low.reached))


def without_certain_tests(recorder: Recorder, output: int) -> int:
    """The same value, without the comparisons whose results are known, as most of PyMC's checks of parameters are."""
    steps = recorder.steps_to([output])
    tests = [step for step in steps if step.operation in _TESTS]
    compared = np.unique(joined(side for step in tests for side in (step.left, step.right)))
    known = find_ranges(recorder, compared)
    new = np.arange(recorder.size)
    for operation, results, left, right, routine in steps:
        if routine is not None:
            continue
        changed = (new[left] != left) | (new[right] != right)
        if changed.any():
            new[results[changed]] = recorder.apply(operation, new[left[changed]], new[right[changed]])
        if operation not in _TESTS:
            continue
        a, b = (known.take(np.searchsorted(compared, side)) for side in (left, right))
        if operation == operations.LESS:
            new[results[_lies_below(a, b)]] = ONE
            new[results[a.low.at >= b.high.at]] = ZERO
        else:
            new[results[_lies_below(a, b) | _lies_below(b, a)]] = ZERO
    return int(new[output])
