"""The nodes of a trial, and the packets that each line of traffic stands for."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from hashlib import sha256
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.schema import Schema
from stagewire.runtime.keys.identity import Identity
from stagewire.testing.network.clock import EPOCH_NS
from stagewire.testing.payloads.generator import lenient
from stagewire.testing.trial.traffic import Arrival, Key, Send, Traffic

IDENTITIES = {
    name: Identity(name, sha256(name.encode()).digest())
    for name in ("alice", "bob", "mallory", "receiver")
}


def addressing(behavior: Behavior[Any]) -> dict[str, str]:
    """The `to` and `subject` that an emit of this behavior needs."""
    via = behavior.transport
    to = IDENTITIES["receiver"].id if via and Ability.ONE_PEER in via.abilities else ""
    return {"to": to, "subject": via.example_subject() if via else ""}


def read(behavior: Behavior[Any], packet: Packet) -> Message[Any]:
    return behavior.wire.decode(packet, _schema(behavior, *map(id, behavior.types.values())))


@lru_cache(16)
def _schema(behavior: Behavior[Any], *types: int) -> Schema:
    """A new one would have to build its decoders for each message. A type may not be hashable."""
    return Schema(behavior.kind, behavior.types)


def arrivals_of(
    behavior: Behavior[Any], traffic: Traffic, emitted: Mapping[Key, Packet]
) -> Iterator[Arrival]:
    """`emitted` holds what left the honest senders, by line and place in the burst."""
    sends = traffic.sends
    for line, place, send, at in traffic._timed():
        key = (send.about, 0) if send.how == "copied" else (line, place)
        try:
            if send.how == "altered":
                packet = _altered(behavior, emitted.get((send.about, 0)), place)
            elif send.hostile:
                packet = _counterfeit(behavior, send, key, emitted.get((send.about, 0)))
            else:
                packet = emitted.get(key)
            # With no ID on the wire, a copy is a new message to any receiver.
            if packet is None or (send.how == "copied" and not read(behavior, packet).id):
                continue
        except InvalidMessage:  # The laws of emitting say why.
            continue
        fails = sends[key[0]].fails and (key[1] == 0 or send.apart > 0)
        yield Arrival(line, send, at, packet, key, fails)


def _altered(behavior: Behavior[Any], real: Packet | None, way: int) -> Packet | None:
    """A real message with one of the parts changed that only its seal covers."""
    if real is None or (message := read(behavior, real)).seal is None:
        return None
    via, older = behavior.transport, min(behavior.types)
    if way % 4 == 3 and via and via.syntax and (elsewhere := via.example_subject()):
        return None if elsewhere == real.address else Packet(real.data, elsewhere, real.headers)
    if way % 4 == 2 and older != message.version:
        message = message.replace(version=older)
    elif way % 4 == 1:
        message = message.replace(in_reply_to="another")
    else:
        message = message.replace(headers=message.headers | {"Forged": "yes"})
    return Packet(behavior.wire.encode(message).data, real.address, real.headers)


def _counterfeit(
    behavior: Behavior[Any], send: Send, key: Key, real: Packet | None
) -> Packet | None:
    wire, mallory, where = lenient(behavior.wire), IDENTITIES["mallory"], addressing(behavior)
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
    context = Context(schema=_schema(behavior, *map(id, behavior.types.values())))
    message = wire.identify(message, context)
    packet = wire.encode(message.replace(signature=mallory.sign(wire.signable(message))))
    route = behavior.transport.route.address if behavior.transport else ""
    return Packet(packet.data, where["subject"] or route, packet.headers)
