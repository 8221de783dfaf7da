"""`TruncatedMvNormal`: its normalising constant, its equalities and its prior draws."""

import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from both_steps import draw_by, under_both_steps
from checks import assert_mean, assert_moments, draw
from one_factor import log_box, one_factor_cov
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pymc_zigzag as zz
from pymc_zigzag.distributions.truncated.box_probability import BoxProbability, log_box_probability
from pymc_zigzag.graph.compile.numba_backend import compile_graph, machine_code

pytestmark = pytest.mark.usefixtures("interpreted")

LOADINGS = np.array([0.8, -0.5, 0.7])
COV = one_factor_cov(LOADINGS)
MEAN = np.array([0.3, -0.4, 0.1])
LOWER = np.array([0, -1, -np.inf])
UPPER = np.array([np.inf, 1, 0.5])
POINTS = np.array([[0.2, 0.5, -1.0], [1.5, -0.5, 0.3]])
ONES = np.ones(3)
GRID = np.linspace(-2, 2, 81)


def exact(x, mean=MEAN, scale=1.0, lower=LOWER, upper=UPPER):
    mass = log_box(LOADINGS, (lower - mean) / scale, (upper - mean) / scale)
    return stats.multivariate_normal.logpdf(x, mean, scale**2 * COV) - mass


def mean_on(grid, log_density):
    return np.average(grid, weights=np.exp(log_density - np.max(log_density)))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cov", "chol", "tau"])
def test_density_and_gradient_with_every_parameter_free(form):
    with pm.Model() as model:
        shift, log_scale, top = (pm.Normal(name) for name in "abc")
        scale = pt.exp(log_scale)
        matrix = {"cov": scale**2 * COV, "chol": scale * np.linalg.cholesky(COV), "tau": np.linalg.inv(COV) / scale**2}
        zz.TruncatedMvNormal("y", MEAN + shift, **{form: matrix[form]}, lower=LOWER, upper=UPPER + top, observed=POINTS)

    def wanted(at):
        return exact(POINTS, MEAN + at[0], np.exp(at[1]), upper=UPPER + at[2]).sum() + stats.norm.logpdf(at).sum()

    at = np.array([0.4, -0.3, 0.2])
    point = dict(zip("abc", at, strict=True))
    assert model.compile_logp()(point) == pytest.approx(wanted(at), abs=1e-5)
    slopes = [(wanted(at + step) - wanted(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(model.compile_dlogp()(point), slopes, atol=1e-4)
    assert model.compile_logp()(point | {"c": -3.0}) == -np.inf


def test_rows_with_their_own_means_bounds_and_covariances():
    means = np.stack([MEAN, -MEAN])
    lower = np.stack([LOWER, [-np.inf, -2, 0]])
    scales = np.array([1.0, 2.0])
    dist = zz.TruncatedMvNormal.dist(means, scales[:, None, None] ** 2 * COV, lower=lower, upper=UPPER)
    wanted = list(map(exact, POINTS, means, scales, lower))
    np.testing.assert_allclose(pm.logp(dist, POINTS).eval(), wanted, atol=1e-5)
    many = zz.TruncatedMvNormal.dist(MEAN, COV, lower=LOWER, upper=UPPER, shape=(4, 3))
    np.testing.assert_allclose(pm.logp(many, POINTS[0]).eval(), np.full(4, exact(POINTS[0])), atol=1e-5, strict=True)


def test_inequalities_are_normalised_with_a_free_mean():
    with pm.Model() as model:
        zz.TruncatedMvNormal(
            "y", pm.Normal("m"), np.eye(3), lower=[0, -np.inf, -np.inf], A=[0, 1, 1], b=1, observed=POINTS
        )
    mass = special.log_ndtr(0.7) + special.log_ndtr((1 - 1.4) / np.sqrt(2))
    wanted = stats.norm.logpdf(POINTS, 0.7).sum() - 2 * mass + stats.norm.logpdf(0.7)
    assert model.compile_logp()({"m": 0.7}) == pytest.approx(wanted)


def test_the_constant_is_there_wherever_it_changes_the_answer():
    def component(mean, name=None):
        arguments = {"mu": mean, "cov": COV, "lower": LOWER, "upper": UPPER}
        return zz.TruncatedMvNormal.dist(**arguments) if name is None else zz.TruncatedMvNormal(name, **arguments)

    x = POINTS[0]
    with pm.Model() as model:
        pm.Mixture("listed", [0.3, 0.7], [component(MEAN), component(-MEAN)])
        pm.Mixture("stacked", [0.3, 0.7], component(np.stack([MEAN, -MEAN])))
        pm.CustomDist("custom", dist=lambda size: component(MEAN), signature="->(k)")
        prior = component(MEAN, "prior")
    mixed = np.logaddexp(np.log(0.3) + exact(x), np.log(0.7) + exact(x, -MEAN))
    terms = model.compile_logp(sum=False)(dict.fromkeys(model.named_vars, x))
    np.testing.assert_allclose(terms[:3], [mixed, mixed, exact(x)], atol=1e-5)
    value = pt.vector(shape=(3,))
    assert pm.logp(prior, value).eval({value: x}) == pytest.approx(exact(x), abs=1e-5)
    observed = pm.observe(model, {"prior": x})
    assert observed.logp(observed["prior"]).eval() == pytest.approx(exact(x), abs=1e-5)


def test_a_fixed_prior_pays_nothing_until_a_parameter_is_set_free():
    def integrates(model):
        return any(node.owner and isinstance(node.owner.op, BoxProbability) for node in ancestors([model.logp()]))

    with pm.Model() as model:
        shift = pm.Normal("shift")
        zz.TruncatedMvNormal("x", pm.Data("centre", MEAN), COV, lower=LOWER, upper=UPPER)
    assert not integrates(model)
    freed = pm.do(model, {"centre": MEAN + shift})
    assert integrates(freed)
    assert freed.compile_logp(freed["x"])({"shift": 0.5, "x": POINTS[0]}) == pytest.approx(
        exact(POINTS[0], MEAN + 0.5), abs=1e-5
    )


def test_a_constant_region_of_any_shape_is_normalised():
    size = 20
    orthant = zz.TruncatedMvNormal.dist(0, 0.5 + 0.5 * np.eye(size), lower=0)
    wanted = stats.multivariate_normal.logpdf(np.ones(size), cov=0.5 + 0.5 * np.eye(size)) + np.log(size + 1)
    assert pm.logp(orthant, np.ones(size)).eval() == pytest.approx(wanted, abs=2e-3)
    # So wide a Gaussian is flat on the triangle, whose area is √3 / 2.
    triangle = zz.TruncatedMvNormal.dist(0, 1e4 * np.eye(3), lower=0, A_eq=ONES, b_eq=1)
    densities = pm.logp(triangle, [0.2, 0.3, 0.5]).eval()
    assert densities == pytest.approx(-np.log(np.sqrt(3) / 2), abs=2e-3)


def test_a_pinned_region_has_no_constant():
    with pytest.raises(ValueError, match="pin the region"):
        pm.logp(zz.TruncatedMvNormal.dist(0, np.eye(3), lower=0, A_eq=[1, 1, 0], b_eq=0), [0, 0, 1.0])


def free_mean(size=3, **arguments):
    return zz.TruncatedMvNormal("x", pm.Normal("m"), **{"cov": np.eye(size), "lower": 0} | arguments)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: free_mean(17), "`mu` depends on a random variable.*normalising.*limit is 16.*CensoredMvNormal"),
        (lambda: free_mean(A=ONES, b=1), "`mu` depends.*not linearly independent"),
        (lambda: free_mean(A_eq=ONES, b_eq=1), "`mu` depends.*not linearly independent"),
        (lambda: free_mean(lower=None, A=pm.Normal("a", shape=3), b=1), "`A` is not one plain array"),
        (lambda: free_mean(upper=[0, 1, 1]), "`lower` == `upper`"),
        (lambda: free_mean(cov=None, tau=np.ones((3, 3)), upper=1), "`tau` is singular"),
        (lambda: free_mean(upper=-1), "TruncatedMvNormal.*empty"),
        (lambda: free_mean(upper=np.nan), "`upper` holds NaN"),
        (lambda: free_mean(observed=POINTS), r"`observed` breaks `lower` in row \[0\]"),
        (lambda: free_mean(lower=None, A_eq=ONES, b_eq=-0.3, observed=POINTS), r"`A_eq` and `b_eq` in row \[1\]"),
        (lambda: free_mean(A_eq=pm.Data("rows", ONES), b_eq=1), "`A_eq`.*plain array"),
        (lambda: free_mean(A_eq=[ONES, ONES], b_eq=[1, 2]), r"inconsistent.*rows \[0, 1\]"),
        (lambda: free_mean(A_eq=np.eye(3), b_eq=1), "single point"),
        (lambda: pm.logp(zz.TruncatedMvNormal.dist(0, tau=np.ones((3, 3)), lower=0, upper=1), ONES), "Trunc.*singular"),
        (lambda: pm.logp(zz.TruncatedMvNormal.dist(pm.Data("d", 0.0), COV, lower=0, A=ONES, b=4), ONES), "pm.Data"),
    ],
)
def test_refusals(build, cause):
    with pm.Model(), pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.slow
def test_nuts_fits_the_mean_of_truncated_data():
    data = pm.draw(zz.TruncatedMvNormal.dist(MEAN, COV, lower=LOWER, upper=UPPER, shape=(30, 3)), random_seed=1)
    with pm.Model():
        zz.TruncatedMvNormal("y", MEAN + pm.Normal("m"), COV, lower=LOWER, upper=UPPER, observed=data)
        fitted = draw(250, tune=100)
    assert_mean(fitted.posterior["m"], mean_on(GRID, [exact(data, MEAN + m).sum() - m**2 / 2 for m in GRID]))


@pytest.mark.slow
@pytest.mark.parametrize("step", [lambda: None, zz.ZigzagSplitHMC], ids=["bare", "split"])
def test_a_free_mean_keeps_its_prior(step):
    """With no data it must. Without the constant it would move towards the region."""
    with pm.Model(), warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba will use object mode")
        zz.TruncatedMvNormal("x", pm.Normal("m"), COV[:2, :2], lower=0)
        m = draw(500, tune=100, step=step()).posterior["m"]
    assert_mean(np.stack([m, m**2], axis=-1), [0, 1], min_ess=50)


@pytest.mark.slow
def test_the_constant_is_compiled_without_python_and_survives_pickling():
    theta = pt.vector("theta", shape=(3,))
    mass = log_box_probability(pt.constant(np.linalg.cholesky(COV)), LOWER - theta, UPPER - theta, 3)
    outputs = [mass, pytensor.grad(mass, theta)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba will use object mode")
        function = cloudpickle.loads(cloudpickle.dumps(compile_graph([theta], outputs)))
        machine_code(function)
        value, gradient = function(MEAN)
    assert value == pytest.approx(log_box(LOADINGS, LOWER - MEAN, UPPER - MEAN), abs=1e-5)
    np.testing.assert_allclose(gradient, outputs[1].eval({theta: MEAN}))


def on_plane(mean, cov, A_eq, b_eq):
    x = np.random.default_rng(0).multivariate_normal(mean, cov, 200_000)
    return x + np.outer(b_eq - x @ A_eq, cov @ A_eq) / (A_eq @ cov @ A_eq)


@pytest.mark.slow
@pytest.mark.parametrize("step", [lambda: None, zz.HarmonicHMC], ids=["bare", "harmonic"])
def test_weights_that_sum_to_one(step):
    readings = np.array([0.5, 0.1, 0.6])
    with pm.Model():
        redundant = {"A_eq": [ONES, ONES / 3], "b_eq": [1, 1 / 3], "A": 0.7 * ONES, "b": 0.7 + 1e-16}
        weights = zz.TruncatedMvNormal("w", MEAN, COV, lower=0, **redundant)
        pm.Normal("y", weights, 0.4, observed=readings)
        w = draw(1000, step=step()).posterior["w"].to_numpy()
    wanted = on_plane(MEAN, COV, ONES, 1)
    wanted = wanted[(wanted > 0).all(1)]
    np.testing.assert_allclose(w.sum(-1), 1, rtol=1e-14)
    assert_moments(w, wanted, stats.norm.logpdf(readings, wanted, 0.4).sum(1))
    assert_moments(pm.draw(weights, 500, random_seed=1)[None], wanted)


@under_both_steps
def test_rows_with_their_own_totals(step):
    totals = np.array([[1.0], [3.0]])
    with pm.Model() as model:
        zz.TruncatedMvNormal("w", MEAN, COV, lower=0, A_eq=ONES, b_eq=pm.Data("totals", totals))
        w = draw_by(step, model, 1000).posterior["w"].to_numpy()
    for row, [total] in enumerate(totals):
        wanted = on_plane(MEAN, COV, ONES, total)
        assert_moments(w[:, :, row], wanted[(wanted > 0).all(1)])


def test_the_density_on_a_plane_with_a_free_mean():
    A_eq = np.array([1.0, 2, -1])
    x = np.array([0.5, 0.5, 0.5])
    with pm.Model() as model:
        zz.TruncatedMvNormal(
            "y", MEAN + pm.Normal("m"), COV, lower=[0, -np.inf, -np.inf], A_eq=A_eq, b_eq=1, observed=x
        )
    gain = COV @ A_eq / (A_eq @ COV @ A_eq)
    mean = MEAN + 0.7 + gain * (1 - A_eq @ (MEAN + 0.7))
    cov = COV - np.outer(gain, A_eq @ COV)
    wanted = stats.multivariate_normal.logpdf(x, mean, cov, allow_singular=True) - special.log_ndtr(
        mean[0] / cov[0, 0] ** 0.5
    )
    assert model.compile_logp(model["y"])({"m": 0.7}) == pytest.approx(wanted)


def test_off_the_plane_there_is_no_density():
    with pm.Model() as model:
        zz.TruncatedMvNormal("w", MEAN, COV, A_eq=ONES, b_eq=1, default_transform=None)
    logp = model.compile_logp()
    assert logp({"w": [0.2, 0.3, 0.6]}) == -np.inf < logp({"w": [0.2, 0.3, 0.5]})


@pytest.mark.slow
def test_prior_draws_by_tilting_and_beyond_it(monkeypatch):
    ordered = zz.TruncatedMvNormal.dist(0, np.eye(12), A=-np.diff(np.eye(12), axis=0), b=0, shape=(1000, 12))
    with monkeypatch.context() as patch:
        patch.setattr("pymc_zigzag.distributions.truncated.variable.run_chains", None)
        x = pm.draw(ordered, random_seed=1)
    assert_moments(x[None], np.sort(np.random.default_rng(0).normal(size=(20_000, 12))))
    flat = zz.TruncatedMvNormal.dist(0, tau=np.zeros((2, 2)), lower=0, upper=1, shape=(1000, 2))
    assert_moments(pm.draw(flat, random_seed=1)[None], np.random.default_rng(0).random((20_000, 2)))
