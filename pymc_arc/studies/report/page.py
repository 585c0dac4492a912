"""Write the report, as one HTML file."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.restraints import remaining
from pymc_arc.errors import noting
from pymc_arc.model.observations import Population
from pymc_arc.model.reward_function import parameter_names
from pymc_arc.studies.report import wording
from pymc_arc.studies.report.findings import Findings, findings, traffic

_SHOWN, _COLOURED = 12, 7  # So many arms are in the tables, and have their own colour of traffic.
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class _Bar(NamedTuple):
    """A range on a scale, in percent of its width."""

    start: float
    end: float
    middle: float
    zero: float | None


def report(
    bandit: Bandit,
    path: str | os.PathLike[str],
    *,
    control: Hashable = None,
    context: Any = None,
    weights: Hashable = None,
) -> None:
    """Write one HTML page, which needs no network, for a reader who knows no statistics.

    It has the verdict, each arm's result and lift, any guardrails and budgets, the traffic over
    time, and the warnings that bear on those. A guardrail goes by the first line of its function's
    docstring, or else by the function's name.

    Parameters
    ----------
    bandit : Bandit
    path : str or path-like
        A file that is there already is replaced.
    control : hashable, optional
        The arm that lifts are against. They are in percent, if its reward is surely positive.
    context, weights : optional
        As for ``summary``: one context, or a frame of them and its column of weights.

    Examples
    --------
    >>> arc.report(bandit, "test.html", control="a")
    """
    (learner, _), pending = detach(bandit), len(bandit.pending)
    with noting() as warned:
        population = learner.population(context, weights)
        found, left = findings(learner, population, control), remaining(learner)
    shown, periods = _shown(found), traffic(learner)
    own = learner.problem.restrictions
    text = _TEMPLATES.get_template("page.html").render(
        verdict=wording.verdict(found, learner),
        measure=_measure(learner, population),
        pulls=learner.played,
        earlier=wording.observed_rows(learner),
        is_space=bool(learner.problem.space),
        control=None if found.control is None else found.table["name"][found.control],
        rows=_rows(found, shown),
        hidden=len(found.table) - len(shown),
        guardrails=[_check(found, shown, *x) for x in enumerate(own.conditions)] if own else [],
        budgets=[
            (x.name, y < 0, *map(wording.quantity, (abs(y), x.total)))
            for x, y in zip(own.uses, left)
        ]
        if own
        else [],
        traffic=_traffic(found, periods),
        cautions=wording.cautions(learner, found, periods, pending),
        warnings=[*dict.fromkeys([*learner.knowledge.doubt.findings(), *warned])],
    )
    Path(path).write_bytes(text.encode("utf-8", "replace"))


def _measure(learner: Learner, population: Population) -> str:
    problem, reward = learner.problem, learner.problem.terms.reward
    names = parameter_names(reward) or [x.name for x in problem.outcomes]
    is_named = reward is None or isinstance(reward, str)
    what = f"“{names[0]}”" if is_named else f"a figure worked out from {' and '.join(names)}"
    if not population.is_one:
        where = f", averaged over {len(population.contexts):,} kinds of situation"
    else:
        inputs = problem.split_context(np.array(population.contexts[0]))
        pairs = zip(problem.layout.context[: len(problem.given_spans)], inputs)
        given = [
            f"{x.name} is {x.as_label(y)}" for x, y in pairs if x.name in problem.reward_inputs
        ]
        where = f", where {' and '.join(given)}" if given else ""
    return f"The result is {what} per try{where}. Higher is better."


def _shown(found: Findings) -> list[int]:
    """Return the best arms in order, always with the winner and the control."""
    order = np.argsort(-found.table["mean"].to_numpy(), kind="stable").tolist()
    kept = {*order[: _SHOWN - 2 * (len(order) > _SHOWN)], found.winner, found.control}
    return [x for x in order if x in kept]


def _rows(found: Findings, shown: list[int]) -> list[dict[str, Any]]:
    table, rows = found.table.loc[shown], []
    has_lifts = found.control is not None
    drawn = table[["lift_lower", "lift_upper", "lift"] if has_lifts else ["lower", "upper", "mean"]]
    low, span = drawn.min(axis=None), np.ptp(drawn.to_numpy()) or 1.0
    for arm, row in table.iterrows():
        start, end, middle = (3 + 94 * (drawn.loc[arm] - low) / span).tolist()
        own = {
            "name": row["name"],
            "is_control": arm == found.control,
            "may_win": row["may_win"],
            "fails": row["fails"],
            "pulls": f"{row['pulls']:,.0f}",
            "result": [wording.amount(found, row[x]) for x in ("mean", "lower", "upper")],
            "p_best": wording.chance(row["p_best"]),
            "bar": _Bar(start, end, middle, 3 - 94 * low / span if has_lifts else None),
        }
        if has_lifts:
            own["lift"] = [
                wording.change(found, row[x]) for x in ("lift", "lift_lower", "lift_upper")
            ]
            own["p_better"] = wording.chance(row["p_better"])
        rows.append(own)
    return rows


def _check(found: Findings, shown: list[int], place: int, condition: Any) -> dict[str, Any]:
    rows = []
    for arm in shown:
        share = found.chances[place, arm]
        state = "passes" if share >= condition.to_win else "open"
        state = "fails" if found.fails[place, arm] else state
        text = ("yes" if share else "no") if condition.is_exact else wording.chance(share)
        rows.append({"name": found.table["name"][arm], "chance": text, "state": state})
    needs = None if condition.is_exact else f"{100 * condition.to_win:g}%"
    return {"title": condition.title, "needs": needs, "rows": rows}


def _traffic(found: Findings, periods: np.ndarray) -> dict[str, Any] | None:
    """The most pulled arms each have a colour, and any others share one."""
    if not len(periods):
        return None
    top = np.sort(np.lexsort([-found.table["mean"], -periods.sum(axis=0)])[:_COLOURED])
    names, totals = found.table["name"][top].tolist(), periods.sum(axis=1)
    shares = 100 * periods[:, top] / totals[:, None]
    if periods.shape[1] > len(top):
        names, shares = [*names, "all others"], np.column_stack([shares, 100 - shares.sum(axis=1)])
    ends = np.rint(totals.cumsum()).astype(int)
    spans = [
        f"{start + 1:,} to {end:,}" if end > start + 1 else f"{end:,}"
        for start, end in zip([0, *ends], ends)
    ]
    return {"names": names, "periods": [*zip(spans, shares.tolist())]}
