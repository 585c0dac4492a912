"""Where rows depend on earlier rows: what each pull had before it, from the order of the record."""

import numpy as np

from pymc_arc.model.problem import Problem
from pymc_arc.model.serial import windows_before
from pymc_arc.model.support import Where
from pymc_arc.records.events import WEIGHT, Events
from pymc_arc.records.reading import Reader


def windows(reader: Reader, events: Events, start: np.ndarray) -> np.ndarray:
    """Return the end of the context for each of some pulls in turn, and then for the next one.

    ``start`` is that of the first.
    """
    problem, layout = reader.problem, reader.problem.layout
    names = [*(x.name for x in layout.columns + layout.context), *layout.outcomes]
    inputs = problem.split_inputs(reader.inputs(events))
    contexts = problem.split_context(events.rows[:, reader.context])
    values = dict(zip(names, [*inputs, *contexts, *reader.shaped(events.rows[:, reader.values])]))
    ends = np.cumsum([x.start.size for x in layout.windows])
    found = [
        windows_before(first.reshape(x.start.shape), values[x.of]).reshape(events.size + 1, -1)
        for x, first in zip(layout.windows, np.split(start, ends))
    ]
    return np.hstack(found)


def placed_after(reader: Reader, events: Events, start: np.ndarray) -> tuple[Events, np.ndarray]:
    """Return events in which the pulls follow one another, and what the next one has before it.

    A stored event holds only a placeholder for that, as a correction may change it.
    """
    are_pulls, events = events.are_learnt(), events.copy()
    found = windows(reader, events.take(are_pulls), start)
    events.rows[are_pulls, reader.context.stop - len(start) : reader.context.stop] = found[:-1]
    return events, found[-1]


def require_room(problem: Problem, pulls: int) -> None:
    if (room := problem.layout.room) is not None and pulls > room:
        raise ValueError(
            f"Each row of this model depends on all earlier ones, and a bandit holds {room} pulls "
            "after the model's data. Build the model again with the `history` among its data."
        )


def require_single_rows(events: Events, where: Where) -> None:
    is_many = ~np.isin(events.rows[:, WEIGHT], (0, 1)) | (events.totals() > 1)
    for row in np.flatnonzero(is_many)[:1].tolist():
        raise ValueError(
            f"{where(row)}Rows depend on earlier rows, so each must be one pull. Pass them one by "
            "one in their order, without `totals` or `weights`."
        )
