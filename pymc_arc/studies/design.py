"""Plan an experiment: play it many times, a batch at a time, with its own rule for stopping."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit, attach
from pymc_arc.engine.arguments import Availability, RandomSeed
from pymc_arc.engine.live import Live
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import flag, generator, whole_number
from pymc_arc.policies.strategy import FEWEST_STEPS, strategy
from pymc_arc.progress import progress
from pymc_arc.studies.arrivals import Arrivals, ContextSource
from pymc_arc.studies.batches import Recorder
from pymc_arc.studies.datasets import Variables, dataset_of
from pymc_arc.studies.trial import ExperimentPlan, Trial, TrialResult
from pymc_arc.studies.workers import DaskClient, quiet_copy, results
from pymc_arc.studies.world import TruthSteps, truths

_TASKS = 50  # The runs are handed out, and their progress is shown, in at most this many parts.
# Only one in this many of the most decisions that a plan could take is counted on, in judging
# whether to compile at the start. It is a round number: a run may stop early.
_OVERESTIMATE = 10
_RESULT_NAMES = ("batches", "recommended", "regret", "simple_regret", "pulls", "run", "arm")


class _Task(NamedTuple):
    """Some runs that are played one after another, by one worker."""

    runs: range  # Their numbers.
    thetas: list[np.ndarray]  # Their truths, each (runs, steps, ...).


def simulate_design(
    bandit: Bandit,
    *,
    batch_size: int,
    batches: int,
    runs: int = 1000,
    stop: Callable[[Bandit], bool] | None = None,
    available: Callable[[Bandit], Availability | None] | None = None,
    cohorts: bool = False,
    truth: Mapping[str, ArrayLike] | None = None,
    contexts: ContextSource = None,
    executor: Executor | DaskClient | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Play the bandit's own policy in batches, to see how long a test takes and how it ends.

    Each batch is split by ``allocation``, and learnt before the next. A run ends early when
    ``stop`` says so, or when no arm may be pulled. The bandit is not changed.

    Parameters
    ----------
    bandit : Bandit
        Every run starts from what it has learnt, and plays its policy.
    batch_size : int
        The pulls in a batch, such as a day's visitors or a cohort's patients.
    batches : int
        The most batches that a run may have.
    runs : int, default 1000
        How many times the experiment is played.
    stop : callable, optional
        It is given the run's bandit before each batch, and returns whether to end the run.
    available : callable, optional
        It is given the run's bandit before each batch, and returns the arms for that batch, as
        ``choose`` takes them. Its last answer also limits the recommendation. With no arm, the run
        ends and recommends none.
    cohorts : bool, default False
        Give all of each batch to the arm that has the largest share.
    truth : dict, optional
        Values of the unknowns, as for ``simulate``. One that changes has batches on its second
        axis.
    contexts : DataFrame, dict or callable, optional
        A frame from whose rows each pull's context is drawn, one fixed context, or a function of
        a Generator. The arm that is recommended is the one for that whole population.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. The results do not depend on it.
    random_seed : int or numpy.random.Generator, optional
        The seed of the truths, the outcomes and the policy's draws.
    progressbar : bool, default True
        Whether to show the progress of the runs.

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
    reality, thetas = truths(base, truth, runs, TruthSteps(batches, "batch", batch_size), rng)
    live = Live(base, strategy(bandit.policy), rng)
    plan = ExperimentPlan(
        bandit=attach(bandit, live),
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
    play = partial(_play, plan, runs, int(rng.integers(2**63)))
    size = math.ceil(runs / _TASKS)
    tasks = [
        _Task(range(runs)[i : i + size], [x[i : i + size] for x in thetas])
        for i in range(0, runs, size)
    ]
    trials: list[TrialResult] = []
    with threadpool_limits(1), progress("Simulating", runs, progressbar) as report:
        for finished in results(play, tasks, executor):
            trials += finished
            report(len(trials))
    return _dataset(base.problem, trials).assign_attrs(batch_size=batch_size, batches=batches)


def _require_functions(**given: object) -> None:
    for name, value in given.items():
        if value is not None and not callable(value):
            raise ValueError(
                f"`{name}` must be a function of the run's bandit, as in `lambda b: ...`."
            )


def _require_free_names(problem: Problem) -> None:
    """Refuse an outcome whose name the result needs for something else."""
    for outcome in problem.outcomes:
        if outcome.name in _RESULT_NAMES:
            raise ValueError(
                f"The result has a {outcome.name!r} of its own, so give that outcome another name."
            )


def _play(plan: ExperimentPlan, runs: int, seed: int, task: _Task) -> list[TrialResult]:
    """Play a task's runs. ``runs`` is the number in the whole study."""
    decisions = runs * plan.batches * min(plan.batch_size, FEWEST_STEPS)
    with foreseeing(decisions / _OVERESTIMATE):
        return [
            Trial(plan, [x[k] for x in task.thetas], [seed, run]).play()
            for k, run in enumerate(task.runs)
        ]


def _dataset(problem: Problem, trials: list[TrialResult]) -> xr.Dataset:
    """Return the trials' results in the form that ``simulate_design`` describes."""
    batches, labels, regret, simple_regret, pulls, sums = zip(*trials)
    variables: Variables = {
        "batches": (("run",), np.array(batches)),
        "recommended": (("run",), np.fromiter(labels, object)),
        "regret": (("run",), np.array(regret)),
        "simple_regret": (("run",), np.array(simple_regret)),
        "pulls": (("run", "arm"), np.array(pulls)),
    }
    for outcome, values in zip(problem.outcomes, zip(*sums)):
        outcome_dims = [f"{outcome.name}_dim_{i}" for i in range(len(outcome.whole.shape))]
        variables[outcome.name] = ("run", "arm", *outcome_dims), np.array(values)
    result = dataset_of(variables, {"run": np.arange(len(trials))})
    if problem.space:
        return result.squeeze("arm")
    return result.assign_coords(arm=problem.arms.index("arm").to_numpy())
