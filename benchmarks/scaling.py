"""How ZigzagGibbs's time and memory for a row change with the number of rows, or of groups of six rows.

    python benchmarks/scaling.py [--rows N ...] [--groups N ...] [--threads N]

Each size runs in a process of its own. The time is that of one sweep, since the sweeps in a draw depend on the model's
mixing and not on its size. The memory is the growth of the process's peak, which comes while the model is read.
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_zigzag as zz

OUTCOMES = 5
VISITS = 6
TIMED = 15  # draws; the fastest counts, since noise only adds


def build(rows: int, groups: int) -> pm.Model:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    z = x @ rng.normal(0, 0.5, (3, OUTCOMES)) + rng.multivariate_normal(
        np.zeros(OUTCOMES), 0.5 + np.eye(OUTCOMES) / 2, rows
    )
    with pm.Model() as model:
        mean = x @ pm.Normal("beta", shape=(3, OUTCOMES))
        if groups:
            group = np.arange(rows) // VISITS
            z += rng.normal(0, 0.8, (groups, OUTCOMES))[group]
            mean += (pm.HalfNormal("sd", shape=OUTCOMES) * pm.Normal("effect", shape=(groups, OUTCOMES)))[group]
        zz.MultivariateProbit("y", mean, chol=zz.CorrelationFactor("r", OUTCOMES), observed=z > 0)
    return model


def peak_kilobytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@threadpool_limits.wrap(1)
def measure(rows: int, groups: int, threads: int) -> str:
    zz.ZigzagGibbs(model=build(120, min(groups, 20)))  # loads the kernels
    before = peak_kilobytes()
    began = perf_counter()
    model = build(rows, groups)
    step = zz.ZigzagGibbs(model=model, threads=threads, rng=1)
    reading = perf_counter() - began
    point = {value.name: np.zeros(value.type.shape) for value in model.value_vars}
    times = []
    for i in range(-30, TIMED):  # past the first tuning window, so that a draw has several sweeps
        step.tune = i < 0
        point, [stats] = step.step(point)
        times += [stats["perf_counter_diff"] / stats["zigzag_sweeps"]] * (i >= 0)
    size = f"{groups:,} groups" if groups else f"{rows:,} rows"
    return (
        f"{size}: {1e9 * min(times) / rows:.0f} ns a row and sweep, {(peak_kilobytes() - before) / rows:.1f} kB a row, "
        f"read in {reading:.1f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="*", default=[5_000, 50_000, 1_000_000])
    parser.add_argument("--groups", type=int, nargs="*", default=[100, 10_000])
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    sizes = [(rows, 0) for rows in options.rows] + [(VISITS * groups, groups) for groups in options.groups]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for rows, groups in sizes:
            print(pool.submit(measure, rows, groups, options.threads).result(), flush=True)


if __name__ == "__main__":
    main()
