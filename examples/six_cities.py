"""Wheeze in the Six Cities study: a multivariate probit for four yearly answers about each of 537 children.

The counts are from the Harvard Six Cities study (Ware et al., 1984), for Steubenville, Ohio, as tabulated by
Fitzmaurice and Laird (1993) and shipped as `ohio` in the R package geepack.
"""

import argparse
import itertools

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_zigzag as zz

AGES = [7, 8, 9, 10]
TERMS = ["intercept", "age", "smoking", "age × smoking"]
PAIRS = np.tril_indices(len(AGES), -1)
# Children by their answers at the four ages: 0000, 0001, 0010, ..., 1111.
COUNTS = [
    [237, 10, 15, 4, 16, 2, 7, 3, 24, 3, 3, 2, 6, 2, 5, 11],  # the mother did not smoke
    [118, 6, 8, 2, 11, 1, 6, 4, 7, 3, 3, 1, 4, 2, 4, 7],  # she did
]


def data() -> tuple[np.ndarray, np.ndarray]:
    """Covariates (child, age, term) and answers (child, age)."""
    children = np.repeat(list(itertools.product([0, 1], repeat=5)), np.ravel(COUNTS), axis=0)
    age, smoking = np.broadcast_arrays(np.array(AGES) - 9.0, children[:, :1])
    return np.stack([np.ones_like(age), age, smoking, age * smoking], axis=-1), children[:, 1:]


def correlation_factor(name: str, size: int) -> pt.TensorVariable:
    """The Cholesky factor of a correlation matrix with a uniform prior."""
    if int(pm.__version__.split(".")[0]) >= 6:
        return pm.LKJCorr(name, n=size, eta=1.0)
    return pt.linalg.cholesky(pm.LKJCorr(name, n=size, eta=1.0, return_matrix=True))


def build_model(x: np.ndarray, y: np.ndarray, exchangeable: bool = False) -> pm.Model:
    """Each pair of ages has a correlation of its own or, if `exchangeable`, all have the same."""
    pairs = [f"{AGES[j]} and {AGES[i]}" for i, j in zip(*PAIRS, strict=True)]
    with pm.Model(coords={"child": range(len(y)), "age": AGES, "term": TERMS, "ages": pairs}) as model:
        beta = pm.Normal("beta", 0, 2, dims="term")
        if exchangeable:
            rho = pm.Uniform("rho", -1 / 3, 1)
            chol = pt.linalg.cholesky(rho + (1 - rho) * np.eye(len(AGES)))
        else:
            chol = correlation_factor("R", len(AGES))
        pm.Deterministic("correlation", (chol @ chol.T)[PAIRS], dims="ages")
        mean = (x.reshape(-1, len(TERMS)) @ beta).reshape(y.shape)
        zz.MultivariateProbit("wheeze", mean, chol=chol, observed=y, dims=("child", "age"))
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--output", default="six_cities.png")
    options = parser.parse_args()

    shown = ["beta", "correlation"]
    with build_model(*data()):
        step = zz.ZigzagSplitHMC()
        idata = pm.sample(options.draws, tune=min(options.draws, 500), step=step, var_names=shown, random_seed=1)
    print(az.summary(idata, var_names=shown))

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for ax, name, title in zip(axes, shown, ["Effect on the latent", "Correlation between ages"], strict=True):
        draws = idata.posterior[name]
        low, middle, high = draws.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_numpy()
        ax.errorbar(middle, draws[draws.dims[-1]].to_numpy(), xerr=[middle - low, high - middle], fmt="o")
        ax.axvline(0, color="0.7", linewidth=1)
        ax.set(title=title, xlabel="median and 90% interval")
        ax.invert_yaxis()
    figure.savefig(options.output, dpi=150)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
