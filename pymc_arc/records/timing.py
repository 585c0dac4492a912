"""When, under drift, each of a batch's pulls took place.

Every pull is a round, in the order of the rows. Pulls that came from one row of totals have no
order among themselves, so they are spread evenly over that row's rounds.
"""

from collections.abc import Iterator

import numpy as np

from pymc_arc import limits
from pymc_arc.records.history import Pulls


def _spans(pulls: Pulls) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pull, its row; and for each row, its first round and its number of rounds."""
    row = np.arange(len(pulls.arm)) if pulls.total is None else pulls.total
    ends = np.rint(np.bincount(row, pulls.weight).cumsum())
    rounds = np.diff(ends, prepend=0)
    return row, ends - rounds, rounds


def _are_single(pulls: Pulls) -> bool:
    return pulls.total is None and bool((pulls.weight == 1).all())


def duration(pulls: Pulls) -> int:
    return len(pulls.arm) if _are_single(pulls) else int(_spans(pulls)[2].sum())


def typical_rounds(pulls: Pulls, keep: float) -> np.ndarray:
    """For each pull, the round at which it would be forgotten as much as it is over its span."""
    if _are_single(pulls):
        return np.arange(len(pulls.arm), dtype=float)
    row, first, rounds = _spans(pulls)
    if keep == 1:
        return (first + np.maximum(rounds - 1, 0))[row]
    rounds, rate = np.maximum(rounds, 1), np.log(keep)
    kept = np.expm1(rounds * rate) / (rounds * np.expm1(rate))
    return (first + np.clip(rounds - 1 - np.log(kept) / rate, 0, rounds - 1))[row]


def row_by_row(pulls: Pulls) -> Iterator[tuple[Pulls, int]]:
    """The pulls of each row, and its number of rounds."""
    row, _, rounds = _spans(pulls)
    if rounds.sum() - len(rounds) > limits.WEIGHTED_ROUNDS:
        raise ValueError(
            f"Under LinearDrift each pull is a round, and these are {rounds.sum():,.0f} pulls. "
            "Pass `rounds` to learn them as of one moment."
        )
    starts = np.searchsorted(row, np.arange(len(rounds) + 1))
    for start, stop, count in zip(starts, starts[1:], rounds):
        yield pulls.take(slice(start, stop)), int(count)
