"""The side that asks: a request, and the wait for its reply."""

import asyncio
import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import CallError, ConfigError, NoResponders, describe
from stagewire.pipeline.message import (
    ERROR_HEADER,
    NESTED_HEADER,
    REPLY_HEADER,
    TAKEN_HEADER,
    Message,
    Packet,
)
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.runtime.calls.deadlock_notices import NOTICE, Rings
from stagewire.runtime.calls.replies import Replies, needs_inbox
from stagewire.runtime.core.deadlocks import Waits, waiting_on
from stagewire.runtime.core.outcomes import Outcomes
from stagewire.runtime.inbound.received import HandedIn
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.inbound.subscriptions import receiver_of
from stagewire.runtime.transports.base import NO_RESPONDERS, STATUS_HEADER, Delivery, Verdict

_BY_ROUTE = "route"  # in the place of an inbox, where the reply has a route of its own
_MAX_UNREAD = 16


class _Call:
    def __init__(self, kinds: tuple[str, str], peer: str) -> None:
        self.id = self.dropped = ""
        self.kinds = kinds
        self.peer = peer
        self.answer: Message[Any] | None = None
        self.unread: deque[Packet] = deque(maxlen=_MAX_UNREAD)
        self.woken: asyncio.Future[None] | None = None
        self.waits: Waits | None = None  # of the handler that made it
        self.heard = ExitStack()

    def wake(self) -> None:
        if self.woken is not None and not self.woken.done():
            self.woken.set_result(None)

    def accept(self, message: Message[Any]) -> bool:
        from_peer = not self.peer or not message.from_id or message.from_id == self.peer
        if self.answer is not None or message.kind not in self.kinds or not from_peer:
            return False
        if not (message.kind == self.kinds[1] and self.takes_notice(message.payload.reason)):
            self.answer = message
            self.wake()
        return True

    def takes_notice(self, reason: str) -> bool:
        word, *marks = reason.split(" ")
        if word == NOTICE and self.waits is not None:
            self.heard.close()
            self.heard.enter_context(self.waits.on(marks))
        return word == NOTICE


@dataclass
class Calls:
    receivers: Mapping[str, Receiver]
    replies: Replies
    rings: Rings
    outcomes: Outcomes
    clock: Clock
    listen_for: Callable[[str], Awaitable[None]]  # a reply that has a route of its own
    by_id: dict[str, _Call] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._by_inbox: dict[str, _Call] = {}
        self.inboxes: dict[str, str] = {}  # by transport, the start of our reply addresses
        self._opening = asyncio.Lock()
        self._numbers = count(1)
        self._aborted = False

    async def call(
        self, behavior: Behavior[Any], payload: Any, timeout: float, **addressing: Any
    ) -> Message[Any]:
        if (kinds := self.replies.kinds_of(behavior)) is None:
            raise ConfigError(f"{behavior.kind} cannot be called: it has no transport or no reply")
        emitter, inbox = self.replies.emitters[behavior.kind], await self._inbox_for(behavior)
        message = emitter.message(payload, reply_to=inbox, **addressing)
        message.headers[REPLY_HEADER] = inbox or _BY_ROUTE
        call = self._by_inbox[inbox] = _Call(kinds, message.to_id)
        try:
            with ExitStack() as during, call.heard:
                if (run := current_run.get()) is not None:
                    call.waits = run.waits
                    during.enter_context(waiting_on(message))
                    during.enter_context(self.rings.watching())
                    if self._would_wait_for_itself(behavior, message):
                        message.headers[TAKEN_HEADER] = emitter.template.node_name
                async with self.clock.timeout(timeout):
                    sent = await emitter.send(message, keep=False, on_id=partial(self._file, call))
                    if not isinstance(sent, Continue) and call.answer is None:
                        raise _not_sent(behavior.kind, sent)
                    if isinstance(sent, Continue) and TAKEN_HEADER in message.headers:
                        self._take_ahead_of_the_stream(behavior, sent.message)
                    return await self._answer(call, behavior)
        except TimeoutError:
            hint = f"; a reply was dropped as {call.dropped}" if call.dropped else ""
            raise TimeoutError(f"no reply to {behavior.kind} in {timeout:g} s{hint}") from None
        finally:
            self.by_id.pop(call.id, None)
            self._by_inbox.pop(inbox, None)

    def abort(self) -> None:
        """End the calls that still wait, as the runtime stops."""
        self._aborted = True
        for call in self.by_id.values():
            call.wake()

    def _would_wait_for_itself(self, behavior: Behavior[Any], message: Message[Any]) -> bool:
        """A stream would bring it only after a backlog that our waiting handlers hold up."""
        via, receiver = behavior.transport, self.receivers[behavior.kind]
        streamed = via and STREAM in self.replies.transports.abilities(via.route.transport)
        chain = message.headers.get(NESTED_HEADER, "")
        return bool(streamed) and receiver.binding.handles and receiver.waits.depend_on(chain)

    def _take_ahead_of_the_stream(self, behavior: Behavior[Any], sent: Message[Any]) -> None:
        via = behavior.transport
        address = sent.subject or (via.route.address if via else "")
        packet = Packet(sent.raw, address, behavior.wire.encode(sent).headers, sent.reply_to)
        self.receivers[behavior.kind].put_first(Delivery(packet))

    def _file(self, call: _Call, message_id: str) -> None:
        call.id = message_id
        self.by_id[message_id] = call

    async def _answer(self, call: _Call, request: Behavior[Any]) -> Message[Any]:
        while call.answer is None:
            if self._aborted:
                raise CallError(f"the runtime stopped before {request.kind} was answered")
            if call.unread:
                await self._read(call, call.unread.popleft(), request)
            else:
                call.woken = asyncio.get_running_loop().create_future()
                await call.woken
        if call.answer.kind == call.kinds[1]:
            refusal = call.answer.payload
            raise CallError(f"{request.kind} was refused at {refusal.stage}: {refusal.reason}")
        return call.answer

    async def _read(self, call: _Call, packet: Packet, request: Behavior[Any]) -> None:
        if packet.headers.get(STATUS_HEADER) == NO_RESPONDERS and not packet.data:
            raise NoResponders(f"nothing listens for {request.kind}")
        receivers = {kind: self.receivers[kind] for kind in call.kinds}
        if request.wire.names_kind:
            receiver = receiver_of(packet, request.wire, receivers)
        elif (error := packet.headers.get(ERROR_HEADER)) is None:
            receiver = receivers[call.kinds[0]]
        elif call.takes_notice(error):
            return
        else:
            raise CallError(f"{request.kind} was refused: {error}")
        if isinstance(receiver, Drop):
            self.outcomes.stray(receiver)
            return
        reply = HandedIn(packet)
        reply.in_reply_to = call.id
        result = await receiver.hand_in(reply)
        call.dropped = call.dropped if isinstance(result, Continue) else result.reason

    async def _inbox_for(self, behavior: Behavior[Any]) -> str:
        via = behavior.transport
        if isinstance(behavior.reply, Behavior):
            await self.listen_for(behavior.reply.kind)
        if isinstance(behavior.reply, Behavior) or via is None or not needs_inbox(via):
            return ""
        transport = await self.replies.transports.get(carrier := via.replies_by)
        if not (behavior.wire.names_kind or Ability.HEADERS in transport.abilities):
            raise ConfigError(f"{behavior.kind}: {carrier} has no headers, so Plain() cannot call")
        if carrier not in self.inboxes:
            async with self._opening:
                if carrier not in self.inboxes:
                    if (route := transport.inbox(secrets.token_hex(11))) is None:
                        raise ConfigError(f"the {carrier} transport has no inbox for replies")
                    await transport.subscribe(route, self._on_inbox)
                    self.inboxes[carrier] = route.address[:-1]
        return f"{self.inboxes[carrier]}{next(self._numbers)}"

    def _on_inbox(self, delivery: Delivery) -> None:
        if (call := self._by_inbox.get(delivery.packet.address)) is not None:
            call.unread.append(delivery.packet)
            call.wake()
        else:
            self.outcomes.stray(Drop("late_reply", "no call waits for it", stage="inbox"))
        delivery.settle(Verdict.ACK)


@dataclass
class ReplyStage:
    """Gives a reply to the call that waits for it, and any other message to the handler."""

    calls: Calls
    is_last: bool  # No handler follows.

    on_retry = True

    @property
    def name(self) -> str:
        return "handler" if self.is_last else "<reply>"

    @property
    def in_turn(self) -> bool:
        return not self.is_last

    def process(self, message: Message[Any], context: Context) -> StageResult:
        call = self.calls.by_id.get(message.in_reply_to)
        if call is not None and call.accept(message):
            context._run.job.is_answer = True
        elif self.is_last:
            return Drop("unexpected_reply", "no call to its sender waits for it")
        return Continue(message)


def _not_sent(kind: str, result: Drop | Fail) -> CallError:
    why = result.reason if isinstance(result, Drop) else describe(result.cause)
    error = CallError(f"{kind} was not sent: {why}")
    if isinstance(result, Fail) and isinstance(result.cause, Exception):
        error.__cause__ = result.cause
    return error
