"""Eight doubles at a time, as a numba type. LLVM maps them onto whatever vector units the processor has.

The compiler's own vectoriser cannot turn a comparison into a bit mask, and its set-up costs too much on short loops.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from pymc_zigzag.jit.compiler import Buffer, Intrinsic, inline

WIDTH = 8  # doubles in a cache line, and in the widest vector unit
Lanes: TypeAlias = Any  # eight doubles, which only kernels can hold; a float stands for eight copies of itself

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
FLAGS = ("contract", "nsz")


class _LanesType(types.Type):
    def can_convert_from(self, context: Context, other: types.Type) -> Conversion | None:
        return context.can_convert(types.float32, types.float64) if isinstance(other, types.Float) else None


LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


def padded(size: int) -> int:
    """The size, rounded up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line and have room for a load that overhangs their end."""
    whole = np.zeros(size + 2 * WIDTH)
    start = -whole.ctypes.data // 8 % WIDTH
    return whole[start : start + size]


def _pack(builder: ir.IRBuilder, values: list[ir.Value]) -> ir.Value:
    vector = ir.Constant(VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@lower_cast(types.Float, _LanesType)
def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, source: types.Float, target: _LanesType, value: ir.Value
) -> ir.Value:
    return _pack(builder, [context.cast(builder, value, source, types.float64)] * WIDTH)


def _define_operator(function: Callable, instruction: str) -> None:
    @type_callable(function)
    def _type(context: Context) -> Callable:
        return lambda a, b: LANES(LANES, LANES) if LANES in (a, b) else None

    @lower_builtin(function, _LanesType, _LanesType)
    def _lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return getattr(builder, instruction)(*args, flags=FLAGS)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)


def _address(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), VECTOR.as_pointer())


@intrinsic
def load(_: Context, pointer: types.CPointer, offset: types.Integer) -> Intrinsic:
    """pointer[offset : offset + 8]"""
    return LANES(pointer, types.intp), lambda c, builder, s, args: builder.load(
        _address(builder, *args), align=8, typ=VECTOR
    )


@intrinsic
def store(_: Context, pointer: types.CPointer, offset: types.Integer, value: types.Type) -> Intrinsic:
    """pointer[offset : offset + 8] = value"""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        builder.store(args[2], _address(builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, LANES), generate


@intrinsic
def gather(_: Context, pointer: types.CPointer, indices: types.CPointer, offset: types.Integer) -> Intrinsic:
    """pointer[indices[offset : offset + 8]]"""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        first = builder.gep(args[1], [args[2]])
        places = [builder.load(builder.gep(first, [args[2].type(lane)])) for lane in range(WIDTH)]
        return _pack(builder, [builder.load(builder.gep(args[0], [place])) for place in places])

    return LANES(pointer, indices, types.intp), generate


@intrinsic
def choose(_: Context, condition: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """`then if condition else otherwise`, for scalars, with no branch to mispredict."""
    kind = types.unliteral(then)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        result = builder.select(*args)
        result.set_metadata("unpredictable", builder.module.add_metadata([]))
        return result

    return kind(types.boolean, kind, kind), generate


@intrinsic
def splat(_: Context, value: types.Type) -> Intrinsic:
    """Eight copies of a float."""
    return LANES(LANES), lambda c, builder, s, args: args[0]


@intrinsic
def if_below(_: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """where(a < b, then, otherwise)"""
    return LANES(*[LANES] * 4), lambda c, builder, s, args: builder.select(
        builder.fcmp_ordered("<", *args[:2]), *args[2:]
    )


@intrinsic
def if_equal(_: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """where(a == b, then, otherwise)"""
    return LANES(*[LANES] * 4), lambda c, builder, s, args: builder.select(
        builder.fcmp_ordered("==", *args[:2]), *args[2:]
    )


@intrinsic
def maximum(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    return LANES(LANES, LANES), lambda c, builder, s, args: builder.select(builder.fcmp_ordered(">", *args), *args)


@intrinsic
def minimum(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    return LANES(LANES, LANES), lambda c, builder, s, args: builder.select(builder.fcmp_ordered("<", *args), *args)


@intrinsic
def sqrt(_: Context, a: types.Type) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), args)

    return LANES(LANES), generate


@intrinsic
def below(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """A mask with bit i set where a[i] < b[i]."""
    return types.int64(LANES, LANES), lambda c, builder, s, args: builder.zext(
        builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(WIDTH)), ir.IntType(64)
    )


@intrinsic
def lowest_bit(_: Context, mask: types.Integer) -> Intrinsic:
    """The position of the lowest bit that is set."""
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(args[0], ir.IntType(1)(0))


def _fold(builder: ir.IRBuilder, combine: Callable, vector: ir.Value) -> ir.Value:
    """Combine the eight entries into one, pair by pair."""
    for distance in (4, 2, 1):
        partners = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [i ^ distance for i in range(WIDTH)])
        vector = combine(vector, builder.shuffle_vector(vector, vector, partners))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def total(_: Context, a: types.Type) -> Intrinsic:
    """The sum of the eight entries."""
    return types.float64(LANES), lambda c, builder, s, args: _fold(builder, builder.fadd, args[0])


@intrinsic
def least(_: Context, a: types.Type) -> Intrinsic:
    """The smallest of the eight entries."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _fold(builder, lambda x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), args[0])

    return types.float64(LANES), generate


@inline
def dot(a: Buffer, b: Buffer, stride: int) -> float:
    """The inner product of two padded vectors."""
    lanes = splat(0.0)
    for i in range(0, stride, WIDTH):
        lanes = lanes + load(a, i) * load(b, i)
    return total(lanes)


@inline
def add(into: Buffer, factor: float, vector: Buffer, stride: int) -> None:
    """into += factor * vector, for padded vectors."""
    for i in range(0, stride, WIDTH):
        store(into, i, load(into, i) + factor * load(vector, i))
