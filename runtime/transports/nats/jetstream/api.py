"""What a consumer needs of the JetStream API."""

from typing import Any

from stagewire.pipeline.message import Route
from stagewire.runtime.transports.nats.jetstream.durables import bind
from stagewire.runtime.transports.nats.jetstream.requests import Requests
from stagewire.runtime.transports.nats.jetstream.streams import stream_to_read
from stagewire.stages.jetstream import StreamOptions


class JetStreamAPI(Requests):
    async def stream(self, subject: str, options: StreamOptions) -> str:
        """The name of the stream from which `subject` is received."""
        return await stream_to_read(self, subject, options)

    async def consumer(self, stream: str, route: Route) -> dict[str, Any]:
        """What the server tells of the route's durable consumer."""
        return await bind(self, stream, route)
