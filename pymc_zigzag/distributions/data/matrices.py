"""Square matrices by name: a covariance between items or between rows, its Cholesky factor, or a precision."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arranged
from pymc_zigzag.distributions.data.containers import Axes, Axis, Data, Labels
from pymc_zigzag.distributions.data.labelled import Labelled, labelled
from pymc_zigzag.distributions.data.layout import Slot, Slots, slot_of, widened
from pymc_zigzag.distributions.data.matching import identifies, item_order
from pymc_zigzag.distributions.gaussian import read_matrix
from pymc_zigzag.distributions.symbolic import as_real_tensor, is_free, present_shape, present_value


def item_axes(matrix: Data | None) -> Axes:
    """What one matrix for all rows says of the items, as the axes of a vector."""
    axes = labelled(matrix).axes
    return tuple(Axis(labels=axis.labels) for axis in axes if len(axes) == 2 and axis.labels is not None)[:1]


def arrange_matrix(part: str, argument: str, matrix: Data | None, layout: Slots) -> Data | None:
    """A matrix between the entries of the layout's last axis, or one for each row."""
    table = labelled(matrix)
    if len(table.axes) < 2:
        return table.values
    *rows, items = layout
    if len(table.axes) > 2:
        table = arranged(part, argument, table, (*rows, Slot(), Slot()))
    if all(axis.labels is None for axis in table.axes[-2:]):
        return table.values
    what = f"{part}: `{argument}`"
    _require_square(what, table.values)
    # Part of a covariance is that of those items. Part of a precision is not.
    items = items.informed(table.axes[-2])._replace(takes_surplus=argument != "tau")
    down, across = _names(table, items)
    order = item_order(what, down, items)
    if argument == "chol":
        return _arrange_factor(part, table, order)
    last = len(table.axes) - 1
    return table.take(order, last - 1).take(order if across == down else item_order(what, across, items), last).values


def arrange_rowcov(part: str, rowcov: Data | None, layout: Slots) -> Data | None:
    """Matched to the rows of `observed`, or else to the model's. A tensor knows only the model's."""
    rows = widened(layout, 2)[-2]
    observed = () if rows.observed is None or isinstance(rowcov, Variable) else (rows.observed,)
    namings = tuple(labels for labels in (*observed, *rows.namings) if identifies(labels))
    return arrange_matrix(part, "rowcov", rowcov, (Slot(namings=namings),))


def _require_square(what: str, values: Data) -> None:
    shape = present_shape(as_real_tensor(values)) if isinstance(values, Variable) else np.shape(values)
    if shape[-1] != shape[-2]:
        raise ValueError(
            f"{what} must be a square matrix, but has shape {shape}. If a column holds the rows' names, put the rows "
            "in the order of the other columns, and drop it."
        )


def _names(table: Labelled, items: Slot) -> tuple[Labels | None, Labels | None]:
    """Those of the rows and of the columns. A side without the items' names, as in polars, follows the other."""
    down, across = (axis.labels if items.naming_for(axis.labels) else None for axis in table.axes[-2:])
    return down or across, across or down


def _arrange_factor(part: str, table: Labelled, order: list[int] | None) -> Data:
    """A factor whose rows are reordered is triangular no more, so its covariance is factorised again."""
    last = len(table.axes) - 1
    rows, columns = table.axes[-2:]
    if set(rows.labels or ()) == set(columns.labels or ()):
        table = table.take(item_order(f"{part}: `chol`", columns.labels, slot_of(rows)), last)
    if order is None:
        return table.values
    if len(order) == len(rows.labels or columns.labels or ()):
        restored = as_real_tensor(table.take(order, last - 1).take(order, last).values)
        if not is_free(restored) and not np.triu(present_value(restored), 1).any():
            return restored  # it was factorised in the model's order, and shuffled since
    root = pt.take(read_matrix(part, "chol", table.values), np.array(order), axis=last - 1)
    factor = pt.linalg.cholesky(root @ root.mT)
    return factor if isinstance(table.values, Variable) else present_value(factor)
