"""Turn sums over many pulls into a few weighted pulls that have the same likelihood.

Lay the n pulls of a total along a line from 0 to n. Each outcome is given a step function on that
line whose integral is its sum: 3 successes in 10 are 1 up to 3, and 0 from there. Every stretch on
which no outcome changes becomes one pull, whose weight is the stretch's length.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_arc.graphs.rebuild import used
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import Where
from pymc_arc.records.form import squares_name
from pymc_arc.records.pulls import Pulls

_INSTEAD = "Pass a row for each pull, or for each distinct one with `weights`."
# Sums may have passed through float32, so a variance may be negative by this share of E[y²].
_VARIANCE_RTOL = 1e-6
_SHORTEST = 1e-13  # A stretch that is a smaller share of its total is only float64 rounding.


class Sums(NamedTuple):
    """Rows whose outcomes may be sums."""

    rows: Pulls  # In a total, the values are the sums.
    squares: Sequence[np.ndarray]  # Each outcome's (rows, *shape) sums of squares, or NaN.
    counts: np.ndarray  # (rows, outcomes) How many pulls showed each.
    pulls: np.ndarray  # (rows,) How many there were in all, or NaN for a row that is not a total.


class _StepFunction(NamedTuple):
    """One outcome's value along the line of each total's pulls."""

    changes: np.ndarray  # (rows, any) After how many pulls the value changes.
    value: Callable[[np.ndarray, np.ndarray], np.ndarray]  # From rows and places, to (n, *shape).


def needs_squares(problem: Problem, outcome: Outcome) -> bool:
    """Return whether an outcome's totals must come with sums of squares.

    Raises ``ValueError`` if the sums are not sufficient statistics for its likelihood.
    """
    op, parts = outcome.rows.op, outcome.rows.parts

    def known(k: int) -> bool:
        """Return whether the distribution's k-th parameter is free of the unknowns."""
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


def _two_values(low: np.ndarray, high: np.ndarray, highs: np.ndarray) -> _StepFunction:
    """Return the function that is ``high`` for the first ``highs`` pulls, and then ``low``."""
    highs = np.nan_to_num(highs) + np.zeros(low.shape)

    def value(row: np.ndarray, place: np.ndarray) -> np.ndarray:
        return np.where((place < highs[row].T).T, high[row], low[row])

    return _StepFunction(highs.reshape(len(low), -1), value)


def _categories(sums: np.ndarray, pulls: np.ndarray) -> _StepFunction:
    """Return the function for Multinomial sums, in which each category has one stretch.

    A pull in that stretch has all its trials in that category. The length need not be whole.
    """
    trials = sums.sum(axis=-1, keepdims=True) / pulls
    ends = sums.cumsum(axis=-1) / np.where(trials > 0, trials, np.inf)

    def value(row: np.ndarray, place: np.ndarray) -> np.ndarray:
        return trials[row] * np.diff((place < ends[row].T).T, prepend=0, axis=-1)

    return _StepFunction(np.nan_to_num(ends).reshape(len(sums), -1), value)


def _spread(
    name: str, sums: np.ndarray, squares: np.ndarray, pulls: np.ndarray, where: Where
) -> _StepFunction:
    """Return a function of two values that has a Normal outcome's sum and sum of squares.

    Of n pulls, k = n // 2 are at mean + sd / r and the rest at mean - sd r, with r² = k / (n - k).
    Where the squares are not known, k = 0 and all the pulls are at the mean.
    """
    is_unknown = np.isnan(squares)
    mean = sums / pulls
    square = np.where(is_unknown, mean**2, squares / pulls)
    variance = np.where(is_unknown, 0.0, square - mean**2)
    rounding = _VARIANCE_RTOL * square
    possible = (
        (variance >= -rounding) & (variance < np.inf) & ((pulls > 1) | (variance <= rounding))
    )
    complaint = f"'{squares_name(name)}' cannot be the sum of the squares of {name!r}"
    _require(possible | np.isnan(sums), where, complaint)
    sd = np.sqrt(np.maximum(variance, 0.0))
    k = np.where(is_unknown, 0.0, pulls // 2)
    r = np.sqrt(k / (pulls - k))
    return _two_values(mean - sd * r, mean + sd / np.where(k, r, np.inf), k)


def _step_function(
    problem: Problem,
    outcome: Outcome,
    sums: np.ndarray,
    squares: np.ndarray,
    pulls: np.ndarray,
    where: Where,
) -> _StepFunction:
    """Return a step function that has an outcome's sums, or refuse sums that cannot be."""
    pulls, name = pulls.reshape(-1, *[1] * (sums.ndim - 1)), outcome.name
    if not np.isnan(sums).all() and needs_squares(problem, outcome):
        complaint = (
            f"the noise of {name!r} is unknown, so totals also need its sum of squares, as the "
            f"column '{squares_name(name)}'"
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
    """Return the pulls of all the rows, in order, with each total replaced by its stretches.

    ``where`` gives the start of an error message about an event.
    """
    is_total = ~np.isnan(sums.pulls)
    totals, pulls, counts = sums.rows.take(is_total), sums.pulls[is_total], sums.counts[is_total]

    def place(row: int) -> str:
        return where(int(totals.event[row]))

    with np.errstate(invalid="ignore", over="ignore"):
        functions = [
            _step_function(problem, outcome, y, squares[is_total], np.maximum(count, 1), place)
            for outcome, y, squares, count in zip(
                problem.outcomes, totals.values, sums.squares, counts.T
            )
        ]
    changes = [0 * pulls, *(x.changes for x in functions), counts, pulls]
    edges = np.sort(np.column_stack(changes), axis=1)
    lengths = np.diff(edges, axis=1)
    row, stretch = np.nonzero(lengths > _SHORTEST * pulls[:, None])
    length = lengths[row, stretch]
    middle = edges[row, stretch] + length / 2
    source = np.concatenate([np.flatnonzero(is_total)[row], np.flatnonzero(~is_total)])
    result = sums.rows.take(source)
    result.weight[: len(row)] *= length
    for values, function, count in zip(result.values, functions, counts.T):
        # An optional outcome is shown by the first ``count`` pulls, and is NaN in the rest.
        values[: len(row)] = np.where(middle < count[row], function.value(row, middle).T, np.nan).T
    return result.take(np.argsort(source, kind="stable"))
