"""Proofs that a register is never zero, against its values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_zigzag.graph.plan.scalar_rules import ELEMENTWISE, Scalars
from pymc_zigzag.sweep.algebra.ranges import find_ranges
from pymc_zigzag.sweep.algebra.recorder import NUMPY, Recorder

exp, sigmoid, sqrt, tanh, absolute = (ELEMENTWISE[name] for name in ("Exp", "Sigmoid", "Sqrt", "Tanh", "Abs"))


@pytest.mark.parametrize(
    ("function", "is_nonzero"),
    [
        (lambda x: exp(x), True),
        (lambda x: -sigmoid(x) + 1, True),
        (lambda x: sqrt(-tanh(x) * tanh(x) + 1.5), True),
        (lambda x: x.number(-1) / (x * x + 1), True),
        (lambda x: ELEMENTWISE["Pow"](exp(x), x), True),
        (lambda x: x + 1e9, False),
        (lambda x: x * x, False),
        (lambda x: sqrt(absolute(x)), False),
        (lambda x: exp(x) - 1e-300, False),
        (lambda x: exp(ELEMENTWISE["Log"](x * x) * 0.5), False),
        (lambda x: exp(x.number(-1) / (x * x)), False),
    ],
)
def test_what_is_proved(function, is_nonzero):
    recorder = Recorder()
    result = function(Scalars(recorder, recorder.inputs(1)))
    assert find_ranges(recorder, result.registers).is_nonzero == is_nonzero


@settings(max_examples=100)
@given(st.integers(0, 2**32 - 1))
def test_values_lie_in_their_ranges(seed):
    rng, recorder = np.random.default_rng(seed), Recorder()
    inputs = recorder.inputs(2)
    registers = np.append(inputs, recorder.constants([-1, 0.5, 2]))
    for operation in rng.choice([*NUMPY, 0, 0, 1, 1, 1], 8):
        registers = np.append(registers, recorder.apply(operation, *rng.choice(registers, (2, 3))))
    found = find_ranges(recorder, registers)
    for point in [[0, 0], [1, 0], [-1, 1], *rng.normal(size=(10, 2))]:
        values = recorder.evaluate(inputs, point)
        if np.isfinite(values[2:]).all() and abs(values).max() < 5:  # beyond, rounding reaches the ends
            assert ((found.low.at - 1e-9 <= values[registers]) & (values[registers] <= found.high.at + 1e-9)).all()
            assert (values[registers][found.is_nonzero] != 0).all()
