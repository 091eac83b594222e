"""Answering requests that came through a stream, which forgets where their senders wait.

So every replica also hears the decide subject by core NATS. This subscription, the tap, notes
reply subjects under a fingerprint of the request. The tap usually hears a request before the stream
delivers it. If the answer is ready first, it is kept, and the tap sends it.
"""

import re
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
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
from stagewire.extend import overhear
from stagewire.protocols.beamline.routing.expiring_map import ExpiringMap
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.framing import ID_HEADER, MSG_ID, behavior, encode

# The stream drops a repeated Nats-Msg-Id for this long, which is the least that NATS allows.
DUPLICATE_WINDOW_NS = 100_000_000
_REPEAT_SECONDS = 2.0  # that window, with room for a server or a replica that lags
_COPY = "beamline-repeat:"
_MAX_WAITING = 1_000  # senders of one request
_YOUNG_NS = 1_000_000_000
_TAP_WAITS = (0.001, 0.004, 0.015, 0.03)
_TAP_LAG = 10.0  # the seconds by which the tap and the stream may be apart
_FINGERPRINTED = ("tenant_id", "trace_id", "version", "traceparent", "reply_to", MSG_ID)
_MAY_BE_NAMED = re.compile(
    rf"(?:_INBOX(?=\.)|{re.escape(subjects.DECIDE_REPLY)})(?:\.[^\s.*>]{{1,100}}){{0,8}}"
)
_NATS = Route("nats")
_REPLY = behavior("reply", framing.ANY_SUBJECT)


def every_replica(subject: str) -> NATS:
    """A route that no worker shares, not even under `stagewire run --workers`."""
    return NATS(subject, queue=f"replica-{secrets.token_hex(8)}")


class Replies(Service):
    """`patience` gives the seconds for which a sender may have to wait for its answer."""

    def __init__(self, patience: Callable[[], float]) -> None:
        self.behaviors = (behavior("tap", every_replica(subjects.DECIDE), self.tap), _REPLY)
        self._patience = patience
        self._ids = ExpiringMap[object]()
        # By fingerprint: a reply subject for each time the request was heard, or "" for none.
        self._waiting = ExpiringMap[list[str]]()
        self._early_answers = ExpiringMap[Packet](10_000)
        # The senders that have their answer, though the stream has yet to deliver their request.
        self._served = ExpiringMap[list[str]]()

    def init(self) -> None:
        overhear(self.app, self.behaviors[0], self.note)

    def note(self, request: Packet) -> bool:
        """Note who waits for a request. False leaves it to `tap`, as something must be sent."""
        now, headers = self.app.settings.clock.monotonic(), framing.lowered(request.headers)
        message_id, first = headers.get(MSG_ID), object()
        if message_id and self._ids.add(message_id, first, now, _REPEAT_SECONDS) is not first:
            return message_id.startswith(_COPY)
        fingerprint = _fingerprint(request.data, headers)
        if self._early_answers.get(fingerprint, now):
            return False
        waiting = self._waiting.add(fingerprint, [], now, self._patience())
        waiting += [request.reply_to] if len(waiting) < _MAX_WAITING else []
        return True

    async def tap(self, message: Message[bytes], context: Context) -> StageResult:
        """Send the answer that came before its request was heard, or else a copy of a repeat."""
        now, sender = context.clock.monotonic(), message.reply_to
        fingerprint = _fingerprint(message.body, message.headers)
        if answer := self._early_answers.pop(fingerprint, now):
            self._served.add(fingerprint, [], now, _TAP_LAG).append(sender)  # It may be a repeat.
            if _takes_replies(sender) and sender != answer.address:
                await self._send(Packet(answer.data, sender, answer.headers), context)
        elif context.transport is not None:
            # The stream may have dropped the repeat. If it has not, only the copy is answered.
            self._waiting.add(fingerprint, [], now, self._patience())
            await context.transport.send(_NATS, _copy_of(message, fingerprint), context)
        return Continue(message)

    async def answer(
        self, request: Packet, body: object, headers: dict[str, str], context: Context | None = None
    ) -> None:
        """Send `body` to all who wait for the answer to `request`."""
        clock, asked, data = self.app.settings.clock, framing.lowered(request.headers), encode(body)
        fingerprint = _fingerprint(request.data, asked)
        waiting = self._waiting.pop(fingerprint, clock.monotonic())
        if waiting is None and clock.now_ns() - framing.stored_at(request) < _YOUNG_NS:
            waiting = await self._wait_for_tap(fingerprint)

        named, now = asked.get("reply_to", ""), clock.monotonic()
        named = named if named and _MAY_BE_NAMED.fullmatch(named) else ""
        fallback = named or subjects.DECIDE_REPLY
        if waiting is None:
            if served := self._served.get(fingerprint, now):
                served.pop()
                return
            self._early_answers.add(fingerprint, Packet(data, fallback, headers), now, _TAP_LAG)
            waiting = [""]
        elif len(waiting) > 1:
            self._served.add(fingerprint, [], now, _TAP_LAG).extend(waiting[1:])

        targets = [sender if _takes_replies(sender) else fallback for sender in waiting]
        if named and waiting and named not in targets:
            targets.append(named)
        for subject in targets:
            await self._send(Packet(data, subject, headers), context)

    async def _wait_for_tap(self, fingerprint: bytes) -> list[str] | None:
        """A short wait spares the fallback subject an answer that is not meant for it."""
        clock = self.app.settings.clock
        for wait in _TAP_WAITS:
            await clock.sleep(wait)
            if (waiting := self._waiting.pop(fingerprint, clock.monotonic())) is not None:
                return waiting
        return None

    async def _send(self, reply: Packet, context: Context | None) -> None:
        """With a context it goes straight out, as an emit costs a tenth of a decision."""
        if context and context.transport:
            with suppress(StagewireError):  # The emit below counts and logs the failure.
                return await context.transport.send(_NATS, reply, context)
        await self.app.emit(_REPLY, reply.data, subject=reply.address, headers=reply.headers)


def _copy_of(repeat: Message[bytes], fingerprint: bytes) -> Packet:
    """All replicas make the same copy, so the stream keeps it once."""
    copy_id = _COPY + sha256(fingerprint + repeat.reply_to.encode()).hexdigest()
    headers = {k: v for k, v in repeat.headers.items() if k != MSG_ID} | {ID_HEADER: copy_id}
    return Packet(repeat.body, subjects.DECIDE, headers, repeat.reply_to)


def _takes_replies(subject: str) -> bool:
    """A reply must not become a command to JetStream, or pass for a job or its result."""
    return bool(subject) and not subject.startswith(("$", "caf."))


def _fingerprint(data: bytes, headers: Mapping[str, str]) -> bytes:
    """It leaves out headers that change no answer, which a dead letter may have lost."""
    return sha256(encode([*map(headers.get, _FINGERPRINTED)]) + data).digest()
