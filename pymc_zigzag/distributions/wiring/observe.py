"""Makes `pm.observe` give data to our distributions just as `observed=` does.

PyMC's own function takes only arrays of the variable's type, so no labels and no NaN, and has no hook for a
distribution. It is wrapped here. Variables of other distributions pass through untouched.
"""

import functools
from collections.abc import Mapping

import pymc as pm
from pymc.model.transform import conditioning
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.data.coordinates import axes_of
from pymc_zigzag.distributions.data.layout import layout_of
from pymc_zigzag.distributions.truncated.labels import arrange_vectors
from pymc_zigzag.distributions.truncated.variable import TruncatedMvNormalRV
from pymc_zigzag.distributions.wiring.attach import (
    Outcome,
    default_dims,
    latent_axes,
    later_layout,
    observe_latent,
    observed_outcomes,
    outcome_node,
)

_observe = conditioning.observe
_model_from_fgraph = conditioning.model_from_fgraph


def _reattach(model: pm.Model, old: Variable, observed: Data) -> None:
    """In a fresh copy of a model, put an outcome with these data in the place of an old one."""
    name = old.name
    source = outcome_node(model, old)
    assert source is not None
    op = source.op
    latent, _, *parameters = source.inputs
    dims = model.named_vars_to_dims.pop(name, None)
    if dims is not None and tuple(dims) == default_dims(latent, old.ndim):
        dims = None
    del model.named_vars[name]
    if old in model.observed_RVs:
        model.observed_RVs.remove(old)
        model.values_to_rvs.pop(model.rvs_to_values.pop(old), None)
        del model.rvs_to_transforms[old]
    else:
        model.deterministics.remove(old)
    with model:
        axes = latent_axes(latent, dims)
        layout = later_layout(op, axes, observed)
        outcome = Outcome(op.kind, name, type(op), parameters, layout, op.entries_are_rows)
        new = observe_latent(outcome, latent, observed, dims, axes)
    # Whatever read the old outcome now reads the new one.
    node = new.astype(old.dtype).copy().owner
    node.outputs[0] = old
    old.owner = node
    old.index = 0
    old.name = None


def _for_pymc(model: pm.Model, variable: Variable, observed: Data) -> Data:
    """PyMC's own function serves `TruncatedMvNormal`, once the data are in the model's order."""
    if variable.owner is None or not isinstance(variable.owner.op, TruncatedMvNormalRV):
        return observed
    with model:
        return arrange_vectors(observed, layout_of(axes_of(model, variable)))


@functools.wraps(_observe)
def observe(model: pm.Model, vars_to_observations: Mapping[str | Variable, Data]) -> pm.Model:
    given = {model[key] if isinstance(key, str) else key: data for key, data in vars_to_observations.items()}
    ours = [variable for variable in given if outcome_node(model, variable) is not None]
    others = {variable: _for_pymc(model, variable, data) for variable, data in given.items() if variable not in ours}
    copy = _observe(model, others)
    for variable in ours:
        _reattach(copy, copy[variable.name], given[variable])
    return copy


@functools.wraps(_model_from_fgraph)
def model_from_fgraph(fgraph: FunctionGraph, mutate_fgraph: bool = False) -> pm.Model:
    # Code that imported `observe` before this package holds PyMC's own, which leaves an outcome without a replica.
    model = _model_from_fgraph(fgraph, mutate_fgraph)
    for rv in observed_outcomes(model):
        if not rv.owner.op.has_data:
            _reattach(model, rv, model.rvs_to_values[rv])
    return model


pm.observe = conditioning.observe = observe
conditioning.model_from_fgraph = model_from_fgraph
