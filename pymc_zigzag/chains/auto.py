"""Picks the method that gives most effective draws for its cost, from a short trial of each.

A trial counts events, from which `costs.py` gives the cost of a draw, and measures the draws' jumps against their
spread, which gives their autocorrelation. No clock is read, so a seed fixes the choice on any machine.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.adaptation.moves import Moves
from pymc_zigzag.adaptation.zigzag_speeds import SpeedTuning
from pymc_zigzag.chains.batches import Chain
from pymc_zigzag.chains.costs import draw_cost, setup_cost, tilting_cost
from pymc_zigzag.chains.independent import TiltingSampler
from pymc_zigzag.errors import EventLimitError, TargetError
from pymc_zigzag.targets.target import Target
from pymc_zigzag.tilting.envelope import TiltingError
from pymc_zigzag.transitions.exact import ExactTransition
from pymc_zigzag.transitions.methods import METHODS

# Draws in each trial. Gibbs comes first, since its cost is known beforehand and so limits what the others may spend.
# Zigzag-NUTS and Markovian zigzag are left out: once its time is tuned, Zigzag-HMC does as well as either.
_TRIALS = {"gibbs": 200, "harmonic": 40, "hmc": 40}
_WARM_UP = 13  # draws before a trial: two tuning windows, and one draw to close the second
_WORTHWHILE = 0.7  # a method is tried only if its cheapest conceivable draw costs under this share of the best so far
_TYPICAL_RUN = 2000  # effective draws, over which a factorisation has to pay for itself
_LARGEST_HARMONIC = 8192  # coordinates in a row; their covariance takes 0.5 GiB, and more should be the user's choice
_TRUSTED = 8  # effective draws, without which a trial has not seen the target's spread


class _Trial(NamedTuple):
    transition: ExactTransition
    moves: Moves
    cost: float  # of a draw, with its share of the set-up


def choose_method(
    target: Target, precondition: bool, threads: int, rng: np.random.Generator
) -> tuple[str, ExactTransition | TiltingSampler]:
    """The best method's name, and its sampler."""
    surveyor = METHODS["gibbs"](None, precondition, threads)
    surveyed = SpeedTuning.start(target, surveyor.survey(target), precondition)
    units = surveyed.speeds(target)
    deviations = np.divide(surveyor.survey(target).deviations, units, out=np.zeros(units.size), where=units > 0)
    expected = np.append(deviations, surveyed.width * units.reshape(surveyed.direction.shape).any(1)) ** 2

    trials: dict[str, _Trial] = {}
    prices: dict[str, float] = {}
    for method, draws in _TRIALS.items():
        limit = min(prices.values(), default=np.inf)
        transition = METHODS[method](None, precondition, threads)
        transition.share_survey(surveyor)
        trial = _run_trial(method, transition, target, draws, limit, surveyed, rng)
        if trial is not None:
            trials[method] = trial
            prices = _prices(trials, expected)
    best = min(prices, key=prices.__getitem__)
    if tilting := _try_tilting(target, prices[best]):
        return "tilting", tilting
    return best, trials[best].transition


def _try_tilting(target: Target, limit: float) -> TiltingSampler | None:
    """The sampler, if its independent draws cost well under `limit`. Its set-up has a trial of its own."""
    if setup_cost("tilting", target) / _TYPICAL_RUN + tilting_cost(target, 0.0) > _WORTHWHILE * limit:
        return None
    try:
        sampler = TiltingSampler(target)
    except TiltingError:
        return None
    return sampler if tilting_cost(target, sampler.cost) < _WORTHWHILE * limit else None


def _run_trial(
    method: str,
    transition: ExactTransition,
    target: Target,
    draws: int,
    limit: float,
    surveyed: SpeedTuning,
    rng: np.random.Generator,
) -> _Trial | None:
    """None if the method cannot sample the target, or as soon as one draw proves to cost more than `limit`."""
    if method == "harmonic" and target.centre.size > _LARGEST_HARMONIC * target.precision.count:
        return None
    setup = setup_cost(method, target) / _TYPICAL_RUN
    least_events = target.centre.size if method == "hmc" else 0  # zigzag turns each coordinate about once at least
    if setup + draw_cost(method, target, least_events) > _WORTHWHILE * limit:
        return None
    units = surveyed.speeds(target)
    events = 0
    try:
        chain = Chain(target, transition, rng)
        for batch in chain.batches(_WARM_UP, tune=True):
            # An untuned time may be twice too long.
            if _cost(method, chain, batch.stats["zigzag_events"].mean()) > 2 * limit:
                return None
        before = chain.x
        moves = Moves.start(before, target.precision.count)
        for batch in chain.batches(draws, tune=False):
            moves.add(before, batch.x, units, surveyed.direction)
            before = chain.x
            events += batch.stats["zigzag_events"].sum()
    except (TargetError, EventLimitError):
        if limit == np.inf:
            raise
        return None
    return _Trial(transition, moves, setup + _cost(method, chain, events / draws))


def _cost(method: str, chain: Chain, events: float) -> float:
    return draw_cost(method, chain.transition.view(chain.state.whitening, chain.target), events)


def _prices(trials: dict[str, _Trial], surveyed_variances: np.ndarray) -> dict[str, float]:
    """The cost of an effective draw. A slow chain sees too little spread, so all are judged by those that mixed."""
    runs = [trial.moves for trial in trials.values()]
    mixed = [run for run in runs if run.draws > _TRUSTED * run.autocorrelation_time(run.variances)]
    if mixed:
        variances = np.mean([run.variances for run in mixed], axis=0)
    else:
        variances = np.max([surveyed_variances, *(run.variances for run in runs)], axis=0)
    return {method: trial.cost * trial.moves.autocorrelation_time(variances) for method, trial in trials.items()}
