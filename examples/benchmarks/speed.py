"""Time one decision plus one update against other libraries: python examples/benchmarks/speed.py

Needs the "benchmarks" extra. Ours and theirs take turns, on one thread, through public calls.
Each turn is a new learner playing 2,000 rounds; the median over turns of the mean is printed.
As served, a round has 20 decisions pending, a floor, and a mask that changes.
"""

import argparse

import numpy as np
import peers
import pymc as pm
from round_cases import CASES, FLOOR, PENDING, ROUNDS, microseconds, player
from threadpoolctl import threadpool_limits

import pymc_arc as arc

QUEUE = 2000  # Pending decisions, in the last column.
COLUMNS = ["Case", "Plain (µs)", "Bayesian peer over ARC", "Vowpal Wabbit over ARC", "Served (µs)"]
COLUMNS += ["Vowpal Wabbit over ARC", "Served over plain", "With 2,000 pending"]


def compare(case, turns):
    """Microseconds a round, by turn: for ARC, a Bayesian peer and Vowpal Wabbit; for ARC and Vowpal
    Wabbit as served; and for ARC as served with a long queue.
    """
    options = case.arguments | {"horizon": ROUNDS, "random_seed": 0, "compile": True}
    plain, floored = (
        arc.Bandit(case.model, **options, policy=arc.ARC(min_probability=x)) for x in (0, FLOOR)
    )
    patient = arc.Bandit(case.model, **options | {"horizon": ROUNDS + QUEUE}, policy=floored.policy)
    bayesian = (
        peers.mabwiser if case.features is None and case.contexts is None else peers.bayesianbandits
    )
    rounds, served = case.rounds(), case.rounds(served=True)

    def queued():
        microseconds(step := player(patient.copy(), QUEUE), served[:QUEUE])
        return step

    players = [
        (lambda: player(plain.copy()), rounds),
        (lambda: bayesian(case), rounds),
        (lambda: peers.vowpal_wabbit(case), rounds),
        (lambda: player(floored.copy(), PENDING), served),
        (lambda: peers.vowpal_wabbit(case, PENDING), served),
        (queued, served),
    ]
    for start, own in players:
        microseconds(start(), own[:50])  # Starting is measured in startup.py.
    return np.array([[microseconds(start(), own) for start, own in players] for _ in range(turns)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=5)
    args = parser.parse_args()
    print(f"PyMC {pm.__version__}")
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    with threadpool_limits(1):
        for name in args.cases:
            times = compare(CASES[name](np.random.default_rng(0)), args.turns)
            own, peer, wabbit, served, wabbit_served, queued = times.T
            cells = [own, peer / own, wabbit / own, served, wabbit_served / served]
            cells = np.median([*cells, served / own, queued / own], axis=1)
            shown = (f"{x:.{digits}f}" for x, digits in zip(cells, (0, 1, 2, 0, 2, 2, 2)))
            print(f"| {name} | {' | '.join(shown)} |", flush=True)


if __name__ == "__main__":
    main()
