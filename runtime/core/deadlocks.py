"""Handlers that wait for other handlers, and the messages that must pass them to end the wait.

A call, a mesh emit or a local emit from a handler names, in a header, the chain of behaviors that
now wait for it. Such a message goes ahead of its turn in two cases only: it has come round to one
of those behaviors, or its own behavior waits for one of their kinds, directly or through others.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from zlib import crc32

from stagewire.pipeline.message import NESTED_HEADER, Message, Packet
from stagewire.pipeline.run import current_run

HEARS_NOTICES = "!"  # It ends the chain of a caller that can be told what its callee waits for.
MAX_CHAIN = 400  # characters; the behaviors furthest back are forgotten first


def _mark(text: str) -> str:
    return f"~{crc32(text.encode(errors='replace')):08x}"


def name_the_waiters(message: Message[Any]) -> "Waits | None":
    """Note in `message` that this code's handler, if it is one, will wait until it is handled."""
    if (run := current_run.get()) is None or run.message is None:
        return None
    waits: Waits = run.waits
    chain = run.message.headers.get(NESTED_HEADER, "") + waits.link + HEARS_NOTICES
    message.headers[NESTED_HEADER] = chain[-MAX_CHAIN:]
    return waits


def waiting_on(message: Message[Any]) -> AbstractContextManager[None]:
    """The same, for as long as the handler does wait."""
    waits = name_the_waiters(message)
    return nullcontext() if waits is None else waits.on_kinds([message.kind])


def is_nested(packet: Packet) -> bool:
    """Whether a handler waits for it. The header may lie inside the bytes."""
    return NESTED_HEADER in packet.headers or NESTED_HEADER.encode() in packet.data


class Waits:
    """What one behavior's handlers are waiting for. `others` has all of the node's, by mark."""

    def __init__(self, node_id: str, kind: str, others: dict[str, "Waits"]) -> None:
        self.kinds: Counter[str] = Counter()
        self.queued: dict[Any, Message[Any]] = {}  # by job, messages that another handler awaits
        self.link = _mark(kind) + _mark(f"{node_id} {kind}")
        self._own = _mark(f"{node_id} {kind}")
        self._others = others
        others[_mark(kind)] = self

    def on_kinds(self, kinds: Iterable[str]) -> AbstractContextManager[None]:
        return self.on(map(_mark, kinds))

    @contextmanager
    def on(self, marks: Iterable[str]) -> Iterator[None]:
        """Wait for messages of the kinds with these marks."""
        added = Counter(marks)
        self.kinds += added
        try:
            yield
        finally:
            self.kinds -= added

    def reach(self) -> set[str]:
        """The marks of all kinds that it waits for, as far as this node can tell."""
        found, fresh = set[str](), set(self.kinds)
        while fresh:
            found |= fresh
            nearer = [self._others[mark] for mark in fresh if mark in self._others]
            fresh = {mark for waits in nearer for mark in waits.kinds} - found
        return found

    def depend_on(self, chain: str) -> bool:
        """Whether the handlers here may never end before the message with this chain has."""
        if not (chain and self.kinds):
            return False
        return self._own in chain or any(mark in chain for mark in self.reach())

    def may_depend_on(self, packet: Packet) -> bool:
        """The same question before decoding, when the header may lie inside the bytes."""
        if self.depend_on(packet.headers.get(NESTED_HEADER, "")):
            return True
        at = packet.data.rfind(NESTED_HEADER.encode())
        return at >= 0 and self.depend_on(packet.data[at : at + 2 * MAX_CHAIN].decode("latin-1"))

    def unblock(self) -> list[Message[Any]]:
        """Let those go ahead that have come to close a ring. Returns those that still wait."""
        waiting = []
        for job, message in list(self.queued.items()):
            if job.waits_for_turn and self.depend_on(message.headers[NESTED_HEADER]):
                job.go_ahead()
            elif job.waits_for_turn:
                waiting.append(message)
        return waiting
