"""How many sweeps make a draw, and how far they overrelax."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_zigzag.adaptation.state import ChainState

MOST_SWEEPS = 400
_WANTED = 0.3  # the slowest quantity's correlation from one draw to the next, so that half the draws are effective
_FIRST_WINDOW = 24  # draws
_LONGEST_WINDOW = 192
_CHANGE = 0.5, 4.0  # the least and the greatest factor on the sweeps, after one window
_FREE_COST = 150_000  # nanoseconds; Python spends more than this on a draw and its tuning
_MOST_FREE = 8  # sweeps
_DAMPING = 1.5  # overrelaxation loses a factor of e in a draw's sweeps over this
_LONG_LAGS = (6, 14)  # draws; these show a slow drift beneath quick changes
_LAGS_IN_A_WINDOW = 12
_SURE = 0.25  # a correlation at a long lag counts if it is this far above chance
_SLOW = 5.0  # a quantity that wants so many times the sweeps that it gets has a tenth of its draws effective


class Slowest(NamedTuple):
    """A quantity that tuning has left slow."""

    number: int  # among the watched
    share: float  # of its draws that are effective, roughly


def _correlations(draws: np.ndarray, lag: int) -> np.ndarray:
    """Of each column, less what chance would give the largest of so many. A plain estimate is low for a slow one."""
    away = draws - draws.mean(0)
    squares = (away**2).sum(0)
    moving = squares > 0
    found = (away[lag:] * away[:-lag]).sum(0) / np.where(moving, squares, 1)
    found += (3 + (3 + lag) * found) / len(draws)
    return found - np.maximum(1 - found**2, 0) * math.sqrt(lag / 2 * math.log1p(moving.sum()) / len(draws))


@dataclass(eq=False)
class SweepTuning(ChainState):
    """A tuning draw has half the sweeps, and draws two apart are compared, which overrelaxation cannot flatter."""

    sweeps: float  # in a draw after tuning
    least: float  # so many cost nothing beside PyMC's own work
    window: int = _FIRST_WINDOW
    history: tuple[np.ndarray, ...] = field(default_factory=tuple)  # the watched quantities, in this window
    slowest: Slowest | None = None  # in the last window

    @classmethod
    def start(cls, cost: float) -> "SweepTuning":
        least = min(max(_FREE_COST / max(cost, 1), 1), _MOST_FREE)
        return cls(min(max(least, 2), 4), least)

    @classmethod
    def unrelaxed(cls) -> "SweepTuning":
        """So few sweeps that each move forgets the present value."""
        return cls(sweeps=1e-3, least=1)

    def restart(self) -> None:
        """After a move has joined the sweep."""
        self.sweeps = max(self.least, 4)
        self.postpone()

    def postpone(self) -> None:
        """While the chain is slow for want of a metric, which more sweeps would not mend."""
        self.window = 2 * _FIRST_WINDOW
        self.history = ()

    def count(self, tune: bool) -> int:
        return max(round(self.sweeps / 2 if tune else self.sweeps), 1)

    @property
    def relaxation(self) -> float:
        """A move's correlation with the value that it replaces. Slow chains gain from more, and fast ones from less."""
        return -math.exp(-_DAMPING / self.sweeps)

    @property
    def noise(self) -> float:
        """The same for a truncated normal draw, as `redraw` takes it."""
        # Uniform noise of ± n damps a quantile's slowest mode by about exp(-(π n)² / 6).
        return min(math.sqrt(_DAMPING / self.sweeps * 6) / math.pi, 1.0)

    def observe(self, watched: np.ndarray) -> None:
        self.history += (watched,)
        if len(self.history) == self.window:
            self.close()
            self.window = min(2 * self.window, _LONGEST_WINDOW)

    def close(self) -> None:
        """End a window. One that the end of tuning cut short counts if it is as long as the one before."""
        draws = np.array(self.history)
        self.history = ()
        if 2 * len(draws) < self.window:
            return
        wanted = np.zeros(draws.shape[1] + 1)
        for lag in (2, *(lag for lag in _LONG_LAGS if lag * _LAGS_IN_A_WINDOW <= len(draws))):
            correlations = np.clip(_correlations(draws, lag), 1e-3, 0.99)
            own = lag * self.count(tune=True) * math.log(_WANTED) / np.log(correlations)
            wanted[:-1] = np.maximum(wanted[:-1], own * (lag == 2 or correlations > _SURE))
        most = float(wanted.max())
        free = min(self.least, 2 * most + 1)  # beyond that the draws are independent already
        self.sweeps = min(max(most, free, _CHANGE[0] * self.sweeps, 1), _CHANGE[1] * self.sweeps, MOST_SWEEPS)
        is_slow = most > _SLOW * self.sweeps and len(draws) >= _LONGEST_WINDOW / 2
        self.slowest = Slowest(int(wanted.argmax()), 0.6 * self.sweeps / most) if is_slow else None
