"""Count false warnings: python examples/benchmarks/false_warnings.py

Each bandit has a truth drawn from its prior, data drawn from that truth, and as ``idata`` a right
fit. It then plays 60 rounds against the same truth, so every warning is a false one. The fits are
ensemble MCMC on a log-density written in SciPy, and are as autocorrelated as a sampler's.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

import pymc_arc as arc

ARMS = np.array([-1.0, 0.0, 1.5])
# From a predictor z and a further unknown s: the outcome in PyMC, and in SciPy.
OUTCOMES = {
    "normal": (lambda z, s: (pm.Normal, z, 1), lambda z, s: stats.norm(z)),
    "unknown noise": (
        lambda z, s: (pm.Normal, z, pm.math.exp(s)),
        lambda z, s: stats.norm(z, np.exp(s)),
    ),
    "laplace": (lambda z, s: (pm.Laplace, z, 1), lambda z, s: stats.laplace(z)),
    "binomial": (
        lambda z, s: (pm.Binomial, 20, pm.math.sigmoid(z)),
        lambda z, s: stats.binom(20, special.expit(z)),
    ),
    "poisson": (lambda z, s: (pm.Poisson, pm.math.exp(z)), lambda z, s: stats.poisson(np.exp(z))),
}


def fit(law, x, y, truth, rng):
    """Goodman and Weare's stretch move. The walkers, one after another, make four chains."""

    def log_density(b):
        outcome = law(b[:, :1] + b[:, 1:2] * x, b[:, 2:])
        logs = outcome.logpmf(y) if hasattr(outcome, "pmf") else outcome.logpdf(y)
        return logs.sum(axis=1) - np.square(b).sum(axis=1) / 2

    halves, kept = truth + 0.05 * rng.standard_normal((2, 40, 3)), []
    logs = [log_density(half) for half in halves]
    for step in range(1100):
        own, other = step % 2, halves[1 - step % 2][rng.integers(40, size=40)]
        stretch = (1 + rng.random((40, 1))) ** 2 / 2
        trial = other + stretch * (halves[own] - other)
        new = log_density(trial)
        accept = np.log(rng.random(40)) < 2 * np.log(stretch[:, 0]) + new - logs[own]
        halves[own][accept], logs[own][accept] = trial[accept], new[accept]
        if step >= 300 and step % 32 == 0:
            kept.append(halves.reshape(80, 3).copy())
    draws = np.swapaxes(kept, 0, 1).reshape(4, -1, 3)
    return {"posterior": xr.Dataset({"b": (("chain", "draw", "k"), draws)})}


def warnings_of(seed):
    rng = np.random.default_rng(seed)
    outcome, law = list(OUTCOMES.values())[seed % len(OUTCOMES)]
    truth, x = rng.standard_normal(3), rng.normal(0.5, 1, 25)
    y = law(truth[0] + truth[1] * x, truth[2]).rvs(random_state=rng)
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        distribution, *parameters = outcome(b[0] + b[1] * pm.Data("x", x), b[2])
        distribution("y", *parameters, observed=y)
    with np.errstate(all="ignore"):
        idata = fit(law, x, y, truth, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bandit = arc.Bandit(model, {"x": ARMS}, idata=idata, random_seed=seed, progressbar=False)
        for _ in range(60):
            decision = bandit.choose()
            pull = law(truth[0] + truth[1] * ARMS[decision.arm], truth[2])
            bandit.update(decision, pull.rvs(random_state=rng))
    ours = (arc.AccuracyWarning, arc.SurpriseWarning)
    return [str(x.message) for x in caught if issubclass(x.category, ours)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bandits", type=int, default=200)
    found = [warnings_of(seed) for seed in range(parser.parse_args().bandits)]
    print(f"Bandits with a false warning: {sum(map(bool, found))} of {len(found)}")
    for message, count in Counter(x for each in found for x in each).items():
        print(f"{count}: {message}")


if __name__ == "__main__":
    main()
