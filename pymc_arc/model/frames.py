"""Tables from pandas, Polars, Arrow or plain Python, and why one lacks a column."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_arc.model.values import folded

_OWN = pd.DataFrame | pd.Series | np.ndarray | Mapping | Sequence | None


def in_pandas(value: Any) -> Any:
    """Another library's frame or column as pandas's. Anything else is returned as it is."""
    if isinstance(value, _OWN):
        return value
    found = nw.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: _series(found[name]) for name in found.columns})
    return _series(found) if isinstance(found, nw.Series) else value


def _series(column: Any) -> pd.Series:
    plain = column.dtype.is_integer() or column.dtype.is_float()
    return pd.Series(column.to_numpy() if plain else column.to_list())


def as_frame(frame: Any) -> pd.DataFrame:
    """From a frame, a dict of columns, a dict that is one row, or a list of such rows."""
    frame = in_pandas(frame)
    if isinstance(frame, Mapping):
        columns = {name: _unindexed(x) for name, x in frame.items()}
        if columns and all(map(pd.api.types.is_scalar, columns.values())):
            return pd.DataFrame([columns])
        return pd.DataFrame({name: _cells(x) for name, x in columns.items()})
    if isinstance(frame, list | tuple) and all(isinstance(x, Mapping) for x in frame):
        return pd.DataFrame(list(frame))
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            "Expected a DataFrame of pandas or Polars, an Arrow table, a dict of columns or a list "
            f"of rows; not a {type(frame).__name__}."
        )
    return frame


def _unindexed(column: Any) -> Any:
    """Another library's column has no index, so it must not be aligned by one."""
    found = in_pandas(column)
    return found.array if found is not column and isinstance(found, pd.Series) else found


def _cells(column: Any) -> Any:
    if isinstance(column, pd.DataFrame):
        return [row for _, row in column.iterrows()]
    return list(column) if getattr(column, "ndim", 1) > 1 else column


def near_miss(name: str, names: Iterable[Hashable]) -> str:
    """A remark on a name that differs from ``name`` only in case or spaces."""
    near = [x for x in names if folded(x) == folded(name)]
    return f" (there is a {near[0]!r}, which differs in case or spaces)" if near else ""


def why_missing(name: str, frame: pd.DataFrame) -> str:
    """The end of a message about a missing column: the likely cause, and the columns found."""
    columns = list(frame.columns)
    listed = ", ".join(map(repr, columns[:12])) + ", ..." * (len(columns) > 12)
    found = f"Its columns are: {listed}." if columns else "It has no columns."
    return f"{near_miss(name, columns)}. {found}{_cause(name, frame)}"


def _cause(name: str, frame: pd.DataFrame) -> str:
    if folded(name) in map(folded, frame.index.names):
        return f" {name!r} is its index: pass frame.reset_index()."
    for column in frame.columns:
        for separator in ";\t,|":
            parts = [folded(x.strip('"')) for x in str(column).split(separator)]
            if len(parts) > 1 and (folded(name) in parts or len(frame.columns) == 1):
                return f" The separator seems to be {separator!r}: read it with sep={separator!r}."
    for i, row in enumerate(frame.head(5).itertuples()):
        if folded(name) in (folded(x) for cell in row for x in re.split("[;\t,|]", str(cell))):
            return (
                f" The names seem to be in row {i}, under a title row or with no header: read "
                "the file again with `skiprows` or `header`."
            )
    return ""


def _words(name: Hashable) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return {word.removesuffix("s") or word for word in re.findall(r"[^\W_]+", spaced.casefold())}


def are_similar(a: Hashable, b: Hashable) -> bool:
    """Whether one name has all the words of the other, or is a slip of the pen from it."""
    first, second = _words(a), _words(b)
    within = bool(first and second) and (first <= second or second <= first)
    return within or SequenceMatcher(None, folded(a), folded(b)).ratio() >= 0.8
