"""A metric or a budget's use whose posterior mean is infinite, or beyond what draws can show."""

import warnings

import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit

# Under either prior the mean wait has a tail of the power `alpha`.
WAITS = {
    "geometric": lambda alpha: pm.Geometric("y", pm.Beta("p", alpha, 5, dims="arm"), dims="arm"),
    "exponential": lambda alpha: pm.Exponential(
        "y", pm.Gamma("p", alpha, 5, dims="arm"), dims="arm"
    ),
}


def mean_wait(kind, alpha, use):
    """Return the arms' mean waits, as a metric or as a budget's use gives them."""
    options = {"horizon": 10, "budgets": {"calls": arc.Budget(lambda y: y, 400)}} if use else {}
    waiting = bandit(lambda: WAITS[kind](alpha), reward="p", **options)
    return waiting.scores()["use_calls"] if use else waiting.summary(metric="y")["mean"]


@pytest.mark.parametrize("use", [False, True], ids=["metric", "use"])
@pytest.mark.parametrize("kind", WAITS)
class TestAWait:
    @pytest.mark.mostly_slow
    def test_with_no_mean_is_refused(self, kind, use):
        with pytest.raises(arc.ModelError, match="no finite mean, as the belief about 'p'"):
            mean_wait(kind, [4, 0.9, 4], use)

    @pytest.mark.mostly_slow
    def test_with_no_variance_is_warned_of(self, kind, use):
        with pytest.warns(arc.AccuracyWarning, match="arm 'c'.*may be far out"):
            mean_wait(kind, [4, 4, 1.2], use)

    @pytest.mark.mostly_slow
    def test_with_both_is_right(self, kind, use):
        assert_allclose(mean_wait(kind, 3, use), 5 / 2 + (kind == "geometric"), rtol=0.04)


@pytest.mark.slow
def test_data_give_a_use_its_mean():
    budgets = {"calls": arc.Budget(lambda y: y, 400)}
    waiting = bandit(lambda: WAITS["geometric"](1), reward="p", horizon=20, budgets=budgets)
    with pytest.raises(arc.ModelError, match="the use of the budget 'calls'"):
        waiting.choose()
    waiting.update_many({"arm": list("abc") * 3, "y": [1, 2, 3] * 3})
    assert_allclose(waiting.scores()["use_calls"], [8 / 3, 11 / 3, 14 / 3], rtol=0.01)


def test_a_skewed_metric_that_has_a_variance_is_not_warned_of():
    rare = bandit(lambda: pm.Poisson("y", pm.Gamma("r", 0.1, 1, dims="arm"), dims="arm"))
    with warnings.catch_warnings(action="error"):
        assert_allclose(rare.summary(metric="r")["mean"], 0.1, rtol=0.15)
