"""What the two ways to show a conjugate posterior to a policy have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.protocol import Fused, Sequel, State
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import CHEAP, DEAR, CompileMode, Program
from pymc_arc.graphs.rebuild import Graph, Tensor
from pymc_arc.model.reward import require_finite


class View(ABC):
    fuses: bool  # Whether the outputs of `graph` need nothing more to be reward dynamics.

    def __init__(self, predictive: PredictiveReward, mode: CompileMode) -> None:
        self._predictive, self._mode = predictive, mode
        self._product, self._problem = predictive.product, predictive.problem

    @abstractmethod
    def graph(self) -> Graph:
        """From the state and some further inputs to f, and how pulls would move it."""

    @abstractmethod
    def _as_dynamics(self, outputs: list[Tensor]) -> RewardDynamics:
        """The outputs of ``graph``, as a sequel takes them."""

    def _program(self, graph: Graph, runs: bool, by_run: Sequence[Tensor] = ()) -> Program:
        if runs:
            own = graph[0] if self._problem.context_width else [*self._product.symbols, *by_run]
            graph = over_batch(graph, own)
        return Program(*graph, self._mode, CHEAP if self._predictive.multilinear else DEAR)

    @cached_property
    def _one(self) -> Program:
        return self._program(self.graph(), False)

    @cached_property
    def _runs(self) -> Program:
        return self._program(self.graph(), True)

    def _run(self, state: State, inputs: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        found = (self._runs if self._product.has_runs(state) else self._one)(*state, *inputs)
        if not self._predictive.affine:
            require_finite(found[0], self._problem)
        return found

    def fused(self, sequel: Sequel, runs: bool) -> Fused:
        inputs, outputs = self.graph()
        more, outputs = sequel(self._as_dynamics(outputs))
        return partial(self._run_fused, self._program(([*inputs, *more], outputs), runs, more))

    @abstractmethod
    def _run_fused(self, run: Program, state: State, contexts: Any, *values: Any) -> np.ndarray: ...
