"""What PyMC and ArviZ expect of any step, and the cures that our messages name."""

import sys
import threading
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from checks import assert_mean, draw
from pymc.step_methods.compound import CompoundStep
from pytensor.compile.ops import wrap_py
from scipy.special import log_ndtr

import pymc_zigzag as zz
from pymc_zigzag.graph.proof.prover import deep_recursion

pytestmark = pytest.mark.usefixtures("interpreted")

Y = np.array([1, 0, 1, 1, 0, 1])
GRID = np.linspace(-6, 6, 4001)


def wall(allowed):
    return pt.switch(allowed, 0, -np.inf)


@pytest.fixture(scope="module")
def probit(interpreted):
    with pm.Model() as model:
        pm.StudentT("apart", 5)
        zz.MultivariateProbit("y", pm.Normal("m"), np.eye(2), observed=pm.Data("outcomes", np.c_[Y, Y]))
    return model


@pytest.fixture(scope="module")
def split(probit):
    return zz.ZigzagSplitHMC(model=probit)


@pytest.fixture(scope="module")
def midpoint(probit):
    return zz.MidpointZigzag([probit["m"]], model=probit)


@pytest.fixture(scope="module")
def nuts(probit):
    return zz.ZigzagNUTS(model=probit)


# Data


@pytest.mark.parametrize("cores", [1, 2])
def test_new_outcomes_are_checked_under_an_old_step(probit, split, cores):
    pm.set_data({"outcomes": np.c_[Y, Y] + 1}, model=probit)
    try:
        with pytest.raises(ValueError, match=r"y.* holds 2"):
            draw(5, tune=5, step=split, model=probit, cores=cores)
    finally:
        pm.set_data({"outcomes": np.c_[Y, Y]}, model=probit)


def test_an_old_step_reads_new_data_from_its_first_draw():
    with pm.Model():
        pm.Potential("w", wall(pm.Data("sign", 1.0) * pm.Normal("z") > 0))
        step = zz.ZigzagNUTS()
        pm.set_data({"sign": -1.0})
        assert (draw(5, tune=0, step=step).posterior["z"] < 0).all()


@pytest.mark.parametrize("step_class", [zz.ZigzagNUTS, zz.MidpointZigzag])
def test_data_of_a_new_shape_need_a_new_step(step_class):
    with pm.Model():
        signs = pm.Data("signs", np.ones(3))
        pm.Potential("w", wall(signs * pm.Normal("z", shape=signs.shape) > 0))
        step = step_class()
        pm.set_data({"signs": -np.ones(4)})
        with pytest.raises(zz.UnsupportedModelError, match=r"signs had shape.*Make a new step"):
            draw(5, tune=5, step=step, cores=2)
        assert (draw(5, tune=5, step=step_class()).posterior["z"] < 0).all()


# Divergences


def always_diverging(step, monkeypatch):
    honest = step.draw

    def draw_and_diverge(point):
        point, stats = honest(point)
        return point, stats | {"zigzag_diverging": True}

    monkeypatch.setattr(step, "draw", draw_and_diverge)
    return step


def test_divergences_are_where_arviz_looks(probit, split, monkeypatch):
    stats = draw(7, tune=5, step=always_diverging(split, monkeypatch), model=probit).sample_stats
    assert stats["diverging"].shape == (2, 7) and stats["diverging"].all()


def test_divergences_are_recorded_in_a_compound_step_without_nuts(probit, nuts, midpoint, monkeypatch):
    with probit:
        step = CompoundStep([nuts, always_diverging(midpoint, monkeypatch), pm.Slice([probit["apart"]])])
        stats = draw(7, tune=5, step=step).sample_stats
    assert stats["diverging"].shape == (2, 7) and stats["diverging"].all()
    np.testing.assert_array_equal(stats["zigzag_acceptance_rate"], stats["zigzag_acceptance"])


def test_beside_nuts_the_first_divergence_draws_a_warning(probit, nuts, midpoint, monkeypatch):
    with pytest.warns(UserWarning, match=r"diverged.*zz.MidpointZigzag\(target_accept=") as caught:
        stats = draw(1, tune=5, step=[nuts, always_diverging(midpoint, monkeypatch)], model=probit).sample_stats
    assert sum("diverged" in str(warning.message) for warning in caught) == 2
    assert stats["diverging"].shape == (2, 1) and stats["zigzag_diverging"].all()


@pytest.mark.parametrize("step_class", [zz.ZigzagSplitHMC, zz.MidpointZigzag])
@pytest.mark.slow
def test_a_steps_target_accept_makes_it_more_careful(step_class):
    with pm.Model():
        pm.HalfNormal("z")
        pm.Laplace("x", 0, pm.LogNormal("s", 0, 1.5), shape=4)
        steps = [step_class(target_accept=target) for target in (0.5, 0.98)]
        bold, careful = (draw(100, tune=150, step=step, chains=1).sample_stats for step in steps)
    assert careful["zigzag_acceptance_rate"].mean() > bold["zigzag_acceptance_rate"].mean() + 0.03


# Starts


def starts_of(step, point, monkeypatch, chains=40):
    """The point from which each chain makes its first draw."""
    seen = []
    monkeypatch.setattr(step, "draw", lambda point: (seen.append(point) or point, {"zigzag_diverging": False}))
    for seed in range(chains):
        step.set_rng(seed)
        step.step(point)
        assert step.step(point)[0] is point, "a later draw was jittered too"
        seen.pop()
    return {name: np.array([start[name] for start in seen]) for name in point}


def test_chains_start_apart_unless_initvals_were_given(probit, split, monkeypatch):
    default = probit.initial_point()
    starts = starts_of(split, default, monkeypatch)
    assert all((values.std(0) > 0.2).all() for values in starts.values())
    assert ((starts["y_latent"] > 0) == np.c_[Y, Y]).all()
    given = {"m": np.array(0.3), "y_latent": np.c_[Y, Y] - 0.5}
    starts = starts_of(split, default | given, monkeypatch)
    assert all((starts[name] == value).all() for name, value in given.items()) and starts["apart"].std() > 0.2


@pytest.mark.slow
def test_only_the_steps_own_variables_without_an_initval_are_spread(monkeypatch):
    with pm.Model() as model:
        tiny, count, chosen = pm.Logistic("tiny", 0, 1e-6), pm.Poisson("count", 100), pm.Logistic("chosen", initval=2)
        pm.Normal("other")
        default = model.initial_point()
        starts = starts_of(zz.MidpointZigzag([tiny, chosen]), default, monkeypatch)
        counts = starts_of(zz.DiscreteZigzag([count]), default, monkeypatch)["count"]
    assert 1e-7 < starts["tiny"].std() < 1e-5 and 3 < counts.std() < 10
    assert all((starts[name] == default[name]).all() for name in ("chosen", "other", "count"))


def test_a_block_starts_apart_within_linear_inequalities(monkeypatch):
    with pm.Model() as model:
        pm.Potential("rises", wall(pt.diff(pm.Normal("z", 0, 1e6, shape=(3, 4))) > 0))
        z = starts_of(zz.ZigzagNUTS(), model.initial_point(), monkeypatch)["z"]
    assert (np.diff(z) > 0).all() and (z.std(0) > 1e5).all()


def test_a_jitter_that_leaves_no_region_is_dropped(monkeypatch):
    with pm.Model() as model:
        pm.Potential("w", wall(pm.Normal("z") > 0) + wall(model["z"] < pm.Normal("top", 1)))
        with pytest.warns(UserWarning, match="move with top"):
            step = zz.ZigzagNUTS([model["z"]])
    monkeypatch.setattr(step, "spread", lambda point, names: point | {"top": np.array(-1.0)})
    point = step.step(model.initial_point())[0]
    assert 0 < point["z"] < point["top"] == 1


@pytest.mark.parametrize("step_class", [zz.ZigzagNUTS, zz.ZigzagSplitHMC])
@pytest.mark.slow
def test_initvals_mend_a_singular_start(step_class):
    with pm.Model() as model:
        w = pm.Normal("w", shape=(2, 3))
        zz.MultivariateProbit("y", 0, w @ w.T, observed=np.c_[Y, Y])
        step = step_class()
        steps = [step] + [pm.Metropolis([w])] * (model.rvs_to_values[w] not in step.vars)
        with pytest.raises(zz.UnsupportedModelError, match="depends on w: `initvals`"):
            draw(5, tune=5, step=steps, initvals={"w": np.eye(2, 3) * [[1], [0]]})
        assert draw(5, tune=5, step=steps, initvals={"w": np.eye(2, 3)}).posterior["y_latent"].std() > 0


@pytest.mark.filterwarnings("ignore::pymc_zigzag.graph.MovingWallsWarning")
@pytest.mark.parametrize("step_class", [zz.ZigzagNUTS, zz.MidpointZigzag])
def test_initvals_mend_an_empty_region(step_class):
    with pm.Model():
        z, top = pm.Normal("z"), pm.Logistic("top", -1)
        pm.Potential("w", wall((z > 0) & (z < top)))
        steps = [step_class([z]), pm.Metropolis([top])]
        with pytest.raises(zz.UnsupportedModelError, match="`initvals`"):
            draw(5, tune=5, step=steps)
        assert (draw(5, tune=5, step=steps, initvals={"top": 1.0}).posterior["z"] > 0).all()


# Refusals


@pytest.mark.parametrize(
    "step_class", [zz.ZigzagNUTS, zz.ZigzagHMC, zz.MarkovianZigzag, zz.HarmonicHMC, zz.ZigzagSplitHMC]
)
def test_a_refusal_names_the_distribution_and_nothing_inside_it(step_class):
    with pm.Model(), pytest.raises(zz.UnsupportedModelError, match=r"`pm.Dirichlet`") as caught:
        weights = pm.Dirichlet("weights", np.ones(3))
        pm.Normal("y", weights[0], observed=0.3)
        step_class([weights])
    assert "passes through" not in str(caught.value) and "pm.Normal" not in str(caught.value)


@pytest.mark.parametrize("step_class", [zz.ZigzagSplitHMC, zz.MidpointZigzag])
def test_an_operation_without_a_gradient_is_named(step_class):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        return np.asarray(x + 1)

    with pm.Model(), pytest.raises(zz.UnsupportedModelError, match=r"term of y has no gradient, because of `simulate`"):
        pm.HalfNormal("z")
        pm.Normal("y", pt.exp(simulate(pm.Normal("x"))), observed=0.3)
        step_class()


def test_the_recursion_limit_is_restored_by_the_last_thread_to_leave():
    limit = sys.getrecursionlimit()
    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with deep_recursion():
            entered.set()
            may_leave.wait()

    thread = threading.Thread(target=second)
    with deep_recursion():
        thread.start()
        entered.wait()
    while_second_is_inside = sys.getrecursionlimit()
    may_leave.set()
    thread.join()
    assert while_second_is_inside > limit == sys.getrecursionlimit()


# pymc.dims


@pytest.fixture(scope="module")
def dims():
    with warnings.catch_warnings(action="ignore"):
        import pymc.dims
    return pymc.dims


@pytest.mark.parametrize("step_class", [zz.ZigzagSplitHMC, zz.MidpointZigzag])
@pytest.mark.slow
def test_labelled_parameters(dims, step_class):
    with pm.Model(coords={"item": ["a", "b"]}):
        mean = dims.Normal("mean", dims="item")
        dims.Normal("reading", mean, dims.HalfNormal("unused") * 0 + 1, observed=dims.Data("x", [1.0, 1], dims="item"))
        z = pm.Normal("z", mean.values, shape=(6, 2))
        pm.Potential("y", wall((2 * Y[:, None] - 1) * z > 0))
        posterior = draw(600, step=step_class([z]) if step_class is zz.ZigzagSplitHMC else step_class()).posterior
    log_density = -(GRID**2) / 2 - (GRID - 1) ** 2 / 2 + 4 * log_ndtr(GRID) + 2 * log_ndtr(-GRID)
    assert_mean(posterior["mean"], np.average(GRID, weights=np.exp(log_density)))
    assert_mean(posterior["unused"], np.sqrt(2 / np.pi))


@pytest.mark.slow
def test_a_labelled_block(dims):
    with pm.Model(coords={"item": ["a", "b"], "row": range(3)}):
        size = dims.HalfNormal("size", 2, dims="item")
        z = dims.Normal("z", dims=("row", "item"))
        dims.Potential("negative", dims.math.switch(z.transpose("item", "row") < 0, 0, -np.inf))
        dims.Deterministic("sum", z + size)
        pm.Poisson("count", 3)
        assert zz.explain().blocks[0].variables == ("size", "z")
        posterior = draw(600, step=[zz.ZigzagNUTS(), zz.DiscreteZigzag()]).posterior
    assert_mean(posterior["size"], 2 * np.sqrt(2 / np.pi))
    assert_mean(posterior["z"], -np.sqrt(2 / np.pi))
