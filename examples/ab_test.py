"""Plan a test, run it from daily totals, and write its report.

    python examples/ab_test.py [totals.csv] [--restated later.csv]

The CSV has a row for each day and variant, with the columns day, variant, visitors and conversions.
The first variant in it is the control. With a column of revenue, that is what counts. With one of
refunds, they must not rise by over --margin a visitor. With no file, each day's visitors are
simulated, and follow the split that the bandit asks for.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from totals_file import in_words_of, read_totals

import pymc_arc as arc

DAYS, VISITORS, VARIANTS = 7, 20_000, ["control", "short form", "free trial"]
MARGIN = 0.003


def order_value(totals):
    """Return the size of a usual order, which is the unit of the priors and of the threshold."""
    has_revenue = totals is not None and "revenue" in totals and totals.conversions.any()
    return totals.revenue.sum() / totals.conversions.sum() if has_revenue else 1.0


def declare(totals, days, margin=MARGIN):
    """Days move all variants together. The reward is what a visitor brings on an average day."""
    columns = [] if totals is None else [*totals]
    variants = VARIANTS if totals is None else totals.variant.unique().tolist()

    def refunds_do_not_rise(refunds):
        return refunds - refunds[0] < margin

    with pm.Model(coords={"variant": variants, "days": days or []}) as model:
        level = pm.Normal("level", -3, 1) + pm.Normal("effect", 0, 0.2, dims="variant")
        swing = pm.Normal("swing", 0, 0.2, dims="days")[pm.Data("day", np.array(0))] if days else 0
        rate = pm.Deterministic("conversion rate", pm.math.invlogit(level), dims="variant")
        pm.Bernoulli("conversions", logit_p=level + swing, dims="variant")
        if "revenue" in columns:
            usual = pm.Normal("usual", np.log(order_value(totals)), 1)
            order = pm.math.exp(usual + pm.Normal("size", 0, 0.2, dims="variant"))
            pm.Deterministic("revenue per visitor", rate * order, dims="variant")
            pm.Exponential("revenue", 1 / order, dims="variant")
        if "refunds" in columns:
            risk = pm.Normal("risk", -5, 1) + pm.Normal("harm", 0, 0.5, dims="variant")
            pm.Bernoulli("refunds", logit_p=risk, dims="variant")
    return arc.Bandit(
        model,
        "variant",
        outcome=["conversions", *(x for x in ("revenue", "refunds") if x in columns)],
        optional=["revenue"] * ("revenue" in columns),
        reward="revenue per visitor" if "revenue" in columns else "conversion rate",
        context={"day": None} if days else None,
        guardrails=[arc.Guardrail(refunds_do_not_rise)] * ("refunds" in columns),
        policy=arc.ARC(goal="best", min_probability=min(0.05, 1 / len(variants))),
        random_seed=0,
    )


def plan(totals, threshold, runs, margin=MARGIN):
    """Before any result is in: how long will it take, if the variants differ as the priors say?"""
    traffic, unit = daily_traffic(totals), order_value(totals)
    size, days = max(1, round(traffic.mean())), len(traffic)
    found = arc.simulate_design(
        declare(totals, None, margin),
        batch_size=size,
        batches=days,
        runs=runs,
        stop=lambda bandit: bandit.recommend().expected_loss < threshold * unit,
        random_seed=0,
    )
    print(
        f"Plan: at {size:,} visitors a day, {(found['batches'] < days).mean():.0%} of {runs} "
        f"simulated tests stop before day {days} is needed. They take "
        f"{found['batches'].mean():.1f} days on average, and "
        f"{(found['simple_regret'] > 0).mean():.0%} miss the best variant."
    )


def daily_traffic(totals):
    if totals is None:
        return pd.Series(VISITORS, [f"day {k + 1}" for k in range(DAYS)])
    return totals.groupby("day", sort=False).visitors.sum()


def simulated_day(day, split, rng):
    visitors = rng.multinomial(VISITORS, split)
    rates = np.array([0.040, 0.041, 0.047]) * rng.lognormal(0, 0.15)
    columns = {"visitors": visitors, "conversions": rng.binomial(visitors, rates)}
    return pd.DataFrame({"day": day, "variant": split.index, **columns})


def learn(bandit, rows):
    """A row for a day and a variant that were sent before replaces the earlier one."""
    counts = {"conversions": "visitors", "refunds": "visitors", "revenue": "conversions"}
    counts = {name: x for name, x in counts.items() if name in rows}
    bandit.update_many(rows, totals=counts, key=["day", "variant"])


def run(totals, threshold, rng, margin=MARGIN, later_days=()):
    """Returns the bandit, and the control's label."""
    traffic, limit = daily_traffic(totals), threshold * order_value(totals)
    bandit = declare(totals, [*dict.fromkeys([*traffic.index, *later_days])], margin)
    for day, visitors in traffic[traffic > 0].items():
        split = bandit.allocation(visitors, {"day": day})
        learn(
            bandit, simulated_day(day, split, rng) if totals is None else totals[totals.day == day]
        )
        best, shares = bandit.recommend(), ", ".join(f"{k} {x:.0%}" for k, x in split.items())
        print(f"{day}: {shares}. Expected loss of {best.arm}: {best.expected_loss:.6f}")
        if best.expected_loss < limit:
            print(
                f"Stop, and choose {best.arm}: it is the best with probability {best.p_best:.3f}."
            )
            if totals is not None and (later := totals.day.isin(traffic.loc[day:].index[1:])).any():
                learn(bandit, totals[later])
                print("The test went on after that, and the figures below take in all its days.")
            break
    else:
        print(f"The days are over, and the expected loss is still above {limit:g}.")
    return bandit, VARIANTS[0] if totals is None else totals.variant.iloc[0]


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--restated", type=Path, help="a later export, which corrects the first")
    parser.add_argument(
        "--threshold", type=float, default=2e-5, help="of loss, in orders a visitor"
    )
    parser.add_argument("--margin", type=float, default=MARGIN)
    parser.add_argument("--runs", type=int, default=20, help="of the plan; 0 leaves it out")
    parser.add_argument("--plot", type=Path, default="lift.png")
    parser.add_argument("--report", type=Path, default="report.html")
    args = parser.parse_args()
    if args.restated and not args.path:
        parser.error("--restated corrects a first export, so give that too")
    try:
        totals = (path := args.path) and read_totals(path)
        restated = (path := args.restated) and in_words_of(totals, read_totals(path))
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {path}: {error}")
    return args, totals, restated


def main():
    args, totals, restated = arguments()
    if totals is None:
        print("No data file given: the visitors are simulated.")
    if args.runs:
        plan(totals, args.threshold, args.runs, args.margin)
    later_days = () if restated is None else restated.day
    bandit, control = run(totals, args.threshold, np.random.default_rng(0), args.margin, later_days)
    if restated is not None:
        learn(bandit, restated)
        best = bandit.recommend()
        print(f"As restated, the expected loss of {best.arm} is {best.expected_loss:.6f}.")
    table = bandit.summary(control=control, relative=True)
    print(table.drop(columns=["sd", "lower", "upper"]).round(4).to_string())
    arc.plot_lift(bandit, control, relative=True).savefig(args.plot, dpi=120)
    arc.report(bandit, args.report, control=control)
    print(f"Saved {args.plot} and {args.report}")


if __name__ == "__main__":
    main()
