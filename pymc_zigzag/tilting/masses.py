"""The masses of many boxes, draw after draw, each by the cheapest rule that is accurate for it."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.tilting import many_boxes
from pymc_zigzag.tilting.few_factors import Factors, fit_factors, log_masses_by_factors
from pymc_zigzag.tilting.many_boxes import Boxes, ManyBoxes
from pymc_zigzag.tilting.proposal import BATCH
from pymc_zigzag.tilting.quadrants import log_quadrant_masses
from pymc_zigzag.tilting.rectangle import MOST_POINTS, log_box_mass

BUDGET = 2e8  # evaluations of a normal tail for a whole trace: under a second
PILOTS = 8  # draws
_LONG_TRACE = 25 * PILOTS  # draws; fewer would not win back the time of the pilots
_PILOT_FACTOR = 8  # on their points
_SAVINGS = (BATCH // many_boxes.FEWEST_POINTS, 2)
_LEAST_EASY = 0.98  # of the rows; the others take the slower rule in every draw


def as_words(table: np.ndarray) -> np.ndarray:
    """Each row as one item, by which `np.unique` is far faster than along an axis."""
    return table.view(np.dtype((np.void, table.itemsize * table.shape[1]))).ravel()


class _Shortcut(NamedTuple):
    """Fewer points and a fixed order, and the error that they have for each row in a typical draw."""

    points: np.ndarray
    order: np.ndarray
    errors: np.ndarray


class _Batch:
    """One row of each set of equal ones, with like rows together."""

    def __init__(self, boxes: Boxes, budget: float) -> None:
        keys = as_words(boxes.keys())
        _, first, group, repeats = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        size = boxes.lower.shape[1]
        # A repeated row's error is repeated too, so it gets more of the points.
        shares = np.sqrt(repeats)
        points = 2 ** np.log2(np.clip(budget / size * shares / shares.sum(), BATCH, MOST_POINTS)).astype(int)
        held = (boxes.lower == boxes.upper).sum(1)[first]
        bounded = (np.isfinite(boxes.lower) | np.isfinite(boxes.upper)).sum(1)[first]
        order = np.lexsort((first, points, bounded, held))
        self.rows = first[order]
        self.points = points[order]
        self.of_rows = np.argsort(order)[group]
        self.is_in_order = np.array_equal(self.of_rows, np.arange(group.size))
        self.integrate = ManyBoxes(self.rows.size, size)
        self.shortcut: _Shortcut | None = None

    def arranged(self, boxes: Boxes) -> Boxes:
        boxes = boxes if self.is_in_order else boxes.take(self.rows)
        return boxes._replace(lower=np.maximum(boxes.lower, -FAR), upper=np.minimum(boxes.upper, FAR))

    def find_shortcut(self, pilots: list[Boxes]) -> None:
        """Where a posterior is narrow, a row's error is nearly the same in all draws, and can be taken off.

        That is done only if the errors that it leaves in the `pilots` are smaller than those of the usual points.
        """
        exact = np.array([self.integrate(boxes, _PILOT_FACTOR * self.points) for boxes in pilots])
        usual = np.array([self.integrate(boxes, self.points) for boxes in pilots]) - exact
        order = self.integrate.best_order(pilots[-1])
        left_out = (len(pilots) + 1) / (len(pilots) - 1)  # from the pilots' own variance to that of another draw
        for saving in _SAVINGS:
            points = self.points // saving
            errors = np.array([self.integrate(boxes, points, order) for boxes in pilots]) - exact
            is_easy = np.isfinite(errors + usual).all(0)
            left = left_out * errors[:, is_easy].var(0).sum()
            if is_easy.mean() > _LEAST_EASY and left <= (usual[:, is_easy] ** 2).mean(0).sum():
                self.shortcut = _Shortcut(points, order, errors.mean(0))
                return

    def serves(self, boxes: Boxes) -> bool:
        """Whether the rows that it takes for equal are so in these."""
        if self.rows.size == self.of_rows.size:
            return True
        keys = boxes.keys()
        return np.array_equal(keys.take(self.rows[self.of_rows], axis=0), keys)


def _factors_of(boxes: Boxes) -> Factors | None:
    return fit_factors(boxes.cov[0]) if len(boxes.cov) == 1 and not (boxes.lower == boxes.upper).any() else None


def pilot_draws(count: int) -> range:
    """Those of so many draws from which `Masses` learns: some that are spread through a long trace, or else one."""
    return range(count // PILOTS // 2, count, count // PILOTS) if count >= _LONG_TRACE else range(1)


class Masses:
    """It learns from the `pilots` alone, so calls may come in any order and from any thread."""

    def __init__(self, budget: float, pilots: list[Boxes]) -> None:
        """`budget` is in evaluations of a normal tail, for one draw."""
        self._budget = budget
        batch = _Batch(pilots[0], budget)
        for boxes in pilots[1:]:
            batch = batch if batch.serves(boxes) else _Batch(boxes, budget)
        self._batch = batch
        self._has_factors = any(_factors_of(boxes) is not None for boxes in pilots)
        takes_points = pilots[0].lower.shape[1] > 2 and not self._has_factors
        is_long = batch.points.min() == BATCH and _PILOT_FACTOR * batch.points.max() <= many_boxes.MOST_IN_SINGLES
        if takes_points and is_long and len(pilots) >= PILOTS and all(map(batch.serves, pilots)):
            batch.find_shortcut(list(map(batch.arranged, pilots)))

    def __call__(self, boxes: Boxes) -> np.ndarray:
        """Each row's log mass. It is NaN where the covariance is singular."""
        batch = self._batch if self._batch.serves(boxes) else _Batch(boxes, self._budget)
        boxes = batch.arranged(boxes)
        masses = self._quickly(boxes, batch)
        if (left := np.flatnonzero(np.isnan(masses))).size:
            cov, which, lower, upper = boxes.take(left)
            masses[left] = log_box_mass(cov[which], lower, upper, batch.points[left])
        return masses[batch.of_rows]

    def _quickly(self, boxes: Boxes, batch: _Batch) -> np.ndarray:
        """NaN for the rows that are left to the slower rule, which takes any box to double precision."""
        is_single = batch.points.min() <= many_boxes.MOST_IN_SINGLES
        if boxes.lower.shape[1] == 2:
            masses = log_quadrant_masses(*boxes)
            if is_single and (left := np.flatnonzero(np.isnan(masses))).size:
                masses[left] = batch.integrate(boxes.take(left), batch.points[left])
            return masses
        if not is_single:
            return np.full(batch.rows.size, np.nan)
        if self._has_factors and (factors := _factors_of(boxes)) is not None:
            return log_masses_by_factors(factors, boxes.lower, boxes.upper)
        if (shortcut := batch.shortcut) is None:
            return batch.integrate(boxes, batch.points)
        return batch.integrate(boxes, shortcut.points, shortcut.order) - shortcut.errors
