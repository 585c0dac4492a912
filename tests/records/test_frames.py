"""Each column of a frame, and each entry of a row, is read as what it names."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import pymc_arc as arc
from pymc_arc.model.observations import OFF_TABLE
from pymc_arc.records import censoring, columns, matching
from pymc_arc.records.events import NONE, UNREAD, WEIGHT
from pymc_arc.records.given import Given
from tests.records.intakes import MENU, events, funnel, given, grid, revealing, shop, space


def test_the_columns_of_a_history_outrank_plain_ones_and_go_by_label():
    fields = {x.name: x.field for x in shop().problem.layout.context}
    plain = {"heat": [1.0], "region": [0], "u": [2.0], "v": [3.0]}
    recorded = {"arc_value_heat": [4.0], "arc_label_region": ["n"]}
    recorded |= {"arc_value_x[u]": [5.0], "arc_value_x[v]": [6.0]}
    cases = (plain, [1, 0, 3, 2]), (plain | recorded, [4, 2, 6, 5]), (recorded, [4, 2, 6, 5])
    for frame, expected in cases:
        for row in pd.DataFrame(frame), {name: x[0] for name, x in frame.items()}:
            found = Given(shop().problem, row)
            assert all(map(found.has, fields.values()))
            values = [found.numbers(fields[x]).ravel() for x in ("heat", "region", "x")]
            assert np.concatenate(values).tolist() == expected
    partial = given(shop(), **{"u": [1.0], "arc_value_heat[0]": [1.0], "arc_label_heat": ["a"]})
    assert not any(map(partial.has, fields.values()))


def test_a_name_that_comes_twice_is_refused_only_if_it_is_read():
    found = Given(shop().problem, pd.DataFrame([[1, 2, 3]] * 4, columns=["note", "y", "note"]))
    assert ([*found], len(found), found.row_count, found["y"][0]) == (["note", "y"], 2, 4, 2)
    with pytest.raises(ValueError, match="two columns named 'note'"):
        found["note"]


@pytest.mark.parametrize("at_once", [12, 4_000_000])
def test_inputs_find_an_arm_and_a_label_only_breaks_a_tie(at_once, monkeypatch):
    monkeypatch.setattr(matching, "_COMPARED_AT_ONCE", at_once)
    cases = [  # The arm that is named, the price, size and fee, and the place.
        (3, 1, 3, 0.5, 3),
        (3, 1, 3, 9, 3),
        (3, nan, nan, nan, 3),
        (0, 1, 3, 0.5, 1),
        (0, 2, 3, 0.5, 2),
        (NONE, 1, 3, 0.5, 1),
        (NONE, 2, 3 + 1e-6, 0.5, 2),
        (NONE, nan, 1, nan, 0),
        (NONE, 2, 3.0001, 0.5, OFF_TABLE),
        (NONE, 1, 3 + 1e-6, 0.5, OFF_TABLE),
        (NONE, 7, 3, nan, OFF_TABLE),
        (NONE, 2, nan, 0.5, UNREAD),
        (NONE, nan, nan, nan, UNREAD),
    ]
    named, *inputs, places = np.array(cases).T
    found = shop().reader.matcher.places(named.astype(int), np.column_stack(inputs))
    assert_array_equal(found, places)
    assert not matching.agree(np.array([1e-12, nan]), np.array([2e-12, 1])).any()


def arms_of(intake, anywhere=False, **frame):
    return columns.find_arms(
        intake.problem, intake.reader.matcher, given(intake, **frame), anywhere
    )


def test_a_rows_arm_is_found_by_its_label_its_coords_or_its_inputs():
    assert arms_of(grid(), slot=[*"rlr"], ad=[*"qpp"])[0].tolist() == [2, 3, 5]
    assert arms_of(grid(), arm=[("p", "m")], ad=["q"])[0].tolist() == [4]
    with pytest.raises(ValueError, match="Row 2: There is no arm 'z'"):
        arms_of(shop(), arm=[*"ppzz"])
    rows = {"arm": ["t", "gone", None], "price": [1, 2, 7.0], "size": 3.0, "fee": 0.5}
    recorded = {f"arc_value_{x}": rows[x] for x in MENU}
    for places, inputs in (
        arms_of(shop(), True, **rows),
        arms_of(shop(), arm=rows["arm"], **recorded),
    ):
        assert places.tolist() == [3, 2, OFF_TABLE]
        assert inputs.tolist() == [[1, 3, 0.5], [2, 3, 0.5], [7, 3, 0.5]]
    with pytest.raises(ValueError, match="Row 0: 'price' is not that of arm 'q'"):
        arms_of(shop(), arm=["q"], arc_value_price=1.0, size=3.0, fee=0.5)


def test_a_point_of_a_space_has_each_input_once_and_finite():
    expected = [[1.5, 2], [3, 0]]
    labels = [(1.5, 2), {"kind": 0, "dose": 3}]
    for frame in {"arm": labels}, {"arm": labels[::-1], "kind": [2, 0], "dose": [1.5, 3]}:
        places, inputs = arms_of(space(), **frame)
        assert (places.tolist(), inputs.tolist()) == ([OFF_TABLE] * 2, expected)
    for frame, message in [
        ({"arm": labels, "dose": 1.0}, "a column for the input 'kind'"),
        ({"arm": [labels[0], 1.5]}, "Row 1: In a space"),
        ({"arm": [labels[0], (1.5, 2, 0)]}, "Row 1: In a space"),
        ({"arm": [labels[0], labels[1] | {"age": 1}]}, "Row 1: In a space"),
        ({"arm": [labels[0], (np.inf, 0)]}, "Row 1: The input 'dose' must be finite"),
        ({"dose": [1, 1, -np.inf], "kind": 0}, "Row 2: The input 'dose' must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            arms_of(space(), **frame)
    space().require_known_inputs(np.array([[9.0, 1], [1, 2]]), None)
    with pytest.raises(ValueError, match="Row 2: An input indexes outside"):
        space().require_known_inputs(np.array([[1.0, 0], [1, 0], [1, 3]]), pd.RangeIndex(3))


@pytest.mark.parametrize(
    ("name", "argument", "last", "message"),
    [
        ("n", "totals", 1.5, "Row 1: 'n' must be a whole number"),
        ("n", "weights", -0.5, "Row 1: 'n' must be a finite number"),
        ("n", "weights", np.inf, "Row 1: 'n' must be a finite number"),
        ("n", "totals", nan, "Row 1: 'n'"),
        *((x, "weights", 1, "already reads") for x in ("arm", "y", "heat", "fee")),
    ],
)
def test_a_count_is_a_number_of_pulls_in_a_column_of_its_own(name, argument, last, message):
    with pytest.raises(ValueError, match=message):
        columns.counts(shop().problem, given(shop(), **{name: [0, last]}), name, argument)


def test_weights_multiply_a_historys_own_which_count_once():
    frame = given(shop(), arc_weight=[2, 0.5], w=[3, 5])
    found = [columns.row_weights(shop().problem, frame, x) for x in (None, "arc_weight", "w")]
    assert_array_equal(found, [[2, 0.5], [2, 0.5], [6, 2.5]])


def test_ids_are_whole_and_keys_are_names():
    assert columns.decision_ids(given(shop(), id=[7.0, 0], arc_weight=1), "id").tolist() == [7, 0]
    for last in -1, 0.5, 2**53, nan:
        with pytest.raises(ValueError, match="Row 1: "):
            columns.decision_ids(given(shop(), id=[0, last]), "id")
    with pytest.raises(ValueError, match="each row is one pull"):
        columns.decision_ids(given(shop(), id=[0, 1], arc_weight=[1, 0.5]), "id")
    keys = None, "day", 0, ("u", "v"), pd.Index(["u"])
    assert [*map(columns.key_columns, keys)] == [[], ["day"], [0], ["u", "v"], ["u"]]
    for key in [], ["u", ["v"]]:
        with pytest.raises(ValueError, match="`key` must be"):
            columns.key_columns(key)


@pytest.mark.parametrize(
    ("intake", "decided", "agreeing", "change", "name"),
    [
        (shop, {"arm": [*"rq"]}, {"price": 2.0, "size": [3, 1], "fee": 0.5}, {"size": 3}, "arm"),
        (shop, {"arm": [*"rq"]}, {"u": 5.0, "v": 4.0, "heat": 0.7}, {"u": [5, 6.0]}, "x"),
        (
            grid,
            {"arm": [("p", "l"), ("q", "r")]},
            {"ad": [*"pq"], "slot": [*"lr"]},
            {"ad": "p"},
            "arm",
        ),
        (space, {"dose": [1, 2], "kind": [2, 0]}, {"kind": [2, 0]}, {"kind": 2}, "kind"),
    ],
)
def test_any_part_of_a_row_must_be_as_it_was_decided(intake, decided, agreeing, change, name):
    intake = intake()
    problem, reader = intake.problem, intake.reader
    y = [np.zeros(problem.outcomes[0].field.shape).tolist()] * 2
    rows = reader.pulls(events(intake, y=y, **decided)).rows(problem)
    columns.require_as_decided(problem, reader.matcher, given(intake, y=y, **agreeing), rows)
    changed = given(intake, y=y, **agreeing | change)
    with pytest.raises(ValueError, match=f"Row 1: Its '{name}' is not"):
        columns.require_as_decided(problem, reader.matcher, changed, rows)


def test_one_pull_is_a_value_a_dict_or_a_row_with_every_outcome_that_it_must_have():
    def read(intake, observed):
        return intake.outcomes(np.zeros(1, int), intake.one(observed, 0))[0]

    vector = {"down": 2, "up": 1}
    for observed in vector, pd.Series(vector), {"y": vector}, [1, 2]:
        assert_array_equal(read(grid(), observed), [1, 2])
    assert_array_equal(read(funnel(), {"spend": 0.5, "buys": 3}), [3, 0.5])
    assert_array_equal(read(funnel(), pd.Series({"note": "a", "buys": 3})), [3, nan])
    for observed, message in [
        (3, "pass a dict"),
        (pd.Series({"spend": 3}), "pass a dict"),
        ({"spend": 3}, "'buys' is missing"),
        ({"buys": 3, "note": 1}, "'note' is not an outcome"),
        (pd.Series({"buys": 3, "spent": 1, "spends": 1}), "'spend' is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(funnel(), observed)


def test_a_correction_names_its_outcomes_or_their_sides():
    def named(**frame):
        found = funnel().named_outcomes(np.zeros(2, int), given(funnel(), id=[0, 1], **frame))
        return {k: x.tolist() for k, x in found.items()}

    assert named(spend=[0.5, 2]) == {1: [[0.5], [2]]}
    assert named(spend_censored="left") == {}
    with pytest.raises(ValueError, match="no outcome to revise"):
        named(note=1)
    with pytest.raises(ValueError, match="'spend' is missing"):
        named(buys=1, spends=2)


def test_what_a_pull_reveals_is_read_by_label_by_position_or_as_its_own():
    def read(arms, **frame):
        return revealing().outcomes(np.array(arms), given(revealing(), **frame))

    expected = [[1, nan, 2], [nan, 3, nan], [4, nan, nan]]
    assert_array_equal(read([2, 1, 0], y=[{"c": 2, "a": 1}, 3, [4, nan, nan]]), expected)
    by_arm = {f"arc_value_y[{x}]": np.array(expected)[:, k] for k, x in [*enumerate("abc")][::-1]}
    assert_array_equal(read([2, 1, 0], y=0.0, **by_arm), expected)
    for arm, y, message in [
        (2, {"a": 1}, "'y' is missing for the arm pulled, 'c'"),
        (0, {"a": 1, "c": 2}, "A pull of 'a' does not show 'c'"),
        (OFF_TABLE, 1, "With `reveals`"),
    ]:
        with pytest.raises(ValueError, match=f"Row 1: {message}"):
            read([0, arm], y=[1, y])


def test_what_was_really_done_keeps_the_rest_of_a_point_and_of_its_context():
    reader = space().reader
    decided = reader.from_actions([(1.5, 2.0)], [(0.25,)])
    for actual, point, age in [
        ({"kind": 0}, [1.5, 0], 0.25),
        ({"age": 3, "dose": 9}, [9, 2], 3),
        ({"arm": (3, 0)}, [3, 0], 0.25),
        ({}, [1.5, 2], 0.25),
    ]:
        done = space().actual(decided, actual)
        assert (reader.inputs(done).tolist(), done.rows[0, reader.context]) == ([point], age)
    with pytest.raises(ValueError, match="'y', which is not an input"):
        space().actual(decided, {"y": 1})
    decided = shop().reader.from_actions([3], [shop().problem.example_context])
    with pytest.raises(ValueError, match="outside|'region'"):
        shop().actual(decided, {"region": 3})


def test_totals_count_the_pulls_that_showed_each_outcome():
    reader, rows = funnel().reader, {"arm": [*"cab"], "buys": [4, 0, 0], "n": [6, 3, 0]}
    found = events(funnel(), {"spend": "buys", "buys": "n"}, spend=[7.5, 0, nan], **rows)
    assert_array_equal(found.get(reader.counts), [[6, 4], [3, 0], [0, 0]])
    assert_array_equal(found.rows[:, reader.values], [[4, 7.5], [0, nan], [nan, nan]])
    assert found.rows[:, WEIGHT].tolist() == [1, 1, 0]
    assert events(funnel(), "n", **rows).get(reader.counts).tolist() == [[6, 0], [3, 0], [0, 0]]
    both = {"buys": "n", "spend": "m"}
    for totals, more, message in [
        ("n", {"spend": [nan, 1, nan]}, "Row 1: a total does not say"),
        ({"buys": "n"}, {"spend": [nan, 1, nan]}, "must also name"),
        ({"buys": "buys"}, {}, "already reads"),
        (both, {"spend": [1, nan, nan], "m": [1, 1, 0]}, "Row 1: 1 pulls showed 'spend'"),
        (both, {"spend": [1, -1, nan], "m": [1, 0, 0]}, "Row 1: with no pulls"),
        (both, {"spend": [1, 1, nan], "m": [1, 4, 0]}, "Row 1: 3 of 4 pulls showed 'buys'"),
    ]:
        with pytest.raises(ValueError, match=message):
            events(funnel(), totals, **rows | more)
    with pytest.raises(ValueError, match="Row 0: with no pulls"):
        events(grid(), "n", arm=[("p", "l")], y=[[0, 1]], n=0)


def test_a_side_may_come_from_any_of_its_columns():
    frame = given(funnel(), u=["left", "none", None, "none"], v=["none", "right", "left", None])
    assert_array_equal(censoring.sides(["u", "w", "v"], frame), [-1, 1, -1, nan])
    assert censoring.sides(["w"], frame) is None
    with pytest.raises(ValueError, match="Row 1: 'u' must be 'left'"):
        censoring.sides(["u"], given(funnel(), u=["left", 0]))


@pytest.mark.parametrize(
    ("name", "values", "count"),
    [
        ("Is Censored", [False, True], 1),
        ("censored", ["none", "left"], 1),
        ("censored", ["none", "right"], 1),
        ("censored", [False, False], 0),
        ("spend_censored", ["none", "left"], 0),
        ("hand", ["right", "left"], 0),
    ],
)
def test_an_ignored_column_is_warned_of_if_it_marks_any_row_as_censored(name, values, count):
    with warnings.catch_warnings(record=True, action="always") as caught:
        events(funnel(), arm=[*"ab"], buys=1, spend=1.0, **{name: values})
    assert [x.category for x in caught] == [arc.SurpriseWarning] * count
