"""Measure textbook models, unedited: python examples/benchmarks/textbook.py [--cost] [names]

Each arm's expected reward is compared with that under NUTS, at the start and after 30 rounds. The
reference is the analyst's model built again on all the rows, so it shares no code with a bandit.
With --cost, 100 rounds of the models with a latent per row are timed against one such fit.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from textbook_models import ROW_LATENTS, TEXTBOOK

import pymc_arc as arc


def fit(case, rows, draws=1000):
    settings = {"chains": 4, "cores": 1, "random_seed": 3, "target_accept": 0.9}
    quiet = {"progressbar": False, "quiet": True, "compute_convergence_checks": False}
    return pm.sample(draws, model=case.model(rows), **settings, **quiet)["posterior"]


def errors(bandit, case, rows, draws=1000):
    """The largest error of a mean, in sds, and the largest relative error of an sd."""
    posterior = fit(case, rows, draws)
    joined = {x: np.concatenate(posterior[x].to_numpy())[..., None] for x in posterior.data_vars}
    rewards, found = case.rewards(joined, rows), bandit.summary(case.context)
    mean, sd = rewards.mean(axis=0), rewards.std(axis=0)
    return np.max(np.abs(found["mean"] - mean) / sd), np.max(np.abs(found["sd"] / sd - 1))


def play(bandit, case, rounds):
    """Return the past rows and the new ones."""
    rows = case.past
    for _ in range(rounds):
        decision = bandit.choose(case.context)
        inputs = decision.inputs | ({case.arm: decision.arm} if case.arm else {})
        row = case.world(pd.concat([rows[list(inputs)], pd.DataFrame([inputs])])).iloc[-1]
        bandit.update(decision, {name: x for name, x in row.items() if name not in inputs})
        rows = pd.concat([rows, pd.DataFrame([dict(row)])], ignore_index=True)
    return rows


def declare(name):
    case = TEXTBOOK[name](np.random.default_rng(1))
    model = case.model(case.past)
    model = case.last_step(model) if case.last_step else model
    return arc.Bandit(model, **case.arguments, random_seed=1, progressbar=False), case


def measure(name, rounds=30):
    """The route at the end, and the errors before and after the rounds."""
    bandit, case = declare(name)
    before = errors(bandit, case, case.past)
    after = errors(bandit, case, play(bandit, case, rounds))
    return bandit.method, before, after


def cost(name, rounds=100):
    """The time of the rounds over that of a fit of all rows, whose code is compiled already."""
    bandit, case = declare(name)
    start = time.process_time()
    rows = play(bandit, case, rounds)
    spent = time.process_time() - start
    fit(case, rows, 10)
    start = time.process_time()
    fit(case, rows)
    return spent / (time.process_time() - start), spent


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--cost", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
    for name in given.names or (ROW_LATENTS if given.cost else TEXTBOOK):
        if given.cost:
            print("| {} | {:.1f} refits | {:.0f} s |".format(name, *cost(name)), flush=True)
            continue
        method, (mean, sd), (mean_after, sd_after) = measure(name)
        cells = f"{mean:.2f}, {mean_after:.2f} | {sd:.0%}, {sd_after:.0%}"
        print(f"| {name} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
