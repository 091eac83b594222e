"""Telling others of a dead letter, once it is safe in the ledger."""

import logging
from typing import TYPE_CHECKING, Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorQueue, ErrorRetry
from stagewire.behaviors.wires.plain import Plain
from stagewire.pipeline.results import Fail
from stagewire.runtime.binding import Binding
from stagewire.runtime.ledger.records import Work

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")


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


def notice_behavior(behavior: Behavior[Any], queue: ErrorQueue) -> Behavior[Notice] | None:
    if queue.transport is None:
        return None
    kind = f"{behavior.kind}:dead"
    return Behavior(kind, Notice, wire=Plain(), emit=[queue.transport], on_error=ErrorRetry())


class DeadLetters:
    def __init__(self, node: "Node") -> None:
        self._node = node

    async def announce(self, binding: Binding, queue: ErrorQueue, work: Work, fail: Fail) -> None:
        what = (work.kind, work.id, work.attempts, work.stage, work.error)
        log.warning(
            "%s %r is a dead letter after %d attempts, at %s: %s", *what, exc_info=fail.users_error
        )
        if queue.transport is not None:
            packet = work.packet
            fits = len(packet.data) * 3 // 2 < self._node.settings.limits.message_size
            notice = Notice(
                *(work.kind, work.id, work.direction, work.stage, work.reason, work.error),
                *(work.attempts, work.at_ns, packet.address, packet.headers),
                packet.data if fits else None,
            )
            await self._node.emitters[f"{work.kind}:dead"].emit(notice)
        for hook in binding.dead_letter_hooks:
            try:
                await hook(work)
            except Exception:
                log.exception("a dead-letter hook of %s failed", work.kind)
