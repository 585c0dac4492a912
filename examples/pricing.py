"""Find the price that earns most under Poisson demand: python examples/pricing.py"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

LOW, HIGH = 2.0, 12.0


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

    arms = {"price": arc.Range(LOW, HIGH, step=0.01)}
    bandit = arc.Bandit(
        model, arms, reward=lambda price, sold: price * sold, horizon=args.days, random_seed=0
    )
    print(bandit.explain())
    for day in range(args.days):
        decision = bandit.choose({"weekend": day % 7 > 4})
        bandit.update(decision, rng.poisson(demand(**decision.inputs)))
    weekday = {"weekend": 0}
    print(bandit.summary(weekday, at={"price": [3.0, 5.0, 7.0, 9.0]}).round(2))
    print(f"Best price found: {bandit.recommend(weekday).inputs['price']}; truly: 5.0")

    figure, prices = arc.plot_reward(bandit, "price", weekday), np.linspace(LOW, HIGH)
    [ax] = figure.axes
    ax.plot(prices, prices * demand(prices, 0), "k--", label="Truth")
    ax.set(xlabel="Price", ylabel="Revenue on a weekday")
    ax.legend()
    figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
