"""A model as the sweep sees it.

The *parameters* θ are the few variables that may enter in any smooth way. Given those, all other continuous variables
are jointly Gaussian within walls. They are the *coordinates* u, the first of which is a constant 1. The log density is

    remainder(θ) - ½ Σ rᵀ P(θ) r,   summed over the rows r of some tables of residuals,

and each residual is linear in u. Whatever depends on θ is a register of one `Recorder`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import concatenated
from pymc_zigzag.sweep.algebra.recorder import ZERO, Recorder, Registers
from pymc_zigzag.targets.interior import projected_inside
from pymc_zigzag.targets.target import Region

UNIT = 0  # the coordinate that is always 1


class Role(Enum):
    """What a variable is to the sweep. All but parameters are coordinates."""

    PARAMETER = auto()
    LATENT = auto()  # meets walls
    GAUSSIAN = auto()  # meets none
    SCORES = auto()  # factor scores, which the model itself does not have
    HIDDEN = auto()  # of no group: the latents that the model itself does not have, as the planner asks for them
    WHOLE = auto()  # of no one variable: the parameters together with all that are `GAUSSIAN`


class Group(NamedTuple):
    """The coordinates of one variable."""

    name: str
    role: Role
    coordinates: np.ndarray
    is_hidden: bool = False  # a latent that PyMC's points do not hold


def coordinates_of(groups: Iterable[Group]) -> np.ndarray:
    return concatenated([np.zeros(0, np.int64), *(group.coordinates for group in groups)])


def names_of(groups: Iterable[Group]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(group.name for group in groups))


@dataclass(frozen=True, eq=False)
class ResidualTable:
    """`count` independent rows of residuals. Entry j of row i is row `j * count + i` of the matrix `residuals`."""

    count: int
    residuals: Design
    precision: Registers  # one matrix for all rows, or one for each; a product of two residuals makes it indefinite
    shared: Registers | None = None  # one matrix, if each row's is known to be a multiple of it
    is_definite: bool = False  # known to be, wherever the model has a density

    @property
    def width(self) -> int:
        return self.precision.shape[-1]

    @property
    def is_diagonal(self) -> bool:
        return bool((self.precision[:, ~np.eye(self.width, dtype=bool)] == ZERO).all())

    @cached_property
    def kinds(self) -> np.ndarray:
        """A label for each row, shared by those with one precision."""
        flat = self.precision.reshape(len(self.precision), -1)
        return np.broadcast_to(np.unique(flat, axis=0, return_inverse=True)[1].ravel(), self.count)


class Bound(NamedTuple):
    """One side's bounds on all coordinates: the sum of a number and of a column that moves with θ, as cutpoints do."""

    fixed: np.ndarray
    moving: Linear

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """The bounds, given the value of every register."""
        return self.fixed + self.moving.apply(np.ones(1), values, self.fixed.size) if len(self.moving) else self.fixed


class MovingRegion(NamedTuple):
    """lower <= u <= upper, and faces @ u <= limits."""

    lower: Bound
    upper: Bound
    faces: scipy.sparse.csr_array
    limits: np.ndarray

    def widened(self, size: int) -> "MovingRegion":
        """With more coordinates, which are free."""
        more = (0, size - self.faces.shape[1])
        if not any(more):
            return self
        return MovingRegion(
            self.lower._replace(fixed=np.pad(self.lower.fixed, more, constant_values=-np.inf)),
            self.upper._replace(fixed=np.pad(self.upper.fixed, more, constant_values=np.inf)),
            scipy.sparse.csr_array((self.faces.data, self.faces.indices, self.faces.indptr), (self.limits.size, size)),
            self.limits,
        )

    def faces_on(self, coordinates: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The faces that touch these coordinates, and their limits. They must touch no others."""
        faces = self.faces[:, coordinates]
        touched = np.flatnonzero(np.diff(faces.indptr))
        return faces[touched], self.limits[touched]

    def inside(self, guess: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A point strictly inside and near the guess, given the value of every register. Raises `RegionError`."""
        u = projected_inside(
            Region(self.lower.evaluate(values), self.upper.evaluate(values), self.faces, self.limits), guess
        )
        u[UNIT] = 1
        return u

    def toward(self, start: np.ndarray, goal: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A point inside, on the way from one that meets the faces to any other."""
        step = self._replace(faces=self.faces[:0], limits=self.limits[:0]).inside(goal, values) - start
        closing = self.faces @ step
        reach = np.min((self.limits - self.faces @ start)[closing > 0] / closing[closing > 0], initial=2.0)
        faced = np.isin(np.arange(start.size), self.faces.indices)
        return start + np.where(faced, min(reach / 2, 1.0), 1.0) * step


class Translation(NamedTuple):
    """Between the coordinates and PyMC's values of their variables, raveled and joined. Both ways also read θ.

    The values lead to x, the variables in their own space, and x is linear in u. Only the first few variables are
    *taped*: those with a transform, and those that a transform reads. The values of the others are their x.
    """

    size: int  # of x, without any hidden latents
    values: Registers  # inputs, of the taped variables
    own_from_values: Registers
    projection: Design  # u from x, apart from the unit
    embedding: Design
    own: Registers  # inputs, of the taped variables
    values_from_own: Registers
    log_jacobian: int  # of the coordinates in the values, as a function of `own`


@dataclass(frozen=True, eq=False)
class Structure:
    """All that the sweep knows of a model. It is plain data, and can be pickled."""

    recorder: Recorder
    parameters: Registers  # inputs
    parameter_sizes: dict[str, int]  # by name, in their order
    given: Registers  # inputs too: the discrete variables, which other steps move
    groups: list[Group]
    outcomes: np.ndarray  # a label for each coordinate, shared by those that one change of scale should stretch
    tables: list[ResidualTable]
    constraints: MovingRegion
    remainder: int
    translation: Translation

    @property
    def size(self) -> int:
        return self.outcomes.size

    @property
    def hidden(self) -> list[Group]:
        return [group for group in self.groups if group.is_hidden]

    def coordinates(self, role: Role) -> np.ndarray:
        return coordinates_of(group for group in self.groups if group.role is role)
