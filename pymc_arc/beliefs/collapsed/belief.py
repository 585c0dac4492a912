"""A posterior as weighted draws of the hyperparameters, and what has been seen."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.collapsed import seen
from pymc_arc.beliefs.collapsed.draws import Drawer, Paths, Wanted
from pymc_arc.beliefs.collapsed.forecast import RewardReader
from pymc_arc.beliefs.collapsed.marginal import Hierarchy
from pymc_arc.beliefs.collapsed.particles import Particles, Posterior
from pymc_arc.beliefs.collapsed.pooled import Pooled
from pymc_arc.beliefs.collapsed.reports import Reports
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.factors import Estimates, Factored
from pymc_arc.beliefs.protocol import Belief, Fit, Past, ShortPast, Spread, Waiting, World
from pymc_arc.beliefs.reward_dynamics import Coupled, orthogonal, with_reveals
from pymc_arc.beliefs.ties import Ties
from pymc_arc.beliefs.widening import Widening
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context, Contexts, Rows, as_contexts, distinct
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.progress import busy

DRAWS = 64
_WAITING = 256  # With contexts, so many of the latest pending pulls stand for them all.
_SPREAD = 4096  # So many independent draws give any chance with an sd of under 0.008.
_ANCHORS = 1200  # The most rows, besides those seen, through which a simulated truth is drawn.


class Collapsed(Belief):
    method = "sampling"
    candidates = limits.CANDIDATES
    takes_censored = True
    keeps_information = False

    def __init__(
        self, rewards: ExpectedReward, hierarchy: Hierarchy, draws: int | None, progressbar: bool
    ) -> None:
        super().__init__(rewards)
        self.hierarchy, self.density, self.progressbar = hierarchy, hierarchy.density, progressbar
        self.read, self.drawer = RewardReader(hierarchy, rewards), Drawer(hierarchy)
        self._count = (draws or DRAWS) if len(hierarchy.columns) else 1
        self._ties, self._posteriors, self._pooled = Ties(self.density), Memo(3), Memo(2)
        self._estimates = Estimates(rewards, self._estimate, 0)
        self.coordinates, self.summaries = Coordinates(self), Reports(self)

    def _renew(self) -> None:
        self._pooled, self._estimates = Memo(2), self._estimates.by(self._estimate)

    def explain(self) -> str:
        structure, count = self.hierarchy.structure, len(self.hierarchy.columns)
        names = [x.name for x in [*self.problem.processes, *structure.weights]]
        terms = [x for x in [*structure.outcomes, *structure.existing] if x.predictor is not None]
        is_exact = all(x.is_normal for x in terms)
        how = "in closed form" if is_exact else "by expectation propagation"
        drawn = f"Weighted draws of {count} hyperparameters. Given those, the" if count else "The"
        return f"{drawn} posterior of {', '.join(map(repr, names))} is Gaussian, {how}."

    def require_room(self) -> None:
        limits.require(self.problem.arms.count, limits.ARMS_OF_A_PROCESS, "arms on this route")

    def posterior(self, state: Particles) -> Posterior:
        return self._posteriors.about(state, lambda: Posterior(self.hierarchy, state))

    # Learning

    def start(self, seed: int, fit: Fit) -> Particles:
        hierarchy, table = self.hierarchy, seen.as_table(self.problem, self.problem.no_rows)
        guesses = hierarchy.guesses
        if fit is not None and guesses.size:
            guesses = self.density.unconstrain(fit)[:, hierarchy.columns]
        elif guesses.size:
            self.density.require_proper()
        with busy("Fitting", self.progressbar):
            return Particles.found(
                hierarchy, table, guesses, self._count, np.random.default_rng(seed)
            )

    def condition(self, state: Particles, rows: Rows, past: Past) -> Particles:
        return self._ties.condition(self._condition, state, rows, past)

    def _condition(self, state: Particles, rows: Rows, past: Past) -> Particles:
        before = state.table
        if (rows.weight < 0).any():
            before, rows = before[:0], past().merged()
        table = np.concatenate([before, seen.as_table(self.problem, rows)])
        return state.given(self.hierarchy, seen.compact(table, self.hierarchy.is_normal))

    def forget(self, state: Particles, start: Particles, keep: float, past: Past) -> Particles:
        if not len(state.table):
            return state
        return state.given(self.hierarchy, seen.faded(state.table, keep))

    def rehearse(self, state: Particles, pull: Rows, forgets: bool) -> None:
        """Its work is in products and factorisations of matrices, so none of it is compiled."""

    def widening(self, state: Particles) -> Widening:
        """The widths of its priors are themselves learnt."""
        return Widening(lambda power: -np.inf, None)

    def state_from(self, arrays: Sequence[np.ndarray]) -> Particles | None:
        return Particles.checked(self.hierarchy, arrays)

    # Deciding

    def factors(self, state: Particles, contexts: Contexts, power: float = 1.0) -> Factored:
        return self._estimates(state, contexts, 1.0)

    def _pooled_at(self, state: Particles, contexts: tuple[Context, ...]) -> Pooled:
        def make() -> tuple[Pooled, Particles]:
            posterior, arms = self.posterior(state), self.problem.arms.count
            mixture = posterior.mixture(posterior.affordable(arms * len(contexts)))
            inputs = [*map(self.problem.values, contexts)]
            with np.errstate(all="ignore"):
                return Pooled(mixture, self.read, inputs, arms, state.generator(3)), state

        return self._pooled.get((id(state), contexts), make)[0]

    def _evidence(
        self, pooled: Pooled, values: Sequence[np.ndarray], pulls: np.ndarray
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            each = [pooled.evidence(x, values, pulls) for x in self.hierarchy.outcomes]
        return np.stack(each, axis=1)

    def _estimate(self, state: Particles, contexts: Contexts, power: float) -> Coupled:
        each, arms = as_contexts(contexts), self.problem.arms
        pooled = self._pooled_at(state, different := tuple(dict.fromkeys(each)))
        values = pooled.inputs[0] if arms.table else self.problem.every_arm(each[0])
        own = self._evidence(pooled, values, np.ones(arms.count))
        evidence, order = with_reveals(own, arms), [*map(different.index, each)]
        if contexts is None:
            return Coupled(pooled.mean[0], pooled.loadings[0], evidence)
        reach = np.eye(evidence.shape[-1])
        return Coupled(pooled.mean[order], pooled.loadings[order], evidence, reach, evidence)

    def pending_information(
        self, state: Particles, contexts: Contexts, waiting: Waiting
    ) -> np.ndarray:
        pooled = self._pooled_at(state, tuple(dict.fromkeys(as_contexts(contexts))))
        latest, total = defaultdict[Any, float](float), 0.0
        for action, context, pulls in waiting:
            total += pulls
            if len(latest) < _WAITING or (action, context) in latest:
                latest[action, context] += pulls
        if not latest:
            return np.zeros((1, pooled.loadings.shape[-1]))
        pulls = np.array([*latest.values()]) * total / sum(latest.values())
        rows = self._evidence(pooled, self._values_of([*latest]), pulls)
        return orthogonal(rows.reshape(-1, rows.shape[-1]))

    def _values_of(self, pulls: list[tuple[Any, Context]]) -> list[np.ndarray]:
        problem, (actions, contexts) = self.problem, zip(*pulls)
        if not problem.space:
            return problem.row_values(np.array(actions), np.array(contexts))
        inputs = np.array([x if type(x) is tuple else problem.table[x] for x in actions])
        return problem.values_at(
            problem.no_rows._replace(context=np.array(contexts), inputs=inputs)
        )

    # Drawing

    def draw(self, state: Particles, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        return self.posterior(state).draws(self.drawer, count, [], rng)

    def draw_at(
        self, state: Particles, values: Sequence[np.ndarray], count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        joint = np.arange(min(len(values[0]), limits.JOINT_ROWS)) if values else np.arange(0)
        wanted = [Wanted(x, joint) for x in self.hierarchy.prior.places(values)]
        return self.posterior(state).draws(self.drawer, count, wanted, rng)

    def spread(self, state: Particles, context: Context, past: ShortPast) -> Spread:
        values, rng = self.problem.values(context), np.random.default_rng(0)
        return self.draw_at(state, values, _SPREAD, rng), np.full(_SPREAD, 1 / _SPREAD)

    def world(
        self,
        state: Particles,
        thetas: list[np.ndarray],
        values: Callable[[], Iterator[Sequence[np.ndarray]]],
        rng: np.random.Generator,
    ) -> World:
        """The weights are drawn again, together with the processes, under the θ that is given."""
        if not self.problem.processes:
            return super().world(state, thetas, values, rng)
        point = self.density.unconstrain(thetas)[:1, self.hierarchy.columns]
        given = self.posterior(state).marginal.fitted(point).conditioned
        rows = [np.concatenate(x) for x in zip(*values())]
        wanted = [*map(partial(_anchors, rng=rng), given.prior.places(rows), given.seen.places)]
        drawn = self.drawer(given, 1, wanted, rng)
        return World(self.drawer.latents(given, drawn, 1, None), Paths(given, wanted, drawn))


def _anchors(places: list[np.ndarray], sites: list[np.ndarray], rng: np.random.Generator) -> Wanted:
    chosen = rng.permutation(distinct(*places)[0])[:_ANCHORS]
    return Wanted([x[chosen] for x in places], np.arange(len(chosen))).then(sites)
