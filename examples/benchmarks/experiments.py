"""Measure whole experiments: python examples/benchmarks/experiments.py [upworthy.csv]

The clicks that daily splits lose, the cost of many pulls, the loss on stopping, and how often the
intervals of `replay` cover.
"""

import argparse
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

sys.path.insert(0, str(Path(__file__).parents[1]))
from headlines import read_rates, simulate_rates
from regret_suite import ratio, with_error

DAYS, VIEWS = 7, 2000


def declare(observe, arms=4, **options):
    with pm.Model(coords={"arm": range(arms)}) as model:
        observe()
    return arc.Bandit(model, "arm", outcome="y", random_seed=0, progressbar=False, **options)


def clicks(a=1.5, b=100):
    pm.Bernoulli("y", pm.Beta("p", a, b, dims="arm"), dims="arm")


def log_odds():
    pm.Bernoulli("y", logit_p=pm.Normal("a", -4, 1, dims="arm"), dims="arm")


def amounts():
    pm.LogNormal("y", pm.Normal("mu", 0, 0.5, dims="arm"), 1.5, dims="arm")


def play_day(bandit, shares, rates, rng, total=VIEWS):
    views = rng.multinomial(total, shares / shares.sum())
    day = {"arm": range(len(rates)), "views": views, "y": rng.binomial(views, rates)}
    bandit.update_many(day, totals="views")
    return views @ (rates.max() - rates)


def splits(share, path):
    rng, start = np.random.default_rng(0), declare(clicks, horizon=DAYS * VIEWS)
    tests = simulate_rates(1655, rng) if path is None else read_rates(path)
    rules = {
        "allocation": lambda bandit: bandit.allocation(VIEWS),
        "the chance of being best": lambda bandit: bandit.summary()["p_best"],
    }
    lost = {name: [] for name in rules}
    for rates in tests[: int(share * len(tests))]:
        for name, rule in rules.items():
            bandit = start.copy(rng)
            lost[name].append(sum(play_day(bandit, rule(bandit), rates, rng) for _ in range(DAYS)))
    for name, each in lost.items():
        print(f"Clicks lost by {name}: {with_error(np.array(each))}")
    print("Ratio: {:.2f} ± {:.2f}".format(*ratio(*map(np.array, lost.values()))))


def costs(share, path):
    for observe, method in [(clicks, "conjugate"), (log_odds, "moment"), (log_odds, "sampling")]:
        start = declare(observe, method=method, compile=True)

        def learn(n, start=start):
            start.copy().update_many({"arm": [0], "n": [n], "y": [n // 50]}, totals="n")

        for name, call in {"allocation": start.allocation, "A row of totals": learn}.items():
            few, many = (
                min(timeit.repeat(lambda n=n, call=call: call(n), number=1, repeat=5))
                for n in (10**3, 10**7)
            )
            print(
                f"{name}, {method}: {1e3 * few:.1f} ms, and {many / few:.1f} times that for 10**7"
            )


def stopping(share, path, threshold=2e-4):
    """A test that has not stopped after 60 days is stopped then."""
    rng, start = np.random.default_rng(0), declare(clicks, 3, policy=arc.ARC(goal="best"))
    losses, days = [], []
    for rates in rng.beta(1.5, 100, (int(share * 1000), 3)):
        bandit, day = start.copy(rng), 0
        while day < 60 and (best := bandit.recommend()).expected_loss >= threshold:
            play_day(bandit, bandit.allocation(VIEWS), rates, rng)
            day += 1
        losses.append(rates.max() - rates[best.arm])
        days.append(day)
    relative = np.array(losses) / threshold
    print(f"Mean loss over the threshold: {with_error(relative)}, after {np.mean(days):.1f} days")
    print(f"Tests that lost more than the threshold: {np.mean(relative > 1):.1%}")


LOGS = {  # The model, the truth, and the number of rows.
    "Rare clicks": (clicks, {"p": np.array([3, 4, 5, 6.4]) / 1000}, 4000),
    "Common clicks": (lambda: clicks(1, 1), {"p": np.array([0.2, 0.4, 0.5, 0.6])}, 1200),
    "Heavy tails": (amounts, {"mu": np.array([-0.4, 0, 0.2, 0.5])}, 1200),
}


def coverage(share, path):
    for name, (observe, truth, rows) in LOGS.items():
        [values], start, rng = truth.values(), declare(observe), np.random.default_rng(0)
        means = np.exp(values + 1.5**2 / 2) if observe is amounts else values
        played = arc.simulate(
            start,
            {"ARC": start.policy},
            runs=int(share * 600),
            horizon=rows // 4,
            truth={k: np.tile(x, (int(share * 600), 1)) for k, x in truth.items()},
            random_seed=0,
            progressbar=False,
        )
        for learn, value in [(False, means.mean()), (True, means[played.choice].mean())]:
            found = []
            for _ in range(int(share * 300)):
                own = values[arm := rng.integers(4, size=rows)]
                y = rng.lognormal(own, 1.5) if observe is amounts else rng.random(rows) < own
                log = pd.DataFrame({"arm": arm, "y": y, "propensity": 0.25})
                found.append(arc.replay(start.copy(rng), log, learn=learn))
            found = pd.DataFrame(found)
            covers = ((found.lower <= value) & (value <= found.upper)).mean()
            width = (found.upper - found.lower).median() / (3.92 * found.estimate.std())
            kind = "learning" if learn else "frozen"
            print(f"{name}, {kind}: covers {covers:.1%}, at {width:.2f} of ±1.96 sds", flush=True)


def main():
    parts = {x.__name__: x for x in (splits, costs, stopping, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--share", type=float, default=1.0, help="of the tests and logs")
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in args.parts:
            parts[name](args.share, args.path)


if __name__ == "__main__":
    main()
