"""What the planner and the chain know of a move."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymc_zigzag.jit.calls import Call, cost_of
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import Registers
from pymc_zigzag.sweep.conditionals import Conditionals, parts
from pymc_zigzag.sweep.leapfrog.runner import LeapfrogReport
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import Group, Role, coordinates_of, names_of
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

Tuning = Any  # what a chain has learned of one move: a `ChainState` of the move's own kind, or None

_CONNECTED = 4  # coordinates hang together if one part of them has a share of one in this many


class Suitability(IntEnum):
    """How well a move is likely to mix for its cost, judged by sizes. It never bears on exactness."""

    UNSUITABLE = 0
    LAST_RESORT = 1
    POOR = 2
    FAIR = 3
    GOOD = 4
    IDEAL = 5
    DIRECT = 6  # a draw from the conditional distribution itself
    FORCED = 7


class Advice(NamedTuple):
    suitability: Suitability
    reason: str = ""  # a clause, for `explain`


@dataclass(frozen=True, eq=False)
class Request:
    """Variables for which the planner seeks a move."""

    conditionals: Conditionals
    role: Role
    groups: list[Group]
    budget: float = np.inf  # multiplications that a factorisation may take
    is_joined: bool = False  # from smaller sets, whose moves sought company
    is_forced: bool = False  # so no limit on size applies
    earlier: Sequence["Move"] = ()

    @cached_property
    def coordinates(self) -> np.ndarray:
        return coordinates_of(self.groups)

    @cached_property
    def hangs_together(self) -> bool:
        largest = np.bincount(parts(self.conditionals.cliques(self.coordinates, in_outline=True))).max()
        return bool(largest * _CONNECTED >= self.coordinates.size)

    @cached_property
    def most_faced(self) -> int:
        """The largest number of coordinates that linear inequalities tie together."""
        faces = self.conditionals.structure.constraints.faces
        return int(np.bincount(parts(faces[:, self.coordinates])).max()) if faces.nnz else 1


class MoveSummary(NamedTuple):
    """One move of a sweep, in words."""

    variables: tuple[str, ...]
    kernel: str
    detail: str = ""


class MoveReport(NamedTuple):
    """What a move did in one draw."""

    events: int = 0  # truncated normal draws, bounces and turns
    time: float = 0.0  # of its trajectory
    leapfrog: LeapfrogReport | None = None


class Move(ABC):
    """One step of a sweep. It leaves the posterior invariant, and the shared residuals true.

    The planner asks each kind to `advise` and `offer`. The plan then calls `bind`, and each draw `prepare` and
    `finish`. A move keeps nothing from draw to draw: all that a chain learns is in the tuning that `begin` made.
    """

    name: ClassVar[str]  # under which its tuning is stored
    kernel: ClassVar[str]  # in words
    roles: ClassVar[frozenset[Role]]  # of the variables that it can take

    batches: np.ndarray | None = None  # if it draws coordinates one by one: numbers, by which they are laid out
    seeks_company = False  # whether it gains from being joined with other small sets
    gains_from_stretches = True  # whether its coordinates mix better if they are rescaled too
    redrawn = np.zeros(0, np.int64)  # coordinates beyond its own that it draws afresh, so that they need no other move
    is_marginal = False  # whether it is the whole sweep, never draws the latents, and so leaves no true residuals
    inputs: Registers = np.zeros(0, np.int64)  # that it adds to the tape; they are zero between moves
    carry = Linear.join([])  # how the coordinates follow the parameters while it runs

    def __init__(self, request: Request, reason: str) -> None:
        self.groups = request.groups
        self.coordinates = request.coordinates
        self.reason = reason
        self.calls: list[Call] = []  # of one sweep
        self._conditionals = request.conditionals

    @classmethod
    @abstractmethod
    def advise(cls, request: Request) -> Advice:
        """A quick judgement, by sizes."""

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        """The move, or None if it does not apply. Raises `NoPlanError` if no other move should be tried."""
        return cls(request, reason)

    @abstractmethod
    def bind(self, workspace: Workspace) -> None:
        """Fill in its records, and `calls`. Nothing is compiled. Raises `NoPlanError`."""

    def complete(self) -> None:  # noqa: B027
        """Once all moves are bound, and the workspace is closed: add the calls that need all of its weights."""

    @property
    def cost(self) -> float:
        """Of one sweep, in the units of a `Call`."""
        return cost_of(self.calls)

    def describe(self) -> MoveSummary:
        return MoveSummary(names_of(self.groups), self.kernel, f"{self.coordinates.size:,} values; {self.reason}")

    def begin(self) -> Tuning:
        """The tuning of a new chain."""
        return None

    def accepts(self, tuning: Tuning) -> bool:
        """Whether a stored tuning is of use. One from another release may be for another plan."""
        return tuning is None

    @abstractmethod
    def prepare(self, tuning: Tuning, sweeps: SweepTuning, tune: bool) -> list[Call]:
        """The calls of each of this draw's sweeps."""

    def finish(self, tuning: Tuning, sweeps: int, tune: bool) -> MoveReport:
        """After a draw of so many sweeps. While tuning, learn from it."""
        return MoveReport()

    def opening_calls(self) -> list[Call]:
        """Before a draw: fresh values for any variables that the move adds to the model."""
        return []

    def closing_calls(self) -> list[Call]:
        """After a draw: whatever `log_integral` needs, or it has put off."""
        return []

    @property
    def log_integral(self) -> float:
        """The change in the log density when the variables that it adds are integrated out.

        If it `is_marginal`: the whole log density of θ and the unconstrained coordinates.
        """
        return 0.0

    def settling_calls(self, tuning: Tuning) -> list[Call]:
        """One round of bringing a chain in from its start. That need not leave the posterior invariant."""
        return self.prepare(tuning, SweepTuning.unrelaxed(), tune=True)

    def has_settled(self, tuning: Tuning) -> bool:
        """After such a round."""
        return True

    def is_lost(self, tuning: Tuning) -> bool:
        """Before a tuning draw: whether the chain has to settle again."""
        return False
