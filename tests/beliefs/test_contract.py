"""One contract, over every family, kind of reward, way to declare arms, and ``compile``.

Pulls from a simulation are learnt again as decisions, some of which wait, and as a batch. All three
agree, and match a posterior on a grid, which is made from ``pm.logp`` alone. The premiums are held
against the paper's definition, by finite differences.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pymc_arc as arc
from pymc_arc.beliefs.conjugate.recognise import FAMILIES as CONJUGATE
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.records.history import Pull
from tests.grid import by_python, counts, half_line, interval, line, product_grid, simplex

X = np.array([0.5, 1.0, 2.0])  # A known number for each arm.
PULLS, HEAT = 7, 1.5
MASK = np.array([True, False, True])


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
        policy=arc.ARC(temperature=HEAT, discount=0.5),  # So that W is 1.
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


def simulated(bandit, monkeypatch):
    """The pulls of the last of two runs that play the arms in turn, and its expected rewards."""
    pulls, means, learn = [], [], Learner.learn

    def recorded(self, pull):
        arm, y = (pull.arm, pull.value) if isinstance(pull, Pull) else (pull.arm, pull.values[0])
        pulls.append((int(arm[-1]), y[-1]))
        learn(self, pull)
        if len(pulls) % PULLS == 0:
            means.append(self.belief.dynamics(self.state, None).mean.reshape(-1, 3)[-1])

    with monkeypatch.context() as patch:
        patch.setattr(Learner, "learn", recorded)
        options = {"runs": 2, "horizon": PULLS, "random_seed": 0, "progressbar": False}
        in_turn = np.eye(3)[np.arange(PULLS) % 3]
        arc.simulate(bandit, {"in turn": arc.EpsilonGreedy(0)}, available=in_turn, **options)
    return pulls[-PULLS:], means[-1]


def remembering(run):
    known = {}

    def at(m, d):
        if (key := m.tobytes() + d.tobytes()) not in known:
            known[key] = run(m, d)
        return known[key]

    return at


class Definition:
    """The paper's L at a bandit's state, from its dense dynamics and differences of S(f)."""

    def __init__(self, bandit):
        graphs, (self.m, self.d, *_) = bandit.dynamics, bandit.evaluate_dynamics()
        self.f, self.steps = (
            remembering(Interpreter(graphs[:2], x)) for x in (graphs[2:3], graphs[3:])
        )

    def gain(self, value, d):
        """<B, b> + <M, mu> + <Sigma, σσᵀ> / 2, for a function of m and d, and steps from this d."""
        m, found, h = self.m, [], 0.01
        for mu, covariance, b in zip(*self.steps(m, d)):
            first = (value(m + h * mu, self.d + h * b) - value(m - h * mu, self.d - h * b)) / (
                2 * h
            )
            variances, axes = np.linalg.eigh(covariance)
            moves = (h * axes * np.sqrt(variances.clip(0))).T[variances > 1e-9 * variances.max()]
            second = sum(value(m + x, self.d) + value(m - x, self.d) for x in moves)
            found.append(first + (second - 2 * len(moves) * value(m, self.d)) / (2 * h * h))
        return np.array(found)

    def premium(self, mask, pending=()):
        """Pending pulls change d by b, and with it the term in η. They leave f as it is."""

        def smooth(m, d):
            return HEAT * logsumexp(self.f(m, d)[0][mask] / HEAT)

        now = self.f(self.m, self.d)[0][mask]
        nu, d = np.exp((now - smooth(self.m, self.d)) / HEAT), self.d
        for arm in pending:
            d = d + self.steps(self.m, d)[2][arm]

        def bend(m, d):
            return smooth(m, d) - nu @ self.f(m, d)[0][mask]

        return self.gain(smooth, self.d) + self.gain(bend, d) - self.gain(bend, self.d)


def assert_premiums_are_the_papers(bandit, family):
    definition, is_gaussian = Definition(bandit), "Gaussian posterior" in bandit.explain()
    # A decision's quadrature is coarser than that of `dynamics`. The general moment route finds the
    # whole change in f. The paper leaves out what the outcome does to d: for t², a third of L.
    is_general = family.method == "moment" and not bandit._learner.belief.coordinates.is_exact
    exact = 0.4 if is_general else 0.01 if family.method == "moment" else 2e-3
    # A pending pull adds the information that it has now, which only for a Gaussian is exact.
    with_pending = exact if is_gaussian else max(exact, 0.15)
    rounding = 1e-11 * max(HEAT, *bandit.scores().expected_reward.abs())  # Of the differences.
    for pending in [(), (0,), (0, 2, 0)]:
        waiting = bandit.copy()
        for arm in pending:
            waiting.choose(available=np.arange(3) == arm)
        tolerance = with_pending if pending else exact
        for mask in (MASK | True, MASK):
            expected, found = definition.premium(mask, pending), waiting.scores(available=mask)
            scale = np.abs(definition.premium(mask)).max()
            assert_allclose(found.premium, expected, rtol=0, atol=tolerance * scale + rounding)
            assert found.probability[waiting.copy().choose(available=mask).arm] > 0


# Compiled, a non-linear latent would add only the average over draws, which "heavy tails" has.
CASES = [
    pytest.param(reward, mode, marks=[pytest.mark.slow] * (mode or reward == "non-linear latent"))
    for reward, mode in product(REWARDS, [False, True])
    if (reward, mode) != ("non-linear latent", True)
]


@pytest.mark.parametrize("form", ["dimension", "table"])
@pytest.mark.parametrize(("reward", "mode"), CASES)
def test_every_way_to_update_gives_the_posterior_and_its_premiums(
    grid, reward, form, mode, monkeypatch
):
    single = declare(grid.family, reward, form, mode)
    assert single.method == grid.family.method
    batch, (pulls, in_simulation) = single.copy(), simulated(single, monkeypatch)
    waiting = []
    for turn, (arm, y) in enumerate(pulls):  # Outcomes come back in threes, the latest first.
        waiting.append((single.choose(available=np.arange(3) == arm), y))
        while turn % 3 == 0 and waiting:
            single.update(*waiting.pop())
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
    assert_premiums_are_the_papers(single, grid.family)


def test_every_conjugate_family_is_under_contract():
    exact = [x for x in FAMILIES.values() if x.method == "conjugate"]
    beliefs = [declare(x, "outcome", "dimension", False)._learner.belief for x in exact]
    assert {type(block) for x in beliefs for block in x.product.blocks} == set(CONJUGATE)
