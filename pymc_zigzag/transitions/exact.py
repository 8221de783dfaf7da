"""What the exact samplers share: a sound start, tuned scales, and whitened axes for thin targets."""

import numbers
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.adaptation.zigzag_speeds import FIRST_WINDOW, SpeedTuning
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.targets.interior import put_inside, rows_outside
from pymc_zigzag.targets.precision import RowsPrecision
from pymc_zigzag.targets.survey import Survey, survey
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.targets.whitening import Whitening, is_thin
from pymc_zigzag.transitions.warning_counter import WarningCounter

Stats = dict[str, Any]  # one draw's statistics, by name
Cached = TypeVar("Cached")

UNIT_TARGET = Target(
    RowsPrecision(np.ones((1, 1, 1)), 1), np.zeros(1), np.zeros(1), Region.box(-np.ones(1), np.ones(1))
)
# A row's energy above the centre's is about half its length. No draw ever gets as high as these allow.
_FAR_ENERGY = 60
_FAR_ENERGY_PER_COORDINATE = 3


@dataclass(eq=False)
class ExactState(ChainState):
    """All that one chain has learned about one target. A chain starts from `ExactState()`."""

    tuning: SpeedTuning | None = None  # None until the first draw
    window: int = FIRST_WINDOW  # the length of the present tuning window, in draws
    varies: bool = False  # whether the target has changed from one draw to another
    whitening: Whitening | None = None  # the axes in which a thin target is sampled
    signs: np.ndarray | None = None  # of Markovian zigzag's velocities, which carry over from draw to draw
    sweeps: int = 1  # in one draw of the Gibbs sampler
    deep_trees: WarningCounter = field(
        default_factory=WarningCounter
    )  # those of Zigzag-NUTS that reached the depth limit


class Scales(NamedTuple):
    """How large the target is, as far as tuning knows."""

    speeds: np.ndarray  # by coordinate; zero where frozen
    width: np.ndarray  # each row's largest deviation, in units of the speeds


class Batch(NamedTuple):
    """Consecutive draws of one chain."""

    x: np.ndarray  # by draw and coordinate
    stats: dict[str, np.ndarray]  # by draw


def check_time(name: str, value: float | None) -> float | None:
    """Refuse an argument that is neither None nor a positive number."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < value < np.inf):
        raise ValueError(f"`{name}` must be a positive, finite number or None, not {value!r}.")
    return None if value is None else float(value)


def check_count(name: str, value: int, least: int) -> int:
    """Refuse an argument that is not an integer, or is too small."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_target_accept(value: float) -> float:
    """Refuse an acceptance rate that cannot be aimed for."""
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise ValueError(f"`target_accept` must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """What `count` calls of `new_seed` would give."""
    if count == 1:  # as in a step, where three array operations would show
        return np.array([new_seed(rng)], np.int64)
    return (rng.bit_generator.random_raw(count) >> 1).view(np.int64)


def repair(target: Target, x: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Put `centre` in place of rows that are outside the region, or so far from the mass that none is ever drawn there.

    Zigzag's speed is bounded, so it would need as many draws to walk in as there are deviations to cross.
    """
    rows = target.precision.count
    size = x.size // rows
    x = put_inside(target.region, x, centre, rows)
    away = x - centre
    with np.errstate(all="ignore"):
        climb = (away * (target.gradient_at(centre) + target.precision @ away / 2)).reshape(rows, -1).sum(1)
    near = climb < _FAR_ENERGY + _FAR_ENERGY_PER_COORDINATE * size
    return np.where(np.repeat(near, size), x, centre)


class ExactTransition(ABC):
    """Draws from a target that may change between calls.

    All that a chain learns is in the `ExactState` that the caller passes. The object itself keeps only caches, so that
    one can serve many chains in turn.
    """

    stats: ClassVar[dict[str, type]] = {"zigzag_events": np.int64, "zigzag_time": np.float64}
    whitens: ClassVar[bool] = True  # whether a thin target is whitened

    def __init__(self, time: float | None = None, precondition: bool = True, threads: int = 1) -> None:
        self.time = check_time("time", time)
        self.precondition = bool(precondition)
        self.threads = check_count("threads", threads, 1)
        self._cache: dict[str, tuple[tuple, Any]] = {}
        self._last_target: Target | None = None
        self._last_region: Region | None = None
        self._last_draw = b""

    @classmethod
    def compile(cls) -> None:
        """Make one draw now, so that worker processes do not each compile the kernels."""
        cls()(UNIT_TARGET, np.zeros(1), np.random.default_rng(0), ExactState(), tune=True)

    def __getstate__(self) -> dict[str, object]:
        """A copy shares the survey, and no scratch memory."""
        return self.__dict__ | {"_cache": {name: self._cache[name] for name in self._cache.keys() & {"survey"}}}

    @abstractmethod
    def move(
        self, target: Target, x: np.ndarray, scales: Scales, rng: np.random.Generator, state: ExactState, count: int
    ) -> Batch:
        """Make `count` draws from x, which is inside, at fixed scales."""

    def cached(self, name: str, key: tuple, compute: Callable[..., Cached]) -> Cached:
        """`compute(*key)`, kept for as long as the key holds the very same objects."""
        old = self._cache.get(name)
        if old is None or not all(map(operator.is_, old[0], key)):
            old = self._cache[name] = key, compute(*key)
        return old[1]

    def survey(self, target: Target) -> Survey:
        """Raises `TargetError` if the target cannot be sampled."""
        return self.cached("survey", (target,), lambda t: survey(t, self.precondition))

    def share_survey(self, other: "ExactTransition") -> None:
        """Take over the last survey of a transition that has the same `precondition`."""
        self._cache["survey"] = other._cache["survey"]

    def view(self, whitening: Whitening | None, target: Target) -> Target:
        """The target in the axes in which a chain moves."""
        return target if whitening is None else self.cached("view", (whitening, target), Whitening.view)

    def _retune(self, target: Target, x: np.ndarray, state: ExactState) -> np.ndarray:
        """Begin a chain or close a tuning window. Return x, repaired."""
        found = survey(target, self.precondition, x) if state.varies else self.survey(target)
        x = repair(target, x, found.centre)
        thin = self.whitens and self.precondition and is_thin(target, found)
        if state.whitening is not None:
            viewed = self.view(state.whitening, target)
            seen = survey(viewed, True, state.whitening.enter(found.centre))
            if thin and state.whitening.fits(target) and not (state.varies and is_thin(viewed, seen)):
                found = seen
            else:
                state.whitening = state.tuning = None
        if thin and state.whitening is None:
            state.whitening = Whitening.of(found)
            state.tuning = None
            found = survey(self.view(state.whitening, target), True, np.zeros(x.size))
        viewed = self.view(state.whitening, target)
        if state.tuning is None:
            state.tuning = SpeedTuning.start(viewed, found, self.precondition)
        else:
            state.tuning = state.tuning.revised(viewed, found, state.varies)
        return x

    def prepare(self, target: Target, x: np.ndarray, state: ExactState, tune: bool) -> tuple[np.ndarray, SpeedTuning]:
        """Bring tuning up to date, and x inside."""
        if state.tuning is None:
            self._last_target = target
            x = self._retune(target, x, state)
        elif target is not self._last_target:
            self._last_target = target
            state.varies = True
            # The last draw is known to be inside its own region.
            if self._last_region is not target.region or self._last_draw != x.tobytes():
                x = np.where(target.region.free, x, target.region.lower)
                if rows_outside(target.region, x, target.precision.count, strictly=False).any():
                    x = repair(target, x, self.survey(target).centre)
        assert state.tuning is not None
        # The last window is cut off by the end of tuning; it counts if it is as long as the one before.
        if state.tuning.draws >= (state.window if tune else state.window / 2):
            state.window *= 2
            x = self._retune(target, x, state)
        return x, state.tuning

    def draw(
        self, target: Target, x: np.ndarray, rng: np.random.Generator, state: ExactState, tune: bool, most: int
    ) -> Batch:
        """Make `most` draws from x in one compiled call, or fewer if a tuning window ends first."""
        x, tuning = self.prepare(target, x, state, tune)
        count = min(most, state.window - tuning.draws) if tune else most
        whitening = state.whitening
        if whitening is not None and not whitening.fits(target):
            # Other coordinates are frozen now: these draws take the target's own axes.
            whitening = None
            tuning = SpeedTuning.start(target, self.survey(target), self.precondition)
        viewed = self.view(whitening, target)
        speeds = self.cached("speeds", (tuning, viewed), SpeedTuning.speeds)
        before = x if whitening is None else whitening.enter(x)
        batch = self.move(viewed, before, Scales(speeds, tuning.width), rng, state, count)
        if tune:
            tuning.observe(before, batch.x, speeds)
        if whitening is not None:
            batch = Batch(_hold_inside(target, x, whitening.leave(batch.x, target)), batch.stats)
        self._last_region = target.region
        self._last_draw = batch.x[-1].tobytes()
        return batch

    def __call__(
        self, target: Target, x: np.ndarray, rng: np.random.Generator, state: ExactState, tune: bool
    ) -> tuple[np.ndarray, Stats]:
        """One draw, and its statistics."""
        batch = self.draw(target, x, rng, state, tune, 1)
        return batch.x[0], {name: column[0] for name, column in batch.stats.items()}


def _hold_inside(target: Target, before: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Where leaving the whitened axes has rounded a row onto a wall, put the row's previous value in its place."""
    rows = target.precision.count
    outside = rows_outside(target.region, draws, rows, strictly=True)
    for i in np.flatnonzero(outside.any(1)):
        draws[i] = np.where(np.repeat(outside[i], before.size // rows), draws[i - 1] if i else before, draws[i])
    return draws
