"""Measure a gallery of models against NUTS: python examples/benchmarks/gallery.py [data folder]

Each bandit starts from its model's data and plays some rounds against a draw from its posterior.
Then each arm's expected reward is compared with that under NUTS on the same history, and the
time of a round with that of the NUTS run.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from gallery_models import MODELS

import pymc_arc as arc

# The arms' expected rewards under NUTS are read through the package's own graph of the model.
from pymc_arc.bandit import detach
from pymc_arc.model.fits import read_fit

PUBLISHED = {
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "eight_schools_centred": "eight_schools-eight_schools_noncentered",
    "kidiq": "kidiq-kidscore_momiq",
}


def declare(name, data=None, **options):
    with pm.Model() as model:
        arguments = MODELS[name](np.random.default_rng(1), data)
    return arc.Bandit(model, **arguments, random_seed=1, progressbar=False, **options)


def simulated(bandit, rounds):
    """Each outcome, by round and arm, under one draw from the posterior."""
    learner, _ = detach(bandit)
    belief, context = learner.belief, learner.intake.contexts.one(None)
    rng = np.random.default_rng(2)
    truth = [x.repeat(rounds + 1, axis=0) for x in belief.draw(learner.state, 1, rng)]
    ys = belief.rewards.simulate(truth, context, rng)
    return dict(zip([x.name for x in belief.problem.outcomes], ys))


def play(bandit, rounds):
    """Play against a draw from the posterior, and return the seconds that a round took."""
    outcomes, arms = simulated(bandit, rounds), list(bandit.scores().index)
    begun = time.perf_counter()
    for t in range(rounds):
        decision = bandit.choose()
        bandit.update(
            decision, {name: y[t, arms.index(decision.arm)] for name, y in outcomes.items()}
        )
    return (time.perf_counter() - begun) / rounds


def errors(found, mean, sd):
    """The largest error of a mean, in reference sds, and of an sd, as a share."""
    return np.max(np.abs(found["mean"] - mean) / sd), np.max(np.abs(found["sd"] / sd - 1))


def nuts(bandit, draws=1500):
    """Fit the bandit's model and history by four chains of ``pm.sample``."""
    return pm.sample(
        draws, model=bandit.to_model(), chains=4, cores=1, target_accept=0.95, random_seed=3,
        progressbar=False, quiet=True, compute_convergence_checks=False,
    )  # fmt: skip


def against_fit(bandit, fit):
    """The errors of ``summary``, and the error of the means that decisions use."""
    learner, _ = detach(bandit)
    rewards = learner.belief.rewards(
        read_fit(learner.problem, fit), learner.intake.contexts.one(None)
    )
    mean, sd = rewards.mean(axis=0), rewards.std(axis=0)
    used = np.max(np.abs(bandit.scores()["expected_reward"] - mean) / sd)
    return *errors(bandit.summary(), mean, sd), used


def against_published(bandit, name, data):
    """The errors of every parameter in posteriordb's reference summary."""
    reference = json.loads((data / f"posteriordb/{PUBLISHED[name]}.reference.json").read_text())
    posterior, rows = bandit.posterior(4000)["posterior"], []
    for label, summary in reference["params"].items():
        variable, _, index = label.rstrip("]").partition("[")
        draws = posterior[variable].to_numpy()[0]
        draws = draws[:, int(index) - 1] if index else draws
        rows.append([draws.mean(), draws.std(), summary["mean"], summary["sd"]])
    mean, sd, *published = np.transpose(rows)
    return errors({"mean": mean, "sd": sd}, *published)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--method", default="auto", help="the route, as Bandit takes it")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.data is None:
        print("No data folder given: the classic data sets are simulated.")
    print("| Model | Route | Mean error | Sd error | Error of f | A round (ms) | Rounds in a fit |")
    print("|---" * 7 + "|")
    for name in args.models:
        bandit = declare(name, args.data, method=args.method)
        if args.data and name in PUBLISHED:
            mean, sd = against_published(bandit, name, args.data)
            print(f"| {name}, against posteriordb | {bandit.method} | {mean:.2f} | {sd:.0%} | |")
        seconds, fit = play(bandit, args.rounds), nuts(bandit)
        mean, sd, used = against_fit(bandit, fit)
        rounds = fit["sample_stats"].attrs["sampling_time"] / seconds
        print(
            f"| {name} | {bandit.method} | {mean:.2f} | {sd:.0%} | {used:.2f} "
            f"| {1000 * seconds:.1f} | {rounds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
