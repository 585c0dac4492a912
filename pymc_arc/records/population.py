"""Read a frame of contexts as a population, over which rewards are averaged."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.model.frames import as_frame, in_pandas
from pymc_arc.model.observations import Context, Population, distinct
from pymc_arc.model.values import as_numbers, at_row, suggestion
from pymc_arc.records.columns import Given
from pymc_arc.records.contexts import ContextReader


def read_population(
    reader: ContextReader, given: Any, weights: Hashable, needed: Collection[str]
) -> Population:
    """Anything but a frame is one context. Only the inputs that are ``needed`` tell rows apart."""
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
        rows[:, span] = rows[:, span] if item.name in needed else rows[0, span]
    first, shares = _merged([rows, *reader.guard.columns(given)], weight)
    return Population(reader.guarded(rows[first], given.iloc[first]), shares)


def population_of(reader: ContextReader, contexts: Sequence[Context]) -> Population:
    """Return that in which each of some contexts counts once."""
    own = [np.array([*map(reader.guard.flat, contexts)])] if reader.guard.shapes else []
    first, shares = _merged([np.array(contexts), *own], np.ones(len(contexts)))
    return Population([contexts[i] for i in first], shares)


def _merged(columns: list[np.ndarray], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a place for each distinct row that has any weight, and its share."""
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
    found = as_numbers(frame[name], str(name), (), frame.index)
    for row in np.flatnonzero(~((found >= 0) & (found < np.inf)))[:1].tolist():
        raise ValueError(f"{at_row(frame.index, row)}{name!r} must be 0 or more; got {found[row]}.")
    if not found.any():
        raise ValueError(f"Every weight in {name!r} is 0.")
    return found
