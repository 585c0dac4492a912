"""Plan an experiment: play it many times, a batch at a time, with its own rule for stopping."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit, attach
from pymc_arc.engine.live import Live
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import flag, generator, whole_number
from pymc_arc.policies.strategy import strategy
from pymc_arc.progress import progress
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.batches import Recorder
from pymc_arc.studies.trial import Design, Tally, Trial
from pymc_arc.studies.workers import quiet_copy, results
from pymc_arc.studies.world import Clock, truths

_BLOCKS = 50  # The runs are handed out, and their progress is shown, in so many parts.
_DECISIONS = 240  # About so many stand for the pulls of a large batch.
_OWN_NAMES = ("batches", "recommended", "regret", "simple_regret", "pulls", "run", "arm")


class _Block(NamedTuple):
    runs: range
    thetas: list[np.ndarray]


def simulate_design(
    bandit: Bandit,
    *,
    batch_size: int,
    batches: int,
    runs: int = 1000,
    stop: Callable[[Bandit], bool] | None = None,
    available: Callable[[Bandit], Any] | None = None,
    cohorts: bool = False,
    truth: Mapping[str, Any] | None = None,
    contexts: Any = None,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Play the bandit's own policy in batches, to see how long a test takes and how it ends.

    Each batch is split by ``allocation``, and learnt before the next. A run ends early when
    ``stop`` says so, or when no arm may be pulled. The bandit is not changed.

    Parameters
    ----------
    bandit : Bandit
    batch_size : int
        The pulls in a batch, such as a day's visitors or a cohort's patients.
    batches : int
        The most that a run may have.
    runs : int
    stop : callable, optional
        It is given the run's bandit before each batch, and returns whether to end the run.
    available : callable, optional
        The same, and returns the arms for that batch, as ``choose`` takes them. Its last answer
        also limits the recommendation. With no arm, the run ends and recommends none.
    cohorts : bool
        Give all of each batch to the arm that has the largest share.
    truth : dict, optional
        As for ``simulate``. One that changes has batches on its second axis.
    contexts : DataFrame, dict or callable, optional
        A frame from whose rows each pull's context is drawn, one fixed context, or a function of
        a Generator. The arm that is recommended is the one for that whole population.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. The results do not depend on it.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        By ``run``: the ``batches`` played; the label that is ``recommended``, or None; the
        ``regret`` of all the pulls; and ``simple_regret``, what each further pull would lose on
        that arm. By ``run`` and ``arm``: ``pulls``, and each outcome's sum under its own name. A
        space has no ``arm``, so there those are by run.

    Examples
    --------
    >>> def is_settled(run):
    ...     return run.recommend().expected_loss < 0.001
    >>> plan = arc.simulate_design(
    ...     bandit, batch_size=20, batches=4, runs=5, stop=is_settled, progressbar=False
    ... )
    >>> plan["pulls"].shape
    (5, 3)
    """
    batch_size, batches = whole_number(batch_size, "batch_size"), whole_number(batches, "batches")
    runs, rng = whole_number(runs, "runs"), generator(random_seed)
    _require_functions(stop=stop, available=available)
    base = quiet_copy(bandit, "simulate_design")
    _require_free_names(base.problem)
    reality, thetas = truths(base, truth, runs, Clock(batches, "batch", batch_size), rng)
    start = attach(bandit, live := Live(base, strategy(bandit.policy), rng))
    design = Design(
        bandit=start,
        learner=base,
        policy=live.policy,
        batch_size=batch_size,
        batches=batches,
        stop=stop,
        available=available,
        cohorts=flag(cohorts, "cohorts"),
        reality=reality,
        arrivals=Arrivals(base.intake.contexts, contexts),
        recorder=Recorder(base.intake.reader),
    )
    play, size = partial(_play, design, runs, int(rng.integers(2**63))), -(-runs // _BLOCKS)
    blocks = [
        _Block(range(runs)[i : i + size], [x[i : i + size] for x in thetas])
        for i in range(0, runs, size)
    ]
    tallies: list[Tally] = []
    with threadpool_limits(1), progress("Simulating", runs, progressbar) as report:
        for block in results(play, blocks, executor):
            tallies += block
            report(len(tallies))
    return _dataset(base.problem, tallies).assign_attrs(batch_size=batch_size, batches=batches)


def _require_functions(**given: Any) -> None:
    for name in (name for name, x in given.items() if x is not None and not callable(x)):
        raise ValueError(f"`{name}` must be a function of the run's bandit, as in `lambda b: ...`.")


def _require_free_names(problem: Problem) -> None:
    for name in (x.name for x in problem.outcomes if x.name in _OWN_NAMES):
        raise ValueError(
            f"The result has a {name!r} of its own, so give that outcome another name."
        )


def _play(design: Design, runs: int, seed: int, block: _Block) -> list[Tally]:
    with foreseeing(runs * design.batches * min(design.batch_size, _DECISIONS) / 10):
        each = enumerate(block.runs)
        return [
            Trial(design, [x[k] for x in block.thetas], [seed, run]).played() for k, run in each
        ]


def _dataset(problem: Problem, tallies: list[Tally]) -> xr.Dataset:
    batches, labels, regret, simple_regret, pulls, sums = zip(*tallies)
    found: dict[str, Any] = {
        "batches": ("run", np.array(batches)),
        "recommended": ("run", np.fromiter(labels, object)),
        "regret": ("run", np.array(regret)),
        "simple_regret": ("run", np.array(simple_regret)),
        "pulls": (("run", "arm"), np.array(pulls)),
    }
    for outcome, values in zip(problem.outcomes, zip(*sums)):
        own = [f"{outcome.name}_dim_{i}" for i in range(len(outcome.whole.shape))]
        found[outcome.name] = ("run", "arm", *own), np.array(values)
    result = xr.Dataset(found, {"run": np.arange(len(tallies))})
    if problem.space:
        return result.squeeze("arm")
    return result.assign_coords(arm=problem.arms.index("arm").to_numpy())
