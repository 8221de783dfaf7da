"""The proof that a block is Gaussian within walls: sum each term's form, and account for every column left in it."""

import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.graph.model.gaussian_rvs import Gaussian
from pymc_zigzag.graph.model.logp_terms import Term, View
from pymc_zigzag.graph.proof import condition_algebra
from pymc_zigzag.graph.proof.boolean_rules import read_cases, read_condition
from pymc_zigzag.graph.proof.form_rules import read_form
from pymc_zigzag.graph.proof.language import (
    INFINITE,
    PENALTY,
    Cases,
    Condition,
    Context,
    HalfSpaces,
    Indicators,
    Opaque,
    Products,
    UnreadableError,
)
from pymc_zigzag.graph.proof.predictors import large_products, sources_of
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, TooLargeError
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate, is_data
from pymc_zigzag.sweep.algebra.long_arrays import compact, counting, even

_DEEPEST = 100_000  # frames; a loop in a model takes about ten for each of its turns
_MILD = Opaque(
    f"meets a finite step in the log density; a constraint is -inf, or a constant penalty of {-PENALTY:.0f} or less"
)
_RANDOM = Opaque("shares a term with a random draw, such as a minibatch; use the whole data")


class Wall(NamedTuple):
    """Some `members` of a family of half-spaces, each in force where its weight is positive."""

    term: str
    spaces: HalfSpaces
    members: np.ndarray
    weights: Values


class ProductTerms(NamedTuple):
    """Some `members` of a family of products, which enter the log density with these weights."""

    products: Products
    members: np.ndarray
    weights: Values


class KnownGaussian(NamedTuple):
    """A term that is a known Gaussian, whose residual is affine in the block."""

    gaussian: Gaussian
    slopes: Matrix  # of the raveled residual


class Guard(NamedTuple):
    """What the proof takes for granted about the other variables and the data. It is tested at every draw."""

    holds: Variable
    term: str
    obstacle: Opaque | None  # None if failing leaves no region at all


class _DeepRecursion:
    """Raises Python's recursion limit, which all threads share, for as long as any thread is inside."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._users_limit = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._users_limit = sys.getrecursionlimit()
                sys.setrecursionlimit(max(self._users_limit, _DEEPEST))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                sys.setrecursionlimit(self._users_limit)


_DEEP_RECURSION = _DeepRecursion()


def deep_recursion() -> _DeepRecursion:
    """The context for a proof. A Python loop in a model makes a graph as deep as the loop is long."""
    return _DEEP_RECURSION


class Proof(Context):
    """One reading of a view's terms as functions of its block.

    It is valid if there are no `obstacles`. Within the `walls`, and for as long as the `guards` hold, the log density
    is then a constant plus `linear`, `products` and `gaussians`.
    """

    def __init__(self, facts: Facts, view: View, has_predictors: bool = False) -> None:
        """With `has_predictors`, any of its forms may hold the columns of `predictors`."""
        products = large_products(facts, view) if has_predictors else []
        super().__init__(facts, view.variables, products)
        self.view = view
        self.linear: list[Matrix] = []  # each of one row
        self.products: list[ProductTerms] = []
        self.gaussians: list[KnownGaussian] = []
        self.walls: list[Wall] = []
        self.guards: list[Guard] = []
        self.obstacles: list[tuple[str, Opaque]] = []  # each with the name of its term
        self.smooth_terms: list[Term] = []  # those that are more than walls
        self.penalties: list[str] = []  # the terms whose finite penalty was taken for a wall
        self._memo: dict[tuple[Callable, Variable], Any] = {}
        for variable, start in zip(self.variables, self.starts, strict=False):
            size = facts.size(variable)
            self._memo[read_form, variable] = Matrix.of(size, counting(size), counting(size, start))
        self.terms = [term for term in view.terms + view.ranges if self.depends(term.density)]
        for term in self.terms:
            try:
                self._read_once(term)
            except TooLargeError as error:
                self.obstacles.append((term.name, Opaque(f"is too densely coupled: {error}")))
        self._forget_forms()

    def _forget_forms(self) -> None:
        """They are as long as the data, and would be read again if they were needed. Predictors keep their columns."""
        kept = {*self.variables, *(predictor.product for predictor in self.predictors)}
        self._memo = {key: self._memo[key] for variable in kept if (key := (read_form, variable)) in self._memo}
        self._meanings = [None] * len(self._meanings)

    def _once(self, read: Callable, variable: Variable) -> Any:
        """`read(self, variable)`, remembering the result or the failure."""
        if (read, variable) not in self._memo:
            try:
                self._memo[read, variable] = read(self, variable)
            except UnreadableError as error:
                self._memo[read, variable] = UnreadableError(*error.args)
        if isinstance(found := self._memo[read, variable], UnreadableError):
            raise UnreadableError(*found.args)  # a kept traceback would keep every form of its frames
        return found

    def form(self, variable: Variable) -> Matrix:
        return self._once(read_form, variable) if self.depends(variable) else Matrix.empty(self.facts.size(variable))

    def condition(self, variable: Variable) -> Condition:
        return self._once(read_condition if self.depends(variable) else condition_algebra.constant, variable)

    def cases(self, variable: Variable) -> Cases:
        if self.depends(variable):
            return self._once(read_cases, variable)
        return Cases([Condition(self.facts.shape(variable), lambda truth: self._always(variable, truth))], [variable])

    def _always(self, like: Variable, truth: bool) -> Matrix:
        return Matrix.column(Values.numbers(np.full(self.facts.size(like), not truth)), self.never)

    def _read_once(self, term: Term) -> None:
        """A term that is nothing but walls is the same in every proof that gives its variables the same columns."""
        leaves = self.facts.leaves(term.density)
        key = (
            term.name,
            term.density,
            *((v, start) for v, start in zip(self.variables, self.starts, strict=False) if v in leaves),
        )
        if key in self.facts.only_walls:
            self.walls += self.facts.only_walls[key]
            return
        others = self.smooth_terms, self.guards, self.obstacles, self.penalties, self.pinned
        before = [len(found) for found in others]
        first = len(self.walls)
        self._read(term)
        is_plain = not any(map(is_data, leaves)) and all(
            w.spaces.slopes.columns.max() < self.size for w in self.walls[first:]
        )
        if is_plain and before == [len(found) for found in others] and term.name not in self.penalties:
            self.facts.only_walls[key] = self.walls[first:]

    def _read(self, term: Term) -> None:
        """Sum the term's form, and file each column that is left in it."""
        if any(isinstance(leaf.type, RandomType) for leaf in self.facts.leaves(term.density)):
            self.obstacles.append((term.name, _RANDOM))
            return
        if (gaussian := term.gaussian) is not None:
            self._read_gaussian(term, gaussian)
            return
        form = self.form(term.density)
        total = form.merged(even(0, form.height), 1)
        meanings = list(self.sort(total))
        linear = total.keep(total.columns < self.width)
        self.linear.append(linear)
        if linear.rows.size or not all(isinstance(meaning, Indicators) for meaning, _, _ in meanings):
            self.smooth_terms.append(term)
        for meaning, members, weights in meanings:
            if isinstance(meaning, Products):
                self.products.append(ProductTerms(meaning, members, weights))
            elif isinstance(meaning, Indicators):
                self._read_steps(term.name, meaning, members, weights)
            else:
                assert isinstance(meaning, Opaque)  # half-spaces occur in conditions only
                self.obstacles.append((term.name, meaning))

    def _read_gaussian(self, term: Term, gaussian: Gaussian) -> None:
        self.smooth_terms.append(term)
        if any(factor is not None and self.depends(factor.matrix) for factor in (gaussian.left, gaussian.right)):
            self.obstacles.append((term.name, Opaque("enters a covariance", smooth=True)))
        elif self.is_affine(slopes := self.form(gaussian.residual)).all():
            self.gaussians.append(KnownGaussian(gaussian, slopes))
        else:
            smooth = all(isinstance(meaning, Products) for meaning, _, _ in self.sort(slopes))
            self.obstacles.append(
                (term.name, self.first_obstacle(slopes) or Opaque("enters a mean nonlinearly", smooth))
            )

    def _read_steps(self, name: str, steps: Indicators, members: np.ndarray, weights: Values) -> None:
        """A large gain where a condition holds makes it a requirement, and a large loss makes its opposite one."""
        weight = weights.tensor()
        wanted = {True: weight >= PENALTY} | ({} if steps.one_way else {False: weight <= -PENALTY})
        self._guard(pt.add(pt.eq(weight, 0), *wanted.values()), name, _MILD)
        size = abs(self.facts.value(weight))
        if ((size >= PENALTY) & (size < np.sqrt(INFINITE))).any() and name not in self.penalties:
            self.penalties.append(name)
        for truth, where in wanted.items():
            if not (active := self.values(where)).scale.any():
                continue
            for needs in steps.condition.summands(truth):
                self._require(name, needs.take(members).scaled(active).merged(even(0, members.size), 1))

    def _require(self, name: str, needs: Matrix) -> None:
        """File one row of requirements."""
        if (never := needs.columns == self.never).any():
            self._guard(pt.eq(needs.values[never].tensor(), 0), name, None)
        for meaning, chosen, strength in self.sort(needs):
            if isinstance(meaning, HalfSpaces):
                self._add_wall(Wall(name, meaning, chosen, strength))
            else:
                assert isinstance(meaning, Opaque)
                self._guard(pt.eq(strength.tensor(), 0), name, meaning)

    def _add_wall(self, wall: Wall) -> None:
        """Keep the wall, less the members that constants show to forbid nothing."""
        limit, met = (self.facts.constant(v) for v in (wall.spaces.limit, wall.spaces.at_zero))
        if limit is not None and met is not None:
            real = (np.isfinite(limit) | ~met)[wall.members]
            wall = wall._replace(members=compact(wall.members[real]), weights=wall.weights[real])
        if wall.members.size:
            self.walls.append(wall)

    def _guard(self, holds: Variable, name: str, obstacle: Opaque | None) -> None:
        """Take `holds` for granted, unless it is seen to fail already."""
        if self.facts.everywhere(holds):
            return
        # Two probes prove nothing; they only turn most errors at some later draw into a refusal now.
        if obstacle is not None and not all(np.all(evaluate([holds], memo)[0]) for memo in self.facts.probes()):
            self.obstacles.append((name, obstacle))
        else:
            self.guards.append(Guard(pt.all(holds), name, obstacle))

    def has_faces(self) -> bool:
        """Whether any wall involves more than one coordinate."""
        return any((wall.spaces.slopes.counts[wall.members] > 1).any() for wall in self.walls)

    def wall_leaves(self, term: str | None = None) -> frozenset[Variable]:
        """What decides where the walls are, and which are in force: all walls, or those of one term."""
        graphs = []
        for name, spaces, members, weights in self.walls:
            if term in (None, name):
                slopes = spaces.slopes.take(members)
                graphs += [spaces.limit, *slopes.values.sources, *weights.sources]
                graphs += [graph for predictor in self.predictors_in(slopes) for graph in sources_of(predictor)]
        return self.facts.leaves_of(graphs)
