"""The cost of an event, on one thread: beside the textbook loop, inside `pm.sample`, and as targets grow."""

import argparse
import functools
import logging
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import targets
from textbook import textbook
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz


def nanoseconds(run: Callable[[], int]) -> float:
    """The least of three, for each thing that `run` counts."""
    costs = []
    for _ in range(3):
        began, count = perf_counter(), run()
        costs.append(1e9 * (perf_counter() - began) / count)
    return min(costs)


def inside_pymc(case: targets.Case, step_class: type, draws: int) -> tuple[float, np.ndarray]:
    """Nanoseconds an event after tuning, with PyMC's own work, and the last draw."""
    covariances, marks = [np.linalg.inv(factor) for factor in case.factors], []
    with pm.Model():
        if len(covariances) == 1:
            z = pm.MvNormal("z", case.mean, cov=covariances[0])
        else:
            rows, columns = covariances
            z = pm.MatrixNormal("z", case.mean.reshape(len(rows), -1), rowcov=rows, colcov=columns)
        pm.Potential("walls", pt.switch((z.ravel() > case.lower) & (z.ravel() < case.upper), 0, -np.inf))
        settings = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(
            draws, tune=13, step=step_class(), callback=lambda **_: marks.append(perf_counter()), **settings
        )
    events = int(idata.sample_stats["zigzag_events"][0, 1:].sum())
    return 1e9 * (marks[-1] - marks[-draws]) / events, idata.posterior["z"].to_numpy()[0, -1].ravel()


def dense(name: str, case: targets.Case, time: float, draws: int) -> None:
    markovian, _ = inside_pymc(case, zz.MarkovianZigzag, draws)
    nuts, x = inside_pymc(case, zz.ZigzagNUTS, draws)
    target, p = case.target(), np.random.default_rng(1).laplace(size=x.size)
    plain = functools.partial(
        textbook, case.mean, functools.reduce(np.kron, case.factors), case.lower, case.upper, x, p
    )
    # Rounding differences grow along a trajectory, so the ends are compared early.
    error = abs(zz.hamiltonian_zigzag(target, x, p, 0.2)[0] - plain(0.2)[0]).max()
    unit, cost = (
        nanoseconds(lambda: plain(time / 10)[2]),
        nanoseconds(lambda: zz.hamiltonian_zigzag(target, x, p, time)[2]),
    )
    print(
        f"| {name} | {cost:.0f} | {unit / cost:.1f} | {nuts / cost:.2f} | {markovian / cost:.2f} | {error:.0e} |",
        flush=True,
    )


def sparse(size: int, time: float) -> float:
    target, rng = (
        zz.TruncatedGaussian(np.zeros(size), targets.autoregressive(size, 0.9), lower=0),
        np.random.default_rng(1),
    )
    x, p, _ = zz.hamiltonian_zigzag(target, rng.uniform(0.5, 1.5, size), rng.laplace(size=size), 0.2)
    return nanoseconds(lambda: zz.hamiltonian_zigzag(target, x, p, time)[2])


def rows(count: int, method: str, threads: int) -> str:
    """A draw's microseconds for each row of four probit latents, and the peak kilobytes for each."""
    signs = np.random.default_rng(1).random((count, 4)) < 0.5
    bounds = {"lower": np.where(signs, 0, -np.inf), "upper": np.where(signs, np.inf, 0)}
    target = zz.TruncatedGaussian(np.zeros((count, 4)), cov=0.5 * np.eye(4) + 0.5, **bounds)
    run = functools.partial(zz.sample, target, method=method, tune=0, chains=1, threads=threads, progressbar=False)
    run(1)
    tracemalloc.start()
    run(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    draws = 1_000_000 // count
    whole, setup = (nanoseconds(lambda n=n: run(n) and count) for n in (draws + 1, 1))
    return f"{(whole - setup) / draws / 1e3:.2f} µs, {peak / count / 1e3:.1f} kB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phylogeny", type=Path, help="a folder with tree.nwk, traits.csv and trait_covariance.csv")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| target | ns an event | times the textbook loop | NUTS / bare | Markovian / bare | error |")
    dense("compound symmetric, d = 256", targets.compound_symmetric(256, 0.9), 1000.0, 200)
    dense("compound symmetric, d = 1,024", targets.compound_symmetric(1024, 0.99), 50.0, 10)
    dense("unstructured, d = 1,024", targets.unstructured(1024), 200.0, 40)
    dense("phylogenetic, Kronecker", targets.phylogenetic(options.phylogeny), 5.0, 4)
    small, large = sparse(10**4, 50.0), sparse(10**6, 1.0)
    print(f"Sparse: {small:.0f} ns an event at d = 10,000 and {large:.0f} at 1,000,000: {large / small:.1f} times")
    for method, threads in [("nuts", 1), ("nuts", 2), ("hmc", 1), ("hmc", 2)]:
        print(
            f"A row, {method} on {threads} threads:", *(f"{rows(n, method, threads)} of {n:,};" for n in (5000, 50_000))
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
