"""What policies see of independent groups that each bear on one arm's reward, at O(K)."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.grouped import Entries, Grouped, Scalar
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.product import Designs, Product
from pymc_arc.beliefs.factors import Factored, Factors
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.beliefs.reward_dynamics import Links, Separate
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.structure import stays_in_rows
from pymc_arc.graphs.symbols import Grouping, flattened, symbols_like
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward, require_finite


class _Wiring(NamedTuple):
    """How one block's groups tie in with the arms. An index that is 0, 1, 2, ... is None."""

    holder: Any  # For each group, the arm whose reward it bears on.
    group: Any  # For each entry, the group that it informs,
    weight: Any  # with what weight,
    link: Any  # and the pair of a pull and an arm whose step it adds to.
    slopes: Any  # Of an affine f, by group.


class SeparateView:
    """Raises ``Declined`` if some group bears on the rewards of several arms."""

    def __init__(
        self, rewards: ExpectedReward, predictive: PredictiveReward, designs: Designs
    ) -> None:
        self._predictive = predictive
        self._product = predictive.product
        problem = predictive.problem
        self._count = count = problem.arms.count
        blocks: list[Any] = self._product.blocks
        if (
            problem.context_width
            or problem.space
            or not all(isinstance(block, Grouped) for block in blocks)
        ):
            raise Declined
        intercept, slopes, holders = _probe(predictive, designs)
        entries = [b.entries(self._product.own(b, designs), problem.arms) for b in blocks]
        keys = [_link_keys(*pair, count) for pair in zip(entries, holders)]
        links = np.unique(np.concatenate(keys))
        if (links // count == links % count).all():
            links, self._links = np.arange(count) * (count + 1), None
        else:
            self._links = Links(*np.divmod(links, count))
        self._wiring = [
            _Wiring(
                _unless_in_order(np.maximum(holder, 0), count),
                _unless_in_order(entry.group, len(holder)),
                entry.weight,
                _unless_in_order(np.searchsorted(links, key), len(links)),
                slope if predictive.affine else None,
            )
            for holder, entry, key, slope in zip(holders, entries, keys, slopes)
        ]
        self._steps = len(links)
        if predictive.affine:
            require_finite(intercept, problem)
        reward = [intercept] if predictive.affine else predictive.values(designs, ())
        self._inputs = [*reward, *flattened(self._wiring)]
        self._values, self._factors = (*self._inputs, *(self._links or ())), self._graph(rewards)

    def _affine(self, ms: list[Tensor], wiring: list[_Wiring], intercept: Tensor) -> Tensor:
        arms = (Grouping(x.holder, intercept.shape[0]) for x in wiring)
        return pt.add(
            intercept, *(a.total((x.slopes * m).sum(-1)) for a, x, m in zip(arms, wiring, ms))
        )

    def _graph(self, rewards: ExpectedReward) -> Factors:
        predictive, product = self._predictive, self._product
        wiring = [symbols_like(x) for x in self._wiring]
        if predictive.affine:
            given, slopes = [pt.dvector("intercept")], [x.slopes for x in wiring]
            f = self._affine([state.m for state in product.states], wiring, *given)
        else:
            given, total = predictive.inputs, predictive.slopes(pt.ones(self._count))
            f, flat = predictive.of_state([predictive.graph, total])
            slopes = [
                x.reshape(b.prior.m.shape) for b, x in zip(product.blocks, product.by_block(flat))
            ]
        variances, steps = [], []
        for (block, state), wires, slope in zip(product.parts(product.symbols), wiring, slopes):
            own = block.contrasts(state, slope) ** 2 * block.variance(state)
            variances.append(Grouping(wires.holder, f.shape[0]).total(own.sum(axis=-1)))
            informed = Grouping(wires.group)
            odds = block.odds(informed.each(state.d), wires.weight)
            step = (informed.each(own) * odds / (1 + odds)).sum(axis=-1)
            steps.append(Grouping(wires.link, self._steps).total(step))
        links = self._links and Links(pt.lvector("pulled"), pt.lvector("seen"))
        inputs = [*product.symbols, *given, *flattened(wiring), *(links or ())]
        arms: Separate[Tensor] = Separate(f, sum(variances), sum(steps), links)
        return Factors(rewards, inputs, arms, price=predictive.price)

    def factors(self, state: State, contexts: None) -> Factored:
        return self._factors, (*state, *self._values)

    @cached_property
    def _rewards(self) -> Program:
        wiring, intercept = [symbols_like(x) for x in self._wiring], pt.dvector()
        m = pt.dvector()
        pieces = zip(self._product.blocks, self._product.by_block(m))
        f = self._affine([x.reshape(b.prior.m.shape) for b, x in pieces], wiring, intercept)
        return Program(*over_batch(([m, intercept, *flattened(wiring)], [f]), [m]))

    def rewards(self, m: np.ndarray, context: Context = ()) -> np.ndarray:
        """An affine f at many values of m."""
        [found] = self._rewards(m.reshape(-1, m.shape[-1]), *self._inputs)
        return found.reshape(*m.shape[:-1], -1)

    @cached_property
    def is_monotone(self) -> bool:
        """Whether each arm's reward is affine in at most one scalar parameter."""
        [block, *others], [wiring, *_] = self._product.blocks, self._wiring
        if others or not isinstance(block, Scalar) or not self._predictive.affine:
            return False
        bears = wiring.slopes[:, 0] != 0
        return wiring.holder is None or np.bincount(wiring.holder, bears).max() <= 1

    def quantile(self, state: State, level: float) -> np.ndarray:
        """Exact, for monotone rewards."""
        [(block, own)], [wiring] = self._product.parts(state), self._wiring
        return self.rewards(block.invert(own, np.where(wiring.slopes[:, 0] < 0, 1 - level, level)))

    def chance_of_more(self, state: State, arm: int, levels: np.ndarray) -> np.ndarray | None:
        """For monotone rewards. None for one that is known."""
        [(block, own)] = self._product.parts(state)
        [wiring] = self._wiring
        intercept = self._inputs[0]
        holder = np.arange(self._count) if wiring.holder is None else wiring.holder
        for group in np.flatnonzero((holder == arm) & (wiring.slopes[:, 0] != 0)):
            slope = wiring.slopes[group, 0]
            below = block.level(own.m[group], own.d[group], (levels - intercept[arm]) / slope)
            return 1 - below if slope > 0 else below
        return None


def _unless_in_order(index: np.ndarray, count: int) -> np.ndarray | None:
    return None if np.array_equal(index, np.arange(count)) else index


def _link_keys(entries: Entries, holder: np.ndarray, count: int) -> np.ndarray:
    """A number for the pair of the arm pulled and the arm whose reward it tells of."""
    moved = holder[entries.group]
    return entries.arm * count + np.where(moved < 0, entries.arm, moved)


def _probe(
    predictive: PredictiveReward, designs: Designs
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """f at m = 0; and by block, the slopes of f, and the arm that each group bears on, or -1.

    A group bears on one arm if the gradient of any weighted sum of f is that arm's weight times
    the gradient of the plain sum. That is tried at an arbitrary state, where nothing cancels.
    """
    product, problem, rng = predictive.product, predictive.problem, np.random.default_rng(0)
    count, weights = problem.arms.count, pt.dvector()
    inputs = [product.m, product.d, weights, *predictive.inputs]
    run = Program(inputs, [predictive.graph, predictive.slopes(weights)])
    m, d = _arbitrary_state(product, rng)
    trial, values = rng.uniform(1, 2, count), predictive.values(designs, ())
    gradients = np.array(
        [run(m, d, x, *values)[1] for x in (trial**0, np.arange(count) + 0.0, trial)]
    )
    slopes, holders = [], []
    for block, found in zip(product.blocks, product.by_block(gradients)):
        plain, counted, tried = found.reshape(3, *block.prior.m.shape)
        size = np.square(plain).sum(axis=1)
        with np.errstate(all="ignore"):
            place = np.nan_to_num((plain * counted).sum(axis=1) / size)
        holder = np.clip(np.rint(place), 0, count - 1).astype(np.intp)
        if not (np.abs(tried - trial[holder, None] * plain) <= 1e-9 * np.sqrt(size)[:, None]).all():
            raise Declined
        holder[size == 0] = -1
        if not predictive.multilinear:
            _add_own_outcomes(holder, product.own(block, designs), predictive)
        slopes.append(np.array(plain))
        holders.append(holder)
    return np.array(run(0 * m, d, trial, *values)[0]), slopes, holders


def _arbitrary_state(product: Product, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return an m and a d near the prior's, in its units, at which every moment is finite."""
    m, d = product.coordinates(*product.prior)
    ms, ds = [], []
    for block, own in zip(product.blocks, product.split(m, d)):
        sd = np.sqrt(own.d.ravel()) if block.gaussian else 1.0
        ms.append(np.where(own.m == 0, 0.1 * sd, own.m))
        ds.append(np.ravel(own.d / 2 if block.gaussian else own.d / (2 + 2 * own.d)))
    return np.concatenate(ms) * rng.uniform(0.8, 1, m.shape), np.concatenate(ds).reshape(d.shape)


def _add_own_outcomes(holder: np.ndarray, designs: Designs, predictive: PredictiveReward) -> None:
    """A step far from the probe has no slope there. So such a reward must use only the arm's own
    outcomes, and is taken to bear on all the groups behind those.
    """
    problem = predictive.problem
    if not stays_in_rows(problem.reward, [*problem.symbols, *(x.symbol for x in problem.outcomes)]):
        raise Declined
    for design in designs.values():
        informs = design.weight.any(axis=-1)
        arm, group = np.nonzero(informs)[0], design.group[informs]
        holder[group] = np.where(holder[group] < 0, arm, holder[group])
        if (holder[group] != arm).any():
            raise Declined
