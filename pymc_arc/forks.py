"""Keep the package usable in the child of a fork, in which every other thread has vanished."""

import os
import sys
import threading
import weakref
from functools import cached_property
from typing import Protocol

from numba.core.compiler_lock import global_compiler_lock

from pymc_arc._compat import release_unless_own


class Inherited(Protocol):
    """An object that has state to repair in the child of a fork."""

    def after_fork(self) -> None:
        """Put right, in the child, whatever another thread may have been in the middle of."""


_LOCKS: "weakref.WeakSet[threading.RLock]" = weakref.WeakSet()
_WATCHED: "weakref.WeakSet[Inherited]" = weakref.WeakSet()


def lock() -> "threading.RLock":
    """Return a re-entrant lock that is free in a child, unless the thread that forked holds it."""
    _LOCKS.add(made := threading.RLock())
    return made


def watch(inherited: Inherited) -> None:
    """Have ``inherited.after_fork`` called in every child, for as long as the object lives."""
    _WATCHED.add(inherited)


def _locks_of_properties() -> "list[threading.RLock]":
    """Return the locks of this package's cached properties.

    In Python 3.11, each cached property holds one lock while any object computes it.
    """
    modules = [x for name, x in sys.modules.copy().items() if name.startswith(f"{__package__}.")]
    classes = {x for module in modules for x in vars(module).values() if isinstance(x, type)}
    members = (x for cls in classes for x in vars(cls).values())
    return [
        vars(x)["lock"] for x in members if isinstance(x, cached_property) and "lock" in vars(x)
    ]


def _in_child() -> None:
    global_compiler_lock.release()
    locks = list(_LOCKS)
    if sys.version_info < (3, 12):
        locks += _locks_of_properties()
    for each in locks:
        release_unless_own(each)
    for inherited in list(_WATCHED):
        inherited.after_fork()


# A fork waits for Numba's compiler, which cannot be used again if it is cut off half-way.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=_in_child,
    )
