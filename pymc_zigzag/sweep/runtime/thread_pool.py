"""Spreads the passes over the rows among threads, inside the compiled loop.

A pass is cut into *shares*, by the sizes of the data alone. Each is a call that writes only its own part of the memory,
and has its own random numbers. So the draws are the same whichever threads take the shares, and however many there are.
"""

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_zigzag.jit.calls import Call, CallSequence, Linked, fails_linked, record_at
from pymc_zigzag.jit.compiler import Buffer, Intrinsic, address_of, entry, floats_at, integers_at, kernel, raw
from pymc_zigzag.jit.normal import skip
from pymc_zigzag.jit.simd import WIDTH, padded

_LEAST_SHARE = 16_000  # entries: some microseconds, against a tenth of one to hand them over
_MOST_SHARES = 16
# The entries of the board. The counters that all threads write have cache lines of their own.
_KERNELS, _RECORDS, _WEIGHTS, _FAILED, _DISMISSED = range(5)
_WAITING = 16  # shares that nobody has taken
_UNFINISHED = 24
_BOARD = 32


def share_edges(size: int) -> np.ndarray:
    """Where the shares of so many entries start, and where the last one ends."""
    count = min(max(size // _LEAST_SHARE, 1), _MOST_SHARES)
    return (
        np.unique([0, *(min(padded(size * (i + 1) // count), size) for i in range(count))])
        if size
        else np.zeros(2, int)
    )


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
def _work(board: Buffer) -> None:
    """Do one share of the posted pass, or else give way."""
    share = _take_share(board)
    if share < 0:
        _give_way()
        return
    if fails_linked(
        integers_at(board[_KERNELS])[share], integers_at(board[_RECORDS])[share], floats_at(board[_WEIGHTS])
    ):
        board[_FAILED] = 1
    _add_atomically(board, _UNFINISHED, -1)


class _Pass(NamedTuple):
    board: Buffer
    shares: Linked


@entry
def _share_out(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    board = job.board
    board[_KERNELS] = address_of(job.shares.kernels)
    board[_RECORDS] = address_of(job.shares.records)
    board[_WEIGHTS] = address_of(weights)
    board[_FAILED] = 0
    _add_atomically(board, _UNFINISHED, job.shares.length)
    _add_atomically(board, _WAITING, job.shares.length)
    while _add_atomically(board, _UNFINISHED, 0):
        _work(board)
    if board[_FAILED]:
        raise FloatingPointError


@entry
def _serve(board: Buffer) -> None:
    while not _add_atomically(raw(board), _DISMISSED, 0):
        _work(raw(board))


class _Streams(NamedTuple):
    source: Buffer
    size: int
    counts: Buffer
    streams: Buffer


@entry
def _deal_streams(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    for i in range(job.size):
        job.streams[i * WIDTH] = skip(job.source, job.counts[i])


def dealt_streams(source: np.ndarray, counts: Sequence[int]) -> tuple[list[Call], list[np.ndarray]]:
    """A stream for each share that takes so many draws, and the calls that give each its stretch of the source."""
    if len(counts) == 1:
        return [], [source]
    streams = np.zeros((len(counts), WIDTH), np.uint64)
    return [Call(_deal_streams, _Streams(source, len(counts), np.array(counts), streams))], list(streams)


class ThreadPool:
    def __init__(self) -> None:
        self._board = np.zeros(_BOARD, np.int64)
        self._widest = 1

    def side_by_side(self, shares: Sequence[Call]) -> Call:
        """One call that makes them all, in any order. They may raise nothing but `FloatingPointError`."""
        if len(shares) == 1:
            return shares[0]
        self._widest = max(self._widest, len(shares))
        sequence = CallSequence(shares, np.ones(1))
        return Call(_share_out, _Pass(self._board, sequence.linked), sequence.cost, sequence)

    def helped(self, threads: int) -> contextlib.AbstractContextManager:
        """Within this context, up to so many threads take shares. None outlives it, so a fork finds none."""
        helpers = min(threads, self._widest) - 1
        return self._with_helpers(helpers) if helpers else contextlib.nullcontext()

    @contextlib.contextmanager
    def _with_helpers(self, count: int) -> Iterator[None]:
        board = self._board
        board[_DISMISSED] = 1
        _serve(board)  # compiles it, in this thread
        board[_DISMISSED] = 0
        threads = [threading.Thread(target=_serve, args=(board,)) for _ in range(count)]
        try:
            for thread in threads:
                thread.start()
            yield
        finally:
            board[_DISMISSED] = 1
            for thread in threads:
                if thread.ident is not None:
                    thread.join()
