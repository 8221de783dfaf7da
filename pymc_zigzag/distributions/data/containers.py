"""Data frames of any library as pandas objects."""

import numbers
import sys
import warnings
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeAlias

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

Data: TypeAlias = Variable | ArrayLike | pd.DataFrame | pd.Series  # or a data frame of another library
Labels: TypeAlias = tuple[Hashable, ...]


class Axis(NamedTuple):
    """What is known about one axis of a tensor or a table."""

    dim: str | None = None  # the name of its dimension
    labels: Labels | None = None  # its coordinates, with None for an entry that has none


Axes: TypeAlias = tuple[Axis, ...]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("pymc_zigzag"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def all_numbers(values: Iterable[object]) -> bool:
    return all(isinstance(value, numbers.Real | np.bool_) for value in values)


def as_pandas(data: Data) -> Data:
    """A data frame or a series that narwhals knows, as one of pandas. So too what xarray makes of one.

    Anything else stays as it is.
    """
    if isinstance(data, Variable | np.ndarray | pd.DataFrame | pd.Series):
        return data
    if isinstance(data, xr.Dataset) and len(data.sizes) == 1:
        [dim] = data.sizes
        return pd.DataFrame({name: column.data for name, column in data.data_vars.items()}, data.get_index(dim))
    if isinstance(data, xr.DataArray) and isinstance(data.dtype, pd.api.extensions.ExtensionDtype):
        return pd.Series(data.data)
    table = nw.from_native(data, allow_series=True, pass_through=True)  # type: ignore[call-overload]
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({name: _column(table[name]) for name in table.columns})
    return _column(table) if isinstance(table, nw.Series) else data


def _column(series: nw.Series) -> pd.Series:
    """Without pyarrow, which `to_pandas` would need."""
    if series.dtype.is_numeric():
        return pd.Series(series.cast(nw.Float64).to_numpy())
    values = pd.Series(series.to_list(), dtype=object)
    # Before polars 1.32, any Categorical claims to be ordered, by first appearance.
    is_polars = nw.dependencies.is_polars_series(series.to_native())
    if series.dtype == nw.Enum or (not is_polars and nw.is_ordered_categorical(series)):
        return values.astype(pd.CategoricalDtype(series.cat.get_categories().to_list(), ordered=True))
    return values.astype("category") if series.dtype == nw.Categorical else values
