"""What `pm.sample` reports of our steps: the log density, the progress bar and the convergence check."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from checks import draw
from pymc.sampling import mcmc
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_zigzag as zz
from pymc_zigzag.steps import convergence
from pymc_zigzag.steps.base import Divergences

Y = np.array([1, 0, 1])

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture
def model():
    with pm.Model() as model:
        yield model


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        lambda m: None,
        lambda m: CompoundStep([zz.ZigzagNUTS([m["z"]]), pm.NUTS([m["b"]]), pm.BinaryGibbsMetropolis([m["on"]])]),
    ],
)
def test_lp_is_that_of_the_draw_beside_a_discrete_step(model, step):
    zz.Threshold("y", pm.Normal("z", pm.Bernoulli("on", 0.3) * pm.Normal("b"), shape=3), observed=Y)
    idata = draw(20, tune=5, step=step(model), chains=1)
    on, b, z = (idata.posterior[name].to_numpy() for name in ("on", "b", "z"))
    assert 0 < on.mean() < 1
    exact = stats.bernoulli.logpmf(on, 0.3) + stats.norm.logpdf(b) + stats.norm.logpdf(z, (on * b)[..., None]).sum(-1)
    np.testing.assert_allclose(idata.sample_stats["lp"], exact)


@pytest.mark.slow
@pytest.mark.parametrize("step_class", [zz.ZigzagGibbs, zz.ZigzagSplitHMC])
def test_the_progress_bar_counts_each_chains_divergences_since_tuning(model, step_class, monkeypatch):
    zz.Threshold("y", pm.Normal("z", pm.Normal("m"), shape=3), observed=Y)
    step = step_class()
    honest = step.draw

    def draw_and_diverge(point):
        point, stats = honest(point)
        return point, stats | {"zigzag_diverging": True}

    monkeypatch.setattr(step, "draw", draw_and_diverge)
    seen = []
    draw(3, tune=2, step=step, progressbar=True, callback=lambda trace, draw: seen.append(draw.stats[0]))
    [update] = step._make_progressbar_update_functions()
    assert [update(stats)["divergences"] for stats in seen] == [0, 0, 1, 2, 3] * 2
    assert [update(stats)["failing"] for stats in seen] == [False, False, True, True, True] * 2
    assert "divergences" in step._progressbar_config(2)[1]


def test_a_stored_count_of_divergences_still_loads():
    assert pickle.loads(b"cpymc_zigzag.steps.gibbs.stats\nDivergences\n.") is Divergences


def warnings_for(R, statistic="zigzag_events"):
    """Of a trace that has kept only the correlations, and in which one draw diverged."""
    diverging = np.arange(2000).reshape(4, 500) == 7
    groups = {"posterior": {"R": R}, "sample_stats": {statistic: np.ones((4, 500)), "diverging": diverging}}
    idata = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
    with pm.Model() as model:
        zz.CorrelationFactor("R", 2)
    return " ".join(warning.message for warning in mcmc.run_convergence_checks(idata, model))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_without_a_free_variable_the_check_looks_at_what_was_kept():
    R = np.tile(np.eye(2), (4, 500, 1, 1))
    assert "1 divergence" in warnings_for(R)
    R[0, :, 1, 1] += 2e-16  # rounding, which differs between the chains
    R[..., 0, 1] = np.random.default_rng(0).normal(0, 0.1, (4, 500))
    assert "1 divergence" in warnings_for(R) and "rhat" not in warnings_for(R)
    R[0, :, 0, 1] += 0.3
    assert "rhat statistic is larger" in warnings_for(R)


def test_the_trace_of_other_steps_is_checked_as_pymc_does(monkeypatch):
    monkeypatch.setattr(convergence, "_varying", None)
    assert "too small" in warnings_for(np.ones((4, 50, 2, 2)), statistic="accept")
