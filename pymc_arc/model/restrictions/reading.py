"""Turn guardrails and budgets into graphs over a problem's arms, or refuse them."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc import limits
from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import scalar_op, substitute, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.new_row.trials import SHAPE_ERRORS
from pymc_arc.model.restrictions.declared import Budget, Guardrail
from pymc_arc.model.restrictions.inputs import GuardInputs, GuardValue
from pymc_arc.model.reward_function import graph_of, parameter_names

if TYPE_CHECKING:
    from pymc_arc.model.problem import Problem

_ROUNDING = 1e-9  # The relative error that is allowed between two evaluations of one use.


class Condition(NamedTuple):
    """A guardrail, as a graph."""

    name: str  # What a message calls it, such as "guardrail 0 (on crash)".
    graph: Tensor  # (arms,) of truth values. Its outcomes have yet to be replaced by their means.
    to_win: float  # The least chance of it with which an arm may be recommended.
    to_play: float  # The least chance of it with which an arm may be pulled.
    title: str  # The heading that a report gives it.
    is_exact: bool  # Whether it depends on inputs alone, and so needs no draws.


class Use(NamedTuple):
    """A budget, as a graph of what a pull uses."""

    name: str  # The budget's key in `budgets`.
    graph: Tensor  # (arms,): what one pull of each arm uses, given its outcomes.
    total: float  # How much there is for all pulls.
    is_exact: bool  # Whether it depends on inputs alone, and so is known before the pull.
    is_uniform: bool  # Whether it depends on the outcomes alone, and not on the arm or the context.

    @property
    def title(self) -> str:
        """What a message calls the budget."""
        return f"the budget {self.name!r}"


class Restrictions:
    """The guardrails and the budgets of one problem.

    Parameters
    ----------
    problem
        Its ``terms`` hold them as they were declared.
    defaults
        The entries of ``context`` that only guardrails name.

    Attributes
    ----------
    conditions, uses
        The graph of each guardrail, and of each budget.
    inputs
        The reader of the inputs that only guardrails name.
    totals
        The total of each budget, ``(budgets,)``.
    to_win, to_play
        The least chances of each condition, ``(conditions, 1)``, to compare with those of the arms.
    is_idle
        Whether a condition is only reported, as both are 0, ``(conditions, 1)``.
    is_exact
        Whether all conditions and uses depend on inputs alone.
    """

    def __init__(self, problem: "Problem", defaults: Mapping[str, GuardValue | None]) -> None:
        self._problem = problem
        self.inputs = GuardInputs(defaults, _label_lists(problem))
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
        """Read the guardrail at some place in the user's list."""
        problem = self._problem
        picked = parameter_names(guardrail.condition)
        name = f"guardrail {place} (on {', '.join(picked) or 'the arms'})"
        outcomes = {x: problem.layout.outcomes.get(problem.source.full_name(x)) for x in picked}
        # A count stands for its mean, so the condition must be built as if it were a float.
        as_floats = {key: x.astype("float64") for key, x in outcomes.items() if x is not None}
        symbols = as_floats | self.inputs.symbols
        graph = graph_of(guardrail.condition, problem.layout, _opening(name), symbols)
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
            name=name,
            graph=graph,
            to_win=float(guardrail.to_win),
            to_play=float(guardrail.to_play),
            title=_title(guardrail.condition, picked),
            is_exact=is_exact,
        )

    def _require_learnt(self, graph: Tensor, name: str) -> None:
        """Refuse a condition on a random variable of which the bandit keeps no posterior."""
        problem = self._problem
        if noise := used([graph], problem.layout.priors):
            raise ModelError(
                f"{_opening(name)} depends on {noise[0].name!r}, which each row draws anew. Write "
                "the condition with an outcome, whose mean is taken over that."
            )
        unknowns = used([graph], problem.source.symbols.values())
        if unlearnt := [x for x in unknowns if x not in problem.symbols]:
            raise ModelError(
                f"{_opening(name)} depends on {unlearnt[0].name!r}, of which no pull teaches "
                "anything. Name in `outcome` a variable that shows it, or write the condition with "
                "an outcome."
            )

    def _use(self, name: str, budget: Budget) -> Use:
        problem = self._problem
        title = f"The use of the budget {name!r}"
        graph = graph_of(budget.use, problem.layout, title, {}).astype("float64")
        unknowns = [*problem.source.symbols.values(), *problem.layout.priors, *problem.drawn]
        if hidden := used([graph], unknowns):
            raise ModelError(
                f"{title} depends on the unknown {hidden[0].name!r}, so the record cannot say what "
                "is left. Write it as a function of outcomes and inputs."
            )
        if (shape := self._shape(graph, title)) == ():
            graph = graph + pt.zeros((problem.layout.count,))
        elif shape != (problem.arms.count,):
            raise ModelError(
                f"{title} must give one number per arm, ({problem.arms.count},), not {shape}."
            )
        low, high = self._try_use(graph, title)
        varies_by_arm = used([graph], problem.layout.symbols) or np.ptp(low) or np.ptp(high)
        is_exact = not used([graph], self._outcomes)
        return Use(name, graph, float(budget.total), is_exact, is_uniform=not varies_by_arm)

    def _try_use(self, graph: Tensor, title: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each arm's use when all outcomes are 0, and when all are 1.

        A use that takes another arm's outcomes is refused, as a pull does not have those. That is
        tried with numbers, since a user may write any operation, and ``stays_in_rows`` knows few.
        """
        problem = self._problem
        count = problem.arms.count
        blanks = problem.source.example_latents([graph])  # At most their shapes are read.
        run = Program([*self._outcomes, *blanks, *problem.layout.symbols], [graph])

        def use(values: np.ndarray) -> np.ndarray:
            ys = (np.multiply.outer(values, np.ones(x.whole.shape)) for x in problem.outcomes)
            typed = (y.astype(x.dtype) for x, y in zip(self._outcomes, ys))
            return run(*typed, *blanks.values(), *problem.values(problem.example_context))[0]

        low, high = use(np.zeros(count)), use(np.ones(count))
        for is_high in np.arange(count) == 0, np.arange(count) % 2 == 0:
            expected = np.where(is_high, high, low)
            if not np.allclose(use(is_high), expected, rtol=_ROUNDING, atol=0, equal_nan=True):
                raise ModelError(
                    f"{title} takes, for one arm, the outcomes of others. The first axis of an "
                    "outcome is the arms', so sum a vector outcome as `y.sum(axis=-1)`."
                )
        return low, high

    def _with_examples(self, graph: Tensor) -> Tensor:
        """Return a graph with example values in place of the inputs that only guardrails name."""
        examples = map(pt.constant, self.inputs.examples)
        return substitute([graph], dict(zip(self.inputs.symbols.values(), examples)))[0]

    def _shape(self, graph: Tensor, name: str) -> tuple[int, ...]:
        """Return the shape of a graph, by trying it out as if it were the reward."""
        problem = self._problem.with_reward(self._with_examples(graph))
        try:
            return problem.try_out(problem.example_context)
        except (*SHAPE_ERRORS, KeyError) as error:
            raise ModelError(
                f"{_opening(name)} cannot be evaluated for {problem.arms.count} arms, as the "
                "shapes or indexes in it do not fit. Give each array in it one entry for each arm."
            ) from error

    def _is_by_row(self, graph: Tensor) -> bool:
        """Whether a graph can be evaluated at a row of inputs, without the other arms."""
        if not self._problem.arms.table:
            return False
        # Truth values often agree by chance, so the sides of each comparison are tried too.
        compared = [x for x in ancestors([graph]) if isinstance(scalar_op(x), ps.LogicalComparison)]
        gaps = [pt.sub(*(y.astype("float64") for y in x.owner.inputs)) for x in compared]
        total = graph + sum(x.sum(axis=tuple(range(1, x.ndim))) for x in gaps)
        return self._problem.with_reward(self._with_examples(total)).is_reward_by_row

    @cached_property
    def uses_are_by_row(self) -> bool:
        """Whether every budget can be charged for a pull whose inputs are no arm's."""
        return all(self._is_by_row(x.graph) for x in self.uses)

    def _require_by_row(self, name: str, graph: Tensor, error: type[ValueError]) -> None:
        if not self._is_by_row(graph):
            raise error(
                f"For one arm, {name} depends on the other arms, or on an array with an entry for "
                "each. Write it with that arm's own inputs, and any of the model's unknowns."
            )

    def require_any_rows(self, error: type[ValueError] = ValueError) -> None:
        """Refuse unless every condition can be evaluated at inputs that are no arm's."""
        for condition in self.conditions:
            self._require_by_row(condition.name, condition.graph, error)


def _title(condition: Callable[..., Tensor] | str, picked: list[str]) -> str:
    """Return the first line of a function's docstring, or else its name or what it takes."""
    if isinstance(condition, str):
        return _opening(condition.replace("_", " "))
    if inspect.isfunction(condition) and (text := inspect.getdoc(condition)):
        return text.splitlines()[0].removesuffix(".")
    if (name := getattr(condition, "__name__", "<lambda>")) != "<lambda>":
        return _opening(name.replace("_", " "))
    return f"The limit on {' and '.join(picked) or 'the options'}"


def _label_lists(problem: "Problem") -> list[Sequence[Hashable]]:
    """Return the labels that a guardrail's vector may have: the arms', or a vector input's."""
    entries = [x.field.entries for x in problem.layout.columns if x.field.entries]
    return entries if problem.space else [problem.arms.labels, *entries]


def _opening(name: str) -> str:
    """Return a name as it opens a sentence."""
    return name[0].upper() + name[1:]
