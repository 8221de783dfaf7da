"""A list of kernels, each with a record of its arguments, run in one compiled loop.

The loop calls them by address. So each kernel is compiled and cached on its own, and only if some plan uses it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.callconv import Status
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.compiler import Buffer, Intrinsic, check_signals, entry, inline, raw, raw_type, require_jit
from pymc_zigzag.jit.notice import announce_compilation

_WEIGHTS = types.CPointer(types.float64)
_record_types: dict[tuple, types.Type] = {}


def _layout(value: object) -> np.dtype:
    """How numba holds a record in memory, once its arrays are pointers."""
    if isinstance(value, tuple):
        return np.dtype([(name, _layout(field)) for name, field in value._asdict().items()], align=True)  # type: ignore[attr-defined]
    return np.dtype(np.uintp) if isinstance(value, np.ndarray) else np.asarray(value).dtype


def _contents(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_contents, value))
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    return value


def _kinds(value: object) -> tuple:
    if isinstance(value, tuple):
        return type(value), *map(_kinds, value)
    return (type(value), getattr(value, "dtype", None))


def _record_type(record: NamedTuple) -> types.Type:
    """numba takes long to find it, and a plan may have hundreds of like records."""
    if (key := _kinds(record)) not in _record_types:
        _record_types[key] = raw_type(numba.typeof(record))
    return _record_types[key]


class Call:
    """An `entry` of the form `kernel(pointer, weights)`, and the record that it finds by `record_at(pointer)`.

    Its `cost` is in rough nanoseconds. That is a count of operations, and never read from a clock.
    """

    def __init__(self, kernel: Dispatcher, record: NamedTuple, cost: float = 0.0, *inner: "CallSequence") -> None:
        self.cost = cost
        self._inner = inner  # whose `linked` are in the record
        self.kernel = kernel
        self._address: int | None = None
        self.record: Any = record  # keeps the arrays alive
        self.fields = np.array([_contents(record)], _layout(record))  # the numbers here may be changed between runs

    def link(self) -> tuple[int, int]:
        """The addresses of the kernel, which is compiled now if it has to be, and of the record."""
        for sequence in self._inner:
            sequence.link()
        if self._address is None:
            require_jit()
            signature = types.CPointer(_record_type(self.record)), _WEIGHTS
            with announce_compilation():
                self.kernel.compile(signature)
            compiled = self.kernel.overloads[signature]
            assert compiled.signature.return_type == types.none
            self._address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        return self._address, self.fields.ctypes.data


@intrinsic
def record_at(_: Context, pointer: types.CPointer) -> Intrinsic:
    """`pointer[0]`, which numba itself gets wrong for a record with a boolean."""
    return pointer.dtype(pointer), lambda context, builder, s, args: context.unpack_value(
        builder, pointer.dtype, args[0]
    )


def _call(context: BaseContext, builder: ir.IRBuilder, args: list[ir.Value]) -> Status:
    kinds = types.voidptr, _WEIGHTS
    function = builder.inttoptr(args[0], context.call_conv.get_function_type(types.none, kinds).as_pointer())
    pointer = builder.inttoptr(args[1], context.get_value_type(types.voidptr))
    return context.call_conv.call_function(builder, function, types.none, kinds, [pointer, args[2]])[0]


@intrinsic
def call_linked(_: Context, kernel: types.Integer, record: types.Integer, weights: types.CPointer) -> Intrinsic:
    """Call a kernel by its address. What it raises leaves through the caller."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        status = _call(context, builder, args)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, _WEIGHTS), generate


@intrinsic
def fails_linked(_: Context, kernel: types.Integer, record: types.Integer, weights: types.CPointer) -> Intrinsic:
    """Call a kernel by its address, and return whether it raised anything."""
    return types.boolean(
        types.int64, types.int64, _WEIGHTS
    ), lambda c, builder, s, args: _call(c, builder, args).is_error


class Linked(NamedTuple):
    """A sequence of calls, as a kernel runs it."""

    length: int
    kernels: Buffer
    records: Buffer
    weights: Buffer


@inline
def run_linked(calls: Linked) -> None:
    for i in range(calls.length):
        call_linked(calls.kernels[i], calls.records[i], calls.weights)


@entry
def _run(kernels: Buffer, records: Buffer, times: int, weights: Buffer) -> None:
    for _ in range(times):
        run_linked(Linked(kernels.size, raw(kernels), raw(records), raw(weights)))
        check_signals()


class CallSequence:
    """`weights` holds the present values of the registers that the calls read. Nothing is compiled until `link`."""

    def __init__(self, calls: Sequence[Call], weights: np.ndarray) -> None:
        self._calls = list(calls)
        self._is_linked = False
        kernels, records = np.zeros((2, len(calls)), np.int64)
        self.linked = Linked(len(calls), kernels, records, weights)
        self.cost = cost_of(calls)

    def link(self) -> None:
        if not self._is_linked:
            for i, call in enumerate(self._calls):
                self.linked.kernels[i], self.linked.records[i] = call.link()
            self._is_linked = True

    def run(self, times: int = 1) -> None:
        self.link()
        _run(self.linked.kernels, self.linked.records, times, self.linked.weights)


def cost_of(calls: Sequence[Call]) -> float:
    return sum(call.cost for call in calls)


class _Nested(NamedTuple):
    calls: Linked
    has_own_weights: bool


@entry
def _run_nested(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    calls = job.calls
    run_linked(Linked(calls.length, calls.kernels, calls.records, calls.weights if job.has_own_weights else weights))


def nested(calls: CallSequence) -> Call:
    """One call that runs them all, with their own weights."""
    return Call(_run_nested, _Nested(calls.linked, True), calls.cost, calls)


def in_turn(calls: Sequence[Call]) -> Call:
    """One call that runs them all, with the weights that it is given."""
    sequence = CallSequence(calls, np.ones(1))
    return Call(_run_nested, _Nested(sequence.linked, False), sequence.cost, sequence)
