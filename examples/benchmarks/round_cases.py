"""The models whose rounds are timed, each with what a learner meets in 2,000 rounds."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import expit

ROUNDS = 2000
ARMS, FEATURES = 5, 12  # Of the contextual cases.
PENDING, FLOOR = 20, 0.01  # Of a round as it is served.


class Case(NamedTuple):
    model: pm.Model
    arguments: dict  # Of arc.Bandit.
    outcomes: np.ndarray  # By round and arm.
    features: np.ndarray | None = None  # By arm.
    contexts: np.ndarray | None = None  # By round.

    @property
    def is_binary(self):
        return self.outcomes.dtype == bool

    def rounds(self, served=False):
        """Each round's context, outcomes and mask. As served, one arm at random is out of stock."""
        contexts, count = (
            [None] * ROUNDS if self.contexts is None else self.contexts,
            self.outcomes.shape[1],
        )
        gone = np.random.default_rng(1).integers(count, size=ROUNDS)
        masks = [np.arange(count) != x if served else None for x in gone]
        return list(zip(contexts, (1 * self.outcomes).tolist(), masks))


def _draw(mean, binary, rng):
    shape = (ROUNDS, mean.shape[-1])
    return rng.random(shape) < expit(mean) if binary else rng.normal(mean, 1, shape)


def _observe(mean, binary, **shape):
    return pm.Bernoulli("y", logit_p=mean, **shape) if binary else pm.Normal("y", mean, 1, **shape)


def bernoulli(rng):
    with pm.Model(coords={"arm": range(10)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    return Case(model, {"arms": "arm", "outcome": "y"}, rng.random((ROUNDS, 10)) < rng.random(10))


def gaussian(rng):
    with pm.Model(coords={"arm": range(50)}) as model:
        pm.Normal("y", pm.Normal("mu", dims="arm"), 1, dims="arm")
    outcomes = _draw(rng.normal(size=50), False, rng)
    return Case(model, {"arms": "arm", "outcome": "y"}, outcomes, np.eye(50))


def _regression(size, binary, rng):
    features = rng.normal(size=(50, size)) / np.sqrt(size)
    with pm.Model() as model:
        _observe(pm.Data("x", features) @ pm.Normal("b", shape=size), binary)
    outcomes = _draw(features @ rng.normal(size=size), binary, rng)
    return Case(model, {"arms": {"x": features}, "outcome": "y"}, outcomes, features)


def linear(rng):
    return _regression(50, False, rng)


def logistic(rng):
    return _regression(20, True, rng)


def _contextual(binary, table, rng):
    contexts = rng.normal(size=(ROUNDS, FEATURES)) / np.sqrt(FEATURES)
    with pm.Model(coords={"arm": range(ARMS)}) as model:
        slopes = pm.Normal("b", shape=(ARMS, FEATURES))
        if table:
            i, x = pm.Data("i", np.arange(3)), pm.Data("x", contexts[:3])
            _observe((slopes[i] * x).sum(axis=1), binary, shape=i.shape)
        else:
            _observe(slopes @ pm.Data("x", contexts[0]), binary, dims="arm")
    arms = {"i": np.arange(ARMS)} if table else "arm"
    outcomes = _draw(contexts @ rng.normal(size=(FEATURES, ARMS)), binary, rng)
    arguments = {"arms": arms, "outcome": "y", "context": {"x": np.zeros(FEATURES)}}
    return Case(model, arguments, outcomes, None, contexts)


def contextual_linear(rng):
    return _contextual(False, True, rng)


def contextual_linear_dimension(rng):
    return _contextual(False, False, rng)


def contextual_logistic(rng):
    return _contextual(True, True, rng)


def contextual_logistic_dimension(rng):
    return _contextual(True, False, rng)


PLAIN = {x.__name__: x for x in (bernoulli, gaussian, linear, logistic)}
CASES = PLAIN | {
    x.__name__: x
    for x in (
        contextual_linear,
        contextual_linear_dimension,
        contextual_logistic,
        contextual_logistic_dimension,
    )
}


def player(bandit, pending=0):
    """A round is a decision, and the update of the one that was made ``pending`` rounds before."""
    waiting = deque()

    def step(context, outcomes, mask):
        decision = bandit.choose(None if context is None else {"x": context}, available=mask)
        waiting.append((decision, outcomes[decision.arm]))
        if len(waiting) > pending:
            bandit.update(*waiting.popleft())

    return step


def microseconds(step, rounds):
    """The mean time of a round."""
    begun = time.process_time()
    for each in rounds:
        step(*each)
    return 1e6 * (time.process_time() - begun) / len(rounds)
