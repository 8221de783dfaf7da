"""Spreads a batch's truncated normal draws over threads, inside the compiled loop.

The loop posts a job, and every thread takes shares of it until none is left. A coordinate's random numbers depend only
on its place in the batch, so the draws are the same for any number of threads.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.compiler import Buffer, Intrinsic, address_of, entry, floats_at, kernel, raw, shift
from pymc_zigzag.jit.normal import CHUNK, REDRAW_SCRATCH, redraw
from pymc_zigzag.jit.random import GOLDEN

SHARE = 8 * CHUNK  # coordinates: some ten microseconds, against a tenth of one to hand them over
# The entries of `ThreadPool.board`. The counters that all threads write have cache lines of their own.
_X, _GRADIENT, _CURVATURE, _LOWER, _UPPER, _SIZE, _STATE, _FAILED, _DISMISSED = range(9)
_WAITING = 16  # shares that nobody has taken
_UNFINISHED = 24
_BOARD = 32


class ThreadPool(NamedTuple):
    board: Buffer
    noise: Buffer
    scratch: Buffer  # one thread's own, like the next
    stream: Buffer


def new_pool() -> ThreadPool:
    return ThreadPool(np.zeros(_BOARD, np.int64), np.zeros(1), np.zeros(REDRAW_SCRATCH), np.zeros(1, np.uint64))


@intrinsic
def _add_atomically(_: Context, board: types.CPointer, place: types.Integer, amount: types.Integer) -> Intrinsic:
    """Add to an entry, and return what it held. All threads see such additions, and the writes before, in one order."""
    return types.int64(board, types.int64, types.int64), lambda c, builder, s, args: builder.atomic_rmw(
        "add", builder.gep(args[0], [args[1]]), args[2], "seq_cst"
    )


@intrinsic
def _take_share(_: Context, board: types.CPointer) -> Intrinsic:
    """The number of a share that is now the caller's, or -1."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        word = ir.IntType(64)
        counter = builder.gep(args[0], [word(_WAITING)])
        seen = builder.load_atomic(counter, "seq_cst", 8, typ=word)
        share = cgutils.alloca_once_value(builder, word(-1))
        with builder.if_then(builder.icmp_signed(">", seen, word(0))):
            fewer = builder.sub(seen, word(1))
            with builder.if_then(builder.extract_value(builder.cmpxchg(counter, seen, fewer, "seq_cst"), 1)):
                builder.store(fewer, share)
        return builder.load(share)

    return types.int64(board), generate


@intrinsic
def _give_way(_: Context) -> Intrinsic:
    """Let another thread have this core."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        name = "SwitchToThread" if os.name == "nt" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])
        return context.get_dummy_value()

    return types.none(), generate


@kernel
def _work(pool: ThreadPool) -> None:
    """Do one share of the posted job, or else give way."""
    board = pool.board
    share = _take_share(board)
    if share < 0:
        _give_way()
        return
    for i in range(share * SHARE, min((share + 1) * SHARE, board[_SIZE]), CHUNK):
        if not redraw(
            shift(floats_at(board[_X]), i),
            shift(floats_at(board[_GRADIENT]), i),
            shift(floats_at(board[_CURVATURE]), i),
            shift(floats_at(board[_LOWER]), i),
            shift(floats_at(board[_UPPER]), i),
            min(CHUNK, board[_SIZE] - i),
            pool.noise[0],
            np.uint64(board[_STATE]) + np.uint64(i) * GOLDEN,
            pool.scratch,
            pool.stream,
        ):
            board[_FAILED] = 1
    _add_atomically(board, _UNFINISHED, -1)


@kernel
def share_draws(
    pool: ThreadPool,
    x: Buffer,
    gradient: Buffer,
    curvature: Buffer,
    lower: Buffer,
    upper: Buffer,
    size: int,
    noise: float,
    state: np.uint64,
) -> bool:
    """`redraw`, for any number of coordinates."""
    board = pool.board
    board[_X] = address_of(x)
    board[_GRADIENT] = address_of(gradient)
    board[_CURVATURE] = address_of(curvature)
    board[_LOWER] = address_of(lower)
    board[_UPPER] = address_of(upper)
    board[_SIZE] = size
    board[_STATE] = np.int64(state)
    board[_FAILED] = 0
    pool.noise[0] = noise
    shares = (size + SHARE - 1) // SHARE
    _add_atomically(board, _UNFINISHED, shares)
    _add_atomically(board, _WAITING, shares)
    while _add_atomically(board, _UNFINISHED, 0):
        _work(pool)
    return not board[_FAILED]


@entry
def _serve(pool: ThreadPool) -> None:
    while not _add_atomically(raw(pool.board), _DISMISSED, 0):
        _work(raw(pool))


@contextlib.contextmanager
def helped(pool: ThreadPool, helpers: int) -> Iterator[None]:
    """Within this context, so many more threads take shares. None outlives it, so a fork finds none."""
    pool.board[_DISMISSED] = 1
    _serve(pool)  # compiles it, in this thread
    pool.board[_DISMISSED] = 0
    twins = [new_pool()._replace(board=pool.board, noise=pool.noise) for _ in range(helpers)]
    threads = [threading.Thread(target=_serve, args=(twin,)) for twin in twins]
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        pool.board[_DISMISSED] = 1
        for thread in threads:
            if thread.ident is not None:
                thread.join()
