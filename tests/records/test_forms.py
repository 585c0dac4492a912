"""Forms, tables of events and labels, which keep what was given under any declaration."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from pymc_arc import limits
from pymc_arc.records import labels
from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    KIND,
    NONE,
    PASSES,
    PLACE,
    REPLACES,
    UNREAD,
    WEIGHT,
    Events,
    Kind,
    are_alike,
    joined,
)
from pymc_arc.records.form import (
    CONTEXT,
    COUNTS,
    FOREIGN,
    INPUTS,
    OUTCOME,
    Cell,
    Form,
    cells_of,
    codes_of,
    recoded,
    steps,
)

X, Y, Z = Cell(CONTEXT, "x"), Cell(OUTCOME, "y"), Cell(OUTCOME, "z")
PRICE, SIZE = Cell(INPUTS, "price"), Cell(INPUTS, "size")


def form(cells=(), arms="a", inputs=(), table=(), levels=None, categories=()):
    table = np.array(table, float).reshape(len(arms), len(inputs))
    return Form([*arms], (*inputs,), table, (*cells,), levels or {}, frozenset(categories))


def table(form, values, columns=None, keys=None):
    """Return events with these values in their first cells. ``columns`` has any other entries."""
    events = Events.blank(form, len(values))
    events.rows[:, CELLS : CELLS + len(values[0])] = values
    for column, entries in (columns or {}).items():
        events.rows[:, column] = entries
    return events._replace(keys=keys and np.array(keys, object))


@pytest.mark.parametrize(
    ("ours", "theirs", "places"),
    [
        (["uvw"], ["wu"], [2, 0]),
        (["uv"], ["vt"], [1, 2]),
        (["uv"], ["st"], [2, 3]),
        (["vu"], [range(3)], [0, 1, 2]),
        ([range(2)], ["wvu"], [0, 1, 2]),
        (["ab", range(3)], ["ba", "wvu"], [3, 4, 5, 0, 1, 2]),
        ([range(2), "uvw"], ["ba", "wu"], [2, 0, 5, 3]),
        (["uv"], ["uv", "a"], [2, 3]),
    ],
)
def test_an_axis_goes_by_position_only_if_one_form_lacks_its_labels(ours, theirs, places):
    first, second = (form([Y, *cells_of(CONTEXT, "x", x)]) for x in (ours, theirs))
    joint = first.joined(second)
    assert joint.cells == [0, *(1 + x for x in places)]
    assert joint.form.cells[: len(first.cells)] == first.cells
    assert len(joint.form.cells) == max(len(first.cells), 2 + max(places))


def test_the_entries_of_an_arms_input_are_matched_in_the_same_way():
    named, swapped, plain = (cells_of(INPUTS, "x", [x]) for x in ("uv", "vu", range(2)))
    first = form([], "ab", named, [[1, 2], [2, 1]])
    assert first.joined(form([], "ba", swapped, [[1, 2], [2, 1]])).arms.tolist() == [1, 0]
    assert first.joined(form([], "ba", plain, [[2, 1], [2, 1]])).arms.tolist() == [1, 2]


def test_an_arm_is_the_same_only_with_its_label_and_all_its_inputs():
    first = form([], "abac", [PRICE, SIZE], [[0, 1], [2, nan], [0, 1], [4, 5]])
    rows = [[5, 4], [1, 3], [-nan, 2], [1, -0.0], [5, 4]]
    joint = first.joined(form([], "cabad", [SIZE, PRICE], rows))
    assert joint.arms.tolist() == [3, 4, 1, 0, 5]
    assert joint.form.arms == [*"abacad"]
    assert_array_equal(joint.form.table, [*first.table, [3, 1], [4, 5]])
    assert first.joined(form([], "ab", [PRICE, SIZE], [[0, 1], [2, 9]])).arms.tolist() == [0, 4]
    assert first.joined(form([], "ax", [PRICE, SIZE], first.table[:2])).arms.tolist() == [0, 4]
    assert first.joined(form([], "ab", [PRICE, SIZE], first.table[:2])).form is first
    wider = form([], "a", [PRICE], [2]).joined(form([], "a", [SIZE, PRICE], [7, 2])).form
    assert wider.inputs == (PRICE, SIZE)
    assert_array_equal(wider.table, [[2, nan], [2, 7]])


def test_levels_follow_their_labels_in_cells_and_in_the_arms_inputs():
    first = form([X, Y], "ab", [SIZE], [0, 1], {"x": {"n": 0, "s": 1}, "size": {"S": 0, "L": 1}})
    levels = {"x": {"e": 0, "s": 1, "n": 2, "w": 3}, "size": {"L": 0, "S": 1}}
    values = [[0, 0], [1, 1], [2, 2], [3, 3], [4, nan]]
    second = form([Y, X], "ba", [SIZE], [0, 1], levels)
    stored = table(second, values, {ARM: [0, 1, NONE, 1, 0]}, [*"pqrst"])
    found = stored.under(first)
    codes = found.form.levels["x"]
    assert_array_equal(found.get([X, Y]).T, [[codes["e"], 1, 0, codes["w"], nan], range(5)])
    assert (found.numbers(ARM).tolist(), [*found.keys]) == ([1, 0, NONE, 0, 1], [*"pqrst"])
    assert_array_equal(stored.rows[:, CELLS:], values)
    assert_array_equal(found.under(second).get([Y, X]), values)
    third = table(form([X], levels={"x": {"up": 0}}), [[0]]).under(found.form).form.levels["x"]
    assert len({third[x] for x in ("e", "w", "up") if third[x] >= FOREIGN}) == 3


def test_a_count_is_no_level_and_other_numbers_stay():
    values = np.array([[0, 0, 0], [1, 1, 1], [7, 7, 7.0]])
    found = recoded(values, [X, Y, Cell(COUNTS, "y")], {"y": {0.0: 1.0, 1.0: 5.0}})
    assert found.T.tolist() == [[0, 1, 7], [1, 5, 7], [0, 1, 7]]


def test_numbers_become_labels_where_an_input_has_become_a_category():
    levels = {"x": {"20": 0, "10": 1}, "size": {"8": 0, "4": 1}}
    new = form([X, Y], "ab", [SIZE], [1, 0], levels, levels)
    old = form([X, Y], "ba", [SIZE], [8, 4])
    found = table(old, [[10, 10], [20, 20], [nan, 1], [1, 0]], {ARM: [0, 1, 0, 1]}).under(new)
    assert_array_equal(found.get([X, Y])[:3], [[1, 10], [0, 20], [nan, 1]])
    assert found.get([X])[3] >= FOREIGN
    assert found.numbers(ARM).tolist() == [1, 0, 1, 0]


def test_a_form_gains_only_what_it_lacks():
    first = form([X, Y], inputs=[PRICE], table=[1], levels={"x": {"n": 0}, "y": {"no": 0}})
    assert first.with_cells([Y, X]) is first
    assert first.with_cells([Z, X, SIZE, Z]).cells == (X, Y, Z, SIZE)
    assert first.with_levels({"y": {"yes": 1}}).levels == {"x": {"n": 0}, "y": {"yes": 1}}
    both = first.with_cells([PRICE])
    assert [both.named(x, "price") for x in (INPUTS, CONTEXT)] == [[PRICE], []]


def test_labels_serve_only_where_they_tell_elements_apart():
    assert steps([2.0, "b", (1, "c")], 3) == ["2", "b", '[1, "c"]']
    assert steps(["2", 2], 2) == steps("abc", 2) == steps("a", 2) == steps("aab", 2) == range(2)
    assert codes_of("abc", [2, 0, 1]) == {"a": 2, "b": 0, "c": 1}
    assert codes_of("abc", [0, 0, 1]) == {"not c": 0, "c": 1}
    assert [x.path for x in cells_of(CONTEXT, "x", ["ab", range(2)])][1:3] == [("a", 1), ("b", 0)]


def test_joined_tables_keep_their_order_their_values_and_their_keys():
    parts = [
        Events.blank(form([Z]), 0),
        table(form([Y, X], "ba"), [[1, 2], [3, 4]], {ARM: [1, 0]}),
        table(form([SIZE, Y], "cb"), [[5, 6], [7, 8]], {ARM: [0, 1]}, ["k", None]),
    ]
    found = joined(parts)
    assert found.form.cells == (Z, Y, X, SIZE)
    assert_array_equal(
        found.get([Y, X, SIZE]).T, [[1, 3, 6, 8], [2, 4, nan, nan], [nan, nan, 5, 7]]
    )
    assert [found.form.arms[x] for x in found.numbers(ARM)] == [*"abcb"]
    assert [*found.keys] == [None, None, "k", None]
    assert [*found.take([2, 0]).keys] == ["k", None]
    assert joined([parts[1]] * 2).keys is None


def test_new_values_go_to_a_copy():
    old = table(form([X, Y]), [[1, 2], [3, 4]], keys=["k", None])
    new = old.with_values([Z, X], np.array([[5, 6], [7, 8]]))
    old.with_values([Y], np.zeros(2))
    old.copy().rows[:] = 0
    assert (new.get([X, Y, Z]).tolist(), [*new.keys]) == ([[6, 2, 5], [8, 4, 7]], ["k", None])
    assert_array_equal(old.get([Y, Z, X]), [[2, nan, 1], [4, nan, 3]])


def test_an_event_stands_for_its_weight_times_its_largest_count():
    counts = [[50, nan, nan], [50, 2, 5], [50, 4, nan], [50, nan, nan], [50, nan, nan]]
    kinds = [Kind.ACTUAL, Kind.OUTCOME, Kind.OUTCOME, Kind.MADE_UP, Kind.OUTCOME]
    columns = {WEIGHT: [2, 3, 0.5, 0.25, 0], PLACE: [0, -1, UNREAD, 1, 0], KIND: kinds}
    events = table(form([Y, Cell(COUNTS, "y"), Cell(COUNTS, "z")]), counts, columns)
    assert events.pulls().tolist() == [2, 15, 2, 0.25, 0]
    assert events.are_from_sums().tolist() == [0, 1, 1, 1, 0]
    assert events.are_learnt().tolist() == [1, 1, 0, 1, 0]
    events.rows[:, REPLACES] = NONE, 9, 10, 2, 12
    assert events.are_current(10).tolist() == [0, 1, 0, 1, 1]


def test_passing_time_is_one_event_that_teaches_and_closes_nothing():
    [row] = Events.passing(form([Y]), 0.5).rows
    columns = [PASSES, WEIGHT, KIND, ARM, DECISION, REPLACES, PLACE, CELLS]
    assert_array_equal(row[columns], [0.5, 0, Kind.DRIFT, NONE, NONE, NONE, UNREAD, nan])
    assert Events.passing(form(), 0).size == 0


def test_events_are_alike_only_in_weight_place_and_every_cell():
    first = table(form([X, Y]), [[0.3, 1e-20]] * 7)
    second = table(form([Y, X, Z]), [[1e-20, 0.1 + 0.2, nan]] * 7, {PASSES: 4, DECISION: 2})
    changes = [WEIGHT, PLACE, CELLS, CELLS + 1, CELLS + 2]
    second.rows[range(1, 6), changes] = 1, 1, 0, 0.3 + 1e-10, 0
    assert are_alike(first, second).tolist() == [1, 0, 0, 0, 0, 0, 1]


DAY = pd.Timestamp("2026-03-02 01:30+02:00")


@pytest.mark.parametrize(
    ("label", "written", "text"),
    [
        (np.int64(2), 2, "2"),
        (-2.0, -2.0, "-2"),
        (2.5, 2.5, "2.5"),
        (None, None, "null"),
        (True, True, "true"),
        (("é", (np.int64(1), 2)), ["é", [1, 2]], '["é", [1, 2]]'),
        ((DAY,), [{"time": DAY.isoformat()}], '[{"time": "2026-03-02T01:30:00+02:00"}]'),
    ],
)
def test_a_label_comes_back_from_its_json(label, written, text):
    assert labels.encoded(label) == labels.encoded(written) == written
    assert labels.decoded(written) == label
    assert labels.text(label) == labels.text(written) == text


def test_a_label_of_another_type_is_known_by_its_text():
    assert labels.decoded(labels.encoded(datetime.time(9))) == {"text": "09:00:00"}


def test_a_key_is_json_and_one_bad_row_is_refused():
    def keys(**columns):
        return labels.keys({x: pd.Series(y) for x, y in columns.items()}, pd.RangeIndex(2)).tolist()

    assert keys(v=["é", "2026-13-45 00:00"], u=[2.0, 1.5]) == [
        '{"u": "2", "v": "é"}',
        '{"u": "1.5", "v": "2026-13-45 00:00"}',
    ]
    for values, message in [
        (["a", None], "Row 1: The key 'k' is missing"),
        ([[1], [2]], "single values"),
        (["a", "b" * limits.KEY_LENGTH], "characters in a key"),
    ]:
        with pytest.raises(ValueError, match=message):
            keys(k=values)
