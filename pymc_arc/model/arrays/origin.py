"""The origin of a model whose plain arrays were taken from a frame."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import graph_inputs

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.model.arrays.matching import Matcher
from pymc_arc.model.arrays.table import Frame
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Origin, Reading, are_equal, array_of


class PlainArrays(Origin):
    def __init__(self, data: Any) -> None:
        super().__init__()
        data = {} if data is None else in_pandas(data)
        if not isinstance(data, Mapping | pd.DataFrame):
            raise ModelError("`data` must be a DataFrame, or a dict of arrays and functions.")
        if isinstance(data, pd.DataFrame) and not data.columns.is_unique:
            raise ModelError("`data` has two columns of the same name.")
        self.frame = Frame.of(
            {name: x if callable(x) else in_pandas(x) for name, x in data.items()}
        )
        self.columns = self.frame.columns

    def with_index(self, name: str, values: np.ndarray, labels: Levels) -> "PlainArrays":
        """The same, where one of the model's arrays is known to index a dimension."""
        twin = PlainArrays(None)
        twin.frame = self.frame.with_index(name, values, labels)
        twin.columns = twin.frame.columns
        return twin

    def read(self, model: Any, named: Collection[Any]) -> Reading:
        """A ``pm.Data`` is an input as it is, unless the user names a column behind one."""
        own = {x.name.rpartition("::")[2]: x for x in model.data_vars}
        wanted = {x for x in named if x in self.columns and x not in own}
        if wanted <= (matcher := Matcher(self.frame, model, named, self.arms)).columns_read():
            found = matcher.reading()
        else:
            observed = set(graph_inputs([model.rvs_to_values[x] for x in model.observed_RVs]))
            data = {x for name, x in own.items() if name not in [*named, *self.columns]}
            found = Matcher(self.frame, model, named, self.arms, data - observed).reading()
        for name in (
            x for x in own if x in named and x in self.columns.keys() - found.columns.keys()
        ):
            self._warn_if_other_units(name, array_of(own[name]))
        return found

    def _warn_if_other_units(self, name: str, values: np.ndarray) -> None:
        column = self.columns[name]
        if (
            values.shape == column.shape
            and name not in self.frame.labels
            and not are_equal(values, column)
        ):
            warn(
                f"The pm.Data {name!r} has other values than that column of `data`, and the arms "
                "and contexts are taken in the units of the pm.Data. For the column's, give the "
                "pm.Data another name.",
                SurpriseWarning,
            )
