"""Any argument as its values and the labels of its axes. Labels of every library are read here."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.containers import Axes, Axis, Data, Labels, as_pandas
from pymc_zigzag.distributions.data.coordinates import argument_axes
from pymc_zigzag.distributions.symbolic import enclosing_model
from pymc_zigzag.graph.model.labelled import is_labelled, unlabelled


class Labelled(NamedTuple):
    """An argument, with what it says of its own axes."""

    values: Data  # a tensor, an array, or a pandas object, whose columns keep their types
    axes: Axes = ()  # none for plain arrays and lists
    is_inferred: bool = False  # whether the axes were followed through an expression, and not declared

    def take(self, order: Sequence[int] | None, axis: int) -> "Labelled":
        """These entries of an axis, or all for None."""
        if order is None:
            return self
        values = self.values
        if isinstance(values, Variable):
            return self._replace(values=pt.take(unlabelled(values), np.array(order), axis=axis))
        return self._replace(values=values.take(order, axis=axis))  # type: ignore[union-attr]

    def move(self, places: Sequence[int], ndim: int) -> "Labelled":
        """With each axis in its place among `ndim`. Places in between get an axis of length 1."""
        pattern = [places.index(place) if place in places else None for place in range(min(places), ndim)]
        kept = [axis for axis in pattern if axis is not None]
        values = unlabelled(self.values) if isinstance(self.values, Variable) else self.values
        if isinstance(values, pd.DataFrame) and pattern == [1, 0]:
            values = values.T
        else:
            values = values if isinstance(values, Variable) else np.asarray(values)
            values = values.transpose(kept)[tuple(None if axis is None else slice(None) for axis in pattern)]
        return self._replace(values=values, axes=tuple(Axis() if axis is None else self.axes[axis] for axis in pattern))


def labelled(data: Data | None) -> Labelled:
    """The values are the user's own, so they must not be changed."""
    if isinstance(data, Variable):
        return _tensor(data)
    table = as_pandas(data)
    if isinstance(data, xr.DataArray):
        axes = tuple(Axis(str(dim), comparable(data.indexes.get(dim))) for dim in data.dims)
        return Labelled(table.array if isinstance(table, pd.Series) else data.to_numpy(), axes)
    if isinstance(table, pd.DataFrame | pd.Series):
        return Labelled(table, tuple(map(_index_axis, table.axes)))
    return Labelled(table)


def comparable(labels: Iterable[Hashable] | None) -> Labels | None:
    """NumPy's dates do not hash as pandas' do."""
    if labels is None:
        return None
    return tuple(pd.Timestamp(label) if isinstance(label, np.datetime64) else label for label in labels)


def _index_axis(index: pd.Index) -> Axis:
    """pandas' default numbering is no labels."""
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return Axis(index.name, None if is_default else comparable(index))


def _tensor(tensor: Variable) -> Labelled:
    model = enclosing_model()
    found = (Axis(),) * tensor.ndim if model is None else argument_axes(model, tensor)
    # Entries that were picked by hand have no dimension, and are where the user wants them.
    axes = tuple(Axis(axis.dim, comparable(axis.labels)) if axis.dim else Axis() for axis in found)
    if is_labelled(tensor):
        return Labelled(tensor, tuple(axis._replace(dim=dim) for axis, dim in zip(axes, tensor.type.dims, strict=True)))
    return Labelled(tensor, axes, is_inferred=model is None or tensor.name not in model.named_vars_to_dims)
