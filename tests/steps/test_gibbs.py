"""ZigzagGibbs as a PyMC step, and as the default."""

import logging
import os
import signal
import threading

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_mean, draw
from pymc.sampling import mcmc
from pymc.step_methods.compound import flatten_steps
from scipy.special import log_ndtr
from sweeping import log_density, start_of

import pymc_zigzag as zz
from pymc_zigzag.steps import hooks

pytestmark = pytest.mark.usefixtures("interpreted")
Y = np.random.default_rng(0).multivariate_normal([0.6, 0.6], [[1, 0.5], [0.5, 1]], 40) > 0
GRID = np.linspace(-6, 6, 4001)
FROM_NUTS = {
    *("diverging", "divergences", "energy", "energy_error", "max_energy_error", "lp", "acceptance_rate", "step_size"),
    *("step_size_bar", "n_steps", "tree_depth", "reached_max_treedepth", "index_in_trajectory", "largest_eigval"),
    *("smallest_eigval", "perf_counter_start", "perf_counter_diff", "process_time_diff"),
}


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def probit(observed=Y):
    zz.MultivariateProbit("y", pm.Normal("m"), chol=zz.CorrelationFactor("r", 2), observed=observed)


def steps_of_a_call(model, step=None, **options):
    given, assigned = mcmc.assign_step_methods(model, step, methods=pm.STEP_METHODS)
    steps = mcmc.instantiate_steppers(
        model, steps=given, selected_steps=assigned, step_kwargs=options, initial_point=start_of(model)
    )
    return [one for step in (steps if isinstance(steps, list) else [steps]) for one in flatten_steps(step)]


def mean_of(y):
    density = -(GRID**2) / 2 + y.sum() * log_ndtr(GRID) + (~y).sum() * log_ndtr(-GRID)
    return np.average(GRID, weights=np.exp(density - density.max()))


@pytest.mark.slow
def test_a_bare_call_keeps_every_statistic(model):
    probit()
    idata = draw(100, tune=100, idata_kwargs={"include_transformed": True})
    stats = idata.sample_stats
    assert {"zigzag_sweeps", "zigzag_events", "zigzag_time", "zigzag_tree_depth", *FROM_NUTS} <= set(stats.data_vars)
    assert all(stats[name].shape == (2, 100) for name in stats.data_vars)
    point = {value.name: idata.posterior[value.name].to_numpy()[1, 7] for value in model.value_vars}
    np.testing.assert_allclose(stats["lp"][1, 7], model.compile_logp()(point))
    # One correlation and two stretches.
    assert_mean(stats["energy"] + stats["lp"], 1.5, min_ess=50)
    assert (stats["zigzag_events"] == Y.size * stats["zigzag_sweeps"]).all()


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({}, ["ZigzagGibbs", "BinaryGibbsMetropolis"]),
        ({"nuts": {"target_accept": 0.9}}, ["ZigzagGibbs", "BinaryGibbsMetropolis"]),
        ({"zigzag_gibbs": {"threads": 2}}, ["ZigzagGibbs", "BinaryGibbsMetropolis"]),
        ({"nuts": {"max_treedepth": 6}}, ["ZigzagNUTS", "BinaryGibbsMetropolis", "NUTS"]),
        ({"zigzag_nuts": {"time": 1.0}}, ["ZigzagNUTS", "BinaryGibbsMetropolis", "NUTS"]),
    ],
)
def test_who_samples(model, options, wanted):
    zz.Threshold("y", pm.Normal("z", pm.Bernoulli("on", 0.5) + pm.Normal("m"), shape=5), observed=Y[:5, 0])
    assert [type(step).__name__ for step in steps_of_a_call(model, **options)] == wanted


def test_other_models_are_left_alone(model):
    pm.HalfNormal("x")
    assert [type(step) for step in steps_of_a_call(model)] == [pm.NUTS]


@pytest.mark.slow
def test_target_accept_is_honoured():
    probit()
    rates = [draw(100, tune=200, chains=1, target_accept=t).sample_stats["acceptance_rate"].mean() for t in (0.8, 0.99)]
    assert rates[0] < 0.95 < rates[1]


@pytest.mark.slow
def test_beside_a_discrete_step():
    y = Y[:8, 0]
    zz.Threshold("y", pm.Normal("z", pm.Bernoulli("on", 0.5) * pm.Normal("m"), shape=y.size), observed=y)
    likelihood = np.exp(y.sum() * log_ndtr(GRID) + (~y).sum() * log_ndtr(-GRID))
    odds = np.average(likelihood, weights=np.exp(-(GRID**2) / 2)) / 0.5**y.size
    assert_mean(draw(1000).posterior["on"], odds / (1 + odds))


def test_new_data_are_read_by_an_old_step(model):
    zz.Threshold("y", pm.Normal("z", pm.Normal("m"), shape=40), observed=pm.Data("outcomes", 1 * Y[:, 0]))
    step = zz.ZigzagGibbs()
    pm.set_data({"outcomes": 1 - Y[:, 0]})
    assert_mean(chain(step, start_of(model), 500, tune=50)["m"], mean_of(~Y[:, 0]))


@pytest.mark.slow
def test_a_seed_fixes_the_draws_for_any_threads_and_after_pickling(model):
    probit(np.tile(Y, (420, 1)))
    one, two = zz.ZigzagGibbs(), zz.ZigzagGibbs(threads=2)
    assert two._engine._sweeper._workspace.pool._widest > 1
    first, *others = (
        chain(step, start_of(model), 4, tune=4) for step in (one, one, two, cloudpickle.loads(cloudpickle.dumps(one)))
    )
    assert first["m"].std() > 0
    assert all(np.array_equal(first[name], other[name]) for other in others for name in first)


@pytest.mark.slow
def test_a_chain_goes_on_from_its_saved_state(model):
    probit()
    step, point = zz.ZigzagGibbs(rng=1), start_of(model)
    for _ in range(30):
        point, _ = step.step(point)
    twin = zz.ZigzagGibbs()
    twin.sampling_state = cloudpickle.loads(cloudpickle.dumps(step.sampling_state))
    assert twin.step(point)[0]["m"] == step.step(point)[0]["m"] != point["m"]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_data_in_raw_units(model, unit):
    records = np.maximum(np.random.default_rng(0).normal(3.4, 0.5, (60, 2)), 3.15)
    m, s = pm.Flat("m"), pm.HalfFlat("s")
    zz.CensoredMvNormal("y", m, chol=s * np.eye(2), lower=3.15 * unit, observed=records * unit)
    means, scales = np.meshgrid(np.linspace(3, 3.8, 300), np.linspace(0.25, 0.9, 300))
    seen = records[records > 3.15]
    density = -seen.size * (np.log(scales) + (seen.var() + (seen.mean() - means) ** 2) / (2 * scales**2))
    density += (records.size - seen.size) * log_ndtr((3.15 - means) / scales)
    drawn = chain(zz.ZigzagGibbs(), start_of(model), 500, tune=100)
    wanted = [np.average(grid, weights=np.exp(density - density.max())) for grid in (means, scales)]
    assert_mean(np.dstack([drawn["m"], np.exp(drawn["s_log__"])]) / unit, wanted)


def test_split_hmc_takes_a_model_without_a_plan(model, caplog):
    x, m = pm.HalfNormal("x", shape=3), pm.StudentT("m", nu=4)
    pm.Normal("y", x + pt.exp(m * pt.arange(pm.Poisson("n", 2))).sum(), observed=[1.0, 2, 0])
    with caplog.at_level(logging.INFO, "pymc.zigzag"):
        step = zz.ZigzagGibbs()
    assert "split HMC" in caplog.text and "varying shape" in caplog.text
    assert zz.explain().plan[0].kernel == "split HMC"
    point, [stats] = step.step(start_of(model))
    assert {value.name for value in step.vars} == {"x_log__", "m"}
    np.testing.assert_allclose(stats["model_logp"], log_density(model, point))


@pytest.mark.slow
def test_a_quantity_that_tuning_leaves_slow_is_named(model, monkeypatch):
    monkeypatch.setattr("pymc_zigzag.sweep.sweep_tuning.MOST_SWEEPS", 2)
    pm.HalfNormal("quick")
    effects = pm.Normal("effects", 0, pm.HalfNormal("spread", 0.02), shape=300)
    pm.Poisson("counts", pt.exp(effects), observed=np.ones(300, int))
    with pytest.warns(UserWarning, match="spread still mixes slowly") as caught:
        chain(zz.ZigzagGibbs(), start_of(model), 3, tune=400, chains=10)
    # Once in a chain. Its last window is short, and misses this in one of twenty: which one depends on the processor.
    assert 7 <= sum("spread still mixes slowly" in str(warning.message) for warning in caught) <= 10
    assert not any("quick" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_ridge_that_only_kinks_confine(model):
    """The data see only the sum of the slopes, and their prior has no curvature."""
    x = np.random.default_rng(0).normal(size=250)
    zz.Threshold("y", pm.Normal("z", x * pm.Laplace("b", 0, 1, shape=2).sum()), observed=x + np.roll(x, 1) > 0)
    total = np.linspace(0.4, 1.8, 400)
    density = log_ndtr(np.sign(x + np.roll(x, 1)) * x * total[:, None]).sum(1) + np.log1p(total) - total
    drawn = chain(zz.ZigzagGibbs(), start_of(model), 600, tune=300)["b"].sum(-1)
    assert_mean(drawn[..., None], [np.average(total, weights=np.exp(density - density.max()))])
    assert np.corrcoef(drawn.ravel()[1:], drawn.ravel()[:-1])[0, 1] < 0.5


def test_an_improper_posterior_is_refused(model):
    zz.Threshold("y", pm.Normal("z", pm.Flat("a") + pm.Flat("b"), shape=40), observed=Y[:, 0])
    with pytest.raises(zz.UnsupportedModelError, match="improper"):
        zz.ZigzagGibbs().step(start_of(model))


@pytest.mark.parametrize(("option", "value"), [("threads", 0), ("target_accept", 1.0)])
def test_bad_options(option, value):
    probit()
    with pytest.raises(ValueError, match=option):
        zz.ZigzagGibbs(**{option: value})


def test_ctrl_c_leaves_a_long_draw(model):
    probit()
    step, point = zz.ZigzagGibbs(), start_of(model)
    step.step(point)
    step.memory["sweep"].sweeps.sweeps = 1e12
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        step.step(point)
    assert chain(step, point, 5)["m"].std() > 0


@pytest.mark.parametrize(("names", "warns"), [(None, True), (["m"], False)])
@pytest.mark.slow
def test_a_large_trace_is_announced(monkeypatch, caplog, names, warns):
    probit()
    monkeypatch.setattr(hooks, "_GIGABYTE", 1000)
    with caplog.at_level(logging.WARNING, "pymc.zigzag"):
        draw(5, tune=5, var_names=names)
    assert ("13.1 GB" in caplog.text and "y_latent" in caplog.text and "var_names" in caplog.text) == warns


@pytest.mark.slow
def test_the_mean_of_a_truncated_normal_keeps_its_prior(model):
    zz.TruncatedMvNormal("x", pm.Normal("m"), [[1, 0.5], [0.5, 1]], lower=0)
    drawn = chain(zz.ZigzagGibbs(), start_of(model), 1000, tune=200)["m"]
    assert_mean(np.dstack([drawn, drawn**2]), [0, 1])
