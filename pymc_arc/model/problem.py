"""A bandit problem as read from a model: its arms, unknowns, outcomes and reward."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import original, shared_property, twin
from pymc_arc.model.arms import Table, table_columns
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field, Input
from pymc_arc.model.new_row import pulls
from pymc_arc.model.new_row.trials import MISFITS, are_close
from pymc_arc.model.observations import OFF_TABLE, Context, Rows, RunContexts, Side
from pymc_arc.model.restrictions.declared import Budget, Guardrail
from pymc_arc.model.restrictions.reading import Restrictions
from pymc_arc.model.reward_function import parameter_names, total_reward
from pymc_arc.model.source import Latent, Source
from pymc_arc.model.table import TableLayout
from pymc_arc.model.values import suggestion


class Outcome(NamedTuple):
    """Something that a pull shows."""

    name: str
    symbol: Tensor
    whole: Distribution  # For every arm, at one context.
    rows: Distribution  # For any arm and context in each row.
    field: Field


class Terms(NamedTuple):
    """The arguments of ``Bandit`` that say what a pull shows and earns, and what binds it."""

    outcome: Any = None
    reward: Any = None
    reveals: Any = None
    context: Any = None
    optional: Any = None
    lookahead: int | None = None
    guardrails: tuple[Guardrail, ...] = ()
    budgets: tuple[tuple[str, Budget], ...] = ()


class Problem:
    """The declaration of a bandit, checked and turned into graphs. It never changes."""

    def __init__(self, source: Source, arms: Any, terms: Terms) -> None:
        self.source, context = source, _defaults(terms.context)
        guarded = [y for x in terms.guardrails for y in parameter_names(x.condition)]
        own = {x: context.pop(x) for x in [*context] if x in guarded and not _has(source, x)}
        picked = [*parameter_names(terms.reward), *(x for x in guarded if x not in own)]
        picked += [y for _, x in terms.budgets for y in parameter_names(x.use)]
        self.layout = layout = pulls.layout(
            source, arms, terms.outcome, picked, terms.reveals, context
        )
        self.terms = terms._replace(outcome=list(layout.outcomes), context=context | own)
        self.arms, self.space, self.processes = layout.arms, layout.space, layout.processes
        self.outcomes = [self._read_outcome(name) for name in layout.outcomes]
        self.reward = total_reward(terms.reward, layout, terms.lookahead)
        self.latents = self._relevant_latents()
        self.symbols = [latent.symbol for latent in self.latents]
        # A process is one more unknown of each row, to whatever is given draws of it.
        self.drawn = [*self.symbols, *layout.process_symbols]
        self._drawn = [*self.symbols, *(x.type() for x in layout.process_symbols)]
        self.unknowns = sum(latent.size for latent in self.latents) + len(self.processes)
        self.context_width = sum(int(np.prod(item.shape)) for item in layout.context)
        self.optional = self._read_optional(terms.optional)
        given = {self.input_name(name): x for name, x in context.items() if x is not None}
        given |= {x.item.name: x.start for x in layout.windows}
        try:
            self.defaults = {
                i.name: i.parse(given[i.name]) for i in layout.context if i.name in given
            }
        except ValueError as error:
            raise ModelError(f"In `context`: {error}") from None
        self._check()
        if self.space:
            self.require_any_rows(ModelError)
        self.restrictions = Restrictions(self, own) if terms.guardrails or terms.budgets else None

    def with_reward(self, graph: Tensor) -> "Problem":
        """Return the same with another quantity in place of the reward, to average or check it."""
        found = copy(self)
        for name in ("is_reward_by_row", "reward_inputs", "_trial"):
            vars(found).pop(name, None)
        found.reward = graph
        return found

    def at(self, rows: np.ndarray) -> "Problem":
        """Return the same graphs with other arms, which are rows like those of ``table``.

        Observations still refer to the arms that were declared.
        """
        assert isinstance(self.layout, TableLayout)
        layout = self.layout.at(rows)
        return twin(self, layout=layout, arms=layout.arms, table=rows)

    def of_draws(self, graphs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Return symbols for draws of the unknowns and then the processes, and graphs of those."""
        pairs = dict(zip(self.drawn, self._drawn))
        return list(self._drawn), substitute(graphs, pairs) if self.processes else list(graphs)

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

    @cached_property
    def is_reward_by_row(self) -> bool:
        thetas, count = self.source.example_latents([self.reward]), self.arms.count
        rising = np.linspace(0.5, 1.5, count)  # As whole numbers, they are zeros and then ones.
        ys = [
            np.multiply.outer(rising, np.ones(x.whole.shape)).astype(x.symbol.dtype)
            for x in self.outcomes
        ]
        inputs = [*thetas, *(x.symbol for x in self.outcomes), *self.layout.symbols]
        run, values = Program(inputs, [self.reward]), self.values(self.example_context)
        parts = np.arange(count), np.arange(count)[::-1], np.array([count - 1] * (1 + (count < 2)))
        try:
            found = [run(*thetas.values(), *(x[i] for x in [*ys, *values]))[0] for i in parts]
        except MISFITS:
            return False
        return all(x.shape == i.shape and are_close(x, found[0][i]) for x, i in zip(found, parts))

    def input_name(self, name: Any) -> Any:
        return name if name in self.layout.source.data else self.source.full_name(name)

    def with_more_arms(self, table: Any) -> "Problem":
        """The same problem with rows added to its arm table."""
        arms = self.arms
        if self.space:
            raise ModelError("A space has no list of arms to add to. Declare it with wider ranges.")
        if not arms.table:
            raise ModelError("Only a table of arms can grow; these arms are a dimension.")
        labels, columns, numbered, *_ = table_columns(table)
        if isinstance(table, Mapping):
            labels = [arms.count + i for i in labels]
        kept = [x for x in columns if x in arms.table or not self.source.origin.is_unused(x)]
        columns = {self.input_name(name): columns[name] for name in kept}
        if columns.keys() != arms.table.keys():
            raise ModelError(f"New arms need the columns {list(arms.table)}, not {list(columns)}.")
        joined = {}
        for item in self.layout.columns:
            new = (item.checked if numbered else item.parse)(columns[item.name], labels)
            joined[item.name] = np.concatenate([arms.table[item.name], new])
        return Problem(
            self.source, Table([*arms.labels, *labels], joined, True, self.layout.name), self.terms
        )

    def _read_optional(self, optional: Any) -> frozenset[str]:
        listed = [optional] if isinstance(optional, str) else optional or []
        if not isinstance(listed, Collection) or not all(isinstance(x, str) for x in listed):
            raise ModelError("`optional` must be a list of the names of outcomes.")
        names = frozenset(map(self.source.full_name, listed))
        leaves = [x for outcome in self.outcomes for x in outcome.whole.leaves]
        for name in sorted(names):
            if name not in self.layout.outcomes:
                hint = suggestion(name, list(self.layout.outcomes), "outcomes")
                raise ModelError(f"`optional` names {name!r}, which is not an outcome. {hint}")
            is_carried = any(x.of == name for x in self.layout.windows)
            if (
                used(leaves, [self.layout.outcomes[name]])
                or name in self.layout.crosswise
                or is_carried
            ):
                raise ModelError(f"{name!r} cannot be optional, as other outcomes depend on it.")
        return names

    def _read_outcome(self, name: str) -> Outcome:
        whole = self.layout.distribution(name)
        rows = whole.with_leaves(self.layout.at_rows(whole.leaves))
        source = self.layout.source
        dims = [x for x in source.dims(name) if x != self.layout.name]
        entries = source.labels(dims, -1) if len(whole.shape) == 1 else ()
        entries = entries if (len(entries),) == whole.shape else ()
        levels = source.levels.get(name) or self.layout.categories(name)
        field = Field(name, whole.shape, levels, entries)
        return Outcome(name, self.layout.outcomes[name], whole, rows, field)

    def _relevant_latents(self) -> list[Latent]:
        """The unknowns that bear on the data or the reward, parents first."""
        source, model = self.source, self.source.model
        fixed = [source.distributions[x] for x in source.observed] + source.read(model.potentials)
        # A transform that constrains a variable tells of its parents, as censoring does.
        others = (
            source.latent(x.name) for x in model.free_RVs if x.name not in self.layout.outcomes
        )
        fixed += [
            x.symbol for x in others if x.constrained and used([x.prior], source.symbols.values())
        ]
        for written in (x.written for x in self.processes):
            is_held = written.form != "marginal"
            fixed += [written.covariance, *[source.symbols[written.variable]] * is_held]
        leaves = [x for outcome in self.outcomes for x in outcome.whole.leaves]
        needed, found = set(ancestors([*fixed, *leaves, self.reward])), []
        for name in reversed(source.distributions):
            if name not in source.observed and source.symbols[name] in needed:
                if name in self.layout.outcomes:
                    raise ModelError(
                        f"The outcome {name!r} is a parent of data, a Potential or another "
                        "unknown. An outcome must be something that only a pull shows."
                    )
                found.append(source.latent(name))
                needed.update(ancestors([source.distributions[name]]))
        return found[::-1]

    def _check(self) -> None:
        layout, count = self.layout, self.arms.count
        leaves = [x for outcome in self.outcomes for x in outcome.whole.leaves]
        names = ", ".join(repr(x.name) for x in self.outcomes)
        if "arm" in [*layout.outcomes, *(x.name for x in layout.context)]:
            raise ModelError("An outcome or a context is named 'arm', which is the label's column.")
        if not used(leaves, self.drawn):
            raise ModelError(f"{names} depends on no unknown, so there is nothing to learn.")
        for name in {x.name for x in layout.context + layout.columns} & layout.outcomes.keys():
            raise ModelError(
                f"The distribution of {name!r} uses its own observed values, which a pull does not "
                "have beforehand. Put what is known in advance in a column of its own."
            )
        read = layout.inputs_read([*leaves, self.reward])
        if layout.columns and read.isdisjoint(self.arms.table):
            raise ModelError(
                f"Neither {names} nor the reward depends on the arm inputs "
                f"{list(self.arms.table)}, so all arms are the same. Use them in the model."
            )
        try:
            values = self.values(self.usual_context) if layout.features else []
            self.require_features(values, lambda arm: f"For arm {self.arms.labels[arm]!r}, ")
        except ValueError as error:
            raise ModelError(str(error)) from None
        try:
            shape = self.try_out(self.example_context)
        except (ValueError, IndexError, KeyError) as error:
            raise ModelError(
                f"`reward` cannot be evaluated for {count} arms, as the shapes or indexes in it do "
                "not fit. Give each array in it one entry for each arm."
            ) from error
        if shape != (count,):
            raise ModelError(f"`reward` must give one number per arm, ({count},), not {shape}.")

    @cached_property
    def _trial(self) -> tuple[Program, list[np.ndarray]]:
        graphs = [self.reward, *(x for outcome in self.outcomes for x in outcome.whole.leaves)]
        given = self.source.example_latents(graphs)
        for x in self.outcomes:
            given[x.symbol] = np.zeros((self.arms.count, *x.whole.shape), x.symbol.dtype)
        return Program([*given, *self.layout.symbols], graphs), list(given.values())

    def try_out(self, context: Context, inputs: np.ndarray | None = None) -> tuple[int, ...]:
        """Evaluate the outcomes' parameters and the reward, and return the reward's shape.

        Given a row like those of ``table``, every arm is taken to be that.
        """
        run, given = self._trial
        if inputs is None or not inputs.size:
            return run(*given, *self.values(context))[0].shape
        contexts, table = (np.tile(x, (self.arms.count, 1)) for x in (context, inputs))
        return run(*given, *self.values_at(self.no_rows._replace(context=contexts, inputs=table)))[
            0
        ].shape

    @shared_property
    def example_context(self) -> Context:
        parts = self.layout.example_context(1)
        return tuple(float(x) for part in parts for x in part.ravel())

    @shared_property
    def usual_context(self) -> Context:
        """The defaults. An input that has none takes the model's first value."""
        pairs = zip(self.layout.context, self.layout.example_context(1))
        return tuple(float(x) for i, own in pairs for x in self.defaults.get(i.name, own).ravel())

    @cached_property
    def trial_contexts(self) -> list[Context]:
        """The usual context, and one beside it: a placeholder of 0 or 1 can hide a fault."""
        steps = [0.0 if i.whole else 0.37 for i in self.layout.context for _ in np.ndindex(i.shape)]
        beside = tuple(x + step for x, step in zip(self.usual_context, steps))
        return list(dict.fromkeys([self.usual_context, beside]))

    def observed_contexts(self, count: int) -> np.ndarray:
        """The contexts of ``count`` rows that the model observes, if it observes any."""
        seen = any(self.layout.source.observed.get(x.name, np.zeros(0)).size for x in self.outcomes)
        if not (seen and count and self.context_width):
            return np.zeros((0, self.context_width))
        return np.hstack([x.reshape(count, -1) for x in self.layout.example_context(count)])

    @cached_property
    def may_be_infinite(self) -> set[str]:
        """The inputs of a Normal's sigma, for which infinity means "not shown"."""
        sigmas = [x.whole.parts[1] for x in self.outcomes if x.whole.shown() is not None]
        return self.layout.inputs_read(sigmas)

    @cached_property
    def reward_inputs(self) -> set[str]:
        """The inputs on which an arm's expected reward depends, or whether it is safe."""
        conditions = self.restrictions.conditions if self.restrictions else []
        graphs = [self.reward, *(x.graph for x in conditions)]
        ys = used(graphs, self.layout.outcomes.values())
        earning = [x for x in self.outcomes if x.symbol in ys or (ys and self.chained)]
        return self.layout.inputs_read([*graphs, *(y for x in earning for y in x.whole.leaves)])

    @shared_property
    def no_rows(self) -> Rows:
        values = tuple(np.zeros((0, *x.whole.shape)) for x in self.outcomes)
        none = np.zeros(0, np.intp)
        return Rows(none, np.zeros((0, self.context_width)), values, np.zeros(0), none)

    @shared_property
    def chained(self) -> bool:
        """Whether one outcome's distribution depends on another outcome."""
        leaves = [x for outcome in self.outcomes for x in outcome.whole.leaves]
        return bool(used(leaves, self.layout.outcomes.values()))

    @property
    def ignored(self) -> list[str]:
        """Unobserved variables on which neither data nor reward depends."""
        kept = {x.name for x in self.latents} | set(self.layout.outcomes)
        return [rv.name for rv in self.source.model.free_RVs if rv.name not in kept]

    @shared_property
    def context_spans(self) -> list[tuple[Input, slice]]:
        """Where each input lies in a flat context."""
        items = self.layout.context
        ends = [0, *accumulate(math.prod(item.shape) for item in items)]
        return list(zip(items, map(slice, ends, ends[1:])))

    def split_context(self, context: np.ndarray) -> list[np.ndarray]:
        """Flat contexts, on the last axis, as one array per input."""
        lead = context.shape[:-1]
        return [context[..., span].reshape(lead + item.shape) for item, span in self.context_spans]

    @cached_property
    def table(self) -> np.ndarray:
        """The arm table, with each arm's inputs flattened and joined."""
        columns = (x.reshape(self.arms.count, -1) for x in self.arms.table.values())
        return np.hstack([np.zeros((self.arms.count, 0)), *columns])

    def split_inputs(self, inputs: np.ndarray) -> list[np.ndarray]:
        """Rows like those of ``table``, as one array per input."""
        return self.layout.split(inputs) if isinstance(self.layout, TableLayout) else []

    def action(self, rows: Rows, row: int) -> str:
        """What was done in a row, in words."""
        if rows.arm[row] != OFF_TABLE or rows.inputs is None:
            return f"arm {self.arms.labels[rows.arm[row]]!r}"
        pairs = zip(self.layout.columns, self.split_inputs(rows.inputs[[row]]))
        return ", ".join(f"{item.name} = {x[0].tolist()}" for item, x in pairs)

    def values(self, context: Context | RunContexts) -> list[np.ndarray]:
        """The values of the whole-level symbols, with a first axis of runs if there are any."""
        if not isinstance(context, RunContexts):
            return self.layout.values(self.split_context(np.array(context, dtype=float)))
        if not self.arms.table:
            return self.layout.values(self.split_context(context.by_run))
        runs, count = len(context.by_run), self.arms.count
        rows = self.row_values(np.tile(np.arange(count), runs), context.by_run.repeat(count, 0))
        return [x.reshape(runs, count, *x.shape[1:]) for x in rows]

    def row_values(self, arm: np.ndarray, context: np.ndarray | Context) -> list[np.ndarray]:
        """The values of the rows-level symbols."""
        contexts = np.broadcast_to(context, (len(arm), self.context_width))
        return self.layout.row_values(arm, self.split_context(contexts))

    def values_at(self, rows: Rows) -> list[np.ndarray]:
        """The same for observations, which need not be of arms."""
        if rows.inputs is None:
            return original(self).row_values(rows.arm, rows.context)
        assert isinstance(self.layout, TableLayout)
        return self.layout.at_inputs(
            self.split_inputs(rows.inputs), self.split_context(rows.context)
        )

    def every_arm(self, context: Context) -> list[np.ndarray]:
        """The same with a row for each arm. A table is not copied for that."""
        if self.arms.table:
            return self.values(context)
        return self.row_values(np.arange(self.arms.count), context)

    def likelihood_inputs(self, rows: Rows) -> list[np.ndarray]:
        """The values of the rows-level symbols, and then of the outcomes' own."""
        ys = (np.nan_to_num(y).astype(x.symbol.dtype) for x, y in zip(self.outcomes, rows.values))
        return [*self.values_at(rows), *ys]

    def shown(self, rows: Rows) -> list[np.ndarray]:
        """For each outcome, whether each row shows it. Only an optional one may be left out."""
        return [
            ~np.isnan(y).all(axis=tuple(range(1, y.ndim)))
            if x.name in self.optional
            else np.broadcast_to(True, len(y))
            for x, y in zip(self.outcomes, rows.values)
        ]

    def by_side(self, rows: Rows) -> Iterator[tuple[int, Side, np.ndarray]]:
        """Yield each outcome's place with each side on which rows show it, and flags for those."""
        for k, shown in enumerate(self.shown(rows)):
            for side in Side if rows.sides is not None else [Side.NONE]:
                if (
                    own := shown if rows.sides is None else shown & (rows.sides[:, k] == side)
                ).any():
                    yield k, side, own

    @cached_property
    def first_window(self) -> np.ndarray:
        """The end of the first pull's context, which holds the rows before it."""
        return np.concatenate([np.zeros(0), *(x.start.ravel() for x in self.layout.windows)])

    @cached_property
    def given_spans(self) -> list[tuple[Input, slice]]:
        """Those of ``context_spans`` that users give."""
        return self.context_spans[: len(self.context_spans) - len(self.layout.windows)]

    def require_features(self, values: Sequence[np.ndarray], where: Callable[[int], str]) -> None:
        """A formula may turn finite inputs into no number, as a logarithm does."""
        for name, own in zip(reversed(self.layout.features), reversed(values)):
            if (bad := ~np.isfinite(own)).any():
                raise ValueError(f"{where(int(np.argwhere(bad)[0][0]))}the {name} is not finite.")

    def require_independent_rows(self, study: str) -> None:
        if self.layout.windows:
            raise ValueError(
                f"`{study}` needs rows that do not depend on earlier rows, as another choice would "
                "change all later outcomes. Play copies of the bandit in a loop of your own."
            )

    def existing(self, name: str) -> tuple[Distribution, np.ndarray] | None:
        """The distribution of data that the model already observes, and its rows; or None for a
        composite distribution, which only its log-density describes.
        """
        rv, values = self.source.distributions[name], self.source.observed[name]
        if not isinstance(rv.owner.op, RandomVariable):
            return None
        if values.ndim == rv.owner.op.ndim_supp:
            values = values[None]
        found = Distribution.read(rv, values.shape[1:])
        return found.with_leaves(self.source.freeze(found.leaves)), values

    def arrange(self, draws: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Draws by name, in the order of ``symbols``."""
        return [np.asarray(draws[x.name], dtype=x.symbol.dtype) for x in self.latents]


def _has(source: Source, name: str) -> bool:
    return name in source.data or source.full_name(name) in [*source.data, *source.model.named_vars]


def _defaults(context: Any) -> dict[Any, Any]:
    if context is not None and not hasattr(context, "keys"):
        raise ModelError(
            "`context` must map the names of pm.Data to default values, or to None for no default."
        )
    return deepcopy({} if context is None else dict(context))
