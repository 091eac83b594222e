"""Streams and consumers: create what is missing, accept what exists, and name what conflicts."""

import asyncio
from typing import Any

import msgspec

from stagewire.pipeline.errors import ConfigError, Unavailable
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.transports.base import STATUS_HEADER
from stagewire.runtime.transports.nats.core import NATSTransport
from stagewire.stages.addresses import SUBJECT, safe_name
from stagewire.stages.jetstream import StreamOptions

_ACK_WAIT = 10.0
_MAX_ACK_PENDING = 20_000  # Messages that wait out a backoff count against this too.
_STREAM_LIMIT = 10077  # One full stream is no outage, and must not hold up the others.
_NOT_FOUND = 404
_RACED = (10058, 10148, 10013)  # Another worker made the stream or consumer first.


class Refused(ConfigError):
    def __init__(self, what: str, error: dict[str, Any]) -> None:
        super().__init__(f"JetStream refused {what}: {error.get('description')}")
        self.code = error.get("code", 0)
        self.err_code = error.get("err_code", 0)


def read_answer(answer: Packet, what: str) -> dict[str, Any]:
    if STATUS_HEADER in answer.headers:
        raise Unavailable(f"no JetStream answers {what}; is it enabled on the server?")
    try:
        body: dict[str, Any] = msgspec.json.decode(answer.data, type=dict)
    except msgspec.MsgspecError:
        raise Unavailable(f"something other than JetStream answers {what}") from None
    if error := body.get("error"):
        if error.get("code") == 503 and error.get("err_code") != _STREAM_LIMIT:
            raise Unavailable(f"JetStream cannot take {what} now: {error.get('description')}")
        raise Refused(what, error)
    return body


class JetStreamAPI:
    def __init__(self, nats: NATSTransport, domain: str | None = None) -> None:
        self.prefix = f"$JS.{domain}.API" if domain else "$JS.API"
        self._nats = nats

    async def ask(self, operation: str, request: dict[str, Any] | None = None) -> dict[str, Any]:
        data = msgspec.json.encode(request) if request else b""
        answer = await self._nats.request(f"{self.prefix}.{operation}", data, {})
        return read_answer(answer, operation)

    async def find(self, operation: str, request: dict[str, Any] | None = None) -> Any:
        """Like `ask`, with None for what does not exist."""
        try:
            return await self.ask(operation, request)
        except Refused as refusal:
            if refusal.code != _NOT_FOUND:
                raise
            return None

    async def stream(self, subject: str, options: StreamOptions) -> str:
        """The name of the stream that holds `subject`."""
        holders = (await self.ask("STREAM.NAMES", {"subject": subject})).get("streams") or []
        defaults: dict[str, Any] = msgspec.json.decode(options.stream_defaults)
        name: str = options.stream or next(
            iter(holders), defaults.get("name") or safe_name(subject)
        )
        if holders and name not in holders:
            raise ConfigError(f"stream {name}: subjects: {subject} belongs to stream {holders[0]}")
        wanted: dict[str, Any] = msgspec.json.decode(options.stream_config)
        fresh = {"subjects": [subject], "storage": "file", **defaults, "name": name, **wanted}
        info = await self.ensure(f"STREAM.INFO.{name}", f"STREAM.CREATE.{name}", fresh)
        config = info["config"]
        wanted.pop("subjects", None)
        _compare(f"stream {name}", wanted, config)
        subjects = config.get("subjects") or []
        if not any(SUBJECT.matches(held, subject) for held in subjects):
            # Several behaviors may name one stream, and each brings its subject.
            await self.ask(f"STREAM.UPDATE.{name}", config | {"subjects": [*subjects, subject]})
        return name

    async def consumer(self, stream: str, route: Route) -> dict[str, Any]:
        """What the server tells of the route's durable consumer."""
        options: StreamOptions = route.options
        wanted: dict[str, Any] = {"ack_policy": "explicit", "deliver_group": route.queue or None}
        tuning: dict[str, int] = {}  # These two can change with no harm to other workers.
        if options.ack_wait is not None:
            tuning["ack_wait"] = int(options.ack_wait * 1e9)
        if options.max_deliver is not None:
            tuning["max_deliver"] = options.max_deliver
        fresh = {
            "durable_name": options.durable,
            "filter_subject": route.address,
            "ack_wait": int(_ACK_WAIT * 1e9),
            "max_ack_pending": _MAX_ACK_PENDING,
        }
        if route.queue:
            fresh["deliver_subject"] = f"_DELIVER.{stream}.{options.durable}"
            fresh["max_ack_pending"] = 1000  # A push consumer has no other brake.
        name = f"{stream}.{options.durable}"
        request = {"stream_name": stream, "config": fresh | wanted | tuning}
        info = await self.ensure(f"CONSUMER.INFO.{name}", f"CONSUMER.CREATE.{name}", request)
        config = info["config"]
        filters = config.get("filter_subject") or " ".join(config.get("filter_subjects") or [])
        if filters:
            wanted["filter_subject"] = route.address
        if not route.queue:
            wanted["deliver_subject"] = None
        found = config | {"filter_subject": filters}
        _compare(f"consumer {options.durable} of stream {stream}", wanted, found)
        if config | tuning != config:
            config |= tuning
            await self.ask(f"CONSUMER.CREATE.{name}", {"stream_name": stream, "config": config})
        return info

    async def ensure(self, info: str, create: str, request: dict[str, Any]) -> dict[str, Any]:
        try:
            found: dict[str, Any] = await self.find(info) or await self.ask(create, request)
        except Refused as refusal:
            if refusal.err_code not in _RACED:
                raise
            await asyncio.sleep(0.1)
            found = await self.ask(info)
        return found


def _compare(what: str, wanted: dict[str, Any], found: dict[str, Any]) -> None:
    conflicts = [
        f"{field} = {found.get(field)!r} (this app asks for {value!r})"
        for field, value in wanted.items()
        if (found.get(field) or None) != (value or None)
    ]
    if conflicts:
        raise ConfigError(
            f"{what} exists with {', '.join(conflicts)}: change it, or use another name"
        )
