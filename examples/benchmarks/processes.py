"""A Gaussian process on two test functions: ARC, expected improvement and Optuna's default sampler.

    python examples/benchmarks/processes.py [--runs 20] [--problems Branin Hartmann-6]

Pulls come in fours, and the figure is the median regret of the point named at the end. Expected
improvement uses the same posterior and candidates as ARC does. Optuna names its best trial.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

import pymc_arc as arc

BATCH = 4
DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(x):
    a, b = 15 * x[0] - 5, 15 * x[1]
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return -(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10)


def hartmann(x):
    return DEPTHS @ np.exp(-(STEEPNESS * (x - CENTRES) ** 2).sum(axis=1))


class Problem(NamedTuple):
    function: Callable  # Of a point in the unit cube, to be maximised.
    inputs: int
    best: float
    noise: float
    pulls: int
    size: float  # The order of magnitude of its values, which is all that the priors are told.


PROBLEMS = {
    "Branin": Problem(branin, 2, -0.397887, 1.0, 40, 100.0),
    "Hartmann-6": Problem(hartmann, 6, 3.32237, 0.1, 80, 1.0),
}


class ExpectedImprovement(arc.Policy):
    """Each pull of a batch is the one that adds most to the expected best of the batch."""

    def probabilities(self, view):
        draws, waiting = view.draws(512), view.backlog.pulls > 0
        bar = np.maximum(draws[:, waiting].max(axis=1, initial=-np.inf), view.mean.max())
        gains = np.maximum(draws - bar[:, None], 0).mean(axis=0)
        return np.arange(len(gains)) == gains.argmax()


def declare(problem, policy):
    with pm.Model() as model:
        x = pm.Data("x", np.zeros((0, problem.inputs)))
        lengths = pm.LogNormal("lengths", np.log(0.5), 0.7, shape=problem.inputs)
        amplitude = pm.LogNormal("amplitude", np.log(problem.size), 1.0)
        level = pm.gp.mean.Constant(pm.Normal("level", 0, problem.size))
        kernel = amplitude**2 * pm.gp.cov.Matern52(problem.inputs, lengths)
        gp = pm.gp.Marginal(mean_func=level, cov_func=kernel)
        gp.marginal_likelihood(
            "y", x, np.zeros(0), pm.LogNormal("sigma", np.log(problem.noise), 0.5)
        )
    return arc.Bandit(model, {"x": arc.Range(0, 1)}, policy=policy, progressbar=False)


def by_bandit(start, problem, run):
    rng, bandit = np.random.default_rng(run), start.copy(run)
    for _ in range(problem.pulls // BATCH):
        points = [x.inputs["x"] for x in bandit.choose_many(BATCH)]
        values = [rng.normal(problem.function(x), problem.noise) for x in points]
        bandit.update_many({"x": points, "y": values})
    return bandit.recommend().inputs["x"]


def by_optuna(_, problem, run):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = type(optuna.create_study().sampler)(seed=run)
    rng, study = (
        np.random.default_rng(run),
        optuna.create_study(direction="maximize", sampler=sampler),
    )
    for _ in range(problem.pulls // BATCH):
        trials = [study.ask() for _ in range(BATCH)]
        points = [[x.suggest_float(str(i), 0, 1) for i in range(problem.inputs)] for x in trials]
        for trial, x in zip(trials, points):
            study.tell(trial, rng.normal(problem.function(np.array(x)), problem.noise))
    return np.array([*study.best_params.values()])


PLAYERS = {
    "ARC": (by_bandit, arc.ARC(goal="best")),
    "EI": (by_bandit, ExpectedImprovement()),
    "Optuna": (by_optuna, None),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first run")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--players", nargs="+", choices=PLAYERS, default=[*PLAYERS])
    args = parser.parse_args()
    warnings.simplefilter("ignore", arc.SurpriseWarning)
    print("| Problem | Policy | Median regret | Quartiles | Seconds a run |\n|---|---|---|---|---|")
    for name in args.problems:
        for player in args.players:
            problem, (play, policy), began = PROBLEMS[name], PLAYERS[player], time.process_time()
            start, runs = (
                policy and declare(problem, policy),
                range(args.first, args.first + args.runs),
            )
            lost = [problem.best - problem.function(play(start, problem, run)) for run in runs]
            low, median, high = np.quantile(lost, [0.25, 0.5, 0.75])
            seconds = (time.process_time() - began) / args.runs
            print(f"| {name} | {player} | {median:.3f} | {low:.3f} to {high:.3f} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
