"""Effective draws a second for a whole multivariate probit, beside nutpie on the GHK parameterisation.

GHK has no walls, and is the best that PyMC offers without this package. Each side runs one chain on one thread. The
clock covers tuning and sampling, but not compilation. The figure is the worst coefficient's or correlation's.
"""

import argparse
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import six_cities
from phylogenetic_probit import effective_sizes


def simulate(rows: int, answers: int) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and three covariates, and correlations from two factors."""
    rng = np.random.default_rng(answers)
    x = np.dstack([np.ones((rows, answers)), rng.normal(size=(rows, answers, 3))])
    loadings = 0.6 * rng.normal(size=(answers, 2))
    noise = rng.normal(size=(rows, 2)) @ loadings.T + rng.normal(size=(rows, answers))
    return x, (x @ [-0.3, 0.5, -0.4, 0.2] + noise / np.sqrt(1 + (loadings**2).sum(1)) > 0).astype(int)


def parameters(x: np.ndarray) -> tuple[Any, Any]:
    """The latent means and the correlations' Cholesky factor, in the current model."""
    beta, chol = pm.Normal("beta", 0, 2, shape=x.shape[-1]), six_cities.correlation_factor("R", x.shape[1])
    pm.Deterministic("theta", pt.concatenate([beta, (chol @ chol.T)[np.tril_indices(x.shape[1], -1)]]))
    return (x.reshape(-1, x.shape[-1]) @ beta).reshape(x.shape[:2]), chol


def timed(run: Callable[[], Any]) -> tuple[np.ndarray, float]:
    began = perf_counter()
    theta = run().posterior["theta"].to_numpy()
    seconds = perf_counter() - began
    return theta, effective_sizes(theta).min() / seconds


def peer(x: np.ndarray, y: np.ndarray, draws: int) -> tuple[np.ndarray, float]:
    """Each latent is a quantile u of its truncated law, given those before it."""
    with pm.Model() as model:
        (mean, chol), (rows, answers) = parameters(x), y.shape
        u, signs, noise = pm.Uniform("u", shape=(answers - 1, rows)), 2.0 * y - 1, []
        for j in range(answers):
            centre = mean[:, j] + (
                chol[j, :j] @ pt.stack(noise) if j > 3 else sum(chol[j, k] * noise[k] for k in range(j))
            )
            mass = 0.5 * pt.erfc(-signs[:, j] * centre / (chol[j, j] * 2**0.5))
            pm.Potential(f"mass{j}", pt.log(mass).sum())
            if j < answers - 1:
                noise.append(signs[:, j] * 2**0.5 * pt.erfcinv(2 * u[j] * mass))
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
    return timed(lambda: nutpie.sample(compiled, draws=draws, tune=400, chains=1, seed=1, progress_bar=False))


def ours(x: np.ndarray, y: np.ndarray, draws: int, step_class: type) -> tuple[np.ndarray, float]:
    settings = {
        "chains": 1,
        "var_names": ["theta"],
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with pm.Model() as model:
        mean, chol = parameters(x)
        zz.MultivariateProbit("y", mean, chol=chol, observed=y)
        steps = [step_class()]
        if rest := [value for value in model.value_vars if value not in steps[0].vars]:
            steps.append(pm.NUTS(rest))
        pm.sample(10, tune=10, step=steps, **settings)
        return timed(lambda: pm.sample(draws, tune=400, step=steps, **settings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("answers", type=int, nargs="*", default=[4, 10, 20], help="in a row; 4 is Six Cities")
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for answers in options.answers:
        x, y = six_cities.data() if answers == 4 else simulate(500, answers)
        reference, unit = peer(x, y, options.draws)
        print(f"{len(y)} rows of {answers}: nutpie on GHK gives {unit:.1f} effective draws a second", flush=True)
        for step_class in (zz.ZigzagSplitHMC, zz.ZigzagNUTS):
            theta, rate = ours(x, y, options.draws, step_class)
            noise = np.sqrt(sum(t.var((0, 1)) / effective_sizes(t) for t in (theta, reference)))
            gap = (abs(theta.mean((0, 1)) - reference.mean((0, 1))) / noise).max()
            print(
                f"  {step_class.__name__}: {rate:.1f}, {rate / unit:.2f} times; means within {gap:.1f} standard errors",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
