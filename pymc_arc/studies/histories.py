"""Keep the histories of many simulated runs, for a learner that plays them all at once."""

import sys
from collections.abc import Callable

import numpy as np

from pymc_arc.model.observations import Rows
from pymc_arc.records.history import History
from pymc_arc.records.pulls import Pull


class Histories:
    """Each run's own pulls, which follow a history that all the runs share.

    It has the few methods of ``History`` that a learner calls in a simulation.
    """

    def __init__(self, shared: History, contexts: np.ndarray) -> None:
        self.weight = shared.weight  # The number of pulls in each run, the shared ones included.
        self._shared = shared
        self._contexts = contexts  # (rounds, runs, width), known in advance.
        self._arms = np.empty(contexts.shape[:2], np.int32)  # (rounds, runs)
        self._values = np.empty(contexts.shape[:2])  # (rounds, runs)
        self._rounds = 0  # How many have been played.

    def add_pull(self, pull: Pull) -> None:
        """Add one round. Of what a pull shows under `reveals`, only its own arm's value is kept."""
        arms, values = np.asarray(pull.arm), np.asarray(pull.value)
        self._arms[self._rounds] = arms
        self._values[self._rounds] = (
            values if values.ndim == 1 else values[np.arange(len(arms)), arms]
        )
        self._rounds += 1
        self.weight += 1

    def recent_contexts(self, count: int) -> np.ndarray:
        """Return up to ``count`` of the latest contexts, as (runs, n, width), oldest first."""
        simulated = self._contexts[max(0, self._rounds - count) : self._rounds]
        return _joined(self._shared.recent_contexts(count - len(simulated)), simulated)

    def latest(self, count: int, runs: slice = slice(None)) -> Rows:
        """Return at most ``count`` of the latest rows, with a first axis of runs."""
        span = slice(max(0, self._rounds - count), self._rounds)
        earlier = self._shared.latest(count)
        olds = [earlier.arm, earlier.context, *earlier.values]
        news = [self._arms, self._contexts, self._values]
        arm, context, y = (
            _joined(old, new[span, runs])[:, -count:] for old, new in zip(olds, news)
        )
        weight = np.concatenate([earlier.weight, np.ones(span.stop - span.start)])[-count:]
        return Rows(arm, context, (y,), weight, np.arange(len(weight)))

    def past(self, keep: float, now: float) -> Callable[[int], Rows]:
        """Return a function from a run's number to its whole history, as few runs will need theirs.

        No row is discounted, so the arguments, which are those of ``History.past``, go unused.
        """
        return self._of_run

    def _of_run(self, run: int) -> Rows:
        rows = self.latest(sys.maxsize, slice(run, run + 1))
        return rows._replace(arm=rows.arm[0], context=rows.context[0], values=(rows.values[0][0],))


def _joined(shared: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Join ``shared`` rows (m, ...) and ``simulated`` ones (n, runs, ...) as (runs, m + n, ...)."""
    for_each_run = np.broadcast_to(shared, (simulated.shape[1], *shared.shape))
    return np.concatenate([for_each_run, simulated.swapaxes(0, 1)], axis=1)
