"""A model's plan and its draws, without the cost of `pm.sample`."""

import re
from functools import partial

import numpy as np

from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.plan.reader import read_structure
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.steps.base import default_point
from pymc_zigzag.sweep.plan import Plan


def reading_of(model):
    return read_structure(Search(model))


def moves_of(model, *forced):
    """Each move's kind, as the first word of its class, and its variables."""
    moves = Plan(reading_of(model).structure, forced).moves.values()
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
