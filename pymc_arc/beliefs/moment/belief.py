"""A Gaussian over the unconstrained parameters, matched to the model's own log-density.

Each observation updates the Gaussian. That leaves errors from the early, wide updates, so it
is refitted to the whole history whenever the history has doubled, at a constant amortised cost.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.coordinates import Coordinates, element_names
from pymc_arc.beliefs.moment import tempering, variational
from pymc_arc.beliefs.prior_shape import exact_prior, stand_in
from pymc_arc.beliefs.protocol import (
    Belief,
    Declined,
    Fit,
    Past,
    ShortPast,
    Spread,
    finite_with_shapes,
)
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.moves import Target
from pymc_arc.beliefs.summaries import Summaries
from pymc_arc.beliefs.ties import Ties
from pymc_arc.beliefs.widening import GaussianPrior
from pymc_arc.errors import AccuracyWarning, note, warn
from pymc_arc.graphs.program import DEAR, Program, number
from pymc_arc.graphs.types import Graph, Tensor
from pymc_arc.memo import Memo, original, shared_property
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows, RunContexts
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.progress import busy

_FIRST_BUDGET, _BUDGET = 5000, 200  # Evaluations for a fit: of the start, and of a later one.
_LONG = 2000  # From so many distinct rows on, a report avoids passes over all its draws.
_POINTLIKE = 1e-4  # A first guess of this share of each width begins as a search for the mode.
_EARLY = 16  # Up to this many observations, every update is a refit.
# Up to so many distinct rows, nodes that are wider by this over the number of unknowns are weighted
# by the true posterior, if that leaves this share of them effective.
_SHORT, _WIDER, _USABLE = 300, 0.5, 0.25


class Matched(NamedTuple):
    m: np.ndarray
    root: np.ndarray  # Of d.
    tally: np.ndarray  # The weight of the history at the last refit, and what has changed since.

    @property
    def gaussian(self) -> Rooted:
        return Rooted(self.m, self.root)


def _forgetting() -> Graph:
    now = Rooted(pt.dvector(), pt.dmatrix())
    start = roots.Anchor(pt.dvector(), pt.dmatrix(), pt.dmatrix())
    given, keep = number("float64")
    return [*now, *start, given], list(roots.relax(now, start, keep)[0])


class GaussianCoordinates(Coordinates):
    """m and d are the Gaussian's mean and covariance, on the unconstrained scale."""

    @property
    def labels(self) -> list[str]:
        problem, density = self.belief.problem, self.belief.density
        each = zip(problem.latents, density.shapes, density.value_variables)
        return [
            y for x, shape, v in each for y in element_names(problem.source, x.name, shape, v.name)
        ]

    @cached_property
    def gaussian(self) -> Rooted:
        return roots.rooted(*self.symbols)

    def at(self, state: Matched, context: Context) -> tuple[np.ndarray, np.ndarray]:
        return state.m, state.gaussian.d

    def root(self, arms: Coupled) -> Tensor:
        return self.gaussian.root


class _Corrected(Summaries):
    """Reports correct the Gaussian's draws against the whole history."""

    reported = 4096

    def __init__(self, belief: "Moment") -> None:
        super().__init__(belief)
        self._corrections = Memo(2)

    def _points(self, state: Matched, count: int, past: Past) -> tuple[np.ndarray, list[str]]:
        """Return the points, and any warning that was given of them."""
        found = []
        belief, rows = self.belief, self.belief.ties.read(past())
        with busy("Correcting draws", belief.progressbar):
            points, true = belief.corrected(state, rows, count)
        if (
            true is None
            or belief.discrepancy(points, true, belief.problem.example_context)[0] > 0.5
        ):
            found.append(
                "The Gaussian that decisions use is a poor fit to this posterior. Check it "
                f"with compare_posteriors, or use method='sampling'.{belief.ties.cause(rows)}"
            )
            warn(found[0], AccuracyWarning)
        return points if true is None else true, found

    def report(
        self, state: Matched, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        if not self.belief.refits:
            return self.belief.draw(state, count, rng)
        if (declared := original(self.belief)) is not self.belief:
            return declared.summaries.report(state, count, rng, past)
        key = size, *_ = max(count, self.reported), *(x.tobytes() for x in state)
        points, warned = self._corrections.get(key, lambda: self._points(state, size, past))
        for message in warned:
            note(message)
        return self.belief.density.constrain(rng.permutation(points)[:count])

    def reward_draws(
        self, state: Matched, context: Context | RunContexts, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        found = super().reward_draws(state, context, count, rng)
        return found.reshape(count, *state.m.shape[:-1], -1)


class Moment(Belief):
    """What ``General`` and ``SingleIndex`` share. They differ in how they take expectations."""

    method = "moment"

    def __init__(self, rewards: ExpectedReward, density: Density, diffuses: bool = False) -> None:
        super().__init__(rewards)
        self.density = density
        self.refits = not diffuses  # Parameters that move have no one posterior to refit to.
        for latent in self.problem.latents:
            if latent.symbol.dtype != "float64":
                raise Declined(f"{latent.name!r} is discrete")
        limits.require(density.size, limits.CORRELATED_PARAMETERS, "correlated parameters")
        self.coordinates: Coordinates = GaussianCoordinates(self)
        self.summaries, self.ties = _Corrected(self), Ties(density, self.refits)

    def explain(self) -> str:
        return f"Gaussian over {self.density.size} unconstrained parameters, by moment matching."

    @shared_property
    def nodes(self) -> np.ndarray:
        return normal_nodes(1024, self.density.size)

    @shared_property
    def exact_start(self) -> Rooted | None:
        """The mean and root of the start, if it is a Gaussian prior and nothing more."""
        source = self.problem.source
        return None if source.model.potentials or source.observed else exact_prior(self.problem)

    @shared_property
    def _start_term(self) -> variational.Expected:
        if self.exact_start:
            return variational.gaussian_term(*self.exact_start)
        return variational.node_term(partial(self.density.start, gradient=True), self.nodes)

    @abstractmethod
    def _rows_term(self, rows: Rows) -> variational.Expected:
        """The expected log-likelihood of some rows."""

    def require_gradients(self) -> None:
        if not self.density.differentiable:
            raise Declined("the log-density has no gradient")

    def start(self, seed: int, fit: Fit) -> Matched:
        density = self.density
        self.require_gradients()
        if self.exact_start:
            return Matched(self.exact_start.m, self.exact_start.root, np.zeros(2))
        observed = sum(x.size for x in self.problem.source.observed.values())
        tally = np.array([min(observed, _EARLY), 0.0])
        if fit is not None:
            points = density.unconstrain(fit)
            if len(points) <= 2 * density.size:
                raise Declined("`idata` has too few draws to give a covariance")
            return Matched(
                points.mean(axis=0),
                roots.square_root(np.atleast_2d(np.cov(points.T))),
                tally,
            )
        density.require_proper()
        guess = Rooted(density.initial_point, np.diag(_POINTLIKE * density.initial_widths))
        if (found := variational.fit([self._start_term], guess, _FIRST_BUDGET)) is None:
            cause = self.ties.cause(self.problem.no_rows).removesuffix(".")
            reason = "no Gaussian fits the log-density, which is not finite and smooth"
            raise Declined(f"{reason}.{cause}" if cause else reason)
        return Matched(*found, tally)

    def condition(self, state: Matched, rows: Rows, past: Past) -> Matched:
        return self.ties.condition(self._condition, state, rows, past)

    def _condition(self, state: Matched, rows: Rows, past: Past) -> Matched:
        settled, added = state.tally
        added += rows.weight.sum()
        if self.refits and (added >= settled or settled < _EARLY or (rows.weight < 0).any()):
            return self._refit(state.gaussian, settled + added, past())
        found = self._matched(state.gaussian, rows, replaces=False)
        return Matched(*found, np.array([settled, added]))

    def rehearse(self, state: Matched, pull: Rows, forgets: bool) -> None:
        self._rows_term(pull)(*state.gaussian)
        if self.refits:
            self._start_term(*state.gaussian)
        if forgets:
            self._relaxed(state, state, 0.5)

    def _factor(self, rows: Rows, replaces: bool) -> Target:
        """The log-density of the posterior given these rows, or else only their likelihood."""
        log_density = self.density.posterior if replaces else self.density.likelihood
        return partial(log_density, rows=rows.merged(), gradient=True)

    def _matched(self, guess: Rooted, rows: Rows, replaces: bool) -> Rooted:
        """The rows are either the whole history, or further to what ``guess`` has learnt."""
        before = self._start_term if replaces else variational.gaussian_term(*guess)
        found = variational.fit([before, self._rows_term(rows)], guess, _BUDGET)
        found = found or tempering.matched(guess, self._factor(rows, replaces), replaces)
        if found is None:
            advice = self.ties.cause(rows) or " Check the values given, or use method='sampling'."
            raise ValueError(
                "No Gaussian fits this posterior: its log-density is not finite and smooth around "
                f"the mode.{advice}"
            )
        return found

    def _refit(self, guess: Rooted, weight: float, history: Rows) -> Matched:
        with busy("Refitting", self.progressbar and len(history.arm) > _LONG):
            return Matched(*self._matched(guess, history, replaces=True), np.array([weight, 0.0]))

    @shared_property
    def _relax(self) -> Program:
        return Program(*_forgetting(), self.compiler.mode, DEAR)

    def _relaxed(self, state: Matched, start: Matched, keep: float) -> Rooted:
        anchor = self.derived.about(start, lambda: roots.anchor(start.gaussian))
        return Rooted(*self._relax(*state.gaussian, *anchor, max(keep, 1e-24)))

    def forget(self, state: Matched, start: Matched, keep: float, past: Past) -> Matched:
        return self.ties.forget(self._forget, state, start, keep, past)

    def _forget(self, state: Matched, start: Matched, keep: float, past: Past) -> Matched:
        """Where the world moves, old outcomes were matched at the wrong place, so refit sooner."""
        relaxed, (settled, changed) = self._relaxed(state, start, keep), state.tally
        settled, changed = keep * settled, changed + (1 - keep) * settled
        if changed > settled / 3:
            rows = past()
            return self._refit(relaxed, rows.weight.sum(), rows) if len(rows.arm) else start
        return Matched(*relaxed, np.array([settled, changed]))

    def diffuse(self, state: Matched, transition: np.ndarray, noise: np.ndarray) -> Matched:
        return Matched(*roots.diffuse(state.gaussian, transition, noise), state.tally)

    @shared_property
    def prior(self) -> GaussianPrior:
        return stand_in(self.density)

    def draw(self, state: Matched, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        m, root = state.gaussian
        points = m + roots.deviations(root, rng.standard_normal((count, *m.shape)))
        return self.density.constrain(points.reshape(-1, m.shape[-1]))

    def spread(self, state: Matched, context: Context, past: ShortPast) -> Spread:
        """After few rows the posterior's tails are not a Gaussian's, so the nodes are weighted."""
        root, density = roots.triangular(state.root).T, self.density
        rows = past() if self.refits else None
        observed = sum(x.size for x in self.problem.source.observed.values())
        if (
            rows is not None
            and observed + len((rows := self.ties.read(rows).merged()).arm) <= _SHORT
        ):
            points = state.m + (1 + _WIDER / density.size) * self.nodes @ root
            logs = density.posterior(points, rows)[0] + np.vecdot(self.nodes, self.nodes) / 2
            if smc.effective_share(logs) >= _USABLE:
                return density.constrain(points), smc.normalised(logs)
        return density.constrain(state.m + self.nodes @ root), None

    def corrected(
        self, state: Matched, rows: Rows, count: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Draws of the Gaussian, and the same carried to the true posterior if they can be."""
        rows, gaussian = rows.merged(), state.gaussian
        posterior = self._factor(rows, True)
        if len(rows.arm) > _LONG:
            refitted = self._matched(gaussian, rows, True) if state.tally[1] else gaussian
            if (true := tempering.reweighted(refitted, posterior, count)) is not None:
                return tempering.draws(gaussian, count), true
        return tempering.carried(gaussian, posterior, True, count)

    def discrepancy(
        self, points: np.ndarray, true: np.ndarray, context: Context
    ) -> tuple[float, float]:
        """The largest error in an arm's expected reward: of its mean in sds, and of its sd."""
        a, b = (self.rewards(self.density.constrain(x), context) for x in (points, true))
        sd = np.maximum(a.std(axis=0), b.std(axis=0)) + 1e-9 * np.abs(b.mean(axis=0)) + 1e-300
        errors = np.abs([a.mean(axis=0) - b.mean(axis=0), a.std(axis=0) - b.std(axis=0)]) / sd
        return float(errors[0].max()), float(errors[1].max())

    def adopt(self, other: Belief, state: Matched) -> Matched:
        return Matched(*state[:3])

    def state_from(self, arrays: Sequence[np.ndarray]) -> Matched | None:
        """Any anchor that follows them is for ``General``."""
        size, arrays = self.density.size, arrays[:3] if len(arrays) == 5 else arrays
        fits = finite_with_shapes(arrays, [(size,), (size, size), (2,)])
        return Matched(*arrays) if fits else None
