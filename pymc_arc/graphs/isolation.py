"""Keep what this package makes PyTensor and Numba do within the thread that asked for it.

Both change the process's settings or warning filters as they work, and then put back what they
found. Other threads see the change, and two calls that overlap can leave it there for good. So
importing this module patches the places where they do it, for the whole process: see its last
lines. Other callers get the same results as ever.
"""

import inspect
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import cast

import numpy as np
from numba.core.errors import WarningsFixer  # type: ignore[attr-defined]
from pytensor import config
from pytensor.tensor.variable import TensorConstantSignature

# These are the settings that we change, or that PyTensor does while it builds and rewrites graphs.
_SETTINGS = {"mode", "cxx", "base_compiledir", "traceback__limit", "optdb__max_use_ratio"}
_CHANGED: ContextVar[dict[str, object] | None] = ContextVar("changed", default=None)
# The originals of two functions that are replaced at the end of this module.
_change_flags = config.change_flags
_catch_warnings = WarningsFixer.catch_warnings


@contextmanager
def settings(**values: object) -> Iterator[None]:
    """Change some of PyTensor's settings, for this thread alone."""
    token = _CHANGED.set((_CHANGED.get() or {}) | values)
    try:
        yield
    finally:
        _CHANGED.reset(token)


class _ThreadPattern(threading.local):
    """A pattern for a warning filter, which matches only in a thread that has set its ``match``."""

    # No Python code runs in a match, so no thread is paused part of the way through the filters.
    match: Callable[[str], object] = frozenset().__contains__
    pattern = "(?!)"

    def __reduce__(self) -> tuple[object, ...]:  # Some libraries send the filters to their workers.
        return re.compile, (self.pattern,)


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore warnings in this thread alone. Filters that are added meanwhile stay."""
    pattern = _ThreadPattern()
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


class _ThreadSetting:
    """A descriptor for one of PyTensor's settings, which a thread may change for itself."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._shared = getattr(type(config), name)  # PyTensor's descriptor, for the process.

    def __get__(self, instance: object, owner: type) -> object:
        if (changed := _CHANGED.get()) and self._name in changed:
            return changed[self._name]
        return self._shared.__get__(instance, owner)

    def __set__(self, instance: object, value: object) -> None:
        self._shared.__set__(instance, value)


def _is_our_call() -> bool:
    """Say whether another module of this package is among the callers."""
    frame = inspect.currentframe()
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name.startswith("pymc_arc.") and name != __name__:
            return True
        frame = frame.f_back
    return False


@contextmanager
def _thread_flags(values: dict[str, object]) -> Iterator[None]:
    """Change the flags in ``_SETTINGS`` for this thread, and any others as PyTensor does."""
    local = {name: x for name, x in values.items() if name in _SETTINGS}
    shared = {name: x for name, x in values.items() if name not in _SETTINGS}
    with settings(**local), _change_flags(**shared):
        yield


def _flags(**values: object) -> AbstractContextManager[None]:
    """Stand in for ``config.change_flags``. Only calls on this package's behalf are affected."""
    if _SETTINGS.isdisjoint(values) or not _is_our_call():
        return _change_flags(**values)
    return _thread_flags(values)


def _typing_warnings(*arguments: object, **options: object) -> AbstractContextManager[None]:
    """Stand in for Numba's ``catch_warnings``, and do nothing within ``settings``.

    Numba swaps the filters at each step of type inference, to give its warnings their lines.
    """
    return _catch_warnings(*arguments, **options) if _CHANGED.get() is None else nullcontext()


def _finite_sum(signature: TensorConstantSignature) -> float:
    """Return the sum of a constant's finite elements, by which PyTensor hashes it.

    PyTensor's own version swaps the warning filters while it takes the sum.
    """
    if "finite_sum" not in vars(signature):
        values = np.asarray(signature[1])
        with np.errstate(all="ignore"):
            total = values[np.isfinite(values)].sum()
        signature.finite_sum = total if np.isfinite(total) else 0
    return signature.finite_sum


for _name in _SETTINGS:
    setattr(type(config), _name, _ThreadSetting(_name))
config.change_flags = _flags
WarningsFixer.catch_warnings = _typing_warnings
TensorConstantSignature.sum = property(_finite_sum)
