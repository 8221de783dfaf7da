"""What PyMC's convergence check looks at, in a trace that one of our steps has made."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning, warn_divergences, warn_treedepth
from pytensor.graph.basic import Variable

from pymc_zigzag.likelihood.posterior import Trace

_ROUNDING = 1e-12  # an entry whose range is a smaller share of its size is constant, as a correlation's diagonal is


class _Checked(NamedTuple):
    """All that PyMC's check reads of a model. It looks at the `free_RVs` that the posterior has."""

    free_RVs: list[Variable]
    deterministics: list[Variable]


def check_convergence(check: Callable, idata: Trace, model: Model) -> list[SamplerWarning]:
    """The warnings of PyMC's `check`, which by itself raises an error if the trace has no free variable."""
    if not _is_ours(idata) or any(rv.name in idata["posterior"] for rv in model.free_RVs):
        return check(idata, model)
    entries = _entries_to_check(idata["posterior"], model)
    if not entries:
        return warn_divergences(idata) + warn_treedepth(idata)
    return check(_with_posterior(idata, xr.Dataset(entries)), _Checked([model[name] for name in entries], []))


def _is_ours(idata: Trace) -> bool:
    """A Zarr trace puts a prefix of its own before the name of each statistic."""
    has_groups = hasattr(idata, "posterior") and hasattr(idata, "sample_stats")
    return has_groups and any("zigzag_" in name for name in idata["sample_stats"].data_vars)


def _entries_to_check(posterior: xr.Dataset, model: Model) -> dict[str, xr.DataArray]:
    """Of each deterministic that was kept, the entries that vary, along one axis. A constant has no R-hat."""
    entries = {}
    for name in (variable.name for variable in model.deterministics if variable.name in posterior):
        draws = posterior[name].transpose("chain", "draw", ...).to_numpy().astype(float)
        highest = draws.max((0, 1), initial=-np.inf)
        lowest = draws.min((0, 1), initial=np.inf)
        varies = highest - lowest > _ROUNDING * abs(highest)
        if varies.any():
            entries[name] = xr.DataArray(draws[:, :, varies], dims=("chain", "draw", f"{name}_entry"))
    return entries


def _with_posterior(idata: Trace, posterior: xr.Dataset) -> Trace:
    """A new trace, with the same statistics."""
    if isinstance(idata, xr.DataTree):
        return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": idata["sample_stats"].to_dataset()})
    return type(idata)(posterior=posterior, sample_stats=idata["sample_stats"])
