"""Time decisions on the routes that use draws: python examples/benchmarks/served.py [part ...]

"queues" times a round as it is served, over a plain one. "stores" times a week's prices for the
stores of a hierarchical model, over Thompson sampling. Figures are ratios of CPU time in this run.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from round_cases import FLOOR, PENDING, microseconds, player
from threadpoolctl import threadpool_limits

import pymc_arc as arc

ARMS, FEATURES, PAST, ROUNDS, QUEUE = 5, 3, 300, 200, 2000
STORES, PRICES = 88, np.linspace(1.6, 5, 35)


def counts(by_context):
    """Overdispersed counts, which take the general moment route unless another is forced."""
    with pm.Model(coords={"arm": range(ARMS)}) as model:
        level = pm.Normal("a", 0, 0.5, dims="arm")
        if by_context:
            level += pm.Normal("b", 0, 0.3, shape=(ARMS, FEATURES)) @ pm.Data(
                "x", np.ones(FEATURES)
            )
        alpha = pm.LogNormal("alpha", 1.5, 0.2)
        pm.NegativeBinomial("y", mu=pm.math.exp(level), alpha=alpha, dims="arm")
    return model


def queue(method, by_context, rng):
    """Milliseconds a round with nothing, a few and many decisions pending."""
    context = {"x": np.zeros(FEATURES)} if by_context else None
    options = {"outcome": "y", "context": context, "method": method, "progressbar": False}
    past = {"arm": rng.integers(ARMS, size=PAST), "y": rng.poisson(1, PAST)}
    past |= {"x": rng.normal(size=(PAST, FEATURES))} if by_context else {}
    for pending in (0, PENDING, QUEUE):
        policy = arc.ARC(min_probability=FLOOR * bool(pending))
        bandit = arc.Bandit(counts(by_context), "arm", **options, policy=policy, random_seed=0)
        bandit.update_many(past)
        rounds = [
            (
                rng.normal(size=FEATURES) if by_context else None,
                rng.poisson(1, ARMS).tolist(),
                np.arange(ARMS) != rng.integers(ARMS) if pending else None,
            )
            for _ in range(pending + 10 + ROUNDS)
        ]
        microseconds(step := player(bandit, pending), rounds[:-ROUNDS])
        yield microseconds(step, rounds[-ROUNDS:]) / 1000


def queues():
    print("| Route | Contexts | Plain (ms) | Served over plain | With 2,000 pending |")
    for method in ("moment", "sampling"):
        for by_context in (False, True):
            plain, *served = queue(method, by_context, np.random.default_rng(0))
            ratios = " | ".join(f"{x / plain:.2f}" for x in served)
            print(f"| {method} | {by_context} | {plain:.1f} | {ratios} |", flush=True)


def week(policy, sales):
    """Seconds for one price in every store, after any ``sales`` have been learnt."""
    with pm.Model(coords={"store": range(STORES)}) as model:
        store, price = pm.Data("store_id", [0]), pm.Data("price", [3.0])
        level = pm.Normal("level", 8, pm.HalfNormal("spread", 0.3), dims="store")
        slope = pm.Normal(
            "slope", pm.Normal("usual", -2, 0.2), pm.HalfNormal("sd", 0.3), dims="store"
        )
        pm.LogNormal("sold", level[store] + slope[store] * pm.math.log(price / 3), 0.25)
    options = {"outcome": "sold", "reward": lambda price, sold: (price - 1.5) * sold}
    bandit = arc.Bandit(
        model, {"price": PRICES}, **options, policy=policy, random_seed=0, progressbar=False
    )
    if len(sales):
        bandit.update_many(sales)
    begun = time.process_time()
    bandit.choose_many(STORES, pd.DataFrame({"store_id": range(STORES)}))
    return time.process_time() - begun


def stores():
    rng = np.random.default_rng(0)
    sales = pd.DataFrame({"store_id": range(16), "price": rng.choice(PRICES, 16)})
    sales["sold"] = np.exp(rng.normal(8 - 2 * np.log(sales["price"] / 3), 0.3))
    for name, known in [("from the prior", sales[:0]), ("with a history", sales)]:
        ours, theirs = (week(policy, known) for policy in (arc.ARC(), arc.ThompsonSampling()))
        print(
            f"{STORES} stores {name}: {ours:.2f} s, {ours / theirs:.1f} times Thompson sampling's"
        )


if __name__ == "__main__":
    parts = {"queues": queues, "stores": stores}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(parts)}")
    warnings.simplefilter("ignore", arc.AccuracyWarning)
    print(f"PyMC {pm.__version__}")
    with threadpool_limits(1):
        for name in parser.parse_args().names or parts:
            parts[name]()
