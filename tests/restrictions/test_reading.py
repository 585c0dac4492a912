"""Guardrails and budgets as graphs, and their values at draws, against NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.model.restrictions.declared import checked_budgets, checked_guardrails
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.restrictions.inputs import GuardInputs
from pymc_arc.model.restrictions.reading import Restrictions
from pymc_arc.model.reward import ExpectedReward
from tests.model.problems import problem_of

X, B = np.array([1.0, 4.0, 2.0]), np.array([0.2, 0.9, 0.5, 0.7, 0.1])
MEAN, SIZES = np.outer(B, X), np.arange(1.0, 11.0)


def test_what_is_declared_is_checked_in_every_item():
    one, other, budget = arc.Guardrail("a", to_win=1, to_play=0), arc.Guardrail("b"), arc.Budget
    assert (other.to_win, other.to_play) == (0.95, 0.05)
    assert [checked_guardrails(x) for x in (None, one, [other, one])] == [(), (one,), (other, one)]
    named = {"z": budget("a", 0), "a": budget("b", 1e9)}
    assert checked_budgets(named) == tuple(named.items()) and checked_budgets(None) == ()
    for refused in (
        lambda: checked_guardrails([one, "b"]),
        lambda: checked_guardrails(iter([one])),
        lambda: checked_budgets(named | {"c": 5}),
        lambda: checked_budgets(named | {3: budget("a", 5)}),
        lambda: arc.Guardrail("a", to_play=1.1),
        lambda: arc.Guardrail("a", to_play=-0.1),
        lambda: budget(5, 5),
    ):
        with pytest.raises(arc.ModelError, match="must be"):
            refused()


def test_a_guard_input_is_tried_at_its_default_and_put_in_the_first_order_that_fits():
    defaults = {"last": None, "caps": pd.Series({1: 5, 0: 6}), "grid": [[1, 2], [3, 4]]}
    inputs = GuardInputs(defaults, [[0, 0, 1], ["v", "u"], ["u", "v"]])
    example = inputs.example((7.0,))
    assert example == (7,) and inputs.flat(example).tolist() == [1, 6, 5, 1, 2, 3, 4]
    frame = pd.DataFrame({"caps": [{"u": 1, "v": 2}, [3, 4]], "other": 0, "last": [8, 9]})
    assert [x.tolist() for x in inputs.columns(frame)] == [[8, 9], [[2, 1], [3, 4]]]
    with pytest.raises(ValueError, match="'last', which a guardrail names, has no value"):
        inputs.values(())
    assert GuardInputs({"a": 3, "b": 0}).flat(()).tolist() == [3, 0]
    none = GuardInputs({})
    assert none.attached([(1.0,)], {"a": 1}) == [(1,)] and none.are_known(()) and not none.key(())


def under_the_cap(x, cap):
    return x < cap


def documented(x):
    """Doses are large.

    More words.
    """
    return x > 1.5


@cache
def problem():
    with pm.Model() as model:
        x, b = pm.Data("x", [1.0]), pm.Beta("b", 2, 2)
        pm.Deterministic("is_low", b < 0.6 / x)
        pm.Poisson("count", b * x + pm.Data("base", 0.0))
        flag = pm.Bernoulli("flag", b / x)
        pm.Poisson("after", x + flag)  # Its variance counts as it is once the flag is shown.
        pm.Normal("many", (b * x)[:, None] + SIZES, x[:, None] * SIZES)
        pm.Categorical("grade", [0.2, 0.5, 0.3], shape=x.shape)
    guardrails = (
        arc.Guardrail(lambda count, x: count / 2 < 0.2 * x + 0.24, to_win=0.7, to_play=0),
        arc.Guardrail(under_the_cap, to_win=0, to_play=0.2),
        arc.Guardrail(lambda: X < 1.5, to_win=0, to_play=0),
        arc.Guardrail(documented),
        arc.Guardrail("is_low"),
    )
    uses = {
        "outcome": lambda count: count**2,
        "input": lambda x: 3 * x,
        "number": lambda: 2,
        "if shown": lambda flag: X * flag,
        "if not": lambda flag: X * (1 - flag),
        "context": lambda count, base: count * base,
    }
    return problem_of(
        model,
        {"x": X},
        outcome=["count", "flag", "after", "many", "grade"],
        reward="count",
        context={"base": None, "cap": 3},
        guardrails=guardrails,
        budgets=tuple((x, arc.Budget(uses[x], 10 + i)) for i, x in enumerate(uses)),
    )


def test_each_restriction_keeps_its_own_terms_and_knows_what_it_depends_on():
    read = problem().restrictions
    assert [x.title for x in read.conditions] == [
        "The limit on count and x",
        "Under the cap",
        "The limit on the options",
        "Doses are large",
        "Is low",
    ]
    assert read.conditions[2].name == "guardrail 2 (on the arms)"
    assert [x.is_exact for x in read.conditions] == [False, True, True, True, False]
    assert np.hstack([read.to_win, read.to_play])[:2].tolist() == [[0.7, 0], [0, 0.2]]
    assert read.is_idle.ravel().tolist() == [False, False, True, False, False]
    assert [x.name for x in read.uses if x.is_exact] == ["input", "number"]
    assert [x.name for x in read.uses if x.is_uniform] == ["outcome", "number"]
    assert read.totals.tolist() == [*range(10, 16)] and read.uses[1].title == "the budget 'input'"


def test_a_gauge_takes_conditions_at_the_means_and_averages_the_uses():
    whole, rate = problem(), MEAN + 0.3
    gauge = Gauge(whole, False, lambda graph: ExpectedReward(whole.with_reward(graph)).graph)
    [context] = whole.restrictions.inputs.attached([(0.3,)], {"cap": 3.5})
    holds = [rate / 2 < 0.2 * X + 0.24, X < 3.5, X < 1.5, X > 1.5, MEAN < 0.6]
    assert_array_equal(gauge.holds(whole, [B], context), np.broadcast_arrays(*holds))
    assert gauge.allowed_by_inputs(whole, context).tolist() == [False, False, True]
    p = B[:, None] / X
    uses = [rate + rate**2, 3 * X, 2, X * p, X * (1 - p), 0.3 * rate]
    assert_allclose(gauge.use(whole, [B], context), np.broadcast_arrays(*uses), rtol=1e-5)
    means, variances = gauge.outcome_moments(whole, [B], context)
    expected = [rate, p, X + p, *(MEAN + x for x in SIZES[:8]), 1.1]
    assert_allclose(means, np.broadcast_arrays(*expected))
    expected = [
        rate,
        p * (1 - p),
        X + p,
        *((X * x) ** 2 for x in SIZES[:8]),
        0.5 + 4 * 0.3 - 1.1**2,
    ]
    assert_allclose(variances, np.broadcast_arrays(*expected))


def restrictions_of(whole, condition=None, use=None, **defaults):
    other = whole.with_reward(whole.reward)
    other.terms = whole.terms._replace(
        guardrails=(arc.Guardrail(condition),) if condition else (),
        budgets=(("b", arc.Budget(use, 5)),) if use else (),
    )
    return Restrictions(other, defaults)


def test_restrictions_are_exact_only_if_both_kinds_are_and_a_use_reads_only_its_own_arm():
    assert restrictions_of(problem(), documented, "x").is_exact
    assert not restrictions_of(problem(), documented, "count").is_exact
    assert not restrictions_of(problem(), lambda b, x: b < x, "x").is_exact
    for use in (
        lambda count: count[np.array([2, 1, 0])],
        lambda count: count[np.array([0, 2, 1])],
    ):
        with pytest.raises(arc.ModelError, match="the outcomes of others"):
            restrictions_of(problem(), use=use)


def test_a_guard_vector_may_be_labelled_by_the_arms_or_by_an_inputs_entries():
    with pm.Model(coords={"channel": ["web", "tv"]}) as model:
        spend = pm.Data("spend", [[1.0, 2.0]], dims=("row", "channel"))
        pm.Normal("y", pm.Normal("level", spend @ pm.Normal("b", shape=2)))
    whole = problem_of(model, {"spend": [[1.0, 2.0], [3.0, 1.0]]})
    read = restrictions_of(whole, caps={"tv": 4, "web": 9}, each={1: 5, 0: 6})
    assert read.inputs.flat(()).tolist() == [9, 4, 6, 5]
    with pytest.raises(arc.ModelError, match="'level', which each row draws anew"):
        restrictions_of(whole, lambda level: level < 3)
    with pytest.raises(arc.ModelError, match="depends on the unknown 'level'"):
        restrictions_of(whole, use="level")
