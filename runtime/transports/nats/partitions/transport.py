"""Keyed routes: a consumer for each partition, and a table of their owners.

A keyed route with no partitions is one partition, on its usual subject and consumer.
"""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Route
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.base import Deliver, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import Denied, NATSTransport
from stagewire.runtime.transports.nats.jetstream.api import JetStreamAPI
from stagewire.runtime.transports.nats.jetstream.consumer import Consumer
from stagewire.runtime.transports.nats.jetstream.requests import patiently
from stagewire.runtime.transports.nats.jetstream.streams import Intake, covers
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
    """Routes with no key pass straight through."""

    def __init__(self, nats: NATSTransport) -> None:
        super().__init__(nats)
        self._shares: list[tuple[str, Share]] = []  # with their routes' addresses

    async def expect(self, routes: Sequence[Route]) -> None:
        # Those with partitions make streams of their own, so their subjects do not count.
        await super().expect(
            [replace(r, address=PREFIX) if r.options.partitions else r for r in routes]
        )

    async def caught_up(self, route: Route) -> None:
        for address, share in list(self._shares):
            if address == route.address:
                await share.caught_up.wait()

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        if not route.options.partitions:
            return await super().subscribe(route, deliver)
        share = await patiently(
            lambda: self._join(route, deliver), self._nats.settings.connect_timeout
        )
        self._shares.append((route.address, share))
        return share.stop_taking

    async def _started(self, consumer: Consumer) -> Unsubscribe:
        if not (route := consumer.route).options.ordered:
            return await super()._started(consumer)
        config = {"name": consumer.stream, "num_replicas": 1}
        with suppress(Denied):
            config = (await self._api(route).ask(f"STREAM.INFO.{consumer.stream}"))["config"]
        own = partial(self._own, route, [route], config, consumer.ack_wait, consumer.deliver)
        try:
            share = await patiently(own, self._nats.settings.connect_timeout)
        except ConfigError as error:
            text = "%s: a key keeps its order only while one copy of the app runs, as %s"
            log.warning(text, route.options.durable, error)
            share = await own(alone=True)
        self._shares.append((route.address, share))
        return share.stop_taking

    async def healthy(self) -> bool:
        return await super().healthy() and all(share.healthy for _, share in self._shares)

    async def close(self) -> None:
        shares, self._shares = self._shares, []
        await asyncio.gather(*(share.close() for _, share in shares))
        await super().close()

    async def _intake_of(self, route: Route) -> Intake:
        if not route.options.partitions:
            return await super()._intake_of(route)
        with suppress(Denied):  # A login may only publish. With a wrong count, no stream answers.
            return Intake(max_size=(await self._stream(route)).get("max_msg_size", -1))
        return Intake()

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
        return await self._own(route, parts, config, infos[0]["config"]["ack_wait"] / 1e9, deliver)

    async def _own(
        self,
        route: Route,
        parts: list[Route],
        stream: dict[str, Any],
        ack_wait: float,
        deliver: Deliver,
        *,
        alone: bool = False,
    ) -> Share:
        """Join those who share the route's `parts`, or with `alone` take them all."""
        nats, options, bucket = self._nats, route.options, None
        if not alone:
            name, replicas = owners_bucket(stream["name"]), stream["num_replicas"]
            bucket = await Bucket.open(nats, name, domain=options.domain, num_replicas=replicas)
        seconds = min(max(ack_wait, _SHORTEST_LEASE), _LONGEST_LEASE)
        lease = Lease(
            nats, bucket, f"{safe_name(options.durable)}.{len(parts)}", len(parts), seconds
        )

        async def find_stream() -> None:
            if options.partitions:
                await self._stream(route)
            else:
                stream["name"] = await self._api(route).stream(route.address, options)

        def new_term(at: int) -> Term:
            return Term(nats, stream["name"], parts[at], deliver, lease)

        share = Share(options.durable, lease, new_term, find_stream, nats.settings.random)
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


def owners_bucket(stream: str) -> str:
    return safe_name(f"stagewire-owners-{stream}")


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
