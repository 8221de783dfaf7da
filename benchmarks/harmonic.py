"""Harmonic HMC beside Zigzag-NUTS: effective draws per second of processor time, for the worst coordinate.

The walls are x > -distance, in marginal deviations from the mean. Tuning and factorising are timed too.
"""

import argparse
import time

import arviz as az
import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz

DISTANCES = (3.0, 2.0, 0.0, -2.0)


def compound_symmetric(size: int, rho: float) -> dict:
    return {"cov": (1 - rho) * np.eye(size) + rho}


def unstructured(size: int) -> dict:
    factor = np.random.default_rng(0).normal(size=(size, 2 * size))
    return {"cov": np.corrcoef(factor)}


def autoregressive(size: int, rho: float) -> dict:
    diagonal, beside = np.r_[1, np.full(size - 2, 1 + rho**2), 1], np.full(size - 1, -rho)
    return {"precision": scipy.sparse.diags_array([beside, diagonal, beside], offsets=(-1, 0, 1)) / (1 - rho**2)}


def measure(target: zz.TruncatedGaussian, method: str, draws: int) -> tuple[float, float]:
    """Effective draws a second, of x or of its squared deviation, whichever is fewer; and events a draw."""
    began = time.process_time()
    result = zz.sample(target, draws, method, tune=draws // 10, chains=1, random_seed=1, progressbar=False)
    seconds = time.process_time() - began
    x = result.posterior["x"].to_numpy()[0].T
    watched = [*x[:: max(len(x) // 16, 1)], x.sum(0)]
    ess = min(float(az.ess(f[None], method="mean")) for c in watched for f in (c, (c - c.mean()) ** 2))
    return ess / seconds, float(result.sample_stats["zigzag_events"].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    targets = {
        "compound symmetric, ρ = 0.9, d = 256": (256, compound_symmetric(256, 0.9)),
        "unstructured, d = 256": (256, unstructured(256)),
        "unstructured, d = 1,024": (1024, unstructured(1024)),
        "sparse AR(1), ρ = 0.5, d = 2,048": (2048, autoregressive(2048, 0.5)),
    }
    for method in ("harmonic", "nuts"):
        measure(zz.TruncatedGaussian([0.0], [[1.0]], lower=0), method, 10)  # compile
    print("| target | distance | bounces a draw | harmonic, ESS/s | zigzag, ESS/s | ratio |\n" + "| --- " * 6 + "|")
    for name, (size, matrix) in targets.items():
        for distance in DISTANCES:
            target = zz.TruncatedGaussian(np.zeros(size), **matrix, lower=-distance)
            (harmonic, bounces), (zigzag, _) = (measure(target, method, draws) for method in ("harmonic", "nuts"))
            row = f"{name} | {distance:g} | {bounces:.0f} | {harmonic:.3g} | {zigzag:.3g} | {harmonic / zigzag:.2g}"
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
