"""A learner's own bookkeeping, what is rehearsed for it, and the candidates that it is offered."""

from dataclasses import replace
from types import SimpleNamespace as Fake
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.engine import learner as learning
from pymc_arc.engine import offers, rehearsal, verdict
from pymc_arc.engine.decision_function import _FrozenExperience
from pymc_arc.engine.learner import Amendment, Learner
from pymc_arc.engine.permitted import permitted_rows
from pymc_arc.model.observations import OFF_TABLE
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import strategy
from pymc_arc.records.pulls import Pull, Pulls
from tests.declare import clicks, contextual, fresh
from tests.engine.test_candidates import hill
from tests.engine.test_steps import priced


def learnt(*pulls):
    learner, _ = detach(fresh(clicks))
    for arm, y in pulls:
        learner.learn(Pull(arm, (), y))
    return learner


def test_a_copy_learns_apart_and_keeps_its_seed_unless_given_one():
    learner = learnt((0, 1.0))
    twin = learner.copy(0)
    twin.learn(Pull(1, (), 1.0))
    learner.learn(Pull(2, (), 0.0))
    assert [x.past().arm.tolist() for x in (learner, twin)] == [[0, 2], [0, 1]]
    assert (twin.seed, learner.copy().seed) == (0, learner.seed)


@pytest.mark.parametrize("prior_has_means", [False, True])
def test_an_emptied_learner_has_means_only_if_the_prior_of_the_same_belief_had(prior_has_means):
    learner = replace(learnt((0, 1.0), (1, 0.0)), prior_has_means=prior_has_means)
    start, other = learner.knowledge.start, detach(fresh(contextual))[0]
    same = learner.emptied_for(learner.belief, start, learner.intake)
    assert (same.clock, same.played, same.state is start) == (0, 0, True)
    assert same.has_means == same.prior_has_means == prior_has_means
    moved = learner.emptied_for(other.belief, other.state, other.intake)
    assert moved.problem is other.problem and not (moved.has_means or moved.prior_has_means)
    again = same.holding(learner.history, learner.state)
    assert (again.clock, again.played) == (2, 2)
    assert again.state is learner.state and again.knowledge.start is start


@pytest.mark.parametrize("pulls", [[], [(0, 1.0)]])
@pytest.mark.parametrize("lacking", [None, "reward", "use"])
def test_means_are_put_down_to_the_prior_only_before_any_pull(pulls, lacking, monkeypatch):
    learner = replace(learnt(*pulls), has_means=False, prior_has_means=False)
    refusals = {lacking: ValueError(lacking)}
    monkeypatch.setattr(learning.means, "refusal_of_mean", lambda *_: refusals.get("reward"))
    monkeypatch.setattr(learning, "refusal_of_uses", lambda *_: refusals.get("use"))
    learner.prepared_for(strategy(arc.ARC()))
    assert (learner.has_means, learner.prior_has_means) == (not lacking, not (lacking or pulls))
    if lacking:
        replace(learner, options=learner.options._replace(drift="full")).require_means()
        for _ in range(2):
            with pytest.raises(ValueError, match=lacking):
                learner.require_means()
        refusals.clear()
        learner.require_means()
        assert learner.has_means and not learner.prior_has_means


def test_a_correction_or_learning_again_casts_doubt_on_the_means_and_takes_no_round():
    learner = replace(learnt((0, 1.0), (1, 0.0)), prior_has_means=False)
    learner.learn(Amendment(0, learner.history.row(0), None))
    assert not learner.has_means
    learner.learn(Amendment(2, learner.history.row(2), 0.0))
    assert (learner.clock, learner.played) == (2, 2)
    learner.has_means = True
    learner._relearn()
    assert not learner.has_means
    assert_allclose(learner.belief.summaries.rough_means(learner.state, ()), [1 / 3, 1 / 3, 1 / 2])


def test_a_move_for_censored_outcomes_keeps_the_doubt_and_forgets_that_the_prior_had_means(
    monkeypatch,
):
    learner = learnt((0, 1.0))
    doubt, pulls = learner.knowledge.doubt, Mock()
    monkeypatch.setattr(learning, "route_for_censored", lambda *_: ("belief", "start", ["why"]))
    exact = replace(learner, options=learner.options._replace(method="conjugate"))
    with pytest.raises(ValueError, match="no conjugate posterior"):
        exact._move_for_censored(pulls)
    learner._move_for_censored(pulls)
    assert (learner.belief, learner.state, learner.reasons) == ("belief", "start", ["why"])
    assert learner.knowledge.doubt is doubt and not learner.prior_has_means


@pytest.mark.parametrize(
    ("are_exact", "size", "expected"),
    [([True, False], 2000, "all"), ([True, False], 2001, None), ([True, True], 1, None)],
)
def test_a_short_history_is_read_if_any_guardrail_is_uncertain(are_exact, size, expected):
    problem = Fake(restrictions=Fake(conditions=[Fake(is_exact=x) for x in are_exact]))
    learner = Fake(problem=problem, history=Fake(size=size), past=lambda: "all")
    assert Learner.short_past(learner) == expected


def test_parts_of_pulls_round_to_the_nearest_and_split_only_a_linear_drifts_round():
    assert [Learner.played.fget(Fake(history=Fake(weight=x))) for x in (2.4, 2.6)] == [2, 3]
    cases = [(arc.LinearDrift(0.9, 0.1), x) for x in (2.5, 3.0)] + [(arc.Forgetting(3), 2.5)]
    found = [Learner.is_between_steps.fget(Fake(drift=x, clock=clock)) for x, clock in cases]
    assert found == [True, False, False]


def test_only_one_whole_plain_value_takes_the_path_of_a_single_pull():
    learner, one = learnt(), np.ones(1)
    pulls = Pulls(np.array([2]), np.array([[0.5, 4]]), (3 * one,), one, np.zeros(1, int))
    assert learner._as_scalar_pull(pulls) == Pull(2, (0.5, 4), 3)
    off = pulls._replace(arm=np.array([OFF_TABLE]), inputs=np.array([[7.0, 8]]))
    assert learner._as_scalar_pull(off) == Pull((7, 8), (0.5, 4), 3)
    others = {"weight": one / 2}, {"weight": 2 * one}, {"sides": one}, {"values": (np.nan * one,)}
    for other in pulls.take([0, 0]), *(pulls._replace(**x) for x in others):
        assert learner._as_scalar_pull(other) is None


@pytest.mark.parametrize("compile", [True, "auto", False])
def test_only_a_bandit_that_is_to_compile_at_once_rehearses(compile, monkeypatch):
    monkeypatch.setattr(learning, "rehearse", rehearse := Mock())
    learner = learnt()
    replace(learner, options=learner.options._replace(compile=compile)).prepared_for(
        strategy(arc.ARC())
    )
    assert rehearse.called == (compile is True)


@pytest.mark.parametrize("drift", [None, "forgetting", "full"])
def test_every_state_is_rehearsed_for_an_update_though_its_decision_fails(drift, monkeypatch):
    learner, states = learnt(), [learnt((0, 1.0)).state, learnt((1, 0.0)).state]
    doubt = learner.knowledge.doubt._replace(state=learner.state, power=0.5)
    learner.knowledge = learner.knowledge.at(learner.state, doubt)
    learner.options = learner.options._replace(drift=drift)
    policy, update = Mock(), Mock(side_effect=ValueError)
    policy.choose.side_effect = ValueError
    monkeypatch.setattr(rehearsal, "foreseeing", lambda _: np.errstate())  # Nothing is compiled.
    monkeypatch.setattr(type(learner.belief), "rehearsal", lambda *_: [(x, ()) for x in states])
    monkeypatch.setattr(type(learner.belief), "rehearse", update)
    rehearsal.rehearse(learner, policy)
    calls = zip(states, policy.choose.call_args_list, update.call_args_list, strict=True)
    for state, ((view, _), _), ((updated, rows, forgets), _) in calls:
        known = view.experience.knowledge
        assert known.state is state is updated
        assert (known.doubt.state, known.doubt.power) == (None, 1)
        assert (rows.arm.tolist(), forgets) == ([0], drift == "forgetting")
    assert learner.knowledge.doubt is doubt


def test_a_cover_lasts_for_a_power_of_two_that_is_at_most_an_eighth_of_the_pulls_or_32():
    for played in range(1100):
        stay = max(x for x in (1, 2, 4, 8, 16, 32) if x == 1 or 8 * x <= played)
        assert offers._age_of_cover(played) == played % stay


def test_an_offer_changes_nothing_but_the_arms():
    player = priced(space=True).copy()
    player.update(0.3, 0.2)
    learner = replace(detach(player)[0], horizon=9, has_means=False, paces_budgets=True)
    offered = offers.offered(learner, ())
    names = "horizon seed has_means paces_budgets played recent_contexts recent_inputs short_past"
    for name in *names.split(), "spent", "require_means":
        assert getattr(offered, name) == getattr(learner, name), name
    for name in "start", "state", "drift", "doubt":
        assert getattr(offered.knowledge, name) is getattr(learner.knowledge, name)


def test_the_oldest_pending_points_are_candidates_and_can_be_told_from_the_rest(monkeypatch):
    learner, _ = detach(priced(space=True))
    monkeypatch.setattr(offers, "_PENDING_SHARE", 2.5 / learner.belief.candidates)
    for xs in (1.23457, 0.12346, 0.76543), (0.76543, 1.23457, 0.12346):
        backlog, points = backlog_for(learner.problem), [(x,) for x in xs]
        for id, point in enumerate(points):
            backlog.add(id, point, (), None)
        view = offers.view_of(learner, backlog, (), None)
        flagged = np.flatnonzero(offers.flags_of(view, points))
        assert {offers.action_of(view, arm) for arm in flagged} == {*points[:2]}
    with pytest.raises(ValueError, match="can be `distinct`"):
        offers.flags_of(view, [*map(tuple, view.experience.offer.rows.tolist())])


def permitted(is_allowed, tried=(), given=()):
    """Return what is added to a cover of 20 prices, which lie 0.1 apart."""
    space = detach(priced(space=True))[0].problem.space
    gauge = Fake(
        allowed_by_inputs=lambda rows, context: is_allowed(rows[:, 0]),
        restrictions=Fake(inputs=Fake(values=lambda context: [np.array(x) for x in given])),
    )
    belief = Fake(problem=Fake(space=space, at=lambda rows: rows), gauge=gauge)
    cover = np.arange(20)[:, None] / 10
    return permitted_rows(belief, (), cover, np.reshape(tried, (-1, 1)), [0])[:, 0]


@pytest.mark.parametrize(("least", "added"), [(1.25, 0), (1.45, 0), (1.55, 1), (1.95, 5)])
def test_permitted_rows_are_added_until_they_are_a_quarter_of_the_cover(least, added):
    found = permitted(lambda x: x > least)
    assert len(found) == added and (found > least).all()
    assert not np.isin(found, np.arange(20) / 10).any()


def test_a_tiny_region_is_found_at_a_late_try_or_at_a_guardrails_input(monkeypatch):
    def is_allowed(x):
        return abs(x - 1.23457) < 1e-10

    monkeypatch.setattr("pymc_arc.engine.permitted._MOST_SEARCHES", 1)
    tried = [0.1, 0.2, 1.23457, 0.3, 0.4, 0.5]
    assert permitted(is_allowed, tried)[0] == 1.23457
    assert permitted(is_allowed, given=[[0.1, 0.2], 1.23457])[0] == 1.23457
    assert not len(permitted(is_allowed, [*tried, 0.6]))


def test_under_guardrails_the_search_begins_at_a_winner_and_rows_on_the_way_back_compete(
    monkeypatch,
):
    learner, _ = detach(hill("stepped"))
    people = learner.population({"cap": 4.5}, None)
    xs = offers.offered(learner, people.contexts[0]).offer.rows[:, 0]
    leader = xs[xs < 4.5].max()  # The reward rises until x is 6.
    monkeypatch.setattr(type(learner.problem.space), "polished", lambda _, x, means: x + 0.64)
    added = np.setdiff1d(verdict._finalists(learner, people), xs)
    assert_allclose(added - leader, 0.64 * (1 - np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 0])))


def test_a_frozen_rule_in_a_space_takes_one_context_and_keeps_the_latest_inputs():
    player = priced(space=True).copy()
    player.update_many({"price": [0.3, 0.9, 0.6], "y": 0.2})
    frozen = _FrozenExperience.of(detach(player)[0], arc.ARC())
    assert_array_equal(frozen.recent_inputs(2), [[0.9], [0.6]])
    with pytest.raises(ValueError, match="one context at a time"):
        player.decision_function()(pd.DataFrame(index=[0, 1]))


def test_a_frozen_rule_has_as_many_recent_contexts_as_its_policy_asks_and_needs_means():
    player = fresh(contextual)
    player.update_many({"arm": [0, 1, 2], "x": [0.1, 0.2, 0.3], "y": 0.0})
    learner, policy = detach(player)[0], Fake(future_contexts=2)
    assert_array_equal(_FrozenExperience.of(learner, policy).recent_contexts(2), [[0.2], [0.3]])
    learner.has_means, learner._refusal_of_means = False, lambda: ValueError("no mean")
    with pytest.raises(ValueError, match="no mean"):
        _FrozenExperience.of(learner, policy)
