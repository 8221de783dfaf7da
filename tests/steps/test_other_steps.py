"""HarmonicHMC, MidpointZigzag and DiscreteZigzag in one compound step, where each reads what the others draw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from checks import assert_moments, draw
from scipy.stats import norm

import pymc_zigzag as zz

COV = np.array([[1.0, 0.5], [0.5, 1.0]])


@pytest.fixture(scope="module")
def sample():
    with pm.Model() as model:
        k = pm.Binomial("k", 3, 0.4)
        heavy = pm.StudentT("heavy", nu=9)
        z = pm.MvNormal("z", pt.stack([heavy, k]), cov=COV)
        pm.Potential("moving_wall", pt.switch(heavy > k - 2, 0, -np.inf))
        pm.Potential("positive", pt.switch(z > 0, 0, -np.inf))
        pm.Normal("y", z.sum(), observed=pm.Data("reading", -5.0))
        steps = [zz.HarmonicHMC([z]), zz.MidpointZigzag([heavy]), zz.DiscreteZigzag([k])]
        pm.set_data({"reading": 3.0})
    return lambda draws, **options: draw(draws, step=steps, model=model, tune=100, **options)


@pytest.fixture(scope="module")
def result(sample):
    return sample(1500)


@pytest.mark.slow
def test_the_posterior_is_that_of_the_latest_data(result):
    rng, count = np.random.default_rng(0), 500_000
    k, heavy = rng.binomial(3, 0.4, count), rng.standard_t(9, count)
    z = np.c_[heavy, k] + rng.multivariate_normal([0, 0], COV, count)
    kept = (heavy > k - 2) & (z > 0).all(1)
    found = np.dstack([result.posterior[name] for name in ("k", "heavy", "z")])
    assert_moments(found, np.c_[k, heavy, z][kept], norm.logpdf(3.0, z[kept].sum(1)))


@pytest.mark.slow
def test_spawned_chains_give_the_same_draws(sample, result):
    spawned = sample(30, cores=2, mp_ctx="spawn", progressbar=True)
    for name in ("k", "heavy", "z"):
        np.testing.assert_array_equal(spawned.posterior[name], result.posterior[name][:, :30])
        assert not np.array_equal(*spawned.posterior[name])
