"""Play the blocks of a study here or on an executor, with the same results."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
from threadpoolctl import threadpool_limits

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.learner import Learner

T = TypeVar("T")


def quiet_copy(bandit: Bandit, study: str) -> Learner:
    """What the bandit has learnt, with refits that show no progress of their own."""
    learner, _ = detach(bandit)
    learner.problem.require_independent_rows(study)
    learner.knowledge = replace(learner.knowledge, belief=copy(learner.belief))
    learner.belief.progressbar = False
    return learner


def results(play: Callable[[Any], T], tasks: Sequence[Any], executor: Any) -> Iterator[T]:
    """Yield the result of each task, in order. A worker unpickles ``play`` only once."""
    if executor is None:
        yield from (play(task) for task in tasks)  # `map` would end quietly at a StopIteration.
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ValueError("`executor` must be a concurrent.futures executor or a Dask Client.")
    payload = cloudpickle.dumps(play)
    futures = [executor.submit(_work, payload, task, os.getpid()) for task in tasks]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Any:
    return cloudpickle.loads(payload)


def _work(payload: bytes, task: Any, parent: int) -> Any:
    play = _unpack(payload)
    with nullcontext() if os.getpid() == parent else threadpool_limits(1):
        return play(task)
