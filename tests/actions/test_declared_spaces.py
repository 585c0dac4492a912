"""What is taken as a space, and what each kind of axis refuses or keeps to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc import limits
from pymc_arc.actions.axes import axis_of
from pymc_arc.actions.declared import DeclaredSpace, declared_arms
from pymc_arc.actions.offer import Offer
from pymc_arc.actions.space import Space
from pymc_arc.model.inputs import Field, Input, Levels
from tests.actions.test_geometry import as_set, axis, generator, mixed


def test_a_dict_is_a_space_if_any_entry_is_a_range_or_a_split():
    for other in "arm", {"x": [1, 2], "y": [3, 4]}:
        assert declared_arms(other) is other
    for free in arc.Range(0, 1), arc.Split(1):
        assert isinstance(declared_arms({"x": [1, 2], "y": free}), DeclaredSpace)
        with pytest.raises(arc.ModelError, match=f"A {type(free).__name__} needs the name"):
            declared_arms(free)
    for bad in "ab", {"a": 1}, 3.0, np.array(3.0), iter([1, 2]):
        with pytest.raises(arc.ModelError, match="'y' must be a Range, a Split or a list"):
            declared_arms({"x": arc.Range(0, 1), "y": bad})


def test_only_a_tuple_of_two_numbers_with_a_float_may_be_meant_as_a_range():
    declared_arms({"a": (0, 1), "b": [0.5, 1.5], "c": (0.5, 1.5, 2.5), "d": (0.5, "high")})
    for pair in (0, 2.5), (0.0, 2.5):
        with pytest.warns(arc.SurpriseWarning, match=r"'y' takes just.*Range\(0, 2.5\)"):
            declared_arms({"x": [1, 2], "y": pair})


def test_examples_have_each_inputs_shape_and_only_text_is_a_label():
    space = DeclaredSpace(
        {
            "range": arc.Range(3, 4),
            "plain": arc.Split(1),
            "lower": arc.Split(9, lower=[1, 2, 3]),
            "upper": arc.Split(9, upper=[5, 5, 5, 5]),
            "numbers": [[1, 2.5], [3, 4]],
            "words": pd.Series(["a", "b", "c"], [7, 8, 9]),
            "some words": np.array([[1, "a"]], object),
        }
    )
    shapes = [np.shape(x) for x in space.examples().values()]
    assert shapes == [(1,), (1, 2), (1, 3), (1, 4), (2, 2), (3,), (1, 2)]
    assert [x for x in space.examples() if space.has_labels(x)] == ["words", "some words"]


@pytest.mark.parametrize(
    ("declared", "shape", "message"),
    [
        (arc.Range(False, 2), (), "low end .* finite number"),
        (arc.Range(0, np.nan), (), "high end .* finite number"),
        (arc.Range(0, 1, step="1"), (), "step .* finite number"),
        (arc.Range(3, 2), (), r"Write it as Range\(2, 3\)"),
        (arc.Range(2, 2), (), "is empty"),
        (arc.Range(-1e308, 1e308), (), "too wide"),
        (arc.Range(5, 7, step=0), (), "step above 0 and up to 2"),
        (arc.Range(5, 7, step=2.1), (), "step above 0 and up to 2"),
        (arc.Range(0, 1, log=True), (), "must be above 0"),
        (arc.Split(1), (), "two or more"),
        (arc.Split(1), (1,), "two or more"),
        (arc.Split(1), (2, 2), "two or more"),
        (arc.Split(np.inf), (2,), "total .* finite number"),
        (arc.Split(3, lower=[1, 2]), (2,), "nothing to choose"),
        (arc.Split(3, upper=[1, 2]), (2,), "nothing to choose"),
        (arc.Split(9, lower=[2, 0, 0], upper=[1, 9, 9]), (3,), "nothing to choose"),
        (arc.Split(3, lower=[0, -np.inf]), (2,), "lower bound .* must be finite"),
        (arc.Split(3, upper=[2, 2, 2]), (2,), "In the upper bound"),
        ([], (), "no choices"),
        ([1.0, np.nan], (), "In the choices of 'x'"),
    ],
    ids=range(20),
)
def test_an_axis_with_nothing_or_nonsense_to_choose_is_refused(declared, shape, message):
    with pytest.raises(arc.ModelError, match=message):
        axis(declared, *shape)


def test_a_range_needs_an_input_that_takes_new_numbers():
    def item(positions, seen=None):
        return Input(Field("x", (), Levels(list("abc"), positions, True)), True, True, False, seen)

    steps = arc.Range(0, 2, step=1)
    assert axis_of(steps, item(True)).every().ravel().tolist() == [0, 1, 2]
    for refused in item(False), item(True, np.arange(3.0)):
        with pytest.raises(arc.ModelError, match="values that the model does not know"):
            axis_of(steps, refused)
    with pytest.raises(arc.ModelError, match="two or more real numbers"):
        axis(arc.Split(4), 2, whole=True)
    assert axis(arc.Range(0.1, 0.3, step=0.2)).size == 2  # The length rounds to under the step.


def test_a_bound_by_name_is_refused_if_one_name_is_unknown():
    split = axis(arc.Split(9, lower=pd.Series({"web": 3}), upper=5), 2, entries=["tv", "web"])
    assert split.allowed(99 * np.eye(2)).tolist() == [[5, 4], [4, 5]]
    with pytest.raises(arc.ModelError, match="In the lower bound"):
        axis(arc.Split(9, lower={"tv": 1, "wbe": 2}), 2, entries=["tv", "web"])


def test_values_keep_to_their_ends_have_no_negative_zero_and_move_in_each_entry_alone():
    line = axis(arc.Range(-1, 1 / 3), 2)
    assert line.allowed(np.array([[-7, 0.4]])).tolist() == [[-1, 1 / 3]]
    assert not np.signbit(line.allowed(np.array([[-1e-9, 0.0]]))).any()
    steps = line.near(np.array([-0.5, 0.0]), np.full((500, 1), 0.01), generator())
    assert abs(np.corrcoef(steps.T)[0, 1]) < 0.15
    matrix = axis(arc.Range(0, 1, step=0.5), 2, 3)
    assert (matrix.width, matrix.freedom, matrix.size) == (6, 6, 3**6)


def test_a_rounded_split_is_made_whole_by_the_entry_with_most_room():
    thirds = axis(arc.Split(1, upper=[1, 1, 1, 0.1]), 4)
    found = thirds.allowed(np.array([[0.1000004, 0.5000003, 0.2999993, 5]]))
    assert found.tolist() == [[0.1, 0.500001, 0.299999, 0.1]]
    alone = axis(arc.Split(10), 3).along(np.array([10.0, 0, 0]), 0, 3)
    assert_allclose(alone, [[0, 5, 5], [5, 2.5, 2.5], [10, 0, 0]])


def test_choices_are_more_than_a_whole_range_apart_and_all_are_neighbours():
    listed, value = axis([[40.0, 5], [10, 5], [30, 5], [20, 5]], 2), np.array([20.0, 5])
    every = [[x, 5] for x in (10, 20, 30, 40)]
    assert (listed.size, listed.width) == (4, 2) and listed.every().tolist() == every
    assert listed.neighbours(value, np.array([0.01])).tolist() == every
    gaps = np.diff(listed.position(listed.every()), axis=0)
    assert ((gaps[:, 0] > 1) & (gaps[:, 0] <= 2)).all() and not gaps[:, 1].any()
    assert_array_equal(listed.coarse(value[None], 0.3), [value])


def test_each_axis_of_a_space_has_its_own_columns():
    space, row = mixed(), np.array([3.9, 7.0, 6.0, -4.0, 351.0])
    assert space.allowed(row[None]).tolist() == [[3, 5.5, 4.5, 0, 300]]
    assert_allclose(space.position(np.array([[3, 1, 2, 7, 150]]))[0, 1:], [0.1, 0.2, 0.7, 0.25])
    assert_allclose(space.coarse(np.array([5, 1.05, 1.95, 7, 151])), [5, 1, 2, 7, 152])
    assert (space.width, space.size) == (5, np.inf)


def test_a_space_is_small_up_to_twice_its_cover_and_is_limited_in_what_is_free():
    assert [Space([axis(arc.Range(1, n, step=1))]).is_small(1024) for n in (96, 97)] == [1, 0]
    most = limits.SPACE_DIRECTIONS
    Space([axis(arc.Split(1), most + 1), axis([1.0, 2.0])])
    with pytest.raises(ValueError, match="numbers to choose in a space"):
        Space([axis(arc.Split(1), most + 1), axis(arc.Range(0, 1))])


def test_the_probes_pair_the_choices_of_two_lists_in_every_way():
    space = Space([axis([1.0, 2.0, 3.0]), axis(arc.Range(0, 1), 2), axis([7.0, 8.0, 9.0])])
    rows = space.probes()
    assert len(rows) == 16 and len(as_set(rows[:, [0, 3]])) == 9
    assert (rows[:, 1] != rows[:, 2]).sum() == 14  # Both are at one end in the other two.


def test_a_cover_of_several_ranges_has_about_one_point_in_fifty_on_each_end():
    rows = Space([axis(arc.Range(0, 1), 3)]).cover(512, generator())
    assert_allclose([(rows == x).mean(axis=0) for x in (0, 1)], 0.021, atol=0.004)


def test_a_search_keeps_its_start_if_that_is_best_and_an_offer_has_each_row_once():
    space, start = Space([axis(arc.Range(0, 1))]), np.array([0.123456])
    assert space.polished(start, lambda rows: -abs(rows[:, 0] - start)) == start
    offer = Offer(space, np.array([[0.7], [0.2], [0.7], [0.4]]))
    assert [offer.point(i) for i in range(len(offer.rows))] == [(0.2,), (0.4,), (0.7,)]
    assert [offer.place((x,)) for x in (0.2, 0.5, 0.6)] == [0, 1, 2]
