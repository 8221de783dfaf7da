"""Puts the hidden latents back among a model's terms.

An outcome's likelihood is the mass of its latents within their bounds. So with the latents integrated out, the new
terms are the model's own, and a chain on both has the model's posterior for the user's variables.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from scipy import special, stats

from pymc_zigzag.graph.hidden.families import HiddenLatents, Outcomes, hidden_latents, may_hide_latents
from pymc_zigzag.graph.model.logp_terms import ModelTerms, Term, Unknown
from pymc_zigzag.graph.proof.prover import deep_recursion
from pymc_zigzag.graph.proof.symbolic_matrix import TooLargeError
from pymc_zigzag.graph.tensors.analysis import evaluate, is_data
from pymc_zigzag.graph.tensors.ops import named_input, real

_TOLERANCE = 1e-5  # in an outcome's log likelihood
_LEAST_COMPARED = -18.0  # a smaller one may have lost its digits in the model's own formula


class Uncovered(NamedTuple):
    terms: ModelTerms  # with the latents, and without the missing outcomes
    notes: list[str]


def _outcomes(terms: ModelTerms, rv: Variable) -> Outcomes | None:
    """The entries that a variable stands for, with its data or else its start. None unless they may hide latents."""
    facts = terms.facts
    node = rv.owner
    is_part = isinstance(node.op, PartialObservedRV)
    whole = node.inputs[0].owner if is_part else node
    if not may_hide_latents(whole):
        return None
    value = terms.own_value(rv)
    if rv in terms.model.observed_RVs and not all(map(is_data, facts.leaves(value))):
        return None
    values = np.asarray(facts.value(value))
    if not is_part:
        return Outcomes(whole, values.shape, np.arange(values.size), values.ravel())
    is_missing = facts.value(terms.in_own_space(node.inputs[1]))
    return Outcomes(whole, is_missing.shape, np.flatnonzero(is_missing == (rv is node.outputs[1])), values.ravel())


def _agrees(terms: ModelTerms, name: str, latents: HiddenLatents, count: int) -> bool:
    """Whether their mass is the model's own likelihood at two points, to catch our own mistakes."""
    [density] = (term.density for term in terms.own_terms if term.name == name)
    graphs = terms.from_values([density, latents.mean, latents.deviation, latents.lower, latents.upper, latents.rest])
    for probe in terms.facts.probes():
        theirs, mean, deviation, lower, upper, rest = evaluate(graphs, probe)
        with np.errstate(all="ignore"):
            a, b = (lower - mean) / deviation, (upper - mean) / deviation
            masses = np.log(np.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a)))
            logs = np.where(lower == upper, stats.norm.logpdf(lower, mean, deviation), masses)
            ours = np.bincount(latents.owners, logs, count) + rest
            is_compared = np.isfinite(theirs.ravel()) & (np.fmax(ours, theirs.ravel()) > _LEAST_COMPARED)
            if not (abs(ours - theirs.ravel()) < _TOLERANCE)[is_compared].all():
                return False
    return True


def _latents_of(terms: ModelTerms, rv: Variable) -> HiddenLatents | None:
    try:
        outcomes = _outcomes(terms, rv)
        latents = None if outcomes is None or not outcomes.entries.size else hidden_latents(terms, outcomes)
    except TooLargeError:
        return None
    if outcomes is None or latents is None or not latents.owners.size:
        return None
    return latents if _agrees(terms, rv.name, latents, outcomes.entries.size) else None


def _as_terms(name: str, latents: HiddenLatents) -> tuple[Unknown, list[Term]]:
    z = named_input(f"the latents of {name}", latents.owners.shape)
    prior = pm.logp(pm.Normal.dist(latents.mean, latents.deviation), z)
    walls = pt.switch((z >= latents.lower) & (z <= latents.upper), real(0), -np.inf)
    unknown = Unknown(z.name, value=z, tensor=z, own=z, backward=z, forward=z)
    return unknown, [Term(name, graph) for graph in (prior, walls, latents.rest, *latents.checks)]


def _missing(terms: ModelTerms) -> dict[Unknown, list[Term]]:
    """Free outcomes of such kinds that nothing reads, each with what is left of its term once it is summed out."""
    found = {}
    for unknown in filter(terms.is_childless, terms.unknowns):
        rv = terms.model[unknown.name]
        if unknown.own is unknown.value and (outcomes := _outcomes(terms, rv)) is not None:
            start = outcomes.values if unknown.is_discrete else None
            # Any outcome shows what the distribution requires of its parameters.
            latents = None if start is None else hidden_latents(terms, outcomes._replace(values=0 * start))
            if latents is not None or (start is None and isinstance(rv.owner.op, PartialObservedRV)):
                found[unknown] = [Term(unknown.name, check) for check in (latents.checks if latents else [])]
    return found


def why_unused(reason: Exception) -> str:
    return f"The latents that the outcomes hide are of no use, since {reason}."


def uncover(terms: ModelTerms) -> Uncovered | None:
    """None if the model hides no latent. `terms` stay as they are."""
    with deep_recursion():
        found = {rv.name: latents for rv in terms.model.observed_RVs if (latents := _latents_of(terms, rv)) is not None}
        if not found:
            return None
        missing = _missing(terms)
        hidden = dict(_as_terms(name, latents) for name, latents in found.items())
        replaced = {*found, *(unknown.name for unknown in missing)}
        added = [term for own in (*hidden.values(), *missing.values()) for term in own]
        twin = terms.with_hidden(list(hidden), replaced, added, list(missing))
    notes = [
        f"{name} is {latents.words}. ZigzagGibbs adds its latents, and keeps them out of the trace."
        for name, latents in found.items()
    ]
    return Uncovered(twin, notes)
