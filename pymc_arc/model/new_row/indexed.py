"""Read arms that are a dimension of some unknowns, which the outcome's rows index.

With ``mu[group]`` as the mean and ``"group"`` as the arms, a pull is a new row at one value of that
index. So the arms become a table, with the index as its column.
"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rows import along_rows, indexed_dims
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Table, dimension_labels
from pymc_arc.model.inputs import Levels
from pymc_arc.model.new_row.pulls import outcome_names, row_view
from pymc_arc.model.source import Source
from pymc_arc.model.values import plain_label


class DimensionIndex(NamedTuple):
    """The array by which each row picks an element of a dimension."""

    dim: str
    values: np.ndarray  # (rows,): the position that each past row picks.
    levels: Levels  # The dimension's coords.
    datum: str | None  # The name of the `pm.Data` that holds it, or None for a plain array.


def indexes(
    source: Source, arms: object, outcome: object, named: Sequence[Hashable]
) -> list[DimensionIndex]:
    """Return the index of each dim that ``arms`` names. The user has ``named`` some inputs.

    There are none unless every such dim is indexed, and no outcome has it as an axis of its own.
    """
    dims = [arms] if isinstance(arms, str) else arms
    if not isinstance(dims, list | tuple) or not dims:
        return []
    if not all(isinstance(x, str) and x in source.model.dim_lengths for x in dims):
        return []
    view = row_view(source, named)
    outcomes = outcome_names(view, outcome)
    if any(dim in view.dims(name) for dim in dims for name in outcomes):
        return []
    graphs = [view.distributions[name] for name in outcomes]
    found = [index for dim in dims if (index := _index_of(view, dim, graphs))]
    if len(found) < len(dims) or all(_is_unnamed_axis(view, x, outcomes) for x in found):
        return []
    return found


def _is_unnamed_axis(source: Source, index: DimensionIndex, outcomes: Sequence[str]) -> bool:
    """Whether the outcomes' first axis is simply the dimension, though they have no dims.

    The index must count 0, 1, 2 and so on. Observed rows may do that by chance, so they must also
    line up with some variable that has the dimension.
    """
    if not np.array_equal(index.values, np.arange(len(index.levels.labels))):
        return False
    variables = source.symbols | source.inputs
    over_dim = [x for name, x in variables.items() if source.dims(name)[:1] == (index.dim,)]
    for name in outcomes:
        if any(source.dims(name)):
            return False
        if name in source.observed and along_rows([source.distributions[name]]).isdisjoint(
            over_dim
        ):
            return False
    return True


def _index_of(source: Source, dim: str, graphs: list[Tensor]) -> DimensionIndex | None:
    """Return the one array by which the graphs' rows index a dimension, if there is any."""
    reached, named_dims = along_rows(graphs), source.named_dims()
    arrays = {x: x.data for x in reached if isinstance(x, pt.TensorConstant)}
    arrays |= {x: source.data[name] for name, x in source.inputs.items() if x in reached}
    arrays |= {x: source.freeze([x])[0].data for x in source.features.values() if x in reached}
    indexing = {
        x: values
        for x, values in arrays.items()
        if values.ndim == 1 and values.dtype != bool and dim in indexed_dims(graphs, x, named_dims)
    }
    if not indexing:
        return None
    values, *others = indexing.values()
    data = {x.name for x in indexing if x.name in source.model.named_vars}
    if any(not np.array_equal(values, x) for x in others) or (data and others):
        raise ModelError(
            f"Several arrays index the dimension {dim!r}, so an arm could be any of them. Hold "
            "each in a pm.Data, and give `arms` as a table of their values."
        )
    labels = [*map(plain_label, dimension_labels(source, dim))]
    levels = Levels(labels, positions=all(isinstance(x, str) for x in labels), shown=True)
    return DimensionIndex(dim, values.astype(int), levels, data.pop() if data else None)


def as_table(found: Sequence[DimensionIndex], arms: object) -> Table:
    """Return a row of positions for each arm, labelled by its coord, or by a tuple of those."""
    coords = [list(x.levels.labels) for x in found]
    rows = np.array([*product(*(range(len(x)) for x in coords))], float)
    columns = {x.datum or x.dim: column for x, column in zip(found, rows.T)}
    if isinstance(arms, str):
        return Table(coords[0], columns, numbered=True, name=arms)
    return Table([*product(*coords)], columns, numbered=True, grid=tuple(x.dim for x in found))
