"""The state of the collapsed route: weighted draws of θ, and how they follow the data.

An update reweights the draws by θ's marginal likelihood. When too few remain effective they are
*refreshed*, by resampling and Metropolis steps. A *search* finds draws anew, by annealing from a
Student-t distribution that is fitted to some guesses.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.collapsed import chains, seen
from pymc_arc.beliefs.collapsed.chains import LogDensity, MovedDraws
from pymc_arc.beliefs.collapsed.marginal import Hierarchy, Marginal
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.smc import REFRESH_SHARE
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.model.values import new_seed

# The constants are judgements, which trade an update's time against the risk of missing a mode.
_LOST = 0.05  # Below this effective share, the draws are searched for and not just refreshed.
# A search is also due once the weight seen is this factor times that at the last one, plus so much.
_GROWTH, _EARLY = 1.25, 4
_SEARCH_WIDENING = 1.2  # A search begins so many times as wide as its guesses.
_STUCK = 0.7  # Draws that remember so much of where they began have not mixed.


class Particles(NamedTuple):
    """Weighted draws of θ, with all that has been seen. Files hold its arrays in this order."""

    points: np.ndarray  # (draws, hyperparameters) θ, flat and unconstrained.
    log_weights: np.ndarray  # (draws,) They are known up to a constant.
    log_density: np.ndarray  # (draws,) The log-posterior at each point.
    # (2,) The seed of the next refresh, and the weight seen at the last search.
    counters: np.ndarray
    table: np.ndarray  # What has been seen, in the columns of ``seen.py``.

    @classmethod
    def from_guesses(
        cls,
        hierarchy: Hierarchy,
        table: np.ndarray,
        guesses: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> "Particles":
        """Search for the posterior, from ``guesses`` that need only be roughly in its place."""
        moved = _searched(_log_posterior(Marginal(hierarchy, table), guesses), guesses, count, rng)
        return cls._of_new_draws(moved, table, _total_weight(hierarchy, table), rng)

    @classmethod
    def _of_new_draws(
        cls, moved: MovedDraws | None, table: np.ndarray, searched: float, rng: np.random.Generator
    ) -> "Particles":
        """Return the state of new draws. Refuse if there are none, and warn if they are stuck."""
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
        counters = np.array([new_seed(rng), searched], float)
        return cls(moved.points, np.zeros(len(moved.points)), moved.values, counters, table)

    def updated(self, hierarchy: Hierarchy, table: np.ndarray) -> "Particles":
        """Return the posterior given another table, by weights for as long as those serve.

        New data may raise a mode where there are no draws. So as they mount up, the posterior is
        also searched for from the prior.
        """
        target = _log_posterior(Marginal(hierarchy, table), self.points)
        values = target(self.points)
        seed, searched = self.counters
        with np.errstate(invalid="ignore"):
            log_weights = self.log_weights + values - self.log_density
        log_weights[np.isnan(log_weights)] = -np.inf
        share = smc.effective_share(log_weights)
        weight = _total_weight(hierarchy, table)
        is_due = share < _LOST or (self.points.size and weight >= _GROWTH * searched + _EARLY)
        if share >= REFRESH_SHARE and not is_due:
            counters = np.array([seed, min(searched, weight)])
            return Particles(self.points, log_weights - log_weights.max(), values, counters, table)
        rng = self.generator()
        moved = self._followed(target, values, log_weights, rng)
        if is_due:
            anew = _searched(target, hierarchy.guesses, len(self.points), rng)
            moved = chains.merged(moved, anew, rng)
            searched = weight
        return self._of_new_draws(moved, table, searched, rng)

    def _followed(
        self,
        target: LogDensity,
        values: np.ndarray,
        log_weights: np.ndarray,
        rng: np.random.Generator,
    ) -> MovedDraws | None:
        """Return new draws of the target that descend from these, given their new weights."""
        if (share := smc.effective_share(log_weights)) < _LOST:
            return _searched(target, self.points, len(self.points), rng)
        power = 1.0 if share > REFRESH_SHARE / 2 else chains.tempered_step(log_weights, 1.0)
        chosen = chains.resampled(power * log_weights, rng)
        moved = chains.moved(target, self.points[chosen], values[chosen], rng)
        # Under flattened weights they begin too near the old posterior, and need longer to leave.
        return moved if power == 1 else chains.moved(target, moved.points, moved.values, rng)

    def generator(self, *stream: int) -> np.random.Generator:
        """Return a generator that the state fixes. Each ``stream`` is independent of the others."""
        return np.random.default_rng([int(self.counters[0]), *stream])

    @classmethod
    def from_arrays(cls, hierarchy: Hierarchy, arrays: Sequence[np.ndarray]) -> "Particles | None":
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


def _total_weight(hierarchy: Hierarchy, table: np.ndarray) -> float:
    """Return the weight of all the rows: those in the table, and the model's own."""
    return float(table[:, seen.WEIGHT].sum() + sum(len(x.y) for x in hierarchy.existing))


def _searched(
    target: LogDensity, guesses: np.ndarray, count: int, rng: np.random.Generator
) -> MovedDraws | None:
    """Anneal from a fit to the guesses. With no θ, just check that the target is finite."""
    if guesses.size:
        start = chains.fitted_student_t(guesses, count / 2, _SEARCH_WIDENING)
        return chains.annealed(target, start, count, rng)
    values = target(guesses[:1])
    return MovedDraws(guesses[:1], values, 0.0) if np.isfinite(values[0]) else None


def _log_posterior(marginal: Marginal, near: np.ndarray) -> LogDensity:
    """Return θ's log-density, with expectation propagation begun at the median of ``near``."""
    return partial(marginal.log_density, guess=marginal.guess_at(np.median(near, axis=0)))
