"""Answering requests that came through a stream, which forgets where their senders wait.

So every replica also hears the decide subject by core NATS. This tap only notes reply subjects,
under a fingerprint of the request, for whichever replica the stream gives the request to.
"""

import re
import secrets
from collections.abc import Mapping
from hashlib import sha256

from stagewire import Context, Continue, Message, Packet, Route, Service, StageResult
from stagewire.behaviors import NATS
from stagewire.protocols.beamline import subjects
from stagewire.protocols.beamline.notes import Notes
from stagewire.protocols.beamline.wire import (
    ANY_SUBJECT,
    ID_HEADER,
    MSG_ID,
    behavior,
    encode,
    lowered,
    stored_at,
)

# The stream drops a repeated Nats-Msg-Id for this long, which is the least that NATS allows.
DUPLICATE_WINDOW_NS = 100_000_000

_REPEAT_SECONDS = 2.0  # that window, with room for a server or a replica that lags
_COPY = "beamline-repeat:"
_MAX_WAITING = 1_000
_YOUNG_NS = 1_000_000_000
_TAP_WAITS = (0.001, 0.004, 0.015, 0.03)
_TELLING = ("tenant_id", "trace_id", "version", "traceparent", "reply_to", MSG_ID)
_MAY_BE_NAMED = re.compile(
    rf"(?:_INBOX(?=\.)|{re.escape(subjects.DECIDE_REPLY)})(?:\.[^\s.*>]{{1,100}}){{0,8}}"
)
_REPLY = behavior("reply", ANY_SUBJECT)


def every_replica(subject: str) -> NATS:
    """A route that no worker shares, not even under `stagewire run --workers`."""
    return NATS(subject, queue=f"replica-{secrets.token_hex(8)}")


class Replies(Service):
    def __init__(self, lifetime: float) -> None:
        self.behaviors = (behavior("tap", every_replica(subjects.DECIDE), self.tap), _REPLY)
        self._waiting: Notes[list[str]] = Notes(lifetime)
        self._ids: Notes[object] = Notes(_REPEAT_SECONDS)

    async def tap(self, message: Message[bytes], context: Context) -> StageResult:
        now, headers = context.clock.monotonic(), message.headers
        fingerprint = _fingerprint(message.body, headers)
        message_id, mark = headers.get(MSG_ID), object()
        if message_id and self._ids.add(message_id, mark, now) is not mark:
            if not message_id.startswith(_COPY):
                self._waiting.add(fingerprint, [], now)  # The copy's answer is its answer.
                await self._send_copy(message, fingerprint, context)
        elif len(waiting := self._waiting.add(fingerprint, [], now)) < _MAX_WAITING:
            waiting.append(message.reply_to)
        return Continue(message)

    async def _send_copy(
        self, repeat: Message[bytes], fingerprint: bytes, context: Context
    ) -> None:
        """The stream may have dropped it. All replicas make the same copy, and it keeps one."""
        copy_id = _COPY + sha256(fingerprint + repeat.reply_to.encode()).hexdigest()
        headers = {k: v for k, v in repeat.headers.items() if k != MSG_ID} | {ID_HEADER: copy_id}
        if context.transport is not None:
            packet = Packet(repeat.body, subjects.DECIDE, headers, repeat.reply_to)
            await context.transport.send(Route("nats"), packet, context)

    async def answer(self, request: Packet, body: object, headers: Mapping[str, str]) -> None:
        """Send `body` to all who wait for the answer to `request`."""
        asked = lowered(request.headers)
        waiting = await self._take(_fingerprint(request.data, asked), request)
        named = found[0] if (found := _MAY_BE_NAMED.fullmatch(asked.get("reply_to", ""))) else ""
        # A reply must not become a command to JetStream, or pass for a job or its result.
        targets = [s if s and not s.startswith(("$", "caf.")) else named for s in waiting]
        if named and waiting and named not in targets:
            targets.append(named)
        for subject in targets:
            await self.app.emit(
                _REPLY, body, subject=subject or subjects.DECIDE_REPLY, headers=headers
            )

    async def _take(self, fingerprint: bytes, request: Packet) -> list[str]:
        """A reply subject for each time the request was heard, empty where it had none."""
        clock, held = self.app.settings.clock, self._waiting.held
        if fingerprint not in held:
            for wait in _TAP_WAITS if clock.now_ns() - stored_at(request) < _YOUNG_NS else ():
                await clock.sleep(wait)
                if fingerprint in held:
                    break
        return held.pop(fingerprint, (0, [""]))[1]


def _fingerprint(data: bytes, headers: Mapping[str, str]) -> bytes:
    """It leaves out headers that change no answer, which a dead letter may have lost."""
    told = encode([headers.get(name) for name in _TELLING])
    return sha256(told + data).digest()
