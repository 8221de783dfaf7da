"""PyMC's own log likelihood, for models with our distributions."""

import numpy as np
import pymc as pm
import pytest
from checks import draw
from scipy import stats
from scipy.special import log_ndtr
from traces import trace

import pymc_zigzag as zz

Y = np.array([1, 0, 1])
READINGS = np.array([0.1, 0.2])

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture
def model():
    with pm.Model(coords={"row": list("abc")}) as model:
        m = pm.Normal("m")
        zz.Threshold("y", pm.Normal("z", m, dims="row"), observed=Y, dims="row")
        pm.Normal("reading", m, observed=READINGS)
        yield model


def assert_both(group, m):
    m = np.asarray(m)[..., None]
    np.testing.assert_allclose(group["y"], log_ndtr((2 * Y - 1) * m), rtol=1e-6)
    np.testing.assert_allclose(group["reading"], stats.norm.logpdf(READINGS, m))
    assert group["y"]["row"].to_numpy().tolist() == list("abc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`")
def test_pm_sample_stores_ours_also_without_the_latents(model):
    idata = draw(5, tune=5, var_names=["m"], idata_kwargs={"log_likelihood": True})
    assert_both(idata.log_likelihood, idata.posterior["m"])


def test_pymcs_function_keeps_its_options(model):
    idata = trace(2, m=0.4, z=2 * Y - 1)
    only = pm.compute_log_likelihood(idata, var_names=["y"], extend_inferencedata=False)
    assert list(only) == ["y"] and not hasattr(idata, "log_likelihood")
    with pytest.raises(ValueError, match="observed_RVs"):
        pm.compute_log_likelihood(idata, var_names=["y", "m"])
    assert list(pm.stats.compute_log_prior(idata, extend_inferencedata=False, progressbar=False)) in (
        ["m", "z"],
        ["z", "m"],
    )
    assert pm.compute_log_likelihood(idata, progressbar=False) is idata
    assert_both(idata.log_likelihood, [[0.4, 0.4]])


def test_other_dimensions_of_draws(model):
    idata = trace(2, m=0.4).isel(chain=0)
    assert_both(pm.compute_log_likelihood(idata, sample_dims=["draw"]).log_likelihood, [0.4, 0.4])


@pytest.mark.slow
def test_what_cannot_be_integrated_is_left_out_with_a_warning(model):
    pm.Normal("child", model["z"], observed=Y)
    with pytest.warns(UserWarning, match="leaves out y.*zz.compute_log_likelihood.*child"):
        idata = pm.compute_log_likelihood(trace(m=0.4, z=2 * Y - 1), progressbar=False)
    assert set(idata.log_likelihood.data_vars) == {"reading", "child"}


def test_a_model_in_plain_pymc_is_left_alone():
    with pm.Model():
        pm.Bernoulli("y", 1.0 * (pm.Normal("z", shape=3) > 0), observed=Y)
        assert (pm.compute_log_likelihood(trace(z=2 * Y - 1), progressbar=False).log_likelihood["y"] == 0).all()
