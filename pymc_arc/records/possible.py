"""Refuse pulls that cannot have happened under a model."""

from array import array

import numpy as np

from pymc_arc.errors import ModelError
from pymc_arc.model.inputs import NEW_LEVEL, is_among
from pymc_arc.model.observations import OFF_TABLE, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import HUGE, Conceivable, OutcomeLimits, Support, Where
from pymc_arc.model.values import NUMBERS
from pymc_arc.records import censoring, sequence
from pymc_arc.records.events import PLACE, UNREAD, WEIGHT, Events
from pymc_arc.records.given import GivenValues
from pymc_arc.records.pulls import Pulls, value_shapes
from pymc_arc.records.reading import EventReader

# Inputs this close to a point of the space count as in it. A miss only brings one more check.
_SPACE_RTOL = 1e-5


class OutcomeChecker:
    """Checks outcomes against the support that a problem's likelihood has at each pull."""

    def __init__(self, reader: EventReader) -> None:
        self._reader, self.problem = reader, reader.problem
        problem, layout = reader.problem, reader.problem.layout
        self._names = [outcome.name for outcome in problem.outcomes]
        inputs = [*layout.row_symbols, *(x.symbol for x in problem.outcomes)]
        self._supports = [
            Support(x.name, x.rows, problem.symbols, inputs) for x in problem.outcomes
        ]
        _require_possible_data(problem)
        self.scalar = value_shapes(problem) == [()]  # Whether a pull shows just one number.
        self._whole = problem.outcomes[0].rows.discrete
        levels = problem.outcomes[0].field.levels
        # Each outcome's limits, if only the arm moves them.
        self._fixed: list[OutcomeLimits] | None = None
        # Each arm's bounds, where they are all that a lone value needs checking against; or else
        # empty. These arrays are quicker to index than NumPy's.
        self._low = self._high = array("d")
        if self._depend_on_arm_alone():
            every = problem.row_values(np.arange(problem.arms.count), problem.example_context)
            self._fixed = [x.limits([*every, *problem.no_rows.values]) for x in self._supports]
            if (
                self.scalar
                and self._supports[0].is_interval
                and (levels is None or levels.positions)
                and not layout.windows
            ):
                [limits] = self._fixed
                zeros = np.zeros(problem.arms.count)
                self._low = array("d", (np.where(limits.shown, limits.low, np.inf) + zeros).data)
                self._high = array("d", (limits.high + zeros).data)

    def _depend_on_arm_alone(self) -> bool:
        """Return whether the outcomes' limits can be worked out once for each arm.

        They cannot if the model makes features from a context, as those need checks of their own.
        """
        problem = self.problem
        varying = problem.layout.varying_symbols
        if problem.chained or not varying:
            return not problem.chained
        fixed = all(x.limits.reads.isdisjoint(varying) for x in self._supports)
        return fixed and not problem.layout.features

    def plain_value(self, arm: int, observed: GivenValues) -> float | None:
        """Return a number that is surely a possible value of the one outcome, or else None.

        This is the quick way for a usual round. ``checked`` handles, or refuses, everything else.
        """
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

    def limits(self, rows: Rows) -> list[OutcomeLimits]:
        """Return the limits of each outcome at some rows."""
        if self._fixed is not None and rows.inputs is None:
            return [x.take(rows.arm) for x in self._fixed]
        inputs = self.problem.values_at(rows)
        return [support.limits([*inputs, *rows.values]) for support in self._supports]

    def checked(
        self,
        events: Events,
        where: Where,
        conceivable: Conceivable | None = None,
        wary: bool = False,
    ) -> Events:
        """Refuse impossible values: by their bounds, and with ``conceivable`` by their density.

        Bounds say all that there is to say of most outcomes at an arm, but not at other inputs, or
        if we are ``wary`` of the contexts. Returns the events with NaN for what was not shown.
        """
        totals = events.totals()

        def place(event: int) -> str:
            of_total = f"{totals[event]:.0f} pulls cannot have these totals. "
            return where(event) + ("" if np.isnan(totals[event]) else of_total)

        pulls = self._reader.pulls(events, where)
        if not len(pulls.arm):
            return events
        censoring.require_censorable(self.problem, pulls, ~np.isnan(totals), where)
        if self.problem.layout.windows:
            sequence.require_single_rows(events, where)
        try:
            values = self._checked(pulls, place, conceivable, wary)
        except IndexError as error:
            raise ValueError(
                f"An input indexes outside a variable of the model ({error}). {NEW_LEVEL}"
            ) from None
        if not self.problem.arms.shown:
            is_hidden = np.isnan(self._reader.flat(values)) & ~np.isnan(
                self._reader.flat(pulls.values)
            )
            pull, cell = np.nonzero(is_hidden)
            events.rows[pulls.event[pull], self._reader.values.start + cell] = np.nan
        return events

    def _checked(
        self, pulls: Pulls, where: Where, conceivable: Conceivable | None, wary: bool
    ) -> tuple[np.ndarray, ...]:
        """Refuse impossible pulls, and return each outcome's values with NaN for any not shown."""
        problem, rows = self.problem, pulls.rows(self.problem)

        def place(row: int) -> str:
            event = int(pulls.event[rows.pull[row]])
            return f"{where(event)}For {problem.describe_action(rows, row)}, "

        _require_seen(problem, rows, place)
        if problem.layout.features and (self._fixed is None or rows.inputs is not None):
            problem.require_features(problem.values_at(rows), place)
        limits = self.limits(rows)
        for k, shown in enumerate(problem.shown(rows) if problem.optional else ()):
            padded = np.expand_dims(shown, tuple(range(1, rows.values[k].ndim)))
            limits[k] = limits[k]._replace(shown=limits[k].shown & padded)
        values = tuple(s.check(y, x, place) for s, y, x in zip(self._supports, rows.values, limits))
        is_listed = not problem.space and not (rows.arm == OFF_TABLE).any()
        is_allowed = problem.space and _are_in_space(problem, rows)
        wary = wary or not (is_listed or is_allowed)
        for support, y in zip(self._supports, values):
            if conceivable and len(y) and (wary or not support.is_interval):
                inputs = problem.likelihood_inputs(rows._replace(values=values))
                support.require_density(y, inputs, conceivable, place)
        return values

    def require_plausible(self, events: Events, where: Where) -> None:
        """Check the outcomes of UNREAD events, as far as what holds for every arm can tell."""
        [unread] = np.nonzero((events.rows[:, PLACE] == UNREAD) & (events.rows[:, WEIGHT] > 0))
        values = self._reader.shaped(events.rows[unread, self._reader.values])
        for k, (name, support, y) in enumerate(zip(self._names, self._supports, values)):
            low, high = (-HUGE, HUGE) if self._fixed is None else self._fixed[k][:2]
            shown = ~np.isnan(y) | (name not in self.problem.optional)
            loosest = OutcomeLimits(np.min(low), np.max(high), shown, np.array(np.nan))
            support.check(y, loosest, lambda row: where(int(unread[row])))


def _are_in_space(problem: Problem, rows: Rows) -> bool:
    """Return whether every row's inputs are ones that the space could have chosen."""
    return rows.inputs is None or np.allclose(
        problem.space.allowed(rows.inputs), rows.inputs, _SPACE_RTOL, 0
    )


def _require_seen(problem: Problem, rows: Rows, where: Where) -> None:
    """Refuse an input that the model looks up in its ``data``, at a value that is not there.

    Rows that were stored under another declaration may have such values.
    """
    if not problem.source.reading.seen:
        return
    pairs = [*zip(problem.layout.context, problem.split_context(rows.context))]
    if rows.inputs is not None:
        pairs += zip(problem.layout.columns, problem.split_inputs(rows.inputs))
    for item, values in pairs:
        if item.seen is not None and not (is_seen := is_among(item.seen, values)).all():
            raise ValueError(f"{where(int(is_seen.argmin()))}{item.name!r} is no value in `data`.")


def _require_possible_data(problem: Problem) -> None:
    """Raise ``ModelError`` if the data that the model already observes are outside its support."""
    for name in problem.source.observed:
        if (existing := problem.observed_distribution(name)) is None:
            continue
        distribution, y = existing
        support = Support(name, distribution, problem.symbols, [])
        try:
            support.check(y, support.limits([]), lambda i: f"In row {i} of the model's data, ")
        except ValueError as error:
            raise ModelError(str(error)) from None
