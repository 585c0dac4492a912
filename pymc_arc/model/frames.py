"""Read tables from pandas, Polars, Arrow or plain Python, and say why one lacks a column."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_arc.model.values import Cells, folded, listing

_NEEDS_NO_CONVERSION = pd.DataFrame | pd.Series | np.ndarray | Mapping | Sequence | None
_SEPARATORS = ";\t,|"  # The usual ones in a text file.
_TITLE_ROWS = 5  # A misplaced header is looked for in so many first rows. It was not tuned.
# Two names with at least this ratio in difflib count as one misspelt. It is a round number above
# difflib's own cutoff of 0.6, and a lower one would confuse more names that really differ.
_MISSPELT = 0.8


def in_pandas(value: Cells) -> Cells:
    """Convert another library's frame or column to pandas, and return anything else as it is."""
    if isinstance(value, _NEEDS_NO_CONVERSION):
        return value
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _series(wrapped[name]) for name in wrapped.columns})
    return _series(wrapped) if isinstance(wrapped, nw.Series) else value


def _series(column: nw.Series) -> pd.Series:
    plain = column.dtype.is_integer() or column.dtype.is_float()
    return pd.Series(column.to_numpy() if plain else column.to_list())


def as_frame(frame: object) -> pd.DataFrame:
    """Make a DataFrame of a frame, a dict of columns, a dict that is one row, or a list of rows."""
    frame = in_pandas(frame)
    if isinstance(frame, Mapping):
        columns = {name: _unindexed(x) for name, x in frame.items()}
        if columns and all(map(pd.api.types.is_scalar, columns.values())):
            return pd.DataFrame([columns])
        return pd.DataFrame({name: _by_row(x) for name, x in columns.items()})
    if isinstance(frame, list | tuple) and all(isinstance(x, Mapping) for x in frame):
        return pd.DataFrame(list(frame))
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            "Expected a DataFrame of pandas or Polars, an Arrow table, a dict of columns or a list "
            f"of rows; not a {type(frame).__name__}."
        )
    return frame


def _unindexed(column: Cells) -> Cells:
    """Convert another library's column without giving it an index, by which pandas would align."""
    converted = in_pandas(column)
    is_foreign_column = converted is not column and isinstance(converted, pd.Series)
    return converted.array if is_foreign_column else converted


def _by_row(column: Cells) -> Cells:
    """Split a matrix or a frame into a list of its rows, which can be one column of a frame."""
    if isinstance(column, pd.DataFrame):
        return [row for _, row in column.iterrows()]
    return list(column) if getattr(column, "ndim", 1) > 1 else column


def near_miss(name: str, names: Iterable[Hashable]) -> str:
    """Return a remark on any of ``names`` that differs from ``name`` only in case or spaces."""
    near = [x for x in names if folded(x) == folded(name)]
    return f" (there is a {near[0]!r}, which differs in case or spaces)" if near else ""


def why_missing(name: str, frame: pd.DataFrame) -> str:
    """Return the end of a message about a missing column: the columns found, and a likely cause."""
    columns = list(frame.columns)
    found = f"Its columns are: {listing(columns)}." if columns else "It has no columns."
    return f"{near_miss(name, columns)}. {found}{_cause(name, frame)}"


def _cause(name: str, frame: pd.DataFrame) -> str:
    if folded(name) in map(folded, frame.index.names):
        return f" {name!r} is its index: pass frame.reset_index()."
    for column in frame.columns:
        for separator in _SEPARATORS:
            parts = [folded(x.strip('"')) for x in str(column).split(separator)]
            if len(parts) > 1 and (folded(name) in parts or len(frame.columns) == 1):
                return f" The separator seems to be {separator!r}: read it with sep={separator!r}."
    for i, row in enumerate(frame.head(_TITLE_ROWS).itertuples()):
        pieces = (x for cell in row for x in re.split(f"[{_SEPARATORS}]", str(cell)))
        if folded(name) in map(folded, pieces):
            return (
                f" The names seem to be in row {i}, under a title row or with no header: read "
                "the file again with `skiprows` or `header`."
            )
    return ""


def _words(name: Hashable) -> set[str]:
    """Return the words of a name in snake case or camel case, without any plural s."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return {word.removesuffix("s") or word for word in re.findall(r"[^\W_]+", spaced.casefold())}


def are_similar(a: Hashable, b: Hashable) -> bool:
    """Say whether one name has all the words of the other, or is a misspelling of it."""
    first, second = _words(a), _words(b)
    within = bool(first and second) and (first <= second or second <= first)
    return within or SequenceMatcher(None, folded(a), folded(b)).ratio() >= _MISSPELT
