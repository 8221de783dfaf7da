"""Outcomes that say which of a row's latents are above which: choices and rankings."""

import itertools
import math

import numpy as np

from pymc_zigzag.distributions.data.checks import reject
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.outcomes import check_availability
from pymc_zigzag.distributions.symbolic import present_value
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.tensors.ops import Shape
from pymc_zigzag.prediction.regions.base import Regions, RowCases, limits_where, one_hot
from pymc_zigzag.prediction.subject import Subject
from pymc_zigzag.sweep.algebra.labels import ranges

_MOST_CASES = 2**19  # beyond one for each row; each is an integral in every draw


class OrderRegions(Regions):
    available: np.ndarray  # for each entry
    places: int  # how many of the first the categories tell apart

    def _below(self, rows: np.ndarray, ahead: np.ndarray, applies: np.ndarray) -> np.ndarray:
        """The limits by which each alternative of these rows is below the one that is `ahead` of it."""
        entries = self.entries[rows]
        return limits_where(applies, first=entries[:, :1] + ahead, second=entries, lower=0.0)


class ChoiceRegions(OrderRegions):
    places = 1

    def __init__(self, subject: Subject, latent_shape: Shape) -> None:
        super().__init__(subject, latent_shape)
        count, *available = map(present_value, subject.parameters)
        if count != latent_shape[-1]:
            raise ValueError(f"{subject.op.part} was made for {count} alternatives, but now has {latent_shape[-1]}.")
        offered = available[0] if available else np.array(True)
        check_availability(subject.op.part, offered, latent_shape)
        self.available = self._by_rows("`available`", offered != 0)
        labels = next(iter(subject.layout()[-1].namings), ())
        # A base alternative that was joined on has no label.
        self.categories = labels if len(labels) == count and None not in labels else range(count)

    def read_event(self, table: Data) -> np.ndarray:
        """One may ask about an alternative that is not available."""
        values = self.subject.read("`event`", table, self.shape)
        self.subject.op.check(self.subject.part("`event`"), values, self.subject.parameters[0])
        return values.reshape(self.count, 1)

    def joined(self, event: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, is_possible = super().joined(event, given)
        return table, is_possible & ~(one_hot(table[:, 0], len(self.categories)) * ~self.available).any(1)

    def _chosen(self, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        is_other = abs(codes[:, None] - np.arange(len(self.categories))) > 0  # not for NaN
        return self._below(rows, np.nan_to_num(codes[:, None]).astype(int), is_other & self.available[rows])

    def limits(self, table: np.ndarray) -> np.ndarray:
        return self._chosen(np.arange(self.count), table[:, 0])

    def settled(self, given: np.ndarray) -> np.ndarray:
        return one_hot(given, len(self.categories))

    def cases(self, given: np.ndarray, rows: np.ndarray) -> RowCases:
        place, code = np.nonzero((np.isnan(given) & self.available)[rows])
        return RowCases(rows[place], self._chosen(rows[place], code), self.entries[rows[place], code, None])


class RankingRegions(OrderRegions):
    """An alternative's categories are its places."""

    def __init__(self, subject: Subject, latent_shape: Shape) -> None:
        super().__init__(subject, latent_shape)
        self.available = np.full(self.entries.shape, True)
        self.places = latent_shape[-1]
        self.categories = range(self.places)

    def read_event(self, table: Data) -> np.ndarray:
        """One may ask about any places, and not only the first."""
        values = self.subject.read("`event`", table, self.shape)
        wrong = ~np.isnan(values) & ~np.isin(values, np.arange(self.places))
        reject(self.subject.op.part, values, wrong, f"Its places run from 0 to {self.places - 1}.", "event")
        return values.reshape(self.count, -1)

    def ways(self, event: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One for each way to fill the places that the event leaves open above its last."""
        patterns, which = np.unique(np.nan_to_num(event[rows], nan=-1), axis=0, return_inverse=True)
        gaps = [np.setdiff1d(np.arange(pattern.max()), pattern) for pattern in patterns]
        counts = np.array([math.perm((p < 0).sum(), gap.size) for p, gap in zip(patterns, gaps, strict=True)], object)
        self._require_few(sum(counts[which.ravel()]))
        tables = []
        for pattern, gap in zip(patterns, gaps, strict=True):
            for chosen in itertools.permutations(np.flatnonzero(pattern < 0), gap.size):
                tables.append(np.where(pattern < 0, np.nan, pattern))
                tables[-1][list(chosen)] = gap
        counts = counts.astype(int)
        starts, lengths = (np.cumsum(counts) - counts)[which.ravel()], counts[which.ravel()]
        rows = np.repeat(rows, lengths)
        return rows, self._ranked(rows, np.reshape(tables, (-1, self.places))[ranges(starts, lengths)])

    def _require_few(self, count: int) -> None:
        if count > _MOST_CASES + self.count:
            raise UnsupportedModelError(
                f"{self.subject.op.part}: these probabilities take {count:,} integrals in each draw, which is too "
                "many. Ask about the first places or fewer rows, or average the draws of `zz.sample_given`."
            )

    def joined(self, event: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """No two alternatives can have one place."""
        table, is_possible = super().joined(event, given)
        return table, is_possible & (one_hot(table, len(self.categories)).sum(1) <= 1).all(1)

    def _ranked(self, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
        places = np.where(np.isnan(table), (~np.isnan(table)).sum(1, keepdims=True), table).astype(int)
        order = np.argsort(places, axis=1, kind="stable")
        return self._below(rows, np.take_along_axis(order, places - 1, axis=1), places > 0)

    def limits(self, table: np.ndarray) -> np.ndarray:
        return self._ranked(np.arange(self.count), table)

    def settled(self, given: np.ndarray) -> np.ndarray:
        return one_hot(given, len(self.categories))

    def cases(self, given: np.ndarray, rows: np.ndarray) -> RowCases:
        size = len(self.categories)
        unranked = np.isnan(given[rows]).sum(1)
        counts = [size * 2 ** (size - 1) if left == size else math.factorial(left) for left in unranked.tolist()]
        self._require_few(sum(counts))
        parts = [self._by_order(given, rows[unranked == left], left) for left in np.unique(unranked[unranked < size])]
        if (unranked == size).any():
            parts.append(self._by_those_above(rows[unranked == size]))
        return RowCases(*map(np.concatenate, zip(*parts, strict=True)))

    def _by_order(self, given: np.ndarray, rows: np.ndarray, left: int) -> RowCases:
        """A case for each way to order the so many alternatives that these rows have `left` unranked."""
        size = len(self.categories)
        orders = np.array(list(itertools.permutations(range(size - left, size))), float)
        rows = np.repeat(rows, len(orders))
        places = given[rows]
        places[np.isnan(places)] = np.tile(orders, (len(rows) // len(orders), 1)).ravel()
        return RowCases(rows, self._ranked(rows, places), self.entries[rows] * size + places.astype(int))

    def _by_those_above(self, rows: np.ndarray) -> RowCases:
        """A case for each alternative, and each set of the others that may be above it. Those are fewer than orders."""
        size = len(self.categories)
        sets = np.array(list(itertools.product([False, True], repeat=size)))
        chosen, own = np.nonzero(~sets)
        is_above = np.tile(sets[chosen], (len(rows), 1))
        own = np.tile(own, len(rows))[:, None]
        rows = np.repeat(rows, len(chosen))
        limits = self._below(rows, own, own != np.arange(size))
        limits["lower"][is_above] = -np.inf
        limits["upper"][is_above] = 0.0
        # Repeating a cell scales all of an alternative's places alike.
        cells = (self.entries[rows, :1] + own) * size + is_above.sum(1, keepdims=True)
        return RowCases(rows, limits, np.repeat(cells, size, axis=1))
