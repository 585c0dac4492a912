"""Private copies of a formula's terms, which hold no more of the caller's names than they use."""

from collections.abc import Iterator
from copy import copy, deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd


def _nodes(node: Any) -> Iterator[Any]:
    """Walk a parsed call: its operators, values, variables and inner calls."""
    yield node
    for x in [*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()]:
        yield from _nodes(x)


def calls_of(term: Any) -> list[Any]:
    """Return the parts of a term that compute something, and are not just a column."""
    return [x for x in getattr(term, "components", []) if hasattr(x, "call")]


def names_in(term: Any) -> set[str]:
    """Return the names of the variables that a term reads, in its frame or outside it."""
    parts = [getattr(x, "call", x) for x in getattr(term, "components", [])]
    return {y.name for x in parts for y in _nodes(x) if hasattr(y, "name")}


def outside_values(term: Any, columns: Any) -> dict[str, Any]:
    """Return the variables that a term reads from the caller, as they are not ``columns``."""
    names = names_in(term) - set(columns)
    return {y: x.env.namespace[y] for x in calls_of(term) for y in names if y in x.env.namespace}


def argument(term: Any, place: int, keyword: str) -> Any:
    """Return an argument of a response, such as its trials, as a numeric term; or else None."""
    [outer] = calls_of(term)
    given = outer.call.args[place:] or [outer.call.kwargs.get(keyword)]
    if given[0] is None:
        return None
    inner = type(outer)(given[0])
    inner.env, inner.kind = outer.env, "numeric"
    return type(term)(inner)


def detached(term: Any, past: pd.DataFrame) -> Any:
    """Return a copy of a term that can be pickled, and that remembers what it must of the past."""
    term = copy(term)
    if hasattr(term, "components"):
        term.components = [_detached(x, past) if hasattr(x, "call") else x for x in term.components]
    return term


def _detached(part: Any, past: pd.DataFrame) -> Any:
    part, known = copy(part), part.env.namespace
    part.call = deepcopy(part.call)
    nodes = list(_nodes(part.call))
    calls = [x for x in nodes if hasattr(x, "callee")]
    names = {x.name for x in nodes if hasattr(x, "name")} - set(past.columns)
    names |= {x.callee.partition(".")[0] for x in calls}
    part.env = type(part.env)([{name: known[name] for name in names if name in known}])
    for call in reversed(calls):
        # These functions of formulae's keep no state, and insist on seeing their levels.
        if call.callee in ("C", "S", "T"):
            call.stateful_transform = _labels
        elif call.callee in ("B", "binary"):
            values = (call.args or [call.kwargs["x"]])[0].eval(past, part.env)
            call.stateful_transform = partial(_is_success, min(values))
    return part


def _labels(data: Any, *args: Any, **kwargs: Any) -> np.ndarray:
    return np.asarray(data)


def _is_success(first: Any, x: Any, success: Any = None) -> np.ndarray:
    return np.where(x == (first if success is None else success), 1, 0)
