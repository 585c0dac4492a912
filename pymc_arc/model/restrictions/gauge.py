"""Evaluate guardrails, budgets and the outcomes' moments at draws of the unknowns."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import DEAR, CompileMode, Program
from pymc_arc.graphs.quadrature import has_rule
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.atoms import evident_variance
from pymc_arc.model.observations import Context
from pymc_arc.model.problem import Outcome, Problem

# From a graph of outcomes to its mean given the unknowns, or None if no rule gives that.
Average = Callable[[Tensor], Tensor | None]
_CHUNK, _CHUNK_OF_RULES = 400_000, 4096  # Draws times arms in one evaluation.
_ELEMENTS = 8  # So many elements of one outcome are taken to be what it teaches by.


class _AtDraws:
    """Graphs with a number for each arm, as a function of draws of the unknowns.

    Conditions come with ``more``, which are the inputs that only guardrails name.
    """

    def __init__(
        self,
        problem: Problem,
        graphs: Sequence[Tensor],
        more: Sequence[Tensor] | None,
        mode: CompileMode,
    ) -> None:
        self._chunk = _CHUNK_OF_RULES if any(map(has_rule, graphs)) else _CHUNK
        drawn, graphs = problem.of_draws(graphs)
        self._drawn = len(drawn) if used(graphs, drawn) else 0
        inputs = [*drawn[: self._drawn], *problem.layout.symbols, *(more or ())]
        self._count, self._dtype = len(graphs), float if more is None else bool
        self._run = Program(*over_batch((inputs, graphs), drawn[: self._drawn]), mode, DEAR)

    def __call__(
        self,
        problem: Problem,
        thetas: Sequence[np.ndarray],
        context: Context,
        more: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """Return (graphs, draws, arms). Where no graph depends on the draws, they count as one."""
        thetas, arms = thetas[: self._drawn], problem.arms.count
        if not self._count:
            return np.empty((0, 1, arms), self._dtype)
        values = [*problem.values(context), *more]
        draws, step = len(thetas[0]) if thetas else 1, max(1, self._chunk // arms)
        found: np.ndarray = np.empty((self._count, draws, arms), self._dtype)
        for start in range(0, draws, step):
            part = slice(start, start + step)
            for k, x in enumerate(self._run(*[x[part] for x in thetas], *values)):
                found[k, part] = x
        return found


class Gauge:
    """Its methods take the problem whose arms are meant, which may be a twin at other rows."""

    def __init__(self, problem: Problem, mode: CompileMode, average: Average) -> None:
        assert problem.restrictions is not None
        self._problem, self._mode, self._average = problem, mode, average
        self.restrictions = own = problem.restrictions
        self._means: dict[str, Tensor | None] = {}
        conditions = [self._at_means(x.graph, x.name) for x in own.conditions]
        self._conditions = self._at_draws(conditions, True)
        self._exact = self._at_draws([x.graph for x in own.conditions if x.is_exact], True)
        self._uses = self._at_draws([self._mean_use(x.graph, x.name) for x in own.uses])

    def _at_draws(self, graphs: Sequence[Tensor], is_condition: bool = False) -> _AtDraws:
        more = [*self.restrictions.inputs.symbols.values()] if is_condition else None
        return _AtDraws(self._problem, graphs, more, self._mode)

    def _mean(self, outcome: Outcome) -> Tensor | None:
        if outcome.name not in self._means:
            found = self._average(outcome.symbol.astype("float64"))
            shape = self._problem.layout.count, *outcome.whole.shape
            self._means[outcome.name] = None if found is None else pt.broadcast_to(found, shape)
        return self._means[outcome.name]

    def _at_means(self, graph: Tensor, name: str) -> Tensor:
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
        if (found := self._average(graph)) is None:
            raise ModelError(
                f"The mean use of the budget {name!r} is given by no formula and no quadrature. "
                "Write it as a sum of outcomes, each times a number or an input."
            )
        return found

    def holds(self, problem: Problem, thetas: Sequence[np.ndarray], context: Context) -> np.ndarray:
        """Return (conditions, draws, arms)."""
        return self._conditions(problem, thetas, context, self.restrictions.inputs.values(context))

    def meet_exact(self, problem: Problem, context: Context) -> np.ndarray:
        """Return flags for the arms that no condition on inputs alone rules out."""
        holds = self._exact(problem, (), context, self.restrictions.inputs.values(context))
        binds = [x.to_play > 0 for x in self.restrictions.conditions if x.is_exact]
        return np.asarray(holds[binds, 0].all(axis=0))

    def use(self, problem: Problem, thetas: Sequence[np.ndarray], context: Context) -> np.ndarray:
        """Return (budgets, draws, arms): what a pull uses on average, given the unknowns."""
        return self._uses(problem, thetas, context)

    @cached_property
    def _moments(self) -> _AtDraws:
        means, variances = [], []
        for outcome in self._problem.outcomes:
            if (mean := self._mean(outcome)) is None:
                continue
            square = evident_variance(outcome.whole)
            variance = self._average((outcome.symbol - mean) ** 2 if square is None else square)
            if variance is not None:
                variance = pt.broadcast_to(variance, mean.shape)
                for place in [*np.ndindex(outcome.whole.shape)][:_ELEMENTS]:
                    means.append(mean[:, *place])
                    variances.append(variance[:, *place])
        return self._at_draws([*means, *variances])

    def outcome_moments(
        self, problem: Problem, thetas: Sequence[np.ndarray], context: Context
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of each number that a pull shows, given the unknowns.

        Both are (numbers, draws, arms). One that has no rule for them is left out.
        """
        found = self._moments(problem, thetas, context)
        return found[: len(found) // 2], found[len(found) // 2 :]
