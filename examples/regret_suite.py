"""Compare ARC with its rivals on 19 problems: python examples/regret_suite.py [data folder]

Prints each policy's mean regret with its standard error. The geometric mean is over the 16
problems that do not drift. The costlier rivals play only the first of the truths, and each ratio
in the second table is over the truths that both of its policies met.
"""

import argparse
from pathlib import Path

import numpy as np
from problems import DRIFTING, SUITE

import pymc_arc as arc

PROBLEMS = SUITE | DRIFTING
OURS = {"ARC": arc.ARC(), "Randomised": arc.ARC(randomize=True), "No horizon": arc.ARC()}
RIVALS = {
    "Thompson": arc.ThompsonSampling(),
    "Bayes-UCB": arc.BayesUCB(),
    "KG": arc.KnowledgeGradient(),
    "IDS": arc.InformationDirected(),
    "ε-greedy": arc.EpsilonGreedy(0.05),
    "Boltzmann": arc.Boltzmann(),
}


def runs_of(policy, problem, runs):
    """IDS draws 512 posterior samples a round, and Bayes-UCB inverts a distribution per arm."""
    affordable = {
        "IDS": max(25, 1_500_000 // (problem.rounds * (problem.arms + 2))),
        "Bayes-UCB": max(60, 500_000 // problem.rounds),
    }
    return min(runs, affordable.get(policy, runs))


def final_regrets(problem, policies, seed, data, share):
    runs, rng = max(4, int(share * problem.runs)), np.random.default_rng(seed)
    planned, open_ended = problem.bandit(problem.rounds), problem.bandit(None)
    if problem.truth:
        truth = problem.truth(runs, rng, data)
    elif problem in DRIFTING.values():
        truth = {}  # `simulate` lets them wander, in the same way for the same seed and runs.
    else:
        drawn = planned.posterior(runs, random_seed=rng)["posterior"]
        truth = {rv.name: drawn[rv.name].to_numpy()[0] for rv in planned.to_model().free_RVs}
    regrets = {}
    for name, policy in policies.items():
        count = runs_of(name, problem, runs) if truth else runs
        result = arc.simulate(
            open_ended if name == "No horizon" else planned,
            {name: policy},
            runs=count,
            horizon=problem.rounds,
            truth={variable: x[:count] for variable, x in truth.items()},
            random_seed=seed,
            progressbar=False,
        )
        regrets[name] = result.regret.to_numpy()[0, :, -1]
    return regrets


def ratio(ours, theirs):
    """The ratio of mean regrets on the same truths, and its standard error."""
    ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
    value = ours.mean() / theirs.mean()
    return value, (ours - value * theirs).std(ddof=1) / theirs.mean() / np.sqrt(len(ours))


def with_error(values):
    mean, error = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
    digits = 0 if mean >= 100 else 1 if mean >= 10 else 2
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the runs")
    args, results = parser.parse_args(), {}
    if args.data is None:
        print("No data folder given: the headline tests are simulated.")
    row("Problem", "Runs (UCB, IDS)", *OURS, *RIVALS)
    row(*["---"] * (2 + len(OURS) + len(RIVALS)))
    for name in args.problems:
        found = results[name] = final_regrets(
            PROBLEMS[name], OURS | RIVALS, args.seed, args.data, 0.02 if args.quick else 1
        )
        counts = "{} ({}, {})".format(*(len(found[x]) for x in ("ARC", "Bayes-UCB", "IDS")))
        row(name, counts, *map(with_error, found.values()))
    logs = [
        [np.log(x.mean() / each["Thompson"].mean()) for x in each.values()]
        for name, each in results.items()
        if name in SUITE
    ]
    if logs:
        row(
            "Geometric mean, over Thompson's",
            "",
            *(f"{x:.2f}" for x in np.exp(np.mean(logs, axis=0))),
        )
    print()
    row("Problem", *(f"{name} / Thompson" for name in OURS), "ARC / best rival", "Best rival")
    row(*["---"] * (3 + len(OURS)))
    for name, found in results.items():
        rival = max(RIVALS, key=lambda x, found=found: ratio(found["ARC"], found[x]))
        ratios = [ratio(found[x], found["Thompson"]) for x in OURS] + [
            ratio(found["ARC"], found[rival])
        ]
        row(name, *("{:.2f} ± {:.2f}".format(*x) for x in ratios), rival)


if __name__ == "__main__":
    main()
