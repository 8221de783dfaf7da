"""The spread of a latent table about its mean. Each kind takes a world and a `Design`."""

from typing import Any, NamedTuple

import numpy as np

from tiny_models.means import LOCATIONS


class Noise(NamedTuple):
    """Independent entries have an `sd`. Otherwise each row has a `cov`, or its factor `chol`."""

    sd: Any = None
    chol: Any = None
    cov: Any = None
    weights: Any = None  # a column, whose roots divide the rows
    rowchol: Any = None  # between rows

    def factor(self, design):
        """In NumPy: by draw and row, a row's Cholesky factor."""
        if self.sd is not None:
            factor = (self.sd * np.ones((1, *design.shape)))[..., None] * np.eye(design.columns)
        else:
            factor = np.linalg.cholesky(self.cov) if self.chol is None else self.chol
            factor = (factor * np.ones((1, 1, 1)))[:, None]
        return factor if self.weights is None else factor / np.sqrt(self.weights)[..., None]


def unit(world, design):
    return Noise(sd=1.0)


def scaled(world, design):
    shape = 1, design.pick([1, design.columns])
    return Noise(sd=world.variable("sd", design.pick(["log-normal", "gamma", "between"]), shape))


def uneven(world, design):
    return Noise(sd=world.math.exp(0.3 * world.variable("spread", "normal") * design.covariates(1)))


def heavy(world, design):
    weights = world.variable("weights", "gamma", (design.rows, 1))
    if design.columns == 1:
        return Noise(sd=weights**-0.5)
    return Noise(chol=world.correlation_factor("R", design.columns), weights=weights)


def exchangeable(world, design):
    rho = world.variable("rho", "correlation") * 2 / max(design.columns - 1, 2)
    return Noise(cov=rho + (1 - rho) * np.eye(design.columns))


def correlated(world, design):
    sd = world.variable("sd", "log-normal", (design.columns, 1)) if design.pick([True, False]) else 1.0
    return Noise(chol=sd * world.correlation_factor("R", design.columns))


def factors(world, design):
    loadings = world.variable("factor_loadings", design.pick(LOCATIONS), (design.columns, 1))
    own = world.variable("own_sd", "between", (1, design.columns)) if design.pick([True, False]) else 1.0
    return Noise(cov=loadings @ loadings.mT + own**2 * np.eye(design.columns))


def related(world, design):
    chol = world.correlation_factor("R", design.columns) if design.columns > 1 else np.eye(1)
    return Noise(chol=chol, rowchol=design.kinship_root())


def kinds(design):
    alone = [unit, unit, scaled, uneven, heavy, related]
    return alone + [exchangeable, correlated, correlated] * (design.columns > 1) + [factors] * 6 * (design.columns > 3)
