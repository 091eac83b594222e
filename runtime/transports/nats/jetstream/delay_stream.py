"""The delayed emits of hosts that have no disk, in a work-queue stream: `_DELAYED.APP.NAME`.

A host that gets one too early refuses it until it is due, which every server supports.
"""

from collections.abc import Awaitable
from contextlib import suppress
from typing import Any

import msgspec

from stagewire.pipeline.message import ID_HEADER, Packet, Route
from stagewire.runtime.core.records import digest
from stagewire.runtime.transports.base import Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.errors import Refused
from stagewire.runtime.transports.nats.jetstream.requests import Requests
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import StreamOptions

_DURABLE = "due"


class DelayStream:
    def __init__(self, nats: NATSTransport, jetstream: Transport, beside: Route) -> None:
        app = safe_name(nats.settings.name)
        self.name, self._root = f"stagewire-delayed-{app}", f"_DELAYED.{app}"
        self._jetstream, self._beside = jetstream, beside
        self._api = Requests(nats, beside.options.domain)
        self._config: dict[str, Any] = {"name": self.name, "subjects": [f"{self._root}.*"]}
        self._config |= {"retention": "workqueue", "discard": "new", "storage": "file"}
        defaults, domain = msgspec.json.encode(self._config), beside.options.domain
        options = StreamOptions(self.name, _DURABLE, stream_defaults=defaults, domain=domain)
        self._route = Route("jetstream", f"{self._root}.*", "", options)

    async def exists(self) -> bool:
        return await self._api.find(f"STREAM.INFO.{self.name}") is not None

    async def create(self) -> None:
        """Raises `ConfigError` if the login or the account cannot have it."""
        api, replicas = self._api, 1
        holders = await api.ask("STREAM.NAMES", {"subject": self._beside.address})
        for source in (holders["streams"] or [])[:1]:
            replicas = (await api.ask(f"STREAM.INFO.{source}"))["config"]["num_replicas"]
        await api.ensure_own_stream(self._config | {"num_replicas": replicas})
        # All that waits is unacked, and must not keep out one that is due sooner.
        config = {"durable_name": _DURABLE, "filter_subject": self._route.address}
        unlimited = {"ack_policy": "explicit", "ack_wait": 10**10, "max_ack_pending": 2**31 - 1}
        request, name = {"stream_name": self.name, "config": config | unlimited}, self._consumer
        with suppress(Refused):  # The server has a limit, which `listen` finds.
            await api.ensure(f"CONSUMER.INFO.{name}", f"CONSUMER.CREATE.{name}", request)

    def put(self, name: str, data: bytes) -> Awaitable[None]:
        """Raises `AlreadySent` if the stream has just had this very one."""
        # Not by its name alone, under which it may be set anew after a cancel.
        packet = Packet(data, f"{self._root}.{name}", {ID_HEADER: digest(data).hex()})
        return self._jetstream.submit(self._route, packet, True)

    async def has(self, name: str) -> bool:
        request = {"subjects_filter": f"{self._root}.{name}"}
        info = await self._api.find(f"STREAM.INFO.{self.name}", request)
        return bool(info and info["state"].get("subjects"))

    async def remove(self, name: str) -> bool:
        request = {"filter": f"{self._root}.{name}"}
        answer = await self._api.find(f"STREAM.PURGE.{self.name}", request)
        return bool(answer and answer["purged"])

    async def listen(self, deliver: Deliver) -> Unsubscribe:
        return await self._jetstream.subscribe(self._route, deliver)

    @property
    def _consumer(self) -> str:
        return f"{self.name}.{_DURABLE}"
