"""f for a conjugate posterior: the reward's predictive expectation, as a graph of m and d."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Term
from pymc_arc.beliefs.conjugate.product import Designs, Product
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.expectation import NoRule, OutcomeMarginal, expectation
from pymc_arc.graphs.kernel import applied
from pymc_arc.graphs.program import CHEAP, DEAR
from pymc_arc.graphs.quadrature import FINE
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.symbols import flattened
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import shared_property
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward, require_finite, without_outcomes

# The reward may be non-linear in so many independent parts. Each multiplies the quadrature's nodes.
_MOST_NESTED_RULES = 2


class PredictiveReward:
    """The graph of f, the arms' expected rewards with the latents and outcomes integrated out.

    It raises ``NoRule`` if that has no closed form and no one-dimensional quadrature rule.

    Attributes
    ----------
    graph
        f, (K,), as a graph of the product's m and d and of the ``inputs``.
    inputs
        Symbols for the designs, and then the model's own inputs.
    """

    def __init__(
        self, rewards: ExpectedReward, product: Product, terms: Sequence[Term], example: Designs
    ) -> None:
        self.problem = problem = rewards.problem
        self.product = product
        designs = product.design_symbols(example)
        self.inputs = [*flattened(designs.values()), *problem.layout.symbols]
        outcomes = dict(zip(terms, problem.outcomes))
        groups = []  # The random symbols of each block, and then each outcome that has no latent.
        for block, (m, d) in zip(product.blocks, product.split(product.m, product.d)):
            marginals = {
                x: OutcomeMarginal(mean) for x, mean in zip(block.symbols, block.means(m, d))
            }
            for term, design in product.designs_of(block, designs).items():
                marginals[outcomes[term].symbol] = block.predictive(term, m, d, design)
            groups.append(marginals)
        groups += [{x.symbol: rewards.marginal(x)} for t, x in outcomes.items() if t not in designs]
        self.graph = self._expect(groups)
        # Whether f is in closed form, with no quadrature.
        self.multilinear = all(nonlinearity(problem.reward, list(x)) is None for x in groups)
        # Whether the reward is affine in the outcomes and latents, and f in m alone.
        self.affine = (
            nonlinearity(problem.reward, [x for marginals in groups for x in marginals]) is None
            and not used([self.graph], [product.d])
            and nonlinearity(self.graph, [product.m]) is None
        )

    def _expect(self, groups: list[dict[Tensor, OutcomeMarginal]]) -> Tensor:
        """Integrate the independent groups out of the reward in turn, the linear ones first."""
        problem = self.problem
        graph = problem.reward
        groups = sorted(
            groups, key=lambda marginals: nonlinearity(graph, list(marginals)) is not None
        )
        if (
            sum(nonlinearity(graph, list(marginals)) is not None for marginals in groups)
            > _MOST_NESTED_RULES
        ):
            raise NoRule
        for marginals in groups:
            graph = expectation(graph, marginals, FINE)
        shapes = {x.symbol: pt.ones(x.shape) for x in problem.latents}
        graph = without_outcomes(substitute([graph], shapes)[0], problem)
        return pt.broadcast_to(graph, (problem.layout.count,))

    @property
    def price(self) -> int:
        """The cost of compiling f, which is high if it needs quadrature."""
        return CHEAP if self.multilinear else DEAR

    def values(self, designs: Designs, context: Context) -> list[np.ndarray]:
        """Return the values of ``inputs`` at a context, given its designs."""
        return [*flattened(designs.values()), *self.problem.values(context)]

    def at(self, designs: Designs, context: Context) -> Tensor:
        """Return f at one context, as a graph of m and d alone."""
        return applied((self.inputs, [self.graph]), self.values(designs, context))[0]

    def slopes(self, weights: Tensor) -> Tensor:
        """Return the gradient in m of ``weights @ f``, for a vector of weights or for each row."""
        seed = pt.dvector()
        slope = pt.grad((seed * self.graph).sum(), self.product.m, disconnected_inputs="ignore")
        [slopes] = vectorised([slope], {seed: weights})
        return pt.broadcast_to(slopes, (*tuple(weights.shape)[:-1], self.product.size))

    def of_state(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Turn graphs of m and d into graphs of the state's symbols."""
        product = self.product
        return substitute(graphs, dict(zip([product.m, product.d], product.joined(product.states))))

    @shared_property
    def _coefficients(self) -> Coefficients:
        blank = {self.product.d: pt.ones(self.product.d.type.shape)}
        return Coefficients(substitute([self.graph], blank)[0], [self.product.m], self.inputs)

    def coefficients(self, designs: Designs, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes, (K, p), and the intercepts of an affine f."""
        shape = (self.problem.arms.count,)
        slopes, intercept = self._coefficients.affine(self.values(designs, context), shape)
        require_finite(slopes.sum(axis=1) + intercept, self.problem)
        return slopes, intercept
