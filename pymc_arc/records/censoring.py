"""Outcomes that are known only to be at most, or at least, the value that is given.

A value's *side* says which: "left" for at most, "right" for at least, and "none" if it is exact.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.averaged import Averaged
from pymc_arc.model.observations import Side
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import Where
from pymc_arc.model.values import at_row, folded
from pymc_arc.records.form import censored_name
from pymc_arc.records.given import Given
from pymc_arc.records.pulls import Pulls

_SIDES = {x.name.lower(): float(x) for x in Side}
# A response such as log(y) is a NumPy function and not a graph, so it is tried at these arbitrary
# points. If it rises through them, a bound on y is taken to be a bound on the same side of it.
_TRIED = np.r_[-10, -0.5, np.geomspace(0.01, 100, 9)]


def names(problem: Problem, outcome: Outcome) -> list[str]:
    """Return what a user may call the column that says whether an outcome is censored."""
    source = problem.layout.source
    usual = censored_name(outcome.name)
    known = [usual, usual.removeprefix(source.prefix)]
    known.append(source.origin.censoring.get(outcome.name, usual))
    known += [censored_name(x) for x in source.groups]
    response = source.origin.responses.get(outcome.name)
    if response and len(response.reads) == 1 and not outcome.field.shape:
        [name] = response.reads
        made = response.compute({name: _TRIED}).ravel()
        if (np.diff(made[np.isfinite(made)]) > 0).all():
            known.append(censored_name(name))
    return [
        x for x in dict.fromkeys(known) if x not in problem.layout.outcomes and x not in source.data
    ]


def sides(names: list[str], given: Given) -> np.ndarray | None:
    """Return each row's side, with NaN for "none"; or None if the rows do not say."""
    each = [_read(given, x) for x in names if x in given]
    return np.fmax.reduce(each) if each else None


def warn_of_ignored(problem: Problem, given: Given, known: Collection[str]) -> None:
    """Warn of a column that seems to mark censored rows, but is not among the ``known`` ones."""
    _warn_of_statuses(problem, given, known)
    for name in (x for x in given if folded(x).endswith("censored") and x not in known):
        if (
            name not in problem.layout.source.data
            and given[name].isin(["left", "right", True]).any()
        ):
            warn(
                f"The column {name!r} is ignored, so its rows are learnt as exact. If they are "
                f"censored, give 'left' or 'right' in "
                f"{censored_name(problem.outcomes[0].name)!r}; or else drop it.",
                SurpriseWarning,
            )


def _warn_of_statuses(problem: Problem, given: Given, known: Collection[str]) -> None:
    """Warn if new rows have only the column that marked the model's own data as censored."""
    source = problem.layout.source
    for outcome in problem.outcomes:
        marks = [x for x, y in source.statuses.items() if y == outcome.name]
        ignored = [x for x in given if source.full_name(x) in marks and x not in known]
        if ignored and not any(x in given for x in names(problem, outcome)):
            warn(
                f"The column {ignored[0]!r} is ignored, so its rows are learnt as exact. Say which "
                f"are censored with 'left', 'right' or 'none' in "
                f"{censored_name(outcome.name)!r}.",
                SurpriseWarning,
            )


def _read(given: Given, name: str) -> np.ndarray:
    """Return one column's sides as numbers, with NaN for an exact value."""
    cells = [given[name]] if given.rows is None else given[name]
    values = np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and cell in _SIDES:
            values[row] = _SIDES[cell]
        elif pd.isna(cell) is not True:
            raise ValueError(
                f"{at_row(given.rows, row)}{name!r} must be 'left' (the value or less), 'right' "
                f"(the value or more) or 'none'; got {cell!r}."
            )
    return np.where(values == 0, np.nan, values)


def as_columns(problem: Problem, pulls: Pulls) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the values of a history's column for each outcome that is censored."""
    for outcome, side in zip(problem.outcomes, () if pulls.sides is None else pulls.sides.T):
        if side.any():
            yield censored_name(outcome.name), np.array(["none", "right", "left"], object)[side]


def require_censorable(problem: Problem, pulls: Pulls, is_total: np.ndarray, where: Where) -> None:
    """Refuse a censored value that the model cannot learn from.

    ``is_total`` flags the events that are totals, and ``where`` starts a message about an event.
    """
    leaves = [x for outcome in problem.outcomes for x in outcome.whole.leaves]
    for outcome, side in zip(problem.outcomes, () if pulls.sides is None else pulls.sides.T):
        if not len(events := pulls.event[side != 0]):
            continue
        start = f"{where(int(events[0]))}{outcome.name!r} cannot be censored"
        if is_total[events].any():
            raise ValueError(f"{start} in a total. Pass those pulls as rows, with `weights`.")
        if outcome.whole.shape or problem.arms.shown:
            raise ValueError(f"{start}, as a pull shows several numbers of it.")
        is_carried = any(x.of == outcome.name for x in problem.layout.windows)
        if used(leaves, [outcome.symbol]) or is_carried:
            raise ValueError(f"{start}, as other outcomes or later rows depend on its value.")
        if _is_by_quadrature(outcome.rows):
            raise ValueError(
                f"{start}, as it is averaged over its row's own {list(problem.layout.noise)} by "
                "quadrature, which gives the chance of a value and not of a bound. Give the "
                "outcome a distribution that has that noise in it, such as a NegativeBinomial."
            )
        if not outcome.rows.has_cdf:
            raise ValueError(f"{start}, as this {outcome.rows.name} outcome has no `logcdf`.")


def _is_by_quadrature(distribution: Distribution) -> bool:
    inner = (x for x in distribution.parts if isinstance(x, Distribution))
    return isinstance(distribution, Averaged) or any(map(_is_by_quadrature, inner))
