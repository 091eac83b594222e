"""Timestamps for emits. With no identity of its own, a signed message is known by its time."""

from typing import Any

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.message import FIRST_STAMP_HEADER, Message

_STEP_BACK_NS = 30 * 10**9


class Stamps:
    def __init__(self) -> None:
        self._last = self._offset = 0

    def now(self, clock: Clock) -> int:
        """Never the same twice, unless the clock has been set far back."""
        now = clock.now_ns()
        self._last = self._last + 1 if 0 <= self._last - now < _STEP_BACK_NS else now
        return self._last

    def at(self, due_ns: int, clock: Clock) -> int:
        """Just after `due_ns`, and different for each emit that is due then."""
        self._offset = self._offset % 10**9 + 1 if self._offset else 10**6 + self.now(clock) % 10**6
        return due_ns + self._offset


def stamped_anew(message: Message[Any], now_ns: int) -> Message[Any]:
    """It must be identified and signed again. Its header keeps its `id` at the receiver."""
    headers = {FIRST_STAMP_HEADER: message.timestamp} | message.headers
    return message.replace(
        id="", signed_id="", timestamp="", timestamp_ns=now_ns, signature=b"", headers=headers
    )
