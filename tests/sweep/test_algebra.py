"""Sparse products, the sparse factor and the colouring, against dense NumPy."""

import numba
import numpy as np
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from pymc_zigzag.jit.compiler import _OPTIONS, _EntryCompiler, raw
from pymc_zigzag.sweep.algebra import cholesky
from pymc_zigzag.sweep.algebra.cutting import cut_runs
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.sparse_runs import SCATTERED, Weights, add_product
from pymc_zigzag.sweep.moves.coordinatewise.colouring import colour

compiled = numba.njit(pipeline_class=_EntryCompiler, **_OPTIONS)
seeds = st.integers(0, 2**32 - 1)


@compiled
def multiply(runs, transposed, weights, vector, into):
    add_product(raw(runs), 0, transposed, raw(weights), raw(vector), raw(into))


@compiled
def solve(factor, vector):
    is_definite = cholesky.factorise(raw(factor))
    cholesky.solve_lower(raw(factor), raw(vector))
    cholesky.solve_upper(raw(factor), raw(vector))
    return is_definite


@given(seeds)
def test_runs_multiply_as_the_matrix_does(seed):
    rng, size = np.random.default_rng(seed), 400
    parts = [Linear.of(*rng.integers(size, size=(2, 50)), rng.integers(1, 4, 50), rng.normal(size=50))]
    for down, across in [(1, 0), (0, 1), (1, 1)] * 3:
        along = np.flatnonzero(rng.random(rng.integers(5, 200)) < rng.choice([0.7, 1]))
        numbers = rng.normal(size=rng.choice([1, along.size]))
        row, column = rng.integers(200, size=2)
        parts.append(Linear.of(row + down * along, column + across * along, rng.integers(1, 4), numbers))
    matrix, weights, values, vector = Linear.join(parts), Weights(), rng.normal(size=4), rng.normal(size=size)
    runs, dense = cut_runs(matrix, weights), matrix.evaluate(values, (size, size)).toarray()
    assert (runs.kinds != SCATTERED).any()
    for transposed in (False, True):
        result = np.ones(size)
        multiply(runs, transposed, values[weights.registers], vector, result)
        np.testing.assert_allclose(result, 1 + (dense.T if transposed else dense) @ vector, atol=1e-11)


@given(seeds, st.sampled_from([0.02, 0.1, 1.0]), st.booleans())
def test_the_sparse_factor_solves(seed, density, definite):
    rng, size = np.random.default_rng(seed), 60
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    half[:, :2] = 1  # two hubs
    matrix = half.T @ half + np.eye(size)
    matrix[7, 7] *= 1 if definite else -1
    rows, columns = np.nonzero(np.tril(matrix))
    factor = cholesky.analyse(size, rows, columns, np.inf)
    factor.values[cholesky.storage_places(factor, rows, columns)] = matrix[rows, columns]
    vector = rng.normal(size=size)
    solved = vector[factor.order]
    assert solve(factor, solved) == definite
    if definite:
        np.testing.assert_allclose(solved, np.linalg.solve(matrix, vector)[factor.order], atol=1e-10)


def test_an_intercept_is_eliminated_after_its_groups():
    groups = np.arange(1, 2001)
    factor = cholesky.analyse(2001, np.r_[0, groups, groups], np.r_[0, groups, 0 * groups], np.inf)
    assert factor.values.size == 4001
    assert cholesky.analyse(200, *np.tril_indices(200), 1e5) is None


@given(seeds)
def test_no_two_of_a_batch_share_a_row(seed):
    rng = np.random.default_rng(seed)
    cliques = scipy.sparse.csc_array(rng.random((80, 50)) < 0.06)
    batches = colour(cliques, rng.integers(2, size=50), 50)
    assert (cliques @ np.eye(batches.max() + 1)[batches] <= 1).all()


def test_a_chain_takes_two_batches():
    chain = scipy.sparse.eye_array(999, 1000) + scipy.sparse.eye_array(999, 1000, k=1)
    assert colour(chain, np.zeros(1000), 250).max() == 1
