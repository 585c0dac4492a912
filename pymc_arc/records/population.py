"""Read a frame of contexts as a population, over which rewards are averaged."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_arc.model.frames import as_frame, in_pandas
from pymc_arc.model.observations import Context, Population, distinct
from pymc_arc.model.values import as_numbers, at_row, suggestion
from pymc_arc.records.contexts import ContextReader
from pymc_arc.records.given import Given


def read_population(
    reader: ContextReader, given: object, weights: Hashable, needed: Collection[str]
) -> Population:
    """Return the distinct contexts of a frame with their shares. Anything else is one context.

    Only the inputs that are ``needed``, and those that guardrails name, tell rows apart.
    """
    given = in_pandas(given)
    if weights is not None and not isinstance(given, pd.DataFrame):
        if not isinstance(given, Mapping | list):
            raise ValueError("`weights` names a column, so pass the contexts as a frame.")
        given = as_frame(given)
    if not isinstance(given, pd.DataFrame):
        return Population.of_one(reader.one(given, needed))
    if not len(given):
        raise ValueError("The frame of contexts has no rows.")
    problem, weight = reader.problem, _weights(given, weights)
    rows = reader.read(Given(problem, given), None, needed)
    for item, span in problem.context_spans:
        if item.name not in needed:
            rows[:, span] = rows[0, span]
    first, shares = _merged([rows, *reader.guard.columns(given)], weight)
    return Population(reader.guarded(rows[first], given.iloc[first]), shares)


def population_of(reader: ContextReader, contexts: Sequence[Context]) -> Population:
    """Return the population in which each of some contexts counts once."""
    guarded = [np.array([*map(reader.guard.flat, contexts)])] if reader.guard.shapes else []
    first, shares = _merged([np.array(contexts), *guarded], np.ones(len(contexts)))
    return Population([contexts[i] for i in first], shares)


def _merged(columns: list[np.ndarray], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row with any weight first is, and its share, the largest first."""
    first, group = distinct(np.zeros(len(weight)), *columns)
    totals = np.bincount(group, weight / weight.max())
    order = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    return first[order], totals[order] / totals.sum()


def _weights(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    if name is None:
        return np.ones(len(frame))
    if not isinstance(name, Hashable) or list(frame.columns).count(name) != 1:
        hint = suggestion(name, list(frame.columns), "columns") if isinstance(name, str) else ""
        raise ValueError(f"`weights` must name one column of the frame of contexts. {hint}")
    values = as_numbers(frame[name], str(name), (), frame.index)
    for row in np.flatnonzero(~((values >= 0) & (values < np.inf)))[:1].tolist():
        raise ValueError(
            f"{at_row(frame.index, row)}{name!r} must be 0 or more; got {values[row]}."
        )
    if not values.any():
        raise ValueError(f"Every weight in {name!r} is 0.")
    return values
