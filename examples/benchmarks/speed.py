"""Time one decision plus one update against other libraries: python examples/benchmarks/speed.py

Needs the "benchmarks" extra. Ours and theirs take turns, on one thread, through public calls.
Each turn is a new learner playing 2,000 rounds; the median over turns of the mean is printed.
"""

import argparse

import numpy as np
import peers
import pymc as pm
from round_cases import CASES, ROUNDS, microseconds, player
from threadpoolctl import threadpool_limits

import pymc_arc as arc


def compare(case, turns):
    """Microseconds a round, by turn, for ARC, for a Bayesian peer and for Vowpal Wabbit."""
    bandit = arc.Bandit(case.model, **case.arguments, horizon=ROUNDS, random_seed=0, compile=True)
    plain = case.features is None and case.contexts is None
    bayesian, rounds = peers.mabwiser if plain else peers.bayesianbandits, case.rounds()
    players = [lambda _: player(bandit.copy()), bayesian, peers.vowpal_wabbit]
    for start in players:
        microseconds(start(case), rounds[:20])  # Starting is measured in startup.py.
    return np.array([[microseconds(x(case), rounds) for x in players] for _ in range(turns)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=5)
    args = parser.parse_args()
    print(f"PyMC {pm.__version__}")
    print("| Case | ARC (µs) | Bayesian peer (µs) | Over ARC | Vowpal Wabbit (µs) | Over ARC |")
    print("|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for name in args.cases:
            times = compare(CASES[name](np.random.default_rng(0)), args.turns)
            (own, peer, wabbit), ratios = (
                np.median(x, axis=0) for x in (times, times / times[:, :1])
            )
            print(
                f"| {name} | {own:.0f} | {peer:.0f} | {ratios[1]:.1f} | {wabbit:.0f} "
                f"| {ratios[2]:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
