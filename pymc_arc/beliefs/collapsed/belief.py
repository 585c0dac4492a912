"""The belief of the collapsed route: weighted draws of the hyperparameters, and what was seen."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.collapsed import seen
from pymc_arc.beliefs.collapsed.draws import GaussianSampler, ProcessPaths, ProcessRows
from pymc_arc.beliefs.collapsed.forecast import RewardReader
from pymc_arc.beliefs.collapsed.marginal import Hierarchy
from pymc_arc.beliefs.collapsed.particles import Particles
from pymc_arc.beliefs.collapsed.pooled import Pooled
from pymc_arc.beliefs.collapsed.posterior import CONTENDER_STREAM, Posterior
from pymc_arc.beliefs.collapsed.reports import CollapsedSummaries
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.factors import Estimates, Factored
from pymc_arc.beliefs.protocol import Belief, Fit, Past, ShortPast, Spread, Waiting, World
from pymc_arc.beliefs.reward_dynamics import Coupled, orthogonal, with_reveals
from pymc_arc.beliefs.ties import Ties
from pymc_arc.beliefs.widening import Widening
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Action, Context, Contexts, Rows, as_contexts, distinct
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.progress import busy

# The counts are round numbers, which trade time against Monte Carlo error.
DRAWS = 64  # The draws of the hyperparameters, by default. Each costs a factorisation in an update.
_WAITING = 256  # With contexts, so many of the latest distinct pending pulls stand for them all.
_SPREAD = 4096  # So many independent draws give any chance with an sd of under 0.008.
_ANCHORS = 1200  # The most rows, besides those seen, through which a simulated truth is drawn.


class Collapsed(Belief[Particles]):
    """Draws the hyperparameters θ, and holds the other unknowns as a Gaussian under each draw."""

    method = "sampling"
    candidates = limits.CANDIDATES
    takes_censored = True
    keeps_information = False

    def __init__(
        self, rewards: ExpectedReward, hierarchy: Hierarchy, draws: int | None, progressbar: bool
    ) -> None:
        super().__init__(rewards)
        self.hierarchy, self.density, self.progressbar = hierarchy, hierarchy.density, progressbar
        self.read_rewards = RewardReader(hierarchy, rewards)
        self.sampler = GaussianSampler(hierarchy)
        self._count = (draws or DRAWS) if len(hierarchy.columns) else 1
        self._ties = Ties(self.density)
        self._posteriors, self._pooled = Memo(3), Memo(2)
        self._estimates = Estimates(rewards, self._estimate, 0)
        self.coordinates, self.summaries = Coordinates(self), CollapsedSummaries(self)

    def _renew(self) -> None:
        self._pooled = Memo(2)
        self._estimates = self._estimates.by(self._estimate)

    def explain(self) -> str:
        structure, count = self.hierarchy.structure, len(self.hierarchy.columns)
        names = [x.name for x in self.problem.processes] + [x.name for x in structure.weights]
        terms = [x for x in [*structure.outcomes, *structure.existing] if x.predictor is not None]
        is_exact = all(x.is_normal for x in terms)
        how = "in closed form" if is_exact else "by expectation propagation"
        drawn = f"Weighted draws of {count} hyperparameters. Given those, the" if count else "The"
        return f"{drawn} posterior of {', '.join(map(repr, names))} is Gaussian, {how}."

    def require_room(self) -> None:
        limits.require(self.problem.arms.count, limits.COLLAPSED_ARMS, "arms on this route")

    def posterior(self, state: Particles) -> Posterior:
        return self._posteriors.about(state, lambda: Posterior(self.hierarchy, state))

    # Learning

    def start(self, seed: int, fit: Fit) -> Particles:
        hierarchy, rng = self.hierarchy, np.random.default_rng(seed)
        table = seen.as_table(self.problem, self.problem.no_rows)
        guesses = hierarchy.guesses
        if fit is not None and guesses.size:
            guesses = self.density.unconstrain(fit)[:, hierarchy.columns]
        elif guesses.size:
            self.density.require_proper()
        with busy("Fitting", self.progressbar):
            return Particles.from_guesses(hierarchy, table, guesses, self._count, rng)

    def condition(self, state: Particles, rows: Rows, past: Past) -> Particles:
        return self._ties.condition(self._condition, state, rows, past)

    def _condition(self, state: Particles, rows: Rows, past: Past) -> Particles:
        before = state.table
        if (rows.weight < 0).any():  # Rows cannot be taken out of a table, so it is made again.
            before, rows = before[:0], past().merged()
        table = np.concatenate([before, seen.as_table(self.problem, rows)])
        return state.updated(self.hierarchy, seen.compact(table, self.hierarchy.is_normal))

    def forget(self, state: Particles, start: Particles, keep: float, past: Past) -> Particles:
        if not len(state.table):
            return state
        return state.updated(self.hierarchy, seen.faded(state.table, keep))

    def rehearse(self, state: Particles, pull: Rows, forgets: bool) -> None:
        """Do nothing: learning here is products and factorisations, and is never compiled."""

    def widening(self, state: Particles) -> Widening:
        """Give no evidence for a wider prior, as the priors' widths are themselves learnt."""
        return Widening(lambda power: -np.inf, None)

    def state_from(self, arrays: Sequence[np.ndarray]) -> Particles | None:
        return Particles.from_arrays(self.hierarchy, arrays)

    # Deciding

    def factors(self, state: Particles, contexts: Contexts, power: float = 1.0) -> Factored:
        return self._estimates(state, contexts, 1.0)

    def _pooled_at(self, state: Particles, contexts: tuple[Context, ...]) -> Pooled:
        """Return the pooled rewards at some distinct contexts, the present one first."""

        def make() -> tuple[Pooled, Particles]:
            posterior, arms = self.posterior(state), self.problem.arms.count
            mixture = posterior.mixture(posterior.affordable(arms * len(contexts)))
            inputs = [*map(self.problem.values, contexts)]
            rng = state.generator(CONTENDER_STREAM)
            with np.errstate(all="ignore"):
                pooled = Pooled(mixture, self.read_rewards, inputs, arms, rng)
            return pooled, state  # The state is held, so that no other gets its id.

        return self._pooled.get((id(state), contexts), make)[0]

    def _evidence(
        self, pooled: Pooled, values: Sequence[np.ndarray], pulls: np.ndarray
    ) -> np.ndarray:
        """Return what so many pulls of some rows tell of z, as (rows, outcomes, k)."""
        with np.errstate(all="ignore"):
            each = [pooled.evidence(x, values, pulls) for x in self.hierarchy.outcomes]
        return np.stack(each, axis=1)

    def _estimate(self, state: Particles, contexts: Contexts, power: float) -> Coupled:
        each, arms = as_contexts(contexts), self.problem.arms
        different = tuple(dict.fromkeys(each))
        pooled = self._pooled_at(state, different)
        values = pooled.inputs[0] if arms.table else self.problem.every_arm(each[0])
        evidence = with_reveals(self._evidence(pooled, values, np.ones(arms.count)), arms)
        if contexts is None:
            return Coupled(pooled.mean[0], pooled.loadings[0], evidence)
        order = [different.index(context) for context in each]
        # A process has no finite list of unknowns, so z itself stands for them.
        reach = np.eye(evidence.shape[-1])
        return Coupled(pooled.mean[order], pooled.loadings[order], evidence, reach, evidence)

    def pending_information(
        self, state: Particles, contexts: Contexts, waiting: Waiting
    ) -> np.ndarray:
        pooled = self._pooled_at(state, tuple(dict.fromkeys(as_contexts(contexts))))
        latest: defaultdict[tuple[Action, Context], float] = defaultdict(float)
        total = 0.0
        for action, context, pulls in waiting:
            total += pulls
            if len(latest) < _WAITING or (action, context) in latest:
                latest[action, context] += pulls
        if not latest:
            return np.zeros((1, pooled.loadings.shape[-1]))
        pulls = np.array([*latest.values()]) * total / sum(latest.values())
        rows = self._evidence(pooled, self._values_of([*latest]), pulls)
        return orthogonal(rows.reshape(-1, rows.shape[-1]))

    def _values_of(self, pulls: list[tuple[Action, Context]]) -> list[np.ndarray]:
        """Return the values of the layout's row symbols, with a row for each pull."""
        problem = self.problem
        actions, contexts = zip(*pulls)
        if not problem.space:
            return problem.row_values(np.array(actions), np.array(contexts))
        inputs = np.array([x if type(x) is tuple else problem.table[x] for x in actions])
        return problem.values_at(
            problem.no_rows._replace(context=np.array(contexts), inputs=inputs)
        )

    # Drawing

    def draw(self, state: Particles, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        return self.posterior(state).draws(self.sampler, count, [], rng)

    def draw_at(
        self, state: Particles, values: Sequence[np.ndarray], count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        joint = np.arange(min(len(values[0]), limits.JOINT_ROWS)) if values else np.arange(0)
        wanted = [ProcessRows(x, joint) for x in self.hierarchy.prior.places(values)]
        return self.posterior(state).draws(self.sampler, count, wanted, rng)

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
        """Complete a truth: draw the processes, and the weights again, under the given θ."""
        if not self.problem.processes:
            return super().world(state, thetas, values, rng)
        point = self.density.unconstrain(thetas)[:1, self.hierarchy.columns]
        given = self.posterior(state).marginal.fitted(point).conditioned
        rows = [np.concatenate(x) for x in zip(*values())]
        wanted = [*map(partial(_anchors, rng=rng), given.prior.places(rows), given.seen.places)]
        drawn = self.sampler(given, 1, wanted, rng)
        latents = self.sampler.latents(given, drawn, 1, None)
        return World(latents, ProcessPaths(given, wanted, drawn))


def _anchors(
    places: list[np.ndarray], sites: list[np.ndarray], rng: np.random.Generator
) -> ProcessRows:
    """Return the rows at which a true process is drawn: some of ``places``, and all the sites."""
    chosen = rng.permutation(distinct(*places)[0])[:_ANCHORS]
    return ProcessRows([x[chosen] for x in places], np.arange(len(chosen))).extended(sites)
