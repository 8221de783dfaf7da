"""Effective draws per event, relative to Markovian zigzag: the paper's measure that no machine changes.

Each sampler runs for about `--ess` effective draws or `--events` events, whichever comes first.
"""

import argparse
from collections.abc import Iterator

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import targets
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz

# label: method, and time in units of λ_min^(-1/2); None is tuned and preconditioned
SAMPLERS = {
    "Markovian": ("markovian", 0.1),
    "NUTS 0.1": ("nuts", 0.1),
    "NUTS 1": ("nuts", 1.0),
    "HMC √2": ("hmc", 2**0.5),
    "NUTS, default": ("nuts", None),
    "HMC, default": ("hmc", None),
}
# The supplement's ESS per event of x₁ at d = 256, for NUTS 0.1, NUTS 1 and HMC √2.
PAPER = {"ρ = 0": (0.27, 0.37, 0.67), "ρ = 0.9": (1.2, 3.2, 8.3), "ρ = 0.99": (8.0, 9.6, 34)}
WATCHED = 16


def cases() -> Iterator[tuple[str, targets.Case]]:
    for rho in (0.9, 0, 0.99):
        yield f"ρ = {rho}", targets.compound_symmetric(256, rho)
    yield "rotated, ρ = 0.9", targets.rotated(256, 0.9)
    yield "ρ = 0.9, scales 1 to 30", targets.compound_symmetric(64, 0.9, np.geomspace(30, 1, 64))
    yield "phylogenetic, 100 × 5", targets.phylogenetic(taxa=100, binary=5)


def measure(case: targets.Case, method: str, relative: float | None, ess: float, events: float) -> np.ndarray:
    """The mean ESS of the first coordinates and the principal component's, per million events; then the lesser ESS."""
    target, (component, width) = case.target(), case.widest()
    settings = {"time": relative and relative * width, "precondition": relative is None, "chains": 1}
    draws = 300
    for seed in range(3):
        tune = 150 if relative is None else max(draws // 20, 100)
        result = zz.sample(target, draws, method, tune=tune, random_seed=seed, progressbar=False, **settings)
        x, spent = result.posterior["x"].to_numpy(), float(result.sample_stats["zigzag_events"].sum())
        sizes = [float(az.ess(y, method="mean")) for y in (*np.moveaxis(x[..., :WATCHED], -1, 0), x @ component)]
        first = np.mean(sizes[:-1])
        found = min(first, sizes[-1])
        if (growth := min(ess / found, events / spent)) < 1.3:
            break
        draws = int(draws * (growth if seed else min(growth, 10)))
    return np.array([1e6 * first / spent, 1e6 * sizes[-1] / spent, found])


def plot(ratios: dict[str, list[float]], path: str) -> None:
    figure, axes = plt.subplots(1, len(PAPER), figsize=(10, 3.2), sharex=True, sharey=True, layout="constrained")
    for ax, (name, paper) in zip(axes, PAPER.items(), strict=True):
        ax.plot(ratios.get(name, [np.nan] * len(SAMPLERS))[1:], list(SAMPLERS)[1:], "o", label="pymc-zigzag")
        ax.plot(paper, list(SAMPLERS)[1:4], "x", label="the paper")
        ax.axvline(1, color="0.7", linewidth=1)
        ax.set(title=name, xscale="log")
    axes[0].invert_yaxis()
    axes[0].legend()
    figure.supxlabel("ESS per event of x₁, relative to Markovian zigzag (d = 256)", fontsize="medium")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip", type=int, default=0, help="targets to leave out, from the top")
    parser.add_argument("--ess", type=float, default=1000)
    parser.add_argument("--events", type=float, default=6e8)
    parser.add_argument("--output", default="efficiency.png")
    options, ratios = parser.parse_args(), {}
    print("Each cell: first coordinates / principal component (the run's ESS). Markovian is per million events.")
    print("| target |", " | ".join(SAMPLERS), "|")
    for name, case in list(cases())[options.skip :]:
        figures = np.array([measure(case, *sampler, options.ess, options.events) for sampler in SAMPLERS.values()])
        figures[1:, :2] /= figures[0, :2]
        ratios[name] = figures[:, 0].tolist()
        print(f"| {name} |", " | ".join(f"{a:.3g} / {b:.3g} ({n:.0f})" for a, b, n in figures), "|", flush=True)
    plot(ratios, options.output)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
