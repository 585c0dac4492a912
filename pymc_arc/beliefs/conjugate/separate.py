"""The factors of independent groups that each bear on one arm's reward, at O(K) for K arms.

A group's *holder* is the arm whose reward it bears on. A pull may inform groups that other arms
hold, and a *link* is such a pair of the arm pulled and the holder.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Block, Term
from pymc_arc.beliefs.conjugate.grouped import Estimate, Grouped, InformedGroups, Membership, Scalar
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.product import Designs, Product
from pymc_arc.beliefs.factors import Factored, Factors
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.beliefs.reward_dynamics import Links, Separate, variance_removed
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.structure import stays_in_rows
from pymc_arc.graphs.symbols import Grouping, flattened, symbols_like
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.observations import Context, Contexts, RunContexts
from pymc_arc.model.reward import ExpectedReward, require_finite

_ROUNDING = 1e-9  # A second arm's slope that is below this share of the holder's is rounding.


class _Wiring(NamedTuple):
    """How one block's groups tie in with the arms.

    There are n pairs of a pull and a group that it informs. An index that would be 0, 1, 2, ... is
    None, which spares the graph a look-up.
    """

    holder: ArrayOrTensor | None  # (groups,) Each group's holder, or 0 if it has none.
    group: ArrayOrTensor | None  # (n,) The group of each pair.
    weight: ArrayOrTensor  # (n, u) What the pull adds to that group's 1 / d.
    link: ArrayOrTensor | None  # (n,) The link whose step the pair adds to.
    slopes: ArrayOrTensor | None  # (groups, w) The slopes of the holder's f, if that is affine.


class SeparateView:
    """Gives a belief's ``Separate`` factors: their graph, and its inputs at any state.

    It raises ``Declined`` unless the model has no context, its arms are listed, and every block is
    of groups that bear on at most one arm's reward.
    """

    def __init__(
        self, rewards: ExpectedReward, predictive: PredictiveReward, designs: Designs
    ) -> None:
        self._predictive = predictive
        self._product = predictive.product
        problem = predictive.problem
        self._count = count = problem.arms.count
        self._blocks = blocks = [x for x in self._product.blocks if isinstance(x, Grouped)]
        if problem.context_width or problem.space or blocks != self._product.blocks:
            raise Declined
        intercept, slopes, holders = _probe(predictive, designs)
        informed = [x.informed_groups(_memberships(x, designs), problem.arms) for x in blocks]
        keys = [_link_keys(*pair, count) for pair in zip(informed, holders)]
        links = np.unique(np.concatenate(keys))
        self._links: Links[np.ndarray] | None = None
        if (links // count == links % count).all():  # No pull tells of another arm's reward.
            links = np.arange(count) * (count + 1)
        else:
            self._links = Links(*np.divmod(links, count))
        self._wiring = [
            _Wiring(
                _unless_in_order(np.maximum(holder, 0), count),
                _unless_in_order(pairs.group, len(holder)),
                pairs.weight,
                _unless_in_order(np.searchsorted(links, key), len(links)),
                slope if predictive.affine else None,
            )
            for holder, pairs, key, slope in zip(holders, informed, keys, slopes)
        ]
        self._steps = len(links)
        if predictive.affine:
            require_finite(intercept, problem)
        reward = [intercept] if predictive.affine else predictive.values(designs, ())
        self._inputs = [*reward, *flattened(self._wiring)]
        self._values = (*self._inputs, *(self._links or ()))
        self._factors = self._graph(rewards)

    def _affine(self, ms: list[Tensor], wiring: list[_Wiring], intercept: Tensor) -> Tensor:
        """Return the graph of an affine f, from each block's m."""
        by_block = [
            Grouping(x.holder, intercept.shape[0]).total((x.slopes * m).sum(-1))
            for x, m in zip(wiring, ms)
        ]
        return pt.add(intercept, *by_block)

    def _graph(self, rewards: ExpectedReward) -> Factors:
        """Build the graph of the factors.

        An arm's variance is the sum over its groups of slope² times variance. A link's step is what
        the pull removes of those terms.
        """
        predictive, product = self._predictive, self._product
        wiring = [symbols_like(x) for x in self._wiring]
        if predictive.affine:
            given = [pt.dvector("intercept")]
            slopes = [x.slopes for x in wiring]
            f = self._affine([state.m for state in product.states], wiring, *given)
        else:
            given = predictive.inputs
            total = predictive.slopes(pt.ones(self._count))  # Each slope is of just one arm's f.
            f, flat = predictive.of_state([predictive.graph, total])
            slopes = [
                x.reshape(b.prior.m.shape) for b, x in zip(product.blocks, product.by_block(flat))
            ]
        variances, steps = [], []
        for block, state, wires, slope in zip(self._blocks, product.states, wiring, slopes):
            terms = block.contrasts(state, slope) ** 2 * block.variance(state)
            variances.append(Grouping(wires.holder, f.shape[0]).total(terms.sum(axis=-1)))
            informed = Grouping(wires.group)
            odds = block.odds(Estimate(*map(informed.each, state)), wires.weight)
            step = variance_removed(informed.each(terms), odds).sum(axis=-1)
            steps.append(Grouping(wires.link, self._steps).total(step))
        links = self._links and Links(pt.lvector("pulled"), pt.lvector("seen"))
        inputs = [*product.symbols, *given, *flattened(wiring), *(links or ())]
        arms: Separate[Tensor] = Separate(f, sum(variances), sum(steps), links)
        return Factors(rewards, inputs, arms, price=predictive.price)

    def factors(self, state: State, contexts: Contexts) -> Factored:
        return self._factors, (*state, *self._values)

    @cached_property
    def _rewards(self) -> Program:
        wiring = [symbols_like(x) for x in self._wiring]
        m, intercept = pt.dvector(), pt.dvector()
        pieces = zip(self._product.blocks, self._product.by_block(m))
        f = self._affine([x.reshape(b.prior.m.shape) for b, x in pieces], wiring, intercept)
        return Program.batched([m], [intercept, *flattened(wiring)], [f])

    def rewards(self, m: np.ndarray, context: Context | RunContexts = ()) -> np.ndarray:
        """Return an affine f at many values of m, (..., p)."""
        [f] = self._rewards(m.reshape(-1, m.shape[-1]), *self._inputs)
        return f.reshape(*m.shape[:-1], -1)

    @cached_property
    def is_monotone(self) -> bool:
        """Whether each arm's reward is affine in at most one scalar parameter."""
        block, *others = self._blocks
        if others or not isinstance(block, Scalar) or not self._predictive.affine:
            return False
        holder, slopes = self._holders_and_slopes()
        return bool(np.bincount(holder, slopes != 0).max() <= 1)

    def _holders_and_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each parameter's holder and slope, where f is affine in one scalar block."""
        [wiring] = self._wiring
        assert wiring.slopes is not None
        holder = np.arange(self._count) if wiring.holder is None else wiring.holder
        return holder, wiring.slopes[:, 0]

    def quantile(self, state: State, level: float) -> np.ndarray:
        """Return the exact quantile of each arm's expected reward, if ``is_monotone`` holds."""
        [block] = self._blocks
        _, slopes = self._holders_and_slopes()
        return self.rewards(block.invert(Estimate(*state), np.where(slopes < 0, 1 - level, level)))

    def chance_of_more(self, state: State, arm: int, levels: np.ndarray) -> np.ndarray | None:
        """Return the chance that an arm's expected reward is above each level, if ``is_monotone``
        holds. It is None if that reward is known.
        """
        [block] = self._blocks
        assert isinstance(block, Scalar)
        m, d = state
        intercept = self._inputs[0]
        holder, slopes = self._holders_and_slopes()
        for group in np.flatnonzero((holder == arm) & (slopes != 0)):
            slope = slopes[group]
            below = block.cdf(m[group], d[group], (levels - intercept[arm]) / slope)
            return 1 - below if slope > 0 else below
        return None


def _unless_in_order(index: np.ndarray, count: int) -> np.ndarray | None:
    return None if np.array_equal(index, np.arange(count)) else index


def _memberships(block: Block, designs: Designs) -> dict[Term, Membership]:
    """Return the designs of the terms that inform a grouped block."""
    return {t: x for t, x in designs.items() if t in block.terms and isinstance(x, Membership)}


def _link_keys(informed: InformedGroups, holder: np.ndarray, count: int) -> np.ndarray:
    """Return ``pulled * count + holder`` for each pair of a pull and a group that it informs."""
    moved = holder[informed.group]
    return informed.arm * count + np.where(moved < 0, informed.arm, moved)


def _probe(
    predictive: PredictiveReward, designs: Designs
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Return f at m = 0, and for each block the slopes of f and each group's holder, or -1.

    A group bears on one arm if the gradient of any weighted sum of f is that arm's weight times
    the gradient of the plain sum. That is tried at an arbitrary state, where nothing cancels, and
    weights of 0, 1, 2, ... tell which arm it is. The graph alone cannot say, since the indices and
    the zeros that decide it are among the values of its inputs.
    """
    product = predictive.product
    count = predictive.problem.arms.count
    rng = np.random.default_rng(0)
    weights = pt.dvector()
    inputs = [product.m, product.d, weights, *predictive.inputs]
    run = Program(inputs, [predictive.graph, predictive.slopes(weights)])
    m, d = _arbitrary_state(product, rng)
    trial = rng.uniform(1, 2, count)
    values = predictive.values(designs, ())
    weightings = np.ones(count), np.arange(float(count)), trial
    gradients = np.array([run(m, d, x, *values)[1] for x in weightings])
    slopes, holders = [], []
    for block, part in zip(product.blocks, product.by_block(gradients)):
        plain, counted, tried = part.reshape(3, *block.prior.m.shape)
        size = np.square(plain).sum(axis=1)
        with np.errstate(all="ignore"):
            place = np.nan_to_num((plain * counted).sum(axis=1) / size)
        holder = np.clip(np.rint(place), 0, count - 1).astype(np.intp)
        with np.errstate(invalid="ignore"):  # An infinite f gives NaN, which declines.
            error = np.abs(tried - trial[holder, None] * plain)
        if not (error <= _ROUNDING * np.sqrt(size)[:, None]).all():
            raise Declined
        holder[size == 0] = -1
        if not predictive.multilinear:
            _add_own_outcomes(holder, _memberships(block, designs), predictive)
        slopes.append(np.array(plain))
        holders.append(holder)
    return np.array(run(0 * m, d, trial, *values)[0]), slopes, holders


def _arbitrary_state(product: Product, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return an m and a d near the prior's, in its units, at which every moment is finite."""
    m, d = product.coordinates(*product.prior)
    ms, ds = [], []
    for block, prior in zip(product.blocks, product.split(m, d)):
        # These arbitrary numbers keep m off 0 and in its support, and a shape 1 / d above 2.
        sd = np.sqrt(prior.d.ravel()) if block.gaussian else 1.0
        ms.append(np.where(prior.m == 0, 0.1 * sd, prior.m))
        ds.append(np.ravel(prior.d / 2 if block.gaussian else prior.d / (2 + 2 * prior.d)))
    return np.concatenate(ms) * rng.uniform(0.8, 1, m.shape), np.concatenate(ds).reshape(d.shape)


def _add_own_outcomes(
    holder: np.ndarray, designs: dict[Term, Membership], predictive: PredictiveReward
) -> None:
    """Make each arm the holder of every group that its own outcomes inform, or decline.

    A non-linear reward, such as a step, may have no slope at the probe and yet depend on a group.
    So it must use only its own arm's outcomes, and all the groups behind those count as its own.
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
