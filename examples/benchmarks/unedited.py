"""Measure models handed over unedited: python examples/benchmarks/unedited.py [data folder]

Each arm's expected reward is compared with that under NUTS, at the start and after some rounds. For
a Bambi model the reference is Bambi's own ``predict``, at the start from Bambi's own fit.
Needs the "bambi" extra.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from analysts_models import UNEDITED
from gallery import against_fit, errors, nuts, play

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.studies.compare import reference_fit


def against_bambi(bandit, arguments, fit):
    """The errors of ``summary``, and the error of the means that decisions use."""
    problem = detach(bandit)[0].problem
    arms = {
        x.name: x.field.column(problem.arms.table[x.name], x.dtype) for x in problem.layout.columns
    }
    new = pd.DataFrame(arms).assign(**arguments["context"] or {})
    predicted = arguments["model"].predict(fit, data=new, inplace=False)["posterior"]
    rewards = predicted[arguments.get("reward", "mu")]
    mean, sd = (x(("chain", "draw")).to_numpy() for x in (rewards.mean, rewards.std))
    used = np.max(np.abs(bandit.scores()["expected_reward"] - mean) / sd)
    return *errors(bandit.summary(), mean, sd), used


def measure(name, data=None, rounds=60):
    """The route, and the errors before and after the rounds."""
    arguments = UNEDITED[name](np.random.default_rng(1), data)
    bandit, model = arc.Bandit(**arguments, random_seed=1, progressbar=False), arguments["model"]
    if isinstance(model, pm.Model):
        before = against_fit(bandit, nuts(bandit))
        play(bandit, rounds)
        return bandit.method, before, against_fit(bandit, nuts(bandit))
    quiet = {"progressbar": False, "quiet": True, "compute_convergence_checks": False}
    before = against_bambi(bandit, arguments, model.fit(chains=4, cores=1, random_seed=3, **quiet))
    play(bandit, rounds)
    return bandit.method, before, against_bambi(bandit, arguments, reference_fit(bandit, None, 3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--models", nargs="+", choices=UNEDITED, default=list(UNEDITED))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.data is None:
        print("No data folder given: the data sets are simulated.")
    print("| Model | Route | Mean error | Sd error | Error of f |\n|---|---|---|---|---|")
    for name in args.models:
        route, *found = measure(name, args.data)
        mean, sd, used = np.transpose(found)
        print(
            f"| {name} | {route} | {mean[0]:.2f}, {mean[1]:.2f} | {sd[0]:.0%}, {sd[1]:.0%} "
            f"| {used[0]:.2f}, {used[1]:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
