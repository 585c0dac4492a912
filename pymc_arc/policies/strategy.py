"""The full interface that bandits and studies use, derived from a policy's ``probabilities``.

A ``Policy`` is what a user writes, and has just that one method. A ``Strategy`` is a policy that
can also choose, score and allocate. The built-in policies are strategies, and ``strategy`` wraps
any other policy as one.
"""

from abc import abstractmethod
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.protocol import Belief
from pymc_arc.policies.choice import pick
from pymc_arc.policies.protocol import Policy, View

# An allocation is made by this many decisions for each arm, within the two bounds. More of them
# give finer shares and take longer. They are round numbers.
_STEPS_PER_ARM = 60
FEWEST_STEPS = 240
_MOST_STEPS = 3000
_REPEATS = 8  # A stationary policy's allocation averages this many answers, to lessen their noise.
_SUM_TOLERANCE = 1e-6  # A user's probabilities may miss 1 by this much, as float32 ones do.

# An arm's position, the probability with which it was chosen, and the information that the pull is
# expected to bring, if that was measured.
ChosenArm: TypeAlias = tuple[int, float, np.ndarray | None]


class Scores(NamedTuple):
    """A policy's numbers for each arm. With a frame of contexts, each has a row for every context.

    Attributes
    ----------
    expected_reward : ndarray
        The posterior mean of the reward, f.
    premium : ndarray
        What the policy adds to f to make its score.
    probability : ndarray
        The chance that the policy chooses the arm.
    """

    expected_reward: np.ndarray
    premium: np.ndarray
    probability: np.ndarray


class Strategy(Policy):
    """The base of the built-in policies. Each overrides a method where it can do better."""

    @property
    def names_best(self) -> bool:
        """Whether the policy plays to name the best arm, whatever is earned on the way."""
        return False

    @abstractmethod
    def probabilities(self, view: View) -> np.ndarray:
        """Return the chance of choosing each arm, which is used as it is.

        So it must be 0 for an arm that is not available, and keep to the pace of any budgets, as
        ``choice.best`` and ``view.paced`` do. With runs, the arms are on the last axis.
        """

    def admit(self, belief: Belief) -> float:
        """Refuse a belief that the policy cannot decide on, and return the policy's doubt.

        The doubt is the chance that it gives to the prior being too sure of itself.
        """
        belief.require_room()
        return 0.0

    def scores(self, view: View) -> Scores:
        mean = view.dynamics.mean
        return Scores(mean, np.zeros(mean.shape), self.probabilities(view))

    def choose(self, view: View, rng: np.random.Generator) -> ChosenArm:
        """Draw the arm of a bandit's decision."""
        probability = self.probabilities(view)
        arm = pick(view, probability, rng)
        assert isinstance(arm, int)
        return arm, probability.item(arm), None

    def play(self, view: View, rng: np.random.Generator) -> int | np.ndarray:
        """Draw an arm in a simulation, which needs no probability. With runs, draw one for each."""
        return pick(view, self.probabilities(view), rng)

    def allocation(self, view: View, count: int) -> np.ndarray:
        """Return each arm's share of the next ``count`` pulls, if no outcome comes back meanwhile.

        The pulls are split in steps. Each is one decision that stands for several, with the pulls
        of the earlier steps pending. The steps grow, since the first pulls of an arm teach the
        most.
        """
        first = self.probabilities(view)
        steps = min(count, int(np.clip(_STEPS_PER_ARM * len(first), FEWEST_STEPS, _MOST_STEPS)))
        edges = np.arange(steps + 1) + np.rint((count - steps) * np.linspace(0, 1, steps + 1) ** 2)
        pulls = first * edges[1]
        for start, stop in pairwise(edges[1:]):
            # A step's round is taken at random, so that it cannot keep time with a policy's cycle.
            typical = int(start + (stop - start) * view.noise.random())
            pulls = pulls + (stop - start) * self.probabilities(view.after(typical, pulls))
        return pulls / pulls.sum()

    def affordable_allocation(self, view: View, count: int) -> np.ndarray:
        """Return an allocation that any budgets can pay for, or raise ``NoArmError``."""
        if view.restraint is None:
            return self.allocation(view, count)
        view.restraint.require_arm()
        return view.restraint.within_budgets(self.allocation(view, count), count)


class Stationary(Strategy):
    """A policy that looks at the posterior, and not at the round or at what is pending."""

    def allocation(self, view: View, count: int) -> np.ndarray:
        if view.pace is not None:  # Pending pulls use up the budgets, so they count after all.
            return super().allocation(view, count)
        return np.mean([self.probabilities(view) for _ in range(min(count, _REPEATS))], axis=0)


class UsersPolicy(Strategy):
    """A user's own policy as a strategy. Its answers are checked, masked and kept to budgets."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def names_best(self) -> bool:
        return isinstance(self._policy, Strategy) and self._policy.names_best

    def admit(self, belief: Belief) -> float:
        policy = self._policy
        return policy.admit(belief) if isinstance(policy, Strategy) else super().admit(belief)

    def probabilities(self, view: View) -> np.ndarray:
        name = f"{type(self._policy).__name__}.probabilities"
        available = view.available
        answer = np.asarray(self._policy.probabilities(view))
        if answer.shape != available.shape or answer.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must return one number for each of {len(available)} arms, not "
                f"{answer.dtype} of shape {answer.shape}."
            )
        if not ((answer >= 0).all() and abs(answer.sum() - 1) <= _SUM_TOLERANCE):
            raise ValueError(
                f"{name} must return probabilities that add up to 1; the least is {answer.min()}, "
                f"and the sum {answer.sum()}."
            )
        weights = answer.astype(float) * available
        if not weights.any():
            message = f"{name} gave every available arm a probability of 0."
            if view.restraint is not None:
                message += (
                    " Guardrails and budgets take arms out of `view.available`; choose from those."
                )
            raise ValueError(message)
        return view.paced(weights / weights.sum())


def strategy(policy: object) -> Strategy:
    """Return any policy as a ``Strategy``.

    A subclass of a built-in policy that overrides ``probabilities`` is wrapped too, as the methods
    that it inherits would not all call the override.
    """
    if not isinstance(policy, Policy):
        raise ValueError(
            f"A policy must be an instance such as ARC(), or of your own Policy; got {policy!r}."
        )
    defining_class = next(x for x in type(policy).__mro__ if "probabilities" in vars(x))
    is_built_in = defining_class.__module__.startswith(f"{__package__}.")
    return policy if is_built_in and isinstance(policy, Strategy) else UsersPolicy(policy)
