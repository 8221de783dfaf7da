"""The log probability of a region, with a standard error from independent randomisations of Sobol points."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.stats

from pymc_zigzag.tilting.corners import Corners
from pymc_zigzag.tilting.envelope import Envelope, Piece, TiltingError, find_envelope
from pymc_zigzag.tilting.proposal import BATCH

_REPLICATES = 32  # their spread gives the standard error to about 13%
_FIRST_POINTS = 256  # in each replicate; the number then doubles
_MOST_COST = 1e10  # for all pieces, in the nanoseconds of `Envelope.cost`
_MOST_ENTRIES = 2**18  # of the points that are held at once
_ENOUGH_EFFECTIVE = 2000  # points; with fewer, the largest weights may not have been seen
_LEAST_EFFECTIVE = 200
_LUCK = 3  # effective points that a first round may lack by chance
_TAIL_ERROR = 1e-9  # what the polynomials of `tails.py` may add for each coordinate


def log_probability(
    pieces: Sequence[Piece], copies: Sequence[int], tolerance: float, rng: np.random.Generator
) -> tuple[float, float]:
    """For independent pieces, each with its number of `copies`: the estimate and its standard error."""
    share = tolerance / math.hypot(*copies) if pieces else tolerance
    estimates = np.zeros(len(pieces))
    errors = np.zeros(len(pieces))
    for i, piece in enumerate(pieces):
        envelope = find_envelope(piece)
        if envelope.size > 1 or envelope.has_surplus:
            estimates[i], errors[i] = _log_mean_weight(envelope, share, _MOST_COST / len(pieces), rng)
        estimates[i] += envelope.log_bound
        errors[i] += _TAIL_ERROR * envelope.size + 4 * np.spacing(envelope.distance**2)
    return float(estimates @ copies), float(np.linalg.norm(errors * copies))


def _log_mean_weight(
    envelope: Envelope, tolerance: float, budget: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Double the points until the standard error is within `tolerance`, or the next round would exceed the `budget`."""
    sobol = scipy.stats.qmc.Sobol(envelope.size, rng=rng)
    digits = 1 + rng.random((_REPLICATES, envelope.size))
    piece = envelope.piece
    most = max(BATCH, 2 ** int(math.log2(_MOST_ENTRIES / max(len(piece.mean), len(piece.b)))))
    sums = _Sums(Corners(envelope, rng))
    points = _FIRST_POINTS
    while True:
        while sobol.num_generated < points:
            table = np.ascontiguousarray(1 + sobol.random(min(most, points - sobol.num_generated)).T)
            for replicate in range(_REPLICATES):
                log_weights, in_box = envelope.propose(table, digits[replicate], whole=envelope.has_surplus)
                if envelope.has_surplus:
                    log_weights += envelope.complete(in_box, rng)[0]
                sums.add(replicate, log_weights)
        effective = sums.effective()
        error = sums.relative_error(_REPLICATES * points)
        spent = points * _REPLICATES * envelope.cost / budget
        is_hopeless = (effective + _LUCK) / spent < _LEAST_EFFECTIVE
        if (error <= tolerance and effective >= _ENOUGH_EFFECTIVE) or 2 * spent > 1 or is_hopeless:
            break
        points *= 2
    if effective < _LEAST_EFFECTIVE:
        raise TiltingError(
            f"{effective:.0f} of {_REPLICATES * points:,} points carry all the weight, too few to judge the error"
        )
    return sums.log_unit + math.log(sums.weights.mean() / points), error


class _Sums:
    """Sums of weights, in units of the largest so far."""

    def __init__(self, corners: Corners) -> None:
        self._corners = corners
        self._log_least = np.full(_REPLICATES, np.inf)  # of a weight
        self.log_unit = -np.inf
        self.weights = np.zeros(_REPLICATES)
        self._squares = 0.0

    def add(self, replicate: int, log_weights: np.ndarray) -> None:
        self._log_least[replicate] = min(self._log_least[replicate], log_weights.min())
        if (top := log_weights.max()) == -np.inf:
            return
        if top > self.log_unit:
            self.weights *= math.exp(self.log_unit - top)
            self._squares *= math.exp(2 * (self.log_unit - top))
            self.log_unit = top
        weights = np.exp(log_weights - self.log_unit)
        self.weights[replicate] += weights.sum()
        self._squares += weights @ weights

    def effective(self) -> float:
        """How many equal weights would be as precise."""
        return self.weights.sum() ** 2 / self._squares if self._squares > 0 else 0.0

    def relative_error(self, points: int) -> float:
        """The replicates' standard error, with an allowance for weights so low that most replicates have met none.

        Replicates can agree by chance, so it is never less than what one point can change.
        """
        if not self._squares > 0:
            return np.inf
        total = self.weights.sum()
        spread = self.weights.std(ddof=1) * math.sqrt(_REPLICATES) / total
        missed = self._corners.allowance(np.median(self._log_least), self.log_unit + math.log(total / points), points)
        one_point = -math.expm1(self._log_least.min() - self.log_unit) / total
        return max(math.hypot(spread, missed), one_point)
