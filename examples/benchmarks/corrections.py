"""Time corrections against updates: python examples/benchmarks/corrections.py

The models are conjugate, and have no drift. Each history is of decisions that were settled by id,
and the decisions that are revised are taken from all over it.
"""

import argparse
import time

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc

CALLS = 500


def clicks():
    with pm.Model(coords={"arm": range(10)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 2, 3, dims="arm"), dims="arm")
    return model, "arm"


def regression():
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", np.zeros((1, 5))) @ pm.Normal("b", shape=5), 0.5)
    return model, {"x": np.column_stack([np.ones(10), np.random.default_rng(0).random((10, 4))])}


def with_history(start, rows, rng):
    """Returns a bandit, and the outcome of each of its decisions."""
    bandit, y = start.copy(), (rng.random(rows) < 0.4).astype(float)
    for part in np.array_split(y, -(-rows // 50_000)):
        ids = [x.id for x in bandit.choose_many(len(part))]
        bandit.update_many({"id": ids, "y": part}, ids="id")
    return bandit, y


def microseconds(call, arguments):
    begun = time.process_time()
    for each in arguments:
        call(*each)
    return 1e6 * (time.process_time() - begun) / len(arguments)


def one_turn(bandit, y, rng):
    """Times an update, a revision and a withdrawal; and then by `ids`, a new and a revised row."""
    made, ids = bandit.choose_many(CALLS + 50), rng.choice(len(y), 2 * CALLS + 50, replace=False)
    changed, withdrawn, by_row = np.split(ids, [CALLS, 2 * CALLS])
    y[ids] = 1 - y[ids]

    def send(id, value):
        bandit.update_many({"id": [id], "y": [value]}, ids="id", revise=True)

    times = [
        microseconds(bandit.update, [(x, float(rng.random() < 0.4)) for x in made[:CALLS]]),
        microseconds(bandit.revise, [*zip(changed.tolist(), y[changed].tolist())]),
        microseconds(bandit.revise, [(x, None) for x in withdrawn.tolist()]),
        microseconds(send, [(x.id, float(rng.random() < 0.4)) for x in made[CALLS:]]),
        microseconds(send, [*zip(by_row, y[by_row])]),
    ]
    bandit.update_many({"id": withdrawn, "y": y[withdrawn]}, ids="id", revise=True)
    return times


def export_sent_again(start, days):
    rng, bandit = np.random.default_rng(0), start.copy()
    export = pd.MultiIndex.from_product([range(days), range(10)], names=["day", "arm"]).to_frame()
    export = export.assign(n=1000, y=rng.binomial(1000, 0.4, len(export)))

    def send():
        bandit.update_many(export, totals="n", key=["day", "arm"])

    first, again = (microseconds(send, [()]) for _ in range(2))
    print(f"An export of {len(export):,} rows, sent again: {again / first:.2f} of the first time")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 1_000_000])
    args, rng = parser.parse_args(), np.random.default_rng(0)
    print("| Model | Rows | Update (µs) | Revision | Withdrawal | Revised row over a new one |")
    print("|---" * 6 + "|")
    for declare in clicks, regression:
        start = arc.Bandit(*declare(), outcome="y", random_seed=0, compile=True)
        for rows in args.rows:
            bandit, y = with_history(start, rows, rng)
            update, revision, withdrawal, new, revised = np.array(
                [one_turn(bandit, y, rng) for _ in range(5)]
            ).T
            ratios = np.median([revision / update, withdrawal / update, revised / new], axis=1)
            cells = " | ".join(f"{x:.1f}" for x in ratios)
            print(
                f"| {declare.__name__} | {rows:,} | {np.median(update):.0f} | {cells} |", flush=True
            )
    export_sent_again(arc.Bandit(*clicks(), outcome="y"), 365)


if __name__ == "__main__":
    main()
