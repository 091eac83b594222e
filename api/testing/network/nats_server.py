"""The server's side of core NATS, in memory."""

import asyncio
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.base import NO_RESPONDERS, STATUS_HEADER
from stagewire.testing.network.faults import Courier
from stagewire.testing.network.links import Cable


class Client(Protocol):
    cable: Cable

    def hear(self, sid: str, packet: Packet) -> None: ...


class Subscriber(NamedTuple):
    client: Client
    sid: str
    subject: str
    queue: str

    def hear(self, packet: Packet) -> None:
        self.client.hear(self.sid, packet)


class Service(Protocol):
    def take(self, packet: Packet, sender: Client | None) -> bool:
        """Whether the packet was for it."""


class NATSServer:
    def __init__(self, courier: Courier) -> None:
        self.courier = courier
        self.services: list[Service] = []
        self._subscribers: list[Subscriber] = []

    def subscribe(self, subscriber: Subscriber) -> None:
        self._subscribers.append(subscriber)

    def unsubscribe(self, client: Client, sid: str | None = None) -> None:
        """With no `sid`, from all."""
        self._subscribers = [
            each
            for each in self._subscribers
            if each.client is not client or sid not in (None, each.sid)
        ]

    def publish(self, packet: Packet, sender: Client | None = None) -> None:
        courier, hearers = self.courier, self.hearers(packet.address)
        for hearer in hearers:
            for _ in range(0 if courier.loses() else 1 + courier.copies()):
                courier.carry(hearer.client, partial(hearer.hear, packet))
        taken = any(service.take(packet, sender) for service in self.services)
        if not (hearers or taken):
            self.answer(packet, headers={STATUS_HEADER: NO_RESPONDERS})

    def answer(
        self, request: Packet, data: bytes = b"", headers: dict[str, str] | None = None
    ) -> None:
        """What the server says itself meets no faults."""
        answer = Packet(data, request.reply_to, headers or {})
        for each in self._matching(request.reply_to) if request.reply_to else ():
            asyncio.get_running_loop().call_soon(each.hear, answer)

    def hearers(self, subject: str) -> list[Subscriber]:
        """Who gets the next message on a subject. The members of a queue take turns."""
        found: dict[object, Subscriber] = {}
        for each in self._matching(subject):
            if each.client.cable.up:
                found.setdefault(each.queue or each, each)
        for each in found.values():
            if each.queue:
                self._subscribers.remove(each)
                self._subscribers.append(each)
        return list(found.values())

    def _matching(self, subject: str) -> list[Subscriber]:
        return [each for each in self._subscribers if matches(each.subject, subject)]


def matches(pattern: str, subject: str) -> bool:
    return _matcher(pattern)(subject) is not None


@lru_cache(4096)
def _matcher(pattern: str) -> Callable[[str], object]:
    if "*" not in pattern and ">" not in pattern:
        return {pattern: True}.get
    tokens = ({"*": "[^.]+", ">": ".+"}.get(each) or re.escape(each) for each in pattern.split("."))
    return re.compile(r"\.".join(tokens)).fullmatch
