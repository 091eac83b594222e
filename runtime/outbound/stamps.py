"""Timestamps and identities for emits. A signed message's ID is a hash over its timestamp."""

from hashlib import blake2b
from typing import Any

from stagewire.behaviors.wires.go_json import format_time
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.message import FIRST_STAMP_HEADER, ID_HEADER, Message

_STEP_BACK_NS = 30 * 10**9
_MINUTES_A_DAY = 24 * 60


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
    """It must be identified and signed again. Its header lets dedupe find an earlier copy."""
    headers = {FIRST_STAMP_HEADER: message.timestamp} | message.headers
    return message.replace(id="", timestamp="", timestamp_ns=now_ns, signature=b"", headers=headers)


def derived(message: Message[Any], cause: str, cause_ns: int, *, signed: bool) -> Message[Any]:
    """The message with an identity that follows from `cause`, and is the same on each host."""
    seed = blake2b(cause.encode(errors="surrogatepass"), digest_size=12).digest()
    if not signed:
        return message if ID_HEADER in message.headers else message.replace(id=seed.hex())
    if not cause_ns:
        return message
    # Equal payloads differ only in their timestamps. So those are spread over a millisecond,
    # or a second where many causes may share one time, and over all time zones.
    rest, zone = divmod(int.from_bytes(seed), _MINUTES_A_DAY)
    at_ns = cause_ns + 1 + rest % (10**6 if cause_ns % 10**6 else 10**9)
    text = format_time(at_ns, (zone - _MINUTES_A_DAY // 2) * 60)
    return message.replace(timestamp_ns=at_ns, timestamp=text)
