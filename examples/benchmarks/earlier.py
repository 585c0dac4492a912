"""Time rounds against an earlier release: python examples/benchmarks/earlier.py CHECKOUT

Each model is played here with compile=True, and then in a process that imports the package from
the checkout. Both meet the same outcomes, through public calls on one thread, after a warm-up on a
copy. Refits and refreshes are included.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from gallery_models import MODELS
from threadpoolctl import threadpool_limits

import pymc_arc as arc

GALLERY_ROUNDS, WARM_UP = 100, 10


def declare(name, **options):
    with pm.Model() as model:
        arguments = MODELS[name](np.random.default_rng(1), None)
    return arc.Bandit(model, **arguments, random_seed=1, progressbar=False, **options)


def play(bandit, outcomes):
    """Milliseconds a round. Each of the outcomes is an array by round and arm."""
    places = {arm: i for i, arm in enumerate(bandit.scores().index)}
    for each, rounds in [(bandit.copy(), WARM_UP), (bandit, GALLERY_ROUNDS)]:
        begun = time.perf_counter()
        for t in range(rounds):
            decision = each.choose()
            each.update(
                decision, {name: y[t, places[decision.arm]] for name, y in outcomes.items()}
            )
    return 1000 * (time.perf_counter() - begun) / GALLERY_ROUNDS


def compare(name, checkout, path):
    """The route, and milliseconds a round, now and earlier."""
    from gallery import simulated  # It needs today's package.

    outcomes = simulated(bandit := declare(name, compile=True), GALLERY_ROUNDS)
    np.savez(path, **outcomes)
    route, now = bandit.method, play(bandit, outcomes)
    command = [sys.executable, __file__, checkout, "--models", name, "--outcomes", path]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
    return route, now, float(printed.split()[-1])


def main():
    parser, names = argparse.ArgumentParser(description=__doc__), list(MODELS)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--outcomes", help=argparse.SUPPRESS)
    args, ratios = parser.parse_args(), {}
    if args.outcomes:
        [name] = args.models
        print(play(declare(name), dict(np.load(args.outcomes))))
        return
    print("| Model | Route | Now (ms) | Earlier (ms) | Times quicker |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.models:
            route, now, earlier = compare(name, args.checkout.resolve(), f"{folder}/outcomes.npz")
            ratios.setdefault(route, []).append(earlier / now)
            print(
                f"| {name} | {route} | {now:.2f} | {earlier:.2f} | {earlier / now:.1f} |",
                flush=True,
            )
    for route, found in ratios.items():
        print(f"| Geometric mean | {route} | | | {np.exp(np.log(found).mean()):.1f} |")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
