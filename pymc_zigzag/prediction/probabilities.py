"""The probabilities of an outcome's categories, or of an event, in each posterior draw."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.prediction.categories import CategoryChances
from pymc_zigzag.prediction.dependence import Dependence
from pymc_zigzag.prediction.fresh import Names, redrawn_variables, require_all_used
from pymc_zigzag.prediction.integrals import RegionMasses, with_other_rows
from pymc_zigzag.prediction.linear import Draw, LinearLatents
from pymc_zigzag.prediction.posterior import Posterior, Trace, as_coordinate
from pymc_zigzag.prediction.regions import regions_of
from pymc_zigzag.prediction.regions.base import Regions
from pymc_zigzag.prediction.subject import find_subject

_TITLE = "Probabilities"


def probabilities(
    idata: Trace,
    name: str | Variable,
    *,
    event: Data | None = None,
    given: Data | None = None,
    redraw: Names = (),
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The probability of each category of an outcome, or of an event, in each posterior draw.

    It is computed for the model's present data, so `pm.set_data` brings new rows. The latents are integrated out: in
    closed form where there is one, and otherwise by the rules of `compute_log_likelihood`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `pm.sample` returned. Its posterior needs the parameters, and not the latents.
    name : str
        An outcome of `MultivariateProbit`, `Threshold`, `Choice`, `Ranking` or `CensoredMvNormal`.
    event : array_like or data frame, optional
        A table like `observed`, in which NaN means any value. One with fewer axes, such as a single row, stands for
        every row.
    given : array_like or data frame, optional
        Such a table too, in which NaN means unknown. The result is conditional on its known entries, also on those of
        other rows where the rows depend on each other.
    redraw : sequence of str
        Gaussian variables that belong to the new rows and not to the fit, such as group effects and factor scores.
        Their fitted values are ignored, and they are integrated over their prior.
    model : pymc.Model, optional
        By default the one in whose context this is called.
    progressbar : bool
        Whether to show one, if the work takes more than two seconds.

    Returns
    -------
    xarray.DataArray
        With an `event`, its dimensions are chain, draw and the rows. Otherwise they are chain, draw, the outcome's own
        and `category`. That runs over the codes of a binary or ordinal outcome, the alternatives of a choice, the
        places of a ranking, or -1, 0 and 1 for a record that is censored below, measured or censored above. A
        continuous item has NaN.

    Raises
    ------
    UnsupportedModelError
        If what is to be integrated out is not Gaussian, or too many known outcomes bear on one row.

    Examples
    --------
    >>> with model:
    ...     each = zz.probabilities(idata, "y").sel(category=1)
    ...     both = zz.probabilities(idata, "y", event=[1, 1])
    ...     second = zz.probabilities(idata, "y", given=[1, np.nan])
    """
    model = pm.modelcontext(model)
    subject = find_subject(model, name)
    redrawn = redrawn_variables(model, redraw)
    posterior = Posterior(idata, model, progressbar)
    latents = LinearLatents(posterior, [subject], redrawn)
    require_all_used(model, redrawn, latents.fresh, subject.name)
    regions = regions_of(subject, latents.shapes[0])
    known = regions.read("`given`", given)
    if event is not None:
        logs = log_chances(latents, regions, regions.read_event(event), known, _TITLE)
        return posterior.labelled(np.exp(np.minimum(logs, 0, out=logs), out=logs), subject.name, subject.dims)
    chances = CategoryChances(latents, regions, known)
    values = np.empty((posterior.count, *regions.shape, len(regions.categories)))
    latents.for_each_draw(_TITLE, lambda draw: chances(draw.law, values[draw.number]))
    dims = [*subject.dims, *[None] * (len(regions.shape) - len(subject.dims))]
    last = f"{subject.name}_category" if "category" in dims else "category"
    array = posterior.labelled(values, subject.name, [*dims, last])
    return array.assign_coords({last: as_coordinate(regions.categories)})


def log_chances(
    latents: LinearLatents, regions: Regions, event: np.ndarray, given: np.ndarray, title: str
) -> np.ndarray:
    """For each draw and row: the log mass of the event and what is known, less that of what is known."""
    joint, is_possible = regions.joined(event, given)
    is_news = (~np.isnan(joint) & (joint != given)).any(1)
    rows = np.flatnonzero(is_possible & is_news)
    known = regions.limits(given)
    informing = Dependence(latents).informing(regions.entries, known, rows)
    way_rows, ways = regions.ways(joint, rows)
    limits = with_other_rows(np.concatenate([rows, way_rows]), np.concatenate([known[rows], ways]), known, informing)
    masses = RegionMasses(latents, rows.size + way_rows.size, *limits)
    first_ways = np.searchsorted(way_rows, rows)
    values = np.tile(np.where(is_possible, 0.0, -np.inf), (latents.draw_count, 1))

    def fill(draw: Draw) -> None:
        condition, both = np.split(masses(draw.law), [rows.size])
        if both.size > rows.size:
            both = np.logaddexp.reduceat(both, first_ways)
        values[draw.number, rows] = both - condition

    latents.for_each_draw(title, fill)
    return values.reshape(latents.draw_count, *regions.row_shape)
