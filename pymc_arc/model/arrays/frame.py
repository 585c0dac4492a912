"""Hold the user's ``data``: its columns as numbers, and its functions of those columns."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_arc.errors import ModelError
from pymc_arc.model.arrays.timelines import dates_of
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import are_equal

ColumnsFunction: TypeAlias = Callable[[Mapping[str, np.ndarray]], np.ndarray]
# What a user writes. It is handed a dict in place of a frame if some column is a matrix.
_UserFunction: TypeAlias = Callable[[pd.DataFrame | dict[str, np.ndarray]], ArrayLike]

LAG_ADVICE = (
    "If it is made from earlier rows, as a lag is, hold its column in a pm.Data and lag that in "
    "the model, as in pt.concatenate([[0.0], x[:-1]])"
)
# Only a column with at most this many distinct values is tried one level at a time. Each level
# adds to the search.
FEW_LEVELS = 12
_TRIED_ALONE = 12  # A function is tried on this many single rows, and on its two extreme ones.
# What a user's function may raise, for lack of a column or at a value that it cannot take.
_FAILURES = (AttributeError, IndexError, KeyError, TypeError, ValueError)


class DataFunction(NamedTuple):
    """A function in ``data``, by which the user says how an array is made from the columns."""

    reads: frozenset[str]  # The columns that it needs.
    values: np.ndarray  # (rows, ...): what it gives at the frame's rows.
    call: ColumnsFunction  # It takes labels as the user gave them, and not as positions.

    def or_nan(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Call the function, and give NaN in any row that it cannot take.

        Such a row is refused later, like any other whose features are not finite.
        """
        try:
            return self.call(columns)
        except _FAILURES:
            count = len(next(iter(columns.values())))
        if count == 1:
            return np.full((1, *self.values.shape[1:]), np.nan)
        return np.concatenate([self.or_nan(_row(columns, i)) for i in range(count)])


class Frame(NamedTuple):
    """All that ``data`` holds. Its columns may differ in length, and may be matrices."""

    columns: dict[str, np.ndarray]  # A column of labels is held as their positions in `labels`.
    labels: dict[str, list[Hashable]]  # The distinct values of each column that is not numeric.
    functions: dict[str, DataFunction]
    indexes: dict[str, Levels]  # The coords of each column that is known to index a dimension.
    dates: dict[str, np.ndarray]  # Each column or index of dates, by what a message calls it.

    @classmethod
    def of(cls, data: Mapping[str, object]) -> "Frame":
        """Read ``data``. An entry that is not numbers, labels or a function is left out."""
        frame = cls(columns={}, labels={}, functions={}, indexes={}, dates=dict(dates_of(data)))
        as_given = {}
        for name, values in data.items():
            array = np.asarray(values)
            if array.dtype.kind not in "biuf" and array.ndim == 1:
                array = pd.Series(array).infer_objects().to_numpy()
            if array.dtype.kind in "biuf" and array.ndim:
                frame.columns[name] = as_given[name] = array.copy()
            elif array.ndim == 1 and all(map(pd.api.types.is_hashable, array)):
                frame.columns[name], labels = pd.factorize(array, use_na_sentinel=False)
                frame.labels[name] = list(labels)
                as_given[name] = array
        for name, function in data.items():
            if callable(function):
                frame.functions[name] = _read_function(name, function, as_given)
        return frame

    def is_coded(self, name: str) -> bool:
        """Whether a column's numbers only stand for labels, or for the coords of a dimension."""
        return name in self.labels or name in self.indexes

    def as_given(self, name: str) -> np.ndarray:
        """Return a column with its labels, if it has any, in place of their positions."""
        column = self.columns[name]
        return np.fromiter(self.labels[name], object)[column] if name in self.labels else column

    def with_index(self, name: str, values: np.ndarray, levels: Levels) -> "Frame":
        """Return the frame with a column that indexes the dimension ``name``.

        Any column of that name is taken to say the same, and is replaced. The functions that read
        it are still handed its values.
        """
        functions = dict(self.functions)
        for key, function in self.functions.items():
            if name in function.reads:
                by_position = self._by_position(name, values, levels)
                call = partial(_call_by_position, function.call, name, by_position)
                functions[key] = function._replace(call=call)
        return self._replace(
            columns=self.columns | {name: values},
            labels={other: x for other, x in self.labels.items() if other != name},
            functions=functions,
            indexes=self.indexes | {name: levels},
        )

    def _by_position(self, name: str, positions: np.ndarray, levels: Levels) -> np.ndarray:
        """Return a column's value at each position of a dimension, or the coord if it has none."""
        values = np.fromiter(levels.labels, object)
        if len(self.columns[name]) == len(positions):
            values[positions] = self.as_given(name)
        return np.asarray(pd.Series(values).infer_objects())

    def subsets(self) -> Iterator[np.ndarray]:
        """Yield a mask for each set of rows that a model is likely to have been built on.

        These are the rows where one column, or all, are not missing, and the rows with or without
        one level of a column.
        """
        vectors = [x for x in self.columns.values() if x.ndim == 1]
        complete = {len(x): np.ones(len(x), bool) for x in vectors}
        for column in vectors:
            is_there = ~np.isnan(column.astype(float))
            yield is_there
            complete[len(column)] &= is_there
            if len(levels := np.unique(column[is_there])) <= FEW_LEVELS:
                for level in levels:
                    yield column == level
                    yield column != level
        yield from complete.values()


def _row(columns: Mapping[str, np.ndarray], i: int) -> dict[str, np.ndarray]:
    return {name: x[[i]] for name, x in columns.items()}


def _call(function: _UserFunction, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    is_flat = all(np.ndim(x) == 1 for x in columns.values())
    with np.errstate(all="ignore"):
        return np.asarray(function(pd.DataFrame(columns) if is_flat else dict(columns)), float)


def _call_by_position(
    call: ColumnsFunction, name: str, by_position: np.ndarray, columns: Mapping[str, np.ndarray]
) -> np.ndarray:
    return call({**columns, name: by_position[np.asarray(columns[name], int)]})


def _read_function(
    name: str, function: _UserFunction, columns: Mapping[str, np.ndarray]
) -> DataFunction:
    """Find which columns a function needs, and refuse it unless it works one row at a time."""
    call = partial(_call, function)
    try:
        values = call(columns)
    except _FAILURES as error:
        raise ModelError(
            f"The function {name!r} in `data` must make an array of numbers from a frame of the "
            f"columns {list(columns)}, but it raised {error!r}."
        ) from error
    if not values.ndim or any(len(x) != len(values) for x in columns.values()):
        raise ModelError(f"The function {name!r} in `data` must give a value for each row.")

    def gives(expected: np.ndarray, some: Mapping[str, np.ndarray]) -> bool:
        try:
            result = call(some)
        except _FAILURES:
            return False
        return bool(result.ndim) and are_equal(result, expected)

    def is_needed(key: str) -> bool:
        return not gives(values, {other: x for other, x in columns.items() if other != key})

    # A function that needs no column is still handed one, which tells it the number of rows.
    reads = list(filter(is_needed, columns)) or list(columns)[:1]
    needed = {key: columns[key] for key in reads}
    spread = np.unique(np.linspace(0, len(values) - 1, _TRIED_ALONE).astype(int))
    sums = values.reshape(len(values), -1).sum(axis=1)
    rows = [*spread, int(sums.argmin()), int(sums.argmax())]
    if not all(gives(values[[i]], _row(needed, i)) for i in rows):
        raise ModelError(
            f"The function {name!r} in `data` gives other values for one row alone than among all "
            "rows. Write any mean, sd or knots in it as the numbers that the model was built with. "
            f"{LAG_ADVICE}."
        )
    return DataFunction(frozenset(reads), values, call)
