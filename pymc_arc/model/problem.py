"""A bandit problem as read from a model: its arms, unknowns, outcomes and reward.

A ``Problem`` holds those as graphs over symbols, and turns arms, contexts and observations into the
values of the symbols. The package's docstring defines the *whole* and the *rows* level.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import original, shared_property, twin
from pymc_arc.model.arms import Table, table_columns
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Input, flat_spans
from pymc_arc.model.new_row import pulls
from pymc_arc.model.new_row.trials import SHAPE_ERRORS, are_close
from pymc_arc.model.observations import OFF_TABLE, Context, Rows, RunContexts, Side
from pymc_arc.model.outcomes import Outcome, leaves_of, read_optional, read_outcome
from pymc_arc.model.restrictions.declared import Budget, Guardrail
from pymc_arc.model.restrictions.reading import Restrictions
from pymc_arc.model.reward_function import Quantity, parameter_names, total_reward
from pymc_arc.model.source import Evaluator, Name, Source
from pymc_arc.model.table import TableLayout
from pymc_arc.model.unknowns import relevant_latents
from pymc_arc.model.validity import require_valid
from pymc_arc.model.values import Cells

# The step from the usual context to a second one, in each continuous input. It is arbitrary, but
# not round, so that it is unlikely to land on another special value.
_CONTEXT_STEP = 0.37


class ProblemArguments(NamedTuple):
    """The arguments of ``Bandit`` that say what a pull shows and earns, and what restricts it.

    Each is as ``Bandit`` documents it. Only the last two have been checked.
    """

    outcome: str | Sequence[str] | None = None
    reward: Quantity | None = None
    reveals: object = None
    context: Cells = None
    optional: object = None
    lookahead: int | None = None
    guardrails: tuple[Guardrail, ...] = ()
    budgets: tuple[tuple[str, Budget], ...] = ()


class Problem:
    """The declaration of a bandit, checked and turned into graphs. It never changes.

    Attributes
    ----------
    source, layout
        The model as graphs over symbols, and the map from its rows onto arms.
    terms
        The arguments, with the outcomes spelt out, from which to declare it again.
    arms, space, processes
        The layout's attributes of these names.
    outcomes
        What a pull shows, in the model's order.
    reward
        The graph of each arm's reward, (arms,), given the unknowns and the outcomes.
    latents, symbols
        The unknowns that are learnt, parents first, and the symbol of each.
    drawn
        The symbols that a posterior draw fills: ``symbols``, and then one for each process.
    draw_symbols
        The symbols that ``of_draws`` puts in place of ``drawn``. A process needs a second one, as
        its first is also among ``layout.symbols``, where its value is zero.
    unknown_count
        The number of scalar unknowns, with each process counted as one.
    context_width
        The length of a flat context.
    optional
        The names of the outcomes that a pull may leave out.
    defaults
        The value, (1, *shape), of each context input that has a default.
    restrictions
        The guardrails and the budgets as graphs, or None if there are none.
    """

    def __init__(self, source: Source, arms: object, terms: ProblemArguments) -> None:
        self.source = source
        context = _copied_context(terms.context)
        guarded = [name for x in terms.guardrails for name in parameter_names(x.condition)]
        # A context input that the model lacks belongs to the guardrails that name it.
        guard_inputs = {
            x: context.pop(x) for x in [*context] if x in guarded and not _is_in_model(source, x)
        }
        picked = [*parameter_names(terms.reward), *(x for x in guarded if x not in guard_inputs)]
        picked += [name for _, x in terms.budgets for name in parameter_names(x.use)]
        self.layout = layout = pulls.layout(
            source, arms, terms.outcome, picked, terms.reveals, context
        )
        self.terms = terms._replace(outcome=list(layout.outcomes), context=context | guard_inputs)
        self.arms, self.space = layout.arms, layout.space
        self.processes = layout.processes
        self.outcomes: list[Outcome] = [read_outcome(layout, name) for name in layout.outcomes]
        self.reward = total_reward(terms.reward, layout, terms.lookahead)
        self.latents = relevant_latents(source, layout, [*leaves_of(self.outcomes), self.reward])
        self.symbols = [latent.symbol for latent in self.latents]
        self.drawn = [*self.symbols, *layout.process_symbols]
        self.draw_symbols = [*self.symbols, *(x.type() for x in layout.process_symbols)]
        self.unknown_count = sum(latent.size for latent in self.latents) + len(self.processes)
        self.context_width = sum(math.prod(item.shape) for item in layout.context)
        self.optional = read_optional(terms.optional, layout, self.outcomes)
        self.defaults = self._read_defaults(context)
        require_valid(self)
        if self.space:
            self.require_any_rows(ModelError)
        is_restricted = terms.guardrails or terms.budgets
        self.restrictions = Restrictions(self, guard_inputs) if is_restricted else None

    def _read_defaults(self, context: Mapping[str, Cells]) -> dict[str, np.ndarray]:
        given = {self.input_name(name): x for name, x in context.items() if x is not None}
        given |= {x.item.name: x.start for x in self.layout.windows}
        try:
            return {x.name: x.parse(given[x.name]) for x in self.layout.context if x.name in given}
        except ValueError as error:
            raise ModelError(f"In `context`: {error}") from None

    # Variants of the problem

    def with_reward(self, graph: Tensor) -> "Problem":
        """Return a copy with another quantity in place of the reward, to average or check that."""
        problem = copy(self)
        for name in ("is_reward_by_row", "reward_inputs", "_trial"):  # Cached from the old reward.
            vars(problem).pop(name, None)
        problem.reward = graph
        return problem

    def at(self, rows: np.ndarray) -> "Problem":
        """Return a problem with these graphs, whose arms are other rows like those of ``table``.

        Observations still refer to the arms that were declared.
        """
        assert isinstance(self.layout, TableLayout)
        layout = self.layout.at(rows)
        return twin(self, layout=layout, arms=layout.arms, table=rows)

    def with_more_arms(self, table: object) -> "Problem":
        """Declare the problem again, with rows added to its arm table."""
        arms = self.arms
        if self.space:
            raise ModelError("A space has no list of arms to add to. Declare it with wider ranges.")
        if not arms.table:
            raise ModelError("Only a table of arms can grow; these arms are a dimension.")
        labels, given, numbered, *_ = table_columns(table)
        if isinstance(table, Mapping):  # Its rows have no labels, so the numbering goes on.
            labels = list(range(arms.count, arms.count + len(labels)))
        kept = [x for x in given if x in arms.table or not self.source.origin.is_unused(x)]
        columns = {self.input_name(name): given[name] for name in kept}
        if columns.keys() != arms.table.keys():
            raise ModelError(f"New arms need the columns {list(arms.table)}, not {list(columns)}.")
        joined = {}
        for item in self.layout.columns:
            read = item.checked if numbered else item.parse
            new = read(columns[item.name], labels)
            joined[item.name] = np.concatenate([arms.table[item.name], new])
        grown = Table([*arms.labels, *labels], joined, numbered=True, name=self.layout.name)
        return Problem(self.source, grown, self.terms)

    # What the graphs depend on

    def of_draws(self, graphs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Return ``draw_symbols``, and some graphs with those in place of ``drawn``."""
        if self.processes:
            graphs = substitute(graphs, dict(zip(self.drawn, self.draw_symbols)))
        return list(self.draw_symbols), list(graphs)

    def require_any_rows(self, error: type[ValueError] = ValueError) -> None:
        """Refuse unless the reward of a row of inputs can be had without the declared arms."""
        if not self.arms.table:
            raise error(
                "These arms are a dimension, so they have no inputs to give other values. Declare "
                "them as a table of values for a pm.Data."
            )
        if not self.is_reward_by_row:
            raise error(
                "The reward of one arm depends on the other arms, or on an array with an entry for "
                "each. Write it with that arm's own inputs, such as a column for its cost."
            )

    def require_independent_rows(self, study: str) -> None:
        """Refuse to run a study, named for the message, if rows depend on earlier rows."""
        if self.layout.windows:
            raise ValueError(
                f"`{study}` needs rows that do not depend on earlier rows, as another choice would "
                "change all later outcomes. Play copies of the bandit in a loop of your own."
            )

    @cached_property
    def is_reward_by_row(self) -> bool:
        """Whether each arm's reward stays the same when the arms are reversed, or others dropped.

        This is tried on numbers. ``structure.stays_in_rows`` would accept a constant with an entry
        for each arm, and would refuse any operation that it does not list.
        """
        count = self.arms.count
        rising = np.linspace(0.5, 1.5, count)  # As whole numbers, they are zeros and then ones.
        ys = [
            np.multiply.outer(rising, np.ones(x.whole.shape)).astype(x.symbol.dtype)
            for x in self.outcomes
        ]
        inputs = [*(x.symbol for x in self.outcomes), *self.layout.symbols]
        run = self.source.example_evaluator([self.reward], inputs)
        trials = [[*ys, *self.values(self.example_context)]]
        # A placeholder of zero in the context would hide any term that it multiplies.
        if moved := {x for x in self.layout.context_symbols if x.dtype == "float64"}:
            pairs = zip(inputs, trials[0])
            trials.append([y + _CONTEXT_STEP if x in moved else y for x, y in pairs])
        every = np.arange(count)
        other_length = np.array([count - 1] if count > 1 else [0, 0])
        orders = every, every[::-1], other_length
        try:
            rewards = [[run(*(x[order] for x in xs))[0] for order in orders] for xs in trials]
        except SHAPE_ERRORS:
            return False
        return all(
            x.shape == order.shape and are_close(x, by_order[0][order])
            for by_order in rewards
            for x, order in zip(by_order, orders)
        )

    @cached_property
    def may_be_infinite(self) -> set[str]:
        """The names of the inputs to a Normal outcome's sigma, where infinity means "not shown"."""
        sigmas = [x.whole.parts[1] for x in self.outcomes if x.whole.shown() is not None]
        return self.layout.inputs_read(sigmas)

    @cached_property
    def reward_inputs(self) -> set[str]:
        """The names of the inputs on which an arm's expected reward or a guardrail depends."""
        conditions = self.restrictions.conditions if self.restrictions else []
        graphs = [self.reward, *(x.graph for x in conditions)]
        ys = used(graphs, self.layout.outcomes.values())
        earning = [x for x in self.outcomes if x.symbol in ys or (ys and self.chained)]
        return self.layout.inputs_read([*graphs, *leaves_of(earning)])

    @shared_property
    def chained(self) -> bool:
        """Whether one outcome's distribution depends on another outcome."""
        return bool(used(leaves_of(self.outcomes), self.layout.outcomes.values()))

    @property
    def ignored(self) -> list[str]:
        """The names of the unobserved variables on which neither data nor reward depends."""
        kept = {x.name for x in self.latents} | set(self.layout.outcomes)
        return [rv.name for rv in self.source.model.free_RVs if rv.name not in kept]

    def input_name(self, name: Name) -> Name | str:
        """Return the name under which the layout holds an input that a user has named."""
        return name if name in self.layout.source.data else self.source.full_name(name)

    # Example values, at which graphs are tried out

    @cached_property
    def _trial(self) -> Evaluator:
        """The reward and the outcomes' parameters as a function of ``layout.symbols`` alone."""
        inputs = [*(x.symbol for x in self.outcomes), *self.layout.symbols]
        run = self.source.example_evaluator([self.reward, *leaves_of(self.outcomes)], inputs)
        ys = (np.zeros((self.arms.count, *x.whole.shape), x.symbol.dtype) for x in self.outcomes)
        return partial(run, *ys)

    def try_out(self, context: Context, inputs: np.ndarray | None = None) -> tuple[int, ...]:
        """Evaluate the outcomes' parameters and the reward, and return the reward's shape.

        The point is whatever that raises, such as an IndexError for a level that the model lacks.
        Given ``inputs``, a row like those of ``table``, every arm is taken to be that row.
        """
        if inputs is None or not inputs.size:
            values = self.values(context)
        else:
            contexts, table = (np.tile(x, (self.arms.count, 1)) for x in (context, inputs))
            values = self.values_at(self.no_rows._replace(context=contexts, inputs=table))
        return self._trial(*values)[0].shape

    @shared_property
    def example_context(self) -> Context:
        """The context that the first row of the model's own data has."""
        parts = self.layout.example_context(1)
        return tuple(float(x) for part in parts for x in part.ravel())

    @shared_property
    def usual_context(self) -> Context:
        """The default context. An input with no default takes the model's first value."""
        pairs = zip(self.layout.context, self.layout.example_context(1))
        parts = (self.defaults.get(item.name, example) for item, example in pairs)
        return tuple(float(x) for part in parts for x in part.ravel())

    @cached_property
    def trial_contexts(self) -> list[Context]:
        """The usual context and one beside it, as a placeholder of 0 or 1 can hide a fault."""
        items = self.layout.context
        steps = [0.0 if x.whole else _CONTEXT_STEP for x in items for _ in np.ndindex(x.shape)]
        beside = tuple(x + step for x, step in zip(self.usual_context, steps))
        return list(dict.fromkeys([self.usual_context, beside]))

    def observed_contexts(self, count: int) -> np.ndarray:
        """Return ``count`` flat contexts of the model's rows. There are none if it has no data."""
        seen = any(self.layout.source.observed.get(x.name, np.zeros(0)).size for x in self.outcomes)
        if not (seen and count and self.context_width):
            return np.zeros((0, self.context_width))
        return np.hstack([x.reshape(count, -1) for x in self.layout.example_context(count)])

    # From arms, contexts and observations to the values of symbols

    @shared_property
    def no_rows(self) -> Rows:
        """An empty history, whose arrays have this problem's shapes."""
        values = tuple(np.zeros((0, *x.whole.shape)) for x in self.outcomes)
        none = np.zeros(0, np.intp)
        return Rows(none, np.zeros((0, self.context_width)), values, np.zeros(0), none)

    @shared_property
    def context_spans(self) -> list[tuple[Input, slice]]:
        """Each context input, with where it lies in a flat context."""
        return list(zip(self.layout.context, flat_spans(self.layout.context)))

    def split_context(self, context: np.ndarray) -> list[np.ndarray]:
        """Turn flat contexts, (..., context_width), into one array (..., *shape) for each input."""
        lead = context.shape[:-1]
        return [context[..., span].reshape(lead + item.shape) for item, span in self.context_spans]

    @cached_property
    def table(self) -> np.ndarray:
        """The arm table, (arms, width), with each arm's inputs flattened and joined."""
        columns = (x.reshape(self.arms.count, -1) for x in self.arms.table.values())
        return np.hstack([np.zeros((self.arms.count, 0)), *columns])

    def split_inputs(self, inputs: np.ndarray) -> list[np.ndarray]:
        """Turn rows like those of ``table`` into one array (rows, *shape) for each input."""
        return self.layout.split(inputs) if isinstance(self.layout, TableLayout) else []

    def describe_action(self, rows: Rows, row: int) -> str:
        """Say in words what was done in one row, for a message."""
        if rows.arm[row] != OFF_TABLE or rows.inputs is None:
            return f"arm {self.arms.labels[rows.arm[row]]!r}"
        pairs = zip(self.layout.columns, self.split_inputs(rows.inputs[[row]]))
        return ", ".join(f"{item.name} = {x[0].tolist()}" for item, x in pairs)

    def values(self, context: Context | RunContexts) -> list[np.ndarray]:
        """Return the values of ``layout.symbols``, with a first axis of runs if there are any."""
        if not isinstance(context, RunContexts):
            return self.layout.values(self.split_context(np.array(context, dtype=float)))
        if not self.arms.table:
            return self.layout.values(self.split_context(context.by_run))
        runs, count = len(context.by_run), self.arms.count
        rows = self.row_values(np.tile(np.arange(count), runs), context.by_run.repeat(count, 0))
        return [x.reshape(runs, count, *x.shape[1:]) for x in rows]

    def row_values(self, arm: np.ndarray, context: np.ndarray | Context) -> list[np.ndarray]:
        """Return the values of ``layout.row_symbols``, given each row's arm and flat context."""
        contexts = np.broadcast_to(context, (len(arm), self.context_width))
        return self.layout.row_values(arm, self.split_context(contexts))

    def values_at(self, rows: Rows) -> list[np.ndarray]:
        """Return the values of ``layout.row_symbols`` for rows, which need not be of arms."""
        if rows.inputs is None:
            return original(self).row_values(rows.arm, rows.context)
        assert isinstance(self.layout, TableLayout)
        return self.layout.at_inputs(
            self.split_inputs(rows.inputs), self.split_context(rows.context)
        )

    def every_arm(self, context: Context) -> list[np.ndarray]:
        """Return the values of ``layout.row_symbols`` with a row for each arm, at one context."""
        if self.arms.table:  # Its two levels have the same symbols, and this way copies no table.
            return self.values(context)
        return self.row_values(np.arange(self.arms.count), context)

    def likelihood_inputs(self, rows: Rows) -> list[np.ndarray]:
        """Return the values of ``layout.row_symbols`` and then of the outcomes' symbols.

        An outcome that is not shown is zero.
        """
        ys = (np.nan_to_num(y).astype(x.symbol.dtype) for x, y in zip(self.outcomes, rows.values))
        return [*self.values_at(rows), *ys]

    def shown(self, rows: Rows) -> list[np.ndarray]:
        """Return for each outcome whether each row shows it, as an optional one may be left out."""
        return [
            ~np.isnan(y).all(axis=tuple(range(1, y.ndim)))
            if x.name in self.optional
            else np.broadcast_to(True, len(y))
            for x, y in zip(self.outcomes, rows.values)
        ]

    def by_side(self, rows: Rows) -> Iterator[tuple[int, Side, np.ndarray]]:
        """Group the rows that show each outcome by how they are censored.

        For each group that has rows, yields the outcome's position, the side, and a mask of the
        rows.
        """
        for k, shown in enumerate(self.shown(rows)):
            for side in [Side.NONE] if rows.sides is None else Side:
                mask = shown if rows.sides is None else shown & (rows.sides[:, k] == side)
                if mask.any():
                    yield k, side, mask

    @cached_property
    def first_window(self) -> np.ndarray:
        """The end of the first pull's context, which holds the rows before it."""
        return np.concatenate([np.zeros(0), *(x.start.ravel() for x in self.layout.windows)])

    @cached_property
    def given_spans(self) -> list[tuple[Input, slice]]:
        """The ``context_spans`` of the inputs that users give, which leaves out the windows."""
        return self.context_spans[: len(self.context_spans) - len(self.layout.windows)]

    def require_features(self, values: Sequence[np.ndarray], where: Callable[[int], str]) -> None:
        """Refuse features that are not finite, as the logarithm of a finite input may be.

        ``values`` are those of the layout's symbols. ``where`` begins a message about a row.
        """
        for name, feature in zip(reversed(self.layout.features), reversed(values)):
            if (bad := ~np.isfinite(feature)).any():
                raise ValueError(f"{where(int(np.argwhere(bad)[0][0]))}the {name} is not finite.")

    def observed_distribution(self, name: str) -> tuple[Distribution, np.ndarray] | None:
        """Return the distribution of a variable that the model observes, and its values by row.

        The result is None for a composite distribution, which only its log-density describes.
        """
        rv, values = self.source.distributions[name], self.source.observed[name]
        if not isinstance(rv.owner.op, RandomVariable):
            return None
        if values.ndim == rv.owner.op.ndim_supp:
            values = values[None]
        distribution = Distribution.read(rv, values.shape[1:])
        return distribution.with_leaves(self.source.freeze(distribution.leaves)), values

    def arrange(self, draws: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Put draws that are held by name into the order and the dtypes of ``symbols``."""
        return [np.asarray(draws[x.name], dtype=x.symbol.dtype) for x in self.latents]


def _is_in_model(source: Source, name: str) -> bool:
    return name in source.data or source.full_name(name) in [*source.data, *source.model.named_vars]


def _copied_context(context: Cells) -> dict[str, Cells]:
    if context is not None and not hasattr(context, "keys"):
        raise ModelError(
            "`context` must map the names of pm.Data to default values, or to None for no default."
        )
    return deepcopy({} if context is None else dict(context))
