"""From a seed to a model."""

import numpy as np

from tiny_models import means, noises, outcomes

SHAPES = [(8, 1), (10, 1), (7, 1), (6, 2), (7, 2), (6, 3), (6, 4)]


class Design:
    """The shape of the latent table, and the source of all choices, which are the same in every world."""

    def __init__(self, seed, shape=None):
        self.rng = np.random.default_rng(seed)
        self.shape = self.rows, self.columns = shape or self.pick(SHAPES)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def covariates(self, count):
        return self.rng.normal(size=(self.rows, count))

    def kinship_root(self):
        return np.linalg.cholesky(0.7 ** abs(np.arange(self.rows)[:, None] - np.arange(self.rows)))


def hidden_model(seed):
    """One that is written with PyMC's own probit or tobit distributions."""
    pick = Design([seed, 1]).pick
    noise, outcome = (
        pick([noises.unit, noises.scaled, noises.uneven]),
        pick([outcomes.binary, outcomes.ordinal, outcomes.censored]),
    )
    return tiny_model(seed, noise=noise, outcome=outcome, spelling="hidden")


def tiny_model(seed, shape=None, terms=None, noise=None, outcome=None, spelling=None):
    """A function of a world, which returns words on the model. The seed chooses all that is not given."""

    def build(world):
        design = Design(seed, shape)
        chosen = terms or dict.fromkeys(design.pick(means.TERMS) for _ in range(design.pick([1, 2, 2])))
        mean = sum(term(world, design) for term in chosen) + np.zeros(design.shape)
        spread = noise or design.pick(noises.kinds(design))
        latent = outcomes.Latent(design, mean, spread(world, design))
        latent.spelling = spelling or latent.spelling
        seen = outcome or design.pick(outcomes.kinds(design, latent.noise))
        world.observe("y", seen(world, design, latent))
        parts = ", ".join(part.__name__ for part in (*chosen, spread, seen))
        return f"{design.rows} x {design.columns}, {parts}, {latent.spelling}"

    return build
