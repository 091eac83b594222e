"""The stage that sends to a JetStream stream."""

from collections.abc import Callable, Hashable
from copy import copy
from datetime import datetime
from typing import Any, Self

import msgspec

from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, InvalidMessage, contained, describe
from stagewire.pipeline.message import ID_HEADER, Message, Packet, Route
from stagewire.stages.addresses import SUBJECT, safe_name
from stagewire.stages.keys import UNORDERED
from stagewire.stages.partitions import MAX_PARTITIONS, partition_of, partition_subject
from stagewire.stages.transport import ViaStage

_STARTS = ("all", "new", "last", "last_per_subject")


class StreamOptions(msgspec.Struct, frozen=True):
    """What a `JetStream` stage asks of its stream and consumer. None accepts what exists."""

    stream: str | None = None
    durable: str | None = None
    ack_wait: float | None = None
    max_deliver: int | None = None
    stream_config: bytes = b"{}"  # JSON, as a route must be hashable
    stream_defaults: bytes = b"{}"
    start: str | int | datetime = "all"  # for a new consumer
    domain: str | None = None
    prefetch: int = 8  # the fewest messages to ask for ahead
    ordered: bool = False  # it has one owner at a time, who first gets all that is unacked
    partitions: int = 0
    more_subjects: tuple[str, ...] = ()  # of the other kinds that share its consumer


class JetStreamStage(ViaStage):
    """Publish to a stream and wait for its ack, and receive through a durable consumer.

    subject          where messages are published
    stream           by default the one that holds the subject, or else a new one
    durable          the consumer's name; by default the app's name and the kind, so that
                     copies of one app share the work. Kinds that name one `stream` and
                     `durable` share it, and are handled in one order
    queue            makes the consumer a push consumer in that group
    ack_wait         seconds until a dead worker's message comes again; 10 for a new consumer
    max_deliver      the most deliveries; by default no limit, as `on_error` counts the tries
    stream_config    stream settings as the server spells them, such as `{"num_replicas": 3}`
    stream_defaults  the same, for a new stream only: one that exists may differ
    start            where a new consumer begins: "all", "new", "last", "last_per_subject",
                     a sequence number or a `datetime`
    domain           the JetStream domain that holds the stream
    partitions       splits the messages into so many parts by the behavior's `ordering_key`;
                     one worker at a time works on each part
    """

    syntax = SUBJECT
    abilities = STREAM | Ability.HEADERS | Ability.SHARES_WORK

    def __init__(
        self,
        subject: str,
        stream: str | None = None,
        durable: str | None = None,
        *,
        queue: str | None = None,
        ack_wait: Duration | None = None,
        max_deliver: int | None = None,
        stream_config: dict[str, Any] | None = None,
        stream_defaults: dict[str, Any] | None = None,
        start: str | int | datetime = "all",
        domain: str | None = None,
        partitions: int | None = None,
    ) -> None:
        if partitions is not None:
            if type(partitions) is not int or not 1 <= partitions <= MAX_PARTITIONS:
                raise ConfigError(f"partitions is 1 to {MAX_PARTITIONS}, not {partitions!r}")
            if queue is not None:
                raise ConfigError("partitions share the work already, so leave out queue")
            if max_deliver is not None:
                raise ConfigError(
                    "each move of a partition would count against max_deliver: "
                    "limit the tries with on_error=ErrorRetry(...)"
                )
        for name in (stream, durable, domain):
            if name is not None and (not name or any(c in ".*>/\\" or c <= " " for c in name)):
                raise ConfigError(
                    f"JetStream name {name!r} is empty or holds a space or . * > / \\"
                )
        if not (
            start in _STARTS or isinstance(start, datetime) or (type(start) is int and start > 0)
        ):
            raise ConfigError(f"start is one of {_STARTS}, a sequence or a datetime, not {start!r}")
        wait = None if ack_wait is None else seconds(ack_wait)
        config, defaults = (
            msgspec.json.encode(part or {}, order="sorted")
            for part in (stream_config, stream_defaults)
        )
        options = StreamOptions(stream, durable, wait, max_deliver, config, defaults, start, domain)
        options = msgspec.structs.replace(options, partitions=partitions or 0)
        super().__init__("jetstream", subject, queue, options)
        self.replies_by = "nats"
        self._key_of: Callable[[Any], Hashable] | None = None

    def bind(self, behavior: Any) -> Self:
        """The stage as one behavior uses it."""
        if not self.route.options.partitions:
            return self
        if behavior.ordering_key is None:
            raise ConfigError(f"{behavior.kind}: partitions need an ordering_key")
        bound = copy(self)
        bound._key_of = behavior.ordering_key
        return bound

    @property
    def shares_work(self) -> bool:
        return True

    def subscription(self, app: str, kind: str) -> Route:
        durable = self.route.options.durable or safe_name(f"{app}-{kind}")
        return _with_options(self.route, durable=durable)

    def tuned(self, route: Route, concurrency: int, ordered: bool) -> Route:
        prefetch = max(route.options.prefetch, 2 * concurrency)
        return _with_options(route, prefetch=prefetch, ordered=ordered)

    def address(self, message: Message[Any], context: Context) -> str:
        subject = super().address(message, context)
        if self._key_of is None:
            return subject
        count = self.route.options.partitions
        try:
            key = self._key_of(message.payload)
            part = partition_of(message.id if key is UNORDERED else key, count)
            return partition_subject(subject, count, part)
        except BaseException as error:
            detail = f"the ordering_key gives no partition: {describe(contained(error))}"
            raise InvalidMessage("invalid_key", detail) from None

    def headers(self, message: Message[Any], encoded: Packet) -> dict[str, str]:
        return {ID_HEADER: message.id, **encoded.headers}


def _with_options(route: Route, **changes: object) -> Route:
    return msgspec.structs.replace(route, options=msgspec.structs.replace(route.options, **changes))
