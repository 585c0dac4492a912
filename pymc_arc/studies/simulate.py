"""Play policies against the same simulated truths, and record the reward that each loses."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit
from pymc_arc.beliefs.reward_dynamics import Separate
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.observations import alone
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import generator, whole_number
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.strategy import Strategy, UsersPolicy, strategy
from pymc_arc.progress import progress
from pymc_arc.records.availability import read_masks
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.runs import Played, Schedule, no_actions, play_alone, play_together
from pymc_arc.studies.workers import quiet_copy, results
from pymc_arc.studies.world import Clock, truths


class _Player(NamedTuple):
    policy: Strategy
    learner: Learner  # With that policy's doubt.
    batched: bool
    size: int  # Of a block of runs.


class _Study(NamedTuple):
    players: list[_Player]
    schedule: Schedule
    runs: int
    seed: int


class _Task(NamedTuple):
    """A block of runs. Blocks and their seeds depend on the study alone, not on the executor."""

    policy: int
    first: int
    thetas: list[np.ndarray]


def simulate(
    bandit: Bandit,
    policies: Mapping[str, Policy],
    *,
    runs: int,
    horizon: int | None = None,
    truth: Mapping[str, Any] | None = None,
    contexts: Any = None,
    available: Any = None,
    batch_size: int = 1,
    random_seed: int | np.random.Generator | None = None,
    executor: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Run each policy from the bandit's present belief. The bandit is not changed.

    Parameters
    ----------
    bandit : Bandit
    policies : dict
        Policies by name.
    runs : int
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
    available : optional
        As for ``choose``; or a two-dimensional array or a frame of flags, with a row per round.
        Regret is then against the best available arm.
    batch_size : int
        How many decisions are made before their outcomes come back.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. The results do not depend on it.
    progressbar : bool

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
    reality, thetas = truths(base, truth, runs, Clock(rounds, "round"), rng)
    masks = read_masks(base.problem.arms, available, rounds, "rounds")
    source = partial(Arrivals(base.intake.contexts, contexts).by_round, rounds)
    schedule = Schedule(source, masks, whole_number(batch_size, "batch_size"), reality)
    players = [_player(base, strategy(policy), runs, schedule) for policy in policies.values()]
    study = _Study(players, schedule, runs, int(rng.integers(2**63)))
    with threadpool_limits(1):
        played = _collected(study, thetas, executor, progressbar)
    dims = ("policy", "run", "round")
    coords = {"policy": list(policies), "run": np.arange(runs), "round": np.arange(1, rounds + 1)}
    found = {"regret": (dims, np.cumsum(played.lost, axis=2, out=played.lost))}
    if base.problem.space:
        found |= _by_input(base.problem, dims, played.arm)
    else:
        found["choice"], coords["arm"] = (
            (dims, played.arm),
            base.problem.arms.index("arm").to_numpy(),
        )
    if base.problem.terms.guardrails:
        found["unsafe"] = dims, played.unsafe
    if budgets := base.problem.terms.budgets:
        found["remaining"] = ((*dims[:2], "budget"), played.left)
        coords["budget"] = [*dict(budgets)]
    return xr.Dataset({**found, "simple_regret": (dims[:2], played.named)}, coords)


def _by_input(problem: Problem, dims: tuple[str, ...], rows: np.ndarray) -> dict[str, Any]:
    found, each = {}, problem.split_inputs(rows.reshape(-1, rows.shape[-1]))
    for item, values in zip(problem.layout.columns, each):
        own = [f"{item.name}_dim_{i}" for i in range(len(item.shape))]
        levels = item.field.levels
        if levels and levels.shown:  # A round with no pull has no level.
            is_none = np.isnan(values)
            values = levels.decode(np.where(is_none, 0, values))
            values = np.where(is_none, np.array(None), values) if is_none.any() else values
        found[f"choice_{item.name}"] = (*dims, *own), values.reshape(*rows.shape[:-1], *item.shape)
    return found


def _player(base: Learner, policy: Strategy, runs: int, schedule: Schedule) -> _Player:
    """Runs are played together if the belief's steps and the policy can be vectorised."""
    learner = copy(base).admitting(policy)
    batched = base.belief.takes_runs and base.has_means and not isinstance(policy, UsersPolicy)
    batched &= not (base.problem.space or base.problem.restrictions)
    batched &= base.history.is_on_table and not base.is_between_steps
    batched &= schedule.batch_size == 1 or not base.problem.context_width
    return _Player(policy, learner, batched, _block_size(base, runs) if batched else -(-runs // 16))


def _collected(study: _Study, thetas: list[np.ndarray], executor: Any, progressbar: bool) -> Played:
    """Every policy's runs, with policies on the first axis."""
    tasks = [
        _Task(policy, first, [x[first : first + player.size] for x in thetas])
        for policy, player in enumerate(study.players)
        for first in range(0, study.runs, player.size)
    ]
    shape, done = (len(study.players), study.runs, study.schedule.rounds), 0
    problem = study.players[0].learner.problem
    unsafe = np.empty(shape if problem.terms.guardrails else (*shape[:2], 0), bool)
    left = np.empty((*shape[:2], len(problem.terms.budgets)))
    whole = Played(np.empty(shape), no_actions(problem, shape), np.empty(shape[:2]), unsafe, left)
    with progress("Simulating", shape[0] * shape[1], progressbar) as report:
        for task, block in zip(tasks, results(partial(_play, study), tasks, executor)):
            for field, part in zip(whole, block):
                field[task.policy, task.first : task.first + len(part)] = part
            report(done := done + len(block.arm))
    return whole


def _block_size(learner: Learner, runs: int) -> int:
    """Enough runs to hide Python's overhead, and few enough that they stay in the cache."""
    arms = learner.belief.dynamics(learner.state, alone(learner.problem.usual_context))
    spread = arms.variance if isinstance(arms, Separate) else arms.loadings
    elements = max(
        spread.size * (8 if learner.problem.context_width else 1), *(x.size for x in learner.state)
    )
    blocks = -(-runs // int(np.clip(100_000 // elements, 1, 256)))
    return -(-runs // (blocks + (blocks % 2 and runs >= 100)))


def _play(study: _Study, task: _Task) -> Played:
    player, schedule = study.players[task.policy], study.schedule
    given = player.learner, player.policy, schedule
    if player.batched:
        with foreseeing(schedule.rounds * -(-study.runs // player.size)):
            return play_together(*given, task.thetas, [study.seed, task.first])
    with foreseeing(schedule.rounds * study.runs):
        runs = enumerate(range(task.first, min(task.first + player.size, study.runs)))
        each = [
            play_alone(*given, [x[i] for x in task.thetas], [study.seed, run]) for i, run in runs
        ]
    return Played(*map(np.array, zip(*each)))
