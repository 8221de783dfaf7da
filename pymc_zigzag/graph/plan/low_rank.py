"""Finds loadings Λ and variances D in a covariance Λ Λᵀ + diag(D).

It reads the covariance's registers, not its graph, so a matrix product, a sum of outer products and an `einsum` are
all alike to it.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_zigzag.graph.plan.scalar_rules import Scalars
from pymc_zigzag.graph.proof.symbolic_matrix import components
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.ranges import find_ranges
from pymc_zigzag.sweep.algebra.recorder import ZERO, Recorder

Summands = dict[int, float]  # the multiple of each register


class LowRank(NamedTuple):
    loadings: Scalars  # by outcome and factor
    variances: Scalars


def _summands(recorder: Recorder, register: int) -> Summands:
    found: Summands = defaultdict(float)
    waiting = [(register, 1.0)] if register != ZERO else []
    while waiting:
        register, multiple = waiting.pop()
        operation, left, right = recorder.operation(register)
        if operation == operations.ADD:
            waiting += [(left, multiple), (right, multiple)]
        elif operation == operations.MULTIPLY and (fixed := recorder.is_constant(np.array([left, right]))).any():
            number, other = (left, right) if fixed[0] else (right, left)
            waiting.append((other, multiple * float(recorder.numbers(np.array(number)))))
        else:
            found[register] += multiple
    return found


def find_factors(cov: Scalars) -> LowRank | None:
    """None unless the covariance has that form for all values of the parameters, with a positive D."""
    recorder = cov.recorder
    size = len(cov.registers)
    diagonal = [_summands(recorder, register) for register in cov.registers.diagonal().tolist()]
    # A loading shows as a square on the diagonal.
    squares: dict[tuple[int, int], int] = {}
    for i, summands in enumerate(diagonal):
        for register, multiple in summands.items():
            operation, left, right = recorder.operation(register)
            if operation == operations.MULTIPLY and left == right and multiple > 0:
                squares[i, left] = register
    nodes = {loading: number for number, loading in enumerate(squares)}
    sizes = np.sqrt([diagonal[i][square] for (i, _), square in squares.items()])
    # Two loadings that are multiplied off the diagonal belong to one factor.
    links = []
    for i, j in itertools.combinations(range(size), 2):
        for register, multiple in _summands(recorder, int(cov.registers[j, i])).items():
            operation, a, b = recorder.operation(register)
            if (i, a) not in nodes or (j, b) not in nodes:
                a, b = b, a
            if operation != operations.MULTIPLY or (i, a) not in nodes or (j, b) not in nodes:
                return None
            links.append((nodes[i, a], nodes[j, b]))
            if not math.isclose(multiple, sizes[list(links[-1])].prod(), rel_tol=1e-14):
                return None
    if not links:
        return None
    linked = np.unique(links)
    factor = np.unique(components(len(nodes), *np.transpose(links))[1][linked], return_inverse=True)[1]
    outcome, loading = np.array(list(nodes))[linked].T
    members = np.bincount(factor)
    if (members * (members - 1) // 2).sum() != len(links):  # some pair of one factor's loadings is missing
        return None
    loadings = np.full((size, members.size), ZERO)
    loadings[outcome, factor] = recorder.scale(loading, sizes[linked])
    for i, register in zip(outcome.tolist(), loading.tolist(), strict=True):
        del diagonal[i][squares[i, register]]
    variances = np.array([recorder.total(recorder.scale(list(rest), list(rest.values()))) for rest in diagonal])
    # Given the scores, no chain would get past a variance of zero, as a scale has to if it may change its sign.
    if not find_ranges(recorder, variances).is_positive.all():
        return None
    return LowRank(cov.like(loadings), cov.like(variances))
