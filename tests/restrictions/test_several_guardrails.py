"""Guardrails that differ in what they rule out, and what they make an arm worth."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.program import evaluate
from pymc_arc.memo import Memo
from pymc_arc.policies.outlook import ThinnedDraws, chance_of
from pymc_arc.policies.worth import Worth, rest_after, worth_of
from tests.policies import by_hand
from tests.policies.by_hand import PLAYED, flags, informed
from tests.restrictions.models import line

F, COVARIANCE = by_hand.posterior()
SIZE = np.array([3.0, 5.0, 1.0, 2.0, 4.0])


def test_the_search_of_a_space_is_for_points_that_meet_every_binding_guardrail():
    guardrails = [
        arc.Guardrail(lambda dose, low: dose >= low),
        arc.Guardrail(lambda dose: dose < 0, to_play=0, to_win=0),
        arc.Guardrail(lambda harm: harm < 900),
        arc.Guardrail(lambda dose, high: dose <= high),
    ]
    context = {"high": None, "low": None}
    bandit = line({"dose": arc.Range(0, 100)}, context=context, guardrails=guardrails)
    for low, high in (37.3, 37.35), (37.3, 37.31), (81.0, 81.02):
        limits = {"low": low, "high": high}
        assert (bandit.scores(limits)["ruled_out"] == "").sum() >= 10
        assert low <= bandit.copy().choose(limits).inputs["dose"] <= high


def test_an_arm_that_is_surely_unsafe_is_not_worth_learning_about():
    guardrails = [
        arc.Guardrail(lambda most: most >= SIZE),
        arc.Guardrail(lambda: SIZE > 2.5, to_play=0, to_win=0),  # It is only reported.
        arc.Guardrail(lambda least: least <= SIZE, to_play=1),
    ]
    bandit = informed(guardrails=guardrails, context={"least": 2, "most": 4})
    for context, left in (None, "qam"), ({"most": 5}, "qcam"), ({"least": 1}, "qxam"):
        scores = bandit.scores(context)
        L = by_hand.learning(F, COVARIANCE, available=flags(left))
        assert_allclose(scores["premium"], (39 - PLAYED) * L, atol=1e-12)
        assert ((scores["ruled_out"] == "") == flags(left)).all()
        assert (scores["p_safe"] == flags(left) & (SIZE > 2.5)).all()
    text = " ".join(bandit.explain().split())
    assert "Arm 'c' is ruled out: guardrail 0 (on most) fails." in text
    assert "Arm 'x' is ruled out: guardrail 2 (on least) fails." in text
    assert "A pull and a winner must meet guardrail 0" in text
    for context, available, causes in [
        (None, "cx", r"guardrail 0 \(on most\) and guardrail 2 \(on least\)"),
        ({"least": 6}, "cq", r"guardrail 2 \(on least\)"),
    ]:
        with pytest.raises(arc.NoArmError, match=rf"because of {causes}\. For"):
            bandit.choose(context, available=[*available])


def test_each_guardrail_rules_out_by_its_own_chance_and_p_safe_is_joint():
    guardrails = [
        arc.Guardrail(lambda y: y > 1.2, to_play=0.25, to_win=0.6),
        arc.Guardrail(lambda y: y < 2.0, to_play=0.5),
    ]
    bandit, reward = informed(guardrails=guardrails), stats.norm(F, np.diag(COVARIANCE) ** 0.5)
    scores = bandit.scores()
    assert_allclose(scores["p_safe"], reward.cdf(2.0) - reward.cdf(1.2), atol=0.005)
    for k, fails in enumerate([reward.sf(1.2) < 0.25, reward.cdf(2.0) < 0.5]):
        assert fails.any()
        assert (scores["ruled_out"].str.contains(f"guardrail {k}") == fails).all()
        assert not scores["probability"][fails].any()
    text = " ".join(bandit.explain().split())
    assert "A pull needs a chance of 0.25 for guardrail 0 (on y), and a winner 0.6." in text


def test_an_arm_that_may_yet_be_shown_safe_still_competes_in_what_is_learnt():
    """So `to_play` changes which arms are pulled, and not what a pull is worth."""
    lax, strict = (
        informed(True, guardrails=[arc.Guardrail(lambda y: y < 2.0, to_play=x)]).scores()
        for x in (0.01, 0.7)
    )
    assert lax["ruled_out"].astype(bool).sum() < strict["ruled_out"].astype(bool).sum()
    assert_allclose(strict["premium"], lax["premium"])


def test_chances_are_worked_out_at_every_draw_however_many_are_taken_at_once(monkeypatch):
    guardrails = [arc.Guardrail(lambda y: y > 1.2), arc.Guardrail(lambda y: y < 2.0)]
    whole = informed(guardrails=guardrails).scores()
    monkeypatch.setattr("pymc_arc.model.restrictions.gauge._CHUNK", 1500)
    columns = ["p_safe", "premium"]
    assert_allclose(informed(guardrails=guardrails).scores()[columns], whole[columns])


def test_a_weighted_chance_is_a_weighted_share_and_a_certainty_is_one():
    rng = np.random.default_rng(0)
    holds, weights = rng.random((2, 999, 3)) < [0.2, 0.7, 1], rng.random(999)
    found = chance_of(holds, weights)
    assert_allclose(found, np.average(holds, axis=1, weights=weights))
    assert (found[:, 2] == 1).all()


def test_arms_that_may_be_cheaper_than_they_look_are_tried_when_none_keeps_the_pace():
    """The mixture may use a tenth of an sd more than the cheapest arm does."""
    with pm.Model(coords={"arm": range(3)}) as model:
        pm.Normal("y", pm.Normal("mu", [3, 1, 0], 0.1, dims="arm"), 1, dims="arm")
        pm.Normal("cost", pm.Normal("c", [6, 4, 9], [1, 2, 3], dims="arm"), 1, dims="arm")
    options = {"budgets": {"b": arc.Budget("cost", 100)}, "policy": arc.EpsilonGreedy(0)}
    bandit = arc.Bandit(model, "arm", outcome=["y", "cost"], reward="y", horizon=50, **options)
    share = 0.1 * np.sqrt(14 / 3) / (6 - 4)
    assert_allclose(bandit.scores()["probability"], [share, 1 - share, 0], atol=0.004)


@pytest.mark.parametrize(
    ("to_win", "winner"), [((0.9, 0.45), 1), ((0.55, 0.2), 0), ((0.99, 0.99), None)]
)
def test_worth_is_the_regression_of_what_an_arm_nets_on_its_reward(to_win, winner):
    rng, price = np.random.default_rng(0), np.array([0.3, 0.1])
    reward = rng.normal([6, 5, 1], [0.3, 0.2, 2], (200, 3))
    use = rng.normal([[[2, 1, 0]], [[1, 4, 2]]], 0.4, (2, 200, 3)) + 0.2 * reward
    chances = np.array([[0.6, 0.95, 0.97], [0.3, 0.7, 0.1]])
    holds = rng.random((2, 200, 3)) < chances[:, None]
    shown = np.array([use[0] + use[1][:, ::-1], holds[0] + rng.normal(size=(200, 3))])
    noise = rng.uniform(0.5, 3, shown.shape)
    outlook = SimpleNamespace(
        worths=Memo(2),
        thinned=ThinnedDraws([], reward, holds, use),
        chances=chances,
        restrictions=SimpleNamespace(to_win=np.array(to_win)[:, None]),
        gauge=SimpleNamespace(outcome_moments=lambda *_: (shown.copy(), noise)),
        belief=SimpleNamespace(problem=None),
        context=(),
    )
    worth_of(outlook, 2 * price)  # What is remembered for one price must not serve for another.
    found = worth_of(outlook, price)

    net = reward - np.tensordot(price, use, 1)
    fallback = net.min() if winner is None else net[:, winner].mean() - 6 * net[:, winner].std()
    for arm in range(3):
        weights = [max(0, 1 - p / x, 2 * x - 1) for p, x in zip(chances[:, arm], to_win)]
        fall = np.where(holds[:, :, arm].T, 0, weights).max(axis=1)
        worth = (1 - fall) * net[:, arm] + fall * np.minimum(net[:, arm], fallback)
        slope, shift = np.polyfit(reward[:, arm], worth, 1)
        rest = worth - shift - slope * reward[:, arm]
        assert_allclose([x[arm] for x in found[:3]], [shift, slope, rest.var()])
        correlation = np.array([[np.corrcoef(x, rest)[0, 1] for x in y.T] for y in shown])
        assert_allclose(found.explained[..., arm], np.maximum(correlation**2 - 1 / 200, 0))
    assert_allclose(found.strength, shown.var(axis=1) / noise.mean(axis=1))


def test_pending_pulls_tell_of_the_rest_as_independent_noisy_readings_would():
    rng, pending = np.random.default_rng(0), np.array([2.0, 0.0, 5.0])
    variance, explained, strength = rng.random(3), rng.random((2, 3, 3)), 3 * rng.random((2, 3))

    def left(pulls):
        """Each number is the rest plus noise, which the mean of n pulls adds to."""
        noise = (1 + 1 / (strength * pulls + 1e-100))[..., None] / explained - 1
        return variance / (1 + (1 / noise).sum(axis=(0, 1)))

    worth = Worth(None, None, *map(as_graph, (variance, explained, strength)))
    found, step = evaluate(*rest_after(worth, as_graph(pending)))
    assert_allclose(found, left(pending))
    assert_allclose(step, [left(pending) - left(pending + x) for x in np.eye(3)])
