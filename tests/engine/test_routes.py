"""Which route a declaration takes, and what is said of the others."""

import re

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh, gaussian, hierarchy, logistic


def passed_over(player):
    return re.findall(r"^Not (\w+):", player.explain(), re.MULTILINE)


def grouped():
    effect = pm.Normal("effect", 0, pm.HalfNormal("scale", 1), dims="arm")
    pm.Normal("y", effect, 1, dims="arm")


@pytest.mark.slow
def test_each_cheaper_route_is_accounted_for():
    found = [passed_over(fresh(x)) for x in (clicks, logistic, hierarchy)]
    assert found == [[], ["conjugate"], ["conjugate", "moment"]]


@pytest.mark.parametrize(
    ("options", "is_collapsed"),
    [
        ({}, True),
        ({"draws": 200}, False),
        ({"sampler_options": {"tune": 100}}, False),
        ({"method": "sampling"}, False),
    ],
    ids=str,
)
@pytest.mark.mostly_slow
def test_a_hierarchy_is_collapsed_only_if_its_sampler_is_left_to_us(options, is_collapsed):
    assert ("hyperparameter" in bandit(grouped, **options).explain()) == is_collapsed


def test_draws_are_as_many_as_were_asked_for_and_at_least_fifty():
    player = bandit(clicks, method="sampling", draws=50)
    assert 40 < len(np.unique(player.posterior(2000)["posterior"]["p"][..., 0])) <= 50
    with pytest.raises(ValueError, match="`draws`"):
        bandit(clicks, method="sampling", draws=49)


def test_a_linear_drift_has_neither_draws_nor_one_model():
    drift = arc.LinearDrift(0.9, 0.01)
    with pytest.raises(arc.ModelError, match="needs a Gaussian belief"):
        bandit(gaussian, method="sampling", drift=drift)
    with pytest.raises(ValueError, match="no one model"):
        bandit(gaussian, drift=drift).to_model()


@pytest.mark.slow
def test_under_a_linear_drift_a_censored_outcome_takes_the_moment_route():
    player = bandit(gaussian, drift=arc.LinearDrift(0.5, 0.1))
    player.update("b", {"y": 0.0, "y_censored": "right"})
    assert (player.method, passed_over(player)) == ("moment", ["conjugate"])
    # Given that y > 0, its mean is 2 / √π. Half of that is mu's, and the drift halves it again.
    assert_allclose(player.scores()["expected_reward"], [0, 0.5 / np.sqrt(np.pi), 0], atol=0.01)
