"""Regret with late outcomes, drift and contexts.

python examples/benchmarks/live.py [upworthy.csv]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

sys.path.append(str(Path(__file__).parents[1]))

from headlines import clicks_lost, declare, read_rates, simulate_rates
from regret_suite import with_error


def late(path, share):
    rates = simulate_rates(1000, np.random.default_rng(0)) if path is None else read_rates(path)
    rates = rates[: max(4, int(share * len(rates)))]
    for name, policy in {"ARC": arc.ARC(), "Thompson": arc.ThompsonSampling()}.items():
        bandit, rng = declare(policy=policy), np.random.default_rng(0)
        lost = np.array([clicks_lost(bandit.copy(rng), x, rng, delay=20).sum() for x in rates])
        print(f"{len(rates)} headline tests, outcomes 20 rounds late, {name}: {with_error(lost)}")


def report(title, bandit, policies, **options):
    result = arc.simulate(bandit, policies, random_seed=0, progressbar=False, **options)
    for name, regret in zip(policies, result.regret.to_numpy()):
        print(f"{title}, {name}: {with_error(regret[:, -1])}", flush=True)


def drifting(share):
    """Five Bernoulli arms, whose rates are drawn afresh every 500 of 2,000 rounds."""
    runs = max(2, int(share * 60))
    truth = {"p": np.random.default_rng(0).random((runs, 4, 5)).repeat(500, axis=1)}
    with pm.Model(coords={"arm": range(5)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    bandit = arc.Bandit(model, "arm", outcome="y", horizon=2000)
    report("No drift declared", bandit, {"ARC": arc.ARC()}, runs=runs, truth=truth)


def contextual(share):
    """Five arms, each with its own slopes on three standard normal features, for 200 rounds."""
    with pm.Model() as model:
        b = pm.Normal("b", shape=(5, 3))[pm.Data("which", [0])]
        pm.Normal("y", (b * pm.Data("x", np.zeros((1, 3)))).sum(axis=1), 1)
    bandit = arc.Bandit(model, {"which": range(5)}, outcome="y", horizon=200)
    contexts = pd.DataFrame({"x": list(np.random.default_rng(0).normal(size=(1000, 3)))})
    policies = {
        "ARC, 16 recent contexts": arc.ARC(),
        "ARC, the present context": arc.ARC(future_contexts=0),
        "Thompson": arc.ThompsonSampling(),
    }
    report("Contexts", bandit, policies, runs=max(2, int(share * 150)), contexts=contexts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the runs")
    args = parser.parse_args()
    if args.path is None:
        print("No data file given: the headline tests are simulated.")
    share = 0.01 if args.quick else 1
    late(args.path, share)
    drifting(share)
    contextual(share)


if __name__ == "__main__":
    main()
