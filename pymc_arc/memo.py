"""Cache results, and share cached properties between an object and its twins.

A *twin* is a shallow copy with a few attributes changed, such as a belief whose arms are other
rows. What is dear to make and does not depend on those, such as a graph, stays with the original.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Remembers the ``size`` results that were most recently used. A pickled copy starts empty.

    A lost entry is only computed again, so it needs no lock.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        # The least recently used comes first. Each key has its own type of result.
        self._entries: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the result for ``key``, from ``make`` if it is not remembered or is None."""
        entries = self._entries
        found = entries.pop(key, None)
        entries[key] = found = make() if found is None else found
        if len(entries) > self._size:
            entries.pop(list(entries)[0], None)  # noqa: RUF015 (another thread may be adding one)
        return found

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def about(self, subject: object, make: Callable[[], T]) -> T:
        """Return the result for an object that never changes, which is known by its identity.

        The entry holds the object, so that no other can get its id.
        """
        return self.get(id(subject), lambda: (make(), subject))[0]

    def __reduce__(self) -> tuple[object, ...]:
        return Memo, (self._size,)


class shared_property(cached_property[T]):
    """A cached property that a ``twin`` asks its original for, so that it is made only once."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:  # noqa: ANN401
        if instance is not None and (first := original(instance)) is not instance:
            return getattr(first, str(self.attrname))
        return super().__get__(instance, owner)


def original(subject: T) -> T:
    """Return the object that ``subject`` is a twin of, or else ``subject`` itself."""
    return vars(subject).get("twin_of", subject)


def twin(subject: T, *stale: str, **changed: object) -> T:
    """Return a shallow copy with the attributes ``changed``, and without the cached ``stale``."""
    copy = object.__new__(type(subject))
    vars(copy).update(vars(subject), twin_of=original(subject), **changed)
    for name in stale:
        vars(copy).pop(name, None)
    return copy
