"""A Gaussian over the unconstrained parameters, matched to the model's own log-density.

Each observation updates the Gaussian. That leaves errors from the early, wide updates, so it
is refitted to the whole history whenever the history has doubled, at a constant amortised cost.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.coordinates import Coordinates, element_names
from pymc_arc.beliefs.moment import tempering, variational
from pymc_arc.beliefs.moment.state import GaussianState, Matched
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
from pymc_arc.floats import TINY
from pymc_arc.graphs.program import DEAR, Program, scalar_input
from pymc_arc.graphs.types import Graph, Tensor
from pymc_arc.memo import Memo, original, shared_property
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows, RunContexts
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.progress import busy

GaussianStateT = TypeVar("GaussianStateT", bound=GaussianState)
MomentT = TypeVar("MomentT", bound="MomentMatching")

# The constants are judgements, which trade the time of an update or a report against its accuracy.
_NODES = 1024  # The evenly spread draws of the Gaussian over which expectations are taken.
_FIRST_BUDGET, _BUDGET = 5000, 200  # The most evaluations for the first fit, and for a later one.
_EARLY = 16  # Up to this many observations, every update is a refit.
# Under forgetting, a refit is due once the weight that was added or forgotten since the last one
# exceeds what is left of that refit's weight, divided by this.
_FORGETTING_HASTE = 3
_LONG_HISTORY = 2000  # With more distinct rows, a report tries to reweight draws, not move them.
_POOR_FIT = 0.5  # A report warns if the Gaussian has an expected reward out by so many sds.

_SHORT_HISTORY = 300  # Up to so many distinct rows, guardrails are judged by weighted nodes.
# Those nodes are spread wider by this over the number of unknowns, to reach the tails.
_WIDER = 0.5
_LEAST_SHARE = 0.25  # Their weights are used only if they leave this effective share.


def _forgetting_graph() -> Graph:
    """Return the graph that blends a Gaussian's precision with the start's, by ``keep``."""
    now = Rooted(pt.dvector(), pt.dmatrix())
    start = roots.Anchor(pt.dvector(), pt.dmatrix(), pt.dmatrix())
    given, keep = scalar_input("float64")
    return [*now, *start, given], list(roots.relax(now, start, keep)[0])


class GaussianCoordinates(Coordinates[MomentT, GaussianStateT]):
    """m and d are the Gaussian's mean and covariance, on the unconstrained scale."""

    @property
    def labels(self) -> list[str]:
        problem, density = self.belief.problem, self.belief.density
        labels: list[str] = []
        for latent, shape, value in zip(problem.latents, density.shapes, density.value_variables):
            labels += element_names(problem.source, latent.name, shape, value.name)
        return labels

    @cached_property
    def gaussian(self) -> Rooted:
        """The Gaussian, as graphs of the symbols m and d."""
        return roots.rooted(*self.symbols)

    def at(self, state: GaussianStateT, context: Context) -> tuple[np.ndarray, np.ndarray]:
        return state.m, state.gaussian.d

    def root(self, arms: Coupled) -> Tensor:
        return self.gaussian.root


class _CorrectedSummaries(Summaries["MomentMatching", GaussianState]):
    """Summaries whose reports correct the Gaussian's draws against the whole history."""

    reported = 4096  # The draws of a report. Each costs passes over the history.

    def __init__(self, belief: "MomentMatching") -> None:
        super().__init__(belief)
        self._corrections = Memo(2)

    def _points(self, state: GaussianState, count: int, past: Past) -> tuple[np.ndarray, list[str]]:
        """Return the best draws that can be had, and any warning that was given about them."""
        belief = self.belief
        rows = belief.ties.as_learnt(past())
        with busy("Correcting draws", belief.progressbar):
            points, true = belief.corrected(state, rows, count)
        context = belief.problem.example_context
        warnings = []
        if true is None or belief.discrepancy(points, true, context)[0] > _POOR_FIT:
            warnings.append(
                "The Gaussian that decisions use is a poor fit to this posterior. Check it "
                f"with compare_posteriors, or use method='sampling'.{belief.ties.cause(rows)}"
            )
            warn(warnings[0], AccuracyWarning)
        return points if true is None else true, warnings

    def report(
        self, state: GaussianState, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        if not self.belief.refits:
            return self.belief.draw(state, count, rng)
        if (declared := original(self.belief)) is not self.belief:
            return declared.summaries.report(state, count, rng, past)
        size = max(count, self.reported)
        key = size, *(x.tobytes() for x in state)
        points, warned = self._corrections.get(key, lambda: self._points(state, size, past))
        for message in warned:
            note(message)
        return self.belief.density.constrain(rng.permutation(points)[:count])

    def reward_draws(
        self,
        state: GaussianState,
        context: Context | RunContexts,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        draws = super().reward_draws(state, context, count, rng)
        return draws.reshape(count, *state.m.shape[:-1], -1)


class MomentMatching(Belief[GaussianStateT]):
    """Holds a posterior as a Gaussian. Its subclasses differ in how they take expectations."""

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
        self.summaries = _CorrectedSummaries(self)
        self.ties = Ties(density, self.refits)

    def explain(self) -> str:
        return f"Gaussian over {self.density.size} unconstrained parameters, by moment matching."

    @shared_property
    def nodes(self) -> np.ndarray:
        """Evenly spread draws of a standard normal, (nodes, p)."""
        return normal_nodes(_NODES, self.density.size)

    @shared_property
    def exact_start(self) -> Rooted | None:
        """The mean and root of the start, if it is a Gaussian prior and nothing more."""
        source = self.problem.source
        return None if source.model.potentials or source.observed else exact_prior(self.problem)

    @shared_property
    def _start_term(self) -> variational.ExpectedTerm:
        """The expected log-density before any pull: of the prior, and of the model's own data."""
        if self.exact_start:
            return variational.gaussian_term(*self.exact_start)
        return variational.node_term(partial(self.density.start, gradient=True), self.nodes)

    @property
    def _own_observations(self) -> int:
        """How many values the model itself observes."""
        return sum(x.size for x in self.problem.source.observed.values())

    @abstractmethod
    def _rows_term(self, rows: Rows) -> variational.ExpectedTerm:
        """Return the expected log-likelihood of some rows."""

    @abstractmethod
    def _as_state(self, after: GaussianState, before: GaussianStateT | None) -> GaussianStateT:
        """Return this belief's kind of state for a new Gaussian, which follows any ``before``."""

    def require_gradients(self) -> None:
        if not self.density.differentiable:
            raise Declined("the log-density has no gradient")

    def start(self, seed: int, fit: Fit) -> GaussianStateT:
        return self._as_state(self._start(fit), None)

    def _start(self, fit: Fit) -> Matched:
        """Take the prior if it is Gaussian; or else match the analyst's draws, or make a fit."""
        density = self.density
        self.require_gradients()
        if self.exact_start:
            return Matched(self.exact_start.m, self.exact_start.root, np.zeros(2))
        tally = np.array([min(self._own_observations, _EARLY), 0.0])
        if fit is not None:
            points = density.unconstrain(fit)
            if len(points) <= 2 * density.size:
                raise Declined("`idata` has too few draws to give a covariance")
            root = roots.square_root(np.atleast_2d(np.cov(points.T)))
            return Matched(points.mean(axis=0), root, tally)
        density.require_proper()
        widths = variational.POINTLIKE * density.initial_widths
        guess = Rooted(density.initial_point, np.diag(widths))
        if (gaussian := variational.fit([self._start_term], guess, _FIRST_BUDGET)) is None:
            cause = self.ties.cause(self.problem.no_rows).removesuffix(".")
            reason = "no Gaussian fits the log-density, which is not finite and smooth"
            raise Declined(f"{reason}.{cause}" if cause else reason)
        return Matched(*gaussian, tally)

    def condition(self, state: GaussianStateT, rows: Rows, past: Past) -> GaussianStateT:
        return self._as_state(self.ties.condition(self._condition, state, rows, past), state)

    def _condition(self, state: GaussianState, rows: Rows, past: Past) -> Matched:
        """Refit if that is due, or if rows are taken out. Otherwise update by these rows alone."""
        settled, changed = state.tally
        changed += rows.weight.sum()
        if self.refits and (changed >= settled or settled < _EARLY or (rows.weight < 0).any()):
            return self._refit(state.gaussian, settled + changed, past())
        gaussian = self._fitted(state.gaussian, rows, replaces=False)
        return Matched(*gaussian, np.array([settled, changed]))

    def rehearse(self, state: GaussianStateT, pull: Rows, forgets: bool) -> None:
        self._rows_term(pull)(*state.gaussian)
        if self.refits:
            self._start_term(*state.gaussian)
        if forgets:
            self._relaxed(state, state, 0.5)

    def _log_density(self, rows: Rows, replaces: bool) -> Target:
        """Return the log-posterior given the rows if it ``replaces``, or else their likelihood."""
        log_density = self.density.posterior if replaces else self.density.likelihood
        return partial(log_density, rows=rows.merged(), gradient=True)

    def _fitted(self, guess: Rooted, rows: Rows, replaces: bool) -> Rooted:
        """Fit a Gaussian, beginning at ``guess``.

        If the result ``replaces`` the guess, the rows are the whole history. Otherwise they are new
        rows, and the guess is their prior.
        """
        prior = self._start_term if replaces else variational.gaussian_term(*guess)
        gaussian = variational.fit([prior, self._rows_term(rows)], guess, _BUDGET)
        gaussian = gaussian or tempering.matched(guess, self._log_density(rows, replaces), replaces)
        if gaussian is None:
            advice = self.ties.cause(rows) or " Check the values given, or use method='sampling'."
            raise ValueError(
                "No Gaussian fits this posterior: its log-density is not finite and smooth around "
                f"the mode.{advice}"
            )
        return gaussian

    def _refit(self, guess: Rooted, weight: float, history: Rows) -> Matched:
        """Fit to the whole history, and record its ``weight`` as settled."""
        with busy("Refitting", self.progressbar and len(history.arm) > _LONG_HISTORY):
            return Matched(*self._fitted(guess, history, replaces=True), np.array([weight, 0.0]))

    @shared_property
    def _relax(self) -> Program:
        return Program(*_forgetting_graph(), self.compiler.mode, DEAR)

    def _relaxed(self, state: GaussianState, start: GaussianState, keep: float) -> Rooted:
        """Return the Gaussian whose precision is keep × the state's + (1 - keep) × the start's."""
        anchor = self.derived.about(start, lambda: roots.anchor(start.gaussian))
        return Rooted(*self._relax(*state.gaussian, *anchor, max(keep, 1e-24)))

    def forget(
        self, state: GaussianStateT, start: GaussianStateT, keep: float, past: Past
    ) -> GaussianStateT:
        return self._as_state(self.ties.forget(self._forget, state, start, keep, past), state)

    def _forget(
        self, state: GaussianState, start: GaussianState, keep: float, past: Past
    ) -> GaussianState:
        """Relax the Gaussian towards the start, and refit it sooner than under no drift.

        Where the unknowns move, old outcomes were matched at the wrong place.
        """
        relaxed = self._relaxed(state, start, keep)
        settled, changed = state.tally
        changed += (1 - keep) * settled
        settled *= keep
        if changed > settled / _FORGETTING_HASTE:
            rows = past()
            return self._refit(relaxed, rows.weight.sum(), rows) if len(rows.arm) else start
        return Matched(*relaxed, np.array([settled, changed]))

    def diffuse(
        self, state: GaussianStateT, transition: np.ndarray, noise: np.ndarray
    ) -> GaussianStateT:
        after = Matched(*roots.diffuse(state.gaussian, transition, noise), state.tally)
        return self._as_state(after, state)

    @shared_property
    def prior(self) -> GaussianPrior:
        """The Gaussian that stands in for the prior, where doubt widens it."""
        return stand_in(self.density)

    def draw(self, state: GaussianStateT, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        m, root = state.gaussian
        points = m + roots.deviations(root, rng.standard_normal((count, *m.shape)))
        return self.density.constrain(points.reshape(-1, m.shape[-1]))

    def spread(self, state: GaussianStateT, context: Context, past: ShortPast) -> Spread:
        """Return the Gaussian's nodes, weighted by the true posterior while the history is short.

        After few rows, the posterior's tails are not a Gaussian's.
        """
        root, density = roots.triangular(state.root).T, self.density
        if self.refits and (history := past()) is not None:
            rows = self.ties.as_learnt(history).merged()
            if self._own_observations + len(rows.arm) <= _SHORT_HISTORY:
                points = state.m + (1 + _WIDER / density.size) * self.nodes @ root
                log_q = -np.vecdot(self.nodes, self.nodes) / 2
                log_weights = density.posterior(points, rows)[0] - log_q
                if smc.effective_share(log_weights) >= _LEAST_SHARE:
                    return density.constrain(points), smc.normalised(log_weights)
        return density.constrain(state.m + self.nodes @ root), None

    def corrected(
        self, state: GaussianStateT, rows: Rows, count: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return draws of the Gaussian, and draws of the true posterior if those can be had."""
        rows, gaussian = rows.merged(), state.gaussian
        posterior = self._log_density(rows, replaces=True)
        if len(rows.arm) > _LONG_HISTORY:
            refitted = self._fitted(gaussian, rows, replaces=True) if state.tally[1] else gaussian
            if (true := tempering.reweighted(refitted, posterior, count)) is not None:
                return tempering.draws(gaussian, count), true
        return tempering.carried(gaussian, posterior, True, count)

    def discrepancy(
        self, points: np.ndarray, true: np.ndarray, context: Context
    ) -> tuple[float, float]:
        """Compare the arms' expected rewards under two sets of draws.

        Return the largest difference in a mean and the largest in an sd, both in sds.
        """
        a, b = (self.rewards(self.density.constrain(x), context) for x in (points, true))
        sd = np.maximum(a.std(axis=0), b.std(axis=0)) + 1e-9 * np.abs(b.mean(axis=0)) + TINY
        errors = np.abs([a.mean(axis=0) - b.mean(axis=0), a.std(axis=0) - b.std(axis=0)]) / sd
        return float(errors[0].max()), float(errors[1].max())

    def adopt(self, other: Belief, state: GaussianState) -> GaussianStateT:
        return self._as_state(Matched(state.m, state.root, state.tally), None)

    def _matched_from(self, arrays: Sequence[np.ndarray]) -> Matched | None:
        """Return the ``Matched`` that three arrays from a file make, if they make one."""
        size = self.density.size
        is_valid = finite_with_shapes(arrays, [(size,), (size, size), (2,)])
        return Matched(*arrays) if is_valid else None
