"""Problems whose model is wrong, or whose arms come and go."""

from functools import partial

import numpy as np
import pymc as pm
from problems import Problem

TABLE = np.random.default_rng(0).normal(size=(20, 8)) / np.sqrt(8)


def amounts(mean=0.0, sd=1.0, noise=1.0):
    pm.Normal("y", pm.Normal("theta", mean, sd, dims="arm"), noise, dims="arm")


def clicks(a, b):
    pm.Bernoulli("y", pm.Beta("theta", a, b, dims="arm"), dims="arm")


def counts(shape, rate):
    pm.Poisson("y", pm.Gamma("theta", shape, rate, dims="arm"), dims="arm")


def linear(sd=1.0, noise=1.0):
    pm.Normal("y", TABLE @ pm.Normal("theta", 0, sd, shape=8), noise, dims="arm")


def logistic(sd):
    pm.Bernoulli("y", logit_p=TABLE @ pm.Normal("theta", 0, sd, shape=8) - 1, dims="arm")


def log_odds(mean, sd):
    pm.Bernoulli("y", logit_p=pm.Normal("theta", mean, sd, dims="arm"), dims="arm")


def normal(size, mean=0.0, sd=1.0):
    return lambda runs, rng, data: {"theta": rng.normal(mean, sd, (runs, size))}


def fixed(*values):
    return lambda runs, rng, data: {"theta": np.tile(values, (runs, 1))}


def gamma(size, shape, rate):
    return lambda runs, rng, data: {"theta": rng.gamma(shape, 1 / rate, (runs, size))}


WRONG_PRIOR = {
    "Too narrow": Problem(partial(amounts, sd=0.3), 10, 1000, 1000, normal(10)),
    "Too low": Problem(amounts, 10, 1000, 1000, normal(10, 3)),
    "Too high": Problem(amounts, 10, 1000, 1000, normal(10, -3)),
    "Clicks, too low": Problem(partial(clicks, 1, 50), 4, 3000, 1000, fixed(0.1, 0.12, 0.15, 0.2)),
    "Clicks, too high": Problem(
        partial(clicks, 10, 10), 4, 3000, 1000, fixed(0.01, 0.02, 0.03, 0.05)
    ),
    "Counts, too low": Problem(partial(counts, 4, 4), 10, 1000, 1000, gamma(10, 4, 1)),
    "Linear, too narrow": Problem(partial(linear, sd=0.25), 20, 500, 600, normal(8)),
    "Logistic, too narrow": Problem(partial(logistic, 0.3), 20, 500, 120, normal(8, 0, 1.5)),
    "Logistic, too low": Problem(partial(log_odds, -3, 0.5), 6, 500, 120, normal(6, -1, 0.7)),
}
# The outcomes of these are drawn with a noise of 1.
WRONG_NOISE = {
    "Noise too small": Problem(partial(amounts, noise=0.5), 10, 1000, 200),
    "Noise too large": Problem(partial(amounts, noise=2), 10, 1000, 200),
    "Linear, noise too small": Problem(partial(linear, noise=0.5), 20, 500, 200),
    "Linear, noise too large": Problem(partial(linear, noise=2), 20, 500, 200),
}
UNLUCKY = Problem(partial(clicks, 1, 1), 2, 5000, 10_000, fixed(0.5, 0.6))


def half_of_the_arms(rounds, arms, rng, spell=1):
    """A different random half is available in each spell of rounds."""
    rows = [rng.permutation(arms) < arms // 2 for _ in range(-(-rounds // spell))]
    return np.repeat(rows, spell, axis=0)[:rounds]


CHANGING = {
    "Half available, by round": (Problem(amounts, 10, 1000, 400), half_of_the_arms),
    "Half available, by 100 rounds": (
        Problem(amounts, 10, 1000, 400),
        partial(half_of_the_arms, spell=100),
    ),
    "Linear, half available": (Problem(linear, 20, 500, 200), half_of_the_arms),
}
