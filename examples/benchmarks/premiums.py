"""Hold premiums from draws against exact ones: python examples/benchmarks/premiums.py

The models are Gaussian regressions on a context, which are conjugate, so the sampling route can be
compared with the exact one. Each is at its prior, with a horizon of 100.
"""

import argparse
from itertools import product

import numpy as np
import pymc as pm

import pymc_arc as arc


def shared_weights(features):
    levels, slopes = pm.Normal("levels", 0.3, shape=4), pm.Normal("slopes", shape=4)
    return features @ levels, features @ slopes


def own_weights(features):
    return pm.Normal("level", 0.3 * features[:, 0]), pm.Normal("slope", shape=len(features))


MODELS = {"8 in all": shared_weights, "2 for each arm": own_weights}
POLICIES = {"`doubt=0`": arc.ARC(doubt=0), "Default": arc.ARC()}


def premiums(weights, count, policy, method, seed):
    with pm.Model(coords={"arm": range(count)}) as model:
        level, slope = weights(np.random.default_rng(seed).normal(size=(count, 4)))
        pm.Normal("y", level + slope * pm.Data("x", 0.0), 1, dims="arm")
    options = {"method": method, "horizon": 100, "random_seed": seed, "progressbar": False}
    bandit = arc.Bandit(model, "arm", outcome="y", context={"x": None}, policy=policy, **options)
    return bandit.scores({"x": 0.7})["premium"].to_numpy()


def errors(weights, count, policy, seed):
    drawn, exact = (premiums(weights, count, policy, x, seed) for x in ("sampling", "conjugate"))
    return np.abs(drawn / exact - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arms", type=int, nargs="+", default=[5, 30, 100])
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    print("| Policy | Unknowns |", *(f"{x} arms |" for x in args.arms))
    print("|---" * (len(args.arms) + 2) + "|")
    for (title, policy), (name, weights) in product(POLICIES.items(), MODELS.items()):
        found = ([errors(weights, x, policy, run) for run in range(args.runs)] for x in args.arms)
        cells = (f"{np.median(x):.0%} ({np.max(x):.0%}) |" for x in found)
        print(f"| {title} | {name} |", *cells)


if __name__ == "__main__":
    main()
