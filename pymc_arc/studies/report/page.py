"""Write the report, as one HTML file."""

import os
from collections.abc import Hashable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.arguments import ArmLabel, Row, TableLike
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.restraints import remaining
from pymc_arc.errors import noting
from pymc_arc.model.observations import Population
from pymc_arc.model.restrictions.reading import Condition
from pymc_arc.model.reward_function import parameter_names
from pymc_arc.studies.report import wording
from pymc_arc.studies.report.findings import Findings, findings_of, traffic_of

if TYPE_CHECKING:
    from jinja2 import Template

_MOST_ROWS = 12  # The tables show no more arms than this.
_COLOURS = 7  # The template has this many colours for arms' traffic, and a grey for all the others.
_MARGIN = 3  # The bars leave this percentage of their scale free at each end.


class _Bar(NamedTuple):
    """Where to draw an interval on a scale, in percent of the scale's width."""

    start: float
    end: float
    middle: float  # The estimate.
    zero: float | None  # The line of no lift, if there is a control.


def report(
    bandit: Bandit,
    path: str | os.PathLike[str],
    *,
    control: ArmLabel = None,
    context: Row | TableLike | None = None,
    weights: Hashable = None,
) -> None:
    """Write one HTML page, which needs no network, for a reader who knows no statistics.

    It has the verdict, each arm's result and lift, any guardrails and budgets, the traffic over
    time, and the warnings that bear on those. A guardrail goes by the first line of its function's
    docstring, or else by the function's name.

    Parameters
    ----------
    bandit : Bandit
        The bandit whose results are reported. It is not changed.
    path : str or path-like
        Where to write the page. A file that is there already is replaced.
    control : hashable, optional
        The arm that lifts are against. They are in percent, if its reward is surely positive.
    context, weights : optional
        As for ``summary``: one context, or a frame of them and its column of weights.

    Examples
    --------
    >>> arc.report(bandit, "test.html", control="a")
    """
    learner, _ = detach(bandit)
    pending = len(bandit.pending)
    with noting() as warned:
        population = learner.population(context, weights)
        findings = findings_of(learner, population, control)
        left = remaining(learner)
    shown = _shown(findings)
    periods = traffic_of(learner)
    restrictions = learner.problem.restrictions
    conditions, uses = (restrictions.conditions, restrictions.uses) if restrictions else ([], [])
    text = _template().render(
        verdict=wording.verdict(findings, learner),
        measure=_measure(learner, population),
        pulls=learner.played,
        earlier=wording.observed_rows(learner),
        is_space=bool(learner.problem.space),
        control=None if findings.control is None else findings.table["name"][findings.control],
        rows=_rows(findings, shown),
        hidden=len(findings.table) - len(shown),
        guardrails=[_guardrail(findings, shown, k, x) for k, x in enumerate(conditions)],
        budgets=[
            (use.name, amount < 0, wording.quantity(abs(amount)), wording.quantity(use.total))
            for use, amount in zip(uses, left)
        ],
        traffic=_traffic(findings, periods),
        cautions=wording.cautions(learner, findings, periods, pending),
        warnings=[*dict.fromkeys([*learner.knowledge.doubt.findings(), *warned])],
    )
    Path(path).write_bytes(text.encode("utf-8", "replace"))


@cache
def _template() -> "Template":
    import jinja2  # Only a report needs it, so it is not imported with the package.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")


def _measure(learner: Learner, population: Population) -> str:
    """Return the sentences that say what the reward is, and at which contexts it is reported."""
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


def _shown(findings: Findings) -> list[int]:
    """Return the rows of the best arms in order, always with the winner and the control."""
    order = np.argsort(-findings.table["mean"].to_numpy(), kind="stable").tolist()
    best = order if len(order) <= _MOST_ROWS else order[: _MOST_ROWS - 2]  # Room for those two.
    kept = {*best, findings.winner, findings.control}
    return [x for x in order if x in kept]


def _rows(findings: Findings, shown: list[int]) -> list[dict[str, object]]:
    """Return what the template needs for each row of the table of results."""
    table = findings.table.loc[shown]
    has_lifts = findings.control is not None
    drawn = table[["lift_lower", "lift_upper", "lift"] if has_lifts else ["lower", "upper", "mean"]]
    low, span = drawn.min(axis=None), np.ptp(drawn.to_numpy()) or 1.0
    width = 100 - 2 * _MARGIN
    rows = []
    for arm, row in table.iterrows():
        start, end, middle = (_MARGIN + width * (drawn.loc[arm] - low) / span).tolist()
        cells = {
            "name": row["name"],
            "is_control": arm == findings.control,
            "may_win": row["may_win"],
            "fails": row["fails"],
            "pulls": f"{row['pulls']:,.0f}",
            "result": [wording.amount(findings, row[x]) for x in ("mean", "lower", "upper")],
            "p_best": wording.chance(row["p_best"]),
            "bar": _Bar(start, end, middle, _MARGIN - width * low / span if has_lifts else None),
        }
        if has_lifts:
            cells["lift"] = [
                wording.change(findings, row[x]) for x in ("lift", "lift_lower", "lift_upper")
            ]
            cells["p_better"] = wording.chance(row["p_better"])
        rows.append(cells)
    return rows


def _guardrail(
    findings: Findings, shown: list[int], place: int, condition: Condition
) -> dict[str, object]:
    """Return what the template needs for the table of one guardrail, which is at ``place``."""
    rows = []
    for arm in shown:
        share = findings.chances[place, arm]
        if findings.fails[place, arm]:
            state = "fails"
        else:
            state = "passes" if share >= condition.to_win else "open"
        yes_or_no = "yes" if share else "no"
        text = yes_or_no if condition.is_exact else wording.chance(share)
        rows.append({"name": findings.table["name"][arm], "chance": text, "state": state})
    needs = None if condition.is_exact else f"{100 * condition.to_win:g}%"
    return {"title": condition.title, "needs": needs, "rows": rows}


def _traffic(findings: Findings, periods: np.ndarray) -> dict[str, object] | None:
    """Return what the template needs for the chart of traffic, or None if there has been none.

    The most pulled arms each have a colour, and any others share one.
    """
    if not len(periods):
        return None
    top = np.sort(np.lexsort([-findings.table["mean"], -periods.sum(axis=0)])[:_COLOURS])
    names, totals = findings.table["name"][top].tolist(), periods.sum(axis=1)
    shares = 100 * periods[:, top] / totals[:, None]
    if periods.shape[1] > len(top):
        names.append("all others")
        shares = np.column_stack([shares, 100 - shares.sum(axis=1)])
    ends = np.rint(totals.cumsum()).astype(int)
    spans = [
        f"{start + 1:,} to {end:,}" if end > start + 1 else f"{end:,}"
        for start, end in zip([0, *ends], ends)
    ]
    return {"names": names, "periods": [*zip(spans, shares.tolist())]}
