"""Tapes and their derivatives, against NumPy and finite differences."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from pymc_zigzag.jit.calls import CallSequence
from pymc_zigzag.jit.simd import aligned_zeros
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.cutting import cut_runs
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.operations import NUMPY
from pymc_zigzag.sweep.algebra.products import adjoints_of_product, product
from pymc_zigzag.sweep.algebra.recorder import Recorder
from pymc_zigzag.sweep.algebra.sparse_runs import PANEL, Weights
from pymc_zigzag.sweep.tape.matrices import CholeskyRoutine, ProductRoutine, SolveRoutine
from pymc_zigzag.sweep.tape.program import Tape

seeds = st.integers(0, 2**32 - 1)
POSITIVE = (operations.LOG, operations.LOG1P, operations.SQRT, operations.POWER)
BOUNDED = {operations.ARCSIN: [-0.9, -0.2, 0.1, 0.5, 0.95], operations.ERFCINV: [0.01, 0.3, 1.1, 1.5, 1.98]}


def differentiate(recorder, inputs, outputs, x, weights):
    """The outputs, and the gradient of their weighted sum."""
    tape, values, gradient = Tape(recorder, inputs, outputs), np.zeros(outputs.size), np.zeros(x.size)
    CallSequence([*tape.forward(x, values), *tape.backward(weights, gradient)], np.ones(8)).run()
    return values, gradient


def assert_as_numpy(recorder, inputs, outputs, x, function):
    weights = np.linspace(0.5, 1.5, outputs.size)
    values, gradient = differentiate(recorder, inputs, outputs, x, weights)
    np.testing.assert_allclose(values, function(x), rtol=1e-10, atol=1e-12)
    slopes = [weights @ (1.0 * function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(x.size)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 11], ids=["singly", "in vectors"])
@pytest.mark.parametrize("operation", sorted(NUMPY))
def test_each_operation_and_its_slopes(operation, copies):
    x = np.array(BOUNDED.get(operation, [0.3, 1.7, 30.01, -0.45, -2.2]))
    x = np.tile(abs(x) if operation in POSITIVE else x, copies)
    recorder = Recorder()
    inputs = recorder.inputs(2 * x.size)
    outputs = recorder.apply(operation, *inputs.reshape(2, -1))
    both = np.r_[x, np.linspace(0.6, 1.4, x.size)]
    assert_as_numpy(recorder, inputs, outputs, both, lambda both: NUMPY[operation](*both.reshape(2, -1)))


@pytest.mark.parametrize("size", [1, 40])
def test_the_branch_not_taken_does_not_spoil_the_gradient(size):
    recorder = Recorder()
    x = recorder.inputs(size)
    root = recorder.apply(operations.KEEP, recorder.apply(operations.SQRT, x), recorder.apply(operations.LESS, 0, x))
    output, gradient = differentiate(
        recorder, x, recorder.apply(operations.ADD, root, x), -np.ones(size), np.ones(size)
    )
    assert (output == -1).all() and (gradient == 1).all()


@given(seeds)
def test_a_random_program(seed):
    """Operands are adjacent, repeated, scattered or constant, and stages of any length."""
    rng, recorder = np.random.default_rng(seed), Recorder()
    made = inputs = recorder.inputs(30)

    def operands(size):
        start = rng.integers(made.size)
        ways = [np.resize(made[start:], size), np.full(size, made[start]), rng.choice(made, size)]
        ways += [np.arange(size).clip(max=max(size - 3, 0)) % 30 + inputs[0], recorder.constants(rng.normal(size=size))]
        return ways[rng.integers(len(ways))]

    for size in rng.choice([1, 5, 24, 37, 150], 8):
        joining = rng.choice([operations.ADD, operations.MULTIPLY])
        new = recorder.apply(joining, operands(size), operands(size))
        made = np.r_[
            made, recorder.apply(rng.choice([operations.TANH, operations.SIN]), new), recorder.total(new) * (size < 9)
        ]
    outputs = rng.choice(made, 100)
    assert_as_numpy(recorder, inputs, outputs, rng.normal(size=30) / 2, lambda x: recorder.evaluate(inputs, x)[outputs])


def test_operands_that_are_adjacent_but_for_the_last_few():
    recorder = Recorder()
    inputs = recorder.inputs(60)
    first = np.arange(30).clip(max=27)
    outputs = recorder.multiply(inputs[first], inputs[30:])
    assert_as_numpy(recorder, inputs, outputs, np.linspace(1, 2, 60), lambda x: x[first] * x[30:])


def lower(flat):
    return np.tril(flat[:25].reshape(5, 5))


ROUTINES = {
    CholeskyRoutine(5): (25, lambda x: np.linalg.cholesky(lower(x))),
    SolveRoutine(5, 3): (40, lambda x: np.linalg.solve(lower(x), x[25:].reshape(5, 3))),
    ProductRoutine(2, 5, 4): (30, lambda x: x[:10].reshape(2, 5) @ x[10:].reshape(5, 4)),
}


@pytest.mark.parametrize("routine", ROUTINES, ids=lambda routine: type(routine).__name__)
def test_a_routine(routine):
    size, function = ROUTINES[routine]
    x = np.random.default_rng(0).normal(size=size)
    x[:25:6] += 7
    recorder = Recorder()
    inputs = recorder.inputs(size)
    outputs = recorder.call(routine, inputs, function(x).size)
    np.testing.assert_allclose(routine.evaluate(x), function(x).ravel())
    assert_as_numpy(recorder, inputs, outputs, x, lambda x: function(x).ravel())


def test_a_matrix_that_is_not_definite_has_no_factor():
    recorder = Recorder()
    inputs = recorder.inputs(4)
    outputs = recorder.call(CholeskyRoutine(2), inputs, 4)
    assert np.isnan(differentiate(recorder, inputs, outputs, np.array([1.0, 2, 2, 1]), np.ones(4))[0]).all()


@given(seeds)
def test_a_product_and_its_derivatives(seed):
    """Of a dense block, a diagonal whose entries each have a register, runs of one register, and scattered entries."""
    rng, size, count = np.random.default_rng(seed), 120, 200
    rows, columns = np.indices((rng.integers(40, 100), rng.integers(8, 20))).reshape(2, -1)
    along = np.arange(rng.integers(20, 100))
    parts = [Linear.of(rows + 3, columns, 2 + columns, rng.normal(size=rows.size))]
    parts += [Linear.of(along, along + 20, 30 + along, rng.normal(size=along.size))]
    parts += [Linear.of(along + 5, along + 7, 150, rng.normal(size=rng.choice([1, along.size])))]
    parts += [Linear.of(110, along, 151, rng.normal(size=along.size))]
    parts += [Linear.of(*rng.integers(size, size=(2, 50)), rng.integers(1, count, 50), rng.normal(size=50))]
    matrix, weights, values = Linear.join(parts), Weights(), np.r_[0, 1, rng.normal(size=count - 2)]
    runs, dense = cut_runs(matrix, weights), matrix.evaluate(values, (size, size)).toarray()
    assume((runs.kinds == PANEL).any() and weights.loose)
    vector, pulls, result, of_vector = (aligned_zeros(size + 8) for _ in range(4))
    vector[:size], pulls[:size] = rng.normal(size=(2, size))
    of_weights = np.zeros(weights.registers.size)
    calls = [
        product(runs, vector, result, size),
        adjoints_of_product(runs, weights, vector, pulls, of_vector, of_weights),
    ]
    CallSequence([*weights.folding, *calls], values[weights.registers]).run()
    np.testing.assert_allclose(result[:size], dense @ vector[:size], atol=1e-11)
    np.testing.assert_allclose(of_vector[:size], dense.T @ pulls[:size], atol=1e-11)
    wanted = np.bincount(matrix.registers, matrix.numbers * pulls[matrix.rows] * vector[matrix.columns], count)
    np.testing.assert_allclose(np.bincount(weights.registers, of_weights, count)[2:], wanted[2:], atol=1e-11)
