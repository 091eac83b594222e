"""Short-lived notes, in bounded memory."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")

_MAX_NOTES = 200_000


class Notes(Generic[T]):
    def __init__(self, lifetime: float) -> None:
        self.held: OrderedDict[Hashable, tuple[float, T]] = OrderedDict()
        self._lifetime = lifetime

    def add(self, key: Hashable, value: T, now: float) -> T:
        """The value that is noted under `key`, which is this one if there was none."""
        held = self.held
        while held and (len(held) >= _MAX_NOTES or next(iter(held.values()))[0] <= now):
            held.popitem(last=False)
        return held.setdefault(key, (now + self._lifetime, value))[1]

    def get(self, key: Hashable, now: float) -> T | None:
        expires, value = self.held.get(key, (now, None))
        return value if now < expires else None
