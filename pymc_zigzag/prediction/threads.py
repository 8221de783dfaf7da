"""The work for each posterior draw, shared among threads once it proves long."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba

_Item = TypeVar("_Item")

_MOST_THREADS = 4  # as `pm.sample` has cores
_PATIENCE = 0.05  # seconds
_LEAST_WORK = 4e-4  # seconds for a draw; handing over less gains nothing
_WAITING = 2  # draws for each thread


def for_each(work: Callable[[_Item], None], items: Iterable[_Item]) -> None:
    """Call `work` with each item. Only this thread makes the items, and the calls may come in any order.

    A clock decides whether other threads join in, so no call may change what another computes.
    """
    left = iter(items)
    spent = 0.0
    threads = min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)
    for number, item in enumerate(left):
        began = time.perf_counter()
        work(item)
        if number:  # the first call may compile
            spent += time.perf_counter() - began
        if threads > 1 and spent > max(_PATIENCE, number * _LEAST_WORK):
            _share(work, left, threads)
            break


def _share(work: Callable[[_Item], None], items: Iterator[_Item], threads: int) -> None:
    """No thread outlives an error or Ctrl-C."""
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[None]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > _WAITING * threads:
                pending.popleft().result()
        for future in pending:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
