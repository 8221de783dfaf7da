"""And, or and not, for as long as the allowed set is an intersection of half-spaces."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.proof.language import Condition, Context, HalfSpaces, Opaque
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.ops import Shape, real
from pymc_zigzag.sweep.algebra.long_arrays import compact

UNION = Opaque("is allowed on a union of pieces, not on an intersection of half-spaces")


def _flag(context: Context, where: Variable, column: int, shape: Shape | None = None) -> Matrix:
    """The requirement `column`, in the entries `where` a tensor is true."""
    return Matrix.column(context.values(where, shape), column)


def _union(context: Context, where: Variable, shape: Shape | None = None) -> Matrix:
    return _flag(context, where, context.new_columns(1, UNION), shape)


def constant(context: Context, truth: Variable) -> Condition:
    """The condition that a tensor which does not depend on the block is not zero."""
    return Condition(
        context.facts.shape(truth), lambda side: _flag(context, (pt.eq if side else pt.neq)(truth, 0), context.never)
    )


def unreadable(context: Context, shape: Shape, obstacle: Opaque) -> Condition:
    """A condition that meets this obstacle whichever side of it is asked for."""
    flags = Matrix.column(Values.numbers(np.ones(shape)), context.new_columns(1, obstacle))
    return Condition(shape, lambda _: flags)


def is_settled(context: Context, condition: Condition) -> bool:
    """Whether the block's value has no say in it."""
    return all((condition.side(truth).columns == context.never).all() for truth in (True, False))


def half_spaces(context: Context, comparison: Variable, low: Variable, high: Variable, slopes: Matrix) -> Condition:
    """The condition `comparison`, which says that low <= high or low < high. `slopes` is the form of low - high."""
    facts = context.facts
    shape = context.facts.shape(comparison)
    affine = context.is_affine(slopes)
    sloped = compact(np.flatnonzero(affine & (slopes.counts > 0)))
    level = slopes.counts == 0
    limit = facts.flat(real(context.at_zero(high)) - real(context.at_zero(low)), shape)
    at_zero = facts.flat(context.at_zero(comparison), shape)
    obstacle = Opaque("meets a constraint that is not linear")
    if (cause := context.first_obstacle(slopes)) is not None:
        obstacle = Opaque(f"{cause.reason}, and then meets a constraint")

    def side(truth: bool) -> Matrix:
        sign, met = (1.0, at_zero) if truth else (-1.0, ~at_zero)
        pick = slice(None) if sloped.size == slopes.height else pt.constant(sloped)
        meaning = HalfSpaces(slopes.take(sloped).times(sign), (limit if truth else -limit)[pick], met[pick])
        parts = [context.fresh(slopes.height, sloped, meaning)]
        if level.any():
            parts.append(_flag(context, ~met, context.never).scaled(Values.numbers(level)))
        if not affine.all():
            parts.append(Matrix.column(Values.numbers(~affine), context.new_columns(1, obstacle)))
        return Matrix.total(slopes.height, parts)

    return Condition(shape, side)


def _any(context: Context, needs: Matrix, into: np.ndarray, height: int) -> Matrix:
    """What it takes for one row of each group to be met. Unless a row needs nothing, only one may be possible."""

    def count(marked: Variable) -> Variable:
        return Matrix.column(context.values(marked)).merged(into, height).row_sums().tensor()

    impossible = needs.keep(needs.columns == context.never)
    possible = pt.eq(impossible.row_sums().tensor(), 0)
    options = count(possible)
    open_ = pt.eq(count(pt.eq(needs.row_sums().tensor(), 0)), 0)
    walls = needs.keep(needs.columns != context.never).scaled(context.values(possible)).merged(into, height)
    parts = [
        walls.scaled(context.values(open_ & pt.eq(options, 1))),
        _flag(context, pt.eq(options, 0), context.never),
        _union(context, open_ & (options > 1)),
    ]
    return Matrix.total(height, parts)


def every(context: Context, condition: Condition, axes: Shape) -> Condition:
    """`all` along axes."""
    shape = tuple(length for axis, length in enumerate(condition.shape) if axis not in axes)
    into = ops.groups(condition.shape, axes)
    height = int(np.prod(shape, dtype=int))
    return Condition(
        shape,
        lambda truth: condition.holds.merged(into, height) if truth else _any(context, condition.fails, into, height),
    )


def some(context: Context, condition: Condition, axes: Shape) -> Condition:
    """`any` along axes."""
    return ~every(context, ~condition, axes)


def both(context: Context, *parts: Condition) -> Condition:
    """`and`, entry by entry."""
    shape = np.broadcast_shapes(*(part.shape for part in parts))

    def pair(a: Condition, b: Condition) -> Condition:
        return Condition(
            shape, lambda truth: a.holds + b.holds if truth else _one_of(context, a.fails, b.fails), [a, b]
        )

    return reduce(pair, (part.over(shape) for part in parts))


def either(context: Context, *parts: Condition) -> Condition:
    """`or`, entry by entry."""
    return ~both(context, *(~part for part in parts))


def _one_of(context: Context, a: Matrix, b: Matrix) -> Matrix:
    """What it takes, in each row, for the requirements of a or those of b to be met."""
    for mask, other in ((a, b), (b, a)):
        if (mask.columns == context.never).all():
            return other.scaled(mask.row_sums())
    return _any(context, Matrix.stack([a, b]), np.tile(np.arange(a.height), 2), a.height)


def possible(context: Context, case: Condition) -> Variable:
    """False in the entries where constants alone rule the case out."""
    ruled_out = case.holds.keep(case.holds.columns == context.never).row_sums()
    return pt.eq(ruled_out.tensor(), 0).reshape(case.shape)


def among(context: Context, cases: Sequence[Condition], chosen: Sequence[Variable]) -> Condition:
    """That the case which holds is a chosen one. Exactly one of the cases holds, in each entry."""
    shape = cases[0].shape

    def side(truth: bool) -> Matrix:
        good, bad = ([(pt.neq if t else pt.eq)(mark, 0) for mark in chosen] for t in (truth, not truth))
        if len(cases) > 2:
            masks = [possible(context, case) for case in cases]
            good, bad = ([mark & mask for mark, mask in zip(marks, masks, strict=True)] for marks in (good, bad))
        goods, bads = (pt.add(*(mark.astype("int64") for mark in marks)) for marks in (good, bad))
        parts = [_flag(context, pt.eq(goods, 0), context.never, shape)]
        if len(cases) > 3:
            parts.append(_union(context, (goods > 1) & (bads > 1), shape))
        # One good case has to hold, or else one bad case has to fail.
        routes = [(True, good, pt.eq(goods, 1) & (bads > 0)), (False, bad, (goods > 1) & pt.eq(bads, 1))]
        for wanted, marks, taken in routes[: 1 + (len(cases) > 2)]:
            for case, mark in zip(cases, marks, strict=True):
                if (weights := context.values(mark & taken, shape)).scale.any():
                    parts.append(case.side(wanted).scaled(weights))
        return Matrix.total(parts[0].height, parts)

    return Condition(shape, side)
