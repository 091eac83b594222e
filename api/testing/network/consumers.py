"""One durable JetStream consumer, in memory: it brings each message until that is acked."""

from bisect import insort
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from stagewire.behaviors.wires.go_json import format_time, parse_time
from stagewire.pipeline.clock import Timer
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.base import STATUS_HEADER
from stagewire.testing.network.clock import VirtualClock
from stagewire.testing.network.links import Cable
from stagewire.testing.network.nats_server import NATSServer, Subscriber, matches
from stagewire.testing.network.streams import Stream

_AFTER_A_LOSS = 1.0  # shorter than an `ack_wait`, so that settling need not wait long
_LONGEST_HANDOVER = 10.0  # beyond `ack_wait`, until a reader that is left takes up the work


@dataclass
class _Unacked:
    deliveries: int = 0
    holder: Any = None  # the client that got it, until it refuses it
    timer: Timer | None = None


@dataclass(eq=False)
class _Pull:
    request: Packet
    wanted: int
    timer: Timer | None = None


class Consumer:
    def __init__(
        self, stream: Stream, config: dict[str, Any], server: NATSServer, clock: VirtualClock
    ) -> None:
        self.stream, self.config = stream, config
        self.name: str = config["durable_name"]
        self.readers: set[Cable] = set()
        # An owner notices each fault on the way and starts anew, so it would never get far.
        self.has_owners = False
        self.on_acked: Callable[[int], None] = lambda seq: None
        self._server, self._clock, self._courier = server, clock, server.courier
        self._created_ns = clock.brokers_ns()
        self._new: dict[int, None] = dict.fromkeys(self._first_sequences())
        self._again: list[int] = []
        self._unacked: dict[int, _Unacked] = {}
        self._pulls: deque[_Pull] = deque()
        self._delivered = self._last = 0
        self._stirred = clock.monotonic()
        stream.on_stored.append(self._offer)

    @property
    def busy(self) -> bool:
        """Whether a reader will soon get a message that it does not have."""
        is_lately = self._clock.monotonic() < self._stirred + self._ack_wait + _LONGEST_HANDOVER
        if not (is_lately and any(cable.up for cable in self.readers)):
            return False
        holders = [each.holder for each in self._unacked.values() if each.holder]
        return bool(self._again or self._new) or any(each.lost.is_set() for each in holders)

    def needs(self, seq: int) -> bool:
        return seq in self._new or seq in self._unacked

    def info(self) -> dict[str, Any]:
        self._stirred = self._clock.monotonic()
        waiting = [pull for pull in self._pulls if self._server.hearers(pull.request.reply_to)]
        return {
            "name": self.name,
            "created": format_time(self._created_ns),
            "config": self.config,
            "delivered": {"consumer_seq": self._delivered, "stream_seq": self._last},
            "ack_floor": {"stream_seq": min(self._unacked, default=self._last + 1) - 1},
            "num_ack_pending": len(self._unacked.keys() & self.stream.messages.keys()),
            "num_pending": len(self._new.keys() & self.stream.messages.keys()),
            "num_waiting": len(waiting),
        }

    def pull(self, request: Packet) -> None:
        try:
            asked = msgspec.json.decode(request.data)
        except msgspec.DecodeError:
            return self._server.answer(request, headers={STATUS_HEADER: "400"})
        self._pulls.append(pull := _Pull(request, asked["batch"]))
        self.hand_out()
        if asked.get("no_wait"):
            self._end(pull, "404")
        elif pull.wanted:
            pull.timer = self._clock.call_later(asked["expires"] / 1e9, partial(self._end, pull))
        return None

    def acknowledge(self, seq: int, word: bytes) -> None:
        if (unacked := self._unacked.get(seq)) is None:
            return
        if word == b"+WPI":
            self._bring_again(seq, self._ack_wait)
        elif word.startswith(b"-NAK"):
            unacked.holder = None
            self._bring_again(seq, msgspec.json.decode(word[4:] or b"{}").get("delay", 0) / 1e9)
        elif not self.has_owners and self._courier.copies():
            self._lose(seq)
        else:
            self._forget(seq)
            self.on_acked(seq)
            self.hand_out()

    def take_back_from(self, cable: Cable) -> None:
        held = [
            n for n, each in self._unacked.items() if each.holder and each.holder.cable is cable
        ]
        for seq in held:
            self._bring_again(seq, 0)

    def hand_out(self) -> None:
        while (seq := self._next()) and (hearer := self._next_hearer()):
            if self._again:
                del self._again[0]
            else:
                del self._new[seq]
                self._unacked[seq], self._last = _Unacked(), seq
            self._deliver(seq, hearer)

    @property
    def _ack_wait(self) -> float:
        return float(self.config["ack_wait"] / 1e9)

    @property
    def _filters(self) -> list[str]:
        return self.config.get("filter_subjects") or [self.config.get("filter_subject") or ">"]

    def _first_sequences(self) -> list[int]:
        config, messages = self.config, self.stream.messages
        matching = sorted(seq for pattern in self._filters for seq in self.stream.on(pattern))
        if (policy := config.get("deliver_policy")) == "last_per_subject":
            return sorted({messages[seq].packet.address: seq for seq in matching}.values())
        if policy == "by_start_time":
            start_ns = parse_time(config["opt_start_time"])
            return [seq for seq in matching if messages[seq].time_ns >= start_ns]
        if policy in ("new", "last"):
            return matching[-1:] if policy == "last" else []
        return [seq for seq in matching if seq >= config.get("opt_start_seq", 0)]

    def _offer(self, seq: int, packet: Packet) -> None:
        if any(matches(pattern, packet.address) for pattern in self._filters):
            self._new[seq], self._stirred = None, self._clock.monotonic()
            self.hand_out()

    def _next(self) -> int:
        """The sequence that is to be delivered next, or 0. What comes again comes first."""
        while self._again:
            if (seq := self._again[0]) not in self.stream.messages:
                self._forget(seq)
            elif 0 < self.config.get("max_deliver", 0) <= self._unacked[seq].deliveries:
                self._give_up(seq)
            else:
                return seq
        while self._new and len(self._unacked) < self.config["max_ack_pending"]:
            if (seq := next(iter(self._new))) in self.stream.messages:
                return seq
            del self._new[seq]
        return 0

    def _next_hearer(self) -> Subscriber | None:
        if pushed_to := self.config.get("deliver_subject"):
            return next(iter(self._server.hearers(pushed_to)), None)
        while self._pulls:
            if hearers := self._server.hearers(self._pulls[0].request.reply_to):
                return hearers[0]
            self._end(self._pulls[0])
        return None

    def _deliver(self, seq: int, hearer: Subscriber) -> None:
        (packet, time_ns), unacked = self.stream.messages[seq], self._unacked[seq]
        unacked.deliveries, unacked.holder = unacked.deliveries + 1, hearer.client
        self._delivered, self._stirred = self._delivered + 1, self._clock.monotonic()
        self.readers.add(hearer.client.cable)
        if not self.has_owners and self._courier.loses():
            return self._lose(seq)
        if self._pulls:
            self._pulls.append(pull := self._pulls.popleft())  # The pulls take turns.
            pull.wanted -= 1
            if not pull.wanted:
                self._end(pull)
        numbers = f"{unacked.deliveries}.{seq}.{self._delivered}.{time_ns}.{len(self._new)}"
        reply = f"$JS.ACK.{self.stream.name}.{self.name}.{numbers}"
        arrive = partial(hearer.hear, Packet(packet.data, packet.address, packet.headers, reply))
        trip = self._courier.carry(hearer.client, arrive, faultless=self.has_owners)
        return self._bring_again(seq, trip + self._ack_wait)

    def _lose(self, seq: int) -> None:
        """The delivery, or its ack."""
        self._bring_again(seq, self._ack_wait + _AFTER_A_LOSS + self._courier.faults.delay)
        self._courier.carry(self, partial(self._bring_again, seq, 0), after=_AFTER_A_LOSS)

    def _bring_again(self, seq: int, wait: float) -> None:
        if (unacked := self._unacked.get(seq)) is None:
            return
        if unacked.timer is not None:
            unacked.timer.cancel()
        if wait:
            unacked.timer = self._clock.call_later(wait, partial(self._bring_again, seq, 0))
        elif seq not in self._again:
            insort(self._again, seq)
            self._stirred = self._clock.monotonic()
            self.hand_out()

    def _forget(self, seq: int) -> None:
        if (timer := self._unacked.pop(seq).timer) is not None:
            timer.cancel()
        if seq in self._again:
            self._again.remove(seq)

    def _give_up(self, seq: int) -> None:
        self._forget(seq)
        subject = f"$JS.EVENT.ADVISORY.CONSUMER.MAX_DELIVERIES.{self.stream.name}.{self.name}"
        self._server.publish(Packet(msgspec.json.encode({"stream_seq": seq}), subject))

    def _end(self, pull: _Pull, status: str = "408") -> None:
        if pull in self._pulls:
            self._pulls.remove(pull)
            if pull.timer is not None:
                pull.timer.cancel()
            if pull.wanted:
                headers = {STATUS_HEADER: status, "Nats-Pending-Messages": str(pull.wanted)}
                self._server.answer(pull.request, headers=headers)
