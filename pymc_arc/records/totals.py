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
from pymc_arc.records.history import Pulls

_INSTEAD = "Pass a row for each pull, or for each distinct one with `weights`."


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
    mean, above = sums / pulls, pulls // 2
    variance, rounding = squares / pulls - mean**2, 1e-6 * squares / pulls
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
    outcome: Outcome, sums: np.ndarray, squares: np.ndarray | None, pulls: np.ndarray, where: Where
) -> _Line:
    pulls = pulls.reshape(-1, *[1] * (sums.ndim - 1))
    if squares is not None:
        return _spread(outcome.name, sums, squares, pulls, where)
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


def split(
    problem: Problem,
    sums: Pulls,
    squares: Sequence[np.ndarray | None],
    pulls: np.ndarray,
    where: Where,
) -> Pulls:
    """``sums`` has a row for each of the positive numbers of ``pulls``."""
    for outcome, y in zip(problem.outcomes, sums.values):
        if outcome.name in problem.optional:
            complaint = (
                f"a total does not say how many pulls showed {outcome.name!r}. {_INSTEAD[:-1]}"
            )
            _require(np.isnan(y), where, complaint)
    with np.errstate(invalid="ignore", over="ignore"):
        lines = [_line(*x, pulls, where) for x in zip(problem.outcomes, sums.values, squares)]
    edges = np.sort(np.column_stack([0 * pulls, *(x.changes for x in lines), pulls]), axis=1)
    lengths = np.diff(edges, axis=1)
    row, stretch = np.nonzero(lengths > 1e-13 * pulls[:, None])
    weight = lengths[row, stretch]
    values = tuple(x.value(row, edges[row, stretch] + weight / 2) for x in lines)
    return Pulls(sums.arm[row], sums.context[row], values, weight * sums.weight[row], row)
