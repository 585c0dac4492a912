"""The ledger keeps each decision whole, whether it holds it in its table or as an entry."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_arc import limits
from pymc_arc.records.decisions import (
    Decision,
    DecisionTable,
    PendingEntry,
    events_of,
    make_decision,
    random_tag,
)
from pymc_arc.records.events import ARM, DECISION, NONE, PLACE, UNREAD, WEIGHT
from pymc_arc.records.form import CONTEXT, Cell
from pymc_arc.records.pending import Ledger, Mark, Pending
from tests.records.intakes import funnel, pulled, shop, space
from tests.records.test_forms import form, table

ARMS = {0: 2, 2: 0, 3: 2, 5: 1, 6: 2, 7: 0}  # By id. The first four are in the table.
MASK = np.array([True, False, True])


def entry(id, arm):
    return PendingEntry(
        make_decision(funnel().problem, id, arm, (), 1 / (2 + id), 70 + id), arm, ()
    )


@pytest.fixture(params=[False, True], ids=["no queues", "queues"])
def ledger(request):
    entries, reader = [entry(*x) for x in ARMS.items()], funnel().reader
    made = Ledger(reader, Mark(6), DecisionTable.of(entries[:4], reader))
    if request.param:
        made.oldest(0, None)
    made.add(entries[4], MASK)
    made.add(entries[5], None)
    return made


def assert_holds(ledger, ids, issued=8):
    pending = Pending(lambda: ledger)
    expected = {x: entry(x, ARMS[x]).decision for x in ids}
    assert ([*pending.items()], [*pending.values()]) == ([*expected.items()], [*expected.values()])
    assert (len(pending), [x for x in range(-2, 10) if x in pending]) == (len(ids), ids)
    assert [x._run for x in pending.values()] == [70 + x for x in ids]
    assert (ledger.decided().events.numbers(DECISION).tolist(), ledger.issued) == (ids, issued)
    assert sorted(ledger.among(range(1, 7))) == [x for x in ids if 1 <= x < 7]
    for arm in range(3):
        own, oldest = [x for x in ids if ARMS[x] == arm], ledger.oldest(arm, None)
        assert (ledger.backlog.pulls[arm], [oldest.decision.id] if oldest else []) == (
            len(own),
            own[:1],
        )


def test_closed_decisions_are_gone_from_a_ledger_and_stay_in_its_earlier_copy(ledger):
    ledger.run, ledger.run_began = 9, 4
    ledger.cancel(ledger.get(2))
    twin = ledger.copy(ledger.reader)
    for id in 0, 5, 7, 2:
        ledger.remove(id)
    assert_holds(ledger, [3, 6])
    assert_holds(twin, [0, 3, 5, 6, 7])
    assert (twin.run, twin.run_began, [*twin.cancelled], ledger.cancelled) == (9, 4, [2], {})
    assert [[x.decision.id for x in twin.older(age)] for age in (1, 2, 4, 8)] == [
        [0, 3, 5, 6],
        [0, 3, 5],
        [0, 3],
        [],
    ]


def test_decisions_since_a_mark_are_undone_with_their_masks(ledger):
    def masks():
        return [x if x is None else x.tolist() for x in ledger.mark().masks]

    mark, before = ledger.mark(), masks()
    ledger.add(entry(8, 1), np.array([False, True, True]))
    ledger.pass_over(9, MASK)
    assert (ledger.issued, masks()[-2:]) == (10, [[False, True, True], MASK.tolist()])
    ledger.withdraw(mark)
    assert_holds(ledger, [*ARMS])
    assert masks() == before


def test_a_change_that_was_cut_off_is_finished_and_later_decisions_undone(ledger):
    ledger.cancelled |= {x: ledger.get(x) for x in (2, 3)}
    ledger.mend([0, 3], Mark(7))
    assert_holds(ledger, [5, 6], 7)
    assert [*ledger.cancelled] == [2]


def test_a_decision_that_is_handed_back_must_be_this_ledgers(ledger, monkeypatch):
    held = entry(3, 2).decision
    assert ledger.find(held) is ledger.find(replace(held)) is ledger.get(3)
    for decision, message in [
        (replace(held, id=1), "already settled"),
        (replace(held, id=8), "not made by"),
        (replace(held, id=-1), "not made by"),
        (replace(held, arm="a"), "not made by"),
        (replace(held, probability=1), "not made by"),
        (make_decision(funnel().problem, 3, 2, (), held.probability, 1), "is lost"),
    ]:
        with pytest.raises(ValueError, match=message):
            ledger.find(decision)
    monkeypatch.setattr(limits, "PENDING", 8)
    ledger.require_room(2)
    with pytest.raises(ValueError, match="At most 8"):
        ledger.require_room(3)


def test_only_a_row_of_one_pull_is_given_the_id_that_it_settles(ledger):
    rows = pulled(funnel(), [2, 1, 1, 0, 2, 0], 0.0)
    rows.rows[:, WEIGHT] = 2, 1, 1, 1.25, 1, 0
    by_row, others = ledger.oldest_for(rows)
    assert (by_row, [x.decision.id for x in others]) == ({1: 5, 4: 6}, [0, 2, 3])


def test_decisions_of_another_declaration_keep_all_that_they_said():
    reader, extra = funnel().reader, Cell(CONTEXT, "dropped")
    old = form([extra], ["b", ["z", 1]])
    stored = table(old, [[np.nan], [4], [np.nan], [np.nan]], {ARM: [0, 0, 1, NONE]})
    stored.rows[:, DECISION] = range(4)
    events = reader.placed(stored.under(reader.form))
    ledger = Ledger(reader, Mark(4), DecisionTable(events, np.full(4, 0.5), np.zeros(4)))
    entries, pending = [ledger.get(x) for x in range(4)], Pending(lambda: ledger)
    assert [(x.decision.arm, x.is_own) for x in entries] == [
        *[("b", True)] * 2,
        (("z", 1), False),
        (None, False),
    ]
    assert ([*pending], len(pending), pending[2].arm) == ([0, 1], 2, ("z", 1))
    closing = events_of([entries[2], entries[1], entry(9, 2), entries[0]], reader)
    assert closing.rows[:, [DECISION, PLACE]].T.tolist() == [[2, 1, 9, 0], [UNREAD, 1, 2, 1]]
    assert closing.get([extra])[1] == 4
    assert ledger.find(Decision(1, "as it was called", {}, 0.5)) is entries[1]
    with pytest.raises(ValueError, match="not made by"):
        ledger.find(Decision(1, "b", {}, 0.25))
    ledger.remove(2)
    ledger.add(entries[3]._replace(decision=replace(entries[3].decision, id=4)), None)
    assert ledger.backlog.pulls.tolist() == [0, 2, 0]
    ledger.mend([], ledger.mark())
    assert (ledger.backlog.pulls.tolist(), ledger.issued) == ([0, 2, 0], 5)


def test_a_decision_shows_its_own_inputs_and_context():
    context = shop().contexts.one({"heat": 3.0, "region": 2, "u": 1.0, "v": -1.0})
    made = make_decision(shop().problem, 4, 2, context, 0.25, 0)
    found = {name: np.ravel(x).tolist() for name, x in made.inputs.items() if name != "region"}
    assert found == {"price": [2], "size": [3], "fee": [0.5], "heat": [3], "x": [-1, 1]}
    assert made == Decision(4, "r", {}, 0.25)
    made = make_decision(space().problem, 0, (1.5, 2.0), (0.25,), 1.0, 0)
    assert (made.arm, made.inputs) == ((1.5, 2), {"dose": 1.5, "kind": 2, "age": 0.25})


@pytest.mark.parametrize("end", [0, 1])
def test_a_tag_is_never_zero_and_fits_a_float(end, monkeypatch):
    monkeypatch.setattr("secrets.randbits", lambda bits: end * (2**bits - 1))
    assert 0 < random_tag() <= 2**53
