"""What the numbers of a labelled or binary response stand for."""

from typing import Any

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.bambi.calls import argument, calls_of
from pymc_arc.model.bambi.columns import Columns
from pymc_arc.model.inputs import Levels
from pymc_arc.model.values import folded, plain_label

_AFFIRMATIVE = {"yes", "y", "true", "t", "1", "success"}


def _success(response: Any) -> Any:
    """Bambi gives a level that it chose itself as text, whatever the column holds."""
    [part] = response.term.components
    if part.kind != "categoric" or getattr(part, "reference", None) is not None:
        return response.success
    return next(plain_label(x) for x in part.levels if str(x) == str(response.success))


def response_levels(response: Any, is_binary: bool) -> Levels:
    """Return the labels of a response that is a factor."""
    labels = [plain_label(x) for x in response.term.components[0].levels]
    if not is_binary:
        return Levels(labels, all(isinstance(x, str) for x in labels), shown=True)
    success = _success(response)
    others = [x for x in labels if x != success]
    labels, codes = [*others, success], [0] * len(others) + [1]
    numbers = any(isinstance(x, int | float) for x in labels)
    return Levels(labels, not numbers, shown=len(labels) == 2, codes=codes)


def success_note(response: Any, columns: Columns) -> str:
    """Say what a Bernoulli response counts as a success, and warn if Bambi chose that itself."""
    [part] = response.term.components
    column, levels, success = part.name, part.levels, _success(response)
    is_named = part.kind != "categoric" or getattr(part, "reference", None) is not None
    if calls_of(response.term):
        is_named = is_named or len(part.call.args) + len(part.call.kwargs) > 1
        if part.call.callee in ("B", "binary") and argument(response.term, 1, "success") is None:
            [values] = argument(response.term, 0, "x").components
            found = values.call.eval(columns.frame(columns.past), values.env)
            levels = sorted(set(map(plain_label, found)))
            column, success, is_named = values.name, levels[0], False
    elif part.kind == "numeric" and columns.of_kind("b", [column]):
        success = True
    finding = f"{column!r} counts as a success, or 1, where it is {plain_label(success)!r}"
    others = [x for x in levels or () if x != success]
    if not is_named:
        _warn(f"No level was named, so {finding}", column, others or [success])
    elif near := [x for x in others if folded(x) == folded(success)]:
        _warn(f"{finding}, which is not the same as its level {near[0]!r}", column, near)
    return f"{finding}."


def _warn(finding: str, column: str, others: list[Any]) -> None:
    level = next((x for x in others if folded(x) in _AFFIRMATIVE), others[-1])
    way = f"write the response as {column}[{level!r}]"
    if not isinstance(level, str):  # A formula can name only text.
        way = f"make the column True or False, as in frame[{column!r}] == {level!r}"
    warn(
        f"{finding}. By default the bandit seeks successes. To count {level!r} instead, {way}.",
        SurpriseWarning,
    )
