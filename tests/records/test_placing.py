"""Stored events are placed, checked, split and charged under the declaration that reads them."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.model.observations import OFF_TABLE
from pymc_arc.records import history_frame, sequence, spending, timing, totals
from pymc_arc.records.events import (
    ARM,
    CELLS,
    KIND,
    NONE,
    PASSES,
    PLACE,
    REPLACES,
    ROUND,
    SPAN,
    UNREAD,
    WEIGHT,
    Kind,
)
from pymc_arc.records.form import CONTEXT, COUNTS, INPUTS, OUTCOME, Cell, cells_of
from pymc_arc.records.given import Given
from pymc_arc.records.history import History
from pymc_arc.records.pulls import pull_of
from tests.records.intakes import at, events, funnel, grid, pulled, revealing, shop, space
from tests.records.test_forms import PRICE, SIZE, Y, form, table

HEAT, REGION = Cell(CONTEXT, "heat"), Cell(CONTEXT, "region")


def placed(intake, old, values, arms, strict=False, weight=1):
    stored = table(old, values, {ARM: arms, WEIGHT: weight})
    return intake.reader.placed(stored.under(intake.reader.form), strict)


def test_cells_are_named_by_the_labels_of_arms_and_entries():
    assert revealing().reader.form.cells == (
        *cells_of(CONTEXT, "x", ["abc"]),
        *cells_of(OUTCOME, "y", ["abc"]),
    )
    assert grid().reader.form.cells == (*cells_of(OUTCOME, "y", [["up", "down"]]),)
    assert [x.name for x in space().reader.form.cells] == ["age", "y", "dose", "kind"]
    declared = shop().reader.form
    assert (declared.levels, declared.categories) == ({"region": {"w": 0, "e": 1, "n": 2}}, set())


def test_an_input_may_move_between_the_table_and_the_context_or_take_its_default():
    reader = shop().reader
    inputs = [HEAT._replace(section=INPUTS), PRICE]
    cells = [SIZE._replace(section=CONTEXT), REGION, Y]
    old = form(cells, ["q", "old"], inputs, [[-1, 2], [nan, 6]], {"region": {"n": 0, "south": 1}})
    values = [[1, 0, 0], [3, nan, 0], [8, 0, 0], [nan, 0, 0], [1, 1, 0]]
    found = placed(shop(), old, values, [0, 0, 1, 1, 0])
    assert found.numbers(PLACE).tolist() == [0, 2, OFF_TABLE, UNREAD, UNREAD]
    assert found.get([HEAT, REGION])[:3].tolist() == [[-1, 2], [-1, 1], [0.7, 2]]
    assert found.get(reader.form.named(CONTEXT, "x")).tolist() == [[4, 5]] * 5
    pulls = reader.pulls(found.take([3, 2, 1]))
    assert (pulls.event.tolist(), pulls.inputs.tolist()) == ([1, 2], [[6, 8, 0], [2, 3, 0.5]])
    assert reader.are_choosable(found).tolist() == [1, 1, 0, 0, 0]
    assert [reader.moved(found.take(x)) for x in ([0, 2, 3, 4], [0, 1])] == [[], ["q"]]


def test_a_space_takes_old_arms_as_points_if_they_have_every_input():
    reader, inputs = space().reader, [Cell(INPUTS, "kind"), Cell(INPUTS, "dose")]
    found = placed(space(), form([Y], "ab", inputs, [[2, 1.5], [0, nan]]), [[0], [0]], [1, 0])
    assert reader.actions_of(found).tolist() == [UNREAD, (1.5, 2)]
    assert reader.are_choosable(found).tolist() == [0, 1]


def test_a_value_with_other_entries_is_unread_or_refused():
    old = form([*cells_of(CONTEXT, "x", ["uvw"]), Y], "qz", [PRICE], [2, 9])
    values = [[1, 2, nan, 0], [1, 2, 3, 0], [1, nan, nan, 0], [nan, nan, 3, 0]]
    assert placed(shop(), old, values, 0).numbers(PLACE).tolist() == [0, *[UNREAD] * 3]
    with pytest.raises(ValueError, match="no 'x' of the shape"):
        placed(shop(), old, values[:2], 0, True)
    placed(shop(), old, values[:3], [0, 1, 0], True, [1, 1, 0])
    old = form(cells_of(OUTCOME, "y", [["down", "up", "left"]]), [("p", "l"), ("z", "z")])
    values = [[1, 2, nan], [1, nan, nan], [1, 2, 3]]
    assert placed(grid(), old, values, 0).numbers(PLACE).tolist() == [3, 3, UNREAD]
    with pytest.raises(ValueError, match="another shape or other entries"):
        placed(grid(), old, values, 0, True)
    placed(grid(), old, values, [0, 0, 1], True)


def test_values_by_arm_follow_the_arms_that_are_left():
    old = form([*cells_of(CONTEXT, "x", ["zca"]), *cells_of(OUTCOME, "y", ["zca"])], "zca")
    found = placed(revealing(), old, [[1, 2, 3, 4, 5, 6]] * 2, [1, 0])
    assert found.numbers(PLACE).tolist() == [2, UNREAD]
    assert_array_equal(found.rows[0, CELLS : CELLS + 6], [3, 2, 2, 6, nan, 5])


def test_pulls_come_back_from_their_events():
    reader = funnel().reader
    rows = {"arm": [*"cab"], "buys": [1, 2, 0], "spend": [0.5, nan, 3], "arc_weight": [2, 3, 4]}
    sides = {"buys_censored": ["none", "right", "none"], "spend_censored": ["left", "left", None]}
    first = reader.pulls(events(funnel(), **rows, **sides))
    found = reader.pulls(reader.events(first.take([2, 0, 1]))).rows(funnel().problem)
    assert (found.arm.tolist(), found.weight.tolist()) == ([1, 2, 0], [4, 2, 3])
    assert_array_equal(found.values, [[0, 1, 2], [3, 0.5, nan]])
    assert found.sides.tolist() == [[0, 0], [0, -1], [1, 0]]
    assert reader.censored(events(funnel(), **rows, **sides).take([2])) is None


def test_a_pull_has_a_row_for_each_arm_that_it_showed():
    problem, y = revealing().problem, np.array([4.0, 5, 6])
    assert_array_equal(pull_of(problem, 2, (1, 2, 3), [y]).values, [[[4, nan, 6]]])
    assert_array_equal(pull_of(problem, 1, (1, 2, 3), [y]).values, [[[nan, 5, nan]]])
    assert_array_equal(pull_of(funnel().problem, 1, (), [y, -y]).values, [[5], [-5]])
    made = pulled(revealing(), [2, 1], [[1, 2, 3, 4, nan, 6], [7, 8, 9, nan, 5, nan]])
    made.rows[:, WEIGHT] = 2, 3
    rows = revealing().reader.pulls(made).rows(problem)
    found = [rows.arm, rows.values[0], rows.weight, rows.pull, rows.context[:, 0]]
    assert_array_equal(found, [[0, 2, 1], [4, 6, 5], [2, 2, 3], [0, 0, 1], [1, 1, 7]])


@pytest.mark.parametrize("at_once", [1, 6, 1000])
def test_a_pull_is_charged_at_its_own_arm_context_and_outcome(at_once, monkeypatch):
    monkeypatch.setattr(spending, "_AT_ONCE", at_once)
    rng, arm, each = np.random.default_rng(0), np.array([2, 1, 0, 2, 2, 1, 0]), np.arange(7)
    x, y = rng.uniform(size=(2, 3))[[1, 0, 1, 1, 0, 1, 1]], rng.uniform(size=(7, 3))
    y[3, 2] = nan
    made = pulled(revealing(), arm.tolist(), np.c_[x, y])
    made.rows[:, WEIGHT] = weight = rng.uniform(1, 2, 7)
    own = np.nan_to_num(y[each, arm])
    uses = weight * [own * x[each, arm] * (1 + arm), 2 * own + 1]
    history = History(revealing().reader)
    for part in each[:3], each[3:]:
        history.extend(*history.timed(made.take(part)))
        assert_allclose(history.spent(), uses[:, : part[-1] + 1].sum(axis=1))
    twin, corrections = history.copy(), made.take([0, 5, 6])
    corrections.rows[:, REPLACES] = 1, NONE, 4
    history.extend(*history.timed(corrections))
    for _ in range(2):
        assert_allclose(history.spent(), uses @ [2, 0, 1, 1, 0, 2, 2])
    assert_allclose(twin.spent(), uses.sum(axis=1))


def test_only_a_plain_possible_number_takes_the_quick_way():
    checker = shop().checker
    values = 2, {"y": -0.5}, {"z": 1}, {"y": 1, "z": 1}, "1", nan, np.inf, -np.inf, 10**400
    assert [checker.plain_value(1, x) for x in values] == [2, -0.5, *[None] * 7]
    assert funnel().checker.plain_value(0, 1) is revealing().checker.plain_value(0, 1) is None


def test_an_unread_outcome_must_be_possible_at_some_arm():
    def check(buys, spend=nan):
        made = pulled(funnel(), [0] * 4, [[99, 0], [99, 0], [0, 0], [buys, spend]])
        made.rows[1:, PLACE], made.rows[1, WEIGHT] = UNREAD, 0
        funnel().checker.require_plausible(made, at)

    check(9)
    for values in [10], [-1], [1.5], [nan], [1, np.inf]:
        with pytest.raises(ValueError, match="Event 3: "):
            check(*values)


def test_densities_are_asked_for_only_where_bounds_may_not_tell():
    def is_asked(intake, wary=False, **rows):
        def conceivable(*arguments):
            raise LookupError

        try:
            intake.checker.checked(events(intake, None, True, y=0.0, **rows), at, conceivable, wary)
        except LookupError:
            return True
        return False

    assert not is_asked(shop(), arm=[*"qp"]) and is_asked(shop(), True, arm=[*"qp"])
    assert is_asked(shop(), price=[2, 9.0], size=1.0, fee=0.5)
    assert not is_asked(space(), dose=[0, 3.5], kind=[2, 0])
    assert is_asked(space(), dose=[0, 4.01], kind=0) and is_asked(space(), dose=1, kind=[0, 1])


def test_a_bound_is_refused_in_a_total_and_for_several_numbers():
    rows = events(funnel(), arm=[*"abc"], buys=1, buys_censored=["none", "left", "left"])
    rows = rows.with_values(funnel().reader.counts[:1], np.array([3, nan, 3]))
    funnel().checker.checked(rows.take([0, 1]), at)
    with pytest.raises(ValueError, match="cannot be censored in a total"):
        funnel().checker.checked(rows, at)
    vector = {"arm": [("p", "l")] * 2, "y": [[1, 2]] * 2}
    for intake, frame in (grid(), vector), (revealing(), {"arm": "a", "x": 1.0, "y": 1.0}):
        with pytest.raises(ValueError, match="Event 1: 'y' cannot be censored, as a pull shows"):
            intake.checker.checked(events(intake, **frame, y_censored=[None, "left"]), at)


def test_rows_that_follow_one_another_must_each_be_one_pull():
    counted = form([Cell(COUNTS, "y")])
    sequence.require_single_rows(table(counted, [[nan], [nan], [1]], {WEIGHT: [0, 1, 1]}), at)
    for count, weight in (2, 1), (nan, 2), (nan, 0.5):
        with pytest.raises(ValueError, match="Event 1: Rows depend"):
            sequence.require_single_rows(
                table(counted, [[nan], [count]], {WEIGHT: [1, weight]}), at
            )


def test_each_category_of_a_total_has_its_own_stretch_of_pulls():
    sums, pulls = np.array([[2.0, 0, 4], [5, 10, 5]]), np.array([[3], [4]])
    changes, value = totals._categories(sums, pulls)
    assert changes.tolist() == [[1, 1, 3], [1, 3, 4]]
    for row, [count] in enumerate(pulls):
        each = value(np.full(count, row), np.arange(count) + 0.5)
        assert_array_equal(each.sum(axis=0), sums[row])
        assert_array_equal(each.sum(axis=1), sums[row].sum() / count)


def recorded(intake, *parts):
    history = History(intake.reader)
    for part in parts:
        history.extend(*history.timed(timing.one_after_another(part)))
    return history


def test_a_history_spells_out_by_label_what_it_holds_by_position():
    rows = {"price": [2, 7.0], "size": 3.0, "fee": 0.5, "region": ["n", "w"], "u": [1, 2.0]}
    history = recorded(shop(), events(shop(), None, True, **rows, v=[3, 4.0], y=[5, 6.0]))
    found = history_frame.as_table(history)
    assert found.arm.fillna("none").tolist() == ["r", "none"]
    assert {x: found[x].tolist() for x in found if x.startswith("arc_value")} == {
        "arc_value_price": [2, 7],
        "arc_value_size": [3, 3],
        "arc_value_fee": [0.5, 0.5],
        "arc_value_x[v]": [3, 4],
        "arc_value_x[u]": [1, 2],
    }
    assert found.get("arc_label_region", found.region).tolist() == ["n", "w"]
    assert not {"arc_weight", "arc_key", "arc_round", "arc_total"} & {*found}
    assert (history.is_on_table, history.by_arm().tolist()) == (False, [0, 0, 1, 0])
    made = events(grid(), ad=[*"pq"], slot=[*"lr"], y=[[1, 2], [3, 4]], arc_key=[None, "k"])
    found = history_frame.as_table(recorded(grid(), made))
    assert found[["arm", "ad", "slot", "arc_value_y[down]", "arc_key"]].iloc[1].tolist() == [
        ("q", "r"),
        *["q", "r", 4, "k"],
    ]
    made = pulled(revealing(), [2, 0], [[1, 2, 3, 4, nan, 6], [1, 2, 3, 7, nan, nan]])
    found = history_frame.as_table(recorded(revealing(), made))
    assert_array_equal(np.hstack([*found.y]), [4, nan, 6, 7])
    assert_array_equal(found.filter(like="arc_value_y"), [[4, 6], [7, nan]])


def test_the_parts_of_a_total_add_up_to_it_again_or_else_stay_made_up():
    reader, how = funnel().reader, {"buys": "n", "spend": "m"}
    rows = {"arm": [*"ca"], "n": [5, 3], "m": [4, 3], "buys": [7, 3], "spend": [2.0, 1.5]}
    sums = events(funnel(), how, **rows, spend_squares=[nan, 9], arc_key=[*"kj"])
    history = recorded(funnel(), events(funnel(), arm=["b"], buys=1), sums)
    frame = history_frame.as_table(history)
    assert history.has_made_up_pulls and history.played == 9
    assert not recorded(funnel(), events(funnel(), arm=["b"], buys=1)).has_made_up_pulls
    assert frame.arc_parts.tolist()[1:] == [3, 3, 3, 2, 2]

    def read(frame, drifts=False):
        found = funnel().frame(Given(funnel().problem, frame), None, None, False, drifts)
        return found.take(found.rows[:, WEIGHT] > 0)

    cells = [*reader.counts, *reader.form.cells, *reader.squares[1]]
    whole = read(frame).take([1, 2])
    assert_allclose(whole.get(cells), sums.get(cells))
    assert ([*whole.keys], [*whole.rows[:, KIND]]) == ([*"kj"], [Kind.OUTCOME] * 2)
    unkeyed = frame.drop(columns="arc_key")
    for cut, drifts in (frame[:-1], False), (unkeyed[:-1], True):
        with pytest.raises(ValueError, match="Row 4: It is part of a total"):
            read(cut, drifts)
    kinds = [Kind.OUTCOME, Kind.MADE_UP, Kind.MADE_UP, Kind.OUTCOME]
    assert [*read(unkeyed.drop(index=3)).rows[:, KIND]] == kinds
    assert [*read(unkeyed.drop(columns="arc_pulls")).rows[1:, KIND]] == [Kind.MADE_UP] * 5


def test_a_revision_takes_no_time_and_a_cancellation_becomes_an_outcome():
    made = pulled(shop(), [2, 1], 1.0)
    made.rows[:, WEIGHT], made.rows[:, KIND] = [1, 0], [Kind.ACTUAL, Kind.CANCELLATION]
    history, y = recorded(shop(), made), shop().reader.values.start
    for number, value, weight in (1, 0.0, 2), (0, 5.0, 2), (3, None, 1):
        history.add_revision(number, history.row(number), value)
        assert (history.weight, history.clock) == (weight, 1)
    assert_array_equal(
        history.rows(2).rows[:, [REPLACES, WEIGHT, y, KIND]],
        [[1, 1, 0, Kind.OUTCOME], [0, 1, 5, Kind.ACTUAL], [3, 0, nan, Kind.ACTUAL]],
    )
    assert history.by_arm().tolist() == [0, 1, 0, 0]


def test_a_record_that_gains_cells_keeps_its_rows_and_keys():
    first = events(funnel(), arm=[*"cb"], buys=[3, 1], arc_key=[None, "k"], arc_weight=[2, 0.75])
    history = recorded(funnel(), first, events(funnel(), arm=["a"], buys=2, buys_censored="left"))
    found = history.events()
    cells = [funnel().reader.outcomes[0][0], funnel().reader.sides[0]]
    assert_array_equal(found.get(cells), [[3, nan], [1, nan], [2, -1]])
    assert ([*found.keys], history.played, history.is_on_table) == ([None, "k", None], 4, True)
    assert history.by_arm().tolist() == [1, 0.75, 2]


def test_the_latest_points_of_a_space_come_oldest_first():
    history = recorded(space(), events(space(), dose=[1, 2, 3], kind=[0, 2, 0], y=0.0))
    assert history.recent_inputs(2).tolist() == [[2, 2], [3, 0]]
    assert history_frame.as_table(history)[["dose", "kind"]].iloc[1].tolist() == [2, 2]


def test_timed_rows_keep_their_distances_and_the_clock_outlasts_the_longest():
    made = table(form([Y]), [[0], [1], [2], [3]], {WEIGHT: 2})
    times = np.array([[9, 9, 1, 11], [nan] * 4, [2, 5, 8, 6], [6, 6, 0, 9]])
    found = timing.as_they_were(made, timing.Times(*times.T)).rows
    assert_array_equal(
        found[:, [CELLS, SPAN, PASSES]], [[nan, 0, 3], [2, 8, 1], [3, 0, 3], [0, 1, 4], [1, 2, 2]]
    )
    assert timing.at_one_moment(made.copy(), 3).rows[:, PASSES].tolist() == [0, 0, 0, 3]
    assert timing.at_one_moment(made.take([]), 3).rows[:, PASSES].tolist() == [3]
    with pytest.raises(ValueError, match="is missing. Keep all"):
        history_frame.times_of(Given(shop().problem, pd.DataFrame({"arc_round": [1.0]})))


def test_rounds_are_whole_but_for_rounding():
    assert [timing.whole_rounds(x) for x in (0.7 + 0.1 + 0.1 + 0.1, 2.999, 3)] == [1, 2, 3]
    assert timing.are_equal_sums(np.array([1e-12, 1e12 + 0.1]), np.array([0, 1e12]))
    assert not timing.are_equal_sums(np.array([1, 1e9 + 0.1]), np.array([1, 1e9]))


def test_only_rounds_beyond_one_for_each_row_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(arc.limits, "WEIGHTED_ROUNDS", 5)
    timing.require_few_rounds(table(form([Y]), [[0]] * 3, {SPAN: [3, 1, 4]}))
    with pytest.raises(ValueError, match="these are 9 pulls"):
        timing.require_few_rounds(table(form([Y]), [[0]] * 3, {SPAN: [3, 2, 4]}))


def test_a_pull_is_forgotten_by_the_share_that_it_has_left():
    made = pulled(funnel(), [0, 1, 2, 0], 0.0)
    made.rows[:, WEIGHT], made.rows[:, ROUND] = [1e-12, 1e6, 1, 3], [39, 0, 0, 36]
    made.rows[:, SPAN] = 0, 1, 1, 3
    found = timing.left_after_forgetting(made, funnel().reader.pulls(made), 0.5, 40)
    assert found.event.tolist() == [0, 1, 3]
    assert_allclose(found.weight, [0.5e-12, 1e6 * 0.5**40, 1 / 16 + 1 / 8 + 1 / 4])
