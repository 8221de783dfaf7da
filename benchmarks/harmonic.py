"""Harmonic HMC beside Zigzag-NUTS, as steps: effective draws per second of processor time, for the worst quantity.

The walls are x > -distance, in marginal deviations from the mean. Tuning and factorising are timed too.
"""

import argparse
import dataclasses
import time

import arviz as az
import numpy as np
from targets import autoregressive
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz
from pymc_zigzag.targets.gaussian import unwrap
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.exact import ExactState
from pymc_zigzag.transitions.methods import METHODS

DISTANCES = (3.0, 0.0, -2.0)
WATCHED = 16


def correlations(size: int) -> np.ndarray:
    return np.corrcoef(np.random.default_rng(0).normal(size=(size, 2 * size)))


def measure(target: Target, method: str, draws: int, changing: bool = False) -> tuple[float, float]:
    """Effective draws a second, and events a draw. A `changing` Φ is handed over anew each draw, as in a model."""
    began = time.process_time()
    transition = METHODS[method]()
    rng = np.random.default_rng(1)
    state = ExactState()
    rows = []
    x = transition.survey(target).centre
    for i in range(-draws // 10, draws):
        if changing:
            target = dataclasses.replace(target, precision=dataclasses.replace(target.precision))
        x, stats = transition(target, x, rng, state, i < 0)
        rows.append([stats["zigzag_events"], x.sum(), *x[:: max(x.size // WATCHED, 1)]])
    seconds = time.process_time() - began
    events, *watched = np.transpose(rows[-draws:])
    ess = min(float(az.ess(f[None], method="mean")) for c in watched for f in (c, (c - c.mean()) ** 2))
    return ess / seconds, events.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    draws = parser.parse_args().draws
    targets = {
        "unstructured, d = 256": (256, {"cov": correlations(256)}),
        "unstructured, d = 256, changing": (256, {"cov": correlations(256)}),
        "unstructured, d = 1,024": (1024, {"cov": correlations(1024)}),
        "1,000 rows of 4, changing": ((1000, 4), {"cov": correlations(4)}),
        "Kronecker, 256 × 8": (2048, {"cov": zz.Kronecker(correlations(256), correlations(8))}),
        "sparse AR(1), ρ = 0.5, d = 2,048": (2048, {"precision": autoregressive(2048, 0.5)}),
    }
    for method in ("harmonic", "nuts"):
        METHODS[method].compile()
    print("| target | distance | bounces a draw | harmonic, ESS/s | zigzag, ESS/s | ratio |\n" + "| --- " * 6 + "|")
    for name, (shape, matrix) in targets.items():
        for distance in DISTANCES:
            target, changing = (
                unwrap(zz.TruncatedGaussian(np.zeros(shape), **matrix, lower=-distance)),
                "changing" in name,
            )
            (harmonic, bounces), (zigzag, _) = (measure(target, m, draws, changing) for m in ("harmonic", "nuts"))
            row = f"{name} | {distance:g} | {bounces:.0f} | {harmonic:.0f} | {zigzag:.0f} | {harmonic / zigzag:.2g}"
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
