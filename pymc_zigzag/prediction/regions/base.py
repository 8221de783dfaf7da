"""Limits on latents, and what each kind of outcome has to say about them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.symbolic import check_broadcast, present_value
from pymc_zigzag.distributions.wiring.noise import row_ndim
from pymc_zigzag.graph.tensors.ops import Shape
from pymc_zigzag.prediction.subject import Subject

NOTHING = -1  # in place of an entry or a cutpoint. It counts as zero

# lower + cuts[lower_cut] <= latents[first] - latents[second] <= upper + cuts[upper_cut]
LIMIT = np.dtype(
    [("first", int), ("second", int), ("lower", float), ("upper", float), ("lower_cut", int), ("upper_cut", int)]
)
NO_LIMIT = np.array((NOTHING, NOTHING, -np.inf, np.inf, NOTHING, NOTHING), LIMIT)


def limits_where(applies: np.ndarray, **fields: ArrayLike) -> np.ndarray:
    """An array of `LIMIT`, with these fields where it `applies`."""
    limits = np.full(applies.shape, NO_LIMIT)
    for name, values in fields.items():
        limits[name] = np.where(applies, values, NO_LIMIT[name])
    return limits


def is_limit(limits: np.ndarray) -> np.ndarray:
    return limits["first"] != NOTHING


def is_measured(limits: np.ndarray) -> np.ndarray:
    return (limits["lower"] == limits["upper"]) & (limits["lower_cut"] == NOTHING)


class RowCases(NamedTuple):
    """Regions within rows, whose masses add up to numbers in proportion to the categories' probabilities."""

    rows: np.ndarray  # of each case
    limits: np.ndarray  # (case, slot)
    cells: np.ndarray  # (case, any): the places in the raveled (row, item, category) to which each case adds


class Regions(ABC):
    """Of one outcome. Its tables have two axes: rows, and the items of a row. NaN is not known."""

    categories: Sequence[Hashable]

    def __init__(self, subject: Subject, latent_shape: Shape) -> None:
        op = subject.op
        self.subject = subject
        self.latent_shape = latent_shape
        self.shape = latent_shape[: len(latent_shape) - op.ndim_reduced]  # the outcome's
        self.row_shape = latent_shape[: row_ndim(len(latent_shape), op.entries_are_rows)]
        self.count = math.prod(self.row_shape)
        if not math.prod(latent_shape):
            raise ValueError(f"{op.part} has no entries with the model's present data.")
        self.entries = np.arange(math.prod(latent_shape)).reshape(self.count, -1)  # of the latent

    def _by_rows(self, argument: str, values: np.ndarray) -> np.ndarray:
        """A parameter, laid out as `entries` are."""
        check_broadcast(self.subject.op.part, argument, values.shape, self.latent_shape)
        return np.broadcast_to(values, self.latent_shape).reshape(self.entries.shape)

    def read(self, argument: str, table: Data | None) -> np.ndarray:
        """What is known. It has to be possible."""
        values = self.subject.read(argument, table, self.shape)
        if not np.isnan(values).all():  # the censoring flags of the fitted rows need not fit new ones
            self.subject.op.check(self.subject.part(argument), values, *self.subject.parameters)
        return values.reshape(self.count, -1)

    def observed(self) -> np.ndarray:
        """The outcome's own data."""
        subject = self.subject
        values = present_value(subject.model.rvs_to_values[subject.model[subject.name]]).astype(float)
        if values.shape != self.shape:
            raise ValueError(
                f"{subject.op.part}: `observed` has shape {values.shape}, but the present covariates call for "
                f"{self.shape}. Give new outcomes with `pm.set_data` or `pm.observe`."
            )
        subject.op.check(subject.op.part, values, *subject.parameters)
        return values.reshape(self.count, -1)

    def read_event(self, table: Data) -> np.ndarray:
        """What is asked about."""
        return self.read("`event`", table)

    def joined(self, event: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table that says both, and the rows in which both can be true."""
        is_open = np.isnan(event) | np.isnan(given)
        return np.where(np.isnan(event), given, event), (is_open | (event == given)).all(1)

    def ways(self, event: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Disjoint regions that make up the event in these rows: the row of each, in rising order, and its limits."""
        return rows, self.limits(event)[rows]

    @abstractmethod
    def limits(self, table: np.ndarray) -> np.ndarray:
        """For each row, its region, with a slot for each of its `entries`."""

    @abstractmethod
    def settled(self, given: np.ndarray) -> np.ndarray:
        """(row, item, category): 1 for a known outcome, NaN where there are no categories, and otherwise 0."""

    @abstractmethod
    def cases(self, given: np.ndarray, rows: np.ndarray) -> RowCases:
        """For all that is not `settled` in these rows."""


def one_hot(codes: np.ndarray, count: int) -> np.ndarray:
    """With a new last axis, which is all zero for NaN."""
    return 1.0 * (codes[..., None] == np.arange(count))
