"""Put a report's findings in plain words. The page calls an arm an *option*, and a pull a *try*."""

import math
from typing import NamedTuple

import numpy as np

from pymc_arc.engine.learner import Learner
from pymc_arc.studies.report.findings import Findings

# These are conventional round numbers. They choose words, and change no figure.
_CLEAR = (
    0.95  # From this chance of being the best, or of beating the control, that is said outright.
)
_LIKELY = 0.8  # From this chance of being the best, an arm is said to lead.
_FEW = 30  # With fewer pulls than this, an arm's figures are said to rest on assumptions.
_SHIFT = 0.2  # From this change in an arm's share of the traffic, a trend could mislead.


class Verdict(NamedTuple):
    """The box at the top of the page."""

    tone: str  # "clear", "open" or "stop", which sets its colour.
    headline: str
    sentences: list[str]  # They follow the headline, each as a paragraph.


def chance(share: float) -> str:
    """Return a chance in whole percent, without rounding it to a certainty."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def number(value: float, digits: int = 3) -> str:
    """Return a number to ``digits`` significant digits, or whole if it has more.

    Only a very small or very large one has an exponent.
    """
    if not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def quantity(value: float) -> str:
    """Return an amount of a budget, as a whole number if it is large."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def amount(findings: Findings, value: float) -> str:
    """Return a reward, with enough digits to tell apart the ends of the widest range."""
    width, size = (findings.table["upper"] - findings.table["lower"]).max(), abs(value)
    digits = int(np.clip(2 + np.log10(size / width), 3, 9)) if width and size else 3
    text = f"{number(100 * value, digits)}%" if findings.is_rate else number(value, digits)
    return "\N{MINUS SIGN}" + text[1:] if text.startswith("-") else text


def change(findings: Findings, value: float) -> str:
    """Return a lift with its sign: in percent, in percentage points, or in units of reward."""
    sign = "\N{MINUS SIGN}" if value < 0 else "+"
    if findings.is_relative:
        return f"{sign}{number(100 * abs(value), 2)}%"
    return sign + (
        f"{number(100 * abs(value), 2)} points" if findings.is_rate else number(abs(value))
    )


def verdict(findings: Findings, learner: Learner) -> Verdict:
    """Return what to conclude: which arm to choose, and how sure that is."""
    if not (learner.history.weight or observed_rows(learner)):
        said = "The figures below are only what the analysis assumes beforehand."
        return Verdict("open", "There are no results yet", [said])
    if findings.winner is None:
        advice = "None has passed every safety check, so none can be recommended."
        return Verdict("stop", "No option is shown to be safe", [advice])
    best, table = findings.table.iloc[findings.winner], findings.table
    name, rivals = f"“{best['name']}”", table[table["may_win"]].drop(findings.winner)
    tone, headline = _headline(findings, name, len(rivals), learner)
    among = "" if table["may_win"].all() else " of those shown to be safe"
    first = []
    if len(rivals) and not learner.problem.space:
        first = [f"The chance that {name} is the best{among} is {chance(best['p_best'])}."]
        if best["p_best"] < _LIKELY:
            rival = rivals["name"][rivals["p_best"].idxmax()]
            first.insert(0, f"The results do not yet separate {name} from “{rival}”.")
        if best["p_best"] < _CLEAR:
            first.append(_risk(findings, name))
    elif among and not learner.problem.space:
        first = ["It is the only option that is shown to be safe."]
    return Verdict(
        tone, headline, [*first, *_against_control(findings, name), *_held_back(findings)]
    )


def _headline(findings: Findings, name: str, rivals: int, learner: Learner) -> tuple[str, str]:
    """Return the tone and the headline, given the winner's name and how many others may win."""
    best = findings.table.iloc[findings.winner]
    if learner.problem.space:
        return "open", f"The best setting found is {name}"
    if rivals and best["pulls"] < _FEW and not observed_rows(learner):
        return "open", f"Too early to say: {name} looks best, but has hardly been tried"
    if best["p_best"] >= _CLEAR:
        return "clear", f"{'Keep' if findings.winner == findings.control else 'Choose'} {name}"
    if findings.control is not None and best["p_better"] >= _CLEAR:
        return "open", f"{name} beats the control, but may not be the best option"
    if best["p_best"] >= _LIKELY:
        return "open", f"{name} leads, but not yet clearly"
    return "open", "Too close to call"


def observed_rows(learner: Learner) -> int:
    """Return how many observations the model itself had, before the first pull."""
    observed = learner.problem.source.observed.values()
    return max((len(np.atleast_1d(x)) for x in observed), default=0)


def _against_control(findings: Findings, name: str) -> list[str]:
    """Return a sentence on the winner's lift, if there is a control and it did not win."""
    if findings.control is None or findings.winner is None or findings.winner == findings.control:
        return []
    best, control = findings.table.iloc[findings.winner], findings.table["name"][findings.control]
    lift, low, high = (change(findings, best[x]) for x in ("lift", "lift_lower", "lift_upper"))
    return [f"From “{control}” to {name}, the change is about {lift}, likely {low} to {high}."]


def _risk(findings: Findings, name: str) -> str:
    """Return a sentence on the expected loss from choosing the winner now."""
    best = findings.table.iloc[findings.winner]
    loss = f"{number(findings.loss, 2)} per try"
    if best["lower"] > 0:
        loss = f"{number(100 * findings.loss / best['mean'], 2)}% of the result"
    return (
        f"If you chose {name} now, you would expect to give up about {loss}, against the option "
        "that is really best."
    )


def _held_back(findings: Findings) -> list[str]:
    """Return a sentence on any arms that seem better than the winner, but may not win."""
    table = findings.table
    better = table[~table["may_win"] & (table["mean"] > table["mean"][findings.winner])]
    if not len(better):
        return []
    top = better.loc[better["mean"].idxmax()]
    why = "fails a safety check" if top["fails"] else "is not yet shown to be safe"
    sentence = f"“{top['name']}” seems to give more, but {why}."
    if len(better) > 1:
        sentence += f" In all, {len(better)} that seem to give more are held back."
    return [sentence]


def cautions(learner: Learner, findings: Findings, traffic: np.ndarray, pending: int) -> list[str]:
    """Return what a reader should know before acting, beyond what was warned of."""
    table, said = findings.table, []
    if learner.knowledge.doubt.findings():
        said.append(
            "The results do not fit the assumptions that the analysis started from, so each figure "
            "here is suspect. Ask the analyst to review them."
        )
    if learner.drift is not None:
        said.append(
            "The analysis assumes that things change over time, so older results count for less, "
            "and the figures are for now. An option that has not been tried lately is less certain."
        )
    if pending:
        said.append(f"Results are still awaited for {pending:,} more, which are not counted here.")
    if len(few := table[table["pulls"] < _FEW]) and not observed_rows(learner):
        who = f"“{few['name'].iloc[0]}” was" if len(few) == 1 else f"{len(few)} options were"
        said.append(
            f"{who} tried fewer than {_FEW} times, so those figures rest largely on assumptions."
        )
    is_timeless = not (learner.problem.context_width or learner.drift)
    if is_timeless and len(traffic) > 1 and traffic.sum(axis=1).min() >= _FEW:
        shares = traffic / traffic.sum(axis=1, keepdims=True)
        if np.ptp(shares, axis=0).max() > _SHIFT:
            said.append(
                "The split of the traffic changed along the way, and the analysis treats periods "
                "as alike. If one period was unusually good for every option, whichever had most "
                "traffic in it will look better than it is."
            )
    return said
