"""What `redraw` needs beside the latents' own blocks: who owns a variable, and the rows of new groups."""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_zigzag.distributions.data.containers import warn
from pymc_zigzag.distributions.latent import LatentRV
from pymc_zigzag.distributions.symbolic import present_shape
from pymc_zigzag.distributions.wiring.attach import observed_outcomes
from pymc_zigzag.distributions.wiring.dependence import Expression, Links, direct_parents
from pymc_zigzag.distributions.wiring.noise import (
    belongs_to_rows,
    distribution_of,
    row_ndim,
    rows_of_entries,
    ties_rows,
)
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph import gaussian_law
from pymc_zigzag.graph.proof.symbolic_matrix import TooLargeError
from pymc_zigzag.graph.tensors.ops import depends_on, kind, rebuild
from pymc_zigzag.likelihood.latents import Latents
from pymc_zigzag.prediction.fresh import fresh_variables, reached, require_all_used
from pymc_zigzag.prediction.linear import LinearLatents
from pymc_zigzag.prediction.posterior import Posterior
from pymc_zigzag.prediction.probabilities import log_chances
from pymc_zigzag.prediction.regions import regions_of
from pymc_zigzag.prediction.subject import find_subject


def warn_if_conditional(latents: Latents) -> None:
    """Of a fitted variable of which each row has its own. Leaving a row out changes that too much for `az.loo`."""
    for table in latents.tables:
        model, tensor, shape = table.expression.model, table.expression.tensor, table.expression.shape
        count = math.prod(shape[: row_ndim(len(shape), table.entries_are_rows)])
        parents = direct_parents(model, tensor, *(part for rv in latents.rvs for part in rv.owner.inputs))
        fitted = [rv for rv in parents if rv in model.free_RVs and rv not in latents.rvs]
        if not (long := [rv for rv in fitted if math.prod(present_shape(rv)) >= count > 1]):
            continue
        outline = _outline(model, tensor, latents.rvs)
        rows = rows_of_entries(shape, table.entries_are_rows)
        for rv in long:
            if (links := _links(outline, rv)) is not None and belongs_to_rows(rv, links, rows):
                cure = (
                    f"Integrate it out with `zz.compute_log_likelihood(idata, redraw=[{rv.name!r}])`."
                    if _entrywise_parameters(rv)
                    else "`redraw` takes only Gaussian variables, so compare models by refitting with rows left out."
                )
                warn(
                    f"The log likelihood of {table.term.name} is conditional on {rv.name}, of which each row has its "
                    f"own. That was fitted to the row, so LOO and WAIC will be too good. {cure}"
                )


def of_new_groups(posterior: Posterior, redrawn: Sequence[Variable]) -> dict[str, xr.DataArray]:
    """If rows share a `redrawn` variable: the outcomes that any of those enter, with each row taken by itself."""
    model = posterior.model
    outcomes = observed_outcomes(model) if redrawn else []
    fresh = {rv: fresh_variables(model, [rv.owner], redrawn) for rv in outcomes}
    entered = [rv for rv in outcomes if set(redrawn) & set(fresh[rv])]
    shared = [rv.name for outcome in entered for rv in _shared_by_rows(model, outcome, fresh[outcome]) if rv in redrawn]
    if not shared:
        return {}
    used = {rv for own in fresh.values() for rv in own}
    require_all_used(model, redrawn, used, "the latent of any outcome")
    for term in model.observed_RVs:
        if term not in outcomes and (read := reached(model, term.owner.inputs, used)):
            raise UnsupportedModelError(f"Cannot integrate out {read[0].name}, which also enters {term.name}.")
    arrays = {rv.name: _row_by_row(posterior, rv, redrawn) for rv in entered}
    warn(
        f"Rows of {', '.join(arrays)} share {shared[0]}, so each has the log likelihood of the only row of a new "
        "group. That scores rows that were held out. It does not add up to the likelihood of the data, and does not "
        "suit `az.loo`. To leave out whole groups, give the data as a table with a row for each group."
    )
    return arrays


def _row_by_row(posterior: Posterior, outcome: Variable, redrawn: Sequence[Variable]) -> xr.DataArray:
    subject = find_subject(posterior.model, outcome)
    latents = LinearLatents(posterior, [subject], redrawn)
    regions = regions_of(subject, latents.shapes[0])
    data = regions.observed()
    logs = log_chances(latents, regions, data, np.full(data.shape, np.nan), "Log likelihood")
    return posterior.labelled(logs, subject.name, subject.dims)


def _shared_by_rows(model: pm.Model, outcome: Variable, fresh: Sequence[Variable]) -> list[Variable]:
    outline = _outline(model, outcome.owner.inputs[0], fresh)
    rows = rows_of_entries(outline.shape, outcome.owner.op.entries_are_rows)
    return [rv for rv in fresh if (links := _links(outline, rv)) is None or ties_rows(rv, links, rows)]


def _links(outline: Expression, rv: Variable) -> Links | None:
    """None if the outline does not show how it enters, or it enters too many entries to list."""
    try:
        return outline.links(rv) if rv in outline.inputs else None
    except TooLargeError:
        return None


def _outline(model: pm.Model, tensor: Variable, noise: Sequence[Variable]) -> Expression:
    """The tensor, with each variable of the noise joined by its parameters: it shows which entries those enter."""
    memo = {rv: rv for rv in model.basic_RVs}
    for rv in reached(model, [tensor], noise):
        memo[rv] = sum(rebuild(_entrywise_parameters(rv), dict(memo)), rv)
    return Expression(model, rebuild([tensor], memo)[0])


def _entrywise_parameters(rv: Variable) -> list[Variable]:
    """Those of a Gaussian with independent entries or rows, in shapes that broadcast to its own. Others have none."""
    is_wrapped = isinstance(rv.owner.op, LatentRV) or kind(rv) == "Transpose"  # by `pymc.dims`, to order its axes
    draw = rv.owner.inputs[0] if is_wrapped else rv
    if isinstance(distribution_of(draw), NormalRV):
        return draw.owner.inputs[-2:]
    if (law := gaussian_law(draw.owner.op, *draw.owner.inputs)) is None or law.rowchol is not None:
        return []
    return [law.mean, *(_unfactored(matrix).sum(-1) for matrix in (law.cov, law.chol) if matrix is not None)]


def _unfactored(matrices: Variable) -> Variable:
    """Matrices of the same shape and the same parents, without the operations that hide which row each one enters."""
    inputs = matrices.owner.inputs if matrices.owner else []
    is_square = (
        kind(matrices) == "Dot" and inputs[0].type.shape == matrices.type.shape and depends_on(inputs[1], inputs[:1])
    )
    return _unfactored(inputs[0]) if is_square or kind(matrices) == "Cholesky" else matrices
