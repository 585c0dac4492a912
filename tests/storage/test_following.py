"""How a process joins a database, keeps in step with it, and writes its snapshots."""

import pickle
import threading
from types import SimpleNamespace as Fake
from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytest

import pymc_arc as arc
from pymc_arc.engine import changes
from pymc_arc.engine.learner import Learner
from pymc_arc.storage.database import connect, follower, log, snapshots
from pymc_arc.storage.database.database import Database, WriteConflict
from pymc_arc.storage.database.follower import Follower
from tests.declare import clicks, fresh, gaussian
from tests.engine.test_plans import waiting
from tests.storage.test_database import query
from tests.storage.test_database_rows import BLANK, FORM


@pytest.fixture
def db(tmp_path):
    return f"sqlite:///{tmp_path}/db"


def joined(db):
    live, _ = waiting()
    connect.connect(live, db, "bandit", False)
    return live


def test_a_name_must_be_text_and_labels_must_differ_as_text(db):
    for name in "", 1, "a\0":
        with pytest.raises(ValueError, match="`name` must be some text"):
            fresh(clicks).connect(db, name=name)
    with pm.Model(coords={"arm": [1, "1", "b"]}) as model:
        clicks()
    with pytest.raises(ValueError, match="the same as text"):
        arc.Bandit(model, "arm", outcome="y", random_seed=0).connect(db)


@pytest.mark.parametrize("has_landed", [False, True])
def test_a_first_write_that_conflicts_is_stored_once(has_landed, db, monkeypatch):
    store, tries, player = connect._store, [], fresh(clicks)

    def conflict_once(*arguments):
        tries.append(store(*arguments) if tries or has_landed else None)
        if len(tries) == 1:
            raise WriteConflict
        return tries[-1]

    player.update("b", 1)
    monkeypatch.setattr(connect, "_store", conflict_once)
    assert player.connect(db).choose().id == 0
    assert query(db, "SELECT arm, declaration FROM arc_events") == [("b", 1)]
    assert query(db, "SELECT declaration FROM arc_decisions") == [(1,)]


def test_a_bandit_finds_its_own_declaration_behind_a_newer_one(db):
    first = fresh(clicks)
    first.cancel(first.choose())
    first.connect(db).cancel(first.choose())
    with pytest.raises(ValueError, match="The bandit 'bandit' in the database"):
        fresh(gaussian).connect(db)
    fresh(gaussian).connect(db, relearn=True).choose()
    fresh(clicks).connect(db).choose()
    assert query(db, "SELECT declaration, first_id FROM arc_declarations") == [(1, 1), (2, 2)]
    assert query(db, "SELECT id, declaration FROM arc_decisions") == [(1, 1), (2, 2), (3, 1)]


def test_a_process_is_reseeded_once_and_again_after_it_is_sent_elsewhere(db):
    live, twin = joined(db), joined(db)
    rng, seed = live.rng, live.learner.seed
    live.store.reseed(live)
    assert live.rng is rng and seed != twin.learner.seed
    live.store._behind = threading.Thread()
    sent = pickle.loads(pickle.dumps(live.store))
    sent.reseed(live)
    assert live.learner.seed != seed and sent._behind is None


@pytest.mark.parametrize(
    ("method", "drift", "events", "expected"),
    [
        ("conjugate", None, [BLANK] * 499 + [BLANK._replace(replaces=1)], True),
        ("conjugate", "any", [BLANK] * 2, True),
        ("conjugate", "any", [BLANK, BLANK._replace(replaces=1)], False),
        ("conjugate", None, [BLANK._replace(span=0)] * 501, False),
        ("conjugate", None, [BLANK._replace(span=251)] * 2, False),
        ("moment", None, [BLANK], False),
    ],
)
def test_a_decision_waits_only_for_a_little_exact_learning(method, drift, events, expected):
    assert follower._are_quick(Fake(belief=Fake(method=method), drift=drift), events) is expected


def test_a_mask_is_stored_by_label_and_read_only_by_its_own_declaration():
    row = BLANK._replace(available=follower._listed(np.array([False, True]), FORM))
    assert row.available == '["é"]'
    assert Follower(None, 1, 0)._mask(row, FORM).tolist() == [False, True]
    assert Follower(None, 2, 0)._mask(row, FORM) is Follower(None, 1, 0)._mask(BLANK, FORM) is None


def test_work_waits_for_its_turn_while_there_is_hope_or_else_is_left():
    store, live, work = Follower(Mock(), 1, 0), Fake(learning=threading.Lock()), Mock()
    live.learning.acquire()
    assert not store._in_turn(live, work, wait=0) and live.learning.locked()
    store.log.database.require_hope.side_effect = [None, ConnectionError]
    with pytest.raises(ConnectionError):
        store._in_turn(live, work, wait=0.001)
    assert not work.called
    store.log.database.require_hope.side_effect = live.learning.release
    assert store._in_turn(live, work, wait=0.001) and work.called and not live.learning.locked()


def news(*calls):
    return [
        BLANK._replace(outcome='{"y": 1}', call=call, position=k) for k, call in enumerate(calls, 1)
    ]


def test_news_is_learnt_once_and_call_by_call_unless_the_calls_are_many(monkeypatch):
    (live, _), store, sizes, learn = waiting("aa"), Follower(None, 1, 0), [], Learner.learn
    monkeypatch.setattr(Learner, "learn", lambda x, new: sizes.append(new.size) or learn(x, new))
    events = news(5, 5, 6, 7, 7, 7, *range(10, 18), *range(20, 29))
    events[1] = events[1]._replace(decision=0)
    for count in 3, 6, 2, 14, 23:
        store._learn(live, events[:count])
    assert sizes == [2, 1, 3, *[1] * 8, 9]
    assert (live.learner.played, [*live.ledger.entries]) == (23, [1])


def test_the_warning_of_unread_events_is_kept_for_the_first_that_need_it():
    (live, _), store = waiting(), Follower(None, 2, 0)
    events = news(5, 6, 7)
    events[1:] = events[1]._replace(declaration=2), events[2]._replace(arm="z")
    store._learn(live, events[:1])
    with pytest.warns(arc.SurpriseWarning, match="So 1 rows"):
        store._learn(live, events)


def test_slow_news_is_left_to_one_thread_whose_failure_is_logged(caplog, monkeypatch):
    (live, _), store = waiting(), Follower(Mock(), 1, 0)
    store.reseed, store._learn = Mock(), Mock(side_effect=KeyError)
    store.log.news.side_effect = lambda id, at, most: ([], news(5)[:most])
    monkeypatch.setattr(follower, "_QUICK", 0)
    store._behind = Fake(is_alive=lambda: True)
    store.catch_up(live, briefly=True)
    assert not store._learn.called and store.reseed.called
    store._behind = None
    store.catch_up(live, briefly=True)
    store._behind.join(60)
    assert "could not be learnt" in caplog.text
    with pytest.raises(KeyError):
        store.last_known(live)


def test_a_decision_leaves_a_long_read_to_another_thread(db, monkeypatch):
    ours, theirs = fresh(clicks).connect(db), fresh(clicks).connect(db)
    theirs.update_many({"arm": ["a", "b"] * 10, "y": [1, 0] * 10})
    read, news_of, before = {}, log.Log.news, set(threading.enumerate())

    def counted(*arguments):
        found = news_of(*arguments)
        read[threading.current_thread()] = len(found.events)
        return found

    monkeypatch.setattr(follower, "_QUICK", 3)
    monkeypatch.setattr(log.Log, "news", counted)
    ours.choose()
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    assert read.pop(threading.current_thread()) == 4
    assert [*read.values()] == [20]
    assert "20 pulls" in repr(ours)


def test_decisions_that_arrive_twice_or_out_of_turn_are_each_listed_once(db):
    ours, theirs = joined(db), joined(db)
    theirs.choose(None, ["a"])
    choices = ours._decide_many(2, lambda _: [()] * 2, ["b", "c"], False)
    assert [x.id for x in ours.store.record(ours, choices)] == [1, 2] and not ours.ledger.entries
    made, _ = ours.store.log.news(0, log.NOTHING)
    ours.store._take_in(ours, ours.learner, made)
    ours.cancel(ours.ledger.get(1).decision)
    assert [*ours.ledger.entries] == [0, 2]
    ours.store._take_in(ours, ours.learner, made[:2])
    assert ([*ours.ledger.entries], ours.ledger.issued) == ([0, 2], 3)
    stale = theirs.present_ledger().get(2)
    ours.cancel(stale.decision)
    with pytest.raises(ValueError, match="Decision 2 was already"):
        theirs.store.cancel(theirs, stale)


@pytest.mark.parametrize(
    ("plan", "id", "looks"),
    [(changes.of_decision, 0, 1), (changes.of_decision, 1, 2), (changes.of_label, 0, 2)],
)
def test_only_the_first_try_for_a_known_decision_skips_the_news(plan, id, looks):
    (live, _), store = waiting("a"), Follower(None, 1, 0)
    store._catch_up, store._try = Mock(), Mock(side_effect=[WriteConflict, None])
    store.commit(live, plan, [arc.Decision(id, "a", {}, 1.0)])
    assert (store._catch_up.call_count, store._try.call_count) == (looks, 2)


def test_an_update_that_is_overtaken_keeps_what_it_warned_of_for_the_next(db, monkeypatch):
    ours, theirs, draft_with = joined(db), joined(db), Learner.draft_with
    theirs.change(changes.of_label, "a", 1, None, None)

    def warning(*arguments):
        draft = draft_with(*arguments)
        draft.surprise_check, draft.warns_of_conflict = "checked", False
        return draft

    monkeypatch.setattr(Learner, "draft_with", warning)
    ours.store._try(ours, changes.of_label, ("b", 1, None, None))
    learner = ours.learner
    assert (learner.played, learner.surprise_check) == (0, "checked")
    assert not learner.warns_of_conflict


def test_a_snapshot_is_written_once_for_so_many_rows_of_either_log(db, monkeypatch):
    def written():
        return query(db, "SELECT position, issued FROM arc_snapshots ORDER BY number")

    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 4)
    monkeypatch.setattr(snapshots, "WINDOW", 1)
    one, other = (fresh(clicks).connect(db) for _ in range(2))
    one.update_many({"arm": ["a", "b"], "y": 1})
    one.choose()
    assert written() == [(0, 0)]
    one.choose()
    other.advance()
    other.choose_many(2)
    assert written() == [(0, 0), (2, 2)]
    one.update("c", 1)
    assert written() == [(0, 0), (2, 2), (4, 4)]
    stored, position = snapshots.read(log.Log(Database(db), "bandit"), 1)
    assert (stored.header["first"], position) == (3, 4)


def test_a_large_state_is_written_less_often_and_a_failure_is_only_logged(caplog):
    store, live = Follower(None, 1, 10), Fake(learner=Fake(state=[Fake(size=100_000)] * 2))
    store.catch_up = Mock(side_effect=ValueError)
    for progress in 2009, 2010, 4009:
        store.snapshot_if_due(live, progress, briefly=True)
        assert store.catch_up.call_count == (progress > 2009)
    store.catch_up.assert_called_with(live, True)
    assert "A snapshot was not written" in caplog.text


@pytest.mark.parametrize(("position", "issued", "next_look"), [(9, 0, 3500), (2, 2500, 3502)])
def test_a_process_that_is_behind_the_last_snapshot_writes_none_and_looks_again_later(
    position, issued, next_look, monkeypatch
):
    store, learner = Follower(None, 1, 0), Fake(state=[], history=Fake(size=5))
    live = Fake(learner=learner, held=lambda: Fake(learner=learner, ledger=Fake(issued=2995)))
    monkeypatch.setattr(snapshots, "last", lambda *_: snapshots.Progress(1, position, issued))
    store.catch_up = Mock()
    for progress, looks in (3000, 1), (next_look - 1, 1), (next_look, 2):
        store.snapshot_if_due(live, progress)
        assert store.catch_up.call_count == looks
