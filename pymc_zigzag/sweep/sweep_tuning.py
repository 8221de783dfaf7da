"""How many sweeps make a draw, and how far they overrelax."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_zigzag.adaptation.state import ChainState

MOST_SWEEPS = 400
_WANTED = 0.3  # the slowest quantity's correlation from one draw to the next, so that half the draws are effective
_FIRST_WINDOW = 24  # draws
_LONGEST_WINDOW = 192
_CHANGE = 0.5, 4.0  # the least and the greatest factor on the sweeps, after one window
_FREE_COST = 60_000  # nanoseconds; PyMC spends more than this on recording a draw
_DAMPING = 1.5  # overrelaxation loses a factor of e in a draw's sweeps over this


@dataclass(eq=False)
class SweepTuning(ChainState):
    """A tuning draw has half the sweeps, and draws two apart are compared, which overrelaxation cannot flatter."""

    sweeps: float  # in a draw after tuning
    least: float  # so many cost nothing beside PyMC's own work
    window: int = _FIRST_WINDOW
    history: tuple[np.ndarray, ...] = field(default_factory=tuple)  # the watched quantities, in this window

    @classmethod
    def start(cls, cost: float) -> "SweepTuning":
        least = min(max(_FREE_COST / max(round(cost), 1), 1), 8)
        return cls(max(least, 2), least)

    @classmethod
    def unrelaxed(cls) -> "SweepTuning":
        """So few sweeps that each move forgets the present value."""
        return cls(sweeps=1e-3, least=1)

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
        away = draws - draws.mean(0)
        squares = (away**2).sum(0)
        moving = squares > 0
        correlation = ((away[2:] * away[:-2]).sum(0)[moving] / squares[moving]).max(initial=0)
        # The estimate is too low for a slow chain, and the largest of many is too high.
        correlation += (3 + 5 * correlation) / len(draws)
        correlation -= max(1 - correlation**2, 0) * math.sqrt(math.log1p(moving.sum()) / len(draws))
        spacing = 2 * self.count(tune=True)
        wanted = spacing * math.log(_WANTED) / math.log(min(max(correlation, 1e-3), 0.99))
        wanted = min(max(wanted, _CHANGE[0] * self.sweeps), _CHANGE[1] * self.sweeps)
        self.sweeps = min(max(wanted, self.least), MOST_SWEEPS)
