"""Hold the columns of a Bambi model's frame as numbers, and turn numbers back into such a frame."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pymc_arc.model.bambi.parsed import components_of
from pymc_arc.model.inputs import Levels
from pymc_arc.model.values import plain_label

if TYPE_CHECKING:
    from pymc_arc.model.bambi.parsed import ParsedTerm

Numbers: TypeAlias = Mapping[str, np.ndarray]  # Some rows of some columns, as in `past` below.


class FormulaColumns:
    """The columns that a formula reads. A *factor* is one that the formula takes as labels.

    Parameters
    ----------
    data
        The rows that the model observes.
    terms
        The formula's terms, which tell which numeric columns are factors.

    Attributes
    ----------
    rows
        The number of those rows.
    past
        Each column, ``(rows,)``: as floats, or for a factor as the positions of its levels.
    levels
        The labels of each factor.
    rounding
        The machine epsilon of the coarsest column. Bambi computes in the columns' own precision,
        while new rows are made in 64 bits.
    """

    def __init__(self, data: pd.DataFrame, terms: Collection[ParsedTerm]) -> None:
        self.rows = len(data)
        self.past: dict[str, np.ndarray] = {}
        self.levels: dict[str, Levels] = {}
        self._kinds = {name: column.dtype.kind for name, column in data.items()}
        self._distinct: dict[str, pd.Series] = {}  # Each factor's levels, in its own dtype.
        # A numeric column is a factor in C(shop), and not in C(age > 30), which has fewer levels.
        categoric = [x for term in terms for x in components_of(term) if x.kind == "categoric"]
        sizes = {(name, len(x.levels)) for x in categoric for name in x.var_names}
        for name, column in data.items():
            if pd.api.types.is_numeric_dtype(column) and (name, column.nunique()) not in sizes:
                self.past[name] = column.to_numpy(float)
            else:
                self._read_factor(name, column)
        floats = [x.to_numpy().dtype for _, x in data.items() if x.dtype.kind == "f"]
        self.rounding = max(float(np.finfo(dtype).eps) for dtype in [*floats, float])

    def _read_factor(self, name: str, column: pd.Series) -> None:
        distinct = column.drop_duplicates().sort_values()
        if getattr(column.dtype, "ordered", False):  # Then levels with no rows count too.
            distinct = pd.Series(column.dtype.categories, dtype=column.dtype)
        self._distinct[name] = distinct
        labels = [plain_label(x) for x in distinct]
        self.levels[name] = Levels(labels, positions=False, shown=True)
        self.past[name] = pd.Index(labels).get_indexer(column.to_numpy())

    def of_kind(self, kinds: str, names: Collection[str]) -> list[str]:
        """Return the named columns whose ``dtype.kind`` is among ``kinds``, leaving out factors."""
        return sorted(x for x in names if x not in self.levels and self._kinds[x] in kinds)

    def frame(self, numbers: Numbers, integers: Collection[str] = ()) -> pd.DataFrame:
        """Return numbers as formulae expects them: labels, truth values, ``integers`` or floats."""

        def column(name: str, values: np.ndarray) -> np.ndarray | pd.api.extensions.ExtensionArray:
            if name in self.levels:
                return self._distinct[name].array.take(values.astype(int))
            if name in integers:
                return values.astype("int64")
            return values.astype(bool if self._kinds[name] == "b" else float)

        return pd.DataFrame({name: column(name, x) for name, x in numbers.items()})
