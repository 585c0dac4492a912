"""The one interface that policies and the bandit see, whatever the way to hold the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.factors import Factored
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.beliefs.widening import Widening
from pymc_arc.graphs.kernel import Compiler, is_graph
from pymc_arc.memo import Memo, shared_property, twin
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, Rows
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import ExpectedReward, require_finite

if TYPE_CHECKING:
    from pymc_arc.beliefs.coordinates import Coordinates
    from pymc_arc.beliefs.summaries import Summaries

# A tuple of arrays, whose fields only its belief knows. An update makes a new one.
State: TypeAlias = Any
Past: TypeAlias = Callable[[], Rows]  # The whole history, the newest rows included.
ShortPast: TypeAlias = Callable[[], Rows | None]  # The same, unless it is too long for each round.
Spread: TypeAlias = tuple[list[np.ndarray], np.ndarray | None]  # Draws, and any weights.
Fit: TypeAlias = list[np.ndarray] | None  # Draws of each latent, from the analyst's `idata`.
# Pending pulls at contexts, the latest first: an action, its context, and how many pulls it is.
Waiting: TypeAlias = Iterable[tuple[Any, Context, float]]


class World(NamedTuple):
    """The truth of one simulated run."""

    thetas: list[np.ndarray]  # The first axis of each is the round, or is of length 1.
    processes: Callable[[Sequence[np.ndarray]], list[np.ndarray]]  # At the layout's values.


class Declined(Exception):
    """A way to hold the posterior does not apply to a model. The message says why."""


class MustRelearn(ValueError):
    """Data cannot be taken out of a state, so the history has to be learnt again."""


class Belief(ABC):
    """The posteriors of one problem. It holds no state: methods take and return one."""

    method: str
    coordinates: "Coordinates"  # The paper's m and d, and the dynamics as graphs of those.
    summaries: "Summaries"  # Quantiles, and what else is reported.
    takes_runs = False  # Whether a state may have a leading axis of simulated runs.
    takes_censored = False  # Whether it may be given rows that have sides.
    # Whether a pending pull can be kept as information about the unknowns. If it cannot, then
    # ``pending_information`` measures all such pulls for each decision.
    keeps_information = True
    gauge: Gauge | None = None  # Of any guardrails and budgets.
    progressbar = False  # Whether long updates show their progress.
    # The most candidates that a round in a space may have. Draws make each one dearer.
    candidates = limits.CANDIDATES // 4

    def __init__(self, rewards: ExpectedReward) -> None:
        self.rewards, self.problem = rewards, rewards.problem
        self.compiler = Compiler(rewards.mode)
        self.derived = Memo(64)  # For graphs that others build from this belief.
        self.offers = Memo(2)  # For the candidates of the latest rounds in a space.

    def at(self, rows: np.ndarray) -> Self:
        """Return the same posteriors with other arms, which are rows of inputs.

        It shares this one's graphs, so nothing is compiled again. It serves for decisions and
        reports; all learning is done by the belief that was declared.
        """
        rewards = self.rewards.at(rows)
        found = twin(self, rewards=rewards, problem=rewards.problem, derived=Memo(8), offers=None)
        found._renew()
        found.coordinates = type(self.coordinates)(found)
        found.summaries = type(self.summaries)(found)
        return found

    @abstractmethod
    def _renew(self) -> None:
        """Replace, in a twin, whatever was worked out from the original's arms."""

    @shared_property
    def density(self) -> Density:
        return Density(self.problem, self.compiler.mode)

    @abstractmethod
    def start(self, seed: int, fit: Fit) -> State:
        """Return the posterior given what the model already observes."""

    @abstractmethod
    def condition(self, state: State, rows: Rows, past: Past) -> State:
        """Apply Bayes' rule to more rows."""

    def observe(self, state: State, arm: Any, context: Context, value: Any, past: Past) -> State:
        """Apply Bayes' rule to one pull of a scalar outcome; with runs, to one in each.

        The ``arm`` is an ``Action``, so it may be a row of inputs.
        """
        return self.condition(state, Rows.of_one(arm, context, value), past)

    def revise(self, state: State, new: Rows, old: Rows) -> State:
        """Put some rows in the place of others that were learnt."""
        raise MustRelearn

    def amend(
        self, state: State, arm: int, context: Context, new: float | None, old: float
    ) -> State:
        """Do the same for one pull of a scalar outcome. With no ``new`` value, it is withdrawn."""
        raise MustRelearn

    def require_learnable(self, rows: Rows) -> None:  # noqa: B027 (most can learn any)
        """Refuse rows that the model allows, but that this way to hold its posterior does not."""

    @abstractmethod
    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        """Raise the likelihood of everything since ``start`` to the power ``keep``."""

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        """Take a Kalman prediction step. Both arguments are diagonals, or both are matrices."""
        raise NotImplementedError

    @abstractmethod
    def factors(self, state: State, contexts: Contexts, power: float = 1.0) -> Factored:
        """Return the graph of f at each context, and of what a pull at the first would teach.

        The prior is raised to ``power``, which is 1 wherever ``widening`` gives a state.
        """

    def dynamics(self, state: State, contexts: Contexts) -> RewardDynamics:
        """Evaluate the factors."""
        return self.evaluated(self.factors(state, contexts))

    def evaluated(self, factored: Factored) -> RewardDynamics:
        found = factored[0](*factored[1])
        if not is_graph(found.mean):
            require_finite(found.mean, self.problem)
        return found

    def pending_information(self, state: State, contexts: Contexts, waiting: Waiting) -> np.ndarray:
        """Return rows that tell as much as pending pulls do, in the factors at these contexts."""
        raise NotImplementedError

    @abstractmethod
    def widening(self, state: State) -> Widening:
        """Say what wider priors would make of the same data, the model's own included."""

    @abstractmethod
    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draw each latent. With runs, a draw is a row for every run."""

    def draw_at(
        self, state: State, values: Sequence[np.ndarray], count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw each latent, and then any processes at the rows of the layout's ``values``."""
        return self.draw(state, count, rng)

    @abstractmethod
    def spread(self, state: State, context: Context, past: ShortPast) -> Spread:
        """Return the draws by which a decision judges guardrails and budgets, as ``draw_at`` would.

        They follow from the state and the history, and are as evenly spread as can be.
        """

    def world(
        self,
        state: State,
        thetas: list[np.ndarray],
        values: Callable[[], Iterator[Sequence[np.ndarray]]],
        rng: np.random.Generator,
    ) -> World:
        """Complete true values of the latents. ``values`` yields rows that the run may meet."""
        return World(thetas, lambda values: [])

    @abstractmethod
    def state_from(self, arrays: Sequence[np.ndarray]) -> State | None:
        """Return the state that arrays from a file make, if they make one."""

    def adopt(self, other: "Belief", state: State) -> State:
        """Take over the state of a belief of the same method, whose model has fewer arms."""
        return state

    def require_room(self) -> None:
        """Refuse sizes at which the factors cannot be computed."""
        limits.require(self.problem.arms.count, limits.ARMS_FROM_DRAWS, "arms on this route")

    def rehearsal(self, state: State) -> list[tuple[State, Context]]:
        """Return states and contexts that between them need every graph that later ones may."""
        return [(state, self.problem.usual_context)]

    @abstractmethod
    def rehearse(self, state: State, pull: Rows, forgets: bool) -> None:
        """Run on one pull every program that learning may need, so that it can be compiled."""

    @abstractmethod
    def explain(self) -> str:
        """Say what was recognised."""


def finite_with_shapes(state: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]) -> bool:
    return [x.shape for x in state] == list(shapes) and all(np.isfinite(x).all() for x in state)
