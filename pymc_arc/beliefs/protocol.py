"""The one interface that policies and the bandit see, whatever the way to hold the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.description import Description, describe_draws
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics
from pymc_arc.beliefs.widening import Widening
from pymc_arc.graphs.program import Compiler
from pymc_arc.graphs.rebuild import Graph, Tensor
from pymc_arc.graphs.symbols import constants_like
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.reward import SIMULATIONS, ExpectedReward

# A tuple of arrays, whose fields only its belief knows. An update makes a new one.
State: TypeAlias = Any
Past: TypeAlias = Callable[[], Rows]  # The whole history, the newest rows included.
Fit: TypeAlias = list[np.ndarray] | None  # Draws of each latent, from the analyst's `idata`.
Weighted: TypeAlias = tuple[np.ndarray, np.ndarray | None]  # Draws, and any weights.
# Continues the graphs of some reward dynamics. It is given them, and returns its own further inputs
# and its outputs. With contexts, the mean and the loadings have a first axis over those.
Sequel: TypeAlias = Callable[[RewardDynamics], Graph]
# Runs both, on a state, any contexts and the sequel's inputs. The contexts have a row for each, and
# the pull is made at the first. It gives the sequel's one output, or None if it cannot.
Fused: TypeAlias = Callable[..., np.ndarray | None]


class Declined(Exception):
    """A way to hold the posterior does not apply to a model. The message says why."""


class Dynamics(NamedTuple):
    """The posterior's parameters and how one pull moves them, as graphs or as arrays.

    Attributes
    ----------
    m, d
        The estimate, (p,), and its uncertainty, a vector or a matrix.
    f
        The expected reward of each arm, (K,).
    mu, sigma_sigma_t
        The predictive mean, (K, p), and covariance, (K, p, p), of the change in m.
    b
        The predictive mean of the change in d, (K, *d.shape).
    """

    m: Any
    d: Any
    f: Any
    mu: Any
    sigma_sigma_t: Any
    b: Any


class RunPulls(NamedTuple):
    """One pull in each run of a simulation."""

    arms: np.ndarray
    values: np.ndarray  # With reveals, a column per arm, which is NaN if it was not shown.
    context: Any
    past: Callable[[int], Rows]  # The whole history of one run.


class Belief(ABC):
    """The posteriors of one problem. It holds no state: methods take and return one.

    Unless a subclass knows better, m is the arms' expected rewards and d their covariance.
    """

    method: str
    # Whether the B and M terms of L, and the curvature of f, add up to nothing without drift.
    first_order_cancels = True
    # Whether `dynamics` holds at every (m, d), and not only near the state that it was given.
    global_dynamics = False
    progressbar = False  # Whether long updates show their progress.
    _reported = 8192  # How many draws a report rests on.

    def __init__(self, rewards: ExpectedReward) -> None:
        self.rewards, self.problem = rewards, rewards.problem
        self.compiler = Compiler(rewards.mode)
        self.derived = Memo(64)  # For graphs that others build from this belief.

    @cached_property
    def density(self) -> Density:
        return Density(self.problem, self.compiler.mode)

    @property
    def batches(self) -> bool:
        """Whether states may carry a leading axis of runs, and ``update_runs`` works."""
        return False

    def require_room(self) -> None:
        """Refuse sizes at which the expected rewards and their dynamics cannot be computed."""
        limits.require(self.problem.arms.count, limits.ARMS_FROM_DRAWS, "arms on this route")

    @abstractmethod
    def explain(self) -> str:
        """What was recognised."""

    def caveats(self) -> list[str]:
        """What else a reader of ``explain`` should know."""
        lines = []
        if self.rewards.graph is None:
            lines.append(
                f"Given the unknowns, the reward is a mean of {SIMULATIONS} simulated outcomes, "
                "whose noise widens `sd` once an arm has a few hundred pulls."
            )
        if ignored := self.problem.ignored:
            lines.append(f"Left out, as no data or reward depends on them: {ignored}.")
        return lines

    @abstractmethod
    def start(self, seed: int, fit: Fit) -> State:
        """The posterior given what the model already observes."""

    @abstractmethod
    def update(self, state: State, rows: Rows, past: Past) -> State:
        """Condition on more rows."""

    def update_one(
        self, state: State, arm: int, context: Context, value: float, past: Past
    ) -> State:
        """Condition on one value of a single scalar outcome."""
        contexts, one = np.array([context], dtype=float), np.ones(1)
        return self.update(state, Rows(np.array([arm]), contexts, (value * one,), one, one), past)

    def update_runs(self, state: State, pulls: RunPulls) -> State:
        """Condition each run on its own pull."""
        raise NotImplementedError

    @abstractmethod
    def rehearse(self, state: State, pull: Rows, forgets: bool) -> None:
        """Run on one pull every program that ``update_one`` or ``update`` may need."""

    @abstractmethod
    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        """Raise the likelihood of everything since ``start`` to the power ``keep``."""

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        """The Kalman prediction step. Both arguments are diagonals, or both are matrices."""
        raise NotImplementedError

    def reward_dynamics(self, state: State, context: Context) -> RewardDynamics:
        """The expected rewards, and what each pull would teach about them."""
        return self.coupled_dynamics(state, [context], 1)[0]

    def fused(self, sequel: Sequel, runs: bool) -> Fused | None:
        """The reward dynamics and their sequel as one program, if they can be."""
        return None

    @abstractmethod
    def coupled_dynamics(
        self, state: State, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        """The same at several contexts, over one z. Only the first ``pulled`` need evidence."""

    @abstractmethod
    def widening(self, state: State) -> Widening:
        """What wider priors would make of the same data, the model's own included."""

    def widened_dynamics(
        self, state: State, power: float, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        """``coupled_dynamics`` under a wider prior, where ``widening`` gives no state."""
        raise NotImplementedError

    @abstractmethod
    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draws of each latent, as decisions see them. With runs, each is a row for every run."""

    def report(
        self, state: State, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        """Draws of each latent for people to read, as accurate as this route can make them."""
        return self.draw(state, count, rng)

    def reward_draws(
        self, state: State, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws of the arms' expected rewards, on a new first axis."""
        found = self.rewards(self.draw(state, count, rng), context)
        return found.reshape(count, *self.runs(state), -1)

    def runs(self, state: State) -> tuple[int, ...]:
        """The leading axis of runs in a state, if it has one."""
        return ()

    def chance_of_more(self, state: State, arm: int, levels: np.ndarray) -> np.ndarray | None:
        """That an arm's expected reward is above each level, if it is independent of the other
        arms' and has a distribution function.
        """
        return None

    def quantile(
        self, state: State, context: Context, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        """A quantile of each arm's expected reward. Here, past the last of 1,000 draws, it
        continues along the line through the upper ones on a normal probability plot.
        """
        draws = self.reward_draws(state, context, 1000, rng)
        if level <= 0.99:
            return np.quantile(draws, level, axis=0)
        near, far = np.quantile(draws, [0.9, 0.99], axis=0)
        return far + (far - near) * (ndtri(level) - ndtri(0.99)) / (ndtri(0.99) - ndtri(0.9))

    def reported_rewards(self, state: State, context: Context, past: Past) -> Weighted:
        """Draws of the expected rewards for people to read. They are the same on every call."""
        count = int(np.clip(40_000_000 // self.problem.arms.count, 40, self._reported))
        return self.rewards(
            self.report(state, count, np.random.default_rng(0), past), context
        ), None

    def reported_means(self, state: State, context: Context, of_draws: np.ndarray) -> np.ndarray:
        """The average of those draws, unless something better is known."""
        return of_draws

    def describe(self, state: State, context: Context, past: Past) -> Description:
        found = describe_draws(*self.reported_rewards(state, context, past))
        return found._replace(mean=self.reported_means(state, context, found.mean))

    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """The present values of m and d."""
        [arms] = self.coupled_dynamics(state, [context], 1)
        return arms.mean, arms.loadings @ arms.loadings.T

    def norm(self, state: State, context: Context) -> np.ndarray | float:
        """The operator norm of d."""
        _, d = self.coordinates(state, context)
        return np.linalg.eigvalsh(d)[..., -1]

    def dynamics(self, state: State, context: Context) -> Dynamics:
        """The dynamics of a pull, as graphs of m and d alone. Here the gains are constants."""
        [arms], count = self.coupled_dynamics(state, [context], 1), self.problem.arms.count
        m, d = gaussian_symbols(count, count)
        return gaussian_dynamics(m, d, m, pt.constant(arms.loadings), pt.constant(arms.evidence))

    def adopt(self, other: "Belief", state: State) -> State:
        """The state of a belief of the same method, for the same model with fewer arms."""
        return state

    @abstractmethod
    def state_from(self, arrays: Sequence[np.ndarray]) -> State | None:
        """The state that arrays from a file make, if they make one."""

    def relaxed(
        self, m: Tensor, d: Tensor, start: State, context: Context, keep: float
    ) -> tuple[Tensor, Tensor]:
        """``forget`` as a graph of m and d. Here they are a Gaussian's mean and covariance."""
        m0, d0 = self.coordinates(start, context)
        first = constants_like(roots.anchor(roots.Rooted(m0, roots.square_root(d0))))
        after, _ = roots.relax(roots.rooted(m, d), first, pt.constant(np.float64(keep)))
        return after.m, after.d


def gaussian_symbols(arms: int, size: int) -> tuple[Tensor, Tensor]:
    limits.require_dense_dynamics(arms, size)
    return pt.tensor("m", shape=(size,)), pt.tensor("d", shape=(size, size))


def gaussian_dynamics(m: Tensor, d: Tensor, f: Tensor, root: Tensor, evidence: Tensor) -> Dynamics:
    """Where d is the covariance of ``root @ z``, it loses just what m gains in variance."""
    covariance = roots.learnt(root, evidence)
    return Dynamics(m, d, f, pt.zeros((f.shape[0], m.shape[0])), covariance, -covariance)


def finite_with_shapes(state: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]) -> bool:
    return [x.shape for x in state] == list(shapes) and all(np.isfinite(x).all() for x in state)
