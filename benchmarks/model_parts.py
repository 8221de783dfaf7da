"""What the model parts gain beside PyMC's NUTS, and how well free cutpoints mix.

    python benchmarks/model_parts.py [--draws N]

One chain on one thread. The clock counts CPU time in tuning and sampling, but not in compilation.
"""

import argparse
import logging
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import six_cities

TUNE = 500


def plain_six_cities(x: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        beta, chol = pm.Normal("beta", 0, 2, shape=4), six_cities.correlation_factor("R", 4)
        pm.Deterministic("correlation", (chol @ chol.T)[six_cities.PAIRS])
        z = pm.MvNormal("wheeze_latent", (x.reshape(-1, 4) @ beta).reshape(y.shape), chol=chol, shape=y.shape)
        pm.Potential("wheeze", pt.switch((2 * y - 1) * z > 0, 0, -np.inf))
    return model


def survey(rows: int = 1000, items: int = 4) -> pm.Model:
    """Five categories, with cutpoints of each item's own."""
    rng = np.random.default_rng(1)
    x, cuts = rng.normal(size=(rows, 1)), np.add([-1.2, -0.4, 0.3, 1.1], rng.normal(0, 0.3, (items, 1)))
    z = x * rng.normal(0, 0.5, items) + rng.multivariate_normal(np.zeros(items), 0.5 + 0.5 * np.eye(items), rows)
    with pm.Model() as model:
        centres = np.tile([-1.5, -0.5, 0.5, 1.5], (items, 1))
        cutpoints = pm.Normal("cutpoints", centres, 2, transform=pm.distributions.transforms.ordered)
        beta, chol = pm.Normal("beta", shape=items), six_cities.correlation_factor("R", items)
        pm.Deterministic("correlation", (chol @ chol.T)[np.tril_indices(items, -1)])
        zz.MultivariateProbit("y", x * beta, chol=chol, cutpoints=cutpoints, observed=(z[..., None] > cuts).sum(-1))
    return model


def run(model: pm.Model, latent: str, names: list[str], draws: int) -> tuple[float, dict[str, float]]:
    """Seconds for a draw, and the most draws for an effective draw among each variable's entries."""
    clock = []
    with model:
        idata = pm.sample(
            draws,
            tune=TUNE,
            step=zz.ZigzagNUTS([model[latent]]),
            chains=1,
            var_names=names,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda **_: clock.append(time.process_time()),
        )
    sizes = az.ess(idata, var_names=names)
    return float(np.diff(clock).mean()), {name: draws / float(sizes[name].min()) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5000)
    draws = parser.parse_args().draws
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}")

    seconds = []
    for label, build in (
        ("pm.MvNormal and pm.Potential", plain_six_cities),
        ("MultivariateProbit", six_cities.build_model),
    ):
        each, cost = run(build(*six_cities.data()), "wheeze_latent", ["beta", "correlation"], draws)
        print(f"Six Cities, {label}: {1e3 * each:.2f} ms a draw, {max(cost.values()):.0f} draws per effective draw")
        seconds.append(each)
    print(f"The part draws {seconds[0] / seconds[1]:.2f} times as fast (wanted: 2).")

    each, cost = run(survey(), "y_latent", ["cutpoints", "correlation"], draws)
    print(f"1,000 rows, 4 items, 5 categories: {1e3 * each:.2f} ms a draw. Draws per effective draw:")
    print(f"cutpoints {cost['cutpoints']:.1f}, correlations {cost['correlation']:.1f}", end=", ")
    print(f"a ratio of {cost['cutpoints'] / cost['correlation']:.2f} (wanted: at most 3).")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
