"""Choose among four headlines: python examples/headlines.py [upworthy.csv]

Each four-arm test's observed click rates are taken as the truth. ARC plays 150 rounds of 100
views, and the clicks that it loses against the best headline are compared with those that Thompson
sampling and an even split lose.

The real tests are from the Upworthy Research Archive (Matias, Munger, Aubin Le Quere and
Ebersole, 2021), as a CSV with the columns test_id, arm, impressions and clicks.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from rich.progress import track

import pymc_arc as arc

ROUNDS, VIEWS = 150, 100


def read_rates(path):
    """The click rates of the tests that have four arms, one row per test."""
    tests = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig").dropna(how="all")
    tests = tests.rename(columns=lambda name: name.strip().lower())
    if missing := {"test_id", "impressions", "clicks"} - set(tests.columns):
        raise ValueError(f"it has no column {min(missing)!r}")
    counts = tests[["clicks", "impressions"]].apply(pd.to_numeric, errors="coerce")
    rates = counts.clicks / counts.impressions
    if (bad := ~rates.between(0, 1) | (counts % 1 != 0).any(axis=1) | tests.test_id.isna()).any():
        raise ValueError(
            f"line {bad.idxmax() + 2} needs a test_id, and whole clicks out of impressions"
        )
    found = [x.to_numpy() for _, x in rates.groupby(tests.test_id) if len(x) == 4]
    if not found:
        raise ValueError("it has no test with four arms")
    return np.array(found)


def simulate_rates(tests, rng):
    """Headlines of one story share a level, and differ from it by about a third."""
    return rng.beta(2.5, 170, (tests, 1)) * rng.lognormal(-0.05, 0.35, (tests, 4))


def declare(**options):
    with pm.Model(coords={"headline": range(4)}) as model:
        rate = pm.Beta("rate", 1.5, 100, dims="headline")
        pm.Binomial("clicks", VIEWS, rate, dims="headline")
    return arc.Bandit(model, arms="headline", outcome="clicks", horizon=ROUNDS, **options)


def clicks_lost(bandit, rates, rng, delay=0):
    """The expected clicks lost in each round of one test, with outcomes ``delay`` rounds late."""
    decisions = []
    for t in range(ROUNDS):
        decisions.append(bandit.choose())
        if t >= delay:
            bandit.update(
                decisions[t - delay], rng.binomial(VIEWS, rates[decisions[t - delay].arm])
            )
    return VIEWS * (rates.max() - rates[[x.arm for x in decisions]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--plot", type=Path, default="headlines.png")
    parser.add_argument("--tests", type=int, help="play only the first so many")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    if args.path is None:
        print("No data file given: these tests are simulated.")
        rates = simulate_rates(args.tests or 400, rng)
    else:
        try:
            rates = read_rates(args.path)[: args.tests]
        except (OSError, ValueError) as error:
            parser.error(f"cannot read {args.path}: {error}")
    lost = {}
    for name, policy in {"ARC": arc.ARC(), "Thompson sampling": arc.ThompsonSampling()}.items():
        bandit = declare(policy=policy, compile=True)
        # One prior serves all the tests, so a few of them are bound to conflict with it.
        with warnings.catch_warnings(action="ignore", category=arc.SurpriseWarning):
            each = [clicks_lost(bandit.copy(rng), x, rng) for x in track(rates, name)]
        lost[name] = np.array(each)
    lost["Even split"] = np.outer(VIEWS * (rates.max(axis=1) - rates.mean(axis=1)), np.ones(ROUNDS))
    print(f"Clicks lost per test, over {len(rates)} tests of {ROUNDS * VIEWS:,} views:")
    _, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for name, each in lost.items():
        totals = each.sum(axis=1)
        print(f"  {name}: {totals.mean():.1f} ± {totals.std() / np.sqrt(len(totals)):.1f}")
        ax.plot(VIEWS * np.arange(1, ROUNDS + 1), each.mean(axis=0).cumsum(), label=name)
    ax.set(xlabel="Views", ylabel="Clicks lost per test")
    ax.legend()
    ax.figure.savefig(args.plot, dpi=120)
    print(f"Saved {args.plot}")


if __name__ == "__main__":
    main()
