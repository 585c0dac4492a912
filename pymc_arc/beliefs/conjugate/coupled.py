"""What policies see of any conjugate posterior, at O(K p²) for K arms and p parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.conjugate.block import Shown
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.product import Designs
from pymc_arc.beliefs.conjugate.view import View
from pymc_arc.beliefs.protocol import State
from pymc_arc.beliefs.reward_dynamics import Coupled, orthogonal, side_by_side
from pymc_arc.graphs.program import CompileMode
from pymc_arc.graphs.rebuild import Graph
from pymc_arc.graphs.symbols import flattened
from pymc_arc.memo import Memo
from pymc_arc.model.problem import Context


class _Scene(NamedTuple):
    """The numbers at one context."""

    reward: list[np.ndarray]  # The slopes and intercepts of an affine f, or else its inputs.
    inputs: list[np.ndarray]  # Those, and then what each block's pulls show.


class CoupledView(View):
    def __init__(
        self, predictive: PredictiveReward, designs: Callable[[Context], Designs], mode: CompileMode
    ) -> None:
        super().__init__(predictive, mode)
        self._designs, self._scenes = designs, Memo(64)
        self._dense = any(block.dense for block in self._product.blocks)
        size, count = self._product.size, self._problem.arms.count
        if not self._dense:  # A dense block has met this limit by itself.
            what = "parameters shared by arms or contexts"
            limits.require(size, limits.CORRELATED_PARAMETERS, what)
        if not predictive.affine:
            limits.require(count**2, limits.DENSE_ELEMENTS, "pairs of arms for a non-linear reward")

    def _shown(self, context: Context) -> list[Shown]:
        product, designs = self._product, self._designs(context)
        return [b.shown(product.own(b, designs), self._problem.arms) for b in product.blocks]

    def _read(self, context: Context) -> _Scene:
        predictive = self._predictive
        read = predictive.coefficients if predictive.affine else predictive.values
        reward = list(read(self._designs(context), context))
        return _Scene(reward, [*reward, *flattened(self._shown(context))])

    def _scene(self, context: Context) -> _Scene:
        return self._scenes.get(context, lambda: self._read(context))

    def inputs(self, context: Context) -> list[np.ndarray]:
        return self._scene(context).inputs

    def graph(self) -> Graph:
        predictive, product = self._predictive, self._product
        if predictive.affine:
            given = [slopes := pt.dmatrix("slopes"), intercept := pt.dvector("intercept")]
            f = intercept + slopes @ product.joined(product.states).m
        else:
            given, every = predictive.inputs, pt.eye(self._problem.arms.count)
            f, slopes = predictive.of_state([predictive.graph, predictive.slopes(every)])
        blocks = list(zip(product.blocks, product.states))
        example = self._shown(self._problem.example_context)
        shown = [b.symbols_for(x) for b, x in zip(product.blocks, example)]
        loadings = [b.loadings(state, x) for (b, state), x in zip(blocks, product.by_block(slopes))]
        evidence = [b.evidence(state, x) for (b, state), x in zip(blocks, shown)]
        outputs = Coupled(f, pt.concatenate(loadings, axis=1), side_by_side(evidence))
        return [*product.symbols, *given, *flattened(shown)], list(outputs)

    def __call__(self, state: State, context: Context) -> Coupled:
        f, loadings, evidence = self._run(state, self.inputs(context))
        return Coupled(f, loadings, orthogonal(evidence) if self._dense else evidence)

    def rewards(self, m: np.ndarray, context: Context) -> np.ndarray:
        """An affine f at many values of m."""
        slopes, intercept = self._scene(context).reward
        return m @ slopes.T + intercept
