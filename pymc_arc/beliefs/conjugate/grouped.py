"""Families whose parameters fall into independent groups, with each observation in one group.

A group has an estimate m and inverse counts d. An observation adds a known weight to 1 / d, and
m is a weighted average. So one rule, ``pool``, is their update and their forgetting.

In the shapes below, a group has w entries of m and u entries of d, where u is w or 1.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Block, MeanAndUncertainty, Term, TermValues
from pymc_arc.beliefs.widening import PerRun, Widening
from pymc_arc.graphs.expectation import OutcomeMarginal
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.symbols import Grouping, flattened, mapped, take
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.arms import Arms

_SAME_PRIOR = 1e-12  # Priors whose relative difference is less than this differ only by rounding.


class Estimate(NamedTuple):
    """The state of a grouped family."""

    m: ArrayOrTensor  # (groups, w)
    d: ArrayOrTensor  # (groups, u)


class WeightedAverage(NamedTuple):
    """An estimate, or an observation, as an average and the weight behind it."""

    average: Tensor  # (..., w) In the coordinates of ``Grouped.averaged``.
    weight: Tensor  # (..., u) For an estimate, this is 1 / d.


class Membership(NamedTuple):
    """The design of a grouped family. Its fields have an entry for each element of the outcome."""

    group: ArrayOrTensor  # (rows, ...) The group that the element informs.
    weight: ArrayOrTensor  # (rows, ..., u) What it adds to that group's 1 / d.
    # Where a family needs them, the outcome's parameter is ``offset + scale * latent``, or for a
    # waiting time ``scale / latent``.
    scale: ArrayOrTensor | None = None
    offset: ArrayOrTensor | None = None
    noise: ArrayOrTensor | None = None  # Its sd, as a multiple of the group's if that is unknown.

    def of_normal(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scale, the offset and the noise, all of which a Normal outcome has."""
        return self.scale, self.offset, self.noise


class InformedGroups(NamedTuple):
    """A row for each pair of an arm and a group that pulling it informs, sorted by arm."""

    arm: np.ndarray  # (n,)
    group: np.ndarray  # (n,)
    weight: np.ndarray  # (n, u) What the pull adds to the group's 1 / d.


class Grouped(Block[Estimate, Membership, Estimate]):
    """A block of independent groups.

    A family states the mathematics of one group, on the last axis of m and d. The methods of a
    ``Block`` are derived from that.
    """

    @abstractmethod
    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        """Return the design of some rows of a term. ``design`` then checks it."""

    @abstractmethod
    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        """Return the estimate of ``averaged(m)`` that each observation gives by itself."""

    def averaged(self, m: Tensor) -> Tensor:
        """Map m to the coordinates in which it is a weighted average. It is its own inverse."""
        return m

    def pool(
        self, held: WeightedAverage, seen: WeightedAverage, groups: Grouping
    ) -> WeightedAverage:
        """Apply Bayes' rule: join what is held of each group with what is seen of it."""
        weight = held.weight + groups.total(seen.weight)
        total = held.weight * held.average + groups.total(seen.weight * seen.average)
        return WeightedAverage(total / weight, weight)

    @abstractmethod
    def variance(self, state: Estimate) -> Tensor:
        """Return variances v, one for each entry of m, such that ``slopes @ parameters`` has the
        posterior variance ``(contrasts(slopes) ** 2 * v).sum()``.
        """

    def contrasts(self, state: Estimate, slopes: Tensor) -> Tensor:
        """Return slopes as ``variance`` needs them. Only correlated parameters change them."""
        return slopes

    def odds(self, state: Estimate, weight: Tensor) -> Tensor:
        """Return the x such that an observation removes a share x / (1 + x) of the variance.

        It must be proportional to the weight, as ``reach`` takes it at a weight of 1.
        """
        return weight * state.d

    @abstractmethod
    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        """Return the predictive distribution, from the state of each element's own group."""

    @abstractmethod
    def wider_prior(self, power: np.ndarray) -> Estimate:
        """Return the prior with its density raised to a power, whose shape is (..., 1, 1)."""

    @abstractmethod
    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        """Return each group's log-density at a value of its parameters, on arrays.

        Terms that depend on ``at`` alone are left out.
        """

    # All that follows is derived from the above.

    def _as_average(self, state: Estimate, power: Tensor | float = 1.0) -> WeightedAverage:
        """Return a state as an average, with its weight multiplied by ``power``."""
        return WeightedAverage(self.averaged(state.m), power / state.d)

    def _pooled(self, held: WeightedAverage, seen: WeightedAverage, groups: Grouping) -> Estimate:
        average, weight = self.pool(held, seen, groups)
        return Estimate(self.averaged(average), 1 / weight)

    def observe(
        self, state: Estimate, term: Term, design: Membership, seen: TermValues
    ) -> Estimate:
        design = take(design, seen.row)
        weight = design.weight * pt.shape_padright(seen.weight, design.weight.ndim - seen.row.ndim)
        statistic = pt.switch(pt.neq(weight, 0), self.statistic(term, seen.y, design), 0.0)
        told = WeightedAverage(statistic, weight)
        if design.group.ndim:
            return self._pooled(
                self._as_average(state), told, Grouping(design.group, state.m.shape[0])
            )
        # One scalar value changes one group, so the others need no arithmetic.
        one = self._pooled(self._as_average(take(state, design.group)), told, Grouping())
        return Estimate(*(pt.set_subtensor(x[design.group], new) for x, new in zip(state, one)))

    def anchor(self, start: Estimate) -> Estimate:
        return start

    def forget(self, state: Estimate, start: Estimate, keep: Tensor) -> Estimate:
        return self._pooled(
            self._as_average(state, keep), self._as_average(start, 1 - keep), Grouping()
        )

    @cached_property
    def _swap_priors(self) -> Program:
        """The program from a state, its prior and another prior to the state under the other."""
        state, old, new = given = [self.symbols_for(self.prior) for _ in range(3)]
        both = self.pool(self._as_average(state), self._as_average(new), Grouping())
        swapped = self._pooled(both, self._as_average(old, -1.0), Grouping())
        return Program(flattened(given), list(swapped))

    @cached_property
    def _is_flat(self) -> bool:
        """Whether widening leaves the prior as it is, as it does a uniform one."""
        wider = self.wider_prior(np.full((1, 1), 0.5))
        return all(np.allclose(x, y, rtol=_SAME_PRIOR, atol=0) for x, y in zip(wider, self.prior))

    def widening(self, state: Estimate) -> Widening:
        if self._is_flat:
            return Widening(lambda power: 0.0, lambda power: state)

        def prior(power: PerRun) -> Estimate:
            return self.wider_prior(np.asarray(power)[..., None, None])

        def posterior(new: Estimate) -> Estimate:
            given = [*state, *self.prior, *new]
            if state.m.ndim > 2:  # The runs' groups go one after another.
                given = [
                    np.broadcast_to(x, like.shape).reshape(-1, like.shape[-1])
                    for x, like in zip(given, [*state, *state, *state])
                ]
            m, d = self._swap_priors(*given)
            return Estimate(m.reshape(state.m.shape), d.reshape(state.d.shape))

        def marginal(before: Estimate, after: Estimate) -> np.ndarray:
            """Return log p(y) - log p(y | m), which is log p(m) - log p(m | y)."""
            return (self.log_density(before, state.m) - self.log_density(after, state.m)).sum(-1)

        under_declared = cache(lambda: marginal(self.prior, state))

        def evidence(power: float) -> np.ndarray:
            wider = prior(power)
            return marginal(wider, posterior(wider)) - under_declared()

        return Widening(evidence, lambda power: posterior(prior(power)))

    def coordinates(self, state: Estimate) -> MeanAndUncertainty:
        return MeanAndUncertainty(state.m.ravel(), state.d.ravel())

    def posterior_at(self, m: Tensor, d: Tensor) -> Estimate:
        return Estimate(m.reshape(self.prior.m.shape), d.reshape(self.prior.d.shape))

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Membership) -> OutcomeMarginal:
        return self.predict(term, take(self.posterior_at(m, d), design.group), design)

    def loadings(self, state: Estimate, slopes: Tensor) -> Tensor:
        by_group = slopes.reshape((slopes.shape[0], -1, self.prior.m.shape[1]))
        scaled = self.contrasts(state, by_group) * pt.sqrt(self.variance(state))
        return scaled.reshape(slopes.shape)

    def reach(self, state: Estimate) -> Tensor:
        strength = pt.sqrt(self.odds(state, pt.ones_like(state.d)))
        return pt.diag((strength * np.ones(self.prior.m.shape[1])).ravel())

    def change_in_d(self, state: Estimate, information: Tensor) -> Tensor:
        by_group = (information**2).sum(axis=1).reshape((-1, *self.prior.m.shape))
        weight = by_group[..., : self.prior.d.shape[1]]
        held = self._as_average(state)
        after = self._pooled(held, WeightedAverage(held.average, weight), Grouping())
        # The change is 1 / (1 / d + weight) - d, in a form that cancels no digits.
        return (-weight * state.d * after.d).reshape((weight.shape[0], -1))

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        design = self.membership(term, values, rows)
        known = [x for x in (design.scale, design.offset, design.noise) if x is not None]
        weights_are_valid = ((design.weight >= 0) & (design.weight < np.inf)).all()
        term.require_valid(weights_are_valid and not any(np.isnan(x).any() for x in known))
        # Compiled code needs arrays that are contiguous and writeable.
        return mapped(design, lambda name, x: np.require(x, None, ["C", "W"]))

    def informed_groups(self, designs: dict[Term, Membership], arms: Arms) -> InformedGroups:
        """Return the groups that each pull informs, in its own arm or in those it reveals."""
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
        return InformedGroups(key // count, key % count, totals.astype(float))

    def information(self, designs: dict[Term, Membership], arms: Arms) -> np.ndarray:
        """Give a pull a row for each parameter that it informs, with the root of the weight."""
        arm, group, weight = self.informed_groups(designs, arms)
        width = self.prior.m.shape[1]
        place = np.arange(len(arm)) - np.searchsorted(arm, arm)  # Among its own arm's groups.
        rows = np.zeros((arms.count, (place.max(initial=0) + 1) * width, self.size))
        row, column = (x[:, None] * width + np.arange(width) for x in (place, group))
        rows[arm[:, None], row, column] = np.sqrt(weight)
        return rows


class Scalar(Grouped):
    """A block whose groups are each one parameter, whose posterior mean is m."""

    @abstractmethod
    def quantile(self, m: np.ndarray, d: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the value that a parameter is below with probability ``level``."""

    @abstractmethod
    def cdf(self, m: np.ndarray, d: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return the probability that a parameter is at most ``value``."""

    @abstractmethod
    def random(
        self, m: np.ndarray, d: np.ndarray, size: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the parameters, as an array of shape ``size``."""

    def has_smooth_quantiles(self, m: float, d: float) -> bool:
        """Return whether one parameter's quantiles can be interpolated, after ``to_line``."""
        return True

    def to_line(self, value: np.ndarray) -> np.ndarray:
        """Return values on a scale on which the posterior is nearer to a Gaussian."""
        return value

    def from_line(self, point: np.ndarray) -> np.ndarray:
        """Undo ``to_line``."""
        return point

    def invert(self, state: Estimate, uniform: np.ndarray) -> np.ndarray:
        return self.quantile(state.m[..., 0], state.d[..., 0], uniform)

    def sample(self, state: Estimate, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.random(state.m[..., 0], state.d[..., 0], (count, *state.m.shape[:-1]), rng)


def tempered(shape: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the shape parameter of the density ``x ** (shape - 1)`` raised to a power.

    A shape below 1 is kept from falling further, as a power above 1 would take it to 0.
    """
    return np.maximum(1 + power * (shape - 1), np.minimum(shape, 1))


def column(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join the elements of some arrays into one column, (n, 1)."""
    return np.concatenate([x.ravel() for x in arrays])[:, None]
