"""Which products of data with the block get columns of their own, as `language.py` describes."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.model.logp_terms import View
from pymc_zigzag.graph.proof.language import Context, Predictor
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.tensors.analysis import Facts, is_data
from pymc_zigzag.graph.tensors.ops import is_tensor, kind, pending
from pymc_zigzag.sweep.algebra.long_arrays import counting

_FEWEST_ROWS = 1000
_ROWS_PER_COVARIATE = 4  # a squarer matrix is more likely the root of a covariance
_LEAST_FILLED = 0.25  # a matrix with fewer entries that are not zero is read as a sparse one


def design_side(facts: Facts, product: Variable) -> int | None:
    """Which factor of a product is a tall and dense matrix of data, if one is."""
    if kind(product) != "Dot" or product.ndim > 2 or not all(map(is_tensor, product.owner.inputs)):
        return None
    for side, factor in enumerate(product.owner.inputs):
        if factor.ndim != 2 or not all(map(is_data, facts.leaves(factor))):
            continue
        rows, covariates = facts.shape(factor)[:: -1 if side else 1]
        if covariates > 1 and rows >= max(_FEWEST_ROWS, _ROWS_PER_COVARIATE * covariates):
            numbers = facts.value(factor)
            if np.count_nonzero(numbers) >= _LEAST_FILLED * numbers.size and np.isfinite(numbers).all():
                return side
    return None


def large_products(facts: Facts, view: View) -> list[Variable]:
    graphs = [term.density if term.gaussian is None else term.gaussian.residual for term in view.terms + view.ranges]
    outputs = (node.outputs[0] for node in pending(graphs, {}))
    products = (v for v in outputs if kind(v) == "Dot" and not facts.leaves(v).isdisjoint(view.variables))
    return [product for product in products if design_side(facts, product) is not None]


def as_predictor(context: Context, product: Variable) -> Matrix | None:
    """The form of a product that has columns set aside, unless its other factor is more than the block's own."""
    side = design_side(context.facts, product)
    assert side is not None
    factor = product.owner.inputs[1 - side]
    operand = context.form(factor)
    enters = operand.counts.reshape(context.facts.shape(factor)).any(-side)  # each outcome
    if (operand.columns >= context.size).any() or not enters.all():
        return None
    start = int(context.set_aside[product])
    size = context.facts.size(product)
    context.predictors.append(Predictor(start, start + size, product, side, operand))
    return Matrix.of(size, counting(size), counting(size, start))


def sources_of(predictor: Predictor) -> list[Variable]:
    """The graphs that its slopes depend on."""
    return [predictor.product.owner.inputs[predictor.data_side], *predictor.operand.values.sources]
