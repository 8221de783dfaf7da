"""Variables that a block's constraints would hold still are moved with it, or reported by name."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_mean, assert_moments, draw
from scipy import stats
from scipy.special import log_ndtr, ndtr

import pymc_zigzag as zz
from pymc_zigzag.graph import blocks_for_step, box_walls
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.tensors.analysis import evaluate

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("error:.*cannot move"),
]

GRID = np.linspace(-6, 6, 4001)


def wall(allowed):
    return pt.switch(allowed, 0, -np.inf)


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


@pytest.mark.parametrize(
    "step", [lambda m: zz.ZigzagNUTS([m["z"], m["mu"]]), lambda m: zz.ZigzagSplitHMC(), lambda m: zz.MidpointZigzag()]
)
@pytest.mark.slow
def test_missing_outcomes_of_a_bernoulli(model, step):
    z = pm.Normal("z", pm.Normal("mu"), 1, shape=12)
    pm.Bernoulli("y", 1.0 * (z > 0), observed=np.r_[1, np.zeros(5), np.full(6, np.nan)])
    posterior = draw(1200, step=step(model)).posterior
    weights = np.exp(-(GRID**2) / 2 + log_ndtr(GRID) + 5 * log_ndtr(-GRID))
    assert_mean(posterior["mu"], np.average(GRID, weights=weights))
    assert_mean(posterior["y_unobserved"], np.average(ndtr(GRID), weights=weights))
    assert (posterior["y"].to_numpy() == (posterior["z"].to_numpy() > 0)).all()


@pytest.mark.parametrize(
    "record",
    [
        lambda z: pm.Categorical("y", 1.0 * pt.eq(z.argmax(), np.arange(3))),
        lambda z: pm.DiracDelta("y", z.argmax()),
    ],
)
@pytest.mark.slow
def test_a_choice_without_data(model, record):
    means = np.array([0.5, 0, -0.5])
    record(pm.Normal("z", means))
    drawn = chain(zz.ZigzagNUTS(), model.initial_point(), 1000, tune=50)
    assert (drawn["y"] == drawn["z"].argmax(-1)).all()
    assert_moments(drawn["z"], np.random.default_rng(0).normal(means, size=(100_000, 3)))
    assert "y is summed out" in str(zz.explain())


@pytest.mark.parametrize(
    "record",
    [
        lambda z, data: pm.Categorical("y", 1.0 * pt.eq(z.argmax(-1)[:, None], np.arange(3)), observed=data),
        lambda z, data: pm.DiracDelta("y", z.argmax(-1), observed=data),
    ],
)
@pytest.mark.slow
def test_missing_choices(model, record):
    record(pm.Normal("z", shape=(2, 3)), np.ma.masked_equal([1, 9], 9))
    drawn = chain(zz.ZigzagNUTS(), model.initial_point(), 500, tune=50)
    assert (drawn["z"].argmax(-1) == np.insert(drawn["y_unobserved"], 0, 1, axis=-1)).all()
    assert_mean(drawn["y_unobserved"] == np.arange(3), 1 / 3)


@pytest.mark.parametrize(
    "p, bound",  # only the first is read as a bound
    [(lambda z: pt.switch(z > 1, 2.0, 1.0 * (z > 0)), 1), (lambda z: 1.0 * (z > 0) + 2.0 * (z > 1), np.inf)],
)
@pytest.mark.slow
def test_summing_out_keeps_the_check_of_a_probability(model, p, bound):
    pm.Bernoulli("y", p(pm.Normal("z")))
    terms = ModelTerms(model)
    assert evaluate(box_walls(terms, model.value_vars[:1]), {}) == [-np.inf, bound] and terms.summed_out
    drawn = chain(zz.MidpointZigzag(), {"z": np.array(-0.5), "y": np.array(0)}, 1000, tune=100)
    assert drawn["z"].max() < 1
    assert_mean(drawn["z"], stats.truncnorm.mean(-np.inf, 1))


def side_of_a_gap(z):
    return wall((2 * pm.Bernoulli("pick", 0.5) - 1) * z[0] > 1)


def missing_covariate(z):
    pick = pm.Bernoulli("pick", 1.0 * (z > 0), observed=[1, np.nan, 0])
    return -((pick.sum() - 1.5) ** 2)


def two_clusters_of_values(z):
    centre = pt.as_tensor([0, 1.0, 10, 11])[pm.Categorical("pick", np.ones(4) / 4)]
    return wall(abs(z[0] - centre) < 1)


def one_entry_of_several(z):
    return wall((2 * pm.Bernoulli("pick", 0.5, shape=3) - 1) * z > np.array([-1, -1, 0.0]))


DISJOINT = [
    side_of_a_gap,
    missing_covariate,
    two_clusters_of_values,
    one_entry_of_several,
    lambda z: wall(z <= z[pm.Categorical("pick", np.ones(3) / 3)]),
    lambda z: wall(abs(z[0]) <= 5.0 * pm.Bernoulli("pick", 0.5)),
]


@pytest.mark.parametrize("potential", DISJOINT)
def test_a_discrete_variable_that_picks_among_disjoint_regions_is_named(potential):
    z = pm.Normal("z", shape=3)
    pm.Potential("w", potential(z))
    with pytest.warns(UserWarning, match="pick.* cannot move.* z "):
        zz.ZigzagNUTS([z])
    assert "cannot move" in zz.explain().notes[0]


@pytest.mark.slow
def test_the_midpoint_step_names_it_too_and_its_cure_works():
    z = pm.Normal("z", -0.5, shape=1)
    pm.Potential("w", side_of_a_gap(z))
    with pytest.warns(UserWarning, match="pick cannot move.*union of the regions for zz.MidpointZigzag"):
        zz.MidpointZigzag([z])
    with pm.Model(model=None) as cured:
        pm.Potential("w", wall(abs(pm.Normal("z", -0.5)) > 1))
        drawn = chain(zz.MidpointZigzag(), cured.initial_point(), 1500, tune=100)
    assert_mean(drawn["z"] > 0, ndtr(-1.5) / (ndtr(-1.5) + ndtr(-0.5)))


@pytest.mark.parametrize(
    "potential",
    [
        lambda z: wall(abs(z - pm.DiscreteUniform("pick", -3, 3)) < 0.8),
        lambda z: wall(z.sum() > pm.Poisson("pick", 1)),
        lambda z: wall((2 * pm.Bernoulli("pick", 0.5) - 1) * z[0] > pm.Logistic("margin")),
    ],
)
def test_regions_that_overlap_draw_no_warning(model, potential):
    z = pm.Normal("z", shape=3)
    pm.Potential("w", potential(z))
    assert not blocks_for_step(model, [model.rvs_to_values[z]], warn=False).stuck


@pytest.mark.slow
def test_regions_that_overlap_are_sampled():
    z, pick = pm.Normal("z", -0.5), pm.Bernoulli("pick", 0.5)
    pm.Potential("w", wall((2 * pick - 1) * z > -1))
    assert_mean(draw(1500, step=zz.ZigzagNUTS()).posterior["pick"], ndtr(0.5) / (ndtr(0.5) + ndtr(1.5)))


TABLE = np.c_[[1, 0, 1, 1], [3.0, -4, 2, 5]]


@pytest.mark.parametrize("step", [zz.ZigzagNUTS, zz.ZigzagSplitHMC])
@pytest.mark.parametrize("latent", [lambda z, s: z * pt.stack([1, s]), lambda z, s: z + s])
def test_a_parameter_that_an_observed_latent_pins_is_refused(step, latent):
    z = pm.MvNormal("z", np.zeros(2), np.eye(2), shape=(4, 2))
    zz.Threshold("y", latent(z, pm.LogNormal("s")), cutpoints=[0, None], observed=TABLE)
    with pytest.raises(zz.UnsupportedModelError, match="s cannot move: y fixes an entry of z"):
        step()


def test_an_observed_sum_is_refused():
    zz.Threshold("y", pm.Normal("m") + pm.Normal("e", shape=(4, 2)), cutpoints=[0, None], observed=TABLE)
    with pytest.raises(zz.UnsupportedModelError, match="cannot move"):
        zz.ZigzagNUTS()


@pytest.mark.slow
def test_the_cure_for_a_pinned_parameter_works():
    s = pm.LogNormal("s")
    z = pm.Normal("z", 0, pt.stack([1, s]), shape=(4, 2))
    zz.Threshold("y", z, cutpoints=[0, None], observed=TABLE)
    grid = np.linspace(0.01, 60, 6000)
    weights = stats.lognorm.pdf(grid, 1) * stats.norm.pdf(TABLE[:, 1:], 0, grid).prod(0)
    assert_mean(draw(800, step=zz.ZigzagSplitHMC()).posterior["s"], np.average(grid, weights=weights))


def poisson_jump(x):
    pm.Poisson("y", pt.switch(x > 0, 1e4, 2.1e4), observed=14826)
    return stats.poisson.logpmf(14826, 1e4) - stats.poisson.logpmf(14826, 2.1e4)


def two_potentials(x):
    pm.Potential("gain", pt.switch(x > 0, 20_001.0, 0))
    pm.Potential("loss", pt.switch(x > 0, -20_000.0, 0))
    return 1.0


@pytest.mark.parametrize("add_jump", [poisson_jump, two_potentials])
@pytest.mark.slow
def test_large_terms_that_cancel_are_no_constraint(model, add_jump):
    log_odds = add_jump(pm.Normal("x"))
    with pytest.raises(zz.UnsupportedModelError, match=r"cancel.*zz.MidpointZigzag"):
        zz.ZigzagNUTS()
    drawn = chain(zz.MidpointZigzag(), model.initial_point(), 800, tune=100)
    assert_mean(drawn["x"] > 0, 1 / (1 + np.exp(-log_odds)))
