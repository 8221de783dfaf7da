"""Split HMC on each layout of the block, against importance sampling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from checks import assert_moments, draw
from scipy.stats import norm

import pymc_zigzag as zz
from pymc_zigzag.adaptation import metric

pytestmark = pytest.mark.usefixtures("interpreted")

PROPOSALS = 400_000


def assert_posterior(idata, proposals, allowed, log_weights=None):
    for name, values in proposals.items():
        assert_moments(idata.posterior[name], values[allowed], None if log_weights is None else log_weights[allowed])


@pytest.mark.slow
def test_a_kronecker_block_whose_longer_factor_comes_first():
    rows = 0.7 ** abs(np.subtract.outer(np.arange(40), np.arange(40)))
    with pm.Model():
        rho, mu = pm.Uniform("rho", -0.8, 0.8), pm.Normal("mu")
        z = pm.MatrixNormal("z", mu * np.tile([1.0, 0], (40, 1)), rowcov=rows, colcov=rho + (1 - rho) * np.eye(2))
        pm.Potential("signs", pt.switch(z[[0, 20, 39]] > 0, 0, -np.inf))
        pm.Deterministic("seen", z[[0, 1, 20]])
        idata = draw(2500, step=zz.ZigzagSplitHMC([z]))
    rng, picked = np.random.default_rng(0), np.ix_([0, 1, 20, 39], [0, 1, 20, 39])
    rho, mu = rng.uniform(-0.8, 0.8, (PROPOSALS, 1)), rng.normal(size=(PROPOSALS, 1))
    first, noise = rng.multivariate_normal(np.zeros(4), rows[picked], (2, PROPOSALS))
    z = np.stack([mu + first, rho * first + np.sqrt(1 - rho**2) * noise], -1)
    assert_posterior(idata, {"rho": rho[:, 0], "mu": mu[:, 0], "seen": z[:, :3]}, (z[:, [0, 2, 3]] > 0).all((1, 2)))


@pytest.mark.slow
def test_a_sparse_block_with_a_face_and_a_likelihood():
    with pm.Model():
        sigma = pm.LogNormal("sigma", -1.5, 0.1)
        z = pm.GaussianRandomWalk("z", sigma=sigma, init_dist=pm.Normal.dist(), shape=80)
        pm.Potential("rises", pt.switch(z[79] > z[40], 0, -np.inf))
        pm.Normal("y", z[[0, 40]], pm.HalfNormal("noise"), observed=[0.5, -1.0])
        pm.Deterministic("seen", z[[0, 40, 79]])
        idata = draw(1000, step=zz.ZigzagSplitHMC([z]))
    rng = np.random.default_rng(0)
    sigma, noise = rng.lognormal(-1.5, 0.1, PROPOSALS), abs(rng.normal(size=PROPOSALS))
    z = rng.normal(0, np.c_[np.ones(PROPOSALS), sigma * 40**0.5, sigma * 39**0.5]).cumsum(1)
    weights = norm.logpdf([0.5, -1], z[:, :2], noise[:, None]).sum(1)
    assert_posterior(idata, {"sigma": sigma, "noise": noise, "seen": z}, z[:, 2] > z[:, 1], weights)


@pytest.mark.slow
def test_a_moving_wall_and_a_discrete_variable_stay_with_pymc():
    """The rows' precisions differ too, so no cross-product serves."""
    scales = np.array([[0.7], [1], [1.4]])
    with pm.Model() as model:
        floor, shifted, size = pm.Beta("floor", 2, 2), pm.Bernoulli("shifted", 0.5), pm.Gamma("size", 8, 8)
        z = pm.Normal("z", shifted / 2, size * scales, shape=(3, 2))
        pm.Normal("gap", z[:, 0] - z[:, 1], observed=np.zeros(3))
        pm.Potential("above", pt.switch(z[:, 0] > floor, 0, -np.inf))
        with pytest.warns(UserWarning, match="floor"):
            step = zz.ZigzagSplitHMC([z])
        assert {model.values_to_rvs[value].name for value in step.vars} == {"z", "size"}
        idata = draw(800, tune=100, step=[step, pm.Slice([floor]), pm.BinaryGibbsMetropolis([shifted])])
    rng = np.random.default_rng(0)
    floor, shifted, size = rng.beta(2, 2, PROPOSALS), rng.integers(2, size=PROPOSALS), rng.gamma(8, 1 / 8, PROPOSALS)
    z = rng.normal(shifted[:, None, None] / 2, size[:, None, None] * scales, (PROPOSALS, 3, 2))
    allowed, weights = (floor < z[..., 0].T).all(0), norm.logpdf(z[..., 0] - z[..., 1]).sum(1)
    assert_posterior(idata, {"floor": floor, "shifted": shifted, "size": size, "z": z}, allowed, weights)


def test_a_block_alone():
    with pm.Model():
        pm.HalfNormal("z", shape=2)
        idata = draw(1000, step=zz.ZigzagSplitHMC())
    assert_moments(idata.posterior["z"], abs(np.random.default_rng(0).normal(size=(100_000, 2))))
    assert not idata.sample_stats["zigzag_n_steps"].any()


@pytest.mark.parametrize("size", [5, metric.LARGEST_DENSE + 1])
def test_the_metric_of_a_gaussian_is_its_precision(size):
    deviations = np.geomspace(1e-3, 1e3, size)
    cov = np.outer(deviations, deviations) * (np.eye(size) + (size == 5))
    precision, window = np.linalg.inv(cov), metric.new_window(size)
    metric.add_curvature(window, lambda theta: -precision @ theta, deviations, np.ones(size))
    root = metric.covariance_root(window, np.ones(size))
    np.testing.assert_allclose(root @ root.T if size == 5 else np.diag(root**2), cov, rtol=1e-4)
