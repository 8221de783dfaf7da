"""A running mean and spread of some parameters, which forgets the way in from the start."""

from dataclasses import dataclass

import numpy as np

from pymc_zigzag.adaptation.state import ChainState

_MEMORY = 4  # the newest draw has this many times the weight that it would have in a plain average


@dataclass(eq=False)
class RunningMoments(ChainState):
    mean: np.ndarray
    spread: np.ndarray  # the variances, or the covariance
    count: int = 0

    def add(self, x: np.ndarray) -> None:
        self.count += 1
        weight = _MEMORY / (self.count + _MEMORY - 1)
        away = x - self.mean
        self.mean = self.mean + weight * away
        if self.count > 1:
            self.spread = (1 - weight) * (
                self.spread + weight * (away * away if self.spread.ndim == 1 else np.outer(away, away))
            )
