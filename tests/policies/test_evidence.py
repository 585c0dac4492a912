"""What rows of evidence teach, against Gaussian conditioning in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies import evidence


@pytest.mark.parametrize(("by_run", "few_rows"), [(False, False), (False, True), (True, False)])
@pytest.mark.parametrize("pending", [[0, 2.5, 0, 4], [3, 0, 1, 0], [0, 0, 0, 0]])
def test_pending_pulls_of_several_rows_each_add_their_precision(pending, by_run, few_rows):
    rng, pending = np.random.default_rng(0), np.array(pending, float)
    loadings, E = rng.normal(size=(4, 3)), rng.normal(size=(4, 2, 3))
    arms = Coupled(*map(as_graph, (np.zeros(4), loadings, E)))
    A = evidence.of_pending(arms, as_graph(pending), few_rows, by_run)
    G, later = evidence.after_seeing(A, arms.loadings, arms.evidence)
    G, u = evaluate(G, evidence.signals(later, False)[0])
    precision = np.eye(3) + np.einsum("k,kqi,kqj->ij", pending, E, E)
    covariance = loadings @ np.linalg.solve(precision, loadings.T)
    assert_allclose(G @ G.T, covariance)
    for rows, moves in zip(E, (u @ G.T).reshape(4, 2, 4)):
        after = loadings @ np.linalg.solve(precision + rows.T @ rows, loadings.T)
        assert_allclose(moves.T @ moves, covariance - after, atol=1e-10)


def test_each_unknowns_move_lasts_by_its_own_share_whatever_its_units():
    rng, lasting = np.random.default_rng(0), np.array([0.09, 1.0, 0.49])
    reach, u = rng.normal(size=(3, 3)) * [[1e-12], [1], [1e7]], rng.normal(size=(5, 3))
    [T] = evaluate(evidence.lasting_map(as_graph(reach), as_graph(lasting)))
    assert_allclose(u @ T @ reach.T, u @ reach.T * [0.3, 1, 0.7])
