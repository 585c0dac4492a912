"""What the report says, read back from its HTML."""

import re
from html.parser import HTMLParser

import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc
from tests.restrictions.models import after_a_week, line, shop

MARKUP = '<script>alert("x")</script> & {{ 7*7 }}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self.text += f" {data}" if self.lasttag != "style" else ""


@pytest.fixture
def page(tmp_path):
    def write(bandit, **options):
        arc.report(bandit, path := tmp_path / "report.html", **options)
        return Page(path)

    return write


def after(sales, names=("old", "new"), prior=(1, 1)):
    with pm.Model(coords={"page": names}) as model:
        pm.Bernoulli("sale", pm.Beta("p", *prior, dims="page"), dims="page")
    bandit = arc.Bandit(model, "page", outcome="sale", random_seed=0)
    bandit.update_many({"page": names, "n": 5000, "sale": sales}, totals="n")
    return bandit


@pytest.mark.parametrize(
    ("sales", "headline"),
    [
        ([250, 340], "Choose “new”"),
        ([340, 250], "Keep “old”"),
        ([250, 278], "“new” leads, but not yet clearly"),
        ([250, 252], "Too close to call"),
    ],
)
def test_the_verdict_follows_the_chance_of_being_the_best(page, sales, headline):
    text = page(after(sales), control="old").text
    assert text.startswith(headline)
    assert not re.search(r"posterior|prior\b|nan|\barm\b", text)


def test_a_tie_between_two_that_beat_the_control_is_no_reason_to_keep_it(page):
    text = page(after([200, 400, 402], [*"abc"]), control="a").text
    assert text.startswith("“c” beats the control, but may not be the best")
    assert "do not yet separate “c” from “b”" in text


def test_the_figures_are_those_of_the_summary(page):
    bandit = after([250, 340])
    new = bandit.summary(control="old", relative=True).loc["new"]
    ends = f"+{new['lift_lower']:.0%} to +{new['lift_upper']:.0%}"
    text = page(bandit, control="old").text
    assert f"about +36%, likely {ends}" in text
    assert "new 5,000 6.82%" in text
    assert "1 to 10,000" in text


def test_labels_stay_text_and_nothing_is_fetched(page):
    found = page(after([250, 340], ["</td>\"'", MARKUP]), control="</td>\"'")
    assert f"Choose “{MARKUP}”" in found.text
    assert not found.tags & {"script", "link", "img", "iframe"}
    assert not found.attributes & {"src", "href"}


def test_guardrails_are_named_and_explain_the_verdict(page):
    def few_crashes(crash):
        """Crashes stay under 2%."""
        return crash < 0.02

    text = page(after_a_week(guardrails=[arc.Guardrail(few_crashes)]), control="a").text
    assert text.startswith("Keep “a”")
    assert "“c” seems to give more, but fails a safety check" in text
    assert re.search(
        r"Crashes stay under 2% .* c under 1% Fails b 7\d% Not yet shown a .* Passes", text
    )
    text = page(after_a_week(guardrails=[arc.Guardrail(lambda crash: crash < 0.002)])).text
    assert text.startswith("No option is shown to be safe")
    assert "The limit on crash" in text


def test_what_bears_on_the_verdict_is_said(page):
    with pytest.warns(arc.SurpriseWarning):
        bandit = after([2500, 2600], prior=(20, 2000))
    bandit.update_many({"page": ["old", "new"], "n": [100, 900], "sale": [50, 470]}, totals="n")
    bandit.choose_many(3)
    text = page(bandit).text
    for words in "do not fit the assumptions", "awaited for 3 more", "split of the traffic changed":
        assert words in text
    text = page(shop()).text
    assert text.startswith("There are no results yet")
    assert "4 options were tried fewer than 30 times" in text
    assert "“stock”: 25 is left of 25" in text


def test_a_warning_that_was_given_before_is_still_in_the_report(page, monkeypatch):
    monkeypatch.setattr(
        "pymc_arc.beliefs.moment.belief.MomentMatching.discrepancy", lambda *_: (1.0, 1.0)
    )
    bandit = after_a_week(method="moment")
    with pytest.warns(arc.AccuracyWarning):
        bandit.summary()
    assert "For the analyst: The Gaussian that decisions use is a poor fit" in page(bandit).text


def test_a_population_many_arms_and_a_space(page):
    bandit = line({"dose": [x / 4 for x in range(30)]}, context={"age": 0.0})
    bandit.update(4, {"gain": 1, "harm": 1})
    text = page(bandit, control=0, context=pd.DataFrame({"age": [0, 1, 1]})).text
    assert text.startswith("Too early to say: “dose 7.25” looks best")
    assert "averaged over 2 kinds" in text
    assert "19 options with lower results are not shown" in text
    bandit = line({"dose": arc.Range(0, 2)})
    bandit.update(bandit.choose(), {"gain": 2, "harm": 2})
    text = page(bandit, control={"dose": 1}).text
    assert text.startswith("The best setting found is “dose 2”")
    assert "From “dose 1” to “dose 2”" in text
