"""The process of examples/reactions.py over 1,728 arms, against pm.sample: its cost and accuracy.

    python examples/benchmarks/arylation.py DATA

After each of some plates, the model is also fitted to the reactions so far by NUTS, with PyMC's
defaults. The second of two such fits is timed, so that nothing is left to compile.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactions import PLATES, declare, encoded, run_plate, yield_model

COMPARED = (4, 10)


def by_nuts(conditions, kinds, history):
    """Return the seconds of a warm fit, and the mean and sd of `gp.conditional` at every arm."""
    model, gp = yield_model(conditions[history["arm"]], kinds, history["yield"].to_numpy())
    with model:
        for seed in range(2):
            began = time.process_time()
            fit = pm.sample(cores=1, random_seed=seed, progressbar=False)
        seconds = time.process_time() - began
        unknowns = list(model.free_RVs)
        mean, covariance = gp.conditional("f", conditions).owner.inputs[-2:]
        run = model.compile_fn([mean, covariance.diagonal()], inputs=unknowns)
    draws = (
        fit["posterior"].to_dataset()
        if hasattr(fit["posterior"], "to_dataset")
        else fit["posterior"]
    )
    draws = draws.stack(point=("chain", "draw")).isel(point=slice(None, None, 2))
    points = (
        {x.name: draws[x.name][..., i].to_numpy() for x in unknowns}
        for i in range(draws.sizes["point"])
    )
    means, variances = map(np.array, zip(*map(run, points)))
    return seconds, means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    screen = pd.read_csv(parser.parse_args().data / "direct_arylation.csv")
    bandit, untried, spent = declare(screen), np.ones(len(screen), bool), []
    print("| Reactions | A plate, over a fit | Mean error | Sd error |\n|---|---|---|---|")
    for plate in range(1, PLATES + 1):
        began = time.process_time()
        run_plate(bandit, screen["yield"].to_numpy(), untried)
        spent.append(time.process_time() - began)
        if plate in COMPARED:
            seconds, mean, sd = by_nuts(*encoded(screen), bandit.history)
            found, own = bandit.summary(), np.mean(spent[-3:])
            gaps = (np.abs(found["mean"] - mean) / sd).max(), np.abs(found["sd"] / sd - 1).max()
            cost = f"{own / seconds:.2f} ({own:.2f} s)"
            print(f"| {len(bandit.history)} | {cost} | {gaps[0]:.2f} | {gaps[1]:.0%} |")


if __name__ == "__main__":
    main()
