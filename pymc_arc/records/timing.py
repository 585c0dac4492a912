"""When pulls took place, and what each drift makes of that.

The clock counts rounds, and need not be whole. By default a pull takes a round, so a row of weight
w takes w of them, and its pulls are spread evenly over those. That is the same however the rows
are split into calls.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.records.events import PASSES, ROUND, SPAN, Events, joined
from pymc_arc.records.pulls import Pulls

FORGOTTEN = 1e-9  # A pull that has less than this left is no longer learnt from.
_ROUNDING = 1e-9  # Ten tenths of a round make one, though as floats they fall short of it.


class Times(NamedTuple):
    """When some events were, by another bandit's clock. NaN is for one whose time is not given."""

    since: np.ndarray  # The start of the time that it accounts for.
    round: np.ndarray
    span: np.ndarray
    until: np.ndarray  # The end of the time that it accounts for.

    def take(self, index: np.ndarray) -> "Times":
        return Times(*(x[index] for x in self))


def one_after_another(events: Events) -> Events:
    """Return new events in which each pull takes a round."""
    events.rows[:, SPAN] = events.rows[:, PASSES] = events.pulls()
    return events


def at_one_moment(events: Events, rounds: int) -> Events:
    """Return new events that are all of the present round, after which so many pass."""
    if not events.size:
        return Events.passing(events.form, rounds)
    events.rows[-1, PASSES] = rounds
    return events


def as_they_were(events: Events, times: Times) -> Events:
    """Return new events at the same distances in time as they had. Any with no time come last."""
    [timed] = np.nonzero(~np.isnan(times.round))
    rest = one_after_another(events.take(np.isnan(times.round)))
    if not len(timed):
        return rest
    order = timed[np.argsort(times.round[timed], kind="stable")]
    own, (since, start, span, until) = events.take(order), times.take(order)
    own.rows[:, SPAN] = span
    own.rows[:, PASSES] = np.diff(start, append=max(until.max(), (start + span).max()))
    return joined([Events.passing(events.form, start[0] - since.min()), own, rest])


def left_after_forgetting(events: Events, pulls: Pulls, keep: float, now: float) -> Pulls:
    """Return pulls at the weight that they have left, without those all but forgotten.

    A pull of round t has keep ** (now - t) left. The mean of that over the s rounds that end at e
    is keep ** (now - e + 1) (1 - keep ** s) / (s (1 - keep)), which also serves where s is not
    whole: two halves of a pull then weigh just what the pull does.
    """
    if keep == 1:
        return pulls
    start, span, rate = (
        events.rows[pulls.event, ROUND],
        events.rows[pulls.event, SPAN],
        np.log(keep),
    )
    span, end = np.where(span > 0, span, 1.0), start + np.where(span > 0, span, 1.0)
    mean = np.expm1(span * rate) / (span * np.expm1(rate))
    weight = pulls.weight * np.exp((now - end + 1) * rate) * mean
    return pulls._replace(weight=weight).take(weight > FORGOTTEN * np.minimum(pulls.weight, 1))


def whole_rounds(clock: float) -> int:
    """Return how many rounds have ended."""
    return int(clock + _ROUNDING)


def round_by_round(events: Events, pulls: Pulls) -> Iterator[tuple[int, Pulls]]:
    """Yield each round in which pulls took place, and the share of each that fell within it.

    Of a row that spans more rounds than are stepped through, the oldest rounds go together.
    """
    start, span = events.rows[pulls.event, ROUND], events.rows[pulls.event, SPAN]
    first = np.floor(start + _ROUNDING)
    rounds = np.maximum(np.ceil(start + span - _ROUNDING) - first, 1)
    steps = np.minimum(rounds, 2 * limits.WEIGHTED_ROUNDS).astype(np.intp)
    pull = np.repeat(np.arange(len(steps)), steps)
    to_go = np.cumsum(steps)[pull] - np.arange(len(pull))
    end, count = (first + rounds)[pull], rounds[pull]
    low, high = (end - _rounds_left(x, count) for x in (to_go, to_go - 1))
    within = np.minimum(high, (start + span)[pull]) - np.maximum(low, start[pull])
    share = np.where(count > 1, within / np.maximum(span[pull], _ROUNDING), 1.0)
    moment = np.floor((low + high - 1) / 2)
    order = np.argsort(moment, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(moment[order])) + 1) if len(order) else ():
        own = pulls.take(pull[part])
        yield int(moment[part[0]]), own._replace(weight=own.weight * share[part])


def _rounds_left(steps: np.ndarray, rounds: np.ndarray) -> np.ndarray:
    """Return how many of a row's rounds its last so many steps cover."""
    single = limits.WEIGHTED_ROUNDS
    stride = np.maximum((rounds - single) / single, 1)
    return np.minimum(steps, single) + np.rint(np.maximum(steps - single, 0) * stride)


def require_few_rounds(events: Events) -> None:
    """Refuse rows that LinearDrift would take very long to step through."""
    if (rounds := events.rows[:, SPAN].sum()) - events.size > limits.WEIGHTED_ROUNDS:
        raise ValueError(
            f"Under LinearDrift each pull is a round, and these are {rounds:,.0f} pulls. "
            "Pass `rounds` to learn them as of one moment."
        )
