"""Messages that a consumer gives up at `max_deliver`, of which the server only posts a notice."""

from collections.abc import Awaitable, Callable
from typing import TypeAlias

import msgspec

from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Deliver, Delivery, Unsubscribe, Verdict
from stagewire.runtime.transports.nats.connection.transport import Denied
from stagewire.runtime.transports.nats.jetstream.errors import NO_STREAM, Refused
from stagewire.runtime.transports.nats.jetstream.requests import Requests, patiently
from stagewire.runtime.transports.nats.jetstream.stored import read_stored
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import StreamOptions

Subscribe: TypeAlias = Callable[[Route, Deliver], Awaitable[Unsubscribe]]

_EXHAUSTED = "$JS.EVENT.ADVISORY.CONSUMER.MAX_DELIVERIES"


class _Abandoned(Delivery):
    """A message whose last delivery nobody settled. Settling it settles the notice of that."""

    durable = can_retry = abandoned = True

    def __init__(self, packet: Packet, notice: Delivery, done: Callable[[], object]) -> None:
        super().__init__(packet)
        self._notice = notice
        self._done = done

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self._notice.settle(verdict if verdict is Verdict.RETRY else Verdict.ACK, delay)
        if verdict is not Verdict.RETRY:
            self._done()


class Notices:
    """Delivers the abandoned messages of one consumer."""

    def __init__(
        self, api: Requests, stream: str, route: Route, deliver: Deliver, tasks: Tasks
    ) -> None:
        self._api = api
        self._stream = stream
        self._options: StreamOptions = route.options
        self._subject = f"{_EXHAUSTED}.{stream}.{self._options.durable}"
        self._deliver = deliver
        self._tasks = tasks

    async def listen(self, consume: Subscribe) -> Unsubscribe | None:
        """Through a stream of our own, or where we cannot have one, as they are posted."""
        nats, durable = self._api.nats, str(self._options.durable)
        try:
            route = await patiently(self._own_stream, nats.settings.connect_timeout)
            return await consume(route, self._on_notice)
        except ConfigError as error:
            log.info("the notices of the consumer %s cannot be kept: %s", durable, error)
        try:
            return await nats.subscribe(Route("nats", self._subject, durable), self._on_notice)
        except Denied as denial:
            log.warning(
                "the consumer %s has a max_deliver, and a death on the last delivery will give "
                "no dead letter: %s",
                durable,
                denial,
            )
            return None

    async def _own_stream(self) -> Route:
        durable = self._options.durable
        name = safe_name(f"EXHAUSTED_{self._stream}_{durable}")
        replicas = (await self._api.ask(f"STREAM.INFO.{self._stream}"))["config"]["num_replicas"]
        config = {"subjects": [self._subject], "retention": "workqueue", "num_replicas": replicas}
        await self._api.ensure_own_stream({"name": name, **config})
        options = StreamOptions(name, durable, domain=self._options.domain)
        return Route("jetstream", self._subject, options=options)

    def _on_notice(self, notice: Delivery) -> None:
        self._tasks.spawn(self._fetch(notice))

    async def _fetch(self, notice: Delivery) -> None:
        stream, seq = self._stream, msgspec.json.decode(notice.packet.data)["stream_seq"]
        try:
            found = await read_stored(self._api, stream, {"seq": seq})
        except StagewireError as error:
            if not (isinstance(error, Refused) and error.err_code == NO_STREAM):
                text = "cannot read message %s of %s, which was given up: %s"
                log.warning(text, seq, stream, error)
                notice.settle(Verdict.RETRY, 60 if isinstance(error, Denied) else 1)
                return
            found = None
        if found is None:
            notice.settle(Verdict.ACK)
            return
        packet = Packet(
            found.data, found.subject, found.headers, "", f"{stream}:{seq}:{found.time_ns}"
        )
        self._deliver(_Abandoned(packet, notice, lambda: self._tasks.finish(self._clear(seq))))

    async def _clear(self, seq: int) -> None:
        """A work queue would keep for ever what can no longer be acked."""
        api, stream = self._api, self._stream
        if (await api.ask(f"STREAM.INFO.{stream}"))["config"]["retention"] == "workqueue":
            await api.ask(f"STREAM.MSG.DELETE.{stream}", {"seq": seq, "no_erase": True})
