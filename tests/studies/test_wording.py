"""Each figure and sentence of a report, on either side of where the manual says that it changes."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.studies.report import wording
from pymc_arc.studies.report.findings import Findings, findings_of, traffic_of
from tests.declare import bandit, clicks, contextual, fresh, gaussian
from tests.restrictions.models import after_a_week
from tests.studies.test_report import Page, after

MINUS = "\N{MINUS SIGN}"


@pytest.fixture(scope="module")
def learner():
    (player := fresh(clicks)).update("a", 1)
    return detach(player)[0]


def findings(control=0, **columns):
    """Of four arms the third wins."""
    table = {"name": [*"wxyz"], "mean": [1.0, 3, 4, 2], "lower": 0.5, "upper": 5.0, "pulls": 30}
    table |= {"may_win": True, "fails": False, "p_best": [0.1, 0.1, 0.5, 0.3], "p_better": 0.5}
    table |= {"lift": 3.0, "lift_lower": -0.25, "lift_upper": 4.5}
    none = np.empty((0, 4))
    return Findings(pd.DataFrame(table | columns), none, none, 2, control, 0.12, False, False)


@pytest.mark.parametrize(
    ("p_best", "p_better", "pulls", "tone", "headline", "sentences"),
    [
        (0.95, 0.99, 30, "clear", "Choose “y”", 2),
        (0.95, 0.99, 29, "open", "Too early to say", 2),
        (0.94, 0.95, 30, "open", "“y” beats the control", 3),
        (0.94, 0.94, 30, "open", "“y” leads", 3),
        (0.8, 0.94, 30, "open", "“y” leads", 3),
        (0.79, 0.94, 30, "open", "Too close to call", 4),
    ],
)
def test_a_headline_changes_at_its_thresholds(
    learner, p_best, p_better, pulls, tone, headline, sentences
):
    columns = {"p_best": p_best, "p_better": p_better, "pulls": pulls}
    found = findings(**{name: [0, 0, x, 0] for name, x in columns.items()})
    verdict = wording.verdict(found, learner)
    assert (verdict.tone, len(verdict.sentences)) == (tone, sentences)
    assert verdict.headline.startswith(headline)


def test_a_verdict_names_the_likeliest_rival_the_loss_and_the_lift(learner):
    rival, chance, risk, lift = wording.verdict(findings(), learner).sentences
    assert "separate “y” from “z”" in rival
    assert chance.endswith("“y” is the best is 50%.")
    assert "about 3.0% of the result" in risk
    assert lift == f"From “w” to “y”, the change is about +3.00, likely {MINUS}0.250 to +4.50."
    *_, risk = wording.verdict(findings(control=2, lower=-0.5), learner).sentences
    assert "about 0.12 per try" in risk


def test_a_verdict_names_the_best_of_the_better_arms_that_are_held_back(learner):
    held = {"may_win": [False, False, True, False], "fails": [True, False, False, True]}
    found = findings(None, **held, mean=[5, 6, 4, 3], p_best=[0, 0, 1, 0], pulls=3)
    assert wording.verdict(found, learner)[1:] == (
        "Choose “y”",
        [
            "It is the only option that is shown to be safe.",
            "“x” seems to give more, but is not yet shown to be safe. In all, 2 that seem to give "
            "more are held back.",
        ],
    )
    found = findings(None, may_win=[True, True, True, False], p_best=[0.1, 0.2, 0.7, 0.3])
    rival, chance, _ = wording.verdict(found, learner).sentences
    assert "from “x”" in rival and "best of those shown to be safe is 70%" in chance


def test_figures_have_their_sign_and_units():
    plain = findings()
    rate, relative = plain._replace(is_rate=True), plain._replace(is_rate=True, is_relative=True)
    lifts = [wording.change(x, -0.0314) for x in (plain, rate, relative)]
    assert lifts == [f"{MINUS}0.0314", f"{MINUS}3.1 points", f"{MINUS}3.1%"]
    assert [wording.amount(plain, -0.0314), wording.amount(rate, 0.0314)] == [lifts[0], "3.14%"]
    narrow = findings(lower=100.0, upper=[100.001, 100.02, 100.001, 100.001])
    assert wording.amount(narrow, 100.01234) == "100.01"
    chances = [wording.chance(x) for x in (0.009, 0.011, 0.456, 0.989, 0.991)]
    assert chances == ["under 1%", "1%", "46%", "99%", "over 99%"]
    assert [wording.quantity(x) for x in (12.3456, 123456.7)] == ["12.35", "123,457"]


def test_a_shift_of_traffic_is_noted_if_it_is_large_and_the_model_takes_periods_as_alike(learner):
    def is_noted(traffic, learner=learner):
        said = wording.cautions(learner, findings(), np.array(traffic), 0)
        return any("split of the traffic" in x for x in said)

    shifted = [[10, 10, 10], [55, 22, 23]]
    assert is_noted(shifted)
    assert not is_noted([[10, 10, 10], [520, 240, 240]])
    assert not is_noted([[10, 10, 9], [90, 5, 5]])
    forgetful = detach(bandit(clicks, drift=arc.Forgetting(9)))[0]
    assert not is_noted(shifted, forgetful) and not is_noted(shifted, detach(fresh(contextual))[0])
    drift, few = wording.cautions(forgetful, findings(pulls=[30, 29, 99, 31]), np.ones((1, 4)), 0)
    assert "things change over time" in drift and few.startswith("“x” was tried fewer")


def read(player, folder, **options):
    arc.report(player, folder / "page", **options)
    return Page(folder / "page").text


def test_a_row_has_its_own_arms_figures_in_the_rewards_units(tmp_path):
    player = fresh(gaussian)
    player.update_many({"arm": [*"abc"], "n": [99, 24, 48], "y": [-20.0, 5, -2.45]}, totals="n")
    text = read(player, tmp_path, control="a").replace(MINUS, "-")
    assert "There were 171 tries" in text and "“y” per try" in text
    mean, sd = np.array([-0.2, 0.2, -0.05]), np.array([0.1, 0.2, 1 / 7])
    draws = np.random.default_rng(0).normal(mean, sd, (50_000, 3))
    for arm, pulls in (1, 24), (2, 48):
        figures = r" (\S+) (\S+) to (\S+)" * 2
        [row] = re.findall(rf"{'abc'[arm]} {pulls}{figures} (\d+)% (\d+)%", text)
        own, lift = (
            stats.norm(mean[arm], sd[arm]),
            stats.norm(mean[arm] + 0.2, np.hypot(sd[arm], 0.1)),
        )
        chances = [lift.sf(0), np.mean(draws.argmax(axis=1) == arm)]
        expected = [own.mean(), *own.interval(0.95), lift.mean(), *lift.interval(0.95), *chances]
        assert_allclose(np.array(row, float) / ([1] * 6 + [100] * 2), expected, atol=0.02)


def test_of_many_arms_the_best_and_the_control_are_listed_and_the_busiest_have_colours(tmp_path):
    names = [*"ABCDEFGHIJKLMN"]
    player = after(200 + 10 * (5 * np.arange(14) % 14), names)
    extra = np.array([10, 70, 20, 60, 30, 50, 40, 5, 15])
    player.update_many({"page": names[:9], "n": extra, "sale": 0}, totals="n")
    text = read(player, tmp_path, control="A")
    best = player.summary()["mean"].nlargest(10).index
    assert re.findall(r"\b([A-N]) (?:the control )?5,0\d\d", text) == [*best, "A"]
    assert "3 options with lower results" in text
    html = (tmp_path / "page").read_text(encoding="utf-8")
    shares = re.findall(r'width: (\S+)%" title="([\w ]+):', html)[8:]
    assert [name for _, name in shares] == [*"BCDEFGI", "all others"]
    assert_allclose([float(x) for x, _ in shares], np.r_[extra[1:7], 15, 15] / 3, atol=0.01)


def test_a_period_ends_where_an_arm_comes_again_and_counts_rows_as_they_now_stand():
    player = fresh(clicks)
    rows = {"arm": [*"cacbab"], "n": [5, 7, 2, 3, 4, 9], "y": 1, "row": range(6)}
    player.update_many(rows, totals="n", key="row")
    player.advance(3)
    player.update_many({"arm": ["a"], "n": 8, "y": 1, "row": 1}, totals="n", key="row")
    assert traffic_of(detach(player)[0]).tolist() == [[8, 0, 5], [4, 3, 2], [0, 9, 0]]


@pytest.mark.parametrize(
    ("terms", "fails"),
    [
        ({"to_play": 0}, [0, 0, 1]),
        ({"to_play": 0.85}, [0, 1, 1]),
        ({"to_play": 0, "to_win": 1e-9}, None),
    ],
)
def test_a_guardrail_fails_below_its_chance_to_play_or_where_it_is_hopeless(terms, fails):
    player = after_a_week(guardrails=[arc.Guardrail(lambda crash: crash < 0.02, **terms)])
    learner, _ = detach(player)
    found = findings_of(learner, learner.population(None, None), None)
    crashes = np.array([8, 17, 35])
    assert_allclose(found.chances[0], stats.beta.cdf(0.02, 3 + crashes, 1150 - crashes), atol=0.02)
    assert found.table["fails"].tolist() == (fails or [0, 0, 0])
    assert found.winner == (0 if fails else 2)


def test_only_a_chance_is_shown_in_percent():
    def is_rate(declare, **options):
        learner, _ = detach(bandit(declare, **options))
        return findings_of(learner, learner.population(None, None), None).is_rate

    assert is_rate(clicks) and not is_rate(clicks, reward=lambda y: 3 * y)
    assert not is_rate(lambda: pm.Normal("y", pm.Normal("mu", 0.5, 0.01, dims="arm"), 1))
