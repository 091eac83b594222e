"""Telling others of a dead letter, once it is safe."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorQueue, ErrorRetry, last_resort
from stagewire.behaviors.wires.plain import Plain
from stagewire.pipeline.engine import tell
from stagewire.pipeline.errors import contained
from stagewire.pipeline.message import Packet
from stagewire.pipeline.results import Fail
from stagewire.pipeline.secrecy import LOCKED_HEADER
from stagewire.pipeline.wire import Wire
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.failures import emitted_by
from stagewire.runtime.core.records import Work
from stagewire.runtime.delivery.job import Progress

log = logging.getLogger("stagewire")

_MOST_GROUPS = 10_000
_FROM_THE_LETTER = ("kind", "id", "direction", "stage", "reason", "error", "attempts", "at_ns")


class Notice(msgspec.Struct, omit_defaults=True):
    """What `ErrorQueue(subject)` publishes. `data` is left out if it would not fit."""

    kind: str
    id: str
    direction: str
    stage: str
    reason: str
    error: str
    attempts: int
    at_ns: int
    address: str
    headers: dict[str, str]
    data: bytes | None = None


def notice_behavior(behavior: Behavior[Any]) -> Behavior[Notice] | None:
    queue = last_resort(behavior.strategy(emitting=False))
    if not isinstance(queue, ErrorQueue) or queue.transport is None:
        return None
    kind = f"{behavior.kind}:dead"
    return Behavior(kind, Notice, wire=Plain(), emit=[queue.transport], on_error=ErrorRetry())


class Notices:
    def __init__(self, message_size: int, lock: Callable[[Packet, Wire], Packet]) -> None:
        self._lock = lock
        self.publishers: dict[str, Callable[[Notice], Awaitable[object]]] = {}  # by kind
        self._message_size = message_size
        self._groups: set[str] = set()  # whose traceback the log has

    def letter(self, binding: Binding, work: Work) -> Work:
        """The work as a dead letter, which has left the outbox and whose tokens are locked."""
        try:
            packet = self._lock(work.packet, binding.behavior.wire)
        except BaseException as error:
            log.error("%s: its wire format cannot redact", work.kind, exc_info=contained(error))
            packet = Packet(work.packet.data, work.packet.address)
        queue = last_resort(binding.behavior.strategy(emitting=work.direction == "emit"))
        key = work.key if getattr(queue, "holds_key", True) else ""
        letter = msgspec.structs.replace(work, dead=True, packet=packet, line="", key=key or "")
        Progress.of(work).replace(other_tries=0).write_to(letter)
        return letter

    async def announce(self, binding: Binding, work: Work, fail: Fail) -> None:
        is_first = work.group not in self._groups
        if len(self._groups) < _MOST_GROUPS:
            self._groups.add(work.group)
        log.warning(
            "%s %r is a dead letter after attempt %d, in group %s, at %s: %s%s",
            *(work.kind, work.id, work.attempts, work.group),
            *(work.stage, work.error, emitted_by(work)),
            exc_info=fail.users_error if is_first else None,
        )
        if (publish := self.publishers.get(work.kind)) is not None:
            packet = work.packet
            fits = len(packet.data) * 3 // 2 < self._message_size
            notice = Notice(
                **{name: getattr(work, name) for name in _FROM_THE_LETTER},
                address=packet.address,
                headers={k: v for k, v in packet.headers.items() if k != LOCKED_HEADER},
                data=packet.data if fits else None,
            )
            await publish(notice)
        for hook in binding.dead_letter_hooks:
            await tell(hook, work, f"a dead-letter hook of {work.kind}")
