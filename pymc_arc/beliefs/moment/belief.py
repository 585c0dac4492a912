"""A Gaussian over the unconstrained parameters, matched to the model's own log-density.

Each observation updates the Gaussian. That leaves errors from the early, wide updates, so it
is refitted to the whole history whenever the history has doubled, at a constant amortised cost.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import Cloud, normal_nodes, reward_coordinates, reward_dynamics
from pymc_arc.beliefs.conjugate.block import all_are
from pymc_arc.beliefs.conjugate.gaussian import gaussian_prior
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.outlook import Coupled
from pymc_arc.beliefs.protocol import (
    Belief,
    Declined,
    Description,
    Dynamics,
    Memo,
    Past,
    State,
    describe_draws,
    finite_with_shapes,
)
from pymc_arc.beliefs.sampling import smc
from pymc_arc.errors import AccuracyWarning
from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.model.density import Density
from pymc_arc.model.export import read_fit
from pymc_arc.model.problem import Context, Problem, Rows

_REPORTED = 4096
_EARLY = 16  # Up to this many observations, every update is a refit.


class Moment(Belief):
    """The state is m, a root of d, and the weight of the history at and since the last refit."""

    method = "moment"

    def __init__(self, problem: Problem, density: Density, diffuses: bool = False) -> None:
        super().__init__(problem)
        self.density = density
        self.refits = not diffuses  # Parameters that move have no one posterior to refit to.
        for latent in problem.latents:
            if latent.symbol.dtype != "float64":
                raise Declined(f"{latent.name!r} is discrete")
        limits.require(density.size, limits.CORRELATED_PARAMETERS, "correlated parameters")
        self._clouds, self._corrections = Memo(2), Memo(2)

    def explain(self) -> str:
        return f"Gaussian over {self.density.size} unconstrained parameters, by moment matching."

    @cached_property
    def _nodes(self) -> np.ndarray:
        return normal_nodes(1024, self.density.size)

    @cached_property
    def exact_start(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and root of the start, if it is a Gaussian prior and nothing more."""
        source, latents = self.problem.source, self.problem.latents
        if source.model.potentials or source.observed or any(x.constrained for x in latents):
            return None
        try:
            return gaussian_prior(latents) if all_are(latents, pm.Normal | pm.MvNormal) else None
        except Declined:
            return None

    @cached_property
    def _start_term(self) -> variational.Expected:
        if self.exact_start:
            return variational.gaussian_term(*self.exact_start)
        return variational.node_term(partial(self.density.start, gradient=True), self._nodes)

    def _rows_term(self, rows: Rows) -> variational.Expected:
        likelihood = partial(self.density.likelihood, rows=rows.merged(), gradient=True)
        return variational.node_term(likelihood, self._nodes)

    def require_gradients(self) -> None:
        if not self.density.differentiable:
            raise Declined("the log-density has no gradient")

    def start(self, seed: int, idata: Any) -> State:
        density = self.density
        self.require_gradients()
        if self.exact_start:
            return *self.exact_start, np.zeros(2)
        observed = sum(x.size for x in self.problem.source.observed.values())
        tally = np.array([min(observed, _EARLY), 0.0])
        if idata is not None:
            points = density.unconstrain(read_fit(self.problem, idata))
            if len(points) <= 2 * density.size:
                raise Declined("`idata` has too few draws to give a covariance")
            return (
                points.mean(axis=0),
                roots.square_root(np.atleast_2d(np.cov(points.T))),
                tally,
            )
        density.require_proper()
        try:
            found = variational.fit(
                [self._start_term], density.initial_point, 1e-4 * np.eye(density.size)
            )
        except ValueError:
            raise Declined(
                "no Gaussian fits the log-density, which is not finite and smooth"
            ) from None
        return *found, tally

    def update(self, state: State, rows: Rows, past: Past) -> State:
        m, root, (settled, added) = state
        added += rows.weight.sum()
        if self.refits and (added >= settled or settled < _EARLY):
            return self._refit(m, root, settled + added, past)
        terms = [variational.gaussian_term(m, root), self._rows_term(rows)]
        return *variational.fit(terms, m, root), np.array([settled, added])

    def _refit(self, m: np.ndarray, root: np.ndarray, weight: float, past: Past) -> State:
        found = variational.fit([self._start_term, self._rows_term(past())], m, root)
        return *found, np.array([weight, 0.0])

    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        """Where the world moves, old outcomes were matched at the wrong place, so refit sooner."""
        m, root = roots.relax(state[0], state[1], start[0], start[1], keep)
        settled, changed = keep * state[2][0], state[2][1] + (1 - keep) * state[2][0]
        if changed > settled / 3:
            rows = past()
            return self._refit(m, root, rows.weight.sum(), lambda: rows) if len(rows.arm) else start
        return m, root, np.array([settled, changed])

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        return *roots.diffuse(state[0], state[1], transition, noise), state[2]

    def _cloud(self, state: State) -> Cloud:
        m, root, _ = state

        def make() -> Cloud:
            return Cloud(self.density, self.rewards, m + self._nodes @ roots.triangular(root).T)

        return self._clouds.get(m.tobytes() + root.tobytes(), make)

    @cached_property
    def _even(self) -> np.ndarray:
        return np.full(len(self._nodes), 1 / len(self._nodes))

    def outlooks(self, state: State, contexts: Sequence[Context], pulled: int) -> list[Coupled]:
        return self._cloud(state).outlooks(self._even, contexts, pulled)

    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        m, root, _ = state
        return self.density.constrain(m + rng.standard_normal((count, len(m))) @ root.T)

    def corrected(
        self, state: State, rows: Rows, count: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Draws of the Gaussian, and the same carried to the true posterior if they can be."""
        m, root, _ = state
        points, whiten, rows = (
            m + normal_nodes(count, len(m)) @ root.T,
            np.linalg.inv(root),
            rows.merged(),
        )

        def target(power: float) -> smc.Target:
            def log_density(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                z, (value, slope) = (x - m) @ whiten.T, self.density.posterior(x, rows, True)
                own = -np.square(z).sum(axis=1) / 2
                return own + power * (value - own), power * slope - (1 - power) * z @ whiten

            return log_density

        def increment(x: np.ndarray) -> np.ndarray:
            return (
                self.density.posterior(x, rows)[0] + np.square((x - m) @ whiten.T).sum(axis=1) / 2
            )

        if smc.effective_share(increment(points)) > 0.998:
            return points, points
        rng = np.random.default_rng(0)
        return points, smc.temper(
            points, np.zeros(len(points)), increment, target, len(points), rng
        )

    def discrepancy(
        self, points: np.ndarray, true: np.ndarray, context: Context
    ) -> tuple[float, float]:
        """The largest error in an arm's expected reward: of its mean in sds, and of its sd."""
        a, b = (self.rewards(self.density.constrain(x), context) for x in (points, true))
        sd = np.maximum(a.std(axis=0), b.std(axis=0)) + 1e-9 * np.abs(b.mean(axis=0)) + 1e-300
        errors = np.abs([a.mean(axis=0) - b.mean(axis=0), a.std(axis=0) - b.std(axis=0)]) / sd
        return float(errors[0].max()), float(errors[1].max())

    def _report(self, state: State, count: int, past: Past) -> np.ndarray:
        def make() -> np.ndarray:
            points, true = self.corrected(state, past(), count)
            if (
                true is None
                or self.discrepancy(points, true, self.problem.example_context)[0] > 0.5
            ):
                warnings.warn(
                    "The Gaussian that decisions use is a poor fit to this posterior. Check it "
                    "with compare_posteriors, or use method='sampling'.",
                    AccuracyWarning,
                    stacklevel=7,
                )
            return points if true is None else true

        return self._corrections.get((count, *(x.tobytes() for x in state)), make)

    def report(
        self, state: State, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        if not self.refits:
            return self.draw(state, count, rng)
        points = self._report(state, max(count, _REPORTED), past)
        return self.density.constrain(rng.permutation(points)[:count])

    def describe(self, state: State, context: Context, past: Past) -> Description:
        thetas = self.report(state, _REPORTED, np.random.default_rng(0), past)
        return describe_draws(self.rewards(thetas, context))

    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        if self.rewards.graph is None:
            return reward_coordinates(self.outlooks(state, [context], 1)[0])
        return state[0], state[1] @ state[1].T

    def dynamics(self, state: State, context: Context) -> Dynamics:
        """f holds everywhere. The share of d that a pull removes is estimated at this state."""
        if self.rewards.graph is None:
            return reward_dynamics(self.outlooks(state, [context], 1)[0])
        problem, (m, d) = self.problem, self._symbols()
        root = pt.linalg.cholesky(d)
        [rewards], [points] = with_batch_axis(
            self.density.of_flat([self.rewards.graph]), [self.density.flat]
        )
        values = (pt.constant(np.array(x)) for x in problem.values(context))
        given = {points: m + self._nodes @ root.T, **dict(zip(problem.layout.symbols, values))}
        f = pt.broadcast_to(substitute([rewards], given)[0].mean(axis=0), (problem.arms.count,))
        evidence = self._cloud(state).evidence(context, self._even, self._nodes)
        moves = Coupled(evidence, evidence, evidence).signals() @ root.T
        covariance = moves.mT @ moves
        return Dynamics(
            m, d, f, pt.zeros((problem.arms.count, self.density.size)), covariance, -covariance
        )

    def fits(self, state: State) -> bool:
        size = self.density.size
        return finite_with_shapes(state, [(size,), (size, size), (2,)])

    def _symbols(self) -> tuple[Any, Any]:
        size = self.density.size
        count = self.problem.arms.count * size**2
        limits.require(count, limits.DENSE_ELEMENTS, "elements of dense dynamics", ValueError)
        return pt.tensor("m", shape=(size,)), pt.tensor("d", shape=(size, size))
