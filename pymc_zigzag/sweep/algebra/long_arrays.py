"""Vectors with an entry for each row of the data, held without memory of their own where that is possible.

Most of them have one value throughout, or count 0, 1, 2 and on. The former are broadcast, and the latter are views of
one shared vector. Both are read-only.
"""

import weakref
from collections.abc import Sequence

import numpy as np

LONG = 20_000  # entries; shorter vectors are not worth a look
_HEADROOM = 16  # the shared vector is longer by one part in so many, so that it also serves a table's coefficients

_shared: list[weakref.ref] = []  # the longest counting vector, for as long as a view of it is in use


def _shared_vector() -> np.ndarray | None:
    return _shared[0]() if _shared else None


def _is_served(size: int, first: int) -> bool:
    """Whether the shared vector holds these numbers, or would if it were hardly longer than they are many."""
    whole = _shared_vector()
    return 0 <= first <= max(size // _HEADROOM, 0 if whole is None else whole.size - size)


def counting(size: int, first: int = 0) -> np.ndarray:
    """first, first + 1, and so on."""
    if size < LONG or not _is_served(size, first):
        return np.arange(first, first + size)
    whole = _shared_vector()
    if whole is None or whole.size < first + size:
        whole = np.arange(first + size + size // _HEADROOM)
        whole.flags.writeable = False
        _shared[:] = [weakref.ref(whole)]
    return whole[first : first + size]


def is_counting(vector: np.ndarray) -> bool:
    """Whether it is known, without a look at its entries, to rise by one from each to the next."""
    is_view = vector.base is not None and vector.base is _shared_vector()
    return is_view and vector.strides == (vector.itemsize,) and vector.size > 0


def is_even(vector: np.ndarray) -> bool:
    """Whether it is known, without a look at its entries, to have one value throughout."""
    return vector.strides == (0,) and vector.size > 0


def even(value: float, size: int) -> np.ndarray:
    return np.full(size, value) if size < LONG else np.broadcast_to(value, size)


def compact(vector: np.ndarray) -> np.ndarray:
    """The same entries, without memory if they are of either kind."""
    size = vector.size
    if size < LONG or is_even(vector) or is_counting(vector):
        return vector
    first, middle, last = vector[[0, size // 2, -1]]
    if first == middle == last and (vector == first).all():
        return np.broadcast_to(first, size)
    may_count = vector.dtype == np.int64 and last - first == size - 1 and _is_served(size, first)
    return counting(size, int(first)) if may_count and (vector[1:] > vector[:-1]).all() else vector


def positions(index: np.ndarray, size: int) -> np.ndarray | slice:
    """A mask or an index, in the form that is fastest for several vectors of this size."""
    if size < LONG:
        return index
    if index.dtype != bool:
        index = compact(index)
        return slice(index[0], index[-1] + 1) if is_counting(index) and 2 * index.size >= size else index
    first = index.argmax()
    count = np.count_nonzero(index)
    # A view of a small part would keep the whole in memory.
    return (
        slice(first, first + count)
        if 2 * count >= size and index[first : first + count].all()
        else np.flatnonzero(index)
    )


def picked(vector: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
    """`vector[index]`, which may be a view."""
    if isinstance(index, slice) or index.dtype == bool or index.size < LONG:
        return vector[index]
    if is_counting(index) and index.size == vector.size and not index[0]:
        return vector
    if is_even(vector) or is_even(index):
        return np.broadcast_to(vector[index[0]], index.size)
    return vector[index]


def concatenated(vectors: Sequence[np.ndarray]) -> np.ndarray:
    filled = [vector for vector in vectors if vector.size] or vectors[:1]
    if len(filled) == 1:
        return filled[0]
    size = sum(vector.size for vector in filled)
    first = filled[0][0]
    if size >= LONG and all((vector[: 1 if is_even(vector) else None] == first).all() for vector in filled):
        return np.broadcast_to(first, size)
    return np.concatenate(filled)


def multiplied(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Entry by entry."""
    if is_even(a) and is_even(factors := np.broadcast_to(b, a.shape)):
        return np.broadcast_to(a[0] * factors[0], a.size)
    return a * b


def plus(vector: np.ndarray, amount: int) -> np.ndarray:
    if is_counting(vector):
        return counting(vector.size, vector[0] + amount)
    return vector + amount if amount else vector
