"""The decorators that compile kernels, and the few operations on pointers that kernels share.

Python calls an `entry`, which calls `kernel` and `inline` functions. Kernels allocate nothing and pass raw pointers
among themselves. That spares them numba's reference counts, index wrapping and seven-word array arguments, which cost
more than a whole event of a short row.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import numba
from llvmlite import binding, ir
from numba.core import cgutils, errors, types
from numba.core.base import BaseContext
from numba.core.codegen import CodeLibrary
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.cache import KernelCache

Buffer: TypeAlias = Any  # a flat, contiguous array in Python, and a pointer to its start in a kernel
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]  # an operation's types, and what writes its LLVM code

_OPTIONS = {
    "fastmath": {"contract", "nsz"},  # full fastmath would assume away infinite bounds
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def _set_aside(library: CodeLibrary) -> None:
    """Keep a callee's code for its callers to copy. Only the globals in which numba stores its state are assembled."""
    module = library._shared_module = library._final_module
    for function in module.functions:
        if not function.is_declaration and function.linkage.name == "external":
            function.linkage = "linkonce_odr"
    state = [str(variable) for variable in module.global_variables if variable.linkage.name == "common"]
    library._final_module = binding.parse_assembly("\n".join(state))


def _seal(library: CodeLibrary) -> None:
    """Optimise a function together with its own copies of its callees, which no other library may then reach."""
    for function in library._final_module.functions:
        if function.linkage.name == "linkonce_odr":
            function.linkage = "private"  # an "internal" name would still be offered to later libraries
    type(library)._optimize_final_module(library)


class LeanCompiler(Compiler):
    """numba's compiler, except that only a function that Python calls becomes machine code, with all its callees.

    numba would optimise and assemble the callees again at each level of a call chain, and leave the linker to pick
    among the copies, which may round differently.
    """

    def __init__(
        self,
        typing: Context,
        target: BaseContext,
        library: CodeLibrary | None,
        arguments: Sequence[types.Type],
        result: types.Type | None,
        flags: Flags,
        local_types: dict[str, types.Type],
    ) -> None:
        library = target.codegen().create_library("zigzag")
        library.enable_object_caching()
        library._optimize_final_module = functools.partial(_set_aside if flags.no_cpython_wrapper else _seal, library)
        super().__init__(typing, target, library, arguments, result, flags, local_types)


class _KernelCompiler(LeanCompiler):
    """Optimises for size, since vectorising and unrolling short or cold loops takes most of a cold start."""

    def compile_extra(self, function: Callable) -> CompileResult:
        add_module = self.state.library.add_ir_module

        def add_compactly(module: ir.Module) -> None:
            for member in module.functions:
                if not member.is_declaration:
                    member.attributes.add("optsize")
            add_module(module)

        self.state.library.add_ir_module = add_compactly
        return super().compile_extra(function)


def _is_plain(kind: types.Type) -> bool:
    """Whether numba can hand a value of this type to Python without running any Python."""
    if isinstance(kind, types.Tuple | types.UniTuple):
        return all(map(_is_plain, kind))
    return isinstance(kind, types.NoneType | types.Boolean | types.Integer | types.Float)


class _EntryCompiler(_KernelCompiler):
    """Refuses results that Python code has to build, such as named tuples.

    If Ctrl-C was pressed during the kernel, that code raises KeyboardInterrupt. numba does not check, and crashes.
    """

    def compile_extra(self, function: Callable) -> CompileResult:
        compiled = super().compile_extra(function)
        if not _is_plain(compiled.signature.return_type):
            raise errors.TypingError(
                f"{function.__name__} returns {compiled.signature.return_type}, which would crash Python on Ctrl-C. "
                "Return numbers or plain tuples of them, such as as_tuple(record), or write into an argument."
            )
        return compiled


def require_jit() -> None:
    """Raise RuntimeError if numba has been told not to compile."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pymc_zigzag cannot run while NUMBA_DISABLE_JIT is set: its samplers exist only as compiled code. "
            "Unset that environment variable, and start Python again."
        )


def _uncompiled(function: Callable) -> Dispatcher:
    """What a decorator gives under NUMBA_DISABLE_JIT: the package imports, and a call says why it cannot run."""

    @functools.wraps(function)
    def refuse(*arguments: object) -> NoReturn:
        require_jit()
        raise RuntimeError("pymc_zigzag was imported while NUMBA_DISABLE_JIT was set. Start Python again without it.")

    vars(refuse)["py_func"] = function
    return refuse


def _callee(function: Callable, forceinline: bool) -> Dispatcher:
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    options = {"no_cpython_wrapper": True, "forceinline": forceinline, "pipeline_class": _KernelCompiler}
    compiled = numba.njit(function, **options, **_OPTIONS)
    # Otherwise each constant argument gets a copy of the function.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
    return compiled


def kernel(function: Callable) -> Dispatcher:
    """Compile a function that only other kernels call."""
    return _callee(function, forceinline=False)


def inline(function: Callable) -> Dispatcher:
    """As `kernel`, for a function whose call would cost as much as its body."""
    return _callee(function, forceinline=True)


def entry(function: Callable) -> Dispatcher:
    """Compile a function that Python calls. It releases the GIL, and is kept on disk if any cache is writable.

    It may return nothing, a number, or a plain tuple of numbers: see `as_tuple`.
    """
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    compiled = numba.njit(function, nogil=True, pipeline_class=_EntryCompiler, **_OPTIONS)
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


@intrinsic
def as_tuple(_: Context, record: types.BaseTuple) -> Intrinsic:
    """A named tuple's values as a plain tuple, which an entry may return. Its caller names them again."""
    plain = types.BaseTuple.from_types(list(record))

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return context.make_tuple(builder, plain, cgutils.unpack_tuple(builder, args[0], len(record)))

    return plain(record), generate


def raw_type(kind: types.Type) -> types.Type:
    if isinstance(kind, types.Array) and kind.layout == "C":
        return types.CPointer(kind.dtype)
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([raw_type(k) for k in kind], getattr(kind, "instance_class", None))
    return kind


def _raw_value(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    if isinstance(kind, types.Array) and kind.layout == "C":
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.BaseTuple):
        members = [_raw_value(context, builder, k, builder.extract_value(value, i)) for i, k in enumerate(kind)]
        return context.make_tuple(builder, raw_type(kind), members)
    return value


@intrinsic
def raw(_: Context, value: types.Type) -> Intrinsic:
    """A pointer in place of a contiguous array, or of each one in a (nested, named) tuple."""
    return raw_type(value)(value), lambda context, builder, _, args: _raw_value(context, builder, value, args[0])


@intrinsic
def shift(_: Context, pointer: types.CPointer, offset: types.Integer) -> Intrinsic:
    """pointer[offset:]"""
    return pointer(pointer, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def address_of(_: Context, pointer: types.CPointer) -> Intrinsic:
    return types.int64(pointer), lambda c, builder, s, args: builder.ptrtoint(args[0], ir.IntType(64))


@intrinsic
def floats_at(_: Context, address: types.Integer) -> Intrinsic:
    kind = types.CPointer(types.float64)
    return kind(types.int64), lambda context, builder, s, args: builder.inttoptr(args[0], context.get_value_type(kind))


@intrinsic
def integers_at(_: Context, address: types.Integer) -> Intrinsic:
    kind = types.CPointer(types.int64)
    return kind(types.int64), lambda context, builder, s, args: builder.inttoptr(args[0], context.get_value_type(kind))


@inline
def copy(source: Buffer, into: Buffer, size: int) -> None:
    """into[:size] = source[:size]"""
    for i in range(size):
        into[i] = source[i]


@intrinsic
def check_signals(_: Context) -> Intrinsic:
    """Run Python's signal handlers. What they raise, such as KeyboardInterrupt, leaves through the kernels."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        python = context.get_python_api(builder)
        kind = ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        held = python.gil_ensure()
        status = builder.call(check, [])
        python.gil_release(held)
        with builder.if_then(cgutils.is_not_null(builder, status), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), generate
