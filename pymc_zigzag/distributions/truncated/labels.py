"""The labelled arguments of `TruncatedMvNormal`: its data, and constraints that have labels of their own."""

import pandas as pd

from pymc_zigzag.distributions.data.arranging import arrange, arrange_observed, arranged
from pymc_zigzag.distributions.data.codes import as_floats
from pymc_zigzag.distributions.data.containers import Data, warn
from pymc_zigzag.distributions.data.labelled import Labelled, labelled
from pymc_zigzag.distributions.data.layout import Slot, Slots, informed, slots_for
from pymc_zigzag.distributions.symbolic import as_real_tensor, present_shape
from pymc_zigzag.distributions.truncated.parameters import NAME


def arrange_vectors(observed: Data, layout: Slots) -> Data:
    """The data in a form that PyMC takes."""
    data = arrange_observed(NAME, observed, layout)
    return as_floats(NAME, data, lambda: "Give numbers.") if isinstance(data, pd.DataFrame | pd.Series) else data


def arrange_constraints(left: str, right: str, A: Data, b: Data, layout: Slots) -> tuple[Data, Data]:
    """The columns of `A` are matched to the items, and `b` to the rows of `A`. `left` and `right` are their names."""
    *rows, items = layout
    whole = Slot(takes_surplus=False)
    slots = (*rows, whole, items._replace(takes_surplus=False))
    table = labelled(A)
    if _may_be_transposed(table, slots):
        warn(
            f"{NAME}: `{left}` is square, and has the items' names on its rows alone. Each row is taken as a "
            "constraint. Name its columns too, or transpose it."
        )
    else:
        table = arranged(NAME, left, table, slots)
    constraints = informed((whole,), table.axes[-2:-1])
    return table.values, arrange(NAME, right, b, (*rows, *constraints))


def _may_be_transposed(table: Labelled, slots: Slots) -> bool:
    """Rows that are named as the items may also be one constraint for each."""
    if len(table.axes) != 2 or table.axes[1].labels is not None or slots_for(table.axes, slots)[0] != len(slots) - 1:
        return False
    count, width = present_shape(as_real_tensor(table.values))
    return count == width
