"""A week of a three-variant test, run from daily totals: python examples/ab_test.py [totals.csv]

The CSV has a row for each day and variant, with the columns day, variant, visitors and
conversions. The first variant in it is the control. With no file, each day's visitors are
simulated, and follow the split that the bandit asks for.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

DAYS, VISITORS = 7, 20_000


def declare(variants, days):
    """Days move all variants together. The reward is the rate on an average day."""
    with pm.Model(coords={"variant": variants, "days": days}) as model:
        level = pm.Normal("level", -3, 1) + pm.Normal("effect", 0, 0.2, dims="variant")
        swing = pm.Normal("swing", 0, 0.2, dims="days")[pm.Data("day", np.array(0))]
        pm.Deterministic("rate", pm.math.invlogit(level), dims="variant")
        pm.Bernoulli("conversions", logit_p=level + swing, dims="variant")
    return arc.Bandit(
        model,
        "variant",
        outcome="conversions",
        reward="rate",
        context={"day": None},
        policy=arc.ARC(goal="best", min_probability=0.05),
        random_seed=0,
    )


def read_totals(path):
    totals = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig", dtype={"day": str})
    totals = totals.rename(columns=lambda name: name.strip().lower()).dropna(how="all")
    if missing := {"day", "variant", "visitors", "conversions"} - set(totals.columns):
        raise ValueError(f"it has no column {min(missing)!r}")
    return totals.astype({"day": str})


def simulated_day(day, split, rng):
    visitors = rng.multinomial(VISITORS, split)
    rates = np.array([0.040, 0.041, 0.047]) * rng.lognormal(0, 0.15)
    columns = {"visitors": visitors, "conversions": rng.binomial(visitors, rates)}
    return pd.DataFrame({"day": day, "variant": split.index, **columns})


def run(totals, threshold, rng):
    """Returns the bandit, and the control's label."""
    if totals is None:
        variants = ["control", "short form", "free trial"]
        traffic = pd.Series(VISITORS, [f"day {k + 1}" for k in range(DAYS)])
    else:
        variants = totals.variant.unique().tolist()
        traffic = totals.groupby("day", sort=False).visitors.sum()
    bandit = declare(variants, traffic.index.tolist())
    for day, visitors in traffic[traffic > 0].items():
        split = bandit.allocation(visitors, {"day": day})
        today = simulated_day(day, split, rng) if totals is None else totals[totals.day == day]
        bandit.update_many(today, totals="visitors")
        best, shares = bandit.recommend(), ", ".join(f"{k} {x:.0%}" for k, x in split.items())
        print(f"{day}: {shares}. Expected loss of {best.arm}: {best.expected_loss:.6f}")
        if best.expected_loss < threshold:
            print(
                f"Stop, and choose {best.arm}: it is the best with probability {best.p_best:.3f}."
            )
            break
    else:
        print(f"The days are over, and the expected loss is still above {threshold:g}.")
    return bandit, variants[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--threshold", type=float, default=2e-5, help="of expected loss")
    parser.add_argument("--plot", type=Path, default="lift.png")
    args = parser.parse_args()
    if args.path is None:
        print("No data file given: the visitors are simulated.")
    try:
        totals = args.path and read_totals(args.path)
        bandit, control = run(totals, args.threshold, np.random.default_rng(0))
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {args.path}: {error}")
    print(
        bandit.summary(control=control).drop(columns=["sd", "lower", "upper"]).round(4).to_string()
    )
    arc.plot_lift(bandit, control).savefig(args.plot, dpi=120)
    print(f"Saved {args.plot}")


if __name__ == "__main__":
    main()
