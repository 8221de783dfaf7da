"""What only long data get: covariates kept as a matrix, vectors without memory, and shares for threads."""

import itertools

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sweeping import AS_IF_LONG, IN_TILES, force, log_density, reading_of, set_limits, start_of

import pymc_zigzag as zz
from pymc_zigzag.sweep.algebra import labels, long_arrays
from pymc_zigzag.sweep.moves.collapsed.move import CollapsedLeapfrog
from pymc_zigzag.sweep.moves.coordinatewise.move import CoordinatewiseDraws
from pymc_zigzag.sweep.plan import Plan

ROWS = 90
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, 3))
Z = X @ RNG.normal(0, 0.4, (3, 3)) + RNG.normal(size=(ROWS, 3))
GROUP = RNG.integers(9, size=ROWS)


def probit(mean, observed=Z > 0, **options):
    zz.MultivariateProbit("y", mean, chol=zz.CorrelationFactor("R", 3), observed=observed, **options)


def b(shape=(3, 3)):
    return pm.Normal("b", shape=shape)


def two_covariances():
    factors = pt.stack([zz.CorrelationFactor(name, 3) for name in "RS"])
    zz.Threshold("y", pm.MvNormal("z", X @ b(), chol=factors[GROUP % 2]), observed=Z > 0)


def ordinal():
    cuts = pm.Normal("cuts", [-0.5, 0.5], transform=pm.distributions.transforms.ordered, shape=(3, 2))
    probit(X @ b(), np.digitize(Z, [-0.5, 0.5]), cutpoints=cuts)


def series():
    walk = pm.AR("z", [0.7], init_dist=pm.Normal.dist(), shape=ROWS)
    zz.Threshold("y", walk + X @ b(3), observed=Z[:, 0] > 0)


WITH_BLOCKS = {
    "probit": lambda: probit(X @ b()),
    "data": lambda: probit(pm.Data("x", X) @ b() + pm.Normal("a", shape=3)),
    "transposed": lambda: probit((b() @ X.T).T),
    "one predictor for all outcomes": lambda: probit((X @ b(3))[:, None]),
    "two designs": lambda: probit(X[:, :2] @ b((2, 3)) + X[::-1] @ pm.Normal("c", shape=(3, 3))),
    "rows scaled and shuffled": lambda: probit((1 + GROUP[:, None] / 9) * (X @ b())[np.argsort(GROUP)]),
    "groups": lambda: probit(X @ b() + pm.HalfNormal("s") * pm.Normal("g", shape=(9, 1))[GROUP]),
    "scaled coefficients": lambda: probit(X @ (pm.HalfNormal("s") * b())),
    "coefficients that are parameters": lambda: probit(X @ pm.StudentT("b", nu=4, shape=(3, 3))),
    "positive coefficients": lambda: probit(X @ pm.HalfNormal("b", shape=(3, 3))),
    "two covariances": two_covariances,
    "ordinal": ordinal,
    "censored": lambda: zz.CensoredMvNormal("y", X @ b(), cov=np.eye(3) + 0.3, lower=0, observed=Z.clip(0)),
    "choice": lambda: zz.Choice("y", pm.MvNormal("z", X @ b(), np.eye(3) + 0.3), observed=Z.argmax(1)),
    "one outcome": lambda: zz.Threshold("y", pm.Normal("z", X @ b(3) + pm.Normal("a")), observed=Z[:, 0] > 0),
    "independent outcomes": lambda: zz.Threshold("y", pm.Normal("z", X @ b(), pm.HalfNormal("s")), observed=Z > 0),
    # The intercept joins the outcomes. Rounding could otherwise flip the columns of the metric's root.
    "not centred": lambda: zz.Threshold(
        "y", X @ b() + pm.Normal("a") + pm.Normal("e", shape=Z.shape) * [1, 2, 3], observed=Z > 0
    ),
    "series": series,
}
WITHOUT_BLOCKS = {
    "sparse": lambda: probit(pytensor.sparse.structured_dot(scipy.sparse.csr_matrix(X * (X > 1)), b())),
    "mostly zeros": lambda: probit(np.eye(9)[GROUP] @ b((9, 3))),
    "walls on the predictor alone": lambda: pm.Potential("rising", pt.switch(abs(X) @ b(3) > -0.1, 0, -np.inf)),
}
MODELS = WITH_BLOCKS | WITHOUT_BLOCKS


def declared(name):
    with pm.Model() as model:
        MODELS[name]()
    return model


def draws(model, threads=1):
    """Each as one vector, once its log density is seen to be PyMC's."""
    step, point = zz.ZigzagGibbs(model=model, threads=threads, rng=1), start_of(model)
    for _ in range(3):
        point, [stats] = step.step(point)
    assert stats["model_logp"] == pytest.approx(log_density(model, point))
    return np.concatenate(list(point.values()), axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_draws_are_those_of_the_model_written_out(name, monkeypatch):
    model = declared(name)
    written_out = draws(model)
    set_limits(monkeypatch, AS_IF_LONG)
    assert any(table.residuals.blocks for table in reading_of(model).structure.tables) == (name in WITH_BLOCKS)
    np.testing.assert_allclose(draws(model), written_out, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "forced"),
    [
        *((name, CoordinatewiseDraws) for name in ("groups", "ordinal", "choice", "series")),
        *((name, CollapsedLeapfrog) for name in ("groups", "ordinal", "one outcome")),
    ],
)
def test_threads_do_not_change_the_draws(name, forced, monkeypatch):
    set_limits(monkeypatch, AS_IF_LONG | IN_TILES)
    force(monkeypatch, forced)
    model = declared(name)
    assert zz.ZigzagGibbs(model=model)._engine._sweeper._workspace.pool._widest > 2
    np.testing.assert_array_equal(draws(model, threads=3), draws(model))


def test_neighbouring_shares_of_a_series_take_turns(monkeypatch):
    set_limits(monkeypatch, AS_IF_LONG | IN_TILES)
    plan = Plan(reading_of(declared("series")).structure, [CoordinatewiseDraws])
    move = plan.moves["coordinatewise 0"]
    segments = [set(call.record.slopes.segments) for call in move._draws]
    turns = move._turns
    assert 1 < len(turns) < len(segments)
    assert not any(segments[a] & segments[b] for turn in turns for a, b in itertools.combinations(turn, 2))


KEYS = st.one_of(
    st.lists(st.integers(0, 5), min_size=1),
    st.lists(st.integers(0, 10**6), min_size=1),
    st.builds(range, st.integers(0, 3), st.integers(4, 30)),
    st.integers(1, 30).flatmap(lambda size: st.permutations(range(size))),
).map(np.array)


@given(KEYS, KEYS)
def test_counting_gives_what_sorting_does(a, b):
    both = np.stack([a, np.resize(b, a.size) - 2])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_arrays, "LONG", 2)
        held, other = long_arrays.compact(a), long_arrays.compact(b)
        np.testing.assert_array_equal(held, a)
        np.testing.assert_array_equal(labels.order_of(held), np.argsort(a, kind="stable"))
        np.testing.assert_array_equal(labels.tally(held), np.unique(a, return_counts=True))
        np.testing.assert_array_equal(
            labels.label(held, both[1]), np.unique(both, axis=1, return_inverse=True)[1].ravel()
        )
        np.testing.assert_array_equal(labels.ranks(held), np.tril(a[:, None] == a, -1).sum(1))
        np.testing.assert_array_equal(labels.pairs(held, other), np.nonzero(a[:, None] == b))
        np.testing.assert_array_equal(long_arrays.concatenated([held, other]), np.r_[a, b])
