"""Play policies against the same simulated truths, and record the reward that each loses."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit, check_policy
from pymc_arc.model.problem import Context
from pymc_arc.model.values import generator, whole_number
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.situation import Situation
from pymc_arc.progress import progress
from pymc_arc.records.history import Pulls
from pymc_arc.records.pending import Ledger
from pymc_arc.studies.world import context_source, truths

_AHEAD = 128  # Rounds of outcomes drawn at once, for runs played one at a time.


class _Study(NamedTuple):
    bandit: Bandit
    policies: list[Policy]
    contexts: Callable[[np.random.Generator], list[Context]]
    rounds: int
    seed: int
    batched: bool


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
        they change. Those not given are drawn from the bandit's belief.
    contexts : DataFrame, dict or callable, optional
        A frame with one row per round is played in order; from any other, rows are drawn at
        random. A dict is one fixed context. A callable takes a Generator and returns a context.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. The results do not depend on it.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over (``policy``, ``run``, ``round``): the cumulative ``regret`` in expected reward, and
        ``choice``, the position in the coordinate ``arm`` of the arm played.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError("`policies` must be a dict of one or more policies by name.")
    runs, rng, base = whole_number(runs, "runs"), generator(random_seed), _quiet_copy(bandit)
    if horizon is None and (base.horizon or 0) <= len(base._history):
        raise ValueError("Pass `horizon`: the bandit has none, or has reached it.")
    rounds = whole_number(
        (base.horizon or 0) - len(base._history) if horizon is None else horizon, "horizon"
    )
    thetas, belief = truths(base, truth, runs, rounds, rng), base._setting.belief
    batched = (
        belief.batches and base._setting.drift is None and all(x.shape[1] == 1 for x in thetas)
    )
    rules = [check_policy(policy) for policy in policies.values()]
    study = _Study(
        base,
        rules,
        context_source(base, contexts, rounds),
        rounds,
        int(rng.integers(2**63)),
        batched,
    )
    size = _block_size(base, runs) if batched else -(-runs // 16)
    tasks = [
        _Task(policy, first, [x[first : first + size] for x in thetas])
        for policy in range(len(rules))
        for first in range(0, runs, size)
    ]
    shape = (len(rules), runs, rounds)
    regret, choice, done = np.empty(shape), np.empty(shape, np.int32), 0
    with progress("Simulating", len(rules) * runs, progressbar) as report, threadpool_limits(1):
        for task, (lost, arms) in zip(tasks, _results(study, tasks, executor)):
            np.cumsum(lost, axis=1, out=regret[task.policy, task.first : task.first + size])
            choice[task.policy, task.first : task.first + size] = arms
            report(done := done + len(arms))
    dims = ("policy", "run", "round")
    coords = {"policy": list(policies), "run": np.arange(runs), "round": np.arange(1, rounds + 1)}
    coords["arm"] = belief.problem.arms.index("arm").to_numpy()
    return xr.Dataset({"regret": (dims, regret), "choice": (dims, choice)}, coords)


def _quiet_copy(bandit: Bandit) -> Bandit:
    """A copy with nothing pending, whose refits show no progress of their own."""
    base = bandit.copy()
    belief = copy(base._setting.belief)
    belief.progressbar = False
    base._ledger, base._setting = Ledger(), base._setting._replace(belief=belief)
    return base


def _block_size(bandit: Bandit, runs: int) -> int:
    """Enough runs to hide Python's overhead, and few enough that they stay in the cache."""
    outlook = bandit._setting.belief.outlook(bandit._state, ())
    elements = max(outlook[1].size, *(x.size for x in bandit._state))
    blocks = -(-runs // int(np.clip(100_000 // elements, 1, 256)))
    return -(-runs // (blocks + (blocks % 2 and runs >= 100)))


def _results(
    study: _Study, tasks: list[_Task], executor: Any
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if executor is None:
        yield from (_play(study, task) for task in tasks)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ValueError("`executor` must be a concurrent.futures executor or a Dask Client.")
    payload = cloudpickle.dumps(study)
    futures = [executor.submit(_work, payload, task, os.getpid()) for task in tasks]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> _Study:
    study: _Study = cloudpickle.loads(payload)
    return study


def _work(payload: bytes, task: _Task, parent: int) -> tuple[np.ndarray, np.ndarray]:
    study = _unpack(payload)
    with nullcontext() if os.getpid() == parent else threadpool_limits(1):
        return _play(study, task)


def _play(study: _Study, task: _Task) -> tuple[np.ndarray, np.ndarray]:
    """The reward lost and the arm played, by run and round."""
    if study.batched:
        return _play_together(study, task)
    runs = range(len(task.thetas[0]))
    lost, arms = zip(
        *(
            _play_alone(study, task.policy, task.first + i, [x[i] for x in task.thetas])
            for i in runs
        )
    )
    return np.array(lost), np.array(arms)


def _play_together(study: _Study, task: _Task) -> tuple[np.ndarray, np.ndarray]:
    bandit, policy = study.bandit, study.policies[task.policy]
    world, rng = np.random.default_rng([study.seed, task.first]).spawn(2)
    setting = bandit._setting._replace(seed=int(rng.integers(2**52)))
    belief, thetas = setting.belief, [x[:, 0] for x in task.thetas]
    rewards, parameters = belief.rewards(thetas, ()), belief.rewards.parameters(0, thetas, ())
    (count, width), distribution = rewards.shape, belief.problem.outcomes[0].whole
    state = tuple(np.repeat(x[None], count, axis=0) for x in bandit._state)
    runs, played = np.arange(count), np.empty((study.rounds, count), np.int32)
    for t in range(study.rounds):
        played[t] = arms = policy._choose_runs(
            Situation(setting, state, (), len(bandit._history) + t), rng
        )
        if belief.problem.arms.shown:
            values = distribution.sample(
                [x.ravel() for x in parameters], count * width, world
            ).reshape(count, width)
        else:
            values = distribution.sample([x[runs, arms] for x in parameters], count, world)
        state = belief.update_runs(state, arms, values)
    return np.take_along_axis(
        rewards.max(axis=1, keepdims=True) - rewards, played.T, axis=1
    ), played.T


def _play_alone(
    study: _Study, policy: int, run: int, thetas: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    world, rng = np.random.default_rng([study.seed, run]).spawn(2)
    bandit, rule = study.bandit.copy(rng), study.policies[policy]
    problem, contexts = bandit._intake.problem, study.contexts(world)
    lost, played = np.empty(study.rounds), np.empty(study.rounds, np.int32)
    for t, (rewards, ys) in enumerate(_rounds(bandit, thetas, contexts, world)):
        context = contexts[t]
        played[t] = arm = int(rule._choose_runs(bandit._situation(context), rng))
        lost[t] = rewards.max() - rewards[arm]
        if bandit._intake.scalar and ys[0][arm] == ys[0][arm]:
            bandit._learn_one(arm, context, float(ys[0][arm]))
            continue
        values = tuple(y[arm][None] for y in ys)
        if problem.arms.shown:
            values = tuple(np.full((1, *y.shape), np.nan) for y in ys)
            for value, y in zip(values, ys):
                value[0, problem.arms.shown.get(arm, arm)] = y[problem.arms.shown.get(arm, arm)]
        bandit._learn(Pulls(np.array([arm]), np.array([context], dtype=float), values))
    return lost, played


def _rounds(
    bandit: Bandit, thetas: list[np.ndarray], contexts: list[Context], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """For each round, every arm's expected reward and outcomes."""
    rewards, moving = bandit._setting.belief.rewards, any(len(x) > 1 for x in thetas)
    ahead = (
        max(1, _AHEAD // (1 + rewards.problem.arms.count // 1000)) if len(set(contexts)) == 1 else 1
    )
    for start in range(0, len(contexts), ahead):
        count, context = min(ahead, len(contexts) - start), contexts[start]
        now = [x[start : start + count] if len(x) > 1 else x.repeat(count, axis=0) for x in thetas]
        expected, ys = (
            rewards(now if moving else thetas, context),
            rewards.simulate(now, context, rng),
        )
        for i in range(count):
            yield expected[i if moving else 0], [y[i] for y in ys]
