"""Sparse matrices whose entries are each a number times a register, and so follow the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from pymc_zigzag.sweep.algebra.operations import ADD
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers


def pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All positions (i, j) at which `left[i] == right[j]`, for labels that count from 0."""
    sizes = np.bincount(right, minlength=left.max(initial=0) + 1)
    counts = sizes[left]
    first = np.repeat(np.arange(left.size), counts)
    offsets = (np.cumsum(sizes) - sizes)[left] - (np.cumsum(counts) - counts)
    return first, np.argsort(right, kind="stable")[offsets[first] + np.arange(first.size)]


def label(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some keys that count from 0, in their lexical order."""
    labels = np.zeros(keys[0].size, np.int64)
    for key in keys:
        width = int(key.max(initial=0)) + 1
        if (int(labels.max(initial=0)) + 1) * width >= 2**62:
            labels = np.unique(labels, return_inverse=True)[1]
        labels = labels * width + key
    return np.unique(labels, return_inverse=True)[1]


def firsts(labels: np.ndarray) -> np.ndarray:
    """Where each of the labels 0, 1, ... first stands."""
    places = np.zeros(labels.max(initial=-1) + 1, np.int64)
    places[labels[::-1]] = np.arange(labels.size)[::-1]
    return places


def ranks(labels: np.ndarray) -> np.ndarray:
    """For each label, how many equal ones stand before it."""
    order = np.argsort(labels, kind="stable")
    found = np.zeros(labels.size, np.int64)
    found[order] = np.arange(labels.size) - np.searchsorted(labels[order], labels[order])
    return found


def hashes(*keys: np.ndarray) -> np.ndarray:
    """A word for each combination of some 64-bit keys, mixed with the multipliers of SplitMix64."""
    words = np.zeros(keys[0].size, np.uint64)
    for key in keys:
        words += np.ascontiguousarray(key).view(np.uint64) + np.uint64(1)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            words = (words ^ (words >> np.uint64(31))) * np.uint64(multiplier)
    return words


def fingerprints(groups: np.ndarray, count: int, *keys: np.ndarray) -> np.ndarray:
    """Labels that are equal for groups whose members have the same keys, and otherwise differ but for bad luck."""
    sums = np.zeros(count, np.uint64)
    np.add.at(sums, groups, hashes(*keys))
    return np.unique(sums, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Linear:
    """Entries in any order. Those at the same place add up."""

    rows: np.ndarray
    columns: np.ndarray
    registers: Registers
    numbers: np.ndarray

    @classmethod
    def of(cls, rows: ArrayLike, columns: ArrayLike, registers: ArrayLike = ONE, numbers: ArrayLike = 1.0) -> "Linear":
        """From arrays that broadcast. Zeros are left out."""
        indices = (np.asarray(part, np.int64) for part in (rows, columns, registers))
        whole = cls(*(part.ravel() for part in np.broadcast_arrays(*indices, np.asarray(numbers, float))))
        return whole[(whole.registers != ZERO) & (whole.numbers != 0)]

    @classmethod
    def join(cls, parts: Sequence["Linear"]) -> "Linear":
        parts = parts or [cls.of([], [])]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return self.rows.size

    def __getitem__(self, entries: np.ndarray) -> "Linear":
        return Linear(self.rows[entries], self.columns[entries], self.registers[entries], self.numbers[entries])

    def at(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Linear":
        """The same entries at other places."""
        return replace(
            self, rows=self.rows if rows is None else rows, columns=self.columns if columns is None else columns
        )

    def times(self, numbers: ArrayLike) -> "Linear":
        """Each entry times a number."""
        return replace(self, numbers=self.numbers * numbers)

    def summed(self) -> "Linear":
        """With one entry for each place and register."""
        labels = label(self.rows, self.columns, self.registers)
        merged = replace(self[firsts(labels)], numbers=np.bincount(labels, self.numbers))
        return merged[merged.numbers != 0]

    def compose(self, other: "Linear", recorder: Recorder) -> "Linear":
        """The matrix product."""
        mine, theirs = pairs(self.columns, other.rows)
        registers = recorder.multiply(self.registers[mine], other.registers[theirs])
        return Linear(self.rows[mine], other.columns[theirs], registers, self.numbers[mine] * other.numbers[theirs])

    def row_sums(self, height: int, recorder: Recorder) -> Registers:
        ordered = self[np.argsort(self.rows, kind="stable")]
        terms = recorder.scale(ordered.registers, ordered.numbers)
        return recorder.reduce(ADD, terms, ordered.rows, np.full(height, ZERO))

    def evaluate(self, values: np.ndarray, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The matrix, given the value of every register."""
        return scipy.sparse.csr_array((self.numbers * values[self.registers], (self.rows, self.columns)), shape)
