"""Makes PyMC's own log likelihood integrate out the latents of our distributions, given which it would be zero.

`pm.compute_log_likelihood`, `pm.to_inference_data` and `pm.sample` all end in the one function that is wrapped here.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import xarray as xr
from pymc.stats import log_density

from pymc_zigzag.distributions.wiring.attach import observed_outcomes
from pymc_zigzag.likelihood.compute import integrate, ordinary, prepared, store_group
from pymc_zigzag.likelihood.latents import find_latents
from pymc_zigzag.prediction.posterior import Posterior, Trace


def _of_outcomes(model: pm.Model, names: list[str], posterior: Posterior) -> dict[str, xr.DataArray]:
    """A refusal is only a warning here, since an error at the end of `pm.sample` would lose the run."""
    arrays: dict[str, xr.DataArray] = {}
    try:
        for latents in find_latents(prepared(model), only_ours=True):
            if any(table.term.name in names for table in latents.tables):
                arrays |= integrate(latents, posterior)
    except ValueError as error:
        warnings.warn(
            f"The log likelihood leaves out {', '.join(names)}, which `zz.compute_log_likelihood` refuses. {error}",
            stacklevel=1,
        )
        return {}
    return arrays


def _of_others(
    compute: Callable, idata: Trace, model: pm.Model, names: list[str], posterior: Posterior, **options: Any
) -> dict[str, xr.DataArray]:
    """By PyMC's `compute`, unless the trace has dropped a latent: that function wants every free variable."""
    if not names:
        return {}
    if all(rv.name in posterior.draws for rv in model.free_RVs):
        return dict(compute(idata, var_names=names, extend_inferencedata=False, model=model, **options).data_vars)
    copy = prepared(model)
    return {name: ordinary(copy, copy[name], posterior) for name in names}


def _integrating(compute: Callable) -> Callable:
    @functools.wraps(compute)
    def compute_log_density(
        idata: Trace,
        *,
        var_names: Sequence[str] | None = None,
        extend_inferencedata: bool = True,
        model: pm.Model | None = None,
        **options: Any,
    ) -> Trace:
        model = pm.modelcontext(model)
        observed = [rv.name for rv in model.observed_RVs]
        names = observed if var_names is None else list(var_names)
        ours = [rv.name for rv in observed_outcomes(model) if rv.name in names]
        # PyMC has its own error for a name that is not observed.
        if options.get("kind", "likelihood") != "likelihood" or not ours or not set(names) <= set(observed):
            return compute(
                idata, var_names=var_names, extend_inferencedata=extend_inferencedata, model=model, **options
            )
        posterior = Posterior(
            idata, model, options.get("progressbar", True), options.get("sample_dims", ("chain", "draw"))
        )
        arrays = _of_outcomes(model, ours, posterior)
        others = [name for name in names if name not in ours and name not in arrays]
        group = xr.Dataset(arrays | _of_others(compute, idata, model, others, posterior, **options))
        if not extend_inferencedata:
            return group
        return store_group(idata, group) if group else idata

    return compute_log_density


def install() -> None:
    log_density.compute_log_density = _integrating(log_density.compute_log_density)
