"""Turn the contexts, outcomes and frames that users pass into checked arrays."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import ModelError
from pymc_arc.memo import Memo
from pymc_arc.model.problem import Context, Problem
from pymc_arc.model.support import Conceivable, Limits, Support, Where
from pymc_arc.model.values import as_numbers, at_row, plain_label, suggestion
from pymc_arc.records.history import Pulls, value_shapes

_NUMBERS = frozenset({int, float, bool, np.int64, np.int32, np.float64, np.float32, np.bool_})


class Intake:
    def __init__(self, problem: Problem) -> None:
        self.problem, layout = problem, problem.layout
        self._names = [outcome.name for outcome in problem.outcomes]
        inputs = [*layout.row_symbols, *(x.symbol for x in problem.outcomes)]
        self._supports = [
            Support(x.name, x.rows, problem.symbols, inputs) for x in problem.outcomes
        ]
        for name in problem.source.observed:
            if (existing := problem.existing(name)) is None:
                continue
            distribution, y = existing
            support = Support(name, distribution, problem.symbols, [])
            try:
                support.check(y, support.limits([]), lambda i: f"In row {i} of the model's data, ")
            except ValueError as error:
                raise ModelError(str(error)) from None
        whole = [item.whole for item in layout.context for _ in range(int(np.prod(item.shape)))]
        self._indexes, self._tried = np.array(whole, dtype=bool), Memo(1024)
        self.scalar = value_shapes(problem) == [()]
        self._whole = problem.outcomes[0].rows.discrete
        self._fixed: list[Limits] | None = None
        self._low = self._high = None
        if not problem.context_width and not problem.chained:  # The limits depend on the arm alone.
            every = problem.row_values(np.arange(problem.arms.count), ())
            self._fixed = [x.limits([*every, *problem.no_rows.values]) for x in self._supports]
            if self.scalar and self._supports[0].is_interval:
                [limits], zeros = self._fixed, np.zeros(problem.arms.count)
                self._low = np.where(limits.shown, limits.low, np.inf) + zeros
                self._high = limits.high + zeros

    def plain_value(self, arm: int, observed: Any) -> float | None:
        """A number that is surely a possible value of the one outcome, or else None."""
        if self._low is None or self._high is None or type(observed) not in _NUMBERS:
            return None
        if not self._low.item(arm) <= observed <= self._high.item(arm):
            return None
        value = float(observed)
        return None if self._whole and not value.is_integer() else value

    def context(self, context: Any) -> Context:
        """One context, with the defaults filled in."""
        problem = self.problem
        if context is None and not problem.context_width:
            return ()
        if isinstance(context, pd.DataFrame) and len(context) == 1:
            return tuple(self.contexts(context)[0].tolist())
        context = {} if context is None else context
        if not isinstance(context, Mapping | pd.Series):
            raise ValueError(f"A context must map names to values; got {type(context).__name__}.")
        given = {problem.source.full_name(name): value for name, value in context.items()}
        names = [item.name for item in problem.layout.context]
        for name in given if isinstance(context, Mapping) else ():  # A row may have more columns.
            if name not in names:
                hint = suggestion(name, names, "context inputs")
                raise ValueError(
                    f"{name!r} is not a context input. {hint} To make a pm.Data one, name it in "
                    "the bandit's `context`."
                )
        return tuple(self._join(given, None)[0].tolist())

    def context_for_each(self, count: int, context: Any) -> list[Context]:
        """From one context, or from a frame of ``count`` rows."""
        if not isinstance(context, pd.DataFrame):
            return [self.context(context)] * count
        if len(context) != count:
            raise ValueError(f"`context` has {len(context)} rows, for {count} decisions.")
        return [tuple(row) for row in self.contexts(context).tolist()]

    def contexts(self, frame: pd.DataFrame) -> np.ndarray:
        """One context per row."""
        return self._join(self._columns(frame), frame.index)

    def _join(self, given: Mapping[str, Any], rows: Any) -> np.ndarray:
        count = 1 if rows is None else len(rows)
        parts = [np.zeros((count, 0))]
        for item in self.problem.layout.context:
            if item.name in given:
                part = item.parse(given[item.name], rows)
            elif item.name in self.problem.defaults and not _near_miss(item.name, given):
                part = self.problem.defaults[item.name].repeat(count, axis=0)
            else:
                raise ValueError(
                    f"The context input {item.name!r} has no value{_near_miss(item.name, given)}. "
                    "Pass it, or give the bandit a default with `context`."
                )
            part = part.reshape(count, int(np.prod(item.shape)))
            if np.isinf(part).any() and item.name not in self.problem.may_be_infinite:
                where = at_row(rows, int(np.argwhere(np.isinf(part))[0][0]))
                raise ValueError(f"{where}The context input {item.name!r} must be finite.")
            parts.append(part + 0.0)
        contexts = np.concatenate(parts, axis=1)
        if self._indexes.any():
            self._check_indexes(contexts, rows)
        return contexts

    def _check_indexes(self, contexts: np.ndarray, rows: Any) -> None:
        """Try the model out at each new value of the inputs that it may index by."""
        for row in np.unique(contexts[:, self._indexes], axis=0, return_index=True)[1]:
            context = tuple(contexts[row].tolist())
            try:
                self._tried.get(
                    contexts[row, self._indexes].tobytes(), partial(self.problem.try_out, context)
                )
            except IndexError as error:
                raise ValueError(
                    f"{at_row(rows, int(row))}The context indexes outside a variable of the model: "
                    f"{error}."
                ) from None

    def _columns(self, frame: pd.DataFrame) -> dict[Any, Any]:
        problem = self.problem
        wanted = {"arm", problem.layout.name, *self._names, *problem.arms.table}
        wanted |= {item.name for item in problem.layout.context}
        columns = {}
        for i, label in enumerate(frame.columns):
            name = label if label in wanted else problem.source.full_name(label)
            if name in wanted and name in columns:
                raise ValueError(f"The frame has two columns named {name!r}.")
            columns[name] = frame.iloc[:, i] if name in wanted else None
        return columns

    def available(self, available: Any) -> np.ndarray:
        """A mask over the arms, from labels or from a mask."""
        arms = self.problem.arms
        labels = arms.listed(available)
        mask = np.zeros(arms.count, bool)
        flags = bool(labels) and all(isinstance(x, bool | np.bool_) for x in labels)
        if flags and not all(isinstance(x, bool) for x in arms.labels):
            if isinstance(available, pd.Series):
                labels = list(available.index[available.to_numpy(bool)])
            elif len(labels) == arms.count:
                labels = [label for label, flag in zip(arms.labels, labels) if flag]
            else:
                raise ValueError(
                    f"`available` as a mask needs {arms.count} entries, not {len(labels)}."
                )
        mask[[arms.position(label) for label in labels]] = True
        if not mask.any():
            raise ValueError("`available` allows no arm; list at least one.")
        return mask

    def pull(self, arm: int, observed: Any, context: Context, conceivable: Conceivable) -> Pulls:
        """One pull, from a value or a mapping by outcome name."""
        full_name, names = self.problem.source.full_name, self._names
        named = isinstance(observed, pd.Series) and {*map(full_name, observed.index)} >= {*names}
        if isinstance(observed, Mapping) or named:
            observed = {full_name(name): value for name, value in observed.items()}
            for name in () if named else observed.keys() - names:
                raise ValueError(
                    f"{name!r} is not an outcome. {suggestion(name, names, 'outcomes')}"
                )
        elif len(names) == 1:
            observed = {names[0]: observed}
        else:
            raise ValueError(f"A pull shows {names}: pass a dict with a value for each.")
        return self._pulls(
            np.array([arm]), np.array([context], dtype=float), observed, None, conceivable
        )

    def frame(self, frame: Any, conceivable: Conceivable) -> Pulls:
        frame = as_frame(frame)
        columns, rows = self._columns(frame), frame.index
        return self._pulls(
            self._arms(columns, rows), self._join(columns, rows), columns, rows, conceivable
        )

    def _arms(self, columns: Mapping[str, Any], rows: Any) -> np.ndarray:
        arms, layout = self.problem.arms, self.problem.layout
        labels = columns.get("arm", columns.get(layout.name))
        has_table = bool(arms.table) and arms.table.keys() <= columns.keys()
        if labels is None and not has_table:
            instead = f", or the columns {list(arms.table)}" if arms.table else ""
            raise ValueError(
                f"The frame needs a column 'arm'{instead}{_near_miss('arm', columns)}."
            )
        if labels is None or (
            "arm" in arms.table and has_table and not labels.isin(arms.labels).all()
        ):
            return self._match(columns, rows)
        codes, distinct = pd.factorize(labels, use_na_sentinel=True)
        positions = np.empty(len(distinct), np.intp)
        if len(codes) and codes.min() < 0:
            raise ValueError(f"{at_row(rows, int(codes.argmin()))}The arm is missing.")
        for code, label in enumerate(distinct):
            try:
                positions[code] = arms.position(label)
            except ValueError as error:
                raise ValueError(f"{at_row(rows, int((codes == code).argmax()))}{error}") from None
        found = positions[codes]
        for item in layout.columns:
            if item.name in columns and item.name != "arm":
                agrees = np.isclose(
                    item.parse(columns[item.name], rows), arms.table[item.name][found], 1e-6, 0
                )
                if not agrees.all():
                    row = int(np.argwhere(~agrees)[0][0])
                    raise ValueError(
                        f"{at_row(rows, row)}{item.name!r} is not that of arm "
                        f"{arms.labels[found[row]]!r}."
                    )
        return found

    def _match(self, columns: Mapping[str, Any], rows: Any) -> np.ndarray:
        """Find arms by their rows of the table."""
        arms, items = self.problem.arms, self.problem.layout.columns
        table = np.column_stack([x.reshape(arms.count, -1) for x in arms.table.values()])
        given = np.column_stack(
            [
                i.parse(columns[i.name], rows).reshape(len(rows), int(np.prod(i.shape)))
                for i in items
            ]
        )
        codes = (
            pd.DataFrame(given).groupby(list(range(given.shape[1])), sort=False).ngroup().to_numpy()
        )
        exact = {row: i for i, row in reversed(list(enumerate(map(tuple, table.tolist()))))}
        positions = []
        for first in np.unique(codes, return_index=True)[1]:
            position = exact.get(tuple(given[first].tolist()))
            near = (
                np.isclose(table, given[first], 1e-6, 0).all(axis=1) if position is None else None
            )
            if near is not None and near.sum() != 1:
                raise ValueError(
                    f"{at_row(rows, int(first))}No arm has {list(arms.table)} = "
                    f"{given[first].tolist()}. Add it with add_arms."
                )
            positions.append(position if near is None else near.argmax())
        return np.array(positions, dtype=np.intp)[codes]

    def _pulls(
        self,
        arm: np.ndarray,
        context: np.ndarray,
        given: Mapping[str, Any],
        rows: Any,
        conceivable: Conceivable,
    ) -> Pulls:
        problem, values = self.problem, []
        for outcome in problem.outcomes:
            if outcome.name not in given:
                raise ValueError(
                    f"The outcome {outcome.name!r} is missing{_near_miss(outcome.name, given)}."
                )
            read = partial(self._revealed, arm) if problem.arms.shown else as_numbers
            values.append(read(given[outcome.name], outcome.name, outcome.whole.shape, rows))
        return self.checked(Pulls(arm, context, tuple(values)), partial(at_row, rows), conceivable)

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
                if own not in given:
                    raise ValueError(
                        f"{name!r} is missing for the arm pulled, {arms.labels[own]!r}."
                    )
            except ValueError as error:
                raise ValueError(f"{at_row(rows, i)}{error}") from None
        return values

    def checked(self, pulls: Pulls, where: Where, conceivable: Conceivable | None = None) -> Pulls:
        """Refuse impossible values: by their bounds, and with ``conceivable`` by their density."""
        problem, rows = self.problem, pulls.rows(self.problem)
        if self._fixed is None:
            inputs = [*problem.row_values(rows.arm, rows.context), *rows.values]
            limits = [support.limits(inputs) for support in self._supports]
        else:
            limits = [x.take(rows.arm) for x in self._fixed]

        def place(row: int) -> str:
            label = plain_label(problem.arms.labels[rows.arm[row]])
            return f"{where(int(rows.pull[row]))}For arm {label!r}, "

        values = [s.check(y, x, place) for s, y, x in zip(self._supports, rows.values, limits)]
        for support, y in zip(self._supports, values):
            if conceivable and len(y) and not support.is_interval:
                seen = (
                    np.nan_to_num(v).astype(x.symbol.dtype)
                    for x, v in zip(problem.outcomes, values)
                )
                inputs = [*problem.row_values(rows.arm, rows.context), *seen]
                support.require_density(y, inputs, conceivable, place)
        return pulls if problem.arms.shown else pulls._replace(values=tuple(values))


def as_frame(frame: Any) -> pd.DataFrame:
    if isinstance(frame, Mapping):
        return pd.DataFrame(
            {k: list(x) if getattr(x, "ndim", 1) > 1 else x for k, x in frame.items()}
        )
    if isinstance(frame, Sequence) and all(isinstance(x, Mapping) for x in frame):
        return pd.DataFrame(list(frame))
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a DataFrame, not a {type(frame).__name__}.")
    return frame


def _near_miss(name: str, given: Mapping[Any, Any]) -> str:
    """A remark on a key that differs from ``name`` only in case or spaces."""
    near = [key for key in given if str(key).strip().casefold() == name.strip().casefold()]
    return f" (there is a {near[0]!r}, which differs in case or spaces)" if near else ""
