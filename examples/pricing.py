"""Find the price that earns most under Poisson demand: python examples/pricing.py"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

PRICES = np.arange(2.0, 12.5, 1.0)


def demand(price, weekend):
    return np.exp(3 - 0.2 * price + 0.4 * weekend)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="pricing.png")
    parser.add_argument("--days", type=int, default=140)
    args, rng = parser.parse_args(), np.random.default_rng(0)

    # The shop has so far charged about 9, so it knows little of how demand depends on price.
    past = pd.DataFrame({"price": rng.uniform(8.5, 9.5, 14), "weekend": np.arange(14) % 7 > 4})
    with pm.Model() as model:
        price, weekend = (
            pm.Data("price", past.price),
            pm.Data("weekend", past.weekend.astype(float)),
        )
        b = pm.Normal("b", [2, 0, 0], [2, 0.3, 0.5])
        sold = rng.poisson(demand(past.price, past.weekend))
        pm.Poisson("sold", pm.math.exp(b[0] + b[1] * price + b[2] * weekend), observed=sold)

    arms = pd.DataFrame({"price": PRICES}, index=PRICES)
    bandit = arc.Bandit(
        model, arms, reward=lambda price, sold: price * sold, horizon=args.days, random_seed=0
    )
    print(bandit.explain())
    for day in range(args.days):
        decision = bandit.choose({"weekend": day % 7 > 4})
        bandit.update(decision, rng.poisson(demand(**decision.inputs)))
    summary = bandit.summary({"weekend": 0})
    print(summary.round(2))
    print(f"Best price found: {summary['mean'].idxmax()}; truly: 5.0")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    left.fill_between(PRICES, summary["lower"], summary["upper"], alpha=0.3, label="95% interval")
    left.plot(PRICES, PRICES * demand(PRICES, 0), "k--", label="Truth")
    left.set(xlabel="Price", ylabel="Expected revenue on a weekday")
    left.legend()
    arc.plot_allocation(bandit, ax=right)
    figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
