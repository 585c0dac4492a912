"""Each arm's expected reward, and draws of its outcomes, when the unknowns are given.

``thetas`` are draws of the unknowns: one array, (draws, *shape), for each of ``Problem.drawn``.
"""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import NoRule, OutcomeMarginal, expectation
from pymc_arc.graphs.program import DEAR, CompileMode, Program
from pymc_arc.graphs.quadrature import COARSE, Resolution, has_quadrature
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo, shared_property, twin
from pymc_arc.model.marginals import conditional_marginal, evident_mean
from pymc_arc.model.observations import Context, RunContexts
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem

# Where a reward has to be simulated, so many outcomes are averaged for each draw of the unknowns.
# That leaves an error of about 4% of the reward's sd, and the time grows in proportion.
SIMULATIONS = 512
# Draws times arms in one evaluation. These are round numbers, which trade the cost of a call
# against the size of its arrays. Quadrature and simulation multiply that size, so they take fewer.
_CHUNK = 40_000
_CHUNK_BY_QUADRATURE = 1024
_CHUNK_BY_SIMULATION = 8 * _CHUNK // SIMULATIONS
_RUN_PROGRAMS_KEPT = 8  # More than are used: there is one for the reward, and one for parameters.


class Averaging(Enum):
    """The cheapest way to average over outcomes that is allowed. The next serves where it fails."""

    FORMULA = 0  # PyMC's formulas for means.
    QUADRATURE = 1  # Means that are plain from the parameters, and else rules over ``pm.logp``.
    SIMULATION = 2  # Draws of the outcomes.


def without_outcomes(graph: Tensor, problem: Problem) -> Tensor:
    """Remove the last mentions of outcomes from an expectation: those that only read a shape."""
    return problem.layout.without_shapes_of(graph, (x.symbol for x in problem.outcomes))


class ExpectedReward:
    """Each arm's reward, averaged over its outcomes, as a function of the unknowns.

    ``graph`` is None where no rule applies, and then outcomes are simulated. Draws of the unknowns
    are followed by those of any processes at the arms, as ``Belief.draw_at`` gives them.
    """

    def __init__(
        self,
        problem: Problem,
        mode: CompileMode = False,
        averaging: Averaging = Averaging.FORMULA,
        resolution: Resolution = COARSE,
    ) -> None:
        self.problem, self.mode = problem, mode
        self.averaging, self._resolution = averaging, resolution
        self._by_run = Memo(_RUN_PROGRAMS_KEPT)

    def at(self, rows: np.ndarray) -> "ExpectedReward":
        """Return the expected reward of other arms, which are rows like those of the arm table."""
        return twin(self, problem=self.problem.at(rows))

    def marginal(self, outcome: Outcome) -> OutcomeMarginal:
        """Return what is known of an outcome's distribution, for taking expectations over it."""
        return conditional_marginal(outcome.whole, self.averaging is Averaging.FORMULA)

    @shared_property
    def is_evident(self) -> bool:
        """Whether the average needs neither a formula from PyMC nor quadrature."""
        problem = self.problem
        ys = [x.symbol for x in problem.outcomes]
        return not used([problem.reward], ys) or (
            not problem.chained
            and all(nonlinearity(problem.reward, [y]) is None for y in ys)
            and all(evident_mean(x.whole) is not None for x in problem.outcomes)
        )

    @property
    def uses_formulas(self) -> bool:
        """Whether the graph holds one of PyMC's formulas for a mean."""
        return self.averaging is Averaging.FORMULA and any(
            evident_mean(x.whole) is None and self.marginal(x).mean is not None
            for x in self.problem.outcomes
        )

    @shared_property
    def graph(self) -> Tensor | None:
        """The expected reward of each arm as a graph, or None if it has to be simulated.

        Outcomes are averaged out one by one: the last first if they depend on each other, and
        otherwise those in which the reward is linear, as they need only a mean.
        """
        if self.averaging is Averaging.SIMULATION:
            return None
        problem, graph = self.problem, self.problem.reward
        pending, has_used_rule = list(problem.outcomes), False
        while pending:
            linear = [x for x in pending if nonlinearity(graph, [x.symbol]) is None]
            outcome = pending[-1] if problem.chained or not linear else linear[0]
            pending = [x for x in pending if x is not outcome]
            if not used([graph], [outcome.symbol]):
                continue
            if not any(x is outcome for x in linear):
                if has_used_rule:  # Nested rules, on every draw, cost more than simulation.
                    return None
                has_used_rule = True
            try:
                graph = expectation(
                    graph, {outcome.symbol: self.marginal(outcome)}, self._resolution
                )
            except NoRule:
                return None
        return without_outcomes(graph, problem)

    def _program(self, graph: Tensor, ys: Sequence[Tensor]) -> Program:
        """Return a graph as a function of draws of the unknowns and ``ys``, and then of inputs."""
        drawn, graphs = self.problem.of_draws([graph])
        return Program.batched([*drawn, *ys], self.problem.layout.symbols, graphs, self.mode, DEAR)

    @shared_property
    def _averaged(self) -> Program:
        return self._program(self.graph, [])

    @shared_property
    def _earned(self) -> Program:
        ys = [x.symbol for x in self.problem.outcomes]
        return self._program(self.problem.reward, ys)

    @shared_property
    def _parameters(self) -> list[Program]:
        """For each outcome, its parameters given draws of the unknowns and of earlier outcomes."""
        problem, programs = self.problem, []
        for k, outcome in enumerate(problem.outcomes):
            drawn, leaves = problem.of_draws(outcome.whole.leaves)
            earlier = [x.symbol for x in problem.outcomes[:k]]
            programs.append(Program.batched([*drawn, *earlier], problem.layout.symbols, leaves))
        return programs

    def parameters(self, k: int, given: Sequence[np.ndarray], context: Context) -> list[np.ndarray]:
        """Return outcome k's parameters, (draws, arms, ...).

        ``given`` are draws of the unknowns, and then of the outcomes before that one.
        """
        lead = (len(given[0]), self.problem.arms.count)
        if isinstance(context, RunContexts):  # Runs are played together only with one outcome.
            leaves = self._in_each_run(self.problem.outcomes[0].whole.leaves, given, context)
        else:
            leaves = self._parameters[k](*given, *self.problem.values(context))
        return [np.broadcast_to(x, lead + x.shape[2:]) for x in leaves]

    def _in_each_run(
        self, graphs: Sequence[Tensor], thetas: Sequence[np.ndarray], context: RunContexts
    ) -> Sequence[np.ndarray]:
        """Evaluate graphs for draws that take the runs' contexts in turn, over and over."""
        symbols, draws = self.problem.symbols + self.problem.layout.symbols, len(thetas[0])
        run = self._by_run.get(tuple(graphs), lambda: Program.batched(symbols, [], graphs))
        values = self.problem.values(context)
        return run(*thetas, *(np.resize(x, (draws, *x.shape[1:])) for x in values))

    def simulate(
        self, thetas: Sequence[np.ndarray], context: Context, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw every outcome once, (draws, arms, ...), for each draw of the unknowns."""
        lead = (len(thetas[0]), self.problem.arms.count)
        given, ys = list(thetas), []
        for k, outcome in enumerate(self.problem.outcomes):
            leaves = [x.reshape(-1, *x.shape[2:]) for x in self.parameters(k, given, context)]
            try:
                y = outcome.whole.sample(leaves, lead[0] * lead[1], rng)
            except NotImplementedError:
                raise ModelError(
                    f"The outcome {outcome.name!r} cannot be simulated. Give its CustomDist a "
                    "`dist` or a `random` function."
                ) from None
            ys.append(y.reshape(*lead, *outcome.whole.shape))
            given.append(np.nan_to_num(ys[-1]).astype(outcome.symbol.dtype))
        return ys

    def earned(
        self, thetas: Sequence[np.ndarray], ys: Sequence[np.ndarray], context: Context
    ) -> np.ndarray:
        """Return the rewards, (draws, arms), for draws of the unknowns and of every outcome."""
        typed = (np.nan_to_num(y).astype(x.symbol.dtype) for x, y in zip(self.problem.outcomes, ys))
        [rewards] = self._earned(*thetas, *typed, *self.problem.values(context))
        return np.broadcast_to(rewards, (len(thetas[0]), self.problem.arms.count))

    def repeated(
        self, thetas: Sequence[np.ndarray], context: Context, times: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate rewards several times for each draw of the unknowns: (draws, times, arms)."""
        many = [np.repeat(x, times, axis=0) for x in thetas]
        rewards = self.earned(many, self.simulate(many, context, rng), context)
        return rewards.reshape(len(thetas[0]), times, -1)

    @shared_property
    def _chunk(self) -> int:
        if self.graph is None:
            return _CHUNK_BY_SIMULATION
        return _CHUNK_BY_QUADRATURE if has_quadrature(self.graph) else _CHUNK

    def unchecked(self, thetas: Sequence[np.ndarray], context: Context | RunContexts) -> np.ndarray:
        """Return the expected rewards, (draws, arms), whether or not they are finite."""
        count, draws = self.problem.arms.count, len(thetas[0])
        if isinstance(context, RunContexts):
            [rewards] = self._in_each_run([self.graph], thetas, context)
            return np.broadcast_to(rewards, (draws, count))
        step = max(1, self._chunk // count)
        values, rewards = self.problem.values(context), np.empty((draws, count))
        rng = np.random.default_rng(0) if self.graph is None else None
        for start in range(0, draws, step):
            part = [x[start : start + step] for x in thetas]
            rewards[start : start + step] = (
                self._averaged(*part, *values)[0]
                if rng is None
                else self.repeated(part, context, SIMULATIONS, rng).mean(axis=1)
            )
        return rewards

    def __call__(self, thetas: Sequence[np.ndarray], context: Context | RunContexts) -> np.ndarray:
        """Return the expected rewards, (draws, arms), and refuse them unless all are finite."""
        require_finite(rewards := self.unchecked(thetas, context), self.problem)
        return rewards


def require_finite(rewards: np.ndarray, problem: Problem) -> None:
    """Refuse expected rewards, with arms on the last axis, that are not all numbers."""
    if not np.isfinite(rewards).all():
        raise no_finite_mean(problem, int(np.argwhere(~np.isfinite(rewards))[0][-1]))


def no_finite_mean(
    problem: Problem, arm: int, cause: str = "", data_may_help: bool = True
) -> ModelError:
    cures = ["use a prior or an outcome with lighter tails, or bound the reward"]
    if problem.layout.columns or problem.layout.context:
        cures.insert(0, "check the scale of its inputs and the context")
    advice = ", ".join(cures).capitalize() + "."
    if data_may_help:
        advice += " If the prior is the cause, an outcome or two of each such arm may be enough."
    return ModelError(
        f"The expected reward of arm {problem.arms.labels[arm]!r} is infinite or undefined{cause}. "
        + advice
    )
