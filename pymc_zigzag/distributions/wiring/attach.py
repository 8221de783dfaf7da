"""Joins an outcome to the model: to the latent that it constrains, and to its data."""

import functools
import re
import types
import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import convert_dims
from pymc.printing import str_for_dist
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_zigzag.distributions.data.containers import Axes, Data
from pymc_zigzag.distributions.data.coordinates import Dims, axes_of, named_axes
from pymc_zigzag.distributions.data.layout import Slots, layout_of, slot_of, with_observed
from pymc_zigzag.distributions.latent import LatentRV, PlaceInCell
from pymc_zigzag.distributions.latent_tag import tag_as_latent
from pymc_zigzag.distributions.outcomes import Cell, OutcomeRV
from pymc_zigzag.distributions.symbolic import is_free, present_shape, present_value
from pymc_zigzag.distributions.wiring.dependence import Expression
from pymc_zigzag.distributions.wiring.noise import distribution_of, find_noise, selected_variable
from pymc_zigzag.distributions.wiring.replica import replicate, unnamed_copy
from pymc_zigzag.graph.tensors.ops import Shape, kind


class Outcome(NamedTuple):
    """An outcome that is about to be added to the model."""

    kind: str  # the distribution's name
    name: str  # the variable's
    link: type[OutcomeRV]  # how it follows from its latent
    parameters: list[Variable]  # those of the link
    layout: Slots  # of the latent
    entries_are_rows: bool = False  # as in `OutcomeRV`

    @property
    def part(self) -> str:
        return title(self.kind, self.name)

    def read(self, observed: Data | None) -> Variable | None:
        """The data as a tensor."""
        return None if observed is None else self.link.read(self.part, observed, self.layout, *self.parameters)

    def check(self, data: Variable | None, latent_shape: Shape) -> None:
        """Refuse data that no latent of this shape gives."""
        if data is None:
            return
        shape = latent_shape[: len(latent_shape) - self.link.ndim_reduced]
        if (found := present_shape(data)) != shape:
            raise ValueError(f"{self.part}: `observed` has shape {found}, but the other arguments call for {shape}.")
        self.link.check(self.part, present_value(data), *self.parameters)


def title(distribution: str, name: str) -> str:
    """How errors name a variable of one of our distributions."""
    return f"{distribution} {name!r}"


def latent_axes(latent: Variable, dims: Dims) -> Axes:
    """The axes of a latent, of which the outcome's own `dims` name the first."""
    model = pm.modelcontext(None).root
    found = axes_of(model, latent)
    given = named_axes(model, convert_dims(dims) or ())
    # Where both have labels the latent's count, since they follow any reordering.
    return (*(own if own.labels else named for own, named in zip(found, given, strict=False)), *found[len(given) :])


def latent_layout(link: type[OutcomeRV], axes: Axes, observed: Data | None, entries_are_rows: bool = False) -> Slots:
    """The layout of a latent with these axes, of which the data lack those that the link reduces."""
    kept = len(axes) - link.ndim_reduced
    layout = layout_of(axes[:kept], entries_are_rows or kept < len(axes))
    return (*with_observed(layout, observed), *map(slot_of, axes[kept:]))


def later_layout(op: OutcomeRV, axes: Axes, observed: Data | None) -> Slots:
    """As `latent_layout`, for data that are given to an outcome after it was made."""
    layout = latent_layout(type(op), axes, observed, op.entries_are_rows)
    if layout and not layout[-1].is_rows and op.item_namings:
        return (*layout[:-1], layout[-1]._replace(namings=op.item_namings))
    return layout


def register(rv: Variable, name: str, **options: object) -> Variable:
    """Add a random variable to the model, so that it prints as PyMC's do."""
    rv = pm.modelcontext(None).register_rv(rv, name, **options)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv


def observe_latent(outcome: Outcome, latent: Variable, observed: Data | None, dims: Dims, axes: Axes) -> Variable:
    """Add the outcome of a latent that is in the model already. By default it takes the latent's dimensions."""
    data = outcome.read(observed)
    outcome.check(data, present_shape(latent))
    names = [axis.dim for axis in axes[: latent.ndim - outcome.link.ndim_reduced]]
    if dims is None and names and None not in names and len(set(names)) == len(names):
        dims = [str(name) for name in names]
    return attach(outcome, latent, data, dims)


def attach(outcome: Outcome, latent: Variable, data: Variable | None, dims: Dims) -> Variable:
    """Add the outcome's own variable, with data that have been checked. Without data it is a deterministic."""
    model = pm.modelcontext(None).root
    expression = Expression(model, latent)
    noise = find_noise(expression, outcome.entries_are_rows)
    if data is not None:
        cell = outcome.link.cell(data, *outcome.parameters)
        _start_inside(model, latent, cell, moving=any(map(is_free, outcome.parameters)))
    # A Gaussian coefficient that shares a wall with the latents has to move with them.
    for rv in expression.inputs:
        if rv in noise or isinstance(distribution_of(rv), NormalRV | MvNormalRV):
            tag_as_latent(rv)
    # Only floats can be NaN.
    whole = outcome.link.is_discrete(*outcome.parameters) and (data is None or not data.dtype.startswith("float"))
    dtype = "int64" if whole else "float64"
    rv = outcome.link.build(outcome.part, outcome.kind, dtype, latent, latent, *outcome.parameters)
    rv.owner.op.has_data = data is not None
    rv.owner.op.noise = tuple(parent.name for parent in noise)
    rv.owner.op.entries_are_rows = outcome.entries_are_rows
    rv.owner.op.item_namings = outcome.layout[-1].namings if outcome.layout else ()
    if data is None:
        rv.name = outcome.kind  # PyMC prints the names of a deterministic's random parents
        return pm.Deterministic(
            outcome.name, rv, dims=convert_dims(dims) or _share_default_dims(model, latent, rv.ndim)
        )
    _hush_false_alarm(noise, data)
    rv = register(rv, outcome.name, observed=data, dims=convert_dims(dims))
    _reconsider_noise(model, {parent.name for parent in expression.inputs if parent not in noise})
    _renew_replicas(model)
    return rv


def default_dims(latent: Variable, ndim: int) -> tuple[str, ...]:
    """What a trace calls the first axes of a variable without dimensions."""
    return tuple(f"{latent.name}_dim_{axis}" for axis in range(ndim))


def _share_default_dims(model: pm.Model, latent: Variable, ndim: int) -> tuple[str, ...] | None:
    """Dimensions under which an outcome lines up with its latent in a trace, if neither has any."""
    if not ndim or latent not in model.free_RVs or latent.name in model.named_vars_to_dims:
        return None
    for axis, dim in enumerate(default_dims(latent, ndim)):
        if dim not in model.dim_lengths:
            model.add_coord(dim, length=latent.type.shape[axis] or latent.shape[axis])
    return default_dims(latent, ndim)


def observed_outcomes(model: pm.Model) -> list[Variable]:
    """The model's observed variables that are of our distributions."""
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, OutcomeRV)]


def outcome_node(model: pm.Model, variable: Variable) -> Apply | None:
    """The node that makes a variable of the model, if that is of one of our distributions, with or without data."""
    if variable not in model.deterministics:
        return variable.owner if variable in observed_outcomes(model) else None
    node = (variable.owner.inputs[0] if kind(variable) == "ViewOp" else variable).owner
    return node if node is not None and isinstance(node.op, OutcomeRV) and not node.op.has_data else None


def _reconsider_noise(model: pm.Model, parameters: set[str]) -> None:
    """A single row cannot tell its noise from its parameters, until another outcome turns out to share these."""
    for node in (rv.owner for rv in observed_outcomes(model)):
        if parameters.intersection(node.op.noise):
            noise = find_noise(Expression(model, node.inputs[0]), node.op.entries_are_rows)
            node.op.noise = tuple(rv.name for rv in noise)


def _renew_replicas(model: pm.Model) -> None:
    """Give all observed outcomes replicas that share their twins. An old one may depend on the new one's noise."""
    nodes = [rv.owner for rv in observed_outcomes(model)]
    noise = {rv for rv in model.free_RVs if any(rv.name in node.op.noise for node in nodes)}
    replicas = replicate([node.inputs[0] for node in nodes], noise, kept=set(model.basic_RVs) - noise)
    for node, replica in zip(nodes, replicas, strict=True):
        node.inputs[1] = replica


def _hush_false_alarm(latents: list[Variable], data: Variable) -> None:
    """A trace's constant data omit what is observed, so PyMC 6 takes that for changed in every predictive draw."""
    if isinstance(data, SharedVariable) and len(latents) == 1:
        reason = re.escape(f": {latents[0].name!r} (upstream Data/coords changed ({data.name})).")
        warnings.filterwarnings("ignore", f"The following trace variables were implicitly frozen[^:]*{reason}")


def _start_inside(model: pm.Model, latent: Variable, cell: Cell, moving: bool) -> None:
    """Turn the variable behind the latent into a `LatentRV` with this cell. Its distribution stays as it is.

    PyMC shows a starting point and a transform nothing but the inputs of the variable's node, and the user holds the
    variable already: so the variable gets a new node. If the cell is `moving`, the variable moves along with it.
    """
    rv = selected_variable(model, latent)
    if rv is None or not isinstance(model.rvs_to_transforms[rv], PlaceInCell | None) or rv in ancestors(cell):
        return
    if isinstance(rv.owner.op, PartialObservedRV) or not rv.dtype.startswith("float"):
        return
    if isinstance(rv.owner.op, LatentRV):
        draw, *before = rv.owner.inputs
    else:
        draw = unnamed_copy(rv)
        before = [-np.inf, np.inf]
    if latent is not rv:
        numbered = pt.arange(draw.size, dtype=rv.dtype).reshape(draw.shape)
        places = graph_replace(latent, {rv: pt.specify_shape(numbered, rv.type.shape)}).astype("int64").ravel()
        bounds = (
            pt.full(draw.shape, old, dtype="float64").ravel()[places].set(new.ravel()).reshape(draw.shape)
            for old, new in zip(before, cell, strict=True)
        )
        cell = Cell(*(pt.specify_shape(bound, rv.type.shape) for bound in bounds))
    if all(isinstance(leaf, Constant) for leaf in graph_inputs(cell)):
        # Otherwise PyMC would compute it anew for each of its functions, and keep every step of the way in memory.
        cell = Cell(*(pt.constant(present_value(bound)) for bound in cell))
    node = LatentRV.build(draw, *cell).owner
    node.outputs[0] = rv
    rv.owner = node
    rv.index = 0
    if moving and model.rvs_to_transforms[rv] is None:
        # It now has the cutpoints for parents, and they may have been defined after it.
        model.free_RVs.sort(key=lambda other: rv in ancestors([other]))
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, transform=PlaceInCell(node.op.ndim_supp), default_transform=None)
