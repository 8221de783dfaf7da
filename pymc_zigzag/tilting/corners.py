"""What an average of weights may have missed, in corners where hardly a point falls.

Under strong correlations a wall may bind for one proposal in 10,000, and then take most of its weight. Replicates that
met no such proposal agree with each other, and are all too high. So the corners are visited on purpose.
"""

import numpy as np

from pymc_zigzag.tilting.envelope import Envelope

_MISSED = 2  # points that are allowed for: their count in a corner is Poisson, and may well be zero
_CORNERS = 256  # that are tried at each distance
_NEAR = 3e-5  # the share of a coordinate's proposals that lies beyond a near corner
_FAR = 1e-9


class Corners:
    """The least weights of an envelope's proposals, at two distances from their middle."""

    def __init__(self, envelope: Envelope, rng: np.random.Generator) -> None:
        self._log_least = np.array([_least_log_weight(envelope, edge, rng) for edge in (_NEAR, _FAR)])
        self._shares = np.array([1, envelope.size * _NEAR])  # of the proposals, that may have so little weight
        outside = envelope.most_outside
        self._most_missed = outside / (1 - outside) if outside < 1 else np.inf

    def allowance(self, log_met: float, log_mean: float, points: int) -> float:
        """As a share of the mean weight of so many points, among which weights down to exp(`log_met`) were common."""
        depths = np.exp(log_met - log_mean) - np.exp(np.minimum(self._log_least, log_met) - log_mean)
        return min(float((depths * np.minimum(self._shares, _MISSED / points)).max()), self._most_missed)


def _least_log_weight(envelope: Envelope, edge: float, rng: np.random.Generator) -> float:
    """With each coordinate's uniform at least `edge` from 0 and 1. A log weight is concave, so least at an extreme."""
    if envelope.has_surplus:
        return -np.inf
    corners = 1 + rng.choice([edge, 1 - edge], (envelope.size, _CORNERS))
    return envelope.propose(corners, np.ones(envelope.size), whole=False)[0].min()
