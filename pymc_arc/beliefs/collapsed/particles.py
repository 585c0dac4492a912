"""Weighted draws of θ: how they follow the data, and the Gaussians that they give."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.collapsed import chains, seen
from pymc_arc.beliefs.collapsed.chains import LogDensity, Moved, StudentT
from pymc_arc.beliefs.collapsed.draws import Drawer, Wanted
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites
from pymc_arc.beliefs.collapsed.marginal import Hierarchy, Marginal
from pymc_arc.beliefs.collapsed.pooled import Mixture
from pymc_arc.beliefs.sampling import smc
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.memo import Memo

_FLOOR = 0.5  # The share of effective draws below which they are refreshed,
_LOST = 0.05  # and that below which they are found anew.
_GROWTH, _EARLY = 1.25, 4  # A search is due when what was seen has grown by this factor, and more.
_STUCK = 0.7  # Draws that remember so much of where they began have not mixed.
_UNSETTLED = 0.3  # In sds, the gap at which expectation propagation has failed.
_FEW = 8  # Covariances are averaged over so many draws,
_WORK = 3_000_000  # and means over as many as keep draws × rows × sites below this.
_REPORTED = 384  # The draws of θ on which a report rests.


class Particles(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    log_density: np.ndarray  # That of the posterior, at each point.
    counters: np.ndarray  # The seed of the next refresh, and the weight seen at the last search.
    table: np.ndarray  # What has been seen.

    @classmethod
    def found(
        cls,
        hierarchy: Hierarchy,
        table: np.ndarray,
        guesses: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> "Particles":
        """Return draws of the posterior, from ``guesses`` that need only be about its place."""
        moved = _searched(_target(Marginal(hierarchy, table), guesses), guesses, count, rng)
        return cls._fresh(moved, table, _weight(hierarchy, table), rng)

    @classmethod
    def _fresh(
        cls, moved: Moved | None, table: np.ndarray, searched: float, rng: np.random.Generator
    ) -> "Particles":
        if moved is None:
            raise ValueError(
                "The data are impossible under the model, or its covariance is not positive "
                "definite at plausible hyperparameters. Check the data, the kernel and the priors."
            )
        if moved.memory > _STUCK:
            warn(
                "The draws of the hyperparameters hardly move, so their posterior may be too "
                "narrow. Give them tighter priors, or raise `draws`.",
                AccuracyWarning,
            )
        counters = np.array([rng.integers(2**52), searched], float)
        return cls(moved.points, np.zeros(len(moved.points)), moved.values, counters, table)

    def given(self, hierarchy: Hierarchy, table: np.ndarray) -> "Particles":
        """Return the posterior given another table, by weights for as long as those serve.

        New data may raise a mode where there are no draws. So as they mount up, the posterior is
        also searched for from the prior.
        """
        target, rng = _target(Marginal(hierarchy, table), self.points), self.generator()
        values, (seed, searched) = target(self.points), self.counters
        with np.errstate(invalid="ignore"):
            log_weights = self.log_weights + values - self.log_density
        log_weights[np.isnan(log_weights)] = -np.inf
        share, weight = smc.effective_share(log_weights), _weight(hierarchy, table)
        is_due = share < _LOST or (self.points.size and weight >= _GROWTH * searched + _EARLY)
        if share >= _FLOOR and not is_due:
            counters = np.array([seed, min(searched, weight)])
            return Particles(self.points, log_weights - log_weights.max(), values, counters, table)
        moved = self._followed(target, values, log_weights, rng)
        if is_due:
            anew = _searched(target, hierarchy.guesses, len(self.points), rng)
            moved, searched = chains.merged(moved, anew, rng), weight
        return self._fresh(moved, table, searched, rng)

    def _followed(
        self,
        target: LogDensity,
        values: np.ndarray,
        log_weights: np.ndarray,
        rng: np.random.Generator,
    ) -> Moved | None:
        if (share := smc.effective_share(log_weights)) < _LOST:
            return _searched(target, self.points, len(self.points), rng)
        power = 1.0 if share > _FLOOR / 2 else chains.tempered_step(log_weights, 1.0)
        chosen = chains.resampled(power * log_weights, rng)
        moved = chains.moved(target, self.points[chosen], values[chosen], rng)
        # Under flattened weights they begin too near the old posterior, and need longer to leave.
        return moved if power == 1 else chains.moved(target, moved.points, moved.values, rng)

    def generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([int(self.counters[0]), *stream])

    @classmethod
    def checked(cls, hierarchy: Hierarchy, arrays: Sequence[np.ndarray]) -> "Particles | None":
        """Return the state that arrays from a file make, if they make one."""
        if len(arrays) != len(cls._fields) or not arrays[0].ndim or arrays[-1].ndim != 2:
            return None
        state, problem = cls(*arrays), hierarchy.problem
        count, table = len(state.points), state.table
        width = seen.as_table(problem, problem.no_rows).shape[1]
        shapes = [(count, len(hierarchy.columns)), (count,), (count,), (2,), (len(table), width)]
        if not count or [x.shape for x in state] != shapes or np.isnan(table).any():
            return None
        is_valid = (
            np.isfinite(state.points).all()
            and ((state.counters >= 0) & (state.counters < 2**53)).all()
        )
        is_valid &= np.isin(table[:, seen.OUTCOME], range(len(problem.outcomes))).all()
        return state if is_valid and smc.effective_share(state.log_weights) > 0 else None


def _weight(hierarchy: Hierarchy, table: np.ndarray) -> float:
    return float(table[:, seen.WEIGHT].sum() + sum(len(x.y) for x in hierarchy.existing))


def _searched(
    target: LogDensity, guesses: np.ndarray, count: int, rng: np.random.Generator
) -> Moved | None:
    if guesses.size:
        return chains.annealed(target, StudentT.fitted(guesses, count / 2, 1.2), count, rng)
    values = target(guesses[:1])
    return Moved(guesses[:1], values, 0.0) if np.isfinite(values[0]) else None


def _target(marginal: Marginal, near: np.ndarray) -> LogDensity:
    return partial(marginal.log_density, guess=marginal.guess_at(np.median(near, axis=0)))


class Posterior:
    """What is worked out from one state."""

    def __init__(self, hierarchy: Hierarchy, state: Particles) -> None:
        self._state, self.marginal = state, Marginal(hierarchy, state.table)
        self._weights, self._mixtures = smc.normalised(state.log_weights), Memo(3)

    @cached_property
    def _guess(self) -> Sites | None:
        return self.marginal.guess_at(np.median(self._state.points, axis=0))

    def _conditioned(self, points: np.ndarray) -> Conditioned:
        found = self.marginal.fitted(points, self._guess)
        if np.median(found.gap) > _UNSETTLED:
            warn(
                "No Gaussian settles on the posterior of the process, as where a heavy-tailed "
                "outcome has outliers. Check it with compare_posteriors, or use pm.gp.HSGP.",
                AccuracyWarning,
            )
        return found.conditioned

    def each(self, points: np.ndarray, rows: int) -> Iterator[Conditioned]:
        """Yield the Gaussians under some draws, as many at a time as suits so many ``rows``."""
        return (self._conditioned(points[x]) for x in self.marginal.chunks(len(points), rows))

    def affordable(self, rows: int) -> int:
        """Say under how many draws of θ to take the means of so many rows."""
        return max(_FEW, 2 ** int(np.log2(1 + _WORK / (rows * self.marginal.width))))

    def mixture(self, count: int) -> Mixture:
        return self._mixtures.get(count, lambda: self._mixture(count))

    @cached_property
    def few(self) -> Conditioned:
        """The Gaussians under a few equally weighted draws."""
        count = min(_FEW, len(self._weights))
        chosen = smc.resample(self._weights, count, self._state.generator(1))
        return self._conditioned(self._state.points[chosen])

    def _mixture(self, count: int) -> Mixture:
        points, weights = self._state.points, self._weights
        if count < len(points):
            chosen = smc.resample(weights, count, self._state.generator(1))
            weights = np.bincount(chosen, minlength=len(points)) / count
        [kept] = np.nonzero(weights > 1e-12)
        parts = [*self.each(points[kept], _WORK // count // self.marginal.width)]
        return Mixture(parts, weights[kept], self.few)

    @cached_property
    def reported(self) -> np.ndarray:
        """More draws of θ, equally weighted, from running the chains on."""
        state, rng = self._state, self._state.generator(2)
        if not state.points.size:
            return state.points
        target, chosen = (
            partial(self.marginal.log_density, guess=self._guess),
            chains.resampled(state.log_weights, rng),
        )
        found = [Moved(state.points[chosen], state.log_density[chosen], 1.0)]
        for _ in range(-(-_REPORTED // len(chosen))):
            found.append(chains.moved(target, *found[-1][:2], rng))
        return rng.permutation(np.concatenate([x.points for x in found[1:]]))

    def draws(
        self,
        drawer: Drawer,
        count: int,
        wanted: Sequence[Wanted],
        rng: np.random.Generator,
        is_report: bool = False,
    ) -> list[np.ndarray]:
        """Return draws of the latents, and then of the processes at the rows that are ``wanted``.

        In a report those rows end with the model's own.
        """
        cost = sum(x.rows for x in wanted) * sum(len(x.joint) for x in wanted)
        most = min(count, max(_FEW, (8 if is_report else 1) * _WORK // (1 + cost)))
        if is_report:
            points = self.reported[rng.permutation(len(self.reported))[:most]]
        else:
            points = self._state.points[
                smc.resample(self._weights, min(most, len(self._weights)), rng)
            ]
        each, parts = -(-count // len(points)), []
        for given in self.each(points, cost // self.marginal.width):
            drawn = drawer(given, each, wanted, rng)
            latents = drawer.latents(given, drawn, each, rng if is_report else None)
            parts.append(latents + [x.reshape(len(x) * each, x.shape[2]) for x in drawn.processes])
        order = rng.permutation(len(points) * each)[:count]
        return [np.concatenate(x)[order] for x in zip(*parts)]
