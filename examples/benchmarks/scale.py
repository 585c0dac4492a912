"""Measure how costs grow: python examples/benchmarks/scale.py [measurement ...]

Every figure is a ratio of two timings made in turn in this run, or a peak of memory.
"""

import argparse
import multiprocessing
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_arc as arc


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        work()
        times.append(time.perf_counter() - begun)
    return min(times)


def independent(count, sd=1.0, noise=1.0, horizon=None):
    with pm.Model(coords={"arm": range(count)}) as model:
        pm.Normal("y", pm.Normal("mu", 0, sd, dims="arm"), noise, dims="arm")
    return arc.Bandit(model, "arm", outcome="y", horizon=horizon, random_seed=0, compile=True)


def play(bandit, rounds, outcome):
    for _ in range(rounds):
        decision = bandit.choose()
        bandit.update(decision, outcome(decision.arm))


@numba.njit
def by_hand(truth, rounds):
    """The rule with no doubt on the paper's classical bandit, with ties going to the first arm."""
    runs, count = truth.shape
    regret, c = np.empty((runs, rounds)), 0.54 * 50**-0.1
    w, q = np.empty(count), np.empty(count)
    for run in range(runs):
        m, d, lost, best = np.zeros(count), np.full(count, 1000.0), 0.0, truth[run].max()
        for t in range(rounds):
            leader, total, sum_w, sum_q = m.argmax(), 1.0, 0.0, 0.0
            for j in range(count):
                if j != leader:
                    sd = np.sqrt(d[j] + d[leader])
                    e = np.exp((m[j] - m[leader]) / (c * sd))
                    w[j], q[j] = e / sd, e / np.sqrt(sd)
                    total, sum_w, sum_q = total + e, sum_w + w[j], sum_q + q[j]
            w[leader], q[leader], top, arm = sum_w, sum_q, -np.inf, 0
            for j in range(count):
                score = m[j] + (rounds - t - 1) / 2 * (w[j] - q[j] ** 2 / total) * d[j] ** 2 / (
                    d[j] + 5
                )
                if score > top:
                    top, arm = score, j
            y = truth[run, arm] + np.sqrt(5) * np.random.standard_normal()
            m[arm] += (y - m[arm]) * d[arm] / (d[arm] + 5)
            d[arm] *= 5 / (d[arm] + 5)
            lost += best - truth[run, arm]
            regret[run, t] = lost
    return regret


def study(bandit, truth, **options):
    return arc.simulate(
        bandit, {"ARC": arc.ARC(doubt=0)}, runs=len(truth), truth={"mu": truth}, random_seed=0,
        progressbar=False, **options,
    )  # fmt: skip


def simulation():
    bandit = independent(50, 1000**0.5, 5**0.5, 2000)
    truth = np.random.default_rng(0).normal(1, 1, (1000, 50))
    regrets = (
        study(bandit, truth).regret[0, :, -1].mean().item(),
        by_hand(truth, 2000)[:, -1].mean(),
    )
    ours, hand = seconds(lambda: study(bandit, truth)), seconds(lambda: by_hand(truth, 2000))
    print(f"simulate: {ours:.2f} s, {ours / hand:.2f} times a Numba loop's {hand:.2f} s", end="")
    print(f" (regrets {regrets[0]:.0f} and {regrets[1]:.0f})")


def workers():
    bandit = independent(50, 1000**0.5, 5**0.5, 2000)
    truth = np.random.default_rng(0).normal(1, 1, (5000, 50))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for executor in (None, pool):
            study(bandit, truth, horizon=100, executor=executor)
        one, two = (seconds(lambda x=x: study(bandit, truth, executor=x), 2) for x in (None, pool))
    print(f"two workers: {one / two:.2f} times as fast as one ({one:.1f} s)")


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def arms():
    rng, times = np.random.default_rng(0), []
    for count in (10_000, 100_000):
        bandit = independent(count)
        times.append(seconds(lambda b=bandit: play(b, 100, lambda _: rng.normal())) / 100)
    peak = peak_megabytes(lambda: play(independent(100_000), 10, lambda _: rng.normal()))
    print(
        f"100,000 arms: {1000 * times[1]:.2f} ms a round, "
        f"{times[1] / times[0]:.1f} times 10,000's; peak {peak:.0f} MB"
    )


def features():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(10_000, 100))
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", table[:1]) @ pm.Normal("b", shape=100), 1)

    def work(rows):
        play(arc.Bandit(model, {"x": rows}, outcome="y", compile=True), 10, lambda _: rng.normal())

    work(table[:200])  # The compiler's own memory is not counted.
    peak = peak_megabytes(lambda: work(table))
    print(f"10,000 arms with 100 features: peak {peak:.0f} MB (one K by K matrix is 800 MB)")


def batch():
    rng, bandit = np.random.default_rng(0), independent(50)
    frame = pd.DataFrame({"arm": rng.integers(50, size=10**6), "y": rng.normal(size=10**6)})
    ours, theirs = (
        seconds(lambda: bandit.copy().update_many(frame), 7),
        seconds(lambda: frame.groupby("arm").sum(), 7),
    )
    print(
        f"update_many of a million rows: {1000 * ours:.0f} ms, "
        f"{ours / theirs:.1f} times a group-by sum"
    )


def sampling():
    rng = np.random.default_rng(0)
    with pm.Model(coords={"arm": range(10)}) as model:
        effect = pm.HalfNormal("scale") * pm.Normal("z", dims="arm")
        pm.Normal("y", pm.Normal("base") + effect, pm.HalfNormal("noise", 2), dims="arm")
    bandit, truth = (
        arc.Bandit(model, "arm", outcome="y", horizon=1000, progressbar=False),
        rng.normal(size=10),
    )
    bandit.scores()
    ours = seconds(lambda: play(bandit, 1000, lambda arm: rng.normal(truth[arm])), 1) / 1000
    refit = seconds(
        lambda: pm.sample(model=bandit.to_model(), cores=1, progressbar=False, quiet=True), 2
    )
    print(
        f"{bandit.method} route: {1000 * ours:.1f} ms a round, "
        f"1/{refit / ours:.0f} of a {refit:.1f} s refit"
    )


MEASUREMENTS = {x.__name__: x for x in (simulation, workers, arms, features, batch, sampling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(MEASUREMENTS)}")
    warnings.simplefilter("ignore")
    print(f"PyMC {pm.__version__}")
    with threadpool_limits(1):
        for name in parser.parse_args().names or MEASUREMENTS:
            MEASUREMENTS[name]()
