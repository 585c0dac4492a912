"""Find Bambi's arrays in its graph by their place there, and say which terms make each.

Values alone cannot tell: a column of ones may be an intercept, or a predictor that never varied.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import core_op, is_lookup, scalar_op, value_inputs
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.bambi.columns import FormulaColumns, Numbers
from pymc_arc.model.bambi.terms import TermFunction, agree
from pymc_arc.model.origin import Feature, Part

if TYPE_CHECKING:
    from bambi.model_components import DistributionalComponent
    from bambi.terms.base import BaseTerm


def name_of(term: BaseTerm | DistributionalComponent) -> str:
    """Return the name in the PyMC model of one of Bambi's terms or parameters."""
    return str(term.alias or term.name)


class RowConstants:
    """The constants with an entry for each row that enter one named variable of the model.

    Those that reach it only through another named variable are left out. To *claim* a constant is
    to say how it is made for a new row.

    Attributes
    ----------
    parts
        What stands for each constant that has been claimed.
    """

    def __init__(self, model: pm.Model, name: str, columns: FormulaColumns) -> None:
        self.parts: dict[Tensor, list[Part]] = {}
        self._model = model
        self._name = name
        self._columns = columns
        others = [x for x in model.named_vars.values() if x is not model[name]]
        self._nodes = list(toposort([model[name]], blockers=others))

    def among(self, variables: Sequence[Tensor]) -> list[Tensor]:
        """Return the per-row constants among some variables, under any DimShuffle."""
        constants = [x for x in map(_unshuffled, variables) if isinstance(x, pt.TensorConstant)]
        return [x for x in dict.fromkeys(constants) if x.data.shape[:1] == (self._columns.rows,)]

    def unclaimed(self) -> list[Tensor]:
        """Return the constants that have not been claimed, in the order in which they enter."""
        inputs = [x for node in self._nodes for x in _operands(node)]
        return [x for x in self.among(inputs) if x not in self.parts]

    def matrices(self) -> list[Tensor]:
        """Return the constants that multiply coefficients as a matrix."""
        return self.among([x.inputs[0] for x in self._nodes if isinstance(core_op(x), Dot)])

    def of_effect(self, name: str) -> tuple[list[Tensor], list[Tensor]]:
        """Return the indices and the slopes in a group effect's term, ``effect[index] * slope``."""
        picks = [x for x in self._nodes if is_lookup(x) and x.inputs[0] is self._model[name]]
        picked = {node.outputs[0] for node in picks}
        products = [x for x in self._nodes if scalar_op(x.outputs[0]) and picked & set(x.inputs)]
        indices = [x for node in picks for x in node.inputs[1:]]
        slopes = [x for node in products for x in node.inputs]
        return self.among(indices), self.among(slopes)

    def claim(
        self,
        constants: Sequence[Tensor],
        name: str,
        terms: Sequence[TermFunction],
        make: Callable[[Numbers], np.ndarray],
    ) -> None:
        """Say that each of some constants is the feature ``name``, which ``make`` computes from
        ``terms``. The model is refused if there are none, or if their values say otherwise.
        """
        reads = frozenset().union(*(x.reads for x in terms))
        values = make(self._columns.past)
        rounding = self._columns.rounding
        if not constants or not all(agree(values, x.data, rounding) for x in constants):
            raise ModelError(
                f"The {name} is not where Bambi usually puts it in {self._name!r}. If "
                "bambi.config['SPARSE_DOT'] is set, turn it off and build the model again."
            )
        for x in constants:
            part = Part(name, values, Feature(reads, make)) if reads else Part(None, x.data)
            self.parts[x] = [part]

    def claim_fillers(self, besides: Sequence[Tensor] = ()) -> None:
        """Claim each remaining constant whose rows are all equal, as the same for any row.

        Once the terms are claimed, such an array is only Bambi's way to broadcast a number.
        """
        for x in self.unclaimed():
            if x not in besides and (x.data == x.data[:1]).all():
                self.parts[x] = [Part(None, x.data)]


def _unshuffled(x: Tensor) -> Tensor:
    while x.owner and isinstance(x.owner.op, DimShuffle):
        x = x.owner.inputs[0]
    return x


def _operands(node: Apply) -> list[Tensor]:
    """Return a node's inputs without its shape, which may by chance be as long as the rows."""
    if isinstance(node.op, Reshape):
        return [node.inputs[0]]
    size = node.op.size_param(node) if isinstance(node.op, RandomVariable) else None
    return [x for x in value_inputs(node) if x is not size]
