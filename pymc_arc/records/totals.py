"""Turn sums over many pulls into a few weighted pulls that have the same likelihood.

The pulls of a row are laid in a line, along which each outcome's value changes at a few places.
Every stretch between two changes becomes one weighted pull.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_arc.graphs.rebuild import used
from pymc_arc.model.problem import Outcome, Problem
from pymc_arc.model.support import Where
from pymc_arc.records.pulls import Pulls

_INSTEAD = "Pass a row for each pull, or for each distinct one with `weights`."


class Sums(NamedTuple):
    """Rows whose outcomes may be sums."""

    rows: Pulls
    squares: Sequence[np.ndarray]  # Of each outcome, or NaN where they are not known.
    counts: np.ndarray  # (rows, outcomes) How many pulls showed each.
    pulls: np.ndarray  # How many there were in all, or NaN for a row that is not a total.


class _Line(NamedTuple):
    changes: np.ndarray  # (rows, any) After how many pulls the value changes.
    value: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of these rows, at these places.


def needs_squares(problem: Problem, outcome: Outcome) -> bool:
    """Refuses an outcome whose sums do not hold all that its pulls tell."""
    op, parts = outcome.rows.op, outcome.rows.parts

    def known(k: int) -> bool:
        return not used([parts[k]], problem.symbols)

    if problem.chained:
        raise ValueError(f"Totals do not serve where one outcome depends on another. {_INSTEAD}")
    if isinstance(op, pm.Normal):
        return not known(1)
    if not (
        isinstance(op, pm.Bernoulli | pm.Poisson | pm.Geometric | pm.Exponential)
        or (
            isinstance(op, pm.Binomial | pm.Multinomial | pm.NegativeBinomial | pm.Gamma)
            and known(0)
        )
        or (isinstance(op, pm.MvNormal) and known(1))
    ):
        raise ValueError(
            f"The sum of {outcome.name!r} is not sufficient for this {outcome.rows.name} "
            f"likelihood, so totals would lose information. {_INSTEAD}"
        )
    return False


def _two_values(low: np.ndarray, high: np.ndarray, highs: np.ndarray) -> _Line:
    """Each element is ``high`` in its first so many pulls."""
    highs = np.nan_to_num(highs) + np.zeros(low.shape)

    def value(row: np.ndarray, place: np.ndarray) -> np.ndarray:
        return np.where((place < highs[row].T).T, high[row], low[row])

    return _Line(highs.reshape(len(low), -1), value)


def _categories(sums: np.ndarray, pulls: np.ndarray) -> _Line:
    """Each stretch has all its trials in one category. Its length need not be whole."""
    trials = sums.sum(axis=-1, keepdims=True) / pulls
    ends = sums.cumsum(axis=-1) / np.where(trials > 0, trials, np.inf)

    def value(row: np.ndarray, place: np.ndarray) -> np.ndarray:
        return trials[row] * np.diff((place < ends[row].T).T, prepend=0, axis=-1)

    return _Line(np.nan_to_num(ends).reshape(len(sums), -1), value)


def _spread(
    name: str, sums: np.ndarray, squares: np.ndarray, pulls: np.ndarray, where: Where
) -> _Line:
    """Where the squares are not known, all the pulls are at the mean."""
    mean, above = sums / pulls, np.where(np.isnan(squares), 0.0, pulls // 2)
    square = np.where(np.isnan(squares), mean**2, squares / pulls)
    variance, rounding = np.where(np.isnan(squares), 0.0, square - mean**2), 1e-6 * square
    possible = (
        (variance >= -rounding) & (variance < np.inf) & ((pulls > 1) | (variance <= rounding))
    )
    _require(
        possible | np.isnan(sums),
        where,
        f"'{name}_squares' cannot be the sum of the squares of {name!r}",
    )
    sd, ratio = np.sqrt(np.maximum(variance, 0.0)), np.sqrt(above / (pulls - above))
    return _two_values(mean - sd * ratio, mean + sd / np.where(above, ratio, np.inf), above)


def _line(
    problem: Problem,
    outcome: Outcome,
    sums: np.ndarray,
    squares: np.ndarray,
    pulls: np.ndarray,
    where: Where,
) -> _Line:
    pulls, name = pulls.reshape(-1, *[1] * (sums.ndim - 1)), outcome.name
    if not np.isnan(sums).all() and needs_squares(problem, outcome):
        complaint = (
            f"the noise of {name!r} is unknown, so totals also need its sum of squares, as the "
            f"column '{name}_squares'"
        )
        _require(np.isnan(sums) | ~np.isnan(squares), where, complaint)
    if isinstance(outcome.rows.op, pm.Normal):
        return _spread(name, sums, squares, pulls, where)
    if not outcome.rows.discrete:
        return _two_values(sums / pulls, sums / pulls, np.zeros(1))
    _require(
        np.isnan(sums) | (sums % 1 == 0),
        where,
        f"the total of {outcome.name!r} must be a whole number",
    )
    if isinstance(outcome.rows.op, pm.Multinomial):
        _require(~(sums < 0), where, f"no total of {outcome.name!r} can be negative")
        return _categories(sums, pulls)
    low, highs = np.divmod(sums, pulls)
    return _two_values(low, low + 1, highs)


def _require(holds: np.ndarray, where: Where, complaint: str) -> None:
    if not holds.all():
        raise ValueError(f"{where(int(np.argwhere(~holds)[0][0]))}{complaint}.")


def split(problem: Problem, sums: Sums, where: Where) -> Pulls:
    """Return the pulls of all the rows, in order. ``where`` places an event."""
    is_total = ~np.isnan(sums.pulls)
    own, pulls, counts = sums.rows.take(is_total), sums.pulls[is_total], sums.counts[is_total]

    def place(row: int) -> str:
        return where(int(own.event[row]))

    with np.errstate(invalid="ignore", over="ignore"):
        lines = [
            _line(problem, outcome, y, squares[is_total], np.maximum(count, 1), place)
            for outcome, y, squares, count in zip(
                problem.outcomes, own.values, sums.squares, counts.T
            )
        ]
    changes = [0 * pulls, *(x.changes for x in lines), counts, pulls]
    edges = np.sort(np.column_stack(changes), axis=1)
    lengths = np.diff(edges, axis=1)
    row, stretch = np.nonzero(lengths > 1e-13 * pulls[:, None])
    length = lengths[row, stretch]
    middle = edges[row, stretch] + length / 2
    source = np.concatenate([np.flatnonzero(is_total)[row], np.flatnonzero(~is_total)])
    found = sums.rows.take(source)
    found.weight[: len(row)] *= length
    for values, line, count in zip(found.values, lines, counts.T):  # The first so many show it.
        values[: len(row)] = np.where(middle < count[row], line.value(row, middle).T, np.nan).T
    return found.take(np.argsort(source, kind="stable"))
