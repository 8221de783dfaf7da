"""The form of a tensor, from those of its inputs. An operation with no rule here makes its entries opaque."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.proof import condition_algebra, linear_rules
from pymc_zigzag.graph.proof.language import (
    INFINITE,
    PENALTY,
    Cases,
    Condition,
    Context,
    Indicators,
    Opaque,
    Products,
    UnreadableError,
)
from pymc_zigzag.graph.proof.predictors import as_predictor
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, TooLargeError, require_fits
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.ops import Shape, kind, real
from pymc_zigzag.sweep.algebra.long_arrays import counting

_KINKS = {
    *("Abs", "Maximum", "Minimum", "Max", "Min", "Clip", "Switch", "Sign", "Floor", "Ceil", "Trunc", "Mod", "IntDiv"),
    *("RoundHalfToEven", "RoundHalfAwayFromZero", "Cast", "SortOp", "ArgSortOp", "Argmax"),
}
_WORDS = {
    "TrueDiv": "is a divisor, as a scale is",
    "Cholesky": "enters a covariance",
    "Switch": "decides a `switch` whose other side is not -inf",
    "Scan": "passes through `scan`, which is not read; write the recursion with slices, `cumsum` or a matrix",
}


def read_form(context: Context, variable: Variable) -> Matrix:
    """The form of a tensor that depends on the block, by the rule in `_RULES` for the operation that made it."""
    size = context.facts.size(variable)
    try:
        if not context.pin(*context.facts.shapers(variable)):
            raise UnreadableError("has a shape that depends on a variable; mask with `pt.switch` instead of slicing")
        if variable.dtype == "bool":
            return _indicators(context, context.condition(variable), Values.numbers(np.ones(size)))
        if ops.moved_inputs(variable):
            sources, move = linear_rules.mover(context, variable)
            return move([context.form(source) for source in sources])
        return _RULES.get(kind(variable), _unknown)(context, variable)
    except (UnreadableError, TooLargeError) as error:
        reason = str(error) if isinstance(error, UnreadableError) else f"is too densely coupled: {error}"
        return context.fresh(size, np.arange(size), Opaque(reason))


def _over(context: Context, variable: Variable, shape: Shape) -> Matrix:
    """The variable's form, broadcast to a shape."""
    own = context.facts.shape(variable)
    form = context.form(variable)
    return form if own == shape else form.take(ops.spread(own, shape))


def _unknown(context: Context, variable: Variable) -> Matrix:
    """Indicators if it is piecewise constant. Otherwise opaque, in the entries that depend on the block."""
    with suppress(UnreadableError):
        return _piecewise(context, context.cases(variable))
    name = kind(variable)
    shape = context.facts.shape(variable)
    size = context.facts.size(variable)
    obstacle = Opaque(_WORDS.get(name, f"passes through `{ops.spelling(variable)}`"), smooth=name not in _KINKS)
    if not ops.is_elementwise(variable):
        return context.fresh(size, np.arange(size), obstacle)
    inputs = variable.owner.inputs
    forms = [context.form(v) for v in inputs]
    touched = np.zeros(shape, bool)
    for form, parent in zip(forms, inputs, strict=True):
        touched |= form.counts.reshape(context.facts.shape(parent)) > 0
    if (earlier := context.first_obstacle(*forms)) is not None:
        obstacle = Opaque(earlier.reason, earlier.smooth and obstacle.smooth)
    return context.fresh(size, np.flatnonzero(touched), obstacle)


def _indicators(context: Context, condition: Condition, weights: Values, one_way: bool = False) -> Matrix:
    """The form of a tensor that is `weights` where the condition holds, and zero elsewhere."""
    size = len(weights)
    return context.fresh(size, counting(size), Indicators(condition, one_way)).scaled(weights)


def _drop(high: Variable, low: Variable) -> Variable:
    """high - low, kept finite so that it can be multiplied by zero."""
    return pt.switch(pt.eq(high, low), real(0), pt.clip(high - low, real(-INFINITE), real(INFINITE)))


def _piecewise(context: Context, cases: Cases) -> Matrix:
    """The form of a piecewise constant tensor."""
    levels = [real(value) for value in cases.values]
    shape = cases.conditions[0].shape
    if len(levels) == 2:
        return _indicators(context, cases.conditions[0], context.values(_drop(*levels), shape))
    # Among several levels only the highest can be left standing, and the next says whether the others are walls.
    stacked = pt.stack(levels)
    real_cases = pt.stack([condition_algebra.possible(context, case) for case in cases.conditions])
    top = pt.switch(real_cases, stacked, -np.inf).max(0)
    lower = real_cases & pt.neq(stacked, top)
    weights = pt.switch(lower.any(0), _drop(top, pt.switch(lower, stacked, -np.inf).max(0)), real(0))
    highest = condition_algebra.among(context, cases.conditions, [pt.eq(level, top) for level in levels])
    return _indicators(context, highest, context.values(weights, shape), one_way=True)


def _unchanged(context: Context, variable: Variable) -> Matrix:
    """The rule for an operation that hands its first input on."""
    operand, *others = variable.owner.inputs
    if any(map(context.depends, others)):
        raise UnreadableError("is tested by an assertion, which is no constraint; use `pt.switch` to -inf")
    return context.form(operand)


def _cast(context: Context, variable: Variable) -> Matrix:
    [operand] = variable.owner.inputs
    exact = variable.dtype == "float64" or not operand.dtype.startswith("float")
    return context.form(operand) if exact else _unknown(context, variable)


def _check(context: Context, variable: Variable) -> Matrix:
    """PyMC's test of parameters is -inf where it fails. The part that does not involve the block is not our concern."""
    shape = context.facts.shape(variable)
    operand, *tests = variable.owner.inputs
    parts = [context.form(operand)]
    while tests:
        test = tests.pop()
        if not context.depends(test):
            continue
        if kind(test) in ("All", "MakeVector", "ScalarFromTensor", "TensorFromScalar"):
            tests.extend(test.owner.inputs)
        else:
            wall = _indicators(context, context.condition(pt.all(test)), Values.numbers(INFINITE), one_way=True)
            parts.append(wall.take(ops.spread((), shape)))
    return Matrix.total(parts[0].height, parts)


def _add(context: Context, variable: Variable) -> Matrix:
    shape = context.facts.shape(variable)
    name = kind(variable)
    parts = [_over(context, parent, shape) for parent in variable.owner.inputs]
    if name in ("Sub", "Neg"):
        parts[-1] = parts[-1].times(-1)
    return Matrix.total(parts[0].height, parts)


def _sum(context: Context, variable: Variable) -> Matrix:
    [operand] = variable.owner.inputs
    into = ops.groups(context.facts.shape(operand), ops.reduced_axes(variable))
    return context.form(operand).merged(into, context.facts.size(variable))


def _products(context: Context, a: Variable, b: Variable, first: np.ndarray, second: np.ndarray) -> Matrix:
    """The entries a[first] * b[second]."""
    left = context.form(a).take(first)
    right = left if a is b and first is second else context.form(b).take(second)
    both = (left.counts > 0) & (right.counts > 0)
    quadratic = both & context.is_affine(left) & context.is_affine(right)
    parts = []
    for form, other, where in ((left, b, second), (right, a, first)):
        if (alone := form.keep(~both[form.rows])).rows.size:
            parts.append(alone.scaled(context.values(context.at_zero(other))[where]))
    if (rows := np.flatnonzero(quadratic)).size:
        slopes = left.take(rows)
        offsets = context.values(context.at_zero(a))[first[rows]]
        if right is left:
            meaning = Products((slopes, slopes), (offsets, offsets))
        else:
            meaning = Products((slopes, right.take(rows)), (offsets, context.values(context.at_zero(b))[second[rows]]))
        parts.append(context.fresh(first.size, rows, meaning))
    if (rows := np.flatnonzero(both & ~quadratic)).size:
        jumps = any(isinstance(meaning, Indicators) for form in (left, right) for meaning, _, _ in context.sort(form))
        own = Opaque("is multiplied by an indicator of itself") if jumps else Opaque("has a power above two", True)
        parts.append(context.fresh(first.size, rows, context.first_obstacle(left, right) or own))
    return Matrix.total(first.size, parts)


def _multiply(context: Context, variable: Variable) -> Matrix:
    shape = context.facts.shape(variable)
    factors = variable.owner.inputs
    if sum(map(context.depends, factors)) > 1:
        with suppress(UnreadableError):
            return _piecewise(context, context.cases(variable))
    if len(factors) == 1:
        return context.form(factors[0])
    a, b = factors if len(factors) == 2 else (pt.mul(*factors[:-1]), factors[-1])
    first = ops.spread(context.facts.shape(a), shape)
    return _products(context, a, b, first, first if a is b else ops.spread(context.facts.shape(b), shape))


def _divide(context: Context, variable: Variable) -> Matrix:
    shape = context.facts.shape(variable)
    top, bottom = variable.owner.inputs
    if context.form(bottom).rows.size:
        return _unknown(context, variable)
    return _over(context, top, shape).scaled(context.values(context.at_zero(bottom), shape).reciprocal())


def has_power(context: Context, variable: Variable, power: float) -> bool:
    """Whether the variable is its first input raised to this constant power, in any spelling."""
    if kind(variable) == "Pow":
        return context.facts.everywhere(pt.eq(variable.owner.inputs[1], power))
    return (kind(variable), power) in (("Sqr", 2), ("Sqrt", 0.5))


def _power(context: Context, variable: Variable) -> Matrix:
    shape = context.facts.shape(variable)
    base = variable.owner.inputs[0]
    if has_power(context, variable, 1):
        return _over(context, base, shape)
    if not has_power(context, variable, 2):
        return _unknown(context, variable)
    if has_power(context, base, 0.5) and _is_sum_of_squares(context, base.owner.inputs[0]):  # a norm
        return _over(context, base.owner.inputs[0], shape)
    if kind(base) == "Abs":
        [base] = base.owner.inputs
    entries = ops.spread(context.facts.shape(base), shape)
    return _products(context, base, base, entries, entries)


def _is_sum_of_squares(context: Context, variable: Variable) -> bool:
    while kind(variable) in ("Sum", "DimShuffle"):
        [variable] = variable.owner.inputs
    if kind(variable) != "Dot" or context.facts.size(variable) != 1:
        return has_power(context, variable, 2)
    return len({v.owner.inputs[0] if kind(v) == "DimShuffle" else v for v in variable.owner.inputs}) == 1


def _log(context: Context, variable: Variable) -> Matrix:
    [operand] = variable.owner.inputs
    return context.form(operand.owner.inputs[0]) if kind(operand) == "Exp" else _unknown(context, variable)


def _switch(context: Context, variable: Variable) -> Matrix:
    """A wall if one branch is a huge constant; otherwise a blend of the branches, by a test that is not the block's."""
    facts = context.facts
    shape = context.facts.shape(variable)
    test, *branches = variable.owner.inputs
    for truth, kept, other in ((True, *branches), (False, *branches[::-1])):
        if context.depends(other) or not facts.everywhere(abs(real(other)) >= PENALTY):
            continue
        if not context.depends(test):
            if facts.everywhere(pt.eq(other, -np.inf)) and facts.leaves(test):  # a wall on the parameters alone
                return _over(context, kept, shape)
            break
        if not facts.everywhere(pt.isinf(real(other))):
            with suppress(UnreadableError):
                return _piecewise(context, context.cases(variable))
        condition = context.condition(test).over(shape)
        weights = context.values(_drop(real(0), real(other)), shape)
        return _over(context, kept, shape) + _indicators(context, condition if truth else ~condition, weights, True)
    if context.depends(test):
        if not condition_algebra.is_settled(context, context.condition(test)):
            return _unknown(context, variable)
        test = context.at_zero(test)
    masks = pt.neq(test, 0), pt.eq(test, 0)
    first, second = (
        context.masked(_over(context, branch, shape), context.values(mask, shape))
        for branch, mask in zip(branches, masks, strict=True)
    )
    return first + second


def _bilinear(context: Context, variable: Variable, out: np.ndarray, first: np.ndarray, second: np.ndarray) -> Matrix:
    """The form of a tensor whose entries `out` sum the products of its inputs' entries `first` and `second`."""
    a, b = variable.owner.inputs[:2]
    return _products(context, a, b, first, second).merged(out, context.facts.size(variable))


def _dot(context: Context, variable: Variable) -> Matrix:
    facts = context.facts
    a, b = variable.owner.inputs
    if variable in context.set_aside and (form := as_predictor(context, variable)) is not None:
        return form
    if not context.depends(a):
        return linear_rules.multiply(context, a, context.form(b), facts.shape(b), on_left=True)
    if not context.depends(b):
        return linear_rules.multiply(context, b, context.form(a), facts.shape(a), on_left=False)
    left, right, out = linear_rules.matrix_places(facts.shape(a), facts.shape(b))
    require_fits(out.size * left.shape[-1])
    triples = np.broadcast_arrays(out[..., :, None, :], left[..., None], right[..., None, :, :])
    return _bilinear(context, variable, *(labels.ravel() for labels in triples))


def _solve(context: Context, variable: Variable) -> Matrix:
    if context.depends(variable.owner.inputs[0]):
        return _unknown(context, variable)
    return linear_rules.solve(context, variable)


def _cumulative(context: Context, variable: Variable) -> Matrix:
    is_sum = getattr(variable.owner.op, "mode", None) == "add"
    return linear_rules.cumulative_sum(context, variable) if is_sum else _unknown(context, variable)


_RULES: dict[str, Callable[[Context, Variable], Matrix]] = {
    **dict.fromkeys(("SpecifyShape", "Assert", "CheckAndRaise", "ScalarFromTensor", "TensorFromScalar"), _unchanged),
    **dict.fromkeys(("Add", "Sub", "Neg"), _add),
    **dict.fromkeys(("Dot", "StructuredDot", "BatchedDot"), _dot),
    **dict.fromkeys(("Solve", "SolveTriangular", "CholeskySolve"), _solve),
    **dict.fromkeys(ops.SCATTERS, linear_rules.increment),
    "Cast": _cast,
    "CheckParameterValue": _check,
    "Sum": _sum,
    "Mul": _multiply,
    "TrueDiv": _divide,
    "Sqr": _power,
    "Pow": _power,
    "Log": _log,
    "Switch": _switch,
    "CumOp": _cumulative,
    "Convolve1d": lambda context, v: _bilinear(context, v, *linear_rules.convolution_triples(context, v)),
}
