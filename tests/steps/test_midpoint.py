"""MidpointZigzag against the supplement's algorithm, quadrature and rejection sampling."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_mean, assert_moments, draw
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_zigzag as zz
from pymc_zigzag.dynamics.midpoint import Integrator, midpoint_step
from pymc_zigzag.graph.compile.c_function import NativeFunction
from pymc_zigzag.jit.compiler import raw


def log_density(x, library=np):
    return -library.sum(x**4) / 4 - x[0] * x[1] * x[2] / 3


def gradient(x):
    return -(x**3) - np.roll(x, 1) * np.roll(x, 2) / 3


@numba.njit
def _steps(integrator, u, p, count):
    for _ in range(count):
        midpoint_step(raw(integrator), raw(u), raw(p))


@pytest.fixture(scope="module")
def integrate():
    x = pt.tensor(shape=(3,))
    function = NativeFunction([x], [log_density(x, pt), pt.grad(log_density(x, pt), x)], 4)

    def integrate(x, p, dt, count, wall=np.inf):
        box, counters = (np.full(3, -wall), np.full(3, wall)), (np.zeros(3, int), np.zeros(1, int))
        integrator = Integrator(
            function.bind({}), 3, dt, np.zeros(3), np.ones(3), *box, np.zeros(3), np.zeros(4), *counters
        )
        x, p = x.copy(), p.copy()
        _steps(integrator, x, p, count)
        return x, p

    return integrate


def start(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, 3), rng.laplace(size=3)


@given(seed=st.integers(0, 1000), dt=st.floats(0.05, 1))
@pytest.mark.slow
def test_without_walls_it_is_the_supplements_algorithm(integrate, seed, dt):
    x, p = start(seed)
    ours = integrate(x, p, dt, 20)
    for _ in range(20):
        x = x + dt / 2 * np.sign(p)
        trial = p + dt * gradient(x)
        p = np.where(np.sign(trial) == np.sign(p), trial, -p)
        x = x + dt / 2 * np.sign(p)
    np.testing.assert_allclose(ours, (x, p), atol=1e-9)


@given(seed=st.integers(0, 1000), dt=st.floats(0.05, 1))
def test_with_walls_it_is_reversible_and_keeps_volume(integrate, seed, dt):
    x, p = start(seed)
    there, momentum = integrate(x, p, dt, 20, wall=1.0)
    assert (abs(there) <= 1).all()
    np.testing.assert_allclose(integrate(there, -momentum, dt, 20, wall=1.0), (x, -p), atol=1e-9)
    nudged = [integrate(x + e[:3], p + e[3:], dt, 20, wall=1.0) for e in 1e-8 * np.eye(6)]
    jacobian = (np.reshape(nudged, (6, 6)) - np.r_[there, momentum]) / 1e-8
    assert abs(np.linalg.det(jacobian)) == pytest.approx(1, abs=1e-3)


def test_the_energy_error_is_of_second_order_at_walls_too(integrate):
    def error(count):
        starts = [start(seed) for seed in range(100)]
        ends = [integrate(x, p, 5 / count, count, wall=1.0) for x, p in starts]
        return np.std(np.diff([[abs(p).sum() - log_density(x) for x, p in each] for each in (starts, ends)], axis=0))

    assert error(40) / error(320) > 8**1.6


@pytest.mark.slow
def test_hundreds_of_walls_from_a_start_outside():
    signs = np.where(np.arange(300) % 2, 1, -1)
    with pm.Model():
        z = pm.StudentT("z", nu=7, mu=-0.5 * signs)
        pm.Potential("signs", pt.switch(signs * z > 0, 0, -np.inf))
        result = draw(500, step=zz.MidpointZigzag())
    folded = result.posterior["z"].to_numpy() * signs
    assert (folded > 0).all()
    for power in (1, 2):
        expected = stats.t(7, -0.5).expect(lambda z, power=power: z**power, lb=0, conditional=True)
        assert_mean((folded**power).mean(-1), expected)
    assert_mean(folded[..., :10], stats.t(7, -0.5).expect(lb=0, conditional=True))
    assert result.sample_stats["zigzag_evaluations"].mean() < 100
    assert not result.sample_stats["zigzag_diverging"].any()


@pytest.mark.slow
def test_wild_scales_and_a_narrow_box():
    scales = np.array([1e-5, 1, 1e5, 1])
    with pm.Model():
        x = pm.Logistic("x", 3 * scales, scales)
        pm.Potential("box", pt.switch((x > [-np.inf] * 3 + [1]) & (x < [np.inf] * 3 + [1 + 1e-7]), 0, -np.inf))
        x = chain(zz.MidpointZigzag(), {"x": np.zeros(4)}, 1500, tune=400)["x"]
    standard = (x - [*3 * scales[:3], 1 + 5e-8]) / [*scales[:3], 1e-7]
    assert_mean(standard, 0, min_ess=500)
    assert_mean(standard**2, [np.pi**2 / 3] * 3 + [1 / 12], min_ess=300)


@pytest.mark.slow
def test_a_face_that_is_not_a_box_and_a_transformed_variable():
    with pm.Model():
        size = pm.Gamma("size", 4, 4)
        z = pm.Laplace("z", [1, 0], size)
        pm.Potential("ordered", pt.switch(z[0] < z[1], 0, -np.inf))
        found = chain(zz.MidpointZigzag(), {"size_log__": np.array(0.0), "z": np.array([1.0, 0])}, 3000, tune=300)
    rng = np.random.default_rng(0)
    size = rng.gamma(4, 1 / 4, (400_000, 1))
    proposals = np.c_[np.log(size), rng.laplace([1, 0], size)]
    assert_moments(np.dstack([found["size_log__"], found["z"]]), proposals[proposals[:, 1] < proposals[:, 2]])


@pytest.mark.slow
def test_a_region_in_pieces():
    with pm.Model():
        z = pm.Logistic("z", [0.5, -0.2], 0.5)
        pm.Potential("away_from_zero", pt.switch(abs(z) > 1, 0, -np.inf))
        z = chain(zz.MidpointZigzag(), {"z": np.zeros(2)}, 2000, tune=300)["z"]
    proposals = np.random.default_rng(0).logistic([0.5, -0.2], 0.5, (500_000, 2))
    assert_moments(z, proposals[(abs(proposals) > 1).all(1)])


@pytest.mark.slow
def test_the_weights_correct_for_a_jump_that_the_gradient_misses():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("jump", pt.switch(x > 0, 0, -1.0))
        x = chain(zz.MidpointZigzag(), {"x": np.array(0.0)}, 1000, tune=100)["x"]
    assert_mean(x > 0, 1 / (1 + np.exp(-1)))


@pytest.mark.slow
def test_divergences_are_reported():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("cliff", -5000 * pt.tanh(1e4 * (x - 0.5)))
        with pytest.warns(UserWarning, match="diverged"):
            chain(zz.MidpointZigzag(), {"x": np.array(0.0)}, 200)


def test_refusals():
    with pm.Model():
        count = pm.Poisson("count", 3)
        with pytest.raises(zz.UnsupportedModelError, match="no continuous variable"):
            zz.MidpointZigzag()
        with pytest.raises(zz.UnsupportedModelError, match=r"count.*DiscreteZigzag"):
            zz.MidpointZigzag([count])
        x = pm.Normal("x")
        with pytest.raises(ValueError, match="target_accept"):
            zz.MidpointZigzag(target_accept=1)
        pm.Potential("black_box", wrap_py([pt.dscalar], [pt.dscalar])(lambda x: -abs(x))(x))
        with pytest.raises(zz.UnsupportedModelError, match="black_box has no gradient"):
            zz.MidpointZigzag()
