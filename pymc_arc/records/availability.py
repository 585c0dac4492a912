"""Read which arms are available: from labels, from a flag for each arm, or from flags by label.

The result is a *mask*: a flag for each arm in order, or None if every arm is available.
"""

from collections.abc import Hashable, Mapping, Sequence, Set
from numbers import Real

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.arms import Arms, ArmsByInputs
from pymc_arc.model.frames import in_pandas
from pymc_arc.policies.backlog import Mask
from pymc_arc.records.given import GivenValues

_ADVICE = "Pass the labels, each once, or else True and False."


def require_listed(arms: Arms) -> None:
    """Refuse ``available`` in a space, where the arms are not listed."""
    if isinstance(arms, ArmsByInputs):
        raise ValueError(
            "A space has no fixed arms, so `available` cannot name any. Declare a narrower Range "
            "or fewer choices, or give the arms as a table."
        )


def read_mask(arms: Arms, available: object, may_be_empty: bool = False) -> Mask:
    """Return the mask for one decision, from the argument ``available``."""
    if available is None:
        return None
    require_listed(arms)
    if (
        type(available) is np.ndarray
        and available.dtype == bool
        and arms.count > 2  # Two arms may have True and False as their labels.
        and available.shape == (arms.count,)
    ):
        mask = available.copy()
    else:
        mask = np.zeros(arms.count, bool)
        mask[_positions(arms, _plain(available))] = True
    if not ((allowed := np.count_nonzero(mask)) or may_be_empty):
        raise ValueError("`available` allows no arm; list at least one.")
    return None if allowed == arms.count else mask


def read_masks(arms: Arms, available: object, count: int, of: str) -> list[Mask]:
    """Return ``count`` masks, from one for them all or from a table with a row for each.

    ``of`` is what messages call the things that are counted, such as "decisions" or "rounds".
    """
    if available is not None:
        require_listed(arms)
    table = in_pandas(available)
    if getattr(table, "ndim", None) == 2 and hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if isinstance(table, pd.DataFrame):
        rows = table.to_dict("records")
    elif _is_table_of_flags(arms, table):
        rows = list(np.array(table, dtype=bool))
    elif isinstance(table, list) and any(isinstance(x, list | set | dict) for x in table):
        raise ValueError(
            f"To give `available` for each of the {of}, make each row {arms.count} flags, in the "
            "order of the arms; or pass a frame of flags with a column for each label."
        )
    else:
        return [read_mask(arms, available)] * count
    if len(rows) != count:
        raise ValueError(f"`available` has {len(rows)} rows, for {count} {of}.")
    masks = []
    for row, flags in enumerate(rows):
        try:
            masks.append(read_mask(arms, flags))
        except ValueError as error:
            raise ValueError(f"Row {row}: {error}") from None
    return masks


def _is_table_of_flags(arms: Arms, table: object) -> bool:
    """Return whether this has rows of flags. Tuples are not rows, but labels of a grid of arms."""
    if isinstance(table, np.ndarray):
        return table.ndim == 2 and bool(np.isin(table, (0, 1)).all())
    rows = table if isinstance(table, list) else []
    are_rows = all(isinstance(x, list | np.ndarray) and len(x) == arms.count for x in rows)
    return bool(rows) and are_rows and all(_is_flag(x) for row in rows for x in row)


def _plain(available: GivenValues) -> GivenValues:
    """Return a column of xarray as a Series by label, and one of Polars or Arrow as an array."""
    if hasattr(available, "to_series") and getattr(available, "ndim", None) == 1:
        return available.to_numpy() if isinstance(available, pd.Index) else available.to_series()
    converted = in_pandas(available)
    if isinstance(converted, pd.DataFrame):
        raise ValueError("`available` takes one column of labels or flags, and not a frame.")
    return available if converted is available else converted.to_numpy()


def _positions(arms: Arms, available: GivenValues) -> list[int] | np.ndarray:
    """Return an index that picks the available arms: their positions, or a flag for each arm."""
    if isinstance(available, Mapping):
        return _flagged(arms, available)
    items = arms.listed(available)
    if isinstance(available, Set) or not _are_flags(arms, items, available):
        return [arms.position(label) for label in items]
    if isinstance(available, pd.Series) and _is_by_label(arms, available):
        return _flagged(arms, available)
    if len(items) != arms.count:
        raise ValueError(
            f"`available` as a mask needs {arms.count} entries, not {len(items)}. {_ADVICE}"
        )
    return np.array(items, dtype=bool)


def _is_by_label(arms: Arms, flags: pd.Series) -> bool:
    """Return whether a Series of flags is to be read by its index.

    An index that only counts the rows says nothing, unless the arms are those numbers.
    """
    counts = flags.index.equals(pd.RangeIndex(len(flags)))
    return not counts or all(x in arms.positions for x in flags.index)


def _is_flag(value: object) -> bool:
    return isinstance(value, Real | np.bool_) and value in (0, 1)


def _flagged(arms: Arms, flags: Mapping[Hashable, object] | pd.Series) -> list[int]:
    """Return the positions of the arms that are flagged by label. One left out is unavailable."""
    for label, value in flags.items():
        if not _is_flag(value):
            raise ValueError(
                f"`available` must map each label to True or False, but has {value!r} for "
                f"{label!r}. To allow every arm that it names, pass a list of its keys."
            )
    pairs = [(arms.position(label), value) for label, value in flags.items()]
    return [position for position, value in pairs if value]


def _are_flags(arms: Arms, items: Sequence[object], given: object) -> bool:
    """Return whether a list is of flags, and not of labels.

    Zeros and ones are labels only if they all name arms, and none comes twice.
    """
    if not items or not all(map(_is_flag, items)):
        return False
    if all(isinstance(x, bool | np.bool_) for x in items) and not all(
        isinstance(x, bool) for x in arms.labels
    ):
        return True
    if any(x not in arms.positions for x in items):
        return len(items) == arms.count
    if len(set(items)) < len(items):
        return len(items) > 2 or arms.count == 2
    if len(items) == arms.count == 2 and not isinstance(given, list | tuple | range):
        warn(
            f"`available` is read as the labels {arms.labels}, so both arms are allowed. If it is "
            "a mask, pass True and False; if not, pass a list.",
            SurpriseWarning,
        )
    return False


def require_enough(arms: Arms, masks: Sequence[Mask]) -> None:
    """Refuse more distinct decisions than there are arms that any of them may take."""
    distinct = {id(x): x for x in masks}.values()  # One mask often serves the whole batch.
    limiting = [x for x in distinct if x is not None]
    allowed = arms.count if len(limiting) < len(distinct) else int(np.any(limiting, 0).sum())
    if len(masks) > allowed:
        raise ValueError(
            f"{len(masks)} distinct arms cannot be chosen from the {allowed} available."
        )


def without(mask: Mask, taken: np.ndarray, row: int) -> Mask:
    """Return the mask of one row of a batch, less the arms that earlier rows have ``taken``."""
    if not (left := ~taken if mask is None else mask & ~taken).any():
        raise ValueError(
            f"Row {row}: every arm that `available` allows was chosen earlier in this batch. Allow "
            "it more arms, or put the rows with the fewest first."
        )
    return None if left.all() else left
