"""The analyst's ``data``: its columns as numbers, and the functions that it has of them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.errors import ModelError
from pymc_arc.model.arrays.clocks import dates_of
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import are_equal

BY_LAG = (
    "If it is made from earlier rows, as a lag is, hold its column in a pm.Data and lag that in "
    "the model, as in pt.concatenate([[0.0], x[:-1]])"
)
_FAILURES = (AttributeError, IndexError, KeyError, TypeError, ValueError)
_FEW_LEVELS = 12  # A model may take just the rows at one level of a column that has so few.
_TRIED_ALONE = 12  # A function is tried on so many rows, one at a time.


class Function(NamedTuple):
    """One of the functions in ``data``."""

    reads: frozenset[str]
    values: np.ndarray  # At the frame's own rows.
    call: Callable[[Mapping[str, Any]], np.ndarray]  # Of columns, with labels as they were given.

    def at(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row that the function cannot take is NaN, and is refused as any such feature is."""
        try:
            return self.call(columns)
        except _FAILURES:
            if (count := len(next(iter(columns.values())))) == 1:
                return np.full((1, *self.values.shape[1:]), np.nan)
        return np.concatenate(
            [self.at({k: x[[i]] for k, x in columns.items()}) for i in range(count)]
        )


class Frame(NamedTuple):
    columns: dict[str, np.ndarray]  # A column of labels is held as their positions in ``labels``.
    labels: dict[str, list[Any]]
    functions: dict[str, Function]
    indexes: dict[str, Levels]  # The columns that are known to index a dimension.
    dates: dict[str, np.ndarray]  # Of any column or index, by the words that a message has for it.

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "Frame":
        found, given = cls({}, {}, {}, {}, dict(dates_of(data))), {}
        for name, values in data.items():
            array = np.asarray(values)
            if array.dtype.kind not in "biuf" and array.ndim == 1:
                array = pd.Series(array).infer_objects().to_numpy()
            if array.dtype.kind in "biuf" and array.ndim:
                found.columns[name] = given[name] = array.copy()
            elif array.ndim == 1 and all(map(pd.api.types.is_hashable, array)):
                found.columns[name], labels = pd.factorize(array, use_na_sentinel=False)
                found.labels[name], given[name] = list(labels), array
        for name, function in data.items():
            if callable(function):
                found.functions[name] = _read_function(name, function, given)
        return found

    def with_index(self, name: str, values: np.ndarray, levels: Levels) -> "Frame":
        """Any column of the same name is taken to say the same, and is replaced."""
        labels = {other: x for other, x in self.labels.items() if other != name}
        columns, indexes = self.columns | {name: values}, self.indexes | {name: levels}
        functions = dict(self.functions)
        for key, x in ((key, x) for key, x in self.functions.items() if name in x.reads):
            given = self._by_position(name, values, levels)
            functions[key] = x._replace(call=partial(_call_by_position, x.call, name, given))
        return Frame(columns, labels, functions, indexes, self.dates)

    def _by_position(self, name: str, values: np.ndarray, levels: Levels) -> np.ndarray:
        """Return what a column has for each position of its index, or else that one's label."""
        found, own = np.fromiter(levels.labels, object), self.columns[name]
        if len(own) == len(values):
            found[values] = (
                np.fromiter(self.labels[name], object)[own] if name in self.labels else own
            )
        return np.asarray(pd.Series(found).infer_objects())

    def subsets(self) -> Iterator[np.ndarray]:
        """Yield flags for each set of rows that a model may well have taken apart from the rest."""
        flat = [x for x in self.columns.values() if x.ndim == 1]
        complete = {len(x): np.ones(len(x), bool) for x in flat}
        for column in flat:
            yield (is_there := ~np.isnan(column.astype(float)))
            complete[len(column)] &= is_there
            levels = np.unique(column[is_there])
            for level in levels if len(levels) <= _FEW_LEVELS else ():
                yield column == level
                yield column != level
        yield from complete.values()


def _call(function: Callable[[Any], Any], columns: Mapping[str, Any]) -> np.ndarray:
    is_flat = all(np.ndim(x) == 1 for x in columns.values())
    with np.errstate(all="ignore"):
        return np.asarray(function(pd.DataFrame(columns) if is_flat else dict(columns)), float)


def _call_by_position(
    call: Callable[[Any], np.ndarray], name: str, given: np.ndarray, columns: Mapping[str, Any]
) -> np.ndarray:
    return call({**columns, name: given[np.asarray(columns[name], int)]})


def _read_function(name: str, function: Callable[[Any], Any], given: dict[str, Any]) -> Function:
    call = partial(_call, function)
    try:
        values = call(given)
    except _FAILURES as error:
        raise ModelError(
            f"The function {name!r} in `data` must make an array of numbers from a frame of the "
            f"columns {list(given)}, but it raised {error!r}."
        ) from error
    if not values.ndim or any(len(x) != len(values) for x in given.values()):
        raise ModelError(f"The function {name!r} in `data` must give a value for each row.")

    def gives(expected: np.ndarray, columns: Mapping[str, Any]) -> bool:
        try:
            found = call(columns)
        except _FAILURES:
            return False
        return bool(found.ndim) and are_equal(found, expected)

    reads = [x for x in given if not gives(values, {k: y for k, y in given.items() if k != x})]
    spread = np.unique(np.linspace(0, len(values) - 1, _TRIED_ALONE).astype(int))
    sums = values.reshape(len(values), -1).sum(axis=1)
    reads = reads or list(given)[:1]
    rows = [*spread, sums.argmin(), sums.argmax()]
    if not all(gives(values[[i]], {x: given[x][[i]] for x in reads}) for i in rows):
        raise ModelError(
            f"The function {name!r} in `data` gives other values for one row alone than among all "
            "rows. Write any mean, sd or knots in it as the numbers that the model was built with. "
            f"{BY_LAG}."
        )
    return Function(frozenset(reads), values, call)
