"""What a policy provides, and what it may look at."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.model.observations import Rows, alone
from pymc_arc.model.values import whole_number
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.pace import Pace
from pymc_arc.policies.restraint import Restraint


class Experience(Protocol):
    """What a bandit has learnt, and how far it has come."""

    knowledge: Knowledge
    horizon: int | None
    seed: int
    has_means: bool  # Whether every expected reward is known to be finite.
    paces: bool  # Whether budgets are to last for the horizon.

    @property
    def played(self) -> int:
        """The number of pulls learnt."""

    def recent_contexts(self, count: int) -> np.ndarray:
        """Return at most so many of the latest contexts, the oldest first."""

    def recent_inputs(self, count: int) -> np.ndarray:
        """Return the inputs of at most so many of the latest pulls, as rows of the arm table."""

    def short_past(self) -> Rows | None:
        """Return the whole history, if guardrails need it and it is short."""

    def spent(self) -> Any:
        """Return what the pulls learnt have used of each budget."""

    def require_means(self) -> None:
        """Refuse if some expected reward is not finite."""


class View:
    """What a policy sees of one decision. Arrays are read-only, and in the order of the arms.

    Attributes
    ----------
    mean, sd : ndarray
        The posterior mean and sd of each arm's expected reward, at the decision's context.
    available : ndarray of bool
        Those that guardrails and budgets rule out are not available.
    round : int
        The number of this pull, from 1. Pending decisions count.
    horizon : int or None
    """

    restraint: Restraint | None = None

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

    def restrained(self, restraint: Restraint | None = None) -> "View":
        """Take out the arms that guardrails and budgets rule out, if there are any. Returns self.

        If that leaves none, the mask stays as it was, so that scores can still be shown.
        """
        if self.experience.knowledge.belief.gauge is not None:
            given = self.experience, self.backlog, self.context, self.mask
            self.restraint = restraint = restraint or Restraint.of(*given)
            self.mask = restraint.allowed if restraint.allowed.any() else self.mask
        return self

    def for_a_pull(self) -> "View":
        """Return the same restrained, or raise ``NoArmError``."""
        if (restraint := self.restrained().restraint) is not None:
            restraint.require_arm()
        return self

    @property
    def pace(self) -> Pace | None:
        return None if self.restraint is None else self.restraint.pace

    def paced(self, probability: np.ndarray) -> np.ndarray:
        """Return probabilities that no scores are behind, moved as far as any budgets need."""
        return probability if self.pace is None else self.pace.kept(probability)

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
        return later.restrained(self.restraint.after(pulls)) if self.restraint else later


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
