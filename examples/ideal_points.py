"""Where does each legislator stand? An ideal point model of roll calls, written with PyMC's own Bernoulli."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from reporting import QUANTILES, command_line, print_estimates, save

import pymc_zigzag as zz

SEATS = 50
BILLS = 80
PARTY = np.repeat([-1.0, 1.0], SEATS // 2)
SHOWN = [0, 1, SEATS - 2, SEATS - 1]


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """The true positions, and a table of votes in which NaN marks an absence."""
    rng = np.random.default_rng(1)
    position = rng.normal(PARTY, 0.7)
    support = rng.normal(size=BILLS) + position[:, None] * rng.normal(0, 1.5, BILLS)
    is_yes = support + rng.normal(size=support.shape) > 0
    return position, np.where(rng.random(support.shape) < 0.1, np.nan, is_yes)


def main() -> None:
    options = command_line(__doc__).parse_args()
    truth, votes = simulate()
    member, bill = np.nonzero(~np.isnan(votes))
    with pm.Model(coords={"member": range(SEATS), "bill": range(BILLS)}):
        position = pm.Normal("position", PARTY, 0.7, dims="member")
        appeal = pm.Normal("appeal", 0, 1, dims="bill")
        slant = pm.Normal("slant", 0, 1.5, dims="bill")
        p = pm.math.invprobit(appeal[bill] + slant[bill] * position[member])
        pm.Bernoulli("yes", p, observed=votes[member, bill])
        idata = pm.sample(options.draws, step=zz.ZigzagGibbs(), random_seed=1)
    print_estimates(idata.posterior.sel(member=SHOWN), position=truth[SHOWN])

    low, median, high = idata.posterior["position"].quantile(QUANTILES, ("chain", "draw")).to_numpy()
    rank = median.argsort().argsort()
    figure, ax = plt.subplots(figsize=(8, 3.9), layout="constrained")
    for side, name in {-1: "left party", 1: "right party"}.items():
        own = side == PARTY
        ax.errorbar(rank[own], median[own], [(median - low)[own], (high - median)[own]], fmt="o", ms=4, label=name)
    ax.plot(rank, truth, "kx", ms=4, zorder=3, label="truth")
    ax.set(xlabel="members, from left to right", ylabel="position: median and 90% interval", xticks=[])
    ax.legend()
    save(figure, options.output)


if __name__ == "__main__":
    main()
