"""A conjugate posterior whose f has a formula or a one-dimensional rule."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, reduce

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc import limits
from pymc_arc.beliefs.conjugate.belief import Conjugate, ExactSummaries
from pymc_arc.beliefs.conjugate.coupled import CoupledView
from pymc_arc.beliefs.conjugate.normal_inverse_gamma import VARIANCE_FLOOR
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.separate import SeparateView
from pymc_arc.beliefs.coordinates import (
    Coordinates,
    Dynamics,
    element_names,
    is_covariance,
    largest_eigenvalue,
)
from pymc_arc.beliefs.description import CI_PROB, Description, central, chance_of_best
from pymc_arc.beliefs.factors import Factored
from pymc_arc.beliefs.protocol import Declined, Past, State
from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate
from pymc_arc.beliefs.summaries import Weighted
from pymc_arc.beliefs.widening import PerRun
from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import NoRule
from pymc_arc.graphs.kernel import as_graph, is_graph
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.symbols import flattened, row_squares
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.memo import twin
from pymc_arc.model.observations import Context, Contexts, RunContexts, as_stack
from pymc_arc.model.reward import Averaging, ExpectedReward

_ROUNDING = 1e-13  # An eigenvalue or a singular value is taken to be known to this relative error.
# With the first as ``VARIANCE_FLOOR``, a variance that does not exist comes out above the second.
_NO_FLOOR, _INFINITE_VARIANCE = 1e-250, 1e200
# A report of an affine f draws in parts, to bound its memory. These are round numbers.
_PARTS = 10
_DRAWS_IN_A_PART = 2000
_REWARDS_IN_A_PART = 2_000_000  # The most draws times arms.


class ClosedForm(Conjugate):
    """An exact posterior whose f and dynamics are graphs of its state, with no draws.

    It raises ``NoRule`` if f has no formula and no one-dimensional quadrature rule.
    """

    candidates = limits.CANDIDATES

    def __init__(self, rewards: ExpectedReward, drift: str | None) -> None:
        super().__init__(rewards, drift)
        self.predictive = PredictiveReward(rewards, self.product, self.terms, self._example)
        self.affine = self.predictive.affine
        self.gaussian = all(x.gaussian for x in self.product.blocks)
        self.coordinates = _BlockCoordinates(self)
        self.summaries = _ClosedFormSummaries(self)

    def _renew(self) -> None:
        super()._renew()
        self.predictive = twin(self.predictive, problem=self.problem)
        self.separate = None  # That depends on which the arms are, and would need a new graph.
        self.view = CoupledView(self, self.predictive)

    @property
    def takes_runs(self) -> bool:  # type: ignore[override]
        block, *others = self.product.blocks
        if others or not self.affine or [term.shape for term in self.terms] != [()]:
            return False
        if block.dense:
            return not (self.problem.arms.shown or self.drift) and bool(self.affine_columns.all())
        return self.separate is not None

    @cached_property
    def separate(self) -> SeparateView | None:
        """The view of arms whose rewards are independent, or None if they are not."""
        with suppress(Declined):
            return SeparateView(self.rewards, self.predictive, self._example)
        return None

    @cached_property
    def view(self) -> SeparateView | CoupledView:
        """The cheapest way to compute the factors."""
        return self.separate or CoupledView(self, self.predictive)

    def require_room(self) -> None:
        self.view  # noqa: B018 (it checks its own limits)

    def factors(self, state: State, contexts: Contexts, power: float = 1.0) -> Factored:
        return self.view.factors(state, contexts)


class _BlockCoordinates(Coordinates[ClosedForm, State]):
    """The m and d that the blocks state, joined."""

    is_exact = True

    def __init__(self, belief: ClosedForm) -> None:
        super().__init__(belief)
        self._product = product = belief.product
        self.symbols = product.m, product.d
        self.first_order_cancels = belief.affine or belief.gaussian

    @property
    def labels(self) -> list[str]:
        source = self.belief.problem.source
        labels = []
        for block in self._product.blocks:
            names = [[*element_names(source, x.name, x.shape)] for x in block.latents]
            labels += block.labels(names)
        return labels

    def at(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        m, d = self._product.coordinates(*state)
        return m, d

    def is_valid(self, m: np.ndarray, d: np.ndarray) -> bool:
        for block, point in zip(self._product.blocks, self._product.split(m, d)):
            state = block.posterior_at(*map(as_graph, point))
            if not block.is_valid(state._make(evaluate(*state))):
                return False
            if block.dense and not is_covariance(point.d):
                return False
        return True

    def norm(self, d: ArrayOrTensor) -> ArrayOrTensor:
        pieces = zip(self._product.blocks, self._product.split(self._product.m, d))
        norms = [
            largest_eigenvalue(x.d) if block.dense else x.d.max(axis=-1) for block, x in pieces
        ]
        return reduce(pt.maximum if is_graph(d) else np.maximum, norms)

    @cached_property
    def _unseen_norm(self) -> float | None:
        """The norm of a Gaussian prior's d if no pull can lessen it, and otherwise None.

        That is so if d is widest in a direction that no pull informs. It spares each round an
        eigendecomposition.
        """
        block, *others = self._product.blocks
        belief = self.belief
        if others or not (block.dense and block.gaussian):
            return None
        if belief.problem.context_width or belief.existing or belief.drift:
            return None
        values, vectors = np.linalg.eigh(block.prior.d)
        widest = vectors[:, values >= values[-1] * (1 - _ROUNDING)]
        seen = block.information(belief.designs(()), belief.problem.arms).reshape(-1, len(values))
        informed = np.linalg.matrix_rank(seen @ widest, _ROUNDING * np.abs(seen).max())
        return float(values[-1]) if informed < widest.shape[1] else None

    def norm_at(self, state: State, context: Context) -> PerRun:
        return self._unseen_norm or super().norm_at(state, context)

    def arms(self, state: State, contexts: Contexts) -> RewardDynamics:
        fields = flattened(self._product.posteriors_at(*self.symbols))
        return self.belief.dynamics(tuple(fields), contexts)

    def dense(self, state: State, context: Context) -> Dynamics[Tensor]:
        product, arms = self._product, self.belief.problem.arms
        limits.require_dense_dynamics(arms.count, product.size)
        designs = self.belief.designs(context)
        mu = pt.zeros((arms.count, product.size))  # A posterior mean is a martingale.
        f = self.belief.predictive.at(designs, context)
        return Dynamics(product.m, product.d, f, mu, *product.steps(designs, arms))

    def relaxed(
        self, m: Tensor, d: Tensor, start: State, context: Context, keep: float
    ) -> tuple[Tensor, Tensor]:
        return self._product.relaxed(m, d, start, keep)


class _ClosedFormSummaries(ExactSummaries[ClosedForm]):
    """Reports that use the slopes of an affine f, and its exact quantiles where it has them."""

    def reward_draws(
        self, state: State, context: Context | RunContexts, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        belief, product = self.belief, self.belief.product
        if not belief.affine or not (product.blocks[0].dense or belief.separate):
            return super().reward_draws(state, context, count, rng)
        ms = [block.sample(part, count, rng) for block, part in product.parts(state)]
        return belief.view.rewards(np.concatenate(ms, axis=-1) if ms[1:] else ms[0], context)

    def chance_of_more(self, state: State, arm: int, levels: np.ndarray) -> np.ndarray | None:
        view = self.belief.separate
        return view.chance_of_more(state, arm, levels) if view and view.is_monotone else None

    def _exact_quantile(
        self, state: State, context: Context | RunContexts, level: float
    ) -> np.ndarray | None:
        """Return a quantile of each arm's expected reward, or None if it has no formula."""
        belief = self.belief
        if belief.affine and belief.gaussian:
            arms = belief.dynamics(state, as_stack(context)).present()
            return arms.mean + np.sqrt(arms.variance) * ndtri(level)
        if belief.separate and belief.separate.is_monotone:
            return belief.separate.quantile(state, level)
        return None

    def quantile(
        self, state: State, context: Context | RunContexts, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        exact = self._exact_quantile(state, context, level)
        return super().quantile(state, context, level, rng) if exact is None else exact

    def _sd(self, state: State, context: Context) -> np.ndarray:
        """Return each arm's true sd, without the cap that decisions put on an unknown variance."""
        factors, values = self.belief.factors(state, as_stack(context))

        def make() -> Program:
            arms = factors.arms.present()
            graph = arms.variance if isinstance(arms, Separate) else row_squares(arms.loadings)
            return Program(
                factors.inputs, substitute([graph], {VARIANCE_FLOOR: pt.constant(_NO_FLOOR)})
            )

        [variance] = self.belief.derived.about(factors, make)(*values)
        return np.where(variance < _INFINITE_VARIANCE, np.sqrt(variance), np.inf)

    def _reported_in_parts(self, state: State, context: Context) -> Iterator[np.ndarray]:
        """Yield the draws of the expected rewards that a report rests on, a part at a time."""
        room = _REWARDS_IN_A_PART // self.belief.problem.arms.count
        count = int(np.clip(room, 2, _DRAWS_IN_A_PART))
        rng = np.random.default_rng(0)
        return (self.reward_draws(state, context, count, rng) for _ in range(_PARTS))

    def reported_rewards(self, state: State, context: Context, past: Past) -> Weighted:
        if not self.belief.affine:
            return super().reported_rewards(state, context, past)
        return np.concatenate([*self._reported_in_parts(state, context)]), None

    def describe(
        self, state: State, context: Context, past: Past, ci_prob: float = CI_PROB
    ) -> Description:
        if not self.belief.affine:
            return super().describe(state, context, past, ci_prob)
        lower, upper = (self._exact_quantile(state, context, level) for level in central(ci_prob))
        if lower is None or upper is None:
            drawn = super().describe(state, context, past, ci_prob)
            return drawn._replace(sd=self._sd(state, context))
        chances = [*map(chance_of_best, self._reported_in_parts(state, context))]
        mean = self.belief.dynamics(state, as_stack(context)).present().mean
        return Description(mean, self._sd(state, context), lower, upper, np.mean(chances, axis=0))


def conjugate_belief(rewards: ExpectedReward, drift: str | None) -> Conjugate:
    """Return the exact belief of a conjugate model, or raise ``Declined``.

    Its f is in closed form or by quadrature if it can be, and otherwise from draws.
    """
    if rewards.averaging is not Averaging.SIMULATION:
        with suppress(NoRule):
            return ClosedForm(rewards, drift)
    belief = Conjugate(rewards, drift)
    if rewards.problem.layout.shared_noise:
        raise ModelError("With noise shared between arms, the reward must use one arm's outcome.")
    return belief
