"""Find the arrays that are read from a column, though time may have made them.

Where a price rose over time, a year or a trend is a function of the price too. But so is all that
was truly made from a column by which the frame is sorted. What tells them apart is the rest of the
model: an array is in doubt only if other arrays already carry the column.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays.clocks import Clock, counts_rows, is_evenly_spaced
from pymc_arc.model.arrays.coincidence import is_uniform
from pymc_arc.model.arrays.formulas import formula_of, is_line
from pymc_arc.model.arrays.making import Match, Way
from pymc_arc.model.arrays.table import Frame
from pymc_arc.model.diagnosis import described
from pymc_arc.model.origin import are_equal, array_of


class Kind(Enum):
    """How a vector stands to its column."""

    KNOWN = auto()  # The column itself, or what the user says is made from it.
    LINE = auto()
    FORMULA = auto()  # Any but a line.
    DUMMY = auto()  # The flag of one value.
    STEPS = auto()  # Other whole numbers.
    CURVE = auto()  # Any other look-up.


class Vector(NamedTuple):
    """An array, or one column of a matrix, that is read from the frame's column ``name``."""

    constant: Tensor | None
    values: np.ndarray
    name: str
    column: np.ndarray
    kind: Kind


class Doubt(NamedTuple):
    vector: Vector
    clock: Clock
    is_grave: bool  # Whether time is at least as likely a source, so that the array is refused.


def doubts(
    frame: Frame,
    matches: Mapping[Tensor, list[tuple[np.ndarray, Match | None]]],
    arms: Collection[str],
    held: Collection[str],
    whole: Collection[Tensor],
    clocks: Callable[[int], Sequence[Clock]],
) -> Iterator[Doubt]:
    """Some columns are ``held`` in a ``pm.Data``, and some arrays are used as ``whole`` numbers.

    ``clocks`` gives those of so many rows.
    """
    vectors = [
        y
        for x, each in matches.items()
        for pair in each
        for y in _split(frame, x, *pair, x in whole)
    ]
    for name in (x for x in held if x in frame.columns and frame.columns[x].ndim == 1):
        vectors.append(Vector(None, frame.columns[name], name, frame.columns[name], Kind.KNOWN))
    for own in (x for x in vectors if x.kind is not Kind.KNOWN):
        is_labelled = own.name in frame.labels or own.name in frame.indexes
        others = (x for x in vectors if x.name == own.name and _is_another(x, own))
        if not any(_carries(x, own) for x in others):
            continue
        if own.name not in arms and not is_labelled and _are_whole(own.column):
            continue  # Such a context may well be the week or the month itself.
        for clock in clocks(len(own.values)):
            if (is_grave := _gravity(own, clock, is_labelled)) is not None:
                yield Doubt(own, clock, is_grave)
                break


def _split(
    frame: Frame, constant: Tensor, values: np.ndarray, match: Match | None, is_whole: bool
) -> Iterator[Vector]:
    if match is None:
        return
    name, column = match.name, match.column
    if match.way is Way.FUNCTION:
        name, *more = frame.functions[name].reads
        column = frame.columns[name]
        if more:
            return
    for x in values.reshape(len(values), -1).T.astype(float) if column.ndim == 1 else ():
        if not is_uniform(x):
            is_score = match.name in frame.labels and not (is_whole or _is_flag(x))
            is_known = _is_known(frame, x, match) and not is_score
            kind = Kind.KNOWN if is_known else _kind(frame, x, match)
            yield Vector(constant, x, name, column, kind)


def _is_known(frame: Frame, values: np.ndarray, match: Match) -> bool:
    """A column of the frame that is read from another has been judged by its name."""
    numeric = (x for name, x in frame.columns.items() if name not in frame.labels)
    return match.way in (Way.FUNCTION, Way.COLUMN) or any(are_equal(values, x) for x in numeric)


def _kind(frame: Frame, values: np.ndarray, match: Match) -> Kind:
    is_numeric = match.name not in frame.labels and match.name not in frame.indexes
    if is_numeric and (match.way is Way.FORMULA or formula_of(values, match.column)):
        return Kind.LINE if is_line(values, match.column) else Kind.FORMULA
    if _is_flag(values) and len(np.unique(match.column[values == 1])) == 1:
        return Kind.DUMMY
    return Kind.STEPS if _are_whole(values) else Kind.CURVE


def _is_another(other: Vector, own: Vector) -> bool:
    """One array may be used twice. But a score that equals the index of a label is not that."""
    is_score = own.kind is Kind.STEPS and other.kind is Kind.KNOWN
    return is_score or not are_equal(other.values, own.values)


def _carries(other: Vector, own: Vector) -> bool:
    """Whether the model has the column in ``other``, and so can do without it in ``own``."""
    is_plain = other.kind in (Kind.KNOWN, Kind.LINE, Kind.FORMULA)
    is_code = not _is_flag(other.values) and _levels(other.values) == _levels(other.column)
    if own.kind in (Kind.LINE, Kind.FORMULA):
        is_kin = _is_power(other, own) or (other.kind is Kind.LINE and _is_power(own, other))
        return (is_plain or other.kind is Kind.CURVE) and not is_kin
    if own.kind is Kind.DUMMY:
        return is_code or (is_plain and not _is_flag(other.values))
    if own.kind is Kind.STEPS:
        return is_code or other.kind is not Kind.STEPS
    return is_plain or (_is_in_matrix(other) and not _is_in_matrix(own))


def _is_power(x: Vector, base: Vector) -> bool:
    return any(is_line(x.values, base.values**power) for power in range(2, 7))


def _gravity(own: Vector, clock: Clock, is_labelled: bool) -> bool | None:
    """Return whether to refuse the vector or only to warn; or None if the clock is no rival."""
    values, has_dates = own.values, bool(clock.parts)
    if own.kind is Kind.LINE:
        return _gravity_of_line(own, clock)
    if own.kind is Kind.FORMULA:
        is_square = is_line(values, clock.elapsed**2) and not is_line(values, own.column**2.0)
        return _is_plain_trend(values) if clock.has_line(values) or is_square else None
    if not clock.may_make(values):
        return None
    if own.kind is Kind.DUMMY and is_labelled:  # A frame that is sorted by a label is usual.
        return False if has_dates else None
    return has_dates or counts_rows(values)


def _gravity_of_line(own: Vector, clock: Clock) -> bool | None:
    """A line in the column is one in time only if the column rose by even steps."""
    values, is_usual = own.values, _is_usual_scaling(own.values, own.column)
    if clock.has_line(values):
        if _is_plain_trend(values):
            return True
        if _is_multiple(values, own.column) and not counts_rows(values):
            return None
        return not is_usual and (bool(clock.parts) or counts_rows(values))
    if not is_usual and is_evenly_spaced(values) and clock.orders(values):
        return bool(clock.parts)
    return None


def _is_plain_trend(values: np.ndarray) -> bool:
    rows = np.arange(len(values))
    return any(are_equal(values, (rows + i) / n) for i in (0, 1) for n in (1, len(rows)))


def _is_usual_scaling(values: np.ndarray, column: np.ndarray) -> bool:
    """Whether a line only shifts the column, or scales it, centres it or maps it onto [0, 1]."""
    spread = np.ptp(values)
    return bool(
        _is_multiple(values, column)
        or np.isclose(spread, np.ptp(column * 1.0))
        or abs(values.mean()) < 1e-6 * spread
        or np.allclose([values.min(), values.max()], [0, 1])
    )


def _is_multiple(values: np.ndarray, column: np.ndarray) -> bool:
    return are_equal(values, column * (np.ptp(values) / np.ptp(column * 1.0)))


def _is_in_matrix(x: Vector) -> bool:
    return x.constant is not None and array_of(x.constant).size > len(x.values)


def _is_flag(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values * 1.0)).all())


def _levels(values: np.ndarray) -> int:
    return len(np.unique(values))


def refusal(doubt: Doubt, frame: Frame) -> str:
    """Return the end of a sentence about the array."""
    return (
        f"{_which(doubt.vector)}may be made from {doubt.vector.name!r} or from "
        f"{doubt.clock.words}. {_advice(doubt.vector.name, frame)}"
    )


def warning(doubt: Doubt, frame: Frame) -> str:
    own = doubt.vector
    formula = formula_of(own.values, own.column) if own.kind in (Kind.LINE, Kind.FORMULA) else None
    words = formula.spelt(own.name) if formula else f"a function of {own.name!r}"
    return (
        f"The model uses {described(array_of(own.constant))}, which {_which(own)}is read as "
        f"{words}, though it also follows {doubt.clock.words}. {_advice(own.name, frame)}"
    )


def _which(x: Vector) -> str:
    if not _is_in_matrix(x):
        return ""
    columns = array_of(x.constant).reshape(len(x.values), -1).T
    return f"has a column {[are_equal(x.values, y) for y in columns].index(True)} that "


def _advice(name: str, frame: Frame) -> str:
    if name in frame.indexes:
        confirm = f"hold one value for each {name!r} in a pm.Data, and index that in the model"
    else:
        confirm = "add to `data` the function that makes it"
    return (
        f"If it is made from {name!r}, {confirm}. If not, add it to `data` as a column, and name "
        "that in `context`."
    )
