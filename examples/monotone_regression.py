"""A dose-response curve that may only rise: a Gaussian process at the doses, with an inequality for each step."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_zigzag as zz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", default="monotone_regression.png")
    options = parser.parse_args()

    dose = np.linspace(0, 1, 30)
    truth = 2 / (1 + np.exp(-12 * (dose - 0.5)))
    response = truth + np.random.default_rng(1).normal(0, 0.3, dose.size)
    distance = np.sqrt(3) * abs(dose[:, None] - dose) / 0.4
    matern = (1 + distance) * np.exp(-distance)
    falls = -np.diff(np.eye(dose.size), axis=0)  # falls @ curve is each value less the next

    with pm.Model(coords={"dose": dose}):
        curve = zz.TruncatedMvNormal("curve", 1.0, matern, A=falls, b=0, dims="dose")
        pm.Normal("response", curve, pm.HalfNormal("sigma"), observed=response, dims="dose")
        idata = pm.sample(options.draws, tune=min(options.draws, 500), random_seed=1)
    print(az.summary(idata, var_names=["sigma"]))
    draws = idata.posterior["curve"]
    print(f"The smallest rise in any draw is {float(draws.diff('dose').min()):.1e}")

    low, middle, high = draws.quantile([0.05, 0.5, 0.95], ("chain", "draw"))
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.fill_between(dose, low, high, alpha=0.3, label="90% interval")
    ax.plot(dose, middle, label="median")
    ax.plot(dose, truth, "--", label="truth")
    ax.plot(dose, response, "k.", label="data")
    ax.set(xlabel="dose", ylabel="response")
    ax.legend()
    figure.savefig(options.output, dpi=150)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
