"""Bambi's probit and censored models, against the same calls with its own sampler."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from checks import assert_mean

import pymc_zigzag as zz

bambi = pytest.importorskip("bambi", minversion="0.21")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:The intercept is omitted")]

DRAWS = 1000
RNG = np.random.default_rng(0)
X = 1 + RNG.normal(size=40)
Z = 0.8 * (X - 1) + RNG.normal(size=40)
TABLE = pd.DataFrame(
    {
        "x": X,
        "site": pd.Categorical(np.arange(40) % 4),
        "passed": 1 * (Z > 0),
        "grade": pd.Categorical(np.digitize(Z, [-0.6, 0.5]), ordered=True),
        "level": Z.clip(-0.5, 1),
        "status": np.select([Z < -0.5, Z > 1], ["left", "right"], "none"),
    }
)
FAMILIES = {
    "passed ~ x + (1 | site)": {"family": "bernoulli", "link": "probit"},
    "grade ~ x": {"family": "cumulative", "link": "probit"},
    "censored(level, status) ~ x": {},
}


def fit_and_predict(model, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    idata = model.fit(DRAWS, 300, inference_method="pymc", chains=2, cores=1, random_seed=1, **quiet, **options)
    model.predict(idata, kind="response", data=TABLE[:4], random_seed=1)
    return {**idata.posterior.data_vars, **idata.posterior_predictive.data_vars}


@pytest.mark.parametrize("formula", FAMILIES)
def test_a_fit_and_its_predictions_are_bambis_own(formula):
    model = bambi.Model(formula, TABLE, **FAMILIES[formula])
    model.build()
    ours = fit_and_predict(model, step=zz.ZigzagGibbs(model=model.backend.model))
    theirs = fit_and_predict(model, nuts={"target_accept": 0.95})
    assert {name: draws.sizes for name, draws in ours.items()} == {name: draws.sizes for name, draws in theirs.items()}
    for name, reference in theirs.items():
        columns = reference.to_numpy().reshape(2, DRAWS, -1)
        errors = [float(az.mcse(1.0 * column)) for column in np.moveaxis(columns, -1, 0)]
        assert_mean(ours[name].to_numpy().reshape(columns.shape), columns.mean((0, 1)), errors)


def test_bambis_default_link_is_refused():
    model = bambi.Model("passed ~ x", TABLE, family="bernoulli")
    model.build()
    with pytest.raises(zz.UnsupportedModelError, match="sigmoid"):
        zz.ZigzagGibbs(model=model.backend.model)
