"""One durable consumer: overlapping pulls, renewals for what we hold, and the acks."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import STATUS_HEADER, Deliver, Delivery, Verdict
from stagewire.runtime.transports.nats.catch_up import CatchUp
from stagewire.runtime.transports.nats.core import NATSTransport
from stagewire.runtime.transports.nats.jetstream_api import JetStreamAPI

log = logging.getLogger("stagewire")

_MAX_WINDOW = 2048
_PULL_EXPIRES = 2.0
_TICK = 0.5
_ASIDE_BYTES = 64 << 20
_QUICK = 0.25  # A window that is worked off faster than this is too small.
_ANSWERS = {Verdict.ACK: "+ACK", Verdict.DEAD: "+TERM", Verdict.REJECT: "+TERM"}


class StreamDelivery(Delivery):
    __slots__ = ("abandoned", "attempt", "consumer", "counts_attempts", "final", "reply", "seq")

    durable = can_retry = waited = True

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self.consumer.settle(self, verdict, delay)

    def set_aside(self) -> None:
        self.consumer.set_aside(self)

    def precedes(self, packet: Packet) -> bool:
        stream, _, seq = packet.sequence.rpartition(":")[0].rpartition(":")
        return stream == self.consumer.stream and self.seq < int(seq)

    consumer: "Consumer"
    reply: str
    seq: int


class Consumer:
    """It asks ahead for about as much as it can finish in a moment, so workers share fairly."""

    def __init__(self, nats: NATSTransport, route: Route, deliver: Deliver) -> None:
        self.stream = ""
        self.config: dict[str, Any] = {}
        self._nats = nats
        self._route = route
        self._deliver = deliver
        self._inbox = nats.new_inbox()
        self._tasks = Tasks()
        self._held: dict[str, StreamDelivery] = {}
        self._aside: set[str] = set()  # those of them that wait, and leave room for others
        self._aside_bytes = 0
        self._catch_up: CatchUp[StreamDelivery] | None = None
        self._alone: bool | None = None  # whether no other process was at work when we came
        self._window: int = route.options.prefetch
        self._asked = self._settled = 0
        self._window_began = self._heard = time.monotonic()
        self._pulling = False
        self._ready = False
        self._max_deliver = 0

    def start(self) -> None:
        subject = self.config.get("deliver_subject") or self._inbox
        self._unsubscribe = self._nats.listen(subject, self._on_message, self._route.queue)
        self._pulling = subject == self._inbox
        self._nats.on_reconnect.append(self._forget_pulls)
        self._pull()
        self._tasks.spawn(self._tend())

    async def stop_taking(self) -> None:
        self._pulling = False
        await self._unsubscribe()
        gathered, self._catch_up = self._catch_up.in_order() if self._catch_up else [], None
        for delivery in gathered:
            delivery.settle(Verdict.RETRY)

    async def close(self) -> None:
        self._nats.on_reconnect.remove(self._forget_pulls)
        await self._tasks.cancel()

    @property
    def idle(self) -> bool:
        return not self._held

    def catches_up_on(self, route: Route) -> bool:
        return self._catch_up is not None and self._route.address == route.address

    @property
    def healthy(self) -> bool:
        return self._ready

    def settle(self, delivery: StreamDelivery, verdict: Verdict, delay: float) -> None:
        if self._held.pop(name := delivery.packet.sequence, None) is None:
            return
        if name in self._aside:
            self._aside.remove(name)
            self._aside_bytes -= len(delivery.packet.data)
        self._answer(delivery, _ANSWERS.get(verdict) or f'-NAK {{"delay": {int(delay * 1e9)}}}')
        self._settled += 1
        if self._settled >= self._window:
            self._resize()
        if self._room() >= self._window // 3:
            self._pull()

    def set_aside(self, delivery: StreamDelivery) -> None:
        name = delivery.packet.sequence
        if name in self._held and name not in self._aside and self._aside_bytes < _ASIDE_BYTES:
            self._aside.add(name)
            self._aside_bytes += len(delivery.packet.data)
            if self._room() >= self._window // 3:
                self._pull()

    def _room(self) -> int:
        return self._window - self._asked - len(self._held) + len(self._aside)

    def _answer(self, delivery: StreamDelivery, word: str) -> None:
        # Without a connection the server brings the message again, and dedupe takes it.
        if (client := self._nats.client) is not None:
            client.write(f"PUB {delivery.reply} {len(word)}\r\n{word}\r\n".encode())

    def _on_message(self, subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
        if not reply.startswith("$JS.ACK."):
            self._on_status(reply, headers)
            return
        self._asked -= self._asked > 0
        tokens = reply.split(".")
        # A longer form has a domain and an account in front, and may have more behind.
        attempt, seq, _, stored_at = tokens[4:8] if len(tokens) == 9 else tokens[6:10]
        # With the time, since a stream that is made anew counts from 1 again.
        name = f"{self.stream}:{seq}:{stored_at}"
        if (held := self._held.get(name)) is not None:
            held.reply = reply
            return
        delivery = StreamDelivery(Packet(data, subject, headers, "", name))
        delivery.consumer, delivery.reply, delivery.seq = self, reply, int(seq)
        delivery.attempt, delivery.abandoned = int(attempt), False
        # After the last delivery the stream will not bring it again, so a retry is ours to keep.
        delivery.final = delivery.attempt == self._max_deliver
        delivery.counts_attempts = not delivery.final
        self._held[name] = delivery
        if self._catch_up is None:
            self._deliver(delivery)
        else:
            self._catch_up.add(delivery.seq, delivery)
            self._pull()

    def _on_status(self, reply: str, headers: dict[str, str]) -> None:
        self._heard = time.monotonic()
        status = headers.get(STATUS_HEADER)
        if status == "100":
            if reply := reply or headers.get("Nats-Consumer-Stalled", ""):
                with suppress(StagewireError):
                    self._nats.publish(reply, b"", {})
        elif status == "408":
            self._asked = max(
                0, self._asked - int(headers.get("Nats-Pending-Messages", self._asked))
            )
            self._pull()
        else:
            log.debug("JetStream ended a pull: %s", headers)
            self._forget_pulls()

    def _pull(self) -> None:
        if self._catch_up is not None and self._catch_up.is_over():
            gathered, self._catch_up = self._catch_up.in_order(), None
            for delivery in gathered:
                self._deliver(delivery)
        room = self._room()
        if self._catch_up is not None:
            room = 0 if self._asked else self._catch_up.wanted()
        batch = min(room, self.config.get("max_batch") or room)
        if self._pulling and self._ready and batch > 0:
            expires = min(int(_PULL_EXPIRES * 1e9), self.config.get("max_expires") or 2**62)
            request = b'{"batch": %d, "expires": %d}' % (batch, expires)
            subject = f"$JS.API.CONSUMER.MSG.NEXT.{self.stream}.{self._route.options.durable}"
            with suppress(StagewireError):
                self._nats.publish(subject, request, {}, self._inbox)
                self._asked += batch
                self._heard = time.monotonic()

    def _resize(self) -> None:
        now = time.monotonic()
        if now - self._window_began < _QUICK:
            self._window = min(self._window * 2, max(_MAX_WINDOW, self._route.options.prefetch))
        elif now - self._window_began > 8 * _QUICK:
            self._window = max(self._window // 2, self._route.options.prefetch)
        self._window_began, self._settled = now, 0

    def _forget_pulls(self) -> None:
        self._asked, self._ready = 0, False

    async def prepare(self) -> None:
        api = JetStreamAPI(self._nats)
        self.stream = await api.stream(self._route.address, self._route.options)
        info = await api.consumer(self.stream, self._route)
        self.config = info["config"]
        if self._alone is None:
            self._alone = not (info.get("num_waiting") or info.get("push_bound"))
        missing = info.get("num_ack_pending", 0) - len(self._held)
        if self._route.options.ordered and self._alone and missing > 0:
            self._catch_up = self._catch_up or CatchUp()
            self._catch_up.expect(missing, info["delivered"]["stream_seq"], self.config["ack_wait"])
        self._max_deliver = self.config.get("max_deliver", 0)
        self._ready = True

    async def _tend(self) -> None:
        self._tasks.spawn(self._renew())
        while True:
            await asyncio.sleep(_TICK if self._ready else _TICK / 4)
            if self._asked and time.monotonic() - self._heard > 2 * _PULL_EXPIRES:
                self._forget_pulls()
            if not self._ready and self._nats.client is not None:
                try:
                    await self.prepare()
                except StagewireError as error:
                    log.warning(
                        "the consumer %s is not ready: %s", self._route.options.durable, error
                    )
                    await asyncio.sleep(_TICK)
            self._pull()

    async def _renew(self) -> None:
        """Keep alive what has been in hand since the last look, whether it runs or waits."""
        seen: set[str] = set()
        while True:
            shortest = min([self.config["ack_wait"], *self.config.get("backoff", [])])
            await asyncio.sleep(shortest / 1e9 / 4)
            for seq in seen & self._held.keys():
                self._answer(self._held[seq], "+WPI")
            seen = set(self._held)
