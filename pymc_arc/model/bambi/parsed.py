"""Inspect and copy the terms of a formula, as formulae has parsed them.

A term such as ``variant:log(age)`` has *components*, each of which is a ``Variable`` or a ``Call``.
An intercept has none. A ``Call`` holds a tree of lazy nodes, and the namespace of the code that
wrote the formula. formulae is not imported here, so its classes are told apart by their attributes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from copy import copy, deepcopy
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from formulae.terms import Call, Intercept, Term, Variable
    from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyValue, LazyVariable

    ParsedTerm: TypeAlias = Term | Intercept
    _Node: TypeAlias = LazyCall | LazyOperator | LazyValue | LazyVariable | Variable

BINARY = ("B", "binary")  # The names of formulae's function that flags one level.
_CONTRASTS = ("C", "S", "T")  # The names of its functions that make a column a factor.


def components_of(term: ParsedTerm) -> list[Variable | Call]:
    return list(getattr(term, "components", []))


def calls_of(term: ParsedTerm) -> list[Call]:
    """Return the components of a term that compute something, and are not just a column."""
    return [x for x in components_of(term) if hasattr(x, "call")]


def names_in(term: ParsedTerm) -> set[str]:
    """Return the names of the variables that a term reads, in its frame or outside it."""
    roots = [getattr(x, "call", x) for x in components_of(term)]
    return {node.name for root in roots for node in _nodes(root) if hasattr(node, "name")}


def outside_shapes(term: ParsedTerm) -> dict[str, tuple[int, ...]]:
    """Return the shape of each variable that a term names, and that its namespace has."""
    names = names_in(term)
    namespaces = [x.env.namespace for x in calls_of(term)]
    return {name: np.shape(known[name]) for known in namespaces for name in names if name in known}


def argument(response: Term, place: int, keyword: str) -> Term | None:
    """Return an argument of a response, such as n in ``p(k, n)``, as a numeric term of its own.

    It may have been given by its place or by its keyword. Return None if it was not given.
    """
    [outer] = calls_of(response)
    args = outer.call.args
    given = args[place] if place < len(args) else outer.call.kwargs.get(keyword)
    if given is None:
        return None
    inner = type(outer)(given)
    inner.env = outer.env
    inner.kind = "numeric"
    return type(response)(inner)


def required_argument(response: Term, place: int, keyword: str) -> Term:
    """Return an argument without which Bambi would not have built the model."""
    term = argument(response, place, keyword)
    assert term is not None
    return term


def detached(term: ParsedTerm, past: pd.DataFrame) -> ParsedTerm:
    """Return a copy of a term that takes any rows, and keeps only the outside names that it uses.

    The original holds its author's whole namespace, which is not fit to be pickled.
    """
    term = copy(term)
    if hasattr(term, "components"):
        term.components = [
            _detached_call(x, past) if hasattr(x, "call") else x for x in term.components
        ]
    return term


def _detached_call(original: Call, past: pd.DataFrame) -> Call:
    component = copy(original)
    component.call = deepcopy(original.call)
    nodes = list(_nodes(component.call))
    calls = [x for x in nodes if hasattr(x, "callee")]
    names = {x.name for x in nodes if hasattr(x, "name")} - set(past.columns)
    names |= {x.callee.partition(".")[0] for x in calls}
    known = original.env.namespace
    component.env = type(original.env)([{name: known[name] for name in names if name in known}])
    # These functions of formulae's keep no state, and refuse rows that lack some of their levels.
    for call in reversed(calls):  # Inner calls come first, as an outer one may evaluate them.
        if call.callee in _CONTRASTS:
            call.stateful_transform = _labels
        elif call.callee in BINARY:
            values = (call.args or [call.kwargs["x"]])[0].eval(past, component.env)
            call.stateful_transform = partial(_is_success, min(values))
    return component


def _nodes(node: _Node) -> Iterator[_Node]:
    """Walk a parsed call: its operators, values, variables and inner calls."""
    yield node
    for child in [*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()]:
        yield from _nodes(child)


def _labels(data: pd.Series, *args: object, **kwargs: object) -> np.ndarray:
    """Stand in for ``C``, ``S`` or ``T``. The component itself remembers the contrasts."""
    return np.asarray(data)


def _is_success(default: Hashable, x: pd.Series, success: Hashable = None) -> np.ndarray:
    """Stand in for ``binary``, with the level that it chose from the past rows as its default."""
    return np.where(x == (default if success is None else success), 1, 0)
