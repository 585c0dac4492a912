"""Boltzmann exploration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.policies import temperature
from pymc_arc.policies.choice import masked, softmax
from pymc_arc.policies.round import Round
from pymc_arc.policies.scoring import Scores, Scoring


@dataclass(frozen=True)
class Boltzmann(Scoring):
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

    _minds_the_round = False

    def __post_init__(self) -> None:
        temperature.check(self.temperature, self.rho)

    def _scores(self, now: Round) -> Scores:
        arms, available = now.reward_dynamics(), now.available
        mean = arms.mean
        if self.rho is None and isinstance(self.temperature, str):
            allowed = masked(mean, available)
            leads = allowed == allowed.max(axis=-1, keepdims=True)
            width = np.sqrt((arms.variance * leads).max(axis=-1))
        else:
            width = temperature.value(self.temperature, self.rho, now, mean.shape[:-1])
        return Scores(mean, np.zeros(mean.shape), softmax(mean, width, available))
