"""Arms that are a dimension of some unknowns, which the rows of the outcome index."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rows import along_rows, indexed_dims
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Table, dimension_labels
from pymc_arc.model.inputs import Levels
from pymc_arc.model.new_row.pulls import outcome_names, viewed
from pymc_arc.model.source import Source
from pymc_arc.model.values import plain_label


class Index(NamedTuple):
    """What says which element of a dimension each row takes."""

    dim: str
    values: np.ndarray
    levels: Levels
    datum: str | None  # The name of the input, if it is one already.


def indexes(source: Source, arms: Any, outcome: Any, named: Sequence[Any]) -> list[Index]:
    """Return an index for each dim that ``arms`` names, if the outcomes only index them."""
    dims = [arms] if isinstance(arms, str) else arms if isinstance(arms, list | tuple) else []
    if not dims or not all(isinstance(x, str) and x in source.model.dim_lengths for x in dims):
        return []
    outcomes = outcome_names(view := viewed(source, named), outcome)
    if any(dim in view.dims(name) for dim in dims for name in outcomes):
        return []
    found = [_index(view, dim, [view.distributions[x] for x in outcomes]) for dim in dims]
    if all(x and _is_each_in_turn(view, x, outcomes) for x in found):
        return []
    return [x for x in found if x] if all(found) else []


def _is_each_in_turn(source: Source, index: Index, outcomes: Sequence[str]) -> bool:
    """Whether the outcomes' first axis is simply the dimension, under no name."""
    by_dim = [
        x for n, x in (source.symbols | source.inputs).items() if source.dims(n)[:1] == (index.dim,)
    ]
    return np.array_equal(index.values, np.arange(len(index.levels.labels))) and all(
        not any(source.dims(x))
        and (
            x not in source.observed or not along_rows([source.distributions[x]]).isdisjoint(by_dim)
        )
        for x in outcomes
    )


def _index(source: Source, dim: str, graphs: list[Tensor]) -> Index | None:
    reached, named_dims = along_rows(graphs), source.named_dims()
    arrays = {x: x.data for x in reached if isinstance(x, pt.TensorConstant)}
    arrays |= {x: source.data[name] for name, x in source.inputs.items() if x in reached}
    arrays |= {x: source.freeze([x])[0].data for x in source.features.values() if x in reached}
    found = {x: y for x, y in arrays.items() if y.ndim == 1 and y.dtype != bool}
    found = {x: y for x, y in found.items() if dim in indexed_dims(graphs, x, named_dims)}
    if not found:
        return None
    values, *others = found.values()
    data = {x.name for x in found if x.name in source.model.named_vars}
    if any(not np.array_equal(values, x) for x in others) or (data and others):
        raise ModelError(
            f"Several arrays index the dimension {dim!r}, so an arm could be any of them. Hold "
            "each in a pm.Data, and give `arms` as a table of their values."
        )
    labels = [*map(plain_label, dimension_labels(source, dim))]
    levels = Levels(labels, positions=all(isinstance(x, str) for x in labels), shown=True)
    return Index(dim, values.astype(int), levels, data.pop() if data else None)


def as_table(found: Sequence[Index], arms: Any) -> Table:
    """Return the arms as rows of positions, labelled by the coords."""
    axes = [list(x.levels.labels) for x in found]
    rows = np.array([*product(*(range(len(x)) for x in axes))], float)
    columns = {x.datum or x.dim: column for x, column in zip(found, rows.T)}
    if isinstance(arms, str):
        return Table(axes[0], columns, True, arms)
    return Table([*product(*axes)], columns, True, grid=tuple(arms))
