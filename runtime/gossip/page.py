"""Filling a body without passing its limit."""

from stagewire.runtime.support.logs import log

_BRIEF_BYTES = 2 << 20


class Page:
    """Counts the events of one body. They get three quarters of it, and IDs the rest."""

    def __init__(self, room: int, *, brief: bool = True) -> None:
        self.is_full = False
        self._largest = room * 3 // 4
        self._size = min(self._largest, _BRIEF_BYTES) if brief else self._largest
        self._used = 0

    def take(self, size: int) -> bool:
        """Count an event in, if it fits. One too large for any page must not stop the rest."""
        if self.is_full:
            return False
        if size >= self._largest:
            log.warning("a message of %d bytes is too large for the gossip_body limit", size)
            return False
        if self._used and self._used + size >= self._size:
            self.is_full = True
            return False
        self._used += size + 1
        return True
