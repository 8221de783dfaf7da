"""Cutpoints, shared or one set for each item, as one tensor that is padded with infinity."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arrange
from pymc_zigzag.distributions.data.layout import Slot, Slots
from pymc_zigzag.distributions.symbolic import TensorLike, as_real_tensor, is_free, present_shape, present_value

Cutpoints: TypeAlias = TensorLike | Sequence[TensorLike | None]


def read_cutpoints(part: str, cutpoints: Cutpoints, layout: Slots) -> tuple[Variable, np.ndarray]:
    """The cutpoints along the last axis, and each set's number of categories, which is 0 for a continuous item."""
    if isinstance(cutpoints, list | tuple) and any(item is None or as_real_tensor(item).ndim for item in cutpoints):
        items = [(as_real_tensor([]), np.array(0)) if item is None else _read_array(part, item) for item in cutpoints]
        if any(levels.ndim for _, levels in items):
            raise ValueError(f"{part}: each item's `cutpoints` must be a number, a vector or None.")
        widths = [present_shape(cuts)[0] for cuts, _ in items]
        padding = [np.full(max(1, *widths) - width, np.inf) for width in widths]
        table = pt.stack([pt.concatenate([cuts, rest]) for (cuts, _), rest in zip(items, padding, strict=True)])
        return table, np.array([levels for _, levels in items])
    if cutpoints is None:
        raise ValueError(f"{part}: `cutpoints` is None. That marks a continuous item only in a list of items.")
    return _read_array(part, arrange(part, "cutpoints", cutpoints, (*layout, Slot())))


def _read_array(part: str, cutpoints: TensorLike) -> tuple[Variable, np.ndarray]:
    cutpoints = pt.atleast_1d(as_real_tensor(cutpoints))
    shape = present_shape(cutpoints)
    levels = np.full(shape[:-1], shape[-1] + 1)
    if not is_free(cutpoints):
        value = present_value(cutpoints)
        rising = (value[..., 1:] > value[..., :-1]) | (value[..., 1:] == np.inf)
        if not (rising.all() and (value > -np.inf).all()):
            raise ValueError(f"{part}: `cutpoints` must be increasing numbers, but are {value.tolist()}.")
        levels = np.asarray(np.isfinite(value).sum(-1) + 1)
    if (levels < 2).any():
        raise ValueError(f"{part}: an item has no finite `cutpoints`. A continuous item is marked by None.")
    return cutpoints, levels
