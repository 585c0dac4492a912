"""Ways for the world to move between rounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from scipy.sparse.csgraph import connected_components

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.model.observations import Context
from pymc_arc.model.values import real_number

DIFFUSIONS = ("diagonal", "full")  # The kinds of LinearDrift.


@dataclass(frozen=True)
class Forgetting:
    """Relax the belief towards the one that the bandit started from.

    Parameters
    ----------
    half_life : float
        The number of rounds after which an observation counts as half of one.

    Examples
    --------
    >>> fading = arc.Bandit(model, "arm", outcome="y", drift=arc.Forgetting(half_life=500))
    """

    half_life: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "half_life", real_number(self.half_life, "half_life", 0, np.inf))

    @property
    def _kind(self) -> str:
        return "forgetting"

    @property
    def _keep(self) -> float:
        return max(0.5 ** (1 / self.half_life), 1e-100)

    def _numbers(self) -> list[np.ndarray]:
        return [np.array([self.half_life])]

    def _sized(self, belief: Belief, start: State) -> "Forgetting":
        return self

    def _apply(
        self, belief: Belief, state: State, start: State, rounds: float, past: Past
    ) -> State:
        return belief.forget(state, start, max(self._keep**rounds, 1e-100), past)

    def _survival(self, state: State) -> np.ndarray:
        return np.array([self._keep])

    def _dynamics(self, belief: Belief, pull: Dynamics, start: State, context: Context) -> Dynamics:
        """Exact where forgetting is affine in m, and otherwise right to first order in σσᵀ."""
        m, d = pull.m.type(), pull.d.type()
        new_m, new_d = belief.coordinates.relaxed(m, d, start, context, max(self._keep, 1e-12))
        seed = m.type()
        slope = pt.grad((seed * new_m).sum(), m)
        graphs = [new_m, new_d, vectorised([slope], {seed: pt.eye(m.shape[0])})[0]]
        new_m, new_d, slopes = vectorised(graphs, {m: pull.m + pull.mu, d: pull.d + pull.b})
        covariance = slopes @ pull.sigma_sigma_t @ slopes.mT
        return pull._replace(mu=new_m - pull.m, sigma_sigma_t=covariance, b=new_d - pull.d)


@dataclass(frozen=True, eq=False)
class LinearDrift:
    """Each round, theta becomes ``transition @ theta`` plus Gaussian noise: a Kalman filter.

    It needs a Gaussian belief. theta is the model's unknowns, flattened, in the order declared.

    Parameters
    ----------
    transition : float or array_like
        A number, a diagonal or a matrix.
    noise : float or array_like
        The noise's variance (not its sd): a number, a diagonal or a covariance matrix.

    Examples
    --------
    >>> with pm.Model() as levels:
    ...     _ = pm.Normal("y", pm.Normal("level", shape=2), 1)
    >>> walk = arc.LinearDrift(transition=1, noise=0.01)
    >>> moving = arc.Bandit(levels, ["a", "b"], outcome="y", drift=walk)
    """

    transition: Any
    noise: Any

    def __post_init__(self) -> None:
        for name in ("transition", "noise"):
            value = np.array(getattr(self, name))
            square = value.ndim < 2 or value.shape == (len(value),) * 2
            if value.dtype.kind not in "iuf" or not square or not np.isfinite(value).all():
                raise ValueError(f"`{name}` must be a finite number, vector or square matrix.")
            value = value.astype(float)
            if value.ndim == 2 and np.array_equal(value, np.diag(np.diagonal(value))):
                value = np.diagonal(value).copy()
            object.__setattr__(self, name, value)
        try:
            if (self.noise if self.noise.ndim < 2 else np.diagonal(self.noise)).min() < 0:
                raise np.linalg.LinAlgError
            if self.noise.ndim == 2:
                roots.square_root(self.noise)
                if not np.allclose(self.noise, self.noise.T, rtol=1e-8, atol=0):
                    raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise ValueError("`noise` must be a variance: symmetric and not negative.") from None

    @property
    def _kind(self) -> str:
        return "full" if 2 in (self.transition.ndim, self.noise.ndim) else "diagonal"

    @property
    def _keep(self) -> float:
        return 1.0

    def _numbers(self) -> list[np.ndarray]:
        return [self.transition, self.noise]

    def _sized(self, belief: Belief, start: State) -> "LinearDrift":
        """The same drift as two diagonals, or two matrices, of the belief's size."""
        size, sized = len(start[0]), object.__new__(LinearDrift)
        for name, value in zip(("transition", "noise"), self._numbers()):
            if value.ndim and len(value) != size:
                raise ModelError(
                    f"`{name}` has length {len(value)}, but there are {size} unknowns."
                )
            value = np.broadcast_to(value, size).copy() if value.ndim < 2 else value
            full = self._kind == "full" and value.ndim == 1
            object.__setattr__(sized, name, np.diag(value) if full else value)
        return sized

    def _over(self, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the transition and the noise of one or more rounds, by repeated squaring."""
        if rounds == 1:
            return self.transition, self.noise
        times = np.matmul if self.transition.ndim == 2 else np.multiply
        transition, noise = half = self._over(rounds // 2)
        for later, more in [half, *[self._over(1)] * (rounds % 2)]:
            transition, noise = times(later, transition), times(times(later, noise), later.T) + more
        return transition, noise

    def _apply(self, belief: Belief, state: State, start: State, rounds: int, past: Past) -> State:
        with np.errstate(all="ignore"):
            step = self._over(rounds)
            if is_finite := all(np.isfinite(x).all() for x in step):
                state = belief.diffuse(state, *step)
        if not (is_finite and all(np.isfinite(x).all() for x in state)):
            raise ValueError(
                "The belief overflows: `transition` makes the unknowns grow without end. Keep its "
                "eigenvalues between -1 and 1."
            )
        return state

    @cached_property
    def _persistence(self) -> np.ndarray:
        """For each unknown, the square of the largest eigenvalue of those that it moves with."""
        if self.transition.ndim == 1:
            return self.transition**2
        count, group = connected_components(self.transition != 0, directed=False)
        blocks = (self.transition[np.ix_(group == i, group == i)] for i in range(count))
        return np.array([np.abs(np.linalg.eigvals(x)).max() ** 2 for x in blocks])[group]

    def _survival(self, state: State) -> np.ndarray:
        """What is learnt of an unknown fades with the transition, and is drowned by the noise: no
        more survives than the share of the next round's variance that comes from this round's.
        """
        (m, spread, *_), transition, noise = state, self.transition, self.noise
        if m.ndim == spread.ndim:  # The unknowns are independent, and these are their variances.
            carried = transition**2 * spread[..., 0]
        else:
            root = transition @ spread if transition.ndim == 2 else transition[:, None] * spread
            carried, noise = np.vecdot(root, root), noise if noise.ndim == 1 else noise.diagonal()
        return np.minimum(self._persistence, 1 - noise / (carried + noise + 1e-300))

    def _dynamics(self, belief: Belief, pull: Dynamics, start: State, context: Context) -> Dynamics:
        transition, noise, after = self.transition, self.noise, pull.d + pull.b
        matrix = pt.constant(transition if transition.ndim == 2 else np.diag(transition))
        if pull.d.ndim == 1:
            after = transition**2 * after + noise
        else:
            after = matrix @ after @ matrix.T + (noise if noise.ndim == 2 else np.diag(noise))
        return pull._replace(
            mu=(pull.m + pull.mu) @ matrix.T - pull.m,
            sigma_sigma_t=matrix @ pull.sigma_sigma_t @ matrix.T,
            b=after - pull.d,
        )


Drift: TypeAlias = Forgetting | LinearDrift
