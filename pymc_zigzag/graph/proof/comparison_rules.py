"""Comparisons as half-spaces. A side that is not affine is unwrapped, one operation at a time, until it is."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.proof import condition_algebra
from pymc_zigzag.graph.proof.condition_algebra import among, both, either, every, some
from pymc_zigzag.graph.proof.form_rules import has_power
from pymc_zigzag.graph.proof.language import Condition, Context, HalfSpaces, UnreadableError
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.ops import kind, real

_TESTS: dict[str, Callable] = {"LT": pt.lt, "LE": pt.le, "GT": pt.gt, "GE": pt.ge, "EQ": pt.eq, "NEQ": pt.neq}
_MIRRORED = {"LT": "GT", "LE": "GE", "GT": "LT", "GE": "LE"}
NAMES = set(_TESTS)

# Increasing functions, and their inverses. Beyond a function's range the inverse is infinite.
_INVERSES: dict[str, Callable] = {
    "Exp": lambda y: pt.log(pt.maximum(y, 0)),
    "Sigmoid": lambda y: pt.log(pt.clip(y, 0, 1)) - pt.log1p(-pt.clip(y, 0, 1)),
    "Tanh": lambda y: pt.arctanh(pt.clip(y, -1, 1)),
    "Erf": lambda y: pt.erfinv(pt.clip(y, -1, 1)),
}


def is_binary(context: Context, tensor: Variable) -> bool:
    """Whether it takes the values 0 and 1 only."""
    with suppress(UnreadableError):
        levels = [] if tensor.dtype == "bool" else context.cases(tensor).values
        return all(context.facts.everywhere(pt.eq(level, 0) | pt.eq(level, 1)) for level in levels)
    return False


def _as_count(context: Context, side: Variable) -> Variable:
    """Other spellings of a count of indicators, as a sum along an axis."""
    if kind(side) == "SearchsortedOp" and len(side.owner.inputs) == 2:
        cuts, latent = side.owner.inputs
        if context.facts.everywhere(cuts[:-1] <= cuts[1:]):
            return (pt.gt if side.owner.op.side == "left" else pt.ge)(latent[..., None], cuts).sum(-1)
    terms = [side]
    found = list[Variable]()
    while terms:
        term = terms.pop()
        is_sum = kind(term) == "Add" and term.dtype != "bool"
        (terms if is_sum else found).extend(term.owner.inputs if is_sum else [term])
    found = [term for term in found if not context.facts.everywhere(pt.eq(term, 0))]
    if len(found) < 2 or not all(context.depends(term) and is_binary(context, term) for term in found):
        return side
    return pt.stack([pt.broadcast_to(pt.neq(term, 0), context.facts.shape(side)) for term in found], -1).sum(-1)


def compare(context: Context, comparison: Variable) -> Condition:
    """The condition that a comparison of two tensors is true."""
    name = kind(comparison)
    a, b = comparison.owner.inputs
    shape = context.facts.shape(comparison)
    if not (context.depends(a) and context.depends(b)):
        mine, other = (a, b) if context.depends(a) else (b, a)
        if (count := _as_count(context, mine)) is not mine:
            return context.condition(_TESTS[name](*((count, b) if mine is a else (a, count))))
        if context.facts.everywhere(pt.isinf(other)) and context.is_affine(context.form(mine)).all():
            return condition_algebra.constant(context, context.at_zero(comparison))
        with suppress(UnreadableError):
            cases = context.cases(mine)
            marks = [_TESTS[name](*((level, b) if mine is a else (a, level))) for level in cases.values]
            return among(context, [case.over(shape) for case in cases.conditions], marks)
    else:
        with suppress(UnreadableError):
            difference = context.cases(real(a) - real(b))
            return among(context, difference.conditions, [_TESTS[name](level, 0) for level in difference.values])
    if name in ("EQ", "NEQ"):
        equal = both(context, context.condition(pt.le(a, b)), context.condition(pt.ge(a, b)))
        return equal if name == "EQ" else ~equal
    curved = [not context.is_affine(context.form(side)).all() for side in (a, b)]
    for is_curved, side, test, other in zip(curved, (a, b), (name, _MIRRORED[name]), (b, a), strict=True):
        # Between two curved sides operations cross one way only, or they would go back and forth for ever.
        may_cross = side is a or not curved[0]
        if is_curved and (found := _unwrap(_Comparison(context, side, test, other, may_cross))) is not None:
            return found
    low, high = (a, b) if name in ("LT", "LE") else (b, a)
    below, above = (context.form(v).take(ops.spread(context.facts.shape(v), shape)) for v in (low, high))
    return condition_algebra.half_spaces(context, comparison, low, high, below + above.times(-1))


class _Comparison(NamedTuple):
    """`side test other`, where `side` is curved. Arithmetic moves to the other side only if `may_cross`."""

    context: Context
    side: Variable
    test: str
    other: Variable
    may_cross: bool

    @property
    def is_below(self) -> bool:
        return self.test in ("LT", "LE")

    def ask(self, left: Variable, right: Variable | None = None, mirrored: bool = False) -> Condition:
        """The same test of other tensors."""
        test = _MIRRORED[self.test] if mirrored else self.test
        return self.context.condition(_TESTS[test](left, self.other if right is None else right))


def _unwrap(comparison: _Comparison) -> Condition | None:
    """The comparison with the last operation of its side moved across, or turned into logic."""
    for rule in _split_extremum, _look_through, _cross_arithmetic, _invert, _split_reduction:
        if (found := rule(comparison, kind(comparison.side), comparison.side.owner.inputs)) is not None:
            return found
    return None


def _split_extremum(comparison: _Comparison, name: str, inputs: list[Variable]) -> Condition | None:
    context = comparison.context
    if name == "Clip" and context.facts.everywhere(inputs[1] <= inputs[2]):
        return comparison.ask(pt.minimum(pt.maximum(inputs[0], inputs[1]), inputs[2]))
    if name not in ("Maximum", "Minimum", "Abs"):
        return None
    parts = [inputs[0], -inputs[0]] if name == "Abs" else inputs
    is_largest = name != "Minimum"
    return (both if is_largest == comparison.is_below else either)(context, *map(comparison.ask, parts))


def _look_through(comparison: _Comparison, name: str, inputs: list[Variable]) -> Condition | None:
    """Operations that change no value."""
    side = comparison.side
    if name == "SpecifyShape" or (name == "Cast" and (side.dtype == "float64" or inputs[0].dtype.startswith("int"))):
        return comparison.ask(inputs[0])
    if name in ("DimShuffle", "Subtensor") and (swapped := _move_inwards(comparison.context, side)) is not None:
        return comparison.ask(swapped)
    return None


def _cross_arithmetic(comparison: _Comparison, name: str, inputs: list[Variable]) -> Condition | None:
    if not comparison.may_cross:
        return None
    context = comparison.context
    other = real(comparison.other)
    if name == "Erfc":
        return comparison.ask(pt.erf(inputs[0]), 1 - other, mirrored=True)
    if name == "Neg":
        return comparison.ask(inputs[0], -other, mirrored=True)
    if name in ("Add", "Sub"):
        terms = list(inputs) if name == "Add" else [inputs[0], -real(inputs[1])]
        curved = [term for term in terms if not context.is_affine(context.form(term)).all()]
        if len(curved) == 1:
            straight = (term for term in terms if term is not curved[0])
            return comparison.ask(curved[0], other - pt.add(real(0), *straight))
    if name in ("Mul", "TrueDiv") and len(inputs) == 2:
        inner, factor = inputs if name == "TrueDiv" or context.depends(inputs[0]) else inputs[::-1]
        is_negative = context.facts.everywhere(factor < 0)
        if is_negative or context.facts.everywhere(factor > 0):
            return comparison.ask(inner, other / factor if name == "Mul" else other * factor, mirrored=is_negative)
    return None


def _invert(comparison: _Comparison, name: str, inputs: list[Variable]) -> Condition | None:
    """A monotone function or a square, against what the block does not enter."""
    other = comparison.other
    if comparison.context.depends(other):
        return None
    if name in _INVERSES:
        return comparison.ask(inputs[0], _INVERSES[name](real(other)))
    if has_power(comparison.context, comparison.side, 2):
        return comparison.ask(abs(inputs[0]), pt.switch(other < 0, -np.inf, pt.sqrt(real(other))))
    return None


def _split_reduction(comparison: _Comparison, name: str, inputs: list[Variable]) -> Condition | None:
    if name not in ("Max", "Min", "Sum"):
        return None
    context, side, test, other, _ = comparison
    axes = ops.reduced_axes(side)
    fibres = inputs[0].dimshuffle([axis for axis in range(inputs[0].ndim) if axis not in axes] + list(axes))
    last = tuple(range(side.ndim, fibres.ndim))
    if name == "Sum":
        return None if context.depends(other) else _count(context, fibres, last, test, real(other))
    entrywise = comparison.ask(fibres, pt.expand_dims(other, last))
    return (every if (name == "Max") == comparison.is_below else some)(context, entrywise, last)


def _move_inwards(context: Context, side: Variable) -> Variable | None:
    """The same tensor, with a transposition or a slice done before the operation that it now follows."""
    inner, *rest = side.owner.inputs
    name = kind(inner)
    op = side.owner.op
    if inner.owner is None or any(map(context.depends, rest)) or ops.core(op) is not op:
        return None
    if ops.is_elementwise(inner) and len(inner.owner.outputs) == 1:
        shape = context.facts.shape(inner)
        whole = (v if context.facts.shape(v) == shape else pt.broadcast_to(v, shape) for v in inner.owner.inputs)
        return inner.owner.op(*(op(v, *rest) for v in whole))
    if kind(side) == "DimShuffle" and name == "DimShuffle":
        order = inner.owner.op.new_order
        return inner.owner.inputs[0].dimshuffle([axis if axis == "x" else order[axis] for axis in op.new_order])
    if kind(side) == "DimShuffle" and name in ("Max", "Min", "Sum"):
        [operand] = inner.owner.inputs
        axes = ops.reduced_axes(inner)
        kept = [axis for axis in range(operand.ndim) if axis not in axes]
        fibres = operand.dimshuffle([axis if axis == "x" else kept[axis] for axis in op.new_order] + list(axes))
        return getattr(fibres, name.lower())(tuple(range(side.ndim, fibres.ndim)))
    return None


def _count(context: Context, fibres: Variable, last: ops.Shape, test: str, other: Variable) -> Condition | None:
    """A sum of indicators over the `last` axes, compared with a constant."""
    if not is_binary(context, fibres):
        return None
    each = context.condition(fibres)
    length = int(np.prod([each.shape[axis] for axis in last]))
    shape = np.broadcast_shapes(each.shape[: len(each.shape) - len(last)], context.facts.shape(other))
    each = each.over(shape + each.shape[len(shape) :])
    needed = pt.broadcast_to(pt.ceil(other) if test in ("GE", "LT") else pt.floor(other) + 1, shape)
    needed = context.facts.flat(pt.switch(pt.isnan(needed), np.inf if test in ("GE", "GT") else 0, needed))
    whole = every(context, each, last)
    one = some(context, each, last)
    middle = _ranked(context, each, shape, needed)
    can_be = {False: needed > 0, True: needed <= length}
    if middle:
        routes = [(middle, can_be[False] & can_be[True])]
    else:
        routes = [
            (whole, pt.eq(needed, length)),
            (one, pt.eq(needed, 1) & (needed < length)),
            (condition_algebra.unreadable(context, shape, condition_algebra.UNION), (needed > 1) & (needed < length)),
        ]

    def side(truth: bool) -> Matrix:
        parts = [Matrix.column(context.values(~can_be[truth]), context.never)]
        for route, where in routes:
            if (weights := context.values(where)).scale.any():
                parts.append(route.side(truth).scaled(weights))
        return Matrix.total(parts[0].height, parts)

    enough = Condition(shape, side)
    return enough if test in ("GE", "GT") else ~enough


def _ranked(context: Context, each: Condition, shape: ops.Shape, needed: Variable) -> Condition | None:
    """That `needed` of some parallel half-spaces hold, as with cutpoints. That is the one with that rank."""
    height = int(np.prod(shape, dtype=int))
    holds = each.holds
    if not height or (holds.counts != 1).any() or (holds.columns == context.never).any() or not holds.values.is_numeric:
        return None
    meanings = list(context.sort(holds))
    found = [(meaning, members) for meaning, members, _ in meanings if isinstance(meaning, HalfSpaces)]
    if len(found) < len(meanings):
        return None
    spaces = HalfSpaces(
        Matrix.stack([family.slopes.take(members) for family, members in found]),
        pt.concatenate([ops.take(family.limit, members) for family, members in found]),
        pt.concatenate([ops.take(family.at_zero, members) for family, members in found]),
    )
    members = np.argsort(np.argsort(context.meaning_of(holds.columns), kind="stable"))
    members = members.reshape(height, -1)
    first = spaces.slopes.take(np.repeat(members[:, 0], members.shape[1]))
    all_ = spaces.slopes.take(members.ravel())
    if (first + all_.times(-1)).rows.size:
        return None
    limits = pt.switch(pt.isnan(spaces.limit), pt.switch(spaces.at_zero, np.inf, -np.inf), spaces.limit)
    limits = ops.take(limits, members)
    rank = pt.clip(needed, 1, members.shape[1]).astype("int64") - 1
    limit = -pt.sort(-limits, axis=1)[pt.constant(np.arange(height)), rank]
    at_zero = ops.take(spaces.at_zero, members).sum(1) > rank
    slopes = spaces.slopes.take(members[:, 0])
    sides = {True: HalfSpaces(slopes, limit, at_zero), False: HalfSpaces(slopes.times(-1), -limit, ~at_zero)}
    return Condition(shape, lambda truth: context.fresh(height, np.arange(height), sides[truth]))
