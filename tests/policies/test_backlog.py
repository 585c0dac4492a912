"""Pending pulls and remembered masks, held against plain lists."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.actions.offer import Offer
from pymc_arc.actions.space import Space
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.reservations import Reservations
from pymc_arc.policies.space_backlog import SpaceBacklog
from tests.actions.test_geometry import axis
from tests.restrictions.models import line

LEVEL, SLOPE = np.random.default_rng(0).normal(size=(2, 3, 2, 5))  # (arms, rows, unknowns)


def measure(context):
    return LEVEL + context[0] * SLOPE


def gram(pulls, measure=measure):
    each = [measure(context)[arm] for arm, context in pulls]
    return sum((x.T @ x for x in each), np.zeros((5, 5)))


def told(backlog, measure=measure, most_contexts=np.inf):
    rows = backlog.information(5, measure, most_contexts)
    assert 1 <= len(rows) <= 5
    return rows.T @ rows


def test_the_information_of_pending_pulls_is_their_sum_whatever_comes_and_goes():
    rng, backlog, pending = np.random.default_rng(0), Backlog(3), {}
    for id in range(300):
        if not pending or rng.random() < (0.75 if id % 100 < 40 else 0.3):
            pending[id] = arm, context = int(rng.integers(3)), (float(rng.integers(4)),)
            backlog.add(id, arm, context, measure(context)[arm] if rng.random() < 0.5 else None)
        else:
            gone = int(rng.choice([*pending]))
            backlog.remove(gone, pending.pop(gone)[0])
        if id % 7 == 0:  # Nothing that befalls a copy may reach the original.
            twin = backlog.copy()
            twin.add(-5, 1, (9.0,), measure((9.0,))[1])
            for gone in [*pending][:2]:
                twin.remove(gone, pending[gone][0])
            assert_allclose(told(twin), gram([*[*pending.values()][2:], (1, (9.0,))]), atol=1e-7)
        if id % 3 == 0:
            assert_allclose(told(backlog), gram(pending.values()), atol=1e-7)
        assert backlog.count == len(pending)
        assert backlog.pulls.tolist() == [
            [x for x, _ in pending.values()].count(k) for k in range(3)
        ]


def with_pulls(pulls):
    backlog, (arms, contexts) = Backlog(3), map(np.array, zip(*pulls))
    backlog.add_many(10 + np.arange(len(pulls)), arms, contexts, {})
    return backlog


PULLS = [(2, (0.5,)), (0, (1.0,)), (1, (2.0,)), (2, (3.0,)), (0, (4.0,)), (1, (3.0,))]


def test_an_allocations_pulls_count_for_their_number_and_are_listed_first():
    backlog, context = with_pulls(PULLS), (-1.0,)
    told(backlog)
    later = backlog.after(4, np.array([1.5, 0, 2.5]), context)
    more = 1.5 * gram([(0, context)]) + 2.5 * gram([(2, context)])
    assert_allclose(told(later), gram(PULLS) + more)
    assert (later.count, later.issued, later.pulls.tolist()) == (10, 4, [3.5, 2, 4.5])
    earlier = [(*x, 1) for x in PULLS[::-1]]
    assert [*later.waiting()] == [(0, context, 1.5), (2, context, 2.5), *earlier]
    assert_allclose(told(backlog), gram(PULLS))
    assert [*backlog.waiting()] == earlier


def test_pulls_at_too_many_contexts_are_dealt_out_among_the_latest():
    moved = [(2, (3.0,)), (0, (4.0,)), (1, (3.0,)), *PULLS[3:]]
    assert_allclose(told(with_pulls(PULLS), most_contexts=2), gram(moved))


def test_a_pull_keeps_the_information_that_it_had_until_the_route_changes():
    def doubled(context):
        return 2 * measure(context)

    backlog = with_pulls(PULLS)
    assert backlog.measured() == {}
    told(backlog)
    backlog.add(20, 1, (0.0,))
    assert [*backlog.measured()] == [*range(10, 16)]
    assert_array_equal(backlog.measured()[13], measure((3.0,))[2])
    assert_allclose(told(backlog, doubled), gram(PULLS) + 4 * gram([(1, (0.0,))]))
    twin = backlog.copy()
    backlog.unmeasure()
    assert_allclose(told(backlog, doubled), 4 * gram([*PULLS, (1, (0.0,))]))
    assert_array_equal(twin.measured()[13], measure((3.0,))[2])


def test_a_vast_pull_that_has_gone_leaves_no_lasting_error():
    backlog = with_pulls(PULLS)
    backlog.add(0, 1, (1e9,))
    told(backlog)
    backlog.remove(0, 1)
    for id in range(20, 30):
        backlog.add(id, 0, (1.0,), measure((1.0,))[0])
        backlog.remove(id, 0)
    assert_allclose(told(backlog), gram(PULLS))


def test_the_masks_remembered_are_the_last_sixteen_with_a_choice_unless_all_allow_every_arm():
    some = [np.array(x, bool) for x in ([1, 1, 0], [0, 1, 0], [0, 1, 1], [1, 0, 1])]
    backlog, seen = Backlog(3), []
    for mask in [None] * 3 + [*some, None] * 5 + [None] * 20 + some:
        backlog.remember(mask)
        if mask is None or mask.sum() > 1:
            seen.append([True] * 3 if mask is None else mask.tolist())
        expected = [] if np.all(seen[-16:]) else seen[:-17:-1]
        wider = Backlog(4)
        wider.masks = backlog.masks
        assert backlog.recent_masks.tolist() == expected
        assert wider.recent_masks.tolist() == [[*x, True] for x in expected]
    assert backlog.issued == 52


def test_each_pull_holds_back_what_it_was_first_expected_to_use():
    rng, held, pending, first = np.random.default_rng(0), Reservations(), {}, {}

    def use(arms, context):
        return np.array([np.add(arms, 1) * context[0], np.add(arms, turn)], float)

    for turn in range(120):
        if not pending or rng.random() < (0.8 if turn % 60 < 25 else 0.2):
            pending[turn] = int(rng.integers(3)), (float(rng.integers(1, 3)),)
            held.add(turn, *pending[turn])
        else:
            held.remove(gone := int(rng.choice([*pending])))
            del pending[gone]
        twin = held.copy()
        twin.total(use)
        for id in pending:
            twin.remove(id)
        assert twin.total(use) == 0
        if turn % 4 == 0:
            first = {id: first.get(id, use(*x)) for id, x in pending.items()}
            assert_allclose(held.total(use), sum(first.values()))


def offer(*values):
    return Offer(Space([axis(arc.Range(0, 10))]), np.array(values, float)[:, None])


def test_pulls_in_a_range_count_for_the_nearest_of_each_rounds_candidates():
    backlog, points = SpaceBacklog(), [(7.0,), (1.0,), (7.0,), (5.5,), (7.0,), (9.5,)]
    backlog.add_many(np.arange(6), points, np.zeros((6, 0)), {})
    backlog.turn_to(offer(0, 4, 6, 10))
    assert backlog.pulls.tolist() == [1, 0, 4, 1]
    backlog.add(6, (4.0,), ())
    backlog.remove(0, (7.0,))
    backlog.remove(1, (1.0,))
    assert (backlog.count, backlog.pulls.tolist()) == (5, [0, 1, 3, 1])
    assert [*backlog.points.items()] == [((7.0,), 2), ((5.5,), 1), ((9.5,), 1), ((4.0,), 1)]
    twin = backlog.copy()
    twin.remove(3, (5.5,))
    for each, expected in (backlog, [0, 2, 3]), (twin, [0, 1, 3]):
        each.turn_to(offer(1, 5, 8))
        assert each.pulls.tolist() == expected
        assert each.all_allowed.tolist() == [True] * 3
    backlog.remember(np.array([True, False, True]))
    backlog.masks = [np.array([True, True, False])]
    assert (backlog.issued, backlog.masks, backlog.recent_masks.shape) == (1, (), (0, 3))


def test_a_pull_at_a_context_in_a_range_tells_what_its_nearest_candidate_would():
    backlog, contexts = SpaceBacklog(), np.array([[2.0], [0.5], [3.0]])
    known = {8: measure((9.0,))[1]}
    backlog.add_many(np.array([4, 6, 8]), [(7.0,), (2.0,), (8.0,)], contexts, known)
    backlog.turn_to(offer(1, 5, 8))
    assert_allclose(told(backlog), gram([(2, (2.0,)), (0, (0.5,)), (1, (9.0,))]), atol=1e-9)
    for id, point in (6, (2.0,)), (8, (8.0,)), (4, (7.0,)):
        backlog.remove(id, point)
        assert not (backlog.pulls.any() or backlog.points)
    assert not told(backlog).any()


@pytest.mark.slow
def test_pulls_pending_at_contexts_in_a_range_count_alike_in_a_copy_and_a_file(tmp_path):
    ages = [0.5, -1.0, 2.0, 0.5, 1.5, -0.3, 0.5]
    policy = arc.ARC(doubt=0, future_contexts=0, randomize=True, min_probability=0.1)
    options = {"policy": policy, "horizon": 50, "context": {"age": None}}
    empty = line({"dose": arc.Range(1, 3, step=0.5)}, **options)
    waiting, settled, context = empty.copy(), empty.copy(), {"age": 0.8}
    made = waiting.choose_many(7, pd.DataFrame({"age": ages}))
    waiting.cancel(made.pop(2))
    rows = pd.DataFrame([x.inputs for x in made])
    settled.update_many(rows.assign(gain=rows.dose, harm=rows.dose + rows.age))
    waiting.save(tmp_path / "file")
    for each in waiting, waiting.copy(), empty.restore(tmp_path / "file"):
        assert_allclose(each.scores(context)["premium"], settled.scores(context)["premium"], 1e-6)
