"""A belief's state, with the drift and the doubt that are wrapped round it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.doubt import NO_DOUBT, Doubt, first_doubt
from pymc_arc.beliefs.drift import Drift, Forgetting, LinearDrift
from pymc_arc.beliefs.factors import Factored
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.floats import TINY
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Context, Contexts, Rows

Latest: TypeAlias = Callable[[int], Rows]  # Gives so many of the history's last rows.


@dataclass(eq=False, slots=True)
class Knowledge:
    """All that is known of the unknowns at one time. It never changes: a step returns another."""

    belief: Belief
    start: State  # The posterior before the first pull, which forgetting leads back to.
    state: State  # The posterior under the user's own model.
    drift: Drift | None
    doubt: Doubt = NO_DOUBT

    def at(self, state: State, doubt: Doubt) -> "Knowledge":
        """Return a copy with another posterior and doubt."""
        return Knowledge(self.belief, self.start, state, self.drift, doubt)

    # Learning

    def conditioned(self, pulls: float, step: Callable[..., State], *seen: object) -> "Knowledge":
        """Apply ``step(state, *seen)``, which brings the history to so many ``pulls``.

        A wider posterior takes it too, unless that is about to be made again.
        """
        state = step(self.state, *seen)
        doubt = self.doubt
        if doubt.state is not None and self.drift is None and pulls < doubt.due:
            doubt = doubt.following(self.belief, state, lambda wider: step(wider, *seen))
        return Knowledge(self.belief, self.start, state, self.drift, doubt)

    def corrected(
        self, changed: float, pulls: float, step: Callable[..., State], *seen: object
    ) -> "Knowledge":
        """Apply a step that corrects ``changed`` of the pulls.

        That brings the next weighing of the doubt nearer by as many. If the doubt has found a
        conflict, it is due at once, since the cause may be just what is corrected.
        """
        knowledge, doubt = self, self.doubt
        if doubt.due < np.inf:
            due = 0 if doubt.findings() else max(0, doubt.due - changed)
            knowledge = self.at(self.state, doubt._replace(due=due))
        return knowledge.conditioned(pulls, step, *seen)

    def aged(self, rounds: float, past: Past) -> "Knowledge":
        """Apply so many rounds of drift."""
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
        """Start doubting the model with a policy's ``chance``, unless that is already held."""
        if chance == self.doubt.chance:
            return self
        return self.at(self.state, first_doubt(chance, self.drift)).reviewed(pulls, latest)

    # Deciding

    def doubted(self, contexts: Contexts) -> Factored:
        """Return the factors under the prior that the doubt has chosen."""
        if (wider := self.doubt.state) is not None:
            return self.belief.factors(wider, contexts)
        return self.belief.factors(self.state, contexts, float(self.doubt.power))

    def survival(self, by_arm: bool = False) -> np.ndarray:
        """Return the share of what a pull teaches that outlasts a round.

        That is one number, or under a ``LinearDrift`` one for each unknown. With ``by_arm``, which
        needs separate arms, those are averaged by what they add to each arm's variance.
        """
        share = np.ones(1) if self.drift is None else self.drift._survival(self.state)
        if not (by_arm and isinstance(self.drift, LinearDrift)):
            return share
        faded = self.state[0], self.state[1] * share[..., None]  # The unknowns are independent.
        now, later = (self.belief.dynamics(x, None).variance for x in (self.state, faded))
        return later / (now + TINY)

    def dense(self, context: Context) -> Dynamics[Tensor]:
        """Return the dynamics of one whole round, a pull and then the drift, as graphs."""
        belief, pull = self.belief, self.belief.coordinates.dense(self.state, context)
        return self.drift._dynamics(belief, pull, self.start, context) if self.drift else pull
