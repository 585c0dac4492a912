"""Sell a fixed stock over a season, with gentle changes of price: python examples/stock.py

A budget paces the stock, and a guardrail limits each day's change. Neither is a guarantee about
the world: expected sales and any chances are the model's own, and a good day can overdraw a stock.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_arc as arc

PRICES, FIRST, STEP = np.arange(4.0, 14.1, 0.5), 8.0, 1.0


def demand(price):
    return np.exp(3.5 - 0.22 * price)


def declare(days, stock):
    """With no `stock`, the bandit is blind to it."""
    with pm.Model() as model:
        price = pm.Data("price", [FIRST])
        level, slope = pm.Normal("level", 2, 0.7), pm.Normal("slope", -0.2, 0.1)
        pm.Poisson("sold", pm.math.exp(level + slope * (price - FIRST)))
    return arc.Bandit(
        model,
        {"price": PRICES},
        outcome="sold",
        reward=lambda price, sold: price * sold,
        context={"last": None},
        guardrails=[arc.Guardrail(lambda price, last: abs(price - last) <= STEP)],
        budgets={} if stock is None else {"stock": arc.Budget(lambda sold: sold, stock)},
        horizon=days,
        random_seed=0,
    )


def season(bandit, days, stock, rng):
    """Return the revenue, and the price on each day that the shop was open."""
    prices, revenue = [FIRST], 0.0
    while stock and len(prices) <= days:
        try:
            decision = bandit.choose({"last": prices[-1]})
        except arc.NoArmError:  # Less is left than a day is expected to sell.
            break
        prices.append(price := decision.inputs["price"])
        bandit.update(decision, sold := min(rng.poisson(demand(price)), stock))
        revenue, stock = revenue + price * sold, stock - sold
    return revenue, prices[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--stock", type=int, default=220)
    args = parser.parse_args()
    for name, known in {"Blind to the stock": None, "With the budget": args.stock}.items():
        bandit, rng = declare(args.days, known), np.random.default_rng(0)
        revenue, prices = season(bandit, args.days, args.stock, rng)
        print(
            f"{name}: {revenue:.0f} in {len(prices)} days, at a mean price of {np.mean(prices):.2f}"
            f" and with a largest step of {np.abs(np.diff([FIRST, *prices])).max():.2f}"
        )
    print(bandit.explain())


if __name__ == "__main__":
    main()
