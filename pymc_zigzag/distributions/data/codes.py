"""Observations as tensors of codes or measurements, which the user's later changes to an array cannot reach."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arrange_observed
from pymc_zigzag.distributions.data.checks import warn_of_codes_from_one
from pymc_zigzag.distributions.data.containers import Axis, Data, all_numbers, as_pandas, warn
from pymc_zigzag.distributions.data.layout import Slots
from pymc_zigzag.distributions.data.recoding import recoding_line
from pymc_zigzag.distributions.symbolic import is_free, present_value

_LARGEST_CODE = 2**31  # beyond it a number is surely a mistake, and is kept as it is for the error to show


def read_numbers(part: str, observed: Data, layout: Slots, advice: str, whole: bool) -> Variable:
    """Measurements, or `whole` numbers that have no labels. `advice` is what to do about text."""
    data = arrange_observed(part, observed, layout)
    if isinstance(data, Variable):
        return _fixed(part, data)
    return _constant(part, as_floats(part, data, lambda: advice), whole)


def read_categories(part: str, observed: Data, layout: Slots, levels: np.ndarray) -> Variable:
    """Ordered categories. `levels` is their number, for all items or for each, and 0 for a continuous item."""

    def advice() -> str:
        if (line := recoding_line(observed, int(levels.max()))) is None:
            return "Code the categories 0, 1 and so on, or as an ordered pandas Categorical."
        return (
            "Give an ordered pandas Categorical, or recode it with this line, after checking that the codes run "
            f"from the lowest category to the highest:\n    observed={line}"
        )

    labelled = np.array(False)
    data = arrange_observed(part, observed, layout)
    if isinstance(data, Variable):
        tensor = _fixed(part, data)
    else:
        data, labelled = _ordered_as_codes(part, data, levels)
        tensor = _constant(part, as_floats(part, data, advice), whole=bool(levels.all()))
    values = present_value(tensor).astype(float)
    if all(length in (1, found) for length, found in zip(levels.shape[::-1], values.shape[::-1], strict=False)):
        warn_of_codes_from_one(part, *np.broadcast_arrays(values, np.where(labelled, 0, levels)))
    return tensor


def read_choices(part: str, observed: Data, layout: Slots, count: int) -> Variable:
    """Positions among `count` alternatives, which are the last axis of the layout."""
    alternatives = layout[-1].axis
    data = arrange_observed(part, observed, layout[:-1])
    if isinstance(data, Variable):
        _warn_of_positions(part, present_value(_fixed(part, data)).astype(float), alternatives, count)
        return data
    array, missing = _entries(part, data)
    codes, found = pd.factorize(array[~missing])
    found = found.tolist()
    categories = _categories(data)
    has_order = categories is not None and _has_order(categories)
    # An ordered categorical of numbers lists them all, which shows whether they are the labels.
    listed = categories.categories if categories is not None and has_order and all_numbers(found) else []
    positions = _find_labels(part, found, alternatives) if set(listed) <= set(alternatives.labels or ()) else None
    if positions is not None:
        if not has_order and all_numbers(found) and set(found) <= set(range(count)) and positions != found:
            warn(
                f"{part}: the numbers in `observed` are read as labels of {_describe(alternatives)}, though they "
                "could be positions from 0. An ordered pandas Categorical of the labels leaves no doubt."
            )
    elif categories is not None and has_order:
        positions = _category_positions(part, found, categories, count)
    elif all_numbers(found):
        positions = found
        _warn_of_positions(part, np.array(found, float), alternatives, count)
    else:
        raise ValueError(
            f"{part}: `observed` holds {next(value for value in found if not all_numbers([value]))!r}, but the "
            "alternatives have no labels. Give them some, with `pm.Deterministic(name, utilities, dims=...)`, or "
            "give `observed=pd.Categorical(data, alternatives, ordered=True)` in the order of the utilities."
        )
    values = np.full(array.shape, np.nan)
    values[~missing] = np.array(positions, float)[codes]
    return _constant(part, values, whole=True)


def category_axis(observed: Data | None) -> Axis:
    """What categorical choices say of the alternatives."""
    categories = _categories(as_pandas(observed))
    if categories is None or not _has_order(categories):
        return Axis()
    return Axis(labels=tuple(categories.categories))


def as_floats(part: str, data: Data, advice: Callable[[], str], argument: str = "observed") -> np.ndarray:
    """An array with NaN for what is missing. `advice` gives the end of the error about text."""
    if isinstance(data, pd.DataFrame) and data.shape[1]:
        return np.stack([as_floats(part, column, advice, argument) for _, column in data.items()], axis=-1)
    array, missing = _entries(part, data, argument)
    present = array[~missing]
    for value in present if array.dtype == object else []:
        if not all_numbers([value]):
            raise ValueError(f"{part}: `{argument}` holds {value!r}, which is not a number. {advice()}")
    values = np.full(array.shape, np.nan)
    values[~missing] = present
    return values


def _entries(part: str, data: Data, argument: str = "observed") -> tuple[np.ndarray, np.ndarray]:
    """An array of numbers or of objects, and where it is missing."""
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{part}: the rows of `{argument}` differ in length. Mark missing entries by NaN.") from error
    if array.dtype.kind not in "biuf":
        array = np.array(data, dtype=object)
    masked = np.ma.getmaskarray(data) if isinstance(data, np.ma.MaskedArray) else False
    return array, np.asarray(pd.isna(array) | masked)


def _fixed(part: str, observed: Variable) -> Variable:
    if is_free(observed):
        raise ValueError(f"{part}: `observed` depends on a random variable. Give an array or pm.Data.")
    return observed


def _constant(part: str, values: np.ndarray, whole: bool) -> Variable:
    """Of integers, if the values are meant to be `whole` and none is missing."""
    if values.size == 0:
        raise ValueError(f"{part}: `observed` is empty. Leave it out for a distribution without data.")
    if whole and np.all(abs(values) < _LARGEST_CODE) and np.all(values == values.round()):
        return pt.constant(values.astype("int64"))
    return pt.constant(values)


def _categories(data: Data) -> pd.CategoricalDtype | None:
    """The categories of a categorical, or those that all columns of a data frame share."""
    dtypes = list(data.dtypes) if isinstance(data, pd.DataFrame) else [getattr(data, "dtype", None)]
    if all(isinstance(dtype, pd.CategoricalDtype) and dtype == dtypes[0] for dtype in dtypes):
        return next(iter(dtypes), None)
    return None


def _has_order(categories: pd.CategoricalDtype) -> bool:
    """Whether their order can be that of the alternatives. Unordered numbers are positions themselves."""
    return categories.ordered or not all_numbers(categories.categories)


def _check_count(part: str, categories: pd.CategoricalDtype, count: int) -> None:
    if len(names := list(categories.categories)) != count:
        raise ValueError(f"{part}: `observed` has the {len(names)} categories {names}, but the model has {count}.")


def _ordered_as_codes(part: str, data: Data, levels: np.ndarray) -> tuple[Data, np.ndarray]:
    """The data with their ordered categoricals coded, and which items those were."""
    if isinstance(data, pd.DataFrame) and data.shape[1]:
        each = levels if levels.shape == data.shape[1:] else np.full(data.shape[1], levels.max())
        columns = [_ordered_as_codes(part, data.iloc[:, i], count) for i, count in enumerate(each)]
        labelled = np.array([was_ordered for _, was_ordered in columns])
        coded = pd.DataFrame({i: np.asarray(column) for i, (column, _) in enumerate(columns)})
        return coded, labelled if levels.shape[-1:] in ((), (1,), labelled.shape) else np.array(False)
    categories = _categories(data)
    if categories is None or not categories.ordered or not levels.any():
        return data, np.array(False)
    _check_count(part, categories, int(levels.max()))
    codes = pd.Categorical(data).codes
    return np.where(codes < 0, np.nan, codes), np.array(True)


def _describe(axis: Axis) -> str:
    labels = [label.item() if isinstance(label, np.generic) else label for label in axis.labels or ()]
    return f"the alternatives {labels}" + (f" of {axis.dim!r}" if axis.dim else "")


def _find_labels(part: str, found: list[Hashable], axis: Axis) -> list[int] | None:
    """The position of each of these labels. None if they are not the axis's, and may mean something else."""
    if axis.labels is None:
        return None
    labels = list(axis.labels)
    strangers = [value for value in found if value not in labels]
    if len(strangers) == labels.count(None) == 1 and not all_numbers(strangers):
        if not set(labels) <= {*found, None}:  # it may as well be a misspelling of one that is never chosen
            warn(f"{part}: {strangers[0]!r} in `observed` is taken for the one without a label in {_describe(axis)}.")
        labels[labels.index(None)] = strangers.pop()  # a base alternative that was joined on
    if not strangers:
        return [labels.index(value) for value in found]
    # Labels that are numbers, or are not all known, say nothing against a name.
    if None not in labels and not all_numbers(labels) and not all_numbers(found):
        raise ValueError(f"{part}: `observed` holds {strangers[0]!r}, which is none of {_describe(axis)}.")
    return None


def _category_positions(part: str, found: list[Hashable], categories: pd.CategoricalDtype, count: int) -> list[int]:
    _check_count(part, categories, count)
    names = list(categories.categories)
    if not categories.ordered and categories.categories.is_monotonic_increasing:
        warn(
            f"{part}: the alternatives have no labels, so the utilities are taken to be in the alphabetical order of "
            f"the categories, {names}. Give the utilities `dims`, or make `observed` an ordered Categorical."
        )
    return [names.index(value) for value in found]


def _warn_of_positions(part: str, values: np.ndarray, axis: Axis, count: int) -> None:
    """Numbers that are read as positions may have been meant as labels, or as counted from 1."""
    found = np.unique(values[~np.isnan(values)]).tolist()
    positions = _find_labels(part, found, axis)
    if positions is None:
        warn_of_codes_from_one(part, values, np.full(values.shape, count))
    elif positions != found:
        warn(f"{part}: the numbers in pm.Data are read as positions from 0, not as labels of {_describe(axis)}.")
