"""Find rows of a space that meet the conditions on inputs, where few of its candidates do."""

from typing import Any

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.model.observations import Context

_SHARE = 4  # One in so many of the covering rows should meet them.
_SEARCHES = 32  # Each tries as many rows as a round may have candidates.
_LATEST = 4  # Searches also begin round so many of the latest rows tried.


def permitted_rows(
    belief: Belief, context: Context, cover: np.ndarray, tried: np.ndarray, seed: list[int]
) -> np.ndarray:
    """Return more rows that meet the conditions, if too few of ``cover`` do."""
    problem, gauge, rng = belief.problem, belief.gauge, np.random.default_rng(seed)
    assert gauge is not None
    space: Any = problem.space

    def meeting(rows: np.ndarray) -> np.ndarray:
        return rows[gauge.meet_exact(problem.at(rows), context)]

    found, wanted = meeting(cover), len(cover) // _SHARE
    if (held := len(found)) >= wanted:
        return cover[:0]
    # A small region is often one round the last choice, which an input may hold.
    given = [x.ravel() for x in gauge.restrictions.inputs.values(context) if x.size == space.width]
    starts = space.allowed(np.vstack([tried[-_LATEST:], *given, cover[:1]]))
    found = np.vstack([found, meeting(starts)])
    for _ in range(_SEARCHES):
        centres = found[rng.integers(len(found), size=_LATEST)] if len(found) else starts
        near = [space.around(x, limits.CANDIDATES // len(centres), rng) for x in centres]
        found = np.vstack([found, meeting(space.cover(limits.CANDIDATES, rng))])
        if len(found) < wanted:
            found = np.vstack([found, rng.permutation(meeting(np.vstack(near)))])
        if len(found) >= wanted:
            break
    return found[held:wanted]
