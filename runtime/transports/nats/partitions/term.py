"""One unbroken spell of work on a keyed route or one of its partitions.

It begins with all that was left unacked. Any doubt ends it: a lease that may have run out, a lost
connection, or a gap in the consumer's sequence. Then no more of its messages start, and a new term
has the stream bring them again.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Route
from stagewire.runtime.transports.base import Deliver
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.consumer import (
    STALL_WAITS,
    Consumer,
    StreamDelivery,
    ack_fields,
)
from stagewire.runtime.transports.nats.partitions.leases import Lease
from stagewire.stages.partitions import plain_subject

log = logging.getLogger("stagewire")

_BATCH = 256
_SWEEP = 30_000  # sequences at each end of the unacked range; the rest come after `ack_wait`
_NO_SUCH = 10**17  # a sequence
_PROBE_EVERY = 0.4


class _OfATerm(StreamDelivery):
    __slots__ = ()
    consumer: "Term"

    @property
    def term(self) -> "Term":  # type: ignore[override]
        return self.consumer

    def is_current(self) -> bool:
        self.is_taken_back |= not self.consumer.goes_on()
        return not self.is_taken_back


class Term(Consumer):
    delivery_type = _OfATerm

    def __init__(
        self, nats: NATSTransport, stream: str, route: Route, deliver: Deliver, lease: Lease
    ) -> None:
        super().__init__(nats, route, deliver)
        self.stream = stream
        # A frozen owner's pull must have run out by the time that another takes over.
        self.longest_pull = lease.seconds
        self.begun = self.blocked = self._listening = self._finishing = False
        self.over = asyncio.Event()
        self._lease = lease
        self._delivered = 0  # the consumer's sequence
        self._unbroken = self._new_came = False  # while it gathers
        self._gathered: list[StreamDelivery] = []  # not yet with the runtime
        self._answered = asyncio.Event()  # A pull has ended.
        self._standing, self._standing_since = (0, 0), self._now()

    async def run(self, on_begun: Callable[[], None]) -> None:
        """Return once it is over, its handlers have ended, and the server has their acks."""
        info = await self._once_alone()
        if self.over.is_set():
            return
        self.config, self._ready = info["config"], True
        self._max_deliver = self.config.get("max_deliver", 0)
        self.start()
        self._listening = True
        try:
            try:
                await self._gather(info)
            except StagewireError as error:
                log.warning("%s cannot be taken over yet: %s", self._name, error)
                self.end()
            self.begun, gathered, self._gathered = not self.over.is_set(), self._gathered, []
            for delivery in sorted(gathered, key=lambda each: each.seq):
                self.deliver(delivery)
            on_begun()
            self._pull()
            await self.over.wait()
            await self.stop_taking()
            await self.emptied()
            if self.begun:
                with suppress(StagewireError):  # What it has not heard of, it brings again.
                    await self._confirm()
        finally:
            self.end()
            await self.close()

    async def finish(self) -> None:
        """Take no more, and end once all that can run has ended."""
        self._finishing = True
        if self.begun:
            await self.stop_taking()
        else:
            self.end()

    async def stop_taking(self) -> None:
        if self._listening:
            self._listening = False
            await super().stop_taking()

    def end(self) -> None:
        """No more of its handlers start. Those that run are waited for, however long they take."""
        self.over.set()
        self._answered.set()
        self._pulling = False
        while self._gathered:
            self._held.pop(self._gathered.pop().packet.sequence, None)
        for delivery in list(self._held.values()):
            delivery.take_back()

    def goes_on(self) -> bool:
        if self._now() > self._lease.until and not self.over.is_set():
            self.end()  # For good, or a later message of the key could pass this one.
        return not self.over.is_set()

    def set_aside(self, delivery: StreamDelivery) -> None:
        super().set_aside(delivery)
        if self.over.is_set():
            delivery.take_back()

    def _answer(self, delivery: StreamDelivery, word: str) -> None:
        if not (self.over.is_set() and word.startswith("-NAK")):  # The next term asks for those.
            super()._answer(delivery, word)

    def _on_message(self, subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
        if not reply.startswith("$JS.ACK."):
            self._on_status(reply, headers)
            return self._answered.set()
        fields = ack_fields(reply)
        expected, self._delivered = self._delivered + 1, int(fields[2])
        if self._delivered != expected:  # One was lost on its way, or went to another process.
            self._unbroken = False
            if self.begun:
                self.end()
        if self.over.is_set():
            return None
        subject = plain_subject(subject) if self.route.options.partitions else subject
        delivery = self._hold(subject, fields, reply, data, headers)
        if delivery and self.begun:
            self.deliver(delivery)
        elif delivery:
            self._new_came = delivery.attempt == 1
            self._gathered.append(delivery)
        return None if self.begun else self._answered.set()

    def _pull(self) -> None:
        if self.begun:
            super()._pull()

    def _forget_pulls(self) -> None:
        self._asked = 0
        self.end()

    def _look_for_excess(self) -> None:
        """No other worker could take it."""

    def _give_back_what_waits(self) -> None:
        """Nor this, until the term is over."""

    def _look(self) -> None:
        super()._look()
        self._look_for_a_block()
        if self.over.is_set() or (self._finishing and not self._busy()):
            self.end()

    def _look_for_a_block(self) -> None:
        """One key's messages can fill the window, and other partitions hide that none ends here."""
        standing = self._delivered, len(self._held)
        if standing != self._standing or self._asked or not self._busy():
            self._standing, self._standing_since = standing, self._now()
        seconds = STALL_WAITS * self.ack_wait
        was, self.blocked = self.blocked, self._now() - self._standing_since > seconds
        if self.blocked and not (was or self.stalled):
            text = "%s: a handler has not ended in %g s, and holds up its whole partition"
            log.warning(text, self.route.options.durable, seconds)

    def _busy(self) -> bool:
        return len(self._held) > len(self._aside)

    def _still_for(self, now: float) -> float:
        if not self.begun:
            self._busy_since = now
        return super()._still_for(now)

    async def _once_alone(self) -> dict[str, Any]:
        """With no partitions, a host of format 2 or earlier pulls without a lease."""
        while True:
            info = await self._api.consumer(self.stream, self.route)
            is_used = info.get("num_waiting") or info.get("push_bound")
            if self.route.options.partitions or not is_used or self.over.is_set():
                return info
            await asyncio.sleep(_PROBE_EVERY)

    async def _gather(self, info: dict[str, Any]) -> None:
        """Get hold of every unacked message, since the server would bring new ones first."""
        self._delivered, self._unbroken = info["delivered"]["consumer_seq"], True
        if not info["num_ack_pending"]:
            return
        while not self.over.is_set():
            held = len(self._held)
            self._delivered = info["delivered"]["consumer_seq"]
            self._unbroken, self._new_came = True, False
            await self._have_brought_again(info)
            await self._fetch(info["num_ack_pending"] - held)
            info = await self._api.ask(f"CONSUMER.INFO.{self._name}")
            complete = info["num_ack_pending"] <= len(self._held)
            if complete and self._unbroken and self._delivered == info["delivered"]["consumer_seq"]:
                return
            await asyncio.sleep(_PROBE_EVERY)
            info = await self._api.ask(f"CONSUMER.INFO.{self._name}")

    async def _have_brought_again(self, info: dict[str, Any]) -> None:
        """Refuse each sequence that may be unacked. The server ignores those that are not."""
        last = info["delivered"]
        seqs = range(info["ack_floor"]["stream_seq"] + 1, last["stream_seq"] + 1)
        ends = seqs if len(seqs) <= 2 * _SWEEP else [*seqs[:_SWEEP], *seqs[-_SWEEP:]]
        held = {delivery.seq for delivery in self._gathered}
        before, after = f"PUB $JS.ACK.{self._name}.1.", f".{last['consumer_seq']}.0.0 4\r\n-NAK\r\n"
        if (client := self._nats.client) is not None:
            client.write(
                "".join(f"{before}{seq}{after}" for seq in ends if seq not in held).encode()
            )
        await self._confirm()

    async def _fetch(self, missing: int) -> None:
        """What comes again comes first, so stop at a new message, or when there is no more."""
        while not (self._new_came or self.over.is_set()):
            before, most = self._delivered, self._pull_bytes
            self._ask(min(max(missing, 0) + 1, _BATCH), wait=False)
            while self._asked and not self.over.is_set():
                self._answered.clear()
                await self._answered.wait()
            if self._delivered == before and self._pull_bytes == most:
                return
            missing -= self._delivered - before

    async def _confirm(self) -> None:
        """The server takes acks in order, so its answer to this one vouches for all before."""
        await self._nats.request(f"$JS.ACK.{self._name}.1.{_NO_SUCH}.1.0.0", b"+WPI", {})
