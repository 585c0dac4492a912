"""The one interface that policies and the bandit see, whatever the way to hold the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc.beliefs.outlook import Coupled, Outlook
from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.problem import Context, Problem, Rows
from pymc_arc.model.reward import SIMULATIONS, ExpectedReward

State: TypeAlias = tuple[np.ndarray, ...]  # Never written to: an update makes a new one.
Past: TypeAlias = Callable[[], Rows]  # The whole history, the newest rows included.

INTERVAL = (0.025, 0.975)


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


class Description(NamedTuple):
    """The posterior of each arm's expected reward."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_best: np.ndarray


class Belief(ABC):
    """The posteriors of one problem. It holds no state: methods take and return one."""

    method: str
    # Whether states may carry a leading axis of runs, and `update_runs` works.
    batches = False
    # Whether the B and M terms of L, and the curvature of f, add up to nothing without drift.
    first_order_cancels = True
    # Whether `dynamics` holds at every (m, d), and not only near the state that it was given.
    global_dynamics = False
    progressbar = False  # Whether long updates show their progress.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rewards = ExpectedReward(problem)
        self.derived = Memo(64)  # For graphs that policies build from `dynamics`.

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
    def start(self, seed: int, idata: Any) -> State:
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

    def update_runs(self, state: State, arms: np.ndarray, values: np.ndarray) -> State:
        """Condition each run on its own pull. With reveals, ``values`` has a column per arm."""
        raise NotImplementedError

    @abstractmethod
    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        """Raise the likelihood of everything since ``start`` to the power ``keep``."""

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        """The Kalman prediction step. Both arguments are diagonals, or both are matrices."""
        raise NotImplementedError

    def outlook(self, state: State, context: Context) -> Outlook:
        """The expected rewards, and what each pull would teach about them."""
        return self.outlooks(state, [context], 1)[0]

    @abstractmethod
    def outlooks(self, state: State, contexts: Sequence[Context], pulled: int) -> list[Coupled]:
        """Outlooks at several contexts, over one z. Only the first ``pulled`` need evidence."""

    @abstractmethod
    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draws of each latent, as decisions see them."""

    def report(
        self, state: State, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        """Draws of each latent for people to read, as accurate as this route can make them."""
        return self.draw(state, count, rng)

    def reward_draws(
        self, state: State, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws of the arms' expected rewards, on a new first axis."""
        return self.rewards(self.draw(state, count, rng), context)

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

    def describe(self, state: State, context: Context, past: Past) -> Description:
        count = int(np.clip(40_000_000 // self.problem.arms.count, 40, 8192))
        thetas = self.report(state, count, np.random.default_rng(0), past)
        return describe_draws(self.rewards(thetas, context))

    @abstractmethod
    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """The present values of m and d."""

    def norm(self, state: State, context: Context) -> np.ndarray:
        """The operator norm of d."""
        d = self.coordinates(state, context)[1]
        return np.linalg.eigvalsh(d)[..., -1] if d.ndim == 2 else d.max()

    @abstractmethod
    def dynamics(self, state: State, context: Context) -> Dynamics:
        """The dynamics of a pull, as graphs of m and d alone."""

    def adopt(self, other: "Belief", state: State) -> State:
        """The state of a belief of the same method, for the same model with fewer arms."""
        return state

    @abstractmethod
    def fits(self, state: State) -> bool:
        """Whether arrays from a file make a state of this belief."""

    def relaxed(
        self, m: Tensor, d: Tensor, start: State, context: Context, keep: float
    ) -> tuple[Tensor, Tensor]:
        """``forget`` as a graph of m and d. Here they are a Gaussian's mean and covariance."""
        return relaxed_gaussian(m, d, *self.coordinates(start, context), keep)


def relaxed_gaussian(
    m: Tensor, d: Tensor, m0: np.ndarray, d0: np.ndarray, keep: float
) -> tuple[Tensor, Tensor]:
    """Interpolate precisions. Adding the null space of d0 makes the blend invertible."""
    null = np.eye(len(d0)) - np.linalg.pinv(d0, hermitian=True) @ d0
    gain = pt.linalg.solve(keep * d0 + (1 - keep) * d + null * np.trace(d0), d).T
    return m + (1 - keep) * gain @ (m0 - m), gain @ d0


def finite_with_shapes(state: State, shapes: Sequence[tuple[int, ...]]) -> bool:
    return [x.shape for x in state] == list(shapes) and all(np.isfinite(x).all() for x in state)


def chance_of_best(rewards: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The share of draws in which each arm is the best, with ties split evenly."""
    top = rewards.max(axis=-1, keepdims=True)
    best = rewards >= top - 1e-13 * np.abs(top)
    return np.average(best / best.sum(axis=-1, keepdims=True), axis=0, weights=weights)


def describe_draws(rewards: np.ndarray, weights: np.ndarray | None = None) -> Description:
    mean = np.average(rewards, axis=0, weights=weights)
    sd = np.sqrt(np.average((rewards - mean) ** 2, axis=0, weights=weights))
    lower, upper = np.quantile(rewards, INTERVAL, axis=0, weights=weights, method="inverted_cdf")
    return Description(mean, sd, lower, upper, chance_of_best(rewards, weights))
