"""Long runs on tiny models. `benchmarks/exactness.py` runs hundreds more."""

import pytest
from sweeping import AS_IF_LARGE, set_limits
from tiny_models import means, noises, outcomes
from tiny_models.generator import hidden_model, tiny_model
from tiny_models.judge import MOST_ERRORS, judge

pytestmark = pytest.mark.slow


def steep_slope(world, design):
    """It separates the outcomes, so only its prior holds it back. Its parameter is stretched with the latents."""
    return 10 * design.covariates(1) * world.variable("slope", "student")


def reversed_item(world, design):
    """Its loading may have either sign."""
    return world.variable("scores", "normal", design.shape) * world.variable("loading", "normal")


def switched_effects(world, design):
    return world.variable("effects", "normal", design.shape) * world.variable("on", "indicator")


def probit(term, spelling):
    return tiny_model(1, (8, 1), [term], noises.unit, outcomes.binary, spelling)


NAMED = {
    "steep slope": probit(steep_slope, "own"),
    "loadings": tiny_model(3, (6, 4), [means.intercept], noises.factors, outcomes.binary, "ours"),
    "reversed item": probit(reversed_item, "added"),
    "switched effects": probit(switched_effects, "added"),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_model_that_needs_care(name):
    verdict = judge(NAMED[name], 10_000)
    assert verdict.passed, verdict


@pytest.mark.parametrize("seed", [0, 5, 9, 11, 20])
def test_a_generated_model(seed):
    verdict = judge(tiny_model(seed), 3000)
    assert verdict.passed, verdict


@pytest.mark.parametrize("seed", range(3))
def test_a_model_with_no_latent_in_sight(seed):
    verdict = judge(hidden_model(seed), 3000)
    assert verdict.passed, verdict


LARGE = {
    "centred tastes": tiny_model(1, (7, 1), [means.tastes], noises.unit, outcomes.binary, "own"),
    "whitened curve": tiny_model(2, (8, 1), [means.curve], noises.unit, outcomes.binary, "own"),
    "whitened coefficients": tiny_model(2, (8, 1), [means.shrunk], noises.unit, outcomes.binary, "own"),
    "whitened kin": tiny_model(1, (6, 2), [means.kin, means.exotic], noises.unit, outcomes.binary, "own"),
    "weighted rows": tiny_model(427),
    "censored rows": tiny_model(1, (6, 3), [means.slopes], noises.correlated, outcomes.censored, "ours"),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_model_that_is_taken_for_a_large_one(name, monkeypatch):
    set_limits(monkeypatch, AS_IF_LARGE)
    verdict = judge(LARGE[name], 4000)
    assert verdict.passed, verdict


def test_the_judge_sees_a_slope_that_is_taken_for_nonzero(monkeypatch):
    monkeypatch.setattr("pymc_zigzag.sweep.algebra.ranges.Range.is_nonzero", True)
    assert judge(NAMED["reversed item"], 2000).errors > MOST_ERRORS
