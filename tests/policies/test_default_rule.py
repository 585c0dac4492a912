"""ARC's default rule, against the formulas of docs/arc.md."""

from collections import Counter

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.beliefs.reward_dynamics import Coupled, Separate
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies import premium, rule
from pymc_arc.policies.curvature import Smoothing
from tests.policies import by_hand
from tests.policies.by_hand import LABELS, PLAYED, counts, flags, informed, learning
from tests.restrictions.models import line


@pytest.mark.parametrize("coupled", [False, True])
def test_a_randomised_draw_with_pending_pulls_masks_and_floors(coupled):
    policy = arc.ARC(doubt=0, randomize=True, discount=0.9, min_probability={"m": 0.1, "c": 0.2})
    bandit, (f, covariance) = informed(coupled, "aqa", policy=policy), by_hand.posterior(coupled)
    later, available = by_hand.after(covariance, counts("aqa")), flags("qxam")
    W = sum(0.9**k for k in range(1, 40 - PLAYED - 3))
    expected = W * learning(f, later, available=available)
    scores = bandit.scores(available=available)
    assert_allclose(scores["premium"], expected, atol=1e-12)
    free = by_hand.drawn(f + expected, f, later, available)
    assert_allclose(scores["probability"], 0.9 * free + 0.1 * flags("m"))


@pytest.mark.parametrize("coupled", [False, True])
def test_a_pull_teaches_of_all_that_it_reveals(coupled):
    bandit = by_hand.declared(coupled, reveals={"x": ["c", "a"], "q": ["a"]})
    shown = np.array([counts(x) for x in ("qa", "c", "xca", "a", "m")])
    for arm in "xqx":
        bandit.choose(available=[arm])
    later = by_hand.after(by_hand.prior(coupled), counts("xqx") @ shown)
    L = learning(by_hand.MEAN, later, by_hand.steps(later, shown))
    assert_allclose(bandit.scores()["premium"], 36 * L)


@pytest.mark.parametrize(("coupled", "remembered"), [(False, 16), (True, 2)])
def test_learning_is_averaged_over_the_latest_masks_that_left_a_choice(coupled, remembered):
    bandit = informed(coupled, policy=arc.ARC(doubt=0, future_contexts=remembered))
    masks = [flags(x) for x in ("qxm", "ca", "qcxam", "xam", "qam") * 4]
    for mask in masks:
        bandit.cancel(bandit.choose(available=mask))
        bandit.cancel(bandit.choose(available=["x"]))
    f, covariance = by_hand.posterior(coupled)
    each = [learning(f, covariance, available=x) for x in (*masks[-remembered:], flags("qcx"))]
    found = bandit.scores(available=[*"qcx"])["premium"]
    assert_allclose(found, (39 - PLAYED) * np.mean(each, axis=0), atol=1e-12)


def test_each_recent_context_is_taken_with_its_own_mask():
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(0, 0.4, (3, 2)), rng.uniform(0.5, 1.5, (3, 2))
    with pm.Model(coords={"arm": range(3)}) as model:
        pm.Normal("y", pm.Normal("b", mean, sd) @ pm.Data("x", np.zeros(2)), 1, dims="arm")
    options = {"context": {"x": None}, "policy": arc.ARC(doubt=0, future_contexts=3)}
    bandit = arc.Bandit(model, "arm", outcome="y", horizon=30, random_seed=0, **options)
    contexts = rng.normal(size=(6, 2))
    masks = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1], [1, 1, 0], [1, 0, 1]], bool)
    designs = [np.kron(np.eye(3), x) for x in contexts]
    precision, shift = np.diag(sd.ravel() ** -2), (mean / sd**2).ravel()
    for x, mask, design, y in zip(contexts, masks, designs, rng.normal(size=5)):
        bandit.update(made := bandit.choose({"x": x}, available=mask), y)
        precision += np.outer(design[made.arm], design[made.arm])
        shift += y * design[made.arm]
    d = np.linalg.inv(precision)
    moves = np.array([d - np.linalg.inv(precision + np.outer(x, x)) for x in designs[-1]])
    each = [
        learning(X @ d @ shift, X @ d @ X.T, X @ moves @ X.T, mask)
        for X, mask in zip(designs[-4:], masks[-4:])
    ]
    found = bandit.scores({"x": contexts[-1]}, available=masks[-1])["premium"]
    assert_allclose(found, 24 * np.mean(each, axis=0), atol=1e-12)

    shares = bandit.allocation(12, {"x": contexts[-1]})
    pulls = np.zeros(3)
    for _ in range(12):  # Forced pulls leave the remembered masks as they are.
        arm = bandit.scores({"x": contexts[-1]})["probability"].idxmax()
        pulls[bandit.choose({"x": contexts[-1]}, available=np.arange(3) == arm).arm] += 1
    assert_allclose(shares, pulls / 12)


def test_a_large_allocation_is_close_to_a_batch():
    bandit = informed(pending="ca", horizon=3000)
    shares = bandit.allocation(700)
    made = Counter(x.arm for x in bandit.choose_many(700))
    assert_allclose(shares, [made[x] / 700 for x in LABELS], atol=0.012)


def test_the_last_pull_still_informs_the_naming_of_the_best_arm():
    f, covariance = by_hand.posterior()
    scores = informed(policy=arc.ARC(doubt=0, goal="best"), horizon=PLAYED + 1).scores()
    assert_allclose(scores["score"] - f.max(), learning(f, covariance))


@pytest.mark.parametrize(
    ("count", "doubt", "noise", "W", "masks", "emphasis"),
    [
        (6, 0.04, 2.0, 9000, [0, 1, 1, 1, 2], 3 / 5),
        (6, 0.5, 1.0, 9000, [0, 1, 2, 3], 0.4),
        (6, 0.1, 4.0, 500, [0], 1),
        (60, 0.0, 1.0, 9000, [0, 1], 1),
    ],
)
def test_doubt_widens_every_sd_and_varied_rounds_lessen_the_premium(
    count, doubt, noise, W, masks, emphasis
):
    rng = np.random.default_rng(0)
    f, variance = rng.random(count), rng.uniform(0.2, 1, count)
    f[[0, 4]] = 1.1  # Two arms lead.
    step, available = variance * rng.random(count), ~np.eye(count, dtype=bool)[masks]
    numbers = [10.0, W + 11.0, 3.0, noise, 1.0, doubt, 0.0]
    inputs = rule.Inputs(None, *map(as_graph, [available[0], available[1:], *numbers]))
    arms = Separate(*map(as_graph, (f, variance, step)))
    decided = rule.decide(
        arms, inputs, rule.Options(arc.shannon, False, False, 16), rule.Arrangement()
    )
    inflation = noise * (1 + min(3 * doubt, 0.3) * np.log(max(W / (200 * 3), 1)))
    moves = [np.diag(x) for x in np.diag(inflation * step)]
    each = [learning(f, np.diag(inflation * variance), moves, x) for x in available]
    found = evaluate(decided.premium)[0]
    assert_allclose(found, W * emphasis * np.mean(each, axis=0), atol=1e-12)


def test_any_number_of_like_candidates_count_as_one_and_a_half_arms():
    """A known leader, five copies of one rival, and another rival that stands alone."""
    gap, s, evidence = np.array([-0.3, -0.5]), np.array([0.8, 1.4]), np.array([0.7, 2.0])
    which = np.array([0, 0, 0, 1, 0, 0])
    unit = np.vstack([np.zeros(2), np.eye(2)[which]])
    arms = Coupled(*map(as_graph, (unit @ gap, unit * s, (unit * evidence)[:, None])))
    smoothing = Smoothing(arc.shannon, True, as_graph(0.4), in_space=True)
    [found] = evaluate(premium.coupled(arms, as_graph(np.ones((1, 7), bool)), smoothing).L)
    odds = np.array([1.5, 1]) * np.exp(gap / (0.4 * s))
    nu, step = odds / (1 + odds.sum()), s**2 * evidence**2 / (1 + evidence**2)
    assert_allclose(found, unit @ (nu * (1 - nu) * step / s / (2 * (1 - nu.sum()))), atol=1e-12)


def test_only_arms_that_tie_for_the_best_score_share_the_choice():
    with pm.Model(coords={"arm": range(4)}) as model:
        pm.Normal("y", pm.Normal("mu", [-2, -1, -2 - 1e-7, -2], 1, dims="arm"), 1, dims="arm")
    bandit = arc.Bandit(model, "arm", outcome="y", policy=arc.EpsilonGreedy(0.3), random_seed=0)
    found = bandit.scores(available=[0, 2, 3])["probability"]
    assert_allclose(found, [0.45, 0, 0.1, 0.45])


def test_pulls_pending_in_a_space_count_as_ones_that_came_back_unsurprising():
    policy = arc.ARC(doubt=0, randomize=True, min_probability=0.1)
    waiting = line({"dose": arc.Range(1, 3, step=0.5)}, policy=policy, horizon=50)
    made = waiting.choose_many(9)
    waiting.cancel(made[0])
    settled = waiting.copy()
    for each in made[1:]:
        settled.update(each, dict.fromkeys(["gain", "harm"], each.inputs["dose"]))
    assert_allclose(waiting.scores()["premium"], settled.scores()["premium"])
