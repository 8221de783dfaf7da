"""Sampling a truncated Gaussian without a model."""

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np
from pymc.progress_bar import create_simple_progress

from pymc_zigzag.targets.gaussian import TruncatedGaussian, unwrap
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.exact import ExactTransition, check_count
from pymc_zigzag.transitions.methods import METHODS


def sample(
    target: TruncatedGaussian,
    draws: int = 1000,
    method: str = "nuts",
    time: float | None = None,
    precondition: bool = True,
    *,
    tune: int = 300,
    chains: int = 2,
    random_seed: Any = None,
    progressbar: bool = True,
    threads: int = 1,
    refresh: float | None = None,
    executor: Executor | None = None,
) -> Any:
    """Draw from a truncated Gaussian, exactly.

    Parameters
    ----------
    target : TruncatedGaussian
    draws : int
        Draws kept from each chain.
    method : {"nuts", "hmc", "markovian", "harmonic"}
        The samplers of `ZigzagNUTS`, `ZigzagHMC`, `MarkovianZigzag` and `HarmonicHMC`.
    time : float, optional
        The base time of NUTS, the length of an HMC trajectory or the spacing of Markovian draws, used as it is.
        By default it is tuned, and jittered from draw to draw.
    precondition : bool
        Move each coordinate at the speed of its standard deviation, rather than at speed 1.
    tune : int
        Draws discarded at the start of each chain, while speeds and time are tuned.
    chains : int
        Independent chains. Without an `executor` they run in turn.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    threads : int
        Threads over which independent rows are spread. The draws do not depend on it.
    refresh : float, optional
        For ``"hmc"``: redraw the momentum's magnitudes at this interval, and keep their signs.
    executor : concurrent.futures.Executor, optional
        Run the chains on it. The draws are the same as without.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever `pymc.sample` returns, with ``posterior["x"]`` and ``sample_stats``.
    """
    plain = unwrap(target)
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if refresh is not None and method != "hmc":
        raise ValueError(f"`refresh` belongs to method='hmc', not {method!r}.")
    draws, tune, chains = check_count("draws", draws, 1), check_count("tune", tune, 0), check_count("chains", chains, 1)
    options: dict[str, Any] = {} if refresh is None else {"refresh": refresh}
    transition = METHODS[method](time=time, precondition=precondition, threads=threads, **options)
    rngs, began = np.random.default_rng(random_seed).spawn(chains), perf_counter()
    transition.survey(plain)
    x = np.empty((chains, draws, plain.centre.size))
    stats: dict[str, np.ndarray] = {name: np.empty((chains, draws), dtype) for name, dtype in transition.stats.items()}
    progress = create_simple_progress(progressbar=progressbar)
    with progress:
        bar = progress.add_task("Sampling", total=chains * (tune + draws))
        if executor is None:
            for chain, rng in enumerate(rngs):
                table = _run_chain(plain, transition, rng, tune, draws, x[chain], lambda: progress.advance(bar))[1]
                for name, column in stats.items():
                    column[chain] = table[name]
        else:
            futures = [executor.submit(_run_chain, plain, copy.copy(transition), rng, tune, draws) for rng in rngs]
            try:
                for chain, future in enumerate(futures):
                    x[chain], table = future.result()
                    for name, column in stats.items():
                        column[chain] = table[name]
                    progress.advance(bar, tune + draws)
            finally:
                for future in futures:
                    future.cancel()
    return _to_arviz(
        x.reshape(chains, draws, *target.shape), stats, sampling_time=perf_counter() - began, tuning_steps=tune
    )


def _to_arviz(x: np.ndarray, stats: dict[str, np.ndarray], **attributes: float) -> Any:
    import arviz as az  # slow to import, and workers do not need it

    groups = {"posterior": {"x": x}, "sample_stats": stats}
    result = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
    result.posterior.attrs.update(inference_library="pymc_zigzag", **attributes)
    return result


def _run_chain(
    target: Target,
    transition: ExactTransition,
    rng: np.random.Generator,
    tune: int,
    draws: int,
    out: np.ndarray | None = None,
    on_draw: Callable[[], None] = lambda: None,
) -> tuple[np.ndarray, np.ndarray]:
    """The draws, and a record of statistics for each."""
    out = np.empty((draws, target.centre.size)) if out is None else out
    table = np.empty(draws, list(transition.stats.items()))
    x, memory = transition.survey(target).centre, dict[str, Any]()
    for i in range(-tune, draws):
        x, stats = transition(target, x, rng, memory, i < 0)
        if i >= 0:
            out[i], table[i] = x, tuple(stats[name] for name in transition.stats)
        on_draw()
    return out, table
