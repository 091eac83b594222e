"""Handlers that wait for other handlers, and the messages that must pass them to end the wait.

A call, a mesh emit or a local emit from a handler names, in a header, the lanes that now wait
for it. Such a message goes ahead of its turn in two cases only: it has come round to one of
those lanes, or one of them is of a kind that this lane is itself waiting for.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from zlib import crc32

from stagewire.pipeline.message import NESTED_HEADER, Message, Packet

_MAX_CHAIN = 400  # characters; the lanes furthest back are forgotten first

# The lanes that wait for the message which this task is handling.
current_chain: ContextVar[str] = ContextVar("current_chain", default="")


def _mark(text: str) -> str:
    return f"~{crc32(text.encode(errors='replace')):08x}"


class Waits:
    """What one lane's handlers are waiting for."""

    def __init__(self, node_id: str, kind: str) -> None:
        self.kinds: Counter[str] = Counter()
        self._own = _mark(f"{node_id} {kind}")
        self._link = _mark(kind) + self._own

    @contextmanager
    def on(self, message: Message[object]) -> Iterator[None]:
        """Wait for a message that is about to be sent."""
        message.headers[NESTED_HEADER] = (current_chain.get() + self._link)[-_MAX_CHAIN:]
        kind = _mark(message.kind)
        self.kinds[kind] += 1
        try:
            yield
        finally:
            self.kinds[kind] -= 1
            if not self.kinds[kind]:
                del self.kinds[kind]

    def depend_on(self, chain: str) -> bool:
        return self._own in chain or any(kind in chain for kind in self.kinds)

    def may_depend_on(self, packet: Packet) -> bool:
        """The same question before decoding, when the header may lie inside the bytes."""
        if self.depend_on(packet.headers.get(NESTED_HEADER, "")):
            return True
        at = packet.data.rfind(NESTED_HEADER.encode())
        return at >= 0 and self.depend_on(packet.data[at : at + 2 * _MAX_CHAIN].decode("latin-1"))
