"""Find the arrays that were matched to a column, though time may have made them.

Where a price rose over time, a year or a trend is a function of the price too. But so is all that
was truly made from a column by which the frame is sorted. What tells them apart is the rest of the
model: time is a *rival* source for an array only if another array already *carries* the column,
which is to say that the model would have the column's effect without this one.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays.coincidence import is_uniform
from pymc_arc.model.arrays.formulas import WHOLE_POWERS, formula_of, is_line
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.search import Match, Piece, Pieces, Way, is_flag, vectors_of
from pymc_arc.model.arrays.timelines import Timeline, counts_rows, is_evenly_spaced
from pymc_arc.model.diagnosis import described
from pymc_arc.model.origin import are_equal, array_of

_CENTRED = 1e-6  # A vector counts as centred if its mean is under this share of its range.


class _Relation(Enum):
    """How a vector stands to the column that it was matched to."""

    KNOWN = auto()  # It is a column of the frame, or the user's own function makes it.
    LINE = auto()
    CURVED_FORMULA = auto()
    DUMMY = auto()  # It is the flag of one value of the column.
    STEPS = auto()  # It is any other look-up of whole numbers.
    CURVE = auto()  # It is any other look-up.


_FORMULAS = (_Relation.LINE, _Relation.CURVED_FORMULA)


class _Verdict(Enum):
    """What to do about a vector, given one timeline."""

    ACCEPT = auto()  # The timeline does not explain it.
    WARN = auto()  # The timeline explains it, but the column is the likelier source.
    REFUSE = auto()  # The timeline is at least as likely a source.


class _Vector(NamedTuple):
    """An array, or one column of a matrix, that was matched to a column of the frame."""

    constant: Tensor | None  # The whole array in the graph, or None for a `pm.Data`.
    values: np.ndarray  # (rows,)
    name: str  # The name of the frame's column.
    column: np.ndarray  # (rows,): the values of the frame's column.
    relation: _Relation


class TimeRival(NamedTuple):
    """A timeline that explains a vector as well as the vector's column does."""

    vector: _Vector
    timeline: Timeline
    is_refused: bool  # If not, the vector is read from its column, with a warning.

    def refusal(self, frame: Frame) -> str:
        """Return why the array is refused, as the end of a sentence about it."""
        return (
            f"{_which_column(self.vector)}may be made from {self.vector.name!r} or from "
            f"{self.timeline.words}. {_advice(self.vector.name, frame)}"
        )

    def warning(self, frame: Frame) -> str:
        vector = self.vector
        formula = formula_of(vector.values, vector.column) if vector.relation in _FORMULAS else None
        words = formula.spelt(vector.name) if formula else f"a function of {vector.name!r}"
        return (
            f"The model uses {described(array_of(vector.constant))}, which {_which_column(vector)}"
            f"is read as {words}, though it also follows {self.timeline.words}. "
            f"{_advice(vector.name, frame)}"
        )


def time_rivals(
    frame: Frame,
    pieces: Pieces,
    arms: Collection[Hashable],
    data_names: Collection[str],
    whole: Collection[Tensor],
    timelines: Callable[[int], Sequence[Timeline]],
) -> Iterator[TimeRival]:
    """Yield the first rival of each vector that has one.

    Parameters
    ----------
    frame, pieces
        The user's data, and how each constant was matched to it.
    arms
        The names of the inputs that the arms set.
    data_names
        The names of the model's ``pm.Data``. One carries the column of its name.
    whole
        The constants that serve as an index or a count.
    timelines
        It gives the timelines of any number of rows.
    """
    vectors = [
        vector
        for constant, each in pieces.items()
        for piece in each
        for vector in _vectors(frame, constant, piece, constant in whole)
    ]
    for name in data_names:
        if (column := frame.columns.get(name)) is not None and column.ndim == 1:
            vectors.append(_Vector(None, column, name, column, _Relation.KNOWN))
    for vector in vectors:
        if vector.relation is _Relation.KNOWN:
            continue
        others = (x for x in vectors if x.name == vector.name and _is_another(x, vector))
        if not any(_carries(other, vector) for other in others):
            continue
        is_coded = frame.is_coded(vector.name)
        if vector.name not in arms and not is_coded and _are_whole(vector.column):
            continue  # Such a context may well be the week or the month itself.
        for timeline in timelines(len(vector.values)):
            if (verdict := _verdict(vector, timeline, is_coded)) is not _Verdict.ACCEPT:
                yield TimeRival(vector, timeline, verdict is _Verdict.REFUSE)
                break


def _vectors(frame: Frame, constant: Tensor, piece: Piece, is_whole: bool) -> Iterator[_Vector]:
    """Yield each column of a piece that varies, if the piece is made from one vector."""
    if (match := piece.match) is None:
        return
    name, column = match.name, match.column
    if match.way is Way.FUNCTION:
        name, *more = frame.functions[name].reads
        if more:
            return
        column = frame.columns[name]
    if column.ndim != 1:
        return
    for values in vectors_of(piece.values.astype(float)):
        if not is_uniform(values):
            yield _Vector(constant, values, name, column, _relation(frame, values, match, is_whole))


def _relation(frame: Frame, values: np.ndarray, match: Match, is_whole: bool) -> _Relation:
    # A *score* gives each label a number that is used as a quantity, and not as an index or a flag.
    is_score = match.name in frame.labels and not (is_whole or is_flag(values))
    if not is_score and _is_known(frame, values, match):
        return _Relation.KNOWN
    is_numeric = not frame.is_coded(match.name)
    if is_numeric and (match.way is Way.FORMULA or formula_of(values, match.column)):
        return _Relation.LINE if is_line(values, match.column) else _Relation.CURVED_FORMULA
    if is_flag(values) and _count_levels(match.column[values == 1]) == 1:
        return _Relation.DUMMY
    return _Relation.STEPS if _are_whole(values) else _Relation.CURVE


def _is_known(frame: Frame, values: np.ndarray, match: Match) -> bool:
    """Whether ``data`` holds the values, as a function or as a column.

    If one column is read from another, ``matching.py`` has already weighed that.
    """
    numeric = (x for name, x in frame.columns.items() if name not in frame.labels)
    return match.way in (Way.FUNCTION, Way.COLUMN) or any(are_equal(values, x) for x in numeric)


def _is_another(other: _Vector, vector: _Vector) -> bool:
    """Whether two vectors are different terms of the model, and not one that is used twice.

    A score that equals the index of its labels is a term of its own.
    """
    is_score = vector.relation is _Relation.STEPS and other.relation is _Relation.KNOWN
    return is_score or not are_equal(other.values, vector.values)


def _carries(other: _Vector, vector: _Vector) -> bool:
    """Whether the model has the column in ``other``, and so can do without it in ``vector``.

    A scaled column and its powers do not carry it for each other. Nor do the members of a set of
    dummies, or of a spline's basis.
    """
    is_plain = other.relation in (_Relation.KNOWN, *_FORMULAS)
    tells_levels_apart = _count_levels(other.values) == _count_levels(other.column)
    is_code = tells_levels_apart and not is_flag(other.values)
    if vector.relation in _FORMULAS:
        is_one_polynomial = _is_power(other, vector) or (
            other.relation is _Relation.LINE and _is_power(vector, other)
        )
        return (is_plain or other.relation is _Relation.CURVE) and not is_one_polynomial
    if vector.relation is _Relation.DUMMY:
        return is_code or (is_plain and not is_flag(other.values))
    if vector.relation is _Relation.STEPS:
        return is_code or other.relation is not _Relation.STEPS
    return is_plain or (_is_in_matrix(other) and not _is_in_matrix(vector))


def _is_power(vector: _Vector, base: _Vector) -> bool:
    return any(is_line(vector.values, base.values**power) for power in WHOLE_POWERS)


def _verdict(vector: _Vector, timeline: Timeline, is_coded: bool) -> _Verdict:
    values = vector.values
    if vector.relation is _Relation.LINE:
        return _verdict_on_line(vector, timeline)
    if vector.relation is _Relation.CURVED_FORMULA:
        is_square_of_time = is_line(values, timeline.elapsed**2)
        if timeline.is_trend(values) or (
            is_square_of_time and not is_line(values, vector.column**2.0)
        ):
            return _refuse_or_warn(_is_plain_trend(values))
        return _Verdict.ACCEPT
    if not timeline.may_make(values):
        return _Verdict.ACCEPT
    if vector.relation is _Relation.DUMMY and is_coded:  # It is usual to sort a frame by a label.
        return _Verdict.WARN if timeline.has_dates else _Verdict.ACCEPT
    return _refuse_or_warn(timeline.has_dates or counts_rows(values))


def _verdict_on_line(vector: _Vector, timeline: Timeline) -> _Verdict:
    """Judge a line in the column, which is a line in time too if the column went by even steps."""
    values = vector.values
    is_usual = _is_usual_scaling(values, vector.column)
    if timeline.is_trend(values):
        if _is_plain_trend(values):
            return _Verdict.REFUSE
        if _is_multiple(values, vector.column) and not counts_rows(values):
            return _Verdict.ACCEPT
        return _refuse_or_warn(not is_usual and (timeline.has_dates or counts_rows(values)))
    if not is_usual and is_evenly_spaced(values) and timeline.orders(values):
        return _refuse_or_warn(timeline.has_dates)
    return _Verdict.ACCEPT


def _refuse_or_warn(is_time_likely: bool) -> _Verdict:
    return _Verdict.REFUSE if is_time_likely else _Verdict.WARN


def _is_plain_trend(values: np.ndarray) -> bool:
    """Whether the values are the rows' numbers from 0 or 1, perhaps divided by their count."""
    rows = np.arange(len(values))
    return any(are_equal(values, (rows + first) / n) for first in (0, 1) for n in (1, len(rows)))


def _is_usual_scaling(values: np.ndarray, column: np.ndarray) -> bool:
    """Whether a line only scales the column, or shifts it, centres it or maps it onto [0, 1]."""
    spread = np.ptp(values)
    return bool(
        _is_multiple(values, column)
        or np.isclose(spread, np.ptp(column * 1.0))
        or abs(values.mean()) < _CENTRED * spread
        or np.allclose([values.min(), values.max()], [0, 1])
    )


def _is_multiple(values: np.ndarray, column: np.ndarray) -> bool:
    return are_equal(values, column * (np.ptp(values) / np.ptp(column * 1.0)))


def _is_in_matrix(vector: _Vector) -> bool:
    return vector.constant is not None and array_of(vector.constant).size > len(vector.values)


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values * 1.0)).all())


def _count_levels(values: np.ndarray) -> int:
    return len(np.unique(values))


def _which_column(vector: _Vector) -> str:
    """Return the words that single out a vector in its matrix, or none if it is the whole array."""
    if not _is_in_matrix(vector):
        return ""
    place = [are_equal(vector.values, x) for x in vectors_of(array_of(vector.constant))].index(True)
    return f"has a column {place} that "


def _advice(name: str, frame: Frame) -> str:
    if name in frame.indexes:
        confirm = f"hold one value for each {name!r} in a pm.Data, and index that in the model"
    else:
        confirm = "add to `data` the function that makes it"
    return (
        f"If it is made from {name!r}, {confirm}. If not, add it to `data` as a column, and name "
        "that in `context`."
    )
