"""Find the columns that were made from an arm column, and so cannot be a context.

A context is the same for all arms. With ``price_sq`` as one, each price would get the same square.
"""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from pymc_arc.model.arrays.clocks import Clock, counts_rows, is_evenly_spaced
from pymc_arc.model.arrays.formulas import Formula, formula_of, is_in_span
from pymc_arc.model.values import folded

_MANY = 6  # So many distinct rows do not fit a formula by chance.
_FEW_LEVELS = 12  # The flags of a column's labels are tried as factors, if it has so few.
_SCREENED = 40  # A pair of columns is first tried on so many rows.
_SHORTEST_STEM = 3  # A shorter name may be inside another by chance, as "t" is in "heat".


def is_named_after(name: str, stem: str) -> bool:
    name, stem = folded(name), folded(stem)
    return stem in name if len(stem) >= _SHORTEST_STEM else stem in re.split(r"[\W\d_]+", name)


def sure_formula(name: str, values: np.ndarray, arm: str, column: np.ndarray) -> Formula | None:
    """Return the formula of an arm column that gives another, unless that may be a coincidence.

    Any two columns that go by even steps are lines in each other, as a week and a rising price are.
    """
    if (formula := formula_of(values, column)) is None or is_named_after(name, arm):
        return formula
    is_timed = is_evenly_spaced(column) and Clock.of_rows(len(column)).orders(column)
    is_sure = len(np.unique(column)) >= _MANY and not (is_timed or is_evenly_spaced(values))
    return formula if is_sure else None


def may_be_formula(values: np.ndarray, column: np.ndarray) -> bool:
    """A count of the rows is taken to be time, whatever else it agrees with."""
    return not counts_rows(values) and formula_of(values, column) is not None


def factors(column: np.ndarray, is_labelled: bool) -> list[np.ndarray]:
    """Return the numbers by which a column may enter a product."""
    if not is_labelled:
        return [column.astype(float)]
    levels = np.unique(column)
    return [1.0 * (column == x) for x in levels] if len(levels) <= _FEW_LEVELS else []


def partner(
    name: str, arm: str, columns: Mapping[str, list[np.ndarray]], inputs: Collection[str]
) -> str | None:
    """Return the column with which an arm column makes another, as by a product or a difference.

    If ``gap`` is ``price - rival``, then ``rival`` is ``price - gap`` too. The one that was made is
    taken to be the later in the frame, or the one that is named after its parts.
    """
    [values], order = columns[name], list(columns)
    for other in (x for x in order if x not in (name, arm) and not is_named_after(x, name)):
        is_later = order.index(other) < order.index(name)
        is_likely = is_later or is_named_after(name, arm) or is_named_after(name, other)
        for a, b in ((a, b) for a in columns[arm] for b in columns[other]):
            if any(_is_made_of(values, a, b, x) for x in _joins(a, b, is_likely, other in inputs)):
                return other
    return None


def _joins(a: np.ndarray, b: np.ndarray, is_likely: bool, is_input: bool) -> Iterator[np.ndarray]:
    if is_likely or is_input:
        yield a * b
    if is_likely:
        yield from (x / y for x, y in ((a, b), (b, a)) if y.all())


def _is_made_of(values: np.ndarray, a: np.ndarray, b: np.ndarray, join: np.ndarray) -> bool:
    """With both parts beside their join, this covers sums, and products of centred columns."""
    some = slice(None, None, max(1, len(values) // _SCREENED))
    if not is_in_span(values[some], a[some], b[some], join[some]):
        return False
    is_borne_out = is_in_span(values, join) or (
        len(np.unique(np.column_stack([a, b]), axis=0)) >= _MANY and is_in_span(values, a, b, join)
    )
    return is_borne_out and not (is_in_span(values, a) or is_in_span(values, b))
