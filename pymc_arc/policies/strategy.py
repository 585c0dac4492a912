"""All that bandits and studies ask of a policy, derived from its ``probabilities``."""

from abc import abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.protocol import Belief
from pymc_arc.policies.choice import pick
from pymc_arc.policies.protocol import Policy, View

_STEPS_PER_ARM, _FEWEST_STEPS, _MOST_STEPS = 60, 240, 3000  # Of an allocation.
_REPEATS = 8  # So many answers of a stationary policy average out its own draws.


# An arm, the probability with which it was chosen, and the pull's information if it was measured.
Choice: TypeAlias = tuple[int, float, np.ndarray | None]


class Scores(NamedTuple):
    """By arm. With a frame of contexts, each has a row for every context."""

    expected_reward: np.ndarray
    premium: np.ndarray
    probability: np.ndarray


class Strategy(Policy):
    """The base of the built-in policies. One overrides a method where it has more to say."""

    @property
    def names_best(self) -> bool:
        """Whether it plays to name the best arm, whatever is earned on the way."""
        return False

    @abstractmethod
    def probabilities(self, view: View) -> np.ndarray: ...

    def admit(self, belief: Belief) -> float:
        """Refuse a belief that is too large to decide on. Return the chance to be given to its
        prior being too sure of itself.
        """
        belief.require_room()
        return 0.0

    def scores(self, view: View) -> Scores:
        mean = view.dynamics.mean
        return Scores(mean, np.zeros(mean.shape), self.probabilities(view))

    def choose(self, view: View, rng: np.random.Generator) -> Choice:
        probability = self.probabilities(view)
        return (arm := pick(view, probability, rng)), probability.item(arm), None

    def play(self, view: View, rng: np.random.Generator) -> Any:
        """Return just the arm, or one for each run of a simulation."""
        return pick(view, self.probabilities(view), rng)

    def allocation(self, view: View, count: int) -> np.ndarray:
        """Split many pulls, by a few hundred decisions that each stand for several.

        The steps grow, since the first pulls of an arm teach the most.
        """
        pulls = self.probabilities(view)
        steps = min(count, int(np.clip(_STEPS_PER_ARM * len(pulls), _FEWEST_STEPS, _MOST_STEPS)))
        edges = np.arange(steps + 1) + np.rint((count - steps) * np.linspace(0, 1, steps + 1) ** 2)
        pulls = pulls * edges[1]
        for start, stop in pairwise(edges[1:]):
            # A step's round is taken at random, lest it keep time with a policy's cycle.
            typical = int(start + (stop - start) * view.noise.random())
            pulls = pulls + (stop - start) * self.probabilities(view.after(typical, pulls))
        return pulls / pulls.sum()

    def affordable_allocation(self, view: View, count: int) -> np.ndarray:
        """Return the same within any budgets, or raise ``NoArmError``."""
        if view.restraint is None:
            return self.allocation(view, count)
        view.restraint.require_arm()
        return view.restraint.within_budgets(self.allocation(view, count), count)


class Stationary(Strategy):
    """A policy that looks at the posterior, and not at the round or at what is pending."""

    def allocation(self, view: View, count: int) -> np.ndarray:
        if view.pace is not None:  # What is pending then moves it after all.
            return super().allocation(view, count)
        return np.mean([self.probabilities(view) for _ in range(min(count, _REPEATS))], axis=0)


class UsersPolicy(Strategy):
    """Asks a user's policy, and checks its answer."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def names_best(self) -> bool:
        return isinstance(self._policy, Strategy) and self._policy.names_best

    def admit(self, belief: Belief) -> float:
        policy = self._policy
        return policy.admit(belief) if isinstance(policy, Strategy) else super().admit(belief)

    def probabilities(self, view: View) -> np.ndarray:
        name, available = f"{type(self._policy).__name__}.probabilities", view.available
        found = np.asarray(self._policy.probabilities(view))
        if found.shape != available.shape or found.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must return one number for each of {len(available)} arms, not "
                f"{found.dtype} of shape {found.shape}."
            )
        if not ((found >= 0).all() and abs(found.sum() - 1) <= 1e-6):
            raise ValueError(
                f"{name} must return probabilities that add up to 1; the least is {found.min()}, "
                f"and the sum {found.sum()}."
            )
        if not (found := found.astype(float) * available).any():
            advice = " Guardrails and budgets take arms out of `view.available`; choose from those."
            raise ValueError(
                f"{name} gave every available arm a probability of 0."
                + advice * bool(view.restraint)
            )
        return view.paced(found / found.sum())


def strategy(policy: Any) -> Strategy:
    """Return any policy in the form that bandits use."""
    if not isinstance(policy, Policy):
        raise ValueError(
            f"A policy must be an instance such as ARC(), or of your own Policy; got {policy!r}."
        )
    author = next(x for x in type(policy).__mro__ if "probabilities" in vars(x))
    is_ours = author.__module__.startswith(f"{__package__}.")
    return policy if is_ours and isinstance(policy, Strategy) else UsersPolicy(policy)
