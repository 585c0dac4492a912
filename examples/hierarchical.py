"""Extend an existing hierarchical regression to choose what to do next, and check it with NUTS.

python examples/hierarchical.py

A chain has fitted sales on footfall, with an effect for each shop. It now wants to find the shop
where a stall would sell most, and adds one unobserved outcome to the model that it already has.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_arc as arc

SHOPS = ["north", "south", "east", "west", "centre", "port"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="hierarchical.png")
    parser.add_argument("--rounds", type=int, default=100)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    levels, shop, footfall = rng.normal(5, 0.7, 6), np.arange(24) % 6, rng.normal(size=24)

    with pm.Model(coords={"shop": SHOPS}) as model:
        effect = pm.HalfNormal("spread", 1) * pm.Normal("z", dims="shop")
        level = pm.Deterministic("level", pm.Normal("base", 5, 3) + effect, dims="shop")
        mean = level[shop] + pm.Normal("slope", 0, 1) * footfall
        noise = pm.HalfNormal("noise", 2)
        pm.Normal("sales", mean, noise, observed=rng.normal(levels[shop] + 0.5 * footfall))
        fit = pm.sample(500, chains=4, cores=1, target_accept=0.95, random_seed=0)

        pm.Normal("next_sales", level, noise, dims="shop")  # All that is added.

    bandit = arc.Bandit(
        model, "shop", outcome="next_sales", idata=fit, horizon=args.rounds, random_seed=0
    )
    for _ in range(args.rounds):
        decision = bandit.choose()
        bandit.update(decision, rng.normal(levels[SHOPS.index(decision.arm)]))
    print(bandit.summary().assign(truth=levels).round(2))

    nuts = pm.sample(
        500, model=bandit.to_model(), chains=4, cores=1, target_accept=0.95, random_seed=1
    )
    table = arc.compare_posteriors(bandit, nuts)
    print(table.round(2))
    print(f"Largest difference of a mean from NUTS: {table['mean_difference'].abs().max():.2f} sd")
    arc.plot_posteriors(bandit, nuts, var_names=["level", "spread", "noise"]).savefig(
        args.plot, dpi=100, bbox_inches="tight"
    )


if __name__ == "__main__":
    main()
