"""Each move alone, against its conditional distribution found another way."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_mean, assert_moments
from scipy import stats
from sweeping import force, moves_of, start_of

import pymc_zigzag as zz
from pymc_zigzag.sweep import sweep_tuning
from pymc_zigzag.sweep.moves.coordinatewise.move import CoordinatewiseDraws
from pymc_zigzag.sweep.moves.joint.move import HarmonicMove, ZigzagMove
from pymc_zigzag.sweep.moves.parameters import reparameterisation
from pymc_zigzag.sweep.moves.parameters.move import LeapfrogOnSums
from pymc_zigzag.sweep.moves.sequential.move import SequentialDraws
from pymc_zigzag.sweep.runtime import layout

MEAN = np.array([0.3, -0.4, 0.1])
COV = np.array([[1.0, 0.6, 0.3], [0.6, 1.5, -0.2], [0.3, -0.2, 0.8]])
REGIONS = {
    "bounds": lambda z: (z > [0, -np.inf, -0.5]) & (z < [np.inf, 0.2, 0.5]),
    "faces": lambda z: (z[..., :1] > z[..., 1:] + 0.2) & (z[..., 1:] > -1),
}


@pytest.fixture(autouse=True)
def model(monkeypatch):
    monkeypatch.setattr(reparameterisation, "_LEAST_STRETCHED", 10**9)
    with pm.Model() as model:
        yield model


def draws_of(model, draws=1500):
    return chain(zz.ZigzagGibbs(), start_of(model), draws, tune=100)


def truncated(region):
    z = np.random.default_rng(0).multivariate_normal(MEAN, COV, 400_000)
    return z[REGIONS[region](z).all(1)]


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(("kernel", "rows"), [("coordinatewise", 21), ("harmonic", 1), ("zigzag", 1)])
def test_a_constrained_move(model, monkeypatch, kernel, rows, region):
    kind = {"coordinatewise": CoordinatewiseDraws, "harmonic": HarmonicMove, "zigzag": ZigzagMove}[kernel]
    force(monkeypatch, kind)
    monkeypatch.setattr(layout, "_TILE", 9)
    z = pm.MvNormal("z", MEAN, COV, shape=(rows, 3))
    pm.Potential("region", pt.switch(REGIONS[region](z), 0, -np.inf))
    assert moves_of(model, kind) == [(kernel, ["z"])]
    drawn = draws_of(model)["z"]
    assert REGIONS[region](drawn).all()
    for row in {0, rows - 1}:
        assert_moments(drawn[:, :, row], truncated(region))


def test_rows_that_all_depend_on_each_other(model, monkeypatch):
    force(monkeypatch, SequentialDraws)
    rowcov = 0.7 + 0.3 * np.eye(14)
    z = pm.MatrixNormal("z", np.zeros((14, 3)), rowcov=rowcov, colcov=COV)
    pm.Potential("region", pt.switch(REGIONS["bounds"](z[:2]), 0, -np.inf))
    assert moves_of(model, SequentialDraws) == [("sequential", ["z"])]
    wanted = np.random.default_rng(0).multivariate_normal(np.zeros(9), np.kron(rowcov[:3, :3], COV), 400_000)
    wanted = wanted.reshape(-1, 3, 3)
    assert_moments(draws_of(model)["z"][:, :, :3], wanted[REGIONS["bounds"](wanted[:, :2]).all((1, 2))])


def test_a_series_in_two_batches(model):
    z = pm.Flat("z", shape=200)
    pm.Potential("series", -0.5 * (z[0] ** 2 * 0.51 + pt.sqr(z[1:] - 0.7 * z[:-1]).sum()))
    pm.Potential("sign", pt.switch(z[100] > 1, 0, -np.inf))
    assert moves_of(model) == [("coordinatewise", ["z"])]
    sd = 0.51**-0.5
    at_the_bound = stats.truncnorm(1 / sd, np.inf, scale=sd).mean()
    assert_mean(draws_of(model)["z"][..., 97:104], at_the_bound * 0.7 ** abs(np.arange(-3, 4)))


def test_one_zigzag_trajectory_through_many_sweeps(model, monkeypatch):
    force(monkeypatch, ZigzagMove, LeapfrogOnSums)
    monkeypatch.setattr(sweep_tuning.SweepTuning, "start", classmethod(lambda cls, work: cls(20, 20)))
    z = pm.MvNormal("z", MEAN, pm.LogNormal("s", 0, 0.5) * COV)
    pm.Potential("order", pt.switch(z[:-1] < z[1:], 0, -np.inf))
    assert moves_of(model, ZigzagMove) == [("zigzag", ["z"]), ("leapfrog", ["s"])]
    rng = np.random.default_rng(0)
    log_s = rng.normal(0, 0.5, (400_000, 1))
    wanted = np.c_[MEAN + np.exp(log_s / 2) * rng.multivariate_normal(np.zeros(3), COV, 400_000), log_s]
    drawn = draws_of(model)
    assert_moments(np.dstack([drawn["z"], drawn["s_log__"]]), wanted[(np.diff(wanted[:, :3]) > 0).all(1)])


def test_a_gaussian_draw_is_exact_and_overrelaxed(model, monkeypatch):
    monkeypatch.setattr(sweep_tuning.SweepTuning, "start", classmethod(lambda cls, work: cls(1, 1)))
    monkeypatch.setattr(sweep_tuning.SweepTuning, "observe", lambda self, watched: None)
    monkeypatch.setattr(sweep_tuning, "_DAMPING", -np.log(0.6))
    rng = np.random.default_rng(0)
    group, x, y = np.arange(60) % 12, rng.normal(size=60), rng.normal(size=60)
    a, b, effect = pm.Normal("a", 1, 2), pm.Normal("b"), pm.Normal("effect", 0, 0.5, shape=12)
    pm.Normal("y", a + b * x + effect[group], 0.7, observed=y)
    assert moves_of(model) == [("gaussian", ["a", "b", "effect"])]
    design = np.c_[np.ones(60), x, np.eye(12)[group]]
    cov = np.linalg.inv(design.T @ design / 0.49 + np.diag([0.25, 1, *[4] * 12]))
    mean = cov @ (design.T @ y / 0.49 + np.eye(14)[0] / 4)
    drawn = draws_of(model)
    white = (np.dstack([drawn["a"], drawn["b"], drawn["effect"]]) - mean) @ np.linalg.inv(np.linalg.cholesky(cov)).T
    assert_mean(white, 0)
    assert_mean(white**2, 1)
    assert_mean(white[:, 1:] * white[:, :-1], -0.6)


def test_the_leapfrog_on_statistics(model):
    """`other` is there only since the step needs something Gaussian."""
    y = np.array([1e3 + 0.4, 1e3 - 1.1, 1e3 + 2.0, 1e3 + 0.7])
    location, scale, other = pm.StudentT("m", nu=3, mu=1e3), pm.Gamma("s", 3, 2), pm.Normal("other", 0, 1e-9)
    pm.Normal("y", location + other, scale, observed=y)
    assert moves_of(model) == [("gaussian", ["other"]), ("leapfrog", ["m", "s"])]
    rng = np.random.default_rng(0)
    m, s = 1e3 + rng.standard_t(3, 300_000), rng.gamma(3, 0.5, 300_000)
    drawn = draws_of(model)
    weights = stats.norm.logpdf(y[:, None], m, s).sum(0)
    assert_moments(np.dstack([drawn["m"], drawn["s_log__"]]), np.c_[m, np.log(s)], weights)


def test_factor_scores_leave_the_latents_their_covariance(model):
    loadings = np.array([0.9, 1.2, 0.5, 1.0, 0.7]) * pm.Uniform("size", 1 - 1e-6, 1 + 1e-6)
    z = pm.MvNormal("z", np.zeros(5), pt.outer(loadings, loadings) + np.eye(5), shape=(8, 5))
    pm.Potential("sign", pt.switch(z[:, :2] > 0, 0, -np.inf))
    assert ("score", ["factor scores"]) in moves_of(model)
    rng = np.random.default_rng(0)
    wanted = rng.normal(size=(400_000, 1)) * [0.9, 1.2, 0.5, 1.0, 0.7] + rng.normal(size=(400_000, 5))
    assert_moments(draws_of(model)["z"][:, :, 3], wanted[(wanted[:, :2] > 0).all(1)])


@pytest.mark.parametrize("trouble", ["narrow", "singular"])
def test_zigzag_takes_over_from_harmonic_hmc(model, trouble):
    width = 1e-5 if trouble == "narrow" else 1.0
    z = pm.MvNormal("z", MEAN, COV) if trouble == "narrow" else pm.Flat("z", shape=3)
    pm.Potential("simplex", pt.switch((z > 0).all() & (z.sum() < width), 0, -np.inf))
    step = zz.ZigzagGibbs()
    drawn = chain(step, start_of(model), 1000, tune=100)["z"]
    assert step.memory["sweep"].tunings["joint 0"].speeds is not None
    assert_moments(drawn / width, np.random.default_rng(0).dirichlet(np.ones(4), 100_000)[:, :3])


def test_a_first_curvature_that_is_not_finite(model, monkeypatch):
    monkeypatch.setattr("pymc_zigzag.adaptation.metric.add_curvature", lambda *arguments: None)
    pm.Normal("other", pm.StudentT("m", nu=30, shape=2))
    assert_mean(draws_of(model, 500)["m"], 0)
