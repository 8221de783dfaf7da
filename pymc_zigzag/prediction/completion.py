"""From drawn deviations to the variables, latents and completed tables that they give."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.compile.program import CompiledGraph
from pymc_zigzag.prediction.linear import LinearLatents
from pymc_zigzag.prediction.posterior import Posterior
from pymc_zigzag.prediction.regions.base import is_measured
from pymc_zigzag.prediction.subject import Subject


class Known(NamedTuple):
    """What the user knows of one outcome."""

    subject: Subject
    table: np.ndarray  # in the outcome's shape
    limits: np.ndarray  # a vector, on its own latent


class Completion:
    """Gathers one result for each posterior draw."""

    def __init__(self, posterior: Posterior, latents: LinearLatents, known: Sequence[Known]) -> None:
        unfolding = latents.unfolding
        self._posterior = posterior
        self._known = known
        self._dims = dict(posterior.model.named_vars_to_dims)
        graphs = {}
        for (subject, _, _), latent in zip(known, latents.graphs, strict=True):
            record = subject.op.record(latent, *map(unfolding.graph, subject.parameters))
            graphs[subject.name] = record.astype("int64" if subject.op.is_discrete(*subject.parameters) else "float64")
            graphs[subject.latent_name] = latent
            self._dims.setdefault(subject.latent_name, tuple(slot.axis.dim for slot in subject.layout()))
        graphs |= {rv.name: unfolding.graph(rv) for rv in latents.fresh if rv.name not in graphs}
        self._names = list(graphs)
        self._program = CompiledGraph(list(graphs.values()), calls=posterior.count)
        self._program.refresh()
        self._values: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()  # the program serves one thread at a time

    def record(self, number: int, point: Point) -> None:
        """`point` holds the fitted variables and the deviations."""
        with self._lock:
            values = self._program([point[variable.name] for variable in self._program.inputs])
            outputs = dict(zip(self._names, values, strict=True))
            if not self._values:
                count = self._posterior.count
                self._values = {name: np.empty((count, *own.shape), own.dtype) for name, own in outputs.items()}
        for name, value in outputs.items():
            self._values[name][number] = value

    def dataset(self) -> xr.Dataset:
        """What was known is put back, since rounding has touched it and flags say more than limits."""
        for subject, table, limits in self._known:
            is_known = ~np.isnan(table)
            self._values[subject.name][:, is_known] = table[is_known]
            measured = limits[is_measured(limits)]
            latent = self._values[subject.latent_name]
            latent.reshape(len(latent), -1)[:, measured["first"]] = measured["lower"]
        labelled = self._posterior.labelled
        return xr.Dataset({name: labelled(v, name, self._dims.get(name, ())) for name, v in self._values.items()})
