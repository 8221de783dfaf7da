"""The default step on hundreds of generated tiny models, against importance sampling from the prior.

    python benchmarks/exactness.py [--first 0] [--count 300] [--draws 5000] [--force MOVE] [--as-if-large] [--hidden]
        [SEED ...]

Among thousands of comparisons one may fail by chance, so a model that fails is run again, four times as long.
"""

import argparse
import logging
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from sweeping import AS_IF_LARGE, force, set_limits
from tiny_models.generator import hidden_model, tiny_model
from tiny_models.judge import Verdict, judge

from pymc_zigzag.sweep.moves.catalogue import MOVES

LONGER = 4
KINDS = {kind.__name__: kind for kind in MOVES}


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
    parser.add_argument("--force", choices=KINDS, action="append", default=[], help="take it wherever it applies")
    parser.add_argument("--as-if-large", action="store_true", help="lower the sizes at which other methods begin")
    parser.add_argument("--hidden", action="store_true", help="write the outcomes with PyMC's own distributions")
    options = parser.parse_args()
    generate = hidden_model if options.hidden else tiny_model
    patch = pytest.MonkeyPatch()
    force(patch, *(KINDS[name] for name in options.force))
    set_limits(patch, AS_IF_LARGE if options.as_if_large else {})
    logging.getLogger("pymc").setLevel(logging.ERROR)
    seeds = options.seeds or range(options.first, options.first + options.count)
    repeated = []
    failed = []
    for seed in seeds:
        try:
            report(seed, verdict := judge(generate(seed), options.draws))
            if not verdict.passed:
                repeated.append(seed)
                report(seed, verdict := judge(generate(seed), LONGER * options.draws, seed=2))
            failed += [] if verdict.passed else [seed]
        except ValueError as error:
            print(f"FAIL {seed}: {error}", flush=True)
            failed.append(seed)
    print(f"{len(seeds) - len(failed)} passed, {len(failed)} failed: {failed}; run twice: {repeated}")
    return int(bool(failed))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
