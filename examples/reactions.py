"""Find the best conditions for a reaction in 50 experiments, run five at a time.

    python examples/reactions.py [data folder] [--runs 50]

The folder holds `direct_arylation.csv`, the yields to search (Shields et al., Nature 2021). With no
folder they are simulated. Reagents are known by name alone, and a Gaussian process learns as it
goes how much each kind of them matters.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

REAGENTS, SETTINGS = ["ligand", "base", "solvent"], ["concentration", "temperature"]
PLATE, PLATES = 5, 10


def encoded(screen):
    """Return a column of flags for each reagent and a scaled one for each setting, and the kind
    of each column. Two reagents of a kind are then as far apart as the ends of a setting.
    """
    flags = [pd.get_dummies(screen[x]) / np.sqrt(2) for x in REAGENTS]
    scaled = [(screen[[x]] - screen[x].min()) / np.ptp(screen[x]) for x in SETTINGS]
    kinds = np.repeat(np.arange(5), [x.shape[1] for x in flags + scaled])
    columns = np.hstack(flags + scaled)
    return columns - columns.mean(axis=0), kinds


def yield_model(conditions, kinds, yields):
    """Each reagent and setting has an effect, and the process adds how they act together.

    The priors know only that a yield is a percentage. Returns the model and its process.
    """
    with pm.Model(coords={"kind": REAGENTS + SETTINGS}) as model:
        spread = pm.LogNormal("spread", np.log(14), 0.7, dims="kind")
        effects = spread[kinds] * pm.Normal("effects", shape=len(kinds))
        lengths = pm.LogNormal("lengths", np.log(1.5), 0.7, shape=len(kinds))
        amplitude = pm.LogNormal("amplitude", np.log(18), 0.4)
        gp = pm.gp.Marginal(
            mean_func=pm.gp.mean.Linear(effects, pm.Normal("level", 30, 20)),
            cov_func=amplitude**2 * pm.gp.cov.Matern52(len(kinds), lengths),
        )
        noise = pm.LogNormal("noise", np.log(4), 0.5)
        gp.marginal_likelihood("yield", pm.Data("conditions", conditions), yields, noise)
    return model, gp


def declare(screen, random_seed=0):
    conditions, kinds = encoded(screen)
    model, _ = yield_model(conditions[:0], kinds, np.zeros(0))
    arms, policy = {"conditions": conditions}, arc.ARC(goal="best")
    return arc.Bandit(model, arms, policy=policy, random_seed=random_seed, progressbar=False)


def run_plate(bandit, yields, untried):
    """No reaction is run twice."""
    plate = [x.arm for x in bandit.choose_many(PLATE, available=untried, distinct=True)]
    bandit.update_many({"arm": plate, "yield": yields[plate]})
    untried[plate] = False
    return yields[plate]


def campaign(bandit, yields):
    """Return the yields seen, in order."""
    untried = np.ones(len(yields), bool)
    return np.concatenate([run_plate(bandit, yields, untried) for _ in range(PLATES)])


def simulated_screen(rng):
    levels = dict(zip(REAGENTS + SETTINGS, map(range, (8, 3, 3, 2, 2))))
    screen = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    score = sum(rng.normal(0, 0.6, 8)[x] for _, x in screen.items())
    score += rng.normal(0, 0.6, (8, 3))[screen.ligand, screen.solvent]
    return screen.assign(**{"yield": 100 / (1 + np.exp(1 - score))})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    if args.data is None:
        print("No data folder given: the yields are simulated.")
        screen = simulated_screen(rng)
    else:
        screen = pd.read_csv(args.data / "direct_arylation.csv")
    yields = screen["yield"].to_numpy()
    with warnings.catch_warnings(action="ignore", category=arc.SurpriseWarning):
        found = {"ARC": [campaign(declare(screen, rng), yields) for _ in range(args.runs)]}
    found["At random"] = [rng.choice(yields, PLATE * PLATES, replace=False) for _ in range(2000)]
    print(f"The best of {len(yields):,} reactions yields {yields.max():.1f}. The best seen after:")
    for name, runs in found.items():
        best = pd.DataFrame(np.maximum.accumulate(runs, axis=1))
        cells = (f"{n}: {best[n - 1].mean():.1f} ± {best[n - 1].sem():.1f}" for n in (20, 30, 50))
        print(f"{name:>10}", *cells, sep="   ")


if __name__ == "__main__":
    main()
