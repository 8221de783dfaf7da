"""Models that people bring to this package, each beside the best spelling that needs no package, for `applied.py`.

A model is a function that simulates its data and returns a `Pair` of builders. Both state the same posterior, and
record what a user would report as `theta`. Only the Six Cities data are real.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

import pymc_zigzag as zz

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import six_cities

ORDERED = pm.distributions.transforms.ordered


class Pair(NamedTuple):
    ours: Callable[[], None]
    rival: Callable[[], None] | None  # for nutpie, unless it would take hours


def report(*parts: TensorLike) -> None:
    pm.Deterministic("theta", pt.concatenate([pt.as_tensor(part).ravel() for part in parts]))


def correlation(size: int, eta: float = 2.0) -> tuple[TensorVariable, TensorVariable]:
    """The Cholesky factor of a correlation matrix, and the entries below its diagonal."""
    factor = pm.LKJCorr("R", n=size, eta=eta)  # a Cholesky factor, under PyMC 6
    return factor, (factor @ factor.T)[np.tril_indices(size, -1)]


def cdf(x: TensorVariable) -> TensorVariable:
    return 0.5 * pt.erfc(-x / 2**0.5)


def ghk_signs(mean: TensorVariable, factor: TensorVariable, y: np.ndarray) -> None:
    """Each latent is a quantile u of its truncated distribution given the ones before it."""
    rows, columns = y.shape
    u, signs, noise = pm.Uniform("u", shape=(columns - 1, rows)), 2.0 * y - 1, []
    for j in range(columns):
        centre = mean[:, j] + sum(factor[j, k] * noise[k] for k in range(j))
        mass = cdf(signs[:, j] * centre / factor[j, j])
        pm.Potential(f"mass{j}", pt.log(mass).sum())
        if j < columns - 1:
            noise.append(signs[:, j] * 2**0.5 * pt.erfcinv(2 * u[j] * mass))


def ghk_cells(mean: TensorVariable, factor: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> None:
    rows, columns = mean.type.shape
    u, noise = pm.Uniform("u", shape=(columns - 1, rows)), []
    for j in range(columns):
        centre = mean[:, j] + sum(factor[j, k] * noise[k] for k in range(j))
        low, high = (cdf((edge[:, j] - centre) / factor[j, j]) for edge in (lower, upper))
        pm.Potential(f"mass{j}", pt.log(high - low).sum())
        if j < columns - 1:
            noise.append(-(2**0.5) * pt.erfcinv(2 * (low + u[j] * (high - low))))


def binary(parameters: Callable, y: np.ndarray) -> Pair:
    def ours() -> None:
        mean, factor = parameters()
        zz.MultivariateProbit("y", mean, chol=factor, observed=y)

    return Pair(ours, lambda: ghk_signs(*parameters(), y))


def model_wheeze() -> Pair:
    """Six Cities: 537 children, 4 outcomes."""
    x, y = six_cities.data()

    def parameters() -> tuple[TensorVariable, ...]:
        beta = pm.Normal("beta", 0, 2, shape=x.shape[-1])
        factor, pairs = correlation(x.shape[1], eta=1.0)
        report(beta, pairs)
        return (x.reshape(-1, x.shape[-1]) @ beta).reshape(x.shape[:2]), factor

    return binary(parameters, y)


def model_survey(rows: int = 800, items: int = 5, seed: int = 7) -> Pair:
    """Five items on a six-point scale, each with cutpoints of its own."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    z = x @ rng.normal(0, 0.15, (2, items)) + rng.multivariate_normal(np.zeros(items), 0.5 + 0.5 * np.eye(items), rows)
    y = (z[..., None] > np.linspace(-1, 1.3, 5) + rng.normal(0, 0.2, (items, 1))).sum(-1)

    def parameters() -> tuple[TensorVariable, ...]:
        beta, (factor, pairs) = pm.Normal("beta", shape=(2, items)), correlation(items)
        cuts = pm.Normal("cuts", np.linspace(-1.5, 1.5, 5), 2, shape=(items, 5), transform=ORDERED)
        report(beta, cuts, pairs)
        return pt.specify_shape(x @ beta, y.shape), factor, cuts

    def ours() -> None:
        mean, factor, cuts = parameters()
        zz.MultivariateProbit("y", mean, chol=factor, cutpoints=cuts, observed=y)

    def rival() -> None:
        mean, factor, cuts = parameters()
        edges = pt.concatenate([np.full((items, 1), -30.0), cuts, np.full((items, 1), 30.0)], axis=1)
        ghk_cells(mean, factor, edges[np.arange(items), y], edges[np.arange(items), y + 1])

    return Pair(ours, rival)


def model_panel(groups: int = 150, visits: int = 6, seed: int = 1) -> Pair:
    """Three outcomes at each visit, with a random intercept for each person and outcome."""
    rng = np.random.default_rng(seed)
    person, x = np.repeat(np.arange(groups), visits), rng.normal(size=(groups * visits, 2))
    effects = rng.normal(0, [0.5, 0.8, 1.1], (groups, 3))
    y = -0.4 + x @ rng.normal(0, 0.5, (2, 3)) + effects[person]
    y = y + rng.multivariate_normal(np.zeros(3), 0.4 + 0.6 * np.eye(3), len(x)) > 0

    def parameters() -> tuple[TensorVariable, ...]:
        alpha, beta = pm.Normal("alpha", shape=3), pm.Normal("beta", shape=(2, 3))
        sd, (factor, pairs) = pm.HalfNormal("sd", shape=3), correlation(3)
        report(alpha, beta, sd, pairs)
        return alpha + x @ beta + (sd * pm.Normal("effect", shape=(groups, 3)))[person], factor

    return binary(parameters, y)


def model_species(sites: int = 300, species: int = 30, seed: int = 2) -> Pair:
    """Presence of many species, some rare, with two latent factors."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(sites), rng.normal(size=(sites, 2))])
    slopes, true = rng.normal([[-0.9], [0], [0]], 0.6, (3, species)), rng.normal(0, 0.7, (2, species))
    y = x @ slopes + rng.normal(size=(sites, 2)) @ true + rng.normal(size=(sites, species)) > 0

    def parameters() -> tuple[TensorVariable, ...]:
        beta, loadings = pm.Normal("beta", shape=(3, species)), pm.Normal("loadings", shape=(2, species))
        shared = loadings.T @ loadings
        report(beta, pt.diagonal(shared, -1), pt.diagonal(shared))
        return x @ beta, loadings

    def ours() -> None:
        mean, loadings = parameters()
        zz.MultivariateProbit("y", mean, cov=loadings.T @ loadings + np.eye(species), observed=y)

    def rival() -> None:
        mean, loadings = parameters()
        scores = pm.Normal("scores", shape=(sites, 2))
        pm.Potential("y", pt.log(cdf((2.0 * y - 1) * (mean + scores @ loadings))).sum())

    return Pair(ours, rival)


def model_nondetects(rows: int = 500, size: int = 6, seed: int = 3) -> Pair:
    """Correlated concentrations, of which 20% to 70% lie below a detection limit."""
    full = np.random.default_rng(seed).multivariate_normal(np.zeros(size), 0.7 + 0.3 * np.eye(size), rows)
    limits = np.linspace(-0.85, 0.5, size)
    y, hidden = np.maximum(full, limits), np.nonzero(full < limits)

    def parameters() -> tuple[TensorVariable, ...]:
        mean, sd = pm.Normal("mean", shape=size), pm.HalfNormal("sd", 2, shape=size)
        factor, pairs = correlation(size)
        report(mean, sd, pairs)
        return mean, sd[:, None] * factor

    def ours() -> None:
        mean, factor = parameters()
        zz.CensoredMvNormal("y", mean, chol=factor, lower=limits, observed=y)

    def rival() -> None:
        mean, factor = parameters()
        filled = pt.inc_subtensor(pt.as_tensor(y)[hidden], -pm.HalfFlat("depth", shape=hidden[0].size))
        white = (filled - mean) @ pt.linalg.solve_triangular(factor, np.eye(size), lower=True).T
        pm.Potential("y", -0.5 * pt.sqr(white).sum() - rows * pt.log(pt.diagonal(factor)).sum())

    return Pair(ours, rival)


def model_unmixing(rows: int = 300, size: int = 100, seed: int = 4) -> Pair:
    """Non-negative weights of overlapping peaks, with a learned prior scale and noise."""
    rng = np.random.default_rng(seed)
    x = np.exp(-0.5 * (np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, size)) ** 2 / 0.02**2)
    y = x @ (rng.exponential(size=size) * (rng.random(size) < 0.4)) + rng.normal(0, 0.2, rows)

    def build() -> None:
        scale, noise = pm.HalfNormal("scale"), pm.HalfNormal("noise")
        weights = pm.HalfNormal("weights", scale, shape=size)
        pm.Normal("y", x @ weights, noise, observed=y)
        report(scale, noise, weights)

    return Pair(build, build)


def model_monotone(size: int = 80, seed: int = 5) -> Pair:
    """A curve that may only rise, under a smoothness prior."""
    rng = np.random.default_rng(seed)
    where = rng.integers(size, size=400)
    y = 2 / (1 + np.exp(-12 * (where / size - 0.5))) + rng.normal(0, 0.3, where.size)

    def build() -> None:
        noise = pm.HalfNormal("noise")
        curve = pm.Normal("curve", 1, 3, shape=size, transform=ORDERED, initval=np.linspace(0, 2, size))
        pm.Potential("smooth", -0.5 * pt.sqr(pt.diff(curve, 2) / 0.02).sum())
        pm.Normal("y", curve[where], noise, observed=y)
        report(noise, curve)

    return Pair(build, build)


def model_rain(days: int = 1500, seed: int = 6) -> Pair:
    """Wet and dry days as the sign of an autoregression with a seasonal mean."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(days), np.sin(np.arange(days) / 58.1), np.cos(np.arange(days) / 58.1)])
    noise = rng.normal(size=days)
    for day in range(1, days):
        noise[day] += 0.7 * noise[day - 1]
    y = x @ [-0.3, 0.6, 0.2] + noise > 0

    def parameters() -> tuple[TensorVariable, ...]:
        beta, rho = pm.Normal("beta", shape=3), pm.Uniform("rho", -1, 1)
        report(beta, rho)
        return x @ beta, rho

    def prior(z: TensorVariable, mean: TensorVariable, rho: TensorVariable) -> None:
        away = z - mean
        pm.Potential("series", -0.5 * (pt.sqr(away[0]) + pt.sqr(away[1:] - rho * away[:-1]).sum()))

    def ours() -> None:
        z = pm.Flat("z", shape=days)
        prior(z, *parameters())
        zz.Threshold("y", z, observed=y)

    return Pair(ours, lambda: prior((2.0 * y - 1) * pm.HalfFlat("size", shape=days), *parameters()))


def model_brands(rows: int = 886, size: int = 5, seed: int = 8) -> Pair:
    """Which of six brands was bought, given their prices; utilities are relative to the last brand's, a rare choice."""
    rng = np.random.default_rng(seed)
    price = rng.normal([0.45, 0.2, 0.4, 0.3, 0.3, 0], 0.15, (rows, size + 1))
    price = price[:, :-1] - price[:, -1:]
    noise = rng.multivariate_normal(np.zeros(size), 0.4 + 0.6 * np.eye(size), rows) * [1, 1.5, 1.1, 1, 1.6]
    y = np.c_[[2.8, 1.4, 2.7, 1.6, 1.6] - 4.3 * price + noise, np.zeros(rows)].argmax(1)

    def parameters() -> tuple[TensorVariable, ...]:
        appeal, slope = pm.Normal("appeal", 0, 3, shape=size), pm.Normal("slope", 0, 5)
        sd, (factor, pairs) = pm.LogNormal("sd", 0, 0.5, shape=size - 1), correlation(size)
        report(appeal, slope, sd, pairs)
        return appeal + slope * price, pt.concatenate([[1.0], sd])[:, None] * factor

    def ours() -> None:
        mean, factor = parameters()
        utility = pm.MvNormal("utility", mean, chol=factor, shape=price.shape)
        zz.Choice("y", pt.concatenate([utility, np.zeros((len(y), 1))], axis=1), observed=y)

    def rival() -> None:
        """The chosen brand leads each other by a positive margin; that map has a unit determinant."""
        mean, factor = parameters()
        others = np.nonzero(y[:, None] != np.arange(size + 1))
        behind = pt.set_subtensor(pt.zeros((len(y), size + 1))[others], -pm.HalfFlat("margin", shape=others[0].size))
        away = behind[:, :-1] - behind[:, -1:] - mean
        white = away @ pt.linalg.solve_triangular(factor, np.eye(size), lower=True).T
        pm.Potential("y", -0.5 * pt.sqr(white).sum() - len(y) * pt.log(pt.diagonal(factor)).sum())

    return Pair(ours, rival)
