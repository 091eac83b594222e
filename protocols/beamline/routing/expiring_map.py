"""A map whose entries expire, in bounded memory."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class ExpiringMap(Generic[T]):
    def __init__(self, size: int = 200_000) -> None:
        self._entries: OrderedDict[Hashable, tuple[float, T]] = OrderedDict()
        self._size = size

    def add(self, key: Hashable, value: T, now: float, lifetime: float) -> T:
        """The value under `key`, which is this one if there was none."""
        entries = self._entries
        while entries and (len(entries) >= self._size or next(iter(entries.values()))[0] <= now):
            entries.popitem(last=False)
        return entries.setdefault(key, (now + lifetime, value))[1]

    def get(self, key: Hashable, now: float) -> T | None:
        expires, value = self._entries.get(key, (now, None))
        return value if now < expires else None

    def pop(self, key: Hashable, now: float) -> T | None:
        expires, value = self._entries.pop(key, (now, None))
        return value if now < expires else None
