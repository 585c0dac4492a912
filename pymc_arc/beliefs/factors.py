"""A belief's dynamics as a graph, which a policy may continue or just evaluate."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import Coupled, Links, RewardDynamics, Separate
from pymc_arc.graphs.kernel import Kernel, is_graph
from pymc_arc.graphs.program import CHEAP
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo, twin
from pymc_arc.model.observations import Contexts
from pymc_arc.model.reward import ExpectedReward


class Factors:
    """``arms`` are graphs of the ``inputs``. A pull is about so many ``rows`` of evidence, and
    with contexts its information has ``size`` columns.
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
        self.inputs, self.arms, self.rows, self.size = list(inputs), arms, rows, size
        self._mode, self._price = rewards.mode, price
        self.unknowns = float(rewards.problem.unknowns)
        self.sequels: dict[Hashable, Kernel] = {}  # What policies have built on this graph.

    def kernel(self, more: Sequence[Tensor], outputs: Sequence[Tensor]) -> Kernel:
        """Return the kernel of some graphs of these factors and of ``more`` inputs."""
        return Kernel(([*self.inputs, *more], list(outputs)), self._mode, self._price)

    @cached_property
    def _kernel(self) -> Kernel:
        arms = self.arms
        fields = [*arms[:3], *(arms.links or ())] if isinstance(arms, Separate) else arms
        return self.kernel([], [x for x in fields if x is not None])

    def __call__(self, *values: Any) -> RewardDynamics:
        """Evaluate on arrays, or on graphs."""
        mean, *others = self._kernel(*values)
        if isinstance(self.arms, Coupled):
            return Coupled(mean, *others)
        variance, step, *links = others
        return Separate(mean, variance, step, Links(*(x.ravel() for x in links)) if links else None)


Factored: TypeAlias = tuple[Factors, Sequence[Any]]  # With the values of its inputs.


class Estimates:
    """Factors that are worked out beforehand, once for all the decisions of a batch."""

    def __init__(
        self,
        rewards: ExpectedReward,
        estimate: Callable[[Any, Contexts, float], Coupled],
        size: int,
    ) -> None:
        self._rewards, self._estimate, self._size = rewards, estimate, size
        self._latest = Memo(3)  # Each entry holds its state, so that no other gets the same id.
        self._graphs: dict[Hashable, Factors] = {}

    def by(self, estimate: Callable[[Any, Contexts, float], Coupled]) -> "Estimates":
        """Return those of another function, which have the same graphs."""
        return twin(self, _estimate=estimate, _latest=Memo(3))

    def __call__(self, state: Any, contexts: Contexts, power: float) -> Factored:
        key = id(state), contexts is None or contexts.tobytes(), power
        arms, _ = self._latest.get(key, lambda: (self._estimate(state, contexts, power), state))
        values = [x if is_graph(x) else np.ascontiguousarray(x) for x in arms if x is not None]
        shape = arms.evidence.type.shape if is_graph(arms.evidence) else arms.evidence.shape
        rows = shape[1] or 2  # A graph may not say how many, and then there may be several.
        if (form := (len(values), rows == 1)) not in self._graphs:
            symbols = [pt.tensor(shape=(None,) * x.ndim) for x in values]
            symbols[2] = rows_symbol(rows)
            # Compiling does not speed up large products, so their size must not bring it on.
            price = CHEAP + (0 if is_graph(arms.loadings) else arms.loadings.size)
            self._graphs[form] = Factors(
                self._rewards, symbols, Coupled(*symbols), rows, self._size, price
            )
        return self._graphs[form], values


def rows_symbol(rows: int) -> Tensor:
    """Return a symbol for each arm's rows. If there is just one, graphs can make use of that."""
    return pt.tensor(dtype="float64", shape=(None, 1 if rows == 1 else None, None))
