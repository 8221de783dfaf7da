"""Each distribution through a bare `pm.sample()` and under `ZigzagNUTS`, against importance sampling in NumPy."""

import numpy as np
import pymc as pm
import pytest
from both_steps import draw_by, under_both_steps
from checks import assert_moments
from scipy import stats

import pymc_zigzag as zz
from pymc_zigzag.distributions import is_latent

COV = np.array([[1.0, 0.6], [0.6, 2.0]])
ROWCOV = np.array([[1.0, 0.7, 0.2], [0.7, 1.5, 0.1], [0.2, 0.1, 0.6]])
X = np.array([[0.5, -1.0], [0.0, 0.3], [1.0, 1.0]])
Y = np.array([[0, 1], [1, np.nan], [1, 0]])
PROPOSALS = 400_000

pytestmark = pytest.mark.usefixtures("interpreted")


def propose(rowcov=None):
    """Prior draws of beta ~ N(0, 1) and of the latents, whose mean is beta X."""
    rng = np.random.default_rng(0)
    beta, cov = rng.normal(size=PROPOSALS), np.kron(np.eye(3) if rowcov is None else rowcov, COV)
    return beta, beta[:, None, None] * X + rng.multivariate_normal(np.zeros(6), cov, PROPOSALS).reshape(-1, 3, 2)


def agrees(records, data):
    return ((records == data) | np.isnan(data)).reshape(len(records), -1).all(1)


def fit(step, model, *parameters):
    """Outside the model's context."""
    return draw_by(step, model, 1500 if parameters else 600, parameters, tune=100, chains=1)


def assert_posterior(idata, kept, log_weights=None, **proposals):
    for name, values in proposals.items():
        assert_moments(idata.posterior[name], values[kept], None if log_weights is None else log_weights[kept], 50)


@pytest.mark.slow
@under_both_steps
def test_binary_answers_with_dims(step):
    with pm.Model(coords={"row": range(3), "item": ["a", "b"]}) as model:
        zz.MultivariateProbit("y", pm.Normal("beta") * X, COV, observed=Y, dims=("row", "item"))
    idata, (beta, z) = fit(step, model, "beta"), propose()
    assert idata.posterior["y_latent"].dims[2:] == idata.observed_data["y"].dims == ("row", "item")
    assert_posterior(idata, agrees(z > 0, Y), beta=beta, y_latent=z)


@pytest.mark.slow
@under_both_steps
def test_a_free_cutpoint_that_is_defined_after_the_latent(step):
    answers = np.array([[1, 0], [1, np.nan], [2, 1]])
    with pm.Model() as model:
        zz.Threshold("y", pm.MvNormal("y_latent", X, COV), observed=answers, cutpoints=[0, pm.HalfNormal("cut", 2)])
    beta, z = propose()
    cut, z = abs(np.random.default_rng(1).normal(0, 2, PROPOSALS)), z + (1 - beta[:, None, None]) * X
    assert_posterior(
        fit(step, model, "cut"), agrees(1 * (z > 0) + (z > cut[:, None, None]), answers), cut=cut, y_latent=z
    )


@under_both_steps
def test_dependent_rows_of_binary_continuous_and_missing_traits(step):
    traits = np.array([[0, 0.4], [1, np.nan], [np.nan, np.nan]])
    with pm.Model() as model:
        zz.MultivariateProbit("y", pm.Normal("beta") * X, COV, rowcov=ROWCOV, cutpoints=[0, None], observed=traits)
    idata, (beta, z) = fit(step, model, "beta"), propose(ROWCOV)
    latents, moves = idata.posterior["y_latent"].to_numpy(), traits != 0.4
    kept = agrees(z[..., 0] > 0, traits[:, 0]) & (abs(z[:, 0, 1] - 0.4) < 0.1)
    assert (latents[..., 0, 1] == 0.4).all()
    assert_moments(latents[..., moves], z[kept][:, moves], min_ess=50)
    assert_posterior(idata, kept, beta=beta)


@under_both_steps
def test_censored_rows(step):
    records = np.array([[0, 0.4], [1, 0], [np.nan, 1]])
    with pm.Model() as model:
        zz.CensoredMvNormal("y", pm.Normal("beta") * X, COV, lower=0, upper=1, observed=records)
    idata, (beta, z) = fit(step, model, "beta"), propose()
    # Move each proposal along the regression line to the one exact record, and weigh it by that record's density.
    z[:, 0] += np.outer(0.4 - z[:, 0, 1], COV[1] / COV[1, 1])
    z[:, 0, 1] = 0.4
    kept, log_weights = agrees(z.clip(0, 1), records), stats.norm.logpdf(0.4, beta * X[0, 1], np.sqrt(COV[1, 1]))
    moves = records != 0.4
    assert_moments(idata.posterior["y_latent"].to_numpy()[..., moves], z[kept][:, moves], log_weights[kept], 50)
    assert_posterior(idata, kept, log_weights, beta=beta)


@under_both_steps
def test_choices_that_pm_observe_brings_later(step):
    """The start is outside the walls, so NUTS would stop if it ran first."""
    with pm.Model() as model:
        zz.Choice("y", pm.MvNormal("z", pm.Normal("beta", 1) * X, COV))
    beta, z = propose()
    z, choices = z + X, np.array([1, 0, 0])
    idata = fit(step, pm.observe(model, {"y": choices}))
    assert_posterior(idata, agrees(z.argmax(-1), choices), beta=beta + 1, z=z)
    utilities = idata.posterior["z"].to_numpy()[0]
    assert (utilities.argmax(-1) == choices).all() and abs(np.diff(utilities)).min() < 0.02


@under_both_steps
def test_a_coefficient_that_shares_walls_with_the_noise_moves_with_it(step):
    with pm.Model() as model:
        noise = pm.Normal("noise", shape=X.shape) @ np.linalg.cholesky(COV).T
        zz.Threshold("y", pm.Deterministic("z", pm.Normal("beta") * X + noise), observed=Y)
    idata, (beta, z) = fit(step, model), propose()
    assert is_latent(model["beta"]) and is_latent(model["noise"])
    default = pm.sampling.mcmc.instantiate_steppers(model, *pm.sampling.mcmc.assign_step_methods(model))
    assert isinstance(default, zz.ZigzagGibbs) and {value.name for value in default.vars} == {"beta", "noise"}
    assert_posterior(idata, agrees(z > 0, Y), beta=beta, z=z)


@under_both_steps
def test_a_truncated_prior_with_a_likelihood(step):
    response = np.array([0.2, 0.9, 0.4])
    with pm.Model() as model:
        beta = zz.TruncatedMvNormal("beta", 0, COV, lower=[0, -np.inf], A=[1, 1], b=1)
        pm.Normal("y", X @ beta, 1, observed=response)
    beta = np.random.default_rng(0).multivariate_normal([0, 0], COV, PROPOSALS)
    kept = (beta[:, 0] > 0) & (beta.sum(1) < 1)
    assert_posterior(fit(step, model), kept, stats.norm.logpdf(response, beta @ X.T).sum(1), beta=beta)


@under_both_steps
def test_without_data_a_part_samples_its_prior(step):
    with pm.Model() as model:
        zz.MultivariateProbit("y", X, COV)
    idata, (beta, z) = fit(step, model), propose()
    np.testing.assert_array_equal(idata.posterior["y"], idata.posterior["y_latent"] > 0)
    assert_moments(idata.posterior["y"], z + (1 - beta[:, None, None]) * X > 0)


def test_other_models_get_the_steps_that_they_always_got():
    with pm.Model() as model:
        pm.Bernoulli("coin", 0.5)
        pm.Potential("wall", pm.math.switch(pm.MvNormal("z", [1, 1], COV) > 0, 0, -np.inf))
    steps = pm.sampling.mcmc.instantiate_steppers(model, *pm.sampling.mcmc.assign_step_methods(model))
    assert [type(step) for step in steps] == [pm.BinaryGibbsMetropolis, pm.NUTS]
