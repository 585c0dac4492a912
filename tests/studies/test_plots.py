"""Each figure draws the numbers that it claims to."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh, play


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    policies = {"_$ARC$": arc.ARC(), "greedy": arc.EpsilonGreedy(0)}
    return arc.simulate(
        fresh(clicks), policies, runs=9, horizon=15, random_seed=0, progressbar=False
    )


@pytest.mark.parametrize(
    ("statistic", "reduce"), [("mean", np.mean), ("median", np.median), (1.0, np.max)]
)
def test_regret(result, statistic, reduce):
    [ax] = arc.plot_regret(result, statistic=statistic).axes
    assert_allclose(ax.lines[1].get_ydata(), reduce(result.regret[1].to_numpy(), axis=0))
    assert len(ax.get_legend().texts) == 2


def test_scores():
    player = fresh(clicks)
    play(player, 5)
    widths = [bar.get_width() for bar in arc.plot_scores(player).axes[0].patches]
    assert_allclose(widths, player.scores()[["expected_reward", "premium"]].T.to_numpy().ravel())


def test_allocation(result):
    player = fresh(clicks)
    with pytest.raises(ValueError, match="no updates"):
        arc.plot_allocation(player)
    player.update_many({"arm": list("aaab"), "y": 1})
    corners = arc.plot_allocation(player).axes[0].collections[0].get_paths()[0].vertices
    assert corners[corners[:, 0] == 4, 1].max() == 0.75
    assert len(arc.plot_allocation(result, "greedy").axes[0].collections) == 3


def test_posteriors():
    figure = arc.plot_posteriors(bandit(clicks, method="moment"), fresh(clicks))
    assert isinstance(figure, Figure)
    assert any("conjugate" in text.get_text() for text in figure.findobj(plt.Text))


def test_lift():
    player = fresh(clicks)
    player.update_many({"arm": list("abc"), "n": [50, 50, 50], "y": [20, 25, 15]}, totals="n")
    [ax], table = arc.plot_lift(player, "a").axes, player.summary(control="a")[1:]
    assert [x.get_text() for x in ax.get_yticklabels()] == ["b", "c"]
    drawn = [x[:, 0].tolist() for x in ax.collections[0].get_segments()]
    assert drawn == table[["lift_lower", "lift_upper"]].to_numpy().tolist()
    assert arc.plot_allocation(player).axes[0].get_xlim()[1] == 150
