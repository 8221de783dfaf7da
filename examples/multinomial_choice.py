"""A multinomial probit for the mode of a trip, and the shares that it predicts as the rail fare changes."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_zigzag as zz

MODES = ["car", "bus", "rail"]
APPEAL, PER_FARE = np.array([0.4, -0.5, 0.1]), -0.8
# Those who like the bus tend to like the train.
COV = np.array([[1, 0, 0], [0, 1, 0.6], [0, 0.6, 1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", default="multinomial_choice.png")
    options = parser.parse_args()

    rng = np.random.default_rng(1)
    fares = rng.uniform(1, 4, (500, len(MODES)))
    utilities = APPEAL + PER_FARE * fares + rng.multivariate_normal([0, 0, 0], COV, len(fares))
    taken = np.take(MODES, utilities.argmax(1))

    with pm.Model(coords={"trip": range(len(fares)), "mode": MODES}) as model:
        fare = pm.Data("fare", fares, dims=("trip", "mode"))
        # Choices show only differences between utilities, and not their scale.
        appeal, per_fare = pm.ZeroSumNormal("appeal", dims="mode"), pm.Normal("per_fare")
        extra = fare - fare.mean(axis=1, keepdims=True)  # the same model, and it mixes far better
        utility = pm.MvNormal("utility", appeal + per_fare * extra, COV, dims=("trip", "mode"))
        zz.Choice("taken", utility, observed=taken)
        idata = pm.sample(options.draws, tune=min(options.draws, 500), var_names=["appeal", "per_fare"], random_seed=1)
    summary = az.summary(idata, var_names=["appeal", "per_fare"])
    summary.insert(0, "truth", [*APPEAL, PER_FARE])
    print(summary)

    rail_fares = np.linspace(1, 4, 7)
    scenarios = np.stack(np.broadcast_arrays(2.5, 2.5, rail_fares), axis=-1)
    with model:
        pm.set_data({"fare": scenarios}, coords={"trip": range(len(scenarios))})
        predicted = pm.sample_posterior_predictive(idata, predictions=True, random_seed=1).predictions["taken"]

    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for code, mode in enumerate(MODES):
        ax.plot(rail_fares, (predicted == code).mean(("chain", "draw")), "o-", label=mode)
    ax.set(xlabel="rail fare, with the others at 2.5", ylabel="predicted share of trips", ylim=(0, 1))
    ax.legend(loc="upper center", ncols=3)
    figure.savefig(options.output, dpi=150)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
