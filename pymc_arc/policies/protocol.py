"""What a policy of your own provides, and what it may look at."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pymc_arc.model.values import whole_number
from pymc_arc.policies.round import Round


class View:
    """What a policy sees of one decision. Arrays are read-only, and in the order of the arms.

    Attributes
    ----------
    mean, sd : ndarray
        The posterior mean and sd of each arm's expected reward, at the decision's context.
    available : ndarray of bool
    round : int
        The number of this pull, from 1. Pending decisions count.
    horizon : int or None
    """

    def __init__(self, now: Round) -> None:
        self._now = now

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        arms = self._now.reward_dynamics()
        return _read_only(arms.mean), _read_only(np.sqrt(arms.variance))

    @cached_property
    def _noise(self) -> np.random.Generator:
        return self._now.noise()

    @property
    def mean(self) -> np.ndarray:
        return self._moments[0]

    @property
    def sd(self) -> np.ndarray:
        return self._moments[1]

    @property
    def available(self) -> np.ndarray:
        now = self._now
        every = np.ones(now.belief.problem.arms.count, bool)
        return _read_only(every if now.available is None else now.available)

    @property
    def round(self) -> int:
        return self._now.played + 1

    @property
    def horizon(self) -> int | None:
        return self._now.horizon

    def draws(self, n: int) -> np.ndarray:
        """``n`` joint posterior draws of the expected rewards, as (n, arms)."""
        now, n = self._now, whole_number(n, "n")
        return _read_only(now.belief.reward_draws(now.state, now.context, n, self._noise))


def _read_only(values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values.flags.writeable = False
    return values


class Policy(ABC):
    """A rule for choosing. Subclass it, and write ``probabilities``.

    A policy should hold settings but no state: bandits may share one, and may ask it about
    decisions that they do not make.

    Examples
    --------
    >>> class Greedy(arc.Policy):
    ...     def probabilities(self, view):
    ...         leads = view.mean == view.mean[view.available].max()
    ...         return leads / leads.sum()
    >>> arc.Bandit(model, "arm", outcome="y", policy=Greedy()).choose(available=["b"]).arm
    'b'
    """

    @abstractmethod
    def probabilities(self, view: View) -> ArrayLike:
        """The chance of choosing each arm. They must add up to 1.

        What is given to unavailable arms goes to the others, in proportion.
        """
