"""Evaluate guardrails, budgets and the outcomes' moments at draws of the unknowns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import DEAR, CompileMode, Program
from pymc_arc.graphs.quadrature import has_quadrature
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.marginals import evident_variance
from pymc_arc.model.observations import Context
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem

# It takes a graph of outcomes to its mean given the unknowns, or to None if no rule gives that.
Average: TypeAlias = Callable[[Tensor], Tensor | None]

# The most draws times arms in one evaluation. These are round numbers, which trade memory against
# the cost of each call.
_CHUNK = 400_000
_CHUNK_WITH_QUADRATURE = 4096  # Quadrature multiplies each array by its number of nodes.
# Of an outcome that is an array, only the first elements count towards what a pull tells. The
# number is not tuned. It trades the time of a decision against undervaluing such a pull.
_MOST_ELEMENTS = 8


class _AtDraws:
    """Runs graphs that have a number for each arm, at many draws of the unknowns.

    Besides the problem's own inputs, the graphs may read some ``guard_inputs``.
    """

    def __init__(
        self,
        problem: Problem,
        graphs: Sequence[Tensor],
        mode: CompileMode,
        dtype: type = float,
        guard_inputs: Sequence[Tensor] = (),
    ) -> None:
        self._count = len(graphs)
        self._dtype = dtype
        self._chunk = _CHUNK_WITH_QUADRATURE if any(map(has_quadrature, graphs)) else _CHUNK
        unknowns, graphs = problem.of_draws(graphs)
        varying = unknowns if used(graphs, unknowns) else []
        self._unknowns = len(varying)  # How many arrays of draws the program takes.
        fixed = [*problem.layout.symbols, *guard_inputs]
        self._run = Program.batched(varying, fixed, graphs, mode, DEAR)

    def __call__(
        self,
        problem: Problem,
        thetas: Sequence[np.ndarray],
        context: Context,
        guard_values: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """Return (graphs, draws, arms). If no graph depends on the unknowns, there is one draw."""
        arms = problem.arms.count
        if not self._count:
            return np.empty((0, 1, arms), self._dtype)
        thetas = thetas[: self._unknowns]
        values = [*problem.values(context), *guard_values]
        draws = len(thetas[0]) if thetas else 1
        step = max(1, self._chunk // arms)
        results: np.ndarray = np.empty((self._count, draws, arms), self._dtype)
        for start in range(0, draws, step):
            part = slice(start, start + step)
            for k, result in enumerate(self._run(*[x[part] for x in thetas], *values)):
                results[k, part] = result
        return results


class Gauge:
    """Holds the programs that evaluate a problem's ``restrictions``, with outcomes averaged out.

    A condition is taken at each outcome's mean, while a budget's use is itself averaged.

    Each method takes the problem whose arms are meant: the gauge's own, or ``problem.at(rows)``.
    ``thetas`` has an array for each unknown and each process, with the draws on its first axis.
    """

    def __init__(self, problem: Problem, mode: CompileMode, average: Average) -> None:
        assert problem.restrictions is not None
        self.restrictions = problem.restrictions
        self._problem = problem
        self._mode = mode
        self._average = average
        self._means: dict[str, Tensor | None] = {}
        conditions, uses = self.restrictions.conditions, self.restrictions.uses
        self._conditions = self._truths([self._at_means(x.graph, x.name) for x in conditions])
        self._exact_conditions = self._truths([x.graph for x in conditions if x.is_exact])
        self.mean_uses = [self._mean_use(x.graph, x.name) for x in uses]  # Given the unknowns.
        self._uses = _AtDraws(problem, self.mean_uses, mode)

    def holds(self, problem: Problem, thetas: Sequence[np.ndarray], context: Context) -> np.ndarray:
        """Return whether each condition holds, as (conditions, draws, arms)."""
        return self._conditions(problem, thetas, context, self.restrictions.inputs.values(context))

    def allowed_by_inputs(self, problem: Problem, context: Context) -> np.ndarray:
        """Return flags for the arms that no condition on inputs alone rules out."""
        guard_values = self.restrictions.inputs.values(context)
        holds = self._exact_conditions(problem, (), context, guard_values)
        binds = [x.to_play > 0 for x in self.restrictions.conditions if x.is_exact]
        return np.asarray(holds[binds, 0].all(axis=0))

    def use(self, problem: Problem, thetas: Sequence[np.ndarray], context: Context) -> np.ndarray:
        """Return what a pull uses on average, given the unknowns, as (budgets, draws, arms)."""
        return self._uses(problem, thetas, context)

    def outcome_moments(
        self, problem: Problem, thetas: Sequence[np.ndarray], context: Context
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of each number that a pull shows, given the unknowns.

        Both are (numbers, draws, arms). An outcome that has no rule for them is left out.
        """
        moments = self._moments(problem, thetas, context)
        return moments[: len(moments) // 2], moments[len(moments) // 2 :]

    def _truths(self, conditions: Sequence[Tensor]) -> _AtDraws:
        guard_inputs = [*self.restrictions.inputs.symbols.values()]
        return _AtDraws(self._problem, conditions, self._mode, bool, guard_inputs)

    def _mean(self, outcome: Outcome) -> Tensor | None:
        """Return an outcome's mean given the unknowns, (arms, ...), or None if no rule gives it."""
        if outcome.name not in self._means:
            mean = self._average(outcome.symbol.astype("float64"))
            shape = self._problem.layout.count, *outcome.whole.shape
            self._means[outcome.name] = None if mean is None else pt.broadcast_to(mean, shape)
        return self._means[outcome.name]

    def _at_means(self, graph: Tensor, name: str) -> Tensor:
        """Return a condition with each outcome replaced by its mean."""
        means = {}
        for outcome in self._problem.outcomes:
            if not used([graph], [outcome.symbol]):  # Its shape may still be read.
                means[outcome.symbol] = pt.ones((self._problem.layout.count, *outcome.whole.shape))
            elif (mean := self._mean(outcome)) is None:
                raise ModelError(
                    f"The mean of {outcome.name!r}, which {name} needs, is given by no formula "
                    "and no quadrature. Write the condition with the model's parameters."
                )
            else:
                means[outcome.symbol] = mean
        return substitute([graph], means)[0]

    def _mean_use(self, graph: Tensor, name: str) -> Tensor:
        if (mean := self._average(graph)) is None:
            raise ModelError(
                f"The mean use of the budget {name!r} is given by no formula and no quadrature. "
                "Write it as a sum of outcomes, each times a number or an input."
            )
        return mean

    @cached_property
    def _moments(self) -> _AtDraws:
        """The program that gives the means of the outcomes' elements, and then their variances."""
        means, variances = [], []
        for outcome in self._problem.outcomes:
            if (mean := self._mean(outcome)) is None:
                continue
            # A known variance is averaged too, as it may depend on an earlier outcome.
            known = evident_variance(outcome.whole)
            variance = self._average((outcome.symbol - mean) ** 2 if known is None else known)
            if variance is not None:
                variance = pt.broadcast_to(variance, mean.shape)
                for place in [*np.ndindex(outcome.whole.shape)][:_MOST_ELEMENTS]:
                    means.append(mean[:, *place])
                    variances.append(variance[:, *place])
        return _AtDraws(self._problem, [*means, *variances], self._mode)
