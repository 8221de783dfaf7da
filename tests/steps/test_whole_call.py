"""What `pm.sample` does around our steps: recording a draw, and checking convergence."""

import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from sweeping import start_of

import pymc_zigzag as zz
from pymc_zigzag.steps.convergence import check_convergence, note_walled
from pymc_zigzag.steps.recording import DrawRecorder
from pymc_zigzag.sweep.errors import NoPlanError

Y = np.random.default_rng(0).normal(size=(60, 3))


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def scale():
    return pm.HalfNormal("s", shape=3)


RECORDED = {
    "nothing to compute": lambda: pm.Normal("b"),
    "correlations": lambda: zz.CorrelationFactor("R", 3),
    "cutpoints": lambda: zz.MultivariateProbit(
        "y", 0, np.eye(3), cutpoints=[0, pm.HalfNormal("c")], observed=Y.round() % 3
    ),
    "data": lambda: pm.Deterministic("d", pt.tanh(pm.Data("x", Y) @ scale())),
    "long": lambda: pm.Deterministic("d", pt.sin(np.tile(Y, (200, 1)) * scale())),
}
LEFT_TO_PYMC = {
    "whole numbers": lambda: pm.Deterministic("d", pm.Poisson("k", 3) * 0.1),
    "a loop": lambda: pm.Deterministic("d", pytensor.map(pt.i0, scale(), return_updates=False)),
    "a random draw": lambda: pm.Deterministic("d", pm.Normal.dist(scale())),
}


def assert_records(model, record):
    rng = np.random.default_rng(1)
    point = {name: np.asarray(value + rng.random(value.shape)) for name, value in start_of(model).items()}
    expected = pytensor.function(model.value_vars, model.unobserved_value_vars, mode="FAST_COMPILE")(**point)
    for found in record(*point.values()), record(**point):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14, strict=True)


@pytest.mark.parametrize("name", RECORDED)
def test_a_draw_is_recorded_as_by_pymc(model, name):
    RECORDED[name]()
    record = DrawRecorder(model, model.unobserved_value_vars, start_of(model))
    assert_records(model, record)
    assert_records(model, cloudpickle.loads(cloudpickle.dumps(record)))
    if name == "data":
        pm.set_data({"x": 2 * Y})
        assert_records(model, record)


@pytest.mark.parametrize("name", LEFT_TO_PYMC)
def test_what_pymc_has_to_compile(model, name):
    LEFT_TO_PYMC[name]()
    with pytest.raises(NoPlanError):
        DrawRecorder(model, model.unobserved_value_vars, start_of(model))


def checked(model, idata):
    """The shape of each variable that the check is given, without chains and draws."""

    def check(idata, model):
        return {rv.name: idata["posterior"][rv.name].shape[2:] for rv in model.free_RVs}

    return check_convergence(check, idata, model)


def fit(**options):
    return pm.sample(100, tune=30, chains=2, cores=1, random_seed=1, progressbar=False, **options)


@pytest.mark.slow
def test_the_check_takes_every_parameter_and_a_sample_of_the_latents(model):
    mean = pm.Normal("effects", shape=(130, 1))[np.arange(260) // 2]
    censored = np.tile(Y, (5, 1))[:260].clip(0)
    zz.CensoredMvNormal("y", mean, np.eye(3), lower=0, observed=censored)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        idata = fit()
    assert checked(model, idata) == {"effects": (130, 1), "y_latent": (100,)}
    assert idata.posterior["y_latent"].shape == (2, 100, 260, 3)
    idata["posterior"]["y_latent"].values[0] -= 5 * (censored == 0)
    assert any("rhat" in warning.message for warning in pm.sampling.mcmc.run_convergence_checks(idata, model))


@pytest.mark.slow
def test_coefficients_in_an_expression_and_long_plain_latents(model):
    effects = pm.Normal("effects", shape=120)
    zz.Threshold("y", effects[np.arange(240) // 2] + pm.Normal("noise", shape=240), observed=np.arange(240) % 3 > 0)
    pm.Potential("signs", pt.switch(pm.Normal("z", shape=1100) > 0, 0, -np.inf))
    idata = fit(step=zz.ZigzagGibbs(), compute_convergence_checks=False)
    assert checked(model, idata) == {"effects": (120,), "noise": (100,), "z": (100,)}
    note_walled(model, [])
    assert checked(model, idata)["z"] == (1100,)
