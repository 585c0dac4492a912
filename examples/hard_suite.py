"""Compare ARC with Thompson sampling where the model is wrong, where arms come and go, and on real
data: python examples/hard_suite.py [data folder]

Prints each policy's mean regret with its standard error, and in brackets the 99th percentile.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import real_data
from hard_problems import CHANGING, TABLE, UNLUCKY, WRONG_NOISE, WRONG_PRIOR
from regret_suite import ratio, row, with_error

import pymc_arc as arc

POLICIES = {"ARC": arc.ARC(), "No doubt": arc.ARC(doubt=0), "Thompson": arc.ThompsonSampling()}
REAL = {
    "Buchwald-Hartwig": (real_data.buchwald_hartwig, 500),
    "Mushroom": (real_data.mushroom, 20),
    "Shuttle": (real_data.shuttle, 10),
}


def simulated(problem, runs, rng, available=None):
    result = arc.simulate(
        problem.bandit(problem.rounds),
        POLICIES,
        runs=runs,
        truth=problem.truth(runs, rng, None) if problem.truth else None,
        available=available(problem.rounds, problem.arms, rng) if available else None,
        random_seed=rng,
        progressbar=False,
    )
    return dict(zip(POLICIES, result.regret.to_numpy()[:, :, -1]))


def with_unit_noise(problem, runs, rng):
    """`simulate` draws outcomes from the model, so these are played by hand."""
    table = TABLE if problem.arms == len(TABLE) else np.eye(problem.arms)
    truths, regrets = rng.normal(size=(runs, table.shape[1])) @ table.T, {}
    for name, policy in POLICIES.items():
        start, regrets[name] = problem.bandit(problem.rounds, policy=policy), np.zeros(runs)
        for run, means in enumerate(truths):
            bandit, shortfall = start.copy(rng), means.max() - means
            for noise in rng.normal(size=problem.rounds):
                decision = bandit.choose()
                bandit.update(decision, means[decision.arm] + noise)
                regrets[name][run] += shortfall[decision.arm]
    return regrets


def report(name, regrets):
    """Prints a row, and returns each policy's mean regret over Thompson's."""
    cells = [f"{with_error(x)} ({np.quantile(x, 0.99):.0f})" for x in regrets.values()]
    relative = "{:.2f} ± {:.2f}".format(*ratio(regrets["ARC"], regrets["Thompson"]))
    row(name, len(regrets["ARC"]), *cells, relative)
    return [x.mean() / regrets["Thompson"].mean() for x in regrets.values()]


def wrong(runs, rng, data):
    found = [report(name, simulated(x, runs(x.runs), rng)) for name, x in WRONG_PRIOR.items()]
    found += [
        report(name, with_unit_noise(x, runs(x.runs), rng)) for name, x in WRONG_NOISE.items()
    ]
    means = np.exp(np.log(found).mean(axis=0))
    row("Geometric mean, over Thompson's", "", *(f"{x:.2f}" for x in means), "")


def unlucky(runs, rng, data):
    regrets = simulated(UNLUCKY, runs(UNLUCKY.runs), rng)
    report("50% against 60%", regrets)
    worst = 0.1 * UNLUCKY.rounds
    row(
        f"Its runs that lose over {worst / 2:.0f}",
        "",
        *(f"{np.mean(x > worst / 2):.2%}" for x in regrets.values()),
        "",
    )


def changing(runs, rng, data):
    for name, (problem, available) in CHANGING.items():
        report(name, simulated(problem, runs(problem.runs), rng, available))


def real(runs, rng, data):
    if data is None:
        print("No data folder given: the real data are left out.")
        return
    for name, (play, count) in REAL.items():
        report(name, {key: play(data, x, runs(count), rng).regret for key, x in POLICIES.items()})
    policies = POLICIES | {"ARC": arc.ARC(goal="best"), "No doubt": arc.ARC(goal="best", doubt=0)}
    right = [real_data.buchwald_hartwig(data, x, runs(2000), rng).right for x in policies.values()]
    row("Buchwald-Hartwig: best arm named", runs(2000), *(f"{x.mean():.1%}" for x in right), "")


def main():
    parts = {x.__name__: x for x in (wrong, unlucky, changing, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the runs")
    args = parser.parse_args()
    row("Problem", "Runs", *POLICIES, "ARC / Thompson")
    row(*["---"] * (3 + len(POLICIES)))
    with warnings.catch_warnings(action="ignore", category=arc.SurpriseWarning):
        for name in args.parts:
            rng = np.random.default_rng(args.seed)
            parts[name](lambda runs: max(2, runs // 50) if args.quick else runs, rng, args.data)


if __name__ == "__main__":
    main()
