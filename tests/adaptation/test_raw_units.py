"""Every step on data in units from 1e-6 to 1e6, from starts that ignore the units. The answers are by quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_mean
from scipy.special import log_ndtr
from scipy.stats import truncnorm

import pymc_zigzag as zz

pytestmark = pytest.mark.usefixtures("interpreted")
units = pytest.mark.parametrize("unit", [1e-6, 1e-3, 1.0, 500.0, 1e6])

LIMIT = 6.3
RECORDS = np.random.default_rng(0).normal(6.8, 1, 200)
SEEN = RECORDS[RECORDS > LIMIT]
CENSORED = RECORDS.size - SEEN.size


def location_and_scale():
    """The scale's prior and start are the same in any unit, and the location starts seven deviations off."""
    unit = pm.Data("unit", 1.0)
    m = pm.Normal("m", 0, 10 * unit)
    s = pm.HalfCauchy("s", 5)
    pm.Potential("seen", pm.logp(pm.Normal.dist(m, s), unit * SEEN))
    return unit, m, s


def assert_location_and_scale(draws, unit, censored):
    m, s = np.meshgrid(np.linspace(6, 8, 300), np.linspace(0.4, 1.6, 300))
    density = -((m / 10) ** 2) / 2 - np.log1p((s * unit / 5) ** 2) + censored * log_ndtr((LIMIT - m) / s)
    density -= SEEN.size * (np.log(s) + (SEEN.var() + (SEEN.mean() - m) ** 2) / (2 * s**2))
    weights = np.exp(density - density.max())
    assert_mean(draws["m"] / unit, np.average(m, weights=weights))
    assert_mean(np.exp(draws["s_log__"]) / unit, np.average(s, weights=weights))


@pytest.fixture(scope="module")
def split():
    with pm.Model() as model:
        unit, m, s = location_and_scale()
        z = pm.Normal("z", m, s, shape=CENSORED)
        pm.Potential("censored", pt.switch(z < LIMIT * unit, 0, -np.inf))
        return model, zz.ZigzagSplitHMC([z])


@units
@pytest.mark.slow
def test_split_hmc(split, unit):
    model, step = split
    model.set_data("unit", unit)
    start = {"m": np.array(0.0), "s_log__": np.log(5.0), "z": np.zeros(CENSORED)}
    assert_location_and_scale(chain(step, start, 300, tune=300), unit, CENSORED)


@pytest.fixture(scope="module")
def midpoint():
    with pm.Model() as model:
        location_and_scale()
        return model, zz.MidpointZigzag()


@units
def test_midpoint_zigzag(midpoint, unit):
    model, step = midpoint
    model.set_data("unit", unit)
    assert_location_and_scale(chain(step, {"m": np.array(0.0), "s_log__": np.log(5.0)}, 300, tune=500), unit, 0)


@pytest.fixture(scope="module")
def bounded():
    with pm.Model() as model:
        unit = pm.Data("unit", 1.0)
        z = pm.Normal("z", unit * np.array([7.0, -3.0]), unit)
        pm.Potential("positive", pt.switch(z > 0, 0, -np.inf))
        return model, [step([z]) for step in (zz.ZigzagNUTS, zz.ZigzagHMC, zz.MarkovianZigzag, zz.HarmonicHMC)]


@units
@pytest.mark.slow
def test_the_exact_steps(bounded, unit):
    model, steps = bounded
    model.set_data("unit", unit)
    for step in steps:
        z = chain(step, {"z": np.ones(2)}, 1000, tune=30)["z"]
        assert_mean(z / unit, truncnorm.mean([-7, 3], np.inf, [7, -3]))
