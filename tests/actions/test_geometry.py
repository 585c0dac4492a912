"""The geometry of ranges, splits, choices and their space, against NumPy and SciPy."""

from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import pymc_arc as arc
from pymc_arc.actions.axes import axis_of
from pymc_arc.actions.offer import Offer
from pymc_arc.actions.space import Space, unique
from pymc_arc.model.inputs import Field, Input

LOWER, UPPER = np.array([1.0, -2.0, 4.0]), np.array([9.0, 30.0, 11.0])
BOUNDED = arc.Split(23, lower=LOWER, upper=UPPER)  # It leaves 20 to share out.


def axis(declared, *shape, whole=False, entries=()):
    return axis_of(declared, Input(Field("x", shape, None, entries), True, whole, True))


def as_set(rows):
    return set(map(tuple, np.round(rows, 4).tolist()))


def generator():
    return np.random.default_rng(0)


def projected(value, lower=LOWER, upper=UPPER, total=23):
    shift = optimize.brentq(lambda t: np.clip(value - t, lower, upper).sum() - total, -999, 999)
    return np.clip(value - shift, lower, upper)


@pytest.mark.parametrize(
    ("declared", "evenly"),
    [(arc.Range(-3, 5), np.linspace), (arc.Range(0.02, 50, log=True), np.geomspace)],
)
def test_a_range_is_measured_and_spread_in_shares_of_its_extent(declared, evenly):
    line, shares = axis(declared), np.linspace(0, 1, 101)[:, None]
    values = evenly([declared.low], [declared.high], 101)
    assert_allclose(line.spread(shares), values, rtol=1e-6, atol=1e-12)
    assert_allclose(line.position(values), shares, atol=1e-12)
    assert line.spread(np.array([[-0.2], [1.3]])).tolist() == [[declared.low], [declared.high]]
    assert_allclose(line.coarse(values[[12, 13, 64]], 0.25), values[[0, 25, 75]], rtol=1e-6)
    found = line.neighbours(values[30], np.array([0.07, 0.5]))
    assert as_set(found) == as_set(values[[0, 23, 37, 80]])
    steps = line.position(line.near(values[40], np.full((4000, 1), 0.05), generator()))
    assert stats.kstest(steps[:, 0], stats.norm(0.4, 0.05).cdf).statistic < 0.03


@pytest.mark.parametrize(
    ("declared", "value", "expected"),
    [
        (arc.Range(0, 5), 1.23456789, 1.234568),
        (arc.Range(1000, 1000.05), 1000.0123456789, 1000.01234568),
        (arc.Range(-4e4, 0), -12345.6789, -12345.68),
        (arc.Range(1e-6, 10, log=True), 1.23456789e-5, 1.234568e-5),
        (arc.Range(1e6, 1e12, log=True), 1.23456789e10, 1.234568e10),
        (arc.Range(1, 1.002, log=True), 1.00123456789, 1.001234568),
        (arc.Range(0.1234567891, 5, step=1), 2.3, 2.1234567891),
    ],
)
def test_a_value_keeps_seven_digits_of_its_range_or_else_its_step(declared, value, expected):
    assert axis(declared).allowed(np.array([[value]])).item() == expected


@pytest.mark.parametrize(
    ("declared", "values"),
    [
        (arc.Range(0.3, 1.25, step=0.2), [0.3, 0.5, 0.7, 0.9, 1.1]),
        (arc.Range(0, 0.3, step=0.1), [0, 0.1, 0.2, 0.3]),
        (arc.Range(-7, -2, step=5), [-7, -2]),
        (arc.Range(2, 13, step=3, log=True), [2, 5, 8, 11]),
    ],
)
def test_steps_are_counted_from_the_low_end_and_the_nearest_is_taken(declared, values):
    pair, tried = axis(declared, 2), generator().uniform(declared.low - 1, declared.high + 1, 200)
    assert pair.size == len(values) ** 2
    assert sorted(map(tuple, pair.every().tolist())) == [*product(values, values)]
    nearest = np.take(values, np.abs(tried[:, None] - values).argmin(axis=1))
    assert_array_equal(pair.allowed(tried.reshape(-1, 2)).ravel(), nearest)


def test_a_vector_moves_one_entry_at_a_time_and_by_at_least_its_step():
    pair, value = axis(arc.Range(1, 21, step=2), 2), np.array([7.0, 15.0])
    moves = pair.neighbours(value, np.array([0.3, 0.001])) - value
    assert as_set(moves) == {x for k in (-6, -2, 0, 2, 6) for x in [(k, 0), (0, k)]}
    assert pair.along(value, 1, 3).tolist() == [[7, 1], [7, 11], [7, 21]]


@pytest.mark.parametrize(
    "declared", [arc.Range(0.5, 4, step=1), arc.Range(0, 4, step=1.5), arc.Range(0, 4)]
)
def test_a_count_needs_both_a_whole_step_and_a_whole_start(declared):
    with pytest.raises(arc.ModelError, match="whole step"):
        axis(declared, whole=True)


def test_the_nearest_split_is_the_projection_and_adds_up():
    values = generator().normal(7, 9, (60, 3))
    found = axis(BOUNDED, 3).allowed(values)
    assert_allclose(found, [projected(x) for x in values], atol=2e-5, rtol=0)
    assert_allclose(found.sum(axis=1), 23, rtol=1e-13)
    assert ((found >= LOWER) & (found <= UPPER)).all()
    is_at_bound = np.isin([projected(x) for x in values], [*LOWER, *UPPER])
    assert np.isin(found[is_at_bound], [*LOWER, *UPPER]).all()


def test_splits_are_spread_evenly_over_what_the_lower_bounds_leave():
    split = axis(arc.Split(23, lower=LOWER), 3)
    values = split.spread(generator().random((4000, 3)))
    assert_allclose(split.position(values), (values - LOWER) / 20)
    assert stats.kstest((values - LOWER) / 20, stats.beta(1, 2).cdf).statistic.max() < 0.03
    assert_allclose(split.coarse(np.array([[4.9, 8.5, 9.6]]), 0.1), [[5, 8, 10]])
    centre = np.array([6.0, 6.0, 11.0])
    steps = split.near(centre, np.full((4000, 1), 0.02), generator()) - centre
    assert_allclose(steps.T @ steps / 4000, 0.4**2 * (np.eye(3) - 1 / 3), atol=0.008)


def test_a_splits_neighbours_move_a_share_between_entries():
    value, lengths = np.array([5.0, 10.0, 8.0]), np.array([0.05, 0.3])
    moved = [value + 20 * x * (a - b) for x in lengths for a, b in permutations(np.eye(3), 2)]
    assert as_set(axis(BOUNDED, 3).neighbours(value, lengths)) == as_set([*map(projected, moved)])
    value, one = np.arange(4.0, 12.0), np.eye(8) - 1 / 8
    found = axis(arc.Split(60), 8).neighbours(value, np.array([0.02]))
    assert as_set(found) == as_set(value + 1.2 * np.vstack([one, -one]))


def test_along_one_entry_of_a_split_the_others_keep_their_proportions():
    split = axis(arc.Split(23, lower=LOWER, upper=[None, None, 16]), 3)
    own = np.array([[0.0], [4.0], [8.0], [12.0]])
    expected = LOWER + np.hstack([(20 - own) * [0.2, 0.8], own])
    assert_allclose(split.along(np.array([4.0, 10.0, 9.0]), 2, 4), expected, atol=1e-4)


def test_bounds_by_name_go_to_their_own_entries():
    declared = arc.Split(10, lower={"web": 3, "tv": 1}, upper={"radio": 2})
    split = axis(declared, 3, entries=["tv", "radio", "web"])
    assert split.allowed(99 * np.eye(3)).tolist() == [[7, 0, 3], [4, 2, 4], [1, 0, 9]]


def test_choices_are_equally_likely_and_the_nearest_is_by_shares_of_their_extents():
    listed = axis([7.0, -1.0, 2.0, 7.0])
    shares = np.array([[0], [0.33], [0.34], [0.66], [0.67], [1]])
    assert listed.spread(shares).ravel().tolist() == [-1, -1, 2, 2, 7, 7]
    assert listed.allowed(np.array([[0.4], [0.6], [4.6]])).ravel().tolist() == [-1, 2, 7]
    drawn = listed.near(np.array([2.0]), np.full((6000, 1), 0.15), generator())
    assert_allclose((drawn == [-1, 2, 7]).mean(axis=0), [0.1, 0.8, 0.1], atol=0.015)
    pairs = axis([[0.0, 100.0, 5.0], [1.0, 0.0, 5.0]], 3)
    assert pairs.allowed(np.array([[0.9, 60, 5], [0.3, 40, 5]]))[:, 0].tolist() == [1, 0]


def mixed():
    return Space([axis([5.0, 3.0]), axis(arc.Split(10), 3), axis(arc.Range(100, 300))])


def test_a_finite_space_is_every_combination():
    space = Space([axis([5.0, 3.0]), axis(arc.Range(1, 7, step=2)), axis([0.0, 9.0, 8.0])])
    assert space.size == len(space.every) == 24
    assert as_set(space.every) == {*product([3, 5], [1, 3, 5, 7], [0, 8, 9])}
    assert space.is_small(1024) and not space.is_small(20)


def test_a_cover_grows_with_the_numbers_to_choose_and_the_choices():
    sizes = [Space([axis(arc.Range(0, 1), n)]).cover_count(1024) for n in (1, 2, 9)]
    assert sizes == [48, 128, 512]
    assert Space([axis(arc.Split(1), 3)]).cover_count(1024) == 128
    crossed = Space([axis([1.0, 2.0]), axis(arc.Range(0, 1)), axis([1.0, 2.0, 3.0])])
    assert (crossed.cover_count(1024), crossed.cover_count(256)) == (6 * 48, 128)


def test_a_cover_is_even_and_reaches_both_ends():
    space = Space([axis([5.0, 3.0, 4.0, 1.0]), axis(arc.Range(100, 300))])
    choice, x = space.cover(256, generator()).T
    assert np.unique(choice, return_counts=True)[1].tolist() == [64] * 4
    assert all(1 <= (x == end).sum() <= 5 for end in (100, 300))
    assert stats.kstest(x, stats.uniform(100, 200).cdf).statistic < 0.03
    assert len({*x} & {*space.cover(256, np.random.default_rng(1))[:, 1]}) == 2


def test_the_probes_have_every_choice_and_both_ends():
    rows = Space([axis(np.arange(21.0)), axis(arc.Range(-2, 3)), axis([4.0, 6.0])]).probes()
    assert {*rows[:, 0]} == {*range(21)} and {*rows[:, 2]} == {4, 6}
    assert (rows[:, 1].min(), rows[:, 1].max()) == (-2, 3)


def test_steps_round_the_leader_have_three_sizes():
    space, leader = Space([axis(arc.Range(0, 1)), axis(arc.Range(100, 300))]), np.array([0.5, 190])
    steps = (space.around(leader, 9000, generator()) - leader).reshape(-1, 3, 2) / [1, 200]
    sds = np.median(np.abs(steps), axis=0) / stats.norm.ppf(0.75)
    assert_allclose(sds.T, [[0.2, 0.05, 0.01]] * 2, rtol=0.07)
    assert_allclose(space.coarse(np.array([0.333, 187])), [0.34, 188])


def test_a_line_through_a_row_varies_one_column_in_rising_order():
    row = np.array([5.0, 2.0, 2.0, 6.0, 120.0])
    expected = [[5, 2.5, 0, 7.5, 120], [5, 1.25, 5, 3.75, 120], [5, 0, 10, 0, 120]]
    assert_allclose(mixed().along(row, 2, 3), expected, atol=1e-4)
    assert mixed().along(row, 4, 3).tolist() == [[5, 2, 2, 6, x] for x in (100, 200, 300)]
    assert mixed().along(row, 0, 9).tolist() == [[x, 2, 2, 6, 120] for x in (3, 5)]


def test_a_search_climbs_in_every_input_and_stops_at_what_is_barred():
    def objective(rows):
        value = np.sqrt(rows[:, 1:4]) @ [1, 3, 2] - rows[:, 0] + rows[:, 4] / 100 - 1e3
        return np.where(rows[:, 4] <= 217, value, -np.inf)

    start = np.array([5.0, 8.0, 1.0, 1.0, 120.0])
    best = [3, 10 / 14, 90 / 14, 40 / 14, 217]
    assert_allclose(mixed().polished(start, objective), best, atol=0.02)
    assert_array_equal(mixed().polished(start, lambda rows: np.full(len(rows), -np.inf)), start)


def test_a_search_follows_a_narrow_ridge():
    def ridge(rows):
        return -200 * (rows[:, 0] - 0.7 * rows[:, 1]) ** 2 - (rows[:, 1] - 0.8) ** 2

    found = Space([axis(arc.Range(0, 1), 2)]).polished(np.array([0.07, 0.1]), ridge)
    assert_allclose(found, [0.56, 0.8], atol=0.01)


def test_distinct_rows_are_sorted_by_their_first_column_first():
    rows = generator().integers(3, size=(40, 3)).astype(float)
    assert_array_equal(unique(rows), np.unique(rows, axis=0))


def test_the_nearest_candidate_is_by_shares_of_each_range_and_has_the_same_choice():
    ranges = [axis(arc.Range(0, 1)), axis(arc.Range(1, 1e4, log=True))]
    space, rng = Space([axis([0.02, 0.01]), *ranges]), generator()
    offer, rows = Offer(space, space.cover(16, rng)), space.cover(64, rng)
    gaps = np.hypot(
        rows[:, [1]] - offer.rows[:, 1], np.log10(rows[:, [2]] / offer.rows[:, 2]) / 4
    ) + 9 * (rows[:, [0]] != offer.rows[:, 0])
    assert_array_equal(offer.nearest(rows), gaps.argmin(axis=1))
    points = [offer.point(5), tuple(rows[7].tolist()), offer.point(0)]
    assert [offer.place(x) for x in points] == [5, gaps[7].argmin(), 0]
    assert offer.lacks(points) == [points[1]]
