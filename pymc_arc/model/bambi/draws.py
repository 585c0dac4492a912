"""Convert between the draws of Bambi's fits and those of the PyMC model inside it.

Inside, the predictors are centred, and a group effect is ``offset * sigma``. A fit that Bambi hands
out has no offsets, and its intercept is that of the uncentred predictors:

    intercept inside = intercept handed out + means · slopes
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_arc.model.bambi.constants import name_of
from pymc_arc.model.bambi.predictors import centres

if TYPE_CHECKING:
    from bambi.model_components import DistributionalComponent


class DrawConverter:
    """Holds the means that Bambi centres by, and the name of each group effect's sigma."""

    def __init__(self, components: Sequence[DistributionalComponent], centred: bool) -> None:
        # By the name of each intercept, and then of each term that is centred beside it.
        self._means = {
            name_of(component.intercept_term): means
            for component in components
            if (means := centres(component, centred))
        }
        self._sigmas = {
            name_of(effect): f"{name_of(effect)}_{effect.hyperprior_alias.get('sigma', 'sigma')}"
            for component in components
            for effect in component.group_specific_terms.values()
        }

    def imported(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the posterior of a Bambi fit as draws of the PyMC model."""
        offsets = {
            f"{effect}_offset": posterior[effect] / posterior[sigma]
            for effect, sigma in self._sigmas.items()
            if effect in posterior and sigma in posterior
        }
        return self._shifted(posterior.assign(offsets), 1.0)

    def exported(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return draws of the PyMC model as Bambi's ``predict`` takes them, with groups last."""
        groups = [dim for dim in posterior.dims if str(dim).endswith("__factor_dim")]
        return self._shifted(posterior, -1.0).transpose(..., *groups)

    def _shifted(self, posterior: xr.Dataset, sign: float) -> xr.Dataset:
        """Add ``sign * means · slopes`` to each intercept.

        Draws of another model are left as they are, to be refused by name where they are read.
        """
        for name, means in self._means.items():
            intercept = posterior.get(name)
            if intercept is None:
                continue
            if all(_fits(posterior.get(term), intercept, mean) for term, mean in means.items()):
                for term, mean in means.items():
                    slopes = posterior[term].transpose(*intercept.dims, ...).to_numpy()
                    intercept = intercept + sign * slopes.reshape(*intercept.shape, -1) @ mean
                posterior = posterior.assign({name: intercept})
        return posterior


def _fits(slopes: xr.DataArray | None, intercept: xr.DataArray, means: np.ndarray) -> bool:
    """Whether there is a slope for each of the means, beside each draw of the intercept."""
    if slopes is None or not set(intercept.dims) <= set(slopes.dims):
        return False
    return bool(slopes.size == intercept.size * means.size)
