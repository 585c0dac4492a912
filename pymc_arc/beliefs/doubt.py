"""Decide as if the prior, or the declared noise, might be too sure of itself.

The prior is weighed against wider copies of it, and the noise against larger ones. Decisions then
use one posterior: that under the copy whose width is nearest to the weighted average.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.drift import Drift, LinearDrift
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.beliefs.widening import Widening
from pymc_arc.model.observations import Rows

_WIDTHS = (1.0, 4.0, 16.0, 64.0)  # The variance of each copy of the prior, over the user's.
_NOISES = (1.0, 2.0, 4.0, 16.0)  # The same for the noise.
_AVERSION = 1.5  # The order of the mean of the widths: too narrow costs more than too wide.
_GROWTH = 0.25  # They are weighed again when the history has grown by this share.
OVERRULED = 0.02  # With less weight than this left, the user's prior no longer counts.


class Doubt(NamedTuple):
    """The outcome of the last weighing. In a simulation, each run has its own."""

    chance: float  # Before any data, that the prior is too sure of itself.
    due: float = np.inf  # The number of pulls at which to weigh again.
    trust: Any = 1.0  # The weight left on the user's prior.
    power: Any = 1.0  # That of the prior's density, in the posterior that decisions use.
    noise: Any = 1.0  # What that posterior's variances are then multiplied by.
    state: State | None = None  # That posterior, if it differs and a state can hold it.

    def numbers(self) -> tuple[Any, ...]:
        return self.chance, self.due, self.trust, self.power, self.noise

    def weighed(
        self,
        belief: Belief,
        state: State,
        pulls: float = 0,
        recent: Rows | None = None,
        half_life: float = np.inf,
    ) -> "Doubt":
        """``recent`` are the rows to hold the noise against, if it is to be doubted."""
        widening, noise = belief.widening(state), np.ones_like(self.noise)
        with np.errstate(all="ignore"):
            weights = self._weights([0.0, *(widening.evidence(1 / x) for x in _WIDTHS[1:])])
        width = (weights @ np.power(_WIDTHS, _AVERSION)) ** (1 / _AVERSION)
        found = self._replace(trust=weights[:, 0] if weights.ndim > 1 else float(weights[0]))._at(
            widening, 1 / _nearest(width)
        )
        if recent is not None and recent.arm.size:
            with suppress(ValueError):  # So wide a belief may overflow.
                scatter = dispersion.scatter(belief, found.state or state, recent)
                noise = _nearest(self._weights([*map(scatter.evidence, _NOISES)]) @ _NOISES)
        if (noise != 1).any():  # Against weaker data, the same prior counts for more.
            found = found._at(widening, found.power * noise)
        size = belief.problem.unknowns  # A weighing's cost grows with that.
        wait = max(1, min(size // 8, 200), int(min(_GROWTH * pulls, half_life / 2)))
        return found._replace(due=pulls + wait, noise=noise if noise.ndim else float(noise))

    def _weights(self, evidence: Sequence[Any]) -> np.ndarray:
        """Of the user's model and its copies, on the last axis."""
        logs = np.array(np.broadcast_arrays(*evidence)).T.clip(-1e300, 1e300)
        logs[np.isnan(logs)] = -1e300
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        weights[..., 1:] *= self.chance / (len(evidence) - 1) / (1 - self.chance)
        return weights / weights.sum(axis=-1, keepdims=True)

    def _at(self, widening: Widening, power: Any) -> "Doubt":
        if np.all(power == 1):
            return self._replace(power=1.0, state=None)
        state = widening.state and widening.state(power)
        return self._replace(power=power if state or not widening.state else 1.0, state=state)

    def following(
        self, belief: Belief, state: State, step: Callable[[State], State] | None = None
    ) -> "Doubt":
        """Between weighings: keep up with the user's ``state``, by the same ``step`` if any."""
        if self.state is None:
            return self
        if step is not None:
            try:
                return Doubt._make((*self.numbers(), step(self.state)))
            except ValueError:
                pass
        return self._at(belief.widening(state), self.power)

    def findings(self) -> list[str]:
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
    """One that is due to be weighed, unless the unknowns wander and so leave the prior behind."""
    return Doubt(chance, 0 if chance and not isinstance(drift, LinearDrift) else np.inf)


def _nearest(width: Any) -> Any:
    """The nearest power of two. So a right prior soon costs nothing: its width is just 1."""
    return np.exp2(np.rint(np.log2(width)))
