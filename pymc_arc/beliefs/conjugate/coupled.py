"""The factors of any conjugate posterior, at O(K p²) for K arms and p parameters."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.by_context import ByContext
from pymc_arc.beliefs.conjugate.belief import Conjugate
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.factors import Factored, Factors, rows_symbol
from pymc_arc.beliefs.protocol import State
from pymc_arc.beliefs.reward_dynamics import Coupled, side_by_side
from pymc_arc.floats import TINY
from pymc_arc.graphs.kernel import is_graph
from pymc_arc.graphs.symbols import product_of_rows
from pymc_arc.memo import original
from pymc_arc.model.observations import Context, Contexts, RunContexts, as_contexts, as_stack

_ROUNDING = 1e-13  # Rows whose relative difference is less than this differ only by rounding.


class CoupledView:
    """Gives a belief's ``Coupled`` factors: their graph, and its inputs at any state and contexts.

    The loadings are the slopes of f in the blocks' z. The evidence is the product of a pull's
    information, which is read from the designs, and the blocks' reach.
    """

    def __init__(self, belief: Conjugate, predictive: PredictiveReward) -> None:
        self._belief = belief
        self._predictive = predictive
        self._product = belief.product
        self._problem = belief.problem
        size, count = self._product.size, self._problem.arms.count
        if not any(x.dense for x in self._product.blocks):  # A dense one has met this limit.
            what = "parameters shared by arms or contexts"
            limits.require(size, limits.CORRELATED_PARAMETERS, what)
        if not predictive.affine:
            limits.require(count**2, limits.DENSE_ELEMENTS, "pairs of arms for a non-linear reward")
        affine = belief.affine_columns & predictive.affine
        self._reward = ByContext(self._read, affine)
        self._shown = ByContext(self._information, affine)
        self._graphs = original(belief).coupled_graphs
        self._joined = original(belief).estimates.by(self._one_by_one)

    def _read(self, context: Context) -> list[np.ndarray]:
        """Return the slopes and intercepts of an affine f, or else the values of its inputs."""
        predictive = self._predictive
        read = predictive.coefficients if predictive.affine else predictive.values
        return list(read(self._belief.designs(context), context))

    def _information(self, context: Context) -> list[np.ndarray]:
        return [self._product.information(self._belief.designs(context), self._problem.arms)]

    @cached_property
    def _strengths(self) -> np.ndarray | None:
        """The multiple of each arm's slopes that is its information, or None if there is none.

        A pull's evidence is then that multiple of its loadings, which spares a matrix product.
        """
        [block, *others] = self._product.blocks
        if self._problem.layout.varying_symbols or others or not self._predictive.affine:
            return None
        slopes, _ = self._read(())
        [rows] = self._information(())
        if not (block.gaussian and block.dense and rows.shape[1] == 1):
            return None
        multiples = np.vecdot(rows[:, 0], slopes) / np.maximum(np.vecdot(slopes, slopes), TINY)
        fits = np.allclose(multiples[:, None] * slopes, rows[:, 0], rtol=_ROUNDING, atol=0)
        return multiples if fits else None

    def _graph(self, rows: int) -> Factors:
        """Build the graph of the factors, for pulls with so many rows of information.

        Its inputs are the state, what ``_read`` gives, and the information or the strengths.
        """
        predictive, product = self._predictive, self._product
        if predictive.affine:
            slopes, intercept = pt.dmatrix("slopes"), pt.dvector("intercept")
            given = [slopes, intercept]
            f = intercept + slopes @ product.joined(product.states).m
        else:
            given = predictive.inputs
            jacobian = predictive.slopes(pt.eye(self._problem.layout.count))
            f, slopes = predictive.of_state([predictive.graph, jacobian])
        blocks = list(zip(product.blocks, product.states, product.by_block(slopes)))
        loadings = pt.concatenate([b.loadings(state, x) for b, state, x in blocks], axis=1)
        reach = side_by_side([b.reach(state) for b, state, _ in blocks])
        if self._strengths is None:
            seen = rows_symbol(rows)
            evidence = product_of_rows(seen, reach)
        else:
            seen = pt.dvector("strengths")
            evidence = (seen[:, None] * loadings)[:, None]
        arms = Coupled(f, loadings, evidence, reach if self._belief.drift else None)
        if self._problem.context_width:  # The rows are the arms at one context after another.
            shape = -1, seen.shape[0], product.size
            arms = Coupled(f.reshape(shape[:2]), loadings.reshape(shape), evidence, reach, seen)
        inputs = [*product.symbols, *given, seen]
        return Factors(self._belief.rewards, inputs, arms, rows, product.size, predictive.price)

    def _for_rows(self, rows: int) -> Factors:
        """Return the graph for pulls with so many rows, which may depend on the context."""
        form = rows == 1, self._strengths is None
        return self._graphs.get(form) or self._graphs.setdefault(form, self._graph(rows))

    @cached_property
    def _without_context(self) -> Factored:
        """The graph of a model that has no context, and the inputs that follow the state."""
        if self._strengths is not None:
            return self._for_rows(1), (*self._reward.at(()), self._strengths)
        [seen] = self._information(())
        return self._for_rows(seen.shape[1]), (*self._reward.at(()), seen)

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

    def _one_by_one(self, state: State, contexts: Contexts, power: float) -> Coupled:
        """Compute the factors of a non-linear f at each context in turn, and join them."""
        each = as_contexts(contexts)
        by_context = {x: self._belief.dynamics(state, as_stack(x)) for x in dict.fromkeys(each)}
        first = by_context[each[0]]
        assert isinstance(first, Coupled)
        join = pt.concatenate if is_graph(state[0]) else np.concatenate
        mean, loadings = (join([by_context[x][k] for x in each]) for k in (0, 1))
        return first._replace(mean=mean, loadings=loadings)

    def rewards(self, m: np.ndarray, context: Context | RunContexts) -> np.ndarray:
        """Return an affine f at many values of m, (..., p)."""
        slopes, intercept = self._reward.at(context)
        if slopes.ndim == 2:
            return m @ slopes.T + intercept
        return np.vecdot(m[..., None, :], slopes) + intercept  # Each run has its own slopes.
