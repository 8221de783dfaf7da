"""A model's compiled sweep, between PyMC's points and the sweep's flat vectors."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_zigzag.errors import TargetError, UnsupportedModelError
from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.plan.reader import read_structure
from pymc_zigzag.steps.base import Memory
from pymc_zigzag.sweep.chain import DrawReport, Sweeper
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.protocol import MoveSummary
from pymc_zigzag.sweep.plan import Plan
from pymc_zigzag.sweep.structure import Role


@contextmanager
def garbage_kept_young() -> Iterator[None]:
    """Reading collects its own garbage, which is quick while Python has not aged it among all other objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)
        if was_enabled:
            gc.enable()


def describe_plan(search: Search) -> list[MoveSummary]:
    """The moves that `ZigzagGibbs` would make. Nothing is compiled."""
    try:
        return Plan(read_structure(search).structure).describe()
    except NoPlanError as reason:
        return [MoveSummary(tuple(search.names), "split HMC", f"with the other continuous variables, since {reason}")]


class SweptModel:
    """Raises `NoPlanError`. The data are read once: see `is_outdated`."""

    readers = ()  # of blocks, of which it has none
    has_log_density = True

    def __init__(self, search: Search, threads: int, target_accept: float) -> None:
        terms = search.terms
        reading = read_structure(search)
        terms.facts.forget_long_values()
        gc.collect(1)
        self._structure = reading.structure
        self._settings = threads, target_accept
        self._data = {data: data.container.storage[0] for data in terms.data}
        self._sweeper: Sweeper | None = Sweeper(Plan(self._structure), *self._settings)
        latents = {group.name for group in self._structure.groups if group.role is Role.LATENT}
        moved = reading.parameters + reading.block
        self.latents = [unknown.value for unknown in moved if unknown.name in latents]
        self.others = [unknown.value for unknown in moved if unknown.name not in latents]
        self._names = ", ".join(unknown.name for unknown in moved)
        self._pieces: dict[str, tuple[slice, tuple[int, ...]]] = {}
        end = 0
        for unknown in reading.parameters + reading.given + reading.block:
            start = end
            end += terms.facts.size(unknown.tensor)
            self._pieces[unknown.value.name] = slice(start, end), terms.facts.shape(unknown.tensor)
        self._written = [unknown.value.name for unknown in moved]
        self._size = end

    def __getstate__(self) -> dict[str, object]:
        """Addresses mean nothing in another process."""
        return self.__dict__ | {"_sweeper": None}

    @property
    def is_outdated(self) -> bool:
        """Whether `pm.set_data` has replaced any data."""
        return any(data.container.storage[0] is not value for data, value in self._data.items())

    def spread(self, point: Point, names: list[str], rng: np.random.Generator) -> Point:
        """A chain's first draws spread the coordinates."""
        return point

    def draw(self, point: Point, memory: Memory, rng: np.random.Generator, tune: bool) -> tuple[Point, DrawReport]:
        if self._sweeper is None:
            self._sweeper = Sweeper(Plan(self._structure), *self._settings)
        flat = np.concatenate([point[name] for name in self._pieces], axis=None, dtype=float)
        if flat.size != self._size:
            raise UnsupportedModelError(f"{self._names} had other shapes when the step was made. Make a new step.")
        try:
            flat, memory["sweep"], report = self._sweeper.draw(flat, memory.get("sweep"), rng, tune)
        except TargetError as error:
            self._sweeper = None
            raise UnsupportedModelError(f"Cannot sample {self._names}. {error}") from None
        except FloatingPointError:
            self._sweeper = None
            raise UnsupportedModelError(
                f"Cannot sample {self._names}: the log density or its gradient is not finite, or the posterior is "
                "improper, as with a flat prior on what the data say nothing about. `model.debug()` names a term "
                "that is not finite, and `initvals` can give another start."
            ) from None
        except BaseException:
            self._sweeper = None  # its scratch memory may be half filled
            raise
        new = dict(point)
        for name in self._written:
            part, shape = self._pieces[name]
            new[name] = flat[part].reshape(shape)
        return new, report
