"""Where the arrays in a model's graph came from, so that they can be made for other rows."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.errors import ModelError
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.inputs import Levels


class Feature(NamedTuple):
    """An array with one entry per row, made from some of the analyst's columns."""

    reads: frozenset[str]
    compute: Callable[[Mapping[str, np.ndarray]], np.ndarray]


class Origin:
    """As it is, the origin of a model that was written with ``pm.Data``, or from plain arrays.

    Attributes
    ----------
    columns
        The analyst's data as numbers, by name.
    levels
        For those columns and outcomes whose numbers stand for labels.
    features
        What the model holds in place of columns, if it does not hold them as they are.
    counts
        The columns that must be whole numbers.
    responses
        Outcomes that are made from columns.
    aliases
        Other names for variables of the model.
    hidden
        Deterministics that the analyst's fits leave out.
    """

    inputs_are = "pm.Data"

    def __init__(self, data: Any = None) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self.levels: dict[str, Levels] = {}
        self.features: dict[str, Feature] = {}
        self.counts: set[str] = set()
        self.responses: dict[str, Feature] = {}
        self.aliases: dict[str, str] = {}
        self.hidden: set[str] = set()
        data = {} if data is None else in_pandas(data)
        if not isinstance(data, Mapping | pd.DataFrame):
            raise ModelError("`data` must be a DataFrame, or a dict of arrays.")
        if isinstance(data, pd.DataFrame) and not data.columns.is_unique:
            raise ModelError("`data` has two columns of the same name.")
        for name, values in data.items():
            self._add_column(name, in_pandas(values))

    def _add_column(self, name: str, values: Any) -> None:
        array = np.asarray(values)
        if array.dtype.kind not in "biuf" and array.ndim == 1:
            array = pd.Series(array).infer_objects().to_numpy()
        if array.dtype.kind in "biuf" and array.ndim:
            self.columns[name] = array.copy()
        elif array.ndim == 1 and all(map(pd.api.types.is_hashable, array)):
            self.columns[name], labels = pd.factorize(array)
            self.levels[name] = Levels(list(labels), positions=True, shown=False)

    def arm_table(self, arms: Any) -> Any:
        """``arms``, in the terms that a PyMC model takes them."""
        return arms

    def is_unused(self, name: Any) -> bool:
        """Whether a column is the analyst's own, and is known to have no part in the model."""
        return False

    def imported(self, posterior: Any) -> Any:
        """The posterior of the analyst's fit, as draws of the model's own variables."""
        return posterior

    def exported(self, posterior: Any) -> Any:
        """The other way."""
        return posterior
