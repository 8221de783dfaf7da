"""Probit and tobit models without latents: every spelling is found and has PyMC's density, and no near miss is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from sweeping import force, log_density, start_of

import pymc_zigzag as zz
from pymc_zigzag.sweep.moves.collapsed.move import CollapsedLeapfrog

RNG = np.random.default_rng(0)
X = RNG.normal(size=12)
Z = 0.8 * X + RNG.normal(size=12)
Y = 1 * (Z > 0)
CODES = np.digitize(Z, [-0.6, 0, 0.7])
GAPS = np.arange(12) % 5 == 1
EPSILON = np.finfo(float).eps
cdf = pm.math.invprobit

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def mean():
    return pm.Normal("a") + pm.Normal("b") * X


def cuts():
    return pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered)


def binary(p, observed=Y):
    return lambda: pm.Bernoulli("y", p(mean()), observed=observed)


def ordinal(p):
    return lambda: pm.Categorical("y", p(pm.Normal("b") * X[:, None], cuts()), observed=CODES)


def guarded(p):
    p = pt.switch(pt.eq(p, 0), EPSILON, p)
    return pt.switch(pt.eq(p, 1), 1 - EPSILON, p)


def differences(below):
    return pt.concatenate([below[:, :1], below[:, 1:] - below[:, :-1], 1 - below[:, -1:]], axis=-1)


def one_by_one(m, c):
    m = m[:, 0]
    return pt.stack(
        [cdf(c[0] - m), cdf(c[1] - m) - cdf(c[0] - m), cdf(c[2] - m) - cdf(c[1] - m), 1 - cdf(c[2] - m)], -1
    )


def censored(family, lower, upper, observed):
    return lambda: pm.Censored("y", family.dist(mean(), pm.HalfNormal("sd")), lower, upper, observed=observed)


def several():
    m = mean()
    pm.Bernoulli("y", cdf(m), observed=Y)
    pm.OrderedProbit("o", 2 * m, cuts(), observed=CODES)
    zz.Choice("c", pm.Normal("u", m[:, None] * [0, 1, -1]), observed=CODES % 3)
    pm.Poisson("k", pm.HalfNormal("rate"), observed=CODES)


FOUND = {
    "invprobit": binary(cdf),
    "erf": binary(lambda m: (1 + pt.erf(m / 2)) / 2),
    "erfc": binary(lambda m: 1 - pt.erfc(m / np.sqrt(2)) / 2),
    "a scale": binary(lambda m: cdf(m / pm.HalfNormal("s"))),
    "a scale for each row": binary(lambda m: cdf(m * pt.exp(pm.Normal("g") * X))),
    "guarded": binary(lambda m: pm.Deterministic("p", guarded(0.5 + 0.5 * pt.erf(m / pt.sqrt(2))))),
    "clipped by rounding": binary(lambda m: pt.clip(cdf(m), EPSILON, 1 - EPSILON)),
    "through the logarithm": binary(lambda m: pt.exp(pm.logcdf(pm.Normal.dist(0, 2), m))),
    "indexed afterwards": binary(lambda m: cdf(m[:3])[CODES % 3]),
    "reversed items": binary(lambda m: pt.switch(GAPS, 1 - cdf(m), cdf(m))),
    "a curved mean": binary(lambda m: cdf(pt.tanh(m))),
    "one for all": lambda: pm.Bernoulli("y", cdf(pm.Normal("a")), observed=Y.reshape(3, 4)),
    "data": lambda: pm.Bernoulli("y", cdf(pm.Normal("b") * pm.Data("x", X)), observed=pm.Data("outcomes", Y)),
    "a name like a dtype": lambda: pm.Bernoulli("p(k, n)", cdf(mean()), observed=Y),
    "missing": binary(cdf, np.ma.masked_array(Y, GAPS)),
    "binomial": lambda: pm.Binomial("y", CODES + GAPS, cdf(mean()), observed=CODES * Y),
    "many trials": lambda: pm.Binomial("y", 300, cdf(mean()), observed=100 * CODES),
    "ordered": lambda: pm.OrderedProbit("y", pm.Normal("b") * X, cuts(), observed=CODES),
    "ordered, with a scale": lambda: pm.OrderedProbit(
        "y", mean(), [-1, 0, 1], sigma=pm.HalfNormal("s"), observed=CODES
    ),
    "ordered, missing": lambda: pm.OrderedProbit("y", mean(), cuts(), observed=np.ma.masked_array(CODES, GAPS)),
    "ordered, not by a transform": lambda: pm.OrderedProbit(
        "y", mean(), pm.Normal("c", [-2, 0, 2]), observed=CODES // 2
    ),
    "differences": ordinal(lambda m, c: differences(guarded(cdf(c - m)))),
    "endless cutpoints": ordinal(lambda m, c: pt.diff(cdf(pt.concatenate([[-np.inf], c, [np.inf]]) - m), axis=-1)),
    "one by one": ordinal(one_by_one),
    "censored below": censored(pm.Normal, 0, None, Z.clip(0)),
    "censored on both sides": censored(pm.Normal, -0.5, 0.2 + GAPS, Z.clip(-0.5, 0.2 + GAPS)),
    "censored nowhere": censored(pm.Normal, -9, None, Z),
    "censored, missing": censored(pm.Normal, 0, None, np.ma.masked_array(Z.clip(0), GAPS)),
    "log-normal": censored(pm.LogNormal, None, 1.5, np.exp(Z).clip(0, 1.5)),
    "several": several,
}
MISSED = {
    "logit": lambda: pm.Bernoulli("y", logit_p=mean(), observed=Y),
    "a floor": binary(lambda m: 0.2 + 0.8 * cdf(m)),
    "a tiny floor": binary(lambda m: 1e-9 + (1 - 1e-9) * cdf(m)),
    "a learnt floor": binary(lambda m: (c := pm.Beta("c", 1, 9)) + (1 - c) * cdf(m)),
    "clipped": binary(lambda m: pt.clip(cdf(m), 1e-7, 1 - 1e-7)),
    "a clip that bites": binary(lambda m: pt.clip(2 * cdf(m - 9), 0, 1) / 2),
    "a square": binary(lambda m: cdf(m) ** 2),
    "a mixture": binary(lambda m: (cdf(m) + cdf(2 * m)) / 2),
    "a window": binary(lambda m: cdf(m + 1) - cdf(m - 1)),
    "some rows": binary(lambda m: pt.switch(GAPS, pt.sigmoid(m), cdf(m))),
    "ordered logit": lambda: pm.OrderedLogistic("y", mean(), cuts(), observed=CODES),
    "lapses": ordinal(lambda m, c: 0.01 + 0.96 * differences(cdf(c - m))),
    "shuffled categories": ordinal(lambda m, c: differences(cdf(c - m))[:, [1, 0, 2, 3]]),
    "censored Laplace": censored(pm.Laplace, 0, None, Z.clip(0)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "forced"),
    [
        *((name, ()) for name in FOUND),
        *((name, (CollapsedLeapfrog,)) for name in ("a scale", "ordered, missing", "log-normal", "several")),
    ],
)
def test_the_log_density_is_pymcs(name, forced, monkeypatch):
    force(monkeypatch, *forced)
    with pm.Model() as model:
        FOUND[name]()
        step = zz.ZigzagGibbs(rng=1)
    point = start_of(model)
    for _ in range(3):
        point, [stats] = step.step(point)
        assert stats["model_logp"] == pytest.approx(log_density(model, point), abs=1e-6)  # PyMC 5 has float32 constants
    assert set(step.vars) == set(model.value_vars)
    assert point.keys() == start_of(model).keys()
    if not forced:
        assert any("ZigzagGibbs adds its latents" in note for note in zz.explain(model).notes)


@pytest.mark.parametrize("name", MISSED)
def test_a_near_miss_is_refused(name, monkeypatch):
    monkeypatch.setattr("pymc_zigzag.graph.hidden.uncover._agrees", lambda *_: True)  # the proof alone has to see it
    with pm.Model(), pytest.raises(zz.UnsupportedModelError, match="No variable is Gaussian"):
        MISSED[name]()
        zz.ZigzagGibbs()


def test_a_near_miss_gets_gradient_steps_beside_a_probit():
    with pm.Model() as model:
        m = mean()
        pm.Bernoulli("y", cdf(m), observed=Y)
        pm.Bernoulli("guessed", 0.2 + 0.8 * cdf(m), observed=Y)
        point, [stats] = zz.ZigzagGibbs(rng=1).step(start_of(model))
    assert [note.split()[0] for note in zz.explain(model).notes] == ["y"]
    assert stats["model_logp"] == pytest.approx(log_density(model, point))


def test_a_misreading_is_caught_by_numbers(monkeypatch):
    monkeypatch.setattr("pymc_zigzag.graph.hidden.normal_cdf._ROOT_TWO", 1.5)
    with pm.Model(), pytest.raises(zz.UnsupportedModelError):
        FOUND["invprobit"]()
        zz.ZigzagGibbs()
