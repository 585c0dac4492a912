"""Everything that a policy may look at when it decides."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.drift import Drift
from pymc_arc.beliefs.outlook import Outlook, Separate, after_pending
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.model.problem import Context


class Setting(NamedTuple):
    """What stays the same from round to round."""

    belief: Belief
    start: State
    drift: Drift | None
    horizon: int | None
    seed: int


class Situation(NamedTuple):
    """One round. In a simulation the state may have a leading axis of runs."""

    setting: Setting
    state: State
    context: Context
    rounds: int  # Played before this one.
    available: np.ndarray | None = None
    pending: Sequence[tuple[Context, np.ndarray]] = ()  # Pulls of each arm, by context.
    recent: Callable[[int], list[Context]] | None = None  # Gives the latest contexts.

    def outlook(self) -> Outlook:
        return self.setting.belief.outlook(self.state, self.context)

    def anticipated(self, future: int) -> tuple[list[Outlook], list[float]]:
        """Outlooks as they will be when the pending pulls are back, and their weights.

        The first is at this context, and the others at the ``future`` latest ones. All have the
        evidence of a pull made at this context.
        """
        belief, context = self.setting.belief, self.context
        if not context:
            outlook = belief.outlook(self.state, context)
            if not self.pending:
                return [outlook], [1.0]
            if isinstance(outlook, Separate):
                return [outlook.after(self.pending[0][1])], [1.0]
            return [*after_pending([outlook], [(outlook.evidence, self.pending[0][1])])], [1.0]
        counts = Counter([context, *(self.recent(future) if self.recent and future else [])])
        pulled = list(dict.fromkeys([context, *(each for each, _ in self.pending)]))
        contexts = list(dict.fromkeys([*pulled, *counts]))
        found = dict(zip(contexts, belief.outlooks(self.state, contexts, len(pulled))))
        outlooks = [found[each]._replace(evidence=found[context].evidence) for each in counts]
        if self.pending:
            outlooks = after_pending(outlooks, [(found[c].evidence, n) for c, n in self.pending])
        return [*outlooks], [count / counts.total() for count in counts.values()]

    def noise(self) -> np.random.Generator:
        """Random numbers for estimates. They are fixed for the round, so ``scores`` shows the
        very numbers that ``choose`` then uses.
        """
        return np.random.default_rng([self.setting.seed, self.rounds])

    def future_weight(self, discount: float | None = None) -> float:
        """The weight of one round's gain in knowledge: the discounted number of later rounds."""
        horizon = self.setting.horizon
        if horizon is not None and self.rounds < horizon:
            left = horizon - self.rounds - 1
            return left if discount is None else discount * (1 - discount**left) / (1 - discount)
        if horizon is None and discount is not None:
            return discount / (1 - discount)
        return 6 * self.rounds + 200
