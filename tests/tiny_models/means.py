"""Terms of a latent table's mean. Each takes a world and a `Design`."""

import numpy as np
import pymc as pm
from scipy import stats

from tiny_models.worlds import Evidence

LOCATIONS = ["normal", "normal", "student", "laplace", "logistic"]
SCALES = ["half-normal", "half-t", "log-normal", "gamma", "between"]


def intercept(world, design):
    return world.variable("intercept", design.pick(LOCATIONS), (1, design.pick([1, design.columns])))


def slopes(world, design):
    count, prior = design.pick([1, 2]), design.pick([*LOCATIONS, "half-normal", "log-normal"])
    return design.covariates(count) @ world.variable("slopes", prior, (count, design.columns))


def rising(world, design):
    return world.variable("rising", "ordered", (1, 3)).mT[..., np.arange(design.rows) % 3, :]


def groups(world, design):
    count = design.pick([3, 6])
    sd, shape = world.variable("group_sd", design.pick(SCALES)), (count, design.pick([1, design.columns]))
    centre = world.variable("group_mean", design.pick(LOCATIONS)) if design.pick([True, False]) else 0.0
    if design.pick([True, False]):
        effects = world.normal("effects", centre, sd, shape)
    else:
        effects = centre + sd * world.variable("effects", design.pick(["standard", "standard", "student"]), shape)
    return effects[..., np.arange(design.rows) % count, :]


def bilinear(world, design):
    """Loadings that may change their sign, times scores that may be measured too."""
    scores = world.variable("scores", "standard", (design.rows, 1))
    if design.pick([True, False]):
        measured = Evidence(
            lambda name, data: pm.Normal(name, scores, 2, observed=data),
            lambda rng: rng.normal(scores[0], 2),
            lambda rng, data: stats.norm.logpdf(data, scores, 2).sum((1, 2)),
        )
        world.observe("measured", measured)
    return scores * world.variable("loadings", design.pick([*LOCATIONS, "half-normal"]), (1, design.columns))


def switched(world, design):
    shape = design.pick([(1, 1), (design.rows, 1)])
    return world.variable("on", "indicator") * world.variable("switched", "normal", shape) * design.covariates(1)


def shrunk(world, design):
    local = world.variable("local", design.pick(SCALES), (6, 1))
    scale = world.variable("overall", "half-normal") * local
    if design.pick([True, False]):
        scale = scale / world.math.sqrt(1 + scale**2)
    if design.pick([True, False, False]):
        return 0.5 * design.covariates(6) @ world.normal("shrunk", 0.2, 0.2 + scale, (6, 1))
    return 0.5 * design.covariates(6) @ (scale * world.variable("raw", "standard", (6, 1)))


def tastes(world, design):
    """Correlated intercepts and slopes, by group."""
    factor = world.variable("taste_sd", design.pick(SCALES), (2, 1)) * world.correlation_factor("taste_R", 2)
    effects = world.variable("tastes", "standard", (3, 2)) @ factor.mT
    return (effects[..., np.arange(design.rows) % 3, :] * design.covariates(2)) @ np.ones((2, 1))


def exotic(world, design):
    """Through an operation that the tape does not know."""
    return world.math.log(world.math.i0(world.variable("bessel", "gamma", (1, design.columns)))) * design.covariates(1)


def curve(world, design):
    """A Gaussian process at four points."""
    distance = abs(np.arange(4)[:, None] - np.arange(4)) / 2
    length, height = world.variable("length", "log-normal"), world.variable("height", design.pick(SCALES))
    root = world.math.linalg.cholesky(world.math.exp(-distance / length))
    if design.pick([True, False]):
        values = world.matrix_normal("curve", root, height, (4, 1))
    else:
        values = height * (root @ world.variable("curve", "standard", (4, 1)))
    return values[..., np.arange(design.rows) % 4, :]


def kin(world, design):
    """Effects with a known covariance between rows."""
    sd = world.variable("kin_sd", design.pick(SCALES), (1, design.columns))
    return world.matrix_normal("kin", design.kinship_root(), sd * np.eye(design.columns), design.shape)


def frailty(world, design):
    """Shared with counts."""
    count = design.pick([3, design.rows])
    sd = 0.5 * world.variable("frailty_sd", design.pick(["half-normal", "gamma", "between"]))
    if design.pick([True, False]):
        values = world.normal("frailty", 0.0, sd, (count, 1))
    else:
        values = sd * world.variable("frailty", "standard", (count, 1))
    values = values[..., np.arange(design.rows) % count, :]
    counts = Evidence(
        lambda name, data: pm.Poisson(name, pm.math.exp(values), observed=data),
        lambda rng: rng.poisson(np.exp(values[0])),
        lambda rng, data: (data * values - np.exp(values)).sum((1, 2)),
    )
    world.observe("counts", counts)
    return world.variable("link", "normal") * values


def saturating(world, design):
    rate = world.variable("rate", design.pick(LOCATIONS))
    return world.variable("ceiling", "normal") * design.pick([world.math.tanh, world.math.arctan])(
        rate * design.covariates(1)
    )


TERMS = [intercept, slopes, slopes, rising, groups, groups, bilinear, switched, shrunk, curve, kin, frailty, saturating]
TERMS += [tastes, exotic]
