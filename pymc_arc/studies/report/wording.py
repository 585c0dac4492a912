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
    """Return a reward, with enough digits to tell apart the ends of the widest range."""
    width, size = (found.table["upper"] - found.table["lower"]).max(), abs(value)
    digits = int(np.clip(2 + np.log10(size / width), 3, 9)) if width and size else 3
    text = f"{number(100 * value, digits)}%" if found.is_rate else number(value, digits)
    return text.replace("-", "\N{MINUS SIGN}", text.startswith("-"))


def change(found: Findings, value: float) -> str:
    sign = "\N{MINUS SIGN}" if value < 0 else "+"
    if found.is_relative:
        return f"{sign}{number(100 * abs(value), 2)}%"
    return sign + (f"{number(100 * abs(value), 2)} points" if found.is_rate else number(abs(value)))


def verdict(found: Findings, learner: Learner) -> Verdict:
    if not (learner.history.weight or observed_rows(learner)):
        said = "The figures below are only what the analysis assumes beforehand."
        return Verdict("open", "There are no results yet", [said])
    if found.winner is None:
        advice = "None has passed every safety check, so none can be recommended."
        return Verdict("stop", "No option is shown to be safe", [advice])
    best, table = found.table.iloc[found.winner], found.table
    name, rivals = f"“{best['name']}”", table[table["may_win"]].drop(found.winner)
    tone, headline = _headline(found, name, len(rivals), learner)
    among, first = " of those shown to be safe" * (not table["may_win"].all()), []
    if len(rivals) and not learner.problem.space:
        first = [f"The chance that {name} is the best{among} is {chance(best['p_best'])}."]
        if best["p_best"] < _LIKELY:
            rival = rivals["name"][rivals["p_best"].idxmax()]
            first.insert(0, f"The results do not yet separate {name} from “{rival}”.")
        first += [_risk(found, name)] * bool(best["p_best"] < _CLEAR)
    elif among and not learner.problem.space:
        first = ["It is the only option that is shown to be safe."]
    return Verdict(tone, headline, [*first, *_against_control(found, name), *_held_back(found)])


def _headline(found: Findings, name: str, rivals: int, learner: Learner) -> tuple[str, str]:
    best = found.table.iloc[found.winner]
    if learner.problem.space:
        return "open", f"The best setting found is {name}"
    if rivals and best["pulls"] < _FEW and not observed_rows(learner):
        return "open", f"Too early to say: {name} looks best, but has hardly been tried"
    if best["p_best"] >= _CLEAR:
        return "clear", f"{'Keep' if found.winner == found.control else 'Choose'} {name}"
    if found.control is not None and best["p_better"] >= _CLEAR:
        return "open", f"{name} beats the control, but may not be the best option"
    if best["p_best"] >= _LIKELY:
        return "open", f"{name} leads, but not yet clearly"
    return "open", "Too close to call"


def observed_rows(learner: Learner) -> int:
    """Say how many the model had before the first pull."""
    observed = learner.problem.source.observed.values()
    return max((len(np.atleast_1d(x)) for x in observed), default=0)


def _against_control(found: Findings, name: str) -> list[str]:
    if found.control is None or found.winner is None or found.winner == found.control:
        return []
    best, control = found.table.iloc[found.winner], found.table["name"][found.control]
    lift, low, high = (change(found, best[x]) for x in ("lift", "lift_lower", "lift_upper"))
    return [f"From “{control}” to {name}, the change is about {lift}, likely {low} to {high}."]


def _risk(found: Findings, name: str) -> str:
    best = found.table.iloc[found.winner]
    loss = f"{number(found.loss, 2)} per try"
    if best["lower"] > 0:
        loss = f"{number(100 * found.loss / best['mean'], 2)}% of the result"
    return (
        f"If you chose {name} now, you would expect to give up about {loss}, against the option "
        "that is really best."
    )


def _held_back(found: Findings) -> list[str]:
    table = found.table
    better = table[~table["may_win"] & (table["mean"] > table["mean"][found.winner])]
    if not len(better):
        return []
    top = better.loc[better["mean"].idxmax()]
    why = "fails a safety check" if top["fails"] else "is not yet shown to be safe"
    others = f" In all, {len(better)} that seem to give more are held back." * (len(better) > 1)
    return [f"“{top['name']}” seems to give more, but {why}.{others}"]


def cautions(learner: Learner, found: Findings, traffic: np.ndarray, pending: int) -> list[str]:
    """Return what a reader should know before acting, beyond what was warned of."""
    table, said = found.table, []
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
