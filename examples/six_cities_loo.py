"""Does each pair of ages need a correlation of its own? Two Six Cities models, compared by leaving out each child."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from six_cities import build_model, data

import pymc_zigzag as zz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--output", default="six_cities_loo.png")
    options = parser.parse_args()

    x, y = data()
    fits = {}
    for name in ["exchangeable", "unstructured"]:
        with build_model(x, y, exchangeable=name == "exchangeable") as model:
            parameters = [rv.name for rv in model.free_RVs if rv.name != "wheeze_latent"]
            fits[name] = pm.sample(options.draws, tune=min(options.draws, 500), var_names=parameters, random_seed=1)
            zz.compute_log_likelihood(fits[name])
    print(az.compare(fits))

    # ArviZ 1 renamed loo_i to elpd_i.
    scores = [az.loo(fit, pointwise=True) for fit in fits.values()]
    first, second = (np.asarray(score.elpd_i if hasattr(score, "elpd_i") else score.loo_i) for score in scores)
    patterns, pattern = np.unique(y, axis=0, return_inverse=True)
    figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
    ax.bar(["".join(map(str, answers)) for answers in patterns], np.bincount(pattern, first - second))
    ax.axhline(0, color="black", linewidth=1)
    ax.set(xlabel="wheeze at ages 7, 8, 9 and 10", ylabel="elpd, exchangeable − unstructured")
    ax.set_title(f"The children's contributions to a difference of {np.sum(first - second):.1f}")
    figure.savefig(options.output, dpi=150)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
