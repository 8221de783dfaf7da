"""Tensors that depend on the parameters alone, with each entry a sum of numbers times registers.

`x @ beta` has an entry for every row of the data, but only as many registers as there are coefficients. So linear
operations are done here, once, and only what is left of a graph goes onto the tape.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.plan import matrix_rules, scalar_rules
from pymc_zigzag.graph.plan.foreign import ForeignRoutine, operands_of
from pymc_zigzag.graph.plan.matrix_rules import NoRuleError
from pymc_zigzag.graph.plan.scalar_rules import Scalars
from pymc_zigzag.graph.proof import linear_rules
from pymc_zigzag.graph.proof.language import Cases, Condition, Context, UnreadableError
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate
from pymc_zigzag.graph.tensors.ops import Shape, kind
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.labels import distinct, pairs
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import picked
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers, joined
from pymc_zigzag.sweep.errors import NoPlanError

_MOST_PRODUCTS = 5_000_000  # in a product of two matrices that both depend on the parameters
_LONGEST_WRITTEN_OUT = 24  # a product of matrices with all sides longer is one routine
# The power of each operand's scale that the result has.
_HOMOGENEOUS = {
    **dict.fromkeys(("Dot", "StructuredDot", "BatchedDot"), (1, 1)),
    **dict.fromkeys(("Solve", "SolveTriangular"), (-1, 1)),
    "Cholesky": (0.5,),
    "MatrixInverse": (-1,),
}


def _as_matrix(registers: Registers, recorder: Recorder) -> Matrix:
    registers = registers.ravel()
    fixed = recorder.is_constant(registers)
    numbers = Values.numbers(np.where(fixed, recorder.numbers(registers), 1.0))
    return Matrix.of(registers.size, np.arange(registers.size), np.where(fixed, ONE, registers), numbers)


def collapse(form: Matrix, recorder: Recorder) -> Registers:
    """One register for each row."""
    terms = recorder.scale(form.columns, form.values.scale)
    return recorder.reduce(operations.ADD, terms, form.rows, np.full(form.height, ZERO))


class Expansion(Context):
    """A tensor's *form* is a numeric matrix with a row for each entry and a column for each register.

    Unlike the proof's forms it includes constants, in the column `ONE`, so the proof's linear rules serve as they are.
    """

    def __init__(self, facts: Facts, recorder: Recorder, inputs: Mapping[Variable, Registers]) -> None:
        super().__init__(facts, list(inputs))
        self.recorder = recorder
        self.inputs = joined(inputs.values())
        self._forms = {variable: _as_matrix(registers, recorder) for variable, registers in inputs.items()}

    def condition(self, variable: Variable) -> Condition:
        raise UnreadableError("has no constraints")

    def cases(self, variable: Variable) -> Cases:
        raise UnreadableError("has no constraints")

    def form(self, variable: Variable) -> Matrix:
        if variable not in self._forms:
            self._forms[variable] = self._compact(self._read(variable))
        return self._forms[variable]

    def over(self, variable: Variable, shape: Shape) -> Matrix:
        """The form, broadcast."""
        own = self.facts.shape(variable)
        return self.form(variable) if own == shape else self.form(variable).take(ops.spread(own, shape))

    def scalars(self, variable: Variable) -> Scalars:
        """One register for each entry."""
        return Scalars(self.recorder, collapse(self.form(variable), self.recorder).reshape(self.facts.shape(variable)))

    def of_values(self, values: Values) -> Matrix:
        """The form of one of the proof's symbolic vectors."""
        if values.is_numeric:
            return Matrix.column(Values.numbers(values.scale), ONE)
        # The atom of a plain number is -1, which picks the row that is added here.
        source = Matrix.stack([self.form(values.source), Matrix.column(Values.numbers(1.0), ONE)])
        return source.take(values.atom % source.height).scaled(Values.numbers(values.scale))

    def of_matrix(self, matrix: Matrix) -> Linear:
        """One of the proof's symbolic matrices."""
        form = self.of_values(matrix.values)
        return Linear(
            picked(matrix.rows, form.rows), picked(matrix.columns, form.rows), form.columns, form.values.scale
        )

    def _compact(self, form: Matrix) -> Matrix:
        """Sums get registers of their own, unless that makes more registers than there are."""
        if form.counts.max(initial=0) < 2:
            return form
        varying = form.columns != ONE
        if distinct(form.columns[varying]).size < distinct(form.rows[varying]).size:
            return form
        return _as_matrix(collapse(form, self.recorder), self.recorder)

    def _read(self, variable: Variable) -> Matrix:
        facts = self.facts
        if not facts.leaves(variable):
            return Matrix.column(Values.numbers(facts.value(variable)), ONE)
        name = kind(variable)
        if not name or facts.shapers(variable) or (not ops.is_tensor(variable) and name != "ScalarFromTensor"):
            raise NoPlanError(f"the density has a random draw, a sparse matrix or a varying shape, in {variable}")
        if name == "Add" and variable.dtype == "bool":
            return _elementwise(self, variable, scalar_rules.LOGICAL["OR"])
        if moved := ops.moved_inputs(variable):
            if any(facts.leaves(v) for i, v in enumerate(variable.owner.inputs) if i not in moved):
                return _foreign(self, variable)
            sources, move = linear_rules.mover(self, variable)
            return move([self.form(source) for source in sources])
        if name in _RULES:
            return _RULES[name](self, variable)
        if name in scalar_rules.ELEMENTWISE:
            return _elementwise(self, variable, scalar_rules.ELEMENTWISE[name])
        if name in scalar_rules.LOGICAL and variable.dtype == "bool":
            return _elementwise(self, variable, scalar_rules.LOGICAL[name])
        if name in _HOMOGENEOUS and (form := _of_multiples(self, variable)) is not None:
            return form
        if name in matrix_rules.MATRIX:
            operands = list(map(self.scalars, variable.owner.inputs))
            with suppress(NoRuleError):
                return _from_scalars(self, variable, matrix_rules.MATRIX[name](ops.core(variable.owner.op), *operands))
        return _foreign(self, variable)

    def product(self, a: Matrix, b: Matrix) -> Matrix:
        """Row by row. Two sums are not multiplied out, since their large terms could cancel."""
        if ((a.counts > 1) & (b.counts > 1)).any():
            return _as_matrix(self.recorder.multiply(*(collapse(f, self.recorder) for f in (a, b))), self.recorder)
        mine, theirs = pairs(a.rows, b.rows)
        registers = self.recorder.multiply(a.columns[mine], b.columns[theirs])
        return Matrix.of(a.height, a.rows[mine], registers, a.values[mine] * b.values[theirs])


def _foreign(expansion: Expansion, variable: Variable) -> Matrix:
    facts = expansion.facts
    operands = joined(expansion.scalars(operand).registers for operand in operands_of(facts, variable))
    results = expansion.recorder.call(ForeignRoutine(facts, variable), operands, facts.size(variable))
    return _as_matrix(results, expansion.recorder)


def _from_scalars(expansion: Expansion, variable: Variable, result: Scalars) -> Matrix:
    return _as_matrix(np.broadcast_to(result.registers, expansion.facts.shape(variable)), expansion.recorder)


def _elementwise(expansion: Expansion, variable: Variable, rule: Callable[..., Scalars]) -> Matrix:
    return _from_scalars(expansion, variable, rule(*map(expansion.scalars, variable.owner.inputs)))


def _of_multiples(expansion: Expansion, variable: Variable) -> Matrix | None:
    """The form of a homogeneous operation, if each operand is one register times numbers, as `s**2 * V` is."""
    if getattr(ops.core(variable.owner.op), "unit_diagonal", False):
        return None
    factor = Scalars(expansion.recorder, np.array(ONE))
    numbers = {}
    for operand, degree in zip(variable.owner.inputs, _HOMOGENEOUS[kind(variable)], strict=True):
        form = expansion.form(operand)
        if np.unique(form.columns).size != 1:
            return None
        factor = factor * scalar_rules.power(factor.like(form.columns[0]), factor.number(degree))
        numbers[operand] = np.bincount(form.rows, form.values.scale, form.height).reshape(
            expansion.facts.shape(operand)
        )
    try:
        [result] = evaluate([variable], numbers)
    except np.linalg.LinAlgError:
        return None
    return Matrix.column(Values.numbers(result), int(factor.registers)) if np.isfinite(result).all() else None


def _operands(expansion: Expansion, variable: Variable) -> list[Matrix]:
    return [expansion.over(operand, expansion.facts.shape(variable)) for operand in variable.owner.inputs]


def _same(expansion: Expansion, variable: Variable) -> Matrix:
    return expansion.form(variable.owner.inputs[0])


def _cast(expansion: Expansion, variable: Variable) -> Matrix:
    [operand] = variable.owner.inputs
    if variable.dtype == "bool":
        return _elementwise(expansion, variable, lambda x: ~~x)
    if variable.dtype != "float64" and operand.dtype.startswith("float"):
        return _foreign(expansion, variable)
    return expansion.form(operand)


def _add(expansion: Expansion, variable: Variable) -> Matrix:
    parts = _operands(expansion, variable)
    if kind(variable) != "Add":
        parts[-1] = parts[-1].times(-1)
    return Matrix.total(parts[0].height, parts)


def _divide(expansion: Expansion, variable: Variable) -> Matrix:
    top, bottom = variable.owner.inputs
    reciprocal = _from_scalars(expansion, variable, scalar_rules.ELEMENTWISE["Reciprocal"](expansion.scalars(bottom)))
    return expansion.product(expansion.over(top, expansion.facts.shape(variable)), reciprocal)


def _switch(expansion: Expansion, variable: Variable) -> Matrix:
    shape = expansion.facts.shape(variable)
    test, *branches = variable.owner.inputs
    tests = np.broadcast_to(expansion.scalars(test).registers, shape).ravel()
    if not expansion.recorder.is_constant(tests).all():
        return _elementwise(expansion, variable, scalar_rules.switch)
    taken = zip(branches, (tests != ZERO, tests == ZERO), strict=True)
    forms = [(expansion.over(branch, shape), where) for branch, where in taken if where.any()]
    return Matrix.total(tests.size, [form.keep(where[form.rows]) for form, where in forms])


def _check(expansion: Expansion, variable: Variable) -> Matrix:
    """PyMC's test of parameters is -inf where it fails."""

    def checked(value: Scalars, *tests: Scalars) -> Scalars:
        return scalar_rules.switch(reduce(Scalars.__mul__, tests), value, value.number(-np.inf))

    return _elementwise(expansion, variable, checked)


def _reduce(expansion: Expansion, variable: Variable) -> Matrix:
    facts = expansion.facts
    recorder = expansion.recorder
    name = kind(variable)
    [operand] = variable.owner.inputs
    groups = ops.groups(facts.shape(operand), ops.reduced_axes(variable))
    size = facts.size(variable)
    if name == "Sum":
        return expansion.form(operand).merged(groups, size)
    # All are maxima, but for a product. `flip` is its own inverse.
    flip = {"All": Scalars.__invert__, "Min": Scalars.__neg__}.get(name, lambda x: x)
    terms = expansion.scalars(operand)
    registers = flip(~~terms if name == "Any" else terms).registers.ravel()
    keys = groups * recorder.size + registers
    groups, registers = np.divmod(np.sort(keys) if name == "Prod" else np.unique(keys), recorder.size)
    operation, empty = (operations.MULTIPLY, ONE) if name == "Prod" else (operations.MAXIMUM, ZERO)
    return _as_matrix(
        flip(terms.like(recorder.reduce(operation, registers, groups, np.full(size, empty)))).registers, recorder
    )


def _cumulative(expansion: Expansion, variable: Variable) -> Matrix:
    op = variable.owner.op
    if getattr(op, "mode", None) not in ("add", "mul"):
        return _foreign(expansion, variable)
    registers = expansion.scalars(variable.owner.inputs[0]).registers.reshape(expansion.facts.shape(variable))
    running = np.moveaxis(registers, op.axis or 0, 0)
    for i in range(1, len(running)):
        running[i] = expansion.recorder.apply(
            operations.ADD if op.mode == "add" else operations.MULTIPLY, running[i - 1], running[i]
        )
    return _as_matrix(registers, expansion.recorder)


def _softmax(expansion: Expansion, variable: Variable) -> Matrix:
    x = expansion.scalars(variable.owner.inputs[0])
    if variable.owner.op.axis not in (-1, variable.ndim - 1, (-1,), (variable.ndim - 1,)):
        return _foreign(expansion, variable)
    x = x - x.fold(operations.MAXIMUM)[..., None]
    logs = x - x.apply(operations.EXP).total().apply(operations.LOG)[..., None]
    return _from_scalars(expansion, variable, logs.apply(operations.EXP) if kind(variable) == "Softmax" else logs)


def _dot(expansion: Expansion, variable: Variable) -> Matrix:
    facts = expansion.facts
    a, b = variable.owner.inputs
    if not facts.leaves(a):
        return linear_rules.multiply(expansion, a, expansion.form(b), facts.shape(b), on_left=True)
    if not facts.leaves(b):
        return linear_rules.multiply(expansion, b, expansion.form(a), facts.shape(a), on_left=False)
    if (form := _of_multiples(expansion, variable)) is not None:
        return form
    left, right, out = linear_rules.matrix_places(facts.shape(a), facts.shape(b))
    if a.ndim == b.ndim == 2 and left.shape[-1] > _LONGEST_WRITTEN_OUT and min(out.shape) > _LONGEST_WRITTEN_OUT:
        return _from_scalars(expansion, variable, matrix_rules.multiply_at_once(*map(expansion.scalars, (a, b))))
    if out.size * left.shape[-1] > _MOST_PRODUCTS:
        return _foreign(expansion, variable)
    into, first, second = np.broadcast_arrays(out[..., :, None, :], left[..., None], right[..., None, :, :])
    products = expansion.product(expansion.form(a).take(first.ravel()), expansion.form(b).take(second.ravel()))
    return products.merged(into.ravel(), out.size)


def _increment(expansion: Expansion, variable: Variable) -> Matrix:
    if any(map(expansion.facts.leaves, variable.owner.inputs[2:])):
        return _foreign(expansion, variable)
    return linear_rules.increment(expansion, variable)


_RULES: dict[str, Callable[[Expansion, Variable], Matrix]] = {
    **dict.fromkeys(("SpecifyShape", "Assert", "CheckAndRaise", "ScalarFromTensor", "TensorFromScalar"), _same),
    **dict.fromkeys(("Add", "Sub", "Neg"), _add),
    **dict.fromkeys(("Sum", "Prod", "All", "Any", "Max", "Min"), _reduce),
    **dict.fromkeys(("Dot", "StructuredDot", "BatchedDot"), _dot),
    **dict.fromkeys(("Softmax", "LogSoftmax"), _softmax),
    **dict.fromkeys(ops.SCATTERS, _increment),
    "Mul": lambda expansion, variable: reduce(expansion.product, _operands(expansion, variable)),
    "TrueDiv": _divide,
    "Cast": _cast,
    "Switch": _switch,
    "CheckParameterValue": _check,
    "CumOp": _cumulative,
}
