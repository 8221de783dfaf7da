"""Each kind of outcome against rejection from a plain simulation."""

import numpy as np
import pytest
from simulated_outcomes import CASES, agrees_with, given_in, model_of, parameters_of, simulations_of
from traces import trace

import pymc_zigzag as zz

DRAWS = 2000

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=list(CASES))
def name(request):
    return request.param


@pytest.fixture(scope="module")
def simulations(name):
    return simulations_of(name)


def ask(name, **question):
    fitted = trace(**parameters_of(name))
    return zz.probabilities(fitted, "y", redraw=CASES[name].redraw, model=model_of(name), **question)[0, 0]


def assert_frequency(chances, hits):
    assert chances.shape == hits.shape[1:]
    error = np.sqrt(chances * (1 - chances) / len(hits))
    assert (abs(hits.mean(0) - chances) <= 4.5 * error + 1e-12).all()


def categories_of(name, simulations):
    if name != "censored":
        return simulations["y"][..., None] == CASES[name].categories
    return np.sign(simulations["y_latent"] - simulations["y"])[..., None] == CASES[name].categories


@pytest.mark.parametrize("is_given", [False, True])
def test_categories(name, simulations, is_given):
    given = CASES[name].given if is_given else None
    chances = ask(name, given=given)
    assert tuple(chances["category"]) == CASES[name].categories
    assert_frequency(chances.to_numpy(), categories_of(name, given_in(simulations, given) if given else simulations))
    np.testing.assert_allclose(chances.sum("category"), 1, atol=1e-12)


@pytest.mark.parametrize("is_given", [False, True])
def test_events(name, simulations, is_given):
    case = CASES[name]
    given = case.given if is_given else None
    hits = agrees_with((given_in(simulations, given) if given else simulations)["y"], case.event)
    assert_frequency(ask(name, event=case.event, given=given).to_numpy(), hits.all(-1) if hits.ndim > 2 else hits)


def test_draws(name, simulations):
    case = CASES[name]
    fitted = trace(DRAWS, **parameters_of(name))
    drawn = zz.sample_given(fitted, {"y": case.given}, redraw=case.redraw, random_seed=1, model=model_of(name))
    reference = given_in(simulations, case.given)
    assert agrees_with(drawn["y"].to_numpy(), case.given).all()

    def moments(variables):
        """Of all the variables together, so that a wrong correlation between two of them shows."""
        values = np.hstack(
            [np.asarray(variables[key], float).reshape(-1, own[0].size) for key, own in reference.items()]
        )
        values = values[:20_000]
        first, second = np.triu_indices(values.shape[1])
        both = np.hstack([values, values[:, first] * values[:, second]])
        return both.mean(0), both.var(0), len(both)

    (ours, _, count), (theirs, variance, other_count) = moments(drawn), moments(reference)
    assert (abs(ours - theirs) <= 4.8 * np.sqrt(variance / count + variance / other_count) + 1e-9).all()
