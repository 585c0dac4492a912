"""What a policy must provide, and the ``View`` of a decision that it is given."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.model.observations import Context, Rows, RunContexts, as_stack
from pymc_arc.model.values import whole_number
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.pace import Pace
from pymc_arc.policies.restraint import Restraint


class Experience(Protocol):
    """What a bandit has learnt, and how far it has come. The engine's ``Learner`` is one."""

    knowledge: Knowledge  # The posterior, with its drift and its doubt.
    horizon: int | None  # The number of pulls in all, if that is known.
    seed: int  # For the random numbers of estimates.
    has_means: bool  # Whether every expected reward is known to be finite.
    paces_budgets: bool  # Whether budgets are to last for the horizon.

    @property
    def played(self) -> int:
        """The number of pulls learnt."""

    def recent_contexts(self, count: int) -> np.ndarray:
        """Return at most ``count`` of the latest contexts, the oldest first."""

    def recent_inputs(self, count: int) -> np.ndarray:
        """Return the inputs of at most ``count`` of the latest pulls, as rows of the arm table."""

    def short_past(self) -> Rows | None:
        """Return the whole history, if guardrails need it and it is short."""

    def spent(self) -> np.ndarray | float:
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
        Whether each arm may be pulled. One that guardrails or budgets rule out may not.
    round : int
        The number of this pull, from 1. Pending decisions count.
    horizon : int or None
        The number of pulls that the bandit is to make in all, if that is known.
    """

    restraint: Restraint | None = None  # Set by `restrained`, if there are guardrails or budgets.

    def __init__(
        self, experience: Experience, backlog: Backlog, context: Context | RunContexts, mask: Mask
    ) -> None:
        self.experience = experience
        self.backlog = backlog
        # Beliefs that take an axis of runs accept a RunContexts wherever their types say Context.
        self.context: Any = context
        self.mask = mask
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
        """Return ``n`` joint posterior draws of the expected rewards, as (n, arms)."""
        return _read_only(self.rewards(whole_number(n, "n"), self.noise))

    # The rest is for the built-in policies. In a simulation, arrays may have an axis of runs.

    @property
    def knowledge(self) -> Knowledge:
        return self.experience.knowledge

    @property
    def allowed(self) -> np.ndarray:
        """The flags of ``available``, without the cost of a read-only copy."""
        return self.backlog.all_allowed if self.mask is None else self.mask

    def restrained(self, restraint: Restraint | None = None) -> Self:
        """Take the arms that any guardrails and budgets rule out of this view, and return it.

        If that leaves none, the mask stays as it was, so that scores can still be shown.
        """
        if self.experience.knowledge.belief.gauge is not None:
            if restraint is None:
                restraint = Restraint.of(self.experience, self.backlog, self.context, self.mask)
            self.restraint = restraint
            if restraint.allowed.any():
                self.mask = restraint.allowed
        return self

    def for_a_pull(self) -> Self:
        """Restrain this view and return it, or raise ``NoArmError`` if no arm is left."""
        if (restraint := self.restrained().restraint) is not None:
            restraint.require_arm()
        return self

    @property
    def pace(self) -> Pace | None:
        """The rates of use that the choice must keep to, if budgets are to last for the horizon."""
        return None if self.restraint is None else self.restraint.pace

    def paced(self, probability: np.ndarray) -> np.ndarray:
        """Return a policy's probabilities, moved to cheaper arms as far as any budgets need."""
        return probability if self.pace is None else self.pace.kept(probability)

    @cached_property
    def dynamics(self) -> RewardDynamics:
        """The expected rewards, and what each pull would teach about them."""
        self.experience.require_means()
        return self.knowledge.belief.dynamics(
            self.knowledge.state, as_stack(self.context)
        ).present()

    @cached_property
    def noise(self) -> np.random.Generator:
        """The generator for a policy's estimates.

        It is seeded anew for each decision, and alike until that is made, so that ``scores`` shows
        the very numbers that ``choose`` then uses.
        """
        return np.random.default_rng([self.experience.seed, self.round, self.backlog.issued])

    def rewards(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return joint posterior draws of the expected rewards, along the first axis."""
        summaries = self.knowledge.belief.summaries
        return summaries.reward_draws(self.knowledge.state, self.context, count, rng)

    def after(self, count: int, pulls: np.ndarray) -> "View":
        """Return the view after ``count`` more pulls are pending here: ``pulls`` of each arm."""
        later = View(
            self.experience, self.backlog.after(count, pulls, self.context), self.context, self.mask
        )
        if "dynamics" in vars(
            self
        ):  # Pending pulls do not change it, so it need not be made again.
            later.dynamics = self.dynamics
        return later.restrained(self.restraint.after(pulls)) if self.restraint else later


def _read_only(values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values.flags.writeable = False
    return values


class Policy(ABC):
    """The base class of a rule for choosing an arm. Subclass it, and write ``probabilities``.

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
        """Return the chance of choosing each arm.

        Parameters
        ----------
        view : View
            The decision to be made. It has the ``mean``, the ``sd`` and ``draws(n)`` of the arms'
            expected rewards, the flags ``available``, the ``round`` and the ``horizon``.

        Returns
        -------
        array_like
            One probability for each arm, in order. They must add up to 1. What is given to arms
            that are not available goes to the others, in proportion.
        """
