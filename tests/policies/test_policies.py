"""ARC's options, and each rival against its definition."""

import itertools
from collections import Counter
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.beliefs.reward_dynamics import Coupled, Separate
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.policies import premium
from pymc_arc.policies.information_directed import fill_best_mixture
from pymc_arc.policies.smooth_max import derivatives
from tests.declare import ROUTES, bandit, clicks, gaussian, learning, play, shared

OPEN = 50 + 45 * 5**0.5 + 5 / 4  # W after five pulls, with no horizon.
POLICIES = [
    arc.ARC(),
    arc.ARC(randomize=True),
    arc.ARC(rho=0.5, discount=0.9, randomize=True),
    arc.ARC(smooth_max=arc.two_scale, randomize=True),
    arc.ThompsonSampling(),
    arc.BayesUCB(),
    arc.KnowledgeGradient(),
    arc.InformationDirected(),
    arc.InformationDirected("entropy"),
    arc.Boltzmann(),
    arc.EpsilonGreedy(0.1),
]


@cache
def declared(declare, policy, horizon):
    return bandit(declare, policy=policy, horizon=horizon)


def with_policy(declare, policy, horizon=None, random_seed=None):
    return declared(declare, policy, horizon).copy(random_seed)


def informed(declare, policy, horizon=None):
    player = with_policy(declare, policy, horizon)
    player.update_many({"arm": list("aabbb"), "y": [1, 0, 1, 1, 0]})
    return player


def test_every_public_policy_is_listed():
    classes = [x for x in vars(arc).values() if isinstance(x, type) and issubclass(x, arc.Policy)]
    assert set(classes) == {arc.Policy, *map(type, POLICIES)}


@pytest.mark.parametrize("policy", POLICIES, ids=range(len(POLICIES)))
@pytest.mark.parametrize("declare", [*ROUTES.values(), shared])
@pytest.mark.mostly_slow
def test_probabilities_are_valid_from_the_first_round(declare, policy):
    player = with_policy(declare, policy)
    for t in range(6):
        scores, decision = player.scores(), player.choose()
        assert np.isfinite(scores).all(axis=None)
        assert (scores["probability"] >= 0).all()
        assert scores["probability"].sum() == pytest.approx(1)
        slack = 0.15 if isinstance(policy, arc.ThompsonSampling) else 1e-12
        assert (
            0
            < decision.probability
            == pytest.approx(scores["probability"][decision.arm], abs=slack)
        )
        player.update(decision, t % 2)
    assert (player.choose(available="b").probability, player.choose(available=["c"]).arm) == (
        1,
        "c",
    )
    with pytest.raises(ValueError, match="allows no arm"):
        player.choose(available=[])


@pytest.mark.parametrize("policy", POLICIES, ids=range(len(POLICIES)))
@pytest.mark.mostly_slow
def test_identical_arms_are_chosen_equally_often(policy):
    counts = Counter(
        with_policy(clicks, policy, random_seed=seed).choose().arm for seed in range(300)
    )
    assert stats.chisquare([counts[arm] for arm in "abc"]).pvalue > 1e-3


@pytest.mark.parametrize("policy", POLICIES, ids=range(len(POLICIES)))
@pytest.mark.mostly_slow
def test_a_single_arm(policy):
    assert bandit(clicks, 1, policy=policy).choose().probability == 1


@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.parametrize("declare", [*ROUTES.values(), shared])
@pytest.mark.mostly_slow
def test_the_units_of_reward_change_no_decision(declare, randomize):
    runs = []
    for unit in (1.0, 1e-4, 1e5):
        player = bandit(
            declare, reward=lambda y, u=unit: u * y, policy=arc.ARC(randomize=randomize), horizon=80
        )
        runs.append([decision.arm for decision in play(player, 80)])
    assert runs[0] == runs[1] == runs[2]


@pytest.mark.parametrize(
    ("horizon", "discount", "weight"),
    [
        (None, 0.9, 9),
        (9, None, 3),
        (9, 0.5, 0.875),
        (6, None, 0),
        (None, None, OPEN),
        (5, 0.5, OPEN),
    ],
)
def test_the_weight_on_learning(horizon, discount, weight):
    unit = informed(gaussian, arc.ARC(discount=0.5, doubt=0)).scores()["premium"]
    found = informed(gaussian, arc.ARC(discount=discount, doubt=0), horizon).scores()["premium"]
    assert_allclose(found, weight * unit)


@pytest.mark.parametrize("declare", [gaussian, shared])
@pytest.mark.mostly_slow
def test_three_ways_to_set_one_temperature(declare):
    d = informed(declare, arc.ARC()).evaluate_dynamics().d
    norm = np.linalg.norm(np.diag(d) if d.ndim == 1 else d, 2)

    def symbolic(m, d):
        return 0.3 * (d.max() if d.ndim == 1 else pt.linalg.eigh(d)[0].max())

    expected = informed(declare, arc.ARC(temperature=0.3 * norm, randomize=True)).scores()
    assert_allclose(expected["probability"], special.softmax(expected["score"] / (0.3 * norm)))
    for options in ({"rho": 0.3}, {"temperature": symbolic}):
        assert_allclose(informed(declare, arc.ARC(**options, randomize=True)).scores(), expected)


@pytest.mark.parametrize("declare", [gaussian, shared])
def test_another_smooth_maximum_meets_the_definition(declare):
    player = informed(declare, arc.ARC(temperature=0.4, discount=0.5, smooth_max=arc.two_scale))
    graphs, values = player.dynamics, player.evaluate_dynamics()
    general = premium.general(graphs, pt.constant(0.4), arc.two_scale)
    [expected] = evaluate(general, given={graphs.m: values.m, graphs.d: values.d})
    assert_allclose(player.scores()["premium"], expected)


@pytest.mark.parametrize("smooth_max", [arc.shannon, arc.two_scale])
def test_the_smooth_maxima_are_what_the_paper_asks(smooth_max):
    y = pt.dvector()
    run = Program([y], [smooth_max(y), *derivatives(smooth_max, y)])
    for a in np.random.default_rng(0).normal(0, 3, (20, 4)):
        value, nu, eta = run(a)
        assert a.max() <= value <= a.max() + 1.25 * np.log(4)
        assert run(a + 2)[0] == pytest.approx(value + 2)
        assert (nu > 0).all()
        assert np.linalg.eigvalsh(eta).min() > -1e-14


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([-1.0, 0.0, 0.3]), st.sampled_from([0.0, 0.1, 2.0])),
        min_size=1,
        max_size=5,
    )
)
@pytest.mark.slow
def test_the_default_rule_agrees_across_layouts_and_with_differentiation(arms):
    f, variance = np.array(arms).T.copy()
    separate = Separate(f, variance, variance * 0.2)
    coupled = Coupled(f, np.diag(variance**0.5), 0.5 * np.eye(len(f))[:, None])
    found = [
        learning(layout, smooth_max)
        for smooth_max in (arc.shannon, differentiated)
        for layout in (separate, coupled)
    ]
    assert_allclose(found, [found[0]] * 4, rtol=1e-9, atol=1e-12)
    assert (found[0] > -1e-12).all()


def test_the_form_for_many_coupled_arms_agrees_with_that_for_few():
    rng = np.random.default_rng(0)
    arms = Coupled(rng.normal(size=70), rng.normal(size=(70, 4)), rng.normal(size=(70, 1, 4)))
    assert_allclose(learning(arms, few=False), learning(arms), rtol=1e-10)


def differentiated(a):
    return arc.shannon(a)


@pytest.mark.slow
def test_a_decisions_probability_is_its_frequency():
    player = informed(
        gaussian, arc.ARC(temperature=0.6, discount=0.5, randomize=True, min_probability=0.2)
    )
    chances, counts = player.scores()["probability"], Counter()
    for _ in range(3000):
        player.cancel(decision := player.choose())
        counts[decision.arm] += 1
    assert chances.min() >= 0.2
    assert stats.chisquare([counts[arm] for arm in "abc"], 3000 * chances).pvalue > 1e-3
    assert informed(gaussian, arc.ARC(min_probability=0.2)).choose(
        available=["a", "b"]
    ).probability in (0.2, 0.8)


def test_bayes_ucb_is_a_quantile():
    level = 1 - 1 / (6 * np.log(100) ** 2)
    scores = informed(clicks, arc.BayesUCB(c=2), 100).scores()
    assert_allclose(scores["score"], stats.beta([2, 3, 1], [2, 2, 1]).ppf(level))


def test_epsilon_greedy_and_boltzmann():
    assert_allclose(
        informed(clicks, arc.EpsilonGreedy(0.3)).scores()["probability"], [0.1, 0.8, 0.1]
    )
    found = informed(clicks, arc.Boltzmann(0.1)).scores()["probability"]
    assert_allclose(found, special.softmax([5, 6, 5]))


@pytest.mark.parametrize("declare", [gaussian, shared, clicks])
def test_the_knowledge_gradient_by_quadrature(declare):
    player = informed(declare, arc.KnowledgeGradient(), 7)
    dynamics, z = player.evaluate_dynamics(), stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    slopes = np.eye(3) if declare is not shared else np.column_stack([np.ones(3), np.eye(3)])
    for arm, covariance in enumerate(slopes @ dynamics.sigma_sigma_t @ slopes.T):
        moves = covariance[arm] / covariance[arm, arm] ** 0.5
        rise = (dynamics.f + np.outer(z, moves)).max(axis=1).mean() - dynamics.f.max()
        assert player.scores()["premium"].iloc[arm] == pytest.approx(rise, rel=1e-3)


def test_information_directed_sampling_finds_the_best_mixture():
    rng = np.random.default_rng(0)
    regret, gain, found = rng.random((50, 4)), rng.random((50, 4)) ** 3, np.zeros((50, 4))
    fill_best_mixture(regret, gain, found)
    grid = np.array([x for x in itertools.product(range(31), repeat=4) if sum(x) == 30]) / 30
    searched = ((regret @ grid.T) ** 2 / (gain @ grid.T)).min(axis=1)
    assert (
        (found * regret).sum(axis=1) ** 2 / (found * gain).sum(axis=1) <= searched + 1e-12
    ).all()
    assert set((found > 0).sum(axis=1)) == {1, 2}


def known_and_unknown():
    pm.Normal("y", pt.stack([0.0, pm.Normal("theta", -0.5, 0.5)]), 1, dims="arm")


@pytest.mark.slow
def test_arc_learns_completely_where_the_knowledge_gradient_stops():
    """The unknown arm looks worse, but is better."""
    player = bandit(known_and_unknown, 2)
    policies = {
        "ARC": arc.ARC(rho=1, discount=0.5, randomize=True),
        "KG": arc.KnowledgeGradient(0.5),
    }
    truth = {"theta": np.ones(20)}
    result = arc.simulate(
        player, policies, runs=20, horizon=1000, truth=truth, random_seed=0, progressbar=False
    )
    assert (result.choice.sel(policy="KG") == 0).all()
    assert (result.choice.sel(policy="ARC")[:, -100:] == 1).all()


def test_arc_buys_information_where_thompson_and_ucb_ignore_it():
    def declare():
        pm.Normal("y", pm.Normal("mu", dims="arm"), 0.3, dims="arm")
        return {
            "reveals": {"a": list("abcdefghij")},
            "reward": lambda y: (y + 5) * (np.arange(10) > 0) + 4 * (np.arange(10) == 0),
        }

    rivals = (arc.ThompsonSampling(), arc.BayesUCB())
    assert bandit(declare, 10, horizon=200).choose().arm == "a"
    assert all(
        bandit(declare, 10, horizon=200, policy=x).scores()["probability"]["a"] < 1e-3
        for x in rivals
    )


def test_arc_heeds_the_horizon_where_thompson_and_ids_do_not():
    def explores(policy, horizon):
        return bandit(known_and_unknown, 2, policy=policy, horizon=horizon).scores()["probability"][
            "b"
        ]

    assert (explores(arc.ARC(), 1), explores(arc.ARC(), 1000)) == (0, 1)
    for rival in (arc.ThompsonSampling(), arc.InformationDirected()):
        assert explores(rival, 1) == explores(rival, 1000) > 0
