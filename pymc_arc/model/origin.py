"""Say where the arrays in a model's graph came from, so that they can be made for other rows.

A model built from plain arrays, or by Bambi, holds its predictors as constants. An ``Origin`` reads
those as columns of the analyst's data, or as features computed from such columns.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.inputs import FLOAT32_ROUNDING, Levels

_NEAR_ZERO = 1e-12  # The absolute tolerance of ``are_equal``, as a share of the largest entry.


class Feature(NamedTuple):
    """An array with one entry per row, made from some of the analyst's columns."""

    reads: frozenset[str]  # The names of those columns.
    compute: Callable[[Mapping[str, np.ndarray]], np.ndarray]  # It takes any rows of them, by name.


class Part(NamedTuple):
    """A per-row constant of the graph, or one of its columns, with what it was found to be."""

    name: str | None  # The input or feature that it is. None if it has one number in every row.
    values: np.ndarray  # (rows, ...) Its values in the model.
    feature: Feature | None = None  # How it is computed, if it is a feature and not an input.


@dataclass
class Reading:
    """What an origin has found the per-row constants of a model's graph to be.

    Attributes
    ----------
    parts
        For each constant, one part for the whole, or one for each of its columns.
    unmatched
        For each of the other constants, the end of a sentence that says why it is not data, and
        what would work.
    columns
        The numbers of the inputs that the parts are, or are made from.
    levels
        The labels of each input or outcome whose numbers stand for labels.
    seen
        For an input by which an array is looked up, the values at which that is known.
    whole
        Inputs that must be whole numbers, as an index is made from them.
    steady
        The value of each column that never varied, if some array may be made from it unseen.
    notes
        Sentences on how the constants were read, for ``Bandit.explain``.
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
    """Return the constants that run along the rows of some graphs, and have one of ``lengths``.

    Any ``pm.Data`` in ``data`` counts as a constant too. The order becomes that of the context
    inputs, and so is part of the saved formats.
    """
    arrays = {
        x: array_of(x) for x in along_rows(graphs) if isinstance(x, pt.TensorConstant) or x in data
    }
    by_row = [x for x, y in arrays.items() if y.ndim and len(y) in lengths and len(y) > 1]
    return sorted(by_row, key=lambda x: (arrays[x].shape, arrays[x].tobytes()))


def are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Say whether two arrays are the same, up to the rounding of a cast to 32 bits."""
    if len(a) != len(b) or a.size != b.size:
        return False
    a, b = a.ravel().astype(float), b.ravel().astype(float)
    size = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return bool(np.allclose(a, b, FLOAT32_ROUNDING, _NEAR_ZERO * size, equal_nan=True))


class Origin:
    """Where a model's arrays came from. This base class knows of nothing but ``pm.Data``.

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

    inputs_are = "pm.Data"  # What messages call an input.
    is_formula = False  # Whether the model is made from a formula, all of whose columns are inputs.

    def __init__(self) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self.counts: set[str] = set()
        self.responses: dict[str, Feature] = {}
        self.censoring: dict[str, str] = {}
        self.aliases: dict[str, str] = {}
        self.hidden: set[str] = set()
        self.arms: list[str] = []
        self.context: list[str] = []

    def with_inputs(self, arms: Collection[str], context: Collection[str]) -> Self:
        """Return a copy of the origin, for a declaration that names these inputs."""
        twin = copy(self)
        twin.arms, twin.context = list(arms), list(context)
        return twin

    def read(self, model: pm.Model, named: Collection[str]) -> Reading:
        """Say what the constants of a copy of the model are. The user has ``named`` some inputs."""
        return Reading()

    def arm_table(self, arms: object) -> object:
        """Translate the argument ``arms`` into the form that it takes for a PyMC model."""
        return arms

    def is_unused(self, name: Hashable) -> bool:
        """Say whether a column of the analyst's data is known to have no part in the model."""
        return False

    def imported(self, posterior: xr.Dataset) -> xr.Dataset:
        """Turn the posterior of the analyst's fit into draws of the PyMC model's variables."""
        return posterior

    def exported(self, posterior: xr.Dataset) -> xr.Dataset:
        """Turn draws of the PyMC model's variables into a posterior like the analyst's own."""
        return posterior
