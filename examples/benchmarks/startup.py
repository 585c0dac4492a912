"""Time the first decision against pm.sample: python examples/benchmarks/startup.py

Each timing is a new process, which begins after the imports. "Cold" has empty compile caches,
and "warm" has those that the cold run left.
"""

import os
import subprocess
import sys
import tempfile
import time

import pymc as pm

import pymc_arc as arc

WAYS = {"decide": "First decision", "compile": "With compile=True", "sample": "pm.sample"}


def measure(what):
    with pm.Model(coords={"headline": ["A", "B", "C"]}) as model:
        p = pm.Beta("p", 1, 50, dims="headline")
        pm.Bernoulli("click", p, dims="headline", observed=[0, 1, 0] if what == "sample" else None)
    begun = time.perf_counter()
    if what == "sample":
        pm.sample(model=model, progressbar=False, random_seed=0)
    else:
        arc.Bandit(
            model, arms="headline", outcome="click", compile=what == "compile" or "auto"
        ).choose()
    print(time.perf_counter() - begun)


def in_new_process(what, cache):
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, __file__, what]
    done = subprocess.run(
        command, env=os.environ | caches, capture_output=True, text=True, check=True
    )
    return float(done.stdout.split()[-1])


def main():
    print(f"PyMC {pm.__version__}")
    for what, name in WAYS.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_new_process(what, cache) for _ in range(2))
        print(f"{name}: cold {cold:.2f} s, warm {warm:.2f} s")


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
