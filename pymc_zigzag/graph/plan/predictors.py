"""Keeps large matrices of covariates whole, on their way from the graph to a `Design`.

On that way each entry of a product such as `x @ b` is a column with a negative number.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.model.logp_terms import View
from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.proof.predictors import design_side
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, require_fits
from pymc_zigzag.graph.tensors.ops import pending, rebuild
from pymc_zigzag.sweep.algebra import design
from pymc_zigzag.sweep.algebra.design import Design, DesignBlock
from pymc_zigzag.sweep.algebra.labels import are_distinct, label, order_of, pairs, ranks
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import compact
from pymc_zigzag.sweep.algebra.recorder import Recorder, joined
from pymc_zigzag.sweep.structure import UNIT


def substituted(linear: Linear, matrix: Linear, recorder: Recorder) -> Linear:
    """`linear @ matrix`, with the predictors' columns left as they are."""
    is_predicted = linear.columns < 0
    return Linear.join([linear[~is_predicted].compose(matrix, recorder), linear[is_predicted]])


def as_column(form: Matrix) -> Linear:
    """A form of the expansion, as multiples of the unit."""
    return Linear.of(form.rows, UNIT, form.columns, form.values.scale)


@dataclass(frozen=True, eq=False)
class _Product:
    first: int  # its entry i is the column -1 - first - i
    data: np.ndarray  # a row for each case
    outcomes: int
    is_flipped: bool  # whether the data are the right factor
    coefficients: Linear  # its rows are the entries of the other factor
    _taken: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)

    def _unravelled(self, entries: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the product or its other factor, whose axis beside the outcomes has this length: that place, and which."""
        if self.is_flipped:
            outcome, place = np.divmod(entries, length)
            return place, outcome
        return np.divmod(entries, self.outcomes)

    def _covariates(self, cases: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        for own_cases, own_numbers, covariates in self._taken:
            if np.array_equal(cases, own_cases) and np.array_equal(numbers, own_numbers):
                return covariates
        self._taken.append((cases, numbers, np.ascontiguousarray(self.data[cases].T) * numbers))
        return self._taken[-1][-1]

    def _written_out(self, entries: Linear, recorder: Recorder) -> Linear:
        case, outcome = self._unravelled(entries.columns, len(self.data))
        covariate, own_outcome = self._unravelled(self.coefficients.rows, self.data.shape[1])
        require_fits(len(entries) * len(self.coefficients) / self.outcomes)
        mine, theirs = pairs(outcome, own_outcome)
        a = entries[mine]
        b = self.coefficients[theirs]
        numbers = a.numbers * b.numbers * self.data[case[mine], covariate[theirs]]
        return Linear.of(a.rows, b.columns, recorder.multiply(a.registers, b.registers), numbers)

    def _block(self, entries: Linear, recorder: Recorder) -> DesignBlock:
        """For entries of one outcome and one register."""
        cases, outcome = self._unravelled(entries.columns, len(self.data))
        covariate, own_outcome = self._unravelled(self.coefficients.rows, self.data.shape[1])
        own = self.coefficients.at(rows=covariate)[own_outcome == outcome[0]]
        number = entries.numbers[0]
        own = replace(own, registers=recorder.multiply(own.registers, entries.registers[0])).times(number)
        return DesignBlock(entries.rows, self._covariates(compact(cases), compact(entries.numbers / number)), own)

    def times(self, linear: Linear, stride: int | None, recorder: Recorder) -> Design:
        """For the entries in its own columns. With a `stride`, a block has its rows between two multiples of it."""
        entries = linear.at(columns=-1 - self.first - linear.columns)
        entries = entries[(entries.columns >= 0) & (entries.columns < len(self.data) * self.outcomes)]
        if stride is None or not len(entries):
            return Design(self._written_out(entries, recorder))
        groups = label(entries.rows // stride, self._unravelled(entries.columns, len(self.data))[1], entries.registers)
        if not are_distinct(entries.rows):  # a block has each row once
            groups = label(groups, ranks(label(groups, entries.rows)))
        sizes = np.bincount(groups)
        order = order_of(groups)
        ends = np.cumsum(sizes)
        is_dense = sizes >= design.SHORTEST_BLOCK
        blocks = []
        for group in np.flatnonzero(is_dense):
            members = entries[order[ends[group] - sizes[group] : ends[group]]]
            blocks.append(self._block(members[order_of(members.rows)], recorder))
        blocks = [block for block in blocks if len(block.coefficients)]
        return Design(self._written_out(entries[~is_dense[groups]], recorder), blocks)


class Predictors:
    """The proof's, and any that `offsets` adds."""

    def __init__(self, proof: Proof, expansion: Expansion) -> None:
        self._expansion = expansion
        self._size = proof.size
        self._count = proof.width - proof.size
        self._products = [
            self._product(start - proof.size, product, side, expansion.of_matrix(operand))
            for start, _, product, side, operand in proof.predictors
        ]

    def _product(self, first: int, product: Variable, side: int, coefficients: Linear) -> _Product:
        facts = self._expansion.facts
        data = np.asarray(facts.value(product.owner.inputs[side]), float)
        data = data.T if side else data
        return _Product(first, data, facts.size(product) // len(data), bool(side), coefficients)

    @property
    def coefficients(self) -> np.ndarray:
        """The columns that they read."""
        return joined(product.coefficients.columns for product in self._products)

    def apart(self, matrix: Matrix) -> tuple[Linear, Linear]:
        """One of the proof's: its entries in the block's own columns, and those in the predictors'."""
        is_own = matrix.columns < self._size
        own, predicted = (self._expansion.of_matrix(matrix.keep(chosen)) for chosen in (is_own, ~is_own))
        return own, predicted.at(columns=self._size - 1 - predicted.columns)

    def of_matrix(self, matrix: Matrix) -> Linear:
        return Linear.join(self.apart(matrix))

    def whole(self, matrix: Matrix) -> Linear:
        """One of the proof's, written out."""
        return self.written_out(self.of_matrix(matrix))

    def change_columns(self, matrix: Linear) -> None:
        """From now on they read the columns of this matrix, and not its rows."""
        recorder = self._expansion.recorder
        self._products = [replace(p, coefficients=p.coefficients.compose(matrix, recorder)) for p in self._products]

    def offsets(self, graph: Variable) -> Linear:
        """A function of the parameters as multiples of the unit, which the columns have to include by now."""
        expansion = self._expansion
        facts = expansion.facts
        outputs = (node.outputs[0] for node in pending([graph], {}))
        sides = {output: design_side(facts, output) for output in outputs if facts.leaves(output)}
        stand_ins = {v: pt.tensor(shape=facts.shape(v), dtype=v.dtype) for v, side in sides.items() if side is not None}
        if not stand_ins:
            return as_column(expansion.form(graph))
        for product, stand_in in stand_ins.items():
            facts.stand_in(stand_in, product, always=False)
        reader = Proof(facts, View([], list(stand_ins.values()), [], [], []))
        [replaced] = rebuild([graph], dict(stand_ins))
        if not reader.is_affine(slopes := reader.form(replaced)).all():
            return as_column(expansion.form(graph))
        for product, start in zip(stand_ins, reader.starts, strict=False):
            side = sides[product] or 0
            operand = as_column(expansion.form(product.owner.inputs[1 - side]))
            self._products.append(self._product(self._count + start, product, side, operand))
        predicted = expansion.of_matrix(slopes)
        predicted = predicted.at(columns=-1 - self._count - predicted.columns)
        self._count += reader.size
        return Linear.join([as_column(expansion.form(reader.at_zero(replaced))), predicted])

    def _resolved(self, linear: Linear, stride: int | None) -> Design:
        is_predicted = linear.columns < 0
        if not is_predicted.any():
            return Design(linear)
        predicted = linear[is_predicted]
        parts = [product.times(predicted, stride, self._expansion.recorder) for product in self._products]
        return Design.join([Design(linear[~is_predicted]), *parts])

    def design(self, linear: Linear, stride: int) -> Design:
        """The same matrix, with blocks in place of the negative columns. None reaches across a multiple of `stride`."""
        return self._resolved(linear, stride)

    def written_out(self, linear: Linear) -> Linear:
        return self._resolved(linear, None).entries
