"""Small models of every kind of outcome, each beside a plain simulation of it at the same parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_zigzag as zz

NAN = np.nan
SIMULATIONS = 400_000
MEAN = np.array([[0.3, -0.4, 0.1], [-0.6, 0.2, 0.5], [0.0, 0.8, -0.3]])
COV = np.array([[1.0, 0.6, -0.3], [0.6, 1.5, 0.2], [-0.3, 0.2, 0.8]])
KINSHIP = np.array([[1.0, 0.7, 0.2], [0.7, 1.3, 0.3], [0.2, 0.3, 0.9]])
CUTS = [-0.5, 0.7]
GROUP = [0, 0, 1]
LOADINGS = np.array([[0.9, -0.7, 0.5], [0.2, 0.6, 1.1]])
OFFERED = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 1]], bool)
WIDE = np.array([[0.3, -0.4, 0.1, 0.6], [-0.6, 0.2, 0.5, 0.0], [0.0, 0.8, -0.3, 0.2]])


class Case(NamedTuple):
    build: Callable  # the outcome `y`, in a model's context. `s` is a variable that was fitted as 1
    simulate: Callable  # from a function that gives standard normals of a shape, to variables by name
    given: list
    event: list
    redraw: tuple = ()
    categories: tuple = (0, 1)
    fitted: tuple = ()  # pairs of a name and a value


def correlated(normal, cov=COV):
    return normal(3, 3) @ np.linalg.cholesky(cov).T


def binary(latent, **others):
    return {"y": 1 * (latent > 0), "y_latent": latent} | others


def ordinal(latent, name="y_latent", **others):
    return {"y": (latent[..., None] > CUTS).sum(-1), name: latent} | others


def places(utility):
    return (-utility).argsort(-1).argsort(-1)


def cutpoints():
    return pm.Normal("cuts", CUTS, transform=pm.distributions.transforms.ordered)


def mixed(normal):
    latent = MEAN + correlated(normal)
    return {"y": np.where([True, False, False], latent > 0, ordinal(latent)["y"]), "y_latent": latent}


def limited(normal):
    latent = MEAN + correlated(normal)
    return {"y": latent.clip([-0.2, -np.inf, -0.5], [0.9, 0.5, np.inf]), "y_latent": latent}


def scored(normal):
    score = normal(3, 2)
    return binary(MEAN + score @ LOADINGS + normal(3, 3), score=score)


def grouped(normal):
    effect = 0.3 + normal(2, 3) @ np.linalg.cholesky(COV).T
    return binary(MEAN + effect[:, GROUP] + correlated(normal, KINSHIP), effect=effect)


def nested(normal):
    region = 0.8 * normal(1)
    effect = region + 0.7 * normal(2)
    return ordinal(MEAN[0] + effect[:, GROUP] + normal(3), "z", effect=effect, region=region)


def build_nested(s):
    effect = pm.Normal("effect", pm.Normal("region", 0, 0.8 * s, shape=1), 0.7, shape=2)
    zz.Threshold("y", pm.Normal("z", MEAN[0] + effect[GROUP]), cutpoints=cutpoints(), observed=[0, 1, 2])


def summing_to_zero(normal):
    effect = 1.2 * normal(3)
    effect -= effect.mean(-1, keepdims=True)
    return binary(MEAN[1] + effect + 0.6 * normal(3), effect=effect)


def series(normal):
    z = normal(4) * [1, 0.7, 0.7, 0.7]
    for t in range(1, 4):
        z[:, t] += 0.3 + 0.8 * z[:, t - 1]
    return ordinal(z, "z")


def build_series(s):
    z = pm.AR("z", [0.3, 0.8 * s], 0.7, constant=True, init_dist=pm.Normal.dist(), shape=4)
    zz.Threshold("y", z, cutpoints=CUTS, observed=[0, 1, 2, 1])


def walk(normal):
    return ordinal((normal(4) * [1, 0.5, 0.5, 0.5] + [0, 0.2, 0.2, 0.2]).cumsum(-1), "z")


def build_walk(s):
    z = pm.GaussianRandomWalk("z", 0.2 * s, 0.5, init_dist=pm.Normal.dist(), shape=4)
    zz.Threshold("y", z, cutpoints=cutpoints(), observed=[0, 1, 2, 1])


def chosen(normal):
    u = MEAN + correlated(normal)
    return {"y": np.where(OFFERED, u, -np.inf).argmax(-1), "u": u}


def tastes(normal):
    taste = normal(2)
    utility = np.zeros((len(taste), 3, 3))
    utility[..., 1:] = MEAN[:, 1:] + taste[:, GROUP, None] * [1.0, -0.8] + normal(3, 2)
    return {"y": utility.argmax(-1), "y_latent": utility, "taste": taste}


def build_tastes(s):
    others = s * MEAN[:, 1:] + pm.Normal("taste", shape=2)[GROUP, None] * [1.0, -0.8] + pm.Normal("e", shape=(3, 2))
    zz.Choice("y", pt.concatenate([pt.zeros((3, 1)), others], axis=1), observed=[0, 1, 2])


def ranked(normal, sd):
    u = WIDE + normal(3, 1) * [0.5, 1.0, 0.0, -0.7] + sd * normal(3, 4)
    return {"y": places(u), "u": u}


def independent(normal, record):
    u = WIDE + np.array([1.0, 0.6, 1.4, 0.9]) * normal(3, 4)
    return {"y": record(u), "u": u}


def independent_utilities(s):
    return pm.Normal("u", s * WIDE, [1.0, 0.6, 1.4, 0.9])


ONES = np.ones((3, 3))
GIVEN = [[1, NAN, NAN], [NAN, 0, 1], [NAN, NAN, NAN]]
EVENT = [[1, 1, NAN], [0, NAN, 0], [0, 1, 1]]
CUT = (("cuts", CUTS),)
TOP = {
    "given": [[NAN, 0, NAN, NAN], [1, NAN, NAN, 0], [NAN] * 4],
    "event": [[NAN, NAN, 2, NAN], [0, NAN, NAN, NAN], [2, 0, 3, 1]],
    "categories": (0, 1, 2, 3),
}
CASES = {
    "binary": Case(
        lambda s: zz.MultivariateProbit("y", s * MEAN, s * COV, observed=ONES),
        lambda normal: binary(MEAN + correlated(normal)),
        GIVEN,
        EVENT,
    ),
    "a covariance for each row": Case(
        lambda s: zz.MultivariateProbit("y", MEAN, s * np.array([COV, KINSHIP, np.eye(3)]), observed=ONES),
        lambda normal: binary(MEAN + (np.linalg.cholesky([COV, KINSHIP, np.eye(3)]) @ normal(3, 3, 1))[..., 0]),
        GIVEN,
        EVENT,
    ),
    "binary beside ordinal": Case(
        lambda s: zz.MultivariateProbit("y", s * MEAN, COV, cutpoints=[[0], *[cutpoints()] * 2], observed=ONES),
        mixed,
        [[1, NAN, NAN], [NAN, 1, 2], [NAN, NAN, NAN]],
        [[NAN, 1, 0], [0, 1, NAN], [1, 2, 1]],
        categories=(0, 1, 2),
        fitted=CUT,
    ),
    "dependent rows": Case(
        lambda s: zz.MultivariateProbit("y", MEAN, COV, rowcov=s * KINSHIP, observed=ONES),
        lambda normal: binary(MEAN + np.linalg.cholesky(KINSHIP) @ correlated(normal)),
        GIVEN,
        EVENT,
    ),
    "censored": Case(
        lambda s: zz.CensoredMvNormal("y", s * MEAN, COV, lower=[-0.2, -np.inf, -0.5], upper=[0.9, 0.5, np.inf]),
        limited,
        [[0.9, NAN, NAN], [NAN, 0.5, -0.5], [NAN, NAN, NAN]],
        [[NAN, 0.5, NAN], [-0.2, NAN, NAN], [0.9, 0.5, -0.5]],
        categories=(-1, 0, 1),
    ),
    "factor scores": Case(
        lambda s: zz.MultivariateProbit(
            "y", MEAN + pm.Normal("score", shape=(3, 2)) @ (s * LOADINGS), np.eye(3), observed=ONES
        ),
        scored,
        GIVEN,
        EVENT,
        ("score",),
    ),
    "correlated group effects": Case(
        lambda s: zz.MultivariateProbit(
            "y", MEAN + pm.MvNormal("effect", 0.3 * s, s * COV, shape=(2, 3))[GROUP], KINSHIP, observed=ONES
        ),
        grouped,
        GIVEN,
        EVENT,
        ("effect",),
    ),
    "nested groups": Case(build_nested, nested, [2, NAN, NAN], [NAN, 1, 0], ("effect", "region"), (0, 1, 2), CUT),
    "effects that sum to zero": Case(
        lambda s: zz.Threshold(
            "y",
            MEAN[1] + pm.Normal("z", pm.ZeroSumNormal("effect", 1.2 * s, shape=3), 0.6),
            observed=[0, 1, 1],
        ),
        summing_to_zero,
        [1, NAN, NAN],
        [1, 1, 0],
        ("effect",),
    ),
    "an autoregression": Case(build_series, series, [2, NAN, NAN, 1], [NAN, 1, 2, 0], categories=(0, 1, 2)),
    "a random walk": Case(build_walk, walk, [2, NAN, NAN, 1], [NAN, 1, 2, 1], categories=(0, 1, 2), fitted=CUT),
    "choices": Case(
        lambda s: zz.Choice("y", pm.MvNormal("u", s * MEAN, COV), available=OFFERED, observed=[0, 0, 1]),
        chosen,
        [1, NAN, NAN],
        [0, 1, 2],
        categories=(0, 1, 2),
    ),
    "independent choices": Case(
        lambda s: zz.Choice("y", independent_utilities(s), observed=[0, 0, 1]),
        lambda normal: independent(normal, lambda u: u.argmax(-1)),
        [1, NAN, NAN],
        [1, 3, 2],
        categories=(0, 1, 2, 3),
    ),
    "choices with a base, and tastes": Case(build_tastes, tastes, [1, NAN, NAN], [NAN, 1, 0], ("taste",), (0, 1, 2)),
    "rankings": Case(
        lambda s: zz.Ranking(
            "y", pm.Normal("u", WIDE + pm.Normal("mood", shape=(3, 1)) * [0.5, 1.0, 0.0, -0.7], 0.8 * s)
        ),
        lambda normal: ranked(normal, 0.8),
        redraw=("mood",),
        **TOP,
    ),
    "independent rankings": Case(
        lambda s: zz.Ranking("y", independent_utilities(s)), lambda normal: independent(normal, places), **TOP
    ),
}


@functools.cache
def model_of(name):
    with pm.Model() as model:
        CASES[name].build(pm.HalfNormal("s"))
    return model


def parameters_of(name):
    return {"s": 1.0} | dict(CASES[name].fitted)


def simulations_of(name):
    rng = np.random.default_rng(1)
    return CASES[name].simulate(lambda *shape: rng.standard_normal((SIMULATIONS, *shape)))


def agrees_with(outcomes, table):
    """For each simulation and entry, whether it is as the table says."""
    table = np.array(table, float)
    return (outcomes == table) | np.isnan(table)


def given_in(simulations, table):
    """By rejection."""
    is_kept = agrees_with(simulations["y"], table).reshape(SIMULATIONS, -1).all(1)
    assert is_kept.sum() > 500
    return {name: values[is_kept] for name, values in simulations.items()}
