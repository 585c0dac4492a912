"""Kill serving processes at random, and see what is lost: python examples/benchmarks/kills.py URL

Each worker decides, and reports the outcome of any pending decision, its own or another's. It
sometimes reports a wrong one and revises that, and it restates a daily total. It writes down
each call that returned. It forks, so this runs on Linux and macOS.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_arc as arc

FORK = multiprocessing.get_context("fork")


def declare():
    with pm.Model(coords={"arm": range(4)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    return arc.Bandit(model, "arm", outcome="y", random_seed=0)


def outcome(decision):
    return int(decision.id % 10 < 3 + decision.arm)


def connected(start, url, name):
    while True:
        with suppress(ConnectionError):
            return start.copy().connect(url, name=name)
        time.sleep(0.1)


def serve(start, url, name, folder, seed):
    bandit, rng = connected(start, url, name), np.random.default_rng(seed)
    notes = os.open(folder / f"{seed}.notes", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    while not (folder / "stop").exists():
        with suppress(ValueError):  # Another has settled it, or the database is away.
            for decision in bandit.choose_many(rng.integers(1, 3)):
                os.write(notes, f"decided {decision.id}\n".encode())
            for decision in rng.permutation([*bandit.pending.values()])[:2]:
                is_wrong = decision.id % 3 == 0
                bandit.update(decision, outcome(decision) ^ is_wrong)
                os.write(notes, f"settled {decision.id}\n".encode())
                if is_wrong:
                    bandit.revise(decision, outcome(decision))
                    os.write(notes, f"revised {decision.id}\n".encode())
            total = {"arm": [0], "day": rng.integers(3), "n": 10, "y": rng.integers(10)}
            bandit.update_many(total, totals="n", key="day")
    (folder / f"{seed}.idle").touch()
    while not (folder / "report").exists():
        time.sleep(0.02)
    np.save(folder / f"{seed}.npy", bandit.scores()["expected_reward"])


def wait_for(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.02)


def run(url, kills, folder, midway=lambda: None):
    """Returns the bandit's name, and the ids noted as decided, settled and revised."""
    start, rng, name = declare(), np.random.default_rng(0), uuid.uuid4().hex
    start.copy().connect("sqlite://").choose()  # Builds the graphs once, for all the workers.

    def spawn(seed):
        worker = FORK.Process(target=serve, args=(start, url, name, folder, seed), daemon=True)
        worker.start()
        return seed, worker

    workers = [spawn(seed) for seed in range(4)]
    try:
        for k in range(kills):
            seed, victim = workers.pop(rng.integers(4))
            workers.append(spawn(4 + k))
            if k % 4:  # Most die while serving, and the rest perhaps while connecting.
                wait_for((folder / f"{seed}.notes").exists, "a worker did not connect")
            time.sleep(rng.uniform(0, 0.3))
            victim.kill()
            victim.join()
            if k == kills // 2:
                midway()
        (folder / "stop").touch()
        wait_for(lambda: all((folder / f"{x}.idle").exists() for x, _ in workers), "one is stuck")
        (folder / "report").touch()
        wait_for(lambda: not any(x.is_alive() for _, x in workers), "a worker did not report")
    finally:
        for _, worker in workers:
            worker.kill()
    notes = [x.split() for path in folder.glob("*.notes") for x in path.read_text().splitlines()]
    kinds = "decided", "settled", "revised"
    return name, *([int(id) for what, id in notes if what == x] for x in kinds)


def faults(url, name, decided, settled, revised, folder):
    """Counts that should all be 0, from the tables as an analyst would read them."""
    import sqlalchemy as sa

    def select(query):
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
            return connection.execute(sa.text(query), {"name": name}).all()

    made = {id for [id] in select("SELECT id FROM arc_decisions WHERE bandit = :name")}
    events = select("SELECT * FROM arc_events WHERE bandit = :name")
    replaced, tally = {x.replaces for x in events}, np.ones((4, 2))
    for event in (x for x in events if x.position not in replaced):
        pulls, y = json.loads(event.counts or '{"y": 1}')["y"], json.loads(event.outcome)["y"]
        tally[int(event.arm)] += [pulls - y, y]
    logged, revisions, keys = (
        [getattr(x, column) for x in events if getattr(x, column) is not None]
        for column in ("decision", "revises", "key")
    )
    means = [np.load(x) for x in folder.glob("*.npy")]
    means.append(declare().connect(url, name=name).scores()["expected_reward"])
    return {
        "ids issued twice": len(decided) - len(set(decided)),
        "decisions lost": len(set(decided) - made),
        "outcomes lost": len(set(settled) - set(logged)),
        "revisions lost": len(set(revised) - set(revisions)),
        "rows doubled": sum(len(x) - len(set(x)) for x in (settled, logged, revisions, keys)),
        "wrong posteriors": 5
        - sum(np.allclose(x, tally[:, 1] / tally.sum(1), 1e-9, 0) for x in means),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("--kills", type=int, default=60)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        name, decided, settled, revised = run(args.url, args.kills, Path(folder))
        print(f"{args.kills} kills, {len(decided):,} decisions, {len(settled):,} outcomes", end=" ")
        print(f"and {len(revised):,} revisions.")
        print(faults(args.url, name, decided, settled, revised, Path(folder)))


if __name__ == "__main__":
    main()
