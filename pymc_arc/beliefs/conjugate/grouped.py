"""Families whose parameters fall into independent groups, with each observation in one group.

A group has an estimate m and inverse counts d. An observation adds a known weight to 1/d, and
m is a weighted average, so these families share their update, forgetting and dynamics.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Block, Design, Observations, Term
from pymc_arc.beliefs.outlook import orthogonal
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.graphs.coefficients import Coefficients, Selection
from pymc_arc.graphs.expectation import Atom
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.graphs.structure import degree, mixes, nonlinearity
from pymc_arc.model.arms import Arms


class Selector:
    """Reads a parameter of a term in which each element is one latent element, scaled."""

    def __init__(
        self, term: Term, graph: Tensor, symbols: Sequence[Tensor], power: float | None, what: str
    ) -> None:
        names = ", ".join(repr(x.name) for x in symbols)
        self._reason = (
            f"the {what} of {term.name!r} is not a known multiple of one element of {names}"
        )
        if power is None and (operation := nonlinearity(graph, symbols)):
            raise Declined(
                f"the {what} of {term.name!r} is not affine in {names}: it uses {operation}"
            )
        if (power is not None and degree(graph, symbols) != power) or mixes(
            graph, symbols, term.context
        ):
            raise Declined(self._reason)
        self._coefficients, self._power = Coefficients(graph, symbols, term.inputs), power

    def __call__(self, values: Sequence[np.ndarray], shape: tuple[int, ...]) -> Selection:
        if (found := self._coefficients.selection(values, shape, self._power)) is None:
            raise Declined(self._reason)
        return found


class Known:
    """Reads parameters of a term that depend on no latent."""

    def __init__(self, term: Term, graphs: dict[str, Any], block: Block) -> None:
        tensors = [pt.as_tensor(x) for x in graphs.values()]
        for what, graph in zip(graphs, tensors):
            term.require_known(graph, block.latents, what)
        self._evaluator = Interpreter(term.inputs, tensors)

    def __call__(self, values: Sequence[np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.broadcast_to(x, shape).astype(float) for x in self._evaluator(*values)]


class Entries(NamedTuple):
    """Each group that a pull informs, and the total weight that it adds there."""

    arm: np.ndarray
    group: np.ndarray
    weight: np.ndarray


class Grouped(Block):
    """The state is m of (groups, w) and d of (groups, u), where u is w or 1.

    A design is (group, weight, *known), with a last axis of u on the weight. Methods whose
    arguments are ``Any`` are plain arithmetic, and serve both arrays and graphs.
    """

    @abstractmethod
    def statistic(self, term: Term, y: Any, *known: Any) -> Any:
        """What an observation says of ``averaged(m)``: with a last axis of w, unless w is 1."""

    @abstractmethod
    def spread(self, m: Any, d: Any) -> Any:
        """Roots, (groups, w, w), of the covariance of the value to which m converges."""

    def information(self, d: Any, weight: Any) -> Any:
        """The odds x such that an observation moves m by a share x / (1 + x) of that."""
        return weight * d

    def averaged(self, m: Any) -> Any:
        """To, and back from, the coordinates in which m is a weighted average."""
        return m

    def pooled(self, a: Any, n: Any, b: Any, k: Any) -> Any:
        """The average of ``a`` and ``b``, of weights ``n`` and ``k``."""
        return a + (b - a) * (k / (n + k))

    def summarise(
        self, group: np.ndarray, weight: np.ndarray, statistic: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The average statistic and the total weight in each group."""
        count = len(self.prior[0])
        totals = np.column_stack([np.bincount(group, x, count) for x in weight.T])
        sums = np.column_stack([np.bincount(group, x, count) for x in (weight * statistic).T])
        return sums / np.where(totals > 0, totals, 1.0), totals

    @abstractmethod
    def predict(self, term: Term, m: Tensor, d: Tensor, *known: Tensor) -> Atom:
        """The predictive distribution, from each element's own group's m and d."""

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Design) -> Atom:
        group, _, *known = design
        m, d = self._in_groups(m, d)
        return self.predict(term, m[group], d[group], *known)

    def _in_groups(self, m: Any, d: Any) -> tuple[Any, Any]:
        return m.reshape(self.prior[0].shape), d.reshape(self.prior[1].shape)

    def absorb(self, state: State, term: Term, observations: Observations) -> State:
        (m, d), take = state, observations.take
        group, weight, *known = (x[take] for x in observations.design)
        weight = weight * observations.weight.reshape(-1, *[1] * (weight.ndim - 1))
        weight = weight.reshape(-1, d.shape[1])
        with np.errstate(all="ignore"):
            statistic = np.reshape(self.statistic(term, observations.y, *known), (len(weight), -1))
            statistic = np.where(weight > 0, statistic, 0.0)
        average, added = self.summarise(group.ravel(), weight, statistic)
        pooled = self.averaged(self.pooled(self.averaged(m), 1 / d, average, added))
        return np.where(added.any(axis=1, keepdims=True), pooled, m), d / (1 + added * d)

    def _blend(self, m: Any, d: Any, start: State, keep: float) -> tuple[Any, Any]:
        n, k = keep / d, (1 - keep) / start[1]
        return self.averaged(self.pooled(self.averaged(m), n, self.averaged(start[0]), k)), 1 / (
            n + k
        )

    def forget(self, state: State, start: State, keep: float) -> State:
        return self._blend(state[0], state[1], start, keep)

    def relaxed(self, m: Tensor, d: Tensor, start: State, keep: float) -> tuple[Tensor, Tensor]:
        m, d = self._blend(*self._in_groups(m, d), start, keep)
        return m.ravel(), d.ravel()

    def coordinates(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        m, d = state
        return m.reshape(*m.shape[:-2], -1), d.reshape(*d.shape[:-2], -1)

    def entries(self, designs: dict[Term, Design], arms: Arms) -> Entries:
        count, width = self.prior[1].shape
        keys, weights = [np.zeros(0, np.intp)], [np.zeros((0, width))]
        for group, weight, *_ in designs.values():
            group = group[arms.seen].reshape(len(arms.seen), -1)
            keys.append((arms.pulled[:, None] * count + group).ravel())
            weights.append(weight[arms.seen].reshape(-1, width))
        weight = np.concatenate(weights)
        informs = weight.any(axis=1)
        key, where = np.unique(np.concatenate(keys)[informs], return_inverse=True)
        totals = np.column_stack([np.bincount(where, x, len(key)) for x in weight[informs].T])
        return Entries(key // count, key % count, totals)

    def loadings(self, state: State, slopes: np.ndarray) -> np.ndarray:
        slopes = slopes.reshape(len(slopes), *state[0].shape)
        return np.einsum("kgi,gij->kgj", slopes, self.spread(*state)).reshape(len(slopes), -1)

    def evidence(self, state: State, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        (count, width), (arm, group, weight) = state[0].shape, self.entries(designs, arms)
        place = np.arange(len(arm)) - np.searchsorted(arm, arm)
        rows = np.zeros((arms.count, place.max(initial=0) + 1, width, count, width))
        strength = np.sqrt(self.information(state[1][group], weight)) * np.ones(width)
        rows[arm, place, :, group] = strength[:, :, None] * np.eye(width)
        return orthogonal(rows.reshape(arms.count, -1, count * width))

    def dynamics(
        self, m: Tensor, d: Tensor, designs: dict[Term, Design], arms: Arms
    ) -> tuple[Tensor, Tensor]:
        (count, width), entries = self.prior[0].shape, self.entries(designs, arms)
        weight = np.zeros((arms.count, *self.prior[1].shape))
        weight[entries.arm, entries.group] = entries.weight
        m, d = self._in_groups(m, d)
        information, spread = self.information(d, pt.constant(weight)), self.spread(m, d)
        share = information / (1 + information)
        blocks = (spread[None, :, :, None] * spread[None, :, None] * share[:, :, None, None]).sum(
            -1
        )
        dense = blocks[:, :, :, None] * np.eye(count)[:, None, :, None]
        size = count * width
        b = -weight * d**2 / (1 + weight * d)
        return dense.reshape((arms.count, size, size)), b.reshape((arms.count, -1))

    @property
    def randomness(self) -> int:
        return int(self.prior[0].size)


class Scalar(Grouped):
    """Groups of one parameter each, whose mean is m."""

    @abstractmethod
    def variance(self, m: Any, d: Any) -> Any: ...

    @abstractmethod
    def quantile(self, m: np.ndarray, d: np.ndarray, level: Any) -> np.ndarray: ...

    @abstractmethod
    def sample(
        self, m: np.ndarray, d: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws on a new first axis, faster than by ``quantile``."""

    def spread(self, m: Any, d: Any) -> Any:
        return (self.variance(m, d) ** 0.5)[..., None]

    def draw(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        return self.unflatten(self.quantile(*self.coordinates(state), uniform))


def column(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([x.ravel() for x in arrays])[:, None]
