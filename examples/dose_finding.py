"""A dose-finding trial's operating characteristics: python examples/dose_finding.py

Ten cohorts of three seek the dose at which a quarter of patients have a toxicity. The true curves
are not of the model's form, so this shows what the design does when its model is wrong.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

DOSES, TARGET = [10, 20, 40, 80, 160], 0.25
SKELETON = np.array([0.06, 0.14, 0.25, 0.38, 0.52])  # The toxicities that are expected beforehand.
CURVES = {
    "Steep": [0.05, 0.25, 0.50, 0.60, 0.70],
    "Shallow": [0.02, 0.05, 0.10, 0.25, 0.40],
    "All safe": [0.01, 0.02, 0.04, 0.07, 0.12],
    "All toxic": [0.55, 0.65, 0.75, 0.85, 0.90],
}


def declare():
    with pm.Model(coords={"dose": DOSES}) as model:
        p = pm.Deterministic("p", SKELETON ** pm.math.exp(pm.Normal("beta", 0, 1.16)), dims="dose")
        pm.Bernoulli("toxic", p, dims="dose")
    return arc.Bandit(
        model,
        "dose",
        outcome="toxic",
        reward=lambda p: -abs(p - TARGET),
        guardrails=[arc.Guardrail(lambda p: p < TARGET, to_win=0.05, to_play=0.05)],
        policy=arc.ARC(goal="best"),
        random_seed=0,
    )


def no_dose_skipped(trial):
    highest = max(map(DOSES.index, trial.history["arm"]), default=-1)
    return DOSES[: highest + 2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--curves", nargs="+", choices=CURVES, default=[*CURVES])
    args, bandit = parser.parse_args(), declare()
    # After a few patients the posterior is skewed. Chances are corrected for that, with a warning.
    warnings.filterwarnings("ignore", "The Gaussian that decisions use", arc.AccuracyWarning)
    for name in args.curves:
        trials = arc.simulate_design(
            bandit,
            batch_size=3,
            batches=10,
            runs=args.runs,
            cohorts=True,
            available=no_dose_skipped,
            truth={"p": CURVES[name]},
            random_seed=0,
        )
        named = trials["recommended"].to_numpy().tolist()
        rows = {
            "true toxicity": CURVES[name],
            "share named": [named.count(x) / args.runs for x in DOSES],
            "patients": trials["pulls"].mean("run").to_numpy(),
        }
        print(f"\n{name}\n{pd.DataFrame(rows, DOSES).T.round(2)}")
        toxic = trials["toxic"].sum() / trials["pulls"].sum()
        print(f"No dose is named in {named.count(None) / args.runs:.0%}. Toxic: {toxic:.0%}.")


if __name__ == "__main__":
    main()
