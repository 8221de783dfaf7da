"""A model's log density, term by term, with the variables of a block in the space of our choice."""

import copy
import gc
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.graph.model.gaussian_rvs import Gaussian, Law, as_gaussian, gaussian_law
from pymc_zigzag.graph.model.labelled import is_labelled, lowered, stand_ins_for, unlabelled
from pymc_zigzag.graph.model.transform_ranges import transform_range
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate, is_data
from pymc_zigzag.graph.tensors.ops import kind, real, rebuild

Tree = TypeVar("Tree")


class Term(NamedTuple):
    """One summand of the model's log density."""

    name: str  # of the variable or the potential that it comes from
    density: Variable
    gaussian: Gaussian | None = None  # the same density, if it is a known one


class Unknown(NamedTuple):
    """A free variable. The graphs are functions of the `own` of each variable, and of this one's `tensor`."""

    name: str
    value: Variable  # PyMC's value variable, in its transformed space
    tensor: Variable  # `value` itself, or a plain placeholder for it if it has labelled dimensions
    own: Variable  # the variable before any transform; `tensor` if there is none
    backward: Variable  # `own`, from `tensor`
    forward: Variable  # `tensor`, from `own`
    log_jacobian: Variable | None = None
    walls: Variable | None = None  # a log density that is -inf outside the transform's range, if that is known

    @property
    def is_discrete(self) -> bool:
        return not self.value.dtype.startswith("float")


class View(NamedTuple):
    """The log density as a function of `variables`, which stand for a block, and of the other value variables."""

    unknowns: list[Unknown]
    variables: list[Variable]
    terms: list[Term]
    ranges: list[Term]  # walls that PyMC's density leaves to the transforms
    forward: list[Variable]  # the block's value variables

    def map(self, function: Callable[[Variable], Variable]) -> "View":
        """With the function applied to every graph in `terms`, `ranges` and `forward`."""

        def apply(tree: Tree) -> Tree:
            if isinstance(tree, tuple):
                return cast(Tree, type(tree)(*map(apply, tree)))
            return function(tree) if isinstance(tree, Variable) else tree

        return self._replace(
            terms=[apply(term) for term in self.terms],
            ranges=[apply(term) for term in self.ranges],
            forward=[function(graph) for graph in self.forward],
        )


class ModelTerms:
    """The terms of a model's log density. It is built once for a model, however many blocks are tried."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.facts = Facts(initial_point(model))
        self.data: set[Variable] = set()  # shapes are constants here, so none of these may change its shape
        self.summed_out: list[Unknown] = []  # see `sum_out`
        self.dropped: list[Term] = []  # see `without`
        self.hidden: list[Unknown] = []  # see `with_hidden`
        self._own = {
            rv: value if model.rvs_to_transforms.get(rv) is None else rv.type(rv.name)
            for rv, value in model.rvs_to_values.items()
        }
        self._plain_twins: dict[Variable, Variable] = {}
        self._relabelled_twins: dict[Variable, Variable] = {}
        for variable in {*model.value_vars, *(self._own[rv] for rv in model.free_RVs)}:
            if is_labelled(variable):
                self._plain_twins[variable], self._relabelled_twins[variable] = stand_ins_for(variable)
        self.unknowns = [self._unknown(rv) for rv in model.free_RVs]
        densities = transformed_conditional_logp(model.basic_RVs, rvs_to_values=self._own, rvs_to_transforms={})
        self._terms = [self._term(rv, density) for rv, density in zip(model.basic_RVs, densities, strict=True)]
        self._terms += [Term(potential.name, self.in_own_space(potential)) for potential in model.potentials]
        gc.collect(0)  # PyMC's discarded graphs are full of cycles, and hold constants as long as the data
        self.facts.keep_constants_of([term.density for term in self._terms])

    def _plain(self, graph: Variable) -> Variable:
        graph = lowered(graph, self._relabelled_twins)
        self.data.update(filter(is_data, self.facts.leaves(graph)))
        return self.facts.plain(graph)

    def in_own_space(self, graph: Variable) -> Variable:
        graph = unlabelled(graph) if isinstance(graph, Variable) else pt.as_tensor(graph)
        return self._plain(replace_rvs_by_values([graph], rvs_to_values=self._own)[0])

    def _unknown(self, rv: Variable) -> Unknown:
        value = self.model.rvs_to_values[rv]
        tensor = self._plain_twins.get(value, value)
        if tensor is not value:
            self.facts.stand_in(tensor, unlabelled(value), always=False)
        transform = self.model.rvs_to_transforms.get(rv)
        if transform is None:
            return Unknown(rv.name, value, tensor, own=tensor, backward=tensor, forward=tensor)
        inputs = rv.owner.inputs
        own = self._plain_twins.get(self._own[rv], self._own[rv])
        backward = self.in_own_space(transform.backward(value, *inputs))
        tests = transform_range(transform, self._own[rv], *inputs)
        self.facts.stand_in(own, backward, always=tests is None)
        log_jacobian = self.in_own_space(transform.log_jac_det(value, *inputs))
        if tests is None:
            return Unknown(rv.name, value, tensor, own, backward, tensor, log_jacobian)
        drops = (pt.switch(unlabelled(test), 0.0, -np.inf).sum() for test in tests)
        walls = self.in_own_space(pt.add(real(0), *drops))
        forward = self.in_own_space(transform.forward(self._own[rv], *inputs))
        return Unknown(rv.name, value, tensor, own, backward, forward, log_jacobian, walls)

    def _term(self, rv: Variable, density: Variable) -> Term:
        density = self._plain(density)
        node = rv.owner
        value = self._own[rv]
        transform = self.model.rvs_to_transforms.get(rv)
        keeps_equalities = getattr(transform, "keeps_equalities", getattr(transform, "name", None) == "zerosum")
        if keeps_equalities and kind(density) == "CheckParameterValue":
            density = density.owner.inputs[0]  # the transform meets them, but not in exact arithmetic
        if isinstance(node.op, PartialObservedRV):
            whole, missing = node.inputs[:2]
            seen, unseen = node.outputs[:2]
            if rv is seen and not node.op.ndim_supp and not unseen.dtype.startswith("float"):
                # PyMC computes all entries and then picks these, so they only seem to depend on the missing ones.
                imputed = self._own[unseen]
                density = rebuild([density], {imputed: pt.constant(self.facts.start[imputed], dtype=imputed.dtype)})[0]
            if rv is not seen or not node.op.ndim_supp:
                return Term(rv.name, density)
            node = whole.owner
            value = pt.zeros(missing.shape)[missing].set(unseen)[~missing].set(seen)
        if (law := gaussian_law(node.op, *node.inputs)) is None:
            return Term(rv.name, density)
        law = Law(*(None if part is None else self.in_own_space(part) for part in law))
        return Term(rv.name, density, as_gaussian(self.facts, self.in_own_space(value), law))

    def can_sum_out(self, unknown: Unknown) -> bool:
        """Whether it is discrete, has no children, and has one of PyMC's distributions, which sum to one."""
        op = self.model[unknown.name].owner.op
        is_pymcs = type(op).__module__.startswith(("pymc.", "pytensor.")) and "Custom" not in type(op).__name__
        return unknown.is_discrete and is_pymcs and self.is_childless(unknown)

    def is_childless(self, unknown: Unknown) -> bool:
        """PyMC computes a distribution's observed and missing entries together, which makes neither a child."""
        node = self.model[unknown.name].owner
        own = (
            {output.name for output in node.outputs}
            if isinstance(node.op, PartialObservedRV) and not node.op.ndim_supp
            else set()
        )
        others = [term.density for term in self._terms if term.name not in {unknown.name, *own}]
        others += [other.backward for other in self.unknowns if other is not unknown]
        return unknown.own not in self.facts.leaves_of(others)

    def sum_out(self, unknown: Unknown) -> None:
        """Take a variable that passes `can_sum_out` out of all later views.

        Whoever samples with such a view has to draw the variable afresh afterwards, by `prior_draw`.
        """
        self.summed_out.append(unknown)
        self._terms = [
            Term(term.name, parameter_checks(term.density, unknown.own)) if term.name == unknown.name else term
            for term in self._terms
        ]

    def prior_draw(self, unknown: Unknown) -> Variable:
        """A draw of the variable given its parents, from their value variables and from random generators."""
        rv = self.model[unknown.name]
        return self.from_values([self.in_own_space(rv.owner.clone().outputs[rv.index])])[0]

    @property
    def own_terms(self) -> list[Term]:
        """As functions of each variable's `own`, and without Jacobians."""
        return self._terms

    def parameters_of(self, unknown: Unknown) -> list[Variable]:
        """The inputs of its distribution that are tensors, after its generator and its size."""
        return [self.in_own_space(tensor) for tensor in self.model[unknown.name].owner.inputs[2:]]

    def law_of(self, unknown: Unknown) -> Law | None:
        node = self.model[unknown.name].owner
        law = gaussian_law(node.op, *node.inputs)
        return None if law is None else Law(*(None if part is None else self.in_own_space(part) for part in law))

    def respelt(self, unknown: Unknown, prior: Term, replacements: dict[Variable, Variable]) -> "ModelTerms":
        """A copy in which a variable has a new `own`, with this prior. `replacements` write the other terms in it."""
        self.facts.stand_in(unknown.own, unknown.backward, always=False)
        others = View([], [], [term for term in self._terms if term.name != unknown.name], [], [])
        memo = dict(replacements)
        twin = copy.copy(self)
        twin.unknowns = [*(other for other in self.unknowns if other.name != unknown.name), unknown]
        twin._terms = [*others.map(lambda graph: rebuild([graph], memo)[0]).terms, prior]
        return twin

    def own_value(self, rv: Variable) -> Variable:
        """A variable's data, or its `own`."""
        return self.in_own_space(self._own[rv])

    def with_hidden(
        self, hidden: list[Unknown], replaced: set[str], added: list[Term], missing: list[Unknown]
    ) -> "ModelTerms":
        """A copy with variables that the model does not have, some terms in place of others, and some summed out."""
        twin = copy.copy(self)
        twin.facts = self.facts.with_start({u.value: np.zeros(u.value.type.shape) for u in hidden})
        twin.hidden = hidden
        twin.unknowns = [*hidden, *self.unknowns]
        twin.summed_out = [*self.summed_out, *missing]
        twin._terms = [term for term in self._terms if term.name not in replaced]
        twin._terms += [Term(term.name, twin._plain(term.density)) for term in added]
        return twin

    def without(self, summed_out: list[Unknown]) -> "ModelTerms":
        """A copy with these variables summed out, whose terms are then `dropped`."""
        twin = copy.copy(self)
        twin.summed_out = summed_out
        twin.dropped = [term for term in self._terms if any(term.name == unknown.name for unknown in summed_out)]
        twin._terms = [term for term in self._terms if all(term is not other for other in twin.dropped)]
        return twin

    def _substitution(self, kept: Sequence[Variable]) -> dict[Variable, Variable]:
        """A memo that writes each placeholder, all but those `kept`, in terms of the value variables."""
        memo: dict[Variable, Variable] = {}
        for unknown in self.unknowns:
            if unknown.tensor is not unknown.value and unknown.tensor not in kept:
                memo[unknown.tensor] = unlabelled(unknown.value)
            if unknown.own is not unknown.tensor and unknown.own not in kept:
                memo[unknown.own] = rebuild([unknown.backward], memo)[0]
        return memo

    def from_values(self, graphs: Sequence[Variable]) -> list[Variable]:
        """The graphs as functions of PyMC's value variables."""
        return rebuild(graphs, self._substitution([]))

    def view(self, block: Sequence[Unknown], in_own_space: Mapping[str, bool]) -> View:
        """The terms as functions of a block, each of whose variables is taken before or after its transform."""
        own = {u.name: u for u in block if in_own_space[u.name] and u.walls is not None}
        variables = [unknown.own if unknown.name in own else unknown.tensor for unknown in block]
        jacobians = [
            Term(u.name, u.log_jacobian) for u in self.unknowns if u.log_jacobian is not None and u.name not in own
        ]
        view = View(
            unknowns=list(block),
            variables=variables,
            terms=self._terms + jacobians,
            ranges=[Term(unknown.name, unknown.walls) for unknown in own.values()],
            forward=[unknown.forward if unknown.name in own else unknown.tensor for unknown in block],
        )
        memo = self._substitution(variables)
        return view.map(lambda graph: rebuild([graph], memo)[0])


def parameter_checks(density: Variable, value: Variable) -> Variable:
    """A discrete log density after summing over `value`: zero, or -inf where its parameters are invalid."""
    checks = [v.owner for v in ancestors([density]) if kind(v) == "CheckParameterValue"]
    of_parameters = [node for node in checks if value not in ancestors(node.inputs[1:])]
    return pt.add(real(0), *(node.op(real(0), *node.inputs[1:]) for node in of_parameters))


def initial_point(model: Model) -> dict[Variable, np.ndarray]:
    """PyMC's initial point, without compiling it."""
    if not model.free_RVs:
        return {}
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    starts = evaluate([lowered(graph) for graph in graphs], {})
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    return {value: np.asarray(start, value.dtype) for value, start in zip(values, starts, strict=True)}
