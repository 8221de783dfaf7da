"""Tasters name their top three of six apples: a Thurstonian model for partial rankings."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from reporting import command_line, plot_estimates, print_estimates, save

import pymc_zigzag as zz

APPLES = ["Cox", "Braeburn", "Fuji", "Gala", "Russet", "Bramley"]
APPEAL = np.array([0.9, 0.5, 0.2, -0.1, -0.5, -1.0])


def simulate(tasters: int = 150) -> np.ndarray:
    """Each apple's place with each taster: 0, 1, 2, or NaN outside the top three."""
    liking = APPEAL + np.random.default_rng(1).normal(size=(tasters, len(APPLES)))
    places = (-liking).argsort(axis=1).argsort(axis=1)
    return np.where(places < 3, places, np.nan)


def main() -> None:
    options = command_line(__doc__).parse_args()
    places = simulate()
    with pm.Model(coords={"taster": range(len(places)), "apple": APPLES}):
        appeal = pm.ZeroSumNormal("appeal", dims="apple")
        liking = pm.Normal("liking", appeal, 1, dims=("taster", "apple"))
        zz.Ranking("place", liking, observed=places)
        idata = pm.sample(options.draws, var_names=["appeal"], random_seed=1)
        chances = zz.probabilities(idata, "place").mean(("chain", "draw", "taster"))
    print_estimates(idata.posterior, appeal=APPEAL)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    plot_estimates(left, idata.posterior["appeal"], APPEAL)
    left.set_title("Appeal")
    figure.colorbar(right.imshow(chances, cmap="Blues", vmin=0, aspect="auto"), label="probability")
    right.set_xticks(range(len(APPLES)), ["1st", "2nd", "3rd", "4th", "5th", "6th"])
    right.set(yticks=[], xlabel="place", title="A new taster's ranking")
    save(figure, options.output)


if __name__ == "__main__":
    main()
