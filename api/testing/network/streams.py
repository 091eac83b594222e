"""One JetStream stream, in memory: what it takes, keeps and lets go."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from stagewire.pipeline.message import ID_HEADER, Packet
from stagewire.stages.partitions import partition_of
from stagewire.testing.network.clock import VirtualClock
from stagewire.testing.network.nats_server import matches

_DEFAULTS = {"retention": "limits", "discard": "old", "num_replicas": 1, "max_msg_size": -1}
_DUPLICATE_WINDOW = 120 * 10**9
_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_FUNCTION = re.compile(r"\{\{(wildcard|partition)\(([\d,]+)\)\}\}")


class Refusal(Exception):
    """Its arguments are the `code`, `err_code` and `description` of the server's answer."""


class Stored(NamedTuple):
    packet: Packet
    time_ns: int


class Stream:
    def __init__(self, config: dict[str, Any], clock: VirtualClock) -> None:
        self.config: dict[str, Any] = _DEFAULTS | config
        self.name: str = config["name"]
        self.created_ns = clock.brokers_ns()
        self.messages: dict[int, Stored] = {}  # by sequence
        self.last = self.size = 0
        self.on_stored: list[Callable[[int, Packet], None]] = []
        self._clock = clock
        self._by_subject: dict[str, dict[int, None]] = {}
        self._ids: dict[str, tuple[int, int]] = {}  # the sequence, and when it is forgotten

    @property
    def subjects(self) -> list[str]:
        return self.config.get("subjects") or []

    def take(self, packet: Packet) -> dict[str, Any]:
        """Store what is published, and return the ack. Raises `Refusal`."""
        config, headers, now_ns = self.config, packet.headers, self._clock.brokers_ns()
        subject = _transformed(packet.address, config.get("subject_transform"))
        size = len(packet.data) + sum(len(f"{k}: {v}\r\n") for k, v in headers.items())
        if 0 < config["max_msg_size"] < size:
            raise Refusal(400, 10054, "message size exceeds maximum allowed")
        seq, forgotten_ns = self._ids.get(headers.get(ID_HEADER, ""), (0, 0))
        if forgotten_ns > now_ns:
            return {"stream": self.name, "seq": seq, "duplicate": True}
        if _EXPECTED in headers and int(headers[_EXPECTED]) != (last := self.last_of(subject)):
            raise Refusal(400, 10071, f"wrong last sequence: {last}")
        if config["discard"] == "new" and self._is_over(1, len(packet.data)):
            raise Refusal(503, 10077, "maximum messages or bytes exceeded")
        if message_id := headers.get(ID_HEADER):
            window = config.get("duplicate_window") or _DUPLICATE_WINDOW
            self._ids[message_id] = (self.last + 1, now_ns + window)
        return {"stream": self.name, "seq": self.store(Packet(packet.data, subject, headers))}

    def store(self, packet: Packet) -> int:
        self.last = seq = self.last + 1
        self.messages[seq] = Stored(packet, self._clock.brokers_ns())
        self.size += len(packet.data)
        (same := self._by_subject.setdefault(packet.address, {}))[seq] = None
        while 0 < self.config.get("max_msgs_per_subject", 0) < len(same):
            self.delete(next(iter(same)))
        while self.messages and self._is_over(0, 0):
            self.delete(next(iter(self.messages)))
        own_lifetime = float(packet.headers.get("Nats-TTL", "0").removesuffix("s"))
        if lifetime := own_lifetime or self.config.get("max_age", 0) / 1e9:
            self._clock.call_later(lifetime, lambda: self.delete(seq))
        for callback in self.on_stored:
            callback(seq, packet)
        return seq

    def delete(self, seq: int) -> bool:
        if (stored := self.messages.pop(seq, None)) is None:
            return False
        self.size -= len(stored.packet.data)
        del (same := self._by_subject[stored.packet.address])[seq]
        if not same:
            del self._by_subject[stored.packet.address]
        return True

    def last_of(self, subject: str) -> int:
        return next(reversed(self._by_subject.get(subject, {})), 0)

    def on(self, pattern: str) -> Iterator[int]:
        """The sequences of the messages that match, oldest first."""
        return (n for n, each in self.messages.items() if matches(pattern, each.packet.address))

    def counts(self, pattern: str) -> dict[str, int]:
        return {each: len(n) for each, n in self._by_subject.items() if matches(pattern, each)}

    def _is_over(self, more: int, more_bytes: int) -> bool:
        too_many = 0 < self.config.get("max_msgs", 0) < len(self.messages) + more
        return bool(too_many or 0 < self.config.get("max_bytes", 0) < self.size + more_bytes)


def _transformed(subject: str, transform: dict[str, str] | None) -> str:
    if not transform or not matches(source := transform.get("src") or ">", subject):
        return subject
    wanted, tokens = source.split("."), subject.split(".")
    stars = [token for want, token in zip(wanted, tokens, strict=False) if want == "*"]

    def call(function: re.Match[str]) -> str:
        first, *rest = map(int, function[2].split(","))
        if function[1] == "wildcard":
            return stars[first - 1]
        return str(partition_of(tuple(stars[number - 1] for number in rest), first))

    target = transform["dest"].replace(">", ".".join(tokens[len(wanted) - 1 :]))
    return _FUNCTION.sub(call, target)
