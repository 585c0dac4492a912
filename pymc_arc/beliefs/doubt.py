"""Decide as if the prior, or the declared noise, might be too sure of itself.

The prior is weighed against wider copies of it, and the noise against larger ones. Decisions then
use one posterior: that under the copy whose width is nearest to the weighted average.

A copy's *width* is its variance over that of the user's prior, so its density is the user's to the
power 1 / width. A *weighing* computes the copies' posterior probabilities.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.drift import Drift, LinearDrift
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.beliefs.widening import PerRun, Widening
from pymc_arc.model.observations import Rows

# These are judgements. Wider copies, and more weight on them, recover sooner from a wrong model
# and cost more regret under a right one. docs/regret.md measures both.
_WIDTHS = (1.0, 4.0, 16.0, 64.0)  # The width of each copy of the prior.
_NOISES = (1.0, 2.0, 4.0, 16.0)  # The variance of each copy of the noise, over the declared one.
_AVERSION = 1.5  # The order of the mean of the widths: too narrow costs more than too wide.
OVERRULED = 0.02  # With less weight than this left on the user's prior, the user is warned.

# These round numbers trade the time spent on weighings against how stale the weights may be.
_GROWTH = 0.25  # The next weighing is when the history has grown by this share.
_UNKNOWNS_PER_PULL = 8  # It costs more with more unknowns, so it waits a pull for each so many,
_MOST_PULLS_FOR_SIZE = 200  # but no longer than this on that account.


class Doubt(NamedTuple):
    """The outcome of the last weighing. In a simulation, each run has its own."""

    chance: float  # The probability, before any data, that the prior is too sure of itself.
    due: float = np.inf  # The number of pulls at which to weigh again.
    trust: PerRun = 1.0  # The weight left on the user's prior.
    power: PerRun = 1.0  # The power of the prior's density, in the posterior that decisions use.
    noise: PerRun = 1.0  # What that posterior's variances are then multiplied by.
    state: State | None = None  # That posterior, if it differs and a state can hold it.

    def numbers(self) -> tuple[PerRun, ...]:
        """Return every field but the state, in order."""
        return self.chance, self.due, self.trust, self.power, self.noise

    def weighed(
        self,
        belief: Belief,
        state: State,
        pulls: float = 0,
        recent: Rows | None = None,
        half_life: float = np.inf,
    ) -> "Doubt":
        """Weigh the copies at the user's ``state``, after so many ``pulls``.

        The noise is doubted only if ``recent`` rows are given to hold it against. Under
        forgetting, the next weighing comes within half of the ``half_life``, unless there are so
        many unknowns that it is too dear.
        """
        widening = belief.widening(state)
        with np.errstate(all="ignore"):
            weights = self._weights([0.0, *(widening.evidence(1 / x) for x in _WIDTHS[1:])])
        width = (weights @ np.power(_WIDTHS, _AVERSION)) ** (1 / _AVERSION)
        trust = weights[:, 0] if weights.ndim > 1 else float(weights[0])
        doubt = self._replace(trust=trust)._at(widening, 1 / _nearest_power_of_two(width))
        noise = np.ones_like(self.noise)
        if recent is not None and recent.arm.size:
            with suppress(ValueError):  # So wide a belief may overflow.
                scatter = dispersion.scatter(belief, doubt.state or state, recent)
                weights = self._weights([*map(scatter.evidence, _NOISES)])
                noise = _nearest_power_of_two(weights @ _NOISES)
        if (noise != 1).any():  # Against weaker data, the same prior counts for more.
            doubt = doubt._at(widening, doubt.power * noise)
        for_size = min(belief.problem.unknown_count // _UNKNOWNS_PER_PULL, _MOST_PULLS_FOR_SIZE)
        wait = max(1, for_size, int(min(_GROWTH * pulls, half_life / 2)))
        return doubt._replace(due=pulls + wait, noise=noise if noise.ndim else float(noise))

    def _weights(self, evidence: Sequence[PerRun]) -> np.ndarray:
        """Return the posterior probabilities of the user's model and its copies, on the last axis,
        from their log marginal likelihoods. The copies share ``chance`` evenly beforehand.
        """
        logs = np.array(np.broadcast_arrays(*evidence)).T.clip(-1e300, 1e300)
        logs[np.isnan(logs)] = -1e300
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        weights[..., 1:] *= self.chance / (len(evidence) - 1) / (1 - self.chance)
        return weights / weights.sum(axis=-1, keepdims=True)

    def _at(self, widening: Widening, power: PerRun) -> "Doubt":
        """Return this doubt with the posterior that the prior to this power gives."""
        if np.all(power == 1):
            return self._replace(power=1.0, state=None)
        if widening.state is None:  # The belief widens its factors instead.
            return self._replace(power=power, state=None)
        state = widening.state(power)
        return self._replace(power=power if state else 1.0, state=state)

    def following(
        self, belief: Belief, state: State, step: Callable[[State], State] | None = None
    ) -> "Doubt":
        """Bring the wider posterior up to date between weighings.

        It takes the ``step`` that led to the user's ``state``. If there is none, or that fails, it
        is made again from that state.
        """
        if self.state is None:
            return self
        if step is not None:
            try:
                return Doubt._make((*self.numbers(), step(self.state)))
            except ValueError:
                pass
        return self._at(belief.widening(state), self.power)

    def findings(self) -> list[str]:
        """Return a warning for each way in which the data have overruled the model."""
        lines = []
        if self.trust < OVERRULED:
            lines.append(
                "The data conflict with the prior, so ARC's doubt has taken over: it decides from "
                "a wider prior. `summary` and `posterior` still use yours, and are suspect. Widen "
                "or move the prior."
            )
        if self.noise > 1:
            lines.append(
                f"Recent outcomes have about {self.noise:g} times the variance that the model "
                "allows. ARC's doubt allows for that, but `summary` and `posterior` do not."
            )
        return lines


NO_DOUBT = Doubt(0.0)


def first_doubt(chance: float, drift: Drift | None) -> Doubt:
    """Return a doubt that is due to be weighed at once.

    It is never due if its chance is 0, or under a ``LinearDrift``, which leaves the prior behind.
    """
    return Doubt(chance, 0 if chance and not isinstance(drift, LinearDrift) else np.inf)


def _nearest_power_of_two(width: np.ndarray) -> np.ndarray:
    """Round on a log scale. A right prior then soon costs nothing, as its width is exactly 1."""
    return np.exp2(np.rint(np.log2(width)))
