"""Find an array in Bambi's graph by its place there. Equal values say nothing of what it is."""

from collections.abc import Callable, Sequence
from typing import Any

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
from pymc_arc.model.bambi.columns import Columns, Numbers
from pymc_arc.model.bambi.terms import Term, agree
from pymc_arc.model.origin import Feature, Part


def name_of(term: Any) -> str:
    """Return the name in the PyMC model of one of Bambi's terms or parameters."""
    return str(term.alias or term.name)


def _bare(x: Tensor) -> Tensor:
    while x.owner and isinstance(x.owner.op, DimShuffle):
        x = x.owner.inputs[0]
    return x


def _operands(node: Apply) -> list[Tensor]:
    """Return a node's inputs without its shape, which may by chance be as long as the rows."""
    if isinstance(node.op, Reshape):
        return [node.inputs[0]]
    size = node.op.size_param(node) if isinstance(node.op, RandomVariable) else None
    return [x for x in value_inputs(node) if x is not size]


class Places:
    """The per-row constants that enter one variable directly, and not through another.

    Attributes
    ----------
    parts
        What each is, of those that have been claimed.
    """

    def __init__(self, model: pm.Model, name: str, columns: Columns) -> None:
        self._model, self._columns, self.name = model, columns, name
        others = [x for x in model.named_vars.values() if x is not model[name]]
        self._nodes = list(toposort([model[name]], blockers=others))
        self.parts: dict[Tensor, list[Part]] = {}

    def per_row(self, variables: Sequence[Tensor]) -> list[Tensor]:
        """Return those of some variables that are constants with an entry for each row."""
        found = [x for x in map(_bare, variables) if isinstance(x, pt.TensorConstant)]
        return [x for x in dict.fromkeys(found) if x.data.shape[:1] == (self._columns.rows,)]

    def unclaimed(self) -> list[Tensor]:
        """Return the constants that have no part yet, in the order in which they enter."""
        inputs = [x for node in self._nodes for x in _operands(node)]
        return [x for x in self.per_row(inputs) if x not in self.parts]

    def matrices(self) -> list[Tensor]:
        """Return the constants that multiply coefficients as a matrix."""
        return self.per_row([x.inputs[0] for x in self._nodes if isinstance(core_op(x), Dot)])

    def of_effect(self, name: str) -> tuple[list[Tensor], list[Tensor]]:
        """Return the constants that pick each row's group effect, and that multiply it."""
        picks = [x for x in self._nodes if is_lookup(x) and x.inputs[0] is self._model[name]]
        picked = {x.outputs[0] for x in picks}
        products = [x for x in self._nodes if scalar_op(x.outputs[0]) and picked & set(x.inputs)]
        slopes = [y for x in products for y in x.inputs]
        return self.per_row([y for x in picks for y in x.inputs[1:]]), self.per_row(slopes)

    def claim(
        self,
        found: Sequence[Tensor],
        name: str,
        terms: Sequence[Term],
        make: Callable[[Numbers], np.ndarray],
    ) -> None:
        """Say that the constants ``found`` are what ``make`` computes from some terms."""
        reads = frozenset().union(*(x.reads for x in terms))
        values = make(self._columns.past)
        if not found or not all(agree(values, x.data, self._columns.rounding) for x in found):
            raise ModelError(
                f"The {name} is not where Bambi usually puts it in {self.name!r}. If "
                "bambi.config['SPARSE_DOT'] is set, turn it off and build the model again."
            )
        for x in found:
            part = Part(name, values, Feature(reads, make)) if reads else Part(None, x.data)
            self.parts[x] = [part]

    def claim_fillers(self, besides: Sequence[Tensor] = ()) -> None:
        """Once each term has its place, an array of equal rows is one of Bambi's own."""
        for x in self.unclaimed():
            if x not in besides and (x.data == x.data[:1]).all():
                self.parts[x] = [Part(None, x.data)]
