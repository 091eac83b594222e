"""One durable consumer: overlapping pulls, renewals for what we hold, and the acks."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import STATUS_HEADER, Deliver, Delivery, Verdict
from stagewire.runtime.transports.nats.connection.parser import DESCRIPTION_HEADER
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.api import JetStreamAPI
from stagewire.runtime.transports.nats.jetstream.durables import nak_delay

log = logging.getLogger("stagewire")

STALL_WAITS = 6  # ack waits with work in hand and none of it finished
_MAX_WINDOW = 2048
_SHORTEST_PULL = 2.0
_TICK = 0.5
_SOON = 1.0
_PULL_BYTES = 4 << 20  # The server cuts off a client that is 64 MiB behind.
_HELD_BYTES = 32 << 20
_ASIDE_BYTES = 64 << 20
_FEW_PULLS = 16  # Where fewer may wait at the server, ours do not overlap.
_QUICK = 0.25  # A window that is worked off faster than this is too small.
_ACK, _RETRY = Verdict.ACK, Verdict.RETRY
_PULL_ENDS = ("Batch Completed", "Message Size Exceeds MaxBytes")


class StreamDelivery(Delivery):
    __slots__ = ("attempt", "can_retry", "consumer", "is_taken_back", "reply", "seq")
    durable = True

    consumer: "Consumer"
    reply: str
    seq: int
    is_taken_back: bool

    @property
    def is_first(self) -> bool:  # type: ignore[override]
        return ack_fields(self.reply)[2] == "1"

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self.consumer.settle(self, verdict, delay)

    async def is_settled(self) -> bool:
        return await self.consumer.confirm_ack(self)

    def set_aside(self) -> None:
        self.consumer.set_aside(self)

    def take_back(self) -> None:
        self.is_taken_back |= self.only_waits()
        super().take_back()


@dataclass
class Pace:
    """How the handlers of one subscription get on, over all its consumers."""

    now: Callable[[], float]
    ends: int = 0  # of tries
    _seen: int = -1
    _since: float = 0

    def still_for(self) -> float:
        if self.ends != self._seen:
            self._seen, self._since = self.ends, self.now()
        return self.now() - self._since


class Consumer:
    """It asks ahead for about as much as it can finish in a moment, so workers share fairly."""

    delivery_type = StreamDelivery
    longest_pull = 25.0  # The longer it is idle, the more seldom it asks.

    def __init__(self, nats: NATSTransport, route: Route, deliver: Deliver) -> None:
        self.stream = ""
        self.config: dict[str, Any] = {}
        self.route = route
        self.pace = Pace(nats.now)
        self._now = nats.now
        self._stalled_at: int | None = None  # the count of ends, when it was found stalled
        self._nats = nats
        self._api = JetStreamAPI(nats, route.options.domain)
        self.deliver = deliver
        self._tasks = Tasks()
        self._held: dict[str, StreamDelivery] = {}
        self._aside: set[str] = set()  # those of them that wait, and leave room for others
        self._bytes = self._aside_bytes = 0
        parts = route.options.partitions or 1
        limits = nats.settings.limits
        self._most_bytes = min(_HELD_BYTES, limits.backlog_bytes) // parts or 1
        self._most_aside = _ASIDE_BYTES // parts
        self._widest = max(min(_MAX_WINDOW, limits.backlog) // parts, route.options.prefetch)
        self._pull_bytes = max(_PULL_BYTES // parts, 128 << 10)
        self._emptied = asyncio.Event()
        self._window: int = route.options.prefetch
        self._asked = self._settled = 0
        self._expires = _SHORTEST_PULL
        self._window_began = self._pulls_end = self._busy_since = self._now()
        self._renewed = self._compared = self._window_began
        self._to_renew: set[str] = set()
        self._left_waiting: set[str] = set()
        self._pulling = self._ready = self._resting = False
        self._quiet_until = 0.0  # Others need the work more, unless one of our handlers ends.
        self._chore: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._max_deliver = 0

    async def prepare(self) -> None:
        self.stream = await self._api.stream(self.route.address, self.route.options)
        info = await self._api.consumer(self.stream, self.route)
        self.config = info["config"]
        self._max_deliver = self.config.get("max_deliver", 0)
        self._ready = True

    def start(self) -> None:
        self._pulling = not self.config.get("deliver_subject")
        self._listen()
        self._nats.on_reconnect.append(self._forget_pulls)
        self._look()

    async def stop_taking(self) -> None:
        self._pulling = False
        await self._unsubscribe()

    async def close(self) -> None:
        self._nats.on_reconnect.remove(self._forget_pulls)
        await self._tasks.cancel()
        self._resting = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    async def emptied(self) -> None:
        """Return once all that it has delivered is settled."""
        while self._held:
            self._emptied.clear()
            await self._emptied.wait()

    async def confirm_ack(self, delivery: StreamDelivery) -> bool:
        with suppress(StagewireError):
            return (
                STATUS_HEADER not in (await self._nats.request(delivery.reply, b"+ACK", {})).headers
            )
        return False

    @property
    def stalled(self) -> bool:
        return self._stalled_at == self.pace.ends

    @property
    def healthy(self) -> bool:
        return self._ready and not self.stalled

    @property
    def ack_wait(self) -> float:
        return float(min([self.config["ack_wait"], *self.config.get("backoff", [])]) / 1e9)

    @property
    def _name(self) -> str:
        return f"{self.stream}.{self.route.options.durable}"

    def settle(self, delivery: StreamDelivery, verdict: Verdict, delay: float) -> None:
        if self._held.pop(name := delivery.packet.sequence, None) is None:
            return
        if name in self._aside:
            self._aside.remove(name)
            self._aside_bytes -= len(delivery.packet.data)
        self._bytes -= len(delivery.packet.data)
        if verdict is _RETRY:
            wait = nak_delay(self.config, int(ack_fields(delivery.reply)[0]), delay)
            self._answer(delivery, f'-NAK {{"delay": {wait}}}')
        else:
            self._answer(delivery, "+ACK" if verdict is _ACK else "+TERM")
        if not self._held:
            self._emptied.set()
        if not delivery.is_taken_back:
            self.pace.ends += 1
            self._quiet_until = 0.0
            self._settled += 1
        if self._settled >= self._window:
            self._resize()
        if self._room() >= self._window // 3:
            self._pull()

    def set_aside(self, delivery: StreamDelivery) -> None:
        name = delivery.packet.sequence
        self.pace.ends += 1
        if name in self._held and name not in self._aside and self._aside_bytes < self._most_aside:
            self._aside.add(name)
            self._aside_bytes += len(delivery.packet.data)
            if self._room() >= self._window // 3:
                self._pull()

    def _listen(self) -> None:
        self._inbox = self.config.get("deliver_subject") or self._nats.new_inbox()
        self._unsubscribe = self._nats.listen(self._inbox, self._on_message, self.route.queue)

    def _room(self) -> int:
        return self._window - self._asked - len(self._held) + len(self._aside)

    def _answer(self, delivery: StreamDelivery, word: str) -> None:
        # Without a connection the server brings the message again, and dedupe takes it.
        if (client := self._nats.client) is not None:
            client.write(f"PUB {delivery.reply} {len(word)}\r\n{word}\r\n".encode())

    def _on_message(self, subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
        if not reply.startswith("$JS.ACK."):
            self._on_status(reply, headers)
        elif delivery := self._hold(subject, ack_fields(reply), reply, data, headers):
            self.deliver(delivery)

    def _hold(
        self, subject: str, fields: list[str], reply: str, data: bytes, headers: dict[str, str]
    ) -> StreamDelivery | None:
        """A delivery, unless the message is in hand already."""
        self._asked -= self._asked > 0
        attempt, seq, _, stored_at = fields
        # With the time, since a stream that is made anew counts from 1 again.
        name = f"{self.stream}:{seq}:{stored_at}"
        if (held := self._held.get(name)) is not None:
            held.reply = reply
            return None
        delivery = self.delivery_type(Packet(data, subject, headers, "", name))
        delivery.consumer, delivery.reply, delivery.seq = self, reply, int(seq)
        delivery.attempt, delivery.is_taken_back = int(attempt), False
        # After the last delivery the stream will not bring it again, so a retry is ours to keep.
        delivery.can_retry = delivery.attempt != self._max_deliver
        if not data and "Nats-Marker-Reason" in headers:  # The stream tells of a deleted subject.
            self._answer(delivery, "+ACK")
            self._pull()
            return None
        self._held[name] = delivery
        self._bytes += len(data)
        if self._resting:
            self._expires, self._busy_since = _SHORTEST_PULL, self._now()
            self._look_in(min(_TICK, self.ack_wait / 4))
        return delivery

    def _on_status(self, reply: str, headers: dict[str, str]) -> None:
        status, why = headers.get(STATUS_HEADER), headers.get(DESCRIPTION_HEADER)
        if status == "100":
            if reply := reply or headers.get("Nats-Consumer-Stalled", ""):
                with suppress(StagewireError):
                    self._nats.publish(reply, b"", {})
        elif status in ("404", "408") or why in _PULL_ENDS:
            unused = int(headers.get("Nats-Pending-Messages", self._asked))
            self._asked = max(0, self._asked - unused)
            if status == "408" and not self._held:
                self._expires = min(2 * self._expires, self.longest_pull)
                self._window = self.route.options.prefetch
            elif why == _PULL_ENDS[1] and int(headers["Nats-Pending-Bytes"]) >= self._max_bytes():
                if self._pull_bytes > self._max_bytes():
                    log.error("a message is larger than max_bytes of the consumer %s", self._name)
                    return self._forget_pulls()
                self._pull_bytes *= 2  # The next message alone is larger.
            if why != _PULL_ENDS[0]:
                self._pull()
        elif why == "Exceeded MaxWaiting":  # Other workers' pulls fill it, so ask again soon.
            self._asked = 0
            self._look_in(_TICK / 4)
        else:
            log.debug("JetStream ended a pull: %s", headers)
            self._forget_pulls()
        return None

    def _max_bytes(self) -> int:
        return min(self._pull_bytes, self.config.get("max_bytes") or self._pull_bytes)

    def _pull(self) -> None:
        if self._bytes - self._aside_bytes < self._most_bytes and self._quiet_until <= self._now():
            self._ask(self._room())

    def _ask(self, count: int, *, wait: bool = True) -> None:
        batch = min(count, self.config.get("max_batch") or count)
        if self._asked and self.config.get("max_waiting", _FEW_PULLS) < _FEW_PULLS:
            return
        if self._pulling and self._ready and batch > 0:
            expires = min(int(self._expires * 1e9), self.config.get("max_expires") or 2**62)
            until = b'"expires": %d' % expires if wait else b'"no_wait": true'
            request = b'{"batch": %d, "max_bytes": %d, %b}' % (batch, self._max_bytes(), until)
            subject = f"{self._api.prefix}.CONSUMER.MSG.NEXT.{self._name}"
            with suppress(StagewireError):
                self._nats.publish(subject, request, {}, self._inbox)
                self._asked += batch
                self._pulls_end = max(self._pulls_end, self._now() + expires / 1e9)

    def _resize(self) -> None:
        now = self._now()
        if now - self._window_began < _QUICK:
            self._window = min(self._window * 2, self._widest)
        elif now - self._window_began > 8 * _QUICK:
            self._window = max(self._settled // 2, self.route.options.prefetch)
        self._window_began, self._settled = now, 0

    def _forget_pulls(self) -> None:
        self._asked, self._ready, self._pulls_end = 0, False, 0.0
        if self._timer is not None:
            self._look_in(_TICK / 4)

    def _look_in(self, seconds: float, *, resting: bool = False) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._resting = resting
        self._timer = asyncio.get_running_loop().call_later(seconds, self._look)

    def _look(self) -> None:
        """All that is done by the clock. With nothing in hand, that is seldom."""
        now, free = self._now(), self._chore is None or self._chore.done()
        if self._asked and now > self._pulls_end + _SHORTEST_PULL:
            self._forget_pulls()
        if now - self._window_began > 8 * _QUICK:
            self._resize()
        self._renew(now)
        if free and not self._ready and self._nats.client is not None:
            self._chore = self._tasks.spawn(self._recover())
        elif free and self._pulling and now - self._compared > _SOON:
            self._compared = now
            self._look_for_excess()
        self._pull()
        if self._held or not self._ready or (self._pulling and not self._asked):
            self._look_in(min(_TICK, self.ack_wait / 4))
        else:
            self._look_in(max(self._pulls_end - now, 0) + 2 * _SHORTEST_PULL, resting=True)

    async def _recover(self) -> None:
        try:
            await self.prepare()
        except StagewireError as error:
            log.warning("the consumer %s is not ready: %s", self.route.options.durable, error)
            await asyncio.sleep(_TICK)
        self._pull()

    def _still_for(self, now: float) -> float:
        """For how long it has had work that could run, and has finished none."""
        if len(self._held) == len(self._aside):
            self._busy_since = now
        return min(self.pace.still_for(), now - self._busy_since)

    def _renew(self, now: float) -> None:
        """Keep alive what has been in hand since the last time, whether it runs or waits."""
        was, stands = self.stalled, self._still_for(now) > STALL_WAITS * self.ack_wait
        self._stalled_at = self.pace.ends if stands else None
        if self.stalled and not was:
            text = "%s: no handler has ended in %g s, so what only waits goes to other workers"
            log.warning(text, self.route.options.durable, STALL_WAITS * self.ack_wait)
        if self.stalled:
            self._give_back_what_waits()
        if now - self._renewed >= self.ack_wait / 5:
            for name in self._to_renew & self._held.keys():
                self._answer(self._held[name], "+WPI")
            self._to_renew, self._renewed = set(self._held), now

    def _give_back_what_waits(self) -> None:
        if waiting := self._waiting():
            self._quiet_until = self._now() + self.ack_wait
            self._take_back(waiting)

    def _waiting(self) -> list[StreamDelivery]:
        return [d for name, d in self._held.items() if name not in self._aside and d.only_waits()]

    def _take_back(self, deliveries: list[StreamDelivery]) -> None:
        for delivery in deliveries:
            if delivery.can_retry and delivery.attempt + 1 != self._max_deliver:
                delivery.take_back()

    def _look_for_excess(self) -> None:
        """Find those that have waited for a turn since the last time, and will wait longer."""
        waiting = self._waiting()
        excess = [d for d in waiting if d.packet.sequence in self._left_waiting]
        self._left_waiting = {d.packet.sequence for d in waiting}
        # To return one costs it a delivery, so where those are limited we wait longer.
        careful = self._max_deliver > 0
        if excess and not (careful and self._still_for(self._now()) < self.ack_wait):
            self._chore = self._tasks.spawn(self._share(excess))

    async def _share(self, excess: list[StreamDelivery]) -> None:
        """Return the excess to the stream, if another worker has nothing to do."""
        self._quiet_until = self._now() + self.ack_wait
        if self._asked:  # The server drops the pulls of an inbox that nobody listens to.
            unsubscribe = self._unsubscribe
            self._listen()
            await unsubscribe()
            self._asked = 0
        with suppress(StagewireError):
            info = await self._api.ask(f"CONSUMER.INFO.{self._name}")
            if info["num_waiting"] and not self._asked and self._pulling:
                self._window = self.route.options.prefetch
                self._take_back(excess)
                return
        self._quiet_until = 0.0


def ack_fields(reply: str) -> list[str]:
    """The count of deliveries, the stream's and the consumer's sequence, and the time."""
    tokens = reply.split(".")
    # A longer form has a domain and an account in front, and may have more behind.
    return tokens[4:8] if len(tokens) == 9 else tokens[6:10]
