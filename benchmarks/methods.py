"""All methods of `sample` side by side: effective draws a second of processor time, set-up and tuning included.

The figure is that of the worst of 16 coordinates. A run with fewer than 100 effective draws is "slow".
"""

import argparse
import time

import arviz as az
import numpy as np
import scipy.sparse
from targets import autoregressive, compound_symmetric, phylogenetic
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz
from pymc_zigzag.chains.batches import Chain
from pymc_zigzag.chains.costs import draw_cost
from pymc_zigzag.targets.gaussian import unwrap
from pymc_zigzag.transitions.methods import METHODS

NAMES = ("nuts", "hmc", "markovian", "harmonic", "gibbs", "tilting", "auto")
WATCHED = 16
TUNE = 60
MOST_ENTRIES = 4_000_000  # in one run's draws


def targets() -> dict[str, zz.TruncatedGaussian]:
    def centred(shape: int | tuple[int, int], **arguments: object) -> zz.TruncatedGaussian:
        return zz.TruncatedGaussian(np.zeros(shape), **arguments)

    def decaying(size: int, rho: float) -> np.ndarray:
        return rho ** abs(np.subtract.outer(np.arange(size), np.arange(size)))

    unstructured = np.corrcoef(np.random.default_rng(0).normal(size=(100, 200)))
    rising = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(29, 30))
    return {
        "orthant, ρ = 0.5, d = 5": compound_symmetric(5, 0.5).target(),
        "box, d = 30": centred(30, cov=decaying(30, 0.6), lower=0.5, upper=1.5),
        "ordered, d = 30": centred(30, cov=np.eye(30), A=rising, b=0),
        "unstructured orthant, d = 100": centred(100, cov=unstructured, lower=0),
        "the same, above 1": centred(100, cov=unstructured, lower=1),
        "the same, above −3": centred(100, cov=unstructured, lower=-3),
        "orthant, ρ = 0, d = 256": compound_symmetric(256, 0).target(),
        "orthant, ρ = 0.9, d = 256": compound_symmetric(256, 0.9).target(),
        "orthant, ρ = 0.99, d = 256": compound_symmetric(256, 0.99).target(),
        "orthant, ρ = 0.9, d = 1,024": compound_symmetric(1024, 0.9).target(),
        "200 rows of 4, ρ = 0.95": centred((200, 4), cov=0.95 + 0.05 * np.eye(4), lower=0),
        "sparse AR(1), ρ = 0.99, d = 1,000": centred(1000, precision=autoregressive(1000, 0.99), lower=0),
        "phylogenetic probit, 100 × 8": phylogenetic(taxa=100, binary=8).target(),
    }


def measure(target: zz.TruncatedGaussian, method: str, seconds: float) -> str:
    """The figure for a run whose draws take about this long, as text."""
    most = MOST_ENTRIES // int(np.prod(target.shape))
    draws = 50
    shortest = None
    while True:
        began = time.process_time()
        try:
            run = zz.sample(target, draws, method, tune=TUNE, chains=1, random_seed=1, progressbar=False)
        except ValueError:
            return "refuses"
        spent = time.process_time() - began
        shortest = shortest or spent
        if spent - shortest > seconds / 2 or draws >= most or spent > 2 * seconds:
            break
        draws = min(int(draws * np.clip(seconds / max(spent - shortest, shortest / 4), 2, 100)), most)
    x = run.posterior["x"].to_numpy().reshape(draws, -1)
    ess = min(float(az.ess(column[None], method="mean")) for column in x.T[:: max(x.shape[1] // WATCHED, 1)])
    figure = f"{float(f'{ess / spent:.2g}'):,.0f}" if ess >= 100 else "slow"
    return f"{figure} ({run.posterior.attrs['method']})" if method == "auto" else figure


def check_cost(target: zz.TruncatedGaussian, method: str, seconds: float) -> str:
    """A draw's nanoseconds over the cost that `auto` expects of it, as text."""
    chain = Chain(unwrap(target), METHODS[method](), np.random.default_rng(1))
    list(chain.batches(13, tune=True))
    viewed = chain.transition.view(chain.state.frame, chain.target)
    expected = 0.0
    began = time.process_time()
    for batch in chain.batches(10**9, tune=False):
        expected += len(batch.x) * draw_cost(method, viewed, batch.stats["zigzag_events"].mean())
        if time.process_time() - began > seconds / 10:
            break
    return f"{1e9 * (time.process_time() - began) / expected:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0, help="for each run")
    parser.add_argument("--methods", nargs="+", default=NAMES)
    parser.add_argument("--costs", action="store_true", help="check the costs by which `auto` chooses, instead")
    options = parser.parse_args()
    cell, methods = (check_cost, ("hmc", "harmonic", "gibbs")) if options.costs else (measure, options.methods)
    for method in methods:  # compile
        cell(zz.TruncatedGaussian(np.zeros((8, 2)), cov=np.eye(2), lower=0), method, 0)
        cell(compound_symmetric(50, 0.9).target(), method, 0)
    print(f"| target | {' | '.join(methods)} |\n" + "| --- " * (1 + len(methods)) + "|")
    for name, target in targets().items():
        print(f"| {name} | {' | '.join(cell(target, method, options.seconds) for method in methods)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
