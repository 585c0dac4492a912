"""Short ways to declare the bandits that many tests share."""

from functools import cache

import numpy as np
import pymc as pm

import pymc_arc as arc
from pymc_arc.beliefs.reward_dynamics import Separate
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies import premium
from pymc_arc.policies.curvature import Smoothing


def bandit(declare, count=3, **options):
    """Run ``declare`` in a model with an "arm" dimension. It may return more arguments."""
    with pm.Model(coords={"arm": list("abcdefghij")[:count]}) as model:
        returned = declare()
    defaults = {"arms": "arm", "outcome": "y", "random_seed": 0, "progressbar": False}
    return arc.Bandit(
        model, **defaults | (returned if isinstance(returned, dict) else {}) | options
    )


def clicks():
    pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")


def gaussian():
    pm.Normal("y", pm.Normal("mu", 0, 1, dims="arm"), 1, dims="arm")


def shared():
    mu = pm.Normal("base", 0, 1) + pm.Normal("lift", 0, 1, dims="arm")
    pm.Normal("y", mu, 1, dims="arm")


def logistic():
    pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 1.5, dims="arm"), dims="arm")


def overdispersed():
    """Declare counts that take the general moment route."""
    mean = pm.math.exp(pm.Normal("a", 0, 0.5, dims="arm"))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("alpha", 1.5, 0.2), dims="arm")


def hierarchy():
    effect = pm.HalfNormal("scale", 1) * pm.Normal("z", 0, 1, dims="arm")
    pm.Bernoulli("y", logit_p=pm.Normal("base", 0, 1) + effect, dims="arm")
    return {"draws": 500}


def contextual():
    """The arm sets the slope on the context."""
    which, x = pm.Data("which", np.zeros(1, int)), pm.Data("x", np.zeros(1))
    pm.Normal("y", pm.Normal("slope", 0, 1, shape=3)[which] * x, 1)
    return {"arms": {"which": [0, 1, 2]}}


def odds_by_context():
    pm.Bernoulli("y", logit_p=pm.Normal("b", shape=(3, 2)) @ pm.Data("x", np.zeros(2)), dims="arm")
    return {"context": {"x": None}}


ROUTES = {"conjugate": clicks, "moment": logistic, "sampling": hierarchy}


@cache
def _built(declare):
    return bandit(declare)


def fresh(declare, random_seed=None):
    """Return a new copy of a bandit with default arguments, which is built only once."""
    return _built(declare).copy(random_seed)


def learning(arms, smooth_max=arc.shannon, auto=True, few=True):
    """Return ARC's L for some reward dynamics, at an arbitrary width of the smooth maximum."""
    graphs = type(arms)(*map(as_graph, arms[:3]), *arms[3:])
    available = as_graph(np.ones((1, len(arms.mean)), bool))
    smoothing = Smoothing(smooth_max, per_arm=auto, width=as_graph(0.4))
    if isinstance(arms, Separate):
        return evaluate(premium.separate(graphs, available, smoothing).L)[0]
    return evaluate(premium.coupled(graphs, available, smoothing, few_rows=few).L)[0]


def play(player, rounds, rates=(0.2, 0.5, 0.7), seed=0):
    """Play against Bernoulli arms, and return the decisions."""
    rng, labels, decisions = np.random.default_rng(seed), player.scores().index.tolist(), []
    for _ in range(rounds):
        decisions.append(player.choose())
        player.update(decisions[-1], int(rng.random() < rates[labels.index(decisions[-1].arm)]))
    return decisions
