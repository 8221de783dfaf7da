"""What is seen of a latent table. The likelihood is estimated without bias, as by Geweke, Hajivassiliou and Keane."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

import pymc_zigzag as zz
from tiny_models.worlds import Evidence

LIMIT = -0.2  # of detection


def log_chances(rng, mean, factor, lower, upper):
    """Of each row's box, summed for each draw. Where two bounds meet it is a density."""
    noise, total = [], 0.0
    for j in range(mean.shape[-1]):
        centre = mean[..., j] + sum(factor[..., j, i] * noise[i] for i in range(j))
        sd, is_exact = factor[..., j, j], lower[..., j] == upper[..., j]
        a, b = (lower[..., j] - centre) / sd, (upper[..., j] - centre) / sd
        side = np.where(a > 0, -1, 1)  # lower tails keep their digits
        start, end = ndtr(side * a), ndtr(side * b)
        total = total + np.where(is_exact, -(a**2) / 2 - np.log(sd), np.log(abs(end - start)))
        if j + 1 < mean.shape[-1]:
            noise.append(np.where(is_exact, a, side * ndtri(start + rng.random(a.shape) * (end - start))))
    return total.sum(1)


class Latent:
    """A table with this mean and `Noise`."""

    def __init__(self, design, mean, noise):
        self.design, self.mean, self.noise = design, mean, noise
        self.spelling = design.pick(["ours", "own", "added", "plain"])
        self.missing = design.rng.random(design.shape) < design.pick([0, 0, 0.2])

    def thin(self, kept):
        """Hide all but about so many entries, lest the weights be too uneven."""
        self.missing |= self.design.rng.random(self.design.shape) > kept / self.missing.size

    def masked(self, values):
        return np.ma.masked_array(values, self.missing) if self.missing.any() else values

    def parameters(self):
        """For our multivariate distributions."""
        noise, found = self.noise, {}
        if noise.sd is not None:
            found["chol"] = (pt.as_tensor(noise.sd) * np.ones((1, self.design.columns)))[..., None]
            found["chol"] = pt.squeeze(found["chol"], 0) if found["chol"].type.shape[0] == 1 else found["chol"]
            found["chol"] = found["chol"] * np.eye(self.design.columns)
        elif noise.cov is not None:
            found["cov"] = noise.cov
        else:
            found["chol"] = noise.chol if noise.weights is None else noise.chol / pt.sqrt(noise.weights)[..., None]
        return found if noise.rowchol is None else found | {"rowcov": noise.rowchol @ noise.rowchol.T}

    def variable(self):
        noise, shape = self.noise, self.design.shape
        if self.spelling == "added" and noise.rowchol is None and noise.cov is None:
            raw = pm.Normal("z", shape=shape)
            if noise.sd is not None:
                return self.mean + noise.sd * raw
            return self.mean + raw @ noise.chol.T / (1 if noise.weights is None else pt.sqrt(noise.weights))
        if noise.rowchol is not None:
            return pm.MatrixNormal("z", self.mean, rowchol=noise.rowchol, colchol=noise.chol)
        if noise.sd is not None:
            return pm.Normal("z", self.mean, noise.sd, shape=shape)
        return pm.MvNormal("z", self.mean, **self.parameters(), shape=shape)

    def draw(self, rng):
        white = rng.normal(size=self.design.shape)
        white = white if self.noise.rowchol is None else self.noise.rowchol @ white
        return self.mean[0] + (self.noise.factor(self.design)[0] @ white[..., None])[..., 0]

    def in_box(self, rng, lower, upper):
        lower, upper = np.where(self.missing, -np.inf, lower), np.where(self.missing, np.inf, upper)
        factor = self.noise.factor(self.design)
        if self.noise.rowchol is None:
            return log_chances(rng, self.mean, factor, lower, upper)
        mean, lower, upper = (table.reshape(-1, 1, self.missing.size) for table in (self.mean, lower, upper))
        return log_chances(rng, mean, np.kron(self.noise.rowchol, factor), lower, upper)

    def in_cone(self, rng, differences):
        """Where each row's matrix of `differences` gives positive numbers."""
        root = differences @ self.noise.factor(self.design)
        mean = (differences @ self.mean[..., None])[..., 0]
        sides = np.zeros(mean.shape[1:]), np.full(mean.shape[1:], np.inf)
        return log_chances(rng, mean, np.linalg.cholesky(root @ root.mT), *sides)


def _with_cutpoints(world, latent, cuts):
    """`cuts` is a row."""

    def cells(codes):
        edges = world.math.concatenate([cuts[..., :1] - np.inf, cuts, cuts[..., :1] + np.inf], axis=-1)[..., 0, :]
        return edges[..., codes], edges[..., codes + 1]

    def declare(name, codes):
        observed = np.where(latent.missing, np.nan, codes)
        if latent.spelling == "ours":
            zz.MultivariateProbit(name, latent.mean, **latent.parameters(), cutpoints=cuts[0], observed=observed)
        elif latent.spelling == "hidden" and cuts.shape[-1] == 1:
            p = pm.math.invprobit((latent.mean - cuts) / latent.noise.sd)
            pm.Bernoulli(name, p, observed=latent.masked(codes))
        elif latent.spelling == "hidden":
            sd = pt.as_tensor(latent.noise.sd)
            pm.OrderedProbit(
                name, pt.as_tensor(latent.mean), cuts[0], sd, compute_p=False, observed=latent.masked(codes)
            )
        elif latent.spelling == "plain":
            z, (lower, upper) = latent.variable(), cells(codes)
            pm.Potential(name, pt.switch(((z > lower) & (z < upper))[~latent.missing], 0, -np.inf))
        else:
            zz.Threshold(name, latent.variable(), cutpoints=cuts[0], observed=observed)

    return Evidence(
        declare,
        lambda rng: np.digitize(latent.draw(rng), np.reshape(cuts, (-1, cuts.shape[-1]))[0]),
        lambda rng, codes: latent.in_box(rng, *cells(codes)),
    )


def binary(world, design, latent):
    latent.thin(18)
    return _with_cutpoints(world, latent, np.zeros((1, 1)))


def ordinal(world, design, latent):
    latent.thin(11)
    kind = design.pick(["fixed", "ordered", "ordered", "gaps", "shares"])
    if kind == "fixed":
        cuts = np.array([[-0.4, 0.7]])
    elif kind == "ordered":
        cuts = world.variable("cuts", "ordered", (1, design.pick([2, 3])))
    elif kind == "gaps":
        cuts = world.variable("gaps", "gamma", (1, 2)) @ np.triu(np.ones((2, 3)), 1) - 0.8
    else:
        cuts = 2 * world.variable("shares", "simplex", (1, 3)) @ np.triu(np.ones((3, 3)), 1) - 0.8
    return _with_cutpoints(world, latent, cuts)


def censored(world, design, latent):
    latent.thin(7)

    def declare(name, records):
        if latent.spelling == "hidden":
            pm.Censored(
                name, pm.Normal.dist(latent.mean, latent.noise.sd), LIMIT, None, observed=latent.masked(records)
            )
            return
        observed = np.where(latent.missing, np.nan, records)
        zz.CensoredMvNormal(name, latent.mean, **latent.parameters(), lower=LIMIT, observed=observed)

    return Evidence(
        declare,
        lambda rng: np.maximum(latent.draw(rng), LIMIT),
        lambda rng, records: latent.in_box(rng, np.where(records > LIMIT, records, -np.inf), records),
    )


def choice(world, design, latent):
    unit = np.eye(design.columns)
    return Evidence(
        lambda name, chosen: zz.Choice(name, latent.variable(), observed=chosen),
        lambda rng: latent.draw(rng).argmax(1),
        lambda rng, chosen: latent.in_cone(rng, np.array([np.delete(unit[i] - unit, i, 0) for i in chosen])),
    )


def ranking(world, design, latent):
    unit = np.eye(design.columns)
    return Evidence(
        lambda name, order: zz.Ranking(name, latent.variable(), observed=np.argsort(order)),
        lambda rng: np.argsort(-latent.draw(rng)),
        lambda rng, order: latent.in_cone(rng, unit[order[:, :-1]] - unit[order[:, 1:]]),
    )


def kinds(design, noise):
    has_alternatives = design.columns > 1 and noise.rowchol is None
    ranked = has_alternatives and design.columns < 4
    return [binary, binary, binary, ordinal, ordinal, censored] + [choice] * has_alternatives + [ranking] * ranked
