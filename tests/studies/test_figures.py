"""Where the figures and the report put each number."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.studies.datasets import dataset_of
from pymc_arc.studies.report import wording
from pymc_arc.studies.report.findings import findings_of, traffic_of
from tests.declare import clicks, fresh
from tests.restrictions.models import pages, shop
from tests.studies.test_report import Page, after


@pytest.fixture
def ax():
    return Figure().subplots()


def span_at(collection, x):
    corners = collection.get_paths()[0].vertices
    return np.sort(corners[corners[:, 0] == x, 1])[[0, -1]]


def test_a_band_of_regret_is_between_its_quantiles(ax):
    regret = np.random.default_rng(0).random((2, 9, 3))
    coords = {"policy": ["b", "a"], "round": [1, 2, 3]}
    result = xr.Dataset({"regret": (("policy", "run", "round"), regret)}, coords)
    arc.plot_regret(result, statistic=0.3, band=(0.1, 0.6), ax=ax)
    for line, band, runs in zip(ax.lines, ax.collections, regret, strict=True):
        assert_allclose(line.get_xydata().T, [[1, 2, 3], np.quantile(runs, 0.3, axis=0)])
        assert_allclose(span_at(band, 2), np.quantile(runs[:, 1], [0.1, 0.6]))


def test_shares_of_many_arms_are_averaged_over_runs_and_the_rarest_go_together(ax):
    choice = np.array([[0, 11, 11, 2, 3, 4, 5, 6, 7, 8, 9, 10], [11, 1, *range(2, 12)]])
    coords = {"policy": ["x", "y"], "arm": [*"abcdefghijkl"]}
    result = xr.Dataset({"choice": (("policy", "run", "round"), [0 * choice, choice])}, coords)
    arc.plot_allocation(result, "y", ax=ax)
    found = {x.get_label(): np.ptp(span_at(x, 4)) for x in ax.collections}
    expected = dict.fromkeys("efghijk", 0) | {"c": 2 / 8, "d": 1 / 8, "l": 3 / 8, "others": 2 / 8}
    assert found == pytest.approx(expected)


def test_a_bandits_shares_count_each_total_in_full(ax):
    player = fresh(clicks)
    player.update_many({"arm": [*"cac"], "n": [6, 3, 1], "y": 1}, totals="n")
    arc.plot_allocation(player, ax=ax)
    assert_allclose([np.ptp(span_at(x, 10)) for x in ax.collections], [0.3, 0, 0.7])


def test_the_endings_of_a_design_are_stacked_by_batch(ax):
    ends = {"batches": [1, 3, 3, 2, 1], "recommended": ["b", "a", "b", None, "b"]}
    result = dataset_of({k: (("run",), np.array(x)) for k, x in ends.items()}, {})
    arc.plot_design(result.assign_attrs(batches=4), ax=ax)
    assert [x.get_label() for x in ax.containers] == ["b: 60.0%", "a: 20.0%", "no arm: 20.0%"]
    tops = [[5 * (x.get_y() + x.get_height()) for x in bars] for bars in ax.containers]
    assert_allclose(tops, [[0, 2, 0, 1, 0], [0, 2, 0, 2, 0], [0, 2, 1, 2, 0]])
    assert ax.get_title().endswith("batch 2")


@pytest.mark.slow
def test_of_many_arms_the_best_scores_and_lifts_are_drawn():
    means = np.random.default_rng(0).permutation(33) / 10 + 5
    with pm.Model(coords={"arm": range(33)}) as model:
        pm.Normal("y", pm.Normal("mu", means, 0.5, dims="arm"), 1, dims="arm")
    player, (left, right) = (
        arc.Bandit(model, "arm", outcome="y", random_seed=0),
        Figure().subplots(1, 2),
    )
    arc.plot_scores(player, ax=left)
    scores = player.scores().nlargest(30, "score")
    assert [int(x.get_text()) for x in left.get_yticklabels()] == scores.index.tolist()
    assert_allclose([x.get_x() + x.get_width() for x in left.containers[1]], scores["score"])
    arc.plot_lift(player, 4, ci_prob=0.5, relative=True, ax=right)
    table = player.summary(control=4, ci_prob=0.5, relative=True).drop(4).nlargest(30, "lift")
    assert_allclose(right.lines[1].get_xdata(), table["lift"])
    drawn = [x[:, 0] for x in right.collections[0].get_segments()]
    assert_allclose(drawn, table[["lift_lower", "lift_upper"]])
    chances = [float(x.get_text().strip("<>%")) for x in right.child_axes[0].get_yticklabels()]
    assert_allclose(chances, 100 * table["p_better"], atol=0.101)


def test_a_curve_holds_the_other_inputs_at_the_best_arms(ax):
    with pm.Model() as model:
        size = pm.Normal("a", 1, 0.3) * pm.Data("size", [1.0])
        pm.Normal("y", size + pm.Normal("b", -1, 0.4) * pm.Data("price", [1.0]), 1)
    player = arc.Bandit(
        model, {"size": [1.0, 4, 2], "price": [3.0, 2, 1]}, outcome="y", random_seed=0
    )
    arc.plot_reward(player, "price", ax=ax)
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1], ax.lines[1].get_xdata()[0]) == (1, 3, 2)
    assert_allclose(y, 4 - x)
    assert_allclose(span_at(ax.collections[0], 3), stats.norm.interval(0.95, 1, 1.2 * 2**0.5), 0.05)


def test_a_report_compares_only_the_arms_that_pass_every_guardrail(tmp_path):
    rails = [arc.Guardrail(lambda crash: crash < 0.02), arc.Guardrail(lambda sale: sale > 0.01)]
    player, sales, pulls = pages(guardrails=rails), np.array([50, 90, 72]), [1000, 900, 1300]
    rows = {"arm": [*"abc"], "n": pulls, "sale": sales, "crash": [3, 40, 4]}
    player.update_many(rows, totals="n")
    learner, _ = detach(player)
    found = findings_of(learner, learner.population(None, None), "b")
    draws = np.random.default_rng(0).beta(3 + sales, 40 + np.array(pulls) - sales, (10**5, 3))
    gap = draws[:, 0] - draws[:, 2]
    assert (found.winner, found.control, found.table["pulls"].tolist()) == (2, 1, pulls)
    assert found.table["fails"].tolist() == [False, True, False]
    assert_allclose(found.table["p_best"], [np.mean(gap > 0), 0, np.mean(gap < 0)], atol=0.02)
    assert_allclose(found.loss, gap.clip(0).mean(), rtol=0.1)
    assert_allclose(found.table[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], 0), 0.03)
    arc.report(player, tmp_path / "page", control="b")
    text = Page(tmp_path / "page").text
    assert "do not yet separate “c” from “a”" in text
    [percent] = re.findall(r"give up about ([\d.]+)% of the result", text)
    assert_allclose(float(percent), 100 * found.loss / draws[:, 2].mean(), rtol=0.03)
    assert re.search(r"From “b” to “c”, the change is about \N{MINUS SIGN}4\d%", text)
    assert re.search(r"b under 1% Fails .* b over 99% Passes", text)


def test_a_reports_bars_and_traffic_are_to_scale(tmp_path):
    player = after([250, 340, 200], [*"cab"])
    player.update_many({"page": [*"cb"], "n": [300, 100], "sale": [15, 4]}, totals="n")
    arc.report(player, tmp_path / "page", control="c")
    html = (tmp_path / "page").read_text(encoding="utf-8")
    table = player.summary(control="c", relative=True).loc[[*"acb"]]
    ends = table["lift_lower"].min(), table["lift_upper"].max()
    low, high, lift = (
        np.interp(table[x], ends, [3, 97]) for x in ("lift_lower", "lift_upper", "lift")
    )
    bars = re.findall(r'"range" style="left: (\S+)%; width: (\S+)%', html)
    assert_allclose(np.array(bars, float).T, [low, high - low], atol=0.02)
    for mark, expected in ("dot", lift), ("zero", [lift[1]] * 3):
        found = re.findall(rf'"{mark}" style="left: (\S+)%', html)
        assert_allclose(np.array(found, float), expected, atol=0.02)
    assert re.findall(r'title="(\w: \d+)%', html)[3:] == ["c: 75", "a: 0", "b: 25"]
    assert "15,001 to 15,400" in html


def test_many_periods_are_merged_into_twelve_of_equal_pulls():
    player, counts = fresh(clicks), np.arange(1, 25)
    days = pd.DataFrame({"arm": [*"ca"] * 24, "n": np.c_[counts, 30 - counts].ravel(), "y": 1})
    player.update_many(days, totals="n")
    pairs = counts.reshape(12, 2).sum(axis=1)
    assert_allclose(traffic_of(detach(player)[0]).T, [60 - pairs, 0 * pairs, pairs])


def test_a_report_says_what_is_left_of_a_budget_or_overspent(tmp_path):
    player = shop()
    for sold, words in (10, "15 is left of 25"), (18, "3 more was used than the 25"):
        player.update_many({"arm": [0], "n": 30, "sold": sold}, totals="n")
        arc.report(player, tmp_path / "page")
        assert words in Page(tmp_path / "page").text
    assert "3 options were tried fewer" in Page(tmp_path / "page").text


def test_numbers_keep_three_digits():
    numbers = [wording.number(x) for x in (0.012345, -1.2345, 12.345, 12345.6)]
    assert numbers == ["0.0123", "-1.23", "12.3", "12,346"]
