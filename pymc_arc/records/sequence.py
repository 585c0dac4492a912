"""Fill in what each pull had before it, for a model whose rows depend on earlier rows.

Those earlier values are a *window*, which is held as the last entries of the pull's context. It
follows from the order of the record.
"""

import numpy as np

from pymc_arc.model.problem import Problem
from pymc_arc.model.serial import windows_before
from pymc_arc.model.support import Where
from pymc_arc.records.events import WEIGHT, Events
from pymc_arc.records.reading import EventReader


def windows(reader: EventReader, events: Events, start: np.ndarray) -> np.ndarray:
    """Return the window of each of some pulls in turn, and then that of the next pull.

    ``start`` is the window of the first. The result is (pulls + 1, len(start)).
    """
    problem, layout = reader.problem, reader.problem.layout
    names = [*(x.name for x in layout.columns + layout.context), *layout.outcomes]
    inputs = problem.split_inputs(reader.inputs(events))
    contexts = problem.split_context(events.rows[:, reader.context])
    values = dict(zip(names, [*inputs, *contexts, *reader.shaped(events.rows[:, reader.values])]))
    ends = np.cumsum([x.start.size for x in layout.windows])
    each = [
        windows_before(first.reshape(x.start.shape), values[x.of]).reshape(events.size + 1, -1)
        for x, first in zip(layout.windows, np.split(start, ends))
    ]
    return np.hstack(each)


def placed_after(
    reader: EventReader, events: Events, start: np.ndarray
) -> tuple[Events, np.ndarray]:
    """Return events with the windows that follow from ``start``, and the next pull's window.

    A stored event holds only a placeholder for its window, as a correction may change that.
    """
    are_pulls, events = events.are_learnt(), events.copy()
    filled = windows(reader, events.take(are_pulls), start)
    events.rows[are_pulls, reader.context.stop - len(start) : reader.context.stop] = filled[:-1]
    return events, filled[-1]


def require_room(problem: Problem, pulls: int) -> None:
    """Refuse more pulls than fit in a window that must hold every earlier row."""
    if (room := problem.layout.pulls_remembered) is not None and pulls > room:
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
