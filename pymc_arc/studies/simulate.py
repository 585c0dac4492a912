"""Play policies against the same simulated truths, and record the reward that each loses."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit
from pymc_arc.beliefs.reward_dynamics import Separate
from pymc_arc.engine.arguments import Availability, RandomSeed
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.observations import as_stack
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import generator, whole_number
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.strategy import Strategy, UsersPolicy, strategy
from pymc_arc.progress import progress
from pymc_arc.records.availability import read_masks
from pymc_arc.studies.arrivals import Arrivals, ContextSource
from pymc_arc.studies.datasets import Variables, dataset_of
from pymc_arc.studies.runs import Played, Schedule, empty_choices, play_alone, play_together
from pymc_arc.studies.workers import DaskClient, quiet_copy, results
from pymc_arc.studies.world import TruthSteps, truths

# These round numbers cut the runs into tasks. Runs that are played together share a generator, so
# to change the last four changes the results of a seeded study.
_TASKS_ALONE = 16  # Runs that are played one at a time make at most this many tasks.
_MOST_TOGETHER = 256  # The most runs that are played together.
_MOST_ELEMENTS = 100_000  # The most numbers in their largest array, so that it stays in the cache.
_CONTEXT_FACTOR = 8  # With contexts, the arms' arrays count as this many times their size.
_EVEN_FROM = 100  # From this many runs, the number of tasks is made even, for workers to share.


class _Player(NamedTuple):
    """One policy, and how its runs are played."""

    policy: Strategy
    learner: Learner  # What is known at the start, with the policy's doubt.
    together: bool  # Whether the runs of a task are played at once, along an axis of runs.
    runs_per_task: int


class _Study(NamedTuple):
    """What every task needs. It is sent to each worker."""

    players: list[_Player]
    schedule: Schedule
    runs: int  # For each policy.
    seed: int


class _Task(NamedTuple):
    """Some runs of one policy. Tasks and their seeds depend on the study, not on the executor."""

    player: int  # The position of the policy.
    first: int  # The number of the first run.
    thetas: list[np.ndarray]  # The runs' truths, each (runs, steps, ...).


def simulate(
    bandit: Bandit,
    policies: Mapping[str, Policy],
    *,
    runs: int,
    horizon: int | None = None,
    truth: Mapping[str, ArrayLike] | None = None,
    contexts: ContextSource = None,
    available: Availability | None = None,
    batch_size: int = 1,
    random_seed: RandomSeed | None = None,
    executor: Executor | DaskClient | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Run each policy from the bandit's present belief. The bandit is not changed.

    Parameters
    ----------
    bandit : Bandit
        Every run starts from what it has learnt. Its own policy is not used.
    policies : dict
        The policies to compare, by name. All meet the same truths.
    runs : int
        How many truths each policy is played against.
    horizon : int, optional
        The number of rounds to play; by default, what is left of the bandit's horizon. Policies
        plan for the bandit's own horizon, so with none they play as if open-ended.
    truth : dict, optional
        Values of the unknowns by name, with runs on the first axis, and rounds on the second if
        they change; or with neither, for all runs. Those not given are drawn from the bandit's
        belief. A Deterministic may be named too, with its value for each arm.
    contexts : DataFrame, dict or callable, optional
        A frame with one row per round is played in order; from any other, rows are drawn at
        random. A dict is one fixed context. A callable takes a Generator and returns a context.
    available : list, dict, array or DataFrame, optional
        As for ``choose``; or a two-dimensional array or a frame of flags, with a row per round.
        Regret is then against the best available arm.
    batch_size : int, default 1
        How many decisions are made before their outcomes come back.
    random_seed : int or numpy.random.Generator, optional
        The seed of the truths, the outcomes and the policies' draws.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. The results do not depend on it.
    progressbar : bool, default True
        Whether to show the progress of the runs.

    Returns
    -------
    xarray.Dataset
        Over (``policy``, ``run``, ``round``): the cumulative ``regret`` in expected reward, and
        ``choice``, the position in the coordinate ``arm`` of the arm played. Over (``policy``,
        ``run``): ``simple_regret``, what each further pull would lose on the arm with the highest
        posterior mean at the end. In a space, ``choice_<input>`` has each input's value, in place
        of ``choice``.

        With guardrails or budgets, regret is against the best that they would allow if the truth
        were known. A round in which no arm may be pulled has a ``choice`` of -1. ``unsafe`` marks
        the pulls for which a guardrail is truly broken, and ``remaining`` is what each run leaves
        of each ``budget``.

    Examples
    --------
    >>> result = arc.simulate(bandit, {"ARC": arc.ARC()}, runs=20, progressbar=False)
    >>> result.regret.shape
    (1, 20, 96)
    """
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError("`policies` must be a dict of one or more policies by name.")
    runs, rng = whole_number(runs, "runs"), generator(random_seed)
    base = quiet_copy(bandit, "simulate")
    left = (base.horizon or 0) - base.history.played
    if horizon is None and left <= 0:
        raise ValueError("Pass `horizon`: the bandit has none, or has reached it.")
    rounds = whole_number(left if horizon is None else horizon, "horizon")
    reality, thetas = truths(base, truth, runs, TruthSteps(rounds, "round"), rng)
    masks = read_masks(base.problem.arms, available, rounds, "rounds")
    source = partial(Arrivals(base.intake.contexts, contexts).by_round, rounds)
    schedule = Schedule(source, masks, whole_number(batch_size, "batch_size"), reality)
    players = [_player(base, strategy(policy), runs, schedule) for policy in policies.values()]
    study = _Study(players, schedule, runs, int(rng.integers(2**63)))
    with threadpool_limits(1):
        played = _play_all(study, thetas, executor, progressbar)
    return _dataset(base.problem, list(policies), played)


def _player(base: Learner, policy: Strategy, runs: int, schedule: Schedule) -> _Player:
    """Return how to play a policy: its runs go together if every step can take an axis of runs."""
    learner = copy(base).admitting(policy)
    problem = base.problem
    together = (
        base.belief.takes_runs
        and base.has_means
        and not isinstance(policy, UsersPolicy)
        and not (problem.space or problem.restrictions)
        and base.history.is_on_table
        and not base.is_between_steps
        and (schedule.batch_size == 1 or not problem.context_width)
    )
    size = _runs_together(base, runs) if together else math.ceil(runs / _TASKS_ALONE)
    return _Player(policy, learner, together, size)


def _runs_together(learner: Learner, runs: int) -> int:
    """Return how many runs to play at once: enough to hide Python's overhead, and few enough that
    their arrays stay in the cache.
    """
    arms = learner.belief.dynamics(learner.state, as_stack(learner.problem.usual_context))
    of_arms = (arms.variance if isinstance(arms, Separate) else arms.loadings).size
    if learner.problem.context_width:
        of_arms *= _CONTEXT_FACTOR
    elements = max(of_arms, *(x.size for x in learner.state))
    tasks = math.ceil(runs / int(np.clip(_MOST_ELEMENTS // elements, 1, _MOST_TOGETHER)))
    if runs >= _EVEN_FROM:
        tasks += tasks % 2
    return math.ceil(runs / tasks)


def _play_all(
    study: _Study,
    thetas: list[np.ndarray],
    executor: Executor | DaskClient | None,
    progressbar: bool,
) -> Played:
    """Play every policy's runs. Each field of the result starts with the axes (policies, runs)."""
    tasks = [
        _Task(k, first, [x[first : first + player.runs_per_task] for x in thetas])
        for k, player in enumerate(study.players)
        for first in range(0, study.runs, player.runs_per_task)
    ]
    problem = study.players[0].learner.problem
    by_run = len(study.players), study.runs
    by_round = *by_run, study.schedule.rounds
    played = Played(
        regret=np.empty(by_round),
        choice=empty_choices(problem, by_round),
        simple_regret=np.empty(by_run),
        unsafe=np.empty(by_round if problem.terms.guardrails else (*by_run, 0), bool),
        remaining=np.empty((*by_run, len(problem.terms.budgets))),
    )
    done = 0
    with progress("Simulating", math.prod(by_run), progressbar) as report:
        for task, result in zip(tasks, results(partial(_play, study), tasks, executor)):
            for field, part in zip(played, result):
                field[task.player, task.first : task.first + len(part)] = part
            done += len(result.choice)
            report(done)
    return played


def _play(study: _Study, task: _Task) -> Played:
    """Play a task's runs. What the whole study will call often enough is compiled at the start."""
    policy, learner, together, size = study.players[task.player]
    schedule = study.schedule
    if together:
        with foreseeing(schedule.rounds * math.ceil(study.runs / size)):
            return play_together(learner, policy, schedule, task.thetas, [study.seed, task.first])
    with foreseeing(schedule.rounds * study.runs):
        each = [
            play_alone(learner, policy, schedule, [x[i] for x in task.thetas], [study.seed, run])
            for i, run in enumerate(range(task.first, min(task.first + size, study.runs)))
        ]
    return Played(*map(np.array, zip(*each)))


def _dataset(problem: Problem, names: list[str], played: Played) -> xr.Dataset:
    """Return the results in the form that ``simulate`` describes. The regret is summed in place."""
    _, runs, rounds = played.regret.shape
    dims = ("policy", "run", "round")
    coords = {"policy": names, "run": np.arange(runs), "round": np.arange(1, rounds + 1)}
    variables: Variables = {"regret": (dims, np.cumsum(played.regret, axis=2, out=played.regret))}
    if problem.space:
        variables |= _choices_by_input(problem, dims, played.choice)
    else:
        variables["choice"] = dims, played.choice
        coords["arm"] = problem.arms.index("arm").to_numpy()
    if problem.terms.guardrails:
        variables["unsafe"] = dims, played.unsafe
    if problem.terms.budgets:
        variables["remaining"] = ("policy", "run", "budget"), played.remaining
        coords["budget"] = [name for name, _ in problem.terms.budgets]
    variables["simple_regret"] = ("policy", "run"), played.simple_regret
    return dataset_of(variables, coords)


def _choices_by_input(problem: Problem, dims: tuple[str, ...], rows: np.ndarray) -> Variables:
    """Split the rows played in a space into a variable ``choice_<input>`` for each input."""
    variables: Variables = {}
    by_input = problem.split_inputs(rows.reshape(-1, rows.shape[-1]))
    for item, values in zip(problem.layout.columns, by_input):
        levels = item.field.levels
        if levels and levels.shown:  # A round with no pull has no level.
            no_pull = np.isnan(values)
            values = levels.decode(np.where(no_pull, 0, values))
            if no_pull.any():
                values = np.where(no_pull, np.array(None), values)
        input_dims = [f"{item.name}_dim_{i}" for i in range(len(item.shape))]
        shaped = values.reshape(*rows.shape[:-1], *item.shape)
        variables[f"choice_{item.name}"] = (*dims, *input_dims), shaped
    return variables
