"""Labels, cells and frames are read as they were meant, and a refusal gives the right cause."""

import pickle

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model import fits, frames, observations, values
from pymc_arc.model.arms import Arms, ArmsByInputs, table_columns
from pymc_arc.model.declaration import as_table
from pymc_arc.model.inputs import Field, Input, Levels, first_cell, flat_spans, is_among
from pymc_arc.model.observations import OFF_TABLE, GuardedContext, Population, Rows, RunContexts
from pymc_arc.model.origin import Origin, are_equal, per_row_constants
from pymc_arc.model.serial import windows_before

SHOWN = Levels(["mid", "low", "top"], positions=False, shown=True)


def item(name="x", shape=(), levels=None, whole=False):
    return Input(Field(name, shape, levels), rowwise=True, whole=whole, signed=False)


# Values


def test_numpy_labels_become_the_python_values_that_they_equal():
    given = [np.int32(3), np.float32(0.5), np.str_("a"), np.True_, np.datetime64("2020-01", "ns")]
    plain = [3, 0.5, "a", True, pd.Timestamp("2020-01-01")]
    assert [(type(x), x) for x in map(values.plain_label, given)] == [(type(x), x) for x in plain]


def test_folding_drops_case_spaces_marks_and_unicode_form_and_nothing_else():
    for name in "Unit Price", "\ufeffunitprice", " unit\tprice\n", "ｕnitprice":
        assert values.folded(name) == "unitprice"
    assert values.folded("Straße_1") == "strasse_1"
    assert values.folded("cafe\u0301") == "caf\u00e9"


def test_a_listing_has_twelve_labels_and_says_if_there_are_more():
    twelve = ", ".join(map(str, range(12)))
    assert values.listing(range(12)) == twelve
    assert values.listing(range(13)) == f"{twelve}, ..."


@pytest.mark.parametrize(
    ("given", "known", "expected"),
    [
        ("2", ["a", 2], "Did you mean 2? One is text"),
        (2, [1, "2"], "Did you mean '2'? One is text"),
        ("B ", ["a", "b"], "Did you mean 'b'? They differ only"),
        ("c", ["a", "b"], "The levels are: 'a', 'b'."),
        ("c", [], "There are no levels."),
    ],
)
def test_a_suggestion_names_the_near_label_and_how_it_differs(given, known, expected):
    assert values.suggestion(given, known, "levels").startswith(expected)


def test_a_row_is_named_by_its_position_too_where_that_differs():
    rows = np.array([2, 1, 0])
    assert [values.at_row(rows, i) for i in (0, 1)] == ["Row 2 (position 0): ", "Row 1: "]
    assert values.at_row(None, 1) == ""


@pytest.mark.parametrize(
    ("cell", "shape", "message"),
    [
        ("1", (), "is text: '1'"),
        (b"1", (), "is text"),
        (1j, (), "is a complex"),
        ([1, "2"], (2,), "is text: '2'"),
        ([[1], [2, 3]], (2, 2), "is ragged"),
        ([1, 2], (), "be a single number"),
        (1, (2,), r"have shape \(2,\), but has shape \(\)"),
        ([[1, 2, 3], [4, 5, 6]], (3, 2), r"have shape \(3, 2\)"),
    ],
)
def test_a_cell_is_never_converted_spread_or_reshaped(cell, shape, message):
    with pytest.raises(ValueError, match=message):
        values.as_numbers(cell, "x", shape)


def test_columns_of_any_kind_give_floats_of_the_shape_that_is_asked_for():
    def read(column, shape=()):
        return values.as_numbers(column, "x", shape, range(2))

    assert_array_equal(read([10**400, pd.NaT]), [np.inf, np.nan])
    assert read(np.array([3, 4]), (1,)).tolist() == [[3], [4]]
    assert read(pd.DataFrame({"b": [1, 2], "a": [3, 4]}), (2,)).tolist() == [[1, 3], [2, 4]]
    assert read(np.array([True, False])).dtype == float
    for wrong in np.ones((2, 3)), np.array(["1", "2"]), pd.Series(["1", "2"]):
        with pytest.raises(ValueError, match="Row 0"):
            read(wrong)


def test_a_flag_a_bound_and_a_seed_are_checked_and_made_plain():
    assert values.flag(np.True_, "f") is True and values.flag(False, "f") is False
    for wrong in 1, 0, None, "True":
        with pytest.raises(ValueError, match="True or False"):
            values.flag(wrong, "f")
    for closed, interval in (True, r"\[2, 5\]"), (False, r"\(2, 5\)"):
        with pytest.raises(ValueError, match=interval):
            values.real_number(1, "p", 2, 5, closed)
    with pytest.raises(ValueError, match="must be a number"):
        values.real_number(np.inf, "p", 0, np.inf, closed=True)
    assert type(values.whole_number(np.float64(3), "n")) is int
    with pytest.raises(ValueError, match="0 or more"):
        values.generator(-1)
    rng = np.random.default_rng(0)
    seeds = [values.new_seed(rng) for _ in range(50)]
    assert all(type(x) is int and float(x) == x for x in seeds) and max(seeds) > 2**50


# Frames


def test_foreign_frames_keep_their_gaps_text_and_flags():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"n": [2, None], "t": ["b", None], "f": [None, True]})
    for given in frame, frame.lazy():
        found = frames.in_pandas(given)
        assert list(found) == ["n", "t", "f"]
        assert found.isna().to_numpy().tolist() == [[0, 0, 1], [1, 1, 0]]
        assert [found.n[0], found.t[0], found.f[1]] == [2, "b", True]
    assert type(as_table(frame)) is dict and as_table(found) is found
    assert isinstance(as_table(frame["n"]), pd.Series) and frames.in_pandas(3) == 3
    assert table_columns({"n": frame["t"]}).columns["n"][0] == "b"


def test_a_row_a_list_of_rows_and_a_frame_within_a_column_are_frames():
    assert frames.as_frame({"a": 1, "b": "x"}).to_dict("list") == {"a": [1], "b": ["x"]}
    rows = {"a": 1, "b": 2}, {"b": 4, "a": 3}
    assert frames.as_frame(rows).to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    assert [dict(x) for x in frames.as_frame({"x": pd.DataFrame([*rows])})["x"]] == [*rows]
    assert len(frames.as_frame({})) == len(frames.as_frame([])) == 0
    aligned = frames.as_frame({"a": pd.Series([1, 2]), "b": pd.Series([20, 10], index=[1, 0])})
    assert (aligned.b == 10 * aligned.a).all()
    for wrong in [rows[0], [3, 4]], np.ones((2, 2)):
        with pytest.raises(ValueError, match="Expected a DataFrame"):
            frames.as_frame(wrong)


@pytest.mark.parametrize(
    ("frame", "ending"),
    [
        (pd.DataFrame(), ". It has no columns."),
        (pd.DataFrame({"a": [1], "b,c": [2]}), ". Its columns are: 'a', 'b,c'."),
        (pd.DataFrame({"a": [1]}), ". Its columns are: 'a'."),
        (pd.DataFrame(columns=["a", "Y "]), "'Y ', which differs in case or spaces). Its"),
        (pd.DataFrame(columns=["a", "Y", "b"]).set_index(["a", "Y"]), "'y' is its index"),
        (pd.DataFrame(columns=["a", 'b;"Y"']), "sep=';'"),
        (pd.DataFrame(columns=["a|b"]), "sep='|'"),
        (pd.DataFrame({"a": ["t", "u", "v"], "b": ["", "", "w\tY"]}, [7, 8, 9]), "in row 2,"),
    ],
)
def test_a_missing_column_is_given_only_the_cause_that_fits(frame, ending):
    found = frames.why_missing("y", frame)
    assert found == ending if ending.startswith(".") else ending in found


def test_similar_names_share_whole_words_in_any_order_case_or_number():
    assert frames.are_similar("shop_visits", "VisitOfShop")
    assert frames.are_similar("Is Weekend", "isweekend")
    assert frames.are_similar("s", "s_total") and not frames.are_similar("age", "average")
    assert not frames.are_similar("price", "pride_") and frames.are_similar("price", "pride")


# Arms


def test_a_tuple_is_one_label_only_if_an_arm_has_it():
    arms = Arms([("a", "b"), "a", "b", np.int64(7)], {})
    given = [("a", "b"), ("b", "a"), ["a", "b"], "ab", 7]
    assert [*map(arms.listed, given)] == [[("a", "b")], ["b", "a"], ["a", "b"], ["ab"], [7]]
    assert arms.index("page").tolist() == arms.labels and type(arms.labels[-1]) is int
    with pytest.raises(ValueError, match="no arm '7'. Did you mean 7"):
        arms.position("7")
    with pytest.raises(ValueError, match=r"no arm \['a'\]"):
        arms.position(["a"])


def test_only_a_grids_index_has_levels():
    labels = [("b", 2), ("a", 1)]
    grid = Arms(labels, {}, grid=["tint", "size"]).index("arm")
    assert grid.names == ["tint", "size"] and grid.tolist() == labels
    assert Arms(labels, {}).index("page").names == ["page"]


@pytest.mark.parametrize(
    ("labels", "reveals", "message"),
    [
        ([], None, "no arms"),
        (["a", "b", "c", "b"], None, "label 'b' names two"),
        (["a", "b"], ["a"], "must map a label"),
        (["a", "b"], {"a": ["b", "z"]}, "In `reveals`: There is no arm 'z'"),
        (["a", "b"], {"z": ["b"]}, "In `reveals`: There is no arm 'z'"),
    ],
)
def test_bad_labels_are_refused(labels, reveals, message):
    with pytest.raises(arc.ModelError, match=message):
        Arms(labels, {}, reveals)


def test_a_float_is_warned_of_only_where_another_arm_has_it_as_a_lone_input():
    table = {
        "mix": np.eye(4),
        "dose": np.array([5.0, 6, 7, 3]),
        "price": np.array([2.0, 3.5, 9, 3]),
    }
    arms = Arms(range(4), table)
    assert [arms.position(x) for x in (0.0, 1.0, 2, 3.0)] == [0, 1, 2, 3]
    assert Arms([0.5, 1.5, 2.0, 4.0], table).position(2.0) == 2
    with pytest.warns(arc.SurpriseWarning, match="arm 2, whose 'price' is 9"):
        assert arms.position(2.0) == 2


def test_arms_with_no_names_are_labelled_by_each_of_their_inputs():
    columns = [item("dose"), item("kind", levels=SHOWN, whole=True), item("mix", (2,))]
    arms = ArmsByInputs(
        columns, [np.array([0.5, 2]), np.array([2.0, 0]), np.array([[1, 2], [3, 4]])]
    )
    assert arms.labels == [(0.5, "top", (1, 2)), (2, "mid", (3, 4))] == arms.index("arm").tolist()
    assert arms.index("arm").names == ["dose", "kind", "mix"]
    assert arms.position((2, "mid", (3, 4))) == 1 and arms.count == 2
    assert arms.pulled.tolist() == arms.seen.tolist() == [0, 1]


def test_a_frame_labels_arms_by_its_index_and_a_dict_from_zero():
    frame = pd.DataFrame({"b": [1, 2], "a": [3, 4]}, index=["z", "y"])
    assert table_columns(frame).labels == ["z", "y"] and [*table_columns(frame).columns] == [*"ba"]
    assert table_columns(dict(frame)).labels == [0, 1]
    for wrong, message in [
        (frame[["a", "b", "a"]], "same name"),
        (frame[[]], "at least one pm.Data"),
        ({}, "at least one pm.Data"),
        ({"a": [1, 2], "b": [1, 2, 3]}, "one entry per arm"),
        ({"a": 1}, "one entry per arm"),
        ({"a": np.array(1)}, "one entry per arm"),
    ]:
        with pytest.raises(arc.ModelError, match=message):
            table_columns(wrong)


# Inputs


def test_levels_are_read_within_vectors_and_an_unknown_one_names_its_row():
    assert SHOWN.encode([["top", "mid"], np.array(["low", "top"])], "x", "pq") == [[2, 0], [1, 2]]
    assert SHOWN.encode(np.str_("low"), "x", None) == 1
    mixed = SHOWN._replace(positions=True).encode([2, "low", np.False_], "x", "pqr")
    assert_array_equal(mixed, [2, 1, 0])
    assert SHOWN.decode(np.array([[2, np.nan], [0, 1]])).tolist() == [["top", None], ["mid", "low"]]
    for wrong in "Top", 1:
        with pytest.raises(ValueError, match=r"Row 'q' \(position 1\): 'x' has no level"):
            SHOWN.encode(["mid", wrong], "x", "pq")


def test_entries_that_are_numbered_by_default_keep_their_order():
    field = Field("x", (3,), entries=[2, 0, 1])
    assert field.numbers(pd.Series([5, 6, 7])).tolist() == [[5, 6, 7]]
    assert field.numbers(pd.Series([5, 6, 7], index=[1, 2, 0])).tolist() == [[6, 7, 5]]
    with pytest.raises(ValueError, match="each of them once"):
        field.numbers(pd.Series([5, 6, 7, 8], index=[1, 2, 0, 0]))


def test_one_number_stands_for_a_whole_grid_and_only_an_unused_input_is_called_so():
    field = Field("n", (2, 3), arm_axes=2)
    assert_array_equal(field.numbers([4, 7], range(2)), [np.full((2, 3), n) for n in (4, 7)])
    with pytest.raises(ValueError, match="^'n' must have shape"):
        field.numbers([1, 2])
    with pytest.raises(ValueError, match="leave it out of `context`. 'n' must have shape"):
        field._replace(unused=True).numbers([1, 2])


def test_a_column_has_labels_or_whole_numbers_unless_one_is_missing():
    codes, hidden = np.array([2.0, 0]), Field("x", (), SHOWN._replace(shown=False))
    assert Field("x", (), SHOWN).column(codes, "int64").tolist() == ["top", "mid"]
    assert hidden.column(codes, "int64").dtype == "int64"
    assert_array_equal(hidden.column(np.array([2, np.nan]), "int64"), [2, np.nan])
    assert Field("x", (), Levels([5, 6, 7], False, True)).column(codes, "int64").dtype == "int64"
    vectors = Field("x", (2,)).column(np.array([[1.0, 2], [3, 4]]), "int64")
    assert [x.tolist() for x in vectors] == [[1, 2], [3, 4]]


def test_a_value_is_presented_in_its_own_type_and_as_a_new_array():
    shown = [x.present(np.array(2.0)) for x in (item(), item(whole=True), item(levels=SHOWN))]
    assert [(x, type(x)) for x in shown] == [(2, float), (2, int), ("top", str)]
    assert item(levels=SHOWN._replace(shown=False), whole=True).present(np.array(2.0)) == 2
    value = np.array([[1.0, 2], [3, 4]])
    assert not np.shares_memory(item(shape=(2, 2)).present(value), value)
    assert item(shape=(2, 2), whole=True).present(value).dtype == "int64"
    assert item(shape=(2, 2)).as_label(value) == ((1, 2), (3, 4))
    assert item(shape=(1,)).as_label(np.array([2.5])) == 2.5


def test_levels_of_which_any_is_text_are_their_positions_in_a_reward():
    symbol = pt.lvector()
    assert item(levels=Levels([5, "none"], False, True)).as_given(symbol) is symbol
    numbers = item(levels=Levels([5, 0.5], False, True)).as_given(symbol)
    assert evaluate(numbers, given={symbol: np.array([1, 0])})[0].tolist() == [0.5, 5]


def test_an_input_that_is_known_only_at_some_values_takes_no_other():
    known = item()._replace(seen=np.array([-1.5, 0.5, 4]))
    assert known.parse([4, -1.5], range(2)).tolist() == [4, -1.5]
    for wrong, message in (2.0, "must be a value that `data` has.*got 2"), (None, "is missing"):
        with pytest.raises(ValueError, match=f"Row 1: 'x' {message}"):
            known.parse([4, wrong, 0.5], range(3))
    assert is_among(np.array([0, 1e-12]), np.array([5e-13, 1e-12])).tolist() == [False, True]


def test_inputs_lie_end_to_end_and_a_first_cell_is_a_row():
    spans = flat_spans([item(shape=(2, 3)), item(), item(shape=(2,))])
    assert spans == [slice(0, 6), slice(6, 7), slice(7, 9)]
    assert first_cell(pd.DataFrame({"a": [1, 2], "b": [3, 4]}), "pq").tolist() == [1, 3]
    assert first_cell([], ()) is None and first_cell([1, 2], None) == [1, 2]


# Contexts and rows


def test_contexts_are_stacked_with_any_runs_first():
    runs = np.arange(6.0).reshape(3, 2)
    assert observations.as_stack(RunContexts(runs)).tolist() == [[[0, 1]], [[2, 3]], [[4, 5]]]
    assert observations.as_stack((0.0, 2.0)).tolist() == [[0, 2]]
    assert observations.as_stack(()) is None and observations.as_contexts(None) == [()]
    assert observations.as_contexts(runs) == [(0, 1), (2, 3), (4, 5)]
    one = Population.of_one((1.0, 2.0))
    assert one.is_one and one.contexts == [(1, 2)] and one.shares.tolist() == [1]
    assert not Population([(1.0,), (2.0,)], np.array([0.7, 0.3])).is_one


def test_a_window_ends_a_context_which_keeps_its_guardrails_inputs():
    guarded = pickle.loads(pickle.dumps(GuardedContext((1.0, 2.0, 3.0, 0.0, 0.0), {"cap": 4})))
    filled = observations.with_window(guarded, (7.0, 8.0))
    assert filled == (1, 2, 3, 7, 8) and filled.inputs == {"cap": 4}
    assert observations.with_window((1.0, 2.0), ()) == (1, 2)
    assert GuardedContext((), {}).inputs == {}
    windows = windows_before(np.array([1, 2, 3]), np.array([4, 5]))
    assert windows.tolist() == [[1, 2, 3], [2, 3, 4], [3, 4, 5]]


def test_one_pull_is_a_row_of_an_arm_or_of_inputs():
    of_arm, of_inputs = (Rows.of_one(x, (0.5, 2), 3.5) for x in (2, (7.0, 8.0)))
    assert of_arm.arm.tolist() == [2] and of_arm.inputs is None
    assert of_inputs.arm.tolist() == [OFF_TABLE] and of_inputs.inputs.tolist() == [[7, 8]]
    assert [*of_arm.values[0], *of_arm.weight, of_arm.first_context] == [3.5, 1, (0.5, 2)]


def test_rows_are_taken_in_every_field_and_two_equal_ones_with_gaps_are_merged():
    arm, context, y, weight, pull, inputs, sides = np.arange(21).reshape(7, 3)
    rows = Rows(arm, context[:, None], (y, -y), weight, pull, inputs[:, None], sides[:, None])
    taken = rows.take([2, 0])
    for found, whole in zip(taken, rows):
        assert_array_equal(np.squeeze(found), np.squeeze(whole)[..., [2, 0]])
    assert taken.first_context == (5,)
    twice = rows._replace(values=(np.full((3, 2), np.nan),)).take([1, 1]).merged()
    assert twice.arm.tolist() == [1] and twice.weight.tolist() == [20]
    first, group = observations.distinct(
        np.array([[1, 2], [1, 3], [1, 2], [1, 2]]), np.r_[0, 0, 0, 1]
    )
    assert sorted(first) == [0, 1, 3] and first[group].tolist() == [0, 1, 0, 3]


# Origins and fits


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_arrays_are_equal_up_to_32_bits_in_any_unit(unit):
    x = unit * np.array([0.1, 0, -7.3, np.inf, np.nan, 2])
    assert are_equal(x.astype("float32"), x) and are_equal(x[:, None], x)
    assert are_equal(x + unit * 1e-13, x)
    assert not are_equal(x * [1 + 1e-5, 1, 1, 1, 1, 1], x) and not are_equal(x + unit * 1e-9, x)
    assert not are_equal(x.reshape(2, 3), x) and not are_equal(np.c_[x, x], x)


def test_per_row_constants_are_those_of_a_length_of_rows_in_a_fixed_order():
    a, b, wide = (pt.constant(np.array(x)) for x in ([2, 1, 3], [1, 5, 4], np.ones((3, 2))))
    held, other = (pytensor.shared(np.array([x, 0, 0])) for x in (9, 8))
    graphs = [wide, a * b + held + other, pt.constant([4, 5]), pt.constant([7])]
    for order in 1, -1:
        assert per_row_constants(graphs[::order], {1, 3}, [held]) == [b, a, held, wide]


def test_an_origin_with_inputs_leaves_the_first_as_it_was():
    first = Origin()
    second = first.with_inputs(["price"], ["day", "heat"])
    assert (second.arms, second.context, first.arms) == (["price"], ["day", "heat"], [])


def test_a_group_is_found_in_any_kind_of_fit_or_is_none():
    dataset = xr.Dataset({"b": ("i", [1, 2])})
    for fit in {"posterior": dataset}, xr.DataTree.from_dict({"posterior": dataset}):
        assert fits.group(fit, "posterior").equals(dataset) and fits.group(fit, "prior") is None
    for other in None, [1], np.ones(2), {"posterior": 3}:
        assert fits.group(other, "posterior") is None


def test_coordinates_keep_odd_labels_and_turn_to_text_only_where_pymc_does():
    for labels in [1, None], [(1, 2), (3, 4)], ["a", (1, 2)], [1, 2.5]:
        for make in fits.coordinate, fits.model_coordinate:
            assert make(labels).tolist() == labels and make(labels).nlevels == 1
    assert fits.model_coordinate([1, "a"]).tolist() == ["1", "a"]
    assert fits.label_order(["a", "a", "b"], ["a", "a", "b"]) == [0, 1, 2]
    assert fits.label_order(["a", "b", "c"], ["a", "a", "b"]) is None


def test_one_chain_is_a_copy_with_numbers_where_it_has_no_coords():
    draws = np.arange(12).reshape(2, 3, 2)
    chain = fits.one_chain(draws, ["day", "arm"], {"arm": ["z", "y"]})
    assert chain.sel(chain=0, draw=1, day=2, arm="z") == draws[1, 2, 0]
    assert set(chain.coords) == set(chain.dims) and not np.shares_memory(chain.values, draws)
