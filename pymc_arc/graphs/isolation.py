"""Keep what this package makes PyTensor and Numba do within the thread that asked for it.

Both change the process's settings or warning filters as they work, and then put back what they
found. Other threads see the change, and two calls that overlap can leave it there for good. So
importing this module wraps the places where they do it. Other callers get the same results as ever.
"""

import inspect
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, cast

import numpy as np
from numba.core.errors import WarningsFixer  # type: ignore[attr-defined]
from pytensor import config
from pytensor.tensor.variable import TensorConstantSignature

# These are the settings that we change, or that PyTensor does while it builds and rewrites graphs.
_SETTINGS = {"mode", "cxx", "base_compiledir", "traceback__limit", "optdb__max_use_ratio"}
_CHANGED: ContextVar[dict[str, Any] | None] = ContextVar("changed", default=None)
_change_flags, _catch_warnings = config.change_flags, WarningsFixer.catch_warnings


@contextmanager
def settings(**values: Any) -> Iterator[None]:
    """Change some of PyTensor's settings, for this thread alone."""
    token = _CHANGED.set((_CHANGED.get() or {}) | values)
    try:
        yield
    finally:
        _CHANGED.reset(token)


class _Pattern(threading.local):
    """A filter's pattern, which matches nothing until a thread gives it a ``match`` of its own."""

    # No Python code runs in a match, so no thread is paused part of the way through the filters.
    match: Any = frozenset().__contains__
    pattern = "(?!)"

    def __reduce__(self) -> tuple[Any, ...]:  # Some libraries send the filters to their workers.
        return re.compile, (self.pattern,)


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore warnings in this thread alone. Filters that are added meanwhile stay."""
    pattern = _Pattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, category, None, 0)
    filters = cast(list, warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # Another thread's `catch_warnings` may hold a copy of the entry.
        for each in (filters, cast(list, warnings.filters)):
            if entry in each:
                each.remove(entry)


class _Setting:
    """One of PyTensor's settings, which a thread may have changed for itself."""

    def __init__(self, name: str) -> None:
        self._name, self._shared = name, getattr(type(config), name)

    def __get__(self, instance: Any, owner: type) -> Any:
        if (changed := _CHANGED.get()) and self._name in changed:
            return changed[self._name]
        return self._shared.__get__(instance, owner)

    def __set__(self, instance: Any, value: Any) -> None:
        self._shared.__set__(instance, value)


def _is_our_call() -> bool:
    """Whether another module of this package is among the callers."""
    frame = inspect.currentframe()
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name.startswith("pymc_arc.") and name != __name__:
            return True
        frame = frame.f_back
    return False


@contextmanager
def _own_flags(values: dict[str, Any]) -> Iterator[None]:
    own = {name: x for name, x in values.items() if name in _SETTINGS}
    with settings(**own), _change_flags(**{k: x for k, x in values.items() if k not in own}):
        yield


def _flags(**values: Any) -> AbstractContextManager[None]:
    if _SETTINGS.isdisjoint(values) or not _is_our_call():
        return _change_flags(**values)
    return _own_flags(values)


def _typing_warnings(*arguments: Any, **options: Any) -> AbstractContextManager[None]:
    """Numba swaps the filters at each step of type inference, to give its warnings their lines."""
    return _catch_warnings(*arguments, **options) if _CHANGED.get() is None else nullcontext()


def _finite_sum(signature: Any) -> Any:
    """PyTensor hashes a constant by this sum, and swaps the filters while it takes it."""
    if "finite_sum" not in vars(signature):
        values = np.asarray(signature[1])
        with np.errstate(all="ignore"):
            total = values[np.isfinite(values)].sum()
        signature.finite_sum = total if np.isfinite(total) else 0
    return signature.finite_sum


for _name in _SETTINGS:
    setattr(type(config), _name, _Setting(_name))
config.change_flags = _flags
WarningsFixer.catch_warnings = _typing_warnings
TensorConstantSignature.sum = property(_finite_sum)
