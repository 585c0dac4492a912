"""The exception and the warnings that this package raises."""

import inspect
import warnings


class ModelError(ValueError):
    """A declaration that cannot be used as a bandit. The message says what to change."""


class DatabaseError(ConnectionError, ValueError):
    """The database was locked or away. As after any refusal, the bandit is as it was."""


class AccuracyWarning(UserWarning):
    """A result was computed, but a diagnostic says that it may not be trustworthy."""


class SurpriseWarning(UserWarning):
    """What was given was accepted, but is so unlikely that it may not be what was meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, at the line where the caller entered this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_arc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
