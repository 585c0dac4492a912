"""The exceptions and warnings that this package raises, and the way in which it warns."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTED: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class ModelError(ValueError):
    """A declaration that cannot be used as a bandit. The message says what to change.

    Examples
    --------
    >>> try:
    ...     arc.Bandit(model, "arm")
    ... except arc.ModelError as error:
    ...     print(error)
    The model observes nothing, so name what a pull shows with `outcome`.
    """


class NoArmError(ValueError):
    """Guardrails or budgets leave no arm that may be pulled. The message names them.

    Examples
    --------
    >>> spent = {"stock": arc.Budget(lambda y: y, 0)}
    >>> try:
    ...     arc.Bandit(model, "arm", outcome="y", horizon=10, budgets=spent).choose()
    ... except arc.NoArmError as error:
    ...     print(str(error).split(".")[0])
    No arm may be pulled, because of the budget 'stock'
    """


class DatabaseError(ConnectionError, ValueError):
    """The database was locked or out of reach. As after any refusal, the bandit is as it was."""


class AccuracyWarning(UserWarning):
    """A result was computed, but a diagnostic says that it may not be trustworthy.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=arc.AccuracyWarning):
    ...     bandit.update("a", 1)  # With such a warning, it would raise and learn nothing.
    """


class SurpriseWarning(UserWarning):
    """What was given was accepted, but is so unlikely that it may not be what was meant.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=arc.SurpriseWarning):
    ...     bandit.update("a", 1)  # With such a warning, it would raise and learn nothing.
    """


@contextmanager
def noting() -> Iterator[list[str]]:
    """Yield a list that gathers the messages of ``warn`` and ``note`` in this thread.

    It gets them whatever the warning filters do.
    """
    noted: list[str] = []
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)


def note(message: str) -> None:
    """Add a message to the list of an enclosing ``noting``, if there is one, without warning."""
    if (noted := _NOTED.get()) is not None and message not in noted:
        noted.append(message)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, at the line where the caller entered this package."""
    note(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_arc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
