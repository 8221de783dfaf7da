"""Samples a Gaussian variable in the other of its two spellings, where the one that was written is far slower.

Both are changes of variable x = m + L v, in which L is provably not singular. The new variable takes the place of one
before a transform, so the sweep treats it as it treats the logarithm of a scale, and the trace holds the user's own.

| written | sampled | since |
| --- | --- | --- |
| `raw @ chol.T`, for many rows of several correlated effects | that product | each row of data then has few slopes |
| a large normal vector whose covariance is dense | its standard normal part | it would pin the covariance down |
| many normal coefficients, each with a scale of its own | their standard normal parts | each has a funnel |
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_zigzag.graph.model.gaussian_rvs import Law, as_gaussian
from pymc_zigzag.graph.model.logp_terms import ModelTerms, Term, Unknown
from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.plan.frozen_model import FrozenModel
from pymc_zigzag.graph.plan.scalar_rules import Scalars
from pymc_zigzag.graph.plan.tables import is_filled
from pymc_zigzag.graph.tensors.ops import kind, named_input, pending, real
from pymc_zigzag.sweep.algebra.ranges import Range, find_ranges
from pymc_zigzag.sweep.algebra.recorder import ZERO, Recorder
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.targets.precision import SPARSITY

_FEWEST_CORRELATED = 5  # effects in a row; the slopes of fewer cost little
_FEWEST_GROUPS = 12  # fewer are not stretched well, and centred they would have a funnel
_LARGE_IF_LEARNT = 25  # the order of a covariance that has to be factorised at each step
_LARGE_IF_KNOWN = 200  # of a multiple of a known one; smaller ones get a Gaussian draw
_MANY_SCALES = 100
_MOST_SLOPES = 8_000_000


class Respelling(NamedTuple):
    unknown: Unknown
    prior: Term
    replacements: dict[Variable, Variable]
    is_whitened: bool


class _Root(NamedTuple):
    """A square root of a covariance."""

    matrix: Variable
    solve: Callable[[Variable], Variable]  # its inverse times a matrix
    log_det: Variable
    is_wanted: bool = False  # whether the covariance is a reason to whiten


def _expansion(model: FrozenModel, graph: Variable) -> tuple[Expansion, Variable]:
    [plain] = model.terms.from_values([graph])
    plain = model.freeze(plain)
    recorder = Recorder()
    inputs = {leaf: recorder.inputs(model.facts.size(leaf)) for leaf in model.facts.leaves(plain)}
    return Expansion(model.facts, recorder, inputs), plain


def _scalars(model: FrozenModel, graph: Variable) -> Scalars:
    expansion, plain = _expansion(model, graph)
    return expansion.scalars(plain)


def _range(scalars: Scalars) -> Range:
    return find_ranges(scalars.recorder, scalars.registers.ravel())


def _is_sound_triangle(model: FrozenModel, matrix: Variable) -> bool:
    """Whether it is lower triangular, and its diagonal never zero."""
    entries = _scalars(model, matrix)
    diagonal = _range(entries.like(entries.registers.diagonal()))
    return bool((np.triu(entries.registers, 1) == ZERO).all() and (diagonal.is_nonzero & diagonal.is_finite).all())


def _triangle(model: FrozenModel, lower: Variable, is_wanted: bool = False) -> _Root:
    diagonal = np.arange(model.facts.shape(lower)[0])
    log_det = pt.log(abs(lower[diagonal, diagonal])).sum()
    return _Root(lower, lambda matrix: pt.linalg.solve_triangular(lower, matrix, lower=True), log_det, is_wanted)


def _standard_density(v: Variable) -> Variable:
    return -0.5 * (pt.sqr(v) + math.log(2 * math.pi))


def _normal_parameters(model: FrozenModel, unknown: Unknown) -> list[Variable] | None:
    is_normal = type(model.terms.model[unknown.name].owner.op) is NormalRV
    return model.terms.parameters_of(unknown) if is_normal else None


def _only_product(model: FrozenModel, unknown: Unknown) -> tuple[Variable, bool] | None:
    """The one matrix product through which a matrix enters other terms, and whether it is transposed there."""
    densities = [term.density for term in model.terms.own_terms if term.name != unknown.name]
    nodes = pending(densities, {})
    flips = [n.outputs[0] for n in nodes if unknown.own in n.inputs and getattr(n.op, "new_order", None) == (1, 0)]
    users = [node for node in nodes if {unknown.own, *flips} & set(node.inputs) and node.outputs[0] not in flips]
    if len(users) != 1 or kind(users[0].outputs[0]) != "Dot" or any(v.ndim != 2 for v in users[0].inputs):
        return None
    return users[0].outputs[0], unknown.own not in users[0].inputs


def _centred(model: FrozenModel, unknown: Unknown, is_wanted: bool) -> Respelling | None:
    facts = model.facts
    parameters = _normal_parameters(model, unknown) if unknown.own.ndim == 2 else None
    if parameters is None or not all(facts.everywhere(pt.eq(p, i)) for i, p in enumerate(parameters)):
        return None
    if (found := _only_product(model, unknown)) is None:
        return None
    product, is_flipped = found
    left, right = product.owner.inputs
    has_rows = unknown.own in facts.leaves(left)
    factor = right.T if has_rows else left
    count, width = facts.shape(product)[:: 1 if has_rows else -1]
    is_large = width >= _FEWEST_CORRELATED and count >= _FEWEST_GROUPS
    if facts.shape(factor) != (width, width) or not (2 <= width <= count and (is_wanted or is_large)):
        return None
    if unknown.own in facts.leaves(factor) or not _is_sound_triangle(model, factor):
        return None
    root = _triangle(model, factor)
    rows = named_input(unknown.name, (count, width))
    white = root.solve(rows.T)
    density = _standard_density(white).sum() - count * root.log_det
    backward = product if has_rows else product.T
    forward = white.T if has_rows != is_flipped else white
    new = unknown._replace(
        own=rows, backward=backward, forward=forward, log_jacobian=count * root.log_det, walls=real(0)
    )
    facts.stand_in(rows, backward, always=False)
    prior = Term(unknown.name, density, as_gaussian(facts, rows, Law(real(0), chol=factor)))
    return Respelling(new, prior, {product: rows if has_rows else rows.T}, is_whitened=False)


def _root_of(model: FrozenModel, cov: Variable | None, chol: Variable | None) -> _Root | None:
    """A multiple of a large, known covariance is diagonalised, unless its inverse is sparse."""
    given = cov if chol is None else chol
    if given is None or given.ndim != 2:
        return None
    order = model.facts.shape(given)[0]
    expansion, plain = _expansion(model, given)
    if np.unique(expansion.form(plain).columns).size > 1:
        if chol is not None and kind(chol) != "Cholesky" and not _is_sound_triangle(model, chol):
            return None
        return _triangle(model, pt.linalg.cholesky(cov) if chol is None else chol, order >= _LARGE_IF_LEARNT)
    known = model.facts.value(plain)
    values, vectors = np.linalg.eigh(known if chol is None else known @ known.T)
    if not values[0] > 0:
        return None
    scale = pt.sqrt(given[0, 0] / known[0, 0]) if chol is None else given[0, 0] / known[0, 0]
    if not _range(_scalars(model, scale)).is_nonzero.all():
        return None
    is_dense = is_filled(vectors / values @ vectors.T).mean() * SPARSITY >= 1
    inverse = real(vectors / np.sqrt(values)).T
    log_det = order * pt.log(abs(scale)) + np.log(values).sum() / 2
    matrix = real(vectors * np.sqrt(values)) * scale
    return _Root(matrix, lambda x: pt.dot(inverse, x) / scale, log_det, is_dense and order >= _LARGE_IF_KNOWN)


def _whitened(
    unknown: Unknown, white: Variable, forward: Variable, backward: Variable, log_det: Variable
) -> Respelling:
    new = unknown._replace(own=white, backward=backward, forward=forward, log_jacobian=-log_det, walls=real(0))
    return Respelling(new, Term(unknown.name, _standard_density(white)), {unknown.own: forward}, is_whitened=True)


def _whitened_table(model: FrozenModel, unknown: Unknown) -> Respelling | None:
    shape = model.facts.shape(unknown.own)
    law = model.terms.law_of(unknown) if len(shape) in (1, 2) and max(shape) >= _LARGE_IF_LEARNT else None
    if law is None or (law.rowchol is not None and len(shape) == 1):
        return None
    count, width = (1, *shape)[-2:]
    if (law.rowchol is None and count > width) or count * width**2 * (
        1 if law.rowchol is None else count
    ) > _MOST_SLOPES:
        return None
    right = _root_of(model, law.cov, law.chol)
    left = _root_of(model, None, law.rowchol)
    if right is None or (left is None) != (law.rowchol is None) or not any(r and r.is_wanted for r in (left, right)):
        return None
    white = named_input(unknown.name, (count, width))
    spread = pt.dot(white, right.matrix.T)
    backward = right.solve((unknown.own - law.mean).reshape((count, width)).T).T
    log_det = count * right.log_det
    if left is not None:
        spread = pt.dot(left.matrix, spread)
        backward = left.solve(backward)
        log_det += width * left.log_det
    return _whitened(unknown, white, law.mean + spread.reshape(shape), backward, log_det)


def _whitened_entries(model: FrozenModel, unknown: Unknown) -> Respelling | None:
    size = model.size(unknown)
    if size <= _MANY_SCALES or (parameters := _normal_parameters(model, unknown)) is None:
        return None
    mean, scale = parameters
    free = {u.own: model.size(u) for u in model.terms.unknowns if not u.is_discrete}
    if 2 * sum(free.get(leaf, 0) for leaf in model.facts.leaves(scale)) < size:
        return None
    if not _range(_scalars(model, scale)).is_positive.all():
        return None
    white = named_input(unknown.name, model.facts.shape(unknown.own))
    log_det = pt.broadcast_to(pt.log(scale), white.type.shape).sum()
    return _whitened(unknown, white, mean + scale * white, (unknown.own - mean) / scale, log_det)


def _find(model: FrozenModel, unknown: Unknown, wanted: list[str]) -> Respelling | None:
    """A variable that alone was found to have walls is a latent, whose bounds whitening would bend."""
    terms: ModelTerms = model.terms
    transforms = [other.backward for other in terms.unknowns if other is not unknown]
    if unknown.own is not unknown.value or unknown.is_discrete or unknown.own in model.facts.leaves_of(transforms):
        return None
    if (found := _centred(model, unknown, unknown.name in wanted)) is not None or wanted == [unknown.name]:
        return found
    return _whitened_table(model, unknown) or _whitened_entries(model, unknown)


def respell(model: FrozenModel, wanted: list[str]) -> tuple[FrozenModel, list[str]]:
    """The model in its faster spelling, and the names of the variables that were whitened."""
    whitened = []
    for unknown in (unknown for unknown in model.terms.unknowns if unknown not in model.terms.hidden):
        with suppress(NoPlanError):
            if (found := _find(model, unknown, wanted)) is not None:
                model = model.respelt(model.terms.respelt(found.unknown, found.prior, found.replacements), unknown.name)
                whitened += [unknown.name] * found.is_whitened
    return model, whitened
