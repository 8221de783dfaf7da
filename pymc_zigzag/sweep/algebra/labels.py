"""Numbers equal things alike, and finds them again. Long vectors are counted rather than sorted where they can be."""

import numpy as np

from pymc_zigzag.sweep.algebra import long_arrays
from pymc_zigzag.sweep.algebra.long_arrays import compact, counting, is_counting, is_even, picked

_TABLE_PER_ENTRY = 6  # a table of all values beats a sort while it is at most so many times as long as the vector
_LARGEST_KEY = 2**62


def is_sorted(keys: np.ndarray) -> bool:
    return is_even(keys) or is_counting(keys) or bool((keys[1:] >= keys[:-1]).all())


def order_of(keys: np.ndarray) -> np.ndarray:
    """The stable order that sorts some integers."""
    if keys.size < long_arrays.LONG:
        return np.argsort(keys, kind="stable")
    if is_sorted(keys):
        return counting(keys.size)
    low = keys.min()
    span = int(keys.max() - low) + 1
    if span <= np.iinfo(np.uint16).max:
        return np.argsort((keys - low).astype(np.uint16), kind="stable")  # by radix
    if span <= _TABLE_PER_ENTRY * keys.size:
        table = numbering(keys - low if low else keys, span)
        if (order := table if span == keys.size and table.min() >= 0 else table[table >= 0]).size == keys.size:
            return order
    return np.argsort(keys, kind="stable")


def distinct(keys: np.ndarray) -> np.ndarray:
    """The different values among some integers, in rising order."""
    if keys.size >= long_arrays.LONG:
        if is_even(keys):
            return keys[:1].copy()
        low = keys.min()
        if (span := int(keys.max() - low) + 1) <= _TABLE_PER_ENTRY * keys.size:
            is_there = np.zeros(span, bool)
            is_there[keys - low if low else keys] = True
            return np.flatnonzero(is_there) + low
    return np.unique(keys)


def _numbered(keys: np.ndarray) -> np.ndarray:
    """For each key, how many different ones are smaller."""
    if keys.size < long_arrays.LONG:
        return np.unique(keys, return_inverse=True)[1]
    if keys.dtype.kind != "i" or (span := int(keys.max()) + 1) > _TABLE_PER_ENTRY * keys.size:
        return (
            np.cumsum(np.r_[False, keys[1:] != keys[:-1]])
            if is_sorted(keys)
            else np.unique(keys, return_inverse=True)[1]
        )
    is_there = np.zeros(span, bool)
    is_there[keys] = True
    return keys if is_there.all() else (np.cumsum(is_there) - 1)[keys]


def label(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some integer keys, in their lexical order. This may be one of the keys."""
    size = keys[0].size
    labels = None
    count = 1
    for key in keys:
        if not size or is_even(compact(key)):
            continue
        key = key.astype(np.int64, copy=False)
        key = key - low if (low := key.min()) else key
        width = int(key.max()) + 1
        if labels is not None and count * width >= (
            _LARGEST_KEY if size < long_arrays.LONG else _TABLE_PER_ENTRY * size
        ):
            labels = _numbered(labels)
            count = int(labels.max()) + 1
            if count == size:
                return labels
            key = _numbered(key)
            width = int(key.max()) + 1
        labels = key if labels is None else labels * width + key
        count *= width
    return np.zeros(size, np.int64) if labels is None else _numbered(labels)


def tally(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different values among some integers, and how often each occurs."""
    return distinct(keys), np.bincount(label(keys))


def firsts(labels: np.ndarray) -> np.ndarray:
    """Where each of the labels 0, 1, ... first stands."""
    if is_counting(labels) and not labels[0]:
        return labels
    places = np.zeros(labels.max(initial=-1) + 1, np.int64)
    places[labels[::-1]] = counting(labels.size)[::-1]
    return places


def numbering(chosen: np.ndarray, size: int) -> np.ndarray:
    """For each of so many things, its place among the chosen, or else -1."""
    numbers = np.full(size, -1)
    numbers[chosen] = counting(chosen.size)
    return numbers


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges from each start, one after another."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + counting(lengths.sum())


def ranks(labels: np.ndarray) -> np.ndarray:
    """For each label, how many equal ones stand before it."""
    order = order_of(labels)
    ordered = labels[order]
    opens = np.ones(labels.size, bool)
    opens[1:] = ordered[1:] != ordered[:-1]
    found = np.zeros(labels.size, np.int64)
    found[order] = counting(labels.size) - np.maximum.accumulate(counting(labels.size) * opens)
    return found


def are_distinct(labels: np.ndarray) -> bool:
    return is_counting(labels) or distinct(labels).size == labels.size


def pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All positions (i, j) at which `left[i] == right[j]`, for labels that count from 0."""
    if is_counting(right) and left.size and right[0] <= left.min() and left.max() <= right[-1]:
        return counting(left.size), left - right[0] if right[0] else left
    sizes = np.bincount(right, minlength=left.max(initial=0) + 1)
    if sizes.max() <= 1:
        second = picked(numbering(right, sizes.size), left)
        is_met = second >= 0
        return (counting(left.size), second) if is_met.all() else (np.flatnonzero(is_met), second[is_met])
    counts = sizes[left]
    first = np.repeat(counting(left.size), counts)
    offsets = (np.cumsum(sizes) - sizes)[left] - (np.cumsum(counts) - counts)
    return first, order_of(right)[offsets[first] + counting(first.size)]


def hashes(*keys: np.ndarray) -> np.ndarray:
    """A word for each combination of some keys, mixed with the multipliers of SplitMix64."""
    words = np.zeros(keys[0].size, np.uint64)
    for key in keys:
        words += key.astype(float if key.dtype.kind == "f" else np.int64, copy=False).view(np.uint64)
        words += np.uint64(1)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            words ^= words >> np.uint64(31)
            words *= np.uint64(multiplier)
    return words


def fingerprints(groups: np.ndarray, count: int, *keys: np.ndarray) -> np.ndarray:
    """Labels that are equal for groups whose members have the same keys, and otherwise differ but for bad luck."""
    sums = np.zeros(count, np.uint64)
    np.add.at(sums, groups, hashes(*keys))
    return _numbered(sums)
