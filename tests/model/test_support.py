"""A value is refused at once if, and only if, the log-density rules it out for all unknowns."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from tests.declare import bandit


def bands(x):
    parts = [pm.TruncatedNormal.dist(x, 1, lower=k, upper=k + 1) for k in (0, 3)]
    return pm.Mixture("y", [0.5, 0.5], parts)


# From a positive unknown: an outcome, values that it cannot take, and values that it can.
OUTCOMES = {
    "Pareto": (lambda x: pm.Pareto("y", 3 + x, 2), [0.5, 1.99], [2, 3.5]),
    "Triangular": (lambda x: pm.Triangular("y", lower=-1, upper=9, c=pt.tanh(x)), [-2, 9.5], [3]),
    "VonMises": (lambda x: pm.VonMises("y", x, 1), [-3.2, 4], [-3.1, 3.1]),
    "HyperGeometric": (
        lambda x: pm.HyperGeometric("y", 20, (5 + 3 * (x > 1)).astype("int64"), 6),
        [-1, 7, 2.5],
        [0, 3],
    ),
    "shifted Wald": (lambda x: pm.Wald("y", mu=x, lam=3, alpha=2), [1.5, 2], [2.5]),
    "stacked Mixture": (
        lambda x: pm.Mixture("y", [0.5, 0.5], pm.Gamma.dist(3, pt.stack([x, 2 * x], axis=1))),
        [-1, 0],
        [0.7],
    ),
    "Mixture with a gap": (bands, [2, 4.5], [0.5, 3.5]),
    "Geometric": (lambda x: pm.Geometric("y", 0.2 + 0.5 * pt.tanh(x)), [0], [1, 4]),
    "Beta": (lambda x: pm.Beta("y", 2, 1 + x), [-0.1, 1.1, 0], [0.5]),
    "Censored": (lambda x: pm.Censored("y", pm.Normal.dist(x), 0, 2), [-0.1, 2.1], [0, 2]),
    "Truncated": (lambda x: pm.Truncated("y", pm.Poisson.dist(x), 1, 4), [0, 5], [1, 4]),
    "Hurdle": (lambda x: pm.HurdleGamma("y", 0.5, 2, x), [-1], [0, 1.5]),
    "a moving edge": (lambda x: pm.Uniform("y", 0, 2 * x), [-1], [0, 2.4]),
    "Dirichlet": (
        lambda x: pm.Dirichlet("y", pt.stack([x, 2 * x], axis=1)),
        [[0.5, 0.9], [-0.5, 1.5]],
        [[0.3, 0.7]],
    ),
}


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.mostly_slow
def test_the_support_is_that_of_the_log_density(name, monkeypatch):
    outcome, impossible, possible = OUTCOMES[name]
    monkeypatch.setattr(pm, "sample", None)
    found = bandit(lambda: outcome(pm.LogNormal("x", 0, 0.3, dims="arm")), 2, reward="x")
    for y in impossible:
        with pytest.raises(ValueError, match="For arm 'a', 'y' (cannot be|must add up)"):
            found.update("a", y)
        with pytest.raises(ValueError, match="Row 1: For arm 'b'"):
            found.update_many({"arm": ["a", "b"], "y": np.array([possible[0], y])})
    for y in possible:
        found.update("a", y)
    assert len(found.history) == len(possible)
