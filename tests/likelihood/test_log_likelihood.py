"""Row likelihoods against one-dimensional quadrature, SciPy and the published Six Cities maximum."""

from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import six_cities
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_zigzag as zz
from pymc_zigzag.likelihood import compute
from pymc_zigzag.prediction import progress
from pymc_zigzag.tilting.rectangle import log_box_mass

LOADINGS = np.array([0.8, 0.7, -0.5])
COV = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
X = np.array([[0.5, -1.0, 0.2], [0.0, 0.3, 0.4], [1.0, 1.0, -2.0], [0.5, -1.0, 0.2]])
BETAS = np.array([0.7, -2.0])

pytestmark = pytest.mark.usefixtures("interpreted")


def one_factor(loadings, lower, upper):
    """The log probability of a box: given the factor, coordinates are independent. A frozen one gives its density."""
    factor, step = np.linspace(-60, 60, 24001, retstep=True)
    sd = np.sqrt(1 - loadings**2)
    a, b = ((bound - factor[:, None] * loadings) / sd for bound in (lower, upper))
    near, far = special.log_ndtr(np.where(a > 0, -a, b)), special.log_ndtr(np.where(a > 0, -b, a))
    with np.errstate(divide="ignore"):
        terms = np.where(lower == upper, stats.norm.logpdf(a) - np.log(sd), near + np.log(-np.expm1(far - near)))
    return special.logsumexp(terms.sum(1) + stats.norm.logpdf(factor), b=step)


def posterior(**draws):
    draws = {name: np.asarray(values)[None] for name, values in draws.items()}
    return az.from_dict(posterior=draws) if az.__version__.startswith("0.") else az.from_dict({"posterior": draws})


def assert_rows(model, lower, upper, name="y"):
    """The model's latents have mean beta X and covariance COV, and are not in the posterior."""
    found = zz.compute_log_likelihood(posterior(beta=BETAS), model).log_likelihood[name]
    expected = [
        [one_factor(LOADINGS, a, b) for a, b in zip(lower - m, upper - m, strict=True)]
        for m in BETAS[:, None, None] * X
    ]
    np.testing.assert_allclose(found[0], expected, atol=1e-3)
    return found


@given(st.integers(1, 20), st.sampled_from([1, 10]), st.integers(0, 1000))
def test_boxes_of_any_kind_also_far_in_the_tails(size, spread, seed):
    rng = np.random.default_rng(seed)
    loadings, lower = rng.uniform(-0.95, 0.95, size), spread * rng.normal(size=size)
    upper = lower + rng.choice([0, 1e-6, 1, np.inf], size)
    lower[rng.random(size) < 0.3] = -np.inf
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    found = log_box_mass(cov[None], lower[None], upper[None], np.array([4096]))
    assert found[0] == pytest.approx(one_factor(loadings, lower, upper), abs=2e-3)


def test_ordinal_answers_with_a_free_cutpoint_beside_an_ordinary_likelihood():
    answers = np.array([[0, 1, 2], [1, np.nan, 1], [np.nan] * 3, [0, 1, 2]])
    with pm.Model(coords={"row": list("abcd"), "item": range(3)}) as model:
        beta = pm.Uniform("beta", -3, 3, initval=2.0)
        zz.MultivariateProbit("y", beta * X, COV, cutpoints=[0, beta**2], observed=answers, dims=("row", "item"))
        pm.Normal("reading", beta, observed=[0.1, 0.2])
    found = zz.compute_log_likelihood(posterior(beta=BETAS), model).log_likelihood
    assert found["y"].coords["row"].to_numpy().tolist() == list("abcd")
    np.testing.assert_allclose(found["reading"][0], stats.norm.logpdf([0.1, 0.2], BETAS[:, None]))
    for draw, beta in enumerate(BETAS):
        codes = np.nan_to_num(answers, nan=3).astype(int)
        lower, upper = np.take([-np.inf, 0, beta**2, -np.inf], codes), np.take([0, beta**2, np.inf, np.inf], codes)
        expected = [one_factor(LOADINGS, a, b) for a, b in zip(lower - beta * X, upper - beta * X, strict=True)]
        np.testing.assert_allclose(found["y"][0, draw], expected, atol=1e-3)


def test_censored_rows_have_a_density_where_they_are_measured():
    records = np.array([[0, 0.4, 2], [1, 1.5, 0.1], [0, 0, 0], [np.nan, 0.3, 0]])
    with pm.Model() as model:
        zz.CensoredMvNormal("y", pm.Normal("beta") * X, COV, lower=0, upper=2, observed=records)
    assert_rows(model, np.where(records > 0, records, -np.inf), np.where(records < 2, records, np.inf))


def test_a_non_centred_threshold():
    with pm.Model() as model:
        noise = pm.Normal("noise", shape=X.shape) @ np.linalg.cholesky(COV).T
        zz.Threshold("y", pm.Normal("beta") * X + noise, observed=X > 0.3)
    assert_rows(model, np.where(X > 0.3, 0, -np.inf), np.where(X > 0.3, np.inf, 0))


def test_choices():
    choices = [0, 2, 1, 1]
    with pm.Model() as model:
        zz.Choice("y", pm.MvNormal("u", pm.Normal("beta") * X, COV), observed=choices)
    found = zz.compute_log_likelihood(posterior(beta=BETAS[:1]), model).log_likelihood["y"][0, 0]
    for mean, chosen, ours in zip(BETAS[0] * X, choices, found, strict=True):
        gaps = np.delete(np.eye(3) - np.eye(3)[chosen], chosen, axis=0)
        assert ours == pytest.approx(
            stats.multivariate_normal.logcdf([0, 0], gaps @ mean, gaps @ COV @ gaps.T), abs=1e-3
        )


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.slow
def test_six_cities_at_its_maximum_and_loo(plain, monkeypatch):
    monkeypatch.setattr(compute, "BUDGET", compute.BUDGET / 40)  # what each draw of 4,000 would get
    x, y = six_cities.data()
    correlation = np.eye(4)
    pairs = np.tril_indices(4, -1)
    correlation[pairs] = correlation.T[pairs] = [0.585, 0.524, 0.687, 0.579, 0.558, 0.631]
    with pm.Model() as model:
        mean = x @ pm.Normal("beta", shape=4)
        chol = zz.CorrelationFactor("R", 4)
        if plain:
            pm.Potential("wheeze", pt.switch((2 * y - 1) * pm.MvNormal("z", mean, chol=chol) > 0, 0, -np.inf))
        else:
            zz.MultivariateProbit("wheeze", mean, chol=chol, observed=y)
    factor = np.linalg.cholesky(correlation)
    left = np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1]  # of each row's variance, from each column on
    R = [(1 + factor[pairs] / np.sqrt(left[pairs])) / 2] * 100
    betas = np.random.default_rng(0).normal([-1.122, -0.078, 0.159, 0.037], 0.01, (100, 4))
    betas[0] = [-1.122, -0.078, 0.159, 0.037]
    fits = {"best": posterior(beta=betas, R_partial=R), "worse": posterior(beta=betas + 0.2, R_partial=R)}
    for fit in fits.values():
        zz.compute_log_likelihood(fit, model)
    assert fits["best"].log_likelihood["wheeze"].shape == (1, 100, 537)
    assert float(fits["best"].log_likelihood["wheeze"][0, 0].sum()) == pytest.approx(-794.74, abs=0.05)
    assert az.compare(fits).index.tolist() == ["best", "worse"]


def walk():
    zz.Threshold(
        "y", pm.GaussianRandomWalk("z", pm.Normal("beta"), init_dist=pm.Normal.dist(), shape=3), observed=[0, 1, 1]
    )


def with_a_child():
    z = pm.MvNormal("z", pm.Normal("beta") * X, COV)
    zz.Threshold("y", z, observed=X > 0)
    pm.Normal("reading", z, observed=X)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: zz.MultivariateProbit("y", 0, COV, rowcov=np.eye(4) + 1, observed=X > 0), "depend on each other"),
        (walk, "depend on each other"),
        (with_a_child, "reading"),
        (lambda: zz.MultivariateProbit("y", pm.Normal("slope") * X, COV, observed=X > 0), "lacks slope"),
        (lambda: pm.Normal("beta"), "no data"),
    ],
)
def test_refusals(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        build()
        zz.compute_log_likelihood(posterior(beta=BETAS))


def test_a_progress_bar_shows_only_when_the_work_is_long(monkeypatch):
    bars = mock.Mock(wraps=progress.create_simple_progress)
    monkeypatch.setattr(progress, "create_simple_progress", bars)
    with pm.Model():
        zz.MultivariateProbit("y", pm.Normal("beta") * X, COV, observed=X > 0)
        for patience, progressbar, is_shown in (1e3, True, False), (0, False, False), (0, True, True):
            monkeypatch.setattr(progress, "_PATIENCE", patience)
            found = zz.compute_log_likelihood(posterior(beta=[0.3] * 4), progressbar=progressbar).log_likelihood["y"]
            assert (found == found[0, 0]).all()
            assert bars.called == is_shown
