"""Gather a study's results in a dataset."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]  # Dims and values, by name.


def dataset_of(variables: Variables, coords: Mapping[str, object]) -> xr.Dataset:
    """Return a dataset in which a missing label is still None.

    With pandas 3, some versions of xarray turn a None among strings into NaN.
    """
    result = xr.Dataset(variables, coords)
    for name, (_, values) in variables.items():
        if result[name].dtype == object:
            result[name].to_numpy()[...] = values
    return result
