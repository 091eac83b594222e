"""JetStream with partitions: a subject and a consumer for each, and a table of their owners."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.transports.base import Deliver, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import Denied, NATSTransport
from stagewire.runtime.transports.nats.jetstream.api import JetStreamAPI
from stagewire.runtime.transports.nats.jetstream.requests import patiently
from stagewire.runtime.transports.nats.jetstream.streams import covers
from stagewire.runtime.transports.nats.jetstream.transport import JetStreamTransport
from stagewire.runtime.transports.nats.kv.bucket import Bucket
from stagewire.runtime.transports.nats.partitions.assignment import Share
from stagewire.runtime.transports.nats.partitions.leases import Lease
from stagewire.runtime.transports.nats.partitions.term import Term
from stagewire.stages.addresses import SUBJECT, safe_name
from stagewire.stages.partitions import PREFIX, partition_subject

_SHORTEST_LEASE, _LONGEST_LEASE = 1.0, 8.0
_SPLIT = re.compile(rf"{PREFIX}\.(\d+)\.\*\.(.+)")
_AT_ONCE = 16  # consumers that are made together


class PartitionedStreams(JetStreamTransport):
    """Routes with no partitions pass straight through."""

    def __init__(self, nats: NATSTransport) -> None:
        super().__init__(nats)
        self._shares: list[Share] = []

    async def expect(self, routes: Sequence[Route]) -> None:
        # Those with partitions make streams of their own, so their subjects do not count.
        await super().expect(
            [replace(r, address=PREFIX) if r.options.partitions else r for r in routes]
        )

    async def answers_for(self, route: Route, packets: Sequence[Packet]) -> list[bool]:
        if not route.options.partitions:
            return await super().answers_for(route, packets)
        return [bool(packet.sequence) for packet in packets]

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        if not route.options.partitions:
            return await super().subscribe(route, deliver)
        share = await patiently(
            lambda: self._join(route, deliver), self._nats.settings.connect_timeout
        )
        self._shares.append(share)
        return share.stop_taking

    async def healthy(self) -> bool:
        return await super().healthy() and all(share.healthy for share in self._shares)

    async def close(self) -> None:
        shares, self._shares = self._shares, []
        await asyncio.gather(*(share.close() for share in shares))
        await super().close()

    async def _subjects_to_write(self, route: Route) -> list[str]:
        if not route.options.partitions:
            return await super()._subjects_to_write(route)
        with suppress(Denied):  # A login may only publish. With a wrong count, no stream answers.
            await self._stream(route)
        return [">"]

    async def _join(self, route: Route, deliver: Deliver) -> Share:
        options, count = route.options, route.options.partitions
        api, config = self._api(route), await self._stream(route)
        stream = config["name"]
        if config.get("mirror") or config.get("sources"):
            await _check_copy(api, stream, route.address, count)
        parts = [
            replace(
                route,
                address=partition_subject(route.address, count, at),
                options=replace(options, durable=f"{options.durable}-{at}of{count}"),
            )
            for at in range(count)
        ]
        # All now, so that `start` and a stream that keeps by interest hold for each of them.
        for first in range(0, count, _AT_ONCE):
            infos = await asyncio.gather(
                *(api.consumer(stream, p) for p in parts[first:][:_AT_ONCE])
            )
        bucket = await Bucket.open(
            self._nats,
            safe_name(f"stagewire-owners-{stream}"),
            domain=options.domain,
            num_replicas=config["num_replicas"],
        )
        seconds = min(max(infos[0]["config"]["ack_wait"] / 1e9, _SHORTEST_LEASE), _LONGEST_LEASE)
        lease = Lease(bucket, f"{safe_name(options.durable)}.{count}", count, seconds)
        share = Share(
            options.durable,
            lease,
            lambda at: Term(self._nats, stream, parts[at], deliver, lease),
            lambda: self._stream(route),
        )
        await share.start()
        return share

    async def _stream(self, route: Route) -> dict[str, Any]:
        """The settings of the route's stream, which is made if need be."""
        subject, options, count = route.address, route.options, route.options.partitions
        api, ours = self._api(route), partition_subject(subject, count, "*")
        await _refuse_other_splits(api, subject, count)
        defaults = {
            "name": safe_name(subject),
            **msgspec.json.decode(options.stream_defaults),
            "subjects": [ours, subject],
            "subject_transform": {"src": subject, "dest": _sorted_by_subject(subject, count)},
        }
        name = await api.stream(
            ours, replace(options, stream_defaults=msgspec.json.encode(defaults))
        )
        config: dict[str, Any] = (await api.ask(f"STREAM.INFO.{name}"))["config"]
        _check_count(config, subject, count)  # Another app may have made it at the same moment.
        listed = config.get("subjects") or []
        if listed and not any(covers(held, ours) for held in listed):
            raise ConfigError(
                f"stream {name} must list the subject {ours}: add it, or name another"
            )
        return config


async def _refuse_other_splits(api: JetStreamAPI, subject: str, count: int) -> None:
    # In this order, as another worker may make the stream between the two questions.
    plain = await _holders(api, subject)
    split = await _holders(api, partition_subject(subject, "*", "*"))
    for name in split:
        _check_count((await api.ask(f"STREAM.INFO.{name}"))["config"], subject, count)
    if plain and not split:
        raise _changed(plain[0], subject, "no", count)


async def _check_copy(api: JetStreamAPI, stream: str, subject: str, count: int) -> None:
    """Its origin may lie where we cannot look, so what it holds must tell how that is split."""
    for pattern in (partition_subject(subject, "*", "*"), subject):
        state = (await api.ask(f"STREAM.INFO.{stream}", {"subjects_filter": pattern}))["state"]
        for held in state.get("subjects") or ():
            found = held.split(".")[1] if held.startswith(f"{PREFIX}.") else "no"
            if found != str(count):
                raise _changed(stream, subject, found, count)


async def _holders(api: JetStreamAPI, subject: str) -> list[str]:
    return (await api.ask("STREAM.NAMES", {"subject": subject})).get("streams") or []


def _check_count(config: dict[str, Any], subject: str, count: int) -> None:
    for held in config.get("subjects") or []:
        found, rest = split.groups() if (split := _SPLIT.fullmatch(held)) else (str(count), "")
        if int(found) != count and (
            SUBJECT.matches(rest, subject) or SUBJECT.matches(subject, rest)
        ):
            raise _changed(config["name"], subject, found, count)


def _changed(stream: str, subject: str, found: str, count: int) -> ConfigError:
    return ConfigError(
        f"stream {stream} keeps {subject} in {found} partitions, and this app asks for "
        f"partitions={count}, which would break the order of its keys. To change the number, stop "
        "the senders, let the receivers finish, and then delete the stream or use a new subject"
    )


def _sorted_by_subject(subject: str, count: int) -> str:
    """Where the server puts what others publish on the plain subject: its wildcards are the key."""
    tokens = subject.split(".")
    stars = [at for at, token in enumerate(tokens) if token == "*"]
    for number, at in enumerate(stars, 1):
        tokens[at] = f"{{{{wildcard({number})}}}}"
    numbers = ",".join(str(number) for number in range(1, len(stars) + 1))
    partition = f"{{{{partition({count},{numbers})}}}}" if stars else 0
    return partition_subject(".".join(tokens), count, partition)
