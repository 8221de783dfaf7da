"""Three survey items on a five-point scale: cutpoints, correlations, and a check by replicated answers."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from six_cities import correlation_factor

import pymc_zigzag as zz

ITEMS = ["price", "service", "quality"]
SCALE = ["awful", "poor", "fair", "good", "superb"]
CUTPOINTS = [-1.3, -0.5, 0.2, 1.1]
EFFECTS = [-0.4, 0.2, 0.6]
CORRELATION = np.array([[1, 0.3, 0.5], [0.3, 1, 0.6], [0.5, 0.6, 1]])


def simulate(people: int) -> tuple[np.ndarray, pd.DataFrame]:
    """A covariate, and ordered categoricals of which one in twenty is missing."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=people)
    codes = np.searchsorted(CUTPOINTS, np.outer(x, EFFECTS) + rng.multivariate_normal([0, 0, 0], CORRELATION, people))
    codes[rng.random(codes.shape) < 0.05] = -1
    columns = [pd.Categorical.from_codes(column, SCALE, ordered=True) for column in codes.T]
    return x, pd.DataFrame(dict(zip(ITEMS, columns, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", default="ordinal_probit.png")
    options = parser.parse_args()

    x, answers = simulate(400)
    with pm.Model(coords={"person": answers.index, "item": ITEMS}):
        effect = pm.Normal("effect", dims="item")
        cutpoints = pm.Normal("cutpoints", [-1.5, -0.5, 0.5, 1.5], 2, transform=pm.distributions.transforms.ordered)
        chol = correlation_factor("R", len(ITEMS))
        pm.Deterministic("correlation", (chol @ chol.T)[np.tril_indices(len(ITEMS), -1)])
        zz.MultivariateProbit(
            "answer", x[:, None] * effect, chol=chol, cutpoints=cutpoints, observed=answers, dims=("person", "item")
        )
        idata = pm.sample(options.draws, tune=min(options.draws, 500), random_seed=1)
        replicated = pm.sample_posterior_predictive(idata, random_seed=1).posterior_predictive["answer"]
    summary = az.summary(idata, var_names=["effect", "cutpoints", "correlation"])
    summary.insert(0, "truth", [*EFFECTS, *CUTPOINTS, *CORRELATION[np.tril_indices(len(ITEMS), -1)]])
    print(summary)

    figure, axes = plt.subplots(1, len(ITEMS), figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, item in zip(axes, ITEMS, strict=True):
        shares = [(replicated.sel(item=item) == code).mean("person") for code in range(len(SCALE))]
        low, middle, high = np.quantile(shares, [0.05, 0.5, 0.95], axis=(1, 2))
        ax.bar(SCALE, answers[item].value_counts(normalize=True, sort=False), color="0.8", label="observed")
        ax.errorbar(SCALE, middle, [middle - low, high - middle], fmt="o", label="replicated, 90%")
        ax.set_title(item)
    axes[0].set_ylabel("share of answers")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(options.output, dpi=150)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
