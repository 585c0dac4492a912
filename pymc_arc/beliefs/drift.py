"""Ways for the unknowns to change between rounds.

Users only construct these classes, so the members that the package calls are private. Both have:

=============  ============================================================================
``_kind``      Which beliefs can follow the drift: "forgetting", or one of ``DIFFUSIONS``.
``_keep``      The power to which each round raises the likelihood of the history.
``_numbers``   Its parameters, for the declaration's fingerprint.
``_sized``     The drift, checked against a belief and fitted to its size.
``_apply``     The state after some rounds of drift.
``_survival``  The share of what a pull teaches that outlasts a round.
``_dynamics``  The dynamics of a pull that is followed by a round of drift.
=============  ============================================================================
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from pymc_arc.beliefs import diffusion, roots
from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.errors import ModelError
from pymc_arc.floats import TINY
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Context
from pymc_arc.model.values import real_number

DIFFUSIONS = ("diagonal", "full")  # The kinds of LinearDrift. A full one has a matrix in it.
_LEAST_KEPT = 1e-100  # Forgetting divides by the power that is kept, so that must not be zero.
_LEAST_KEPT_IN_GRADIENTS = 1e-12  # A higher floor, for a graph that is differentiated.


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
        return max(0.5 ** (1 / self.half_life), _LEAST_KEPT)

    def _numbers(self) -> list[np.ndarray]:
        return [np.array([self.half_life])]

    def _sized(self, belief: Belief, start: State) -> "Forgetting":
        return self

    def _apply(
        self, belief: Belief, state: State, start: State, rounds: float, past: Past
    ) -> State:
        return belief.forget(state, start, max(self._keep**rounds, _LEAST_KEPT), past)

    def _survival(self, state: State) -> np.ndarray:
        return np.array([self._keep])

    def _dynamics(
        self, belief: Belief, pull: Dynamics[Tensor], start: State, context: Context
    ) -> Dynamics[Tensor]:
        """Forget at the mean of (m, d) after a pull. With J the Jacobian of forgetting in m, σσᵀ
        becomes J σσᵀ Jᵀ. That is exact where forgetting is affine in m.
        """
        m, d = pull.m.type(), pull.d.type()
        keep = max(self._keep, _LEAST_KEPT_IN_GRADIENTS)
        new_m, new_d = belief.coordinates.relaxed(m, d, start, context, keep)
        seed = m.type()
        slope = pt.grad((seed * new_m).sum(), m)
        graphs = [new_m, new_d, vectorised([slope], {seed: pt.eye(m.shape[0])})[0]]
        new_m, new_d, slopes = vectorised(graphs, {m: pull.m + pull.mu, d: pull.d + pull.b})
        covariance = slopes @ pull.sigma_sigma_t @ slopes.mT
        return pull._replace(mu=new_m - pull.m, sigma_sigma_t=covariance, b=new_d - pull.d)


@dataclass(frozen=True, eq=False, init=False)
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

    transition: np.ndarray
    noise: np.ndarray

    def __init__(self, transition: ArrayLike, noise: ArrayLike) -> None:
        for name, given in ("transition", transition), ("noise", noise):
            value = np.array(given)
            square = value.ndim < 2 or value.shape == (len(value),) * 2
            if value.dtype.kind not in "iuf" or not square or not np.isfinite(value).all():
                raise ValueError(f"`{name}` must be a finite number, vector or square matrix.")
            value = value.astype(float)
            if value.ndim == 2 and np.array_equal(value, np.diag(np.diagonal(value))):
                value = np.diagonal(value).copy()
            object.__setattr__(self, name, value)
        if not _is_variance(self.noise):
            raise ValueError("`noise` must be a variance: symmetric and not negative.")

    @property
    def _kind(self) -> str:
        return "full" if 2 in (self.transition.ndim, self.noise.ndim) else "diagonal"

    @property
    def _keep(self) -> float:
        return 1.0

    def _numbers(self) -> list[np.ndarray]:
        return [self.transition, self.noise]

    def _sized(self, belief: Belief, start: State) -> "LinearDrift":
        """Return this drift as two diagonals, or two matrices, of the belief's size."""
        size = len(start[0])
        sized = object.__new__(LinearDrift)  # The constructor would make a diagonal a vector again.
        for name, value in zip(("transition", "noise"), self._numbers()):
            if value.ndim and len(value) != size:
                raise ModelError(
                    f"`{name}` has length {len(value)}, but there are {size} unknowns."
                )
            value = np.broadcast_to(value, size).copy() if value.ndim < 2 else value
            value = diffusion.as_matrix(value) if self._kind == "full" else value
            object.__setattr__(sized, name, value)
        return sized

    def _apply(
        self, belief: Belief, state: State, start: State, rounds: float, past: Past
    ) -> State:
        with np.errstate(all="ignore"):
            step = diffusion.repeated(self.transition, self.noise, rounds)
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
        """For each unknown, the squared spectral radius of its own block of the transition."""
        if self.transition.ndim == 1:
            return self.transition**2
        count, group = connected_components(self.transition != 0, directed=False)
        blocks = (self.transition[np.ix_(group == i, group == i)] for i in range(count))
        return np.array([np.abs(np.linalg.eigvals(x)).max() ** 2 for x in blocks])[group]

    def _survival(self, state: State) -> np.ndarray:
        """Return, for each unknown, the share of what is learnt of it that outlasts a round.

        That fades with the transition, and is drowned by the noise: no more survives than the
        share of the next round's variance that comes from this round's.
        """
        m, spread, *_ = state
        transition, noise = self.transition, self.noise
        if m.ndim == spread.ndim:  # The unknowns are independent, and these are their variances.
            carried = transition**2 * spread[..., 0]
        else:  # It is a root of their covariance.
            root = transition @ spread if transition.ndim == 2 else transition[:, None] * spread
            carried = np.vecdot(root, root)
            noise = noise if noise.ndim == 1 else noise.diagonal()
        return np.minimum(self._persistence, 1 - noise / (carried + noise + TINY))

    def _dynamics(
        self, belief: Belief, pull: Dynamics[Tensor], start: State, context: Context
    ) -> Dynamics[Tensor]:
        transition, noise = self.transition, self.noise
        if pull.d.ndim == 2:
            transition, noise = diffusion.as_matrix(transition), diffusion.as_matrix(noise)
        after = diffusion.covariance_after(pull.d + pull.b, transition, noise)
        matrix = pt.constant(diffusion.as_matrix(transition))
        return pull._replace(
            mu=(pull.m + pull.mu) @ matrix.T - pull.m,
            sigma_sigma_t=matrix @ pull.sigma_sigma_t @ matrix.T,
            b=after - pull.d,
        )


Drift: TypeAlias = Forgetting | LinearDrift


def _is_variance(noise: np.ndarray) -> bool:
    """Return whether a number, a diagonal or a matrix could be a covariance."""
    if noise.ndim < 2:
        return bool(noise.min() >= 0)
    if np.diagonal(noise).min() < 0:
        return False
    try:
        roots.square_root(noise)
    except np.linalg.LinAlgError:
        return False
    return np.allclose(noise, noise.T, rtol=roots.COVARIANCE_TOLERANCE, atol=0)
