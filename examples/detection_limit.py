"""Two pollutants, each often below what the laboratory can detect: their means, scales and correlation."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_zigzag as zz

POLLUTANTS = ["lead", "cadmium"]
MEAN, SD, CORRELATION = np.array([1.0, -0.5]), np.array([0.8, 1.2]), 0.7
LIMITS = np.array([0.6, -0.7])  # of the log concentrations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", default="detection_limit.png")
    options = parser.parse_args()

    cov = np.outer(SD, SD) * [[1, CORRELATION], [CORRELATION, 1]]
    records = np.maximum(np.random.default_rng(1).multivariate_normal(MEAN, cov, 200), LIMITS)

    with pm.Model(coords={"site": range(len(records)), "pollutant": POLLUTANTS}):
        mean = pm.Normal("mean", 0, 3, dims="pollutant")
        chol, correlations, _ = pm.LKJCholeskyCov("cov", n=2, eta=1, sd_dist=pm.HalfNormal.dist(2))
        pm.Deterministic("correlation", correlations[0, 1])
        zz.CensoredMvNormal("level", mean, chol=chol, lower=LIMITS, observed=records, dims=("site", "pollutant"))
        idata = pm.sample(options.draws, tune=min(options.draws, 500), random_seed=1)
    summary = az.summary(idata, var_names=["mean", "cov_stds", "correlation"])
    summary.insert(0, "truth", [*MEAN, *SD, CORRELATION])
    summary.insert(
        1, "limits as values", np.round([*records.mean(0), *records.std(0), np.corrcoef(records.T)[0, 1]], 2)
    )
    print(summary)

    censored = (records == LIMITS).any(1)
    completed = idata.posterior["level_latent"].isel(chain=0, draw=-1).to_numpy()
    figure, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
    ax.plot(*records[~censored].T, ".", label="both measured")
    ax.plot(*completed[censored].T, "x", markersize=4, label="below a limit: one posterior draw")
    ax.axvline(LIMITS[0], color="0.6", linewidth=1)
    ax.axhline(LIMITS[1], color="0.6", linewidth=1, label="detection limits")
    ax.set(xlabel=f"log {POLLUTANTS[0]}", ylabel=f"log {POLLUTANTS[1]}")
    ax.legend()
    figure.savefig(options.output, dpi=150)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
