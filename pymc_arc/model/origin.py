"""Where the arrays in a model's graph came from, so that they can be made for other rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.inputs import Levels


class Feature(NamedTuple):
    """An array with one entry per row, made from some of the analyst's columns."""

    reads: frozenset[str]
    compute: Callable[[Mapping[str, np.ndarray]], np.ndarray]


class Part(NamedTuple):
    """A constant of the graph, or one of its columns.

    It is the input of this ``name``, or else the ``feature`` of this name. With no name, it holds
    the same number in any row.
    """

    name: str | None
    values: np.ndarray
    feature: Feature | None = None


@dataclass
class Reading:
    """What a graph's per-row constants are.

    Attributes
    ----------
    parts
        For each constant, one part for the whole, or one for each of its columns.
    unmatched
        For each of the other constants, the end of a sentence that says why it is none, and then
        what would work.
    columns
        The numbers of the inputs that the parts are, or are made from.
    levels
        For those inputs and outcomes whose numbers stand for labels.
    seen
        For an input by which an array is looked up, the values at which that is known.
    whole
        Inputs that must be whole numbers, as an index is made from them.
    steady
        The value of each column that never varied, if some array may be made from it unseen.
    notes
        What ``explain`` is to say of it.
    doubts
        What to warn of, once the declaration is accepted.
    """

    parts: dict[Tensor, list[Part]] = field(default_factory=dict)
    unmatched: dict[Tensor, str] = field(default_factory=dict)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)
    seen: dict[str, np.ndarray] = field(default_factory=dict)
    whole: set[str] = field(default_factory=set)
    steady: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def array_of(x: Tensor) -> np.ndarray:
    """Return the value of a constant or of a ``pm.Data``."""
    return np.asarray(x.get_value(borrow=True) if hasattr(x, "get_value") else x.data)


def per_row_constants(
    graphs: Sequence[Tensor], lengths: Collection[int], data: Collection[Tensor] = ()
) -> list[Tensor]:
    """Some ``data`` count as constants too. The order is that of the context inputs, and so is part
    of the saved formats.
    """
    found = {
        x: array_of(x) for x in along_rows(graphs) if isinstance(x, pt.TensorConstant) or x in data
    }
    by_row = [x for x, y in found.items() if y.ndim and len(y) in lengths and len(y) > 1]
    return sorted(by_row, key=lambda x: (found[x].shape, found[x].tobytes()))


def are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two arrays are the same, up to the rounding of a cast to 32 bits."""
    if len(a) != len(b) or a.size != b.size:
        return False
    a, b = a.ravel().astype(float), b.ravel().astype(float)
    size = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return bool(np.allclose(a, b, 2e-7, 1e-12 * size, equal_nan=True))


class Origin:
    """As it is, the origin of a model whose inputs are all ``pm.Data``.

    Attributes
    ----------
    columns
        The analyst's data as numbers, by name.
    counts
        The columns that must be whole numbers.
    responses
        Outcomes that are made from columns.
    censoring
        For an outcome, the analyst's own name for the column that says whether it is censored.
    aliases
        Other names for variables of the model.
    hidden
        Deterministics that the analyst's fits leave out.
    arms, context
        The inputs that the user names as the arms' columns, and as the context.
    """

    inputs_are = "pm.Data"
    is_formula = False  # Whether the model is made from a formula, all of whose columns are inputs.

    def __init__(self) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self.counts: set[str] = set()
        self.responses: dict[str, Feature] = {}
        self.censoring: dict[str, str] = {}
        self.aliases: dict[str, str] = {}
        self.hidden: set[str] = set()
        self.arms: list[Any] = []
        self.context: list[Any] = []

    def told(self, arms: Collection[Any], context: Collection[Any]) -> Self:
        """Return the same origin, for a declaration that names these inputs."""
        twin = copy(self)
        twin.arms, twin.context = list(arms), list(context)
        return twin

    def read(self, model: Any, named: Collection[Any]) -> Reading:
        """Say what the constants of a copy of the model are. The user has ``named`` some inputs."""
        return Reading()

    def arm_table(self, arms: Any) -> Any:
        """``arms``, in the terms that a PyMC model takes them."""
        return arms

    def is_unused(self, name: Any) -> bool:
        """Whether a column is the analyst's own, and is known to have no part in the model."""
        return False

    def imported(self, posterior: Any) -> Any:
        """The posterior of the analyst's fit, as draws of the model's own variables."""
        return posterior

    def exported(self, posterior: Any) -> Any:
        """The other way."""
        return posterior
