"""JetStream: acknowledged publishing, and durable consumers."""

import asyncio
import base64
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import msgspec

from stagewire.behaviors.wires.go_json import parse_time
from stagewire.pipeline.errors import AlreadySent, InvalidMessage, StagewireError, Unavailable
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe, Verdict
from stagewire.runtime.transports.nats.client import parse_headers
from stagewire.runtime.transports.nats.consumer import Consumer
from stagewire.runtime.transports.nats.core import NATSTransport
from stagewire.runtime.transports.nats.jetstream_api import JetStreamAPI, Refused, read_answer
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import JetStreamStage, StreamOptions

T = TypeVar("T")

_TOO_LARGE = 10054
_EXHAUSTED = "$JS.EVENT.ADVISORY.CONSUMER.MAX_DELIVERIES"


class _Abandoned(Delivery):
    """A message whose last delivery nobody settled. Settling it settles the notice of that."""

    durable = can_retry = waited = abandoned = True

    def __init__(self, packet: Packet, notice: Delivery, done: Callable[[], object]) -> None:
        super().__init__(packet)
        self._notice = notice
        self._done = done

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self._notice.settle(verdict if verdict is Verdict.RETRY else Verdict.ACK, delay)
        if verdict is not Verdict.RETRY:
            self._done()


class JetStreamTransport(Transport):
    abilities = JetStreamStage.abilities

    def __init__(self, nats: NATSTransport) -> None:
        self._nats = nats
        self._api = JetStreamAPI(nats)
        self._streams: set[Route] = set()  # routes whose stream is known to exist
        self._finding = asyncio.Lock()
        self._consumers: list[Consumer] = []
        self._tasks = Tasks()

    async def provision(self, route: Route) -> None:
        async with self._finding:
            if route not in self._streams:
                await self._api.stream(route.address, route.options)
                self._streams.add(route)

    async def send(self, route: Route, packet: Packet) -> None:
        if route not in self._streams or self._finding.locked():
            await self.provision(route)
        try:
            answer = await self._nats.request(packet.address, packet.data, packet.headers)
            ack = read_answer(answer, f"a message on {packet.address}")
        except Unavailable:
            self._streams.discard(route)
            raise
        except Refused as refusal:
            if refusal.err_code == _TOO_LARGE:
                raise InvalidMessage("too_large", str(refusal)) from None
            raise
        if "seq" not in ack:
            raise Unavailable(f"something other than JetStream answers on {packet.address}")
        if ack.get("duplicate"):
            raise AlreadySent(f"the stream {ack.get('stream')} has a message with this ID")

    def check(self, route: Route, packet: Packet) -> None:
        self._nats.check(route, packet)

    async def answers_for(self, route: Route, packets: Sequence[Packet]) -> list[bool]:
        """Only the stream knows whether another host has finished a message meanwhile."""
        name, durable = await self._api.stream(route.address, route.options), route.options.durable
        stream = await self._api.ask(f"STREAM.INFO.{name}")
        consumer = await self._api.find(f"CONSUMER.INFO.{name}.{durable}")
        answers = []
        for packet in packets:
            held_by, seq, stored_at = (packet.sequence or "::").rsplit(":", 2)
            same = consumer and held_by == name and int(stored_at) >= parse_time(stream["created"])
            expires = stream["config"]["retention"] == "limits"
            answers.append(bool(same and not (expires and int(seq) < stream["state"]["first_seq"])))
            if answers[-1] and not (consumer["num_waiting"] or consumer.get("push_bound")):
                last = consumer["delivered"]["consumer_seq"]  # No other holds it, so why wait?
                self._nats.publish(f"$JS.ACK.{name}.{durable}.1.{seq}.{last}.0.0", b"-NAK", {})
        return answers

    async def caught_up(self, route: Route) -> None:
        while any(consumer.catches_up_on(route) for consumer in self._consumers):
            await asyncio.sleep(0.01)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        consumers = [await self._consume(route, deliver)]
        if consumers[0].config.get("max_deliver", 0) > 0:
            consumers.append(await self._consume_notices(consumers[0].stream, route, deliver))

        async def unsubscribe() -> None:
            for consumer in consumers:
                await consumer.stop_taking()
                self._tasks.spawn(self._close_when_idle(consumer))

        return unsubscribe

    async def healthy(self) -> bool:
        return await self._nats.healthy() and all(c.healthy for c in self._consumers)

    async def close(self) -> None:
        await self._tasks.cancel()
        while self._consumers:
            await self._consumers.pop().close()

    async def _consume(self, route: Route, deliver: Deliver) -> Consumer:
        consumer = Consumer(self._nats, route, deliver)
        await patiently(consumer.prepare, self._nats.settings.connect_timeout)
        self._consumers.append(consumer)
        consumer.start()
        return consumer

    async def _close_when_idle(self, consumer: Consumer) -> None:
        while not consumer.idle:
            await asyncio.sleep(0.1)
        self._consumers.remove(consumer)
        await consumer.close()

    async def _consume_notices(self, stream: str, route: Route, deliver: Deliver) -> Consumer:
        """At `max_deliver` the server only posts a notice. A stream keeps those for us."""
        durable = route.options.durable
        name = safe_name(f"EXHAUSTED_{stream}_{durable}")
        replicas = (await self._api.ask(f"STREAM.INFO.{stream}"))["config"]["num_replicas"]
        config = msgspec.json.encode({"retention": "workqueue", "num_replicas": replicas})
        options = StreamOptions(name, durable, stream_config=config)
        notices = Route("jetstream", f"{_EXHAUSTED}.{stream}.{durable}", options=options)

        def on_notice(notice: Delivery) -> None:
            self._tasks.spawn(self._fetch(stream, notice, deliver))

        return await self._consume(notices, on_notice)

    async def _fetch(self, stream: str, notice: Delivery, deliver: Deliver) -> None:
        seq = msgspec.json.decode(notice.packet.data)["stream_seq"]
        try:
            found = await self._api.find(f"STREAM.MSG.GET.{stream}", {"seq": seq})
        except StagewireError:
            notice.settle(Verdict.RETRY, 1)
            return
        if found is None:
            notice.settle(Verdict.ACK)
            return
        stored = found["message"]
        data, block = (base64.b64decode(stored.get(part, "")) for part in ("data", "hdrs"))
        sequence = f"{stream}:{seq}:{parse_time(stored['time'])}"
        packet = Packet(data, stored["subject"], parse_headers(block), "", sequence)
        deliver(_Abandoned(packet, notice, lambda: self._tasks.finish(self._clear(stream, seq))))

    async def _clear(self, stream: str, seq: int) -> None:
        """A work queue would keep for ever what can no longer be acked."""
        if (await self._api.ask(f"STREAM.INFO.{stream}"))["config"]["retention"] == "workqueue":
            await self._api.ask(f"STREAM.MSG.DELETE.{stream}", {"seq": seq, "no_erase": True})


async def patiently(attempt: Callable[[], Awaitable[T]], seconds: float) -> T:
    """Try until the time is up, since a cluster may be electing a leader."""
    deadline = asyncio.get_running_loop().time() + seconds
    while True:
        try:
            return await attempt()
        except Unavailable:
            if asyncio.get_running_loop().time() > deadline:
                raise
            await asyncio.sleep(0.2)
