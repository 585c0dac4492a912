"""Events as rows of the tables: their spelling, their numbering, and their migration."""

import json
import shutil
from types import SimpleNamespace as Fake

import numpy as np
import pytest
import sqlalchemy as sa
from numpy.testing import assert_array_equal

from pymc_arc.records.decisions import DecisionTable
from pymc_arc.records.events import ARM, DECISION, NONE, ROUND, Events, Kind
from pymc_arc.records.form import CONTEXT, COUNTS, INPUTS, OUTCOME, Cell, Form, cells_of
from pymc_arc.storage import migration
from pymc_arc.storage.database import follower, log, rows, schema, snapshots
from pymc_arc.storage.database.database import Database, WriteConflict
from pymc_arc.storage.database.tables import DECISIONS, EVENTS, SNAPSHOTS
from tests.storage.test_storage import FIXTURES

nan, DOSE = np.nan, Cell(INPUTS, "dose")
FORM = Form(
    ["null", "é"],
    (DOSE,),
    np.array([[1.5], [2.0]]),
    (Cell(CONTEXT, "size"), Cell(OUTCOME, "y"), Cell(COUNTS, "y"), DOSE),
    {"size": {"10": 0.0, "20": 1.0}, "y": {"no": 0.0, "yes": 1.0}},
    frozenset(["size", "y"]),
)
BLANK = rows.LogRow("outcome", None, 1, "a", None, None, None, None, 1.0, 1.0, 1.0, *[None] * 3)


def test_values_are_nested_by_their_axes_with_gaps_kept_and_whole_numbers_plain():
    cells = [*cells_of(OUTCOME, "v", [["é", "b"], range(3)]), *cells_of(OUTCOME, "w", [range(2)])]
    found = rows.as_json(cells, [nan, -2.0, nan, 0.5, nan, -1e300, np.inf, 3.0], {"w": {3: "hi"}})
    assert found == '{"v": {"é": [null, -2], "b": [0.5, null, -1e+300]}, "w": [Infinity, "hi"]}'
    assert rows.as_json(cells, [nan] * 8, {}) is None
    assert rows._with_lists({0: {1: 5}, 2: {0: 6, "k": 7}}) == [[None, 5], None, {"0": 6, "k": 7}]


def test_every_column_of_an_event_is_written_and_read_back():
    table = [
        [1, 2, 3, 4, 0, NONE, Kind.MADE_UP, 0, 0, 1, 1, 1, nan],
        [NONE, 1, 1, 0, 5, 0, Kind.ACTUAL, 0, 0, 0, 0, nan, 0.25],
        [0, 0, 0, 0, 0, 1, Kind.OUTCOME, 0, 0, 1, nan, nan, nan],
        [NONE, 0, 0, 7, NONE, NONE, Kind.DRIFT, 0, 0, nan, nan, nan, nan],
    ]
    events = Events(FORM, np.array(table, float), np.array(["k", None, None, None], object))
    written = rows.written(events, 9)
    assert [x[:8] for x in written] == [
        ("made up", 0, 9, "é", '{"dose": 2}', '{"size": "20"}', '{"y": "yes"}', '{"y": 1}'),
        ("actual", None, 9, None, '{"dose": 0.25}', '{"size": "10"}', '{"y": "no"}', None),
        ("outcome", None, 9, "null", '{"dose": 1.5}', '{"size": "20"}', None, None),
        ("drift", None, 9, None, None, None, None, None),
    ]
    assert [x[8:14] for x in written[:2]] == [(2, 3, 4, "k", None, None), (1, 1, 0, None, 1, 5)]
    found = rows.read(written, FORM)
    assert_array_equal(*(np.delete(x.rows, [ROUND, ROUND + 1], 1) for x in (found, events)))
    assert found.keys.tolist() == events.keys.tolist() and rows.read(written[1:], FORM).keys is None


def test_what_a_form_lacks_is_read_apart_and_written_again_as_it_was():
    given = [
        BLANK._replace(arm="é", inputs='{"dose": 3}', context='{"size": 20, "hue": "red"}'),
        BLANK._replace(arm="é", inputs='{"dose": 2}', context='{"hue": "tan"}', weight=None),
        BLANK._replace(context='{"hue": "red"}', outcome='{"v": {"a": [null, 4]}}'),
    ]
    events = rows.read(given, FORM)
    assert events.numbers(ARM).tolist() == [2, 1, 3]
    assert events.get([Cell(CONTEXT, "size")])[0] == 1  # A category's number is its label.
    first, second, third = rows.written(events, 1)
    assert json.loads(first.context) == {"size": "20", "hue": "red"}
    assert (second, third) == (given[1]._replace(weight=0), given[2])
    assert (BLANK._replace(position=4).number, BLANK._replace(decision=0).id) == (3, 0)


def test_a_point_of_a_space_is_told_from_an_arm_that_is_called_null():
    form = Form(["a", "null"], (), np.zeros((2, 0)), (DOSE,), {})
    events = Events.blank(form, 3)
    events.rows[:, [ARM, DECISION, -1]] = [0, 4, nan], [NONE, 5, 0.5], [1, 6, nan]
    made = follower.decision_rows(DecisionTable(events, np.r_[0.1, 0.2, 0.3], np.r_[7.0, 8, 9]), 2)
    assert [(x.arm, x.declaration) for x in made] == [("a", 2), ("null", 2), ("null", 2)]
    kinds = log.CLOSED, log.OPEN, log.OPEN
    found = follower.still_open([x._replace(kind=kind) for x, kind in zip(made, kinds)], form)
    assert_array_equal(found.events.rows, events.rows[1:])
    assert (found.probability.tolist(), found.run.tolist()) == ([0.2, 0.3], [8, 9])


@pytest.fixture
def store(tmp_path):
    schema.set_up(database := Database(f"sqlite:///{tmp_path}/db"))
    return database


def decisions(count):
    return [BLANK._replace(probability=k / 10) for k in range(count)]


@pytest.mark.parametrize(("made", "seen"), [(5, 1), (1, 5), (4, 4)])
def test_both_logs_are_written_and_read_whole_across_pages(made, seen, store, monkeypatch):
    monkeypatch.setattr(log, "ROWS_PER_STATEMENT", 2)
    ours, theirs = log.Log(store, "ours"), log.Log(store, "theirs")
    theirs.append(EVENTS, [BLANK._replace(decision=k) for k in range(3)], 1, 5)
    assert ours.append(DECISIONS, decisions(made), 0, 7) == 0
    events = [BLANK._replace(weight=k, decision=k if k == 3 else None) for k in range(seen)]
    assert ours.append(EVENTS, events, 1, 5) == 1
    news = log.Log(store, "ours").news(0, 1)
    expected = [(k, k / 10, 7, k == 3 < seen) for k in range(made)]
    assert [(x.id, x.probability, x.call, x.kind == log.CLOSED) for x in news[0]] == expected
    assert [(x.number, x.weight, x.call) for x in news[1]] == [(k, k, 5) for k in range(seen)]
    assert [len(x) for x in ours.news(1, 2)] == [made - 1, seen - 1]


def test_a_row_takes_the_next_number_or_exactly_the_one_asked_for(store):
    writer = log.Log(store, "ours")
    assert writer.append(DECISIONS, decisions(2), 3, 7) == 3
    assert writer.append(DECISIONS, decisions(1), 0, 8) == 5
    with pytest.raises(WriteConflict):
        writer.append(DECISIONS, decisions(1), 5, 9, exactly=True)
    assert [writer.append(DECISIONS, decisions(2), 6, 9, exactly=True) for _ in range(2)] == [6, 6]
    assert writer.append(DECISIONS, decisions(1), 6, 10) == 8
    assert [writer.has_call(DECISIONS, x) for x in (7, 10, 11)] == [True, True, False]


@pytest.mark.parametrize("column", ["decision", "key", "replaces"])
def test_a_bandit_closes_a_decision_adds_a_key_and_corrects_an_event_once(column, store):
    ours, row = log.Log(store, "ours"), BLANK._replace(**{column: 1})
    ours.append(EVENTS, [row], 1, 7)
    log.Log(store, "theirs").append(EVENTS, [row], 1, 7)
    with pytest.raises(WriteConflict):
        ours.append(EVENTS, [row], 2, 8)


@pytest.mark.parametrize(("table", "last"), [(EVENTS, "position = 3"), (DECISIONS, "id = 2")])
def test_the_last_row_of_each_log_is_watched_however_it_was_seen(table, last, store):
    writer, reader, late, other = (log.Log(store, x) for x in ["ours"] * 3 + ["theirs"])
    for each, count in (writer, 3), (other, 5):
        each.append(DECISIONS, decisions(count), 0, count)
        each.append(EVENTS, decisions(count), 1, count + 1)
    reader.news(0, 1)
    reader._see(table, 1, 3 + (table is EVENTS))  # A slower thread has an older page.
    late.see_the_end()
    late.require_as_seen()
    change = f"UPDATE {table.name} SET call = 9 WHERE bandit = 'ours' AND {last}"
    store.run(lambda x: x.exec_driver_sql(change))
    for each in writer, reader, late:
        with pytest.raises(log.WentBack):
            each.require_as_seen()
        with pytest.raises(log.WentBack):
            each.append(EVENTS, [BLANK], 1, 20)
    other.require_as_seen()


def test_declarations_and_their_snapshots_are_kept_apart(store):
    ours, theirs = log.Log(store, "ours"), log.Log(store, "theirs")
    for each, number, first_id in (ours, 1, 0), (theirs, 1, 4), (ours, 2, 6):
        store.run(snapshots.declare, each, number, first_id)
        store.run(snapshots.write, each, number, [snapshots.Part(0, 3, first_id, b"", b"old")])
    new = [snapshots.Part(1, 5, 7, b""), snapshots.Part(2, 8, 7, b"", b"new")]
    store.transaction(snapshots.write, ours, 1, new)
    assert [*snapshots.declarations(ours).items()] == [(2, 6), (1, 0)]
    assert [snapshots.last(ours, x) for x in (1, 2)] == [(2, 8, 7), (0, 3, 6)]
    states = store.all(sa.select(SNAPSHOTS.c.state).order_by(*SNAPSHOTS.primary_key))
    assert [x for [x] in states] == [None, None, b"new", b"old", b"old"]
    calls = (ours, 1), (ours, 2), (ours, 1), (theirs, 1)
    assert [snapshots.connection_number(*x) for x in calls] == [1, 1, 2, 1]
    assert snapshots.read(theirs, 2) is None
    for ask in snapshots.last, snapshots.connection_number:
        with pytest.raises(log.WentBack):
            ask(theirs, 2)
    with pytest.raises(log.WentBack):
        snapshots.SnapshotEvents(ours, 1, 8)._part(3, 8)


def migrating(connection=None):
    bandit = object.__new__(schema._BanditInSchema1)
    bandit._connection, bandit._name = connection, "ours"
    return bandit


def old_rows(*each, kind="outcome"):
    fields = "weight", "total", "clock", "rounds"
    return [Fake(position=k, kind=kind, **dict(zip(fields, x))) for k, x in enumerate(each, 1)]


def test_an_old_call_takes_a_round_for_each_pull_unless_it_ends_with_its_own_rounds():
    weights_and_totals = (2, None), (1, None), (3, 0), (1, 0), (5, 1), (None, None)
    call = old_rows(*((*x, None, None) for x in weights_and_totals))
    assert migrating()._times(call) == ([2, 1, 4, 4, 5, 0], [2, 1, 0, 4, 5, 0])
    call += old_rows((None, None, None, 6), kind="drift")
    assert migrating()._times(call) == ([0] * 7, [0] * 6 + [6])


def test_an_old_history_keeps_the_rounds_before_between_and_after_its_pulls():
    bandit, call = migrating(), old_rows((1, None, 2.0, None), (3, None, 7.0, None))
    bandit._drift = lambda: migration.DriftKind.NONE
    call += old_rows((None, None, None, 12), kind="drift")
    assert bandit._times(call) == ([1, 3, 0], [3, 7, 2])  # The second row had rounds 5 to 7.


def test_old_rows_are_rewritten_and_reordered_for_their_own_bandit_only(store, monkeypatch):
    def rewrite(connection):
        bandit = migrating(connection)
        bandit._update(EVENTS, ({"number": k, "weight": k} for k in range(1, 6)))
        bandit._put_first(4)
        return [x for [x] in bandit._select(EVENTS, "weight")]

    monkeypatch.setattr(schema, "ROWS_PER_STATEMENT", 2)
    for name in "ours", "theirs":
        log.Log(store, name).append(EVENTS, [BLANK._replace(span=k) for k in range(5)], 1, 7)
    assert store.transaction(rewrite) == [4, 1, 2, 3, 5]
    theirs = log.Log(store, "theirs").news(0, 1).events
    assert [(x.weight, x.span) for x in theirs] == [(1, k) for k in range(5)]


def test_old_rows_are_spelt_under_their_own_declaration():
    bandit, cells = migrating(), (*cells_of(CONTEXT, "x", [["u", "v"]]), Cell(OUTCOME, "y"))
    other = Form(["é", "b"], (DOSE,), np.array([[7.0], [8]]), cells, {"y": {"not b": 0, "b": 1}})
    bandit._forms, bandit._arms = {1: FORM, 2: other}, {1: {"é": 1}, 2: {"é": 0}}
    bandit._action, bandit._spelt = bandit._action_of, bandit._respelt
    call = old_rows((1, None, None, None), (2, 0, None, None))
    for row, y in zip(call, "bc"):
        vars(row).update(declaration=2, arm="é", context='{"x": [null, 3]}', decision=None)
        row.outcome = json.dumps({"y": y})
    call.append(Fake(**vars(call[0]) | {"kind": "cancellation", "decision": 4, "weight": None}))
    found = bandit._events(call, {4: bandit._action(1, "é", '{"size": "20"}')})
    names = ["kind", "declaration", "inputs", "context", "outcome", "weight"]
    assert [[x[name] for name in names] for x in found] == [
        ["outcome", 2, '{"dose": 7}', '{"x": {"v": 3}}', '{"y": "b"}', 1],
        ["made up", 2, '{"dose": 7}', '{"x": {"v": 3}}', '{"y": "not b"}', 2],
        ["cancellation", 1, '{"dose": 2}', '{"size": "20"}', None, 0],
    ]


def test_a_migrated_database_has_the_columns_and_indexes_of_a_new_one(store, tmp_path):
    def layout(connection):
        found = sa.inspect(connection)
        return {
            table: {x["name"] for x in [*found.get_columns(table), *found.get_indexes(table)]}
            for table in found.get_table_names()
        }

    old = Database(f"sqlite:///{shutil.copy(FIXTURES / 'schema1-stories.sqlite', tmp_path)}")
    schema.set_up(old)
    assert old.transaction(schema._bring_up, old) == 2  # As for a process that came second.
    assert old.run(layout) == store.run(layout)
    drifts = {"trials": "NONE", "shop": "FORGETTING", "pages": "LINEAR"}
    for name, kind in drifts.items():
        made = log.Log(old, name).news(0, log.NOTHING).decisions
        assert {(bool(x.inputs), bool(x.context)) for x in made} == {(name != "pages",) * 2}
        bandit = migrating()
        bandit._name, bandit._source = name, "old"
        with old._engine.connect() as bandit._connection:
            assert bandit._drift().name == kind
