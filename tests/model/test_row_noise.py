"""The average over a row's latents, against joint densities that SciPy or a plain sum gives."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc.graphs.program import evaluate
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.noise import Intractable, RowNoise, mean_over

M = np.array([0.7, 1.9])  # What differs between two rows.
m, u, v, k, w = pt.dvector("m"), pt.dvector("u"), pt.dvector("v"), pt.lvector("k"), pt.dmatrix("w")
LEVELS = (np.arange(20_000)[:, None] + 0.5) / 20_000


def read(priors):
    return {x: Distribution.read(rv, (2,) * (x.ndim - 1)) for x, rv in priors.items()}


def averaged(priors, outcomes):
    outcomes = read({pt.dvector(): x for x in outcomes})
    return dict(zip(outcomes, RowNoise(read(priors)).averaged(outcomes)))


def log_joint(priors, outcomes, values):
    """Return the log-density of ``values``, which is ``(outcomes, rows)``, in each row."""
    averages = averaged(priors, outcomes)
    given = {m: M} | dict(zip(averages, np.array(values, float)))
    return sum(evaluate(*(x.log_density(y) for y, x in averages.items()), given=given))


def test_three_outcomes_share_a_chain_of_gaussians_and_a_correlated_pair():
    cov = np.array([[2.0, -0.9], [-0.9, 0.7]])
    priors = {
        u: pm.Normal.dist(m, 0.6),
        v: pm.Normal.dist(1 - 2 * u, m),
        w: pm.MvNormal.dist(np.array([0.3, -0.4]), cov),
    }
    outcomes = [
        pm.Normal.dist(u + 3 * w[:, 1], 0.5),
        pm.LogNormal.dist(v / 2 - w[:, 0] + 1, 0.3 * m),
        pm.Normal.dist(u + v + w[:, 0] + 2 * w[:, 1], 0.8),
    ]
    y = np.array([[0.2, 3.0], [4.0, 0.3], [-1.0, 2.5]])
    loadings = np.array([[1, 0, 0, 3], [0, 0.5, -1, 0], [1, 1, 1, 2]])
    for found, x, (a, b, c) in zip(log_joint(priors, outcomes, y), M, y.T):
        latent = np.zeros((4, 4))
        latent[:2, :2], latent[2:, 2:] = 0.36 * np.outer([1, -2], [1, -2]) + np.diag([0, x**2]), cov
        law = stats.multivariate_normal(
            loadings @ [x, 1 - 2 * x, 0.3, -0.4] + [0, 1, 0],
            loadings @ latent @ loadings.T + np.diag([0.5, 0.3 * x, 0.8]) ** 2,
        )
        assert_allclose(found, law.logpdf([a, np.log(b), c]) - np.log(b))


@pytest.mark.parametrize(
    "chances",
    [[0.8, 0.2], pytest.param([0.1, 0.6, 0.3], marks=pytest.mark.slow)],
    ids=["flag", "class"],
)
def test_three_outcomes_share_a_class_and_two_of_them_a_gaussian(chances):
    kind = pm.Bernoulli.dist(chances[1]) if len(chances) == 2 else pm.Categorical.dist(chances)
    outcomes = [
        pm.Poisson.dist(m + 3 * k),
        pm.Normal.dist(u - k, 0.5),
        pm.Normal.dist(2 * u + k**2, 0.7),
    ]
    y = np.array([[3, 6], [0.4, -0.5], [2.0, 4.5]])
    found = log_joint({k: kind, u: pm.Normal.dist(m, 1.5)}, outcomes, y)
    cov = 2.25 * np.outer([1, 2], [1, 2]) + np.diag([0.25, 0.49])
    expected = sum(
        p
        * stats.poisson.pmf(y[0], M + 3 * j)
        * stats.multivariate_normal(cov=cov).pdf(y[1:].T - np.c_[M - j, 2 * M + j**2])
        for j, p in enumerate(chances)
    )
    assert_allclose(found, np.log(expected))


# The model; the outcome and the latent in SciPy; and a tolerance, which is tight for closed forms.
PAIRS = {
    "gamma rate": (
        lambda: ({u: pm.Gamma.dist(3, m)}, pm.Poisson.dist(2.5 * u)),
        lambda x: stats.poisson(2.5 * x),
        stats.gamma(3, scale=1 / M),
        1e-4,
    ),
    "beta chance": (
        lambda: ({u: pm.Beta.dist(m, 3)}, pm.Binomial.dist(9, u)),
        lambda x: stats.binom(9, x),
        stats.beta(M, 3),
        1e-4,
    ),
    "poisson trials": (
        lambda: ({k: pm.Poisson.dist(5 * m)}, pm.Binomial.dist(k, 0.3)),
        lambda x: stats.binom(x.astype(int), 0.3),
        stats.poisson(5 * M),
        3e-3,
    ),
    "gamma beside a background": (
        lambda: ({u: pm.Gamma.dist(3, m)}, pm.Poisson.dist(2 + u)),
        lambda x: stats.poisson(2 + x),
        stats.gamma(3, scale=1 / M),
        0.01,
    ),
    "half a beta chance": (
        lambda: ({u: pm.Beta.dist(m, 3)}, pm.Binomial.dist(9, u / 2)),
        lambda x: stats.binom(9, x / 2),
        stats.beta(M, 3),
        0.01,
    ),
    "in the mean and the sd": (
        lambda: ({u: pm.Normal.dist(m, 0.4)}, pm.Normal.dist(u, pt.exp(u / 2))),
        lambda x: stats.norm(x, np.exp(x / 2)),
        stats.norm(M, 0.4),
        0.01,
    ),
    "lognormal": (
        lambda: ({u: pm.LogNormal.dist(m, 0.4)}, pm.Normal.dist(u, 0.3)),
        lambda x: stats.norm(x, 0.3),
        stats.lognorm(0.4, scale=np.exp(M)),
        0.01,
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_one_latent_is_integrated_out(name):
    declare, given, latent, tolerance = PAIRS[name]
    (priors, outcome), y = declare(), np.array([2, 4])
    law = given(latent.ppf(LEVELS))
    expected = (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(y).mean(axis=0)
    assert_allclose(log_joint(priors, [outcome], [y]), np.log(expected), atol=tolerance)


def test_an_outcome_tells_of_a_gaussian_that_is_behind_a_later_latent():
    priors = {u: pm.Normal.dist(m, 0.8), v: pm.Gamma.dist(3, pt.exp(-u))}
    y, x = np.array([[1.8, 0.6], [20, 2]]), stats.norm(M, 0.8).ppf(LEVELS)
    found = log_joint(priors, [pm.Normal.dist(u, 0.4), pm.Poisson.dist(v)], y)
    joint = stats.norm.pdf(y[0], x, 0.4) * stats.nbinom.pmf(y[1], 3, 1 / (1 + np.exp(x)))
    assert_allclose(found, np.log(joint.mean(axis=0)), atol=0.01)


def test_each_row_that_is_drawn_has_a_latent_of_its_own():
    priors = {u: pm.Normal.dist(m, 0.3), v: pm.Normal.dist(-0.5, 0.2)}
    [average] = averaged(priors, [pm.Poisson.dist(pt.exp(u - 2 * v))]).values()
    y = average.sample(
        evaluate(*average.leaves, given={m: M[1:]}), 20_000, np.random.default_rng(0)
    )
    rate = stats.lognorm(0.5, scale=np.exp(M[1] + 1))
    assert_allclose(
        [y.mean(), y.std()], [rate.mean(), (rate.mean() + rate.var()) ** 0.5], rtol=0.03
    )


def test_what_takes_a_joint_integral_is_refused():
    priors = {u: pm.Normal.dist(m, 1), v: pm.Normal.dist(m, 2), k: pm.Bernoulli.dist(0.3)}
    with pytest.raises(Intractable, match="an integral over each"):
        averaged(priors, [pm.Normal.dist(u, pt.exp(v))])
    with pytest.raises(Intractable, match="several outcomes share one"):
        averaged(priors, [pm.Poisson.dist(pt.exp(u)), pm.Normal.dist(u + v)])
    with pytest.raises(Intractable, match="several outcomes share one"):
        averaged(priors, [pm.Poisson.dist(pt.exp(u) + k), pm.Normal.dist(k)])
    with pytest.raises(Intractable, match="several outcomes share one"):
        averaged({u: pm.Gamma.dist(2, m)}, [pm.Poisson.dist(u), pm.Normal.dist(u)])
    priors = {u: pm.Gamma.dist(2, m), v: pm.Gamma.dist(2, u)}
    with pytest.raises(Intractable, match="several outcomes share one"):
        averaged(priors, [pm.Poisson.dist(u), pm.Poisson.dist(v)])


def test_a_reward_is_averaged_over_a_latent_and_then_over_its_parent():
    priors = read({u: pm.Normal.dist(m, 0.5), v: pm.Normal.dist(2 * u, 0.3)})
    [found] = evaluate(mean_over(3 * v + u**2, priors), given={m: M})
    assert_allclose(found, 6 * M + M**2 + 0.25)
