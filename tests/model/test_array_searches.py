"""The searches behind plain arrays, each at the edge between what it takes and what it does not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

from pymc_arc.errors import ModelError
from pymc_arc.model.arrays import derived
from pymc_arc.model.arrays.formulas import formula_of, is_in_span, is_line
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.lookups import Lookup, is_function_of
from pymc_arc.model.arrays.search import FrameSearch
from pymc_arc.model.arrays.timelines import (
    Timeline,
    counts_rows,
    dates_of,
    is_evenly_spaced,
    is_monotone,
)
from pymc_arc.model.inputs import Levels

RNG = np.random.default_rng(0)
X, A, B = RNG.uniform(0.1, 0.9, 30), RNG.uniform(1, 3, 200), RNG.uniform(2, 7, 200)

# Formulas

CURVES = {
    "-2 * x + 3": lambda x: 3 - 2 * x,
    "log(x)": np.log,
    "log1p(x) - 4": lambda x: np.log1p(x) - 4,
    "0.5 * exp(x) - 2": lambda x: np.exp(x) / 2 - 2,
    "cbrt(x) + 10": lambda x: np.cbrt(x) + 10,
    "3 * logit(x) + 1": lambda x: 3 * logit(x) + 1,
    "x ** 6 + 1": lambda x: x**6 + 1,
    "x ** -2 - 1": lambda x: x**-2 - 1,
    "x ** -0.5 + 2": lambda x: x**-0.5 + 2,
    "x ** 1.5 + 2": lambda x: x**1.5 + 2,
    "7 * x ** -1.3": lambda x: 7 * x**-1.3,
    "-3 * (x - 0.3) ** 2 + 5": lambda x: 5 - 3 * (x - 0.3) ** 2,
    "2 * (x - 0.7) ** 3 - 1": lambda x: 2 * (x - 0.7) ** 3 - 1,
    f"(x - {X.mean():.4g}) ** 5": lambda x: (x - X.mean()) ** 5,
}


@pytest.mark.parametrize("words", CURVES)
def test_a_formula_is_spelt_and_holds_outside_its_rows(words):
    curve, new = CURVES[words], np.array([0.02, 0.97])
    for column in X, np.r_[np.nan, X]:
        formula = formula_of(curve(column), column)
        assert formula.spelt("x") == words
        assert_allclose(formula(new), curve(new), rtol=1e-8)


def test_one_row_that_is_a_little_off_leaves_no_formula():
    off = np.arange(30) == 7
    assert formula_of(np.log(X) + 1e-7 * off, X) is None
    assert formula_of(1e9 + X + 1e-2 * off, X) is None
    assert formula_of(np.where(off, np.nan, X), X) is None
    assert formula_of(X, np.where(off, np.nan, X)) is None
    assert formula_of(np.where(off, np.inf, X), X) is None
    assert formula_of(np.minimum(X, np.sort(X)[-2]), X) is None


def test_rounding_of_either_array_to_32_bits_is_allowed_for():
    assert formula_of(np.log(A), A.astype("float32")).words == "log({})"
    assert formula_of(np.log(A).astype("float32"), A).words == "log({})"


def test_a_formula_of_a_column_with_zero_and_both_signs():
    column = np.r_[0, X - 0.4]
    assert_allclose(formula_of(2 * abs(column), column)([-3, 4]), [6, 8])
    assert_allclose(formula_of(np.r_[0, X] ** 0.37, np.r_[0, X])([5]), 5**0.37)


def test_a_formula_needs_more_distinct_values_than_it_fits_numbers():
    two, three, four = (np.tile([1.0, 2.0, 4.5, 7.0][:n], 5) for n in (2, 3, 4))
    assert formula_of(2 * two, two) is None
    assert formula_of(np.log(three), three).words == "log({})"
    assert formula_of(three**0.37, three) is None
    assert formula_of(four**0.37, four).words == "{} ** 0.37"
    assert formula_of((three - 1.7) ** 2, three) is None
    assert formula_of((four - 1.7) ** 2, four).words == "({} - 1.7) ** 2"


def test_a_span_is_judged_in_every_finite_row_and_in_any_units():
    values, off = 5 + 2 * A - B, np.arange(200) == 3
    assert is_in_span(1e-9 * values, 1e9 * A, B) and not is_in_span(1e-9 * values, A)
    assert is_in_span(np.where(off, np.nan, values), A, B)
    assert not is_in_span(values + 1e-3 * off, A, B)
    assert is_line(3 * A[:3], A[:3]) and not is_line(3 * A[:2], A[:2])


# Look-ups


def test_a_look_up_gives_the_row_of_each_value():
    column = np.array([7, 2, 7, 9, 2, 4])
    lookup = Lookup.of("x", column, np.c_[column**2, -column])
    assert_array_equal(lookup.at({"x": np.array([9, 2 + 1e-9, 7 - 1e-9])})[:, 0], [81, 4, 49])


@pytest.mark.parametrize("sizes", [(2, 2, 2), (2, 3, 4), (1, 2, 5), (3, 4, 2, 1, 2), (6, 3, 3, 2)])
@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("times", [1, 2])
def test_repeats_are_evidence_if_they_would_agree_once_in_a_thousand(sizes, levels, times):
    sizes = times * sizes
    column = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    values = column % levels
    shares = [np.mean(values == x) for x in range(levels)]
    chance = np.prod([sum(p**n for p in shares) for n in sizes])
    assert is_function_of(values, column, is_ordered=False) == (chance < 1e-3)


def test_a_look_up_must_hold_in_every_row_and_column():
    column = np.tile([3, 1, 8, 5], 10)
    values = np.c_[1e6 * np.sin(column), 1e-6 * np.cos(column)]
    assert is_function_of(values, column, is_ordered=False)
    values[-1, 1] *= 0.999
    assert not is_function_of(values, column, is_ordered=False)


def test_smoothness_is_evidence_along_numbers_and_allows_a_kink_but_no_spike():
    middle = np.sort(A)[100] == A
    assert is_function_of(1e6 * np.sin(3 * A), A, is_ordered=True)
    assert not is_function_of(np.sin(3 * A), A, is_ordered=False)
    assert is_function_of(abs(A - 2), A, is_ordered=True)
    assert not is_function_of(A + 0.5 * middle, A, is_ordered=True)
    assert not is_function_of(np.c_[A, A + 0.5 * middle], A, is_ordered=True)
    even = np.linspace(0, 1, 200)
    assert not is_function_of(even + 0.001 * B, even, is_ordered=True)
    assert is_function_of(X[:12] ** 3 - X[:12], X[:12], is_ordered=True)
    assert not is_function_of(X[:11] ** 3 - X[:11], X[:11], is_ordered=True)


# The frame


def names(matches):
    return [x.name for x in matches]


def test_an_array_may_have_the_rows_of_a_level_or_the_complete_ones():
    row = np.arange(30)
    shop = np.repeat(list("zab"), [5, 11, 14])
    age, size = np.where(row < 2, np.nan, A[:30]), np.where(row > 26, np.nan, B[:30])
    search = FrameSearch(Frame.of({"x": X, "age": age, "size": size, "shop": shop}))
    for rows in shop == "a", shop != "a", shop != "b", row >= 2, row <= 26, (row >= 2) & (row < 27):
        [match] = search.columns(X[rows])
        assert match.name == "x" and np.array_equal(match.column, X[rows])
    assert not search.columns(X[:11])


def test_codes_must_tell_labels_apart_and_a_flag_must_be_of_one_label():
    shop = np.array(list("zabazbba"))
    search = FrameSearch(Frame.of({"shop": shop, "id": list("stuvwxyz")}))
    codes = np.array([4, 0, 2, 0, 4, 2, 2, 0])
    assert names(search.columns(codes)) == ["shop"]
    for wrong in codes - 1, codes / 1, codes // 4, np.r_[codes[:-1], 2], np.arange(8):
        assert not search.columns(wrong)
    assert names(search.formulas(1.0 * (shop == "b"))) == ["shop"]
    for wrong in shop != "b", np.arange(8) == 2, 2 * (shop == "b"):
        assert not search.formulas(1.0 * wrong)


def test_a_column_that_equals_an_array_comes_before_labels_that_it_codes():
    codes = np.array([1, 0, 2, 0, 1, 2])
    search = FrameSearch(Frame.of({"shop": np.array(list("abc"))[codes], "code": codes}))
    assert names(search.columns(codes)) == ["code"]


def test_a_function_reads_what_it_needs_and_is_nan_only_where_it_fails():
    def rate(rows):
        return np.array([5.0, 7.0, 11.0])[rows.day] * rows.x

    function = Frame.of({"a": A[:30], "day": np.arange(30) % 3, "x": X, "f": rate}).functions["f"]
    assert function.reads == {"day", "x"}
    found = function.or_nan({"day": np.array([2, 9, 0]), "x": np.array([1.0, 2.0, 3.0])})
    assert_allclose(found, [11, np.nan, 15])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_function_that_needs_other_rows_only_at_its_extreme_is_refused(sign):
    def largest(rows):
        return sign * (rows.a > rows.a.quantile(0.999))

    column = np.r_[A[:5], 9.0, A[5:]]
    with pytest.raises(ModelError, match="one row alone"):
        Frame.of({"a": column, "f": largest})


def test_a_function_still_gets_the_columns_values_where_an_index_replaces_it():
    frame = Frame.of({"shop": np.array([50, 20, 50, 70]), "f": lambda rows: rows.shop / 10})
    levels = Levels([1, 2, 3, 400], positions=False, shown=True)
    indexed = frame.with_index("shop", np.array([2, 0, 2, 1]), levels)
    assert_allclose(indexed.functions["f"].call({"shop": np.array([1, 2, 3, 0])}), [7, 5, 40, 2])


# Columns that were made from an arm column


def test_a_short_name_counts_only_as_a_word():
    assert derived.is_named_after("LogPrice", "price") and derived.is_named_after("logage", "age")
    assert derived.is_named_after("t_2", "t") and not derived.is_named_after("heat", "at")
    assert not derived.is_named_after("price", "logprice")


def test_a_formula_is_sure_by_its_name_or_by_six_uneven_values():
    def is_sure(name, price, curve=np.square):
        return derived.sure_formula(name, curve(price), "price", price) is not None

    even = np.arange(1.0, 13.0)
    shuffled = even[np.arange(12) * 5 % 12]
    assert is_sure("made", np.tile(A[:6], 3)) and not is_sure("made", np.tile(A[:5], 3))
    assert is_sure("made", np.sort(A)) and is_sure("made", shuffled)
    assert not is_sure("made", even) and not is_sure("made", 2**shuffled, np.log)
    assert is_sure("price_sq", even[:3]) and not is_sure("price_sq", even, np.sin)


def partner(name, contexts=(), **columns):
    return derived.partner(name, "price", {key: [x] for key, x in columns.items()}, contexts)


@pytest.mark.parametrize("made", [A * B, A / B, B / A, A + B, (A - 2) * (B - 4)], ids=range(5))
def test_the_column_that_was_made_is_the_later_or_the_one_named_after_its_parts(made):
    assert partner("made", price=A, noise=A[::-1], age=B, made=made) == "age"
    assert partner("made", price=A, made=made, age=B) is None
    assert partner("by_price", price=A, by_price=made, age=B) == "age"
    assert partner("by_age", price=A, by_age=made, age=B) == "age"
    assert partner("age", price=A, by_age=made, age=B) is None
    assert partner("made", price=A, age=B, made=made + (np.arange(200) == 1)) is None


def test_what_is_not_made_of_two_columns():
    assert partner("made", ["age"], price=A, made=A * B, age=B) == "age"
    assert partner("made", ["age"], price=A, made=A / B, age=B) is None
    assert partner("made", price=A, age=B, made=2 * A) is None
    assert partner("made", price=A, age=B, made=2 * B) is None
    on, old = 1.0 * (A > 2), 1.0 * (B > 4)  # Any function of two flags is a line in their product.
    assert partner("made", price=on, age=old, made=np.maximum(on, old)) is None
    assert partner("made", price=on, age=old, made=on * old) == "age"


# Time


def test_time_is_told_by_the_dates_and_each_of_their_parts():
    steps = np.random.default_rng(1).permutation(60)
    dates = pd.Timestamp("2023-05-03") + pd.to_timedelta(7 * steps**2 + 100 * steps, "h")
    timeline = Timeline.of_dates("dates", dates.to_numpy())
    months = (dates.year - 2023) * 12 + dates.month
    for trend in 7 * steps**2 + 100 * steps, steps, months, dates.day_of_week, dates.hour:
        assert timeline.is_trend(3 - np.asarray(trend) / 2)
    assert not timeline.is_trend(np.arange(60))
    assert timeline.orders(-np.sqrt(steps)) and timeline.orders(steps // 10 % 2)
    assert not timeline.orders(np.arange(60) // 10 % 2)
    weekend = np.asarray(dates.day_of_week > 4)
    assert timeline.may_make(weekend) and not timeline.may_make(A[:60] > 2)
    assert not Timeline.of_rows(60).may_make(weekend)


@pytest.mark.parametrize(
    ("rows", "run", "is_blocks"), [(200, 5, True), (200, 3, False), (16, 4, True), (12, 3, False)]
)
def test_blocks_change_less_than_half_as_often_as_chance_and_surely_so(rows, run, is_blocks):
    assert Timeline.of_rows(rows).orders(np.arange(rows) // run % 2) == is_blocks


def test_dates_are_local_and_are_found_in_any_level_of_the_index():
    local = pd.to_datetime([None, "2024-03-01 23:00", None, "2024-03-05 01:00"])
    index = pd.MultiIndex.from_arrays([list("abcd"), local.tz_localize("Asia/Tokyo")])
    data = {"x": pd.Series(X[:4], index), "code": ["2024-01", "2024", "2025", "2026"]}
    [(words, dates)] = dates_of(data)
    assert "level 1" in words
    assert_array_equal(dates, local[[1, 1, 1, 3]])


def test_counts_steps_and_monotony():
    row = np.arange(9)
    assert counts_rows(row / 7) and counts_rows(3 * (row + 1))
    assert not any(map(counts_rows, [row + 2, -row, row**2, np.minimum(row, 7)]))
    assert is_evenly_spaced(np.array([5, 1, 3, 3, 7])) and not is_evenly_spaced(np.array([1, 3, 6]))
    assert is_monotone(row // 2) and is_monotone(-(row // 2)) and not is_monotone(row % 8)
