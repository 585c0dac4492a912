"""The exception and the warning that this package raises."""


class ModelError(ValueError):
    """A declaration that cannot be used as a bandit. The message says what to change."""


class AccuracyWarning(UserWarning):
    """A result was computed, but a diagnostic says that it may not be trustworthy."""
