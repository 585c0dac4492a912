"""What policies see of any conjugate posterior, at O(K p²) for K arms and p parameters."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.by_context import ByContext
from pymc_arc.beliefs.conjugate.belief import Conjugate
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.factors import Factored, Factors, rows_symbol
from pymc_arc.beliefs.protocol import State
from pymc_arc.beliefs.reward_dynamics import Coupled, side_by_side
from pymc_arc.graphs.kernel import is_graph
from pymc_arc.graphs.symbols import product_of_rows
from pymc_arc.memo import original
from pymc_arc.model.observations import Context, Contexts, alone, as_contexts


class CoupledView:
    def __init__(self, belief: Conjugate, predictive: PredictiveReward) -> None:
        self._belief, self._predictive = belief, predictive
        self._product, self._problem = belief.product, belief.problem
        size, count = self._product.size, self._problem.arms.count
        if not any(x.dense for x in self._product.blocks):  # A dense one has met this limit.
            what = "parameters shared by arms or contexts"
            limits.require(size, limits.CORRELATED_PARAMETERS, what)
        if not predictive.affine:
            limits.require(count**2, limits.DENSE_ELEMENTS, "pairs of arms for a non-linear reward")
        affine = belief.affine_columns & predictive.affine
        self._reward, self._shown = (ByContext(x, affine) for x in (self._read, self._information))
        self._graphs = original(belief).coupled_graphs
        self._joined = original(belief).estimates.by(self._one_by_one)

    def _read(self, context: Context) -> list[np.ndarray]:
        """The slopes and intercepts of an affine f, or else its inputs."""
        predictive = self._predictive
        read = predictive.coefficients if predictive.affine else predictive.values
        return list(read(self._belief.designs(context), context))

    def _information(self, context: Context) -> list[np.ndarray]:
        return [self._product.information(self._belief.designs(context), self._problem.arms)]

    @cached_property
    def _strengths(self) -> np.ndarray | None:
        """If each pull sees a multiple of its own arm's f, those multiples. Its evidence is then
        that multiple of its loadings, which spares a product with the root.
        """
        [block, *others] = self._product.blocks
        if self._problem.layout.varying_symbols or others or not self._predictive.affine:
            return None
        (slopes, _), [rows] = self._read(()), self._information(())
        if not (block.gaussian and block.dense and rows.shape[1] == 1):
            return None
        found = np.vecdot(rows[:, 0], slopes) / np.maximum(np.vecdot(slopes, slopes), 1e-300)
        return found if np.allclose(found[:, None] * slopes, rows[:, 0], 1e-13, 0) else None

    def _graph(self, rows: int) -> Factors:
        """From the state, what ``_read`` gives and the information, to f and its factors."""
        predictive, product = self._predictive, self._product
        if predictive.affine:
            given = [slopes := pt.dmatrix("slopes"), intercept := pt.dvector("intercept")]
            f = intercept + slopes @ product.joined(product.states).m
        else:
            given, every = predictive.inputs, pt.eye(self._problem.layout.count)
            f, slopes = predictive.of_state([predictive.graph, predictive.slopes(every)])
        blocks = list(zip(product.blocks, product.states, product.by_block(slopes)))
        loadings = pt.concatenate([b.loadings(state, x) for b, state, x in blocks], axis=1)
        reach = side_by_side([b.reach(state) for b, state, _ in blocks])
        if self._strengths is None:
            evidence = product_of_rows(seen := rows_symbol(rows), reach)
        else:
            evidence = ((seen := pt.dvector("strengths"))[:, None] * loadings)[:, None]
        arms = Coupled(f, loadings, evidence, reach if self._belief.drift else None)
        if self._problem.context_width:
            shape = -1, seen.shape[0], product.size
            arms = Coupled(f.reshape(shape[:2]), loadings.reshape(shape), evidence, reach, seen)
        inputs = [*product.symbols, *given, seen]
        return Factors(self._belief.rewards, inputs, arms, rows, product.size, predictive.price)

    def _for_rows(self, rows: int) -> Factors:
        """How many rows a pull has may depend on the context."""
        form = rows == 1, self._strengths is None
        return self._graphs.get(form) or self._graphs.setdefault(form, self._graph(rows))

    @cached_property
    def _without_context(self) -> Factored:
        [seen] = self._information(()) if self._strengths is None else [self._strengths]
        return self._for_rows(seen.shape[1] if seen.ndim > 1 else 1), (*self._reward.at(()), seen)

    def factors(self, state: State, contexts: Contexts) -> Factored:
        if contexts is None:
            graph, values = self._without_context
            return graph, (*state, *values)
        [seen] = self._shown.end_to_end(contexts[..., :1, :])
        if self._predictive.affine:  # The rows of all the contexts can be joined.
            values = self._reward.end_to_end(contexts)
        elif contexts[1:].size:
            return self._joined(state, contexts, 1.0)
        else:
            values = self._reward.at(*as_contexts(contexts))
        return self._for_rows(seen.shape[-2]), (*state, *values, seen)

    def _one_by_one(self, state: State, contexts: Any, power: float) -> Coupled:
        each = as_contexts(contexts)
        found: Any = {x: self._belief.dynamics(state, alone(x)) for x in dict.fromkeys(each)}
        join = pt.concatenate if is_graph(state[0]) else np.concatenate
        mean, loadings = (join([found[x][k] for x in each]) for k in (0, 1))
        return found[each[0]]._replace(mean=mean, loadings=loadings)

    def rewards(self, m: np.ndarray, context: Any) -> np.ndarray:
        """An affine f at many values of m."""
        slopes, intercept = self._reward.at(context)
        return (
            m @ slopes.T if slopes.ndim == 2 else np.vecdot(m[..., None, :], slopes)
        ) + intercept
