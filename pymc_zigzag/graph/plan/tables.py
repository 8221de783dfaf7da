"""From a proof's Gaussians, products and linear terms to tables of residuals."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.model.gaussian_rvs import Gaussian
from pymc_zigzag.graph.plan.expansion import Expansion, collapse
from pymc_zigzag.graph.plan.low_rank import LowRank, find_factors
from pymc_zigzag.graph.plan.region import Coordinates
from pymc_zigzag.graph.proof.language import Products
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.proof.symbolic_vector import NO_ATOM, Values
from pymc_zigzag.graph.tensors.ops import kind
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import counting, picked
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Registers
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.structure import UNIT, ResidualTable
from pymc_zigzag.targets.precision import SPARSITY

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FEW_ROWS = 8  # fewer do not fill a vector unit
_LONG_ROW = 16
_WIDEST = 80  # of a table with a full precision
_MOST_ENTRIES = 8_000_000  # of a matrix times the residuals, written out
_ROUNDING = 1e-11  # a partial correlation below this is taken for none
_OUTCOMES_PER_FACTOR = 4  # with fewer, a row costs no less through factor scores, and mixes more slowly


def _crossed(precision: Registers) -> Registers:
    """The precision of a table of residuals a and b, whose energy is aᵀ `precision` b."""
    zeros = np.full_like(precision, ZERO)
    return np.block([[zeros, precision], [precision.mT, zeros]])


def _beside(first: Linear, second: Linear, size: int) -> Linear:
    return Linear.join([first, second.at(rows=second.rows + size)])


def _covariance(precision: Variable) -> Variable | None:
    """The matrix that `as_gaussian` factorised to get this precision, if it did."""
    for name, operand in (("Dot", 1), ("SolveTriangular", 0), ("Cholesky", 0)):
        while kind(precision) == "SpecifyShape":
            precision = precision.owner.inputs[0]
        if kind(precision) != name:
            return None
        precision = precision.owner.inputs[operand]
    return precision


def is_filled(precision: np.ndarray) -> np.ndarray:
    """Which entries are more than rounding. The inverse of a pedigree's or a chain's covariance has few such."""
    scales = np.sqrt(abs(precision.diagonal()))
    return abs(precision) > _ROUNDING * np.outer(scales, scales)


def _without_rounding(between: Matrix, count: int) -> Matrix:
    """A multiple of a known precision, without the entries that only inverting it has filled."""
    if np.unique(between.columns).size != 1:
        return between
    filled = is_filled(np.bincount(between.rows, between.values.scale, count**2).reshape(count, count))
    return between.keep(filled.ravel()[between.rows]) if filled.mean() * SPARSITY < 1 else between


class Tables:
    """The tables, the factor scores that they add to the coordinates, and the Gaussians' normalising constants."""

    def __init__(self, proof: Proof, expansion: Expansion, coordinates: Coordinates) -> None:
        self._proof = proof
        self._expansion = expansion
        self._recorder = expansion.recorder
        self._embedding = coordinates.embedding
        self._predictors = coordinates.predictors
        self.size = coordinates.sources.size  # grows with the scores
        self.tables: list[ResidualTable] = []
        self.scores: list[np.ndarray] = []  # the coordinates of each set
        self.constants: list[Registers] = []
        self.columns = np.full(proof.size, -1, np.int32)  # of each entry that stands once in a multivariate normal
        for gaussian, slopes in proof.gaussians:
            self._add_gaussian(gaussian, slopes)
        for products, members, weights in proof.products:
            self._add_products(products, members, weights)
        for slopes in proof.linear:
            # A row for each entry, or the coordinates would all seem to depend on each other.
            count = slopes.rows.size
            terms = Linear.join(self._in_coordinates(Matrix(count, np.arange(count), slopes.columns, slopes.values)))
            minus_one = Linear.of(np.arange(count), UNIT, ONE, -1.0)
            self._add(count, [_beside(terms, minus_one, count)], _crossed(np.full((1, 1, 1), ONE)))
        self.tables = [table for table in self.tables if len(table.residuals)]

    def _add(
        self,
        count: int,
        residuals: Sequence[Linear],
        precision: Registers,
        shared: Registers | None = None,
        is_definite: bool = False,
    ) -> None:
        """The residuals come in summands, which are too long to join without need."""
        design = Design.join([self._predictors.design(summand, count) for summand in residuals])
        self.tables.append(ResidualTable(count, design, precision, shared, is_definite))

    def _in_coordinates(self, slopes: Matrix) -> list[Linear]:
        own, predicted = self._predictors.apart(slopes)
        return [own.compose(self._embedding, self._recorder), predicted]

    def _offsets(self, values: Values) -> Linear:
        """One of the proof's symbolic vectors, as multiples of the unit."""
        known = Linear.of(counting(len(values)), UNIT, ONE, values.scale)
        if values.source is None or values.is_numeric:
            return known
        picks = known.at(columns=values.atom[known.rows])
        is_known = picks.columns == NO_ATOM
        source = self._predictors.offsets(values.source)
        return Linear.join([known[is_known], picks[~is_known].compose(source, self._recorder)])

    def _add_products(self, products: Products, members: np.ndarray, weights: Values) -> None:
        """The numbers in the weights go into the residuals, so that rows share their precision."""
        form = self._expansion.of_values(weights)
        count = members.size
        numbers: np.ndarray = np.bincount(form.rows, form.values.scale, count)
        registers = np.full(count, ZERO)
        registers[form.rows] = form.columns
        if form.counts.max(initial=0) > 1:
            numbers = np.ones(count)
            registers = collapse(form, self._recorder)

        def factor(which: int, times: np.ndarray) -> Linear:
            slopes = self._in_coordinates(products.slopes[which].take(members))
            residuals = Linear.join([*slopes, self._offsets(products.offsets[which][members])])
            residuals = residuals[times[residuals.rows] != 0]
            return residuals.times(times[residuals.rows])

        if products.slopes[0] is products.slopes[1] and products.offsets[0] is products.offsets[1]:
            residuals = factor(0, np.sqrt(2 * abs(numbers)))
            precision = self._recorder.scale(registers, -np.sign(numbers))[:, None, None]
        else:
            residuals = _beside(factor(0, -numbers), factor(1, 1.0 * (numbers != 0)), count)
            precision = _crossed(registers[:, None, None])
        self._add(count, [residuals], precision[:1] if (precision == precision[0]).all() else precision)

    def _add_gaussian(self, gaussian: Gaussian, slopes: Matrix) -> None:
        expansion = self._expansion
        *batch, width = expansion.facts.shape(gaussian.residual)
        count = math.prod(batch)
        offsets = self._predictors.offsets(self._proof.at_zero(gaussian.residual))
        by_row = [*self._in_coordinates(slopes), offsets]
        by_column = np.arange(count * width).reshape(width, count).T.ravel()
        residuals = [summand.at(rows=picked(by_column, summand.rows)) for summand in by_row]
        self.constants.append(self._recorder.constants(-count * width * _LOG_ROOT_TWO_PI))
        self._note_columns(slopes, width if count > 1 else 1)
        matrix = gaussian.right.matrix
        shared = matrix.ndim == 2
        if shared and gaussian.left is None and (factors := self._factors(matrix, count, width)) is not None:
            self._add_scores(residuals, count, factors)
            return
        halves = expansion.scalars(gaussian.right.half_log_det)
        self.constants.append((halves * (count / halves.registers.size)).registers.ravel())
        if gaussian.left is not None:
            self.constants.append((expansion.scalars(gaussian.left.half_log_det) * width).registers)
            self._add_mixed(residuals, expansion.form(gaussian.left.matrix), count, expansion.scalars(matrix).registers)
        elif shared and width > _LONG_ROW and (count < _FEW_ROWS or width > _WIDEST):
            self._add_mixed(by_row, expansion.form(matrix), width, self._recorder.constants(np.eye(count)))
        elif width > _WIDEST:
            raise NoPlanError(f"each row has a covariance of order {width}")
        else:
            precision = expansion.scalars(matrix).registers
            precision = precision if shared else np.broadcast_to(precision, (*batch, width, width))
            common = None if gaussian.right.shared is None else expansion.scalars(gaussian.right.shared).registers
            self._add(count, residuals, precision.reshape(-1, width, width), common, is_definite=True)

    def _note_columns(self, slopes: Matrix, width: int) -> None:
        is_once = np.bincount(slopes.columns, minlength=self._proof.width) == 1
        is_once[self._proof.size :] = False
        once = slopes.keep(is_once[slopes.columns])
        self.columns[once.columns] = once.rows % width

    def _add_mixed(self, summands: list[Linear], between: Matrix, count: int, precision: Registers) -> None:
        """Rows R that are not independent, but have the precision `between`.

        A multiple of a dense, known matrix is factorised, and the rows are whitened. Otherwise the table has R beside
        `between` R, which keeps a sparse matrix sparse.
        """
        width = len(precision)
        residuals = self._predictors.written_out(Linear.join(summands))
        between = _without_rounding(between, count)
        is_known = np.unique(between.columns).size == 1 and between.rows.size * SPARSITY > count**2
        if between.rows.size / count * len(residuals) / (1 + is_known) > _MOST_ENTRIES or 2 * width > _WIDEST:
            raise NoPlanError("a large covariance joins all the rows")

        def times(places: np.ndarray, registers: ArrayLike, numbers: np.ndarray) -> Linear:
            first = np.arange(width)[:, None] * count
            matrix = Linear.of(first + places // count, first + places % count, registers, numbers)
            return matrix.compose(residuals, self._recorder).summed()

        if is_known:
            known = np.bincount(between.rows, between.values.scale, count**2).reshape(count, count)
            with suppress(np.linalg.LinAlgError):
                white = times(np.arange(count**2), ONE, np.linalg.cholesky(known, upper=True).ravel())
                self._add(count, [white], self._recorder.multiply(precision, between.columns[0])[None])
                return
        mixed = times(between.rows, between.columns, between.values.scale / 2)
        self._add(count, [_beside(residuals, mixed, count * width)], _crossed(precision[None]))

    def _factors(self, precision: Variable, count: int, width: int) -> LowRank | None:
        cov = _covariance(precision)
        if cov is None or width < _OUTCOMES_PER_FACTOR or not self._expansion.facts.leaves(cov):
            return None
        if np.unique(self._expansion.form(cov).columns).size == 1:  # a multiple of a known matrix
            return None
        factors = find_factors(self._expansion.scalars(cov))
        return factors if factors and factors.loadings.registers.shape[1] * _OUTCOMES_PER_FACTOR <= width else None

    def _add_scores(self, residuals: list[Linear], count: int, factors: LowRank) -> None:
        """Given standard normal scores η, the entries of a residual less Λ η are independent."""
        width, rank = factors.loadings.registers.shape
        scores = self.size + np.arange(rank * count)
        self.size += scores.size
        self.scores.append(scores)
        rows = np.arange(width * count).reshape(width, 1, count)
        loaded = Linear.of(rows, scores.reshape(rank, count), factors.loadings.registers[..., None], -1.0)
        precision = np.diag(self._recorder.apply(operations.DIVIDE, ONE, factors.variances.registers))
        self._add(count, [*residuals, loaded], precision[None], is_definite=True)
        self._add(scores.size, [Linear.of(np.arange(scores.size), scores)], np.full((1, 1, 1), ONE))
        self.constants.append((factors.variances.apply(operations.LOG) * (-count / 2)).registers)
        self.constants.append(self._recorder.constants(-scores.size * _LOG_ROOT_TWO_PI))
