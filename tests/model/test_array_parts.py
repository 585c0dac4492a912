"""The small steps by which plain arrays are read, each on a case where its branches differ."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.model.arrays import cautions, coincidence, derived
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.lookups import is_function_of
from pymc_arc.model.arrays.origin import PlainArrays
from pymc_arc.model.arrays.search import FrameSearch, Way, is_flag, vectors_of
from pymc_arc.model.arrays.timelines import Timeline, dates_of
from pymc_arc.model.inputs import Levels
from tests.model.problems import problem_of
from tests.model.test_array_labels_and_rivals import SHOP, of_shop, read
from tests.model.test_array_sources import AGE, DATES, EVEN, ROW, UNEVEN, N, Y, model_of

LEVEL, SHUFFLED = ROW * 7 % 4, EVEN[ROW * 7 % N]


def objection(call, *arguments):
    """Return the refusal or the first warning that a call gives, after the name of its class."""
    try:
        call(*arguments)
    except (arc.ModelError, arc.SurpriseWarning) as error:
        return f"{type(error).__name__}: {error}"
    return ""


def parts_of(reading):
    return [part for each in reading.parts.values() for part in each]


# The frame


def test_a_frame_has_numbers_of_any_dtype_and_labels_with_gaps_and_nothing_else():
    given = np.array([3.0, 1.0, 2.0])
    data = {"x": given, "held": np.array([4, 6, 5], object), "flag": [True, False, True]}
    data |= {"shop": np.array(["z", None, "z"]), "matrix": np.eye(3), "number": 7}
    frame = Frame.of(data | {"some sets": np.array([{1}, "a", {2}]), "grid": [["a"], ["b"]]})
    given[0] = 9
    assert list(frame.columns) == ["x", "held", "flag", "shop", "matrix"]
    assert list(frame.labels) == ["shop"] and frame.columns["shop"].tolist() == [0, 1, 0]
    assert [frame.as_given(x).tolist() for x in ("x", "held")] == [[3, 1, 2], [4, 6, 5]]
    assert frame.as_given("shop")[2] == "z" and pd.isna(frame.as_given("shop")[1])


def test_an_index_replaces_its_own_column_alone_and_leaves_the_first_origin_as_it_was():
    data = {"shop": list("zaz"), "day": list("uuv"), "x": [1.0, 2.0, 3.0]}
    first = PlainArrays(data | {"f": lambda r: r.x * (r.shop == "a"), "g": lambda r: 2 * r.x})
    shops, sizes = (Levels(list(x), positions=True, shown=True) for x in ("az", "sl"))
    second = first.with_index("shop", np.array([1, 0, 1]), shops)
    frame = second.with_index("size", np.array([0, 0, 1]), sizes).frame
    assert frame.indexes == {"shop": shops, "size": sizes} and list(frame.labels) == ["day"]
    assert [x for x in frame.columns if frame.is_coded(x)] == ["shop", "day", "size"]
    assert [x.columns["shop"].tolist() for x in (first, second)] == [[0, 1, 0], [1, 0, 1]]
    new = {"shop": np.array([0.0, 1.0]), "x": np.array([5.0, 7.0])}
    assert [frame.functions[x].call(new).tolist() for x in "fg"] == [[5, 0], [10, 14]]
    fewer = first.frame.with_index("shop", np.array([1, 0]), shops)
    assert fewer.functions["f"].call(new).tolist() == [5, 0]


def test_a_function_may_take_a_matrix_give_one_or_read_nothing():
    def scaled(rows):
        return rows["pair"] * np.array([2.0, 3.0])[rows["day"], None]

    data = {"x": UNEVEN, "pair": np.c_[AGE, Y], "day": ROW % 2, "scaled": scaled}
    function = Frame.of(data).functions["scaled"]
    assert function.reads == {"pair", "day"}
    found = function.or_nan({"pair": np.array([[1.0, 2], [3, 4]]), "day": np.array([5, 1])})
    assert_array_equal(found, [[np.nan, np.nan], [9, 12]])
    frame = Frame.of({"x": UNEVEN, "age": AGE, "ones": lambda rows: np.ones(len(rows))})
    assert frame.functions["ones"].reads == {"x"}
    with pytest.raises(arc.ModelError, match="a value for each row"):
        Frame.of({"pair": np.c_[AGE, Y], "short": AGE[:3], "f": lambda rows: rows["pair"]})


def test_data_that_is_no_table_is_refused():
    assert "must be a DataFrame" in objection(PlainArrays, [1.0, 2.0])
    assert "same name" in objection(PlainArrays, pd.DataFrame([[1, 2]], columns=["x", "x"]))


@pytest.mark.parametrize(("levels", "lengths"), [(12, {2, 22, 24}), (13, {26})])
def test_rows_are_picked_by_a_column_of_up_to_twelve_levels(levels, lengths):
    column = np.tile(np.arange(levels), 2)
    assert FrameSearch(Frame.of({"day": column})).lengths == lengths
    flags = derived.factors(column, is_labelled=True)
    assert_array_equal(flags, np.tile(np.eye(12), 2) if levels == 12 else [])
    assert_array_equal(derived.factors(column, is_labelled=False), [column])


# Searches


def test_functions_dates_and_vectors_are_searched_in_the_rows_of_a_level():
    late = ROW >= 9
    data = {"x": UNEVEN, "late": late, "pair": np.c_[AGE, Y], "date": DATES}
    search = FrameSearch(Frame.of(data | {"f": lambda r: -r["x"], "g": lambda r: 2 * r["x"]}))
    [match] = search.functions(2 * UNEVEN[late])
    assert (match.name, match.way) == ("g", Way.FUNCTION)
    assert [name for name, _ in search.vectors(9)] == ["x", "late", "date"]
    dated, by_row = search.timelines(15)
    assert_allclose(dated.elapsed, (DATES[late] - DATES[9]).total_seconds())
    assert dated.has_dates and not by_row.has_dates and by_row.elapsed.tolist() == [*range(15)]
    [match] = search.formulas(np.log(UNEVEN)[:, None])
    assert match.name == "x" and not search.formulas(np.c_[UNEVEN, UNEVEN])


def test_labels_have_no_order_along_which_an_array_is_smooth():
    search = FrameSearch(Frame.of({"id": [f"row {i}" for i in ROW], "x": EVEN}))
    assert [(x.name, x.way) for x in search.lookups(np.sin(EVEN))] == [("x", Way.LOOKUP)]


def test_nothing_is_looked_up_by_a_gap_or_at_one():
    gap = np.where(LEVEL == 2, np.nan, LEVEL)
    assert is_function_of(LEVEL**2, LEVEL, False)
    assert not is_function_of(gap, LEVEL, False) and not is_function_of(LEVEL, gap, False)


def test_flags_and_the_vectors_of_an_array():
    assert is_flag(ROW % 2) and not is_flag(ROW % 3) and not is_flag(ROW % 2 / 2)
    assert_array_equal(vectors_of(np.arange(6).reshape(3, 2)), [[0, 2, 4], [1, 3, 5]])


def test_only_text_that_is_a_date_in_every_row_tells_time():
    data = {"month": ["2024-03", "2024-01"], "year": ["2024", "2025"], "number": [2024, 2025]}
    data |= {"bad": ["2024-13-45", "2024-01-01"], "period": pd.period_range("2024-05", periods=2)}
    found = {words: x.astype("datetime64[D]").astype(str).tolist() for words, x in dates_of(data)}
    assert found == {
        "the dates in 'month'": ["2024-03-01", "2024-01-01"],
        "the dates in 'period'": ["2024-05-01", "2024-05-02"],
    }


def test_the_rows_may_make_a_smooth_wave_that_they_do_not_order():
    timeline, wave = Timeline.of_rows(60), np.sin(np.arange(60) / 5)
    assert timeline.may_make(wave) and not timeline.orders(wave)
    assert timeline.may_make(np.arange(60) ** 9.0 > 1) and not timeline.is_trend(wave)


def test_a_ratio_is_found_where_only_its_numerator_has_zeros():
    zeros = np.where(ROW == 5, 0, UNEVEN)
    for price, age in (zeros, AGE), (AGE, zeros):
        columns = {"price": [price], "age": [age], "made": [zeros / AGE]}
        assert derived.partner("made", "price", columns, ()) == "age"


# Signs of coincidence


def test_a_matrix_is_uniform_if_each_column_is():
    assert coincidence.is_uniform(np.tile([1, 5], (3, 1)))
    assert not coincidence.is_uniform(np.array([[1, 1], [1, 1], [1, 2]]))


A, B = pm.Normal.dist(), pm.Normal.dist()
THREES, VARIED = pt.constant(np.full(N, 3.0)), pt.constant(UNEVEN)


@pytest.mark.parametrize(
    ("graph", "is_repeated"),
    [
        (B * THREES + A, True),
        (B * THREES + A * VARIED - A, True),
        (B * THREES + A * np.ones(N), True),
        (B * THREES + A * VARIED, False),
        (B * THREES + 2.0, False),
        (THREES + A, False),
        (B * THREES + A * THREES, False),
        ((A + B * VARIED) * THREES, False),
        (B * THREES + pm.Normal.dist(size=N), False),
    ],
    ids=range(9),
)
def test_one_number_repeats_an_intercept_only_as_another_random_term(graph, is_repeated):
    why = coincidence.why_not_constant(THREES, THREES.data, [graph])
    assert "an intercept" in why if is_repeated else why is None


def test_one_number_may_be_indexed_and_may_have_a_zero_beside_it():
    assert coincidence.why_not_constant(THREES, THREES.data, [A * THREES[LEVEL]]) is None
    pairs = pt.constant(np.tile([0.0, 2.0], (N, 1)))
    assert coincidence.why_not_constant(pairs, pairs.data, [A * pairs]) is None


@pytest.mark.parametrize(
    ("graph", "is_twin"),
    [
        (A * VARIED + B * AGE + B * UNEVEN.copy(), True),
        (pt.exp(A * AGE + B) * (A * VARIED + B * UNEVEN.copy()), True),
        (A * VARIED + B * VARIED, False),
        (A * VARIED + B * AGE, False),
        (A * VARIED + B / UNEVEN.copy(), False),
        (A * VARIED + UNEVEN.copy() * pm.Normal.dist(size=N), False),
        (pt.exp(VARIED) * (A * AGE + B * UNEVEN.copy()), False),
    ],
    ids=range(7),
)
def test_a_twin_is_another_array_times_one_number_in_the_same_sum(graph, is_twin):
    assert coincidence.has_twin_term(VARIED, UNEVEN, [graph]) == is_twin


# Settling on a match


def test_notes_tell_of_each_way_once_and_features_have_names_of_their_own():
    with pm.Model() as model:
        mean = pm.Normal("a") * np.log(UNEVEN) + pm.Normal("b") * np.sin(LEVEL) + -AGE
        pm.Normal("y", mean * np.full(N, 2.5), np.log(UNEVEN))
    reading = read(model, {"price": UNEVEN, "day": LEVEL, "age": AGE, "f": lambda r: -r.age})
    assert sorted(reading.notes) == [
        "An array of the model is read as a look-up by day.",
        "An array of the model is read as log(price).",
        "An array that is 2.5 in every row stays so in new rows.",
    ]
    assert len({x.name for x in parts_of(reading) if x.feature}) == 4
    assert list(reading.seen) == ["day"] and not reading.whole


def test_a_function_that_makes_an_index_needs_whole_numbers_and_one_of_a_quantity_does_not():
    def slot(rows):
        return np.array([3, 0, 1, 2])[rows.day] * (rows.x > 3)

    def half(rows):
        return rows.week // 1 * (rows.shop == "z")

    data = {"day": LEVEL, "x": UNEVEN, "week": ROW, "shop": SHOP}
    past = pd.DataFrame(data)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=4)[slot(past).values] * half(past).values)
    reading = read(model, data | {"slot": slot, "half": half})
    assert reading.whole == {"day"} and reading.seen["shop"].tolist() == [0, 1, 2, 3]
    [index], [quantity] = ([x for x in parts_of(reading) if y in x.name] for y in ("slot", "half"))
    assert (index.values.dtype.kind, quantity.values.dtype.kind) == ("i", "f")
    new = {"day": np.array([0.0, 3.0]), "x": np.array([3.5, 4.0])}
    assert index.feature.compute(new).tolist() == [3, 2]
    with pytest.raises(IndexError):
        index.feature.compute(new | {"day": np.array([0.0, 9.0])})


def test_a_column_of_whole_numbers_is_not_rounded_for_a_function_in_any_new_row():
    data = {"week": ROW, "f": lambda rows: np.tanh(rows.week / 9)}
    [part] = parts_of(read(model_of([np.tanh(ROW / 9)]), data))
    week = np.array([2.0, 2.5])
    assert_allclose(part.feature.compute({"week": week}), np.tanh(week / 9))


def test_a_column_that_never_varied_is_watched_beside_a_look_up_or_one_number():
    data = {"day": LEVEL, "rival": np.full(N, 4), "pair": np.full((N, 2), 6.0)}
    for design in [np.sin(LEVEL)], [LEVEL, np.full(N, 2.5)]:
        assert read(model_of(design), data).steady == {"rival": 4}


def test_a_matrix_is_read_whole_then_by_formulas_then_by_one_look_up_then_column_by_column():
    def reads(design, **data):
        reading = read(model_of(design, True), {"day": LEVEL, "age": AGE} | data, ["day"])
        return [x.name.split(", ")[-1].rstrip(",") for x in parts_of(reading)]

    waves = [np.sin(LEVEL), np.cos(LEVEL)]
    assert reads([AGE, Y], pair=np.c_[AGE, Y], y=Y) == ["pair"]
    assert reads([LEVEL, LEVEL**2]) == ["day", "day ** 2"]
    assert reads([LEVEL, np.ones(N), *waves]) == ["a look-up by day"]
    assert reads([AGE, waves[0]]) == ["age", "a look-up by day"]
    assert reads(waves, f=lambda rows: np.cos(rows.day)) == ["a look-up by day", "f"]
    [why] = read(model_of([AGE, AGE**2, Y], True), {"age": AGE}).unmatched.values()
    assert why.startswith("has a column 2 that equals no column")


def test_two_columns_or_two_functions_that_fit_are_both_named():
    [why] = read(model_of([AGE]), {"a": AGE, "b": AGE}).unmatched.values()
    assert why.startswith("equals each of ['a', 'b']")
    data = {"a": AGE, "f": lambda rows: -rows.a, "g": lambda rows: 0 - rows.a}
    [why] = read(model_of([-AGE]), data).unmatched.values()
    assert why.startswith("may be made from each of ['f', 'g']")


def test_a_formula_that_is_in_a_sum_twice_is_refused():
    reading = read(model_of([np.log(AGE), np.log(AGE)]), {"age": AGE})
    assert ["another term" in x for x in reading.unmatched.values()] == [True, True]


@pytest.mark.parametrize(
    ("design", "arms", "context", "columns"),
    [
        ([np.log(UNEVEN)], [], ["price"], {"price"}),
        ([np.log(UNEVEN)], [], ["price", "made"], {"made"}),
        ([np.log(UNEVEN)], ["age"], [], {"made"}),
        ([np.log(UNEVEN), UNEVEN], [], ["price"], {"price", "made"}),
        ([np.log(UNEVEN), UNEVEN], ["price"], [], {"price"}),
        ([np.log(UNEVEN), UNEVEN], ["price"], ["made"], {"price", "made"}),
        ([np.log(UNEVEN), UNEVEN, 2 * UNEVEN], ["price", "dear"], [], {"price", "dear", "made"}),
    ],
    ids=range(7),
)
def test_a_column_gives_way_only_to_an_input_that_surely_made_it(design, arms, context, columns):
    data = {"price": UNEVEN, "made": np.log(UNEVEN), "age": AGE, "dear": 2 * UNEVEN}
    reading = PlainArrays(data).with_inputs(arms, context).read(model_of(design), arms + context)
    assert reading.columns.keys() == columns and not reading.unmatched


def test_a_flag_of_a_named_column_prevails_over_the_column_that_holds_it():
    reading = read(model_of([LEVEL > 1]), {"late": LEVEL > 1, "day": LEVEL}, ["day"])
    assert list(reading.columns) == list(reading.seen) == ["day"]


def test_a_column_that_the_model_holds_prevails_over_one_named_after_it():
    reading = read(model_of([AGE, np.log(AGE)]), {"age_days": 365 * AGE, "age": AGE}, [])
    assert list(reading.columns) == ["age"] and not reading.unmatched


def test_codes_of_labels_are_no_formula_of_an_arm_column():
    price = of_shop(SHOP, (1.0, 0.0, 3.0, 2.0))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=9)[2 * price.astype(int)] * pm.Data("price", price))
    reading = read(model, {"price": price, "price_band": SHOP})
    assert [x.name for x in parts_of(reading)] == ["price_band"]


def test_only_zeros_and_ones_are_too_common_to_be_a_column_that_is_not_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * np.full(N, 5.0), np.full(N, 5.0))
    assert [x.name for x in parts_of(read(model, {"size": np.full(N, 5.0)}))] == ["size"] * 2
    model, data = model_of([UNEVEN, np.zeros(N)]), {"price": UNEVEN, "sale": np.zeros(N)}
    assert "may or may not be the column 'sale'" in str(read(model, data).unmatched)
    assert read(model, data, ["price", "sale"]).columns.keys() == {"price", "sale"}


def test_one_number_is_not_derived_from_the_first_row_of_a_column_that_varies():
    data = {"size": np.r_[4.0, AGE[1:]]}
    assert not read(model_of([np.full(N, 2.0)]), data).unmatched


def test_data_containers_are_matched_only_for_a_named_column_that_nothing_else_holds():
    with pm.Model() as model:
        mean = pm.Data("logged", np.log(UNEVEN)) + pm.Data("own", Y) + pm.Data("two", THREES.data)
        mean += pm.Data("root", AGE**0.5) + pm.Normal("a") * EVEN
        pm.Normal("y", mean, observed=pm.Data("seen", 2 * AGE))
    data = {"price": UNEVEN, "age": AGE, "even": EVEN}
    for named, matched in [
        (["even"], set()),
        (["even", "price"], {"logged", "root"}),
        (["price", "root"], {"logged"}),
    ]:
        reading = read(model, data, named)
        assert {x.name for x in reading.parts} - {None} == matched and not reading.unmatched


def test_a_data_container_is_in_other_units_only_if_it_is_named_and_has_the_columns_rows():
    with pm.Model("inner") as model:
        pm.Normal("y", pm.Data("age", AGE) + pm.Data("price", UNEVEN / 2))
    assert "'price' has other" in objection(read, model, {"age": AGE, "price": UNEVEN})
    assert not objection(read, model, {"age": AGE, "price": UNEVEN}, ["age"])
    assert not objection(read, model, {"price": UNEVEN[:5]})
    assert not objection(read, model, {"price": SHOP})


# Cautions


@pytest.mark.parametrize(
    ("columns", "labelled", "of_column", "of_datum"),
    [
        ({"price": LEVEL, "by_price": LEVEL**2}, [], "ModelError", "column 'price'."),
        ({"price": LEVEL, "by_price": LEVEL**2}, ["price"], "SurpriseWarning", ""),
        ({"price": LEVEL, "by_price": LEVEL**2}, ["by_price"], "SurpriseWarning", ""),
        ({"price": LEVEL, "made": LEVEL**2}, [], "ModelError", ""),
        ({"price": SHUFFLED, "made": np.sin(SHUFFLED)}, [], "SurpriseWarning", ""),
        ({"price": SHUFFLED, "made": np.sin(SHUFFLED)}, ["price"], "", ""),
        ({"price": EVEN, "made": ROW}, [], "", ""),
        ({"price": AGE, "s": LEVEL, "made": AGE * (LEVEL == 2)}, ["s"], "ModelError", "and 's'."),
        ({"price": AGE, "s": LEVEL, "made": AGE * (LEVEL == 2)}, [], "", ""),
        ({"price": LEVEL, "s": ROW % 3, "made": LEVEL * (ROW % 3)}, [], "ModelError", "and 's'."),
        ({"price": LEVEL, "s": ROW % 3, "made": LEVEL * (ROW % 3)}, ["made"], "", ""),
    ],
    ids=range(11),
)
def test_labels_take_no_part_in_arithmetic(columns, labelled, of_column, of_datum):
    arm, name = cautions._ArmColumn("price", columns, set(labelled), []), [*columns][-1]
    assert objection(cautions._check_column, name, arm).partition(":")[0] == of_column
    warning = objection(cautions._check_datum, name, arm)
    assert warning.startswith("Surprise") and of_datum in warning if of_datum else not warning


def test_each_context_that_is_not_named_is_checked_against_each_arm_column():
    with pm.Model() as model:
        mean = pm.Data("mix", np.c_[Y, EVEN]).sum(axis=1) + pm.Data("price", UNEVEN)
        mean += pm.Data("sq", UNEVEN**2) + pm.Data("root", UNEVEN**0.5) + pm.Data("age", AGE)
        pm.Normal("y", pm.Normal("b") * mean, observed=Y)

    def declared(*named):
        arms = {"mix": np.eye(2), "price": [1.0, 2.0]}
        return problem_of(model, arms, context=dict.fromkeys(named))

    assert "'root' is a context" in objection(declared)
    assert "'sq' is a context" in objection(declared, "root")
    assert not objection(declared, "root", "sq")


@pytest.mark.parametrize(
    ("column", "observed", "expected"),
    [
        ([3, 1, np.nan, 2], [2, np.nan, 3, 1], True),
        ([1, 1, 2], [1, 2, 2], False),
        ([3, 1, 2], [3, 3], True),
        ([3, 1, 2], [3, 2.5], False),
        ([3, 1], [3, 1, 2], False),
        ([np.nan], [1], False),
    ],
    ids=range(6),
)
def test_what_is_observed_may_be_some_of_a_column_in_any_order(column, observed, expected):
    assert cautions._has_values(np.array(column), np.array(observed)) == expected


def test_other_units_are_warned_of_for_each_variable_that_a_pull_gives():
    with pm.Model("inner") as model:
        pm.Normal("aside", observed=EVEN)
        dose = pm.Normal("dose", observed=np.log(UNEVEN))
        pm.Normal("y", pm.Normal("b") * dose, observed=np.log(AGE))
    problem = problem_of(model, {"dose": [1.0, 2.0]})

    def found(**data):
        return objection(cautions.warn_of_other_units, problem, Frame.of(data))

    assert not found(aside=AGE, y=np.log(AGE)) and not found(y=SHOP)
    assert "'y' observes log(y)," in found(dose=np.log(UNEVEN), y=AGE)
    assert "'dose' observes log(dose)," in found(dose=UNEVEN)
    with pm.Model() as model:
        pm.Normal("a", pm.Normal("m"), observed=Y), pm.Normal("b", pm.Normal("n"), observed=2 * Y)
    problem = problem_of(model, ["a", "b"], outcome=None)
    assert "'b' observes 2 * b," in found(a=Y, b=Y)
