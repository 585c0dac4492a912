"""f for a conjugate posterior: the reward's predictive expectation, as a graph of m and d."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Block, Design, Term
from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.expectation import Atom, NoRule, expectation
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.quadrature import FINE
from pymc_arc.graphs.rebuild import Tensor, substitute, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.problem import Context, Problem
from pymc_arc.model.reward import conditional_atom, require_finite, without_outcomes


class PredictiveReward:
    """``graph`` is None if the reward has no closed form and no one-dimensional rule.

    With several blocks, m joins theirs, and d joins theirs flattened.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: Sequence[Block],
        terms: Sequence[Term],
        example: dict[Term, Design],
    ) -> None:
        self._problem = problem
        priors = [block.coordinates(block.prior) for block in blocks]
        self.ends = np.cumsum([len(m) for m, _ in priors])
        self._shapes = [d.shape for _, d in priors]
        flat = (sum(d.size for _, d in priors),)
        self.m = pt.tensor("m", dtype="float64", shape=(int(self.ends[-1]),))
        self.d = pt.tensor(
            "d", dtype="float64", shape=self._shapes[0] if len(blocks) == 1 else flat
        )
        self.pieces = self.split(self.m, self.d)
        designs = {
            term: tuple(pt.tensor(dtype=str(x.dtype), shape=(None, *x.shape[1:])) for x in design)
            for term, design in example.items()
        }
        self._inputs = [
            *(x for design in designs.values() for x in design),
            *problem.layout.symbols,
        ]
        outcomes = dict(zip(terms, problem.outcomes))
        groups = []
        for block, (m, d) in zip(blocks, self.pieces):
            atoms = {x: Atom(mean) for x, mean in zip(block.symbols, block.means(m, d))}
            for term in outcomes.keys() & block.terms:
                atoms[outcomes[term].symbol] = block.predictive(term, m, d, designs[term])
            groups.append(atoms)
        known = [x for term, x in outcomes.items() if term not in designs]
        groups += [{x.symbol: conditional_atom(x.whole, x.symbol)} for x in known]
        self.graph = self._expect(groups)
        # Whether the reward is affine in the outcomes and latents, and f in m alone.
        self.affine = (
            self.graph is not None
            and nonlinearity(problem.reward, [x for atoms in groups for x in atoms]) is None
            and not used([self.graph], [self.d])
            and nonlinearity(self.graph, [self.m]) is None
        )

    def _expect(self, groups: list[dict[Tensor, Atom]]) -> Tensor | None:
        """Blocks are independent, so they are integrated out in turn, the linear ones first."""
        problem, graph = self._problem, self._problem.reward
        groups = sorted(groups, key=lambda atoms: nonlinearity(graph, list(atoms)) is not None)
        if sum(nonlinearity(graph, list(atoms)) is not None for atoms in groups) > 2:
            return None
        try:
            for atoms in groups:
                graph = expectation(graph, atoms, FINE)
        except NoRule:
            return None
        shapes = {x.symbol: pt.ones(x.shape) for x in problem.latents}
        return without_outcomes(substitute([graph], shapes)[0], problem)

    def split(self, m: Tensor, d: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each block's own m and d."""
        if len(self._shapes) == 1:
            return [(m, d)]
        sizes = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)]).tolist()
        ends = [0, *self.ends.tolist()]
        return [
            (m[ends[i] : ends[i + 1]], d[sizes[i] : sizes[i + 1]].reshape(shape))
            for i, shape in enumerate(self._shapes)
        ]

    def _values(self, designs: dict[Term, Design], context: Context) -> list[np.ndarray]:
        return [*(x for design in designs.values() for x in design), *self._problem.values(context)]

    def at(self, designs: dict[Term, Design], context: Context) -> Tensor:
        """f at one context, as a graph of m and d alone."""
        values = (pt.constant(np.array(x)) for x in self._values(designs, context))
        [f] = substitute([self.graph], dict(zip(self._inputs, values)))
        return pt.broadcast_to(f, (self._problem.arms.count,))

    @cached_property
    def _evaluator(self) -> Interpreter:
        seed = pt.dvector()
        slopes = pt.grad((seed * self.graph).sum(), self.m, disconnected_inputs="ignore")
        [slopes], [seeds] = with_batch_axis([slopes], [seed])
        return Interpreter([self.m, self.d, seeds, *self._inputs], [self.graph, slopes])

    def __call__(
        self,
        m: np.ndarray,
        d: np.ndarray,
        designs: dict[Term, Design],
        context: Context,
        seeds: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """f, and the gradient in m of each combination in ``seeds @ f``."""
        f, slopes = self._evaluator(m, d, seeds, *self._values(designs, context))
        f = np.array(np.broadcast_to(f, seeds.shape[1:]), dtype=float)
        require_finite(f, self._problem)
        return f, np.broadcast_to(slopes, (len(seeds), len(m)))
