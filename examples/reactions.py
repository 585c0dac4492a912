"""Find the best conditions for a reaction in 50 experiments, run five at a time.

    python examples/reactions.py [data folder] [--runs 50]

The folder holds `direct_arylation.csv`, the yields to search (Shields et al., Nature 2021), and
`suzuki.csv` (Perera et al., Science 2018). The prior's scales are learnt from the second, which is
another reaction, and reagents are known by name alone. With no folder, both are simulated.
"""

import argparse
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

REAGENTS, SETTINGS = ("ligand", "base", "solvent"), ("concentration", "temperature")
PLATE, PLATES, NOISE = 5, 10, 5.0


def learn_scales(screens):
    """By analysis of variance on full grids: the mean yield, and the sd of each kind of effect."""
    means, variances = [], {}
    for screen in screens:
        means.append(screen["yield"].mean())
        left = screen["yield"] - means[-1]
        for factors in (x for order in (1, 2, 3) for x in combinations(REAGENTS, order)):
            effect = left.groupby([screen[x] for x in factors]).transform("mean")
            left, free = left - effect, np.prod([1 - 1 / screen[x].nunique() for x in factors])
            variances.setdefault(factors, []).append((effect**2).mean() / free)
    scales = {factors: np.sqrt(np.mean(x)) for factors, x in variances.items()}
    # The screens vary no setting, so each is taken to matter as much as the mildest reagent does.
    mild = min(scales[x,] for x in REAGENTS)
    scales |= {factors: mild for x in SETTINGS for factors in [(x,), ("ligand", x)]}
    return np.mean(means), np.std(means), scales


def declare(conditions, mean, mean_sd, scales):
    codes = {name: pd.factorize(x)[0] for name, x in conditions.items()}
    with pm.Model(coords={name: x.unique() for name, x in conditions.items()}) as model:
        index = {name: pm.Data(f"{name}_index", x[:1]) for name, x in codes.items()}
        expected = pm.Normal("mean", mean, mean_sd)
        for factors, sd in scales.items():
            name = "of_" + "_".join(factors)
            effect = pm.ZeroSumNormal(name, sd, dims=factors, n_zerosum_axes=len(factors))
            expected += effect[tuple(index[x] for x in factors)]
        pm.Normal("yield", expected, NOISE)
    arms = {f"{name}_index": x for name, x in codes.items()}
    return arc.Bandit(model, arms, outcome="yield", policy=arc.ARC(goal="best"))


def campaign(bandit, yields):
    """The yields seen, in order. No reaction is run twice."""
    untried, seen = np.ones(len(yields), bool), []
    for _ in range(PLATES):
        plate = [x.arm for x in bandit.choose_many(PLATE, available=untried, distinct=True)]
        bandit.update_many({"arm": plate, "yield": yields[plate]})
        untried[plate] = False
        seen += list(yields[plate])
    return seen


def simulated_screen(rng):
    levels = dict(zip(REAGENTS + SETTINGS, map(range, (8, 3, 3, 2, 2))))
    screen = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    score = sum(rng.normal(0, 0.6, 8)[x] for _, x in screen.items())
    score += rng.normal(0, 0.6, (8, 3))[screen.ligand, screen.solvent]
    return screen.assign(**{"yield": 100 / (1 + np.exp(1 - score))})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    if args.data is None:
        print("No data folder given: the yields are simulated.")
        target, *screens = (simulated_screen(rng) for _ in range(13))
    else:
        target = pd.read_csv(args.data / "direct_arylation.csv")
        suzuki = pd.read_csv(args.data / "suzuki.csv", keep_default_na=False)
        screens = [x for _, x in suzuki.groupby(["electrophile", "nucleophile"])]
    start = declare(target[[*REAGENTS, *SETTINGS]], *learn_scales(screens))
    yields = target["yield"].to_numpy()
    with warnings.catch_warnings(action="ignore", category=arc.SurpriseWarning):
        found = {"ARC": [campaign(start.copy(rng), yields) for _ in range(args.runs)]}
    found["At random"] = [rng.choice(yields, PLATE * PLATES, replace=False) for _ in range(2000)]
    print(f"The best of {len(yields):,} reactions yields {yields.max():.1f}. The best seen after:")
    for name, runs in found.items():
        best = pd.DataFrame(np.maximum.accumulate(runs, axis=1))
        cells = (f"{n}: {best[n - 1].mean():.1f} ± {best[n - 1].sem():.1f}" for n in (20, 30, 50))
        print(f"{name:>10}", *cells, sep="   ")


if __name__ == "__main__":
    main()
