"""The side that answers a call.

A reply is a message like any other, of the kind `KIND:reply`, or `KIND:refused` when the
request was dropped or failed. It passes a receive pipeline before it counts.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorLog
from stagewire.behaviors.wires.plain import in_json, reply_wire
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import ERROR_HEADER, REPLY_HEADER, Message, Packet
from stagewire.pipeline.results import Drop, Fail, StageResult
from stagewire.pipeline.stage import Role, StageLike
from stagewire.pipeline.wire import Wire
from stagewire.runtime.keys.keyring import Keyring
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.skip import NoDedupeStage, NoSignStage, NoVerifyStage
from stagewire.stages.transport import ViaStage

_NOT_FOR_US = ("duplicate_id", "wrong_recipient", "unknown_kind")  # Another may still answer.


class Refusal(msgspec.Struct):
    stage: str
    reason: str


def needs_inbox(via: ViaStage | None) -> bool:
    """Else the reply goes the way that the request came."""
    return via is not None and Ability.ONE_PEER not in via.abilities


def reply_behaviors(request: Behavior[Any]) -> list[Behavior[Any]]:
    """The behaviors of the reply to `request`, and of its refusal."""
    via = request.transport
    if request.reply is False or (via is None and not request.local):
        return []
    emit: list[StageLike] = [] if assemble.find(request.emit, Role.SIGN) else [NoSignStage()]
    verified = assemble.find(request.receive, Role.VERIFY) is not None and not emit
    receive: list[StageLike] = [NoDedupeStage()] if verified else [NoVerifyStage(), NoDedupeStage()]
    if via is not None:
        emit.append(ViaStage(via.replies_by, "") if needs_inbox(via) else via)

    def derived(suffix: str, payload_type: Any, wire: Wire) -> Behavior[Any]:
        return Behavior(
            f"{request.kind}:{suffix}",
            payload_type,
            emit=emit,
            receive=receive,
            wire=wire,
            on_error=ErrorLog(),
            reply=False,
            concurrency=1024,
            local=request.local,
        )

    reply, wire = request.reply, request.wire
    return [
        reply if isinstance(reply, Behavior) else derived("reply", reply, reply_wire(wire, reply)),
        derived("refused", Refusal, in_json(wire)),
    ]


@dataclass
class Replies:
    emitters: Mapping[str, Emitter]
    transports: Transports
    keys: Keyring
    add: Callable[[Behavior[Any]], str]  # makes sure that a behavior is there, and gives its kind
    kinds: dict[str, tuple[str, str] | None] = field(default_factory=dict)

    def kinds_of(self, behavior: Behavior[Any]) -> tuple[str, str] | None:
        """Those of its reply and its refusal."""
        if behavior.kind not in self.kinds:
            kinds = [self.add(reply) for reply in reply_behaviors(behavior)]
            self.kinds[behavior.kind] = (kinds[0], kinds[1]) if kinds else None
        return self.kinds[behavior.kind]

    async def reply(self, behavior: Behavior[Any], request: Message[Any], answer: Any, /) -> None:
        if (kinds := self.kinds_of(behavior)) is None:
            return
        if not isinstance(behavior.reply, Behavior):
            sent = await self._send(kinds[0], behavior, request, answer)
            if isinstance(sent, Fail) and isinstance(sent.cause, InvalidMessage):
                await self.refuse(behavior, request, Drop(f"reply_{sent.reason}", stage="handler"))
        elif answer is not None:
            emitter = self.emitters[kinds[0]]
            await emitter.send(emitter.message(answer, to=request.from_id, in_reply_to=request.id))

    async def refuse(
        self, behavior: Behavior[Any], request: Message[Any] | Packet, result: Drop | Fail, /
    ) -> None:
        """Spare a caller its timeout. It learns the stage and the reason, and no more."""
        if isinstance(request, Packet):
            request = Message(payload=None, reply_to=request.reply_to, headers=request.headers)
        waits = request.reply_to or REPLY_HEADER in request.headers
        if waits and result.reason not in _NOT_FOR_US and (kinds := self.kinds_of(behavior)):
            refusal = Refusal(result.stage, result.reason)
            await self._send(kinds[1], behavior, request, refusal, {ERROR_HEADER: result.reason})

    async def _send(
        self,
        kind: str,
        behavior: Behavior[Any],
        request: Message[Any],
        payload: Any,
        headers: dict[str, str] | None = None,
    ) -> StageResult | None:
        via = behavior.transport
        address, asked = request.reply_to, request.headers.get(REPLY_HEADER, "")
        if via is None or not needs_inbox(via):
            if not asked or (via and self.keys.key_of(request.from_id) is None):
                return None
        elif not address:
            if not (asked and (await self.transports.get(via.replies_by)).is_inbox(asked)):
                return None
            address = asked
        emitter = self.emitters[kind]
        message = emitter.message(
            payload, request.from_id, address, headers, in_reply_to=request.id
        )
        return await emitter.send(message, keep=False)
