"""The default step on hundreds of generated tiny models, against importance sampling from the prior.

    python benchmarks/exactness.py [--first 0] [--count 300] [--draws 5000] [SEED ...]

Among thousands of comparisons one may fail by chance, so a model that fails is run again, four times as long.
"""

import argparse
import logging
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from tiny_models.generator import tiny_model
from tiny_models.judge import Verdict, judge

LONGER = 4


def report(seed: int, verdict: Verdict) -> None:
    print(
        f"{'ok  ' if verdict.passed else 'FAIL'} {seed} ({verdict.words}): {verdict.errors:.1f} standard errors at "
        f"{verdict.where}; ESS {verdict.ess:.0f}, of the reference {verdict.reference_ess:.0f}",
        flush=True,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", nargs="*", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--draws", type=int, default=5000)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    seeds = options.seeds or range(options.first, options.first + options.count)
    repeated = []
    failed = []
    for seed in seeds:
        try:
            report(seed, verdict := judge(tiny_model(seed), options.draws))
            if not verdict.passed:
                repeated.append(seed)
                report(seed, verdict := judge(tiny_model(seed), LONGER * options.draws, seed=2))
            failed += [] if verdict.passed else [seed]
        except ValueError as error:
            print(f"FAIL {seed}: {error}", flush=True)
            failed.append(seed)
    print(f"{len(seeds) - len(failed)} passed, {len(failed)} failed: {failed}; run twice: {repeated}")
    return int(bool(failed))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
