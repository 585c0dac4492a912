"""Models that are refused, and the recipe in each refusal, followed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc

X, ARMS = np.linspace(0, 3, 6)[:, None], np.array([[0.4], [2.0], [4.0]])
Y = np.array([0.1, 0.9, 1.2, 0.4, -0.6, -1.0])
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def process(kind):
    with pm.Model(coords={"row": range(6)}) as model:
        length, x = pm.LogNormal("length", 0, 0.3), pm.Data("X", X)
        gp = getattr(pm.gp, kind)(cov_func=pm.gp.cov.Exponential(1, length))
        if kind == "Latent":
            pm.Normal("y", gp.prior("f", x), 0.5, observed=Y, dims="row")
        else:
            gp.marginal_likelihood("y", x, Y, sigma=0.5, dims="row")
    return model, gp


def exact_process(x, y):
    """The mean and sd at the arms, over a grid of length scales."""
    weights, moments = [], []
    for log in np.linspace(-1.5, 1.5, 61):
        k = np.exp(-np.abs(np.subtract.outer(*[np.append(x, ARMS)] * 2)) / np.exp(log) / 2)
        seen, cross = k[:-3, :-3] + 0.25 * np.eye(len(y)), k[-3:, :-3]
        mean = cross @ np.linalg.solve(seen, y)
        moments.append([mean, mean**2 + 1 - np.diag(cross @ np.linalg.solve(seen, cross.T))])
        weights.append(stats.multivariate_normal(cov=seen).pdf(y) * stats.norm(0, 0.3).pdf(log))
    mean, square = np.average(moments, axis=0, weights=weights)
    return mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize("kind", ["Latent", "Marginal"])
def test_a_process_takes_a_table(kind):
    bandit = arc.Bandit(process(kind)[0], {"X": ARMS}, random_seed=0, progressbar=False)
    mean, sd = exact_process(X[:, 0], Y)
    assert_allclose((bandit.summary()["mean"] - mean) / sd, 0, atol=0.15)


@pytest.mark.parametrize("outcome", ["y", "f_arm"])
def test_a_process_that_is_integrated_out_is_no_outcome(outcome):
    model, gp = process("Marginal")
    with model:
        model.add_coord("arm", range(3))
        gp.conditional("f_arm", ARMS, dims="arm")
    with pytest.raises(arc.ModelError, match=r"integrated out.*gp\.conditional"):
        arc.Bandit(model, "row" if outcome == "y" else "arm", outcome=outcome, random_seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Latent", "Marginal"])
def test_a_process_as_a_latent_over_the_arms(kind):
    model, gp = process(kind)
    with model:
        model.add_coord("arm", ["a", "b", "c"])
        pm.Normal("next", gp.conditional("f_arm", ARMS, dims="arm"), 0.5, dims="arm")
    bandit = arc.Bandit(model, "arm", outcome="next", random_seed=0, progressbar=False)
    bandit.update_many({"arm": ["c", "c", "b"], "next": [1.0, 1.3, 0.2]})
    mean, sd = exact_process(np.append(X, [4, 4, 2]), np.append(Y, [1.0, 1.3, 0.2]))
    assert_allclose((bandit.summary()["mean"] - mean) / sd, 0, atol=0.15)
    assert_allclose(bandit.summary()["sd"], sd, rtol=0.1)


def custom(logp):
    with pm.Model(coords={"arm": range(3)}) as model:
        t = pm.CustomDist(
            "t", logp=logp, random=lambda rng, size: rng.normal(size=size), dims="arm"
        )
        pm.Normal("y", t, dims="arm")
    return model


@pytest.mark.parametrize(
    "logp", [pt.zeros_like, lambda x: 0 * x, lambda x: -((x - 2) ** 2) / 2, lambda x: -8 * x**2]
)
def test_a_log_density_that_does_not_describe_its_variable(logp):
    with pytest.raises(arc.ModelError, match="does not describe"):
        arc.Bandit(custom(logp), "arm", outcome="y", random_seed=0)


def test_a_log_density_that_does():
    found = arc.Bandit(custom(lambda x: -(x**2) / 2), "arm", outcome="y", random_seed=0)
    assert_allclose(found.summary()["sd"], 1, rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.both_versions
def test_bart_is_refused():
    bart = pytest.importorskip("pymc_bart")
    with pm.Model(coords={"row": range(6)}) as model:
        pm.Normal("y", bart.BART("f", X, Y, m=3, dims="row"), 1, observed=Y, dims="row")
    with pytest.raises(arc.ModelError, match="BART"):
        arc.Bandit(model, "row", random_seed=0)
