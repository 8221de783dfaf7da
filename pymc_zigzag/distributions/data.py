"""Observations, from the forms in which users have them to an array of floats with NaN for what is missing."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.symbolic import is_free


def read(part: str, observed: Any, levels: Any = 0, labels: Sequence | None = None, ranked: bool = True) -> Variable:
    """`observed` as a tensor that the user's later changes to an array cannot reach.

    `levels` is the number of categories, of all columns or of each, and 0 for a measurement. Categories that are not
    `ranked` need no order, and may go by their `labels`.
    """
    if isinstance(observed, Variable):
        if is_free(observed):
            raise ValueError(f"{part}: `observed` depends on a random variable. Give an array or pm.Data.")
        return observed
    if isinstance(observed, pd.DataFrame):
        each = np.ravel(levels) if np.shape(levels) == observed.shape[1:] else [np.max(levels)] * observed.shape[1]
        columns = [_numbers(part, c, n, labels, ranked) for (_, c), n in zip(observed.items(), each, strict=True)]
        values = np.stack(columns, axis=-1)
    else:
        values = _numbers(part, observed, np.max(levels), labels, ranked)
    if values.size == 0:
        raise ValueError(f"{part}: `observed` is empty. Leave it out for a part without data.")
    whole = np.all(levels) and np.all(abs(values) < 2**31) and np.all(values == values.round())
    return pt.constant(values.astype("int64") if whole else values)


def _numbers(part: str, data: Any, levels: int, labels: Sequence | None, ranked: bool) -> np.ndarray:
    if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        data = pd.Categorical(data)
        named = labels is not None and not _all_numbers(data.categories) and set(data.categories) <= set(labels)
        # Unordered numbers stand for themselves, and labels for their place among the model's coordinates.
        if levels and not named and (data.ordered or not (ranked or _all_numbers(data.categories))):
            if len(data.categories) != levels:
                raise ValueError(
                    f"{part}: `observed` has the {len(data.categories)} categories {list(data.categories)}, "
                    f"but the model has {levels}."
                )
            return np.where(data.codes < 0, np.nan, data.codes)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{part}: the rows of `observed` differ in length. Mark missing entries by NaN.") from error
    if array.dtype.kind not in "biuf":
        array = np.array(data, dtype=object)
    missing = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else np.asarray(pd.isna(array))
    values = np.full(array.shape, np.nan)
    present = array[~missing]
    values[~missing] = [_number(part, v, labels) for v in present] if array.dtype == object else present
    return values


def _all_numbers(values: Any) -> bool:
    return all(isinstance(value, numbers.Real | np.bool_) for value in values)


def _number(part: str, value: Any, labels: Sequence | None) -> float:
    if _all_numbers([value]):
        return float(value)
    if labels is not None and value in labels:
        return list(labels).index(value)
    cure = "Code it as one, or as an ordered pandas Categorical." if labels is None else f"Nor is it in {list(labels)}."
    raise ValueError(f"{part}: `observed` holds {value!r}, which is not a number. {cure}")


def reject(part: str, values: np.ndarray, wrong: np.ndarray, why: str) -> None:
    """Name the first wrong value, if there is one."""
    if wrong.any():
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        value = np.format_float_positional(float(values[index]), trim="-")
        raise ValueError(f"{part}: `observed` holds {value} at {list(index)}. {why}")


def check_categories(part: str, values: np.ndarray, levels: np.ndarray, hint: str) -> None:
    """Every value is missing, a code below its `levels`, or a finite measurement where that is 0."""
    levels = np.broadcast_to(levels, values.shape)
    values = values.astype(float)
    reject(part, values, np.isinf(values), "Mark missing entries by NaN.")
    wrong = (levels > 0) & ~np.isnan(values) & ((values < 0) | (values >= levels) | (values != values.round()))
    if wrong.any():
        top = levels[wrong][0] - 1
        reject(part, values, wrong, f"Its categories are coded 0 to {top}, and missing entries NaN. {hint}")
