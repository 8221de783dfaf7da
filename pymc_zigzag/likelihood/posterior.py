"""A trace's draws as points, and a result for each as a labelled array."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.likelihood.progress import with_progress

Trace: TypeAlias = Any  # InferenceData in PyMC 5 and DataTree in PyMC 6


class Posterior(NamedTuple):
    draws: xr.Dataset
    sample_dims: tuple[str, ...]  # those that run over the draws
    progressbar: bool

    @classmethod
    def of(cls, idata: Trace, sample_dims: Sequence[str], progressbar: bool) -> "Posterior":
        group = idata["posterior"]
        return cls(group.to_dataset() if isinstance(group, xr.DataTree) else group, tuple(sample_dims), progressbar)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.draws.sizes[dim] for dim in self.sample_dims)

    def points(self, inputs: Sequence[Variable]) -> Iterator[Point]:
        """The values of the inputs in each draw."""
        if lacking := list(dict.fromkeys(value.name for value in inputs if value.name not in self.draws)):
            raise ValueError(f"The posterior lacks {', '.join(lacking)}. Keep the model's parameters in `var_names`.")
        draws = {
            v.name: self.draws[v.name].transpose(*self.sample_dims, ...).to_numpy().astype(v.dtype) for v in inputs
        }
        for index in np.ndindex(self.shape):
            yield {name: np.asarray(values[index]) for name, values in draws.items()}

    def shown(self, inputs: Sequence[Variable], title: str) -> Iterator[Point]:
        """As `points`, with a progress bar if they take long."""
        return with_progress(self.points(inputs), math.prod(self.shape), title, self.progressbar)

    def labelled(self, values: np.ndarray, model: pm.Model, name: str, dims: Sequence[str | None]) -> xr.DataArray:
        """`values` has one leading axis for all draws. Its other axes may be more or fewer than the `dims`."""
        shape = values.shape[1:]
        coords = {}
        for axis, length in enumerate(shape):
            dim = (dims[axis] if axis < len(dims) else None) or f"{name}_dim_{axis}"
            coords[dim] = np.asarray(model.coords.get(dim) or range(length))
        array = xr.DataArray(values.reshape(*self.shape, *shape), coords, (*self.sample_dims, *coords))
        return array.assign_coords(self.draws[list(self.sample_dims)].coords)
