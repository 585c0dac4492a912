"""Caches: a small one that is left behind when its owner is pickled, and one that twins share."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Remembers the latest results. A lost entry is only computed again, so it needs no lock."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        entries = self._entries
        found = entries.pop(key, None)
        entries[key] = found = make() if found is None else found
        if len(entries) > self._size:
            entries.pop(list(entries)[0], None)  # noqa: RUF015 (another thread may be adding one)
        return found

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def about(self, subject: object, make: Callable[[], T]) -> T:
        """By the identity of something that never changes. It is held, so no other gets its id."""
        return self.get(id(subject), lambda: (make(), subject))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._size,)


class shared_property(cached_property[T]):
    """A cached property that a ``twin`` asks its original for, so that it is made only once."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is not None and (first := original(instance)) is not instance:
            return getattr(first, str(self.attrname))
        return super().__get__(instance, owner)


def original(subject: T) -> T:
    """Return what something is a twin of, or else itself."""
    return vars(subject).get("twin_of", subject)


def twin(subject: T, *stale: str, **changed: Any) -> T:
    """Return a shallow copy with some attributes changed, and some cached ones dropped."""
    found = object.__new__(type(subject))
    vars(found).update(vars(subject), twin_of=original(subject), **changed)
    for name in stale:
        vars(found).pop(name, None)
    return found
