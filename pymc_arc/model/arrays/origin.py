"""The ``Origin`` of a PyMC model, whose plain arrays are traced to the columns of ``data``."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import graph_inputs

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.matching import ConstantMatcher
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Origin, Reading, are_equal, array_of


class PlainArrays(Origin):
    """Holds the user's ``data`` as a ``frame``, which is empty if there is none."""

    def __init__(self, data: object) -> None:
        super().__init__()
        table = {} if data is None else in_pandas(data)
        if not isinstance(table, Mapping | pd.DataFrame):
            raise ModelError("`data` must be a DataFrame, or a dict of arrays and functions.")
        if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
            raise ModelError("`data` has two columns of the same name.")
        self.frame = Frame.of(
            {name: x if callable(x) else in_pandas(x) for name, x in table.items()}
        )
        self.columns = self.frame.columns

    def with_index(self, name: str, values: np.ndarray, labels: Levels) -> "PlainArrays":
        """Return an origin that also knows ``values`` as the index of the dimension ``name``."""
        origin = PlainArrays(None)
        origin.frame = self.frame.with_index(name, values, labels)
        origin.columns = origin.frame.columns
        return origin

    def read(self, model: pm.Model, named: Collection[Hashable]) -> Reading:
        """Say what the model's per-row constants are, given the inputs that the user has named.

        A ``pm.Data`` is an input as it is. But if a named column is in no constant, it may be in a
        ``pm.Data`` of another name, so those are then matched as well.
        """
        data = {x.name.rpartition("::")[2]: x for x in model.data_vars}
        wanted = {name for name in named if name in self.columns and name not in data}
        matcher = ConstantMatcher(self.frame, model, named, self.arms)
        if not wanted <= matcher.columns_read():
            observed = set(graph_inputs([model.rvs_to_values[x] for x in model.observed_RVs]))
            unnamed = {x for name, x in data.items() if name not in [*named, *self.columns]}
            matcher = ConstantMatcher(self.frame, model, named, self.arms, unnamed - observed)
        reading = matcher.reading()
        for name, datum in data.items():
            if name in named and name in self.columns and name not in reading.columns:
                self._warn_if_other_units(name, array_of(datum))
        return reading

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
