"""Boltzmann exploration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.policies import temperature
from pymc_arc.policies.choice import masked
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Stationary


@dataclass(frozen=True)
class Boltzmann(Stationary):
    """Choose each arm with probability proportional to exp(f / λ).

    Parameters
    ----------
    temperature : "auto", float or callable
        λ, as for ``ARC``. The default is the posterior sd of the leading arm's expected reward.
    rho : float, optional
        Selects the paper's λ = ρ‖d‖.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.Boltzmann(0.1))
    >>> decision = player.choose()
    """

    temperature: Any = "auto"
    rho: float | None = None

    def __post_init__(self) -> None:
        temperature.check(self.temperature, self.rho)

    def probabilities(self, view: View) -> np.ndarray:
        mean = masked(view.dynamics.mean, view.mask)
        gaps = mean - mean.max(axis=-1, keepdims=True)
        if self.rho is None and isinstance(self.temperature, str):
            width = np.sqrt((view.dynamics.variance * (gaps == 0)).max(axis=-1))
        else:
            width = temperature.value(self.temperature, self.rho, view)
        with np.errstate(over="ignore"):
            weights = np.exp(gaps / np.maximum(width, 1e-300)[..., None])
        return view.paced(weights / weights.sum(axis=-1, keepdims=True))
