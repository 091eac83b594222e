"""One durable consumer: overlapping pulls, renewals for what we hold, and the acks."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import STATUS_HEADER, Deliver, Delivery, Verdict
from stagewire.runtime.transports.nats.connection.parser import DESCRIPTION_HEADER
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.api import JetStreamAPI
from stagewire.runtime.transports.nats.jetstream.catch_up import CatchUp

log = logging.getLogger("stagewire")

STALL_WAITS = 6  # ack waits with work in hand and none of it finished
_MAX_WINDOW = 2048
_SHORTEST_PULL = 2.0
_TICK = 0.5
_SOON = 1.0
_PULL_BYTES = 4 << 20  # The server cuts off a client that is 64 MiB behind.
_HELD_BYTES = 32 << 20
_ASIDE_BYTES = 64 << 20
_QUICK = 0.25  # A window that is worked off faster than this is too small.
_ACK, _RETRY = Verdict.ACK, Verdict.RETRY
_PULL_ENDS = ("Batch Completed", "Message Size Exceeds MaxBytes")


class StreamDelivery(Delivery):
    __slots__ = (
        "abandoned",
        "attempt",
        "consumer",
        "counts_attempts",
        "final",
        "reply",
        "seq",
        "taken_back",
        "turn",
    )

    durable = can_retry = waited = True

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self.consumer.settle(self, verdict, delay)

    def set_aside(self) -> None:
        self.consumer.set_aside(self)

    def precedes(self, packet: Packet) -> bool:
        stream, _, seq = packet.sequence.rpartition(":")[0].rpartition(":")
        return stream == self.consumer.stream and self.seq < int(seq)

    def waits_for(self, turn: "asyncio.Future[bool]") -> None:
        self.turn = turn

    def is_current(self) -> bool:
        return not self.taken_back

    def take_back(self) -> None:
        """If it still waits for its turn, have the runtime return it untried."""
        if self.turn is not None and not self.turn.done():
            self.taken_back = True
            self.turn.set_result(False)

    consumer: "Consumer"
    reply: str
    seq: int
    taken_back: bool
    turn: "asyncio.Future[bool] | None"


@dataclass
class Progress:
    """How the handlers of one subscription get on, over all its consumers."""

    ends: int = 0  # of tries
    _seen: int = 0
    _since: float = field(default_factory=time.monotonic)

    def still_for(self) -> float:
        if self.ends != self._seen:
            self._seen, self._since = self.ends, time.monotonic()
        return time.monotonic() - self._since


class Consumer:
    """It asks ahead for about as much as it can finish in a moment, so workers share fairly."""

    delivery_type = StreamDelivery
    longest_pull = 25.0  # The longer it is idle, the more seldom it asks.

    def __init__(self, nats: NATSTransport, route: Route, deliver: Deliver) -> None:
        self.stream = ""
        self.config: dict[str, Any] = {}
        self.progress = Progress()
        self.stalled = False
        self._nats = nats
        self._api = JetStreamAPI(nats, route.options.domain)
        self._route = route
        self._deliver = deliver
        self._tasks = Tasks()
        self._held: dict[str, StreamDelivery] = {}
        self._aside: set[str] = set()  # those of them that wait, and leave room for others
        self._bytes = self._aside_bytes = 0
        parts = route.options.partitions or 1
        self._most_bytes, self._most_aside = _HELD_BYTES // parts, _ASIDE_BYTES // parts
        self._widest = max(_MAX_WINDOW // parts, route.options.prefetch)
        self._pull_bytes = max(_PULL_BYTES // parts, 128 << 10)
        self._catch_up: CatchUp[StreamDelivery] | None = None
        self._alone: bool | None = None  # whether no other process was at work when we came
        self._window: int = route.options.prefetch
        self._asked = self._settled = 0
        self._expires = _SHORTEST_PULL
        self._window_began = self._pulls_end = self._busy_since = time.monotonic()
        self._renewed = self._compared = self._window_began
        self._to_renew: set[str] = set()
        self._left_waiting: set[str] = set()
        self._pulling = self._ready = self._resting = False
        self._quiet_until = 0.0  # Others need the work more, unless one of our handlers ends.
        self._chore: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._max_deliver = 0

    async def prepare(self) -> None:
        self.stream = await self._api.stream(self._route.address, self._route.options)
        info = await self._api.consumer(self.stream, self._route)
        self.config = info["config"]
        if self._alone is None:
            self._alone = not (info.get("num_waiting") or info.get("push_bound"))
        if self._route.options.ordered and self._alone:
            last = info["delivered"]["stream_seq"]
            missing = info["num_ack_pending"] - sum(d.seq <= last for d in self._held.values())
            if missing > 0 or self._catch_up is not None:
                self._catch_up = self._catch_up or CatchUp()
                self._catch_up.expect(missing, last, self.config["ack_wait"])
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
        gathered, self._catch_up = self._catch_up.in_order() if self._catch_up else [], None
        for delivery in gathered:
            delivery.settle(Verdict.RETRY)

    async def close(self) -> None:
        self._nats.on_reconnect.remove(self._forget_pulls)
        await self._tasks.cancel()
        self._resting = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    @property
    def idle(self) -> bool:
        return not self._held

    @property
    def healthy(self) -> bool:
        return self._ready and not self.stalled

    @property
    def ack_wait(self) -> float:
        return float(min([self.config["ack_wait"], *self.config.get("backoff", [])]) / 1e9)

    @property
    def _name(self) -> str:
        return f"{self.stream}.{self._route.options.durable}"

    def catches_up_on(self, route: Route) -> bool:
        return self._catch_up is not None and self._route.address == route.address

    def settle(self, delivery: StreamDelivery, verdict: Verdict, delay: float) -> None:
        if self._held.pop(name := delivery.packet.sequence, None) is None:
            return
        if name in self._aside:
            self._aside.remove(name)
            self._aside_bytes -= len(delivery.packet.data)
        self._bytes -= len(delivery.packet.data)
        if verdict is _RETRY:
            self._answer(delivery, f'-NAK {{"delay": {int(delay * 1e9)}}}')
        else:
            self._answer(delivery, "+ACK" if verdict is _ACK else "+TERM")
        if not delivery.taken_back:
            self.progress.ends += 1
            self._quiet_until = 0.0
            self._settled += 1
        if self._settled >= self._window:
            self._resize()
        if self._room() >= self._window // 3:
            self._pull()

    def set_aside(self, delivery: StreamDelivery) -> None:
        name = delivery.packet.sequence
        self.progress.ends += 1
        if name in self._held and name not in self._aside and self._aside_bytes < self._most_aside:
            self._aside.add(name)
            self._aside_bytes += len(delivery.packet.data)
            if self._room() >= self._window // 3:
                self._pull()

    def _listen(self) -> None:
        self._inbox = self.config.get("deliver_subject") or self._nats.new_inbox()
        self._unsubscribe = self._nats.listen(self._inbox, self._on_message, self._route.queue)

    def _room(self) -> int:
        return self._window - self._asked - len(self._held) + len(self._aside)

    def _answer(self, delivery: StreamDelivery, word: str) -> None:
        # Without a connection the server brings the message again, and dedupe takes it.
        if (client := self._nats.client) is not None:
            client.write(f"PUB {delivery.reply} {len(word)}\r\n{word}\r\n".encode())

    def _on_message(self, subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
        if not reply.startswith("$JS.ACK."):
            self._on_status(reply, headers)
        elif (delivery := self._hold(subject, ack_fields(reply), reply, data, headers)) is None:
            pass
        elif self._catch_up is None:
            self._deliver(delivery)
        else:
            self._catch_up.add(delivery.seq, delivery)
            self._pull()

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
        delivery.attempt, delivery.turn = int(attempt), None
        delivery.abandoned = delivery.taken_back = False
        # After the last delivery the stream will not bring it again, so a retry is ours to keep.
        delivery.final = delivery.attempt == self._max_deliver
        delivery.counts_attempts = not delivery.final
        self._held[name] = delivery
        self._bytes += len(data)
        if self._resting:
            self._expires, self._busy_since = _SHORTEST_PULL, time.monotonic()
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
                self._window = self._route.options.prefetch
            elif why == _PULL_ENDS[1] and int(headers["Nats-Pending-Bytes"]) >= self._max_bytes():
                if self._pull_bytes > self._max_bytes():
                    log.error("a message is larger than max_bytes of the consumer %s", self._name)
                    return self._forget_pulls()
                self._pull_bytes *= 2  # The next message alone is larger.
            if why != _PULL_ENDS[0]:
                self._pull()
        else:
            log.debug("JetStream ended a pull: %s", headers)
            self._forget_pulls()
        return None

    def _max_bytes(self) -> int:
        return min(self._pull_bytes, self.config.get("max_bytes") or self._pull_bytes)

    def _pull(self) -> None:
        if self._catch_up is not None and self._ready and self._catch_up.is_over():
            gathered, self._catch_up = self._catch_up.in_order(), None
            for delivery in gathered:
                self._deliver(delivery)
        if self._catch_up is not None:
            self._ask(0 if self._asked else self._catch_up.wanted())
        elif (
            self._bytes - self._aside_bytes < self._most_bytes
            and self._quiet_until < time.monotonic()
        ):
            self._ask(self._room())

    def _ask(self, count: int, *, wait: bool = True) -> None:
        batch = min(count, self.config.get("max_batch") or count)
        if self._pulling and self._ready and batch > 0:
            expires = min(int(self._expires * 1e9), self.config.get("max_expires") or 2**62)
            until = b'"expires": %d' % expires if wait else b'"no_wait": true'
            request = b'{"batch": %d, "max_bytes": %d, %b}' % (batch, self._max_bytes(), until)
            subject = f"{self._api.prefix}.CONSUMER.MSG.NEXT.{self._name}"
            with suppress(StagewireError):
                self._nats.publish(subject, request, {}, self._inbox)
                self._asked += batch
                self._pulls_end = max(self._pulls_end, time.monotonic() + expires / 1e9)

    def _resize(self) -> None:
        now = time.monotonic()
        if now - self._window_began < _QUICK:
            self._window = min(self._window * 2, self._widest)
        elif now - self._window_began > 8 * _QUICK:
            self._window = max(self._settled // 2, self._route.options.prefetch)
        self._window_began, self._settled = now, 0

    def _forget_pulls(self) -> None:
        self._asked, self._ready, self._pulls_end = 0, False, 0.0
        if self._route.options.ordered and self._alone:
            # The server may still serve them, and so pass over what was lost on its way here.
            self._catch_up = self._catch_up or CatchUp()
        if self._timer is not None:
            self._look_in(_TICK / 4)

    def _look_in(self, seconds: float, *, resting: bool = False) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._resting = resting
        self._timer = asyncio.get_running_loop().call_later(seconds, self._look)

    def _look(self) -> None:
        """All that is done by the clock. With nothing in hand, that is seldom."""
        now, free = time.monotonic(), self._chore is None or self._chore.done()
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
        if self._held or self._catch_up or not self._ready or (self._pulling and not self._asked):
            self._look_in(min(_TICK, self.ack_wait / 4))
        else:
            self._look_in(max(self._pulls_end - now, 0) + 2 * _SHORTEST_PULL, resting=True)

    async def _recover(self) -> None:
        try:
            await self.prepare()
        except StagewireError as error:
            log.warning("the consumer %s is not ready: %s", self._route.options.durable, error)
            await asyncio.sleep(_TICK)
        self._pull()

    def _still_for(self, now: float) -> float:
        """For how long it has had work that could run, and has finished none."""
        if len(self._held) == len(self._aside) or self._catch_up is not None:
            self._busy_since = now
        return min(self.progress.still_for(), now - self._busy_since)

    def _renew(self, now: float) -> None:
        """Keep alive what has been in hand since the last time, whether it runs or waits."""
        was, self.stalled = self.stalled, self._still_for(now) > STALL_WAITS * self.ack_wait
        if self.stalled and not was:
            text = "%s: no handler has ended in %g s, so other workers may take its messages"
            log.warning(text, self._route.options.durable, STALL_WAITS * self.ack_wait)
        if now - self._renewed >= self.ack_wait / 5 and not self.stalled:
            for name in self._to_renew & self._held.keys():
                self._answer(self._held[name], "+WPI")
            self._to_renew, self._renewed = set(self._held), now

    def _look_for_excess(self) -> None:
        """Find those that have waited for a turn since the last time, and will wait longer."""
        waiting = [d for d in self._held.values() if d.turn is not None and not d.turn.done()]
        excess = [d for d in waiting if d.packet.sequence in self._left_waiting]
        self._left_waiting = {d.packet.sequence for d in waiting}
        # To return one costs it a delivery and its place, so with those at stake we wait longer.
        careful = self._route.options.ordered or self._max_deliver > 0
        if excess and not (careful and self._still_for(time.monotonic()) < self.ack_wait):
            self._chore = self._tasks.spawn(self._share(excess))

    async def _share(self, excess: list[StreamDelivery]) -> None:
        """Return the excess to the stream, if another worker has nothing to do."""
        self._quiet_until = time.monotonic() + self.ack_wait
        if self._asked:  # The server drops the pulls of an inbox that nobody listens to.
            unsubscribe = self._unsubscribe
            self._listen()
            await unsubscribe()
            self._asked = 0
        with suppress(StagewireError):
            info = await self._api.ask(f"CONSUMER.INFO.{self._name}")
            if info["num_waiting"] and not self._asked and self._pulling:
                self._window = self._route.options.prefetch
                for delivery in excess:
                    if delivery.attempt + 1 != self._max_deliver and not delivery.final:
                        delivery.take_back()
                return
        self._quiet_until = 0.0


def ack_fields(reply: str) -> list[str]:
    """The count of deliveries, the stream's and the consumer's sequence, and the time."""
    tokens = reply.split(".")
    # A longer form has a domain and an account in front, and may have more behind.
    return tokens[4:8] if len(tokens) == 9 else tokens[6:10]
