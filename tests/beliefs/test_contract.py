"""One contract, over every family, kind of reward, way to declare arms, and ``compile``.

Pulls from a simulation are learnt again one by one and as a batch. All three agree, and match a
posterior on a grid, which is made from ``pm.logp`` alone.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.beliefs.conjugate.recognise import FAMILIES as CONJUGATE
from pymc_arc.engine.learner import Learner
from pymc_arc.policies.scoring import Scores, Scoring
from tests.grid import by_python, counts, half_line, interval, line, product_grid, simplex

X = np.array([0.5, 1.0, 2.0])  # A known number for each arm.
PULLS = 7


class Family(NamedTuple):
    """``priors`` takes a function that declares one latent, and ``outcome`` their values and x."""

    priors: Callable
    outcome: Callable
    axes: list  # The grid of each latent, for one arm.
    values: tuple  # The grid of the outcome.
    method: str = "conjugate"
    shared: bool = False  # Whether all arms have the same latents.


def scaled_normal(new):
    variance = new("v", pm.InverseGamma, 6, 3)
    return variance, new("t", pm.Normal, 0.5, pt.sqrt(variance / 2))


def scaled_regression(new):
    tau = new("tau", pm.Gamma, 8, 4)
    return tau, new("a", pm.Normal, 0, tau=2 * tau), new("t", pm.Normal, 0.5, tau=tau)


def two_normals(new):
    return new("a", pm.Normal, 0, 0.5), new("t", pm.Normal, 0.3, 0.5)


def one(*prior):
    return lambda new: [new("t", *prior)]


TRIPLES = np.array([k for k in product(range(3), repeat=3) if sum(k) == 2])
FAMILIES = {
    "beta bernoulli": Family(
        one(pm.Beta, 2, 3), lambda t, x: (pm.Bernoulli, t), [interval(0, 1)], counts(2)
    ),
    "beta binomial": Family(
        one(pm.Beta, 2, 3),
        lambda t, x: (pm.Binomial, pt.cast(4 * x, "int64"), t),
        [interval(0, 1)],
        counts(9),
    ),
    "gamma poisson": Family(
        one(pm.Gamma, 3, 4), lambda t, x: (pm.Poisson, t * x), [half_line()], counts(60)
    ),
    "gamma exponential": Family(
        one(pm.Gamma, 6, 4), lambda t, x: (pm.Exponential, t * x), [half_line()], half_line()
    ),
    "gamma gamma": Family(
        one(pm.Gamma, 7, 3), lambda t, x: (pm.Gamma, 1 + x, t), [half_line()], half_line()
    ),
    "dirichlet categorical": Family(
        one(pm.Dirichlet, [2, 3, 1]), lambda t, x: (pm.Categorical, t), [simplex()], counts(3)
    ),
    "dirichlet multinomial": Family(
        one(pm.Dirichlet, [2, 3, 1]),
        lambda t, x: (pm.Multinomial, 2, t),
        [simplex()],
        (TRIPLES, np.ones(len(TRIPLES))),
    ),
    "normal": Family(
        one(pm.Normal, 0.5, 1), lambda t, x: (pm.Normal, t * x - 0.2, x), [line(7)], line(22)
    ),
    "lognormal": Family(
        one(pm.Normal, 0, 0.5), lambda t, x: (pm.LogNormal, t, x / 2), [line(4)], half_line()
    ),
    "regression": Family(
        two_normals,
        lambda a, t, x: (pm.Normal, a + t * x, 1),
        [line(3, 40), line(3, 40)],
        line(12),
        shared=True,
    ),
    "unknown noise": Family(
        scaled_normal,
        lambda v, t, x: (pm.Normal, t, pt.sqrt(v)),
        [half_line(-3, 3, 30), line(5, 90)],
        line(14),
    ),
    "regression with unknown noise": Family(
        scaled_regression,
        lambda tau, a, t, x: (pm.Normal, a + t * x, tau**-0.5),
        [half_line(-2, 2.2, 16), line(3, 30), line(3.5, 36)],
        line(12, 100),
        shared=True,
    ),
    "logistic": Family(
        two_normals,
        lambda a, t, x: (pm.Bernoulli, pt.sigmoid(a + t * x)),
        [line(3, 40), line(3, 40)],
        counts(2),
        "moment",
        shared=True,
    ),
    "log link": Family(
        one(pm.Normal, 0, 0.4),
        lambda t, x: (pm.Poisson, x * pt.exp(t)),
        [line(2.5)],
        counts(60),
        "moment",
    ),
    "heavy tails": Family(
        one(pm.Normal, 0.5, 1),
        lambda t, x: (pm.Laplace, t, x),
        [line(7)],
        line(40, 1600),
        "sampling",
    ),
}

# Each takes the last latent and the outcome, as one number per arm.
REWARDS = {
    "outcome": lambda t, y: y,
    "latent": lambda t, y: t,
    "non-linear": lambda t, y: 1.0 * (y >= 1) + pt.tanh(y / 4),
    "non-linear latent": lambda t, y: t**2,
}
# In posterior sds: between the ways to update, and from the grid.
TOLERANCES = {"conjugate": (1e-7, 0.01), "moment": (0.06, 0.06), "sampling": (0.12, 0.12)}


def scalar(x):
    return x @ np.array([0.0, 2.0, 0.5]) if x.ndim == 2 else x


def declare(family, reward, form, mode):
    with pm.Model(coords={"arm": range(3)}) as model:
        table = form == "table"
        which, x = (pm.Data("which", [0]), pm.Data("x", [1.0])) if table else (slice(None), X)

        def new(name, distribution, *given, **named):
            size = None if family.shared else 3
            return distribution(name, *given, **named, size=size)

        latents = [t if family.shared else t[which] for t in family.priors(new)]
        distribution, *parameters = family.outcome(*latents, x)
        pm.Deterministic("own", scalar(latents[-1]) * x)
        distribution("y", *parameters)
    return arc.Bandit(
        model,
        {"which": range(3), "x": X} if table else "arm",
        outcome="y",
        reward=lambda own, y: REWARDS[reward](own, scalar(y)),
        method="sampling" if family.method == "sampling" else "auto",
        compile=mode,
        random_seed=0,
        progressbar=False,
    )


class Grid:
    """The prior of one arm's latents on a grid, and what each of its points implies."""

    def __init__(self, family):
        self.family, (self.points, widths) = family, product_grid(family.axes)
        self.log_prior = np.log(widths) + by_python(self._log_prior())
        self.given = {reward: [] for reward in REWARDS}
        ys, weights = (np.asarray(x) for x in family.values)
        for x in X:
            mass = weights[:, None] * np.exp(self.log_density(ys, x))
            own, y = scalar(self.points[-1]) * x, scalar(ys)[:, None]
            for name, reward in REWARDS.items():
                earned = by_python(pt.as_tensor(reward(own, y)))
                self.given[name].append((mass * earned).sum(0) / (mass.sum(0) + 1e-300))

    def _log_prior(self):
        values, terms = iter(self.points), []

        def new(name, distribution, *given, **named):
            value = pt.as_tensor(next(values))
            terms.append(pm.logp(distribution.dist(*given, **named), value))
            return value

        self.family.priors(new)
        return pt.add(*terms)

    def log_density(self, ys, x):
        distribution, *parameters = self.family.outcome(*map(pt.as_tensor, self.points), x)
        return by_python(pm.logp(distribution.dist(*parameters), np.asarray(ys)[:, None]))

    def posterior(self, reward, pulls):
        """The mean and the sd of each arm's expected reward."""
        logs = [self.log_density([y for i, y in pulls if i == arm], x) for arm, x in enumerate(X)]
        found = []
        for own, expected in zip(logs, self.given[reward]):
            total = self.log_prior + (np.vstack(logs) if self.family.shared else own).sum(axis=0)
            weights = np.exp(total - total.max())
            mean = np.average(expected, weights=weights)
            found.append((mean, np.average((expected - mean) ** 2, weights=weights) ** 0.5))
        return np.transpose(found)


@pytest.fixture(scope="module", params=FAMILIES)
def grid(request):
    return Grid(FAMILIES[request.param])


class InTurn(Scoring):
    """Plays the arms in turn, and keeps the expected rewards of the last round."""

    def _scores(self, now):
        shape = (*now.state[0].shape[: now.state[0].ndim - now.start[0].ndim], 3)
        if now.played == PULLS:
            self.mean = now.reward_dynamics().mean.reshape(-1, 3)[-1]
        return Scores(None, None, np.broadcast_to(np.eye(3)[now.played % 3], shape))


def simulated(bandit, monkeypatch):
    """The pulls of the last of two runs, and the expected rewards after them."""
    pulls, policy = [], InTurn()
    kind = type(bandit._learner.belief)
    together, alone = kind.update_runs, Learner.learn

    def update_runs(self, state, of_runs):
        pulls.append((of_runs.arms[-1], of_runs.values[-1]))
        return together(self, state, of_runs)

    def learn(self, one_pull):
        pulls.append((one_pull.arm[0], one_pull.values[0][0]))
        return alone(self, one_pull)

    with monkeypatch.context() as patch:
        patch.setattr(kind, "update_runs", update_runs)
        patch.setattr(Learner, "learn", learn)
        options = {"runs": 2, "horizon": PULLS + 1, "random_seed": 0, "progressbar": False}
        arc.simulate(bandit, {"in turn": policy}, **options)
    return pulls[-PULLS - 1 : -1], policy.mean


# Compiled, a non-linear latent would add only the average over draws, which "heavy tails" has.
CASES = [
    pytest.param(reward, mode, marks=[pytest.mark.slow] * (mode or reward == "non-linear latent"))
    for reward, mode in product(REWARDS, [False, True])
    if (reward, mode) != ("non-linear latent", True)
]


@pytest.mark.parametrize("form", ["dimension", "table"])
@pytest.mark.parametrize(("reward", "mode"), CASES)
def test_every_way_to_update_gives_the_grid_posterior(grid, reward, form, mode, monkeypatch):
    single = declare(grid.family, reward, form, mode)
    assert single.method == grid.family.method
    batch, (pulls, in_simulation) = single.copy(), simulated(single, monkeypatch)
    for arm, y in pulls:
        single.update(arm, y)
    batch.update_many(single.history.iloc[::-1])
    (mean, sd), (between, from_grid) = grid.posterior(reward, pulls), TOLERANCES[single.method]
    if "no closed form" in single.explain():  # The posterior is exact, but f is from its draws.
        between = from_grid
    one_by_one, summary = single.scores()["expected_reward"], batch.summary()
    for other in (batch.scores()["expected_reward"], in_simulation):
        assert_allclose((other - one_by_one) / sd, 0, atol=between)
    for found in (one_by_one, summary["mean"]):
        assert_allclose((found - mean) / sd, 0, atol=from_grid)
    assert_allclose(summary["sd"], sd, rtol=0.1)


def test_every_conjugate_family_is_under_contract():
    exact = [x for x in FAMILIES.values() if x.method == "conjugate"]
    beliefs = [declare(x, "outcome", "dimension", False)._learner.belief for x in exact]
    assert {type(block) for x in beliefs for block in x.product.blocks} == set(CONJUGATE)
