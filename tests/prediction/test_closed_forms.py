"""Probabilities and draws against formulas: measured values, tails, and several outcomes at once."""

import numpy as np
import pymc as pm
import pytest
from checks import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr, softmax
from scipy.stats import norm, truncnorm
from traces import trace

import pymc_zigzag as zz

NAN = np.nan
PAIR = np.array([[1.0, 0.6], [0.6, 1.0]])
ONE = trace(s=1.0)


def chances(name="y", fitted=ONE, **question):
    return zz.probabilities(fitted, name, **question)[0, 0].to_numpy()


def drawn(tables, draws=3000, **options):
    return zz.sample_given(trace(draws, s=1.0), tables, random_seed=1, **options)


@pytest.fixture(autouse=True)
def s():
    with pm.Model():
        yield pm.HalfNormal("s")


def test_a_measured_item_informs_a_binary_one(s):
    zz.MultivariateProbit("y", s * np.array([[0.2, 1.0]] * 2), PAIR, cutpoints=[0, None])
    wages = [[NAN, 2.5], [NAN, -30.0]]
    works = ndtr((0.2 + 0.6 * np.array([1.5, -31])) / 0.8)
    found = chances(given=wages)
    np.testing.assert_allclose(found[:, 0, 1], works, rtol=1e-8)
    assert np.isnan(found[:, 1]).all()
    np.testing.assert_allclose(chances(event=[1, NAN], given=wages), works, rtol=1e-8)
    completed = drawn({"y": [[NAN, 2.5], [1, NAN]]})
    assert (completed["y_latent"][..., 0, 1] == 2.5).all()
    assert_mean(completed["y"][..., 0, 0], works[0])
    assert_mean(completed["y"][..., 1, 1], 1 + 0.6 * norm.pdf(0.2) / ndtr(0.2))  # Heckman's correction


def test_a_censored_value_given_its_neighbour(s):
    zz.CensoredMvNormal("y", s * np.zeros((2, 2)), PAIR, lower=-0.5)
    completed = drawn({"y": [[-0.5, 1.0], [-0.5, 40.0]]})
    means = 0.6 * np.array([1.0, 40.0])
    assert (completed["y"][..., 0] == -0.5).all()
    assert_mean(completed["y_latent"][..., 0], truncnorm.mean(-np.inf, (-0.5 - means) / 0.8, means, 0.8))
    below = ndtr(-1.1 / 0.8)
    np.testing.assert_allclose(chances(given=[NAN, 1.0])[0], [[below, 1 - below, 0], [0, 1, 0]], atol=1e-9)


def test_flags_say_which_records_of_a_table_are_censored(s):
    zz.CensoredMvNormal("y", s * np.zeros((2, 1)), [[1.0]], censored=[[1], [-1]], observed=[[0.3], [0.3]])
    np.testing.assert_allclose(chances(event=[1.0]), ndtr([-1, 1]))
    np.testing.assert_allclose(chances(event=[1.0], given=[0.3]), [ndtr(-1) / ndtr(-0.3), 1])
    np.testing.assert_allclose(chances()[:, 0], [[0, 1, 0]] * 2)
    completed = drawn({"y": [0.3]})
    assert (completed["y"] == 0.3).all()
    assert_mean(completed["y_latent"][..., 0], norm.pdf(0.3) * np.array([1 / ndtr(-0.3), -1 / ndtr(0.3)]))


def test_both_tails_keep_their_digits(s):
    mean = np.array([-20.0, -6.0, 0.0, 20.0])
    zz.Threshold("y", pm.Normal("z", s * mean), cutpoints=[0, 1])
    middle = np.where(mean < 0.5, ndtr(mean) - ndtr(mean - 1), ndtr(1 - mean) - ndtr(-mean))
    np.testing.assert_allclose(chances(), np.column_stack([ndtr(-mean), middle, ndtr(mean - 1)]), rtol=1e-9)


def test_an_unlikely_condition(s):
    zz.MultivariateProbit("y", s * np.array([-60.0, -36.0]), PAIR)
    first = truncnorm.ppf((np.arange(4000) + 0.5) / 4000, 60, np.inf)
    np.testing.assert_allclose(chances(given=[1, NAN])[1, 1], ndtr((0.6 * first - 36) / 0.8).mean(), rtol=1e-3)
    assert_mean(drawn({"y": [1, NAN]})["y_latent"][..., 0], first.mean() - 60)


def test_equal_cutpoints_leave_a_category_empty(s):
    zz.MultivariateProbit("y", np.zeros(2), PAIR, cutpoints=pm.math.stack([0, s - 1]))
    both = 0.25 + np.arcsin(0.6) / (2 * np.pi)
    np.testing.assert_allclose(chances(given=[2, NAN])[1], [1 - 2 * both, 0, 2 * both], atol=1e-5)
    assert chances(event=[1, NAN]) == 0


@pytest.mark.parametrize("sd", [[1.0, 1.0], [0.3, 2.0], [1e-4, 1.0]])  # the last are too unequal for one set of nodes
def test_a_choice_of_two_is_a_probit(s, sd):
    gaps = np.linspace(-6, 6, 37)
    utility = pm.Normal("u", s * np.column_stack([1e4 + 0 * gaps, 1e4 + gaps]), sd)
    zz.Choice("y", utility)
    zz.Ranking("place", utility)
    second = ndtr(gaps / np.hypot(*sd))
    np.testing.assert_allclose(chances()[:, 1], second, rtol=2e-5, atol=1e-12)
    np.testing.assert_allclose(chances("place")[:, 0, 1], second, rtol=2e-5, atol=1e-12)


@pytest.mark.parametrize("size", [3, 12, 40])
def test_many_independent_alternatives_against_fine_quadrature(s, size):
    rng = np.random.default_rng(size)
    mean, sd = rng.normal(size=size), rng.uniform(0.7, 1.4, size)
    utility = pm.Normal("u", s * mean, sd)
    zz.Choice("y", utility)
    zz.Ranking("place", utility)
    grid = np.linspace(-12, 12, 2001)[:, None]
    logs = norm.logcdf(grid, mean, sd)
    best = softmax(norm.logpdf(grid, mean, sd) + logs.sum(1, keepdims=True) - logs).sum(0)
    np.testing.assert_allclose(chances(), best, rtol=5e-5, atol=1e-12)
    places = chances("place")
    np.testing.assert_allclose(places[:, 0], best, rtol=5e-5, atol=1e-12)
    expected_place = ndtr((mean - mean[:, None]) / np.hypot(sd, sd[:, None])).sum(1) - 0.5
    np.testing.assert_allclose(places @ np.arange(size), expected_place, atol=2e-4)


def test_two_outcomes_of_one_latent_bound_it_together(s):
    z = pm.Normal("z", s * np.zeros(2))
    zz.Threshold("coarse", z, observed=[1, 0])
    zz.Threshold("fine", z, cutpoints=[-1, 1], observed=[1, 0])
    completed = drawn({"coarse": [1, NAN], "fine": [1, 0]})
    assert_mean(completed["z"], truncnorm.mean([0, -np.inf], [1, -1]))
    assert (completed["coarse"][..., 1] == 0).all()
    with pytest.raises(zz.UnsupportedModelError, match=r"coarse, fine.*contradict each other"):
        drawn({"coarse": [1, NAN], "fine": [0, NAN]})


def test_one_outcome_informs_another_through_their_scores(s):
    score = pm.Normal("score", shape=2)
    zz.Threshold("a", pm.Normal("z", s * score), cutpoints=[-9, 0], observed=[1, 2])
    zz.Threshold("b", 0.5 + pm.Normal("w", score), cutpoints=[0.5], observed=[0, 1])
    completed = drawn({"a": [2, NAN], "b": [NAN, 0]}, redraw="score")
    assert_mean(completed["score"], np.array([1, -1]) / np.sqrt(np.pi))
    assert_mean(completed["b"][..., 0], 2 / 3)
    np.testing.assert_allclose(completed["b_latent"], 0.5 + completed["w"])


@pytest.mark.slow
def test_sixty_members_tell_of_their_group(s):
    outcomes = np.arange(61) % 4 > 0
    zz.Threshold("y", pm.Normal("z", pm.Normal("effect", 0, s) + np.zeros(61)))
    table = np.append(outcomes[:60], NAN)
    grid = np.linspace(-5, 5, 2001)
    weights = softmax(norm.logpdf(grid) + 45 * norm.logcdf(grid) + 15 * norm.logcdf(-grid))
    np.testing.assert_allclose(chances(given=table, redraw="effect")[-1, 1], weights @ ndtr(grid), rtol=2e-3)
    effect = drawn({"y": table}, 1500, redraw="effect")["effect"]
    assert_mean(effect, weights @ grid)
    assert_mean(effect**2, weights @ grid**2)


def test_events_that_what_is_given_decides(s):
    zz.MultivariateProbit("y", s * np.zeros((3, 2)), PAIR)
    np.testing.assert_array_equal(chances(event=[[1, NAN], [0, 1], [NAN, NAN]], given=[1, NAN]), [1, 0, 1])
    np.testing.assert_array_equal(chances(given=[1, 0])[0], [[0, 1], [1, 0]])


def test_rows_are_told_apart_in_any_units(s):
    x = 1e-20 * np.array([1.0, 2.0, 1.0])
    zz.Threshold("y", pm.Normal("z", s + x * pm.Normal("slope", 0, 1e20)))
    np.testing.assert_allclose(chances(redraw="slope")[:, 1], ndtr(np.array([2, 5, 2]) ** -0.5))


def test_each_posterior_draw_has_its_own_answer(s):
    zz.MultivariateProbit("y", np.zeros(2), pm.math.stack([[1, s], [s, 1]]))
    fitted = trace(250, s=0.0)  # long enough for pilots
    correlations = np.random.default_rng(1).uniform(-0.98, 0.98, 250)
    fitted.posterior["s"].values[0] = correlations
    both = zz.probabilities(fitted, "y", event=[1, 1])[0]
    np.testing.assert_allclose(both, 0.25 + np.arcsin(correlations) / (2 * np.pi), rtol=1e-4)


@pytest.mark.slow
@given(seed=st.integers(0, 10_000), size=st.integers(2, 4))
def test_the_chain_rule_holds(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size + 2))
    codes = rng.integers(0, 3, (2, size)).astype(float)
    known = np.where(rng.random(codes.shape) < 0.5, codes, NAN)
    with pm.Model(model=None):
        zz.MultivariateProbit("y", pm.Normal("s") * rng.normal(size=codes.shape), root @ root.T, cutpoints=[-0.5, 1])
        whole = chances(event=codes)
        np.testing.assert_allclose(chances(event=codes, given=known) * chances(event=known), whole, rtol=1e-3)
        last = np.where(np.arange(size) == 0, NAN, codes)
        first = chances(given=last)[[0, 1], 0, codes[:, 0].astype(int)]
        np.testing.assert_allclose(first * chances(event=last), whole, rtol=1e-3)
