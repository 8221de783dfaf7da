"""Which variables are fresh: drawn anew or integrated out, and not taken from the fit."""

from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.distributions.wiring.attach import observed_outcomes
from pymc_zigzag.distributions.wiring.dependence import direct_parents
from pymc_zigzag.errors import UnsupportedModelError

Names: TypeAlias = str | Variable | Iterable[str | Variable]


def named_variable(model: pm.Model, key: str | Variable) -> Variable:
    name = key.name if isinstance(key, Variable) else key
    if not isinstance(name, str) or name not in model:
        known = ", ".join(rv.name for rv in model.basic_RVs)
        raise ValueError(f"The model has no variable {name!r}. Its random variables are {known}.")
    return model[name]


def redrawn_variables(model: pm.Model, redraw: Names) -> list[Variable]:
    """The free variables that `redraw` names."""
    keys = [redraw] if isinstance(redraw, str | Variable) else redraw
    found = [named_variable(model, key) for key in keys]
    for variable in found:
        if variable not in model.free_RVs:
            parents = [] if variable in model.basic_RVs else direct_parents(model, variable)
            hint = f" Name the Gaussian ones among {', '.join(rv.name for rv in parents)}." if parents else ""
            raise ValueError(f"`redraw` takes free variables, and {variable.name} is none.{hint}")
    return found


def reached(model: pm.Model, tensors: Sequence[Variable], among: Collection[Variable]) -> list[Variable]:
    """Those `among` some variables that enter the tensors other than through the rest, with parents first."""
    graph = set(ancestors(tensors, blockers=[rv for rv in model.basic_RVs if rv not in among]))
    found = [rv for rv in model.free_RVs if rv in among and rv in graph]
    return sorted(found, key=lambda rv: len(set(found).intersection(ancestors([rv]))))


def fresh_variables(model: pm.Model, nodes: Sequence[Apply], redrawn: Sequence[Variable]) -> list[Variable]:
    """For the outcomes of these nodes: the noise that any prediction redraws, and the `redrawn` that they read."""
    noise = {name for node in (*nodes, *(rv.owner for rv in observed_outcomes(model))) for name in node.op.noise}
    among = {rv for rv in model.free_RVs if rv.name in noise or rv in redrawn}
    fresh = reached(model, [tensor for node in nodes for tensor in (node.inputs[0], *node.inputs[2:])], among)
    for potential in model.potentials:
        if read := [rv.name for rv in direct_parents(model, potential) if rv in fresh]:
            raise UnsupportedModelError(
                f"Cannot redraw {read[0]}, which also enters the potential {potential.name}. Its prior has to be "
                "its own distribution alone."
            )
    return fresh


def require_all_used(model: pm.Model, redrawn: Sequence[Variable], fresh: Collection[Variable], what: str) -> None:
    """Refuse a variable in `redraw` that would change nothing of `what`."""
    for rv in redrawn:
        if rv not in fresh:
            children = [child.name for child in model.free_RVs if rv in direct_parents(model, *child.owner.inputs)]
            hint = f" If it enters through {' or '.join(children)}, name that too." if children else ""
            raise UnsupportedModelError(f"`redraw` names {rv.name}, which does not enter {what} directly.{hint}")
