"""Sparse matrices whose entries are each a number times a register, and so follow the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from pymc_zigzag.sweep.algebra import long_arrays
from pymc_zigzag.sweep.algebra.labels import are_distinct, firsts, label, order_of, pairs
from pymc_zigzag.sweep.algebra.long_arrays import compact, concatenated, even, multiplied, picked, positions
from pymc_zigzag.sweep.algebra.operations import ADD
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers


def _raveled(array: np.ndarray) -> np.ndarray:
    return array.ravel() if any(array.strides) or not array.size else even(array.flat[0], array.size)


@dataclass(frozen=True, eq=False)
class Linear:
    """Entries in any order. Those at the same place add up. The arrays may be read-only, and shared."""

    rows: np.ndarray
    columns: np.ndarray
    registers: Registers
    numbers: np.ndarray

    def __post_init__(self) -> None:
        if self.rows.size >= long_arrays.LONG:
            vars(self).update({name: compact(field) for name, field in vars(self).items()})

    @classmethod
    def of(cls, rows: ArrayLike, columns: ArrayLike, registers: ArrayLike = ONE, numbers: ArrayLike = 1.0) -> "Linear":
        """From arrays that broadcast. Zeros are left out."""
        indices = (np.asarray(part, np.int64) for part in (rows, columns, registers))
        whole = cls(*(map(_raveled, np.broadcast_arrays(*indices, np.asarray(numbers, float)))))
        return whole[(whole.registers != ZERO) & (whole.numbers != 0)]

    @classmethod
    def join(cls, parts: Sequence["Linear"]) -> "Linear":
        parts = parts or [cls.of([], [])]
        return cls(*map(concatenated, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return self.rows.size

    def __getitem__(self, entries: np.ndarray | slice) -> "Linear":
        index = entries if isinstance(entries, slice) else positions(entries, len(self))
        return Linear(*(picked(field, index) for field in vars(self).values()))

    def at(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Linear":
        """The same entries at other places."""
        return replace(
            self, rows=self.rows if rows is None else rows, columns=self.columns if columns is None else columns
        )

    def times(self, numbers: np.ndarray | float) -> "Linear":
        """Each entry times a number."""
        return replace(self, numbers=multiplied(self.numbers, numbers))

    def summed(self) -> "Linear":
        """With one entry for each place and register."""
        if len(self) >= long_arrays.LONG and are_distinct(self.rows):
            return self[self.numbers != 0]
        labels = label(self.rows, self.columns, self.registers)
        merged = replace(self[firsts(labels)], numbers=np.bincount(labels, self.numbers))
        return merged[merged.numbers != 0]

    def compose(self, other: "Linear", recorder: Recorder) -> "Linear":
        """The matrix product."""
        mine, theirs = pairs(self.columns, other.rows)
        a = self[mine]
        b = other[theirs]
        return Linear(a.rows, b.columns, recorder.multiply(a.registers, b.registers), multiplied(a.numbers, b.numbers))

    def row_sums(self, height: int, recorder: Recorder) -> Registers:
        ordered = self[order_of(self.rows)]
        terms = recorder.scale(ordered.registers, ordered.numbers)
        return recorder.reduce(ADD, terms, ordered.rows, np.full(height, ZERO))

    def apply(self, vector: np.ndarray, values: np.ndarray, height: int) -> np.ndarray:
        """The product with a vector, given the value of every register."""
        terms = multiplied(self.numbers, picked(values, self.registers)) * picked(vector, self.columns)
        return np.bincount(self.rows, terms, height).astype(float, copy=False)

    def evaluate(self, values: np.ndarray, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The matrix, given the value of every register."""
        return scipy.sparse.csr_array((self.numbers * values[self.registers], (self.rows, self.columns)), shape)
