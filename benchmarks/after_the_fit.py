"""The time of `probabilities` and `sample_given`, as shares of the time that the model's fit took in the same run."""

import argparse
import functools
import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_zigzag as zz

TERMS = 5


class Problem(NamedTuple):
    given: np.ndarray  # the data with some outcomes unknown
    redraw: tuple[str, ...] = ()


def simulate(rows: int, items: int, correlation: float = 0.4) -> tuple[Any, np.ndarray]:
    """A model's mean, and latents that follow it."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, TERMS))
    noise = rng.multivariate_normal(np.zeros(items), correlation + (1 - correlation) * np.eye(items), rows)
    return x @ pm.Normal("beta", shape=(TERMS, items)), x @ rng.normal(0, 0.4, (TERMS, items)) + noise


def first_items(outcomes: np.ndarray) -> np.ndarray:
    return np.where(np.arange(outcomes.shape[1]) < outcomes.shape[1] / 2, outcomes, np.nan)


def binary(rows: int) -> Problem:
    mean, latent = simulate(rows, 1)
    zz.Threshold("y", pm.Normal("z", mean[:, 0]), observed=latent[:, 0] > 0)
    return Problem(np.where(np.arange(rows) % 2, latent[:, 0] > 0, np.nan))


def groups(rows: int) -> Problem:
    mean, latent = simulate(rows, 1)
    group = np.arange(rows) // 10
    outcomes = latent[:, 0] + np.random.default_rng(2).normal(0, 0.7, rows)[group] > 0
    effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=int(group.max()) + 1)
    zz.Threshold("y", pm.Normal("z", mean[:, 0] + effect[group]), observed=outcomes)
    return Problem(np.where(np.arange(rows) % 10 < 3, outcomes, np.nan), ("effect",))


def probit(rows: int, items: int) -> Problem:
    mean, latent = simulate(rows, items)
    zz.MultivariateProbit("y", mean, chol=zz.CorrelationFactor("R", items), observed=latent > 0)
    return Problem(first_items(latent > 0))


def ordinal(rows: int) -> Problem:
    mean, latent = simulate(rows, 3)
    codes = np.searchsorted([-1.2, -0.4, 0.4, 1.2], latent)
    cuts = pm.Normal("cuts", [-1, -0.5, 0.5, 1], transform=pm.distributions.transforms.ordered)
    zz.MultivariateProbit("y", mean, chol=zz.CorrelationFactor("R", 3), cutpoints=cuts, observed=codes)
    return Problem(first_items(codes))


def censored(rows: int) -> Problem:
    mean, latent = simulate(rows, 3)
    chol = pm.HalfNormal("sd", shape=(3, 1)) * zz.CorrelationFactor("R", 3)
    zz.CensoredMvNormal("y", mean, chol=chol, lower=0, observed=latent.clip(0))
    return Problem(first_items(latent.clip(0)))


def utilities(rows: int, items: int, is_correlated: bool) -> tuple[Any, np.ndarray]:
    """Each alternative has its own covariates, and all share the coefficients."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, items, TERMS))
    x -= x.mean(1, keepdims=True)
    mean = pm.ZeroSumNormal("appeal", shape=items) + x @ pm.Normal("beta", shape=TERMS)
    nest = np.zeros((items, items))
    nest[0, 1] = nest[1, 0] = is_correlated
    latent = x @ rng.normal(0, 0.4, TERMS) + rng.multivariate_normal(np.zeros(items), np.eye(items) + 0.5 * nest, rows)
    if is_correlated:
        return pm.MvNormal("z", mean, np.eye(items) + pm.Uniform("rho", -1, 1) * nest), latent
    return pm.Normal("z", mean), latent


def choice(rows: int, items: int, is_correlated: bool) -> Problem:
    utility, latent = utilities(rows, items, is_correlated)
    zz.Choice("y", utility, observed=latent.argmax(1))
    return Problem(np.where(np.arange(rows) % 2, latent.argmax(1), np.nan))


def ranking(rows: int) -> Problem:
    utility, latent = utilities(rows, 4, is_correlated=False)
    places = (-latent).argsort(1).argsort(1)
    zz.Ranking("y", utility, observed=places)
    return Problem(np.where(places < 1, places, np.nan))


MODELS: dict[str, Callable[[int], Problem]] = {
    "binary": binary,
    "groups": groups,
    "probit-4": functools.partial(probit, items=4),
    "ordinal-3": ordinal,
    "censored-3": censored,
    "choice-3": functools.partial(choice, items=3, is_correlated=True),
    "choice-5": functools.partial(choice, items=5, is_correlated=True),
    "independent-choice-5": functools.partial(choice, items=5, is_correlated=False),
    "ranking-4": ranking,
}


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def measure(name: str, rows: int, draws: int, cores: int | None) -> None:
    with pm.Model() as model:
        given, redraw = MODELS[name](rows)
        kept = [rv.name for rv in model.free_RVs if rv.name not in ("z", "y_latent")]
        began = time.perf_counter()
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(draws // 2, chains=2, cores=cores, var_names=kept, random_seed=1, **quiet)
        fit = time.perf_counter() - began
        options = {"redraw": redraw, "progressbar": False}
        calls = [
            lambda: zz.probabilities(idata, "y", **options),
            lambda: zz.probabilities(idata, "y", given=given, **options),
            lambda: zz.sample_given(idata, {"y": given}, random_seed=1, **options),
        ]
        print(f"| {name} | {fit:.1f} |", *(f"{seconds(call) / fit:.2f} |" for call in calls), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--cores", type=int, help="for the fit; NUMBA_NUM_THREADS limits the other calls")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| model | fit, in seconds | marginal probabilities | given some outcomes | `sample_given` |")
    print("| --- | --- | --- | --- | --- |")
    for name in options.models:
        measure(name, options.rows, options.draws, options.cores)


if __name__ == "__main__":
    main()
