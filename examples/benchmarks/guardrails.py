"""Guardrails and budgets: naming a safe winner, selling a stock, finding a dose, and their cost.

    python examples/benchmarks/guardrails.py [winners] [stock] [doses] [cost] [--share 1.0]

`--share` plays that share of each problem's runs.
"""

import argparse
import time
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import linprog

import pymc_arc as arc

PRICES = np.array([29.9, 34.9, 39.9, 44.9, 0.0])  # The last arm offers nothing for sale.
CHANCES = np.array([0.8, 0.6, 0.3, 0.1, 0.0])
TOXICITIES = np.array([0.05, 0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
SKELETON = np.array([0.08, 0.16, 0.25, 0.35, 0.46, 0.56, 0.65, 0.73])
TARGET = 0.25


def spread(values, form=".4f"):
    return f"{np.mean(values):{form}} ± {np.std(values) / np.sqrt(len(values)):{form}}"


def variants(count):
    with pm.Model(coords={"arm": range(count)}) as model:
        pm.Bernoulli("sale", pm.Beta("p", 2, 30, dims="arm"), dims="arm")
        pm.Bernoulli("crash", pm.Beta("q", 1, 60, dims="arm"), dims="arm")
    return model


def winners(share, seed):
    """Four arms, with truths from the prior, get six batches of 600. Crashes must be under 2%."""
    start = arc.Bandit(
        variants(4),
        "arm",
        outcome=["sale", "crash"],
        reward="sale",
        guardrails=[arc.Guardrail(lambda crash: crash < 0.02)],
        policy=arc.ARC(goal="best"),
    )
    splits = {"ARC": lambda bandit: bandit.allocation(600), "Even": lambda bandit: np.full(4, 0.25)}
    lost = {}
    for name, split in splits.items():
        results = [_test(start, split, [seed, run]) for run in range(round(500 * share))]
        lost[name], named, unsafe = np.array(results).T
        print(
            f"{name}: loses {spread(lost[name])}; names a winner in {named.mean():.1%}, "
            f"of which {unsafe.sum() / named.sum():.1%} are unsafe"
        )
    ratio = lost["ARC"].mean() / lost["Even"].mean()
    error = np.std(lost["ARC"] - ratio * lost["Even"]) / lost["Even"].mean() / len(named) ** 0.5
    print(f"ARC over the even split: {ratio:.2f} ± {error:.2f}")


def _test(start, split, seed):
    rng, bandit = np.random.default_rng(seed), start.copy()
    sales, crashes = rng.beta(2, 30, 4), rng.beta(1, 60, 4)
    with suppress(arc.NoArmError):
        for _ in range(6):
            n = np.diff(np.rint(600 * np.cumsum(split(bandit))), prepend=0).astype(int)
            day = {"n": n, "sale": rng.binomial(n, sales), "crash": rng.binomial(n, crashes)}
            bandit.update_many(day | {"arm": range(4)}, totals="n")
    earned, arm = sales * (crashes < 0.02), bandit.recommend().arm
    if arm is None:
        return earned.max(), False, False
    return earned.max() - earned[arm], True, crashes[arm] >= 0.02


def shop(rounds, stock, policy):
    with pm.Model(coords={"offer": range(5)}) as model:
        pm.Binomial("sold", 1 * (PRICES > 0), pm.Beta("p", 1, 1, dims="offer"), dims="offer")
    return arc.Bandit(
        model,
        "offer",
        outcome="sold",
        reward=lambda sold: PRICES * sold,
        budgets={"stock": arc.Budget("sold", stock)},
        horizon=rounds,
        policy=policy,
        compile=True,
    )


def season(start, seed):
    """Return the mean revenue of a round."""
    rng = np.random.default_rng(seed)
    bandit, revenue = start.copy(rng), 0.0
    for uniform in rng.random(start.horizon):
        decision = bandit.choose()
        bandit.update(decision, sold := int(uniform < CHANCES[decision.arm]))
        revenue += PRICES[decision.arm] * sold
    return revenue / start.horizon


def stock(share, seed):
    """The single product of Ferreira, Simchi-Levi and Wang (2018), in percent of its bound."""
    for per_round in (0.25, 0.5):
        bound = -linprog(-PRICES * CHANCES, [CHANCES], [per_round], [np.ones(5)], [1]).fun
        for rounds, runs in ((100, 400), (1000, 60)):
            cells = []
            for name, policy in {"ARC": arc.ARC(), "Thompson": arc.ThompsonSampling()}.items():
                start = shop(rounds, per_round * rounds, policy)
                earned = [season(start, [seed, run]) for run in range(round(runs * share))]
                cells.append(f"{name} {spread(100 * np.array(earned) / bound, '.1f')}")
            print(f"{per_round} a round, {rounds} rounds:", ", ".join(cells), flush=True)


def doses(share, seed):
    """Ten cohorts of three, in the scenario of Ji et al. (2010). The second dose is right."""
    with pm.Model(coords={"dose": range(8)}) as model:
        p = pm.Deterministic("p", SKELETON ** pm.math.exp(pm.Normal("beta", 0, 1.16)), dims="dose")
        pm.Bernoulli("toxic", p, dims="dose")
    start = arc.Bandit(
        model,
        "dose",
        outcome="toxic",
        reward=lambda p: -abs(p - TARGET),
        guardrails=[arc.Guardrail(lambda p: p < TARGET, to_win=0.05)],
        policy=arc.ARC(goal="best"),
        random_seed=seed,
    )

    @cache
    def after(cohorts):
        bandit, rows = start.copy(), [{"arm": x, "n": 3, "toxic": y} for x, y in cohorts]
        bandit.update_many(pd.DataFrame(rows), totals="n")
        return bandit

    @cache
    def next_dose(cohorts):
        """No dose is skipped. It is None if every dose is probably too toxic."""
        highest = max((dose for dose, _ in cohorts), default=-1)
        with suppress(arc.NoArmError):
            return after(cohorts).copy().choose(available=np.arange(8) <= highest + 1).arm

    def trial(rng):
        cohorts = ()
        while len(cohorts) < 10 and (dose := next_dose(cohorts)) is not None:
            cohorts = tuple(sorted([*cohorts, (dose, rng.binomial(3, TOXICITIES[dose]))]))
        return cohorts

    trials = [trial(np.random.default_rng([seed, run])) for run in range(round(1000 * share))]
    named = {x: after(x).recommend().arm for x in set(trials)}
    toxic = sum(toxic for x in trials for _, toxic in x) / (3 * sum(map(len, trials)))
    print(
        f"The right dose in {spread([100 * (named[x] == 1) for x in trials], '.1f')}% of trials, "
        f"and none in {np.mean([named[x] is None for x in trials]):.1%}; {toxic:.1%} are toxic"
    )


def _rounds(bandit, outcomes, truth, rng):
    """Return the mean CPU time of a decision and its update, for as long as an arm is left."""
    luck, began = rng.random((1000, len(outcomes))).tolist(), time.process_time()
    with suppress(arc.NoArmError):
        for uniform in luck:
            decision = bandit.choose()
            seen = {x: int(u < truth[x][decision.arm]) for x, u in zip(outcomes, uniform)}
            bandit.update(decision, seen if len(outcomes) > 1 else seen["sale"])
    return (time.process_time() - began) / len(bandit.history)


def cost(share, seed):
    """Ten Bernoulli arms, each bandit over its twin with no guardrail or budget."""
    rng, price = np.random.default_rng(seed), np.linspace(1, 2, 10)
    truth = {"sale": rng.beta(2, 30, 10), "crash": rng.beta(1, 60, 10)}
    cases = {
        "A guardrail on a second outcome": (2, arc.Guardrail(lambda crash: crash < 0.02)),
        "The same against a control": (2, arc.Guardrail(lambda q: q - q[0] < 0.003)),
        "A budget for a second outcome": (2, arc.Budget("crash", 10)),
        "A guardrail on the only outcome": (1, arc.Guardrail(lambda sale: sale > 0.03)),
        "A budget for the only outcome": (1, arc.Budget("sale", 80)),
        "A guardrail on inputs": (1, arc.Guardrail(lambda: price < 1.8)),
        "A budget of known costs": (1, arc.Budget(lambda: price, 1300)),
    }
    print("| Case | Uncompiled | `compile=True` |\n|---|---|---|")
    for name, (count, bound) in cases.items():
        outcomes, cells = ["sale", "crash"][:count], []
        is_budget = isinstance(bound, arc.Budget)
        for mode in (False, True):
            terms = {"outcome": outcomes, "reward": "sale", "horizon": 1000, "compile": mode}
            more = {"budgets": {"b": bound}} if is_budget else {"guardrails": [bound]}
            pair = [arc.Bandit(variants(10), "arm", **terms, **x) for x in ({}, more)]
            turns = range(max(1, round(5 * share)))
            times = [[_rounds(x.copy(k), outcomes, truth, rng) for x in pair] for k in turns]
            plain, bounded = np.array(times).T
            cells.append(f"{np.median(bounded / plain):.1f} ({1e6 * np.median(bounded):.0f} µs)")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


MEASUREMENTS = {x.__name__: x for x in (winners, stock, doses, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(MEASUREMENTS)}")
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.names or MEASUREMENTS:
        MEASUREMENTS[name](args.share, args.seed)
