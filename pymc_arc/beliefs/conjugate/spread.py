"""Evenly spread draws of a conjugate posterior, which are cheap enough to have in every round."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_arc.beliefs.conjugate.block import Block, Posterior
from pymc_arc.beliefs.conjugate.grouped import Estimate, Grouped, Scalar

# A scalar's quantiles are exact at so many normal scores, and lie on lines between those. That
# moves no probability by as much as 0.005, for a Beta or a Gamma whose shapes are at least 0.3.
_KNOTS = np.linspace(-3.5, 3.5, 19)
_LEVELS = ndtr(_KNOTS)


class BlockSpread:
    """One block's values at fixed uniform numbers. Groups that have not changed keep theirs."""

    def __init__(self, block: Block, uniform: np.ndarray) -> None:
        self._block, self._uniform = block, uniform
        self._last: Any = None  # A state, and its values.
        if isinstance(block, Scalar):
            self._scores = ndtri(uniform).T.copy()

    def __call__(self, state: Posterior) -> np.ndarray:
        """Return (draws, the block's size)."""
        block, count = self._block, len(self._uniform)
        if not isinstance(block, Grouped):
            return block.invert(state, self._uniform)
        if (last := self._last) is None:
            changed, values = np.arange(len(state.m)), np.empty((count, *state.m.shape))
        else:
            moved = (state.m != last[0].m) | (state.d != last[0].d)
            [changed], values = moved.any(axis=1).nonzero(), last[1].copy()
        for group in changed.tolist():
            values[:, group] = self._of_group(state, group)
        self._last = state, values
        return values.reshape(count, -1)

    def _of_group(self, state: Estimate, group: int) -> np.ndarray:
        block, width = self._block, state.m.shape[1]
        if not isinstance(block, Scalar):
            own = Estimate(state.m[group, None], state.d[group, None])
            return block.invert(own, self._uniform[:, group * width : (group + 1) * width])
        knots = block.to_line(block.quantile(state.m[group], state.d[group], _LEVELS))
        return block.from_line(np.interp(self._scores[group], _KNOTS, knots))[:, None]
