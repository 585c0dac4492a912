"""Find the columns that were made from an arm column, and so cannot be a context.

An *arm column* is an input that the table of arms sets. A context is the same for all arms, so with
``price_sq`` as one, each price would get the same square.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import product

import numpy as np

from pymc_arc.model.arrays.formulas import Formula, formula_of, is_in_span
from pymc_arc.model.arrays.frame import FEW_LEVELS
from pymc_arc.model.arrays.timelines import Timeline, counts_rows, is_evenly_spaced
from pymc_arc.model.values import folded

_BEYOND_CHANCE = 6  # This many distinct rows are taken not to fit a formula by chance.
_SCREENED_ROWS = 40  # To save time, a pair of columns is first tried on about this many rows.
_SHORTEST_STEM = 3  # A shorter name may be inside another by chance, as "t" is in "heat".


def is_named_after(name: str, stem: str) -> bool:
    """Whether a name holds another, as "logprice" holds "price". A short one must be a word."""
    name, stem = folded(name), folded(stem)
    return stem in name if len(stem) >= _SHORTEST_STEM else stem in re.split(r"[\W\d_]+", name)


def sure_formula(
    name: str, values: np.ndarray, arm_name: str, arm_values: np.ndarray
) -> Formula | None:
    """Return the formula of an arm column that gives another, unless that may be a coincidence.

    Any two columns that go by even steps are lines in each other, as a week and a rising price are.
    """
    formula = formula_of(values, arm_values)
    if formula is None or is_named_after(name, arm_name):
        return formula
    is_timed = is_evenly_spaced(arm_values) and Timeline.of_rows(len(arm_values)).orders(arm_values)
    if len(np.unique(arm_values)) < _BEYOND_CHANCE or is_timed or is_evenly_spaced(values):
        return None
    return formula


def may_be_formula(values: np.ndarray, arm_values: np.ndarray) -> bool:
    """Whether a column fits a formula of an arm column. A count of the rows is taken as time."""
    return not counts_rows(values) and formula_of(values, arm_values) is not None


def factors(column: np.ndarray, is_labelled: bool) -> list[np.ndarray]:
    """Return the vectors by which a column may enter a product: itself, or its labels' flags."""
    if not is_labelled:
        return [column.astype(float)]
    levels = np.unique(column)
    return [1.0 * (column == x) for x in levels] if len(levels) <= FEW_LEVELS else []


def partner(
    name: str, arm_name: str, columns: Mapping[str, list[np.ndarray]], contexts: Collection[str]
) -> str | None:
    """Return the column with which an arm column makes ``name``, as by a product or a difference.

    ``columns`` has the ``factors`` of each, in the order of the frame.

    If ``gap`` is ``price - rival``, then ``rival`` is ``price - gap`` too. The one that was made is
    taken to be the later in the frame, or the one that is named after its parts. Without such a
    sign, only a product with one of the ``contexts`` is tried.
    """
    [values] = columns[name]
    order = list(columns)
    for other in order:
        if other in (name, arm_name) or is_named_after(other, name):
            continue
        is_likely = (
            order.index(other) < order.index(name)
            or is_named_after(name, arm_name)
            or is_named_after(name, other)
        )
        if not is_likely and other not in contexts:
            continue
        for a, b in product(columns[arm_name], columns[other]):
            if any(_is_made_of(values, a, b, x) for x in _interactions(a, b, ratios=is_likely)):
                return other
    return None


def _interactions(a: np.ndarray, b: np.ndarray, ratios: bool) -> Iterator[np.ndarray]:
    yield a * b
    if ratios and b.all():
        yield a / b
    if ratios and a.all():
        yield b / a


def _is_made_of(values: np.ndarray, a: np.ndarray, b: np.ndarray, interaction: np.ndarray) -> bool:
    """Whether the values are affine in a, b and their interaction, and not in a or b alone.

    That covers sums and differences too, and products of centred columns.
    """
    some = slice(None, None, max(1, len(values) // _SCREENED_ROWS))
    if not is_in_span(values[some], a[some], b[some], interaction[some]):
        return False
    is_borne_out = is_in_span(values, interaction) or (
        len(np.unique(np.column_stack([a, b]), axis=0)) >= _BEYOND_CHANCE
        and is_in_span(values, a, b, interaction)
    )
    return is_borne_out and not (is_in_span(values, a) or is_in_span(values, b))
