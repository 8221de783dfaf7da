"""A model's plan and its draws, without the cost of `pm.sample`."""

import re
from functools import partial

import numpy as np
import pymc as pm

from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.hidden.uncover import uncover
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.plan.reader import read_structure
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.steps.base import default_point
from pymc_zigzag.sweep.plan import Plan

# Under these limits a tiny model is read, and shared among threads, as a long one is.
AS_IF_LONG = {
    "graph.proof.predictors._FEWEST_ROWS": 3,
    "graph.proof.predictors._ROWS_PER_COVARIATE": 1,
    "sweep.algebra.design.SHORTEST_BLOCK": 2,
    "sweep.algebra.long_arrays.LONG": 4,
    "sweep.algebra.cutting._PRESORTED": 8,
    "sweep.moves.collapsed.density._DERIVATIVES_PER_RESIDUAL": np.inf,
    "sweep.runtime.thread_pool._LEAST_SHARE": 4,
}
IN_TILES = {"sweep.runtime.layout._TILE": 2}  # no long table has rows that all depend on each other
# And under these it is also respelt, recorded and tuned as a large one is.
AS_IF_LARGE = AS_IF_LONG | {
    "graph.plan.respelling._FEWEST_CORRELATED": 2,
    "graph.plan.respelling._FEWEST_GROUPS": 3,
    "graph.plan.respelling._LARGE_IF_LEARNT": 4,
    "graph.plan.respelling._LARGE_IF_KNOWN": 4,
    "graph.plan.respelling._MANY_SCALES": 4,
    "graph.plan.matrix_rules._LARGEST_WRITTEN_OUT": 3,
    "graph.plan.matrix_rules._LARGEST_SPARSE": 3,
    "graph.plan.expansion._LONGEST_WRITTEN_OUT": 1,
    "sweep.tape.schedule._SHORTEST_VECTOR": 3,
    "sweep.tape.program._FEWEST_TERMS": 4,
    "sweep.moves.parameters.move._FOLLOWING_SHARE": np.inf,
    "sweep.moves.sequential.move._CLEARANCE": 0.2,
    "sweep.moves.collapsed.move._ALWAYS_DENSE": 2,
    "sweep.moves.collapsed.move._DENSE_PER_COST": 0,
    "sweep.moves.collapsed.move._LOPSIDED": 1.5,
    "sweep.moves.collapsed.move._SLOW_SWEEPS": 0,
    "sweep.moves.collapsed.move._WORTH_SWEEPS": 0,
    "sweep.moves.collapsed.move._LITTLE_INFORMATION": np.inf,
}


def heavy(name="t", shape=()):
    """A variable that is not Gaussian in any space."""
    return pm.StudentT(name, nu=5, mu=0.5, shape=shape)


def set_limits(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(f"pymc_zigzag.{name}", value)


def reading_of(model):
    terms = ModelTerms(model)
    uncovered = uncover(terms)
    return read_structure(Search(terms if uncovered is None else uncovered.terms))


def moves_of(model, *forced):
    """Each move's kind, as the first word of its class, and its variables. One that waits is left out."""
    moves = [move for move in Plan(reading_of(model).structure, forced).moves.values() if move.calls]
    kinds = [re.findall("[A-Z][a-z]+", type(move).__name__)[0].lower() for move in moves]
    return [(kind, sorted(move.describe().variables)) for kind, move in zip(kinds, moves, strict=True)]


def start_of(model):
    return default_point(ModelTerms(model))


def log_density(model, point):
    """PyMC's own, in its transformed space."""
    terms = ModelTerms(model)
    densities = [term.density for term in terms.view([], {}).terms]
    return sum(map(np.sum, evaluate(densities, {value: point[value.name] for value in model.value_vars})))


def force(monkeypatch, *kinds):
    """From now on, ZigzagGibbs takes these kinds of move wherever they apply."""
    monkeypatch.setattr("pymc_zigzag.steps.gibbs.model.Plan", partial(Plan, forced=kinds))
