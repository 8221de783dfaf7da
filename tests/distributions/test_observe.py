"""Outcomes without data, and the data that `pm.observe` brings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_mean
from pymc.model.fgraph import clone_model
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.special import log_ndtr, ndtr
from traces import log_likelihood, predict, trace

import pymc_zigzag as zz
from pymc_zigzag.distributions.symbolic import present_value

Y = np.array([[0, 1], [1, 1], [1, 0]])
GAPPY = np.array([[0, 1], [np.nan, 1], [1, 0]])

pytestmark = pytest.mark.usefixtures("interpreted")


def probit(observed=None):
    with pm.Model(coords={"row": range(3), "item": ["a", "b"]}) as model:
        y = zz.MultivariateProbit("y", pm.Normal("m"), np.eye(2), dims=("row", "item"), observed=observed)
        pm.Deterministic("total", y.sum())
    return model


@pytest.mark.parametrize("change", [lambda model: model, clone_model, remove_value_transforms])
def test_an_outcome_without_data_follows_its_latent(change):
    model = change(probit())
    latent = np.random.default_rng(0).normal(size=(3, 2))
    posterior = trace(10, m=0, y_latent=latent).posterior
    posterior = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    assert (pm.compute_deterministics(posterior, model=model, progressbar=False)["y"] == (latent > 0)).all()
    drawn = predict(model, posterior, ["y", "y_latent"])
    assert (drawn["y"] == (drawn["y_latent"] > 0)).all()
    [outcome] = model.replace_rvs_by_values([model["y"]])
    np.testing.assert_array_equal(outcome.eval({model.rvs_to_values[model["y_latent"]]: latent}), latent > 0)


def test_an_outcome_without_dimensions_lines_up_with_its_latent():
    with pm.Model() as model:
        zz.MultivariateProbit("y", pm.Data("x", np.zeros((3, 2))), np.eye(2))
    for rows in 3, 4:
        model.set_data("x", np.zeros((rows, 2)))
        prior = pm.sample_prior_predictive(5, model, random_seed=1).prior
        assert (prior["y"] == (prior["y_latent"] > 0)).sum() == 5 * rows * 2
        assert prior["y"].dims == prior["y_latent"].dims
    assert "y" not in pm.observe(model, {"y": np.ones((4, 2))}).named_vars_to_dims


@pytest.mark.parametrize(
    ("observe", "before", "data", "expected"),
    [
        (pm.observe, None, pd.DataFrame({"b": [True, True, False], "a": [0, None, 1]}), GAPPY),
        (pm.observe, 1 - Y, np.ma.masked_invalid(GAPPY), GAPPY),
        (pm.observe, GAPPY, Y == 1, Y),
        (pm.observe.__wrapped__, None, Y, Y),  # as if imported before this package
    ],
)
def test_later_data_are_as_good_as_early_data(observe, before, data, expected):
    original = probit(before)
    model = observe(original, {"y": data})
    np.testing.assert_array_equal(present_value(model.rvs_to_values[model["y"]]), expected)
    assert [rv.name for rv in model.observed_RVs] == ["y"] and len(original.observed_RVs) == (before is not None)
    assert tuple(model.named_vars_to_dims["y"]) == ("row", "item")
    replicates = predict(model, trace(300, m=0.4, y_latent=Y - 0.5), ["y", "total"])
    assert_mean(replicates["y"], ndtr(0.4))
    np.testing.assert_array_equal(replicates["total"], replicates["y"].sum((-2, -1)))
    rows = np.nansum(log_ndtr(0.4 * (2 * expected - 1)), axis=1)
    np.testing.assert_allclose(log_likelihood(model, m=0.4)["y"], rows, atol=1e-3)


def test_labels_and_free_cutpoints_beside_an_ordinary_variable():
    with pm.Model(coords={"mode": ["car", "bus"]}) as model:
        zz.Choice("taken", pm.Normal("u", dims="mode") + np.zeros(2))
        zz.Threshold("rating", pm.Normal("z", shape=3), cutpoints=[0, pm.HalfNormal("cut")])
        pm.Normal("reading")
    model = pm.observe(model, {"taken": "bus", model["rating"]: [0, 2, 1], "reading": 0.5})
    data = {rv.name: present_value(model.rvs_to_values[rv]).tolist() for rv in model.observed_RVs}
    assert data == {"taken": 1, "rating": [0, 2, 1], "reading": 0.5}
    assert "z_cell__" in model.initial_point() and np.isfinite(model.compile_logp()(model.initial_point()))
    with pytest.raises(ValueError, match=r"'rating'.*holds 3"):
        pm.observe(model, {"rating": [0, 3, 1]})
