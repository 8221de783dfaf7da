"""Outcomes of which each entry says in which interval its own latent lies: categories, and censored records."""

from abc import abstractmethod

import numpy as np

from pymc_zigzag.distributions.data.checks import reject
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.symbolic import present_shape, present_value
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.tensors.ops import Shape, places
from pymc_zigzag.prediction.regions.base import NOTHING, Regions, RowCases, is_limit, is_measured, limits_where, one_hot
from pymc_zigzag.prediction.subject import Subject


class IntervalRegions(Regions):
    """Without known outcomes, the probabilities of their categories have a closed form."""

    levels: np.ndarray  # for each entry, its number of categories, or 0
    edge_shape: Shape  # of the sets of `edges`, which broadcast to the latent

    @abstractmethod
    def edges(self, cuts: np.ndarray) -> np.ndarray:
        """Between the categories, along a last axis."""

    @abstractmethod
    def _codes(self, table: np.ndarray) -> np.ndarray:
        """Each record's position among the categories."""

    @abstractmethod
    def _intervals(self, entries: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """The limits of these categories of these entries."""

    def read_event(self, table: Data) -> np.ndarray:
        event = super().read_event(table)
        wrong = is_measured(self.limits(event)).reshape(self.shape)
        why = "A measured value has no probability. Put it in `given`, and NaN here."
        reject(self.subject.op.part, event.reshape(self.shape), wrong, why, "event")
        return event

    def settled(self, given: np.ndarray) -> np.ndarray:
        if not self.levels.any():
            raise UnsupportedModelError(f"{self.subject.op.part} has no categories: all its items are continuous.")
        return np.where(self.levels[..., None] > 0, one_hot(self._codes(given), len(self.categories)), np.nan)

    def cases(self, given: np.ndarray, rows: np.ndarray) -> RowCases:
        count = len(self.categories)
        place, item, code = np.nonzero(np.isnan(given)[rows, :, None] & (np.arange(count) < self.levels[rows, :, None]))
        entries = self.entries[rows[place], item]
        known = self.limits(given)
        known = np.take_along_axis(known, np.argsort(~is_limit(known), axis=1, kind="stable"), axis=1)
        known = known[rows[place], : is_limit(known[rows]).sum(1).max(initial=0)]
        limits = np.column_stack([known, self._intervals(entries, code)])
        return RowCases(rows[place], limits, (entries * count + code)[:, None])


class CategoryRegions(IntervalRegions):
    def __init__(self, subject: Subject, latent_shape: Shape) -> None:
        super().__init__(subject, latent_shape)
        levels = present_value(subject.parameters[1])
        self._cut_shape = present_shape(subject.cuts)
        self.levels = self._by_rows("`cutpoints`", levels)
        self.edge_shape = levels.shape
        self.categories = range(levels.max())
        self._first_cuts = self._by_rows("`cutpoints`", places(levels.shape) * self._cut_shape[-1]).ravel()

    def edges(self, cuts: np.ndarray) -> np.ndarray:
        return cuts.reshape(self._cut_shape)[..., : len(self.categories) - 1]

    def _codes(self, table: np.ndarray) -> np.ndarray:
        return table

    def _intervals(self, entries: np.ndarray, codes: np.ndarray) -> np.ndarray:
        has_floor = codes > 0
        has_ceiling = codes < self.levels.ravel()[entries] - 1
        above = self._first_cuts[entries] + np.nan_to_num(codes).astype(int)
        return limits_where(
            ~np.isnan(codes),
            first=entries,
            lower=np.where(has_floor, 0.0, -np.inf),
            upper=np.where(has_ceiling, 0.0, np.inf),
            lower_cut=np.where(has_floor, above - 1, NOTHING),
            upper_cut=np.where(has_ceiling, above, NOTHING),
        )

    def limits(self, table: np.ndarray) -> np.ndarray:
        coded = self._intervals(self.entries, np.where(self.levels > 0, table, np.nan))
        measured = limits_where(~np.isnan(table), first=self.entries, lower=table, upper=table)
        return np.where(self.levels > 0, coded, measured)


class CensoredRegions(IntervalRegions):
    """The categories are those of a prediction, which only the limits censor. Flags apply to the records of a table."""

    categories = (-1, 0, 1)

    def __init__(self, subject: Subject, latent_shape: Shape) -> None:
        super().__init__(subject, latent_shape)
        lower, upper, *self._flags = map(present_value, subject.parameters)
        self._lower = self._by_rows("`lower`", lower)
        self._upper = self._by_rows("`upper`", upper)
        self._edges = np.stack(np.broadcast_arrays(lower, upper), axis=-1)
        self.edge_shape = self._edges.shape[:-1]
        self.levels = np.full(self.entries.shape, len(self.categories))

    def edges(self, cuts: np.ndarray) -> np.ndarray:
        return self._edges

    def _sides(self, table: np.ndarray) -> np.ndarray:
        """Each record's category."""
        if np.isnan(table).all():
            return table
        if self._flags:
            return np.where(np.isnan(table), np.nan, self._by_rows("`censored`", self._flags[0]))
        return np.where(np.isnan(table), np.nan, 1.0 * (table >= self._upper) - (table <= self._lower))

    def _codes(self, table: np.ndarray) -> np.ndarray:
        return self._sides(table) + 1

    def _intervals(self, entries: np.ndarray, codes: np.ndarray) -> np.ndarray:
        ends = -np.inf, self._lower.ravel()[entries], self._upper.ravel()[entries], np.inf
        lower, upper = np.choose(codes, ends[:-1]), np.choose(codes, ends[1:])
        # An empty interval is turned about, since one of no width would stand for a measurement.
        is_empty = lower == upper
        lower, upper = np.where(is_empty, 1.0, lower), np.where(is_empty, 0.0, upper)
        return limits_where(np.full(entries.shape, True), first=entries, lower=lower, upper=upper)

    def limits(self, table: np.ndarray) -> np.ndarray:
        sides = self._sides(table)
        says_something = ~np.isnan(table) & ((self._lower < self._upper) | bool(self._flags))
        lower, upper = np.where(sides < 0, -np.inf, table), np.where(sides > 0, np.inf, table)
        return limits_where(says_something, first=self.entries, lower=lower, upper=upper)

    def joined(self, event: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of two records that are censored on one side, the farther says both."""
        sides = self._sides(event)
        is_further = (sides == self._sides(given)) & (sides != 0)
        both = sides * np.maximum(sides * event, sides * given)
        return super().joined(np.where(is_further, both, event), np.where(is_further, both, given))
