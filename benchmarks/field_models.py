"""Models on which Gibbs samplers are known to be slow, for `applied.py`. All data are simulated."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from applied_models import Pair, binary, cdf, correlation, ghk_signs, report
from pytensor.tensor import TensorVariable

import pymc_zigzag as zz


def probit(mean: Callable, y: np.ndarray) -> Pair:
    """Outcomes that are independent given `mean()`; NaN is missing. The rival needs no latents."""
    y = np.asarray(y, float)
    seen = np.nonzero(~np.isnan(y))
    return Pair(
        lambda: zz.Threshold("y", pm.Normal("z", mean(), 1, shape=y.shape), observed=y),
        lambda: pm.Potential("y", pt.log(cdf((2 * y[seen] - 1) * mean()[seen])).sum()),
    )


def ordinal(parameters: Callable, y: np.ndarray) -> Pair:
    def ours() -> None:
        mean, sd, cuts = parameters()
        zz.Threshold("y", pm.Normal("z", mean, sd), cutpoints=cuts, observed=y)

    def rival() -> None:
        mean, sd, cuts = parameters()
        edges = pt.concatenate([[-30.0], cuts, [30.0]])
        pm.Potential("y", pt.log(cdf((edges[y + 1] - mean) / sd) - cdf((edges[y] - mean) / sd)).sum())

    return Pair(ours, rival)


def model_genes(rows: int = 150, size: int = 300) -> Pair:
    """More covariates than rows, under a regularised horseshoe."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(rows, size))

    def mean() -> TensorVariable:
        overall = pm.HalfNormal("overall", 0.05)
        scale = overall * pm.HalfCauchy("local", 1, shape=size)
        b = pm.Normal("raw", shape=size) * 2 * scale / pt.sqrt(4 + scale**2)
        report(overall, b[:10])
        return x @ b

    return probit(mean, x[:, :4] @ [1.5, -1, 1, 0.7] + rng.normal(size=rows) > 0)


def model_diabetes(rows: int = 120) -> Pair:
    """A Gaussian process classifier, with its length and height learnt."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=(rows, 7))

    def mean() -> TensorVariable:
        length, height = pm.LogNormal("length", 1.3, 0.5), pm.HalfNormal("height", 2)
        curve = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.ExpQuad(7, length)).prior("curve", x)
        report(length, height, curve[:10])
        return curve

    return probit(mean, x[:, 0] + np.tanh(x[:, 1] * x[:, 2]) + rng.normal(size=rows) > 0.5)


def model_robust(rows: int = 600) -> Pair:
    """Student-t latents, as a scale for each row."""
    rng = np.random.default_rng(3)
    x, noise = rng.normal(size=(rows, 3)), rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), rows)
    y = x @ rng.normal(size=(3, 3)) + noise / np.sqrt(rng.gamma(2.5, 1 / 2.5, (rows, 1))) > 0

    def parameters() -> tuple:
        b, (factor, pairs) = pm.Normal("b", 0, 2, shape=(3, 3)), correlation(3)
        report(b, pairs)
        return x @ b, pt.sqrt(pm.Gamma("weight", 2.5, 2.5, shape=rows)), factor

    def ours() -> None:
        mean, root, factor = parameters()
        zz.MultivariateProbit("y", mean, chol=factor / root[:, None, None], observed=y)

    def rival() -> None:
        mean, root, factor = parameters()
        ghk_signs(mean * root[:, None], factor, y)

    return Pair(ours, rival)


def model_visits(people: int = 200) -> Pair:
    """A binary outcome and a count that share each person's frailty."""
    rng = np.random.default_rng(4)
    who = np.repeat(np.arange(people), 5)
    x, true = rng.normal(size=who.size), rng.normal(size=people)[who]
    y, counts = 0.5 * x + 0.8 * true + rng.normal(size=who.size) > 0, rng.poisson(np.exp(0.5 + 0.3 * x + 0.5 * true))

    def mean() -> TensorVariable:
        b, sd, frailty = pm.Normal("b", shape=4), pm.HalfNormal("sd", shape=2), pm.Normal("frailty", shape=people)[who]
        pm.Poisson("counts", pt.exp(b[2] + b[3] * x + sd[1] * frailty), observed=counts)
        report(b, sd)
        return b[0] + b[1] * x + sd[0] * frailty

    return probit(mean, y)


def model_ratings(rows: int = 1000) -> Pair:
    """The outer cutpoints are fixed, and a Dirichlet shares out the room between them."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)

    def parameters() -> tuple:
        b, sd = pm.Normal("b", [3, 0], 3), pm.HalfNormal("sd", 5)
        cuts = pt.concatenate([[1.5], 1.5 + 3 * pt.cumsum(pm.Dirichlet("gaps", np.ones(3)))])
        report(b, sd, cuts[1:3])
        return b[0] + b[1] * x, sd, cuts

    return ordinal(parameters, np.searchsorted([1.5, 2.2, 3.7, 4.5], rng.normal(3.2 + 0.5 * x, 1.5)))


def pedigree(rng: np.random.Generator, animals: int, generation: int) -> np.ndarray:
    """A square root of the animals' relationship matrix."""
    parents = np.zeros((animals, animals))
    for child in range(generation, animals):
        first = (child // generation - 1) * generation
        parents[child, first + rng.integers(generation // 2, size=2) + [0, generation // 2]] = 0.5
    return np.linalg.inv(np.eye(animals) - parents) * np.sqrt(np.where(np.arange(animals) < generation, 1, 0.5))


def model_animals(animals: int = 600) -> Pair:
    """Two heritable binary traits. Ours has the breeding values as a breeder writes them; the rival whitens them."""
    rng = np.random.default_rng(8)
    root = pedigree(rng, animals, 100)
    y = root @ rng.multivariate_normal([0, 0], [[0.8, 0.4], [0.4, 0.6]], animals) + rng.normal(size=(animals, 2)) > 0

    def parameters() -> tuple:
        mean, sd, (factor, pairs) = pm.Normal("mean", shape=2), pm.HalfNormal("sd", shape=2), correlation(2)
        report(mean, sd, pairs)
        return mean, sd[:, None] * factor

    def centred() -> TensorVariable:
        mean, factor = parameters()
        return mean + pm.MatrixNormal("value", np.zeros(y.shape), rowcov=root @ root.T, colchol=factor)

    def whitened() -> TensorVariable:
        mean, factor = parameters()
        return mean + root @ pm.Normal("raw", shape=y.shape) @ factor.T

    return Pair(probit(centred, y).ours, probit(whitened, y).rival)


def model_rare(rows: int = 4000) -> Pair:
    """Two events that befall fewer than one row in a hundred."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, 4))
    y = -2.8 + x @ rng.normal(0, 0.25, (4, 2)) + rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], rows) > 0

    def parameters() -> tuple:
        a, b, (factor, pairs) = pm.Normal("a", 0, 3, shape=2), pm.Normal("b", shape=(4, 2)), correlation(2)
        report(a, b, pairs)
        return a + x @ b, factor

    return binary(parameters, y)


def model_cameras() -> Pair:
    """Conjoint analysis: 60 people choose among five, 16 times, each with ten correlated tastes."""
    rng = np.random.default_rng(6)
    x = np.concatenate([rng.random((60, 16, 5, 9)) < 0.4, rng.uniform(0.8, 2.8, (60, 16, 5, 1))], axis=-1)
    x = x - x.mean(2, keepdims=True)
    true = np.linspace(1, -2, 10) + rng.normal(size=(60, 10)) + rng.normal(size=(60, 1)) * rng.normal(size=10)
    y = ((x * true[:, None, None]).sum(-1) + rng.normal(size=x.shape[:3])).argmax(-1).ravel()

    def utility() -> TensorVariable:
        mean, sd, (factor, pairs) = pm.Normal("mean", 0, 3, shape=10), pm.HalfNormal("sd", 2, shape=10), correlation(10)
        report(mean, sd, pairs)
        tastes = mean + pm.Normal("raw", shape=(len(x), 10)) @ (sd[:, None] * factor).T
        return (x * tastes[:, None, None]).sum(-1).reshape((len(y), 5))

    def rival() -> None:
        mean, others = utility(), np.nonzero(y[:, None] != np.arange(5))
        lead = mean[np.arange(len(y)), y][:, None] - mean[others].reshape((len(y), 4))
        pm.Potential("y", pt.log(cdf(lead + pm.Normal("own", shape=(len(y), 1)))).sum())

    return Pair(lambda: zz.Choice("y", pm.Normal("utility", utility(), 1), observed=y), rival)


def model_scotch(people: int = 555, brands: int = 21) -> Pair:
    """Which of many brands people bought, with every correlation free."""
    rng = np.random.default_rng(7)
    shared = rng.normal(size=(people, 3)) @ rng.normal(0, 0.4, (3, brands))
    y = np.linspace(-0.4, -2.2, brands) + shared + rng.normal(size=(people, brands)) > 0

    def parameters() -> tuple:
        mean, (factor, pairs) = pm.Normal("mean", 0, 2, shape=brands), correlation(brands)
        report(mean, pairs)
        return mean * np.ones(y.shape), factor

    return Pair(binary(parameters, y).ours, None)
