"""One small declaration per conjugate family and spelling, with its posterior from SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_arc as arc
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from tests.beliefs.without_bandit import rewards_of

ARMS = {"arm": ["a", "b", "c"]}
X = np.array([[1.0, 0.0], [1.0, 1.0], [0.5, -2.0]])
COV = np.array([[2.0, 0.6], [0.6, 1.0]])


class Family(NamedTuple):
    """A conjugate model, some pulls, and what is known of it without the package."""

    declare: Callable  # Builds the model, and returns the bandit's arguments.
    pulls: list  # (position of the arm, observed)
    posterior: Callable  # Gives {(variable, index): a SciPy distribution} after those pulls.
    draw: Callable  # (rng, draws of the unknowns, position of the arm) -> outcomes, one per draw

    def bandit(self, **options):
        with pm.Model(coords=ARMS) as model:
            arguments = {"arms": "arm", "outcome": "y", "random_seed": 1} | (self.declare() or {})
        return arc.Bandit(model, **arguments | options)

    def belief(self, drift=None):
        """Return the exact belief, built without a bandit. ``drift`` is the kind of any drift."""
        with pm.Model(coords=ARMS) as model:
            arguments = self.declare() or {}
        return conjugate_belief(rewards_of(model, **arguments), drift)


def beta_bernoulli():
    pm.Bernoulli("y", pm.Beta("p", [100, 2, 1], [100, 3, 1], dims="arm"), dims="arm")


def uniform_binomial():
    pm.Binomial("y", [5, 10, 20], pm.Uniform("p", 0, 1, shape=3), dims="arm")
    return {"reward": "y"}


def beta_geometric():
    pm.Geometric("y", pm.Beta("p", [9, 12, 20], [4, 9, 1], dims="arm"), dims="arm")


def beta_negative_binomial():
    pm.NegativeBinomial("y", n=[1, 2.5, 4], p=pm.Beta("p", 12, 7, dims="arm"), dims="arm")


def gamma_poisson():
    pm.Poisson("y", pm.Gamma("rate", 4, 3, dims="arm") * np.array([1, 2.5, 4]), dims="arm")


def gamma_exponential():
    pm.Exponential("y", 2 * pm.Gamma("rate", 6, 3, dims="arm"), dims="arm")


def gamma_gamma():
    pm.Gamma("y", 3, pm.Gamma("rate", 7, 2, dims="arm"), dims="arm")


def dirichlet_categorical():
    pm.Categorical("y", pm.Dirichlet("w", np.array([[1, 2, 3.0]] * 3)), dims="arm")
    return {"reward": lambda y: pt.as_tensor([0.0, 5.0, 1.0])[y]}


def dirichlet_multinomial():
    pm.Multinomial("y", 4, pm.Dirichlet("w", np.ones((3, 3))))
    return {"reward": lambda y: y @ np.array([0.0, 5.0, 1.0])}


def normal():
    pm.Normal("y", 2 * pm.Normal("mu", 1, 20, dims="arm") + 3, tau=0.25, dims="arm")


def lognormal():
    pm.LogNormal("y", pm.Normal("mu", 0, 0.5, dims="arm"), 0.5, dims="arm")


def linear():
    beta = pm.MvNormal("beta", np.zeros(2), chol=np.linalg.cholesky(COV))
    pm.Normal("y", pm.Data("x", np.zeros((1, 2))) @ beta, 0.5)
    return {"arms": {"x": X}}


def normal_inverse_gamma():
    variance = pm.InverseGamma("variance", 5, 4, dims="arm")
    mu = pm.Normal("mu", 1, pt.sqrt(variance / 2), dims="arm")
    pm.Normal("y", mu, pt.sqrt(variance), dims="arm")


def normal_gamma_regression():
    tau = pm.Gamma("tau", 5, 4)
    pm.Normal("y", X @ pm.Normal("beta", 0, tau=tau / 2, shape=2), tau=tau, dims="arm")


def conversion_and_spend():
    pm.Bernoulli("buys", pm.Beta("p", 2, 5, dims="arm"), dims="arm")
    pm.Normal("spend", pm.Normal("mu", 10, 3, dims="arm"), 2, dims="arm")
    return {"outcome": ["buys", "spend"], "reward": lambda buys, spend: buys * spend}


def gaussian_posterior(mean, cov, rows, values, sd):
    """Return a regression's posterior by the precision form, which the package does not use."""
    rows = np.atleast_2d(rows) / sd
    after = np.linalg.inv(np.linalg.inv(cov) + rows.T @ rows)
    return after @ (np.linalg.solve(cov, mean) + rows.T @ (np.asarray(values) / sd)), after


def normal_posterior(mean, sd, scale, values, noise):
    m, d = gaussian_posterior([mean], [[sd**2]], np.full((len(values), 1), scale), values, noise)
    return stats.norm(m[0], d[0, 0] ** 0.5)


def linear_posterior():
    m, d = gaussian_posterior(np.zeros(2), COV, X[[0, 2, 2]], [1.0, -0.5, 0.3], 0.5)
    return {("beta", i): stats.norm(m[i], d[i, i] ** 0.5) for i in range(2)}


def nig_posterior():
    y = np.array([0.2, 3.0, 2.5])
    rate = 4 + (y.var() * 3 + 2 * 3 / 5 * (y.mean() - 1) ** 2) / 2
    return {
        ("variance", 0): stats.invgamma(6.5, scale=rate),
        ("mu", 0): stats.t(13, (2 + y.sum()) / 5, (rate / 6.5 / 5) ** 0.5),
    }


def regression_posterior():
    y = np.array([1.0, -0.5, 2.3, 0.4])
    m, d = gaussian_posterior(np.zeros(2), 2 * np.eye(2), X[[0, 2, 2, 1]], y, 1.0)
    rate = 4 + (y @ y - m @ np.linalg.solve(d, m)) / 2
    return {
        ("tau", ()): stats.gamma(7, scale=1 / rate),
        ("beta", 1): stats.t(14, m[1], (rate / 7 * d[1, 1]) ** 0.5),
    }


FAMILIES = {
    family.declare.__name__: family
    for family in [
        Family(
            beta_bernoulli,
            [(0, 1), (1, 0), (1, 1), (1, 1)],
            lambda: {("p", 0): stats.beta(101, 100), ("p", 1): stats.beta(4, 4)},
            lambda rng, t, i: rng.binomial(1, t["p"][:, i]),
        ),
        Family(
            uniform_binomial,
            [(1, 3), (2, 20), (1, 0)],
            lambda: {("p", 1): stats.beta(4, 18), ("p", 2): stats.beta(21, 1)},
            lambda rng, t, i: rng.binomial([5, 10, 20][i], t["p"][:, i]),
        ),
        Family(
            beta_geometric,
            [(1, 4), (1, 1), (2, 1)],
            lambda: {("p", 1): stats.beta(14, 12), ("p", 2): stats.beta(21, 1)},
            lambda rng, t, i: rng.geometric(t["p"][:, i]),
        ),
        Family(
            beta_negative_binomial,
            [(1, 3), (1, 0), (2, 6)],
            lambda: {("p", 1): stats.beta(17, 10), ("p", 2): stats.beta(16, 13)},
            lambda rng, t, i: rng.negative_binomial([1, 2.5, 4][i], t["p"][:, i]),
        ),
        Family(
            gamma_poisson,
            [(1, 7), (1, 0), (2, 3)],
            lambda: {("rate", 1): stats.gamma(11, scale=1 / 8)},
            lambda rng, t, i: rng.poisson([1, 2.5, 4][i] * t["rate"][:, i]),
        ),
        Family(
            gamma_exponential,
            [(0, 0.5), (0, 1.25), (2, 0.0)],
            lambda: {
                ("rate", 0): stats.gamma(8, scale=1 / 6.5),
                ("rate", 2): stats.gamma(7, scale=1 / 3),
            },
            lambda rng, t, i: rng.exponential(0.5 / t["rate"][:, i]),
        ),
        Family(
            gamma_gamma,
            [(2, 0.5), (2, 1.5)],
            lambda: {("rate", 2): stats.gamma(13, scale=1 / 4)},
            lambda rng, t, i: rng.gamma(3, 1 / t["rate"][:, i]),
        ),
        Family(
            dirichlet_categorical,
            [(0, 2), (0, 0), (0, 2), (1, 1)],
            lambda: {("w", (0, 2)): stats.beta(5, 4), ("w", (1, 1)): stats.beta(3, 4)},
            lambda rng, t, i: rng.multinomial(1, t["w"][:, i]).argmax(axis=1),
        ),
        Family(
            dirichlet_multinomial,
            [(1, [1, 0, 3]), (1, [0, 2, 2])],
            lambda: {("w", (1, 2)): stats.beta(6, 5), ("w", (1, 0)): stats.beta(2, 9)},
            lambda rng, t, i: rng.multinomial(4, t["w"][:, i]),
        ),
        Family(
            normal,
            [(0, 4.0), (0, 9.5), (2, -1.0)],
            lambda: {("mu", 0): normal_posterior(1, 20, 2, [1.0, 6.5], 2)},
            lambda rng, t, i: rng.normal(2 * t["mu"][:, i] + 3, 2),
        ),
        Family(
            lognormal,
            [(1, 2.0), (1, 0.7)],
            lambda: {("mu", 1): normal_posterior(0, 0.5, 1, np.log([2.0, 0.7]), 0.5)},
            lambda rng, t, i: rng.lognormal(t["mu"][:, i], 0.5),
        ),
        Family(
            linear,
            [(0, 1.0), (2, -0.5), (2, 0.3)],
            linear_posterior,
            lambda rng, t, i: rng.normal(t["beta"] @ X[i], 0.5),
        ),
        Family(
            normal_inverse_gamma,
            [(0, 0.2), (0, 3.0), (1, -4.0), (0, 2.5)],
            nig_posterior,
            lambda rng, t, i: rng.normal(t["mu"][:, i], t["variance"][:, i] ** 0.5),
        ),
        Family(
            normal_gamma_regression,
            [(0, 1.0), (2, -0.5), (2, 2.3), (1, 0.4)],
            regression_posterior,
            lambda rng, t, i: rng.normal(t["beta"] @ X[i], t["tau"] ** -0.5),
        ),
        Family(
            conversion_and_spend,
            [(0, {"buys": 1, "spend": 14.0}), (0, {"buys": 0, "spend": 8.5})],
            lambda: {
                ("p", 0): stats.beta(3, 6),
                ("mu", 0): normal_posterior(10, 3, 1, [14.0, 8.5], 2),
            },
            lambda rng, t, i: [
                {"buys": buys, "spend": spend}
                for buys, spend in zip(rng.binomial(1, t["p"][:, i]), rng.normal(t["mu"][:, i], 2))
            ],
        ),
    ]
}
