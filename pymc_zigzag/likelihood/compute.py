"""Fills a trace's log_likelihood group."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_zigzag.errors import TargetError, UnsupportedModelError
from pymc_zigzag.graph import BlockReader
from pymc_zigzag.likelihood.latents import Latents, find_latents
from pymc_zigzag.likelihood.rows import log_masses

_BUDGET = 2e8  # evaluations of a normal tail for a whole trace: a few seconds


def compute_log_likelihood(idata: Any, model: pm.Model | None = None) -> Any:
    """Add each independent row's log likelihood, with its latents integrated out, for `az.loo` and `az.compare`.

    Covers the model parts, and Gaussian latents in plain PyMC whose only use is in walls. Other observed variables
    get the log likelihood that PyMC gives them. The integrals are by quasi-Monte Carlo over fixed points, and keep
    their relative accuracy in the tails.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `pm.sample` returned. Its posterior needs the parameters, and not the latents.
    model : pymc.Model, optional
        By default the one in whose context this is called.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself, with a new group `log_likelihood` in place of any old one.

    Raises
    ------
    UnsupportedModelError
        If rows depend on each other, or another term reads a latent.
    """
    model, posterior = _untransformed(pm.modelcontext(model)), idata["posterior"]
    integrated = find_latents(model)
    arrays = {latents.name: (latents.dims, _integrate(model, latents, posterior)) for latents in integrated}
    done = {name for latents in integrated for name in latents.block.wall_terms}
    for rv in model.observed_RVs:
        if rv.name not in done:
            [logp] = model.logp([rv], sum=False)
            inputs = list(explicit_graph_inputs(logp))
            function = model.compile_fn(logp, inputs=inputs)
            values = np.array([function(point) for point in _points(posterior, inputs)])
            arrays[rv.name] = model.named_vars_to_dims.get(rv.name, ()), values
    if not arrays:
        raise UnsupportedModelError("The model has no data: no observed variable, and no walls on a Gaussian latent.")

    group = xr.Dataset({name: _labelled(model, posterior, name, *entry) for name, entry in arrays.items()})
    if isinstance(idata, xr.DataTree):
        idata["log_likelihood"] = group
    else:
        idata.extend(type(idata)(log_likelihood=group), join="right")
    return idata


def _untransformed(model: pm.Model) -> pm.Model:
    """A copy that takes a posterior's own values. PyMC will not copy a model while it has initial values."""
    starts = model.rvs_to_initial_values
    model.rvs_to_initial_values = dict.fromkeys(starts)
    try:
        copy = remove_value_transforms(model)
    finally:
        model.rvs_to_initial_values = starts
    for rv in copy.free_RVs:
        copy.rvs_to_values[rv].name = rv.name  # PyMC 6 makes R_cholesky of R_cholesky_corr__
    return copy


def _points(posterior: Any, inputs: Any) -> Iterator[dict[str, np.ndarray]]:
    if lacking := [value.name for value in inputs if value.name not in posterior]:
        raise ValueError(f"The posterior lacks {', '.join(lacking)}. Keep the model's parameters in `var_names`.")
    draws = {v.name: posterior[v.name].transpose("chain", "draw", ...).to_numpy().astype(v.dtype) for v in inputs}
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield {name: np.asarray(values[index]) for name, values in draws.items()}


def _integrate(model: pm.Model, latents: Latents, posterior: Any) -> np.ndarray:
    block, reader = latents.block, BlockReader(latents.block)
    budget = _BUDGET / (posterior.sizes["chain"] * posterior.sizes["draw"])
    start = model.initial_point(0)
    try:
        targets = (reader.read(start | point)[0] for point in _points(posterior, block.inputs))
        return np.array([log_masses(target, latents.owners, budget).reshape(latents.shape) for target in targets])
    except TargetError as error:
        raise UnsupportedModelError(f"Cannot integrate the latents out of {latents.name}. {error}") from None


def _labelled(model: pm.Model, posterior: Any, name: str, dims: tuple, values: np.ndarray) -> xr.DataArray:
    """`values` has one leading axis for all draws, and may lack the last of `dims`."""
    dims = tuple(dims[i] if i < len(dims) and dims[i] else f"{name}_dim_{i}" for i in range(values.ndim - 1))
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    values = values.reshape(*map(len, coords.values()), *values.shape[1:])
    for dim, length in zip(dims, values.shape[2:], strict=True):
        coords[dim] = np.asarray(model.coords.get(dim) or range(length))
    return xr.DataArray(values, coords, ("chain", "draw", *dims))
