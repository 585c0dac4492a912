"""The three simulations of Cohen and Treetanthiploet: python examples/paper_experiments.py [--full]

Each has 50 arms. The full size is 2,000 rounds and 1,000 runs, of which IDS plays 30. ARC at a
given rho is the paper's rule, with its discount of 0.9995; "ARC" alone has this package's
temperature and, as the paper has no doubt, none.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from problems import PAPER
from regret_suite import RIVALS, row, with_error

import pymc_arc as arc

PROBLEMS = {problem.declare.__name__: problem for problem in PAPER.values()}
# In the linear bandit one direction is never observed, so the norm of d stays at 1,000.
RHOS = {
    "classical": (0.03, 0.1, 0.3),
    "informative": (0.03, 0.1, 0.3),
    "linear": (1e-4, 3e-4, 1e-3),
}
STATISTICS = ("mean", "median", 0.75, 0.9)


def experiment(name, runs, rounds, ids_runs):
    problem = PROBLEMS[name]
    truth = problem.truth(runs, np.random.default_rng(0), None)["theta"]
    rivals = RIVALS | {"Boltzmann": arc.Boltzmann(rho=RHOS[name][1])}
    ids = {"IDS": rivals.pop("IDS"), "IDS (entropy)": arc.InformationDirected("entropy")}
    paper = {
        f"{kind}, ρ={rho:g}": arc.ARC(rho=rho, discount=0.9995, randomize=kind == "Randomised")
        for kind in ("Index", "Randomised")
        for rho in RHOS[name]
    }
    studies = [
        ({"ARC": arc.ARC(doubt=0), **rivals}, rounds, runs),
        (ids, rounds, ids_runs),
        (paper, None, runs),
    ]
    results = [
        arc.simulate(
            problem.bandit(horizon),
            policies,
            runs=count,
            horizon=rounds,
            truth={"theta": truth[:count]},
            random_seed=0,
        )
        for policies, horizon, count in studies
    ]
    return xr.concat([x[["regret"]] for x in results], "policy", join="outer")


def report(name, result, folder):
    print(f"\n{name}\n")
    row("Policy", "Mean", "Median", "0.75", "0.90")
    row(*["---"] * 5)
    for policy, final in zip(result.policy.to_numpy(), result.regret.to_numpy()[:, :, -1]):
        final = final[~np.isnan(final)]
        row(policy, with_error(final), *(f"{x:.0f}" for x in np.quantile(final, [0.5, 0.75, 0.9])))
    figure, axes = plt.subplots(
        2, 2, figsize=(11, 7), sharex=True, sharey=True, layout="constrained"
    )
    for ax, statistic in zip(axes.ravel(), STATISTICS):
        arc.plot_regret(result, statistic=statistic, band=None, ax=ax)
        ax.get_legend().remove()
    axes[0, 0].set_ylim(0, 1.6 * result.regret.sel(policy="Thompson")[:, -1].quantile(0.9).item())
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"The {name} bandit")
    figure.savefig(folder / f"{name}.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--folder", type=Path, default=".", help="where to save the figures")
    args = parser.parse_args()
    for name in args.problems:
        report(
            name, experiment(name, *((1000, 2000, 30) if args.full else (8, 200, 2))), args.folder
        )


if __name__ == "__main__":
    main()
