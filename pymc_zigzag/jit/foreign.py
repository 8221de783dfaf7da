"""Calls from a kernel to a function that was compiled later, such as a model's log density.

The function is known by a handle: the address of a table of int64, whose first entry is the address of
`int64 function(int64 *table, double **buffers)`. So one kernel, compiled once and kept on disk, serves every model.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.compiler import Intrinsic

SUCCEEDED, FAILED, INTERRUPTED = range(3)
FORTRAN_ARGUMENTS = 13  # of dgemm, which has most


@intrinsic
def call(_: Context, handle: types.Integer, buffers: types.Type) -> Intrinsic | None:
    """Call a function on a tuple of float64 pointers, its inputs and then its output. Return whether it succeeded.

    After a failure the output holds nothing of use. A KeyboardInterrupt within the function leaves through the kernels.
    """
    if not (isinstance(buffers, types.UniTuple) and buffers.dtype == types.CPointer(types.float64)):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        word = ir.IntType(64)
        table = builder.inttoptr(args[0], word.as_pointer())
        pointers = cgutils.gep_inbounds(builder, cgutils.alloca_once_value(builder, args[1]), 0, 0)
        kind = ir.FunctionType(word, [table.type, pointers.type])
        status = builder.call(builder.inttoptr(builder.load(table), kind.as_pointer()), [table, pointers])
        with builder.if_then(builder.icmp_signed("==", status, word(INTERRUPTED)), likely=False):
            context.call_conv.return_exc(builder)
        return builder.icmp_signed("==", status, word(SUCCEEDED))

    return types.boolean(types.int64, buffers), generate


@intrinsic
def call_fortran(_: Context, address: types.Integer, arguments: types.CPointer) -> Intrinsic:
    """Call a C function that takes only pointers, which are in an array of int64. It ignores those that it lacks."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        word = ir.IntType(64)
        function = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [word] * FORTRAN_ARGUMENTS).as_pointer())
        builder.call(function, [builder.load(builder.gep(args[1], [word(i)])) for i in range(FORTRAN_ARGUMENTS)])
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate
