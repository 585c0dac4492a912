"""What a report says, in plain words."""

import math
from typing import NamedTuple

import numpy as np

from pymc_arc.engine.learner import Learner
from pymc_arc.studies.report.findings import Findings

_CLEAR, _LIKELY = 0.95, 0.8  # The chances of being the best from which a lead is called so.
_FEW = 30  # With fewer pulls than this, an arm's figures are said to rest on assumptions.
_SHIFT = 0.2  # From this change in an arm's share of the traffic, a trend could mislead.


class Verdict(NamedTuple):
    tone: str  # "clear", "open" or "stop".
    headline: str
    sentences: list[str]


def chance(share: float) -> str:
    """Rounding must not make a certainty."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def number(value: float, digits: int = 3) -> str:
    """Return so many significant digits, with an exponent only at the extremes."""
    if not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def quantity(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def amount(found: Findings, value: float) -> str:
    """Return a reward, with enough digits to tell apart the ends of the narrowest range."""
    width, size = (found.table["upper"] - found.table["lower"]).max(), abs(value)
    digits = int(np.clip(2 + np.log10(size / width), 3, 9)) if width and size else 3
    text = f"{number(100 * value, digits)}%" if found.is_rate else number(value, digits)
    return text.replace("-", "\N{MINUS SIGN}", text.startswith("-"))


def change(found: Findings, value: float) -> str:
    sign = "\N{MINUS SIGN}" if value < 0 else "+"
    if found.is_relative:
        return f"{sign}{number(100 * abs(value), 2)}%"
    return sign + (f"{number(100 * abs(value), 2)} points" if found.is_rate else number(abs(value)))


def verdict(found: Findings, has_data: bool, is_space: bool) -> Verdict:
    if not has_data:
        said = "The figures below are only what the analysis assumes beforehand."
        return Verdict("open", "There are no results yet", [said])
    if found.winner is None:
        advice = (
            "None has passed every safety check. The table below says how far each falls short."
        )
        return Verdict("stop", "No option is shown to be safe", [advice])
    best, table = found.table.iloc[found.winner], found.table
    name, is_kept = f"“{best['name']}”", found.winner == found.control
    rivals = table[table["may_win"]].drop(found.winner)
    among = " of those shown to be safe" * (not table["may_win"].all())
    if is_space:
        tone, headline, first = "open", f"The best setting found is {name}", []
    elif not len(rivals):
        tone, headline = "clear", f"{'Keep' if is_kept else 'Choose'} {name}"
        first = ["It is the only option that is shown to be safe."] * bool(among)
    else:
        first = [f"The chance that {name} is the best{among} is {chance(best['p_best'])}."]
        if best["p_best"] >= _CLEAR:
            tone, headline = "clear", f"{'Keep' if is_kept else 'Choose'} {name}"
        elif best["p_best"] >= _LIKELY:
            tone, headline = "open", f"{name} leads, but not yet clearly"
        else:
            tone, headline = "open", "Too close to call"
    risk = [] if tone == "clear" or is_space else [_risk(found, name)]
    return Verdict(tone, headline, [*first, *_against_control(found), *risk, *_held_back(found)])


def _against_control(found: Findings) -> list[str]:
    if found.control is None or found.winner is None or found.winner == found.control:
        return []
    best, control = found.table.iloc[found.winner], found.table["name"][found.control]
    lift, low, high = (change(found, best[x]) for x in ("lift", "lift_lower", "lift_upper"))
    return [f"Against “{control}”, its result is about {lift}, and likely from {low} to {high}."]


def _risk(found: Findings, name: str) -> str:
    best = found.table.iloc[found.winner]
    share = (
        f"{number(100 * found.loss / best['mean'], 2)}% of the result" if best["lower"] > 0 else ""
    )
    return (
        f"If you chose {name} now, you would expect to give up about "
        f"{share or number(found.loss, 2) + ' each time'}, against the option that is really best."
    )


def _held_back(found: Findings) -> list[str]:
    table = found.table
    better = table[~table["may_win"] & (table["mean"] > table["mean"][found.winner])]
    if not len(better):
        return []
    others = f", as do {len(better) - 1} more" if len(better) > 1 else ""
    name = better["name"][better["mean"].idxmax()]
    return [f"“{name}” seems to give more without being shown to be safe{others}."]


def cautions(learner: Learner, found: Findings, traffic: np.ndarray, pending: int) -> list[str]:
    """Return what a reader should know before acting, beyond what was warned of."""
    table, said = found.table, []
    if learner.knowledge.doubt.findings():
        said.append(
            "The results do not fit the assumptions that the analysis started from, so each figure "
            "here is suspect. Ask the analyst to review them."
        )
    if pending:
        said.append(f"Results are still awaited for {pending:,} more, which are not counted here.")
    if len(few := table[table["pulls"] < _FEW]) and not learner.problem.source.observed:
        who = f"“{few['name'].iloc[0]}” was" if len(few) == 1 else f"{len(few)} options were"
        said.append(
            f"{who} tried fewer than {_FEW} times, so those figures rest largely on assumptions."
        )
    is_timeless = not (learner.problem.context_width or learner.drift)
    if is_timeless and len(traffic) > 1 and traffic.sum(axis=1).min() >= _FEW:
        shares = traffic / traffic.sum(axis=1, keepdims=True)
        if np.ptp(shares, axis=0).max() > _SHIFT:
            said.append(
                "The split of the traffic changed along the way, and the analysis assumes that all "
                "periods are alike. If some were better for every option, the options that had the "
                "traffic then get the credit."
            )
    return said
