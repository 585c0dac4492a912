"""Translate between the draws of Bambi's fits and those of the PyMC model inside it.

Inside, the predictors are centred and group effects are scaled offsets. The fits that Bambi hands
out have the intercept shifted back and the offsets dropped.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_arc.model.bambi.design import centres
from pymc_arc.model.bambi.places import name_of


def _fits(slopes: xr.DataArray | None, intercept: xr.DataArray, means: np.ndarray) -> bool:
    """Draws that do not fit are left as they are, to be refused by name where they are read."""
    if slopes is None or not set(intercept.dims) <= set(slopes.dims):
        return False
    return bool(slopes.size == intercept.size * means.size)


class Draws:
    """Knows the means that Bambi centres by, and the name of each group effect's sd."""

    def __init__(self, components: Sequence[Any], centred: bool) -> None:
        found = [(x.intercept_term, centres(x, centred)) for x in components]
        self._centres = {name_of(intercept): means for intercept, means in found if means}
        self._scales = {
            name_of(x): f"{name_of(x)}_{x.hyperprior_alias.get('sigma', 'sigma')}"
            for component in components
            for x in component.group_specific_terms.values()
        }

    def _shifted(self, posterior: xr.Dataset, sign: float) -> xr.Dataset:
        for intercept, means in self._centres.items():
            own = posterior.get(intercept)
            if own is not None and all(_fits(posterior.get(x), own, y) for x, y in means.items()):
                for name, mean in means.items():
                    slopes = posterior[name].transpose(*own.dims, ...).to_numpy()
                    own = own + sign * slopes.reshape(*own.shape, -1) @ mean
                posterior = posterior.assign({intercept: own})
        return posterior

    def imported(self, posterior: xr.Dataset) -> xr.Dataset:
        offsets = {
            f"{effect}_offset": posterior[effect] / posterior[scale]
            for effect, scale in self._scales.items()
            if effect in posterior and scale in posterior
        }
        return self._shifted(posterior.assign(offsets), 1.0)

    def exported(self, posterior: xr.Dataset) -> xr.Dataset:
        groups = [x for x in posterior.dims if str(x).endswith("__factor_dim")]
        return self._shifted(posterior, -1.0).transpose(..., *groups)
