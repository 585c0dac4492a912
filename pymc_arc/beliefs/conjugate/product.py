"""Independent blocks as one posterior. Every way to update it is derived here from their graphs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import Block, Design, Observed, Point, Posterior, Term
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.beliefs.reward_dynamics import side_by_side
from pymc_arc.graphs.kernel import Kernel
from pymc_arc.graphs.program import number
from pymc_arc.graphs.symbols import constants_like, flattened
from pymc_arc.graphs.types import Graph, Tensor
from pymc_arc.model.arms import Arms

Designs: TypeAlias = dict[Term, Design]


class Product:
    """A state is the fields of the blocks' states, one after another.

    With several blocks, m joins theirs, and d joins theirs flattened.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self.owner = {term: block for block in blocks for term in block.terms}
        self.prior: State = tuple(flattened(block.prior for block in blocks))
        self.states = [block.symbols_for(block.prior) for block in blocks]
        self.symbols = flattened(self.states)
        self.ends = np.cumsum([block.size for block in blocks]).tolist()
        self.size: int = self.ends[-1]
        self._shapes = [(b.size, b.size) if b.dense else (b.prior.d.size,) for b in blocks]
        whole = self._shapes[0] if len(blocks) == 1 else (sum(map(np.prod, self._shapes)),)
        self.m = pt.tensor("m", dtype="float64", shape=(self.size,))
        self.d = pt.tensor("d", dtype="float64", shape=tuple(map(int, whole)))

    def parts(self, state: Sequence[Any]) -> Iterator[tuple[Any, Posterior]]:
        """Each block, with its own part of a state."""
        fields = iter(state)
        for block in self.blocks:
            yield block, type(block.prior)(*(next(fields) for _ in block.prior))

    def by_block(self, flat: Any) -> list[Any]:
        """Split the last axis of something of the length of m."""
        if len(self.blocks) == 1:
            return [flat]
        return [flat[..., end - block.size : end] for block, end in zip(self.blocks, self.ends)]

    def read(self, terms: Sequence[Term], values: Sequence[np.ndarray], rows: int) -> Designs:
        """The designs of those terms that depend on a latent."""
        try:
            return {t: self.owner[t].design(t, values, rows) for t in terms if t in self.owner}
        except Declined as reason:
            raise ValueError(f"At this context {reason}; use method='sampling'.") from None

    def design_symbols(self, designs: Designs) -> Designs:
        return {term: self.owner[term].symbols_for(x) for term, x in designs.items()}

    def own(self, block: Block, designs: Designs) -> Designs:
        return {term: x for term, x in designs.items() if self.owner[term] is block}

    # m and d

    def joined(self, states: Sequence[Posterior]) -> Point:
        pieces = [block.coordinates(state) for block, state in zip(self.blocks, states)]
        if len(pieces) == 1:
            return pieces[0]
        return Point(
            pt.concatenate([x.m for x in pieces]), pt.concatenate([x.d.ravel() for x in pieces])
        )

    def split(self, m: Any, d: Any) -> list[Point]:
        if len(self.blocks) == 1:
            return [Point(m, d)]
        ends = np.cumsum([0, *map(np.prod, self._shapes)]).tolist()
        ds = (d[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self._shapes))
        return [Point(*pair) for pair in zip(self.by_block(m), ds)]

    def posteriors_at(self, m: Tensor, d: Tensor) -> list[Posterior]:
        return [block.posterior_at(*x) for block, x in zip(self.blocks, self.split(m, d))]

    @cached_property
    def coordinates(self) -> Kernel:
        """From a state's fields to m and d."""
        return Kernel((self.symbols, list(self.joined(self.states))), False)

    def runs(self, state: State) -> tuple[int, ...]:
        """The leading axis of runs in a state, if it has one."""
        return tuple(state[0].shape[: state[0].ndim - self.prior[0].ndim])

    def information(self, designs: Designs, arms: Arms) -> np.ndarray:
        return side_by_side([x.information(self.own(x, designs), arms) for x in self.blocks])

    # Updates. Each takes the state, then what was seen, then the designs.

    def _observe(
        self, designs: Designs, seen: dict[Term, Observed], retracts: bool = False
    ) -> list[Tensor]:
        states = dict(zip(self.blocks, self.states))
        for term, design in designs.items():
            block = self.owner[term]
            step = block.retract if retracts else block.observe
            states[block] = step(states[block], term, design, seen[term])
        return flattened(states.values())

    def one_pull(self, example: Designs, reveals: bool) -> Graph:
        """From an arm, a value of the one scalar outcome, and a weight of either sign. With
        reveals, from a value for each arm, which is NaN if it was not shown.
        """
        designs = self.design_symbols(example)
        (arm, row), (weight, power) = number("int64"), number("float64")
        if reveals:
            value = pt.dvector("y")
            seen = Observed(pt.arange(value.shape[0]), value, power * ~pt.isnan(value))
        else:
            value, y = number("float64")
            seen = Observed(row, y, power)
        after = self._observe(designs, dict.fromkeys(designs, seen))
        return [*self.symbols, arm, value, weight, *flattened(designs.values())], after

    def batch(self, example: Designs, retracts: bool = False) -> Graph:
        """From any number of observations of each term."""
        designs = self.design_symbols(example)
        seen = {
            term: Observed(
                pt.lvector(), pt.tensor(shape=(None,) * (1 + len(term.shape))), pt.dvector()
            )
            for term in designs
        }
        inputs = [*self.symbols, *flattened(seen.values()), *flattened(designs.values())]
        return inputs, self._observe(designs, seen, retracts)

    def _forget(
        self, states: Sequence[Posterior], starts: Sequence[Posterior], keep: Tensor
    ) -> list[Posterior]:
        return [
            block.forget(now, then, keep) for block, now, then in zip(self.blocks, states, starts)
        ]

    def anchors(self, start: State) -> list[Any]:
        return [block.anchor(own) for block, own in self.parts(start)]

    def forgetting(self) -> Graph:
        """From the ``anchors``, and the power to keep."""
        starts = [b.symbols_for(x) for b, x in zip(self.blocks, self.anchors(self.prior))]
        given, keep = number("float64")
        after = self._forget(self.states, starts, keep)
        return [*self.symbols, *flattened(starts), given], flattened(after)

    # Dynamics

    def relaxed(self, m: Tensor, d: Tensor, start: State, keep: float) -> Point:
        starts = [constants_like(x) for x in self.anchors(start)]
        power = pt.constant(np.float64(keep))
        return self.joined(self._forget(self.posteriors_at(m, d), starts, power))

    def steps(self, designs: Designs, arms: Arms) -> tuple[Tensor, Tensor]:
        """σσᵀ and b, as graphs of m and d."""
        covariances, changes = [], []
        for block, state in zip(self.blocks, self.posteriors_at(self.m, self.d)):
            information = pt.constant(block.information(self.own(block, designs), arms))
            root = block.loadings(state, pt.eye(block.size))
            covariances.append(roots.learnt(root, information @ block.reach(state)))
            changes.append(block.change_in_d(state, information).reshape((arms.count, -1)))
        b = pt.concatenate(changes, axis=1).reshape((arms.count, *self.d.type.shape))
        return pt.specify_shape(side_by_side(covariances), (arms.count, self.size, self.size)), b
