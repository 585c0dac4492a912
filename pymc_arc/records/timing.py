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

# A pull with less than this share of its weight left is dropped. It is a round number: a larger one
# would shorten the history that is learnt again, and move the posterior more.
FORGOTTEN = 1e-9
_ROUNDING = 1e-9  # Ten tenths of a round make one, though as floats they fall short of it.
SUM_RTOL = 1e-12  # Room for the rounding of a long sum of float64 weights.


class Times(NamedTuple):
    """When some events were, by the clock of the bandit whose ``history`` they come from.

    Each field is (events,), and NaN where no time is given. The fields name a history's columns.
    """

    # As ``round``, but 0 for a history's first event, to keep the wait before it.
    since: np.ndarray
    round: np.ndarray  # When the event began.
    span: np.ndarray  # The rounds over which its pulls were spread.
    until: np.ndarray  # When the next event began; or for the last one, the clock.

    def take(self, index: np.ndarray) -> "Times":
        return Times(*(x[index] for x in self))


def one_after_another(events: Events) -> Events:
    """Time new events, in place, so that each pull takes a round."""
    events.rows[:, SPAN] = events.rows[:, PASSES] = events.pulls()
    return events


def at_one_moment(events: Events, rounds: int) -> Events:
    """Time new events, in place, as all of the present round, after which ``rounds`` pass."""
    if not events.size:
        return Events.passing(events.form, rounds)
    events.rows[-1, PASSES] = rounds
    return events


def as_they_were(events: Events, times: Times) -> Events:
    """Return new events at the same distances in time as they had. Any with no time come last."""
    [timed] = np.nonzero(~np.isnan(times.round))
    untimed = one_after_another(events.take(np.isnan(times.round)))
    if not len(timed):
        return untimed
    order = timed[np.argsort(times.round[timed], kind="stable")]
    since, start, span, until = times.take(order)
    ordered = events.take(order)
    ordered.rows[:, SPAN] = span
    ordered.rows[:, PASSES] = np.diff(start, append=max(until.max(), (start + span).max()))
    return joined([Events.passing(events.form, start[0] - since.min()), ordered, untimed])


def left_after_forgetting(events: Events, pulls: Pulls, keep: float, now: float) -> Pulls:
    """Return pulls at the weight that they have left, without those all but forgotten.

    A pull of round t has keep ** (now - t) left. The mean of that over the s rounds that end at e
    is keep ** (now - e + 1) (1 - keep ** s) / (s (1 - keep)), which also serves where s is not
    whole: two halves of a pull then weigh just what the pull does.
    """
    if keep == 1:
        return pulls
    span = events.rows[pulls.event, SPAN]
    s = np.where(span > 0, span, 1.0)
    e = events.rows[pulls.event, ROUND] + s
    log_keep = np.log(keep)
    mean = np.expm1(s * log_keep) / (s * np.expm1(log_keep))
    weight = pulls.weight * np.exp((now - e + 1) * log_keep) * mean
    return pulls._replace(weight=weight).take(weight > FORGOTTEN * np.minimum(pulls.weight, 1))


def are_equal_sums(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether counts of pulls or rounds differ by no more than the rounding of a sum."""
    return np.allclose(a, b, SUM_RTOL, _ROUNDING)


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
    # From here on there is an entry for each step of each pull, which covers rounds low to high.
    pull = np.repeat(np.arange(len(steps)), steps)
    to_go = np.cumsum(steps)[pull] - np.arange(len(pull))
    end, count = (first + rounds)[pull], rounds[pull]
    low, high = (end - _rounds_left(x, count) for x in (to_go, to_go - 1))
    within = np.minimum(high, (start + span)[pull]) - np.maximum(low, start[pull])
    share = np.where(count > 1, within / np.maximum(span[pull], _ROUNDING), 1.0)
    moment = np.floor((low + high - 1) / 2)
    order = np.argsort(moment, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(moment[order])) + 1) if len(order) else ():
        in_round = pulls.take(pull[part])
        yield int(moment[part[0]]), in_round._replace(weight=in_round.weight * share[part])


def _rounds_left(steps: np.ndarray, rounds: np.ndarray) -> np.ndarray:
    """Return how many of a row's ``rounds`` are covered by its last so many ``steps``.

    The last WEIGHTED_ROUNDS steps are a round each, and as many again share out the older rounds.
    """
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
