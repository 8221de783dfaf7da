"""A trace's draws as points, and a result for each as a labelled array."""

import math
from collections.abc import Generator, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.labelled import comparable
from pymc_zigzag.distributions.data.matching import show_labels
from pymc_zigzag.distributions.symbolic import present_shape
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.prediction.progress import with_progress

Trace: TypeAlias = Any  # InferenceData in PyMC 5 and DataTree in PyMC 6


class Posterior:
    """The draws of a model's variables. `sample_dims` are the dimensions that run over them."""

    def __init__(
        self, idata: Trace, model: pm.Model, progressbar: bool, sample_dims: Sequence[str] = ("chain", "draw")
    ) -> None:
        try:
            group = idata["posterior"]
        except (KeyError, TypeError, IndexError):
            raise ValueError("`idata` has no group `posterior`. Give what `pm.sample` returned.") from None
        self.draws: xr.Dataset = group.to_dataset() if isinstance(group, xr.DataTree) else group
        if lacking := [dim for dim in sample_dims if dim not in self.draws.dims]:
            raise ValueError(
                f"The posterior has no dimension {lacking[0]!r}. Select with a list or a slice, which keeps it."
            )
        self.model = model
        self.shape = tuple(self.draws.sizes[dim] for dim in sample_dims)
        self.count = math.prod(self.shape)
        if not self.count:
            raise ValueError("The posterior has no draws.")
        self._sample_dims = tuple(sample_dims)
        self._progressbar = progressbar
        self._fitted: dict[str, np.ndarray] = {}

    def points(self, inputs: Sequence[Variable], numbers: Iterable[int] | None = None) -> Iterator[Point]:
        """The values of the inputs in each draw, or in those with these numbers."""
        if lacking := list(dict.fromkeys(value.name for value in inputs if value.name not in self.draws)):
            raise ValueError(
                f"The posterior lacks {', '.join(lacking)}. Keep the model's parameters in `var_names`, or name in "
                "`redraw` those that belong to new rows or groups."
            )
        for value in inputs:
            if value.name not in self._fitted:
                self._fitted[value.name] = self._as_in_the_model(value.name)
        for number in range(self.count) if numbers is None else numbers:
            index = np.unravel_index(number, self.shape)
            yield {value.name: np.array(self._fitted[value.name][index], value.dtype) for value in inputs}

    def shown(self, inputs: Sequence[Variable], title: str) -> Generator[Point, None, None]:
        """As `points`, with a progress bar if they take long."""
        return with_progress(self.points(inputs), self.count, title, self._progressbar)

    def _as_in_the_model(self, name: str) -> np.ndarray:
        """A variable's draws, unless its entries no longer stand for the things that they were fitted for."""
        cure = (
            f"If it is a Gaussian effect of new groups or rows, give `redraw=[{name!r}]`. To keep its fitted values, "
            "restore its coordinates, and index it."
        )
        draws = self.draws[name]
        dims = self.model.named_vars_to_dims.get(name, ())
        is_named = len(set(dims)) == len(dims) and set(dims) == set(draws.dims) - set(self._sample_dims)
        draws = draws.transpose(*self._sample_dims, *(dims if is_named else [...]))
        for dim in dims:
            labels = self.model.coords.get(dim)
            if labels is not None and dim in draws.indexes and not _are_same(draws.indexes[dim], labels):
                then, now = show_labels(tuple(draws.indexes[dim])), show_labels(labels)
                raise ValueError(f"{name} was fitted for {dim} = {then}, but the model now has {now}. {cure}")
        fitted = draws.shape[len(self.shape) :]
        if fitted != (shape := present_shape(self.model[name])):
            raise ValueError(f"{name} was fitted with shape {fitted}, but now has shape {shape}. {cure}")
        return draws.to_numpy()

    def labelled(self, values: np.ndarray, name: str, dims: Sequence[str | None]) -> xr.DataArray:
        """`values` has one leading axis for all draws. Its other axes may be more or fewer than the `dims`."""
        shape = values.shape[1:]
        coords = {}
        for axis, length in enumerate(shape):
            dim = dims[axis] if axis < len(dims) else None
            dim = f"{name}_dim_{axis}" if not dim or dim in coords else dim
            labels = self.model.coords.get(dim) or ()
            coords[dim] = as_coordinate(labels if len(labels) == length else range(length))
        array = xr.DataArray(values.reshape(*self.shape, *shape), coords, (*self._sample_dims, *coords), name)
        return array.assign_coords({dim: self.draws[dim] for dim in self._sample_dims if dim in self.draws.coords})


def as_coordinate(labels: Sequence[Hashable]) -> np.ndarray:
    """NumPy alone would make a table of labels that are tuples."""
    if len(labels) and isinstance(labels[0], tuple):
        return pd.Index(labels, tupleize_cols=False).to_numpy()
    return np.asarray(labels)


def _are_same(stored: Sequence[Hashable], labels: Sequence[Hashable]) -> bool:
    """A trace may hold as text what the model has in mixed types, and a missing label is not equal to itself."""
    return comparable(stored) == comparable(labels) or list(map(str, stored)) == list(map(str, labels))
