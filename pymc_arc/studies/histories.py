"""The histories of many simulated runs, which a learner takes in place of one."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_arc.model.observations import Rows
from pymc_arc.records.history import History
from pymc_arc.records.pulls import Pull


class Histories:
    """Each run's own pulls follow a history that all share. Results have a first axis of runs."""

    def __init__(self, shared: History, contexts: np.ndarray) -> None:
        """``contexts`` are those of every round, by round and then by run."""
        self._shared, self._contexts, self.weight = shared, contexts, shared.weight
        self._arms = np.empty(contexts.shape[:2], np.int32)
        self._values = np.empty(contexts.shape[:2])
        self._rounds = 0

    def add_pull(self, pull: Pull) -> None:
        arms, values = pull.arm, np.asarray(pull.value)
        own = values if values.ndim == 1 else values[np.arange(len(values)), arms]
        self._arms[self._rounds], self._values[self._rounds] = arms, own
        self._rounds, self.weight = self._rounds + 1, self.weight + 1

    def recent_contexts(self, count: int) -> np.ndarray:
        own = self._contexts[max(0, self._rounds - count) : self._rounds]
        return _after(self._shared.recent_contexts(count - len(own)), own)

    def latest(self, count: int, runs: slice = slice(None)) -> Rows:
        span = slice(max(0, self._rounds - count), self._rounds)
        earlier = self._shared.latest(count)
        olds = [earlier.arm, earlier.context, *earlier.values]
        news = [self._arms, self._contexts, self._values]
        arm, context, y = (_after(old, new[span, runs])[:, -count:] for old, new in zip(olds, news))
        weight = np.concatenate([earlier.weight, np.ones(span.stop - span.start)])[-count:]
        return Rows(arm, context, (y,), weight, np.arange(len(weight)))

    def past(self, keep: float, now: float) -> Callable[[int], Rows]:
        """Return a function that gives the whole history of one run, as only few will need it."""
        return partial(self._of_run, sys.maxsize)

    def _of_run(self, count: int, run: int) -> Rows:
        rows: Any = self.latest(count, slice(run, run + 1))
        return rows._replace(arm=rows.arm[0], context=rows.context[0], values=(rows.values[0][0],))


def _after(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return, by run, the rows that all runs have and then those that each has of its own."""
    every = np.broadcast_to(shared, (own.shape[1], *shared.shape))
    return np.concatenate([every, own.swapaxes(0, 1)], axis=1)
