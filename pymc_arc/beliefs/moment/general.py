"""Moment matching for any smooth model, by averages over nodes of the Gaussian.

Once the Gaussian is narrow, the rewards are nearly linear across it and the log-likelihood nearly
quadratic. Few nodes then serve, and what a pull tells of the unknowns changes only slowly. Each of
those shortcuts is checked where it is taken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import Cloud, normal_nodes
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.factors import Estimates, Factored
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import GaussianCoordinates, Matched, Moment
from pymc_arc.beliefs.protocol import Belief, Fit, Past, State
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

_BENT = 0.1  # The share of a reward's variance that a line may leave out.
_WEAK = 0.3  # The most precision, over that held now, that few nodes can tell a pull to add.
_NEAR = 0.5  # How far the squared distance, and the total variance, may stray from the anchor's.


class Anchored(NamedTuple):
    """A ``Matched``, with the recent Gaussian at which the evidence of a pull is measured."""

    m: np.ndarray
    root: np.ndarray
    tally: np.ndarray
    anchor_m: np.ndarray
    anchor_root: np.ndarray

    @property
    def gaussian(self) -> Rooted:
        return Rooted(self.m, self.root)

    @property
    def anchor(self) -> Rooted:
        return Rooted(self.anchor_m, self.anchor_root)


def _key(gaussian: Rooted) -> bytes:
    return gaussian.m.tobytes() + gaussian.root.tobytes()


def _line(rewards: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """f, and loadings on the nodes' coordinates that keep each reward's variance.

    None unless lines explain the leader's reward, and every gap to it.
    """
    mean = rewards.sum(axis=0) / len(nodes)
    centred, leader = (rewards - mean).T, mean.argmax()
    gaps = centred - centred[leader]
    gaps[leader] = centred[leader]
    slopes, variance = gaps @ nodes / len(nodes), np.vecdot(gaps, gaps) / len(nodes)
    if not ((1 - _BENT) * variance <= np.vecdot(slopes, slopes) + 1e-24 * mean * mean).all():
        return None
    slopes = centred @ nodes
    variance, explained = (centred * centred).sum(-1), len(nodes) * (slopes * slopes).sum(-1)
    return mean, slopes * ((variance + 1e-200) / (explained + 1e-100))[..., None] ** 0.5


class General(Moment):
    def __init__(self, rewards: ExpectedReward, density: Density, diffuses: bool = False) -> None:
        super().__init__(rewards, density, diffuses)
        self._clouds, self._anchors, self._measured = Memo(2), Memo(4), Memo(64)
        self._estimates = Estimates(rewards, self._estimate, density.size)
        self.coordinates = Coordinates(self) if rewards.graph is None else _ByNodes(self)

    def _renew(self) -> None:
        self._clouds, self._measured = Memo(2), Memo(64)
        self._estimates = self._estimates.by(self._estimate)

    @shared_property
    def _few(self) -> np.ndarray:
        return normal_nodes(64, self.density.size)

    # Learning

    def _rows_term(self, rows: Rows) -> variational.Expected:
        return variational.node_term(self._factor(rows, False), self.nodes)

    def _matched(self, guess: Rooted, rows: Rows, replaces: bool) -> Rooted:
        found = variational.quick_fit(self._factor(rows, replaces), self._few, guess, replaces)
        return found or super()._matched(guess, rows, replaces)

    def _whitening(self, anchor: Rooted) -> np.ndarray:
        return self._anchors.get(_key(anchor), lambda: roots.anchor(anchor).whiten)

    def _anchored(self, found: Matched, before: Anchored | None = None) -> State:
        """The anchor stays where it was for as long as the Gaussian is near it."""
        m, root, tally, *_ = found
        if before is not None:
            whiten = self._whitening(before.anchor)
            gap, spread = whiten @ (m - before.anchor_m), whiten @ root
            if gap @ gap < _NEAR and abs(np.vdot(spread, spread) - len(m)) < _NEAR:
                return Anchored(m, root, tally, *before.anchor)
        return Anchored(m, root, tally, m, root)

    def start(self, seed: int, fit: Fit) -> State:
        return self._anchored(super().start(seed, fit))

    def condition(self, state: State, rows: Rows, past: Past) -> State:
        return self._anchored(super().condition(state, rows, past), state)

    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        return self._anchored(super().forget(state, start, keep, past), state)

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        return self._anchored(super().diffuse(state, transition, noise), state)

    def rehearse(self, state: State, pull: Rows, forgets: bool) -> None:
        super().rehearse(state, pull, forgets)
        if self.refits:  # A quick refit reads even a Gaussian prior from the log-density.
            self._factor(pull, True)(state.m + self._few @ state.root.T)

    def adopt(self, other: Belief, state: State) -> State:
        return self._anchored(state)

    def state_from(self, arrays: Sequence[np.ndarray]) -> State:
        """With no anchor among the arrays, the Gaussian is its own."""
        found = super().state_from(arrays[:3])
        anchor = super().state_from([*(arrays[3:] or arrays[:2]), *arrays[2:3]])
        return found and anchor and Anchored(*found, *anchor.gaussian)

    # Deciding

    def _cloud(self, gaussian: Rooted) -> Cloud:
        def make() -> Cloud:
            points = gaussian.m + self.nodes @ roots.triangular(gaussian.root).T
            return Cloud(self.density, self.rewards, points)

        return self._clouds.get(_key(gaussian), make)

    def _information(self, anchor: Rooted, context: Context) -> np.ndarray:
        """Each pull is worth as much as seeing these rows times the unknowns, with unit noise."""

        def make() -> np.ndarray:
            for nodes in (self._few, self.nodes):
                cloud = Cloud(self.density, self.rewards, anchor.m + nodes @ anchor.root.T)
                found = cloud.evenly.evidence(context, [nodes])
                if len(nodes) == len(self.nodes) or (found**2).sum(axis=(1, 2)).max() < _WEAK:
                    break
            return found @ self._whitening(anchor)

        return self._measured.get((_key(anchor), context), make)

    def told(self, gaussian: Rooted, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return each pull's information about the unknowns; and by node, its evidence about what
        the rewards have beyond lines in those.
        """
        cloud, size = self._cloud(gaussian).evenly, self.density.size
        bends = cloud.beyond(self.nodes, [context]).z
        found = cloud.evidence(context, [self.nodes, bends])
        whiten = self._whitening(Rooted(gaussian.m, roots.triangular(gaussian.root)))
        return found[..., :size] @ whiten, found[..., size:] @ bends.T

    def _linear(self, state: Anchored, contexts: Contexts, power: float) -> Coupled | None:
        nodes, root, lines, each = self._few, state.root, {}, as_contexts(contexts)
        thetas = self.density.constrain(state.m + nodes @ root.T)
        for context in dict.fromkeys(each):
            if (line := _line(self.rewards(thetas, context), nodes)) is None:
                return None
            lines[context] = line
        mean, loadings = (np.array(x) for x in zip(*(lines[context] for context in each)))
        if power != 1:
            overlap = Overlap(state.gaussian, self.prior, exact=False)
            shift, variance = overlap.in_axes(power)
            shift, spread = overlap.axes @ shift, overlap.axes * np.sqrt(variance)
            mean, loadings, root = mean + loadings @ shift, loadings @ spread, root @ spread
        information = self._information(state.anchor, each[0])
        found = Coupled(mean, loadings, information @ root, root, information)
        return found.present() if contexts is None else found

    def factors(self, state: State, contexts: Contexts, power: float = 1.0) -> Factored:
        return self._estimates(state, contexts, power)

    def _estimate(self, state: Anchored, contexts: Contexts, power: float) -> Coupled:
        if self.rewards.graph is not None and (found := self._linear(state, contexts, power)):
            return found
        prior = None if power == 1 else self.prior
        return self._cloud(state.gaussian).evenly.dynamics(contexts, prior, power, not self.refits)

    def widening(self, state: Anchored) -> Widening:
        return Widening(Overlap(state.gaussian, self.prior, exact=False).evidence, None)


class _ByNodes(GaussianCoordinates):
    """f is an average over nodes, and holds everywhere. A pull's information is the state's.

    z has an entry for each node, so the rewards are linear in it, however they bend.
    """

    def root(self, arms: Coupled) -> Tensor:
        return arms.reach

    def arms(self, state: Anchored, contexts: Contexts) -> Coupled:
        belief, (m, root), each = self.belief, self.gaussian, as_contexts(contexts)
        problem, density, nodes = belief.problem, belief.density, belief.nodes
        [graph], [points] = with_batch_axis(density.of_flat([belief.rewards.graph]), [density.flat])
        of_points, spread = ([points, *problem.layout.symbols], [graph]), root @ nodes.T
        found = (applied(of_points, [m + spread.T, *problem.values(x)])[0] for x in each)
        rewards = pt.stack([pt.broadcast_to(x, (len(nodes), problem.arms.count)).T for x in found])
        mean, share = rewards.mean(axis=-1), np.float64(len(nodes) ** -0.5)
        information, of_bends = belief.told(state.gaussian, each[0])
        loadings, reach = (rewards - mean[..., None]) * share, spread * share
        evidence = pt.constant(information) @ reach + of_bends * share
        arms = Coupled(mean, loadings, evidence, reach, information)
        return arms.present() if contexts is None else arms
