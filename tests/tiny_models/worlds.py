"""Two readings of one model. Every variable is a matrix, so that one expression serves with a leading axis of draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import pymc_zigzag as zz

ORDERED = pm.distributions.transforms.ordered


class Prior(NamedTuple):
    declare: Callable  # (name, shape) -> PyMC's variable
    draw: Callable  # (rng, shape) -> draws
    unconstrain: Callable = lambda x: x  # to PyMC's transformed space


def _log_ratios(x):
    return (np.log(x) - np.log(x).mean(-1, keepdims=True))[..., :-1]


def _log_gaps(x):
    return np.concatenate([x[..., :1], np.log(np.diff(x))], axis=-1)


PRIORS = {
    "standard": Prior(lambda n, s: pm.Normal(n, shape=s), lambda r, s: r.normal(size=s)),
    "normal": Prior(lambda n, s: pm.Normal(n, 0.5, 1.2, shape=s), lambda r, s: r.normal(0.5, 1.2, s)),
    "student": Prior(lambda n, s: pm.StudentT(n, nu=7, sigma=1.5, shape=s), lambda r, s: 1.5 * r.standard_t(7, s)),
    "laplace": Prior(lambda n, s: pm.Laplace(n, 0.2, 1, shape=s), lambda r, s: r.laplace(0.2, 1, s)),
    "logistic": Prior(lambda n, s: pm.Logistic(n, 0, 0.8, shape=s), lambda r, s: r.logistic(0, 0.8, s)),
    "half-normal": Prior(lambda n, s: pm.HalfNormal(n, shape=s), lambda r, s: abs(r.normal(size=s)), np.log),
    "half-t": Prior(lambda n, s: pm.HalfStudentT(n, nu=5, shape=s), lambda r, s: abs(r.standard_t(5, s)), np.log),
    "log-normal": Prior(lambda n, s: pm.LogNormal(n, 0, 0.4, shape=s), lambda r, s: r.lognormal(0, 0.4, s), np.log),
    "gamma": Prior(lambda n, s: pm.Gamma(n, 3, 3, shape=s), lambda r, s: r.gamma(3, 1 / 3, s), np.log),
    "between": Prior(
        lambda n, s: pm.Uniform(n, 0.5, 2, shape=s),
        lambda r, s: r.uniform(0.5, 2, s),
        lambda x: special.logit((x - 0.5) / 1.5),
    ),
    "correlation": Prior(
        lambda n, s: pm.Uniform(n, -0.45, 0.9, shape=s),
        lambda r, s: r.uniform(-0.45, 0.9, s),
        lambda x: special.logit((x + 0.45) / 1.35),
    ),
    "indicator": Prior(lambda n, s: pm.Bernoulli(n, 0.5, shape=s), lambda r, s: 1.0 * (r.random(s) < 0.5)),
    "ordered": Prior(
        lambda n, s: pm.Normal(n, shape=s, transform=ORDERED, initval=np.linspace(-1, 1, s[-1])),
        lambda r, s: np.sort(r.normal(size=s)),
        _log_gaps,
    ),
    "simplex": Prior(
        lambda n, s: pm.Dirichlet(n, np.full(s, 2.0)),
        lambda r, s: r.dirichlet(np.full(s[-1], 2.0), s[:-1]),
        _log_ratios,
    ),
}


class Symbolic:
    """Declares the model in PyMC's present context."""

    math = pt

    def __init__(self, data):
        self.data = data

    def variable(self, name, prior, shape=(1, 1)):
        """Declared without its axes of length 1, as users would."""
        return PRIORS[prior].declare(name, tuple(size for size in shape if size > 1)).reshape(shape)

    def normal(self, name, mean, sd, shape):
        return pm.Normal(name, mean, sd, shape=shape)

    def matrix_normal(self, name, rowchol, colchol, shape):
        if shape[1] == 1:
            return pm.MvNormal(name, np.zeros(shape[0]), (rowchol @ rowchol.mT) * colchol**2)[:, None]
        return pm.MatrixNormal(name, np.zeros(shape), rowchol=rowchol, colchol=colchol)

    def correlation_factor(self, name, size):
        return zz.CorrelationFactor(name, size, eta=2)

    def observe(self, name, evidence):
        evidence.declare(name, self.data[name])


class Simulated:
    """Draws from the prior, by name in `values`, with their `log_weights`. Data that are missing are simulated."""

    math = np

    def __init__(self, data, rng, count):
        self.data, self.rng, self.count = data, rng, count
        self.values, self.log_weights = {}, np.zeros(count)

    def variable(self, name, prior, shape=(1, 1)):
        value = PRIORS[prior].draw(self.rng, (self.count, *shape))
        self.values[name] = PRIORS[prior].unconstrain(value)
        return value

    def normal(self, name, mean, sd, shape):
        self.values[name] = mean + sd * self.rng.normal(size=(self.count, *shape))
        return self.values[name]

    def matrix_normal(self, name, rowchol, colchol, shape):
        self.values[name] = rowchol @ self.rng.normal(size=(self.count, *shape)) @ colchol.mT
        return self.values[name]

    def correlation_factor(self, name, size):
        """From partial correlations, as by Lewandowski, Kurowicka and Joe (2009)."""
        rows, columns = np.tril_indices(size, -1)
        concentration = 2 + (size - 2 - columns) / 2
        shares = self.rng.beta(concentration, concentration, (self.count, rows.size))
        self.values[f"{name}_partial"] = special.logit(shares)
        factor = np.zeros((self.count, size, size))
        for row, column, share in zip(rows, columns, shares.T, strict=True):
            factor[:, row, column] = (2 * share - 1) * np.sqrt(1 - (factor[:, row] ** 2).sum(1))
        return factor + np.eye(size) * np.sqrt(1 - (factor**2).sum(2, keepdims=True))

    def observe(self, name, evidence):
        if name not in self.data:
            self.data[name] = evidence.simulate(self.rng)
        self.log_weights += evidence.weigh(self.rng, self.data[name])


class Evidence(NamedTuple):
    """An observed variable."""

    declare: Callable  # (name, data), in PyMC
    simulate: Callable  # (rng) -> data, given the first draw
    weigh: Callable  # (rng, data) -> the logarithm of each draw's likelihood, or of an unbiased estimate of it
