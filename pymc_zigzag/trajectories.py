"""The dynamics on their own: a trajectory's end, or every turn along it."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.dynamics.records import LOG_ROOM, LOGGED
from pymc_zigzag.dynamics.zigzag.all_rows import move
from pymc_zigzag.dynamics.zigzag.workspace import ZigzagWorkspace
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.targets.arguments import read_array
from pymc_zigzag.targets.gaussian import TruncatedGaussian, unwrap
from pymc_zigzag.targets.interior import rows_outside

_MOST_RECORDED = 5 * 10**7  # turns, at 16 bytes each

# A call takes a workspace and puts it back, so that threads never share one.
_idle: WeakKeyDictionary[TruncatedGaussian, tuple[ZigzagWorkspace, np.ndarray]] = WeakKeyDictionary()


class _End(NamedTuple):
    x: np.ndarray
    p: np.ndarray
    events: int
    log: np.ndarray | None  # each turn's time and coordinate, if there was room for them all


def _run(
    target: TruncatedGaussian, x: ArrayLike, p: ArrayLike, time: float, seed: int | None = None, room: int = 0
) -> _End:
    """Follow a trajectory, with `room` to log so many turns. It is Markovian if there is a `seed`."""
    plain = unwrap(target)
    x = read_array("x", x)
    p = read_array("p", p)
    if x.shape != target.shape or p.shape != target.shape:
        raise ValueError(f"`x` has shape {x.shape} and `p` {p.shape}; both need the target's shape {target.shape}.")
    if not (isinstance(time, numbers.Real) and 0 <= time < np.inf):
        raise ValueError(f"`time` must be finite and not negative, not {time!r}. To go backwards, negate `p`.")
    if rows_outside(plain.region, x.ravel(), 1, strictly=False).any():
        raise ValueError("`x` lies outside the target's region. Start inside it, or on its boundary.")
    workspace, speeds = _idle.pop(target, None) or (ZigzagWorkspace(), 1.0 * plain.region.free)
    problem = workspace.pack(plain, speeds)
    x = workspace.inward(x.ravel())
    p = workspace.inward(p.ravel())
    scratch = workspace.scratches(1)[0]._replace(log=np.empty(2 * room))
    scratch.stream[0] = seed or 0
    scratch.counts[LOGGED] = 0
    scratch.counts[LOG_ROOM] = room
    events = move(problem, scratch, plain.precision.count, x, p, float(time), seed is not None) if time else 0
    log = scratch.log.reshape(-1, 2)[: scratch.counts[LOGGED]] if scratch.counts[LOGGED] < room else None
    if log is not None and workspace.order is not None:
        log[:, 1] = workspace.order[log[:, 1].astype(int)]
    x, p = (workspace.outward(vector).reshape(target.shape) for vector in (x, p))
    _idle[target] = workspace, speeds
    return _End(x, p, events, log)


def hamiltonian_zigzag(
    target: TruncatedGaussian, x: ArrayLike, p: ArrayLike, time: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Follow Hamiltonian zigzag exactly, at unit speeds.

    Parameters
    ----------
    target : TruncatedGaussian
    x, p : array_like
        A position in the region, and a momentum. Neither is changed.
    time : float
        How long to move.

    Returns
    -------
    x, p : numpy.ndarray
        The position and the momentum at the end.
    events : int
        The turns and bounces on the way.
    """
    end = _run(target, x, p, time)
    return end.x, end.p, end.events


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A zigzag path, as `record_trajectory` returns it. Coordinates are numbered row by row.

    Attributes
    ----------
    start, velocity : numpy.ndarray
        The first position and velocity.
    times, coordinates : numpy.ndarray
        When a velocity reversed, in order, and which.
    time : float
        The path's duration.
    """

    start: np.ndarray
    velocity: np.ndarray
    times: np.ndarray
    coordinates: np.ndarray
    time: float

    def _corners(self, coordinate: int) -> tuple[np.ndarray, np.ndarray]:
        turns = self.times[self.coordinates == range(self.start.size)[coordinate]]
        times = np.concatenate([[0], turns, [self.time]])
        steps = np.diff(times) * self.velocity[coordinate] * (-1.0) ** np.arange(turns.size + 1)
        return times, self.start[coordinate] + np.append(0, steps.cumsum())

    def positions(self, times: ArrayLike, coordinates: ArrayLike | None = None) -> np.ndarray:
        """The path at `times`, with one column for each of `coordinates`: by default, all."""
        chosen = range(self.start.size) if coordinates is None else np.ravel(coordinates)
        return np.stack([np.interp(np.asarray(times, float), *self._corners(i)) for i in chosen], axis=-1)

    def plot(self, first: int = 0, second: int | None = None, ax: Any = None, **style: Any) -> Any:
        """Draw one coordinate against time, or two against each other. Return the Matplotlib axes."""
        if ax is None:
            import matplotlib.pyplot as plt  # optional, and slow to import

            ax = plt.gca()
        times, values = self._corners(first)
        if second is None:
            ax.plot(times, values, **style)
            ax.set(xlabel="time", ylabel=f"x[{first}]")
        else:
            ax.plot(*self.positions(np.union1d(times, self._corners(second)[0]), [first, second]).T, **style)
            ax.set(xlabel=f"x[{first}]", ylabel=f"x[{second}]")
        return ax


def record_trajectory(
    target: TruncatedGaussian,
    x: ArrayLike,
    p: ArrayLike,
    time: float,
    markovian: bool = False,
    random_seed: int | np.random.Generator | None = None,
) -> Trajectory:
    """Follow a zigzag at unit speeds, and record each turn.

    Parameters
    ----------
    target, x, p, time
        As for `hamiltonian_zigzag`.
    markovian : bool
        Follow Markovian zigzag instead. Its first velocity is ``sign(p)``, and ``abs(p)`` holds its first Exp(1) draws.
    random_seed : int or numpy.random.Generator, optional
        Seeds Markovian zigzag.
    """
    seed = new_seed(np.random.default_rng(random_seed)) if markovian else None
    for room in (_MOST_RECORDED // 100, _MOST_RECORDED):
        if (log := _run(target, x, p, time, seed, room).log) is not None:
            times, coordinates = log[np.argsort(log[:, 0], kind="stable")].T
            velocity = np.where(np.ravel(p) > 0, 1.0, -1.0) * unwrap(target).region.free
            return Trajectory(np.array(x, float).ravel(), velocity, times, coordinates.astype(int), float(time))
    raise ValueError(f"The trajectory has more than {_MOST_RECORDED:,} turns, too many to record. Shorten `time`.")
