"""Time our interpreter against PyTensor's Python linker: python examples/benchmarks/interpreter.py

The graph is the log-likelihood of a logistic regression of 50 rows and its gradient, at one draw of
the weights and at 2,000. PyTensor runs it as written, and after each of its sets of rewrites.
"""

import time
import timeit
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from pymc_arc.graphs.backends import uncompiled
from pymc_arc.graphs.interpreter import Interpreter

REWRITES = {"No rewrites": None, "fast_compile": "fast_compile", "fast_run": "fast_run"}


def seconds(work):
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=5))


def times(make, draws):
    """The seconds that it takes to make a function, and to call it on each set of draws."""
    function = make()
    return np.array([seconds(make), *(seconds(partial(function, x)) for x in draws)])


def main():
    rng = np.random.default_rng(0)
    features, clicks = rng.normal(size=(5, 50)), rng.integers(2, size=50)
    weights = pt.matrix("weights")
    logp = pm.logp(pm.Bernoulli.dist(logit_p=weights @ features), clicks).sum(axis=1)
    graph = [weights], [logp, pt.grad(logp.sum(), weights)]
    draws = [rng.normal(size=(count, 5)) for count in (1, 2000)]
    ours = times(partial(Interpreter, *graph), draws)
    print(f"PyMC {pm.__version__}. Ours take {np.round(1000 * ours, 2)} ms. PyTensor's over ours:")
    print("| Rewrites | To set up | A call on one draw | On 2,000 draws |\n|---|---|---|---|")
    for name, rewrites in REWRITES.items():
        with uncompiled():
            theirs = times(partial(pytensor.function, *graph, mode=Mode("py", rewrites)), draws)
        print(f"| {name} | {' | '.join(f'{x:.1f}' for x in theirs / ours)} |")


if __name__ == "__main__":
    main()
