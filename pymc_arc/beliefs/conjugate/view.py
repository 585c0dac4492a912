"""What the two ways to show a conjugate posterior to a policy have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.protocol import State
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import CHEAP, DEAR, CompileMode, Program
from pymc_arc.graphs.rebuild import Graph
from pymc_arc.model.reward import require_finite


class View(ABC):
    def __init__(self, predictive: PredictiveReward, mode: CompileMode) -> None:
        self._predictive, self._mode = predictive, mode
        self._product, self._problem = predictive.product, predictive.problem

    @abstractmethod
    def graph(self) -> Graph:
        """From the state and some further inputs to f, and how pulls would move it."""

    @cached_property
    def _one(self) -> Program:
        return Program(*self.graph(), self._mode, CHEAP if self._predictive.multilinear else DEAR)

    @cached_property
    def _runs(self) -> Program:
        return Program(*over_batch(self.graph(), self._product.symbols), self._mode)

    def _run(self, state: State, inputs: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        found = (self._runs if self._product.has_runs(state) else self._one)(*state, *inputs)
        if not self._predictive.affine:
            require_finite(found[0], self._problem)
        return found
