"""Moment matching for any smooth model, by averages over *nodes*: even draws of the Gaussian.

Once the Gaussian is narrow, the rewards are nearly linear across it and the log-likelihood nearly
quadratic. A few nodes then serve. What a pull tells of the unknowns changes only slowly, so it is
measured at an *anchor*, a recent Gaussian. Each shortcut is checked where it is taken.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import Cloud, normal_nodes
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.factors import Estimates, Factored
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import GaussianCoordinates, MomentMatching
from pymc_arc.beliefs.moment.state import Anchored, GaussianState
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import Overlap, Widening
from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.kernel import applied
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo, shared_property
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, Rows, as_contexts
from pymc_arc.model.reward import ExpectedReward

# The constants are judgements, which trade a round's time against the accuracy of its premiums.
# Tests hold the shortcuts against the averages over all the nodes.
_FEW_NODES = 64  # The nodes that the shortcuts take.
_BENT = 0.1  # The share of a reward's variance that a line may leave out.
# The few nodes measure a pull only if it adds less precision than this, relative to that held now.
_WEAK = 0.3
# The anchor is renewed once, in its own sds, the mean has moved by this squared distance or the sum
# of the variances has changed by this much.
_NEAR = 0.5


def _key(gaussian: Rooted) -> bytes:
    return gaussian.m.tobytes() + gaussian.root.tobytes()


def _linear_rewards(rewards: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Regress the rewards, (nodes, K), on standard normal nodes z, (nodes, p).

    Return f, (K,), and loadings, (K, p), for reward ≈ f + loadings @ z. The loadings are the
    slopes, stretched to keep each reward's variance. Return None unless lines explain the leader's
    reward, and every other arm's gap to it.
    """
    f = rewards.sum(axis=0) / len(nodes)
    centred, leader = (rewards - f).T, f.argmax()
    gaps = centred - centred[leader]
    gaps[leader] = centred[leader]
    slopes = gaps @ nodes / len(nodes)
    variance = np.vecdot(gaps, gaps) / len(nodes)
    if not ((1 - _BENT) * variance <= np.vecdot(slopes, slopes) + 1e-24 * f * f).all():
        return None
    sums = centred @ nodes  # The slopes, times the number of nodes.
    squares, explained = (centred * centred).sum(-1), len(nodes) * (sums * sums).sum(-1)
    return f, sums * ((squares + 1e-200) / (explained + 1e-100))[..., None] ** 0.5


class GeneralMoment(MomentMatching[Anchored]):
    """The moment route for any model whose log-density has a gradient."""

    def __init__(self, rewards: ExpectedReward, density: Density, diffuses: bool = False) -> None:
        super().__init__(rewards, density, diffuses)
        self._clouds, self._whitenings, self._informations = Memo(2), Memo(4), Memo(64)
        self._estimates = Estimates(rewards, self._estimate, density.size)
        self.coordinates = Coordinates(self) if rewards.graph is None else _NodeCoordinates(self)

    def _renew(self) -> None:
        self._clouds, self._informations = Memo(2), Memo(64)
        self._estimates = self._estimates.by(self._estimate)

    @shared_property
    def _few_nodes(self) -> np.ndarray:
        return normal_nodes(_FEW_NODES, self.density.size)

    # Learning

    def _rows_term(self, rows: Rows) -> variational.ExpectedTerm:
        return variational.node_term(self._log_density(rows, replaces=False), self.nodes)

    def _fitted(self, guess: Rooted, rows: Rows, replaces: bool) -> Rooted:
        log_density = self._log_density(rows, replaces)
        gaussian = variational.quick_fit(log_density, self._few_nodes, guess, replaces)
        return gaussian or super()._fitted(guess, rows, replaces)

    def _whitening(self, anchor: Rooted) -> np.ndarray:
        return self._whitenings.get(_key(anchor), lambda: roots.anchor(anchor).whiten)

    def _as_state(self, after: GaussianState, before: Anchored | None) -> Anchored:
        """Keep the anchor while the new Gaussian is near it, and otherwise anchor at that one."""
        m, root, tally = after.m, after.root, after.tally
        if before is not None:
            whiten = self._whitening(before.anchor)
            gap, spread = whiten @ (m - before.anchor_m), whiten @ root
            if gap @ gap < _NEAR and abs(np.vdot(spread, spread) - len(m)) < _NEAR:
                return Anchored(m, root, tally, *before.anchor)
        return Anchored(m, root, tally, m, root)

    def rehearse(self, state: Anchored, pull: Rows, forgets: bool) -> None:
        super().rehearse(state, pull, forgets)
        if self.refits:  # A quick refit reads even a Gaussian prior from the log-density.
            self._log_density(pull, replaces=True)(state.m + self._few_nodes @ state.root.T)

    def state_from(self, arrays: Sequence[np.ndarray]) -> Anchored | None:
        """Return the state that arrays from a file make. With no anchor, it is its own anchor."""
        matched = self._matched_from(arrays[:3])
        anchor = self._matched_from([*(arrays[3:] or arrays[:2]), *arrays[2:3]])
        if matched is None or anchor is None:
            return None
        return Anchored(*matched, *anchor.gaussian)

    # Deciding

    def _cloud(self, gaussian: Rooted) -> Cloud:
        def make() -> Cloud:
            points = gaussian.m + self.nodes @ roots.triangular(gaussian.root).T
            return Cloud(self.density, self.rewards, points)

        return self._clouds.get(_key(gaussian), make)

    def _information(self, anchor: Rooted, context: Context) -> np.ndarray:
        """Return H, (K, rows, p): a pull of arm i is worth seeing H[i] @ θ with unit noise."""

        def make() -> np.ndarray:
            for nodes in (self._few_nodes, self.nodes):
                cloud = Cloud(self.density, self.rewards, anchor.m + nodes @ anchor.root.T)
                evidence = cloud.evenly.evidence(context, [nodes])
                if len(nodes) == len(self.nodes) or (evidence**2).sum(axis=(1, 2)).max() < _WEAK:
                    break
            return evidence @ self._whitening(anchor)

        return self._informations.get((_key(anchor), context), make)

    def pull_evidence(self, gaussian: Rooted, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return what a pull tells of the unknowns, and of the part of the rewards that bends.

        The first is its information, (K, rows, p). The second is its evidence about what lines in
        the unknowns leave out of the rewards, (K, rows, nodes).
        """
        cloud, size = self._cloud(gaussian).evenly, self.density.size
        bends = cloud.beyond(self.nodes, [context]).z
        evidence = cloud.evidence(context, [self.nodes, bends])
        whiten = self._whitening(Rooted(gaussian.m, roots.triangular(gaussian.root)))
        return evidence[..., :size] @ whiten, evidence[..., size:] @ bends.T

    def _linear(self, state: Anchored, contexts: Contexts, power: float) -> Coupled | None:
        """Return the factors by lines through the few nodes, or None if a reward bends too much."""
        nodes, root = self._few_nodes, state.root
        each, lines = as_contexts(contexts), {}
        thetas = self.density.constrain(state.m + nodes @ root.T)
        for context in dict.fromkeys(each):
            if (line := _linear_rewards(self.rewards(thetas, context), nodes)) is None:
                return None
            lines[context] = line
        mean, loadings = (np.array(x) for x in zip(*(lines[context] for context in each)))
        if power != 1:
            # Under the wider prior, z is shift + spread @ z' for a standard normal z'.
            overlap = Overlap(state.gaussian, self.prior, exact=False)
            shift, variance = overlap.in_axes(power)
            shift, spread = overlap.axes @ shift, overlap.axes * np.sqrt(variance)
            mean, loadings, root = mean + loadings @ shift, loadings @ spread, root @ spread
        information = self._information(state.anchor, each[0])
        arms = Coupled(mean, loadings, information @ root, root, information)
        return arms.present() if contexts is None else arms

    def factors(self, state: Anchored, contexts: Contexts, power: float = 1.0) -> Factored:
        return self._estimates(state, contexts, power)

    def _estimate(self, state: Anchored, contexts: Contexts, power: float) -> Coupled:
        if self.rewards.graph is not None and (arms := self._linear(state, contexts, power)):
            return arms
        prior = None if power == 1 else self.prior
        return self._cloud(state.gaussian).evenly.dynamics(contexts, prior, power, not self.refits)

    def widening(self, state: Anchored) -> Widening:
        return Widening(Overlap(state.gaussian, self.prior, exact=False).evidence, None)


class _NodeCoordinates(GaussianCoordinates[GeneralMoment, Anchored]):
    """Coordinates in which f is an average over nodes, and so is right at any m and d.

    A pull's information is held at the state's. z has an entry for each node, so the rewards are
    linear in it, however they bend.
    """

    def root(self, arms: Coupled) -> Tensor:
        return arms.reach

    def arms(self, state: Anchored, contexts: Contexts) -> Coupled:
        """Return the dynamics as graphs of m and d.

        At N nodes ε, the unknowns are θ = m + root ε. Then f is the mean of the rewards there, the
        loadings are (rewards - f) / √N, and the reach is (θ - m) / √N.
        """
        belief, each = self.belief, as_contexts(contexts)
        problem, density, nodes = belief.problem, belief.density, belief.nodes
        m, root = self.gaussian
        offsets = root @ nodes.T
        [graph], [points] = with_batch_axis(density.of_flat([belief.rewards.graph]), [density.flat])
        of_points = [points, *problem.layout.symbols], [graph]
        at_nodes = (applied(of_points, [m + offsets.T, *problem.values(x)])[0] for x in each)
        shape = len(nodes), problem.arms.count
        rewards = pt.stack([pt.broadcast_to(x, shape).T for x in at_nodes])
        f = rewards.mean(axis=-1)
        scale = np.float64(len(nodes) ** -0.5)
        loadings, reach = (rewards - f[..., None]) * scale, offsets * scale
        information, of_bends = belief.pull_evidence(state.gaussian, each[0])
        evidence = pt.constant(information) @ reach + of_bends * scale
        arms = Coupled(f, loadings, evidence, reach, information)
        return arms.present() if contexts is None else arms
