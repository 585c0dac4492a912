"""A belief's dynamics as a graph, which a policy may continue or just evaluate.

The *factors* are the fields of a ``Separate`` or a ``Coupled``, from ``reward_dynamics.py``.
They say how uncertain each arm's expected reward is, and what a pull would teach of it.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Generic, Self, TypeAlias, TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import Coupled, Links, RewardDynamics, Separate
from pymc_arc.graphs.kernel import Kernel, is_graph
from pymc_arc.graphs.program import CHEAP
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.memo import Memo, twin
from pymc_arc.model.observations import Contexts
from pymc_arc.model.reward import ExpectedReward

EstimatedState = TypeVar("EstimatedState")  # The state from which a belief estimates its factors.


class Factors:
    """The graph from a belief's arrays to f, and to what a pull would teach.

    Attributes
    ----------
    inputs
        Symbols for the state and for whatever else the factors depend on.
    arms
        The factors, as graphs of the inputs.
    rows
        About how many rows of evidence a pull has.
    size
        With contexts, how many columns a pull's information has.
    unknowns
        How many scalar unknowns the model has.
    """

    def __init__(
        self,
        rewards: ExpectedReward,
        inputs: Sequence[Tensor],
        arms: RewardDynamics,
        rows: int = 1,
        size: int = 0,
        price: int = CHEAP,
    ) -> None:
        self.inputs = list(inputs)
        self.arms = arms
        self.rows = rows
        self.size = size
        self._mode = rewards.mode
        self._price = price
        self.unknowns = float(rewards.problem.unknown_count)
        self.policy_kernels: dict[
            Hashable, Kernel
        ] = {}  # Kernels that policies built on this graph.

    def kernel(self, more: Sequence[Tensor], outputs: Sequence[Tensor]) -> Kernel:
        """Return the kernel of some graphs of these factors and of ``more`` inputs."""
        return Kernel(([*self.inputs, *more], list(outputs)), self._mode, self._price)

    @cached_property
    def _kernel(self) -> Kernel:
        arms = self.arms
        fields = [*arms[:3], *(arms.links or ())] if isinstance(arms, Separate) else arms
        return self.kernel([], [x for x in fields if x is not None])

    def __call__(self, *values: ArrayOrTensor) -> RewardDynamics:
        """Return the factors at values of the inputs, which are arrays or other graphs."""
        mean, *others = self._kernel(*values)
        if isinstance(self.arms, Coupled):
            return Coupled(mean, *others)
        variance, step, *links = others
        return Separate(mean, variance, step, Links(*(x.ravel() for x in links)) if links else None)


# A graph of the factors, with the values of its inputs.
Factored: TypeAlias = tuple[Factors, Sequence[ArrayOrTensor]]


class Estimates(Generic[EstimatedState]):
    """Presents factors that are computed outside any graph as a graph whose inputs they are.

    ``estimate`` computes them from a state, the contexts and the prior's power. Its latest results
    are kept, so the decisions of a batch share one call. ``size`` is as in ``Factors``.
    """

    def __init__(
        self,
        rewards: ExpectedReward,
        estimate: Callable[[EstimatedState, Contexts, float], Coupled],
        size: int,
    ) -> None:
        self._rewards = rewards
        self._estimate = estimate
        self._size = size
        self._latest = Memo(3)  # Each entry holds its state, so that no other gets the same id.
        self._graphs: dict[Hashable, Factors] = {}

    def by(self, estimate: Callable[[EstimatedState, Contexts, float], Coupled]) -> Self:
        """Return a copy that calls another function, and shares this one's graphs."""
        return twin(self, _estimate=estimate, _latest=Memo(3))

    def __call__(self, state: EstimatedState, contexts: Contexts, power: float) -> Factored:
        key = id(state), contexts is None or contexts.tobytes(), power
        arms, _ = self._latest.get(key, lambda: (self._estimate(state, contexts, power), state))
        values = [x if is_graph(x) else np.ascontiguousarray(x) for x in arms if x is not None]
        evidence = arms.evidence
        shape = evidence.shape if isinstance(evidence, np.ndarray) else evidence.type.shape
        rows = shape[1] or 2  # A graph may not say how many, and then there may be several.
        if (form := (len(values), rows == 1)) not in self._graphs:
            symbols = [pt.tensor(shape=(None,) * x.ndim) for x in values]
            symbols[2] = rows_symbol(rows)  # The evidence.
            # Compiling does not speed up large products, so their size must not bring it on.
            price = CHEAP + (0 if is_graph(arms.loadings) else arms.loadings.size)
            self._graphs[form] = Factors(
                self._rewards, symbols, Coupled(*symbols), rows, self._size, price
            )
        return self._graphs[form], values


def rows_symbol(rows: int) -> Tensor:
    """Return a symbol of shape (K, q, k). If q is 1 its type says so, which graphs make use of."""
    return pt.tensor(dtype="float64", shape=(None, 1 if rows == 1 else None, None))
