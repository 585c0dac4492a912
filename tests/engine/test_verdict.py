"""Splits of traffic, recommendations and lifts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, shared

DAY = pd.DataFrame({"arm": list("abc"), "n": [60, 30, 12], "y": [33, 15, 4]})


def informed(declare, **options):
    player = bandit(declare, **options)
    player.update_many(DAY, totals="n")
    return player


class InTurn(arc.Policy):
    def probabilities(self, view):
        return np.eye(3)[view.round % 3]


@pytest.mark.parametrize("declare", [clicks, shared])
@pytest.mark.parametrize(
    "policy",
    [
        arc.ARC(),
        arc.ARC(goal="best"),
        arc.ARC(min_probability=0.1),
        arc.ARC(randomize=True),
        arc.ThompsonSampling(),
        arc.BayesUCB(),
        arc.KnowledgeGradient(),
        arc.EpsilonGreedy(0.3),
        InTurn(),
    ],
    ids=range(9),
)
@pytest.mark.mostly_slow
def test_an_allocation_is_the_split_of_a_batch(declare, policy):
    player = informed(declare, policy=policy, horizon=3000)
    player.choose_many(5)
    twin, found = player.copy(), player.allocation(1200)
    made = player.choose_many(1200)
    assert made[:20] == twin.choose_many(20)  # So it changed nothing.
    assert found.sum() == pytest.approx(1)
    assert_allclose(found, [np.mean([x.arm == arm for x in made]) for arm in "abc"], atol=0.045)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("goal", ["total", "best"])
@pytest.mark.mostly_slow
def test_an_allocation_keeps_to_its_floor_and_its_arms(route, goal):
    player = informed(ROUTES[route], policy=arc.ARC(min_probability=0.08, goal=goal))
    found = player.allocation(10**7, available=["b", "c"])
    assert found["a"] == 0
    assert found["b"] > found["c"] >= 0.08 - 1e-12


def test_an_allocation_at_a_context():
    player = fresh(contextual)
    player.update_many({"arm": [0, 1, 2], "x": [1.0, 2.0, -1.0], "y": [1.0, 1.5, 0.0]})
    found, made = player.allocation(100, {"x": 1}), player.choose_many(100, {"x": 1})
    assert_allclose(found, np.bincount([x.arm for x in made], minlength=3) / 100, atol=0.1)
    with pytest.raises(ValueError, match="`n`"):
        player.allocation(0, {"x": 1})


@pytest.mark.parametrize("method", ["conjugate", "moment", "sampling"])
def test_a_verdict_against_the_normal_formulas(method):
    player, design = informed(shared, method=method), np.column_stack([np.ones(3), np.eye(3)])
    covariance = design @ np.linalg.inv(np.eye(4) + design.T * DAY.n.values @ design) @ design.T
    mean, contrasts = covariance @ DAY.y, np.eye(3) - np.eye(3)[1]
    lift = stats.norm(
        contrasts @ mean, np.diag(contrasts @ covariance @ contrasts.T) ** 0.5 + 1e-12
    )
    found = player.summary(control="b")
    expected = [lift.mean(), *lift.interval(0.95), lift.sf(1e-9)]
    assert_allclose(found[["lift", "lift_lower", "lift_upper", "p_better"]].T, expected, atol=0.05)
    best, z = player.recommend(available=["b", "c"]), lift.mean()[2] / lift.std()[2]
    loss = lift.std()[2] * (stats.norm.pdf(z) + z * stats.norm.cdf(z))
    assert (best.arm, best.p_best) == ("b", pytest.approx(stats.norm.sf(z), abs=0.03))
    assert best.expected_loss == pytest.approx(loss, rel=0.15)
    assert player.recommend().p_best == pytest.approx(found.p_best["a"])
    with pytest.raises(AttributeError):
        best.arm = "a"
    with pytest.raises(ValueError, match="no arm 'B'"):
        player.summary(control="B")


def test_a_bandit_shows_itself_with_labels_escaped():
    labels = ["<script>alert(1)</script>", "$5 & $6", *map(str, range(30))]
    with pm.Model(coords={"<b>": labels}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="<b>"), dims="<b>")
    player = arc.Bandit(model, "<b>", outcome="y", random_seed=0)
    player.update("29", 1)
    html = player._repr_html_()
    assert "<script>" not in html and "<b>" not in html
    assert all(x in html for x in ("&lt;script&gt;", "$5 &amp; $6", "0.6667", "32 arms"))
    assert html.count("<tr") < 16
    assert "pulls" in fresh(contextual)._repr_html_()  # Though its context has no default.
