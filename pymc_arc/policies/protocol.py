"""What a policy provides, and what it may look at."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.model.observations import alone
from pymc_arc.model.values import whole_number
from pymc_arc.policies.backlog import Backlog, Mask


class Experience(Protocol):
    """What a bandit has learnt, and how far it has come."""

    knowledge: Knowledge
    horizon: int | None
    seed: int
    has_means: bool  # Whether every expected reward is known to be finite.

    @property
    def played(self) -> int:
        """The number of pulls learnt."""

    def recent_contexts(self, count: int) -> np.ndarray:
        """Return at most so many of the latest contexts, the oldest first."""

    def recent_inputs(self, count: int) -> np.ndarray:
        """Return the inputs of at most so many of the latest pulls, as rows of the arm table."""

    def require_means(self) -> None:
        """Refuse if some expected reward is not finite."""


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

    def __init__(self, experience: Experience, backlog: Backlog, context: Any, mask: Mask) -> None:
        self.experience, self.backlog, self.context, self.mask = experience, backlog, context, mask
        self.played = experience.played + backlog.count

    @property
    def mean(self) -> np.ndarray:
        return _read_only(self.dynamics.mean)

    @property
    def sd(self) -> np.ndarray:
        self.experience.require_means()
        return _read_only(self.knowledge.belief.summaries.sd(self.knowledge.state, self.context))

    @property
    def available(self) -> np.ndarray:
        return _read_only(self.allowed)

    @property
    def round(self) -> int:
        return self.played + 1

    @property
    def horizon(self) -> int | None:
        return self.experience.horizon

    def draws(self, n: int) -> np.ndarray:
        """``n`` joint posterior draws of the expected rewards, as (n, arms)."""
        return _read_only(self.rewards(whole_number(n, "n"), self.noise))

    # The rest is for the built-in policies. In a simulation, arrays may have an axis of runs.

    @property
    def knowledge(self) -> Knowledge:
        return self.experience.knowledge

    @property
    def allowed(self) -> np.ndarray:
        return self.backlog.every if self.mask is None else self.mask

    @cached_property
    def dynamics(self) -> RewardDynamics:
        """The expected rewards, and what each pull would teach about them."""
        self.experience.require_means()
        return self.knowledge.belief.dynamics(self.knowledge.state, alone(self.context)).present()

    @cached_property
    def noise(self) -> np.random.Generator:
        """Random numbers for estimates. They are new for each decision, and fixed until it is
        made, so that ``scores`` shows the very numbers that ``choose`` then uses.
        """
        return np.random.default_rng([self.experience.seed, self.round, self.backlog.issued])

    def rewards(self, count: int, rng: np.random.Generator) -> np.ndarray:
        summaries = self.knowledge.belief.summaries
        return summaries.reward_draws(self.knowledge.state, self.context, count, rng)

    def after(self, count: int, pulls: np.ndarray) -> "View":
        """Return the view after ``count`` more such decisions, so many of them for each arm."""
        later = View(
            self.experience, self.backlog.after(count, pulls, self.context), self.context, self.mask
        )
        if "dynamics" in vars(self):
            later.dynamics = self.dynamics
        return later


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
