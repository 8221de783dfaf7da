"""Eight doubles or sixteen singles at a time, as numba types. LLVM maps them onto the processor's vector units.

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
SINGLE_WIDTH = 2 * WIDTH
Lanes: TypeAlias = Any  # such a vector, which only kernels can hold; a float stands for copies of itself

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
FLAGS = ("contract", "nsz")


class _LanesType(types.Type):
    def __init__(self, number: types.Float) -> None:
        super().__init__(f"lanes({number})")
        self.number = number

    @property
    def vector(self) -> ir.VectorType:
        return VECTOR if self.number == types.float64 else ir.VectorType(ir.FloatType(), SINGLE_WIDTH)

    def can_convert_from(self, context: Context, other: types.Type) -> Conversion | None:
        return context.can_convert(types.float32, types.float64) if isinstance(other, types.Float) else None


LANES = _LanesType(types.float64)
_SINGLES = _LanesType(types.float32)


def lanes_among(*kinds: types.Type) -> _LanesType:
    """The type of an operation on these: doubles, unless one of them is a vector of singles."""
    return _SINGLES if _SINGLES in kinds else LANES


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


def padded(size: int) -> int:
    """The size, rounded up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line and have room for a load that overhangs their end."""
    whole = np.zeros(size + 2 * WIDTH)
    start = -whole.ctypes.data // 8 % WIDTH
    return whole[start : start + size]


def _pack(builder: ir.IRBuilder, values: list[ir.Value]) -> ir.Value:
    vector = ir.Constant(ir.VectorType(values[0].type, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@lower_cast(types.Float, _LanesType)
def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, source: types.Float, target: _LanesType, value: ir.Value
) -> ir.Value:
    return _pack(builder, [context.cast(builder, value, source, target.number)] * target.vector.count)


def _alike(count: int, *kinds: types.Type) -> Signature:
    """From so many vectors to one."""
    kind = lanes_among(*kinds)
    return kind(*[kind] * count)


def _define_operator(function: Callable, instruction: str) -> None:
    @type_callable(function)
    def _type(context: Context) -> Callable:
        return lambda a, b: _alike(2, a, b) if isinstance(a, _LanesType) or isinstance(b, _LanesType) else None

    @lower_builtin(function, _LanesType, _LanesType)
    def _lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return getattr(builder, instruction)(*args, flags=FLAGS)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)


def _address(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value, vector: ir.VectorType = VECTOR) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


@intrinsic
def load(_: Context, pointer: types.CPointer, offset: types.Integer) -> Intrinsic:
    """pointer[offset : offset + 8], or sixteen singles."""
    kind = _SINGLES if pointer.dtype == types.float32 else LANES
    return kind(pointer, types.intp), lambda c, builder, s, args: builder.load(
        _address(builder, args[0], args[1], kind.vector), align=kind.number.bitwidth // 8, typ=kind.vector
    )


@intrinsic
def store(_: Context, pointer: types.CPointer, offset: types.Integer, value: types.Type) -> Intrinsic:
    """pointer[offset : offset + 8] = value, or sixteen singles. Doubles are rounded if they go among singles."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        vector = ir.VectorType(context.get_value_type(pointer.dtype), args[2].type.count)
        stored = args[2] if args[2].type == vector else builder.fptrunc(args[2], vector)
        builder.store(stored, _address(builder, args[0], args[1], vector), align=pointer.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, lanes_among(value)), generate


@intrinsic
def store_first(
    _: Context, pointer: types.CPointer, offset: types.Integer, value: types.Type, count: types.Integer
) -> Intrinsic:
    """As `store`, of at most `count` entries. What lies beyond them may be another thread's."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        pointer, offset, value, count = args
        with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), likely=True) as (whole, partial):
            with whole:
                builder.store(value, _address(builder, pointer, offset), align=8)
            with partial, cgutils.for_range(builder, count) as loop:
                place = builder.gep(pointer, [builder.add(offset, loop.index)])
                builder.store(builder.extract_element(value, loop.index), place)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, LANES, types.intp), generate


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
def singles(_: Context, value: types.Type) -> Intrinsic:
    """Sixteen copies of a float."""
    return _SINGLES(_SINGLES), lambda c, builder, s, args: args[0]


@intrinsic
def if_below(_: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """where(a < b, then, otherwise)"""
    return _alike(4, a, b, then, otherwise), lambda c, builder, s, args: builder.select(
        builder.fcmp_ordered("<", *args[:2]), *args[2:]
    )


@intrinsic
def if_equal(_: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """where(a == b, then, otherwise)"""
    return _alike(4, a, b, then, otherwise), lambda c, builder, s, args: builder.select(
        builder.fcmp_ordered("==", *args[:2]), *args[2:]
    )


@intrinsic
def maximum(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    return _alike(2, a, b), lambda c, builder, s, args: builder.select(builder.fcmp_ordered(">", *args), *args)


@intrinsic
def minimum(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    return _alike(2, a, b), lambda c, builder, s, args: builder.select(builder.fcmp_ordered("<", *args), *args)


@intrinsic
def sqrt(_: Context, a: types.Type) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        vector = args[0].type
        name = f"llvm.sqrt.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), args
        )

    return _alike(1, a), generate


@intrinsic
def below(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """A mask with bit i set where a[i] < b[i]."""
    kind = lanes_among(a, b)
    return types.int64(kind, kind), lambda c, builder, s, args: builder.zext(
        builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(kind.vector.count)), ir.IntType(64)
    )


@intrinsic
def lowest_bit(_: Context, mask: types.Integer) -> Intrinsic:
    """The position of the lowest bit that is set."""
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(args[0], ir.IntType(1)(0))


def _fold(builder: ir.IRBuilder, combine: Callable, vector: ir.Value) -> ir.Value:
    """Combine the entries into one, pair by pair."""
    count = vector.type.count
    for distance in (distance for distance in (8, 4, 2, 1) if distance < count):
        partners = ir.Constant(ir.VectorType(ir.IntType(32), count), [i ^ distance for i in range(count)])
        vector = combine(vector, builder.shuffle_vector(vector, vector, partners))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def total(_: Context, a: types.Type) -> Intrinsic:
    """The sum of the entries."""
    kind = lanes_among(a)
    return kind.number(kind), lambda c, builder, s, args: _fold(builder, builder.fadd, args[0])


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
