"""Labels and keys as text, which is how the record knows them in every process and release.

A *label* names an arm or a level. A *key* identifies a row of a user's data, so that the row can be
recognised when it is passed again.
"""

import json
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.model.values import at_row, plain_label

# Parsed JSON, whose type is known only once it is looked at.
Json: TypeAlias = Any
# A label as it was declared, or as ``encoded`` has written it.
Label: TypeAlias = Hashable | list[Json] | dict[str, Json]

_WHOLE = re.compile(r"-?\d+\.0+")  # A whole number that was written as a float.
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?")


def encoded(label: object) -> Json:
    """Return a label as JSON can hold it. One that is encoded already stays as it is."""
    if isinstance(label := plain_label(label), tuple | list):
        return [encoded(x) for x in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    return label if isinstance(label, str | int | float | dict | None) else {"text": str(label)}


def decoded(label: Json) -> Json:
    """Undo ``encoded``. A label that was reduced to its text comes back as ``{"text": ...}``."""
    if isinstance(label, dict) and "time" in label:
        return pd.Timestamp(label["time"])
    return tuple(map(decoded, label)) if isinstance(label, list) else label


def text(label: object) -> str:
    """Return a label as people would write it. 2 and 2.0 are one label."""
    if isinstance(label := encoded(label), float) and label.is_integer():
        label = int(label)
    return label if isinstance(label, str) else json.dumps(label, ensure_ascii=False)


def keys(columns: Mapping[Hashable, pd.Series], rows: pd.Index) -> np.ndarray:
    """Return each row's key: a JSON object of its values in some columns, as text."""
    texts = np.full(len(rows), "{", object)
    for place, name in enumerate(sorted(columns, key=str)):
        try:
            codes, values = pd.factorize(columns[name])
        except TypeError:
            raise ValueError(f"The key {name!r} must hold single values, not lists.") from None
        if (codes < 0).any():
            raise ValueError(f"{at_row(rows, int(codes.argmin()))}The key {name!r} is missing.")
        start = (", " if place else "") + json.dumps(str(name), ensure_ascii=False) + ": "
        if values.dtype == np.float32:  # By way of text, so that 0.1 does not gain digits.
            values = values.to_numpy().astype(str).astype(float)
        spelt = [start + json.dumps(_key_text(x), ensure_ascii=False) for x in values]
        texts += np.array(spelt, object)[codes]
    limits.require(max(map(len, texts)), limits.KEY_LENGTH, "characters in a key", ValueError)
    return texts + "}"


def _key_text(value: object) -> str:
    """Return one value of a key as text.

    An export may be read with other types from one day to the next, so a value gives the same text
    whether it comes as a string, as a number or as a date.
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
