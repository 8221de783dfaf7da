"""Which entries of a model's free variables enter which entries of an expression."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce

from pymc_zigzag.distributions.symbolic import present_shape, specimen
from pymc_zigzag.graph.model.labelled import lowered, stand_ins_for
from pymc_zigzag.graph.model.logp_terms import View
from pymc_zigzag.graph.proof import linear_rules
from pymc_zigzag.graph.proof.prover import Proof, deep_recursion
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.analysis import Facts
from pymc_zigzag.graph.tensors.ops import Shape

_MAY_BE_AFFINE = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Switch"}


class Links(NamedTuple):
    """How one variable enters an expression. Both are raveled."""

    pattern: scipy.sparse.csr_array  # (entry of the expression, entry of the variable)
    unread: np.ndarray  # the entries that pass through an operation such as `scan`, and may depend on all of it

    @property
    def touched(self) -> np.ndarray:
        """For each entry of the expression, whether the variable enters it."""
        return (np.diff(self.pattern.indptr) > 0) | self.unread


def direct_parents(model: pm.Model, *expressions: Variable) -> list[Variable]:
    """The model's random variables that enter the expressions other than through another."""
    reached = set(ancestors(expressions, blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in reached]


class Expression:
    """A tensor that is made of a model's random variables, and how the free ones enter it."""

    def __init__(self, model: pm.Model, tensor: Variable) -> None:
        self.model = model
        self.tensor = tensor
        parents = direct_parents(model, tensor)
        # In `graph` each free variable has a stand-in with its name, and each observed one its data.
        self.inputs: dict[Variable, Variable] = {}
        self._replacements = {rv: model.rvs_to_values[rv] for rv in parents}
        for rv in parents:
            if rv in model.free_RVs:
                self.inputs[rv], self._replacements[rv] = stand_ins_for(rv)
        self._links: dict[Variable, Links] = {}

    @cached_property
    def shape(self) -> Shape:
        return present_shape(self.tensor)

    @cached_property
    def graph(self) -> Variable:
        """The tensor in the terms that the proof reads."""
        [graph] = ops.rebuild([self.tensor], dict(self._replacements), ops.skip_checks)
        return self._facts.plain(lowered(graph))

    @cached_property
    def _facts(self) -> Facts:
        return Facts({stand_in: _some_value(rv) for rv, stand_in in self.inputs.items()})

    def links(self, rv: Variable) -> Links:
        """How one of the `inputs` enters."""
        if rv is self.tensor:
            size = math.prod(self.shape)
            return Links(scipy.sparse.eye_array(size, dtype=bool, format="csr"), np.zeros(size, bool))
        if rv not in self._links:
            reader = _PatternReader(self._facts, [self.inputs[rv]])
            with deep_recursion():
                form = reader.form(self.graph)
            read = form.keep(form.columns < reader.size)
            entries = np.ones(read.rows.size, bool), (read.rows, read.columns)
            pattern = scipy.sparse.csr_array(entries, (form.height, reader.size))
            self._links[rv] = Links(pattern, ~reader.is_affine(form))
        return self._links[rv]

    def slopes(self, rvs: Sequence[Variable]) -> tuple[Matrix, np.ndarray]:
        """The coefficients of some of the `inputs`, raveled and joined, and which entries are affine in them."""
        proof = Proof(self._facts, View([], [self.inputs[rv] for rv in rvs], [], [], []))
        with deep_recursion():
            form = proof.form(self.graph)
        return form, proof.is_affine(form)


def _some_value(rv: Variable) -> np.ndarray:
    """The proof evaluates a graph only to learn its shapes, so any value does that raises no error."""
    value = specimen(rv)
    return np.ones(present_shape(rv), rv.type.dtype) if value is None else value


class _PatternReader(Proof):
    """Reads affine forms as the proof does, and any other entry as some combination of the entries that enter it."""

    def __init__(self, facts: Facts, variables: list[Variable]) -> None:
        self._forms: dict[Variable, Matrix] = {}
        self._weights = np.random.default_rng(0)  # arbitrary, so that nothing cancels by accident
        super().__init__(facts, View([], variables, [], [], []))

    def form(self, variable: Variable) -> Matrix:
        if variable.owner is None or not self.depends(variable):
            return super().form(variable)
        if variable not in self._forms:
            self._forms[variable] = self._pattern(variable)
        return self._forms[variable]

    def _pattern(self, variable: Variable) -> Matrix:
        shape = self.facts.shape(variable)
        inputs = variable.owner.inputs
        name = ops.kind(variable)
        if ops.is_elementwise(variable):
            if name in _MAY_BE_AFFINE and variable.dtype != "bool":
                form = super().form(variable)
                if self.is_affine(form).all():
                    return form
            parts = [self._blurred(parent).take(ops.spread(self.facts.shape(parent), shape)) for parent in inputs]
            return Matrix.total(self.facts.size(variable), parts)
        if name != "Sum" and (name == "Argmax" or isinstance(variable.owner.op, CAReduce)):
            into = ops.groups(self.facts.shape(inputs[0]), ops.reduced_axes(variable))
            return self._blurred(inputs[0]).merged(into, self.facts.size(variable))
        if variable.dtype == "bool" and name == "SpecifyShape":
            return self.form(inputs[0])
        if variable.dtype == "bool" and ops.moved_inputs(variable):
            sources, move = linear_rules.mover(self, variable)
            return move([self.form(source) for source in sources])
        return super().form(variable)

    def _blurred(self, variable: Variable) -> Matrix:
        form = self.form(variable)
        return Matrix.of(form.height, form.rows, form.columns).times(self._weights.uniform(1, 2))
