"""Pricing on a range against grids of prices: the revenue that each loses, and the cost of a round.

    python examples/benchmarks/ranges.py [--runs 200] [--rounds 300]

Demand is Poisson with a rate of exp(a + b × price), and the truths are drawn from the prior. All
bandits meet the same truths, and lose against the best price of the whole range.
"""

import argparse
import time
import warnings

import numpy as np
import pymc as pm

import pymc_arc as arc

LOW, HIGH = 1.0, 8.0
LEVEL, SLOPE = (3.0, 0.5), (-0.3, 0.08)  # The mean and the sd of each prior.


def declare(prices, rounds):
    with pm.Model() as model:
        price = pm.Data("price", [LOW])
        pm.Poisson("sold", pm.math.exp(pm.Normal("a", *LEVEL) + pm.Normal("b", *SLOPE) * price))
    return arc.Bandit(
        model,
        {"price": prices},
        outcome="sold",
        reward=lambda price, sold: price * sold,
        horizon=rounds,
    )


def play(start, run, rounds):
    """Return the revenue lost, and the seconds taken."""
    rng, bandit = np.random.default_rng(run), start.copy(run)
    a, b = rng.normal(*LEVEL), rng.normal(*SLOPE)
    prices, began = np.empty(rounds), time.process_time()
    for t in range(rounds):
        decision = bandit.choose()
        prices[t] = decision.inputs["price"]
        bandit.update(decision, rng.poisson(np.exp(a + b * prices[t])))
    best = np.clip(-1 / min(b, -1e-9), LOW, HIGH)
    lost = best * np.exp(a + b * best) - prices * np.exp(a + b * prices)
    return lost.sum(), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=300)
    args = parser.parse_args()
    arms = {f"{n} prices": np.linspace(LOW, HIGH, n) for n in (5, 20, 100)}
    starts = {name: declare(x, args.rounds) for name, x in arms.items()}
    starts["Range"] = declare(arc.Range(LOW, HIGH), args.rounds)
    with warnings.catch_warnings(action="ignore", category=arc.SurpriseWarning):
        found = [[play(x, run, args.rounds) for x in starts.values()] for run in range(args.runs)]
    lost, seconds = np.moveaxis(found, 2, 0)
    print("| Arms | Revenue lost | Less the range's | A round, over that of 100 prices |")
    print("|---|---|---|---|")
    for k, name in enumerate(starts):
        cells = (
            f"{x.mean():.1f} ± {x.std() / np.sqrt(len(x)):.1f}"
            for x in (lost[:, k], lost[:, k] - lost[:, -1])
        )
        first, later = seconds[0, k] / seconds[0, 2], np.median(seconds[:, k] / seconds[:, 2])
        print(f"| {name} |", " | ".join(cells), f"| {first:.1f} at first, then {later:.1f} |")


if __name__ == "__main__":
    main()
