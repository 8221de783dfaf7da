"""A long run of the default step, against importance sampling from the prior."""

import warnings
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor
from pymc.sampling import mcmc
from pymc.step_methods.compound import CompoundStep
from sweeping import start_of

import pymc_zigzag as zz
from tiny_models.worlds import Simulated, Symbolic

MOST_ERRORS = 4.5
LEAST_ESS = 200
_BATCH = 20_000
_MOST_BATCHES = 25
_TUNE = 300


class Verdict(NamedTuple):
    words: str  # on the model
    errors: float  # the largest gap, in standard errors
    where: str
    ess: float  # the smallest
    reference_ess: float

    @property
    def passed(self):
        return self.errors < MOST_ERRORS and self.ess > LEAST_ESS


def declared(build):
    """The model, words on it, and its data."""
    first = Simulated({}, np.random.default_rng(0), 1)
    with np.errstate(all="ignore"):
        build(first)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*category 0 unused")
        warnings.filterwarnings("ignore", ".*will be automatically imputed")
        return model, build(Symbolic(first.data)), first.data


def reference(build, data, wanted_ess, seed):
    """Draws by name, and their weights."""
    rng, worlds = np.random.default_rng([seed, 99]), []
    for _ in range(max(_MOST_BATCHES, wanted_ess // 400)):
        worlds.append(Simulated(data, rng, _BATCH))
        with np.errstate(all="ignore"):
            build(worlds[-1])
        logs = np.nan_to_num(np.concatenate([world.log_weights for world in worlds]), nan=-np.inf, neginf=-np.inf)
        weights = np.exp(logs - logs.max())
        if weights.sum() ** 2 > wanted_ess * (weights**2).sum():
            break
    kept = weights > 1e-6 * weights.mean()
    values = {name: np.concatenate([world.values[name] for world in worlds])[kept] for name in worlds[0].values}
    return values, weights[kept] / weights[kept].sum()


def run(model, draws, seed):
    """One chain in PyMC's transformed space, without the cost of `pm.sample`."""
    point = start_of(model)
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        ours = zz.ZigzagGibbs()
        given, assigned = mcmc.assign_step_methods(model, ours)
        step = mcmc.instantiate_steppers(model, steps=given, selected_steps=assigned, initial_point=point)
    members = step if isinstance(step, list) else [step]
    for member, rng in zip(members, np.random.default_rng(seed).spawn(len(members)), strict=True):
        member.set_rng(rng) if hasattr(member, "set_rng") else member.setup_chain(rng, _TUNE, draws)
    step, points = CompoundStep(members), []
    for i in range(-_TUNE, draws):
        if i == 0:
            step.stop_tuning()
        point = step.step(point)[0]
        points.append(point)
    names = {value.name: rv.name for rv, value in model.rvs_to_values.items() if value.name in point}
    return {name: np.array([point[key] for point in points[_TUNE:]]) for key, name in names.items()}


def judge(build, draws=6000, seed=1):
    """Locations and spreads are compared through bounded functions, whose standard errors can be trusted."""
    model, words, data = declared(build)
    values, weights = reference(build, data, 2 * draws, seed)
    chain = run(model, draws, seed)
    worst, least = (0.0, ""), np.inf
    for name, theirs in values.items():
        theirs, ours = theirs.reshape(weights.size, -1), chain[name].reshape(draws, -1)
        centre = weights @ theirs
        sd = np.sqrt(weights @ (theirs - centre) ** 2)
        theirs, ours = np.tanh((theirs - centre) / (2 * sd)), np.tanh((ours - centre) / (2 * sd))
        for power in (1, 2):
            right = weights @ theirs**power
            noise = weights**2 @ (theirs**power - right) ** 2
            for j, column in enumerate(ours.T**power):
                ess = min(float(az.ess(column[None], method="mean")), 3 * draws) if np.ptp(column) > 1e-9 else 1.0
                gap = abs(column.mean() - right[j]) / np.sqrt(column.var() / ess + noise[j])
                worst, least = max(worst, (gap, f"{name}[{j}], power {power}")), min(least, ess)
    return Verdict(words, *worst, least, 1 / (weights**2).sum())
