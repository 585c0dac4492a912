"""Turn the outcomes and frames that users pass into checked arrays."""

from array import array
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.errors import ModelError
from pymc_arc.model.frames import are_similar, as_frame
from pymc_arc.model.inputs import Field
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Outcome, Problem
from pymc_arc.model.support import Conceivable, Limits, Support, Where, may_be_optional
from pymc_arc.model.values import NUMBERS, as_numbers, at_row, plain_label, suggestion
from pymc_arc.records.columns import (
    Given,
    counts,
    find_arms,
    fixed_data,
    require_as_decided,
    require_unchanged,
    row_weights,
    warn_of_counts,
)
from pymc_arc.records.contexts import ContextReader
from pymc_arc.records.history import History, Pulls, value_shapes
from pymc_arc.records.totals import needs_squares, split


class Intake:
    def __init__(self, problem: Problem) -> None:
        self.problem, layout = problem, problem.layout
        self._names = [outcome.name for outcome in problem.outcomes]
        inputs = [*layout.row_symbols, *(x.symbol for x in problem.outcomes)]
        self._supports = [
            Support(x.name, x.rows, problem.symbols, inputs) for x in problem.outcomes
        ]
        _require_possible_data(problem)
        self._fixed_data = fixed_data(problem)
        self.contexts = ContextReader(problem, self._fixed_data)
        self.scalar = value_shapes(problem) == [()]
        self._whole = problem.outcomes[0].rows.discrete
        self._fixed: list[Limits] | None = None
        self._low = self._high = array("d")  # By arm. They are quicker to index than NumPy's.
        if self._depend_on_arm_alone():
            every = problem.row_values(np.arange(problem.arms.count), problem.example_context)
            self._fixed = [x.limits([*every, *problem.no_rows.values]) for x in self._supports]
            if (
                self.scalar
                and self._supports[0].is_interval
                and not problem.outcomes[0].field.levels
            ):
                [limits], zeros = self._fixed, np.zeros(problem.arms.count)
                self._low = array("d", (np.where(limits.shown, limits.low, np.inf) + zeros).data)
                self._high = array("d", (limits.high + zeros).data)

    def _depend_on_arm_alone(self) -> bool:
        """Whether the limits do. Features that are made from a context need checks of their own."""
        problem = self.problem
        if problem.chained or not problem.context_width:
            return not problem.chained
        varying = problem.layout.context_symbols
        fixed = all(x.limits.reads.isdisjoint(varying) for x in self._supports)
        return fixed and not problem.source.features

    def plain_value(self, arm: int, observed: Any) -> float | None:
        """A number that is surely a possible value of the one outcome, or else None."""
        if type(observed) is dict and len(observed) == 1:
            observed = observed.get(self._names[0])
        if not self._low or type(observed) not in NUMBERS:
            return None
        try:
            value = float(observed)
        except OverflowError:  # The slower reading says why it is refused.
            return None
        is_possible = self._low[arm] <= value <= self._high[arm]
        return value if is_possible and (value.is_integer() or not self._whole) else None

    def pull(self, arm: int, observed: Any, context: Context, conceivable: Conceivable) -> Pulls:
        """One pull, from a value or a mapping by outcome name."""
        problem, names = self.problem, self._names
        is_row = isinstance(observed, pd.Series) and self._shows_all(Given(problem, observed))
        if not (is_row or (isinstance(observed, Mapping) and not self._is_one_value(observed))):
            if len(names) > 1:
                raise ValueError(f"A pull shows {names}: pass a dict with a value for each.")
            observed = {names[0]: observed}
        given, pulled = Given(problem, observed), np.array([arm])
        require_unchanged(problem, self._fixed_data if is_row else [], given, pulled)
        for name in () if is_row else given.keys() - self._outcome_columns:
            raise ValueError(f"{name!r} is not an outcome. {suggestion(name, names, 'outcomes')}")
        contexts, values = np.array([context], dtype=float), self._outcomes(pulled, given)
        return self.checked(Pulls(pulled, contexts, values, np.ones(1)), lambda i: "", conceivable)

    @cached_property
    def _outcome_columns(self) -> set[str]:
        made_from = (x.reads for x in self.problem.source.origin.responses.values())
        return set(self._names).union(*made_from)

    def _shows_all(self, given: Given) -> bool:
        needed = set(self._names) - self.problem.optional
        return needed <= given.keys() and not given.keys().isdisjoint(self._names)

    def _is_one_value(self, observed: Mapping[Any, Any]) -> bool:
        """Whether a mapping is a vector by the names of its entries."""
        [outcome, *others] = self.problem.outcomes
        return not others and bool(observed) and observed.keys() == set(outcome.field.entries)

    def frame(
        self, frame: Any, conceivable: Conceivable, totals: Any = None, weights: Any = None
    ) -> Pulls:
        """``totals`` and ``weights`` name columns. A row of no pulls is left out."""
        problem, frame = self.problem, as_frame(frame)
        if not len(frame):
            return History(problem).pulls()
        given = Given(problem, frame)
        arm, weight = find_arms(problem, given), row_weights(problem, given, weights)
        if totals is None and weights is None:
            warn_of_counts(problem, given)
        context = self.contexts.read(given, arm)
        pulls = Pulls(arm, context, self._outcomes(arm, given, totals is not None), weight)
        where: Where = partial(at_row, given.rows)
        if totals is not None:
            pulls, where = self._split(pulls, given, counts(problem, given, totals, "totals"))
        elif not weight.all():
            [kept] = np.nonzero(weight)
            pulls, where = pulls.take(kept), lambda i: at_row(given.rows, kept[i])
        return self.checked(pulls, where, conceivable) if len(pulls.arm) else pulls

    def outcomes_of(
        self, arm: np.ndarray, context: np.ndarray, given: Given, conceivable: Conceivable
    ) -> Pulls:
        """Rows that settle decisions, whose arms and contexts are known."""
        require_as_decided(self.problem, given, arm, context)
        require_unchanged(self.problem, self._fixed_data, given, arm)
        pulls = Pulls(arm, context, self._outcomes(arm, given), np.ones(len(arm)))
        return self.checked(pulls, partial(at_row, given.rows), conceivable)

    def _split(self, sums: Pulls, given: Given, count: np.ndarray) -> tuple[Pulls, Where]:
        problem, rows = self.problem, given.rows
        squares = [self._squares(x, sums.arm, given) for x in problem.outcomes]
        for name, y in zip(self._names, sums.values):
            for row in np.flatnonzero(
                (count == 0) & np.nan_to_num(y).reshape(len(y), -1).any(1)
            ).tolist():
                raise ValueError(
                    f"{at_row(rows, row)}with no pulls, the total of {name!r} must be 0."
                )
        [kept] = np.nonzero(count * sums.weight)
        if not len(kept):
            return sums.take(kept), str
        squares = [x if x is None else x[kept] for x in squares]
        pulls = split(
            problem, sums.take(kept), squares, count[kept], lambda i: at_row(rows, kept[i])
        )
        row = kept[pulls.total]
        return (
            pulls,
            lambda i: f"{at_row(rows, row[i])}{count[row[i]]:.0f} pulls cannot have these totals. ",
        )

    def _squares(self, outcome: Outcome, arm: np.ndarray, given: Given) -> np.ndarray | None:
        name, needed = f"{outcome.name}_squares", needs_squares(self.problem, outcome)
        name = name if name in given else name.removeprefix(self.problem.source.prefix)
        if name in given and isinstance(outcome.rows.op, pm.Normal):
            shape = value_shapes(self.problem)[self._names.index(outcome.name)]
            return self._outcome(outcome.field._replace(name=name), shape, arm, given)
        if needed:
            raise ValueError(
                f"The noise of {outcome.name!r} is unknown, so totals also need its sum of "
                f"squares, as the column {name!r}{given.lacks(name)}"
            )
        return None

    def _outcomes(
        self, arm: np.ndarray, given: Given, summed: bool = False
    ) -> tuple[np.ndarray, ...]:
        """A sum of labelled levels is a number."""
        fields = [
            x.field._replace(levels=None) if summed else x.field for x in self.problem.outcomes
        ]
        shapes = value_shapes(self.problem)
        return tuple(self._outcome(x, shape, arm, given) for x, shape in zip(fields, shapes))

    def _outcome(
        self, field: Field, shape: tuple[int, ...], arm: np.ndarray, given: Given
    ) -> np.ndarray:
        problem, name, rows = self.problem, field.name, given.rows
        response, optional = problem.source.origin.responses.get(name), name in problem.optional
        if name in given and problem.arms.shown:
            return self._revealed(arm, given[name], name, field.shape, rows)
        if given.has(field) and not problem.arms.shown:
            cells = given.values_of(field)
            return field.numbers(_filled(cells, shape, rows) if optional else cells, rows)
        if response and response.reads <= given.keys():
            columns = {x: as_numbers(given[x], x, (), rows) for x in response.reads}
            return response.compute(columns).astype(float).reshape(len(arm), *shape)
        if optional and not any(are_similar(name, x) for x in given.keys() - self._names):
            return np.full((len(arm), *shape), np.nan)
        advice = "" if optional or not self._names[1:] else f" {may_be_optional(name)}"
        raise ValueError(f"The outcome {name!r} is missing{given.lacks(name)}{advice}")

    def _revealed(
        self, arm: np.ndarray, cells: Any, name: str, shape: tuple[int, ...], rows: Any
    ) -> np.ndarray:
        arms = self.problem.arms
        values = np.full((len(arm), arms.count, *shape), np.nan)
        for i, (own, cell) in enumerate(zip(arm.tolist(), [cells] if rows is None else cells)):
            try:
                if isinstance(cell, pd.Series | Mapping) and not shape:
                    places = [arms.position(label) for label in cell.keys()]  # noqa: SIM118
                    values[i, places] = as_numbers(
                        [x for _, x in cell.items()], name, (len(places),)
                    )[0]
                elif own in arms.shown or np.ndim(cell) > len(shape):
                    values[i] = as_numbers(cell, name, values.shape[1:])[0]
                else:
                    values[i, own] = as_numbers(cell, name, shape)[0]
                given = np.flatnonzero(~np.isnan(values[i]).reshape(arms.count, -1).all(axis=1))
                for other in sorted(set(given.tolist()) - set(arms.shown.get(own, [own]))):
                    raise ValueError(
                        f"A pull of {arms.labels[own]!r} does not show {arms.labels[other]!r}, so "
                        f"{name!r} must be NaN there."
                    )
                if own not in given and name not in self.problem.optional:
                    raise ValueError(
                        f"{name!r} is missing for the arm pulled, {arms.labels[own]!r}."
                    )
            except ValueError as error:
                raise ValueError(f"{at_row(rows, i)}{error}") from None
        return values

    def limits(self, rows: Rows) -> list[Limits]:
        """Those of each outcome."""
        if self._fixed is not None:
            return [x.take(rows.arm) for x in self._fixed]
        inputs = self.problem.row_values(rows.arm, rows.context)
        return [support.limits([*inputs, *rows.values]) for support in self._supports]

    def checked(self, pulls: Pulls, where: Where, conceivable: Conceivable | None = None) -> Pulls:
        """Refuse impossible values: by their bounds, and with ``conceivable`` by their density."""
        problem, rows = self.problem, pulls.rows(self.problem)

        def place(row: int) -> str:
            label = plain_label(problem.arms.labels[rows.arm[row]])
            return f"{where(int(rows.pull[row]))}For arm {label!r}, "

        if self._fixed is None and problem.source.features:
            _require_design(problem, problem.row_values(rows.arm, rows.context), place)
        limits = self.limits(rows)
        for k, shown in enumerate(problem.shown(rows) if problem.optional else ()):
            padded = np.expand_dims(shown, tuple(range(1, rows.values[k].ndim)))
            limits[k] = limits[k]._replace(shown=limits[k].shown & padded)
        values = tuple(s.check(y, x, place) for s, y, x in zip(self._supports, rows.values, limits))
        for support, y in zip(self._supports, values):
            if conceivable and len(y) and not support.is_interval:
                inputs = problem.likelihood_inputs(rows._replace(values=values))
                support.require_density(y, inputs, conceivable, place)
        return pulls if problem.arms.shown else pulls._replace(values=values)


def _filled(cells: Any, shape: tuple[int, ...], rows: Any) -> Any:
    """One None or NaN stands for a whole vector that was not shown."""

    def fill(cell: Any) -> Any:
        return np.full(shape, np.nan) if pd.isna(cell) is True else cell

    if not shape or isinstance(cells, pd.DataFrame):
        return cells
    return fill(cells) if rows is None else [fill(x) for x in cells]


def _require_design(problem: Problem, inputs: Sequence[np.ndarray], where: Where) -> None:
    """A formula may turn a finite context into no number, as a logarithm does."""
    for name, values in zip(reversed(problem.source.features), reversed(inputs)):
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(f"{where(int(np.argwhere(bad)[0][0]))}the {name} is not finite.")


def _require_possible_data(problem: Problem) -> None:
    """That which the model already observes."""
    for name in problem.source.observed:
        if (existing := problem.existing(name)) is None:
            continue
        distribution, y = existing
        support = Support(name, distribution, problem.symbols, [])
        try:
            support.check(y, support.limits([]), lambda i: f"In row {i} of the model's data, ")
        except ValueError as error:
            raise ModelError(str(error)) from None
