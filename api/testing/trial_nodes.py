"""The nodes of a trial, and the packets that each line of traffic stands for."""

from collections.abc import Iterator, Mapping
from copy import copy, deepcopy
from hashlib import sha256
from itertools import accumulate
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.stage import StageLike
from stagewire.runtime.app import Runtime
from stagewire.runtime.keys.identity import Identity
from stagewire.testing.clock import EPOCH_NS
from stagewire.testing.traffic import Arrival, Send, Traffic

IDENTITIES = {
    name: Identity(name, sha256(name.encode()).digest())
    for name in ("alice", "bob", "mallory", "receiver")
}


def isolated_copy(behavior: Behavior[Any], app: Runtime | None, *, emitting: bool) -> Behavior[Any]:
    """The behavior with no handlers, and with stages that remember nothing of other trials."""
    double = copy(behavior)
    double.handlers, double.reply = {}, False
    if emitting:
        double.emit, double.receive = _fresh(behavior.emit, app), ()
    else:
        double.receive = _fresh(behavior.receive, app)
    return double


def _fresh(stages: tuple[StageLike, ...], app: Runtime | None) -> tuple[StageLike, ...]:
    copied: dict[int, Any] = {id(app): app}

    def fresh(stage: StageLike) -> StageLike:
        before = dict(copied)
        try:
            return deepcopy(stage, copied)
        except Exception:  # It holds a lock or a connection, so it is used as it is.
            copied.clear()
            copied.update(before)
            return stage

    return tuple(map(fresh, stages))


def addressing(behavior: Behavior[Any]) -> dict[str, str]:
    """The `to` and `subject` that an emit of this behavior needs."""
    via = behavior.transport
    to = IDENTITIES["receiver"].id if via and Ability.ONE_PEER in via.abilities else ""
    return {"to": to, "subject": via.example_subject() if via else ""}


def read(behavior: Behavior[Any], packet: Packet) -> Message[Any]:
    return behavior.wire.decode(packet, Schema(behavior.kind, behavior.types))


def arrivals_of(
    behavior: Behavior[Any], traffic: Traffic, emitted: Mapping[tuple[int, int], Packet]
) -> Iterator[Arrival]:
    """`emitted` holds what left the honest senders, by line and place in the burst."""
    sends = traffic.sends
    times = accumulate(send.pause for send in sends)
    for line, (send, at) in enumerate(zip(sends, times, strict=True)):
        for place in range(send.times):
            key = (send.about, 0) if send.how == "copied" else (line, place)
            try:
                if send.hostile:
                    packet = _counterfeit(behavior, send, key, emitted.get((send.about, 0)))
                else:
                    packet = emitted.get(key)
                # With no ID on the wire, a copy is a new message to any receiver.
                if packet is None or (send.how == "copied" and not read(behavior, packet).id):
                    continue
            except InvalidMessage:  # The laws of emitting say why.
                continue
            yield Arrival(line, send, at, packet, key, sends[key[0]].fails and key[1] == 0)


def _counterfeit(
    behavior: Behavior[Any], send: Send, key: tuple[int, int], real: Packet | None
) -> Packet | None:
    wire, mallory, where = behavior.wire, IDENTITIES["mallory"], addressing(behavior)
    if send.how != "tampered":
        author = mallory if send.how == "stranger" else IDENTITIES[send.sender]
        message = Message(
            kind=behavior.kind,
            version=behavior.version,
            payload=send.payload,
            from_id=author.id,
            from_name=author.name,
            to_id=where["to"],
            timestamp_ns=EPOCH_NS - 1 - (key[0] << 16) - key[1],
        )
    elif real is None:
        return None
    else:
        message = read(behavior, real).replace(payload=send.payload)
    context = Context(schema=Schema(behavior.kind, behavior.types))
    message = wire.identify(message, context)
    packet = wire.encode(message.replace(signature=mallory.sign(wire.signable(message))))
    route = behavior.transport.route.address if behavior.transport else ""
    return Packet(packet.data, where["subject"] or route, packet.headers)
