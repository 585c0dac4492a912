"""The interface through which policies and the bandit use a posterior, however it is held.

A *belief* is one way, or *route*, to hold the posteriors of one problem. A *state* is one such
posterior, as a tuple of arrays. In a simulation of many *runs* at once, each of those arrays has a
leading axis of runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.factors import Factored
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.beliefs.widening import Widening
from pymc_arc.graphs.kernel import Compiler, is_graph
from pymc_arc.memo import Memo, shared_property, twin
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Action, Context, Contexts, Rows
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import ExpectedReward, require_finite

if TYPE_CHECKING:
    from pymc_arc.beliefs.coordinates import Coordinates
    from pymc_arc.beliefs.summaries import Summaries

# Only its belief knows what a state's arrays mean. An update makes a new state.
State: TypeAlias = tuple[np.ndarray, ...]
StateT = TypeVar("StateT", bound=State)  # The kind of state that one belief has.
BeliefT = TypeVar("BeliefT", bound="Belief")

Past: TypeAlias = Callable[[], Rows]  # Gives the whole history, the newest rows included.
# Gives the whole history, or None if that is too long to go through in every round.
ShortPast: TypeAlias = Callable[[], Rows | None]
# Draws of each latent, and their weights, or None if those are equal.
Spread: TypeAlias = tuple[list[np.ndarray], np.ndarray | None]
Fit: TypeAlias = list[np.ndarray] | None  # Draws of each latent, from the analyst's `idata`.
# Pending pulls at contexts, the latest first: an action, its context, and how many pulls it is.
Waiting: TypeAlias = Iterable[tuple[Action, Context, float]]


class World(NamedTuple):
    """The true values of the unknowns in one simulated run."""

    thetas: list[np.ndarray]  # For each latent, (rounds, *shape), or (1, *shape) if it is fixed.
    # From values of the layout's inputs to each Gaussian process at those rows.
    processes: Callable[[Sequence[np.ndarray]], list[np.ndarray]]


class Declined(Exception):
    """A way to hold the posterior does not apply to a model. The message says why."""


class MustRelearn(ValueError):
    """Data cannot be taken out of a state, so the history has to be learnt again."""


class Belief(ABC, Generic[StateT]):
    """A way to hold one problem's posteriors. It keeps no state: methods take and return one."""

    method: str  # The name of the route, as ``Bandit.method`` reports it.
    coordinates: "Coordinates"  # The paper's m and d, and the dynamics as graphs of those.
    summaries: "Summaries"  # Quantiles, and what else is reported.
    takes_runs = False  # Whether a state may have a leading axis of simulated runs.
    takes_censored = False  # Whether it may be given censored rows.
    # Whether a pending pull can be kept as information about the unknowns. If it cannot, then
    # ``pending_information`` measures all such pulls for each decision.
    keeps_information = True
    gauge: Gauge | None = None  # Evaluates the guardrails and budgets, if there are any.
    progressbar = False  # Whether long updates show their progress.
    # The most candidates that a round in a space may have. Draws make each one dearer.
    candidates = limits.CANDIDATES // 4

    def __init__(self, rewards: ExpectedReward) -> None:
        self.rewards = rewards
        self.problem = rewards.problem
        self.compiler = Compiler(rewards.mode)
        self.derived = Memo(64)  # For graphs that others build from this belief.
        self.offers = Memo(2)  # For the candidates of the latest rounds in a space.

    def at(self, rows: np.ndarray) -> Self:
        """Return the same posteriors with other arms, which are rows of inputs.

        It shares this one's graphs, so nothing is compiled again. It serves for decisions and
        reports; all learning is done by the belief that was declared.
        """
        rewards = self.rewards.at(rows)
        other = twin(self, rewards=rewards, problem=rewards.problem, derived=Memo(8), offers=None)
        other._renew()
        other.coordinates = type(self.coordinates)(other)
        other.summaries = type(self.summaries)(other)
        return other

    @abstractmethod
    def _renew(self) -> None:
        """In a copy made by ``at``, replace whatever was worked out from the original's arms."""

    @shared_property
    def density(self) -> Density:
        return Density(self.problem, self.compiler.mode)

    @abstractmethod
    def start(self, seed: int, fit: Fit) -> StateT:
        """Return the posterior given what the model already observes."""

    @abstractmethod
    def condition(self, state: StateT, rows: Rows, past: Past) -> StateT:
        """Apply Bayes' rule to more rows."""

    def observe(
        self, state: StateT, arm: Action, context: Context, value: float, past: Past
    ) -> StateT:
        """Apply Bayes' rule to one pull of a scalar outcome.

        A belief that ``takes_runs`` also accepts an arm, a context and a value for each run.
        """
        return self.condition(state, Rows.of_one(arm, context, value), past)

    def revise(self, state: StateT, new: Rows, old: Rows) -> StateT:
        """Replace rows that were learnt by new ones, or raise ``MustRelearn``."""
        raise MustRelearn

    def amend(
        self, state: StateT, arm: int, context: Context, new: float | None, old: float
    ) -> StateT:
        """Replace the value of one pull of a scalar outcome, or raise ``MustRelearn``.

        With no ``new`` value, the pull is withdrawn.
        """
        raise MustRelearn

    def require_learnable(self, rows: Rows) -> None:
        """Refuse rows that the model allows, but that this way to hold its posterior does not."""

    @abstractmethod
    def forget(self, state: StateT, start: StateT, keep: float, past: Past) -> StateT:
        """Raise the likelihood of everything since ``start`` to the power ``keep``."""

    def diffuse(self, state: StateT, transition: np.ndarray, noise: np.ndarray) -> StateT:
        """Take a Kalman prediction step. The transition and the noise's covariance are both
        diagonals, (p,), or both matrices, (p, p).
        """
        raise NotImplementedError

    @abstractmethod
    def factors(self, state: StateT, contexts: Contexts, power: float = 1.0) -> Factored:
        """Return the graph of f at each context, and of what a pull at the first would teach.

        The prior is raised to ``power``, which is 1 wherever ``widening`` gives a state.
        """

    def dynamics(self, state: StateT, contexts: Contexts) -> RewardDynamics:
        """Return f at each context, and what a pull at the first would teach."""
        return self.evaluated(self.factors(state, contexts))

    def evaluated(self, factored: Factored) -> RewardDynamics:
        """Run a graph of the factors on its inputs, and refuse an f that is not finite."""
        graph, values = factored
        arms = graph(*values)
        if not is_graph(arms.mean):
            require_finite(arms.mean, self.problem)
        return arms

    def pending_information(
        self, state: StateT, contexts: Contexts, waiting: Waiting
    ) -> np.ndarray:
        """Return rows of evidence that tell as much as the pending pulls do, about the z of the
        factors at these contexts.
        """
        raise NotImplementedError

    @abstractmethod
    def widening(self, state: StateT) -> Widening:
        """Say what wider priors would make of the same data, the model's own included."""

    @abstractmethod
    def draw(self, state: StateT, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draw each latent, as (count, *shape). With runs, each draw has a row for every run."""

    def draw_at(
        self, state: StateT, values: Sequence[np.ndarray], count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw each latent, and then any processes at the rows of the layout's ``values``."""
        return self.draw(state, count, rng)

    @abstractmethod
    def spread(self, state: StateT, context: Context, past: ShortPast) -> Spread:
        """Return the draws by which a decision judges guardrails and budgets, as ``draw_at`` would.

        They follow from the state and the history, and are as evenly spread as can be.
        """

    def world(
        self,
        state: StateT,
        thetas: list[np.ndarray],
        values: Callable[[], Iterator[Sequence[np.ndarray]]],
        rng: np.random.Generator,
    ) -> World:
        """Return a run's truth: the given latents, with any processes drawn to go with them.

        ``values`` yields the layout's inputs at rows that the run may meet.
        """
        return World(thetas, lambda values: [])

    @abstractmethod
    def state_from(self, arrays: Sequence[np.ndarray]) -> StateT | None:
        """Return stored arrays as a state, or None if they are not a valid one."""

    def adopt(self, other: "Belief", state: StateT) -> StateT:
        """Take over the state of a belief of the same method, whose model has fewer arms."""
        return state

    def require_room(self) -> None:
        """Refuse sizes at which the factors cannot be computed."""
        limits.require(self.problem.arms.count, limits.ARMS_FROM_DRAWS, "arms on this route")

    def rehearsal(self, state: StateT) -> list[tuple[StateT, Context]]:
        """Return states and contexts that between them need every graph that later ones may."""
        return [(state, self.problem.usual_context)]

    @abstractmethod
    def rehearse(self, state: StateT, pull: Rows, forgets: bool) -> None:
        """Run on one pull every program that learning may need, so that it can be compiled."""

    @abstractmethod
    def explain(self) -> str:
        """Say what was recognised in the model, and how its posterior is held."""


def finite_with_shapes(state: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]) -> bool:
    """Return whether some arrays have exactly these shapes, and hold only finite numbers."""
    return [x.shape for x in state] == list(shapes) and all(np.isfinite(x).all() for x in state)
