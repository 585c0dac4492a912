"""Families whose parameters fall into independent groups, with each observation in one group.

A group has an estimate m and inverse counts d. An observation adds a known weight to 1 / d, and
m is a weighted average. So one rule, ``pool``, is their update and their forgetting.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Block, Observed, Point, Term
from pymc_arc.beliefs.widening import Widening
from pymc_arc.graphs.expectation import Atom
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.symbols import Grouping, flattened, mapped, take
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Arms


class Estimate(NamedTuple):
    m: Any  # (groups, w)
    d: Any  # (groups, u), where u is w or 1.


class Tally(NamedTuple):
    """An estimate, or an observation, as an average and the weight behind it."""

    average: Any
    weight: Any


class Membership(NamedTuple):
    """The design: for each element of an outcome, its group and what it adds to 1 / d."""

    group: Any
    weight: Any  # With a last axis of u.
    scale: Any = None  # Of the latent, in the outcome's parameter.
    offset: Any = None
    noise: Any = None


class Entries(NamedTuple):
    """Each group that a pull informs, and the total weight that it adds there, by arm."""

    arm: np.ndarray
    group: np.ndarray
    weight: np.ndarray


class Grouped(Block):
    """A family gives ``statistic``, ``variance`` and ``predict``, all over last axes."""

    prior: Estimate

    @abstractmethod
    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership: ...

    @abstractmethod
    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        """What an observation says of ``averaged(m)``."""

    def averaged(self, m: Tensor) -> Tensor:
        """To, and back from, the coordinates in which m is a weighted average."""
        return m

    def pool(self, held: Tally, seen: Tally, groups: Grouping) -> Tally:
        """Bayes' rule: what is held of each group, joined with what is seen of it."""
        weight = held.weight + groups.total(seen.weight)
        total = held.weight * held.average + groups.total(seen.weight * seen.average)
        return Tally(total / weight, weight)

    @abstractmethod
    def variance(self, state: Estimate) -> Tensor:
        """Of the uncorrelated parts of the value to which m converges."""

    def contrasts(self, state: Estimate, slopes: Tensor) -> Tensor:
        """Slopes in m, as slopes in those parts."""
        return slopes

    def odds(self, d: Tensor, weight: Tensor) -> Tensor:
        """The odds x such that an observation removes a share x / (1 + x) of the variance."""
        return weight * d

    @abstractmethod
    def predict(self, term: Term, state: Estimate, design: Membership) -> Atom:
        """The predictive distribution, from the state of each element's own group."""

    @abstractmethod
    def wider_prior(self, power: np.ndarray) -> Estimate:
        """Arrays for the prior's density raised to a power, which has two last axes of 1."""

    @abstractmethod
    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        """Of each group, at a value of m, on arrays. What depends on ``at`` alone is left out."""

    # All that follows is derived from the above.

    def _tally(self, state: Estimate, power: Any = 1.0) -> Tally:
        return Tally(self.averaged(state.m), power / state.d)

    def _pooled(self, held: Tally, seen: Tally, groups: Grouping) -> Estimate:
        average, weight = self.pool(held, seen, groups)
        return Estimate(self.averaged(average), 1 / weight)

    def observe(self, state: Estimate, term: Term, design: Membership, seen: Observed) -> Estimate:
        design = take(design, seen.row)
        weight = design.weight * pt.shape_padright(seen.weight, design.weight.ndim - seen.row.ndim)
        told = Tally(
            pt.switch(pt.neq(weight, 0), self.statistic(term, seen.y, design), 0.0), weight
        )
        if design.group.ndim:
            return self._pooled(self._tally(state), told, Grouping(design.group, state.m.shape[0]))
        one = self._pooled(self._tally(take(state, design.group)), told, Grouping())
        return Estimate(state.m[design.group].set(one.m), state.d[design.group].set(one.d))

    def forget(self, state: Estimate, start: Estimate, keep: Tensor) -> Estimate:
        return self._pooled(self._tally(state, keep), self._tally(start, 1 - keep), Grouping())

    @cached_property
    def _swap_priors(self) -> Program:
        """Pool a new prior in, and the old one out."""
        state, old, new = given = [self.symbols_for(self.prior) for _ in range(3)]
        both = self.pool(self._tally(state), self._tally(new), Grouping())
        swapped = self._pooled(both, self._tally(old, -1.0), Grouping())
        return Program(flattened(given), list(swapped))

    @cached_property
    def _is_flat(self) -> bool:
        return all(
            map(
                np.allclose,
                self.wider_prior(np.full((1, 1), 0.5)),
                self.prior,
                [1e-12] * 2,
                [0] * 2,
            )
        )

    def widening(self, state: Estimate) -> Widening:
        if self._is_flat:
            return Widening(lambda power: 0.0, lambda power: state)

        def prior(power: Any) -> Estimate:
            return self.wider_prior(np.asarray(power)[..., None, None])

        def posterior(new: Estimate) -> Estimate:
            given = [*state, *self.prior, *new]
            if state.m.ndim > 2:  # The runs' groups go one after another.
                given = [
                    np.broadcast_to(x, own.shape).reshape(-1, own.shape[-1])
                    for x, own in zip(given, state * 3)
                ]
            return Estimate(
                *(x.reshape(own.shape) for x, own in zip(self._swap_priors(*given), state))
            )

        def marginal(before: Estimate, after: Estimate) -> np.ndarray:
            """By Bayes' rule, the data's log-probability less their log-likelihood at m."""
            return (self.log_density(before, state.m) - self.log_density(after, state.m)).sum(-1)

        users = cache(lambda: marginal(self.prior, state))
        return Widening(
            lambda power: marginal(new := prior(power), posterior(new)) - users(),
            lambda power: posterior(prior(power)),
        )

    def coordinates(self, state: Estimate) -> Point:
        return Point(state.m.ravel(), state.d.ravel())

    def posterior_at(self, m: Tensor, d: Tensor) -> Estimate:
        return Estimate(m.reshape(self.prior.m.shape), d.reshape(self.prior.d.shape))

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Membership) -> Atom:
        return self.predict(term, take(self.posterior_at(m, d), design.group), design)

    def loadings(self, state: Estimate, slopes: Tensor) -> Tensor:
        by_group = slopes.reshape((slopes.shape[0], -1, self.prior.m.shape[1]))
        found = self.contrasts(state, by_group) * pt.sqrt(self.variance(state))
        return found.reshape(slopes.shape)

    def reach(self, state: Estimate) -> Tensor:
        strength = pt.sqrt(self.odds(state.d, pt.ones_like(state.d)))
        return pt.diag((strength * np.ones(self.prior.m.shape[1])).ravel())

    def change_in_d(self, state: Estimate, information: Tensor) -> Tensor:
        by_group = (information**2).sum(axis=1).reshape((-1, *self.prior.m.shape))
        held, weight = self._tally(state), by_group[..., : self.prior.d.shape[1]]
        after = self._pooled(held, Tally(held.average, weight), Grouping())
        return (-weight * state.d * after.d).reshape((weight.shape[0], -1))

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        found = self.membership(term, values, rows)
        known = [x for x in (found.scale, found.offset, found.noise) if x is not None]
        weighs = ((found.weight >= 0) & (found.weight < np.inf)).all()
        term.require_valid(weighs and not any(np.isnan(x).any() for x in known))
        return mapped(found, lambda name, x: np.require(x, None, ["C", "W"]))

    def entries(self, designs: dict[Term, Membership], arms: Arms) -> Entries:
        count, width = self.prior.d.shape
        keys, weights = [np.zeros(0, np.intp)], [np.zeros((0, width))]
        for design in designs.values():
            group = design.group[arms.seen].reshape(len(arms.seen), -1)
            keys.append((arms.pulled[:, None] * count + group).ravel())
            weights.append(design.weight[arms.seen].reshape(-1, width))
        weight = np.concatenate(weights)
        informs = weight.any(axis=1)
        key, where = np.unique(np.concatenate(keys)[informs], return_inverse=True)
        totals = np.column_stack([np.bincount(where, x, len(key)) for x in weight[informs].T])
        return Entries(key // count, key % count, totals.astype(float))

    def information(self, designs: dict[Term, Membership], arms: Arms) -> np.ndarray:
        """A row for each parameter of each group that the pull informs: the root of the weight."""
        (arm, group, weight), width = self.entries(designs, arms), self.prior.m.shape[1]
        place, within = np.arange(len(arm)) - np.searchsorted(arm, arm), np.arange(width)
        rows = np.zeros((arms.count, (place.max(initial=0) + 1) * width, self.size))
        row, column = (x[:, None] * width + within for x in (place, group))
        rows[arm[:, None], row, column] = np.sqrt(weight)
        return rows


class Scalar(Grouped):
    """Groups of one parameter each, whose mean is m."""

    @abstractmethod
    def quantile(self, m: np.ndarray, d: np.ndarray, level: Any) -> np.ndarray: ...

    @abstractmethod
    def level(self, m: np.ndarray, d: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The distribution function: the inverse of ``quantile``."""

    @abstractmethod
    def random(
        self, m: np.ndarray, d: np.ndarray, size: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray: ...

    def to_line(self, value: np.ndarray) -> np.ndarray:
        """Return values on a scale on which the posterior is nearer to a Gaussian."""
        return value

    def from_line(self, point: np.ndarray) -> np.ndarray:
        return point

    def invert(self, state: Estimate, uniform: np.ndarray) -> np.ndarray:
        return self.quantile(state.m[..., 0], state.d[..., 0], uniform)

    def sample(self, state: Estimate, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.random(state.m[..., 0], state.d[..., 0], (count, *state.m.shape[:-1]), rng)


def tempered(shape: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The shape parameter of ``x ** (shape - 1)`` to a power, kept from falling to 0."""
    return np.maximum(1 + power * (shape - 1), np.minimum(shape, 1))


def column(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([x.ravel() for x in arrays])[:, None]
