"""Moment matching for any smooth model, by averages over nodes of the Gaussian.

Once the Gaussian is narrow, the rewards are nearly linear across it and the log-likelihood nearly
quadratic. Few nodes then serve, and what a pull tells of the unknowns changes only slowly. Each of
those shortcuts is checked where it is taken.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import Cloud, normal_nodes
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import Matched, Moment
from pymc_arc.beliefs.protocol import (
    Belief,
    Dynamics,
    Fit,
    Past,
    State,
    gaussian_dynamics,
    gaussian_symbols,
)
from pymc_arc.beliefs.reward_dynamics import Coupled, orthogonal
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import Overlap, Widening
from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows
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


def _evenly(nodes: np.ndarray) -> np.ndarray:
    return np.full(len(nodes), 1 / len(nodes))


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
    loadings = centred @ nodes
    lost = np.vecdot(centred, centred) / (len(nodes) * np.vecdot(loadings, loadings) + 1e-300)
    return mean, loadings * np.sqrt(lost)[:, None]


class General(Moment):
    def __init__(self, rewards: ExpectedReward, density: Density, diffuses: bool = False) -> None:
        super().__init__(rewards, density, diffuses)
        self._clouds, self._anchors, self._measured = Memo(2), Memo(4), Memo(64)

    @cached_property
    def _few(self) -> np.ndarray:
        return normal_nodes(64, self.density.size)

    # Learning

    def _rows_term(self, rows: Rows) -> variational.Expected:
        return variational.node_term(self._factor(rows, False), self._nodes)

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

    def update(self, state: State, rows: Rows, past: Past) -> State:
        return self._anchored(super().update(state, rows, past), state)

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
            points = gaussian.m + self._nodes @ roots.triangular(gaussian.root).T
            return Cloud(self.density, self.rewards, points)

        return self._clouds.get(_key(gaussian), make)

    def _evidence(self, anchor: Rooted, context: Context) -> np.ndarray:
        """Each pull is worth as much as seeing these rows times the unknowns, with unit noise."""

        def make() -> np.ndarray:
            for nodes in (self._few, self._nodes):
                cloud = Cloud(self.density, self.rewards, anchor.m + nodes @ anchor.root.T)
                found = cloud.evidence(context, _evenly(nodes), nodes)
                if len(nodes) == len(self._nodes) or (found**2).sum(axis=(1, 2)).max() < _WEAK:
                    break
            return found @ self._whitening(anchor)

        return self._measured.get((_key(anchor), context), make)

    def _linear(
        self, state: Anchored, power: float, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled] | None:
        nodes, root, lines = self._few, state.root, []
        thetas = self.density.constrain(state.m + nodes @ root.T)
        for context in contexts:
            if (line := _line(self.rewards(thetas, context), nodes)) is None:
                return None
            lines.append(line)
        if power != 1:
            overlap = Overlap(state.gaussian, self.prior, exact=False)
            shift, variance = overlap.in_axes(power)
            shift, spread = overlap.axes @ shift, overlap.axes * np.sqrt(variance)
            lines, root = [(f + x @ shift, x @ spread) for f, x in lines], root @ spread
        evidence = [orthogonal(self._evidence(state.anchor, x) @ root) for x in contexts[:pulled]]
        evidence += evidence[:1] * (len(contexts) - pulled)
        return [Coupled(*line, each) for line, each in zip(lines, evidence)]

    def coupled_dynamics(
        self, state: Anchored, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        return self.widened_dynamics(state, 1.0, contexts, pulled)

    def widening(self, state: Anchored) -> Widening:
        return Widening(Overlap(state.gaussian, self.prior, exact=False).evidence, None)

    def widened_dynamics(
        self, state: Anchored, power: float, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        if self.rewards.graph is not None and (
            found := self._linear(state, power, contexts, pulled)
        ):
            return found
        cloud, prior = self._cloud(state.gaussian), None if power == 1 else self.prior
        return cloud.dynamics(_evenly(self._nodes), contexts, pulled, prior, power)

    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        if self.rewards.graph is None:
            return Belief.coordinates(self, state, context)
        return super().coordinates(state, context)

    def dynamics(self, state: Anchored, context: Context) -> Dynamics:
        """f holds everywhere. The share of d that a pull removes is estimated at this state."""
        if self.rewards.graph is None:
            return super().dynamics(state, context)
        problem, nodes = self.problem, self._nodes
        m, d = gaussian_symbols(problem.arms.count, self.density.size)
        root = roots.rooted(m, d).root
        [rewards], [points] = with_batch_axis(
            self.density.of_flat([self.rewards.graph]), [self.density.flat]
        )
        values = (pt.constant(np.array(x)) for x in problem.values(context))
        given = {points: m + nodes @ root.T, **dict(zip(problem.layout.symbols, values))}
        f = pt.broadcast_to(substitute([rewards], given)[0].mean(axis=0), (problem.arms.count,))
        evidence = self._cloud(state.gaussian).evidence(context, _evenly(nodes), nodes)
        return gaussian_dynamics(m, d, f, root, pt.constant(evidence))
