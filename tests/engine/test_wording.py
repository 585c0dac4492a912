"""What reports say and refuse, and the names and labels under which they hand out draws."""

import datetime
from types import SimpleNamespace as Fake

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc import limits
from pymc_arc._compat import Fit
from pymc_arc.bandit import detach
from pymc_arc.engine import inference_data, judging, reports, restraints, summary, writing
from pymc_arc.model.observations import Population
from tests.declare import bandit, clicks, contextual, fresh
from tests.engine.test_steps import priced


@pytest.mark.parametrize(
    ("is_exact", "to_play", "to_win", "said"),
    [
        (True, 0.1, 0.9, "A pull and a winner must meet g."),
        (False, 0.1, 0.9, "A pull needs a chance of 0.1 for g, and a winner 0.9."),
        (True, 0, 0.9, "A pull needs a chance of 0 for g, and a winner 0.9."),
        (True, 0.1, 0, "A pull needs a chance of 0.1 for g, and a winner 0."),
    ],
)
def test_a_guardrail_must_be_met_only_if_it_is_certain_and_binds(is_exact, to_play, to_win, said):
    condition = Fake(name="g", is_exact=is_exact, to_play=to_play, to_win=to_win)
    assert restraints._guardrail_line(condition) == said


def test_a_budget_lasts_if_its_cheapest_allowed_arm_keeps_the_pace():
    use = np.array([[0.1, 2, 5], [0.1, 4, 3], [9, 1, 7]])
    pace = Fake(use=use, allowed=np.array([False, True, True]), rate=[2, 2.5, 3])
    uses = Fake(uses=[Fake(title=x) for x in ("oil", "gas", "tin")])
    assert restraints._pace_lines(Fake(pace=pace, restrictions=uses, price=[0.5, 0.6, 0.7])) == [
        "The pace of oil is 2 a pull, and one more unit is worth 0.5 of reward.",
        "The pace of gas is 2.5 a pull, and no arm uses so little: it will not last for the "
        "horizon.",
        "The pace of tin is 3 a pull, and one more unit is worth 0.7 of reward.",
    ]
    assert restraints._pace_lines(Fake(pace=None)) == []


def test_the_first_arms_that_are_ruled_out_are_named_and_the_rest_counted():
    def lines(first, space=None):
        problem = Fake(space=space, arms=Fake(labels="abcdefghijkl", count=12))
        outlook, allowed = Fake(belief=Fake(problem=problem)), np.arange(12) < first
        restraint = Fake(outlook=outlook, allowed=allowed, reasons=lambda: range(12))
        return restraints._ruled_out_lines(restraint)

    named = [f"Arm {x!r} is ruled out: {k}." for k, x in enumerate("abcdefghijkl")]
    assert lines(4) == named[4:]
    assert lines(3) == [*named[3:11], "So are 1 more: see `scores`."]
    assert lines(3, True) == ["9 of 12 candidates are ruled out: see `scores`."]
    assert lines(12) + lines(12, True) == ["No arm is ruled out.", "No candidate is ruled out."]


def test_each_budget_has_its_own_columns_and_a_worth_only_if_it_is_paced():
    restrictions = Fake(conditions=[], uses=[Fake(name="oil"), Fake(name="gas")])
    outlook = Fake(use=[[1, 2], [3, 4]], p_safe=[0.2, 0.9])
    restraint = Fake(restrictions=restrictions, outlook=outlook, price=[5, 6], pace=1, reasons=list)
    expected = {"use_oil": [1, 2], "worth_oil": 5, "use_gas": [3, 4], "worth_gas": 6}
    assert restraints.score_columns(restraint) == expected | {"ruled_out": []}
    restraint.pace, restrictions.conditions = None, ["any"]
    found = restraints.score_columns(restraint)
    assert np.isnan(found["worth_gas"]) and found["p_safe"] == [0.2, 0.9]


def test_an_explanation_counts_pending_pulls_and_a_sure_guardrail_may_ask_for_certainty():
    def declare():
        pm.Normal("y", pm.Normal("b", 1, 1) * pm.Data("dose", [1.0]) * pm.Data("age", [1.0]), 1)
        pm.Normal("idle")

    player = bandit(
        declare,
        arms={"dose": [3.0, 1.0, 2.0]},
        context={"age": 1.0},
        guardrails=arc.Guardrail(lambda dose: dose < 2.5, to_win=1),
        budgets={"drug": arc.Budget("dose", 4.5), "beds": arc.Budget(lambda dose: 3 * dose, 50)},
        horizon=3,
    )
    player.update(1, 1.0)
    player.choose(available=[2])
    assert player.remaining.to_dict() == {"drug": 3.5, "beds": 47}
    said = player.explain()
    for part in "3.5 is left of 4.5", "47 is left of 50", "is 1.5 a pull", "on them: ['idle']":
        assert part in said
    assert [f"Arm {k} is ruled out" in said for k in range(3)] == [True, False, True]
    assert "simulated" not in said and "next row" not in said
    assert player.recommend().arm == 2
    with pytest.raises(ValueError, match="'age' is a context input"):
        player.summary(at={"dose": [1.0], "age": [2.0]})


@pytest.mark.parametrize(("defaults", "are_known"), [({"u": 1}, True), ({"u": 1, "v": 2}, False)])
def test_no_arm_is_said_to_be_ruled_out_while_any_input_lacks_a_default(defaults, are_known):
    inputs = Fake(are_known=lambda _: are_known)
    problem = Fake(defaults=defaults, layout=Fake(context=["u", "v"]), terms=Fake(budgets=()))
    problem.restrictions = Fake(conditions=[], uses=[], inputs=inputs)
    [line] = restraints.explanation(Fake(problem=problem), None)
    assert "depends on the context" in line


def test_an_explanation_says_how_far_a_row_looks_back_and_ahead():
    def line(remembered, ahead):
        layout = Fake(pulls_remembered=remembered, windows=[Fake(start=np.zeros((3, 2)))])
        return reports._earlier_rows_line(Fake(layout=layout, terms=Fake(lookahead=ahead)))

    assert "on the 3 before it" in line(False, 2) and "and the 2 after it" in line(False, 2)
    assert "on all before it" in line(True, 0) and "is left out of its reward" in line(True, 0)


def test_a_space_shows_no_table_and_arms_with_no_default_context_show_only_pulls():
    caption = "Bandit: a space, conjugate, 0 pulls, 0 pending"
    assert priced(space=True)._repr_html_() == f"<p>{caption}</p>"
    assert "<th>mean</th>" not in fresh(contextual)._repr_html_()


def test_no_arm_has_a_chance_only_if_every_one_is_ruled_out():
    scores = reports.Scores(np.ones(2), np.ones(2), np.array([0.0, 1.0]))
    for allowed, expected in ([False, True], [0, 1]), ([False, False], [0, 0]):
        view = Fake(restraint=Fake(allowed=np.array(allowed)))
        assert reports.scores_at(Fake(scores=lambda _: scores), view)[2].tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"cost": [1.0]}}, "needs a column for the input 'price'"),
        ({"at": {"price": []}}, "has no rows"),
        ({"at": {"price": [1.0, 2.0]}, "control": 2}, "must be a row of `at`"),
    ],
)
def test_a_table_to_report_on_needs_its_inputs_some_rows_and_the_control(options, message):
    with pytest.raises(ValueError, match=message):
        priced().summary(**options)


def test_pulls_are_shown_as_whole_only_if_all_are_within_rounding():
    found = summary._rounded(np.array([3 - 1e-12, 1e-12]))
    assert found.tolist() == [3, 0] and found.dtype.kind == "i"
    for counts in [2, 1.5], [2, 1e6 + 1e-5]:
        assert summary._rounded(np.array(counts)).tolist() == counts


@pytest.mark.parametrize(
    ("method", "is_exact", "size", "expected"),
    [
        ("conjugate", True, 2, 1.5),
        ("conjugate", True, 3, -1),
        ("conjugate", False, 2, -1),
        ("moment", True, 2, -1),
        ("moment", False, 1, 1),
    ],
)
def test_a_routes_means_replace_the_draws_at_one_context_or_a_few_exact_ones(
    method, is_exact, size, expected, monkeypatch
):
    monkeypatch.setattr(judging, "_MOST_EXACT_CONTEXTS", 2)
    summaries = Fake(reported_means=lambda state, context, of_draws: context)
    belief = Fake(method=method, coordinates=Fake(is_exact=is_exact), summaries=summaries)
    people = Population([(1.0 + k,) for k in range(size)], np.full(size, 1 / size))
    assert judging._best_means(Fake(state=None), belief, people, [-1]) == [expected]


def test_draws_name_their_sample_dims_and_are_new_in_each_round():
    player = fresh(clicks)
    player.update("a", 1)
    fit = player.posterior(2, log_likelihood=True)
    found = [fit[x].attrs.get("sample_dims") for x in ("posterior", "log_likelihood")]
    assert found == [["chain", "draw"]] * 2 and "sample_dims" not in fit["observed_data"].attrs
    player.advance()
    assert (player.posterior(2)["posterior"]["p"] != fit["posterior"]["p"]).all()


def test_rewards_take_another_dim_if_the_model_has_other_uses_for_theirs():
    problem, rewards = detach(fresh(clicks))[0].problem, np.arange(6.0).reshape(2, 3)

    def added(draws):
        return inference_data._with_rewards(draws, problem, rewards)["expected_reward"]

    assert added(xr.Dataset(coords={"arm": [*"abc"]})).dims[-1] == "arm"
    found = added(xr.Dataset({"arm_": 1.0}, {"arm": [*"cba"]}))
    assert_array_equal(found.sel(arm__="a"), [[0, 3]])
    with pytest.raises(ValueError, match="of its own named"):
        added(xr.Dataset({"expected_reward": 1.0}))


CROSSED = [(size, hue) for size in "sl" for hue in "rbg"]


@pytest.mark.parametrize(
    ("rows", "changes", "is_crossed"),
    [
        (CROSSED, {}, True),
        (CROSSED[:-1], {}, False),
        (sorted(CROSSED, key=lambda x: x[1]), {}, False),
        (CROSSED, {"labels": CROSSED[::-1]}, False),
        (CROSSED, {"levels": None}, False),
        (CROSSED, {"is_formula": False}, False),
        (CROSSED, {"space": True}, False),
    ],
)
def test_factors_get_a_dim_each_only_if_the_arms_are_all_their_pairs(rows, changes, is_crossed):
    given = Fake(**{"labels": rows, "levels": True, "is_formula": True, "space": None} | changes)
    table = dict(zip(["size", "hue"], zip(*rows)))
    columns = [
        Fake(name=name, present=list, field=Fake(levels=levels))
        for name, levels in zip(table, [True, given.levels])
    ]
    problem = Fake(
        arms=Fake(labels=given.labels, table=table, count=len(rows), grid=()),
        layout=Fake(columns=columns, name="arm"),
        source=Fake(origin=given),
        space=given.space,
    )
    expected = {"arm_size": [*"sl"], "arm_hue": [*"rbg"]} if is_crossed else {"arm": given.labels}
    assert inference_data._axes_of_arms(problem) == expected


@pytest.mark.parametrize(("processes", "shared_noise"), [(["f"], False), ([], True)])
def test_observations_that_are_tied_together_have_no_likelihoods(processes, shared_noise):
    problem = Fake(processes=processes, layout=Fake(shared_noise=shared_noise))
    with pytest.raises(ValueError, match="no likelihoods of their own"):
        inference_data._likelihood_groups(Fake(problem=problem, drift=None), [])


def test_the_limit_on_likelihoods_counts_each_draw_of_each_repeated_pull(monkeypatch):
    player = fresh(clicks)
    player.update_many({"arm": ["c", "a"], "y": 1, "w": [1, 4]}, weights="w")
    learner, _ = detach(player)
    monkeypatch.setattr(limits, "DENSE_ELEMENTS", 15)
    assert inference_data._one_for_each_pull(learner, 3).arm.tolist() == [2, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="log-likelihoods"):
        inference_data._one_for_each_pull(learner, 4)


def test_names_in_a_file_stay_apart_and_a_dim_without_labels_is_renamed_too():
    group = xr.Dataset({"a/b": ("per/day", [1]), "a\\b": 2, "a_b": 3, "a_b_": 4})
    assert writing._file_names(group) == {"a/b": "a_b__", "a\\b": "a_b___", "per/day": "per_day"}


def test_only_the_labels_that_a_file_cannot_hold_are_replaced():
    day = datetime.date(2024, 1, 2)
    plain = {"n": [1, 2], "flag": [True, False], "t": pd.to_datetime([day]), "text": ["a", "b"]}
    odd = {"days": [day], "some": [day, "x"], "alike": [1, "1", 2.5]}
    group = xr.Dataset(coords=plain | {k: pd.Index(x, dtype=object) for k, x in odd.items()})
    assert {dim: list(x) for dim, x in writing._file_labels(group).items()} == {
        "days": [np.datetime64(day)],
        "some": ["2024-01-02", "x"],
        "alike": ["1", "'1'", "2.5"],
    }


@pytest.mark.parametrize("writer", ["to_netcdf", "to_zarr", "to_datatree"])
def test_every_writer_gets_text_if_any_one_group_needs_it(writer, monkeypatch):
    plain = xr.Dataset({"x": (("chain", "draw"), [[1.0]])})
    odd = xr.Dataset({"a/b": ("k", [1, 2])}, {"k": pd.Index([1, "b"], dtype=object)})
    assert type(writing.writable_fit({"posterior": plain})) is Fit
    fit = writing.writable_fit({"posterior": plain, "constant_data": odd})
    monkeypatch.setattr(Fit, writer, lambda x, *a, **k: (x["constant_data"], a, k), raising=False)
    given = ((), {}) if writer == "to_datatree" else (("path",), {"mode": "w"})
    written, *passed = getattr(fit, writer)(*given[0], **given[1])
    assert_allclose(written["a_b"].sel(k=["b", "1"]), [2, 1])
    assert tuple(passed) == given and list(fit["constant_data"].indexes["k"]) == [1, "b"]
