"""What policies see of any conjugate posterior, at O(K p²) for K arms and p parameters."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.by_context import ByContext
from pymc_arc.beliefs.conjugate.block import Shown
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.product import Designs
from pymc_arc.beliefs.conjugate.view import View
from pymc_arc.beliefs.protocol import State
from pymc_arc.beliefs.reward_dynamics import Coupled, at_each_context, orthogonal, side_by_side
from pymc_arc.graphs.program import CompileMode, Program
from pymc_arc.graphs.rebuild import Graph, Tensor
from pymc_arc.graphs.symbols import flattened
from pymc_arc.model.observations import Context


class CoupledView(View):
    def __init__(
        self,
        predictive: PredictiveReward,
        designs: Callable[[Context], Designs],
        affine: np.ndarray,
        mode: CompileMode,
    ) -> None:
        """``affine`` flags the columns of a context in which the designs and f are affine."""
        super().__init__(predictive, mode)
        self._designs = designs
        self._reward, self._seen = (ByContext(x, affine) for x in (self._read, self._read_seen))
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

    def _read(self, context: Context) -> list[np.ndarray]:
        """The slopes and intercepts of an affine f, or else its inputs."""
        predictive = self._predictive
        read = predictive.coefficients if predictive.affine else predictive.values
        return list(read(self._designs(context), context))

    def _read_seen(self, context: Context) -> list[np.ndarray]:
        return flattened(self._shown(context)) if self._strengths is None else [self._strengths]

    @cached_property
    def _strengths(self) -> np.ndarray | None:
        """If each pull sees a multiple of its own arm's f, those multiples. Its evidence is then
        that multiple of its loadings, which spares a product with the root.
        """
        if self._problem.context_width or not self.fuses:
            return None
        (slopes, _), rows = self._reward.at(()), self._shown(())[0].rows[:, 0]
        found = np.vecdot(rows, slopes) / np.maximum(np.vecdot(slopes, slopes), 1e-300)
        return found if np.allclose(found[:, None] * slopes, rows, 1e-13, 0) else None

    def inputs(self, context: Context) -> list[np.ndarray]:
        return [*self._reward.at(context), *self._seen.at(context)]

    @cached_property
    def _without_context(self) -> list[np.ndarray]:
        return self.inputs(())

    def _run_fused(self, run: Program, state: State, contexts: Any, *values: Any) -> np.ndarray:
        if contexts is None:
            return run(*state, *self._without_context, *values)[0]
        reward, seen = self._reward.end_to_end(contexts), self._seen.stacked(contexts[0])
        return run(*state, *reward, *seen, *values)[0]

    def _as_dynamics(self, outputs: list[Tensor]) -> Coupled:
        arms, problem = Coupled(*outputs), self._problem
        return at_each_context(arms, problem.arms.count) if problem.context_width else arms

    @cached_property
    def fuses(self) -> bool:  # type: ignore[override]
        """Each pull must be one row of evidence, at every context."""
        problem, predictive, [block, *others] = (
            self._problem,
            self._predictive,
            self._product.blocks,
        )
        if others or not (predictive.affine and block.gaussian and block.dense):
            return False
        return self._shown(problem.example_context)[0].rows.shape[1] == 1

    def graph(self) -> Graph:
        predictive, product = self._predictive, self._product
        if predictive.affine:
            given = [slopes := pt.dmatrix("slopes"), intercept := pt.dvector("intercept")]
            f = intercept + slopes @ product.joined(product.states).m
        else:
            given, every = predictive.inputs, pt.eye(self._problem.arms.count)
            f, slopes = predictive.of_state([predictive.graph, predictive.slopes(every)])
        blocks = zip(product.blocks, product.states, product.by_block(slopes))
        loadings = pt.concatenate([b.loadings(state, x) for b, state, x in blocks], axis=1)
        seen, [evidence] = self._evidence(loadings)
        return [*product.symbols, *given, *seen], [f, loadings, evidence]

    def _evidence(self, loadings: Tensor) -> Graph:
        if self._strengths is not None:
            return [strengths := pt.dvector()], [(strengths[:, None] * loadings)[:, None]]
        blocks, example = self._product.blocks, self._shown(self._problem.example_context)
        shown = [b.symbols_for(x) for b, x in zip(blocks, example)]
        parts = [b.evidence(*pair) for b, *pair in zip(blocks, self._product.states, shown)]
        return flattened(shown), [side_by_side(parts)]

    def __call__(self, state: State, context: Context) -> Coupled:
        f, loadings, evidence = self._run(state, self.inputs(context))
        return Coupled(f, loadings, orthogonal(evidence) if self._dense else evidence)

    def rewards(self, m: np.ndarray, context: Context) -> np.ndarray:
        """An affine f at many values of m."""
        slopes, intercept = self._reward.at(context)
        return (
            m @ slopes.T if slopes.ndim == 2 else np.vecdot(m[..., None, :], slopes)
        ) + intercept
