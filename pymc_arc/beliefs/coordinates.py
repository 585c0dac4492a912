"""A posterior in the paper's terms: an estimate m, its uncertainty d, and graphs of the two."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Generic, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.protocol import BeliefT, StateT
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics, Value
from pymc_arc.beliefs.widening import PerRun
from pymc_arc.graphs.kernel import is_graph
from pymc_arc.graphs.symbols import constants_like
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.observations import Context, Contexts, as_stack
from pymc_arc.model.source import Source


class Dynamics(NamedTuple, Generic[Value]):
    """The posterior's parameters and how one pull moves them, as graphs or as arrays.

    Attributes
    ----------
    m, d
        The estimate, (p,), and its uncertainty, a vector or a matrix.
    f
        The expected reward of each arm, (K,).
    mu, sigma_sigma_t
        The predictive mean, (K, p), and covariance, (K, p, p), of the change in m.
    b
        The predictive mean of the change in d, (K, *d.shape).
    """

    m: Value
    d: Value
    f: Value
    mu: Value
    sigma_sigma_t: Value
    b: Value


class Coordinates(Generic[BeliefT, StateT]):
    """Says what m and d are for one belief, and gives its dynamics as graphs of them.

    In this base class, which serves any belief, m is the mean of the arms' expected rewards and d
    is their covariance. A route with parameters of its own has a subclass.
    """

    # Whether the graphs are the same for every state. If not, they hold what was estimated at one.
    is_exact = False
    # Whether the B and M terms of L, and the curvature of f, add up to nothing without drift.
    first_order_cancels = True

    def __init__(self, belief: BeliefT) -> None:
        self.belief = belief

    @property
    def labels(self) -> list[str]:
        """A name for each entry of m."""
        return [f"expected_reward[{x}]" for x in self.belief.problem.arms.labels]

    @cached_property
    def symbols(self) -> tuple[Tensor, Tensor]:
        """The symbols for m and d, which are the inputs of all the graphs below."""
        size = len(self.labels)
        return pt.tensor("m", shape=(size,)), pt.tensor("d", shape=(size, size))

    def at(self, state: StateT, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of m and d."""
        arms = self.belief.dynamics(state, as_stack(context)).present()
        assert isinstance(arms, Coupled)
        return arms.mean, arms.loadings @ arms.loadings.T

    def is_valid(self, m: np.ndarray, d: np.ndarray) -> bool:
        """Return whether finite arrays of the right shapes describe a posterior."""
        return is_covariance(d)

    def norm(self, d: ArrayOrTensor) -> ArrayOrTensor:
        """Return the operator norm of d, which is an array or a graph."""
        return largest_eigenvalue(d)

    def norm_at(self, state: StateT, context: Context) -> PerRun:
        """Return the operator norm of a state's d."""
        return self.norm(self.at(state, context)[1])

    def arms(self, state: StateT, contexts: Contexts) -> RewardDynamics:
        """Return the belief's ``dynamics`` as graphs of m and d.

        At the state, m is ``f + loadings @ z``. The symbols set the law of that part of z, and
        leave the rest as it is. A pull's evidence about z stays the same, so it holds as much
        information H, and σσᵀ = d Hᵀ (I + H d Hᵀ)⁻¹ H d.
        """
        arms = self.belief.dynamics(state, contexts)
        assert isinstance(arms, Coupled)
        now = arms.present()
        m, root = roots.rooted(*self.symbols)
        to_z = roots.anchor(roots.Rooted(now.mean, now.loadings)).whiten
        rest = np.eye(len(to_z)) - to_z @ now.loadings
        spread = pt.concatenate([to_z @ root, rest], axis=1)  # A root of z's new covariance.
        mean = arms.mean + pt.constant(arms.loadings @ to_z) @ (m - now.mean)
        loadings = pt.constant(arms.loadings) @ spread
        of_m = pt.concatenate([root, np.zeros_like(now.loadings)], axis=1)
        if contexts is None:
            return Coupled(m, of_m, pt.constant(arms.evidence) @ spread)
        evidence, reach = (pt.constant(x) @ spread for x in (arms.evidence, arms.reach))
        return Coupled(mean[0].set(m), loadings[0].set(of_m), evidence, reach, arms.information)

    def root(self, arms: Coupled) -> Tensor:
        """Return the slopes of m in the z of some ``arms``."""
        return arms.loadings

    def dense(self, state: StateT, context: Context) -> Dynamics[Tensor]:
        """Return the paper's dynamics of one pull, as graphs of m and d.

        As d is a covariance, it loses just what m gains in variance: b = -σσᵀ.
        """
        m, d = self.symbols
        count = self.belief.problem.arms.count
        limits.require_dense_dynamics(count, m.type.shape[0])
        arms = self.arms(state, as_stack(context)).present()
        assert isinstance(arms, Coupled)
        covariance = roots.learnt(self.root(arms), arms.evidence)
        return Dynamics(m, d, arms.mean, pt.zeros((count, m.shape[0])), covariance, -covariance)

    def relaxed(
        self, m: Tensor, d: Tensor, start: StateT, context: Context, keep: float
    ) -> tuple[Tensor, Tensor]:
        """Return graphs of m and d after the belief's ``forget``, taking it to be Gaussian."""
        m0, d0 = self.at(start, context)
        first = constants_like(roots.anchor(roots.Rooted(m0, roots.square_root(d0))))
        after, _ = roots.relax(roots.rooted(m, d), first, pt.constant(np.float64(keep)))
        return after.m, after.d


def is_covariance(d: np.ndarray) -> bool:
    """Return whether a matrix is symmetric and positive semi-definite, up to rounding."""
    sd = np.sqrt(np.abs(d.diagonal())) + 1e-150
    scaled = d / sd / sd[:, None]
    is_symmetric = np.allclose(scaled, scaled.T, rtol=0, atol=roots.COVARIANCE_TOLERANCE)
    return is_symmetric and np.linalg.eigvalsh(scaled)[0] > -roots.COVARIANCE_TOLERANCE


def largest_eigenvalue(d: ArrayOrTensor) -> ArrayOrTensor:
    return pt.linalg.eigh(d)[0][-1] if is_graph(d) else np.linalg.eigvalsh(d)[..., -1]


def element_names(
    source: Source, name: str, shape: Sequence[int], shown: str | None = None
) -> Iterator[str]:
    """Name each element of a model variable as ArviZ does, by its coords where it has them."""
    dims = source.dims(name)
    coords = (source.labels(dims, axis) for axis in range(len(shape)))
    for index in product(*(x if len(x) == n else range(n) for x, n in zip(coords, shape))):
        yield (shown or name) + (f"[{', '.join(map(str, index))}]" if index else "")
