"""Replay policies on logs of recommendations: python examples/open_bandit.py [log.csv ...]

The logs are from the Open Bandit Dataset (ZOZO; Saito, Aihara, Matsutani and Narita, 2020), with
the columns item_id, position, click and propensity_score.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

ITEMS = 34
POLICIES = {
    "Uniform": arc.EpsilonGreedy(1),
    "Thompson": arc.ThompsonSampling(),
    "ARC": arc.ARC(min_probability=0.01),
}


def simulated_log(rows=10_000):
    rng = np.random.default_rng(0)
    item = rng.integers(ITEMS, size=rows)
    click = rng.random(rows) < rng.beta(1, 150, ITEMS)[item]
    return pd.DataFrame({"item_id": item, "click": click, "propensity_score": 1 / ITEMS})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    logs = {path.name: pd.read_csv(path) for path in parser.parse_args().paths}
    if not logs:
        print("No log given: this one is simulated.")
    with pm.Model(coords={"item_id": range(ITEMS)}) as model:
        pm.Bernoulli("click", pm.Beta("rate", 1, 150, dims="item_id"), dims="item_id")
    for name, log in (logs or {"simulated": simulated_log()}).items():
        print(f"{name}: {len(log):,} rows, logged click rate {log.click.mean():.2%}")
        for label, policy in POLICIES.items():
            bandit = arc.Bandit(model, "item_id", outcome="click", policy=policy, random_seed=0)
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", arc.AccuracyWarning)
                found = arc.replay(bandit, log, propensity="propensity_score")
            print(
                f"  {label}: {found.estimate:.2%} ({found.lower:.2%} to {found.upper:.2%}), "
                f"effective sample size {found.effective_sample_size:.0f}",
                *(f"\n    {x.message}" for x in doubts if x.category is arc.AccuracyWarning),
            )


if __name__ == "__main__":
    main()
