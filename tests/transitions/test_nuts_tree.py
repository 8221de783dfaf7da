"""The iterative no-U-turn tree against a recursive one, on leapfrog steps, whose leaves differ in weight."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_zigzag.jit.compiler import as_tuple, entry, inline, raw
from pymc_zigzag.transitions.nuts_tree import MAX_DEPTH, TreeEnd, no_u_turn, tree_memory

STIFFNESS = np.array([0.1, 0.5, 1, 2, 3, 4, 5, 6])


@inline
def leapfrog(system, end):
    stiffness, step, log_weight = system
    for i in range(8):
        end[8 + i] -= step / 2 * stiffness[i] * end[i]
        end[i] += step * end[8 + i]
        end[8 + i] -= step / 2 * stiffness[i] * end[i]
        log_weight -= (stiffness[i] * end[i] ** 2 + end[8 + i] ** 2) / 2
    return log_weight


grow = no_u_turn(leapfrog)


@entry
def run(system, front, rear, memory, stream, chosen):
    return as_tuple(grow(raw(system), raw(front), raw(rear), 8, raw(memory), raw(stream), raw(chosen)))


def both(step, seed):
    x, p = np.random.default_rng(seed).normal(size=(2, 8))
    energy, chosen = (STIFFNESS @ x**2 + p @ p) / 2, np.empty(8)
    ends = np.append(x, p), np.append(x, -p)
    outcome = TreeEnd(*run((STIFFNESS, step, energy), *ends, tree_memory(8), np.array([seed], np.uint64), chosen))

    def advance(x, p):
        end = np.append(x, p)
        log_weight = leapfrog.py_func((STIFFNESS, step, energy), end)
        return end[:8], end[8:], log_weight

    return chosen, outcome, plain.no_u_turn(advance, x, p, plain.SplitMix(seed), MAX_DEPTH)


@settings(max_examples=150)
@given(st.sampled_from([0.01, 0.07, 0.3, 0.7]), st.integers(0, 2**32))
@pytest.mark.slow
def test_the_iterative_tree_is_the_recursive_one(step, seed):
    chosen, outcome, (expected, depth, leaves) = both(step, seed)
    assert (outcome.depth, outcome.leaves) == (depth, leaves)
    np.testing.assert_allclose(chosen, expected, atol=1e-9)


def test_the_depth_limit_and_divergences_are_reported():
    assert tuple(both(1e-5, 1)[1]) == (MAX_DEPTH, 2**MAX_DEPTH - 1, True, False)
    assert both(50.0, 1)[1].diverged
