"""The cost of planning a test: python examples/benchmarks/design.py [--runs 1000]

Three conjugate arms get up to 28 days of visitors, and stop on their expected loss. A study's CPU
time is set beside the part of it that went on the rule's own calls of `recommend`.
"""

import argparse
import time

import pymc as pm

import pymc_arc as arc


def study(bandit, visitors, runs, threshold):
    """Return the seconds in all, those in `recommend`, and the days played."""
    spent = []

    def stop(run):
        began = time.process_time()
        loss = run.recommend().expected_loss
        spent.append(time.process_time() - began)
        return loss < threshold

    began = time.process_time()
    plan = arc.simulate_design(
        bandit, batch_size=visitors, batches=28, runs=runs, stop=stop, random_seed=0
    )
    return time.process_time() - began, sum(spent), int(plan["batches"].sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    with pm.Model(coords={"page": [*"abc"]}) as model:
        pm.Bernoulli("sale", pm.Beta("p", 2, 40, dims="page"), dims="page")
    bandit = arc.Bandit(model, "page", outcome="sale", policy=arc.ARC(goal="best"))
    print("| Visitors a day | Days a run | Seconds | Over `recommend` alone | ms a day |")
    print("|---|---|---|---|---|")
    for visitors in 5000, 50_000:
        whole, own, days = study(bandit, visitors, runs, 1e-5)
        cells = f"{days / runs:.1f} | {whole:.0f} | {whole / own:.1f} | {1000 * whole / days:.0f}"
        print(f"| {visitors:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
