"""What the figures and the report show in their less usual cases."""

from functools import cache
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.model.observations import Population
from pymc_arc.studies import figures, plots, reward_plot
from pymc_arc.studies.datasets import dataset_of
from pymc_arc.studies.report import page, wording
from pymc_arc.studies.report.findings import _arms_shown, _names, _text, findings_of, traffic_of
from tests.declare import clicks, fresh
from tests.studies.test_figures import span_at
from tests.studies.test_report import Page
from tests.studies.test_study_parts import capped, learner_of, sloped, two_outcomes
from tests.studies.test_wording import MINUS, findings


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(items):
    return [x.get_text() for x in items]


def drawn(ax):
    return {x.get_label(): np.array(x.get_data()).tolist() for x in ax.lines}


@cache
def priced():
    """It has two prices, and the second of its three pulls was at neither."""
    with pm.Model() as model:
        price = pm.Data("price", np.array([1]))
        pm.Normal("y", pm.Normal("a", 0, 3) * price, observed=np.zeros(1))
    player = arc.Bandit(model, {"price": [5, 2]}, reward=lambda y, price: price * y, random_seed=0)
    player.update_many({"price": [2, 3, 5], "y": [1.0, 2.0, 3.0]}, past=True)
    return player


@cache
def mixed():
    with pm.Model(coords={"channel": ["tv", "web"]}) as model:
        price, spend = (
            pm.Data("price", [1.0]),
            pm.Data("spend", np.ones((1, 2)), dims=("row", "channel")),
        )
        mean = pm.Normal("a", [1, 3]) @ spend.T - price + pm.Data("heat", 0.0)
        pm.Normal("y", mean + 0 * pm.Data("wind", 0.0))
    arms = {"price": [1.5, 0.25], "spend": [[4.0, 1.0], [2.0, 6.0]]}
    return arc.Bandit(model, arms, outcome="y", context={"heat": 0.0, "wind": 2.0}, random_seed=0)


# Figures


def test_labels_are_kept_as_they_are_written_and_no_chance_is_shown_as_certain():
    labels = [figures.plain_text(x) for x in ("$1 or $2", "_a", "a_", 3)]
    assert labels == [r"\$1 or \$2", " _a", "a_", "3"]
    chances = [figures.chance_text(x) for x in (0.0009, 0.0011, 0.4567, 0.9989, 0.9991)]
    assert chances == ["<0.1%", "0.1%", "45.7%", "99.9%", ">99.9%"]
    made = figures.axes(None, 2.5)
    plt.close(made.figure)
    assert made.figure.get_figheight() == 2.5 and figures.axes(made) is made


def test_regret_is_over_the_runs_that_each_policy_has_and_lines_stay_distinct(ax):
    regret = np.arange(66.0).reshape(11, 3, 2) ** 2
    regret[1, 2] = np.nan
    coords = {"policy": [*"abcdefghijk"], "round": [1, 2]}
    result = xr.Dataset({"regret": (("policy", "run", "round"), regret)}, coords)
    arc.plot_regret(result, band=None, ax=ax)
    assert_allclose([x.get_ydata() for x in ax.lines], np.nanmean(regret, axis=1))
    assert [x.get_linestyle() for x in ax.lines] == ["-"] * 10 + ["--"]
    assert not ax.collections and ax.get_ylabel() == "Cumulative regret (mean)"
    arc.plot_regret(result.isel(policy=[0]), statistic=0.9, band=(0.1, 0.6), ax=ax)
    assert ax.get_ylabel() == "Cumulative regret (0.9 quantile; band 10% to 60%)"
    for statistic in "mode", 1.1, -0.1:
        with pytest.raises(ValueError, match="`statistic` must be"):
            arc.plot_regret(result, statistic=statistic, ax=ax)


def test_rounds_with_no_pull_are_no_arms_share_and_the_first_policy_is_the_default(ax):
    choice = [[[1, -1, 1, 0]], [[0, 0, 0, 0]]]
    coords = {"policy": ["y", "x"], "arm": ["b", "a"]}
    result = xr.Dataset({"choice": (("policy", "run", "round"), choice)}, coords)
    arc.plot_allocation(result, ax=ax)
    assert {x.get_label(): np.ptp(span_at(x, 4)) for x in ax.collections} == {"b": 0.25, "a": 0.5}
    assert ax.get_title() == "y"
    with pytest.raises(ValueError, match="no policy 'z'"):
        arc.plot_allocation(result, "z")
    with pytest.raises(ValueError, match="A space has no fixed arms"):
        arc.plot_allocation(result.drop_vars("choice"))


def test_a_pull_of_no_arm_is_left_out_of_the_traffic(ax):
    arc.plot_allocation(priced(), ax=ax)
    assert [[np.ptp(span_at(x, t)) for x in ax.collections] for t in (1, 2)] == [[0, 1], [0.5, 0.5]]
    assert traffic_of(learner_of(priced())).tolist() == [[1, 1]]


def test_scores_are_marked_at_the_context_given(ax):
    arc.plot_scores(capped(), {"weight": 10}, ax=ax)
    assert_allclose(ax.lines[0].get_xdata(), [10, 12, 11])
    assert texts(ax.get_yticklabels()) == [*"abc"] and ax.yaxis_inverted()


def test_a_lift_is_of_the_metric_asked_for_and_an_arm_that_ties_is_still_drawn(ax):
    (player := two_outcomes().copy()).update_many({"arm": "c", "won": [1] * 3, "faults": 4})
    arc.plot_lift(player, "b", metric="faults", ci_prob=0.8, ax=ax)
    assert texts(ax.get_yticklabels()) == ["a", "c"]
    assert_allclose(ax.lines[1].get_xdata(), [0, 14 / 4 - 2], atol=0.1)
    assert ax.get_xlabel() == "Lift in faults over b, with its 80% interval"
    with pytest.raises(ValueError, match="`control` must be"):
        arc.plot_lift(player, None)


def test_a_control_that_goes_by_no_label_is_known_by_having_no_lift(ax):
    columns = {"lift": [0, 0, 2], "lift_lower": [-1, 0, 0], "lift_upper": [1, 0, 3]}
    table = findings().table[:3].assign(**columns)
    arc.plot_lift(SimpleNamespace(summary=lambda *_, **__: table), {"dose": 1}, ax=ax)
    assert texts(ax.get_yticklabels()) == ["0", "2"]


def test_a_forest_plot_names_each_posterior_and_shows_the_variables_asked_for(monkeypatch):
    calls, figure = [], SimpleNamespace(draw_without_rendering=lambda: None)
    monkeypatch.setattr(plots, "forest_figure", lambda *given: calls.append(given) or figure)
    (other := two_outcomes().copy()).update_many({"arm": "c", "won": [1] * 3, "faults": 4})
    arc.plot_posteriors(two_outcomes(), other)
    arc.plot_posteriors(two_outcomes(), other.posterior(500), var_names="rate")
    assert [names for _, names in calls] == [["p", "rate"], ["rate"]]
    for (fits, _), name in zip(calls, ["reference (conjugate)", "reference"]):
        means = {k: float(x["posterior"]["rate"][..., 2].mean()) for k, x in fits.items()}
        assert means == pytest.approx({"conjugate": 2, name: 3.5}, abs=0.2)


def test_beyond_eight_recommended_arms_the_rarest_go_together(ax):
    labels = np.array([*"xy", *"abcdefgh" * 2, "c", None], object)
    ends = np.repeat([0, 3], 10)
    result = dataset_of({"batches": (("run",), ends), "recommended": (("run",), labels)}, {})
    arc.plot_design(result, ax=ax)
    named = ["c: 15.0%", *(f"{x}: 10.0%" for x in "abdefgh")]
    assert [x.get_label() for x in ax.containers] == [*named, "another arm: 10.0%", "no arm: 5.0%"]
    colours = [x[0].get_facecolor() for x in ax.containers]
    assert len(set(colours)) == 10 and colours[-2] == to_rgba("0.8")
    assert ax.get_title().endswith("batch 0") and ax.get_xlim() == pytest.approx((-0.7, 3.7))
    with pytest.raises(ValueError, match="takes the result of"):
        arc.plot_design(result.drop_vars("recommended"))


@pytest.mark.parametrize(
    ("x", "is_logarithmic"),
    [
        (np.geomspace(1, 1000, 9), True),
        (np.linspace(1, 1000, 9), False),
        ([0, 1, 2, 1000], False),
        ([2, 2, 2, 59], False),
        ([2, 2, 2, 61], True),
        ([1, 25, 100], False),
        ([1, 1000], False),
    ],
)
def test_an_axis_is_logarithmic_if_its_points_are_positive_wide_and_crowded(x, is_logarithmic):
    assert reward_plot._is_logarithmic(np.array(x)) == is_logarithmic


def test_a_curve_runs_along_one_entry_of_a_vector_at_the_context_given(ax):
    (player := mixed().copy()).update(0, 5.5, {"heat": 0.0})  # It is just what was expected.
    problem = learner_of(player).problem
    names = ["price", ("spend", 0), ("spend", 1)]
    assert [reward_plot._entry_named(problem, x).place for x in names] == [0, 1, 2]
    for along in "spend", ["price"], ("spend", 2):
        with pytest.raises(ValueError, match="must name one number"):
            arc.plot_reward(player, along)
    arc.plot_reward(player, ("spend", 1), {"heat": 10.0}, ax=ax)
    lines = drawn(ax)
    x, y = np.array(lines["Expected reward"])
    assert_allclose(x, np.linspace(1, 6, len(x)))
    assert_allclose(y, 2 + 3 * x - 0.25 + 10)
    assert (lines["Recommended"][0], lines["Pulls"][0]) == ([6, 6], [1]) and "Earned" not in lines


@pytest.mark.parametrize(("whole", "seen"), [(True, None), (False, np.arange(9.0))])
def test_an_input_that_takes_no_values_between_the_tables_is_drawn_at_those(whole, seen):
    problem = SimpleNamespace(space=None, table=np.array([[1.0, 5], [3, 2], [4, 5]]))
    column = SimpleNamespace(item=SimpleNamespace(whole=whole, seen=seen), place=1)
    assert reward_plot._line(problem, problem.table[1], column).tolist() == [[3, 2], [3, 5]]


def test_each_pull_is_drawn_with_the_reward_that_it_earned(ax):
    arc.plot_reward(priced(), "price", ax=ax)
    assert drawn(ax)["Earned"] == [[2, 3, 5], [2, 6, 15]]


def test_earnings_are_not_drawn_if_one_outcome_is_missing(ax, monkeypatch):
    learner = learner_of(priced())
    shown = [np.ones(3, bool), np.array([True, False, True])]
    monkeypatch.setattr(type(learner.problem), "shown", lambda *_: shown)
    reward_plot._draw_pulls(ax, learner, reward_plot._entry_named(learner.problem, "price"))
    assert [*drawn(ax)] == ["Pulls"]


def test_pulls_that_were_given_as_a_total_are_not_drawn_as_earnings(ax):
    (player := sloped().copy()).update_many({"dose": [1.5], "n": 3, "y": -4.5}, totals="n")
    learner = learner_of(player)
    reward_plot._draw_pulls(ax, learner, reward_plot._entry_named(learner.problem, "dose"))
    assert [*drawn(ax)] == ["Pulls"]


# The report


def test_an_arm_goes_by_its_label_or_else_by_all_its_inputs():
    names = _names(learner_of(mixed()).problem)
    assert names == ["price 1.5, spend (4, 1)", "price 0.25, spend (2, 6)"]
    for labels, expected in ([("s", 1), ("m", 2)], ["s / 1", "m / 2"]), ([1, 0], ["1", "0"]):
        arms, layout = SimpleNamespace(labels=labels), SimpleNamespace(columns=["x"])
        assert _names(SimpleNamespace(arms=arms, layout=layout, space=None)) == expected
    assert _text((1 / 3, ("a", 12345678))) == "(0.333333, (a, 12345678))"


def test_a_space_is_reported_at_its_best_point_and_the_control_which_may_be_one():
    learner, everyone = learner_of(sloped()), Population.of_one(())
    for control, doses, row in (
        (None, [1], None),
        ({"dose": 1.5}, [1, 1.5], 1),
        ({"dose": 1}, [1], 0),
    ):
        belief, found = _arms_shown(learner, everyone, control)
        assert (belief.problem.table.ravel().tolist(), found) == (doses, row)


def test_the_measure_names_what_the_reward_is_made_of_and_where():
    def measure(player, context=None):
        learner = learner_of(player)
        return page._measure(learner, learner.population(context, None))

    assert "is a figure worked out from won and faults per try. Higher" in measure(two_outcomes())
    assert "is “y” per try, where heat is 3.0 and wind is 2.0." in measure(mixed(), {"heat": 3})


def test_the_winner_and_the_control_are_listed_however_low_they_rank():
    def shown(count):
        table = findings().table.iloc[[0] * count].assign(mean=np.arange(count))
        return page._shown(findings()._replace(table=table))

    assert shown(12) == [*range(11, -1, -1)]
    assert shown(13) == [*range(12, 1, -1), 0]


def test_with_no_control_the_bars_are_of_the_results_themselves():
    found = findings(None, lower=[0, 2, 3, 1], upper=[2, 4, 10, 3], may_win=[1, 1, 1, 0])
    rows = page._rows(found, [2, 3])
    bars = np.interp([[3, 10, 4], [1, 3, 2]], [1, 10], [3, 97])
    assert_allclose([x["bar"][:3] for x in rows], bars)
    cells = [(x["name"], x["p_best"], x["may_win"], x["bar"].zero) for x in rows]
    assert cells == [("y", "50%", 1, None), ("z", "30%", 0, None)]


def test_each_guardrail_has_its_own_chances_and_an_exact_one_says_yes_or_no():
    chances = np.array([[1, 0, 1, 0], [0.02, 0.9, 0.89, 0.5]])
    found = findings()._replace(chances=chances, fails=chances < 0.05)
    for place, needs, rows in [
        (0, None, ["y yes passes", "w yes passes", "x no fails"]),
        (1, "90%", ["y 89% open", "w 2% fails", "x 90% passes"]),
    ]:
        condition = SimpleNamespace(is_exact=not place, to_win=0.9, title="Few crashes")
        table = page._guardrail(found, [2, 0, 1], place, condition)
        assert (table["needs"], [" ".join(x.values()) for x in table["rows"]]) == (needs, rows)


def test_a_period_of_one_pull_has_one_number_and_the_better_of_equally_busy_arms_has_a_colour(
    monkeypatch,
):
    monkeypatch.setattr(page, "_COLOURS", 2)
    found = page._traffic(findings(), np.array([[1, 0, 0, 0], [1, 1, 0, 0], [2, 0, 1, 1]]))
    assert found["names"] == ["w", "y", "all others"]
    periods = [("1", [100, 0, 0]), ("2 to 3", [50, 0, 50]), ("4 to 7", [50, 25, 25])]
    assert found["periods"] == periods and page._traffic(findings(), np.zeros((0, 4))) is None


def test_the_models_own_observations_count_as_results_and_as_tries(tmp_path):
    learner = learner_of(fresh(clicks))
    source = SimpleNamespace(observed={"a": np.ones((7, 9)), "b": 1.0, "c": np.ones(3)})
    problem = SimpleNamespace(source=source, space=None, context_width=0)
    informed = SimpleNamespace(
        problem=problem, history=learner.history, knowledge=learner.knowledge, drift=None
    )
    found = findings(pulls=0, p_best=[0, 0, 1, 0])
    assert [wording.observed_rows(x) for x in (informed, learner)] == [7, 0]
    assert wording.verdict(found, informed).headline == "Choose “y”"
    assert wording.cautions(informed, found, np.zeros((0, 4)), 0) == []
    arc.report(priced(), tmp_path / "page")
    assert "3 tries in all, and 1 earlier records" in Page(tmp_path / "page").text


def test_a_lift_is_in_units_where_the_control_may_earn_nothing_and_means_are_exact():
    learner = learner_of(capped())
    found = findings_of(learner, learner.population({"caps": [9, 0, 9]}, None), "a")
    assert (found.winner, found.is_relative) == (2, False)
    assert_allclose(found.table[["mean", "lift"]].T, [[0, 2, 1]] * 2, atol=1e-9)
    assert findings_of(learner, learner.population({"weight": 50}, None), "a").is_relative


def test_one_arm_that_is_held_back_is_named_alone_and_a_worse_one_not_at_all():
    found = findings(may_win=[False, False, True, True], mean=[5, 3, 4, 2], fails=[1, 0, 0, 0])
    assert wording._held_back(found) == ["“w” seems to give more, but fails a safety check."]
    assert wording._held_back(findings(may_win=[False, False, True, True])) == []


def test_only_extreme_numbers_have_an_exponent():
    numbers = [wording.number(x) for x in (0, 2.341e-7, -2.346e-6, 9e11, -1.234e12)]
    assert numbers == ["0", "2.34e-07", "-0.00000235", "900,000,000,000", "-1.23e+12"]
    assert [wording.quantity(x) for x in (999.94, 1000, -2500.4)] == ["999.9", "1,000", "-2,500"]
    assert wording.amount(findings(), 0.0) == "0"
    assert wording.amount(findings(lower=5.0), -1.2345e-7) == f"{MINUS}1.23e-07"
