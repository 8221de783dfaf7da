"""`pm.sample` on probit and tobit models without latents: all is as under NUTS, but for the sampler."""

import numpy as np
import pymc as pm
import pytest
from checks import assert_mean, assert_moments, draw
from scipy import special, stats

import pymc_zigzag as zz

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

X = np.array([-1.5, -0.5, 0.2, 0.8, 1.4, 2.0])
Y = np.array([0, 1, 0, 1, 1, 1])
PRIOR = np.random.default_rng(0).normal(size=100_000)


def log_likelihood(mean, y=Y):
    return special.log_ndtr((2 * y - 1) * mean)


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def probit(observed=Y):
    return pm.Bernoulli("y", pm.math.invprobit(pm.Normal("b") * X), observed=observed)


def test_the_trace_its_likelihood_and_its_predictions_are_those_of_the_model_as_written():
    probit()
    idata = draw(step=zz.ZigzagGibbs())
    assert list(idata.posterior.data_vars) == ["b"]
    b = idata.posterior["b"].to_numpy()
    assert_moments(b, PRIOR, log_likelihood(PRIOR[:, None] * X).sum(1))
    rows = log_likelihood(b[..., None] * X)
    np.testing.assert_allclose(idata.sample_stats["lp"], rows.sum(-1) + stats.norm.logpdf(b), atol=1e-6)
    pm.compute_log_likelihood(idata, progressbar=False)
    np.testing.assert_allclose(idata.log_likelihood["y"], rows, atol=1e-6)
    replicated = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False).posterior_predictive["y"]
    assert_mean(replicated - special.ndtr(b[..., None] * X), 0)


def test_a_bare_call_keeps_pymcs_sampler():
    probit()
    statistics = draw(5, tune=5, chains=1, nuts_sampler="pymc").sample_stats
    assert "tree_depth" in statistics
    assert not [name for name in statistics.data_vars if name.startswith("zigzag")]


def test_missing_outcomes_are_imputed():
    is_missing = np.arange(6) == 4
    probit(np.ma.masked_array(Y, is_missing))
    posterior = draw(step=zz.ZigzagGibbs()).posterior
    assert set(posterior.data_vars) == {"b", "y", "y_unobserved"}
    weights = log_likelihood(PRIOR[:, None] * X)[:, ~is_missing].sum(1)
    assert_moments(posterior["b"], PRIOR, weights)
    assert_moments(posterior["y_unobserved"][..., 0], np.roll(PRIOR, 1) < PRIOR * X[4], weights)


def test_a_discrete_step_may_move_the_mean_between_draws():
    included = pm.Bernoulli("included", 0.5)
    pm.Bernoulli("y", pm.math.invprobit(included * pm.Normal("b") * X), observed=Y)
    posterior = draw(step=zz.ZigzagGibbs()).posterior
    switches = np.arange(PRIOR.size) % 2
    weights = log_likelihood((switches * PRIOR)[:, None] * X).sum(1)
    assert_moments(posterior["b"], PRIOR, weights)
    assert_moments(posterior["included"], switches, weights)


def test_new_outcomes_are_followed():
    probit(pm.Data("outcomes", Y))
    step = zz.ZigzagGibbs()
    pm.set_data({"outcomes": 1 - Y})
    assert_moments(draw(step=step).posterior["b"], PRIOR, log_likelihood(PRIOR[:, None] * X, 1 - Y).sum(1))


def test_a_step_that_needs_written_latents_names_the_one_that_does_not():
    probit()
    with pytest.raises(zz.UnsupportedModelError, match=r"zz.ZigzagGibbs\(\) finds the latents of a probit"):
        zz.ZigzagNUTS()


def test_one_sweep_from_any_point_of_the_posterior_stays_in_it(monkeypatch):
    """Only latents that are fresh for that point give this. More sweeps would hide stale ones."""
    monkeypatch.setattr("pymc_zigzag.sweep.sweep_tuning.SweepTuning.count", lambda *_: 1)
    probit()
    step = zz.ZigzagGibbs(rng=1)
    step.step({"b": np.array(0.0)})
    step.stop_tuning()
    logs = log_likelihood(PRIOR[:, None] * X).sum(1)
    starts = np.random.default_rng(1).choice(PRIOR, 8000, p=special.softmax(logs))
    assert_moments([[step.step({"b": np.array(b)})[0]["b"] for b in starts]], PRIOR, logs)
