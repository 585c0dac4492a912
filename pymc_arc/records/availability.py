"""Read which arms are available: from labels, from a flag for each arm, or from flags by label."""

from collections.abc import Hashable, Mapping, Sequence, Set
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.arms import Arms
from pymc_arc.model.frames import in_pandas
from pymc_arc.policies.round import Mask

_ADVICE = "Pass the labels, each once, or else True and False."


def read_mask(arms: Arms, available: Any) -> Mask:
    if available is None:
        return None
    mask = np.zeros(arms.count, bool)
    mask[_positions(arms, _plain(available))] = True
    if not mask.any():
        raise ValueError("`available` allows no arm; list at least one.")
    return None if mask.all() else mask


def _plain(available: Any) -> Any:
    """A column of Polars or Arrow has no labels of its own, and one of xarray does."""
    if hasattr(available, "to_series") and getattr(available, "ndim", None) == 1:
        return available.to_numpy() if isinstance(available, pd.Index) else available.to_series()
    converted = in_pandas(available)
    if isinstance(converted, pd.DataFrame):
        raise ValueError("`available` takes one column of labels or flags, and not a frame.")
    return available if converted is available else converted.to_numpy()


def _positions(arms: Arms, available: Any) -> Any:
    if isinstance(available, Mapping):
        return _flagged(arms, available)
    if (
        isinstance(available, np.ndarray)
        and available.dtype == bool
        and available.shape == (arms.count,)
        and arms.count > 2
    ):
        return available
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
    """An index that only counts the rows says nothing, unless the arms are numbers too."""
    counts = flags.index.equals(pd.RangeIndex(len(flags)))
    return not counts or all(x in arms.positions for x in flags.index)


def _is_flag(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and value in (0, 1)


def _flagged(arms: Arms, flags: Mapping[Hashable, Any] | pd.Series) -> list[int]:
    """An arm that is left out is not available."""
    for label, value in flags.items():
        if not _is_flag(value):
            raise ValueError(
                f"`available` must map each label to True or False, but has {value!r} for "
                f"{label!r}. To allow every arm that it names, pass a list of its keys."
            )
    pairs = [(arms.position(label), value) for label, value in flags.items()]
    return [position for position, value in pairs if value]


def _are_flags(arms: Arms, items: Sequence[Any], given: Any) -> bool:
    """Zeros and ones are labels only if they all name arms, and none comes twice."""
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


def require_enough(arms: Arms, mask: Mask, count: int) -> None:
    if count > (allowed := arms.count if mask is None else int(mask.sum())):
        raise ValueError(f"{count} distinct arms cannot be chosen from the {allowed} available.")


def without(arms: Arms, mask: Mask, label: Hashable) -> np.ndarray:
    mask = np.ones(arms.count, bool) if mask is None else mask.copy()
    mask[arms.position(label)] = False
    return mask
