"""Run the tasks of a study in this process or on an executor, with the same results."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Protocol, TypeVar

import cloudpickle
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.learner import Learner

Task = TypeVar("Task")
Result = TypeVar("Result")


class DaskClient(Protocol):
    """The one method of ``dask.distributed.Client`` that studies use."""

    def get_executor(self, *, pure: bool) -> Executor: ...


def quiet_copy(bandit: Bandit, study: str) -> Learner:
    """Return a copy of what a bandit has learnt, whose refits show no progress bar.

    It refuses, in the name of the ``study``, a model whose rows depend on earlier rows.
    """
    learner, _ = detach(bandit)
    learner.problem.require_independent_rows(study)
    learner.knowledge = replace(learner.knowledge, belief=copy(learner.belief))
    learner.belief.progressbar = False
    return learner


def results(
    play: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor | DaskClient | None
) -> Iterator[Result]:
    """Yield the result of each task, in order. A worker unpickles ``play`` only once."""
    if executor is None:
        yield from (play(task) for task in tasks)  # `map` would end quietly at a StopIteration.
        return
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if not hasattr(pool, "submit"):
        raise ValueError("`executor` must be a concurrent.futures executor or a Dask Client.")
    payload = cloudpickle.dumps(play)
    futures: list[Future] = [pool.submit(_work, payload, task, os.getpid()) for task in tasks]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


@lru_cache(maxsize=1)
def _unpickled(payload: bytes) -> Callable[[object], object]:
    return cloudpickle.loads(payload)


def _work(payload: bytes, task: object, parent: int) -> object:
    """Run a pickled function on a task, with one BLAS thread, as in the ``parent`` process."""
    play = _unpickled(payload)
    with nullcontext() if os.getpid() == parent else threadpool_limits(1):
        return play(task)
