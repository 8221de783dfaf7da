import numpy as np
import pymc as pm
import pytest
from scipy.special import log_ndtr
from scipy.stats import norm
from traces import trace

import pymc_zigzag as zz

LOADINGS = np.array([0.9, -0.7, 0.5, 1.2, 0.3, 0.8])
OUTCOMES = np.random.default_rng(1).random((5, 6)) < 0.5
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
FITTED = {"b": 0.3, "score": np.ones((5, 1))}

pytestmark = pytest.mark.filterwarnings("error")


def over_the_score(log_likelihoods):
    return np.log(np.exp(log_likelihoods) @ WEIGHTS / WEIGHTS.sum())


def mean_with_scores():
    return pm.Normal("b") + pm.Normal("score", shape=(5, 1)) * LOADINGS


def in_two_outcomes():
    mean = mean_with_scores()
    zz.Threshold("y", pm.Normal("z", mean[:, :2]), observed=OUTCOMES[:, :2])
    zz.MultivariateProbit("more", mean[:, 2:], np.eye(4), observed=OUTCOMES[:, 2:])


SPELLINGS = {
    "in the mean": lambda: zz.MultivariateProbit("y", mean_with_scores(), np.eye(6), observed=OUTCOMES),
    "in the mean of a latent": lambda: zz.Threshold("y", pm.Normal("z", mean_with_scores()), observed=OUTCOMES),
    "in two outcomes": in_two_outcomes,
    "in plain PyMC": lambda: pm.Potential(
        "y", pm.math.switch((2 * OUTCOMES - 1) * pm.Normal("z", mean_with_scores()) > 0, 0, -np.inf)
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_scores_are_integrated_out_or_warned_of(spelling):
    signs = 2 * OUTCOMES - 1
    with pm.Model():
        SPELLINGS[spelling]()
        found = zz.compute_log_likelihood(trace(b=0.3), redraw=["score"]).log_likelihood
        with pytest.warns(UserWarning, match=r"conditional on score.*redraw=\['score'\]"):
            conditional = zz.compute_log_likelihood(trace(**FITTED)).log_likelihood
    assert list(found.data_vars) == ["y"]
    given_nodes = log_ndtr(signs[..., None] * (0.3 + LOADINGS[:, None] * NODES)).sum(1)
    np.testing.assert_allclose(found["y"][0, 0], over_the_score(given_nodes), atol=3e-4)
    total = sum(array[0, 0].to_numpy() for array in conditional.data_vars.values())
    np.testing.assert_allclose(total, log_ndtr(signs * (0.3 + LOADINGS)).sum(1), atol=3e-4)


def test_pymcs_own_function_warns_too_and_a_scale_gets_another_cure():
    with pm.Model():
        scale = pm.Gamma("w", 2, 2, shape=5)[:, None, None]
        zz.MultivariateProbit("y", pm.Normal("b"), scale * np.eye(6), observed=OUTCOMES)
        with pytest.warns(UserWarning, match=r"conditional on w, .*only Gaussian variables"):
            pm.compute_log_likelihood(trace(b=0.3, w=np.ones(5)), progressbar=False)


def test_what_rows_share_gives_no_warning():
    with pm.Model():
        mean = np.ones((2, 3)) @ pm.Normal("b", shape=3) + pm.MvNormal("curve", 0, np.eye(2) + 1)
        zz.Threshold("y", pm.Normal("z", mean), observed=[1, 0])
        assert zz.compute_log_likelihood(trace(b=np.zeros(3), curve=[0, 0])).log_likelihood["y"].shape == (1, 1, 2)


def test_each_row_of_a_redrawn_group_stands_alone():
    with pm.Model():
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=2)[[0, 0, 1]]
        zz.CensoredMvNormal("y", 1 + effect[:, None], [[1.0]], lower=0, observed=[[0.0], [2.5], [np.nan]])
        zz.Choice("taken", pm.Normal("u", effect[:, None] * [0, 1] + [0, 1]), observed=[0, 1, 1])
        zz.Threshold("apart", pm.Normal("z", 1, shape=2), observed=[1, 0])
        with pytest.warns(UserWarning, match=r"Rows of y, taken share effect.*does not suit `az.loo`"):
            found = zz.compute_log_likelihood(trace(sd=2.0), redraw=["effect"]).log_likelihood
    np.testing.assert_allclose(found["y"][0, 0], [log_ndtr(-(5**-0.5)), norm.logpdf(2.5, 1, 5**0.5), 0])
    np.testing.assert_allclose(found["taken"][0, 0], log_ndtr(np.array([-1, 1, 1]) / 6**0.5))
    np.testing.assert_allclose(found["apart"][0, 0], log_ndtr([1, -1]))


@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 0, 1]])
def test_what_cannot_be_redrawn_is_named(rows):
    with pm.Model():
        heavy, score = pm.StudentT("heavy", 4, shape=3), pm.Normal("score", shape=3)
        zz.Threshold("y", pm.Normal("z", (heavy + score)[rows]), observed=[1, 0, 1])
        pm.Poisson("count", pm.math.exp(score + pm.Normal("apart", shape=3)), observed=[1, 2, 0])
        fitted = trace(**dict.fromkeys(["heavy", "score", "apart"], np.zeros(3)))
        for name in "heavy", "score", "apart":
            with pytest.raises(zz.UnsupportedModelError, match=f"Cannot .*{name}"):
                zz.compute_log_likelihood(fitted, redraw=[name])


def test_a_variable_whose_coordinates_changed_is_refused():
    with pm.Model(coords={"group": ["c", "d"]}):
        zz.Threshold("y", pm.Normal("z", pm.Normal("effect", dims="group")[[0, 0, 1]]), observed=[1, 0, 1])
        fitted = trace(effect=[0.0, 1.0])
        posterior = fitted["posterior"]["effect"].rename(effect_dim_0="group").assign_coords(group=["a", "b"])
        with pytest.raises(ValueError, match=r"effect was fitted for group = \['a', 'b'\], but .* \['c', 'd'\]"):
            zz.compute_log_likelihood({"posterior": posterior.to_dataset()})
