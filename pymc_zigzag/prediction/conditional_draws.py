"""Draws of unknown outcomes, their latents and redrawn variables, given the known outcomes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_zigzag.chains.results import Seed
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.tensors.ops import Shape
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.prediction.completion import Completion, Known
from pymc_zigzag.prediction.deviations import Deviations
from pymc_zigzag.prediction.fresh import Names, redrawn_variables, require_all_used
from pymc_zigzag.prediction.linear import Draw, LinearLatents
from pymc_zigzag.prediction.posterior import Posterior, Trace
from pymc_zigzag.prediction.regions import regions_of
from pymc_zigzag.prediction.regions.base import NOTHING, is_limit
from pymc_zigzag.prediction.subject import Subject, find_subject


def sample_given(
    idata: Trace,
    tables: Mapping[str | Variable, Data | None],
    *,
    redraw: Names = (),
    random_seed: Seed = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Complete tables of outcomes: draw what is unknown given what is known, once for each posterior draw.

    The rows are those of the model's present data, so `pm.set_data` brings new ones. The parameters stay as fitted.
    Given them the draws are exact and independent, also where rows depend on each other.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `pm.sample` returned. Its posterior needs the parameters, and not the latents.
    tables : dict
        For one outcome or several, by name, a table like `observed` in which NaN means unknown. One with fewer axes,
        such as a single row, stands for every row.
    redraw : sequence of str
        Gaussian variables that belong to the new rows and not to the fit, such as group effects and factor scores.
        Their fitted values are ignored, and they are drawn given the known outcomes.
    random_seed : int or numpy.random.Generator, optional
    model : pymc.Model, optional
        By default the one in whose context this is called.
    progressbar : bool
        Whether to show one, if the work takes more than two seconds.

    Returns
    -------
    xarray.Dataset
        Each completed table under its name, its latent, and all else that was redrawn. A latent that has no name in
        the model is `f"{name}_latent"`. A censored record stays as it is, and its latent holds the value.

    Raises
    ------
    UnsupportedModelError
        If what is to be drawn is not Gaussian, or so many known outcomes depend on each other that an exact draw
        would take too long.

    Examples
    --------
    >>> with model:
    ...     drawn = zz.sample_given(idata, {"y": [[1, np.nan], [0, np.nan]]}, redraw=["score"])
    """
    model = pm.modelcontext(model)
    if not isinstance(tables, Mapping) or not tables:
        raise ValueError("`sample_given` takes a dict of at least one table, as in `{name: table}`.")
    subjects = [find_subject(model, name) for name in tables]
    redrawn = redrawn_variables(model, redraw)
    posterior = Posterior(idata, model, progressbar)
    latents = LinearLatents(posterior, subjects, redrawn, with_draws=True)
    require_all_used(model, redrawn, latents.fresh, latents.names)
    if read := [subject.name for subject in subjects if model[subject.name] in latents.parents]:
        raise UnsupportedModelError(
            f"The outcome {read[0]} enters the latent of another. Complete it first, and then the other, with each "
            "completed table as `pm.Data`."
        )
    known = list(map(_read, subjects, tables.values(), latents.shapes))
    deviations = Deviations(latents, _joined_limits(latents, known))
    completion = Completion(posterior, latents, known)
    seed = new_seed(np.random.default_rng(random_seed))

    def complete(draw: Draw) -> None:
        rng = np.random.default_rng([seed, draw.number])  # its own, so that threads change nothing
        completion.record(draw.number, draw.point | deviations.draw(draw.law, rng))

    latents.for_each_draw("Sampling", complete)
    return completion.dataset()


def _read(subject: Subject, table: Data | None, latent_shape: Shape) -> Known:
    regions = regions_of(subject, latent_shape)
    values = regions.read("the table", table)
    limits = regions.limits(values)
    return Known(subject, values.reshape(regions.shape), limits[is_limit(limits)])


def _joined_limits(latents: LinearLatents, known: Sequence[Known]) -> np.ndarray:
    """With entries and cutpoints counted along those of all the outcomes."""
    parts = []
    first_entry = first_cut = 0
    for own, shape, cuts in zip(known, latents.shapes, latents.cuts, strict=True):
        limits = own.limits.copy()
        starts = {"first": first_entry, "second": first_entry, "lower_cut": first_cut, "upper_cut": first_cut}
        for field, start in starts.items():
            limits[field][limits[field] != NOTHING] += start
        parts.append(limits)
        first_entry += math.prod(shape)
        first_cut += latents.unfolding.facts.size(cuts)
    return np.concatenate(parts)
