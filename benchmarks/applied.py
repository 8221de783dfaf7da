"""Effective draws a second on applied models, beside nutpie on the best spelling that needs no package.

    python benchmarks/applied.py [--step NAME] [NAME ...]        (needs PyMC 6)

Ours is a bare `pm.sample()`, or `ZigzagGibbs()` where the model is plain PyMC. Both sides run two chains, one after the
other, on one thread. The clock covers tuning and sampling, but not compilation. The figure is the smallest bulk ESS.
"""

import argparse
import logging
from time import perf_counter
from typing import NamedTuple

import applied_models
import arviz as az
import field_models
import numpy as np
import nutpie
import pymc as pm
import written_models
from applied_models import Pair
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz

DEFINED = vars(applied_models) | vars(field_models) | vars(written_models)
MODELS = {name.removeprefix("model_"): make for name, make in DEFINED.items() if name.startswith("model_")}
CONVERGED = 1.05  # R-hat; a ratio to a run beyond it is left out of the mean
QUIET = {
    "cores": 1,
    "var_names": ["theta"],
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}


class Fit(NamedTuple):
    rate: float  # the smallest effective draws a second
    r_hat: float  # the largest
    means: np.ndarray
    variances: np.ndarray  # of the means


def summarise(theta: np.ndarray, seconds: float) -> Fit:
    columns = np.moveaxis(theta, -1, 0)
    ess = np.array([float(az.ess(column)) for column in columns])
    r_hat = max(float(az.rhat(column)) for column in columns)
    return Fit(ess.min() / seconds, r_hat, theta.mean((0, 1)), theta.var((0, 1)) / ess)


def ours(pair: Pair, step_name: str | None, draws: int) -> Fit:
    with pm.Model():
        pair.ours()
        step_name = step_name or ("ZigzagGibbs" if pair.ours is pair.rival else None)
        step = getattr(zz, step_name)() if step_name else None
        pm.sample(5, tune=5, chains=1, step=step, **QUIET)
        posterior = pm.sample(draws, tune=500, chains=2, step=step, **QUIET).posterior
    return summarise(posterior["theta"].to_numpy(), posterior.attrs["sampling_time"])


def rival(pair: Pair, draws: int) -> Fit:
    with pm.Model() as model:
        pair.rival()
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
    began = perf_counter()
    trace = nutpie.sample(compiled, draws=draws, tune=400, chains=2, cores=1, seed=1, progress_bar=False)
    return summarise(trace.posterior["theta"].to_numpy(), perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(MODELS)}; by default all")
    parser.add_argument("--step", help="one of our steps, in place of the default")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    pairs = {name: MODELS[name]() for name in options.names or MODELS}
    ratios = []
    for name, pair in pairs.items():
        mine = ours(pair, options.step, options.draws)
        if pair.rival is None:
            print(f"{name}: {mine.rate:.1f} a second (R-hat {mine.r_hat:.3f})", flush=True)
            continue
        theirs = rival(pair, options.draws)
        ratio = mine.rate / theirs.rate
        ratios += [ratio] * (theirs.r_hat < CONVERGED)
        gap = (abs(mine.means - theirs.means) / np.sqrt(mine.variances + theirs.variances)).max()
        print(
            f"{name}: {mine.rate:.1f} a second (R-hat {mine.r_hat:.3f}), "
            f"nutpie {theirs.rate:.1f} ({theirs.r_hat:.3f}), {ratio:.2f} times; "
            f"means within {gap:.1f} standard errors",
            flush=True,
        )
    print(f"Geometric mean: {np.exp(np.log(ratios).mean()):.2f} times nutpie, on {len(ratios)} models")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
