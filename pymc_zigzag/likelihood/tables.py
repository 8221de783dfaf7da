"""The terms of a model that may constrain a latent, each as a table whose entries are linked to the latent's."""

from typing import NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.distributions.outcomes import OutcomeRV
from pymc_zigzag.distributions.wiring.dependence import Expression, direct_parents
from pymc_zigzag.distributions.wiring.noise import find_noise
from pymc_zigzag.graph.tensors.ops import kind, rebuild, skip_checks

_JUMPS = {"Sign", "Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Argmax"}  # beside comparisons


class Table(NamedTuple):
    """For an outcome of ours its latent, and for a term in plain PyMC its log density, entry by entry."""

    term: Variable  # the observed variable or the potential
    expression: Expression
    dims: tuple[str, ...]  # of the leading axes, as far as the model has any
    entries_are_rows: bool  # as in `OutcomeRV`
    noise: list[Variable]  # the latents among its variables; the others are parameters

    @property
    def is_ours(self) -> bool:
        return self.term.owner is not None and isinstance(self.term.owner.op, OutcomeRV)

    @property
    def is_potential(self) -> bool:
        return self.term in self.expression.model.potentials


def tables_of(model: pm.Model, term: Variable) -> list[Table]:
    """One table, unless the term is a potential that sums several. The model has to be without transforms."""
    entries_are_rows = True
    if term in model.potentials:
        tensors = _unsummed(model, term) or [term]
    elif isinstance(term.owner.op, OutcomeRV):
        tensors = term.owner.inputs[:1]
        entries_are_rows = term.owner.op.entries_are_rows
    else:
        tensors = [_log_density(model, term)]
    dims = tuple(model.named_vars_to_dims.get(term.name, ()))
    expressions = [Expression(model, tensor) for tensor in tensors]
    return [Table(term, found, dims, entries_are_rows, find_noise(found, entries_are_rows)) for found in expressions]


def may_constrain(model: pm.Model, term: Variable) -> bool:
    """Whether a term in plain PyMC is a discrete outcome, or has a jump that depends on a free variable."""
    if term not in model.potentials and not term.dtype.startswith("float"):
        return True
    graph = ancestors([term if term in model.potentials else _log_density(model, term)], blockers=model.basic_RVs)
    jumps = (v for v in graph if getattr(v.type, "dtype", None) == "bool" or kind(v) in _JUMPS)
    return _is_free(model, *jumps)


def _log_density(model: pm.Model, observed: Variable) -> Variable:
    """Entry by entry, in terms of the random variables, and without the checks of parameters."""
    [density] = model.logp([observed], sum=False)
    return rebuild([density], {model.rvs_to_values[rv]: rv for rv in model.free_RVs}, skip_checks)[0]


def _is_free(model: pm.Model, *tensors: Variable) -> bool:
    return any(rv in model.free_RVs for rv in direct_parents(model, *tensors))


def _unsummed(model: pm.Model, potential: Variable) -> list[Variable]:
    """The potential or, if it is one number, the nearest tensors of free variables that it is computed from."""
    arrays = [variable for variable in ancestors([potential]) if getattr(variable.type, "ndim", 0)]
    reached = set(ancestors([potential], blockers=[*arrays, *model.basic_RVs]))
    nearest = [array for array in arrays if array in reached and _is_free(model, array)]
    if not nearest:
        return []
    # Beside those it may constrain a single number, which is a latent unless it is another variable's parameter.
    compared = [direct_parents(model, v) for v in reached if getattr(v.type, "dtype", None) == "bool"]
    parameters = set(ancestors([tensor for rv in model.basic_RVs for tensor in rv.owner.inputs]))
    return nearest + [rv for rv in model.free_RVs if [rv] in compared and not rv.ndim and rv not in parameters]
