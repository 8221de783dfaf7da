"""Joins an answer to the model: to the latent that it constrains, and to its data."""

import functools
import re
import types
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.printing import str_for_dist
from pytensor import shared
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_zigzag.distributions.answers import AnswerRV, Cell
from pymc_zigzag.distributions.assignment import claim
from pymc_zigzag.distributions.latent import LatentRV, PlaceInCell, Replica
from pymc_zigzag.distributions.symbolic import evaluate, is_free, present_shape

_SELECTIONS = (ViewOp, SpecifyShape, DimShuffle, Reshape, Subtensor, AdvancedSubtensor)


def register(model: pm.Model, rv: Variable, name: str, **options: Any) -> Variable:
    rv = model.register_rv(rv, name, **options)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv


def check_answer(part: str, link: type[AnswerRV], shape: tuple, data: Variable | None, *parameters: Variable) -> None:
    """Called before anything is registered, so that an error leaves the model as it was."""
    if data is not None:
        if (found := present_shape(data)) != shape:
            raise ValueError(f"{part}: `observed` has shape {found}, but the other arguments call for {shape}.")
        link.check(part, evaluate(data), *parameters)


def answer(
    kind: str, name: str, link: type[AnswerRV], latent: Variable, parameters: list, data: Any, dims: Any, whole: bool
) -> Variable:
    """Add the part's own variable, of `whole` numbers unless the data are floats, which can be NaN."""
    model = pm.modelcontext(None)
    direct = _direct_parents(model.root, latent)
    own = row_variables(model.root, latent)
    if data is not None:
        _start_inside(model.root, latent, link.cell(data, *parameters), any(map(is_free, parameters)))
    # A Gaussian coefficient that shares a wall with the latents has to move with them.
    for rv in direct:
        if rv in model.root.free_RVs and (rv in own or isinstance(rv.owner.op, NormalRV | MvNormalRV)):
            claim(rv)
            model.root.rvs_to_values[rv].tag.zigzag_value = True
    whole = whole and (data is None or not data.dtype.startswith("float"))
    inputs = [latent, _replica(latent, own), *parameters]
    rv = link.build(f"{kind} {name!r}", kind, "int64" if whole else "float64", *inputs)
    if data is None:
        rv.name = kind  # PyMC prints the names of a deterministic's random parents
        return pm.Deterministic(name, rv, dims=dims)
    _hush_false_alarm(own, data)
    return register(model, rv, name, observed=data, dims=dims)


def _hush_false_alarm(latents: list[Variable], data: Variable) -> None:
    """A trace's constant data omit what is observed, so PyMC 6 takes that for changed in every predictive draw."""
    if isinstance(data, SharedVariable) and len(latents) == 1:
        reason = re.escape(f": {latents[0].name!r} (upstream Data/coords changed ({data.name})).")
        warnings.filterwarnings("ignore", f"The following trace variables were implicitly frozen[^:]*{reason}")


def _direct_parents(model: pm.Model, latent: Variable) -> list[Variable]:
    reached = set(ancestors([latent], blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in reached]


def _selected(model: pm.Model, latent: Variable) -> Variable | None:
    """The free variable of which the latent is all or some entries, if there is one."""
    while latent not in model.free_RVs:
        if latent.owner is None or not isinstance(latent.owner.op, _SELECTIONS):
            return None
        latent = latent.owner.inputs[0]
    return latent


def row_variables(model: pm.Model, latent: Variable) -> list[Variable]:
    """The free variables in the latent that belong to its rows. The others are parameters, which rows share."""
    if (whole := _selected(model, latent)) is not None:
        return [whole]
    shape = present_shape(latent)

    def has_rows(rv: Variable) -> bool:
        found = present_shape(rv)
        return isinstance(rv.owner.op, PartialObservedRV) or found[:1] == shape[:1] or np.prod(found) == np.prod(shape)

    return [rv for rv in _direct_parents(model, latent) if rv in model.free_RVs and has_rows(rv)]


def _replica(latent: Variable, own: list[Variable]) -> Variable:
    """The latent as predictive draws see it. Twins share their generator, and so agree between parts."""
    replicas: dict[Variable, Variable] = {}
    for node in toposort([latent]):
        inputs = [replicas.get(variable, variable) for variable in node.inputs]
        outputs = node.outputs
        if inputs != node.inputs:
            inputs = [shared(np.random.default_rng()) if isinstance(i.type, RandomType) else i for i in inputs]
            outputs = node.clone_with_new_inputs(inputs).outputs
        for old, new in zip(node.outputs, outputs, strict=True):
            if old in own:
                twin = inputs[0] if isinstance(node.op, LatentRV) else _unnamed_copy(new)
                replicas[old] = Replica()(old, twin)
            elif new is not old:
                new.name, replicas[old] = None, new
    return replicas.get(latent, latent)


def _unnamed_copy(rv: Variable) -> Variable:
    copy = rv.owner.clone().outputs[rv.index]
    copy.name = None
    return copy


def _start_inside(model: pm.Model, latent: Variable, cell: Cell, moving: bool) -> None:
    """Turn the variable behind the latent into a `LatentRV` with this cell. Its law stays as it is.

    PyMC shows a starting point and a transform nothing but the inputs of the variable's node, and the user holds the
    variable already: so the variable gets a new node.
    """
    rv = _selected(model, latent)
    if rv is None or not isinstance(model.rvs_to_transforms[rv], PlaceInCell | None) or rv in ancestors(cell):
        return
    if isinstance(rv.owner.op, PartialObservedRV) or not rv.dtype.startswith("float"):
        return
    if isinstance(rv.owner.op, LatentRV):
        draw, *before = rv.owner.inputs
    else:
        draw, before = _unnamed_copy(rv), [-np.inf, np.inf]
    if latent is not rv:
        numbered = pt.arange(draw.size, dtype=rv.dtype).reshape(draw.shape)
        places = graph_replace(latent, {rv: pt.specify_shape(numbered, rv.type.shape)}).astype("int64").ravel()
        lower, upper = (
            pt.full(draw.shape, old, dtype="float64").ravel()[places].set(new.ravel()).reshape(draw.shape)
            for old, new in zip(before, cell, strict=True)
        )
        cell = pt.specify_shape(lower, rv.type.shape), pt.specify_shape(upper, rv.type.shape)
    node = LatentRV.build(draw, *cell).owner
    node.outputs[0], rv.owner, rv.index = rv, node, 0
    if moving and model.rvs_to_transforms[rv] is None:
        # It now has the cutpoints for parents, and they may have been defined after it.
        model.free_RVs.sort(key=lambda other: rv in ancestors([other]))
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, transform=PlaceInCell(node.op.ndim_supp), default_transform=None)
