"""The inputs that only guardrails name, and the conditions that hold for a row alone."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc
from pymc_arc.model.observations import with_window
from pymc_arc.model.restrictions.inputs import GuardInputs
from tests.model.problems import problem_of


def flat(inputs, contexts):
    return [inputs.flat(x).tolist() for x in contexts]


def test_each_row_has_its_own_values_in_the_arms_order_and_defaults_fill_the_rest():
    defaults = {"last": None, "caps": {"a": 1, "b": 2, "c": 3}, "step": 0.5, "spare": 9}
    inputs = GuardInputs(defaults, [["u", "v"], ["c", "a", "b"]])
    caps = [{"b": 5, "c": 6, "a": 4}, [7, 8, 9]]
    frame = pd.DataFrame({"step": [0.1, 0.2], "caps": caps, "last": [30, 40]}, index=[1, 0])
    contexts = inputs.attached([(1.0, 0.0), (2.0, 0.0)], frame, frame.index)
    assert contexts == [(1, 0), (2, 0)]
    assert flat(inputs, contexts) == [[30, 6, 4, 5, 0.1, 9], [40, 7, 8, 9, 0.2, 9]]
    filled = with_window(contexts[1], (8.0,))
    assert filled == (2, 8) and inputs.key(filled) == inputs.key(contexts[1])

    [one], [other] = (inputs.attached([()], {"last": 2, "spare": x}) for x in (0, 1))
    assert flat(inputs, [one]) == [[2, 3, 1, 2, 0.5, 0]] and inputs.key(one) != inputs.key(other)
    assert inputs.are_known(one) and not inputs.are_known(())
    with pytest.raises(ValueError, match=r"Row 0 \(position 1\).* 'caps' is missing"):
        inputs.attached([(), ()], frame.assign(caps=[[1, 2, 3], [np.nan, 2, 3]]), frame.index)


@pytest.mark.parametrize("is_by_row", [True, False])
def test_every_use_and_condition_must_do_without_other_arms_even_if_it_holds_anyway(is_by_row):
    def other(x):
        return x if is_by_row else x - x.mean()

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.zeros(1)))
    restrictions = problem_of(
        model,
        {"x": [1.0, 2.0, 4.0]},
        guardrails=(arc.Guardrail(lambda x: x > 0), arc.Guardrail(lambda x: other(x) < 99)),
        budgets=(("a", arc.Budget(lambda y: y, 5)), ("b", arc.Budget(lambda x: other(x), 7))),
    ).restrictions
    assert restrictions.uses_are_by_row == is_by_row and not restrictions.is_exact
    if is_by_row:
        restrictions.require_any_rows()
    else:
        with pytest.raises(ValueError, match="guardrail 1 .* depends on the other arms"):
            restrictions.require_any_rows()
