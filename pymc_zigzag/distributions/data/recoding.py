"""The line of code that turns a user's text into category codes, for an error to show."""

from collections.abc import Hashable

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
import xarray as xr

from pymc_zigzag.distributions.data.containers import Data, as_pandas

_MISSING = {"", ".", "na", "n/a", "nan"}
_BINARY = {"no": 0, "n": 0, "false": 0, "yes": 1, "y": 1, "true": 1}
_MOST_WORDS = 20  # more than any scale has: such text is no set of categories

Codes = dict[str, int | None]


def recoding_line(data: Data, levels: int) -> str | None:
    """An expression in `data` that replaces its text by codes, for items of at most this many `levels`."""
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame):
        codes = _codes(_words(table))
        return _for_one_coding(data, codes) if 0 < len(codes) <= _MOST_WORDS else None
    words = {name: found for name, column in table.items() if (found := _words(column))}
    pooled = _codes(set().union(*words.values()))
    one_scale = len(set(pooled.values()) - {None}) <= levels
    columns = {name: pooled if one_scale else _codes(found) for name, found in words.items()}
    if not columns or max(map(len, columns.values())) > _MOST_WORDS:
        return None
    return _for_columns(data, table, columns)


def _words(data: Data) -> set[str]:
    if getattr(getattr(data, "dtype", None), "ordered", False):
        return set()
    return {str(value) for value in np.asarray(data, dtype=object).ravel() if isinstance(value, str)}


def _codes(words: set[str]) -> Codes:
    """Yes and no by their meaning, digits by their value, and other words by the alphabet."""
    plain = {word: word.strip().lower() for word in sorted(words)}
    present = {word: text for word, text in plain.items() if text not in _MISSING}
    if set(present.values()) <= set(_BINARY):
        codes = {word: _BINARY[text] for word, text in present.items()}
    elif all(text.isdecimal() for text in present.values()):
        codes = {word: int(text) for word, text in present.items()}
    else:
        codes = {word: sorted(set(present.values())).index(text) for word, text in present.items()}
    return {word: codes.get(word) for word in plain}


def _for_one_coding(data: Data, codes: Codes) -> str:
    if nw.dependencies.is_polars_series(data):
        return f"data.cast(pl.String).replace_strict({codes})"
    if isinstance(data, pd.Series):
        return f"data.astype(object).map({codes})"
    return f"np.vectorize(lambda value: {codes}.get(value, value), otypes=[object])(np.array(data, dtype=object))"


def _for_columns(data: Data, table: pd.DataFrame, columns: dict[Hashable, Codes]) -> str:
    first = next(iter(columns.values()))
    alike = all(codes == first for codes in columns.values())
    if nw.dependencies.is_polars_dataframe(data) or nw.dependencies.is_polars_lazyframe(data):
        groups = [(list(columns), first)] if alike else [([name], codes) for name, codes in columns.items()]
        changes = (f"pl.col({names}).cast(pl.String).replace_strict({codes})" for names, codes in groups)
        return f"data.with_columns({', '.join(changes)})"
    frame = "data" if isinstance(data, pd.DataFrame) else "narwhals.from_native(data).to_pandas()"
    if isinstance(data, xr.Dataset):
        frame = "data.reset_coords(drop=True).to_pandas()"
    if categorical := [name for name in columns if isinstance(table[name].dtype, pd.CategoricalDtype)]:
        frame += f".astype(dict.fromkeys({categorical}, object))"
    return f"{frame}.replace({first if alike and len(columns) == table.shape[1] else columns})"
