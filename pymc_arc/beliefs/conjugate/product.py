"""Independent blocks as one posterior. Every way to update it is derived here from their graphs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import (
    Block,
    MeanAndUncertainty,
    Posterior,
    Term,
    TermDesign,
    TermValues,
)
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.beliefs.reward_dynamics import side_by_side
from pymc_arc.graphs.kernel import Kernel
from pymc_arc.graphs.program import scalar_input
from pymc_arc.graphs.symbols import constants_like, flattened
from pymc_arc.graphs.types import ArrayOrTensor, Graph, Tensor
from pymc_arc.model.arms import Arms

Designs: TypeAlias = dict[Term, TermDesign]


class Product:
    """The joint posterior of independent blocks.

    Its state is the fields of the blocks' states, one after another. With several blocks, m joins
    theirs, and d joins theirs flattened.

    Attributes
    ----------
    owner
        The block that each term informs. A term that depends on no latent is not in it.
    prior
        The state before any data.
    states, symbols
        Symbols for a state: by block, and as one list.
    size
        The length of m.
    m, d
        Symbols for those coordinates.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self.owner = {term: block for block in blocks for term in block.terms}
        self.prior: State = tuple(flattened(block.prior for block in blocks))
        self.states = [block.symbols_for(block.prior) for block in blocks]
        self.symbols = flattened(self.states)
        self._ends = np.cumsum([block.size for block in blocks]).tolist()
        self.size: int = self._ends[-1]
        # The shape of each block's d.
        self._shapes = [(b.size, b.size) if b.dense else (b.prior.d.size,) for b in blocks]
        whole = self._shapes[0] if len(blocks) == 1 else (sum(map(np.prod, self._shapes)),)
        self.m = pt.tensor("m", dtype="float64", shape=(self.size,))
        self.d = pt.tensor("d", dtype="float64", shape=tuple(map(int, whole)))

    def parts(self, state: Sequence[ArrayOrTensor]) -> Iterator[tuple[Block, Posterior]]:
        """Yield each block, with its own part of a state."""
        fields = iter(state)
        for block in self.blocks:
            yield block, type(block.prior)(*(next(fields) for _ in block.prior))

    def by_block(self, flat: ArrayOrTensor) -> list[ArrayOrTensor]:
        """Split a last axis that has the length of m into the blocks' parts."""
        if len(self.blocks) == 1:
            return [flat]
        return [flat[..., end - block.size : end] for block, end in zip(self.blocks, self._ends)]

    def read(self, terms: Sequence[Term], values: Sequence[np.ndarray], rows: int) -> Designs:
        """Return the design of each term that depends on a latent, at values of its inputs."""
        try:
            return {t: self.owner[t].design(t, values, rows) for t in terms if t in self.owner}
        except Declined as reason:
            raise ValueError(f"At this context {reason}; use method='sampling'.") from None

    def design_symbols(self, designs: Designs) -> Designs:
        return {term: self.owner[term].symbols_for(x) for term, x in designs.items()}

    def designs_of(self, block: Block, designs: Designs) -> Designs:
        """Return the designs of the terms that inform one block."""
        return {term: x for term, x in designs.items() if self.owner[term] is block}

    # m and d

    def joined(self, states: Sequence[Posterior]) -> MeanAndUncertainty:
        """Return graphs of the whole m and d, from each block's state."""
        pieces = [block.coordinates(state) for block, state in zip(self.blocks, states)]
        if len(pieces) == 1:
            return pieces[0]
        return MeanAndUncertainty(
            pt.concatenate([x.m for x in pieces]), pt.concatenate([x.d.ravel() for x in pieces])
        )

    def split(self, m: ArrayOrTensor, d: ArrayOrTensor) -> list[MeanAndUncertainty]:
        """Return each block's m and d, from the whole ones."""
        if len(self.blocks) == 1:
            return [MeanAndUncertainty(m, d)]
        ends = np.cumsum([0, *map(np.prod, self._shapes)]).tolist()
        ds = (d[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self._shapes))
        return [MeanAndUncertainty(*pair) for pair in zip(self.by_block(m), ds)]

    def posteriors_at(self, m: Tensor, d: Tensor) -> list[Posterior]:
        """Return graphs of each block's state, from the whole m and d."""
        return [block.posterior_at(*x) for block, x in zip(self.blocks, self.split(m, d))]

    @cached_property
    def coordinates(self) -> Kernel:
        """The function from a state's fields to m and d."""
        return Kernel((self.symbols, list(self.joined(self.states))), False)

    def runs(self, state: State) -> tuple[int, ...]:
        """Return the shape of a state's leading axes: (runs,), or () if it has none."""
        return tuple(state[0].shape[: state[0].ndim - self.prior[0].ndim])

    def information(self, designs: Designs, arms: Arms) -> np.ndarray:
        """Return what a pull of each arm shows of all the blocks, as rows (K, q, size)."""
        return side_by_side([x.information(self.designs_of(x, designs), arms) for x in self.blocks])

    # Updates. Each takes the state, then what was seen, then the designs.

    def _observe(
        self, designs: Designs, seen: dict[Term, TermValues], retracts: bool = False
    ) -> list[Tensor]:
        states = dict(zip(self.blocks, self.states))
        for term, design in designs.items():
            block = self.owner[term]
            step = block.retract if retracts else block.observe
            states[block] = step(states[block], term, design, seen[term])
        return flattened(states.values())

    def one_pull(self, example: Designs, reveals: bool) -> Graph:
        """Return the graph that updates the state by one pull of the one scalar outcome.

        What was seen is an arm, a value, and a weight of either sign. With ``reveals`` there is a
        value for each arm, which is NaN if it was not shown.
        """
        designs = self.design_symbols(example)
        arm, row = scalar_input("int64")
        weight, power = scalar_input("float64")
        if reveals:
            value = pt.dvector("y")
            seen = TermValues(pt.arange(value.shape[0]), value, power * ~pt.isnan(value))
        else:
            value, y = scalar_input("float64")
            seen = TermValues(row, y, power)
        after = self._observe(designs, dict.fromkeys(designs, seen))
        return [*self.symbols, arm, value, weight, *flattened(designs.values())], after

    def batch(self, example: Designs, retracts: bool = False) -> Graph:
        """Return the graph that updates the state by any number of values of each term.

        With ``retracts`` it takes them out, and their weights must be negative.
        """
        designs = self.design_symbols(example)
        seen = {
            term: TermValues(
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

    def anchors(self, start: State) -> list[Posterior]:
        """Return what each block needs of the first state in order to forget."""
        return [block.anchor(state) for block, state in self.parts(start)]

    def forgetting(self) -> Graph:
        """Return the graph from a state, the ``anchors`` and the power to keep, to a new state."""
        starts = [b.symbols_for(x) for b, x in zip(self.blocks, self.anchors(self.prior))]
        given, keep = scalar_input("float64")
        after = self._forget(self.states, starts, keep)
        return [*self.symbols, *flattened(starts), given], flattened(after)

    # Dynamics

    def relaxed(self, m: Tensor, d: Tensor, start: State, keep: float) -> MeanAndUncertainty:
        """Return graphs of m and d after forgetting all but the power ``keep``."""
        starts = [constants_like(x) for x in self.anchors(start)]
        power = pt.constant(np.float64(keep))
        return self.joined(self._forget(self.posteriors_at(m, d), starts, power))

    def steps(self, designs: Designs, arms: Arms) -> tuple[Tensor, Tensor]:
        """Return σσᵀ and b, as graphs of m and d."""
        covariances, changes = [], []
        for block, state in zip(self.blocks, self.posteriors_at(self.m, self.d)):
            information = pt.constant(block.information(self.designs_of(block, designs), arms))
            root = block.loadings(state, pt.eye(block.size))
            covariances.append(roots.learnt(root, information @ block.reach(state)))
            changes.append(block.change_in_d(state, information).reshape((arms.count, -1)))
        b = pt.concatenate(changes, axis=1).reshape((arms.count, *self.d.type.shape))
        return pt.specify_shape(side_by_side(covariances), (arms.count, self.size, self.size)), b
