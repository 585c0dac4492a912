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

from pymc_arc.bandit import Bandit, detach
from pymc_arc.beliefs.reward_dynamics import Separate
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.problem import Context, Problem
from pymc_arc.model.values import generator, whole_number
from pymc_arc.policies.protocol import Policy, check_policy
from pymc_arc.progress import progress
from pymc_arc.records.history import pull_of
from pymc_arc.records.learner import Learner
from pymc_arc.studies.world import context_source, truths

_AHEAD = 128  # Rounds of outcomes drawn at once, for runs played one at a time.


class _Study(NamedTuple):
    learner: Learner
    policies: list[Policy]
    contexts: Callable[[np.random.Generator], list[Context]]
    rounds: int
    seed: int
    batched: bool
    steps: int  # How many times each policy decides, for one run or for a block of them.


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
    left = (base.horizon or 0) - len(base.history)
    if horizon is None and left <= 0:
        raise ValueError("Pass `horizon`: the bandit has none, or has reached it.")
    rounds = whole_number(left if horizon is None else horizon, "horizon")
    thetas, belief = truths(base, truth, runs, rounds, rng), base.belief
    batched = belief.batches and base.drift is None and all(x.shape[1] == 1 for x in thetas)
    rules = [check_policy(policy) for policy in policies.values()]
    size = _block_size(base, runs) if batched else -(-runs // 16)
    steps = rounds * (-(-runs // size) if batched else runs)
    source = context_source(base, contexts, rounds)
    study = _Study(base, rules, source, rounds, int(rng.integers(2**63)), batched, steps)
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


def _quiet_copy(bandit: Bandit) -> Learner:
    """What the bandit has learnt, with refits that show no progress of their own."""
    learner, _ = detach(bandit)
    learner.belief = copy(learner.belief)
    learner.belief.progressbar = False
    return learner


def _block_size(learner: Learner, runs: int) -> int:
    """Enough runs to hide Python's overhead, and few enough that they stay in the cache."""
    arms = learner.belief.reward_dynamics(learner.state, ())
    spread = arms.variance if isinstance(arms, Separate) else arms.loadings
    elements = max(spread.size, *(x.size for x in learner.state))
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
    with foreseeing(study.steps):
        runs = (
            _play_alone(study, task.policy, task.first + i, list(thetas))
            for i, thetas in enumerate(zip(*task.thetas))
        )
        lost, arms = zip(*runs)
    return np.array(lost), np.array(arms)


def _play_together(study: _Study, task: _Task) -> tuple[np.ndarray, np.ndarray]:
    policy, belief, problem = (
        study.policies[task.policy],
        study.learner.belief,
        study.learner.problem,
    )
    world, rng = np.random.default_rng([study.seed, task.first]).spawn(2)
    first = study.learner.round((), policy._chooses_by_means)._replace(
        seed=int(rng.integers(2**52))
    )
    thetas = [x[:, 0] for x in task.thetas]
    rewards, parameters = belief.rewards(thetas, ()), belief.rewards.parameters(0, thetas, ())
    state = tuple(np.repeat(x[None], len(rewards), axis=0) for x in first.state)
    played = np.empty((study.rounds, len(rewards)), np.int32)
    with foreseeing(study.steps):
        for t in range(study.rounds):
            played[t] = arms = policy._choose_runs(
                first._replace(state=state, played=first.played + t), rng
            )
            state = belief.update_runs(state, arms, _outcomes(problem, parameters, arms, world))
    lost = rewards.max(axis=1, keepdims=True) - rewards
    return np.take_along_axis(lost, played.T, axis=1), played.T


def _outcomes(
    problem: Problem, parameters: list[np.ndarray], arms: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What each run's pull shows of the one scalar outcome."""
    distribution, count = problem.outcomes[0].whole, len(arms)
    if not problem.arms.shown:
        return distribution.sample([x[np.arange(count), arms] for x in parameters], count, rng)
    every = [x.reshape(-1, *x.shape[2:]) for x in parameters]
    values = distribution.sample(every, count * problem.arms.count, rng).reshape(count, -1)
    return np.where(problem.arms.shown_by(arms), values, np.nan)


def _play_alone(
    study: _Study, policy: int, run: int, thetas: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    world, rng = np.random.default_rng([study.seed, run]).spawn(2)
    learner, rule = study.learner.copy(int(generator(rng).integers(2**52))), study.policies[policy]
    contexts = study.contexts(world)
    lost, played = np.empty(study.rounds), np.empty(study.rounds, np.int32)
    for t, (rewards, ys) in enumerate(_rounds(learner, thetas, contexts, world)):
        now = learner.round(contexts[t], rule._chooses_by_means)
        played[t] = arm = int(rule._choose_runs(now, rng))
        lost[t] = rewards.max() - rewards[arm]
        learner.learn(pull_of(learner.problem, arm, contexts[t], ys))
    return lost, played


def _rounds(
    learner: Learner, thetas: list[np.ndarray], contexts: list[Context], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """For each round, every arm's expected reward and outcomes."""
    rewards, moving = learner.belief.rewards, any(len(x) > 1 for x in thetas)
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
