"""Turn guardrails and budgets into graphs over a problem's arms, or refuse them."""

import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc import limits
from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import scalar_op, substitute, used
from pymc_arc.graphs.types import Tensor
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
    title: str  # As a report gives it.
    is_exact: bool  # Whether it depends on inputs alone.


class Use(NamedTuple):
    name: str
    graph: Tensor  # What one pull of each arm uses, given its outcomes.
    total: float
    is_exact: bool
    is_uniform: bool  # Whether it depends on the outcomes alone, and not on the arm.

    @property
    def title(self) -> str:
        return f"the budget {self.name!r}"


class Restrictions:
    """The guardrails and the budgets of one problem."""

    def __init__(self, problem: "Problem", own_inputs: Mapping[str, Any]) -> None:
        self._problem, self.inputs = problem, GuardInputs(own_inputs, _label_lists(problem))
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
        picked = parameter_names(given)
        name = f"guardrail {place} (on {', '.join(picked) or 'the arms'})"
        outcomes = {x: problem.layout.outcomes.get(problem.source.full_name(x)) for x in picked}
        as_means = {name: x.astype("float64") for name, x in outcomes.items() if x is not None}
        graph = graph_of(given, problem.layout, _opening(name), as_means | self.inputs.symbols)
        self._require_learnt(graph, name)
        is_exact = not used([graph], [*problem.drawn, *self._outcomes])
        inputs = [*problem.layout.symbols, *self.inputs.symbols.values()]
        if is_exact and not graph.ndim and used([graph], inputs):  # It is of the context alone.
            graph = pt.broadcast_to(graph, (problem.layout.count,))
        shape = self._shape(graph, name)
        if graph.dtype != "bool" or shape != (problem.arms.count,):
            raise ModelError(
                f"{_opening(name)} must be true or false for each of {problem.arms.count} arms, "
                f"and it gives {graph.dtype} of shape {shape}. Write a comparison such as "
                "`refund < 0.02`, with & for `and`, and pm.math.eq for `==`."
            )
        return Condition(
            name,
            graph,
            float(guardrail.to_win),
            float(guardrail.to_play),
            _title(given, picked),
            is_exact,
        )

    def _require_learnt(self, graph: Tensor, name: str) -> None:
        problem = self._problem
        for x in used([graph], problem.layout.priors):
            raise ModelError(
                f"{_opening(name)} depends on {x.name!r}, which each row draws anew. Write the "
                "condition with an outcome, whose mean is taken over that."
            )
        unknowns = used([graph], problem.source.symbols.values())
        for x in (x for x in unknowns if x not in problem.symbols):
            raise ModelError(
                f"{_opening(name)} depends on {x.name!r}, of which no pull teaches anything. Name "
                "in `outcome` a variable that shows it, or write the condition with an outcome."
            )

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
        is_uniform = self._is_uniform(graph, title)
        is_exact = not used([graph], self._outcomes)
        return Use(name, graph, float(budget.total), is_exact, is_uniform)

    def _is_uniform(self, graph: Tensor, title: str) -> bool:
        """Say whether a use is the same function of the outcomes for any arm and inputs. One that
        takes another arm's outcomes is refused, as a pull does not have those.
        """
        problem, count = self._problem, self._problem.arms.count
        blanks = problem.source.example_latents([graph])
        run = Program([*self._outcomes, *blanks, *problem.layout.symbols], [graph])

        def use(values: np.ndarray) -> np.ndarray:
            ys = (np.multiply.outer(values, np.ones(x.whole.shape)) for x in problem.outcomes)
            typed = (y.astype(x.dtype) for x, y in zip(self._outcomes, ys))
            return run(*typed, *blanks.values(), *problem.values(problem.example_context))[0]

        low, high = use(np.zeros(count)), use(np.ones(count))
        for is_high in np.arange(count) == 0, np.arange(count) % 2 == 0:
            if not np.allclose(use(is_high), np.where(is_high, high, low), 1e-9, 0, equal_nan=True):
                raise ModelError(
                    f"{title} takes, for one arm, the outcomes of others. The first axis of an "
                    "outcome is the arms', so sum a vector outcome as `y.sum(axis=-1)`."
                )
        return not (used([graph], problem.layout.symbols) or np.ptp(low) or np.ptp(high))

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


def _title(condition: Any, picked: list[str]) -> str:
    """Return the first line of a function's docstring, or else its name or what it takes."""
    name = getattr(condition, "__name__", "<lambda>")
    if inspect.isfunction(condition) and (text := inspect.getdoc(condition)):
        return text.splitlines()[0].removesuffix(".")
    if name != "<lambda>" or isinstance(condition, str):
        return _opening((condition if isinstance(condition, str) else name).replace("_", " "))
    return f"The limit on {' and '.join(picked) or 'the options'}"


def _label_lists(problem: "Problem") -> list[Sequence[Any]]:
    """Return the labels that the entries of a vector input may have."""
    entries = [x.field.entries for x in problem.layout.columns if x.field.entries]
    return entries if problem.space else [problem.arms.labels, *entries]


def _opening(name: str) -> str:
    return name[0].upper() + name[1:]
