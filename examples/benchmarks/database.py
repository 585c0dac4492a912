"""Time a bandit in a database: python examples/benchmarks/database.py [URL ...]

With no URL, a temporary SQLite file. It adds rows to each database, and a table `bare_inserts`.
It forks, so this runs on Linux and macOS.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
import timeit
import uuid

import numpy as np
import pymc as pm
import sqlalchemy as sa

import pymc_arc as arc

FORK = multiprocessing.get_context("fork")
BARE = sa.Table("bare_inserts", sa.MetaData(), sa.Column("arm", sa.Text), sa.Column("y", sa.Double))


def declare():
    with pm.Model(coords={"arm": range(10)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    return arc.Bandit(model, "arm", outcome="y", compile=True)


def bare_round(url):
    """Two committed inserts through SQLAlchemy, on one open connection, and as durable."""
    connection = sa.create_engine(url, isolation_level="AUTOCOMMIT").connect()
    insert, row = BARE.insert(), {"arm": "A", "y": 1.0}
    return lambda: (connection.execute(insert, row), connection.execute(insert, row))


def bandit_round(start, url, name):
    bandit, rng = start.copy().connect(url, name=name), np.random.default_rng()
    return lambda: bandit.update(bandit.choose(), rng.random() < 0.3)


def rounds_a_second(make, processes, seconds):
    gate, counts = FORK.Barrier(processes), FORK.SimpleQueue()

    def work():
        one_round, done = make(), 0
        gate.wait()
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            one_round()
            done += 1
        counts.put(done)

    workers = [FORK.Process(target=work) for _ in range(processes)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert not any(x.exitcode for x in workers)
    return sum(counts.get() for _ in workers) / seconds


def throughput(start, url, seconds):
    start.copy().connect(url, name=(name := uuid.uuid4().hex))
    BARE.create(sa.create_engine(url, poolclass=sa.NullPool), checkfirst=True)
    for processes in (1, 4):
        makers = lambda: bare_round(url), lambda: bandit_round(start, url, name)
        rates = [[rounds_a_second(x, processes, seconds) for x in makers] for _ in range(3)]
        bare, ours = np.median(rates, axis=0)
        print(
            f"  {processes} processes: {ours:,.0f} rounds a second, "
            f"{bare / ours:.2f} times the cost of two inserts"
        )


def add_outcomes(bandit, count):
    rng = np.random.default_rng(0)
    bandit.update_many({"arm": rng.integers(10, size=count), "y": rng.random(count) < 0.3})


def start_up(start, url, add, counts, what):
    seconds = []
    for count in counts:
        bandit = start.copy().connect(url, name=(name := uuid.uuid4().hex))
        for size in [count // 10] * 10 + [500]:  # The last are in no snapshot.
            add(bandit, size)

        def first_decision(name=name):
            start.copy().connect(url, name=name).choose()

        seconds.append(min(timeit.repeat(first_decision, number=1, repeat=5)))
    print(
        f"  Connecting: {1e3 * seconds[0]:.0f} ms, and {seconds[1] / seconds[0]:.2f} times that "
        f"for {counts[1]:,} {what}"
    )


def stall(url, rows):
    """With a URL, another bandit on the same database does the update, and this one catches up."""
    with pm.Model(coords={"arm": range(4)}) as model:
        a, b = pm.Normal("a", 0, 1, dims="arm"), pm.Normal("b", 0, 1, dims="arm")
        pm.Bernoulli("y", logit_p=a + b * pm.Data("x", 0.0), dims="arm")
    options = {"context": {"x": 0.0}, "method": "sampling", "progressbar": False, "compile": True}
    bandit, rng = arc.Bandit(model, "arm", outcome="y", **options), np.random.default_rng(0)
    log = {
        "arm": rng.integers(4, size=rows),
        "x": rng.normal(size=rows),
        "y": rng.random(rows) < 0.5,
    }
    learner, name = bandit.copy() if url else bandit, uuid.uuid4().hex
    for each in (bandit, learner) if url else ():
        each.connect(url, name=name)
    bandit.cancel(bandit.choose())
    thread, waits, begun = (
        threading.Thread(target=learner.update_many, args=[log]),
        [],
        time.perf_counter(),
    )
    thread.start()
    while thread.is_alive() or ", 0 pulls" in repr(bandit):
        waits.append(timeit.timeit(lambda: bandit.cancel(bandit.choose()), number=1))
        time.sleep(0.02)
    refit = (time.perf_counter() - begun) / (2 if url else 1)
    print(
        f"  The longest of {len(waits)} decisions during a refit of {refit:.1f} s: "
        f"{max(waits) / refit:.3f} of it"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urls", nargs="*")
    parser.add_argument("--quick", action="store_true")
    args, start = parser.parse_args(), declare()
    print("No database:")
    stall(None, 100 if args.quick else 15_000)
    with tempfile.TemporaryDirectory() as folder:
        for url in args.urls or [f"sqlite:///{folder}/benchmark.db"]:
            print(f"{sa.make_url(url).get_backend_name()}:")
            throughput(start, url, 0.2 if args.quick else 3)
            outcomes, pending = (10**4, 2000) if args.quick else (10**6, 99_000)
            start_up(start, url, add_outcomes, (outcomes // 100, outcomes), "outcomes")
            start_up(start, url, arc.Bandit.choose_many, (1000, pending), "pending")
            stall(url, 100 if args.quick else 15_000)


if __name__ == "__main__":
    main()
