"""The origin of a model whose plain arrays were taken from a frame."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import ModelError
from pymc_arc.model.arrays.matching import Matcher
from pymc_arc.model.arrays.table import Frame
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Origin, Reading


class PlainArrays(Origin):
    def __init__(self, data: Any) -> None:
        super().__init__()
        data = {} if data is None else in_pandas(data)
        if not isinstance(data, Mapping | pd.DataFrame):
            raise ModelError("`data` must be a DataFrame, or a dict of arrays and functions.")
        if isinstance(data, pd.DataFrame) and not data.columns.is_unique:
            raise ModelError("`data` has two columns of the same name.")
        self._frame = Frame.of(
            {name: x if callable(x) else in_pandas(x) for name, x in data.items()}
        )
        self.columns = self._frame.columns

    def with_index(self, name: str, values: np.ndarray, labels: Levels) -> "PlainArrays":
        """The same, where one of the model's arrays is known to index a dimension."""
        twin = PlainArrays(None)
        twin._frame = self._frame.with_index(name, values, labels)
        twin.columns = twin._frame.columns
        return twin

    def read(self, model: Any, named: Collection[Any]) -> Reading:
        return Matcher(self._frame, model, named).reading()
