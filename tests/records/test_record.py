"""The record, its drafts and its clock, held against plain lists and sums."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_arc import limits
from pymc_arc.records import timing
from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    NONE,
    PASSES,
    PLACE,
    REPLACES,
    ROUND,
    SPAN,
    UNREAD,
    WEIGHT,
    Events,
)
from pymc_arc.records.history import History
from pymc_arc.records.pulls import Pull
from pymc_arc.records.reading import EventReader
from pymc_arc.records.record import EarlierEvents, Record
from tests.beliefs.without_bandit import rewards_of
from tests.declare import gaussian


@cache
def reader():
    with pm.Model(coords={"arm": list("abc")}) as model:
        gaussian()
    return EventReader(rewards_of(model).problem)


def events(y, arm=0, weight=1, decision=NONE, replaces=NONE, keys=None):
    """Return events that take a round for each pull, or no time if they are corrections."""
    made = Events.blank(reader().form, len(y))
    columns = {CELLS: y, ARM: arm, PLACE: arm, WEIGHT: weight, DECISION: decision}
    for column, values in (columns | {REPLACES: replaces}).items():
        made.rows[:, column] = values
    made.rows[:, SPAN] = made.rows[:, PASSES] = np.where(np.equal(replaces, NONE), weight, 0)
    return made._replace(keys=keys and np.array(keys, object))


def added(record, *arguments, **options):
    draft = record.draft()
    draft.extend(*draft.timed(events(*arguments, **options)))
    return draft


class Stored(EarlierEvents):
    def __init__(self, events):
        self.size, self.take = events.size, events.take


@pytest.mark.parametrize("stored", [0, 3, 5])
def test_an_id_or_a_key_finds_the_last_correction(stored):
    record = Record(events([]), 0.0)
    record = added(record, [0, 1, 2], 0, [2, 1, 3], [2050, 1023, 1024], keys=[None, "k", "j"])
    record = added(record, [3, 4, 5], 0, 1, [1023, 2, 1023], [1, NONE, 3])
    record = added(record, [6, 7, 8], 0, 1, [2050, 1023, NONE], [0, 5, NONE], [None, None, "i"])
    if stored:
        whole = record.events()
        earlier = Stored(whole.take(slice(stored)))
        record = Record(whole.take(slice(stored, None)), record.clock, earlier)
    assert [record.closing(x) for x in (2050, 1023, 1024, 2, 0, 5000)] == [6, 7, 2, 4, NONE, NONE]
    assert record.keyed(["j", None, "i", "k", "h"]).tolist() == [2, NONE, 8, 7, NONE]
    assert record.events(2).keys.tolist() == ["j", *[None] * 5, "i"]
    order = np.array([7, 0, 4, 3, 8, 2, 5, 6])
    found = record.take(order).rows
    assert_array_equal(found[:, CELLS], order)
    assert_array_equal(found, [record.row(x) for x in order])
    assert found[:, ROUND].tolist() == [2, 0, 6, 2, 7, 3, 2, 0]
    assert found[:, SPAN].tolist() == [1, 2, 1, 1, 1, 3, 1, 2]
    assert record.clock == 8


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_draft_that_is_dropped_leaves_no_trace(one_by_one):
    history = added(History(reader()), [0, 1], decision=[0, NONE], keys=[None, "kept"])
    added(
        history, [2, 3, 4], keys=["lost", None, None], decision=[NONE, 5, 0], replaces=[-1, -1, 0]
    )
    for count in (2, 5):
        assert (history.size, history.weight, history.clock) == (count, count, count)
        assert [history.closing(x) for x in (0, 5)] == [0, NONE]
        assert history.keyed(["lost", "kept"]).tolist() == [NONE, 1]
        assert history.events().keys.tolist() == [None, "kept", None, None, None][:count]
        assert history.standing().rows[:, CELLS].tolist() == [0, 1, 7, 8, 9][:count]
        if one_by_one:
            for y in (7.0, 8.0, 9.0):
                history.add_pull(Pull(0, (), y))
        else:
            history = added(history, [7, 8, 9])


def test_the_latest_pulls_are_those_that_stand():
    history = added(History(reader()), np.arange(30), np.arange(30) % 3, 1 + np.arange(30) % 2)
    history.by_arm()  # The counts are kept up from here.
    history = added(history, np.zeros(20), weight=0, replaces=np.arange(9, 29))
    history = added(history, [40, 41], [UNREAD, 1], [1, 0.5], replaces=[NONE, 3])
    history.add_revision(8, history.row(8), None)
    history.add_pull(Pull(2, (), 42.0))
    standing = [0, 1, 2, 4, 5, 6, 7, 29, 41, 42]
    for count in (1, 2, 3, 6, 50):
        assert history.latest(count).values[0].tolist() == standing[-count:]
    assert history.in_order().rows[:, CELLS].tolist() == [0, 1, 2, 41, 4, 5, 6, 7, 29, 42]
    assert history.by_arm().tolist() == history.copy().by_arm().tolist() == [2, 5.5, 6]
    assert history.weight == 13.5


@pytest.mark.parametrize("keep", [0.9, 0.985, 0.997])
def test_a_long_history_under_forgetting_loses_only_what_has_faded(keep):
    history = added(History(reader()), np.arange(5000))
    history = added(history, [10, 4500], weight=2, replaces=[10, 4500])
    weights = keep ** (5000.0 - np.arange(5000))
    weights[[10, 4500]] *= 2
    rows = history.past(keep, 5000)
    found = np.bincount(rows.values[0].astype(int), rows.weight, 5000)
    assert_allclose(found, weights, rtol=1e-9, atol=2 * timing.FORGOTTEN)


def test_a_long_row_is_remembered_though_many_corrections_follow_it():
    history = added(added(History(reader()), np.zeros(1100)), [1.0], weight=5000)
    history = added(history, np.zeros(1100), replaces=np.arange(1100))
    assert history.past(0.5, 6100).weight.sum() == pytest.approx(1)


def shares(start, span):
    timed = events(np.arange(len(span)), weight=np.where(span, span, 3))
    timed.rows[:, ROUND], timed.rows[:, SPAN] = start, span
    each = timing.round_by_round(timed, reader().pulls(timed))
    return [(moment, dict(zip(x.event.tolist(), x.weight.round(9)))) for moment, x in each]


def test_each_round_gets_the_part_of_a_row_that_fell_within_it():
    assert shares([4.75, 0.5, 3, 3, 0.1 * 3 / 0.3 + 6], [1.5, 2.5, 0, 0.25, 1]) == [
        (0, {1: 0.5}),
        (1, {1: 1}),
        (2, {1: 1}),
        (3, {2: 3, 3: 0.25}),
        (4, {0: 0.25}),
        (5, {0: 1}),
        (6, {0: 0.25}),
        (7, {4: 1}),
    ]


def test_the_oldest_rounds_of_a_very_long_row_go_together_at_their_middles(monkeypatch):
    monkeypatch.setattr(limits, "WEIGHTED_ROUNDS", 3)
    found = [(moment, x[0]) for moment, x in shares([10], [18])]
    assert found == [(12, 5), (17, 5), (22, 5), (25, 1), (26, 1), (27, 1)]
    assert [x for x, _ in shares([10], [5])] == [10, 11, 12, 13, 14]
