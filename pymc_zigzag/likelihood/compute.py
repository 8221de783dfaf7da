"""Fills a trace's log_likelihood group."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_zigzag.distributions.wiring.dependence import direct_parents
from pymc_zigzag.errors import TargetError, UnsupportedModelError
from pymc_zigzag.graph import BlockReader
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.likelihood.factors import factor_of
from pymc_zigzag.likelihood.latents import Latents, find_latents
from pymc_zigzag.likelihood.owners import NO_ROW, Rows, find_rows
from pymc_zigzag.likelihood.redrawing import of_new_groups, warn_if_conditional
from pymc_zigzag.likelihood.rows import DEPENDENT, RowBoxes, independent_pieces, regrouped
from pymc_zigzag.prediction.fresh import Names, redrawn_variables, require_all_used
from pymc_zigzag.prediction.posterior import Posterior, Trace
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.tilting.many_boxes import Boxes
from pymc_zigzag.tilting.masses import BUDGET, Masses, pilot_draws


def compute_log_likelihood(
    idata: Trace, model: pm.Model | None = None, *, redraw: Names = (), progressbar: bool = True
) -> Trace:
    """Add each independent row's log likelihood, with its latents integrated out, for `az.loo` and `az.compare`.

    Covers this package's distributions, and Gaussian latents in plain PyMC whose only use is in constraints. There is
    one entry for each row of the data, in the data's order. Other observed variables get the log likelihood that PyMC
    gives them. The integrals are over fixed points, and keep their relative accuracy in the tails.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `pm.sample` returned. Its posterior needs the parameters, and not the latents.
    model : pymc.Model, optional
        By default the one in whose context this is called.
    redraw : sequence of str
        Gaussian variables to integrate over their prior, such as factor scores. The likelihood is conditional on all
        other variables that are no latents, and a warning names any of which each row has its own.
    progressbar : bool
        Whether to show one, if the work takes more than two seconds.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself, with a new group `log_likelihood` in place of any old one.

    Raises
    ------
    UnsupportedModelError
        If rows depend on each other, or another term reads a latent.
    """
    model = pm.modelcontext(model)
    posterior = Posterior(idata, model, progressbar)
    redrawn = redrawn_variables(model, redraw)
    arrays = of_new_groups(posterior, redrawn)
    copy = prepared(model, without=arrays)
    redrawn = [copy[rv.name] for rv in redrawn]
    integrated = find_latents(copy, only_ours=False, redrawn=redrawn)
    done = {table.term for latents in integrated for table in latents.tables}
    others = [rv for rv in copy.observed_RVs if rv not in done]
    _require_integrated(copy, redrawn, integrated, others, is_any_used=bool(arrays))
    arrays |= {name: array for latents in integrated for name, array in integrate(latents, posterior).items()}
    arrays |= {rv.name: ordinary(copy, rv, posterior) for rv in others}
    if not arrays:
        raise UnsupportedModelError("The model has no data: no observed variable, and no constraint on a latent.")
    return store_group(idata, xr.Dataset(arrays))


def _require_integrated(
    model: pm.Model, redrawn: list[Variable], integrated: list[Latents], others: list[Variable], is_any_used: bool
) -> None:
    for term in others:
        if read := [rv.name for rv in redrawn if rv in direct_parents(model, *term.owner.inputs)]:
            raise UnsupportedModelError(
                f"Cannot integrate {read[0]} out of {term.name}, which has no Gaussian latent. Write it with one of "
                "this package's distributions."
            )
    if not is_any_used:
        require_all_used(model, redrawn, {rv for latents in integrated for rv in latents.rvs}, "the latent of any data")


def store_group(idata: Trace, group: xr.Dataset) -> Trace:
    """The trace itself, with this `log_likelihood` in place of any old one."""
    if isinstance(idata, xr.DataTree):
        idata["log_likelihood"] = group
    else:
        idata.extend(type(idata)(log_likelihood=group), join="right")
    return idata


def prepared(model: pm.Model, without: Collection[str] = ()) -> pm.Model:
    """The copy of the model that `find_latents` and `ordinary` take, `without` some observed variables."""
    copy = _untransformed(model)
    for name in without:
        copy.observed_RVs.remove(copy[name])
    _drop_imputed(copy)
    return copy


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
    names = list(model.named_vars)
    for terms in copy.free_RVs, copy.observed_RVs, copy.potentials:
        terms.sort(key=lambda term: names.index(term.name))  # copying loses the user's order
    return copy


def _drop_imputed(model: pm.Model) -> None:
    """Integrate out the variables that nothing reads, such as the missing outcomes that PyMC imputes."""
    read = set(ancestors([*(tensor for rv in model.basic_RVs for tensor in rv.owner.inputs), *model.potentials]))
    for rv in [rv for rv in model.free_RVs if rv not in read and not isinstance(rv.owner.op, PartialObservedRV)]:
        model.free_RVs.remove(rv)


def ordinary(model: pm.Model, rv: Variable, posterior: Posterior) -> xr.DataArray:
    """An observed variable's own log density. The posterior needs only the variables that enter it."""
    [logp] = model.logp([rv], sum=False)
    inputs = list(explicit_graph_inputs(logp))
    function = model.compile_fn(logp, inputs=inputs)
    values = np.array([function(point) for point in posterior.points(inputs)])
    return posterior.labelled(values, rv.name, model.named_vars_to_dims.get(rv.name, ()))


def integrate(latents: Latents, posterior: Posterior) -> dict[str, xr.DataArray]:
    """The log likelihood of the data that constrain these latents, by name."""
    try:
        arrays = _integrate_draws(latents, posterior)
    except TargetError as error:
        name = latents.tables[0].term.name
        raise UnsupportedModelError(f"Cannot integrate the latents out of {name}. {error}") from None
    warn_if_conditional(latents)
    return arrays


def _integrate_draws(latents: Latents, posterior: Posterior) -> dict[str, xr.DataArray]:
    block = latents.block
    count = posterior.count
    reader = BlockReader(block, calls=count)
    targets = _Targets(reader)
    factors = {table.term: factor for table in latents.tables if (factor := factor_of(table, latents.rvs, reader))}
    inputs = [*block.inputs, *(parameter for factor in factors.values() for parameter in factor.parameters)]
    anywhere = {value.name: np.zeros(shape) for value, shape in zip(block.values, block.shapes, strict=True)}

    # The block's layout may have joined pieces that are independent, so as to save padding.
    pieces = None
    found = find_rows(
        latents, np.arange(block.layout.length) * block.layout.count // block.layout.length, by_latent=False
    )
    if found is None:
        pieces = independent_pieces(targets(next(posterior.points(inputs))))
        found = find_rows(latents, pieces, by_latent=True)
    if found is None:
        raise TargetError(DEPENDENT)

    row_boxes = RowBoxes()

    def boxes(draw: Point) -> Boxes:
        target = targets(draw)
        return row_boxes(target if pieces is None else regrouped(target, pieces))

    masses = Masses(BUDGET / count, list(map(boxes, posterior.points(inputs, pilot_draws(count)))))
    values = [np.empty((count, *rows.shape)) for rows in found]
    for number, draw in enumerate(posterior.shown(inputs, "Log likelihood")):
        logs = masses(boxes(draw))
        if np.isnan(logs).any():
            raise TargetError("A row's covariance is singular, or its constraints are NaN or not linearly independent.")
        for rows, draws in zip(found, values, strict=True):
            extras = [
                _shared_out(rows, own, factors[t.term](anywhere | draw))
                for t, own in rows.of_entries
                if t.term in factors
            ]
            draws[number] = sum(extras, rows.total(rows.of_pieces, logs))
    return {
        rows.name: posterior.labelled(draws, rows.name, rows.dims) for rows, draws in zip(found, values, strict=True)
    }


def _shared_out(rows: Rows, owners: np.ndarray, log_factors: np.ndarray) -> np.ndarray:
    if log_factors[owners == NO_ROW].any():
        raise TargetError("An entry of the data has a density other than 1, and belongs to no row of the latents.")
    return rows.total(owners, log_factors)


class _Targets:
    """Each draw's, with the layout's padding left free, so that it adds nothing to a row's mass."""

    def __init__(self, reader: BlockReader) -> None:
        self._reader = reader
        self._is_padding = np.ones(reader.block.layout.length, bool)
        self._is_padding[reader.block.layout.places] = False
        self._last: tuple[Region, Region] | None = None  # as it was read, and as it was given out

    def __call__(self, point: Point) -> Target:
        target = self._reader.target(point)
        region = target.region
        if self._last is None or self._last[0] is not region:
            lower = np.where(self._is_padding, -np.inf, region.lower)
            upper = np.where(self._is_padding, np.inf, region.upper)
            self._last = region, dataclasses.replace(region, lower=lower, upper=upper)
        return dataclasses.replace(target, region=self._last[1])
