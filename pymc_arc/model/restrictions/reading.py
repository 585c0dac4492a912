"""Turn guardrails and budgets into graphs over a problem's arms, or refuse them."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc import limits
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import Tensor, scalar_op, substitute, used
from pymc_arc.model.new_row.trials import MISFITS
from pymc_arc.model.restrictions.declared import Budget, Guardrail
from pymc_arc.model.restrictions.inputs import GuardInputs
from pymc_arc.model.reward_function import graph_of, parameter_names

if TYPE_CHECKING:
    from pymc_arc.model.problem import Problem


class Condition(NamedTuple):
    name: str  # As messages give it.
    graph: Tensor  # Its outcomes have yet to be replaced by their means.
    to_win: float
    to_play: float
    is_exact: bool  # Whether it depends on inputs alone.


class Use(NamedTuple):
    name: str
    graph: Tensor  # What one pull of each arm uses, given its outcomes.
    total: float
    is_exact: bool

    @property
    def title(self) -> str:
        return f"the budget {self.name!r}"


class Restrictions:
    """The guardrails and the budgets of one problem."""

    def __init__(self, problem: "Problem", own_inputs: Mapping[str, Any]) -> None:
        self._problem, self.inputs = problem, GuardInputs(own_inputs)
        self._outcomes = [x.symbol for x in problem.outcomes]
        self.conditions = [self._condition(*x) for x in enumerate(problem.terms.guardrails)]
        self.uses = [self._use(*x) for x in problem.terms.budgets]
        self.totals = np.array([x.total for x in self.uses])
        self.to_win = np.array([x.to_win for x in self.conditions])[:, None]
        self.to_play = np.array([x.to_play for x in self.conditions])[:, None]
        self.is_idle = (self.to_win == 0) & (self.to_play == 0)
        self.is_exact = all([x.is_exact for x in self.conditions] + [x.is_exact for x in self.uses])
        if not self.is_exact:
            what = "arms under a guardrail or a budget that depends on unknowns"
            limits.require(problem.arms.count, limits.ARMS_FROM_DRAWS, what)
        if problem.space:
            self.require_any_rows(ModelError)
            for use in self.uses:
                self._require_by_row(use.title, use.graph, ModelError)

    def _condition(self, place: int, guardrail: Guardrail) -> Condition:
        problem, given = self._problem, guardrail.condition
        name = f"guardrail {place} (on {', '.join(parameter_names(given)) or 'the arms'})"
        graph = graph_of(given, problem.layout, _opening(name), self.inputs.symbols)
        shape = self._shape(graph, name)
        if graph.dtype != "bool" or shape != (problem.arms.count,):
            raise ModelError(
                f"{_opening(name)} must be true or false for each of {problem.arms.count} arms, "
                f"and it gives {graph.dtype} of shape {shape}. Write a comparison such as "
                "`refund < 0.02`, with & for `and`, and pm.math.eq for `==`."
            )
        unknowns = used([graph], [*problem.source.symbols.values(), *problem.layout.priors])
        for x in (x for x in unknowns if x not in problem.symbols):
            raise ModelError(
                f"{_opening(name)} depends on {x.name!r}, of which no pull teaches anything. Name "
                "in `outcome` a variable that shows it, or write the condition with an outcome."
            )
        is_exact = not used([graph], [*problem.drawn, *self._outcomes])
        return Condition(name, graph, float(guardrail.to_win), float(guardrail.to_play), is_exact)

    def _use(self, name: str, budget: Budget) -> Use:
        problem, title = self._problem, f"The use of the budget {name!r}"
        graph = graph_of(budget.use, problem.layout, title, {}).astype("float64")
        hidden = [*problem.source.symbols.values(), *problem.layout.priors, *problem.drawn]
        for x in used([graph], hidden):
            raise ModelError(
                f"{title} depends on the unknown {x.name!r}, so the record cannot say what is "
                "left. Write it as a function of outcomes and inputs."
            )
        if (shape := self._shape(graph, title)) == ():
            graph = graph + pt.zeros((problem.layout.count,))
        elif shape != (problem.arms.count,):
            raise ModelError(
                f"{title} must give one number per arm, ({problem.arms.count},), not {shape}."
            )
        return Use(name, graph, float(budget.total), not used([graph], self._outcomes))

    def _with_examples(self, graph: Tensor) -> Tensor:
        examples = map(pt.constant, self.inputs.examples)
        return substitute([graph], dict(zip(self.inputs.symbols.values(), examples)))[0]

    def _shape(self, graph: Tensor, name: str) -> tuple[int, ...]:
        problem = self._problem.with_reward(self._with_examples(graph))
        try:
            return problem.try_out(problem.example_context)
        except (*MISFITS, KeyError) as error:
            raise ModelError(
                f"{_opening(name)} cannot be evaluated for {problem.arms.count} arms, as the "
                "shapes or indexes in it do not fit. Give each array in it one entry for each arm."
            ) from error

    def is_by_row(self, graph: Tensor) -> bool:
        """Say whether a graph can be had at a row of inputs, without the other arms."""
        if not self._problem.arms.table:
            return False
        # Truth values often agree by chance, so the sides of each comparison are tried too.
        compared = [x for x in ancestors([graph]) if isinstance(scalar_op(x), ps.LogicalComparison)]
        gaps = [pt.sub(*(y.astype("float64") for y in x.owner.inputs)) for x in compared]
        total = graph + sum(x.sum(axis=tuple(range(1, x.ndim))) for x in gaps)
        return self._problem.with_reward(self._with_examples(total)).is_reward_by_row

    @cached_property
    def uses_are_by_row(self) -> bool:
        return all(self.is_by_row(x.graph) for x in self.uses)

    def _require_by_row(self, name: str, graph: Tensor, error: type[ValueError]) -> None:
        if not self.is_by_row(graph):
            raise error(
                f"For one arm, {name} depends on the other arms, or on an array with an entry for "
                "each. Write it with that arm's own inputs, and any of the model's unknowns."
            )

    def require_any_rows(self, error: type[ValueError] = ValueError) -> None:
        """Refuse unless every condition can be had without the declared arms."""
        for condition in self.conditions:
            self._require_by_row(condition.name, condition.graph, error)


def _opening(name: str) -> str:
    return name[0].upper() + name[1:]
