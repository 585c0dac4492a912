"""Labels and keys as text, which is how the record knows them in every process and release."""

import json
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.model.values import at_row, plain_label

_WHOLE = re.compile(r"-?\d+\.0+")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?")


def encoded(label: Any) -> Any:
    """Return a label as JSON can hold it. One that is encoded already stays as it is."""
    if isinstance(label := plain_label(label), tuple | list):
        return [encoded(x) for x in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    return label if isinstance(label, str | int | float | dict | None) else {"text": str(label)}


def decoded(label: Any) -> Any:
    """Undo ``encoded``. A label of a type that JSON lacks cannot be, and is returned as it is."""
    if isinstance(label, dict) and "time" in label:
        return pd.Timestamp(label["time"])
    return tuple(map(decoded, label)) if isinstance(label, list) else label


def text(label: Any) -> str:
    """Return a label as people would write it. 2 and 2.0 are one label."""
    if isinstance(label := encoded(label), float) and label.is_integer():
        label = int(label)
    return label if isinstance(label, str) else json.dumps(label, ensure_ascii=False)


def keys(columns: Mapping[Hashable, pd.Series], rows: pd.Index) -> np.ndarray:
    """Return each row's key: a JSON object of its values in some columns, as text."""
    found = np.full(len(rows), "{", object)
    for place, name in enumerate(sorted(columns, key=str)):
        try:
            codes, values = pd.factorize(columns[name])
        except TypeError:
            raise ValueError(f"The key {name!r} must hold single values, not lists.") from None
        if (codes < 0).any():
            raise ValueError(f"{at_row(rows, int(codes.argmin()))}The key {name!r} is missing.")
        start = ", " * bool(place) + json.dumps(str(name), ensure_ascii=False) + ": "
        if values.dtype == np.float32:  # Its digits are those that it was written with.
            values = values.to_numpy().astype(str).astype(float)
        spelt = [start + json.dumps(_key_text(x), ensure_ascii=False) for x in values]
        found += np.array(spelt, object)[codes]
    limits.require(max(map(len, found)), limits.KEY_LENGTH, "characters in a key", ValueError)
    return found + "}"


def _key_text(value: Any) -> str:
    """An export may be read with other types from one day to the next, so a value is the same
    whether it comes as text, as a number or as a date.
    """
    if isinstance(value := plain_label(value), str) and _ISO_TIME.fullmatch(value):
        with suppress(ValueError):  # Then it only looks like a time.
            value = pd.Timestamp(value)
    if isinstance(value, str) and _WHOLE.fullmatch(value):
        return value.partition(".")[0]
    if isinstance(value, bool) or (isinstance(value, str) and value.lower() in ("true", "false")):
        return str(value).lower()
    if isinstance(value, date | datetime):
        time = pd.Timestamp(value)
        time = time if time.tz is None else time.tz_convert(None)
        return str(time.date()) if time == time.normalize() else time.isoformat()
    if isinstance(value, Decimal):
        value = int(value) if value == value.to_integral() else float(value)
    return text(value) if isinstance(value, float) else str(value)
