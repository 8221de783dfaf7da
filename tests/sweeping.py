"""A model's plan and its draws, without the cost of `pm.sample`."""

import numpy as np

from pymc_zigzag.graph.blocks.search import search
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.plan.reader import read_structure
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.steps.base import default_point
from pymc_zigzag.sweep.plan import Plan


def reading_of(model):
    return read_structure(search(model))


def moves_of(model):
    """Each move's variables, and the first word of its kernel's name."""
    plan = Plan(reading_of(model).structure)
    moves = [(choice.kernel.name.lower(), sorted(group.name for group in choice.groups)) for choice in plan.choices]
    return moves + [("leapfrog", sorted(plan.structure.parameter_names))] * plan.has_leapfrog


def start_of(model):
    return default_point(ModelTerms(model))


def log_density(model, point):
    """PyMC's own, in its transformed space."""
    terms = ModelTerms(model)
    densities = [term.density for term in terms.view([], {}).terms]
    return sum(map(np.sum, evaluate(densities, {value: point[value.name] for value in model.value_vars})))
