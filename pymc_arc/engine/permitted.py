"""Search a space for rows that meet the guardrails on inputs, when few of its candidates do.

Such a guardrail involves no unknown, as when a price may move by only 5% from the last one. It may
leave so small a region that points spread over the whole space miss it.
"""

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.model.observations import Context

# These trade the time of a round against the chance of missing a small region. None was tuned.
_WANTED_SHARE = 1 / 4  # The permitted rows that are sought, as a share of the number in the cover.
_MOST_SEARCHES = 32  # Each search tries up to twice ``limits.CANDIDATES`` rows.
_LATEST_TRIED = 4  # The first search begins near this many of the latest rows tried.
_CENTRES = 4  # Once some rows are found, each search looks near this many of them.


def permitted_rows(
    belief: Belief, context: Context, cover: np.ndarray, tried: np.ndarray, seed: list[int]
) -> np.ndarray:
    """Return permitted rows to add to ``cover``, which are none if it has enough already.

    ``cover``, ``tried`` and the result each have the shape (rows, the space's width).
    """
    problem, gauge, space = belief.problem, belief.gauge, belief.problem.space
    assert gauge is not None and space is not None
    rng = np.random.default_rng(seed)

    def permitted_among(rows: np.ndarray) -> np.ndarray:
        return rows[gauge.allowed_by_inputs(problem.at(rows), context)]

    permitted, wanted = permitted_among(cover), int(_WANTED_SHARE * len(cover))
    in_cover = len(permitted)
    if in_cover >= wanted:
        return cover[:0]
    # A small region is often one round the last choice, which a guardrail's input may hold.
    given = [x.ravel() for x in gauge.restrictions.inputs.values(context) if x.size == space.width]
    starts = space.allowed(np.vstack([tried[-_LATEST_TRIED:], *given, cover[:1]]))
    permitted = np.vstack([permitted, permitted_among(starts)])
    for _ in range(_MOST_SEARCHES):
        centres = starts
        if len(permitted):
            centres = permitted[rng.integers(len(permitted), size=_CENTRES)]
        near = [space.around(x, limits.CANDIDATES // len(centres), rng) for x in centres]
        permitted = np.vstack([permitted, permitted_among(space.cover(limits.CANDIDATES, rng))])
        if len(permitted) < wanted:
            permitted = np.vstack([permitted, rng.permutation(permitted_among(np.vstack(near)))])
        if len(permitted) >= wanted:
            break
    return permitted[in_cover:wanted]
