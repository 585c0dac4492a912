"""Labels, names and rows reach the model's own numbers, in whatever order they are given."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.model.fits import label_order
from pymc_arc.model.frames import are_similar, as_frame
from pymc_arc.model.inputs import Field, Input, Levels, is_among, nearest
from tests.families import gaussian_posterior


def test_levels_with_codes_of_their_own_go_there_and_back():
    levels = Levels(["mid", "low", "top"], False, True, [4, 0, 2])
    coded = levels.encode(["top", None, "mid", "low"], "x", range(4))
    assert_array_equal(coded, [2, np.nan, 4, 0])
    assert levels.decode(coded).tolist() == ["top", None, "mid", "low"]


@pytest.mark.parametrize(("positions", "expected"), [(True, [2, 0, 1]), (False, [0, 1, 2])])
@pytest.mark.parametrize("column", [list, np.array])
def test_a_number_is_a_position_or_a_label_as_declared(positions, expected, column):
    levels = Levels([2, 0, 1], positions, False)
    assert_array_equal(levels.encode(column([2, 0, 1]), "x", range(3)), expected)
    item = Input(Field("x", (), levels), rowwise=True, whole=True, signed=False)
    given = item.as_given(pt.constant(np.array(expected)))
    assert_array_equal(given.eval(mode="FAST_COMPILE"), [2, 0, 1])


def test_named_entries_are_put_in_the_models_order_in_each_row():
    field = Field("x", (3,), entries=["b", "c", "a"])
    cells = [{"a": 3, "b": 1, "c": 2}, {"c": 5, "a": 6, "b": 4}]
    for column in (cells, [*map(pd.Series, cells)], pd.DataFrame(cells)):
        assert_array_equal(field.numbers(column, range(2)), [[1, 2, 3], [4, 5, 6]])
    assert_array_equal(field.numbers(cells[0]), [[1, 2, 3]])
    assert_array_equal(field.numbers({"z": 3, "y": 1, "x": 2}), [[3, 1, 2]])
    for wrong in ({"a": 1, "b": 2, "d": 3}, {"A": 1, "B": 2, "C": 3}):
        with pytest.raises(ValueError, match="Give each of them once"):
            field.numbers(wrong)


def test_the_pulled_arms_vector_stands_for_every_arms():
    field, pulled = Field("x", (2, 2), arm_axes=1), np.array([[1.0, 2], [3, 4]])
    assert_array_equal(field.numbers(pulled, range(2)), [[[1, 2], [1, 2]], [[3, 4], [3, 4]]])
    assert_array_equal(field.numbers(pulled), [pulled])


def test_a_value_is_matched_to_the_nearest_that_was_seen():
    seen, values = np.array([-3, 0, 0.1, 7.3]), np.random.default_rng(0).uniform(-5, 9, 200)
    assert_array_equal(nearest(seen, values), np.abs(values[:, None] - seen).argmin(axis=1))
    assert is_among(seen, np.r_[seen.astype("float32"), 1e-12]).all()
    assert not is_among(seen, seen + 1e-4).any()


@pytest.mark.parametrize("bad", [1.5, -1.0, np.inf, np.nan])
def test_one_bad_element_refuses_its_row(bad):
    item = Input(Field("x", (2,)), rowwise=True, whole=True, signed=False)
    with pytest.raises(ValueError, match="Row 2: 'x'"):
        item.parse(np.array([[0, 1], [2, 0], [bad, 3], [4, 4]]), range(4))
    assert_array_equal(item._replace(signed=True).parse([-1, 0]), [[-1, 0]])


def test_a_fits_labels_are_found_for_each_of_the_models():
    assert label_order(["a", "b", "c"], ["b", "c", "a"]) == [1, 2, 0]
    assert label_order(["1", "2", "3"], [3, 1, 2]) == [2, 0, 1]
    assert label_order(["a", "b", "c"], ["b", "d", "a"]) is None
    assert label_order(["a", "b", "c"], ["b", "a"]) is None


def test_columns_of_other_libraries_and_matrices_are_taken_by_position():
    polars = pytest.importorskip("polars")
    indexed = pd.Series([10, 20, 30], index=[2, 0, 1])
    frame = as_frame({"a": indexed, "b": polars.Series([1, 2, 3]), "c": np.arange(6).reshape(3, 2)})
    rows = sorted((a, b, *c) for a, b, c in frame.itertuples(index=False))
    assert rows == [(10, 1, 0, 1), (20, 2, 2, 3), (30, 3, 4, 5)]
    assert len(as_frame({"a": 1, "b": [1, 2, 3]})) == 3


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("price", "unitPrices", True),
        ("temperature", "temprature", True),
        ("unit_price", "unit_weight", False),
        ("price", "_", False),
    ],
)
def test_names_are_similar_either_way_round(a, b, expected):
    assert are_similar(a, b) == are_similar(b, a) == expected


def test_inputs_with_and_without_rows_each_reach_their_own_place():
    def mean(b, mix, dose, heat, tilt):
        return (mix @ b[:2]) * tilt[0] + b[2] * dose * heat + b[3] * tilt[1]

    rng = np.random.default_rng(0)
    mix, (heat, y) = rng.normal(size=(5, 2)), rng.normal(size=(2, 5))
    past = {"mix": mix, "dose": 0.7, "heat": heat, "tilt": np.array([1.2, -0.4])}
    with pm.Model() as model:
        data = {name: pm.Data(name, x) for name, x in past.items()}
        pm.Normal("y", mean(pm.Normal("b", shape=4), **data), observed=y)
    mixes, doses = rng.normal(size=(4, 2)), rng.normal(size=4)
    found = arc.Bandit(
        model, {"dose": doses[:3], "mix": mixes[:3]}, context={"tilt": [0.3, 2.0]}, random_seed=0
    )
    found.add_arms({"mix": mixes[3:], "dose": doses[3:]})
    arm, heats, tilts = [3, 0, 1], rng.normal(size=3), rng.normal(size=(3, 2))
    found.update_many({"tilt": tilts, "arm": arm, "heat": heats, "y": y[:3]})
    old = np.array([mean(b, **past) for b in np.eye(4)]).T
    new = np.array([mean(b, mixes[arm], doses[arm], heats, tilts.T) for b in np.eye(4)]).T
    m, _ = gaussian_posterior(np.zeros(4), np.eye(4), np.r_[old, new], np.r_[y, y[:3]], 1.0)
    assert_allclose(found.summary({"heat": -1.3})["mean"], mean(m, mixes, doses, -1.3, [0.3, 2]))
