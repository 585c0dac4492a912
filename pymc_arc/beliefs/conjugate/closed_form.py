"""A conjugate posterior whose f has a formula or a one-dimensional rule."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc import limits
from pymc_arc.beliefs.conjugate.belief import Conjugate
from pymc_arc.beliefs.conjugate.coupled import CoupledView
from pymc_arc.beliefs.conjugate.normal_inverse_gamma import VARIANCE_FLOOR
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.separate import SeparateView
from pymc_arc.beliefs.description import INTERVAL, Description, chance_of_best
from pymc_arc.beliefs.protocol import (
    Declined,
    Dynamics,
    Fused,
    Past,
    RunPulls,
    Sequel,
    State,
    Weighted,
)
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics, Separate
from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import NoRule
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import Tensor, substitute
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import Averaging, ExpectedReward


class ClosedForm(Conjugate):
    """Raises ``NoRule`` if f has no formula and no one-dimensional rule."""

    global_dynamics = True

    def __init__(self, rewards: ExpectedReward, drift: str | None) -> None:
        super().__init__(rewards, drift)
        blocks = self.product.blocks
        self.predictive = PredictiveReward(rewards, self.product, self.terms, self._example)
        self._gaussian, self.affine = all(x.gaussian for x in blocks), self.predictive.affine
        self.first_order_cancels = self.affine or self._gaussian
        scalar = [term.shape for term in self.terms] == [()]
        self._may_batch = self.affine and scalar and len(blocks) == 1

    @property
    def batches(self) -> bool:
        if self.problem.context_width:
            return self._may_batch and bool(self.affine_columns.all()) and self._coupled.fuses
        dense = self._may_batch and self.product.blocks[0].dense
        return not self.problem.arms.shown if dense else self._may_batch and bool(self._separate)

    @cached_property
    def _coupled(self) -> CoupledView:
        affine = self.affine_columns & self.affine
        return CoupledView(self.predictive, self.designs, affine, self.compiler.mode)

    @cached_property
    def _separate(self) -> SeparateView | None:
        with suppress(Declined):
            return SeparateView(self.predictive, self._example, self.compiler.mode)
        return None

    @cached_property
    def _view(self) -> SeparateView | CoupledView:
        return self._separate or self._coupled

    def require_room(self) -> None:
        self._view  # noqa: B018 (it checks its own limits)

    def reward_dynamics(self, state: State, context: Context) -> RewardDynamics:
        return self._view(state, context)

    def fused(self, sequel: Sequel, runs: bool) -> Fused | None:
        return self._view.fused(sequel, runs) if self._view.fuses else None

    def coupled_dynamics(
        self, state: State, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        return [self._coupled(state, context) for context in contexts]

    @cached_property
    def _pull_in_each_run(self) -> Program:
        reveals, varies = bool(self.problem.arms.shown), bool(self.problem.context_width)
        graph = self.product.pull_in_each_run(self._example, reveals, varies)
        return Program(*graph, self.compiler.mode)

    def update_runs(self, state: State, pulls: RunPulls) -> State:
        seen = [pulls.values] if self.problem.arms.shown else [pulls.arms, pulls.values]
        design = self._design_inputs.at(pulls.context) if pulls.context else self._example_inputs
        return tuple(self._pull_in_each_run(*state, *seen, *design))

    def reward_draws(
        self, state: State, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        if not self.affine or not (self.product.blocks[0].dense or self._separate):
            return super().reward_draws(state, context, count, rng)
        ms = [block.sample(own, count, rng) for block, own in self.product.parts(state)]
        return self._view.rewards(np.concatenate(ms, axis=-1) if ms[1:] else ms[0], context)

    def chance_of_more(self, state: State, arm: int, levels: np.ndarray) -> np.ndarray | None:
        view = self._separate
        return view.chance_of_more(state, arm, levels) if view and view.is_monotone else None

    def _exact_quantile(self, state: State, context: Context, level: float) -> np.ndarray | None:
        if self.affine and self._gaussian:
            found = self.reward_dynamics(state, context)
            return found.mean + np.sqrt(found.variance) * ndtri(level)
        if self._separate and self._separate.is_monotone:
            return self._separate.quantile(state, level)
        return None

    def quantile(
        self, state: State, context: Context, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        exact = self._exact_quantile(state, context, level)
        return super().quantile(state, context, level, rng) if exact is None else exact

    @cached_property
    def _uncapped(self) -> Interpreter:
        """The view's graph, without the cap that decisions put on an unknown variance."""
        inputs, outputs = self._view.graph()
        return Interpreter(inputs, substitute(outputs, {VARIANCE_FLOOR: pt.constant(1e-250)}))

    def _sd(self, state: State, context: Context) -> np.ndarray:
        f, spread, learning = self._uncapped(*state, *self._view.inputs(context))
        variance = (Separate if self._separate else Coupled)(f, spread, learning).variance
        return np.where(variance < 1e200, np.sqrt(variance), np.inf)

    def _reported_in_parts(self, state: State, context: Context) -> Iterator[np.ndarray]:
        count = int(np.clip(2_000_000 // self.problem.arms.count, 2, 2000))
        rng = np.random.default_rng(0)
        return (self.reward_draws(state, context, count, rng) for _ in range(10))

    def reported_rewards(self, state: State, context: Context, past: Past) -> Weighted:
        if not self.affine:
            return super().reported_rewards(state, context, past)
        return np.concatenate([*self._reported_in_parts(state, context)]), None

    def describe(self, state: State, context: Context, past: Past) -> Description:
        if not self.affine:
            return super().describe(state, context, past)
        lower, upper = (self._exact_quantile(state, context, level) for level in INTERVAL)
        if lower is None or upper is None:
            return super().describe(state, context, past)._replace(sd=self._sd(state, context))
        chances = [*map(chance_of_best, self._reported_in_parts(state, context))]
        mean = self.reward_dynamics(state, context).mean
        return Description(mean, self._sd(state, context), lower, upper, np.mean(chances, axis=0))

    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        return self.product.coordinates(state)

    @cached_property
    def _unseen_norm(self) -> float | None:
        """A Gaussian prior's norm, if it is reached in a direction that no pull informs."""
        [block, *others] = self.product.blocks
        if others or not (block.dense and block.gaussian):
            return None
        if self.problem.context_width or self._existing or self._drifts:
            return None
        values, vectors = np.linalg.eigh(block.prior.d)
        widest = vectors[:, values >= values[-1] * (1 - 1e-13)]
        seen = block.shown(self._example, self.problem.arms).rows.reshape(-1, len(values))
        hidden = np.linalg.matrix_rank(seen @ widest, 1e-13 * np.abs(seen).max()) < widest.shape[1]
        return float(values[-1]) if hidden else None

    def norm(self, state: State, context: Context) -> np.ndarray | float:
        return self._unseen_norm or self.product.norm(state)

    def dynamics(self, state: State, context: Context) -> Dynamics:
        product, arms, designs = self.product, self.problem.arms, self.designs(context)
        limits.require_dense_dynamics(arms.count, product.size)
        f, no_trend = self.predictive.at(designs, context), pt.zeros((arms.count, product.size))
        return Dynamics(product.m, product.d, f, no_trend, *product.steps(designs, arms))

    def relaxed(
        self, m: Tensor, d: Tensor, start: State, context: Context, keep: float
    ) -> tuple[Tensor, Tensor]:
        return self.product.relaxed(m, d, start, keep)


def conjugate_belief(rewards: ExpectedReward, drift: str | None) -> Conjugate:
    """With f in closed form or by quadrature, if it can be."""
    if rewards.averaging is not Averaging.SIMULATION:
        with suppress(NoRule):
            return ClosedForm(rewards, drift)
    belief = Conjugate(rewards, drift)
    if rewards.problem.layout.crosswise:
        raise ModelError("With noise shared between arms, the reward must use one arm's outcome.")
    return belief
