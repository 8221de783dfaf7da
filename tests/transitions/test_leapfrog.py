"""Split HMC's run of leapfrog steps, on Neal's funnel. Every run has an exact start, so slow mixing hides nothing."""

import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from checks import assert_mean

from pymc_zigzag.dynamics.leapfrog import new_leapfrog_scratch
from pymc_zigzag.graph.compile.c_function import NativeFunction
from pymc_zigzag.jit.compiler import raw
from pymc_zigzag.jit.simd import WIDTH
from pymc_zigzag.transitions.split.kernel import density_and_force, move_parameters

SIZE = 3


@numba.njit
def move_each(others, handle, thetas, momenta, stream):
    parameters, moved = raw(others), np.zeros(len(thetas), np.bool_)
    for i in range(len(thetas)):
        theta = raw(thetas[i])
        for j in range(WIDTH):
            others.r[j] = momenta[i, j]
        density = density_and_force(parameters, theta, (handle, theta), parameters.force)
        moved[i] = move_parameters(parameters, theta, (handle, theta), density, 2.0, 3, raw(stream)).moved
        for j in range(WIDTH):
            momenta[i, j] = others.r[j]
    return moved


@pytest.fixture(scope="module")
def move():
    theta, unused = pt.tensor(shape=(SIZE,)), pt.tensor(shape=(1,))
    density = -(theta[0] ** 2) / 8 - 2 * theta[0] - (theta[1] ** 2 + theta[2] ** 2) * pt.exp(-2 * theta[0]) / 2
    function = NativeFunction([theta, unused], [density, pt.grad(density, theta)], 1 + SIZE)
    root, stream = 1.0 * (np.arange(WIDTH) < SIZE), np.ones(1, np.uint64)

    def run(thetas, momenta):
        others = new_leapfrog_scratch(SIZE, root)
        handle = function.bind({})
        thetas, momenta = thetas.copy(), momenta.copy()
        return thetas, momenta, move_each(others, handle, thetas, momenta, stream)

    return run


@pytest.fixture(scope="module")
def starts():
    thetas, momenta = np.random.default_rng(0).normal(size=(2, 50_000, WIDTH)) * (np.arange(WIDTH) < SIZE)
    thetas[:, 0] *= 2
    thetas[:, 1:] *= np.exp(thetas[:, :1])
    return thetas, momenta


@pytest.mark.slow
def test_the_funnel_is_left_as_it_is(move, starts):
    def features(thetas, momenta, *_):
        v, radius = thetas[:, 0], np.log((thetas[:, 1:] ** 2).sum(1))
        return np.c_[v, v**2, radius - 2 * v, (momenta**2).sum(1), v * momenta[:, 0], v < -2]

    assert_mean([features(*move(*starts)) - features(*starts)], 0)


def test_a_run_turns_round_or_can_be_retraced(move, starts):
    thetas, momenta, moved = move(*starts)
    np.testing.assert_array_equal(thetas[~moved], starts[0][~moved])
    np.testing.assert_array_equal(momenta[~moved], -starts[1][~moved])
    back, _, returned = move(thetas[moved], -momenta[moved])
    assert returned.mean() > 0.7
    np.testing.assert_allclose(back[returned], starts[0][moved][returned], atol=1e-6)


def test_it_moves_in_the_neck(move, starts):
    assert move(*starts)[2][starts[0][:, 0] < -4].mean() > 0.5
