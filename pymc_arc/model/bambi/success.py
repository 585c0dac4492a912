"""Say what the numbers of a labelled response stand for, and which label counts as a success."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.bambi.columns import FormulaColumns
from pymc_arc.model.bambi.parsed import BINARY, argument, calls_of, required_argument
from pymc_arc.model.inputs import Levels
from pymc_arc.model.values import folded, plain_label

if TYPE_CHECKING:
    from bambi.terms import ResponseTerm

_AFFIRMATIVE = {"yes", "y", "true", "t", "1", "success"}  # A warning suggests one of these first.


def response_levels(response: ResponseTerm, is_binary: bool) -> Levels:
    """Return the labels of a response that is a factor. If binary, all but the success are 0."""
    labels = [plain_label(x) for x in response.term.components[0].levels]
    if not is_binary:
        return Levels(labels, positions=all(isinstance(x, str) for x in labels), shown=True)
    success = _success(response)
    failures = [x for x in labels if x != success]
    labels = [*failures, success]
    has_numbers = any(isinstance(x, int | float) for x in labels)
    codes = [0] * len(failures) + [1]
    return Levels(labels, positions=not has_numbers, shown=len(labels) == 2, codes=codes)


def success_note(response: ResponseTerm, columns: FormulaColumns) -> str:
    """Say what a Bernoulli response counts as a success, and warn if Bambi chose that itself."""
    [component] = response.term.components
    column = component.name
    levels = component.levels
    success = _success(response)
    is_named = not _has_default_success(response)
    if calls_of(response.term):
        call = component.call
        is_named = is_named or len(call.args) + len(call.kwargs) > 1
        if call.callee in BINARY and argument(response.term, 1, "success") is None:
            column, levels = _levels_under_binary(response, columns)
            success = levels[0]
            is_named = False
    elif component.kind == "numeric" and columns.of_kind("b", [column]):
        success = True
    finding = f"{column!r} counts as a success, or 1, where it is {plain_label(success)!r}"
    others = [x for x in levels or () if x != success]
    if not is_named:
        _warn(f"No level was named, so {finding}", column, others or [success])
    elif near := [x for x in others if folded(x) == folded(success)]:
        _warn(f"{finding}, which is not the same as its level {near[0]!r}", column, near)
    return f"{finding}."


def _has_default_success(response: ResponseTerm) -> bool:
    """Whether the response is a factor with no level in brackets, unlike ``buys['yes']``."""
    [component] = response.term.components
    return component.kind == "categoric" and getattr(component, "reference", None) is None


def _success(response: ResponseTerm) -> Hashable:
    """Return the label that counts as 1. Bambi gives its default as text, whatever the dtype."""
    if not _has_default_success(response):
        return response.success
    levels = response.term.components[0].levels
    return next(plain_label(x) for x in levels if str(x) == str(response.success))


def _levels_under_binary(response: ResponseTerm, columns: FormulaColumns) -> tuple[str, list]:
    """Return the name of x in a response ``binary(x)``, and its sorted values in the past rows."""
    [x] = required_argument(response.term, 0, "x").components
    values = x.call.eval(columns.frame(columns.past), x.env)
    return x.name, sorted(set(map(plain_label, values)))


def _warn(finding: str, column: str, others: list[Hashable]) -> None:
    """Warn of what counts as a success, and say how to count one of the other labels instead."""
    level = next((x for x in others if folded(x) in _AFFIRMATIVE), others[-1])
    if isinstance(level, str):
        way = f"write the response as {column}[{level!r}]"
    else:  # A formula can name only text.
        way = f"make the column True or False, as in frame[{column!r}] == {level!r}"
    warn(
        f"{finding}. By default the bandit seeks successes. To count {level!r} instead, {way}.",
        SurpriseWarning,
    )
