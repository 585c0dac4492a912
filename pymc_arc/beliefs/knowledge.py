"""A belief's state, with the drift and the doubt that are wrapped round it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.doubt import NO_DOUBT, Doubt, first_doubt
from pymc_arc.beliefs.drift import Drift, Forgetting, LinearDrift
from pymc_arc.beliefs.factors import Factored
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.model.observations import Context, Contexts, Rows

Latest = Callable[[int], Rows]  # Gives so many of the history's last rows.


@dataclass(eq=False, slots=True)
class Knowledge:
    """It never changes: each step returns another."""

    belief: Belief
    start: State
    state: State
    drift: Drift | None
    doubt: Doubt = NO_DOUBT

    def at(self, state: State, doubt: Doubt) -> "Knowledge":
        return Knowledge(self.belief, self.start, state, self.drift, doubt)

    # Learning

    def conditioned(self, pulls: float, step: Callable[..., State], *seen: Any) -> "Knowledge":
        """Take one of the belief's steps, which brings the history to so many ``pulls``.

        A wider posterior takes it too, unless that is about to be made again.
        """
        state, doubt = step(self.state, *seen), self.doubt
        if doubt.state is not None and self.drift is None and pulls < doubt.due:
            doubt = doubt.following(self.belief, state, lambda wider: step(wider, *seen))
        return Knowledge(self.belief, self.start, state, self.drift, doubt)

    def corrected(
        self, changed: float, pulls: float, step: Callable[..., State], *seen: Any
    ) -> "Knowledge":
        """Take a step that corrects some pulls. That brings the next weighing of the doubt nearer;
        and on at once if it has found a conflict, which may have been just what is corrected.
        """
        knowledge, doubt = self, self.doubt
        if doubt.due < np.inf:
            due = 0 if doubt.findings() else max(0, doubt.due - changed)
            knowledge = self.at(self.state, Doubt(doubt.chance, due, *doubt[2:]))
        return knowledge.conditioned(pulls, step, *seen)

    def aged(self, rounds: Any, past: Past) -> "Knowledge":
        assert self.drift is not None
        state = self.drift._apply(self.belief, self.state, self.start, rounds, past)
        return self.at(state, self.doubt)

    def reviewed(self, pulls: float, latest: Latest | None) -> "Knowledge":
        """Bring the doubt up to date, at the end of an update."""
        belief, state, drift, doubt = self.belief, self.state, self.drift, self.doubt
        if pulls < doubt.due:
            return self if drift is None else self.at(state, doubt.following(belief, state))
        recent = None
        if latest and drift is None and dispersion.has_fixed_noise(belief.problem):
            recent = latest(dispersion.WINDOW)
        half_life = drift.half_life if isinstance(drift, Forgetting) else np.inf
        return self.at(state, doubt.weighed(belief, state, round(pulls), recent, half_life))

    def doubting(
        self, chance: float, pulls: float = 0, latest: Latest | None = None
    ) -> "Knowledge":
        """Take on a policy's doubt, unless it is already held."""
        if chance == self.doubt.chance:
            return self
        return self.at(self.state, first_doubt(chance, self.drift)).reviewed(pulls, latest)

    # Deciding

    def doubted(self, contexts: Contexts) -> Factored:
        """Return the factors under the prior that the doubt has chosen."""
        if (wider := self.doubt.state) is not None:
            return self.belief.factors(wider, contexts)
        return self.belief.factors(self.state, contexts, self.doubt.power)

    def survival(self, by_arm: bool = False) -> np.ndarray:
        """Return the share of what a pull teaches that outlasts a round.

        That is one number, or one for each unknown; or if the arms are separate, ``by_arm``.
        """
        found = np.ones(1) if self.drift is None else self.drift._survival(self.state)
        if not (by_arm and isinstance(self.drift, LinearDrift)):
            return found
        faded = self.state[0], self.state[1] * found[..., None]  # The unknowns are independent.
        now, later = (self.belief.dynamics(x, None).variance for x in (self.state, faded))
        return later / (now + 1e-300)

    def dense(self, context: Context) -> Dynamics:
        """Return the dynamics of one whole round, a pull and then the drift, as graphs."""
        belief, pull = self.belief, self.belief.coordinates.dense(self.state, context)
        return self.drift._dynamics(belief, pull, self.start, context) if self.drift else pull
