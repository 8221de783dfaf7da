"""Puts an argument's axes, and the entries along them, in the order of a layout. Every argument comes through here."""

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.containers import Data, warn
from pymc_zigzag.distributions.data.labelled import Labelled, labelled
from pymc_zigzag.distributions.data.layout import Slot, Slots, slots_for, widened
from pymc_zigzag.distributions.data.matching import item_order, row_order, series_order


def arrange(part: str, argument: str, data: Data, layout: Slots) -> Data:
    """The values, ready to be broadcast by position. What has no labels is returned as it is."""
    return arranged(part, argument, labelled(data), layout).values


def arrange_observed(part: str, observed: Data, layout: Slots) -> Data:
    """The data's rows are compared with the model's, where those of other arguments follow the data's."""
    return arrange(part, "observed", observed, tuple(slot._replace(observed=None) for slot in layout))


def arrange_start(part: str, initval: Data | str | None, layout: Slots) -> Data | str | None:
    """As PyMC takes it: a tensor, an array, or the name of a strategy."""
    start = arrange(part, "initval", initval, layout)
    return np.asarray(start, float) if isinstance(start, pd.DataFrame | pd.Series) else start


def arranged(part: str, argument: str, table: Labelled, layout: Slots) -> Labelled:
    """As `arrange`. The axes are moved with the values, but keep their labels as they were given."""
    what = f"{part}: `{argument}`"
    layout = widened(layout, len(table.axes))
    table = _placed(what, table, layout)
    for i, slot in enumerate(layout[len(layout) - len(table.axes) :]):
        table = table.take(_order(what, table, i, slot), i)
    return table


def _placed(what: str, table: Labelled, layout: Slots) -> Labelled:
    found = slots_for(table.axes, layout)
    if found == list(range(len(layout) - len(found), len(layout))):
        return table
    if not _may_be_meant(table, layout):
        return table.move(found, len(layout))
    warn(
        f"{what} has the dimensions {[axis.dim for axis in table.axes]}, where the model has "
        f"{[slot.axis.dim for slot in layout]}. Its axes are taken in the order given. Transpose it or add an axis, "
        "or if that order is meant, say so with `pm.Deterministic(name, tensor, dims=...)`."
    )
    return table


def _may_be_meant(table: Labelled, layout: Slots) -> bool:
    """An expression may have been transposed on purpose, and a variable may borrow a dimension for its labels."""
    fits = all(slot.naming_for(axis.labels) for axis, slot in zip(table.axes[::-1], layout[::-1], strict=False))
    return table.is_inferred or (isinstance(table.values, Variable) and fits)


def _order(what: str, table: Labelled, i: int, slot: Slot) -> list[int] | None:
    names = table.axes[i].labels
    if slot.is_rows:
        # A tensor is in the model's order, whatever that of `observed`.
        return row_order(what, names, slot._replace(observed=None) if isinstance(table.values, Variable) else slot)
    return (series_order if isinstance(table.values, pd.Series) else item_order)(what, names, slot)
