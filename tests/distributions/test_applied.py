"""Choice sets, rankings, censoring flags and the LKJ prior, against NumPy's draws and closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from both_steps import draw_by, under_both_steps
from checks import assert_mean, assert_moments
from pytensor.link.basic import LocalLinker
from scipy import stats
from traces import log_likelihood, predict, trace

import pymc_zigzag as zz

NAN = np.nan
COV = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, -0.4], [0.0, -0.4, 0.7]])
X = np.array([[0.5, -1.0, 0.0], [0.0, 0.3, 1.0], [1.0, 1.0, -0.5]])
AVAILABLE = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]], bool)
PLACES = np.array([[0, 2, 1], [NAN, NAN, 0], [NAN, NAN, NAN]])
PROPOSALS = 300_000

pytestmark = pytest.mark.usefixtures("interpreted")


def noise():
    return np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, (PROPOSALS, 3))


def places(utilities):
    return np.argsort(np.argsort(-utilities))


def agree(records, data):
    """For each proposal and row."""
    return ((records == data) | np.isnan(data)).reshape(PROPOSALS, 3, -1).all(-1)


# Each kind's constructor, its data, and what it records of its utilities.
ORDERS = {
    "choice sets": (
        lambda u, data: zz.Choice("y", u, available=AVAILABLE, observed=data),
        np.array([1, 1, 0]),
        lambda u: np.where(AVAILABLE, u, -np.inf).argmax(-1),
    ),
    "top-k ranking": (lambda u, data: zz.Ranking("y", u, observed=data), PLACES, places),
    "full ranking": (
        lambda u, data: zz.Ranking("y", u, observed=data),
        np.array([[0, 2, 1], [2, 1, 0], [0, 1, 2]]),
        places,
    ),
}


def ordered(kind):
    outcome, data, record = ORDERS[kind]
    with pm.Model() as model:
        outcome(pm.MvNormal("u", pm.Normal("beta") * X, COV), data)
    return model, data, record


def sample(step, model):
    return draw_by(step, model, 1500, ["beta"], tune=100, chains=1).posterior


@pytest.mark.slow
@under_both_steps
@pytest.mark.parametrize("kind", ["choice sets", "top-k ranking"])
def test_posterior_of_orders(step, kind):
    model, data, record = ordered(kind)
    beta = np.random.default_rng(1).normal(size=PROPOSALS)
    utilities = beta[:, None, None] * X + noise()
    kept = agree(record(utilities), data).all(1)
    posterior = sample(step, model)
    assert_moments(posterior["beta"], beta[kept], min_ess=50)
    assert_moments(posterior["u"], utilities[kept], min_ess=50)


@pytest.mark.parametrize("kind", ORDERS)
@pytest.mark.slow
def test_prediction_and_likelihood_of_orders(kind):
    model, data, record = ordered(kind)
    start = model.initial_point()
    assert np.isfinite(model.compile_logp()(start))
    records = record(0.7 * X + noise())
    assert_moments(predict(model, trace(400, **start | {"beta": 0.7}))["y"], records)
    np.testing.assert_allclose(np.exp(log_likelihood(model, beta=0.7)["y"]), agree(records, data).mean(0), atol=4e-3)


def test_few_alternatives_out_of_many_and_new_choice_sets():
    """Such rows fall into many small pieces, which the block's layout joins."""
    means = np.linspace(-1, 1, 12)
    offered = np.eye(12, dtype=bool) | np.eye(12, dtype=bool)[::-1]
    offered[0] = True
    with pm.Model() as model:
        sets = pm.Data("sets", offered)
        zz.Choice("y", pm.Normal("u", pm.Normal("beta") * means, shape=sets.shape), available=sets, observed=range(12))
    grid = np.linspace(-9, 9, 2001)[:, None]
    first = np.trapezoid(stats.norm.pdf(grid[:, 0] + 1) * stats.norm.cdf(grid - means[1:]).prod(1), grid[:, 0])
    expected = np.r_[np.log(first), stats.norm.logcdf(np.sqrt(2) * means[1:])]
    np.testing.assert_allclose(log_likelihood(model, beta=1)["y"], expected, atol=2e-3)
    model.set_data("sets", offered[1:3])
    assert_mean(predict(model, trace(400, beta=1))["y"] == [1, 2], np.exp(expected[1:3]))


@pytest.mark.slow
@under_both_steps
def test_flagged_records(step):
    records = np.array([[0.2, 0.4], [1.0, -0.5], [NAN, 0.3]])
    flags = pd.DataFrame({"b": [0, 1, -1], "a": [-1, 1, None]})
    cov, x = COV[:2, :2], X[:, :2]
    with pm.Model() as model:
        table = pd.DataFrame(records, columns=["a", "b"])
        zz.CensoredMvNormal("y", pm.Normal("beta") * x, cov, observed=table, censored=flags)

    def rows(beta):
        gap = records - beta * x
        given = stats.norm.logcdf(gap[0, 0], 0.3 * gap[0, 1], np.sqrt(1 - 0.18))
        both = stats.multivariate_normal.logcdf(-gap[1], cov=cov)
        return [stats.norm.logpdf(gap[0, 1], 0, 2**0.5) + given, both, stats.norm.logcdf(gap[2, 1], 0, 2**0.5)]

    np.testing.assert_allclose(log_likelihood(model, beta=0.7)["y"], rows(0.7), atol=1e-3)
    grid = np.linspace(-4, 4, 81)
    weights = np.exp([sum(rows(beta)) - beta**2 / 2 for beta in grid])
    assert_mean(sample(step, model)["beta"], np.average(grid, weights=weights), min_ess=50)
    replicates = predict(model, trace(400, **model.initial_point() | {"beta": 0.7}))["y"]
    assert_moments(replicates, 0.7 * x + noise()[..., :2])


@pytest.mark.slow
@under_both_steps
def test_all_of_them_in_one_model(step):
    short_trees = {"nuts": {"max_treedepth": 3}} if step is zz.ZigzagNUTS else {}
    with pm.Model() as model:
        chol = zz.CorrelationFactor("R", 3, eta=4)
        u = pm.MvNormal("u", X, chol=chol, shape=(2, 3, 3))
        zz.Choice("choice", u[0], available=AVAILABLE, observed=[1, 1, 0])
        zz.Ranking("ranking", u[1], observed=PLACES)
        zz.CensoredMvNormal("y", 0, chol=chol, observed=X, censored=[-1, 0, 1])
        idata = draw_by(step, model, 15, tune=15, chains=1, **short_trees)
        zz.compute_log_likelihood(idata)
    posterior = {name: values.to_numpy()[0] for name, values in idata.posterior.data_vars.items()}
    assert (np.where(AVAILABLE, posterior["u"][:, 0], -np.inf).argmax(-1) == [1, 1, 0]).all()
    assert ((places(posterior["u"][:, 1]) == PLACES) | np.isnan(PLACES)).all()
    assert (np.sign(posterior["y_latent"] - X) == [-1, 0, 1]).all() and posterior["R"][:, 1, 0].std() > 0
    assert {name: found.shape[2:] for name, found in idata.log_likelihood.data_vars.items()} == dict.fromkeys(
        ["choice", "ranking", "y"], (3,)
    )


@pytest.mark.parametrize("eta", [0.7, 3.0])
def test_the_correlation_matrix_has_the_lkj_density(eta):
    """In the entries below the diagonal it is proportional to det^(eta - 1). The Jacobian is by differences."""
    with pm.Model() as model:
        chol = zz.CorrelationFactor("R", 4, eta)
    both = model.compile_fn(model.replace_rvs_by_values([model["R"], chol]), point_fn=False)
    logp, below, gaps = model.compile_logp(), np.tril_indices(4, -1), []
    for free in np.random.default_rng(0).normal(size=(4, 6)):
        matrix, factor = both(free)
        np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-12)
        slopes = [(both(free + step)[0] - both(free - step)[0])[below] / 2e-5 for step in 1e-5 * np.eye(6)]
        expected = (eta - 1) * np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(slopes)[1]
        gaps.append(logp({model.value_vars[0].name: free}) - expected)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)
    # Every correlation is beta distributed, with both parameters eta - 1 + n / 2.
    assert_mean(pm.draw(model["R"], 500, random_seed=1)[None, :, *below] ** 2, 1 / (2 * eta + 3))


@pytest.mark.parametrize(
    ("dims", "second"), [("item", "item_other"), (("item", "item"), "item_other"), (("item", "again"), "again")]
)
def test_dimensions_of_the_correlation_matrix(dims, second):
    with pm.Model(coords={"item": list("abc")}) as model:
        zz.CorrelationFactor("R", 3, dims=dims)
    assert tuple(model.named_vars_to_dims["R"]) == ("item", second) and model.coords[second] == tuple("abc")


def utilities():
    return pm.Normal("u", shape=(3, 3))


def flagged(flags):
    return zz.CensoredMvNormal("y", 0, COV, observed=X, censored=flags)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: zz.Choice("y", utilities(), available=AVAILABLE, observed=[2, 1, 0]), r"2 at \[0\].*not `available`"),
        (lambda: zz.Choice("y", utilities(), available=AVAILABLE & [1, 0, 0]), r"no alternative.*row \[1\]"),
        (lambda: zz.Choice("y", utilities(), available=[1, 2, 1]), "`available` holds 2"),
        (lambda: zz.Choice("y", utilities(), available=[1, 1]), r"`available` is for shape \(2,\)"),
        (lambda: zz.Choice("y", utilities(), available=pm.Bernoulli("b", 0.5)), "`available` depends on"),
        (lambda: zz.Ranking("y", utilities(), observed=PLACES + 1), "subtracting 1"),
        (lambda: zz.Ranking("y", utilities(), observed=[[0, 1, 1]] * 3), "without ties or gaps"),
        (lambda: zz.Ranking("y", utilities(), observed=[[0, NAN, 2]] * 3), r"2 at \[0, 2\].*gaps"),
        (lambda: zz.Ranking("y", utilities(), observed=[list("abc")] * 3), "a column for each alternative"),
        (lambda: flagged(X > 0), "booleans.*which side"),
        (lambda: flagged([0, 2, 0]), "`censored` holds 2"),
        (lambda: flagged([0, NAN, 0]), "`censored` holds nan"),
        (lambda: flagged(["<", "=", "="]), "`censored` holds '<'.*at most"),
        (lambda: flagged([0, 1]), r"`censored` is for shape \(2,\)"),
        (lambda: zz.CorrelationFactor("y", 1), "`n` must be"),
        (lambda: zz.CorrelationFactor("y", 3, eta=0), "`eta` must be"),
        (lambda: zz.CorrelationFactor("y", 3, dims="item"), "'item' has length 2"),
    ],
)
def test_errors_name_the_cause(build, message):
    with pm.Model(coords={"item": ["a", "b"]}) as model, pytest.raises(ValueError, match=message):
        build()
    assert not [name for name in model.named_vars if name.startswith("y")]


def test_building_a_model_compiles_nothing(monkeypatch):
    linked = []
    with pm.Model(coords={"row": range(3), "item": list("abc")}):
        mean = pm.Data("x", X, dims=("row", "item")) * pm.Normal("beta")
        lkj, *_ = pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.HalfNormal.dist(), store_in_trace=False)
        make_thunk = LocalLinker.make_thunk
        monkeypatch.setattr(LocalLinker, "make_thunk", lambda *a, **k: linked.append(1) or make_thunk(*a, **k))
        zz.MultivariateProbit("y", mean, chol=lkj, observed=X > 0, dims=("row", "item"))
        zz.CensoredMvNormal("c", mean, chol=zz.CorrelationFactor("R", 3), lower=-1, observed=X)
        zz.Choice("u", mean + pm.Normal("e", dims=("row", "item")) @ lkj.T, observed=list("abc"))
        with pytest.raises(ValueError, match="not symmetric"):
            zz.MultivariateProbit("wrong", mean, cov=lkj)
        assert not linked
    pytensor.function([], mean)
    assert linked
