"""A multinomial probit for the mode of a trip, and the shares that it predicts as the rail fare changes."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from reporting import QUANTILES, command_line, print_estimates, save

import pymc_zigzag as zz

MODES = ["car", "bus", "rail"]
APPEAL = np.array([0.4, -0.5, 0.1])
PER_FARE = -0.8
RHO = 0.6  # those who like the bus tend to like the train
BUS_AND_RAIL = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])


def simulate(trips: int = 600) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trip's fares, the modes on offer, and the one taken. One traveller in five has no car."""
    rng = np.random.default_rng(1)
    fares = rng.uniform(1, 4, (trips, len(MODES)))
    offered = rng.random(fares.shape) < [0.8, 1, 1]
    noise = rng.multivariate_normal(np.zeros(3), np.eye(3) + RHO * BUS_AND_RAIL, trips)
    utility = np.where(offered, APPEAL + PER_FARE * fares + noise, -np.inf)
    return fares, offered, np.take(MODES, utility.argmax(axis=1))


def main() -> None:
    options = command_line(__doc__).parse_args()
    fares, offered, taken = simulate()
    with pm.Model(coords={"trip": range(len(fares)), "mode": MODES}) as model:
        fare = pm.Data("fare", fares, dims=("trip", "mode"))
        available = pm.Data("available", offered, dims=("trip", "mode"))
        appeal = pm.ZeroSumNormal("appeal", dims="mode")
        per_fare = pm.Normal("per_fare")
        cov = np.eye(3) + pm.Uniform("rho", -1, 1) * BUS_AND_RAIL
        mean = appeal + per_fare * (fare - fare.mean(axis=1, keepdims=True))
        utility = pm.MvNormal("utility", mean, cov, dims=("trip", "mode"))
        zz.Choice("taken", utility, available=available, observed=taken)
        idata = pm.sample(options.draws, var_names=["appeal", "per_fare", "rho"], random_seed=1)
    print_estimates(idata.posterior, appeal=APPEAL, per_fare=PER_FARE, rho=RHO)

    rail_fares = np.linspace(1, 4, 25)
    scenarios = np.array([[2.5, 2.5, rail_fare] for rail_fare in rail_fares])
    with model:
        pm.set_data({"fare": scenarios, "available": np.full(scenarios.shape, True)}, coords={"trip": rail_fares})
        shares = zz.probabilities(idata, "taken")

    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for mode in MODES:
        low, median, high = shares.sel(category=mode).quantile(QUANTILES, ("chain", "draw"))
        ax.plot(rail_fares, median, label=mode)
        ax.fill_between(rail_fares, low, high, alpha=0.2)
    ax.set(xlabel="rail fare, with the others at 2.5", ylabel="share: median and 90% interval", ylim=(0, 1))
    ax.legend(loc="upper center", ncols=3)
    save(figure, options.output)


if __name__ == "__main__":
    main()
