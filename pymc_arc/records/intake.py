"""Turn the outcomes and frames that users pass into checked events."""

from collections.abc import Collection, Hashable, Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.model.frames import are_similar
from pymc_arc.model.inputs import NEW_LEVEL, Field
from pymc_arc.model.observations import distinct
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import may_be_optional
from pymc_arc.model.values import as_numbers, at_row, suggestion
from pymc_arc.records import censoring, history_frame
from pymc_arc.records.columns import (
    action_of_label,
    counts,
    find_arms,
    row_weights,
)
from pymc_arc.records.contexts import ContextReader
from pymc_arc.records.events import PLACE, WEIGHT, Events
from pymc_arc.records.form import squares_name
from pymc_arc.records.given import Given, GivenValues
from pymc_arc.records.ignored import (
    fixed_data,
    require_unchanged,
    warn_of_counts,
    warn_of_steady_columns,
)
from pymc_arc.records.possible import OutcomeChecker
from pymc_arc.records.pulls import value_shapes
from pymc_arc.records.reading import EventReader

# The column that counts each row's pulls, or such a column for each outcome, or None.
_TotalsArgument: TypeAlias = Hashable | Mapping[str, Hashable]


class Intake:
    """All that one problem needs to read and check what users pass.

    ``reader`` converts between events and arrays, ``contexts`` reads contexts, and ``possible``
    checks outcomes against the model's support. The methods here read outcomes and whole frames.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.reader = problem, EventReader(problem)
        self.fixed_data = fixed_data(problem)
        self.contexts = ContextReader(problem, self.fixed_data)
        self.checker = OutcomeChecker(self.reader)
        self._names, self._shapes = [x.name for x in problem.outcomes], value_shapes(problem)

    def one(self, observed: object, arm: int) -> Given:
        """Return the outcomes of one pull by name, from a value, a mapping or a row of a frame."""
        problem, names = self.problem, self._names
        if isinstance(observed, pd.Series) and self._shows_all(row := Given(problem, observed)):
            require_unchanged(problem, self.fixed_data, row, np.array([arm]))
            return row  # It may have other columns too.
        if isinstance(observed, Mapping) and not self._is_one_value(observed):
            given = Given(problem, observed)
        elif len(names) > 1:
            raise ValueError(f"A pull shows {names}: pass a dict with a value for each.")
        else:
            given = Given(problem, {names[0]: observed})
        for name in given.keys() - self._outcome_columns:
            raise ValueError(f"{name!r} is not an outcome. {suggestion(name, names, 'outcomes')}")
        return given

    def actual(self, decided: Events, actual: object) -> Events:
        """Return the event of one decision with what was really done, where that differs."""
        problem, reader = self.problem, self.reader
        if not isinstance(actual, Mapping | pd.Series):
            raise ValueError(f"`actual` must map inputs to values; got {type(actual).__name__}.")
        given, layout = Given(problem, actual), problem.layout
        known = ["arm", layout.name, *(x.name for x in layout.columns + layout.context)]
        for name in given.keys() - known:
            hint = suggestion(name, list(dict.fromkeys(known)), "inputs")
            raise ValueError(f"`actual` names {name!r}, which is not an input. {hint}")
        events = decided.copy()
        for item, span in problem.context_spans:
            if item.name in given:
                events.rows[0, reader.context][span] = given.input(item).ravel()
        self.contexts.require_known(events.rows[:, reader.context], None)
        for name in {"arm", layout.name} & given.keys() - problem.arms.table.keys():
            events = reader.redirected(events, action_of_label(problem, given[name]))
        if named := [x for x in layout.columns if x.name in given]:
            events = reader.at_inputs(events, {x.name: given.input(x) for x in named})
        return events

    def require_known_inputs(self, inputs: np.ndarray, rows: pd.Index | None) -> None:
        """Refuse rows of the table's inputs that would index outside a variable of the model."""
        problem = self.problem
        is_index = [x.whole for x in problem.layout.columns for _ in np.ndindex(x.shape)]
        for row in distinct(inputs[:, is_index])[0] if any(is_index) else ():
            try:
                problem.try_out(problem.example_context, inputs[row])
            except IndexError as error:
                raise ValueError(
                    f"{at_row(rows, int(row))}An input indexes outside a variable of the model: "
                    f"{error}. {NEW_LEVEL}"
                ) from None

    @cached_property
    def _outcome_columns(self) -> set[str]:
        """Every name under which an outcome, or its censoring, may be given."""
        made_from = (x.reads for x in self.problem.source.origin.responses.values())
        return set(self._names).union(
            self.problem.layout.source.groups, *made_from, *self._side_names
        )

    @cached_property
    def _side_names(self) -> list[list[str]]:
        """For each outcome, the names of the columns that may say how it is censored."""
        return [censoring.names(self.problem, x) for x in self.problem.outcomes]

    def _shows_all(self, given: Given) -> bool:
        """Return whether a row has some outcome, and every one that is not optional."""
        needed = set(self._names) - self.problem.optional
        return needed <= given.keys() and not given.keys().isdisjoint(self._names)

    def _is_one_value(self, observed: Mapping[Hashable, object]) -> bool:
        """Return whether a mapping is the one outcome's vector, by the names of its entries."""
        [outcome, *others] = self.problem.outcomes
        return not others and bool(observed) and observed.keys() == set(outcome.field.entries)

    def frame(
        self, given: Given, totals: _TotalsArgument, weights: Hashable, anywhere: bool, drifts: bool
    ) -> Events:
        """Return an event for each row of a frame, whose outcomes are still to be checked.

        ``totals`` and ``weights`` are as in ``update_many``. With ``anywhere``, a row's inputs need
        not be an arm's. ``drifts`` says whether the bandit has drift, so that time matters. A row
        of no pulls gives an event of no weight.
        """
        problem, reader = self.problem, self.reader
        arm, inputs = find_arms(problem, reader.matcher, given, anywhere)
        if totals is None and weights is None:
            warn_of_counts(problem, given)
        warn_of_steady_columns(problem, given)
        censoring.warn_of_ignored(problem, given, self._outcome_columns)
        events = reader.actions(arm, self.contexts.read(given, arm), inputs)
        events.rows[:, WEIGHT] = row_weights(problem, given, weights)
        events.rows[:, reader.values] = self.outcomes(arm, given, totals is not None)
        events = self.with_sides(events, given)
        if history_frame.KEY in given:
            keys = given[history_frame.KEY]
            events = events._replace(
                keys=keys.astype(object).where(keys.notna(), None).to_numpy(copy=True)
            )
        if totals is None:
            return history_frame.with_totals(events, given, reader, drifts)
        return self._as_totals(events, given, self._counts(given, totals, events))

    def _counts(self, given: Given, totals: _TotalsArgument, events: Events) -> np.ndarray:
        """Return how many pulls showed each outcome, as (rows, outcomes)."""
        problem = self.problem
        is_shown = [~np.isnan(events.get(x)).all(axis=1) for x in self.reader.outcomes]
        if not isinstance(totals, Mapping):
            pulls = counts(problem, given, totals, "totals")
            for name, shown in zip(self._names, is_shown):
                if name in problem.optional and (shown & (pulls > 0)).any():
                    raise ValueError(
                        f"{at_row(given.rows, int(shown.argmax()))}a total does not say how many "
                        f"pulls showed {name!r}. Pass `totals` as a dict, which names the column "
                        "of each outcome's count."
                    )
            showed = np.column_stack([pulls * shown for shown in is_shown])
            return np.where(showed.any(axis=1, keepdims=True), showed, pulls[:, None])
        columns = {problem.input_name(name): column for name, column in totals.items()}
        for name in columns.keys() - self._names:
            hint = suggestion(name, self._names, "outcomes")
            raise ValueError(f"`totals` names {name!r}, which is not an outcome. {hint}")
        showed = np.zeros((events.size, len(self._names)))
        for k, (name, shown) in enumerate(zip(self._names, is_shown)):
            if name in columns:
                is_other = problem.input_name(columns[name]) != name
                showed[:, k] = counts(problem, given, columns[name], "totals", is_other)
            elif shown.any():
                raise ValueError(f"`totals` must also name the column that counts {name!r}.")
            for row in np.flatnonzero((showed[:, k] > 0) & ~shown)[:1].tolist():
                raise ValueError(
                    f"{at_row(given.rows, row)}{showed[row, k]:.0f} pulls showed {name!r}, but its "
                    "total is missing."
                )
        return showed

    def _as_totals(self, events: Events, given: Given, count: np.ndarray) -> Events:
        """Return the events as totals of ``count`` pulls, which is (rows, outcomes)."""
        problem, reader = self.problem, self.reader
        pulls = count.max(axis=1)
        each = zip(problem.outcomes, self._shapes, reader.outcomes, reader.squares, count.T)
        for outcome, shape, cells, squares, showed in each:
            name, sums = outcome.name, events.get(cells)
            self._require_sums(outcome.field, given, sums)
            for row in np.flatnonzero((showed == 0) & np.nan_to_num(sums).any(axis=1))[:1].tolist():
                raise ValueError(
                    f"{at_row(given.rows, row)}with no pulls, the total of {name!r} must be 0."
                )
            for row in np.flatnonzero((showed < pulls) & (name not in problem.optional))[
                :1
            ].tolist():
                raise ValueError(
                    f"{at_row(given.rows, row)}{showed[row]:.0f} of {pulls[row]:.0f} pulls showed "
                    f"{name!r}. {may_be_optional(name)}"
                )
            events = events.with_values(cells, np.where(showed[:, None] > 0, sums, np.nan))
            column = squares_name(name)
            column = column if column in given else column.removeprefix(problem.source.prefix)
            if column in given and isinstance(outcome.rows.op, pm.Normal):
                field = outcome.field._replace(name=column)
                events = events.with_values(
                    squares, self._outcome(field, shape, events.numbers(PLACE), given)
                )
        events.rows[pulls == 0, WEIGHT] = 0
        return events.with_values(reader.counts, count)

    def _require_sums(self, field: Field, given: Given, values: np.ndarray) -> None:
        """Refuse totals of the columns from which a formula makes an outcome.

        The total of log(y) is not the log of y's total. So such columns serve only if the formula
        just gathers them, unchanged.
        """
        response = self.problem.source.origin.responses.get(field.name)
        if response and not given.has(field) and response.reads <= given.keys():
            columns = [as_numbers(given[x], x, (), given.rows) for x in response.reads]
            if not all(
                any(np.array_equal(y, x, equal_nan=True) for x in columns) for y in values.T
            ):
                raise ValueError(
                    f"The totals of {sorted(response.reads)} do not give that of {field.name!r}. "
                    f"Add that up over the pulls, and pass it as the column {field.name!r}."
                )

    def outcomes(self, arm: np.ndarray, given: Given, summed: bool = False) -> np.ndarray:
        """Return the outcomes as they lie in events, as (rows, cells).

        If they are ``summed``, even an outcome whose values are labels is read as a number.
        """
        fields = [
            x.field._replace(levels=None) if summed else x.field for x in self.problem.outcomes
        ]
        return self.reader.flat([self._outcome(*x, arm, given) for x in zip(fields, self._shapes)])

    def sides(self, given: Given) -> dict[int, np.ndarray]:
        """Return each row's side for the outcomes that are given one, by their positions."""
        each = (censoring.sides(x, given) for x in self._side_names)
        return {k: x for k, x in enumerate(each) if x is not None}

    def with_sides(self, events: Events, given: Given, anew: Collection[int] = ()) -> Events:
        """Return the events with the censoring that is given.

        An outcome whose position is in ``anew`` has a new value, so it is exact unless a side is
        given.
        """
        sides = {k: np.full(1, np.nan) for k in anew} | self.sides(given)
        for k, side in sides.items():
            if (cell := self.reader.sides[k]) in events.form.places or not np.isnan(side).all():
                events = events.with_values([cell], np.broadcast_to(side, events.size))
        return events

    def named_outcomes(self, arm: np.ndarray, given: Given) -> dict[int, np.ndarray]:
        """Return the cells of just those outcomes that are given, by the outcome's position."""
        responses = self.problem.source.origin.responses
        is_by_group = not given.keys().isdisjoint(self.problem.layout.source.groups)
        named = {}
        for k, (outcome, shape) in enumerate(zip(self.problem.outcomes, self._shapes)):
            response = responses.get(outcome.name)
            is_given = given.has(outcome.field) or (response and response.reads <= given.keys())
            # A misspelt outcome is read too, so that it is refused and not passed over.
            if is_given or is_by_group or self._seems_misspelt(outcome.name, given):
                named[k] = self._outcome(outcome.field, shape, arm, given).reshape(len(arm), -1)
        if not (named or self.sides(given)):
            raise ValueError(f"There is no outcome to revise{given.lacks(self._names[0])}")
        return named

    def _seems_misspelt(self, name: str, given: Given) -> bool:
        return any(are_similar(name, x) for x in given.keys() - self._outcome_columns)

    def _outcome(
        self, field: Field, shape: tuple[int, ...], arm: np.ndarray, given: Given
    ) -> np.ndarray:
        """Return one outcome as (rows, *shape), from the first source that the user has given."""
        problem, name, rows = self.problem, field.name, given.rows
        response, optional = problem.source.origin.responses.get(name), name in problem.optional
        if problem.arms.shown and (cells := given.by_arm(field)) is not None:
            return self._revealed(arm, cells, name, field.shape, rows)
        if given.is_recorded(field):
            return given.numbers(field)
        if given.has(field) and not problem.arms.shown:
            cells = given.values_of(field)
            return field.numbers(_filled(cells, shape, rows) if optional else cells, rows)
        if (groups := problem.layout.source.groups) and not given.keys().isdisjoint(groups):
            return _own_group(field, groups, arm, given)
        if response and response.reads <= given.keys():
            columns = {x: as_numbers(given[x], x, (), rows) for x in response.reads}
            return response.compute(columns).astype(float).reshape(len(arm), *shape)
        if optional and not self._seems_misspelt(name, given):
            return np.full((len(arm), *shape), np.nan)
        advice = "" if optional or not self._names[1:] else f" {may_be_optional(name)}"
        raise ValueError(f"The outcome {name!r} is missing{given.lacks(name)}{advice}")

    def _revealed(
        self,
        arm: np.ndarray,
        cells: GivenValues,
        name: str,
        shape: tuple[int, ...],
        rows: pd.Index | None,
    ) -> np.ndarray:
        """Return an outcome as (rows, arms, *shape), with NaN for the arms not shown.

        A row may give values by label, a value for every arm, or just the value of the arm pulled.
        """
        arms = self.problem.arms
        values = np.full((len(arm), arms.count, *shape), np.nan)
        for i, (pulled, cell) in enumerate(zip(arm.tolist(), [cells] if rows is None else cells)):
            try:
                if pulled < 0:
                    raise ValueError("With `reveals`, only a declared arm's outcomes can be read.")
                if isinstance(cell, pd.Series | Mapping) and not shape:
                    places = [arms.position(label) for label in cell.keys()]  # noqa: SIM118
                    values[i, places] = as_numbers(
                        [x for _, x in cell.items()], name, (len(places),)
                    )[0]
                elif pulled in arms.shown or np.ndim(cell) > len(shape):
                    values[i] = as_numbers(cell, name, values.shape[1:])[0]
                else:
                    values[i, pulled] = as_numbers(cell, name, shape)[0]
                with_value = np.flatnonzero(
                    ~np.isnan(values[i]).reshape(arms.count, -1).all(axis=1)
                )
                for other in sorted(
                    set(with_value.tolist()) - set(arms.shown.get(pulled, [pulled]))
                ):
                    raise ValueError(
                        f"A pull of {arms.labels[pulled]!r} does not show {arms.labels[other]!r}, "
                        f"so {name!r} must be NaN there."
                    )
                if pulled not in with_value and name not in self.problem.optional:
                    raise ValueError(
                        f"{name!r} is missing for the arm pulled, {arms.labels[pulled]!r}."
                    )
            except ValueError as error:
                raise ValueError(f"{at_row(rows, i)}{error}") from None
        return values


def _own_group(field: Field, groups: list[str], arm: np.ndarray, given: Given) -> np.ndarray:
    """Return an outcome that each row gives under its arm's name, where the arms are variables."""
    outcome = np.full((len(arm), *field.shape), np.nan)
    for place, name in enumerate(groups):
        if name in given:
            values = field.numbers(_filled(given[name], field.shape, given.rows), given.rows)
            is_given = ~np.isnan(values).reshape(len(arm), -1).all(axis=1)
            for row in np.flatnonzero(is_given & (arm != place))[:1].tolist():
                raise ValueError(
                    f"{at_row(given.rows, row)}{name!r} has a value, but is not the arm pulled. "
                    f"Give each pull a row, with its value as {field.name!r}."
                )
            outcome[is_given] = values[is_given]
    return outcome


def _filled(cells: GivenValues, shape: tuple[int, ...], rows: pd.Index | None) -> GivenValues:
    """Return an optional vector's values, with each lone None or NaN widened to a whole vector."""

    def fill(cell: object) -> object:
        return np.full(shape, np.nan) if pd.isna(cell) is True else cell

    if not shape or isinstance(cells, pd.DataFrame):
        return cells
    return fill(cells) if rows is None else [fill(x) for x in cells]
