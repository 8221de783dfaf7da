"""PyMC's progress bar, for work that turns out to be long."""

import time
from collections.abc import Generator, Iterable
from typing import TypeVar

from pymc.progress_bar import create_simple_progress

_Item = TypeVar("_Item")

_PATIENCE = 2.0  # seconds


def with_progress(items: Iterable[_Item], total: int, title: str, progressbar: bool) -> Generator[_Item, None, None]:
    began = time.perf_counter()
    left = iter(items)
    done = 0
    for done, item in enumerate(left, 1):  # noqa: B007
        yield item
        if progressbar and time.perf_counter() - began > _PATIENCE:
            break
    if done < total:
        with create_simple_progress(progressbar=True) as progress:
            bar = progress.add_task(title, total=total, completed=done)
            for item in left:
                yield item
                progress.advance(bar)
