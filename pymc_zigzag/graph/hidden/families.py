"""For each distribution that may hide one: normal latents within bounds, whose mass is its likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV, CategoricalRV, LogNormalRV, NormalRV
from scipy.special import gammaln

from pymc_zigzag.graph.hidden.log_spellings import in_error_functions
from pymc_zigzag.graph.hidden.normal_cdf import NormalCdfs
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.tensors.analysis import is_data
from pymc_zigzag.graph.tensors.ops import Shape, real, spread, take

_MOST_TRIALS = 10  # in a binomial's average row; with more, one latent for each would cost more than it gains


class HiddenLatents(NamedTuple):
    """Independent normals, as vectors. One with lower == upper counts with its density."""

    words: str  # for `explain`
    owners: np.ndarray  # the outcome that each belongs to, among those that were asked for
    mean: Variable
    deviation: Variable
    lower: Variable
    upper: Variable
    rest: Variable  # the logarithm of a further factor for each outcome
    checks: list[Variable]  # each 0, or -inf where the distribution has no density at all


class Outcomes(NamedTuple):
    """Some entries of a random variable."""

    node: Apply
    shape: Shape  # of the whole
    entries: np.ndarray  # raveled
    values: np.ndarray

    def of(self, terms: ModelTerms, tensor: Variable, shape: Shape | None = None) -> Variable:
        """A parameter at each of these entries. With a `shape` it is raveled already."""
        places = spread(terms.facts.shape(tensor) if shape is None else shape, self.shape)[self.entries]
        return terms.facts.picked(terms.facts.flat(real(tensor)), places)

    def numbers(self, terms: ModelTerms, tensor: Variable) -> np.ndarray | None:
        """The same for a parameter that is known."""
        own = terms.in_own_space(tensor)
        if not all(map(is_data, terms.facts.leaves(own))):
            return None
        return np.broadcast_to(terms.facts.value(own), self.shape).ravel()[self.entries]


def _cdfs(terms: ModelTerms, p: Variable) -> NormalCdfs:
    return NormalCdfs(terms, terms.in_own_space(in_error_functions(p, terms.model.basic_RVs)))


def _log_cdf(z: Variable) -> Variable:
    """With no overflow in either branch, since both are computed."""
    scaled = pt.erfcx(abs(z) / 2**0.5) / 2
    return pt.switch(z < 0, pt.log(scaled) - z**2 / 2, pt.log1p(-scaled * pt.exp(-(z**2) / 2)))


def _trials(terms: ModelTerms, outcomes: Outcomes, p: Variable, trials: np.ndarray | None) -> HiddenLatents | None:
    """A latent for each trial. Of very many, one in each row is taken, and the others stay a factor."""
    hits = outcomes.values
    cdfs = _cdfs(terms, p)
    arguments = cdfs.arguments(cdfs.p)
    if arguments is None or trials is None or not ((hits >= 0) & (hits <= trials) & (hits == hits.round())).all():
        return None
    mean = outcomes.of(terms, arguments, terms.facts.shape(cdfs.p))
    counts = np.stack([hits, trials - hits]).astype(int)
    rest = real(gammaln(trials + 1) - gammaln(counts + 1).sum(0))
    if trials.sum() > _MOST_TRIALS * trials.size:
        taken = np.stack([counts[0] > 0, (counts[0] == 0) & (counts[1] > 0)]).astype(int)
        rest += real(counts[0] - taken[0]) * _log_cdf(mean) + real(counts[1] - taken[1]) * _log_cdf(-mean)
        counts = taken
    owners, is_miss = np.divmod(np.repeat(np.arange(counts.size), counts.T.ravel()), 2)
    lower, upper = real(np.where(is_miss, -np.inf, 0)), real(np.where(is_miss, 0, np.inf))
    return HiddenLatents("a probit", owners, terms.facts.picked(mean, owners), real(1), lower, upper, rest, cdfs.checks)


def _bernoulli(terms: ModelTerms, outcomes: Outcomes) -> HiddenLatents | None:
    [p] = outcomes.node.op.dist_params(outcomes.node)
    return _trials(terms, outcomes, p, np.ones(outcomes.entries.size))


def _binomial(terms: ModelTerms, outcomes: Outcomes) -> HiddenLatents | None:
    trials, p = outcomes.node.op.dist_params(outcomes.node)
    return _trials(terms, outcomes, p, outcomes.numbers(terms, trials))


def _categorical(terms: ModelTerms, outcomes: Outcomes) -> HiddenLatents | None:
    """Its cumulative probabilities are Φ(t₁), Φ(t₂) and so on. A latent is measured from t₁, which holds its mean."""
    [p] = outcomes.node.op.dist_params(outcomes.node)
    cdfs = _cdfs(terms, p)
    *batch, count = terms.facts.shape(cdfs.p)
    codes = outcomes.values
    if count < 2 or not np.isin(codes, np.arange(count)).all() or not cdfs.is_one(cdfs.p.sum(-1)):
        return None
    if (arguments := cdfs.arguments(pt.cumsum(cdfs.p, axis=-1)[..., :-1])) is None:
        return None
    firsts = spread(tuple(batch), outcomes.shape)[outcomes.entries] * (count - 1)
    origin = take(arguments, firsts)

    def edge(number: np.ndarray, endless: float) -> Variable:
        has_one = (number >= 0) & (number < count - 1)
        return pt.switch(has_one, take(arguments, firsts + number * has_one) - origin, endless)

    table = arguments.reshape((terms.facts.size(arguments) // (count - 1), count - 1))
    in_order = pt.switch(table[:, 1:] - table[:, :-1] >= 0, 0.0, -np.inf).sum()
    lower, upper = edge(codes.astype(int) - 1, -np.inf), edge(codes.astype(int), np.inf)
    checks = cdfs.checks + [in_order] * (count > 2)
    return HiddenLatents(
        "an ordered probit", np.arange(codes.size), -origin, real(1), lower, upper, real(0 * codes), checks
    )


def _censored(terms: ModelTerms, outcomes: Outcomes) -> HiddenLatents | None:
    base, *limits = outcomes.node.inputs[:3]
    low, high = (outcomes.numbers(terms, limit) for limit in limits)
    records = outcomes.values.astype(float)
    if type(base.owner.op) not in (NormalRV, LogNormalRV) or low is None or high is None:
        return None
    is_log = type(base.owner.op) is LogNormalRV
    if not ((low <= records) & (records <= high) & np.isfinite(records) & ((records > 0) | (not is_log))).all():
        return None
    is_low = records == low
    is_high = (records == high) & ~is_low
    measured = np.log(records) if is_log else records
    mean, deviation = map(terms.in_own_space, base.owner.op.dist_params(base.owner))
    is_shared = terms.facts.size(deviation) == 1
    return HiddenLatents(
        words=f"a censored {'log-normal' if is_log else 'normal'}",
        owners=np.arange(records.size),
        mean=outcomes.of(terms, mean),
        deviation=real(deviation).reshape(()) if is_shared else outcomes.of(terms, deviation),
        lower=real(np.where(is_low, -np.inf, measured)),
        upper=real(np.where(is_high, np.inf, measured)),
        rest=real(-measured * (is_log & ~is_low & ~is_high)),
        checks=[],
    )


_FAMILIES: dict[type, Callable[[ModelTerms, Outcomes], HiddenLatents | None]] = {
    BernoulliRV: _bernoulli,
    BinomialRV: _binomial,
    CategoricalRV: _categorical,
    CensoredRV: _censored,
}


def may_hide_latents(node: Apply) -> bool:
    return type(node.op) in _FAMILIES


def hidden_latents(terms: ModelTerms, outcomes: Outcomes) -> HiddenLatents | None:
    return _FAMILIES[type(outcomes.node.op)](terms, outcomes)
