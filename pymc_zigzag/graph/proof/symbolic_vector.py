"""Vectors whose entries are each a number times one entry of a symbolic vector.

All that is constant is done in NumPy as the model is read, so the graph that runs at every draw stays small. And two
entries with the same number and the same atom are equal for all values of the parameters: that is how rows are proved
to share a matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.tensors.ops import real, take
from pymc_zigzag.sweep.algebra import long_arrays
from pymc_zigzag.sweep.algebra.labels import hashes, order_of, ranges
from pymc_zigzag.sweep.algebra.long_arrays import (
    compact,
    concatenated,
    counting,
    even,
    is_counting,
    is_even,
    picked,
)

NO_ATOM = -1  # the atom of an entry that is just its number


@dataclass(frozen=True, eq=False)
class Values:
    """The vector `scale * source[atom]`, in which `scale` and `atom` are known and `source` is a graph."""

    scale: np.ndarray
    atom: np.ndarray
    source: Variable | None = None
    atoms: int = 0  # the length of the source

    def __post_init__(self) -> None:
        if self.scale.size >= long_arrays.LONG:
            vars(self).update(scale=compact(self.scale), atom=compact(self.atom))

    @classmethod
    def numbers(cls, scale: ArrayLike) -> "Values":
        """Known numbers, raveled."""
        flat = np.asarray(scale, float).reshape(-1)
        return cls(flat, np.broadcast_to(NO_ATOM, flat.shape))

    @classmethod
    def symbols(cls, source: Variable, size: int) -> "Values":
        """The entries of a symbolic vector of this size."""
        return cls(even(1.0, size), counting(size), real(source), size)

    @classmethod
    def join(cls, parts: Sequence["Values"]) -> "Values":
        """The vectors, one after another."""
        scale = concatenated([part.scale for part in parts])
        symbolic = [not part.is_numeric for part in parts]
        sources = {part.source: part.atoms for part, wanted in zip(parts, symbolic, strict=True) if wanted}
        if not sources:
            return cls.numbers(scale)
        starts = dict(zip(sources, np.cumsum([0, *sources.values()]), strict=False))
        atom = np.concatenate([np.where(p.atom == NO_ATOM, NO_ATOM, p.atom + starts.get(p.source, 0)) for p in parts])
        source = pt.concatenate(list(sources)) if len(sources) > 1 else next(iter(sources))
        return cls(scale, atom, source, sum(sources.values()))

    def __len__(self) -> int:
        return self.scale.size

    def __getitem__(self, index: np.ndarray | slice) -> "Values":
        if self.source is None:
            return Values.numbers(picked(self.scale, index))
        return Values(picked(self.scale, index), picked(self.atom, index), self.source, self.atoms)

    @property
    def is_numeric(self) -> bool:
        """Whether every entry is a known number."""
        return self.source is None or bool((self.atom == NO_ATOM).all())

    @property
    def sources(self) -> list[Variable]:
        """The graph that its entries come from, if there is one."""
        return [] if self.source is None or self.is_numeric else [self.source]

    @property
    def has_one_atom(self) -> bool:
        """Whether it is known numbers times one common factor."""
        return self.source is None or bool((self.atom == self.atom[:1]).all())

    def rescaled(self, scale: np.ndarray) -> "Values":
        """The same atoms, with these numbers in place of its own."""
        return Values(scale, self.atom, self.source, self.atoms)

    def placed(self, where: np.ndarray, size: int) -> "Values":
        """A longer vector with these entries at the distinct positions `where`, and zeros elsewhere."""
        scale = np.zeros(size)
        atom = np.full(size, NO_ATOM)
        scale[where] = self.scale
        atom[where] = np.where(self.scale == 0, NO_ATOM, self.atom)
        return Values(scale, atom, self.source, self.atoms)

    def repeats(self, count: int) -> bool:
        """Whether it is `count` copies of one vector."""
        return all((part.reshape(count, -1) == part[: len(self) // count]).all() for part in (self.scale, self.atom))

    def _pick(self, atom: np.ndarray) -> Variable:
        assert self.source is not None
        if atom.size == self.atoms and (atom == np.arange(self.atoms)).all():
            return self.source
        if (atom == NO_ATOM).any():
            return take(pt.concatenate([self.source, np.ones(1)]), np.where(atom == NO_ATOM, self.atoms, atom))
        return take(self.source, atom)

    def tensor(self) -> Variable:
        """The vector as a graph."""
        if self.is_numeric:
            return real(self.scale)
        if self.has_one_atom:
            return real(self.scale) * self._pick(self.atom[:1]).reshape((1,))
        atoms = self._pick(self.atom)
        return atoms if (self.scale == 1).all() else real(self.scale) * atoms

    def reciprocal(self) -> "Values":
        return Values(1 / self.scale, self.atom, None if self.source is None else 1 / self.source, self.atoms)

    def __mul__(self, other: "Values") -> "Values":
        size = np.broadcast_shapes(self.scale.shape, other.scale.shape)
        a, b = (v.scale[:1] if is_even(self.scale) and is_even(other.scale) else v.scale for v in (self, other))
        scale = np.where((a == 0) | (b == 0), 0.0, a * b)
        scale = scale if scale.shape == size else np.broadcast_to(scale, size)
        if other.is_numeric:
            return self.rescaled(scale)
        if self.is_numeric:
            return other.rescaled(scale)
        pairs, atom = np.unique((self.atom + 1) * (other.atoms + 1) + other.atom + 1, return_inverse=True)
        left, right = np.divmod(pairs, other.atoms + 1)
        return Values(scale, atom, self._pick(left - 1) * other._pick(right - 1), pairs.size)

    def totals(self, keys: np.ndarray) -> tuple[np.ndarray, "Values"]:
        """The distinct keys, sorted, and the sum of the entries of each. Sums that are exactly zero are left out."""
        values = self
        is_rising = is_counting(keys) or (keys[1:] > keys[:-1]).all()
        if not is_rising:
            order = order_of(keys) if self.has_one_atom else np.lexsort((self.atom, keys))
            keys = keys[order]
            values = self[order]
            is_rising = _changes(keys).all()
            if not is_rising:
                first = np.flatnonzero(_changes(keys) | _changes(values.atom))
                keys = keys[first]
                values = values[first].rescaled(np.add.reduceat(values.scale, first))
        if not (kept := values.scale != 0).all():
            keys = keys[kept]
            values = values[kept]
        if is_rising or (first := np.flatnonzero(_changes(keys))).size == keys.size:
            return keys, values
        lengths = np.diff(first, append=keys.size)
        several = lengths > 1
        sums = values[np.repeat(several, lengths)]._add_runs(lengths[several])
        order = np.argsort(np.concatenate([np.flatnonzero(~several), np.flatnonzero(several)]))
        return keys[first], Values.join([values[first[~several]], sums])[order]

    def _add_runs(self, lengths: np.ndarray) -> "Values":
        """The sums of consecutive runs. Equal runs get one atom."""
        starts = np.cumsum(lengths) - lengths
        words = hashes(self.atom.astype(np.int64), self.scale)
        _, model, atom = np.unique(np.add.reduceat(words, starts), return_index=True, return_inverse=True)
        twin = ranges(starts[model][atom], lengths).clip(max=len(self) - 1)
        same = (self.atom[twin] == self.atom).all() and (self.scale[twin] == self.scale).all()
        if not (same and (lengths[model][atom] == lengths).all()):  # the hashes only propose
            model = atom = np.arange(lengths.size)
        lengths = lengths[model]
        terms = self[ranges(starts[model], lengths)].tensor()
        if (lengths == lengths[0]).all():
            source = terms.reshape((lengths.size, int(lengths[0]))).sum(1)
        else:
            source = take(real(np.zeros(lengths.size)), np.repeat(np.arange(lengths.size), lengths)).inc(terms)
        return Values(np.ones(atom.size), atom, source, lengths.size)


def _changes(array: np.ndarray) -> np.ndarray:
    """True at the first entry of each run of equal ones."""
    return np.concatenate([np.ones(min(array.size, 1), bool), array[1:] != array[:-1]])
