"""The two commonest exact posteriors, for rewards that are affine, without the general machinery.

Each keeps the general belief's state, and is tested against its results.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.belief import Conjugate
from pymc_arc.beliefs.conjugate.gaussian import Gaussian
from pymc_arc.beliefs.conjugate.grouped import Scalar
from pymc_arc.beliefs.outlook import Coupled, Outlook, Separate, orthogonal
from pymc_arc.beliefs.protocol import (
    INTERVAL,
    Declined,
    Description,
    Memo,
    Past,
    State,
    chance_of_best,
)
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.model.problem import Context
from pymc_arc.model.reward import require_finite


class _Shortcut(Conjugate):
    block: Any

    def __init__(self, general: Conjugate, family: type) -> None:
        self.__dict__.update(general.__dict__)
        self.block = self.blocks[0]
        if len(self.blocks) > 1 or not isinstance(self.block, family) or not self.predictive.affine:
            raise Declined
        self.scalar = len(self.terms) == 1 and not self.terms[0].shape

    def _quantile(self, state: State, context: Context, level: float) -> np.ndarray:
        raise NotImplementedError

    def quantile(
        self, state: State, context: Context, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        return self._quantile(state, context, level)

    def describe(self, state: State, context: Context, past: Past) -> Description:
        outlook, rng = self.outlook(state, context), np.random.default_rng(0)
        count = int(np.clip(2_000_000 // self.problem.arms.count, 2, 2000))
        chances = [chance_of_best(self.reward_draws(state, context, count, rng)) for _ in range(10)]
        lower, upper = (self._quantile(state, context, level) for level in INTERVAL)
        return Description(
            outlook.mean, np.sqrt(outlook.variance), lower, upper, np.mean(chances, 0)
        )


class Independent(_Shortcut):
    """Each arm has a parameter of its own, which its one outcome shows: O(K) in all."""

    batches = True

    def __init__(self, general: Conjugate) -> None:
        super().__init__(general, Scalar)
        problem, count = self.problem, self.problem.arms.count
        if not self.scalar or problem.context_width:
            raise Declined
        designs, (m, d) = self.designs(()), self.block.coordinates(self.block.prior)
        group, weight, *known = designs[self.terms[0]]
        self._weight, self._known = weight[:, 0].copy(), np.column_stack(known)
        informs, trial = self._weight > 0, np.random.default_rng(0).uniform(1, 2, count)
        self._intercept, slopes = self.predictive(
            0 * m, d, designs, (), np.stack([trial**0, trial])
        )
        self._slope = np.where(informs, slopes[0, group], 0.0)
        expected = np.bincount(group, trial * self._slope, len(m))
        if np.bincount(group, informs).max() > 1 or not np.allclose(slopes[1], expected, 1e-12, 0):
            raise Declined
        self._group = group
        self._in_order = np.array_equal(group, np.arange(len(m)))
        self._plain = not self._intercept.any() and (self._slope == 1).all()
        self._links = (problem.arms.pulled, problem.arms.seen) if problem.arms.shown else None

    def _by_arm(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        if self._in_order:
            return state[0][..., 0], state[1][..., 0]
        return state[0][..., 0].take(self._group, -1), state[1][..., 0].take(self._group, -1)

    def _reward(self, theta: np.ndarray) -> np.ndarray:
        return theta if self._plain else self._intercept + self._slope * theta

    def outlook(self, state: State, context: Context) -> Outlook:
        m, d = self._by_arm(state)
        variance = self.block.variance(m, d)
        if not self._plain:
            variance = variance * self._slope**2
        step = self._weight * d
        step /= step + 1.0
        step *= variance
        if self._links:
            step = step[..., self._links[1]]
        return Separate(self._reward(m), variance, step, self._links)

    def _step(self, m: Any, d: Any, weight: Any, value: Any, known: Any) -> tuple[Any, Any]:
        statistic = self.block.statistic(self.terms[0], value, *known)
        return self.block.pooled(m, 1 / d, statistic, weight), d / (1 + weight * d)

    def update_one(
        self, state: State, arm: int, context: Context, value: float, past: Past
    ) -> State:
        if not (weight := self._weight.item(arm)):
            return state
        m, d, i = state[0].copy(), state[1].copy(), self._group.item(arm)
        m[i, 0], d[i, 0] = self._step(
            m.item(i), d.item(i), weight, value, self._known[arm].tolist()
        )
        return m, d

    def update_runs(self, state: State, arms: np.ndarray, values: np.ndarray) -> State:
        runs = np.arange(len(arms))
        if self._links:
            runs, entry = np.nonzero(arms[:, None] == self._links[0])
            arms = self._links[1][entry]
            values = values[runs, arms]
        informs = self._weight[arms] > 0
        runs, arms, values = runs[informs], arms[informs], values[informs]
        m, d, at = state[0].copy(), state[1].copy(), (runs, self._group[arms], 0)
        m[at], d[at] = self._step(m[at], d[at], self._weight[arms], values, self._known[arms].T)
        return m, d

    def reward_draws(
        self, state: State, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return self._reward(self.block.sample(*self._by_arm(state), count, rng))

    def _quantile(self, state: State, context: Context, level: float) -> np.ndarray:
        levels = level if (self._slope >= 0).all() else np.where(self._slope < 0, 1 - level, level)
        return self._reward(self.block.quantile(*self._by_arm(state), levels))


class _Scene(NamedTuple):
    """A linear model at one context."""

    slopes: np.ndarray  # (K, p) Of the expected rewards.
    intercept: np.ndarray
    pulls: np.ndarray  # (K, q, p) What a pull observes, with unit noise.
    ratio: np.ndarray | None  # (K, 1) If each pull observes just its own slopes, times this.
    designs: dict[Any, Any]


class Linear(_Shortcut):
    """Arms that share Gaussian parameters: O(K p²) a decision, and a rank-one update."""

    def __init__(self, general: Conjugate) -> None:
        super().__init__(general, Gaussian)
        problem = self.problem
        self._rewards = Coefficients(self.rewards.graph, self.block.symbols, problem.layout.symbols)
        self._scenes = Memo(64)
        self.batches = self.scalar and not problem.arms.shown and not problem.context_width
        self._example = self._scene(problem.example_context)

    def _scene(self, context: Context) -> _Scene:
        def read() -> _Scene:
            problem = self.problem
            slopes, intercept = self._rewards.affine(problem.values(context), (problem.arms.count,))
            require_finite(np.vstack([slopes.T, intercept]), problem)
            pulls = self.block.pulls(self.designs(context), problem.arms)
            sizes = np.square(slopes).sum(axis=1, keepdims=True)
            ratio = (pulls[:, 0] * slopes).sum(axis=1, keepdims=True) / np.where(
                sizes > 0, sizes, 1
            )
            alike = pulls.shape[1] == 1 and np.allclose(pulls[:, 0], ratio * slopes, 1e-13, 0)
            return _Scene(slopes, intercept, pulls, ratio if alike else None, self.designs(context))

        return self._scenes.get(context, read)

    def _outlook(self, state: State, scene: _Scene, evidence: np.ndarray | None = None) -> Coupled:
        m, root = state
        loadings = scene.slopes @ root
        if evidence is None and scene.ratio is not None:
            evidence = (loadings * scene.ratio)[..., None, :]
        elif evidence is None:
            evidence = orthogonal(scene.pulls @ root[..., None, :, :])
        return Coupled(m.dot(scene.slopes.T) + scene.intercept, loadings, evidence)

    def outlook(self, state: State, context: Context) -> Outlook:
        return self._outlook(state, self._scene(context) if context else self._example)

    def outlooks(self, state: State, contexts: Sequence[Context], pulled: int) -> list[Coupled]:
        found = [self._outlook(state, self._scene(x)) for x in contexts[:pulled]]
        return found + [
            self._outlook(state, self._scene(x), found[0].evidence) for x in contexts[pulled:]
        ]

    def update_one(
        self, state: State, arm: int, context: Context, value: float, past: Past
    ) -> State:
        matrix, offset, sd = (self._scene(context) if context else self._example).designs[
            self.terms[0]
        ]
        (m, root), row, noise = state, matrix[arm], sd.item(arm) ** 2
        if not 0 < noise < np.inf:
            return state
        loading = row.dot(root)
        total = noise + float(loading.dot(loading))
        surprise = value - offset.item(arm) - float(row.dot(m))
        return roots.along(m, root, loading, surprise / total, noise / total)

    def update_runs(self, state: State, arms: np.ndarray, values: np.ndarray) -> State:
        m, root = state
        design = tuple(x[arms] for x in self.designs(())[self.terms[0]])
        rows, values = self.block.whitened(self.terms[0], design, values)
        loading = rows @ root
        direction = root @ loading.mT
        total = 1 + loading @ loading.mT
        m = m + (direction * (values[..., None] - rows @ m[..., None]) / total)[..., 0]
        return m, root - direction / (total + np.sqrt(total)) * loading

    def reward_draws(
        self, state: State, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        (m, root), scene = state, self._scene(context)
        thetas = (
            m[..., None, :] + rng.standard_normal((*m.shape[:-1], count, m.shape[-1])) @ root.mT
        )
        return np.moveaxis(thetas @ scene.slopes.T + scene.intercept, -2, 0)

    def _quantile(self, state: State, context: Context, level: float) -> np.ndarray:
        outlook = self.outlook(state, context)
        return outlook.mean + np.sqrt(outlook.variance) * ndtri(level)

    @cached_property
    def _unseen_norm(self) -> float | None:
        """The prior's norm, if it is reached in a direction that no pull informs."""
        if self.problem.context_width or self._existing or self.drifts:
            return None
        values, vectors = np.linalg.eigh(self.block.coordinates(self.block.prior)[1])
        widest = vectors[:, values >= values[-1] * (1 - 1e-13)]
        seen = self._example.pulls.reshape(-1, len(values))
        hidden = np.linalg.matrix_rank(seen @ widest, 1e-13 * np.abs(seen).max()) < widest.shape[1]
        return float(values[-1]) if hidden else None

    def norm(self, state: State, context: Context) -> np.ndarray:
        if self._unseen_norm is None:
            return super().norm(state, context)
        return np.full(state[0].shape[:-1], self._unseen_norm)


def fastest(general: Conjugate) -> Conjugate:
    """A shortcut that applies to a general belief, or else that belief."""
    for shortcut in (Independent, Linear):
        try:
            return shortcut(general)
        except Declined:
            continue
    return general
