"""Files of a space and of a process, written under PyMC 5, open as the same calls make today."""

import numpy as np
import pymc as pm
import pytest

import pymc_arc as arc
from tests.storage.test_storage import FIXTURES

PULLS = {"x": [0.2, 1.0, 1.7], "share": [[1.0, 3.0], [2.0, 2.0], [4.0, 0.0]], "y": [0.1, 0.9, 0.3]}
SPACE = {"x": arc.Range(0.1, 2, log=True), "share": arc.Split(4)}


def declare(kind):
    with pm.Model() as model:
        x, share = pm.Data("x", [0.5, 1.5]), pm.Data("share", [[2.0, 2.0], [3.0, 1.0]])
        mean = share @ pm.Normal("gain", 0, 0.2, shape=2)
        if kind == "process":
            gp = pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, pm.LogNormal("length", 0, 0.3)))
            mean += gp.prior("f", x[:, None])
        pm.Normal("y", mean + pm.Normal("slope") * x, 0.3, observed=[0.4, 0.6])
    return arc.Bandit(model, SPACE, random_seed=0, progressbar=False)


def told(kind):
    bandit = declare(kind)
    bandit.update_many(PULLS)
    bandit.choose()
    return bandit


@pytest.mark.parametrize("kind", ["space", "process"])
def test_a_saved_one_opens_whole(kind):
    found, expected = declare(kind).restore(FIXTURES / f"v3-{kind}-pymc5.arc"), told(kind)
    assert found.history["y"].tolist() == PULLS["y"] and list(found.pending) == [0]
    ours, theirs = (x.summary(at=expected.history) for x in (found, expected))
    assert np.allclose(ours["mean"], theirs["mean"], atol=0.02)
    found.update(found.pending[0], 0.5)
    assert found.choose().id == 1
