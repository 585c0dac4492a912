"""Make a fit that can be written to netCDF and Zarr, whatever the model's names and labels are.

Those formats take no slash in a name, and only numbers, plain times or text as labels. In memory a
fit keeps the model's own, as PyMC and Bambi match its draws to the model by those, so they are
replaced only as it is written. A ``DataTree`` cannot hold a slash at all, so there it goes at once.
"""

import datetime
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_arc._compat import FIT_HOLDS_SLASHES, Fit, fit_container, with_groups_mapped

if TYPE_CHECKING:
    import arviz as az

# The type that `pm.sample` returns: the first with ArviZ 1, and the second before it.
SampleResult: TypeAlias = "xr.DataTree | az.InferenceData"

_SEPARATORS = re.compile(r"[/\\]")  # In a file, they would begin a group.


class WritableFit(Fit):
    """What ``pm.sample`` returns, but written with text for what a file cannot hold."""

    __slots__ = ()

    def to_netcdf(self, *args: object, **kwargs: object) -> object:
        return with_groups_mapped(self, _storable).to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: object, **kwargs: object) -> object:
        return with_groups_mapped(self, _storable).to_zarr(*args, **kwargs)

    def to_datatree(self) -> xr.DataTree:
        """Return a tree that can be written. With ArviZ 0, that is the way to write Zarr 3."""
        return with_groups_mapped(self, _storable).to_datatree()


def writable_fit(groups: Mapping[str, xr.Dataset]) -> SampleResult:
    """Return datasets by group in the type that ``pm.sample`` returns, or if need be a subclass."""
    if not FIT_HOLDS_SLASHES:
        groups = {name: x.rename(_file_names(x)) for name, x in groups.items()}
    is_plain = not any(_file_names(x) or _file_labels(x) for x in groups.values())
    return fit_container(groups, Fit if is_plain else WritableFit)


def _storable(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords(_file_labels(group)).rename(_file_names(group))


def _file_names(group: xr.Dataset) -> dict[str, str]:
    """Return another name for each variable and dim that has a slash."""
    taken = {*group.variables, *group.dims}
    renames = {}
    for name in sorted(filter(_SEPARATORS.search, map(str, taken))):
        new_name = _SEPARATORS.sub("_", name)
        while new_name in taken:
            new_name += "_"
        taken.add(new_name)
        renames[name] = new_name
    return renames


def _file_labels(group: xr.Dataset) -> dict[str, np.ndarray]:
    """Return other labels for each dim whose own are not numbers, plain times or text."""
    replacements = {}
    for dim, labels in group.indexes.items():
        if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufmM":
            continue
        if all(type(x) is datetime.date for x in labels):
            replacements[dim] = pd.to_datetime(labels).to_numpy()
        elif not all(isinstance(x, str) for x in labels):
            spell = str if len(set(map(str, labels))) == len(labels) else repr
            replacements[dim] = np.array([spell(x) for x in labels], dtype=object)
    return replacements
