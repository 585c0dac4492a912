"""Turn the contexts that users pass into checked numbers."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.memo import Memo
from pymc_arc.model.frames import are_similar, in_pandas, near_miss
from pymc_arc.model.inputs import NEW_LEVEL
from pymc_arc.model.observations import Context
from pymc_arc.model.problem import Problem
from pymc_arc.model.restrictions.inputs import GuardInputs
from pymc_arc.model.support import HUGE
from pymc_arc.model.values import NUMBERS, at_row, suggestion
from pymc_arc.records.given import Given, GivenValues
from pymc_arc.records.ignored import require_unchanged

_REMEMBERED = 1024  # Checked values of the index inputs. A round number: a miss only costs time.


class ContextReader:
    """Reads contexts for one problem, fills in its defaults, and refuses what it cannot take."""

    def __init__(self, problem: Problem, fixed_data: list[str]) -> None:
        self.problem, self._fixed_data = problem, fixed_data
        layout = problem.layout
        whole = [item.whole for item in layout.context for _ in range(int(np.prod(item.shape)))]
        self._indexes = np.array(whole, dtype=bool)  # The entries that the model may index by.
        self._tried = Memo(_REMEMBERED)  # The values of those entries that it is known to take.
        self.guard = problem.restrictions.inputs if problem.restrictions else GuardInputs({})
        # The inputs whose values are numbers, with no label or value to look up.
        self._numeric = [
            (x.name, x.shape, x.whole)
            for x in layout.context
            if (not x.field.levels or x.field.levels.positions) and x.seen is None
        ]

    def one(self, context: object, needed: Collection[str] | None = None) -> Context:
        """Return one context, with defaults filled in. Only ``needed`` inputs must be given."""
        problem = self.problem
        if context is None and not problem.context_width:
            return ()
        if (guard_shapes := self.guard.shapes) and not guard_shapes.keys().isdisjoint(
            _names(context)
        ):
            return self._guarded(in_pandas(context), needed)
        if type(context) is dict and (plain := self._plain(context)) is not None:
            return plain
        context = in_pandas(context)
        if isinstance(context, pd.DataFrame) and len(context) == 1:
            return tuple(self.by_row(context)[0].tolist())
        context = {} if context is None else context
        if not isinstance(context, Mapping | pd.Series):
            raise ValueError(f"A context must map names to values; got {type(context).__name__}.")
        given, fields = Given(problem, context), [item.field for item in problem.layout.context]
        names = [x.name for x in fields]
        for name in given if isinstance(context, Mapping) else ():  # A row may have more columns.
            spread = any(name in x.entries and given.has(x) for x in fields)
            if name not in names and not spread and not problem.source.origin.is_unused(name):
                known = [*names[: len(problem.given_spans)], *self.guard.shapes]
                hint = suggestion(name, known, "context inputs")
                raise ValueError(
                    f"{name!r} is not a context input. {hint} To make a pm.Data one, name it in "
                    "the bandit's `context`."
                )
        return tuple(self.read(given, None, needed)[0].tolist())

    def _guarded(self, context: GivenValues, needed: Collection[str] | None) -> Context:
        """Read a context that has some of the inputs which only guardrails name."""
        if isinstance(context, pd.DataFrame):
            return self.for_each(1, context)[0]
        names = [x for x in self.guard.shapes if x in context]
        others = (
            context.drop(names)
            if isinstance(context, pd.Series)
            else {name: x for name, x in context.items() if name not in names}
        )
        return self.guard.attached([self.one(others, needed)], context)[0]

    def _plain(self, context: dict[Hashable, GivenValues]) -> Context | None:
        """Return a context from a dict of plain numbers and arrays, or None if it needs checking.

        This is the quick way for a usual round. ``read`` handles, or refuses, everything else.
        """
        values: list[float] = []
        indexes: list[float] = []
        for name, shape, whole in self._numeric:
            value: GivenValues = context.get(name)
            if type(value) in NUMBERS and not shape and _is_modest(value):
                entries = [float(value) + 0.0]
            elif type(value) is np.ndarray and value.shape == shape and value.dtype.char in "dl":
                entries = (value.ravel() + 0.0).tolist()
            else:
                return None
            values += entries
            indexes += entries if whole else ()
        is_all = len(context) == len(self._numeric) == len(self.problem.layout.context)
        is_known = not indexes or np.array(indexes).tobytes() in self._tried
        return tuple(values) if is_all and is_known and math.isfinite(sum(values)) else None

    def for_rewards(self, context: object) -> Context:
        """Return a context in which only the inputs of the expected rewards must be given."""
        return self.one(context, self.problem.reward_inputs)

    def for_each(self, count: int, context: object) -> list[Context]:
        """Return ``count`` contexts, from one for them all or from a frame with a row for each."""
        if not isinstance(context := in_pandas(context), pd.DataFrame):
            return [self.one(context)] * count
        if len(context) != count:
            raise ValueError(f"`context` has {len(context)} rows, for {count} decisions.")
        return self.guarded(self.by_row(context), context)

    def guarded(self, contexts: np.ndarray, frame: pd.DataFrame) -> list[Context]:
        """Return rows that were read from a frame, with its inputs that only guardrails name."""
        return self.guard.attached([*map(tuple, contexts.tolist())], frame, frame.index)

    def by_row(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the contexts of a frame, as (rows, context width)."""
        return self.read(Given(self.problem, frame), None)

    def read(
        self, given: Given, arm: np.ndarray | None, needed: Collection[str] | None = None
    ) -> np.ndarray:
        """Return contexts as (rows, context width), from a frame's columns or one row's entries.

        ``arm`` has the position of each row's arm, if that is known.
        """
        problem, rows = self.problem, given.rows
        require_unchanged(problem, self._fixed_data, given, arm)
        count = given.row_count
        parts = [np.zeros((count, 0))]
        for item, usual in zip(problem.layout.context, self._usual):
            if given.has(item.field):
                part = given.input(item)
            else:
                self._require_default(item.name, given, needed is None or item.name in needed)
                part = usual[None].repeat(count, axis=0)
            part = part.reshape(count, int(np.prod(item.shape)))
            if np.isinf(part).any() and item.name not in problem.may_be_infinite:
                where = at_row(rows, int(np.argwhere(np.isinf(part))[0][0]))
                raise ValueError(f"{where}The context input {item.name!r} must be finite.")
            parts.append(part + 0.0)
        contexts = np.concatenate(parts, axis=1)
        self.require_known(contexts, rows)
        return contexts

    @cached_property
    def _usual(self) -> list[np.ndarray]:
        """The value that each context input takes when it is not given."""
        return self.problem.split_context(np.array(self.problem.usual_context))

    def _require_default(self, name: str, given: Given, needed: bool) -> None:
        """Refuse an absent input that has no default or is misspelt. Warn of a similar name."""
        problem = self.problem
        if (needed and name not in problem.defaults) or near_miss(name, given):
            raise ValueError(
                f"The context input {name!r} has no value{given.lacks(name)} Pass it, or give the "
                "bandit a default with `context`."
            )
        taken = {"arm", *problem.layout.outcomes, *problem.arms.grid, *problem.layout.source.data}
        is_window = any(x.item.name == name for x in problem.layout.windows)
        taken |= {problem.layout.name, *self.guard.shapes}
        for other in () if is_window else given.keys() - taken:
            if are_similar(name, other) and not problem.source.origin.is_unused(other):
                warn(
                    f"The context input {name!r} takes its default, though there is a column "
                    f"{other!r}. Rename that column if it is meant, or else drop it.",
                    SurpriseWarning,
                )

    def require_known(self, contexts: np.ndarray, rows: pd.Index | None) -> None:
        """Try the model out at each new value of the inputs that it may index by."""
        if not self._indexes.any():
            return
        for row in np.unique(contexts[:, self._indexes], axis=0, return_index=True)[1]:
            context = tuple(contexts[row].tolist())
            try:
                self._tried.get(
                    contexts[row, self._indexes].tobytes(), partial(self.problem.try_out, context)
                )
            except IndexError as error:
                raise ValueError(
                    f"{at_row(rows, int(row))}The context indexes outside a variable of the model: "
                    f"{error}. {NEW_LEVEL}"
                ) from None


def _names(context: object) -> Iterable[Hashable]:
    context = in_pandas(context)
    return context.keys() if isinstance(context, Mapping | pd.Series | pd.DataFrame) else ()


def _is_modest(number: float) -> bool:
    """Return whether a number is below HUGE in size.

    A Python int may be too large for a float, and a float32 too narrow for the bound.
    """
    return abs(number if type(number) is int else float(number)) < HUGE
