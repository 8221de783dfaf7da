"""The probabilities of all of an outcome's categories, each row by the cheapest rule that serves it."""

from functools import cached_property

import numpy as np

from pymc_zigzag.prediction.closed_form import IntervalChances
from pymc_zigzag.prediction.dependence import Dependence
from pymc_zigzag.prediction.independent_orders import OrderChances
from pymc_zigzag.prediction.integrals import RegionMasses, with_other_rows
from pymc_zigzag.prediction.linear import LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.base import Regions, RowCases, is_limit
from pymc_zigzag.prediction.regions.intervals import IntervalRegions
from pymc_zigzag.prediction.regions.orders import OrderRegions


class CategoryChances:
    """Rows of which nothing is known may have a direct rule. All others are integrated case by case."""

    def __init__(self, latents: LinearLatents, regions: Regions, given: np.ndarray) -> None:
        self._latents = latents
        self._regions = regions
        self._given = given
        self._known = regions.limits(given)
        settled = regions.settled(given).reshape(-1, len(regions.categories))
        self._settled_entries = np.flatnonzero(settled.any(1))
        self._settled = settled[self._settled_entries]
        rows = np.flatnonzero(np.isnan(given).any(1))
        dependence = Dependence(latents)
        self._informing = dependence.informing(regions.entries, self._known, rows)
        is_informed = is_limit(self._known[rows]).any(1) | (np.diff(self._informing.indptr)[rows] > 0)
        self._plain_rows = rows[~is_informed]
        self._informed = self._by_cases(rows[is_informed])
        self._direct: IntervalChances | OrderChances | None = None
        if isinstance(regions, IntervalRegions) and self._plain_rows.size:
            self._direct = IntervalChances(latents, regions)
        elif isinstance(regions, OrderRegions) and self._plain_rows.size and dependence.are_apart(regions.entries):
            self._direct = OrderChances(latents, regions)

    def _by_cases(self, rows: np.ndarray) -> "_ByCases | None":
        if not rows.size or not (cases := self._regions.cases(self._given, rows)).rows.size:
            return None
        limits = with_other_rows(cases.rows, cases.limits, self._known, self._informing)
        masses = RegionMasses(self._latents, cases.rows.size, *limits)
        return _ByCases(cases, masses, len(self._regions.categories))

    @cached_property
    def _plain(self) -> "_ByCases | None":
        return self._by_cases(self._plain_rows)

    def __call__(self, law: LatentLaw, chances: np.ndarray) -> None:
        """Fill `chances`, whose last axis runs over the categories."""
        by_entry = chances.reshape(-1, chances.shape[-1])
        is_served = self._direct is not None and self._direct(law, by_entry)
        for rule in (None if is_served else self._plain, self._informed):
            if rule is not None:
                rule(law, by_entry)
        by_entry[self._settled_entries] = self._settled


class _ByCases:
    """An entry's probabilities are its cases' masses over their sum, so what is known needs no integral itself."""

    def __init__(self, cases: RowCases, masses: RegionMasses, width: int) -> None:
        self._masses = masses
        self._width = width
        self._starts = np.flatnonzero(np.diff(cases.rows, prepend=-1))  # a row's cases are adjacent
        self._lengths = np.diff(self._starts, append=cases.rows.size)
        entries, codes = np.divmod(cases.cells.ravel(), width)
        self._entries, place = np.unique(entries, return_inverse=True)
        self._cells = place * width + codes
        self._repeats = cases.cells.shape[1]

    def __call__(self, law: LatentLaw, chances: np.ndarray) -> None:
        logs = self._masses(law)
        masses = np.exp(logs - np.repeat(np.maximum.reduceat(logs, self._starts), self._lengths))
        masses = masses if self._repeats == 1 else np.repeat(masses, self._repeats)
        totals = np.bincount(self._cells, masses, self._entries.size * self._width).reshape(-1, self._width)
        chances[self._entries] = totals / (totals @ np.ones((self._width, 1)))
