"""Proves that each entry of a tensor is the normal distribution function Φ of something, however that is spelt.

Each error function is replaced by a stand-in for Φ of its argument, and the proof's linear rules read what remains.
An entry has to come out as one stand-in, or as one less one stand-in, with nothing else in it.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.graph.model.logp_terms import ModelTerms, View
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate, present_data
from pymc_zigzag.graph.tensors.ops import kind, pending, real, rebuild

_ROOT_TWO = 2.0**0.5
_GUARD = 1e-15  # a floor or a ceiling this near to 0 or 1 acts only beyond eight standard deviations
_ROUNDING = 1e-15
_SMALL = 100  # entries of a constant that is compared with others


class _Reading(NamedTuple):
    """Entries as constants, plus a matrix times the stand-ins."""

    slopes: Matrix
    constants: np.ndarray


def _merged(graph: Variable, facts: Facts) -> Variable:
    """With the data as constants, and one node for each thing that is computed twice."""
    constants: dict[tuple, Variable] = {}
    memo = present_data(facts.leaves(graph))
    for v in ancestors([graph]):
        if isinstance(v, Constant) and isinstance(v.data, np.ndarray | np.generic | int) and np.size(v.data) <= _SMALL:
            memo[v] = constants.setdefault((v.type, np.asarray(v.data).tobytes()), v)
    nodes: dict[tuple, Apply] = {}
    return rebuild([graph], memo, lambda node: nodes.setdefault((node.op, *node.inputs), node).outputs)[0]


class NormalCdfs:
    """For one tensor of probabilities. `checks` are PyMC's tests of parameters that stood on the way to it."""

    def __init__(self, terms: ModelTerms, p: Variable) -> None:
        self._facts = facts = terms.facts
        self.checks: list[Variable] = []
        p = _merged(p, facts)
        errors = {
            v: v for v in ancestors([p]) if kind(v) in ("Erf", "Erfc") and v.dtype == "float64" and facts.leaves(v)
        }
        inputs = (v for node in pending([p], errors) for v in node.inputs)
        outermost = list(dict.fromkeys(v for v in (p, *inputs) if v in errors))
        self._stand_ins = [pt.tensor(shape=facts.shape(error), dtype="float64") for error in outermost]
        self._arguments = [facts.flat(_ROOT_TWO * real(error.owner.inputs[0])) for error in outermost]
        # An endless cutpoint gives an argument that is infinite at any point. These are the signs of such.
        arguments = terms.from_values(self._arguments)
        nearby, start = (np.concatenate([[], *evaluate(arguments, probe)]) for probe in facts.probes())
        self._endless = np.where(np.isinf(start) & (start == nearby), np.sign(start), 0)
        memo = {}
        for error, stand_in in zip(outermost, self._stand_ins, strict=True):
            facts.stand_in(stand_in, error, always=False)
            memo[error] = 2 * stand_in - 1 if kind(error) == "Erf" else 2 - 2 * stand_in
        self.p = rebuild([p], memo, self._unguarded)[0]

    def _is_about(self, tensor: Variable, ends: tuple[float, ...], within: float) -> bool:
        value = self._facts.constant(tensor)
        return value is not None and any(bool((abs(value - end) <= within).all()) for end in ends)

    def _unguarded(self, node: Apply) -> list[Variable] | None:
        """Without what only keeps a probability off exactly 0 and 1."""
        output = node.outputs[0]
        name = kind(output)
        facts = self._facts
        if facts.leaves(output).isdisjoint(self._stand_ins):
            return None
        if name == "CheckParameterValue" and facts.leaves_of(node.inputs[1:]).isdisjoint(self._stand_ins):
            self.checks.append(node.op(real(0), *node.inputs[1:]))
            return node.inputs[:1]
        if name == "Switch" and kind(node.inputs[0]) == "EQ":
            test, instead, kept = node.inputs
            tested, end = test.owner.inputs
            is_guard = any(self._is_about(end, (e,), 0) and self._is_about(instead, (e,), _GUARD) for e in (0, 1))
            return [kept] if tested is kept and is_guard else None
        if name in ("Clip", "Maximum", "Minimum"):
            kept, *limits = node.inputs if name == "Clip" or facts.leaves(node.inputs[0]) else node.inputs[::-1]
            ends = {"Clip": (0, 1), "Maximum": (0,), "Minimum": (1,)}[name]
            is_guard = all(self._is_about(limit, (end,), _GUARD) for limit, end in zip(limits, ends, strict=True))
            is_same = facts.shape(kept) == facts.shape(output)
            return [kept] if is_guard and is_same and self.arguments(kept) is not None else None
        return None

    def _read(self, tensor: Variable) -> _Reading | None:
        facts = self._facts
        if not self._stand_ins or not facts.leaves(tensor) <= set(self._stand_ins):
            return None
        reader = Proof(facts, View([], self._stand_ins, [], [], []))
        slopes = reader.form(tensor)
        if not (reader.is_affine(slopes).all() and slopes.values.is_numeric):
            return None
        is_endless = self._endless[slopes.columns] != 0
        settled = np.bincount(slopes.rows, slopes.values.scale * (self._endless[slopes.columns] > 0), slopes.height)
        return _Reading(slopes.keep(~is_endless), facts.value(reader.at_zero(tensor)).ravel() + settled)

    def arguments(self, tensor: Variable) -> Variable | None:
        """The raveled t with tensor = Φ(t), for one that is computed from `p`. None unless all entries have one."""
        found = self._read(tensor)
        if found is None or (found.slopes.counts != 1).any():
            return None
        slopes = found.slopes.values.scale
        signs = np.sign(slopes)
        if (abs(slopes - signs) > _ROUNDING).any() or (abs(found.constants - (signs < 0)) > _ROUNDING).any():
            return None
        whole = self._arguments[0] if len(self._arguments) == 1 else pt.concatenate(self._arguments)
        return real(signs) * self._facts.picked(whole, found.slopes.columns)

    def is_one(self, tensor: Variable) -> bool:
        found = self._read(tensor)
        return found is not None and not found.slopes.rows.size and bool((abs(found.constants - 1) <= _ROUNDING).all())
