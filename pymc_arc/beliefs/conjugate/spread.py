"""Evenly spread draws of a conjugate posterior, which are cheap enough to have in every round."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_arc.beliefs.conjugate.block import Block, Posterior
from pymc_arc.beliefs.conjugate.grouped import Estimate, Grouped, Scalar

# A scalar's quantiles are exact at so many normal scores, and lie on lines between those. That
# moves a probability by under 0.01, for a Beta or a Gamma with shapes from 0.001 to 100. Any mass
# of a Beta within 1e-16 of 1 is drawn as one value, since floats cannot tell such values apart.
_KNOTS = np.linspace(-3.5, 3.5, 19)
_LEVELS = ndtr(_KNOTS)


class BlockSpread:
    """Draws one block's parameters by inverting at the same uniform numbers in every round.

    Only the groups that have changed since the last call are computed again.
    """

    def __init__(self, block: Block, uniform: np.ndarray) -> None:
        self._block = block
        self._uniform = uniform  # (draws, size)
        self._last: tuple[Estimate, np.ndarray] | None = None  # A state, and its draws.
        if isinstance(block, Scalar):
            self._scores = ndtri(uniform).T.copy()

    def __call__(self, state: Posterior) -> np.ndarray:
        """Return the draws at a state, (draws, size)."""
        block = self._block
        if not isinstance(block, Grouped):
            return block.invert(state, self._uniform)
        assert isinstance(state, Estimate)
        count = len(self._uniform)
        if (last := self._last) is None:
            changed = np.arange(len(state.m))
            values = np.empty((count, *state.m.shape))
        else:
            moved = (state.m != last[0].m) | (state.d != last[0].d)
            [changed] = moved.any(axis=1).nonzero()
            values = last[1].copy()
        for group in changed.tolist():
            values[:, group] = self._of_group(state, group)
        self._last = state, values
        return values.reshape(count, -1)

    def _of_group(self, state: Estimate, group: int) -> np.ndarray:
        """Return the draws of one group's parameters, (draws, w)."""
        block = self._block
        if not isinstance(block, Scalar):
            width = state.m.shape[1]
            alone = Estimate(state.m[group, None], state.d[group, None])
            return block.invert(alone, self._uniform[:, group * width : (group + 1) * width])
        m, d = state.m[group], state.d[group]
        if block.has_smooth_quantiles(m.item(), d.item()):
            knots = block.to_line(block.quantile(m, d, _LEVELS))
            points = np.interp(self._scores[group], _KNOTS, knots)
        else:
            points = block.to_line(block.quantile(m, d, self._uniform[:, group]))
        return block.from_line(points)[:, None]
