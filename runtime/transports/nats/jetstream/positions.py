"""Where a route's consumers stand in their stream, and moving them back."""

import asyncio
import secrets
from contextlib import suppress
from typing import Any, NamedTuple, Self

from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.message import Route
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.requests import Requests, patiently
from stagewire.runtime.transports.nats.jetstream.scanning import Scanner
from stagewire.runtime.transports.nats.jetstream.stored import Stored, read_stored
from stagewire.stages.partitions import partition_subject

_COUNTER_LASTS_NS = 30 * 10**9  # should we die before we delete it
_STARTS = ("deliver_policy", "opt_start_seq", "opt_start_time")


class Lag(NamedTuple):
    count: int  # type: ignore[assignment]
    oldest_ns: int | None


class Position:
    """Looking creates nothing. A route with partitions has a consumer for each."""

    def __init__(self, api: Requests, route: Route, subject: str, stream: str) -> None:
        self.stream, self.durable = stream, route.options.durable
        self._api = api
        self._route = route
        self._subject = subject
        self._scanner = Scanner(api, stream)
        self._infos: list[dict[str, Any]] = []

    @classmethod
    async def of(cls, nats: NATSTransport, route: Route) -> Self | None:
        """`route` is as it is subscribed to. None if it has no stream yet."""
        options, subject = route.options, route.address
        api = Requests(nats, options.domain)
        if options.partitions:
            subject = partition_subject(subject, options.partitions, "*")
        streams = [options.stream]
        if not options.stream:
            streams = (await api.ask("STREAM.NAMES", {"subject": subject})).get("streams") or []
        position = None
        for stream in streams:
            if await (position := cls(api, route, subject, stream)).look():
                break
        return position

    async def look(self) -> bool:
        """Read its consumers anew. Returns whether there are any."""
        durable, count = self._route.options.durable, self._route.options.partitions
        names = [f"{durable}-{at}of{count}" for at in range(count)] or [durable]
        asked = (self._api.find(f"CONSUMER.INFO.{self.stream}.{name}") for name in names)
        self._infos = [info for info in await asyncio.gather(*asked) if info]
        return bool(self._infos)

    @property
    def is_read(self) -> bool:
        return any(info.get("num_waiting") or info.get("push_bound") for info in self._infos)

    async def lag(self) -> Lag:
        """What is not yet acked, and when the stream took the oldest of that."""
        if not self._infos and self._route.options.start == "all":
            count = sum((await self._scanner.subjects(self._subject)).values())
            heads = [(self._subject, 1)]
        else:
            count = sum(map(_waiting, self._infos))
            heads = [
                (subject, _first_unacked(info))
                for info in filter(_waiting, self._infos)
                for subject in _filters(info)
            ]
        times = []
        with suppress(ConfigError):  # The login need not have the right to read messages.
            oldest = await asyncio.gather(*(self._first(*head) for head in heads))
            times = [found.time_ns for found in oldest if found]
        return Lag(count, min(times, default=None))

    async def end(self) -> tuple[int, int]:
        """The stream's last sequence, and the time of its last message on this route."""
        info = await self._api.ask(f"STREAM.INFO.{self.stream}")
        if (retention := info["config"].get("retention", "limits")) != "limits":
            raise ConfigError(
                f"the stream {self.stream} has the retention {retention}, so it deletes what is "
                "handled, and has nothing to rewind to"
            )
        requests = [{"last_by_subj": subject} for subject in self._subjects()]
        lasts = [await read_stored(self._api, self.stream, request) for request in requests]
        times = [found.time_ns for found in lasts if found]
        return info["state"]["last_seq"], max(times, default=0)

    async def first_since(self, time_ns: int) -> int:
        """The sequence of the first message that the stream took at that time or later."""
        low, high = 1, (await self._scanner.state())["last_seq"] + 1
        while low < high:
            found = await self._first(">", middle := (low + high) // 2)
            if found and found.time_ns < time_ns:
                low = found.seq + 1
            else:
                high = middle
        return low

    async def count_acked(self, start: int) -> int:
        """How many messages a rewind to `start` would bring a second time."""
        name, subjects = f"stagewire-count-{secrets.token_hex(6)}", self._subjects()
        config: dict[str, Any] = {"durable_name": name, "ack_policy": "explicit"}
        config |= {"max_ack_pending": 1, "inactive_threshold": _COUNTER_LASTS_NS, **_from(start)}
        config |= {"filter_subjects": subjects} if subjects[1:] else {"filter_subject": subjects[0]}
        try:
            count: int = (await self._create(config))["num_pending"]
        finally:
            with suppress(StagewireError):
                await self._api.ask(f"CONSUMER.DELETE.{self.stream}.{name}")
        return max(0, count - sum(map(_waiting, self._infos)))

    async def rewind(self, start: int) -> None:
        """Make each consumer anew, with its settings. None moves past what it has yet to ack."""
        for info in self._infos:
            config = {k: v for k, v in info["config"].items() if k not in _STARTS}
            config |= _from(min(start, _first_unacked(info)))
            # Once it is deleted, it must come back, even if our caller gives up.
            await asyncio.shield(self._replace(info["name"], config))

    async def _first(self, subject: str, seq: int) -> Stored | None:
        """A user's message may be too large for the scanner's request across a leaf node."""
        return await read_stored(self._api, self.stream, {"seq": seq, "next_by_subj": subject})

    async def _replace(self, name: str, config: dict[str, Any]) -> None:
        await self._api.find(f"CONSUMER.DELETE.{self.stream}.{name}")
        await patiently(lambda: self._create(config), self._api.nats.settings.connect_timeout)

    async def _create(self, config: dict[str, Any]) -> dict[str, Any]:
        request = {"stream_name": self.stream, "config": config}
        name = config.get("durable_name") or config["name"]
        return await self._api.ask(f"CONSUMER.CREATE.{self.stream}.{name}", request)

    def _subjects(self) -> list[str]:
        return _filters(self._infos[0]) if len(self._infos) == 1 else [self._subject]


def _from(start: int) -> dict[str, Any]:
    return {"deliver_policy": "by_start_sequence", "opt_start_seq": start}


def _waiting(info: dict[str, Any]) -> int:
    return int(info["num_pending"] + info["num_ack_pending"])


def _first_unacked(info: dict[str, Any]) -> int:
    done = info["ack_floor" if info["num_ack_pending"] else "delivered"]["stream_seq"]
    return int(max(done + 1, info["config"].get("opt_start_seq", 0)))


def _filters(info: dict[str, Any]) -> list[str]:
    return info["config"].get("filter_subjects") or [info["config"].get("filter_subject") or ">"]
