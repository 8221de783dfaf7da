"""Which moves a model gets, in any spelling, and that the plan's density is PyMC's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from sweeping import AS_IF_LARGE, heavy, log_density, moves_of, reading_of, set_limits, start_of

import pymc_zigzag as zz
from pymc_zigzag.sweep.plan import Plan
from pymc_zigzag.sweep.runtime import layout

RNG = np.random.default_rng(0)
X = RNG.normal(size=(48, 2))
Y = RNG.random((48, 8)) < 0.5
PERSON, SITE = np.arange(48) // 4, np.arange(48) % 7
ORDERED = pm.distributions.transforms.ordered


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def assert_true_density(model):
    """The density that a draw records is the sum of all that the plan's kernels and tapes compute."""
    step, point = zz.ZigzagGibbs(rng=1), start_of(model)
    for _ in range(3):
        point, [stats] = step.step(point)
        np.testing.assert_allclose(stats["model_logp"], log_density(model, point), rtol=1e-9)


EFFECTS = {
    "non-centred": lambda a, s: a + s * pm.Normal("e", shape=12)[PERSON],
    "scaled first": lambda a, s: (a + pm.Normal("e", shape=12) * s)[PERSON],
    "centred": lambda a, s: pm.Normal("e", a, s, shape=12)[PERSON],
    "as a matrix": lambda a, s: a + np.eye(12)[PERSON] @ pm.Normal("e", 0, s, shape=12),
    "through data": lambda a, s: a + s * pm.Normal("e", shape=12)[pm.Data("person", PERSON)],
    "summing to zero": lambda a, s: a + pm.ZeroSumNormal("e", s, shape=12)[PERSON],
}


@pytest.mark.parametrize("noise", ["centred", "added"])
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.slow
def test_random_intercepts(model, effects, noise):
    mean = EFFECTS[effects](pm.Normal("a"), pm.HalfNormal("s"))
    zz.Threshold("y", pm.Normal("z", mean) if noise == "centred" else mean + pm.Normal("z", shape=48), observed=Y[:, 0])
    assert moves_of(model) == [("coordinatewise", ["z"]), ("gaussian", ["a", "e"]), ("leapfrog", ["s"])]
    assert_true_density(model)


@pytest.mark.slow
def test_crossed_groupings_and_a_scaled_noise(model):
    s = pm.Exponential("s", 1, shape=3)
    mean = s[0] * pm.Normal("person", shape=12)[PERSON] + pm.Normal("site", 0, s[1], shape=7)[SITE]
    zz.Threshold("y", mean + X @ pm.Normal("b", shape=2) + s[2] * pm.Normal("z", shape=48), observed=Y[:, 0])
    assert moves_of(model) == [("coordinatewise", ["z"]), ("gaussian", ["b", "person", "site"]), ("leapfrog", ["s"])]
    assert_true_density(model)


COVARIANCES = {
    "product": lambda w: w @ w.T + np.eye(8),
    "outer": lambda w: pt.outer(w[:, 0], w[:, 0]) + pt.outer(w[:, 1], w[:, 1]) + pt.diag(pm.Gamma("d", 2, 1, shape=8)),
    "broadcast": lambda w: pm.LogNormal("d") ** 2 * pt.eye(8) + (w[:, None] * w).sum(-1),
    "einsum": lambda w: pt.einsum("ik,jk->ij", 0.5 * w, 0.5 * w) + np.diag(np.arange(1.0, 9)),
    "triangular": lambda w: pt.tril(w) @ pt.tril(w).T + np.eye(8),
    "confirmatory": lambda w: (w * np.eye(2).repeat(4, 0)) @ (w * np.eye(2).repeat(4, 0)).T + np.eye(8),
}


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.slow
def test_a_factor_covariance_gets_scores(model, cov):
    zz.MultivariateProbit("y", 0, COVARIANCES[cov](pm.Normal("w", shape=(8, 2))), observed=Y)
    assert moves_of(model)[1] == ("score", ["factor scores"])
    assert reading_of(model).structure.groups[-1].coordinates.size == 2 * 48
    assert_true_density(model)


VARIANCES = {
    "negative": lambda w: 1 - w**2,
    "zero between two signs": lambda w: pm.Normal("d", 1, shape=8) ** 2,
    "zero for one discrete value": lambda w: pt.ones(8)[0].set(pt.sqrt(1.0 * pm.Bernoulli("on", 0.9))),
}


@pytest.mark.parametrize("variances", VARIANCES)
def test_variances_that_may_not_be_positive_get_no_scores(model, variances):
    w = pm.Normal("w", 0.1, 0.3, shape=8)
    zz.MultivariateProbit("y", 0, pt.outer(w, w) + pt.diag(VARIANCES[variances](w)), observed=Y)
    assert [kernel for kernel, _ in moves_of(model)] == ["coordinatewise", "leapfrog"]


PRIORS = {
    "StudentT": lambda: pm.StudentT("p", nu=pm.Gamma("nu", 5, 1), shape=2),
    "Laplace": lambda: pm.Laplace("p", 0, 1, shape=2),
    "Cauchy": lambda: pm.Cauchy("p", 0, 1, shape=2),
    "Logistic": lambda: pm.Logistic("p", shape=2),
    "Beta": lambda: pm.Beta("p", 2, 3, shape=2),
    "Weibull": lambda: pm.Weibull("p", 2, 1, shape=2),
    "SkewNormal": lambda: pm.SkewNormal("p", alpha=2, shape=2),
    "Dirichlet": lambda: pm.Dirichlet("p", [2, 3]),
    "NormalMixture": lambda: pm.NormalMixture("p", [0.3, 0.7], [0, 0], [0.1, 2], shape=2),
    "TruncatedNormal": lambda: pt.log(pm.TruncatedNormal("p", pm.Normal("m"), 1, lower=0, shape=2)),
    "Uniform": lambda: pm.Uniform("p", -pm.Gamma("a", 4, 2), 3, shape=2),
    "VonMises": lambda: pm.VonMises("p", 0.3, pm.Gamma("a", 4, 2), shape=2),
    "Interpolated": lambda: pm.Interpolated("p", np.linspace(0, 1, 9), np.arange(1.0, 10), shape=2),
    "Truncated": lambda: pm.Truncated("p", pm.Gamma.dist(2, pm.Gamma("a", 4, 2)), upper=4, shape=2),
    "GARCH11": lambda: pm.GARCH11("p", pm.Gamma("a", 4, 2), 0.2, 0.3, 1.0, steps=3)[2:],
    "copula": lambda: pt.erfcinv(2 * pm.Beta("p", 2, 3, shape=2)),
    "horseshoe": lambda: pm.Normal("p", shape=2) * pm.HalfCauchy("l", 1, shape=2),
    "spike and slab": lambda: pm.Normal("p", shape=2) * pm.Bernoulli("on", 0.6, shape=2),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.slow
def test_any_prior(model, prior):
    zz.Threshold("y", pm.Normal("z", X @ PRIORS[prior]()), observed=Y[:, 0])
    assert moves_of(model)[0] == ("coordinatewise", ["z"])
    assert_true_density(model)


@pytest.mark.slow
def test_pymcs_covariance_priors(model):
    chol, _, _ = pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    zz.CensoredMvNormal("y", 0, chol=chol, lower=0, observed=np.maximum(RNG.normal(size=(20, 3)), 0))
    is_5 = pm.__version__.startswith("5")
    matrix = {"cov": pm.LKJCorr("r", n=3, eta=2, return_matrix=True)} if is_5 else {"chol": pm.LKJCorr("r", n=3, eta=2)}
    zz.MultivariateProbit("w", 0, **matrix, observed=Y[:, :3])
    assert_true_density(model)


@pytest.mark.parametrize("spelling", ["ours", "sum", "plain"])
@pytest.mark.slow
def test_cutpoints_carry_their_latents(model, spelling):
    y, b, cuts = np.arange(48) % 4, pm.Normal("b", shape=2), pm.Normal("cuts", [-1, 0, 1], transform=ORDERED)
    if spelling == "ours":
        zz.Threshold("y", pm.Normal("z", X @ b), cutpoints=cuts, observed=y)
    elif spelling == "sum":
        zz.Threshold("y", X @ b + pm.Normal("z", shape=48), cutpoints=cuts, observed=y)
    else:
        z, edges = pm.Normal("z", X @ b), pt.concatenate([[-np.inf], cuts, [np.inf]])
        pm.Potential("y", pt.switch((z > edges[y]) & (z < edges[y + 1]), 0, -np.inf))
    assert moves_of(model) == [("coordinatewise", ["z"]), ("gaussian", ["b"]), ("leapfrog", ["cuts"])]
    assert_true_density(model)


def test_non_centred_correlated_rows(model):
    zz.Threshold(
        "y", pm.Normal("m") + pm.Normal("z", shape=(48, 3)) @ zz.CorrelationFactor("r", 3).T, observed=Y[:, :3]
    )
    assert moves_of(model)[:2] == [("coordinatewise", ["z"]), ("gaussian", ["m"])]
    assert_true_density(model)


@pytest.mark.parametrize(
    ("kernel", "move"),
    [(lambda distance: 1 / (1 + distance), "harmonic"), (lambda distance: np.exp(-distance), "coordinatewise")],
    ids=["dense inverse", "banded inverse"],
)
def test_a_multiple_of_a_large_covariance_is_not_factorised_again(model, kernel, move):
    t = np.arange(150) / 15
    zz.MultivariateProbit("y", 0, pm.HalfNormal("s") ** 2 * kernel(abs(t[:, None] - t)), observed=np.sin(t) > 0)
    assert moves_of(model) == [(move, ["y_latent"]), ("leapfrog", ["s"])]
    assert_true_density(model)


@pytest.mark.slow
def test_rows_with_their_own_covariances_and_correlated_rows(model):
    r = pt.tanh(X @ pm.Normal("g", shape=2))[:, None, None]
    zz.MultivariateProbit("y", 0, r * (1 - np.eye(2)) + np.eye(2), observed=Y[:, :2])
    zz.MultivariateProbit(
        "w", pm.Normal("m"), chol=zz.CorrelationFactor("r", 2), rowcov=np.eye(9) + 1, observed=Y[:9, :2]
    )
    assert_true_density(model)


@pytest.mark.slow
def test_parameters_by_group(model, monkeypatch):
    """Many heavy-tailed effects split the rows, rather than each have a statistic over all of them."""
    group = np.arange(480) // 8
    zz.Threshold("y", pm.Normal("z", pm.StudentT("e", nu=4, shape=60)[group]), observed=RNG.random(480) < 0.5)
    assert moves_of(model) == [("collapsed", ["e"])]
    monkeypatch.setattr("pymc_zigzag.sweep.moves.collapsed.advice._FEW_VARIABLES", 0)
    assert Plan(reading_of(model).structure).moves["parameters 0"].summary.lengths.sum() < 10 * group.size
    assert_true_density(model)


@pytest.mark.slow
def test_a_long_table_is_taken_in_tiles(model, monkeypatch):
    monkeypatch.setattr(layout, "_TILE", 20)
    mean = X @ pm.Normal("b", shape=(2, 3)) + pm.HalfNormal("s") * pm.Normal("e", shape=(12, 3))[PERSON]
    zz.MultivariateProbit("y", mean, chol=zz.CorrelationFactor("r", 3), observed=Y[:, :3])
    assert np.diff(Plan(reading_of(model).structure).workspace.layout.batch_starts).tolist() == [20] * 6 + [8] * 3
    assert_true_density(model)


UNKNOWN = {
    "a Bessel function": lambda: pt.i0(heavy()),
    "a variable as an index": lambda: heavy(shape=2)[pm.Bernoulli("k", 0.5)],
    "a general inverse": lambda: pt.linalg.inv(heavy(shape=(2, 2)) + 3 * np.eye(2)).sum(),
    "an incomplete gamma function": lambda: pt.gammainc(2.0, pt.exp(heavy())),
}


@pytest.mark.parametrize("operation", UNKNOWN)
@pytest.mark.slow
def test_an_unknown_operation_leaves_the_other_moves_as_they_are(model, operation):
    zz.Threshold("y", pm.Normal("z", UNKNOWN[operation]() + X @ pm.Normal("b", shape=2)), observed=Y[:, 0])
    assert moves_of(model) == [("coordinatewise", ["z"]), ("gaussian", ["b"]), ("leapfrog", ["t"])]
    assert_true_density(model)


def process(size, **options):
    cov = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.LogNormal("length"))
    return pm.gp.Latent(cov_func=cov).prior("f", np.arange(size)[:, None] / 5, **options)


def rows(count, width):
    return np.random.default_rng(1).normal(size=(count, width))


def probit(mean, count, sd=1.0):
    zz.Threshold("y", pm.Normal("z", mean, sd, shape=count), observed=rows(count, 1)[:, 0] > 0)


KINDS = {
    "a whitened process": (lambda: probit(process(40), 40), "integrated"),
    "a centred process": (lambda: probit(process(40, reparameterize=False), 40), "integrated"),
    "a horseshoe": (
        lambda: probit(rows(30, 120) @ pm.Normal("b", 0, pm.HalfCauchy("l", 1, shape=120)), 30),
        "collapsed",
    ),
    "Student-t latents": (lambda: probit(pm.Normal("m"), 120, pm.Gamma("w", 2, 2, shape=120) ** -0.5), "collapsed"),
    "a plain regression": (lambda: probit(rows(300, 3) @ pm.Normal("b", shape=3), 300), "collapsed"),
    "many correlations": (
        lambda: zz.MultivariateProbit("y", 0, chol=zz.CorrelationFactor("r", 15), observed=rows(20, 15) > 0),
        "collapsed",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_where_one_move_takes_the_parameters_and_the_effects(model, kind):
    build, move = KINDS[kind]
    build()
    assert moves_of(model)[-1][0] == move
    assert_true_density(model)


def correlated_effects():
    effects = pm.Normal("e", shape=(12, 2)) @ (pm.HalfNormal("s", shape=(2, 1)) * zz.CorrelationFactor("r", 2)).T
    return (effects[PERSON] * X).sum(1)


RESPELT = {
    "correlated effects": correlated_effects,
    "a learnt covariance": lambda: pm.MvNormal("e", 1.0, pt.exp(-abs(SITE[:7, None] - SITE[:7]) / pm.Gamma("g", 2, 2)))[
        SITE
    ],
    "a known one": lambda: pm.MvNormal("e", pm.Normal("m"), pm.HalfNormal("s") ** 2 * (1 + np.eye(7)))[SITE],
    "scales of their own": lambda: pm.Normal("e", 0.3, pm.HalfNormal("s", shape=7))[SITE],
}


@pytest.mark.parametrize("effects", RESPELT)
@pytest.mark.slow
def test_a_respelt_variable_keeps_its_density_and_its_place_in_the_trace(model, effects, monkeypatch):
    zz.Threshold("y", pm.Normal("z", RESPELT[effects]()), observed=Y[:, 0])
    set_limits(monkeypatch, AS_IF_LARGE)
    reading = reading_of(model)
    [respelt] = [unknown for unknown in reading.parameters + reading.block if unknown.name == "e"]
    assert respelt.own is not respelt.value
    assert_true_density(model)
