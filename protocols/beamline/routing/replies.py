"""Answering requests that came through a stream, which forgets where their senders wait.

So every replica also hears the decide subject by core NATS. This tap only notes reply subjects,
under a fingerprint of the request, for whichever replica the stream gives the request to.
"""

import re
import secrets
from collections.abc import Mapping
from hashlib import sha256

from stagewire import (
    Context,
    Continue,
    Message,
    Packet,
    Route,
    Service,
    StageResult,
    StagewireError,
)
from stagewire.behaviors import NATS
from stagewire.protocols.beamline.routing.expiring_map import Notes
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import (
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
_NATS = Route("nats")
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
            await context.transport.send(_NATS, packet, context)

    async def answer(
        self, request: Packet, body: object, headers: dict[str, str], context: Context | None = None
    ) -> None:
        """Send `body` to all who wait for the answer to `request`.

        With the request's `context` it goes straight out, as an emit costs a tenth of a decision.
        """
        asked = lowered(request.headers)
        fingerprint = _fingerprint(request.data, asked)
        if fingerprint not in self._waiting.held:
            await self._wait_for_tap(fingerprint, request)
        # A reply subject for each time the request was heard, empty where it had none.
        waiting = self._waiting.held.pop(fingerprint, (0, [""]))[1]
        named = asked.get("reply_to", "")
        named = named if named and _MAY_BE_NAMED.fullmatch(named) else ""
        # A reply must not become a command to JetStream, or pass for a job or its result.
        targets = [s if s and not s.startswith(("$", "caf.")) else named for s in waiting]
        if named and waiting and named not in targets:
            targets.append(named)
        for subject in targets:
            reply = Packet(encode(body), subject or subjects.DECIDE_REPLY, headers)
            if context and context.transport:
                try:
                    await context.transport.send(_NATS, reply, context)
                    continue
                except StagewireError:
                    pass  # The emit will count and log it.
            await self.app.emit(_REPLY, reply.data, subject=reply.address, headers=headers)

    async def _wait_for_tap(self, fingerprint: bytes, request: Packet) -> None:
        clock = self.app.settings.clock
        for wait in _TAP_WAITS if clock.now_ns() - stored_at(request) < _YOUNG_NS else ():
            await clock.sleep(wait)
            if fingerprint in self._waiting.held:
                break


def _fingerprint(data: bytes, headers: Mapping[str, str]) -> bytes:
    """It leaves out headers that change no answer, which a dead letter may have lost."""
    told = encode([*map(headers.get, _TELLING)])
    return sha256(told + data).digest()
