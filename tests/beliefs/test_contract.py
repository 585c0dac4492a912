"""One contract, over every family, kind of reward, way to declare arms, and ``compile``.

Pulls from a simulation are learnt again as decisions, some of which wait, and as a batch. All three
agree, and match a posterior on a grid, which is made from ``pm.logp`` alone. The premiums are held
against the paper's definition, by finite differences, or against Bayes' rule on that grid.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import cycle, product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import pymc_arc as arc
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.conjugate.recognise import FAMILIES as CONJUGATE
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.program import Program
from pymc_arc.model.density import Density
from pymc_arc.records.pulls import Pull
from tests.beliefs.without_bandit import as_rows, rewards_of, state_after
from tests.families import FAMILIES as AGAINST_SCIPY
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
    "beta negative binomial": Family(
        one(pm.Beta, 9, 4),
        lambda t, x: (pm.NegativeBinomial, None, None, t, 2 * x),
        [interval(0, 1)],
        counts(300),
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


def declaration(family, reward, form):
    """Return a model, and the arguments that say what its arms and its reward are."""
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
    return {
        "model": model,
        "arms": {"which": range(3), "x": X} if table else "arm",
        "outcome": "y",
        "reward": lambda own, y: REWARDS[reward](own, scalar(y)),
    }


def declare(family, reward, form, mode):
    return arc.Bandit(
        **declaration(family, reward, form),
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
        self.widths, self.latents = widths, {}
        self.log_prior = np.log(widths) + by_python(self._log_prior())
        self.given, self.masses = {reward: [] for reward in REWARDS}, []
        ys, weights = (np.asarray(x) for x in family.values)
        for x in X:
            mass = weights[:, None] * np.exp(self.log_density(ys, x))
            self.masses.append(mass)
            own, y = scalar(self.points[-1]) * x, scalar(ys)[:, None]
            for name, reward in REWARDS.items():
                earned = by_python(pt.as_tensor(reward(own, y)))
                self.given[name].append((mass * earned).sum(0) / (mass.sum(0) + 1e-300))

    def _log_prior(self):
        values, terms = iter(self.points), []

        def new(name, distribution, *given, **named):
            value = pt.as_tensor(self.latents.setdefault(name, next(values)))
            terms.append(pm.logp(distribution.dist(*given, **named), value))
            return value

        self.family.priors(new)
        return pt.add(*terms)

    def log_density(self, ys, x):
        distribution, *parameters = self.family.outcome(*map(pt.as_tensor, self.points), x)
        return by_python(pm.logp(distribution.dist(*parameters), np.asarray(ys)[:, None]))

    def weights(self, pulls):
        """The posterior of each arm's latents."""
        logs = [self.log_density([y for i, y in pulls if i == arm], x) for arm, x in enumerate(X)]
        seen = [(np.vstack(logs) if self.family.shared else own).sum(axis=0) for own in logs]
        return softmax(self.log_prior + seen, axis=1)

    def gaussian(self, m, d):
        """The weights on the grid, for each arm, of a Gaussian with this mean and covariance."""
        laws = [(m, d)] * 3 if self.family.shared else zip(m, d.diagonal())
        logs = [multivariate_normal(*x).logpdf(np.transpose(self.points)) for x in laws]
        return softmax(np.log(self.widths) + logs, axis=1)

    def named(self, labels):
        """The latents whose means are m, and the arm that each belongs to."""
        values, arms = [], []
        for label in labels:
            name, *index = re.findall(r"\w+", label.removeprefix("1 / "))
            arm, *entry = map(int, index or [0])
            values.append(self.latents[name][(..., *entry)] ** (-1 if name == "v" else 1))
            arms.append(arm)
        return values, arms

    def covariance(self, weights, values, arms=(0, 1, 2)):
        """The covariance of functions of the latents, each belonging to one of the ``arms``."""
        rows = [np.cov(values, aweights=weights[arm], ddof=0)[i] for i, arm in enumerate(arms)]
        return rows * (np.equal.outer(arms, arms) | self.family.shared)

    def changes(self, weights, values, arms=(0, 1, 2)):
        """For each pull, the covariance of the change that Bayes' rule makes to their means."""
        found = []
        for arm, joint in enumerate(self.masses * weights[:, None]):
            chance, moves = joint.sum(axis=1) + 1e-300, np.equal(arms, arm) | self.family.shared
            means = moves[:, None] * values @ joint.T / chance
            found.append(np.cov(means, aweights=chance, ddof=0))
        return np.array(found)


@lru_cache(maxsize=1)  # The cases of one family come one after another.
def grid_of(family):
    return Grid(FAMILIES[family])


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


class Definition:
    """The paper's L at a bandit's state, from its dense dynamics and differences of S(f)."""

    def __init__(self, bandit):
        self.now, graphs = bandit.evaluate_dynamics(), bandit.dynamics
        run = Program(graphs[:2], [graphs.f])
        self._f = cache(lambda m, d: run(np.array(m), np.reshape(d, self.now.d.shape))[0])

    def f(self, change_in_m, change_in_d=0.0):
        m, d = self.now.m + change_in_m, self.now.d + change_in_d
        return self._f(tuple(m), tuple(d.ravel()))

    def slopes(self, h=1e-6):
        return np.transpose([self.f(x) - self.f(-x) for x in h * np.eye(len(self.now.m))]) / (2 * h)

    def premium(self, mask, h=0.01):
        """<B, b> + <M, mu> + <Sigma, σσᵀ> / 2."""

        def smooth(*changes):
            return HEAT * logsumexp(self.f(*changes)[mask] / HEAT)

        found = []
        for mu, covariance, b in zip(*self.now[3:]):
            first = (smooth(h * mu, h * b) - smooth(-h * mu, -h * b)) / (2 * h)
            second = sum(smooth(x) + smooth(-x) - 2 * smooth(0.0) for x in h * root(covariance).T)
            found.append(first + second / (2 * h * h))
        return np.array(found)


def root(covariance):
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0)))[:, variances > 1e-9 * variances.max()]


def short_form(f, changes, mask):
    """Σ η_jk Cov_i(Δf_j, Δf_k) / 2λ."""
    nu = softmax(f[mask] / HEAT)
    return (changes[:, mask][..., mask] * (np.diag(nu) - np.outer(nu, nu))).sum((1, 2)) / (2 * HEAT)


def information(covariance, changes):
    """For each pull, the precision that it adds to a Gaussian whose mean it changes by so much."""
    whiten = np.linalg.pinv(root(covariance))
    eye = np.eye(len(whiten))
    return whiten.T @ (np.linalg.inv(eye - whiten @ changes @ whiten.T) - eye) @ whiten


class Learning(NamedTuple):
    """The rewards have ``slopes`` in some unknowns, about which each pull has ``information``."""

    slopes: np.ndarray
    covariance: np.ndarray
    information: np.ndarray

    @classmethod
    def of_rewards(cls, covariance, changes):
        return cls(np.eye(3), covariance, information(covariance, changes))

    def changes(self, pending):
        """Cov_i(Δf), once the pending pulls have added their information.

        For a conjugate family's m, that is the exact average over their outcomes.
        """
        spread = root(self.covariance)
        added, loadings = spread.T @ self.information @ spread, self.slopes @ spread
        precision = np.eye(spread.shape[1]) + added[list(pending)].sum(axis=0)
        return loadings @ (np.linalg.inv(precision) - np.linalg.inv(precision + added)) @ loadings.T


def papers_premium(bandit, grid, posterior):
    """L, by the mask and the pending pulls. Those change just its term in η."""
    definition = Definition(bandit)
    (_, covariance, f, _, changes, _), slopes = definition.now, definition.slopes()
    if bandit.method == "conjugate" and "no closed form" not in bandit.explain():
        labels = bandit.decision_function().labels  # Otherwise d is itself a covariance.
        covariance = grid.covariance(posterior, *grid.named(labels))
    if grid.family.shared:
        learning = Learning(slopes, covariance, information(covariance, changes))
    else:  # A pull of an independent arm counts for what it tells of that arm's f.
        learning = Learning.of_rewards(slopes @ covariance @ slopes.T, slopes @ changes @ slopes.T)

    def premium(mask, pending):
        lost = learning.changes(()) - learning.changes(pending)
        return definition.premium(mask) - short_form(f, lost, mask)

    return premium, 0.01 if bandit.method == "moment" else 2e-3  # That route uses quadrature.


def general_posterior(declared, pulls):
    """Return the general moment belief and its state after some pulls, built without a bandit.

    It is None for a model that has one predictor, and so takes the other moment belief.
    """
    rewards = rewards_of(**declared)
    density = Density(rewards.problem, False)
    with suppress(Declined):
        SingleIndex(rewards, density, None)
        return None
    belief = GeneralMoment(rewards, density)
    return belief, state_after(belief, as_rows(pulls))


def general_premium(belief, state, grid, rewards):
    """L on the general moment route, which takes the whole change in f under its Gaussian.

    The paper's expansion in m differs, as it leaves out what the outcome does to d.
    """
    now, anchor = (grid.gaussian(x.m, x.d) for x in (state.gaussian, state.anchor))
    learning = Learning.of_rewards(grid.covariance(now, rewards), grid.changes(now, rewards))
    is_straight = belief.dynamics(state, None).reach is not None  # Only lines have one.
    if is_straight:  # Lines keep the rewards' variances, and the information is the anchor's.
        (values, arms), d = grid.named(belief.coordinates.labels), state.gaussian.d
        slopes = np.linalg.solve(
            d, grid.covariance(now, values + rewards, [*arms, 0, 1, 2])[:-3, -3:]
        ).T
        slopes *= np.sqrt(learning.covariance.diagonal() / np.vecdot(slopes @ d, slopes))[:, None]
        learning = Learning(
            slopes, d, information(state.anchor.d, grid.changes(anchor, values, arms))
        )

    def premium(mask, pending):
        return short_form(np.vecdot(now, rewards), learning.changes(pending), mask)

    return premium, 0.03 if is_straight else 0.01  # It averages over 64 nodes, or over 1,024.


def assert_premiums(bandit, premium, tolerance):
    rounding = 1e-11 * max(HEAT, *bandit.scores().expected_reward.abs())  # Of the differences.
    for pending in [(), (0,), (0, 2, 0)]:
        waiting = bandit.copy()
        for arm in pending:
            waiting.choose(available=np.arange(3) == arm)
        for mask in (MASK | True, MASK):
            expected, found = premium(mask, pending), waiting.scores(available=mask)
            scale = np.abs(premium(mask, ())).max()
            assert_allclose(found.premium, expected, rtol=0, atol=tolerance * scale + rounding)
            assert found.probability[waiting.copy().choose(available=mask).arm] > 0


# Compiling is slow, so each family is compiled once. The families take the pairs of a reward and a
# form in turn, so that every such pair is compiled too.
FORMS = ["dimension", "table"]
COMPILED = {(family, *pair) for family, pair in zip(FAMILIES, cycle(product(REWARDS, FORMS)))}


def cases():
    """Yield every case uncompiled, and those in ``COMPILED`` compiled too."""
    for family, reward, mode, form in product(FAMILIES, REWARDS, [False, True], FORMS):
        if not mode or (family, reward, form) in COMPILED:
            marks = [pytest.mark.slow] if mode or reward == "non-linear latent" else []
            if mode and (reward, form) == ("outcome", "dimension"):
                marks.append(pytest.mark.both_versions)
            yield pytest.param(family, reward, mode, form, marks=marks)


@pytest.mark.parametrize(("family", "reward", "mode", "form"), [*cases()])
@pytest.mark.mostly_slow
def test_every_way_to_update_gives_the_posterior_and_its_premiums(
    family, reward, mode, form, monkeypatch
):
    grid = grid_of(family)
    single = declare(grid.family, reward, form, mode)
    assert single.method == grid.family.method
    batch, (pulls, in_simulation) = single.copy(), simulated(single, monkeypatch)
    waiting, learnt = [], []
    for turn, (arm, y) in enumerate(pulls):  # Outcomes come back in threes, the latest first.
        waiting.append((single.choose(available=np.arange(3) == arm), y))
        while turn % 3 == 0 and waiting:
            decision, outcome = waiting.pop()
            single.update(decision, outcome)
            learnt.append((decision.arm, outcome))
    batch.update_many(single.history.iloc[::-1])
    weights, (between, from_grid) = grid.weights(pulls), TOLERANCES[single.method]
    mean = np.vecdot(weights, grid.given[reward])
    sd = grid.covariance(weights, grid.given[reward]).diagonal() ** 0.5
    if "no closed form" in single.explain():  # The posterior is exact, but f is from its draws.
        between = from_grid
    one_by_one, summary = single.scores()["expected_reward"], batch.summary()
    for other in (batch.scores()["expected_reward"], in_simulation):
        assert_allclose((other - one_by_one) / sd, 0, atol=between)
    for found in (one_by_one, summary["mean"]):
        assert_allclose((found - mean) / sd, 0, atol=from_grid)
    assert_allclose(summary["sd"], sd, rtol=0.1)
    general = None
    if single.method == "moment":
        general = general_posterior(declaration(grid.family, reward, form), learnt)
    if general:
        assert_premiums(single, *general_premium(*general, grid, grid.given[reward]))
    else:
        assert_premiums(single, *papers_premium(single, grid, weights))


def test_every_conjugate_family_is_under_contract():
    exact = [x for x in FAMILIES.values() if x.method == "conjugate"]
    declared = [declaration(x, "outcome", "dimension") for x in exact]
    beliefs = [conjugate_belief(rewards_of(**x), None) for x in declared]
    for each in beliefs, [x.belief() for x in AGAINST_SCIPY.values()]:
        assert {type(block) for x in each for block in x.product.blocks} == set(CONJUGATE)
