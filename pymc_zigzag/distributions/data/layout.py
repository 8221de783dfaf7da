"""The axes that a distribution's arguments share, and which of them each axis of an argument is."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.containers import Axes, Axis, Data, Labels, all_numbers
from pymc_zigzag.distributions.data.labelled import comparable, labelled


class Slot(NamedTuple):
    """One axis of a distribution. Along rows `observed` keeps its order; along items it is matched by name."""

    axis: Axis = Axis()  # what the model says of it
    is_rows: bool = False
    namings: tuple[Labels, ...] = ()  # the model's labels, then any unrelated ones that arguments bring
    observed: Labels | None = None  # the labels of the rows of `observed`
    takes_surplus: bool = True  # whether entries that the model lacks can be left out

    def naming_for(self, names: Labels | None) -> Labels | None:
        """The labels that have something in common with these names."""
        known = set(names or ())
        return next((labels for labels in self.namings if not known.isdisjoint(labels)), None)

    def informed(self, axis: Axis) -> "Slot":
        """With what an argument adds. A single entry adds no labels, since it may be broadcast."""
        slot = self._replace(axis=self.axis._replace(dim=self.axis.dim or axis.dim))
        names = axis.labels
        if names is None or len(names) < 2 or self.naming_for(names) is not None:
            return slot
        if self.namings and len(names) != len(self.namings[0]):
            return slot
        return slot._replace(namings=(*self.namings, names))


Slots: TypeAlias = tuple[Slot, ...]


def slot_of(axis: Axis, is_rows: bool = False) -> Slot:
    labels = comparable(axis.labels)
    return Slot(axis, is_rows, () if labels is None else (labels,))


def layout_of(axes: Sequence[Axis], entries_are_rows: bool = False) -> Slots:
    """Rows, then items. With `entries_are_rows`, a vector has only rows."""
    rows = len(axes) if entries_are_rows and len(axes) == 1 else len(axes) - 1
    return tuple(slot_of(axis, is_rows=i < rows) for i, axis in enumerate(axes))


def widened(layout: Slots, ndim: int) -> Slots:
    """With further axes of rows in front, as broadcasting adds them."""
    return (Slot(is_rows=True),) * (ndim - len(layout)) + layout


def informed(layout: Slots, *arguments: Axes) -> Slots:
    """What the model leaves open is settled by the first of the arguments that says it."""
    for axes in arguments:
        slots = list(widened(layout, len(axes)))
        for axis, place in zip(axes, slots_for(axes, tuple(slots)), strict=True):
            slots[place] = slots[place].informed(axis)
        layout = tuple(slots)
    return layout


def with_observed(layout: Slots, observed: Data | None) -> Slots:
    """Informed by the data, whose rows the other arguments then follow."""
    axes = labelled(observed).axes
    layout = widened(layout, len(axes))
    slots = list(informed(layout, axes))
    for axis, place in zip(axes, slots_for(axes, layout), strict=True):
        has_surplus = any(len(labels) < len(axis.labels or ()) for labels in layout[place].namings)
        if slots[place].is_rows and not has_surplus and not isinstance(observed, Variable):
            slots[place] = slots[place]._replace(observed=axis.labels)
    return tuple(slots)


def slots_for(axes: Axes, layout: Slots) -> list[int]:
    """Each axis's slot: by its name, by its labels, or else the last that are left, as in broadcasting."""
    candidates = [_candidates(axis, layout) for axis in axes]
    defaults = range(len(layout) - len(axes), len(layout))
    chosen = {i: default for i, default in enumerate(defaults) if default in candidates[i]}
    for i, fitting in enumerate(candidates):
        if i not in chosen and (free := [place for place in fitting if place not in chosen.values()]):
            chosen[i] = free[-1]
    left = [place for place in range(len(layout)) if place not in chosen.values()]
    for i in reversed(range(len(axes))):
        if i not in chosen:
            chosen[i] = left.pop()
    return [chosen[i] for i in range(len(axes))]


def _candidates(axis: Axis, layout: Slots) -> list[int]:
    if named := [place for place, slot in enumerate(layout) if axis.dim is not None and slot.axis.dim == axis.dim]:
        return named
    if axis.labels is None or all_numbers(axis.labels):  # numbers of different things often coincide
        return []
    return [place for place, slot in enumerate(layout) if slot.naming_for(axis.labels) is not None]
