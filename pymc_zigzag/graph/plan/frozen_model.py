"""A model with its data held at their present values, which makes them numbers in the plan."""

import copy
from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.model.logp_terms import ModelTerms, Unknown, View
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.tensors.analysis import present_data
from pymc_zigzag.graph.tensors.ops import kind, real, rebuild


class FrozenModel:
    """It takes over what the search has proved of single variables."""

    def __init__(self, search: Search) -> None:
        self.terms = terms = search.terms
        self.facts = terms.facts
        self._in_own_space = dict(search.in_own_space)
        self._verdicts = dict.fromkeys(search.in_own_space, True)
        if not terms.data:  # with their values known, more may be proved
            self._verdicts |= dict.fromkeys(search.not_gaussian, False)
        self._frozen = present_data(terms.data)
        self._placeholders = {u.value: u.tensor for u in terms.unknowns if u.tensor is not u.value}

    def respelt(self, terms: ModelTerms, name: str) -> "FrozenModel":
        """With other terms, in which one variable has a new space of its own."""
        twin = copy.copy(self)
        twin.terms = terms
        twin._in_own_space = self._in_own_space | {name: True}
        twin._verdicts = {other: verdict for other, verdict in self._verdicts.items() if verdict}
        return twin

    def freeze(self, graph: Variable) -> Variable:
        """With constants in place of the data, and plain placeholders in place of labelled variables."""
        return rebuild([graph], self._frozen, self._unlabel)[0]

    def _unlabel(self, node: Apply) -> list[Variable] | None:
        placeholder = self._placeholders.get(node.inputs[0]) if node.inputs else None
        return None if placeholder is None else [placeholder]

    def prove(self, unknowns: Sequence[Unknown]) -> Proof:
        view = self.terms.view(unknowns, self._in_own_space)
        return Proof(self.facts, self._prepared(view), has_predictors=True)

    def _prepared(self, view: View) -> View:
        facts = self.facts
        block = frozenset(view.variables)
        memo: dict[Variable, Variable] = {}

        def square_apart(node: Apply) -> list[Variable] | None:
            """(r / s)² as r² / s², so that a scale goes into the precision and not into the residual."""
            output = node.outputs[0]
            is_square = kind(output) == "Sqr" or (kind(output) == "Pow" and facts.everywhere(pt.eq(node.inputs[1], 2)))
            if not is_square or kind(node.inputs[0]) not in ("TrueDiv", "Mul") or output.dtype != "float64":
                return None
            base = node.inputs[0].owner
            moving = [not block.isdisjoint(facts.leaves(operand)) for operand in base.inputs]
            if sum(moving) != 1 or facts.shape(output) != facts.shape(node.inputs[0]):
                return None
            return [base.op(*(pt.sqr(real(operand)) for operand in base.inputs))]

        return view.map(lambda graph: rebuild([self.freeze(graph)], memo, square_apart)[0])

    def size(self, unknown: Unknown) -> int:
        return self.facts.size(unknown.tensor)

    def is_gaussian(self, unknown: Unknown) -> bool:
        """Given all the others: in its own space or, failing that, in PyMC's. Later proofs use that space."""
        if unknown.name in self._verdicts:
            return self._verdicts[unknown.name]
        for own in (True, False) if unknown.walls is not None else (False,):
            self._in_own_space[unknown.name] = own
            if not self.prove([unknown]).obstacles:
                return True
        return False

    def prove_transformed(self, unknown: Unknown) -> Proof:
        """Of one variable, in PyMC's space."""
        view = self.terms.view([unknown], {unknown.name: False})
        return Proof(self.facts, self._prepared(view), has_predictors=True)
