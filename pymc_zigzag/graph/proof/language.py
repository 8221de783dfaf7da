"""The language of the proof.

Every tensor that depends on the block is read as a *form*: a sparse matrix with a row for each entry, saying which
combination of *columns* the entry is, up to a constant. The first columns are the block's coordinates. The others are
made as they are needed: products of two affine entries, indicators of conditions, and entries that are none of these.
Linear operations act on all columns alike. So a term is Gaussian within walls if, once it is summed, no opaque column
is left and each indicator weighs nothing or forbids one side.

A large `x @ b` would have an entry for each row, covariate and outcome. So its result, a *predictor*, may get columns
of its own, right after the block's. They are affine too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.analysis import Facts, is_data
from pymc_zigzag.graph.tensors.ops import Shape, kind, real
from pymc_zigzag.sweep.algebra import long_arrays
from pymc_zigzag.sweep.algebra.labels import distinct
from pymc_zigzag.sweep.algebra.long_arrays import compact, counting, even

PENALTY = 1e4  # a drop in log density of this much is a wall
INFINITE = 1e200  # stands for an infinite drop, and can be multiplied by zero


class Condition:
    """A boolean tensor. `holds` lists what each entry needs in order to be true, and `fails` in order to be false.

    Both are matrices over columns of half-spaces, in which a positive entry is a requirement. The column `never` cannot
    be met, and an opaque one stands for a set that is no intersection of half-spaces.
    """

    def __init__(self, shape: Shape, side: Callable[[bool], Matrix], conjuncts: Sequence["Condition"] = ()) -> None:
        self.shape = shape
        self._conjuncts = conjuncts
        self._side = side

    @cached_property
    def holds(self) -> Matrix:
        return self._side(True)

    @cached_property
    def fails(self) -> Matrix:
        return self._side(False)

    def side(self, truth: bool) -> Matrix:
        """`holds` or `fails`."""
        return self.holds if truth else self.fails

    def summands(self, truth: bool) -> list[Matrix]:
        """Matrices whose sum is that side. Long ones are cheaper to read one by one than to add."""
        if not (truth and self._conjuncts and np.prod(self.shape) >= long_arrays.LONG):
            return [self.side(truth)]
        return [summand for conjunct in self._conjuncts for summand in conjunct.summands(truth)]

    def __invert__(self) -> "Condition":
        return Condition(self.shape, lambda truth: self.side(not truth))

    def over(self, shape: Shape) -> "Condition":
        """The condition broadcast to a shape."""
        if shape == self.shape:
            return self
        return Condition(shape, lambda truth: self.side(truth).take(ops.spread(self.shape, shape)))


class Cases(NamedTuple):
    """A tensor that is constant on each of a few sets, which part the space. Everything has the tensor's shape."""

    conditions: Sequence[Condition]
    values: Sequence[Variable]


@dataclass(frozen=True, eq=False)
class Products:
    """Entries a(x) b(x) of two affine functions: their slopes, and their values at zero."""

    slopes: tuple[Matrix, Matrix]
    offsets: tuple[Values, Values]


@dataclass(frozen=True, eq=False)
class Indicators:
    """1 where a condition holds. If `one_way`, the form is right only provided that the other side is forbidden."""

    condition: Condition
    one_way: bool


@dataclass(frozen=True, eq=False)
class HalfSpaces:
    """slopes x <= limit. Where the slopes vanish or the limit is not finite, the truth is that `at_zero`."""

    slopes: Matrix
    limit: Variable
    at_zero: Variable


@dataclass(frozen=True)
class Opaque:
    """What the proof cannot read."""

    reason: str  # completes the sentence "In this term the variable ..."
    smooth: bool = False  # whether a gradient sampler could still take it


class Predictor(NamedTuple):
    """Columns that stand for the product of a matrix of data with an affine tensor, less its constant."""

    start: int
    end: int
    product: Variable
    data_side: int  # which of its two inputs are the data
    operand: Matrix  # the form of the other


Meaning: TypeAlias = Products | Indicators | HalfSpaces | Opaque | None  # of a run of columns; None for the first ones


class UnreadableError(Exception):
    """An expression is not of the kind that was asked for."""


class Context(ABC):
    """One attempt to read terms as functions of `variables`, raveled and joined."""

    def __init__(self, facts: Facts, variables: Sequence[Variable], products: Sequence[Variable] = ()) -> None:
        """Columns are set aside for the `products` that may become predictors."""
        self.facts = facts
        self.variables = list(variables)
        self.starts = np.cumsum([0, *map(facts.size, variables)])  # each variable's first column, and then the end
        self.size = int(self.starts[-1])
        *firsts, self.width = self.size + np.cumsum([0, *map(facts.size, products)])  # of all affine columns
        self.set_aside = dict(zip(products, firsts, strict=True))
        self.predictors: list[Predictor] = []
        self.pinned: set[Variable] = set()  # data whose values have set a pattern
        self._set = frozenset(variables)
        self._zeroed = {v: ops.filled(0, facts.shape(v), v.dtype) for v in variables}
        self._ends: list[int] = [int(self.width)]
        self._meanings: list[Meaning] = [None]
        self.never = self.new_columns(1, None)  # the requirement that no point meets

    @abstractmethod
    def form(self, variable: Variable) -> Matrix:
        """The combination of columns that each entry of the variable is, up to a constant."""

    @abstractmethod
    def condition(self, variable: Variable) -> Condition:
        """Where the variable is not zero."""

    @abstractmethod
    def cases(self, variable: Variable) -> Cases:
        """Raises `UnreadableError` unless the variable is piecewise constant."""

    def split(self, vector: np.ndarray) -> dict[Variable, np.ndarray]:
        """A vector with an entry for each of the block's, as an array for each variable."""
        pieces = zip(self.variables, np.split(vector, self.starts[1:-1]), strict=True)
        return {variable: piece.reshape(self.facts.shape(variable)) for variable, piece in pieces}

    def depends(self, variable: Variable) -> bool:
        """Whether the variable is computed from the block."""
        return not self._set.isdisjoint(self.facts.leaves(variable))

    def pin(self, *variables: Variable) -> bool:
        """Hold data at their present values, if the variables depend on nothing else."""
        leaves = self.facts.leaves_of(variables)
        if fixed := all(map(is_data, leaves)):
            self.pinned |= leaves
        return fixed

    def at_zero(self, variable: Variable) -> Variable:
        """The variable's graph with the block set to zero."""
        return ops.rebuild([variable], self._zeroed, ops.skip_checks)[0] if self.depends(variable) else variable

    def values(self, variable: Variable, shape: Shape | None = None) -> Values:
        """The entries of a tensor that does not depend on the block, broadcast to `shape`."""
        facts = self.facts
        own = self.facts.shape(variable)
        if shape is not None and shape != own:
            return self.values(variable)[ops.spread(own, shape)]
        if not facts.leaves(variable):
            return Values.numbers(facts.value(variable))
        # Seeing through broadcasts and constant factors shows which entries are equal.
        name = kind(variable)
        inputs = variable.owner.inputs if variable.owner else []
        if name == "Alloc":
            return self.values(inputs[0], own)
        if name == "DimShuffle":
            order = [axis for axis in variable.owner.op.new_order if axis != "x"]
            order += [axis for axis in range(inputs[0].ndim) if axis not in order]
            return self.values(inputs[0])[ops.places(facts.shape(inputs[0])).transpose(order).ravel()]
        if name == "Mul" and len(inputs) == 2 and variable.dtype == "float64" and not all(map(facts.leaves, inputs)):
            return self.values(inputs[0], own) * self.values(inputs[1], own)
        values = Values.symbols(facts.flat(variable), facts.size(variable))
        return values.rescaled(facts.nonzero(variable).ravel().astype(float))

    def is_finite(self, matrix: Matrix) -> bool:
        """Whether all its entries are finite at the model's initial point."""
        return bool(np.isfinite(self.facts.value(matrix.values.tensor())).all())

    def masked(self, matrix: Matrix, mask: Values) -> Matrix:
        """The matrix with each row times its factor, where a factor of zero also hides a NaN."""
        if not mask.is_numeric and not self.is_finite(matrix):
            hidden = pt.switch(pt.eq(mask[matrix.rows].tensor(), 0), 0.0, matrix.values.tensor())
            matrix = Matrix(matrix.height, matrix.rows, matrix.columns, Values.symbols(real(hidden), matrix.rows.size))
        return matrix.scaled(mask)

    def new_columns(self, count: int, meaning: Meaning) -> int:
        """Make `count` fresh columns with this meaning, and return the number of the first."""
        self._ends.append(self._ends[-1] + count)
        self._meanings.append(meaning)
        return self._ends[-2]

    def fresh(self, height: int, rows: np.ndarray, meaning: Meaning) -> Matrix:
        """A matrix in which each of `rows` is a fresh column."""
        return Matrix.of(height, compact(rows), counting(rows.size, self.new_columns(rows.size, meaning)))

    def meaning_of(self, columns: np.ndarray) -> np.ndarray:
        """For each column, a number for its meaning. `sort` yields meanings in the order of these numbers."""
        return np.searchsorted(self._ends, columns, side="right")

    def sort(self, matrix: Matrix) -> Iterator[tuple[Meaning, np.ndarray, Values]]:
        """The entries in fresh columns, by meaning: their positions among that meaning's columns, and their values."""
        fresh = matrix.keep(matrix.columns > self.never)
        if not fresh.rows.size:
            return
        first, last = self.meaning_of(np.array([fresh.columns.min(), fresh.columns.max()]))
        group = even(first, fresh.rows.size) if first == last else self.meaning_of(fresh.columns)
        for number in distinct(group):
            mine = fresh.keep(group == number)
            yield self._meanings[number], compact(mine.columns - self._ends[number - 1]), mine.values

    def is_affine(self, matrix: Matrix) -> np.ndarray:
        """For each row of a form, whether it holds only the block's own coordinates, and predictors."""
        affine = np.ones(matrix.height, bool)
        affine[matrix.rows[matrix.columns >= self.width]] = False
        return affine

    def predictors_in(self, matrix: Matrix) -> list[Predictor]:
        return [p for p in self.predictors if ((matrix.columns >= p.start) & (matrix.columns < p.end)).any()]

    def first_obstacle(self, *matrices: Matrix) -> Opaque | None:
        """The first opaque column that any of the matrices uses."""
        found = (meaning for matrix in matrices for meaning, _, _ in self.sort(matrix))
        return next((meaning for meaning in found if isinstance(meaning, Opaque)), None)
