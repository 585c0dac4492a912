"""What is refused, and that the advice given then works."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc
from tests.restrictions.models import line, pages, shop

RANGE = {"dose": arc.Range(0, 3)}


def guarded(condition, **options):
    return pages(guardrails=[arc.Guardrail(condition)], **options)


def budgeted(use, **options):
    return pages(**{"budgets": {"b": arc.Budget(use, 5)}, "horizon": 9} | options)


def heavy(**options):
    with pm.Model(coords={"arm": range(2)}) as model:
        pm.Cauchy("y", pm.Normal("centre", dims="arm"), 1, dims="arm")
        pm.Normal("unseen", dims="arm")
    return arc.Bandit(model, "arm", outcome="y", reward="centre", method="sampling", **options)


REFUSALS = {
    "must be true or false for each of 3 arms, and it gives int64": lambda: guarded("crash"),
    r"it gives bool of shape \(\)": lambda: guarded(lambda q: q.max() < 0.1),
    "pm.math.eq for `==`": lambda: guarded(lambda q: q == 0),
    r"& and \| for `and`": lambda: guarded(lambda q: 0 < q < 0.1),
    "names 'crush', which is not in the model": lambda: guarded(lambda crush: crush < 0.1),
    r"Guardrail 0 \(on q\)": lambda: guarded(lambda q: q < np.ones(5)),
    "'unseen', of which no pull teaches": lambda: heavy(
        guardrails=[arc.Guardrail(lambda unseen: unseen < 0)]
    ),
    "The mean of 'y'": lambda: heavy(guardrails=[arc.Guardrail(lambda y: y < 0)]),
    "The mean use of the budget 'b'": lambda: heavy(
        budgets={"b": arc.Budget(lambda y: abs(y), 9)}, horizon=9
    ),
    "with an arc.Guardrail round each": lambda: pages(guardrails=[lambda q: q < 0.1]),
    "`to_win` must be a number": lambda: arc.Guardrail("q", to_win=95),
    "must be a function of model variables": lambda: arc.Guardrail(0.05),
    "dict of arc.Budget by name": lambda: pages(budgets=[arc.Budget("sale", 1)]),
    "`total` must be a number": lambda: arc.Budget("sale", -1),
    "'b' is negative for arm 'a'": lambda: budgeted(lambda sale: -sale),
    "'b' is negative for arm": lambda: budgeted(lambda sale: 1 - 2 * sale),
    "is negative for arm 'b'": lambda: budgeted(lambda: np.array([1, -1, 1])),
    "depends on the unknown 'p'": lambda: budgeted("p"),
    "must give one number per arm": lambda: budgeted(lambda: np.ones(2)),
    "give the bandit a `horizon`": lambda: budgeted("sale", horizon=None),
    "guardrail 0 .* depends on the other arms": lambda: line(
        RANGE, guardrails=[arc.Guardrail(lambda harm: harm < harm[0] + 100)]
    ),
    "'b' depends on the other arms": lambda: line(
        RANGE, budgets={"b": arc.Budget(lambda dose: dose / dose.sum(), 5)}, horizon=9
    ),
    "There is no arm 'control'": lambda: pages(policy=arc.ARC(min_probability={"control": 0.1})),
    "A space has no arms to name": lambda: line(RANGE, policy=arc.ARC(min_probability={1: 0.1})),
    "the outcomes of others": lambda: budgeted(lambda sale: sale.sum()),
    "takes, for one arm": lambda: budgeted(lambda sale: sale + sale[2]),
    "indexes a variable by text": lambda: guarded(lambda q: q < q["a"]),
    "must be finite": lambda: arc.Budget("sale", np.inf),
    "In `context`": lambda: guarded(lambda q, most: q < most, context={"most": "high"}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_declaration_is_refused_by_name(message):
    with pytest.raises(arc.ModelError, match=message):
        REFUSALS[message]()


def test_floors_cannot_add_up_to_more_than_one():
    with pytest.raises(ValueError, match=r"add up to 1\.2"):
        arc.ARC(min_probability={"a": 0.6, "b": 0.6})


def test_the_advice_works():
    both = guarded(lambda q, most: (q > 0) & (q < most), context={"most": np.ones(3)})
    assert both.summary({"most": np.array([1, 0, 1])})["p_safe"].tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="give it a default of that shape"):
        guarded(lambda q, most: q < most, context={"most": None}).choose({"most": np.ones(3)})
    assert guarded(lambda: pm.math.eq(np.arange(3), 1)).choose().arm == "b"
    by_parameter = heavy(guardrails=[arc.Guardrail(lambda centre: centre < 0)])
    assert by_parameter.summary()["p_safe"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    best = shop(horizon=None, policy=arc.ARC(goal="best"))
    assert best.remaining["stock"] == 25
    with pytest.raises(arc.ModelError, match="give the bandit a `horizon`"):
        arc.simulate(best, {"total": arc.ARC()}, runs=1, horizon=5)


def test_other_inputs_are_refused_where_a_guardrail_compares_arms():
    bandit = line({"dose": [1.0, 2.0]}, guardrails=[arc.Guardrail(lambda harm: harm < harm[0] + 9)])
    with pytest.raises(ValueError, match="depends on the other arms"):
        bandit.summary(at={"dose": [1.5]})


def test_labelled_vectors_are_read_by_label_or_warned_of():
    caps = pd.Series({"c": 1.0, "b": 0.0, "a": 0.0})
    bandit = guarded(lambda q, most: q < most, context={"most": np.ones(3)})
    assert bandit.choose({"most": caps}).arm == bandit.choose({"most": dict(caps)}).arm == "c"
    with pytest.raises(ValueError, match="labels of the context input 'most'"):
        bandit.choose({"most": {"x": 1, "y": 1, "z": 1}})
    with pytest.warns(arc.SurpriseWarning, match="'caps', which has the arms' labels"):
        guarded(lambda q: q < caps.to_numpy())


def test_a_condition_on_the_context_alone_is_the_same_for_every_arm():
    bandit = guarded(lambda is_open: is_open > 0, context={"is_open": 1})
    assert not bandit.scores()["ruled_out"].any()
    with pytest.raises(arc.NoArmError):
        bandit.choose({"is_open": 0})
