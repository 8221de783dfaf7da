"""ZigzagGibbs in other processes, and where it falls back on split HMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_moments, draw
from distributed import Client
from scipy.special import log_ndtr
from sweeping import start_of

import pymc_zigzag as zz

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.slow]
Y = np.random.default_rng(0).multivariate_normal([0.6, 0.6], [[1, 0.5], [0.5, 1]], 40) > 0


@pytest.fixture(scope="module")
def probit(interpreted):
    with pm.Model() as model:
        zz.MultivariateProbit("y", pm.Normal("m"), chol=zz.CorrelationFactor("r", 2), observed=Y)
    return model


@pytest.fixture(scope="module")
def alone(probit):
    return draw(20, tune=30, model=probit).posterior


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_seed_gives_the_same_draws_on_two_cores(probit, alone, start):
    shared = draw(20, tune=30, model=probit, cores=2, mp_ctx=start, progressbar=True)
    assert "zigzag_sweeps" in shared.sample_stats and (alone["m"][0] != alone["m"][1]).all()
    for name in ("m", "r", "y_latent"):
        np.testing.assert_array_equal(shared.posterior[name], alone[name])


def test_a_step_runs_in_a_dask_worker(probit):
    def run(step, point):
        step.set_rng(1)
        return [(point := step.step(point)[0])["m"] for _ in range(20)]

    task = zz.ZigzagGibbs(model=probit), start_of(probit)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        there = client.submit(run, *task).result()
    assert there == run(*task) and np.std(there) > 0


def test_the_fallback_samples_the_posterior(monkeypatch):
    monkeypatch.setattr("pymc_zigzag.sweep.algebra.recorder._MOST_REGISTERS", 8)
    y = Y[:8, 0]
    with pm.Model() as model:
        zz.Threshold("y", pm.Normal("z", pt.sinh(pm.Normal("m")), shape=y.size), observed=y)
        assert zz.explain().plan[0].kernel == "split HMC"
        drawn = chain(zz.ZigzagGibbs(), start_of(model), 1500, tune=200)["m"]
    m = np.random.default_rng(0).normal(size=200_000)
    assert_moments(drawn, m, log_ndtr((2 * y - 1) * np.sinh(m[:, None])).sum(1))
