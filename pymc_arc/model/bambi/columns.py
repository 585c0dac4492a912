"""The analyst's columns as numbers, and those numbers as the frame that a formula expects."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.model.inputs import Levels
from pymc_arc.model.values import plain_label

Numbers = Mapping[str, np.ndarray]


class Columns:
    """The columns of a frame. A factor's numbers are the positions of its levels.

    Parameters
    ----------
    data
        The rows that the model observes.
    terms
        The formula's terms, which tell the numeric columns that are factors.
    """

    def __init__(self, data: pd.DataFrame, terms: Collection[Any]) -> None:
        self.rows = len(data)
        self.past: dict[str, np.ndarray] = {}
        self.levels: dict[str, Levels] = {}
        self._kinds = {name: x.dtype.kind for name, x in data.items()}
        self._distinct: dict[str, pd.Series] = {}  # A factor's levels, in its own dtype.
        parts = [x for term in terms for x in getattr(term, "components", [])]
        sizes = {(y, len(x.levels)) for x in parts if x.kind == "categoric" for y in x.var_names}
        for name, column in data.items():
            if pd.api.types.is_numeric_dtype(column) and (name, column.nunique()) not in sizes:
                self.past[name] = column.to_numpy(float)
            else:
                self._read_factor(name, column)
        floats = [x.to_numpy().dtype for _, x in data.items() if x.dtype.kind == "f"]
        # Bambi computes in the columns' own precision, and new rows are made in 64 bits.
        self.rounding = max(float(np.finfo(x).eps) for x in [*floats, float])

    def _read_factor(self, name: str, column: pd.Series) -> None:
        distinct = column.drop_duplicates().sort_values()
        if getattr(column.dtype, "ordered", False):  # Then levels with no rows count too.
            distinct = pd.Series(column.dtype.categories, dtype=column.dtype)
        self._distinct[name] = distinct
        labels = [plain_label(x) for x in distinct]
        self.levels[name] = Levels(labels, positions=False, shown=True)
        self.past[name] = pd.Index(labels).get_indexer(column.to_numpy())

    def of_kind(self, kinds: str, names: Collection[str]) -> list[str]:
        """Return those of some columns that are no factors, and have one of NumPy's ``kinds``."""
        return sorted(x for x in names if x not in self.levels and self._kinds[x] in kinds)

    def frame(self, numbers: Numbers, integers: Collection[str] = ()) -> pd.DataFrame:
        """Return some columns as labels, truth values, the named ``integers``, or else floats."""

        def column(name: str, values: np.ndarray) -> Any:
            if name in self.levels:
                return self._distinct[name].array.take(values.astype(int))
            if name in integers:
                return values.astype("int64")
            return values.astype(bool if self._kinds[name] == "b" else float)

        return pd.DataFrame({name: column(name, x) for name, x in numbers.items()})
