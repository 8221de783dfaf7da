"""What PyMC's convergence check looks at, in a trace that one of our steps has made."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning, warn_divergences, warn_treedepth
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.wiring.attach import observed_outcomes
from pymc_zigzag.prediction.posterior import Trace

_CHECKED_LATENTS = 100  # entries of each latent variable
_LONG = 1000  # entries
_GLIMPSES = 8  # draws of each chain that tell a latent from an observed entry
_ROUNDING = 1e-12  # an entry whose range is a smaller share of its size is constant, as a correlation's diagonal is

_walled: WeakKeyDictionary[Model, set[str]] = WeakKeyDictionary()


class _Checked(NamedTuple):
    """All that PyMC's check reads of a model. It looks at the `free_RVs` that the posterior has."""

    free_RVs: list[Variable]
    deterministics: list[Variable]


def check_convergence(check: Callable, idata: Trace, model: Model) -> list[SamplerWarning]:
    """The warnings of PyMC's `check`, on all parameters and a sample of the latents.

    By itself it would take far longer over the latents than sampling did, and fail on a trace with no free variable.
    """
    if not _is_ours(idata):
        return check(idata, model)
    posterior = idata["posterior"]
    kept = [rv for rv in model.free_RVs if rv.name in posterior]
    latents = [rv for rv in kept if _is_latent(rv, model, math.prod(posterior[rv.name].shape[2:]))]
    arrays = {rv.name: posterior[rv.name] for rv in kept if rv not in latents}
    for variable in latents if kept else model.deterministics:
        if variable.name in posterior:
            arrays |= _varying(posterior[variable.name], _CHECKED_LATENTS if kept else None)
    if not arrays:
        return warn_divergences(idata) + warn_treedepth(idata)
    return check(_with_posterior(idata, xr.Dataset(arrays)), _Checked([model[name] for name in arrays], []))


def note_walled(model: Model, values: Iterable[Variable]) -> None:
    """Before a call: the variables that our steps keep within walls."""
    _walled[model] = {model.values_to_rvs[value].name for value in values if value in model.values_to_rvs}


def _is_latent(rv: Variable, model: Model, size: int) -> bool:
    """Of one of our distributions; or in plain PyMC a long variable whose walls are not those of its transform."""
    if any(rv.name in outcome.owner.op.noise for outcome in observed_outcomes(model)):
        return True
    return size > _LONG and rv.name in _walled.get(model, ()) and model.rvs_to_transforms.get(rv) is None


def _is_ours(idata: Trace) -> bool:
    """A Zarr trace puts a prefix of its own before the name of each statistic."""
    has_groups = hasattr(idata, "posterior") and hasattr(idata, "sample_stats")
    return has_groups and any("zigzag_" in name for name in idata["sample_stats"].data_vars)


def _varying(array: xr.DataArray, most: int | None) -> dict[Hashable, xr.DataArray]:
    """Its entries that vary, along one axis, or the same `most` of them at every call. A constant has no R-hat."""
    draws = array.transpose("chain", "draw", ...).to_numpy()
    draws = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    glimpse = draws if most is None else draws[:, :: max(draws.shape[1] // _GLIMPSES, 1)]
    glimpse = glimpse.astype(float, copy=False)
    highest = glimpse.max((0, 1), initial=-np.inf)
    entries = np.flatnonzero(highest - glimpse.min((0, 1), initial=np.inf) > _ROUNDING * abs(highest))
    if most is not None and entries.size > most:
        entries = np.sort(np.random.default_rng(0).choice(entries, most, replace=False))
    axis = f"{array.name}_entry"
    sample = xr.DataArray(draws[:, :, entries].astype(float), {axis: entries}, ("chain", "draw", axis))
    return {array.name: sample} if entries.size else {}


def _with_posterior(idata: Trace, posterior: xr.Dataset) -> Trace:
    """A new trace, with the same statistics."""
    if isinstance(idata, xr.DataTree):
        return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": idata["sample_stats"].to_dataset()})
    return type(idata)(posterior=posterior, sample_stats=idata["sample_stats"])
