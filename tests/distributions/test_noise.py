"""Prediction and the log likelihood find each row's latents, however they are joined, indexed or transposed."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from checks import assert_mean
from scipy import stats
from scipy.special import log_ndtr, ndtr
from traces import log_likelihood, predict, trace

import pymc_zigzag as zz
from pymc_zigzag.distributions.wiring.dependence import Expression
from pymc_zigzag.distributions.wiring.noise import find_noise

Y = np.array([1, 0, 1, 1, 0, 1])
SIGNS = 2 * Y - 1
X = np.arange(6) / 3
ORDER = np.array([1, 0, 3, 2, 5, 4])
DESIGN = np.random.default_rng(0).normal(size=(6, 6))
KERNEL = np.exp(-abs(X - X[:, None]))
PAIR = np.array([[1, 0.6], [0.6, 1]])

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def normal(name, *shape):
    return pm.Normal(name, shape=shape)


def recursion(steps):
    return pytensor.scan(lambda step, last: 0.5 * last + step, [steps], [pt.zeros(())], return_updates=False)


@pytest.mark.parametrize(
    ("build", "noise"),
    [
        (lambda: normal("m", 4) + normal("e", 4, 4), "e"),
        (lambda: (normal("m", 4, 1) + normal("e", 4, 4)).T, "e"),
        (lambda: DESIGN @ normal("m", 6) + normal("e", 6), "e"),
        (lambda: normal("m") * (X == 1) + normal("e", 6), "e"),
        (lambda: normal("m", 6)[[0, 0, 1, 2, 3, 4]] + normal("e", 6), "e"),
        (lambda: normal("m") + pt.concatenate([normal("a", 5), normal("b", 1)]), "ab"),
        (lambda: normal("s", 3, 1) @ normal("l", 1, 3) + normal("e", 3, 3), "se"),
        (lambda: normal("m", 3) + normal("e", 3, 2) @ DESIGN[:2, :3], "e"),
        (lambda: pt.concatenate([normal("e", 3, 2), normal("m") + np.zeros((3, 1))], axis=1), "e"),
        (lambda: normal("m") + normal("e", 6).cumsum(), "e"),
        (lambda: normal("s") + pt.concatenate([[0], normal("e", 5).cumsum()]), "se"),
        (lambda: normal("m") + recursion(normal("e", 6)), "e"),
        (lambda: pt.exp(normal("m") + normal("e", 6) / pm.Gamma("w", 2, 2, shape=6)), "ew"),
        (lambda: pm.MvNormal("f", 0, KERNEL) + normal("e", 6), "e"),
        (lambda: np.linalg.cholesky(KERNEL) @ normal("v", 6) + normal("e", 6), "e"),
        (lambda: normal("m") + pm.MvNormal("f", 0, KERNEL), "f"),
        (lambda: DESIGN[:, :2] @ normal("m", 2), ""),
    ],
)
def test_what_is_noise(model, build, noise):
    assert "".join(rv.name for rv in find_noise(Expression(model, build()), entries_are_rows=True)) == noise


def test_replicates_of_joined_latents(model):
    m = pm.Normal("m")
    zz.Threshold("y", pt.concatenate([pm.Normal("a", m, shape=4), pm.Normal("b", -m, shape=2)]), observed=Y)
    assert_mean(predict(model, trace(400, m=0.5, a=SIGNS[:4], b=SIGNS[4:]))["y"], ndtr([0.5] * 4 + [-0.5] * 2))


def test_replicates_of_a_square_table(model):
    zz.Threshold("y", normal("m", 4) + normal("e", 4, 4), observed=np.tile([1, 0], (4, 2)))
    means = np.array([1.0, -1, 0.5, -0.5])
    assert_mean(predict(model, trace(400, m=means, e=np.zeros((4, 4))))["y"], ndtr(means))


def test_a_fitted_gaussian_process_is_kept(model):
    zz.Threshold("y", pm.Normal("z", pm.MvNormal("f", 0, KERNEL)), observed=Y)
    assert_mean(predict(model, trace(400, f=X - 1, z=SIGNS))["y"], ndtr(X - 1))
    np.testing.assert_allclose(log_likelihood(model, f=X - 1)["y"], log_ndtr(SIGNS * (X - 1)))


def test_an_outcome_does_not_see_the_fitted_latent_of_a_later_one(model):
    first = normal("first", 6)
    zz.Threshold("b", pm.Normal("second", 0.6 * first, 0.8), observed=Y)
    zz.Threshold("a", first, observed=Y)
    both = 1 / 4 + np.arcsin(0.6) / (2 * np.pi)
    replicates = predict(model, trace(400, first=3 * SIGNS, second=SIGNS), ["a", "b"])
    assert_mean(replicates["a"] * replicates["b"], both)
    np.testing.assert_allclose(log_likelihood(model, first=SIGNS)["b"], np.full(6, np.log(both)), atol=1e-3)


def test_outcomes_of_one_row_each_share_their_parameters(model):
    m = normal("m", 2)
    for name in "ab":
        zz.Choice(name, m + normal(f"e_{name}", 2), observed=0)
    replicates = predict(model, trace(400, m=[0, 1], e_a=[2, 0], e_b=[2, 0]), ["a", "b"])
    assert_mean(np.stack([replicates["a"], replicates["b"]], -1), ndtr(0.5**0.5))
    np.testing.assert_allclose(list(log_likelihood(model, m=[0, 1]).values()), [log_ndtr(-(0.5**0.5))] * 2)


def wall(condition):
    return pt.switch(condition, 0, -np.inf)


def constrained_coefficient(m):
    pm.Potential("positive", wall(m > 0))
    zz.Threshold("y", m * X + normal("e", 6), observed=Y)


def plain_constrained_coefficient(m):
    pm.Potential("positive", wall(m > 0))
    pm.Potential("y", wall(SIGNS * (m * X + normal("e", 6)) > 0))


def smooth_potential(m):
    pm.Potential("penalty", -pt.exp(normal("other", 6)))
    zz.Threshold("y", pm.Normal("z", m * X), observed=Y)


def two_potentials(m):
    z = pm.Normal("z", m * X)
    pm.Potential("y", wall(z[Y == 1] > 0))
    pm.Potential("rest", wall(z[Y == 0] < 0))


@pytest.mark.parametrize(
    "build",
    [
        constrained_coefficient,
        plain_constrained_coefficient,
        smooth_potential,
        two_potentials,
        lambda m: zz.Threshold("y", pt.join(0, pm.Normal("a", m * X[:4]), pm.Normal("b", m * X[4:])), observed=Y),
        lambda m: zz.Threshold("y", pm.Normal("z", m * X[ORDER])[ORDER], observed=Y),
        lambda m: zz.Threshold("y", pm.Normal("z", m * np.r_[9, X])[1:], observed=Y),
        lambda m: zz.Threshold("y", pm.MvNormal("z", m * X, np.eye(6)), observed=Y),
        lambda m: zz.Threshold("y", pt.exp(pm.Normal("z", m * X)), cutpoints=1, observed=Y),
        lambda m: pm.Bernoulli("y", 1.0 * (pm.Normal("z", m * X[ORDER])[ORDER] > 0), observed=Y),
        lambda m: pm.Potential("y", wall(SIGNS * pm.Normal("z", m * X[ORDER])[ORDER] > 0).sum()),
        lambda m: pm.Potential("y", wall(pt.all(SIGNS * pm.Normal("z", m * X) > 0))),
    ],
)
def test_one_likelihood_for_each_row_in_the_order_of_the_data(model, build):
    build(pm.Normal("m"))
    found = log_likelihood(model, m=0.7)
    assert list(found) == ["y"]
    np.testing.assert_allclose(found["y"], log_ndtr(0.7 * SIGNS * X))


def test_outcomes_of_different_rows_have_likelihoods_of_their_own(model):
    z = pm.Normal("z", pm.Normal("m") * X)
    zz.Threshold("a", z[:3], observed=Y[:3])
    zz.Threshold("b", z[3:], observed=Y[3:])
    found = log_likelihood(model, m=0.7)
    np.testing.assert_allclose([found["a"], found["b"]], log_ndtr(0.7 * SIGNS * X).reshape(2, 3))


@pytest.mark.parametrize("half", [0.5, 2.0])
def test_likelihood_of_rounded_records(model, half):
    records = np.array([0.0, 1, 3, -1, 2, 0])
    z = pm.Normal("z", pm.Normal("m"), shape=6)
    pm.Uniform("y", z - half, z + half, observed=records)
    mass = ndtr(records + half - 0.4) - ndtr(records - half - 0.4)
    np.testing.assert_allclose(log_likelihood(model, m=0.4)["y"], np.log(mass / (2 * half)))


@pytest.mark.slow
def test_likelihood_of_a_scaled_measurement(model):
    z = pm.MvNormal("z", normal("m", 2), np.eye(2), shape=(6, 2))
    zz.Threshold("y", z * pt.stack([1, pm.HalfNormal("s")]), cutpoints=[0, None], observed=np.c_[Y, X])
    expected = log_ndtr(0.4 * SIGNS) + stats.norm.logpdf(X, 0.6, 3)
    np.testing.assert_allclose(log_likelihood(model, m=[0.4, 0.2], s=3)["y"], expected)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_the_outcomes_that_pymc_imputes_are_summed_out(model):
    z = pm.MvNormal("z", pm.Normal("m") * np.c_[X, X], PAIR)
    pm.Bernoulli("y", 1.0 * (z > 0), observed=np.c_[Y, np.full(6, np.nan)])
    np.testing.assert_allclose(log_likelihood(model, m=0.7)["y_observed"], log_ndtr(0.7 * SIGNS * X))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_outcomes_that_cannot_be_summed_out(model):
    pm.DiracDelta("y", 1 * (pm.Normal("z", pm.Normal("m") * X) > 0), observed=np.ma.masked_array(Y, X > 1))
    with pytest.raises(zz.UnsupportedModelError, match="missing entries y_unobserved"):
        log_likelihood(model, m=0.7)


def test_latents_with_labelled_dimensions(model):
    with warnings.catch_warnings(action="ignore"):
        from pymc import dims
    model.add_coords({"row": range(6), "mode": ["car", "bus"]})
    latent = dims.Normal("e", dims=("row", "mode")) + dims.Normal("m", dims="mode")
    zz.Choice("y", latent, observed=np.where(Y, "bus", "car"))
    np.testing.assert_allclose(log_likelihood(model, m=[0, 1])["y"], log_ndtr(SIGNS * 0.5**0.5))
    fitted = trace(400, m=[0, 1], e=np.c_[-9 * Y, Y])
    posterior = fitted.posterior.to_dataset() if hasattr(fitted.posterior, "to_dataset") else fitted.posterior
    assert_mean(predict(model, posterior.assign_coords(row=range(6), mode=["car", "bus"]))["y"], ndtr(0.5**0.5))


def test_data_with_a_column_for_each_row(model):
    model.add_coords({"person": list("abcdef"), "item": range(2)})
    z = pm.MvNormal("z", pm.Normal("m") * np.c_[X, X], PAIR, dims=("person", "item"))
    zz.Threshold("y", z.T, observed=[Y, np.full(6, np.nan)])
    found = log_likelihood(model, m=0.7)["y"]
    assert found.dims == ("person",)
    np.testing.assert_allclose(found, log_ndtr(0.7 * SIGNS * X))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.MvNormal("z", 0, PAIR, shape=(3, 2)).ravel(), "a row for each group"),
        (lambda: normal("e", 3, 2).cumsum(0), "depend on each other"),
        (lambda: normal("m") * X, "no noise"),
        (lambda: normal("e", 6) / pm.HalfNormal("w", shape=6), "make it a parameter of the latent"),
    ],
)
def test_rows_without_a_likelihood_of_their_own(model, build, message):
    latent = build()
    zz.Threshold("y", latent, observed=Y.reshape(latent.shape.eval()))
    with pytest.raises(zz.UnsupportedModelError, match=message):
        log_likelihood(model, m=0.7)
