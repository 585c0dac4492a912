"""The draws that judge a guardrail give the posterior's own chances."""

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.declare import bandit


def test_a_beta_with_small_shapes_gives_true_chances():
    alpha, beta, limit = np.transpose(
        [
            (0.003, 0.001, 0.001),
            (0.003, 0.001, 0.999),
            (0.001, 0.001, 0.999),
            (0.003, 0.003, 1 - 1e-9),
            (0.1, 0.1, 0.9),
            (100, 0.1, 1 - 1e-9),
        ]
    )

    def declare():
        pm.Bernoulli("y", pm.Beta("p", alpha, beta, dims="arm"), dims="arm")

    player = bandit(declare, len(limit), guardrails=[arc.Guardrail(lambda p: p < limit)])
    assert_allclose(player.scores()["p_safe"], stats.beta.cdf(limit, alpha, beta), atol=0.008)
