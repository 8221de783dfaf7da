import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from traces import trace

import pymc_zigzag as zz

NAN = np.nan
FITTED = trace(b=0.5, centre=0.0, effect=[0.1, 0.2], other=[1.0, 1.0])


@pytest.fixture(autouse=True)
def b():
    with pm.Model():
        yield pm.Normal("b")


def refused(pattern, name="y", **options):
    """By both functions."""
    with pytest.raises(ValueError, match=pattern):
        zz.probabilities(FITTED, name, **options)
    with pytest.raises(ValueError, match=pattern):
        zz.sample_given(FITTED, {name: options.pop("given", None)}, **options)


def test_names(b):
    effect = pm.Normal("effect", pm.Normal("centre"), shape=2)
    zz.Threshold("y", pm.Normal("z", pm.Deterministic("mean", b * effect)), observed=[0, 1])
    pm.Bernoulli("plain", pm.math.invprobit(b), observed=1)
    refused("no variable 'x'", "x")
    refused("plain is no outcome of MultivariateProbit.*model are y", "plain")
    refused("no variable 'efect'", redraw=["efect"])
    refused("mean is none. Name the Gaussian ones among b, effect", redraw=["mean"])
    refused("centre, which does not enter y directly.*through effect, name that too", redraw=["centre"])
    refused("Cannot redraw b, effect, z: .* not linear in them together", redraw=["b", "effect"])
    with pytest.raises(ValueError, match="takes a dict"):
        zz.sample_given(FITTED, "y")
    with pytest.raises(ValueError, match="posterior lacks effect"):
        zz.probabilities(trace(b=1.0), "y")
    with pytest.raises(ValueError, match="no dimension 'chain'"):
        zz.probabilities(FITTED.isel(chain=0), "y")


EFFECTS = {
    "heavy tails": lambda: pm.StudentT("effect", 4, shape=2),
    "a bound": lambda: pm.HalfNormal("effect", shape=2, default_transform=None),
    "an order": lambda: pm.Normal("effect", shape=2, transform=pm.distributions.transforms.ordered),
    "no prior": lambda: pm.Flat("effect", shape=2),
    "counts": lambda: pm.Poisson("effect", 2, shape=2),
    "a mixture": lambda: pm.NormalMixture("effect", [0.5, 0.5], [-1, 1], shape=2),
    "ours": lambda: zz.TruncatedMvNormal("effect", 0, np.eye(2), lower=0),
}


@pytest.mark.parametrize("kind", EFFECTS)
def test_what_is_not_gaussian_can_only_be_kept(kind):
    zz.Threshold("y", pm.Normal("z", EFFECTS[kind]()), observed=[0, 1])
    refused("Cannot redraw effect: given its parents it is not a proper Gaussian", redraw=["effect"])
    assert zz.probabilities(FITTED, "y").shape == (1, 1, 2, 2)


def test_a_variable_outside_the_mean(b):
    effect, other = pm.Normal("effect", shape=2), pm.Normal("other", shape=2)
    zz.Threshold("y", pm.Normal("z", b, pt.exp(effect)), cutpoints=other[:, None], observed=[0, 1])
    refused("effect, which enters a scale or a covariance", redraw=["effect"])
    refused("other, which enters the cutpoints", redraw=["other"])
    pm.Potential("pull", -(effect**2))
    refused("effect, which also enters the potential pull", redraw=["effect"])


def test_new_groups_must_be_redrawn():
    group = pm.Data("group", [0, 1, 1])
    sd = pm.Data("sd", np.ones(2))
    zz.Threshold("y", pm.Normal("z", pm.Normal("effect", 0, sd)[group]), observed=[0, 1, 1])
    pm.set_data({"group": [2]})
    refused("latent of y cannot be computed from the model's present data.*`redraw`")
    pm.set_data({"sd": np.ones(3)})
    refused(r"effect was fitted with shape \(2,\), but now has shape \(3,\).*redraw=\['effect'\]")
    np.testing.assert_allclose(zz.probabilities(FITTED, "y", redraw=["effect"]), 0.5)


def test_a_latent_that_does_not_follow_the_data(b):
    x = pm.Data("x", np.ones(3))
    zz.Threshold("y", pm.Normal("z", b * x, shape=3), observed=[0, 1, 1])
    pm.set_data({"x": np.ones(5)})
    refused("has to follow in shape")
    pm.set_data({"x": [1, NAN, 1]})
    refused("mean that is NaN")


def test_tables(b):
    zz.MultivariateProbit("y", b * np.ones((3, 2)), np.eye(2), cutpoints=[0, None])
    refused(r"has shape \(1, 2\), but .* has shape \(3, 2\).*set_data", given=[[1, NAN]])
    refused(r"in place of `observed`.* holds 2 at \[0, 0\]", given=[2, NAN])
    refused("'yes', which is not a number", given=["yes", None])
    with pytest.raises(ValueError, match=r"`event` holds 0.5 at \[0, 1\]. A measured value has no probability"):
        zz.probabilities(FITTED, "y", event=[1, 0.5])
    zz.Ranking("place", pm.Normal("u", b, shape=3))
    refused("without ties or gaps", "place", given=[NAN, 2, 0])
    with pytest.raises(ValueError, match=r"`event` holds 3 at \[0\]. Its places run from 0 to 2"):
        zz.probabilities(FITTED, "place", event=[3, 2, 1])


def test_too_many_dependent_outcomes(b):
    zz.Threshold("y", pm.Normal("z", pm.Normal("effect", b), shape=3000))
    known = np.append(np.ones(2999), NAN)
    refused(r"2,999 known outcomes.*at most (100|2,048)", given=known, redraw=["effect"])
    zz.Ranking("place", pm.MvNormal("u", b * np.ones(18), np.eye(18) + 1))
    with pytest.raises(zz.UnsupportedModelError, match=r"'place'.*2,359,296 integrals"):
        zz.probabilities(FITTED, "place")


def test_latents_without_noise_of_their_own(b):
    zz.Threshold("y", pm.Normal("score", b, shape=(2, 1)) * np.array([1, -1]))
    with pytest.raises(zz.UnsupportedModelError, match="latents of y have a covariance that is singular"):
        zz.probabilities(FITTED, "y", event=[1, 0], redraw=["score"])
    assert (zz.sample_given(FITTED, {"y": [1, NAN]}, redraw=["score"])["y"] == [1, 0]).all()


def test_an_outcome_that_is_anothers_covariate(b):
    treated = zz.Threshold("treated", pm.Normal("z", b, shape=2), observed=[0, 1])
    zz.Threshold("y", pm.Normal("w", b * treated), observed=[1, 1])
    assert zz.probabilities(FITTED, "y")[0, 0, 0, 1] == pytest.approx(0.5)
    with pytest.raises(zz.UnsupportedModelError, match="outcome treated enters the latent of another"):
        zz.sample_given(FITTED, {"treated": None, "y": None})
