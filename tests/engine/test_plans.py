"""What each kind of update claims, matches and refuses, and how the shared state takes it."""

from contextlib import nullcontext
from types import SimpleNamespace as Fake
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.engine import changes, revisions, vetting
from pymc_arc.engine.live import Live
from pymc_arc.policies.strategy import strategy
from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    KIND,
    NONE,
    PLACE,
    REPLACES,
    UNREAD,
    WEIGHT,
    Events,
    Kind,
)
from tests.declare import bandit, clicks, contextual, fresh, gaussian
from tests.engine.test_steps import priced


def waiting(arms="", policy=None):
    """Return the shared state of a bandit with decisions pending for these arms."""
    learner, rng = detach(fresh(clicks))
    rule = strategy(policy or arc.ARC())
    live = Live(learner.prepared_for(rule), rule, rng)
    return live, [live.choose(None, [arm]) for arm in arms]


TOTALS = changes.FrameOptions("n", None, None, [], False)
PLANS = {
    "decision": (lambda made: (changes.of_decision, made[2], 1, None, None), [2]),
    "label": (lambda made: (changes.of_label, "b", 1, None, None), [1]),
    "expiry": (lambda made: (changes.of_expiry, [], 2, 1), [0, 1]),
    "ids": (lambda made: (revisions.of_ids, {"id": [3, 0], "y": 1}, "id", None, False), [0, 3]),
    "frame": (
        lambda made: (changes.of_frame, {"arm": [*"ac"], "n": [2, 1], "y": 1}, TOTALS),
        [0, 2, 3],
    ),
}


@pytest.mark.parametrize("name", PLANS)
def test_a_plan_claims_just_what_it_closes_until_it_is_published(name):
    (live, made), (call, expected) = waiting("abac"), PLANS[name]
    plan, *arguments = call(made)
    _, closed = plan(live.learner, live.ledger, *arguments)
    assert sorted(closed) == sorted(live.ledger.claimed) == expected
    assert not live._cancel_unless_claimed(made[expected[-1]])
    live.change(plan, *arguments)
    assert not live.ledger.claimed and sorted([*live.ledger.entries, *expected]) == [0, 1, 2, 3]


def test_a_claim_ends_with_an_update_that_fails_and_holds_up_no_cancellation():
    live, made = waiting("ab")
    with pytest.raises(ValueError):
        live.change(changes.of_decision, made[0], 7, None, None)
    assert not live.ledger.claimed
    live.ledger.claimed = (1,)
    live.cancel(made[1])
    events, closed = changes.of_cancelled(live.learner, live.ledger)
    assert events.rows[:, [DECISION, KIND, WEIGHT]].tolist() == [[1, Kind.CANCELLATION, 0]]
    assert closed == [1] and live.detached().learner.history.size == 1
    assert live.learner.history.size == 0


@pytest.mark.parametrize(("all_or_none", "pending"), [(True, [0]), (False, [0, 1])])
def test_an_edit_that_is_cut_off_is_undone_or_kept_as_was_asked(all_or_none, pending):
    live, _ = waiting("a")
    with pytest.raises(KeyError), live.editing(all_or_none):
        live._decide((), None)
        raise KeyError
    ledger = live.present_ledger()
    assert [*ledger.entries] == pending and ledger.issued == ledger.backlog.count == len(pending)
    live.choose(None, None)
    assert live.present()[1].issued == len(pending) + 1


def test_a_publication_that_is_cut_off_is_finished_before_the_next(monkeypatch):
    live, made = waiting("abc")
    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr(live.ledger, "remove", Mock(side_effect=KeyError))
        live.change(changes.of_decision, made[0], 1, None, None)
    live.publish(live.learner, [2])
    assert ([*live.ledger.entries], live.ledger.backlog.count, live.learner.played) == ([1], 1, 1)


def test_pending_pulls_are_measured_again_only_for_another_belief(monkeypatch):
    live, _ = waiting("a")
    monkeypatch.setattr(type(live.ledger.backlog), "unmeasure", unmeasure := Mock())
    live.publish(live.learner.draft(), [])
    assert not unmeasure.called
    live.publish(detach(fresh(contextual))[0], [])
    assert unmeasure.called


def test_what_is_held_stays_as_it_was_and_a_fork_has_an_equal_generator_of_its_own():
    live, _ = waiting("a")
    held, (_, backlog), before = live.held(), live.learner_and_backlog(), live.rng
    live.after_fork()
    assert held.rng.random() == before.random() == live.rng.random()
    live.choose(None, None)
    assert (held.ledger.issued, backlog.count) == (1, 1)
    live.take_on(held)
    assert live.ledger is held.ledger and live.ledger.lock is live.lock and live.rng is held.rng


@pytest.mark.parametrize("is_overtaken", [False, True])
def test_a_decision_that_a_store_refuses_gives_its_random_numbers_back_if_it_can(is_overtaken):
    def record(live, choices):
        live.rng.random(int(is_overtaken))  # As another thread would.
        raise ValueError

    live, _ = waiting()
    numbers = live.held().rng.random(3)
    with pytest.raises(ValueError):
        live._decide_in_store(Fake(record=record), lambda: [live.rng.random()])
    assert live.rng.random() == numbers[2 * is_overtaken]
    assert live._decide_in_store(Fake(record=record), list) == []


def test_each_decision_of_a_distinct_batch_records_the_arms_that_were_left_to_it():
    live, _ = waiting(policy=arc.EpsilonGreedy(1))
    first, second, third = live._decide_many(3, lambda _: [()] * 3, None, True)
    assert first.mask is None and np.flatnonzero(~second.mask).tolist() == [first.entry.arm]
    assert np.flatnonzero(third.mask).tolist() == [third.entry.arm]


def test_one_outcome_for_all_that_expire_goes_to_each_ones_own_arm():
    player = bandit(gaussian, 4, reveals={"a": ["b"]})
    for arm in "dbdc":
        player.choose(available=[arm])
    player.expire(0, observed=1.2)
    assert_allclose(player.scores()["expected_reward"], [0, 0.6, 0.6, 0.8])


def settled():
    """Decision 0 has an outcome, 1 was cancelled, 2 went to another arm, and 3 and 4 wait."""
    player = fresh(contextual)
    made = [player.choose({"x": k + 1.0}, available=[k % 3]) for k in range(5)]
    player.update(made[0], 0.5)
    player.cancel(made[1])
    player.update(made[2], 0.25, actual={"arm": 0})
    return player, made


@pytest.mark.parametrize(
    ("given", "message"),
    [
        *((x, "takes a Decision or its id") for x in (False, 0.0, "0")),
        *((x, f"Decision {x} was not made") for x in (-1, 5)),
        (3, "still pending"),
        (arc.Decision(0, 1, {"which": 1}, 1.0), "Decision 0 was not made"),
    ],
)
def test_only_a_closed_decision_of_this_bandit_is_revised(given, message):
    with pytest.raises(ValueError, match=message):
        settled()[0].revise(given, 1.0)


def test_a_decision_that_went_to_another_arm_is_still_revised_as_what_it_chose():
    player, made = settled()
    player.revise(made[2], 0.75)
    player.revise(np.int32(0), None)
    rows = {"id": [4, 2, 1, 3, 2, 4], "arm": [1, 2, 1, 0, 2, 1], "y": [9, 8, 0.1, 0.3, 0.2, 0.4]}
    with pytest.raises(ValueError, match="Row 3.*: Its 'arm' is not"):
        player.update_many(rows | {"arm": [1, 2, 1, 2, 2, 1]}, ids="id", revise=True)
    player.update_many(rows, ids="id", revise=True)
    found = player.history[["arm", "x", "y"]].to_numpy().tolist()
    assert found == [[1, 2, 0.1], [0, 3, 0.2], [1, 5, 0.4], [0, 4, 0.3]]
    history = detach(player)[0].history
    kinds = [history.row(history.closing(id))[KIND] for id in (1, 2)]
    assert kinds == [Kind.OUTCOME, Kind.ACTUAL]


def test_a_revision_that_changes_nothing_is_not_recorded():
    player, _ = settled()
    for id, y in (0, 0.5), (1, None), (2, 0.25):
        player.revise(id, y)
    player.update_many({"id": [2, 0], "y": [0.25, 0.5]}, ids="id", revise=True)
    assert detach(player)[0].history.size == 3


@pytest.mark.parametrize(
    ("ids", "y", "revise", "message"),
    [
        ([3, 3, 9, 9], 1, False, "'c'.*: Decision 9 was not made"),
        ([3, 3, 1, 0], 1, False, "'c'.*: Decision 1 .* a row of several"),
        ([3, 3, 0, 0], 1, False, "'c'.*: Decision 0 .* pass revise=True"),
        ([3, 4, 3, 4], [1, 0, 1, 1], False, "'d'.*: Decision 4 .* outcome 0.0, and .* have 1.0"),
        ([4, 3, 4, 3], [1, 0, 7, 1], True, "'c'"),
    ],
)
def test_a_refusal_names_its_own_row_though_ids_repeat(ids, y, revise, message):
    player = fresh(clicks)
    made = [player.choose(available=[arm]) for arm in "abbcc"]
    player.cancel(made[0])
    player.update_many({"arm": ["b"], "n": 2, "y": 1}, totals="n")
    with pytest.raises(ValueError, match=f"^Row {message}"):
        player.update_many(pd.DataFrame({"id": ids, "y": y}, [*"abcd"]), ids="id", revise=revise)


def test_an_empty_batch_of_ids_lets_its_rounds_pass_and_a_decision_needs_a_closing_event():
    live, _ = waiting("a")
    for rounds in 3, None:
        live.change(revisions.of_ids, {"id": [], "y": []}, "id", rounds, False)
    assert live.learner.clock == 3
    with pytest.raises(ValueError, match="kept no record"):
        revisions._closing_number(live.learner, live.ledger, 0)


@pytest.mark.parametrize(
    ("run", "tag", "id", "is_lost"),
    [(7, 8, 3, True), (7, 8, 2, False), (7, 7, 3, False), (7, None, 3, False), (0, 8, 3, False)],
)
def test_a_decision_is_lost_only_if_another_run_issued_its_id_again(
    run, tag, id, is_lost, monkeypatch
):
    monkeypatch.setattr(revisions, "_is_of_other_arm", lambda *_: False)
    given = None, Fake(run=run, run_began=3), Fake(id=id, _run=tag), [0] * CELLS
    with pytest.raises(ValueError, match="is lost") if is_lost else nullcontext():
        revisions._require_made_here(*given)


@pytest.mark.parametrize(
    ("label", "inputs", "place", "has_table", "expected"),
    [
        (1, {"x": 1}, 1, True, False),  # A database has labels only as text.
        (2, {"x": 1}, 1, True, True),
        (2, {"x": 1}, 0, True, False),
        (2, {}, 1, True, False),
        (2, {}, 0, False, True),
    ],
)
def test_a_row_of_a_table_may_have_had_another_label(label, inputs, place, has_table, expected):
    form, row = Fake(arms=["0", "1"], texts=["0", "1"]), {ARM: 1, PLACE: place}
    learner = Fake(problem=Fake(arms=Fake(table=has_table)), history=Fake(form=form))
    assert revisions._is_of_other_arm(learner, arc.Decision(0, label, inputs, 1), row) is expected


def test_in_a_space_a_decision_is_known_by_its_point():
    player = priced(space=True).copy()
    player.update(made := player.choose(), 0.1)
    with pytest.raises(ValueError, match="was not made"):
        player.revise(arc.Decision(0, (0.123456,), {"price": 0.123456}, 1.0), 0.2)
    player.revise(made, 0.3)
    assert player.history["y"].tolist() == [0.3]


def test_a_correction_is_quick_only_if_no_bound_or_later_row_or_gap_is_involved(monkeypatch):
    live, made = waiting("b")
    live.change(changes.of_decision, made[0], 1, None, None)
    learner, row = live.learner, live.learner.history.row(0)
    assert revisions._as_amendment(learner, 0, row, 0) == (0, row, 0)
    assert revisions._as_amendment(learner, 0, row, None) == (0, row, None)
    for column, value, y in (PLACE, -1, 0), (CELLS, np.nan, 0), (WEIGHT, 0, None), (PLACE, 1, 7):
        other = [*row[:column], value, *row[column + 1 :]]
        assert revisions._as_amendment(learner, 0, other, y) is None
    monkeypatch.setattr(learner.belief, "takes_censored", True)
    assert revisions._as_amendment(learner, 0, row, 0) is None


def test_a_key_that_repeats_within_a_frame_counts_once_or_is_refused():
    def send(days, y, n=4, key="day"):
        player.update_many({"arm": "a", "day": days, "n": n, "y": y}, totals="n", key=key)
        learner, _ = detach(player)
        return learner.played, learner.clock, learner.history.rows().numbers(REPLACES).tolist()

    player = fresh(clicks)
    assert send([1, 2, 1, 3], [1, 2, 1, 0], [4, 4, 4, 0]) == (8, 8, [NONE] * 3)
    assert send([3, 4, 2, 1, 2], [1, 0, 3, 1, 3]) == (16, 12, [NONE] * 3 + [2, 1, NONE])
    assert_allclose(player.scores()["expected_reward"]["a"], (1 + 5) / (2 + 16))
    with pytest.raises(ValueError, match="Row 2: Another row of this frame has the key .*6"):
        send([5, 6, 6, 5], [1, 1, 2, 1])
    with pytest.raises(ValueError, match="`key` names 'week'"):
        send([1], [1], key=["day", "week"])


@pytest.mark.parametrize("bad", [[], [0], [6], [1, 2, 5], [*range(7)]], ids=str)
def test_bisection_marks_just_the_events_that_are_refused(bad):
    def require(events):
        if np.isin(events.rows[:, DECISION], bad).any():
            raise ValueError

    events = Events.blank(detach(fresh(clicks))[0].history.form, 7)
    events.rows[:, DECISION], events.rows[:, PLACE] = range(7), 0
    vetting._mark_refused(events, require)
    assert np.flatnonzero(events.rows[:, PLACE] == UNREAD).tolist() == bad


def stored(learner, arms, cells):
    events = Events.blank(learner.history.form, len(arms))
    events.rows[:, ARM], events.rows[:, WEIGHT], events.rows[:, CELLS:] = arms, 1, cells
    return events


def test_stored_events_are_checked_unless_this_declaration_wrote_them():
    learner, _ = detach(fresh(clicks))
    events = stored(learner, [2, 0, 1, 1, 0], np.c_[[7, 1, 7, 7, 0]])
    found = learner.admitted(events.copy(), trusted=np.array([0, 0, 1, 0, 1], bool))
    assert found.numbers(PLACE).tolist() == [UNREAD, 0, 1, UNREAD, 0]
    with pytest.raises(ValueError):
        learner.admitted(events.take([1, 0]), strict=True)


def test_a_stored_event_whose_index_is_out_of_range_is_not_learnt():
    def declare():
        x, day = pm.Data("x", 0.0), pm.Data("day", np.array(0))
        pm.Normal("y", pm.Normal("mu", shape=(3, 2))[:, day] * x, 1, dims="arm")

    learner, _ = detach(bandit(declare, context={"x": 1.0, "day": 0}))
    columns = {"x": [1, 5, 1, 0.5, 2], "day": [3, 1, 2, 0, 3], "y": [0] * 5}
    cells = np.transpose([columns[x.name] for x in learner.history.form.cells])
    events = stored(learner, [0, 1, 2, 2, 1], cells)
    events.rows[:, PLACE] = [UNREAD, 1, 2, 2, 1]
    vetting._mark_unknown_indexes(events, learner.intake)
    assert events.numbers(PLACE).tolist() == [UNREAD, 1, UNREAD, 2, UNREAD]


def test_only_rows_that_stand_and_have_weight_are_warned_of_as_unread():
    learner, _ = detach(fresh(clicks))
    events, intake = stored(learner, [0] * 5, 1), learner.intake
    events.rows[:, PLACE] = UNREAD, UNREAD, UNREAD, 0, UNREAD
    events.rows[2, WEIGHT], events.rows[3, REPLACES] = 0, 11
    with pytest.warns(arc.SurpriseWarning, match="So 2 rows stay .*, and 3 pending decisions"):
        assert vetting.warn_of_unread(events, intake, 10, 3)
    assert not vetting.warn_of_unread(events.take([2, 3]), intake, 12)
    with pytest.warns(arc.SurpriseWarning, match=r"The arms \['a'\] have other inputs"):
        assert vetting.warn_of_unread(events.take([]), Fake(reader=Fake(moved=lambda _: ["a"])))
