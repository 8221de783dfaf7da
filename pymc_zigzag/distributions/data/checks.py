"""Errors for outcomes that no latent gives, and warnings for those that may not mean what they seem to."""

import numpy as np

from pymc_zigzag.distributions.data.containers import warn

_SINGLE_PRECISION = 1e-6  # the relative error of a number that was once stored in 32 bits
_DECIMALS = range(16)  # all that a float64 can have been rounded to


class UnusedCodeWarning(UserWarning):
    """Data never hold the code 0. That says nothing of a table that only asks about some codes."""


def reject(part: str, values: np.ndarray, wrong: np.ndarray, why: str, argument: str = "observed") -> None:
    """Name the first wrong value, if there is one."""
    if wrong.any():
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        value = np.format_float_positional(float(values[index]), trim="-")
        raise ValueError(f"{part}: `{argument}` holds {value} at {list(index)}. {why}")


def check_categories(part: str, values: np.ndarray, levels: np.ndarray, hint: str) -> None:
    """Every value is missing, a code below its `levels`, or a finite measurement where that is 0."""
    levels = np.broadcast_to(levels, values.shape)
    values = values.astype(float)
    reject(part, values, np.isinf(values), "Mark missing entries by NaN.")
    coded = (levels > 0) & ~np.isnan(values)
    wrong = coded & ((values < 0) | (values >= levels) | (values != values.round()))
    if not wrong.any():
        return
    count = levels[wrong][0]
    found = set(values[coded & (levels == count)])
    if found <= set(range(1, count + 1)):
        hint = "These codes seem to start from 1: recode them by subtracting 1."
    elif count == 2 and found <= {-1, 1}:
        hint = "These codes seem to be -1 and 1: recode them as `(codes + 1) / 2`."
    elif values[wrong][0] < 0 or values[wrong][0] % 1:
        hint = "Recode it."
    reject(part, values, wrong, f"Its categories are coded 0 to {count - 1}, and missing entries NaN. {hint}")


def warn_of_codes_from_one(part: str, values: np.ndarray, levels: np.ndarray) -> None:
    """Valid codes without a 0 may be a scale from 1 whose top went unused. Items of equal `levels` share a scale."""
    for count in np.unique(levels[levels > 2]):
        found = np.unique(values[(levels == count) & ~np.isnan(values)])
        if found.size > 1 and found[0] >= 1 and found[-1] < count:
            warn(
                f"{part}: `observed` runs from {found[0]:g} to {found[-1]:g}. It is read as coded 0 to {count - 1}, "
                f"with category 0 unused. If it is coded 1 to {count}, subtract 1. An ordered pandas Categorical "
                "leaves no doubt.",
                UnusedCodeWarning,
            )


def warn_of_rounded_limits(part: str, records: np.ndarray, limits: np.ndarray) -> None:
    """Records that pile up at a rounded copy of their limit were most likely meant to be censored."""
    limits = np.broadcast_to(limits, records.shape).reshape(-1, records.shape[-1])
    for record, limit in zip(records.reshape(limits.shape).T, limits.T, strict=True):
        apart = np.isfinite(limit) & ~np.isnan(record) & (record != limit)
        close = apart & np.isclose(record, limit, rtol=_SINGLE_PRECISION, atol=0)
        rounded = apart & np.any([record == limit.round(decimals) for decimals in _DECIMALS], axis=0)
        _, ties = np.unique(record[~rounded], return_counts=True, equal_nan=False)
        doubtful = close | rounded if rounded.sum() > ties.max(initial=1) else close
        if doubtful.any():
            warn(
                f"{part}: `observed` holds {record[doubtful][0]} within rounding of its limit, {limit[doubtful][0]}. "
                f"Such records, {doubtful.sum()} in that column, are taken as measured. If they are censored, round "
                "the limit as they were rounded, or flag them with `censored`."
            )
            return
