"""A small cache that belongs to one object, and is left behind when that is pickled."""

from collections.abc import Callable, Hashable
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
