"""Request and reply.

A reply is a message like any other, of the kind `KIND:reply`, or `KIND:refused` when the
request was dropped or failed. It passes a receive pipeline before it counts.
"""

import asyncio
import secrets
from collections import deque
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import msgspec

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorLog
from stagewire.pipeline.errors import CallError, ConfigError, InvalidMessage, NoResponders, describe
from stagewire.pipeline.message import (
    ERROR_HEADER,
    REPLY_HEADER,
    Message,
    Packet,
    Route,
)
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Role, StageLike
from stagewire.runtime.lane import waiting_on
from stagewire.runtime.transports.base import NO_RESPONDERS, STATUS_HEADER, Delivery, Verdict
from stagewire.stages.skip import NoDedupeStage, NoSignStage, NoVerifyStage
from stagewire.stages.transport import MeshOnlyStage, ViaStage

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

_BY_ROUTE = "route"  # in the place of an inbox, where the reply has a route of its own
_NOT_FOR_US = ("duplicate_id", "wrong_recipient", "unknown_kind")  # Another may still answer.
_MAX_UNREAD = 16


class Refusal(msgspec.Struct):
    stage: str
    reason: str


def reply_behaviors(request: Behavior[Any]) -> list[Behavior[Any]]:
    """The behaviors of the reply to `request`, and of its refusal."""
    via = request.transport
    if request.reply is False or (via is None and not request.local):
        return []
    emit: list[StageLike] = [] if assemble.find(request.emit, Role.SIGN) else [NoSignStage()]
    verified = assemble.find(request.receive, Role.VERIFY) is not None and not emit
    receive: list[StageLike] = [NoDedupeStage()] if verified else [NoVerifyStage(), NoDedupeStage()]
    if via is not None:
        emit.append(via if isinstance(via, MeshOnlyStage) else ViaStage(_carrier(via.route), ""))

    def derived(suffix: str, payload_type: Any) -> Behavior[Any]:
        return Behavior(
            f"{request.kind}:{suffix}",
            payload_type,
            emit=emit,
            receive=receive,
            wire=request.wire,
            on_error=ErrorLog(),
            reply=False,
            concurrency=1024,
            local=request.local,
        )

    reply = request.reply
    return [
        reply if isinstance(reply, Behavior) else derived("reply", reply),
        derived("refused", Refusal),
    ]


def _carrier(route: Route) -> str:
    return "nats" if route.transport == "jetstream" else route.transport


class _Reply(Delivery):
    __slots__ = ("in_reply_to",)

    def __init__(self, packet: Packet, in_reply_to: str) -> None:
        self.packet = packet
        self.in_reply_to = in_reply_to


class _Call:
    __slots__ = ("answer", "dropped", "id", "kinds", "peer", "unread", "woken")

    def __init__(self, kinds: tuple[str, str], peer: str) -> None:
        self.id = self.dropped = ""
        self.kinds = kinds
        self.peer = peer
        self.answer: Message[Any] | None = None
        self.unread: deque[Packet] = deque(maxlen=_MAX_UNREAD)
        self.woken: asyncio.Future[None] | None = None

    def wake(self) -> None:
        if self.woken is not None and not self.woken.done():
            self.woken.set_result(None)

    def accept(self, message: Message[Any]) -> bool:
        from_peer = not self.peer or not message.from_id or message.from_id == self.peer
        if self.answer is not None or message.kind not in self.kinds or not from_peer:
            return False
        self.answer = message
        self.wake()
        return True


class Calls:
    def __init__(self, node: "Node") -> None:
        self._node = node
        self._by_id: dict[str, _Call] = {}
        self._by_inbox: dict[str, _Call] = {}
        self._inboxes: dict[str, str] = {}  # by transport, the start of our reply addresses
        self._opening = asyncio.Lock()
        self._numbers = count(1)
        self._aborted = False
        self._kinds: dict[str, tuple[str, str] | None] = {}

    async def call(
        self, behavior: Behavior[Any], payload: Any, timeout: float, **addressing: Any
    ) -> Message[Any]:
        node, via = self._node, behavior.transport
        if (kinds := self._kinds_of(behavior)) is None:
            raise ConfigError(f"{behavior.kind} cannot be called: it has no transport or no reply")
        emitter = node.emitters[behavior.kind]
        inbox = ""
        if isinstance(behavior.reply, Behavior):
            await node.listen_for_replies(behavior.reply.kind)
        elif via is not None and not isinstance(via, MeshOnlyStage):
            carrier = _carrier(via.route)
            if carrier == "mqtt" and not behavior.wire.names_kind:
                raise ConfigError(f"{behavior.kind}: MQTT has no headers, so Plain() cannot call")
            inbox = (
                f"{self._inboxes.get(carrier) or await self._open(carrier)}{next(self._numbers)}"
            )
        message = emitter.message(payload, reply_to=inbox, **addressing)
        message.headers[REPLY_HEADER] = inbox or _BY_ROUTE
        call = _Call(kinds, message.to_id)
        self._by_inbox[inbox] = call
        try:
            with waiting_on(message):
                async with node.settings.clock.timeout(timeout):
                    sent = await emitter.send(message, keep=False, on_id=partial(self._file, call))
                    if not isinstance(sent, Continue) and call.answer is None:
                        raise _not_sent(behavior.kind, sent)
                    return await self._answer(call, behavior)
        except TimeoutError:
            hint = f"; a reply was dropped as {call.dropped}" if call.dropped else ""
            raise TimeoutError(f"no reply to {behavior.kind} in {timeout:g} s{hint}") from None
        finally:
            self._by_id.pop(call.id, None)
            self._by_inbox.pop(inbox, None)

    def awaits(self, message_id: str) -> bool:
        return message_id in self._by_id

    def abort(self) -> None:
        """End the calls that still wait, as the runtime stops."""
        self._aborted = True
        for call in self._by_id.values():
            call.wake()

    def resolve(self, message: Message[Any]) -> bool:
        """Give a reply that has passed its pipeline to the call that waits for it."""
        call = self._by_id.get(message.in_reply_to)
        return call is not None and call.accept(message)

    async def reply(self, behavior: Behavior[Any], request: Message[Any], answer: Any) -> None:
        if kinds := self._kinds_of(behavior):
            if not isinstance(behavior.reply, Behavior):
                sent = await self._send(kinds[0], behavior, request, answer)
                if isinstance(sent, Fail) and isinstance(sent.cause, InvalidMessage):
                    await self.refuse(
                        behavior, request, Drop(f"reply_{sent.reason}", stage="handler")
                    )
            elif answer is not None:
                emitter = self._node.emitters[kinds[0]]
                to = request.from_id
                await emitter.send(emitter.message(answer, to=to, in_reply_to=request.id))

    async def refuse(
        self, behavior: Behavior[Any], request: Message[Any], result: Drop | Fail
    ) -> None:
        """Spare a caller its timeout. It learns the stage and the reason, and no more."""
        waits = request.reply_to or REPLY_HEADER in request.headers
        if waits and result.reason not in _NOT_FOR_US and (kinds := self._kinds_of(behavior)):
            refusal = Refusal(result.stage, result.reason)
            await self._send(kinds[1], behavior, request, refusal, {ERROR_HEADER: result.reason})

    async def refuse_unreadable(self, behavior: Behavior[Any], packet: Packet, drop: Drop) -> None:
        if packet.reply_to:
            request = Message(payload=None, reply_to=packet.reply_to, headers=packet.headers)
            await self.refuse(behavior, request, drop)

    async def _send(
        self,
        kind: str,
        behavior: Behavior[Any],
        request: Message[Any],
        payload: Any,
        headers: dict[str, str] | None = None,
    ) -> StageResult | None:
        node, via = self._node, behavior.transport
        address, asked = request.reply_to, request.headers.get(REPLY_HEADER, "")
        if via is None or isinstance(via, MeshOnlyStage):
            if not asked or (via and node.keys.key_of(request.from_id) is None):
                return None
        elif not address:
            if not (asked and (await node.switchboard.get(_carrier(via.route))).is_inbox(asked)):
                return None
            address = asked
        emitter = node.emitters[kind]
        message = emitter.message(
            payload, request.from_id, address, headers, in_reply_to=request.id
        )
        return await emitter.send(message, keep=False)

    def _kinds_of(self, behavior: Behavior[Any]) -> tuple[str, str] | None:
        if behavior.kind not in self._kinds:
            kinds = [self._node.add_derived(reply) for reply in reply_behaviors(behavior)]
            self._kinds[behavior.kind] = (kinds[0], kinds[1]) if kinds else None
        return self._kinds[behavior.kind]

    def forget(self, kind: str) -> None:
        self._kinds.pop(kind, None)

    def _file(self, call: _Call, message_id: str) -> None:
        call.id = message_id
        self._by_id[message_id] = call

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
        receivers = {kind: self._node.receivers[kind] for kind in call.kinds}
        if request.wire.names_kind:
            receiver = self._node.intake.receiver_of(packet, request.wire, receivers)
        elif (error := packet.headers.get(ERROR_HEADER)) is not None:
            raise CallError(f"{request.kind} was refused: {error}")
        else:
            receiver = receivers[call.kinds[0]]
        if not isinstance(receiver, Drop):
            result = await receiver.run(_Reply(packet, call.id))
            call.dropped = call.dropped if isinstance(result, Continue) else result.reason

    async def _open(self, carrier: str) -> str:
        async with self._opening:
            if carrier not in self._inboxes:
                transport = await self._node.switchboard.get(carrier)
                if (route := transport.inbox(secrets.token_hex(11))) is None:
                    raise ConfigError(f"the {carrier} transport has no inbox for replies")
                await transport.subscribe(route, self._on_inbox)
                self._inboxes[carrier] = route.address[:-1]
        return self._inboxes[carrier]

    def _on_inbox(self, delivery: Delivery) -> None:
        if (call := self._by_inbox.get(delivery.packet.address)) is not None:
            call.unread.append(delivery.packet)
            call.wake()
        else:
            self._node.intake.drop(Drop("late_reply", "no call waits for it", stage="inbox"))
        delivery.settle(Verdict.ACK)


def _not_sent(kind: str, result: Drop | Fail) -> CallError:
    why = result.reason if isinstance(result, Drop) else describe(result.cause)
    error = CallError(f"{kind} was not sent: {why}")
    if isinstance(result, Fail) and isinstance(result.cause, Exception):
        error.__cause__ = result.cause
    return error
