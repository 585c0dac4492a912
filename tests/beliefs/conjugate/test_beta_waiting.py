"""What is particular to Beta priors with Geometric and NegativeBinomial outcomes."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.beliefs.without_bandit import as_rows
from tests.declare import bandit
from tests.families import FAMILIES


def geometric(alpha, beta, **options):
    def declare():
        pm.Geometric("y", pm.Beta("p", alpha, beta, dims="arm"), dims="arm")

    return bandit(declare, 2, **options)


def test_an_infinite_mean_is_refused_until_data_mend_it():
    player = geometric(1, 1)
    for arm in "ab":
        with pytest.raises(arc.ModelError, match=f"'{arm}' is infinite or undefined"):
            player.choose()
        player.update_many({"arm": [arm], "y": [11], "pulls": [3]}, totals="pulls")
    assert_allclose(player.scores()["expected_reward"], 1 + stats.betanbinom(1, 4, 9).mean())


def test_a_bounded_reward_counts_all_of_a_heavy_tail():
    found = geometric(1, 20, reward=lambda y: y > 3).scores()["expected_reward"]
    assert_allclose(found, stats.betanbinom(1, 1, 20).sf(2), atol=1e-3)


@pytest.mark.parametrize(
    ("alpha", "beta", "n", "most"), [(0.5, 0.5, 1, 1.05), (1, 20, 3, 1.01), (5, 5, 1, 1.011)]
)
def test_what_a_pull_teaches_is_a_little_overstated(alpha, beta, n, most):
    def declare():
        pm.NegativeBinomial("y", n=n, p=pm.Beta("p", alpha, beta, dims="arm"), dims="arm")

    found = bandit(declare, 1, reward=lambda p: p).evaluate_dynamics().sigma_sigma_t.item()
    failures = np.arange(100_000)
    means = (alpha + n) / (alpha + beta + n + failures)
    square = stats.betanbinom(n, alpha, beta).pmf(failures) @ means**2
    assert 1 < found / (square - (alpha / (alpha + beta)) ** 2) < most


def test_doubt_has_the_posterior_and_the_evidence_of_a_wider_prior():
    belief = FAMILIES["beta_geometric"].belief()  # The second arm's prior is Beta(12, 9).
    widening = belief.widening(belief.condition(belief.start(0, None), as_rows([(1, 8)]), None))
    m, d = belief.coordinates.at(widening.state(0.5), ())
    assert_allclose([m[1], 1 / d[1]], [stats.beta(7.5, 12).mean(), 7.5])
    wider, declared = stats.betanbinom(1, [6.5, 12], [5, 9]).logpmf(7)
    assert_allclose(widening.evidence(0.5), wider - declared)


def test_a_guardrail_has_the_posterior_chance():
    player = geometric([4, 9], 6, guardrails=arc.Guardrail(lambda y: y < 2))
    assert_allclose(
        player.scores().filter(like="p_").squeeze(), stats.beta([4, 9], 6).sf(0.5), atol=0.01
    )


@pytest.mark.parametrize(
    ("outcome", "reason"),
    [
        (lambda p: pm.Geometric("y", p / 2, dims="arm"), "scaled by a number"),
        (lambda p: pm.Geometric("y", 1 - p, dims="arm"), "not a known multiple"),
        (lambda p: pm.NegativeBinomial("y", mu=p, alpha=2, dims="arm"), "not a known multiple"),
        (lambda p: pm.NegativeBinomial("y", n=p, p=p, dims="arm"), "number of successes"),
        (
            lambda p: [pm.Geometric("y", p, dims="arm"), pm.Bernoulli("z", p, observed=[0, 1])],
            "'z' is Bernoulli, not Geometric or NegativeBinomial",
        ),
    ],
)
def test_a_near_miss_is_declined(outcome, reason):
    def declare():
        outcome(pm.Beta("p", 4, 3, dims="arm"))

    with pytest.raises(arc.ModelError, match=reason):
        bandit(declare, 2, method="conjugate")
