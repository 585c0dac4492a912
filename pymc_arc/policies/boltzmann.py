"""Boltzmann exploration, which draws an arm from the softmax of the expected rewards."""

from dataclasses import dataclass

import numpy as np

from pymc_arc.floats import TINY
from pymc_arc.policies import temperature
from pymc_arc.policies.choice import masked
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Stationary
from pymc_arc.policies.temperature import Temperature


@dataclass(frozen=True)
class Boltzmann(Stationary):
    """Choose each arm with probability proportional to exp(f / λ), where f is its expected reward.

    Parameters
    ----------
    temperature : "auto", float or callable, default "auto"
        λ, in units of reward. A callable takes the PyTensor variables ``(m, d)``, as for ``ARC``.
        The default is the posterior sd of the leading arm's expected reward.
    rho : float, optional
        Use the ARC paper's λ = ρ‖d‖ in place of ``temperature``.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.Boltzmann(0.1))
    >>> player.update("a", 1)
    >>> player.scores()["probability"].round(2).tolist()
    [0.73, 0.14, 0.14]
    """

    temperature: Temperature = "auto"
    rho: float | None = None

    def __post_init__(self) -> None:
        temperature.check(self.temperature, self.rho)

    def probabilities(self, view: View) -> np.ndarray:
        mean = masked(view.dynamics.mean, view.mask)
        gaps = mean - mean.max(axis=-1, keepdims=True)
        if temperature.is_default(self.temperature, self.rho):  # Of tied leaders, the largest sd.
            width = np.sqrt((view.dynamics.variance * (gaps == 0)).max(axis=-1))
        else:
            width = temperature.value(self.temperature, self.rho, view)
        with np.errstate(over="ignore"):
            weights = np.exp(gaps / np.maximum(width, TINY)[..., None])
        return view.paced(weights / weights.sum(axis=-1, keepdims=True))
