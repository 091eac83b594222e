"""JetStream: acknowledged publishing, and durable consumers."""

from collections import deque
from collections.abc import Awaitable, Sequence
from functools import partial

from stagewire.pipeline.errors import AlreadySent, InvalidMessage, StagewireError, Unavailable
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import STATUS_HEADER, Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import NATSTransport, wire_size
from stagewire.runtime.transports.nats.jetstream.api import JetStreamAPI
from stagewire.runtime.transports.nats.jetstream.consumer import Consumer
from stagewire.runtime.transports.nats.jetstream.errors import TOO_LARGE, Refused, Then, read_answer
from stagewire.runtime.transports.nats.jetstream.max_deliver import Notices
from stagewire.runtime.transports.nats.jetstream.requests import patiently
from stagewire.runtime.transports.nats.jetstream.streams import Intake, covers, intake_of
from stagewire.stages.jetstream import JetStreamStage


class JetStreamTransport(Transport):
    abilities = JetStreamStage.abilities

    def __init__(self, nats: NATSTransport) -> None:
        self._nats = nats
        # For routes whose stream is known: the subjects that it takes, if those are not all.
        self._streams: dict[Route, Sequence[str] | None] = {}
        self._max_sizes: dict[Route, int] = {}
        self._unsent: dict[Route, deque[tuple[Packet, Later[None]]]] = {}  # until it is known
        self._consumers: list[Consumer] = []
        self._tasks = Tasks()

    async def start(self) -> None:
        await self._nats.check_inbox()

    async def expect(self, routes: Sequence[Route]) -> None:
        if (client := self._nats.client) is not None and not client.has_jetstream:
            self._nats.home_domain = min(
                filter(None, (r.options.domain for r in routes)), default=None
            )
        # Streams cannot overlap, so a route that covers others must come first.
        addresses = {route.address for route in routes}
        for route in routes:
            others = addresses - {route.address}
            wide = any(covers(route.address, other) for other in others)
            if wide and not any(covers(other, route.address) for other in others):
                find = partial(self._api(route).stream, route.address, route.options)
                await patiently(find, self._nats.settings.connect_timeout)

    async def provision(self, route: Route) -> None:
        await self._find(route, None)

    async def send(self, route: Route, packet: Packet) -> None:
        await self.submit(route, packet, True)

    def submit(self, route: Route, packet: Packet, confirm: bool) -> Awaitable[None]:
        if not (self._unsent and route in self._unsent) and self._streams.get(route, ()) is None:
            return self._publish(route, packet)
        if route not in self._unsent:
            self._unsent[route] = deque()
            self._tasks.spawn(self._find_and_publish(route))
        sent: Later[None] = Later()
        self._unsent[route].append((packet, sent))
        return sent

    def check(self, route: Route, packet: Packet) -> None:
        self._nats.check(route, packet)
        if 0 <= (most := self._max_sizes.get(route, -1)) < (size := wire_size(packet)):
            del self._max_sizes[route]  # The next try asks again, as it may have been raised.
            self._streams.pop(route, None)
            detail = f"{size} bytes with headers, and the stream's max_msg_size is {most}"
            raise InvalidMessage("too_large", detail)

    async def _find_and_publish(self, route: Route) -> None:
        """Send a route's packets in the order in which they came, once its stream is known."""
        unsent, failure = self._unsent[route], Unavailable("the transport was closed")
        try:
            while unsent:
                packet, sent = unsent[0]
                try:
                    await self._find(route, packet.address)
                    self._publish(route, packet).hand_over(sent)
                except Unavailable as error:
                    failure = error
                    return
                except Exception as error:
                    sent.resolve(error)
                unsent.popleft()
        finally:
            for _, sent in self._unsent.pop(route):
                sent.resolve(failure)

    def _publish(self, route: Route, packet: Packet) -> Later[None]:
        asking = self._nats.request(packet.address, packet.data, packet.headers)
        return asking.then(self._refusal, route, packet.address)

    def _refusal(self, answer: Packet | Exception, route: Route, address: str) -> Exception | None:
        """What a stream's answer to a publish means, unless it has stored the message."""
        try:
            if isinstance(answer, Exception):
                raise answer
            if answer.data.startswith(b'{"stream":') and b'"duplicate"' not in answer.data:
                return None
            if STATUS_HEADER in answer.headers:
                raise Unavailable(f"no stream answers on {address}")
            ack = read_answer(answer, f"a message on {address}")
        except Refused as refusal:
            if refusal.then is not Then.NEVER:
                return refusal
            reason = "too_large" if refusal.err_code in TOO_LARGE else "stream_refused"
            return InvalidMessage(reason, str(refusal))
        except StagewireError as error:
            if isinstance(error, Unavailable):
                self._streams.pop(route, None)
            return error
        if "seq" not in ack:
            return Unavailable(f"something other than JetStream answers on {address}")
        if ack.get("duplicate"):
            return AlreadySent(f"the stream {ack.get('stream')} has a message with this ID")
        return None

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        consumer = await self._prepared(route, deliver)
        stop_notices = None
        if consumer.config.get("max_deliver", 0) > 0:  # Before the first pull, which may cause one.
            notices = Notices(self._api(route), consumer.stream, route, deliver, self._tasks)
            stop_notices = await notices.listen(self._consume)
        stop = await self._started(consumer)

        async def unsubscribe() -> None:
            await stop()
            if stop_notices is not None:
                await stop_notices()

        return unsubscribe

    async def healthy(self) -> bool:
        return await self._nats.healthy() and all(c.healthy for c in self._consumers)

    async def close(self) -> None:
        await self._tasks.cancel()
        while self._consumers:
            await self._consumers.pop().close()

    def _api(self, route: Route) -> JetStreamAPI:
        return JetStreamAPI(self._nats, route.options.domain)

    async def _intake_of(self, route: Route) -> Intake:
        return await intake_of(self._api(route), route.address, route.options)

    async def _find(self, route: Route, address: str | None) -> None:
        """Make sure that a stream takes the address, or with None the route."""

        def is_taken() -> bool:
            held = self._streams.get(route, ())
            return held is None or any(not address or covers(each, address) for each in held)

        if not is_taken():
            held, self._max_sizes[route] = await self._intake_of(route)
            whole = any(covers(each, route.address) for each in held)
            self._streams[route] = None if whole else held
            if not is_taken():
                detail = f"no stream takes {address or route.address}, only {held}"
                raise InvalidMessage("no_stream", detail)

    async def _consume(self, route: Route, deliver: Deliver) -> Unsubscribe:
        return await self._started(await self._prepared(route, deliver))

    async def _prepared(self, route: Route, deliver: Deliver) -> Consumer:
        consumer = Consumer(self._nats, route, deliver)
        await patiently(consumer.prepare, self._nats.settings.connect_timeout)
        return consumer

    async def _started(self, consumer: Consumer) -> Unsubscribe:
        self._consumers.append(consumer)
        consumer.start()

        async def stop() -> None:
            await consumer.stop_taking()
            self._tasks.spawn(self._close_when_idle(consumer))

        await self._nats.confirm(stop)
        return stop

    async def _close_when_idle(self, consumer: Consumer) -> None:
        await consumer.emptied()
        self._consumers.remove(consumer)
        await consumer.close()
