"""Each reason for which a model has no plan, as `explain` gives it; and the check of a plan against the model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from sweeping import heavy, reading_of, set_limits

import pymc_zigzag as zz
from pymc_zigzag.graph.plan import region, tables
from pymc_zigzag.sweep.algebra import ranges
from pymc_zigzag.sweep.errors import WrongPlanError

Y = np.arange(12) % 3 > 0
X = np.linspace(-1, 1, 12)
KINSHIP = 0.5 + 0.5 * np.eye(12)


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def wall(allowed):
    pm.Potential("wall", pt.switch(allowed, 0, -np.inf))


def probit(mean):
    zz.Threshold("y", pm.Normal("z", mean, shape=12), observed=Y)


def latents():
    return pm.Normal("z", shape=12)


def walled_in_both(z):
    wall((z > 0).all() & (z[0] < z[1]) & (z[0] < 9 + pt.exp(heavy())))


def bilinear():
    a, b = pm.Normal("a", shape=70), pm.Normal("b", shape=70)
    pm.Normal("product", a * b, observed=np.ones(70))
    wall((a > 0) & (b > 0))


def single_precision():
    probit(pm.Normal("m"))
    pm.Normal("narrow", dtype="float32")


def switched_walls():
    z = latents()
    wall((z > 0) | pt.eq(pm.Bernoulli("free", 0.3), 1))


def moving_wall():
    """On a variable that is in two residuals, which the collapsed move cannot take."""
    shared = pm.Normal("shared")
    pm.Normal("seen", shared, observed=1.0)
    wall(shared > heavy("limit") - 5)


def related(mean=0.0):
    zz.MultivariateProbit("y", mean, np.eye(1), rowcov=KINSHIP, observed=Y[:, None])


# The words, the model, and the limits that are lowered so that a tiny model meets them.
REASONS = {
    "a sparse matrix or a varying shape": (lambda: probit(pt.exp(pt.arange(pm.Poisson("n", 2) + 1.0)).sum()), {}),
    "which constraints of wall are in force": (switched_walls, {}),
    "a constraint jumps": (lambda: wall(latents() > pt.floor(heavy())), {}),
    "two bounds on one side": (lambda: wall(((z := latents()) > 0) & (z > heavy())), {}),
    "no slope that is sure not to vanish": (lambda: wall(heavy() * latents() > -1), {}),
    "in a linear inequality too": (lambda: walled_in_both(latents()), {}),
    "are not Gaussian together": (bilinear, {}),
    "not float64": (single_precision, {}),
    "not finite at the model's initial point": (lambda: probit(1 / pm.StudentT("t", nu=5)), {}),
    "each row has a covariance of order 3": (
        lambda: zz.MultivariateProbit("y", 0, np.eye(3) + X[:4, None, None] ** 2, observed=Y.reshape(4, 3)),
        {"graph.plan.tables._WIDEST": 2},
    ),
    "a large covariance joins all the rows": (related, {"graph.plan.tables._MOST_ENTRIES": 5}),
    "too large to write out": (related, {"sweep.moves.joint.move.MOST_PRODUCTS": 5}),
    "many parameters of their own": (
        lambda: (related(heavy(shape=(12, 1))), moving_wall()),
        {
            "sweep.moves.joint.move._ALWAYS_HARMONIC": 0,
            "sweep.moves.joint.move._LARGEST_HARMONIC": 0,
            "sweep.runtime.layout._MANY_PIECES": 1,
            "sweep.runtime.layout._RARE": 2,
        },
    ),
    "too many factor scores": (
        lambda: zz.MultivariateProbit("y", 0, pt.outer(w := heavy(shape=4), w) + np.eye(4), observed=np.eye(8, 4)),
        {"sweep.conditionals.Conditionals.crowding": lambda *_: np.inf},
    ),
    "too many parameters": (
        lambda: (probit(heavy() * X), moving_wall()),
        {"sweep.moves.parameters.statistics._MOST_TERMS": 1},
    ),
    "too large to record": (lambda: probit(heavy() * X), {"sweep.algebra.recorder._MOST_REGISTERS": 8}),
}


@pytest.mark.parametrize("words", REASONS)
def test_a_reason(monkeypatch, words):
    build, limits = REASONS[words]
    build()
    set_limits(monkeypatch, limits)
    [move] = zz.explain().plan
    assert move.kernel == "split HMC" and words in move.detail


def test_a_wrong_density_draws_a_warning(model, monkeypatch):
    zz.MultivariateProbit("y", 0, np.eye(2), observed=Y.reshape(6, 2))
    assert reading_of(model).structure.groups[0].name == "y_latent"
    monkeypatch.setattr(tables, "_LOG_ROOT_TWO_PI", 0.92)
    with pytest.warns(UserWarning, match="numerical check.*please report"):
        zz.ZigzagGibbs()


def test_the_check_varies_discrete_values(model, monkeypatch):
    zz.Threshold("y", pm.Bernoulli("on", 0.9) * pm.Normal("effect", shape=12) + latents(), observed=Y)
    assert reading_of(model).structure.given.size == 1
    monkeypatch.setattr(ranges.Range, "is_nonzero", True)
    monkeypatch.setattr(
        region, "find_ranges", lambda recorder, registers: ranges.Range.closed(*[1.0 + 0 * registers] * 2)
    )
    with pytest.raises(WrongPlanError, match="singular"):
        reading_of(model)


def test_the_check_tries_points_beyond_the_walls(model, monkeypatch):
    wall(latents() > -1)
    bound = region._bound
    monkeypatch.setattr(region, "_bound", lambda *given: (b := bound(*given))._replace(fixed=b.fixed + 30))
    with pytest.raises(WrongPlanError, match="beyond a wall"):
        reading_of(model)
