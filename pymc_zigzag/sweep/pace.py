"""How many sweeps make a draw, and how far they overrelax."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.sweep.algebra.linear import fingerprints, firsts, label
from pymc_zigzag.sweep.planning.workbench import Workbench
from pymc_zigzag.sweep.structure import Role

MOST_SWEEPS = 400
_WANTED = 0.3  # the slowest quantity's correlation from one draw to the next, so that half the draws are effective
_FIRST_WINDOW = 24  # draws
_LONGEST_WINDOW = 192
_CHANGE = 0.5, 4.0  # the least and the greatest factor on the sweeps, after one window
_FREE_WORK = 60_000  # nanoseconds; PyMC spends more than this on recording a draw
_DAMPING = 1.5  # overrelaxation loses a factor of e in a draw's sweeps over this
_WATCHED = 60  # of each variable's entries
_MANY_LOADINGS = 8


@dataclass(eq=False)
class Pace(ChainState):
    """A tuning draw has half the sweeps, and draws two apart are compared, which overrelaxation cannot flatter."""

    sweeps: float  # in a draw after tuning
    least: float  # so many cost nothing beside PyMC's own work
    window: int = _FIRST_WINDOW
    history: tuple[np.ndarray, ...] = field(default_factory=tuple)  # the watched quantities, in this window

    @classmethod
    def start(cls, work: float) -> "Pace":
        least = min(max(_FREE_WORK / max(round(work), 1), 1), 8)
        return cls(max(least, 2), least)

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


UNRELAXED = Pace(sweeps=1e-3, least=1)  # so few sweeps that each move forgets the present value


class Watch:
    """The quantities whose mixing sets the pace.

    Loadings and their scores can be rotated with no effect on the model, and turn very slowly. The sum of each
    outcome's squared loadings is watched in their place.
    """

    def __init__(self, bench: Workbench) -> None:
        structure = bench.structure
        recorder = structure.recorder
        places = []
        squared = [np.zeros((2, 0), np.int64)]
        for group in structure.groups:
            sets = np.zeros((2, 0), np.int64) if group.role is Role.LATENT else self._loadings(bench, group.coordinates)
            if sets.size:
                sets[0] += squared[-1][0].max(initial=-1) + 1
                squared.append(sets)
            elif group.role is not Role.SCORES:
                chosen = np.unique(np.linspace(0, group.coordinates.size - 1, _WATCHED).astype(int))
                places.append(bench.inputs.size + bench.layout.place[group.coordinates[chosen]])
        sets, registers = np.concatenate(squared, axis=1)
        places.append(np.flatnonzero(~recorder.needs(registers)[structure.parameters]))
        self._state = bench.state
        self._places = np.concatenate(places)
        self._sets = sets
        self._weights = bench.weights.places(registers)

    @staticmethod
    def _loadings(bench: Workbench, coordinates: np.ndarray) -> np.ndarray:
        """The sets of registers that multiply these coordinates in one residual: set numbers, over registers."""
        slopes = bench.layout.slopes
        entries = slopes[np.isin(slopes.columns, bench.layout.place[coordinates])]
        entries = entries[~bench.structure.recorder.is_constant(entries.registers)]
        if np.unique(entries.registers).size <= _MANY_LOADINGS:
            return np.zeros((2, 0), np.int64)
        sets = fingerprints(entries.rows, bench.layout.height, entries.registers)[entries.rows]
        distinct = firsts(label(sets, entries.registers))
        return np.array([label(sets[distinct]), entries.registers[distinct]])

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return np.append(self._state[self._places], np.bincount(self._sets, weights[self._weights] ** 2))
