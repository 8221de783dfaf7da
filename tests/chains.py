"""A step on its own, without the cost of `pm.sample`."""

import numpy as np


def chain(step, point, draws, tune=0, chains=2):
    """Chains of a step on its own, as (chain, draw, ...) by name."""
    points = []
    for seed in range(chains):
        step.set_rng(seed)
        now = point
        for i in range(-tune, draws):
            step.tune = i < 0
            now = step.step(now)[0]
            points += [now] * (i >= 0)
    return {name: np.reshape([p[name] for p in points], (chains, draws, *np.shape(point[name]))) for name in point}
