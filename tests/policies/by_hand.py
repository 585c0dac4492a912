"""Five Gaussian arms that are alike in nothing, with the manual's mathematics in NumPy."""

import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_arc as arc

LABELS = [*"qcxam"]
MEAN = np.array([1.3, 2.1, 0.6, 1.8, 1.0])
SD = np.array([0.9, 0.5, 0.7, 1.2, 0.4])
NOISE = np.array([1.1, 0.8, 1.5, 2.0, 0.6])
SHARED = np.array([0.5, -0.3, 0.2, 0.8, 0.1])  # The slopes in an unknown that coupled arms share.
ROWS = {"arm": [*"acqa"], "y": [1.5, 2.3, 1.1, 2.2], "w": [3, 2, 1, 1]}
PLAYED = sum(ROWS["w"])
EVERY = np.ones(5, bool)


def declared(coupled=False, also=lambda: None, **options):
    with pm.Model(coords={"arm": LABELS}) as model:
        mu = pm.Normal("mu", MEAN, SD, dims="arm")
        pm.Normal("y", mu + SHARED * pm.Normal("base") if coupled else mu, NOISE, dims="arm")
        also()
    usual = {"outcome": "y", "policy": arc.ARC(doubt=0), "horizon": 40, "random_seed": 0}
    return arc.Bandit(model, "arm", **usual | options)


def informed(coupled=False, pending="", **options):
    """Return a bandit that has learnt ``ROWS``, and awaits a pull for each letter."""
    bandit = declared(coupled, **options)
    bandit.update_many(ROWS, weights="w")
    for arm in pending:
        bandit.choose(available=[arm])
    return bandit


def counts(arms):
    return np.array([[*arms].count(x) for x in LABELS], float)


def flags(arms):
    return counts(arms) > 0


def prior(coupled=False):
    return np.diag(SD**2) + coupled * np.outer(SHARED, SHARED)


def after(covariance, pulls, noise=NOISE):
    return np.linalg.inv(np.linalg.inv(covariance) + np.diag(pulls / noise**2))


def posterior(coupled=False):
    """Return the mean and the covariance of the rewards, given ``ROWS``."""
    weights = np.equal.outer(LABELS, ROWS["arm"]) * ROWS["w"]
    covariance = after(prior(coupled), weights.sum(axis=1))
    shift = np.linalg.solve(prior(coupled), MEAN) + weights @ ROWS["y"] / NOISE**2
    return covariance @ shift, covariance


def steps(covariance, shown=None, noise=NOISE):
    """Return the covariance of the change in f on each pull: what it takes off the posterior's."""
    shown = np.eye(len(covariance)) if shown is None else shown
    return np.array([covariance - after(covariance, x, noise) for x in shown])


def smoothed(f, covariance, available):
    """Return the map from rewards to gaps, and the available arms' s, ν and temperatures."""
    leads = available & np.isclose(f, f[available].max(), rtol=1e-12, atol=0)
    to_gaps = (np.eye(len(f)) - leads / leads.sum())[available]
    s = np.sqrt(np.diag(to_gaps @ covariance @ to_gaps.T)) + 1e-100
    width = 0.54 * min(available.sum(), 50) ** -0.1 * s
    return to_gaps, s, softmax((f - f[available].max())[available] / width), width


def learning(f, covariance, moves=None, available=EVERY):
    """Return L under the default temperature, as docs/arc.md defines it."""
    to_gaps, s, nu, _ = smoothed(f, covariance, available)
    to_v, eta = to_gaps / np.sqrt(s)[:, None], np.diag(nu) - np.outer(nu, nu)
    moves = steps(covariance) if moves is None else moves
    return np.array([np.trace(eta @ to_v @ x @ to_v.T) for x in moves]) / (2 * nu.max())


def drawn(score, f, covariance, available=EVERY):
    """Return the probabilities of the randomised strategy."""
    _, _, nu, width = smoothed(f, covariance, available)
    return softmax(np.where(available, score, -np.inf) / (nu @ width))
