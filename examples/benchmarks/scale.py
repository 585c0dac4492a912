"""Measure how costs grow: python examples/benchmarks/scale.py [measurement ...]

Every figure is a ratio of two timings made in turn in this run, or a peak of memory.
"""

import argparse
import multiprocessing
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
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
    refit = refit_seconds(bandit)
    print(
        f"{bandit.method} route: {1000 * ours:.1f} ms a round, "
        f"1/{refit / ours:.0f} of a {refit:.1f} s refit"
    )


def refit_seconds(bandit):
    """One pm.sample on the history, with its compilation cached."""
    model, options = bandit.to_model(), {"cores": 1, "progressbar": False, "quiet": True}
    pm.sample(2, tune=2, chains=1, model=model, compute_convergence_checks=False, **options)
    return seconds(lambda: pm.sample(model=model, **options), 1)


def large_batch():
    with pm.Model(coords={"arm": range(4)}) as model:
        pm.StudentT("y", nu=4, mu=pm.Normal("a", dims="arm"), sigma=1, dims="arm")
    start, rng = arc.Bandit(model, "arm", outcome="y", progressbar=False), np.random.default_rng(0)
    times = []
    for count in (90_000, 9_000):
        bandit, rows = start.copy(0), {"arm": rng.integers(4, size=count)}
        rows["y"] = rng.standard_t(4, count)
        times.append(seconds(partial(bandit.update_many, rows), 1))
    print(
        f"9,000 rows by sampling: {times[1]:.1f} s, {times[1] / refit_seconds(bandit):.2f} of a "
        f"refit; 90,000 take {times[0] / times[1]:.1f} times as long"
    )


def report():
    rng, times = np.random.default_rng(0), []
    with pm.Model(coords={"arm": range(4)}) as model:
        a, b = pm.Normal("a", dims="arm"), pm.Normal("b", dims="arm")
        pm.Bernoulli("y", logit_p=a + b * pm.Data("x", 0.0), dims="arm")
    for count in (100_000, 10_000):
        bandit = arc.Bandit(model, "arm", outcome="y", context={"x": 0.0}, progressbar=False)
        rows = {"arm": rng.integers(4, size=count), "x": rng.normal(size=count)}
        bandit.update_many(rows | {"y": rng.random(count) < 0.3})
        times.append(seconds(bandit.summary, 1))
    print(
        f"summary() on 100,000 contextual rows: {times[0]:.2f} s, {times[0] / times[1]:.1f} times "
        f"10,000's, and {times[0] / refit_seconds(bandit):.2f} of a refit on those 10,000"
    )


def gaussian_process():
    rng, x = np.random.default_rng(0), np.linspace(-10, 10, 11)
    rates = np.exp(3 + 1.5 * np.cos(x / 3 + 3))
    with pm.Model(coords={"x": range(11)}) as model:
        kernel = pm.math.exp(-0.5 * ((x[:, None] - x) / pm.Gamma("length", 25, 4)) ** 2)
        cov = pm.HalfNormal("height", 2) ** 2 * kernel + 1e-10 * np.eye(11)
        f = pt.linalg.cholesky(cov) @ pm.Normal("z", dims="x")
        pm.Poisson("k", pm.math.exp(f), observed=rng.poisson(rates), dims="x")
    bandit = arc.Bandit(model, "x", random_seed=1, progressbar=False, sampler_options={"chains": 2})
    one_round = partial(play, bandit, 1, lambda arm: rng.poisson(rates[arm]))
    slowest = max(seconds(one_round, 1) for _ in range(30))
    share = slowest / refit_seconds(bandit)
    print(f"Poisson GP: slowest round {slowest:.0f} s, {share:.2f} of a refit")


def limits():
    places = np.random.default_rng(0).random((1728, 5))

    def process():
        gp = pm.gp.Latent(cov_func=pm.gp.cov.Matern52(5, 0.5))
        pm.Normal("y", gp.prior("f", places, dims="arm"), 0.3, dims="arm")

    def shared():
        pm.Normal("y", pm.Normal("base") + pm.Normal("own", dims="arm"), 1, dims="arm")

    def drawn():
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")

    for declare, count in [(process, 1728), (shared, 4999), (drawn, 2000)]:
        with pm.Model(coords={"arm": range(count)}) as model:
            declare()
        method = "sampling" if declare is drawn else "auto"
        bandit = arc.Bandit(model, "arm", outcome="y", method=method, progressbar=False)
        taken = seconds(partial(play, bandit, 1, lambda arm: 1), 2)
        print(f"{count:,} arms, {declare.__name__}: {taken:.1f} s a round")


def history():
    rng, times = np.random.default_rng(0), []
    for count in (100_000, 1_000_000):
        bandit = independent(50)
        bandit.update_many({"arm": rng.integers(50, size=count), "y": rng.normal(size=count)})
        times.append(seconds(partial(play, bandit, 2000, lambda _: rng.normal())))
    print(f"A round after a million pulls: {times[1] / times[0]:.2f} times one after 100,000")


MEASUREMENTS = {
    x.__name__: x
    for x in (simulation, workers, arms, features, batch, history, sampling, large_batch, report,
              gaussian_process, limits)
}  # fmt: skip

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(MEASUREMENTS)}")
    warnings.simplefilter("ignore")
    print(f"PyMC {pm.__version__}")
    with threadpool_limits(1):
        for name in parser.parse_args().names or MEASUREMENTS:
            MEASUREMENTS[name]()
