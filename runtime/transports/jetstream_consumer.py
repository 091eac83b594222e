"""One durable consumer: overlapping pulls, renewals for what we hold, and the acks."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.tasks import Tasks
from stagewire.runtime.transports.base import STATUS_HEADER, Deliver, Delivery, Verdict
from stagewire.runtime.transports.jetstream_api import JetStreamAPI
from stagewire.runtime.transports.nats import NATSTransport

log = logging.getLogger("stagewire")

_MAX_WINDOW = 2048
_PULL_EXPIRES = 2.0
_TICK = 0.5
_QUICK = 0.25  # A window that is worked off faster than this is too small.
_ANSWERS = {Verdict.ACK: "+ACK", Verdict.DEAD: "+TERM", Verdict.REJECT: "+TERM"}


class StreamDelivery(Delivery):
    __slots__ = ("abandoned", "attempt", "consumer", "counts_attempts", "reply", "seq")

    durable = can_retry = waited = True

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self.consumer.settle(self, verdict, delay)

    consumer: "Consumer"
    reply: str
    seq: str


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

    async def close(self) -> None:
        self._nats.on_reconnect.remove(self._forget_pulls)
        await self._tasks.cancel()

    @property
    def idle(self) -> bool:
        return not self._held

    @property
    def healthy(self) -> bool:
        return self._ready

    def settle(self, delivery: StreamDelivery, verdict: Verdict, delay: float) -> None:
        if self._held.pop(delivery.seq, None) is None:
            return
        self._answer(delivery, _ANSWERS.get(verdict) or f'-NAK {{"delay": {int(delay * 1e9)}}}')
        self._settled += 1
        if self._settled >= self._window:
            self._resize()
        if self._asked + len(self._held) <= self._window * 2 // 3:
            self._pull()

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
        if (held := self._held.get(seq)) is not None:
            held.reply = reply
            return
        # With the time, since a stream that is made anew counts from 1 again.
        delivery = StreamDelivery(
            Packet(data, subject, headers, "", f"{self.stream}:{seq}:{stored_at}")
        )
        delivery.consumer, delivery.reply, delivery.seq = self, reply, seq
        delivery.attempt, delivery.abandoned = int(attempt), False
        # After the last delivery the stream will not bring it again, so a retry is ours to keep.
        delivery.counts_attempts = delivery.attempt != self._max_deliver
        self._held[seq] = delivery
        self._deliver(delivery)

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
        room = self._window - self._asked - len(self._held)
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
        self.config = await api.consumer(self.stream, self._route)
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
