"""Stages that send. Each also names the route on which its behavior is received."""

from typing import Any

import msgspec

from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import AlreadySent, ConfigError, InvalidMessage, StagewireError
from stagewire.pipeline.message import ID_HEADER, Message, Packet, Route
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Role
from stagewire.stages.addresses import SUBJECT, TOPIC, Syntax, safe_name


class ViaStage:
    """Send by a transport of your own, given as `Runtime(transports={name: ...})`."""

    role = Role.TRANSPORT
    syntax: Syntax | None = None
    abilities = Ability.NONE  # those of its transport that are known before that is started
    default_wire_only = False

    def __init__(
        self, transport: str, address: str, queue: str | None = None, options: Any = None
    ) -> None:
        if self.syntax is not None:
            try:
                self.syntax.check(address, wildcards=True)
                if queue is not None:
                    self.syntax.check(queue)
            except InvalidMessage as error:
                raise ConfigError(error.detail) from None
        self.route = Route(transport, address, queue or "", options)
        self.replies_by = transport  # the transport that carries replies to calls
        self._open_ended = self.syntax is not None and self.syntax.is_pattern(address)

    @property
    def shares_work(self) -> bool:
        """Whether a receiver here takes messages away from the others."""
        return bool(self.route.queue)

    @property
    def connection(self) -> str:
        """The transport whose connection to a broker it uses."""
        return "nats" if self.route.transport == "jetstream" else self.route.transport

    def example_subject(self) -> str:
        """A `subject` for an emit, where the route's wildcards call for one."""
        if self.syntax is None or not self._open_ended:
            return ""
        return self.route.address.replace(self.syntax.one, "any").replace(self.syntax.rest, "any")

    def asyncapi_bindings(self, *, receiving: bool) -> dict[str, Any]:
        """What AsyncAPI says of an operation on this route, by protocol."""
        if self.connection == "nats" and receiving and self.route.queue:
            return {"nats": {"queue": self.route.queue}}
        return {"mqtt": {"qos": 1}} if self.connection == "mqtt" else {}

    def subscription(self, app: str, kind: str) -> Route:
        """The route as that app subscribes to it. Kinds with equal ones share a subscription."""
        return self.route

    def tuned(self, route: Route, concurrency: int, ordered: bool) -> Route:
        """A subscription's route, with what its transport should know of the handlers."""
        return route

    def address(self, message: Message[Any], context: Context) -> str:
        """Where this message goes: its own `subject` if that fits the route, else the route's."""
        address = message.subject or self.route.address
        if self.syntax is None or (address == self.route.address and not self._open_ended):
            return address
        if not self.syntax.matches(self.route.address, self.syntax.check(address)):
            detail = f"{address!r} does not match {self.route.address!r}"
            raise InvalidMessage(f"invalid_{self.syntax.noun}", detail)
        return address

    def headers(self, message: Message[Any], encoded: Packet) -> dict[str, str]:
        """What the transport carries beside the bytes."""
        return encoded.headers

    def packet(self, message: Message[Any], context: Context) -> Packet:
        """What is sent. Raises `InvalidMessage`."""
        encoded, address = context.packet(message), self.address(message, context)
        return Packet(encoded.data, address, self.headers(message, encoded), message.reply_to)

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        if context.transport is None:
            return Fail(ConfigError(f"the context has no {self.route.transport} transport"))
        try:
            await context.transport.send(self.route, self.packet(message, context), context)
        except AlreadySent as error:
            if not context._run.waited:  # Else our own earlier try got through after all.
                return Drop("duplicate_id", str(error))
        except StagewireError as error:
            return Fail(error)
        return Continue(message)


class NATSStage(ViaStage):
    """Publish on core NATS. Receivers that name the same `queue` share the messages."""

    syntax = SUBJECT
    abilities = Ability.HEADERS | Ability.REPLIES | Ability.SHARES_WORK | Ability.FAILS_AS_ONE

    def __init__(self, subject: str, queue: str | None = None) -> None:
        super().__init__("nats", subject, queue)


class StreamOptions(msgspec.Struct, frozen=True):
    """What a `JetStream` stage asks of its stream and consumer. None accepts what exists."""

    stream: str | None = None
    durable: str | None = None
    ack_wait: float | None = None
    max_deliver: int | None = None
    stream_config: bytes = b"{}"  # JSON, as a route must be hashable
    stream_defaults: bytes = b"{}"
    prefetch: int = 8  # the fewest messages to ask for ahead
    ordered: bool = False  # what is unacked must come again before anything new


class JetStreamStage(ViaStage):
    """Publish to a stream and wait for its ack, and receive through a durable consumer.

    `stream` defaults to the one that holds the subject, else a new one. `durable` defaults to
    the app's name and the kind, so that copies of one app share the work. `queue` makes the
    consumer a push consumer in that group. `stream_config` holds NATS stream settings as the
    server spells them, such as `{"num_replicas": 3}`. `stream_defaults` is the same, for
    a new stream only: one that exists may differ.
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
    ) -> None:
        for name in (stream, durable):
            if name is not None and (not name or any(c in ".*>/\\" or c <= " " for c in name)):
                raise ConfigError(
                    f"JetStream name {name!r} is empty or holds a space or . * > / \\"
                )
        wait = None if ack_wait is None else seconds(ack_wait)
        config, defaults = (
            msgspec.json.encode(part or {}, order="sorted")
            for part in (stream_config, stream_defaults)
        )
        options = StreamOptions(stream, durable, wait, max_deliver, config, defaults)
        super().__init__("jetstream", subject, queue, options)
        self.replies_by = "nats"

    @property
    def shares_work(self) -> bool:
        return True

    def subscription(self, app: str, kind: str) -> Route:
        durable = self.route.options.durable or safe_name(f"{app}-{kind}")
        return _with_options(self.route, durable=durable)

    def tuned(self, route: Route, concurrency: int, ordered: bool) -> Route:
        prefetch = max(route.options.prefetch, 2 * concurrency)
        return _with_options(route, prefetch=prefetch, ordered=ordered)

    def headers(self, message: Message[Any], encoded: Packet) -> dict[str, str]:
        return {ID_HEADER: message.id, **encoded.headers}


def _with_options(route: Route, **changes: object) -> Route:
    return msgspec.structs.replace(route, options=msgspec.structs.replace(route.options, **changes))


class MQTTStage(ViaStage):
    """Publish at QoS 1. Receivers that name the same `queue` share a subscription."""

    syntax = TOPIC
    abilities = Ability.DURABLE | Ability.REPLIES | Ability.FAILS_AS_ONE

    def __init__(self, topic: str, queue: str | None = None) -> None:
        super().__init__("mqtt", topic, queue)


class MQTTPerNaraStage(ViaStage):
    """Publish to `pattern` with the sender's name for `%s`, and receive from every sender."""

    syntax = TOPIC
    abilities = MQTTStage.abilities

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        if pattern.count("%s") != 1 or TOPIC.is_pattern(pattern):
            raise ConfigError(f"{pattern!r} needs one %s, for the sender's name, and no wildcard")
        super().__init__("mqtt", "/".join("+" if "%s" in level else level for level in levels))
        self.pattern = pattern

    def address(self, message: Message[Any], context: Context) -> str:
        return self.pattern.replace("%s", TOPIC.token(context.node_name))


class MeshOnlyStage(ViaStage):
    """POST the message to the one peer it is for."""

    abilities = Ability.ONE_PEER
    default_wire_only = True

    def __init__(self) -> None:
        super().__init__("mesh", "")

    def address(self, message: Message[Any], context: Context) -> str:
        if not message.to_id:
            raise InvalidMessage("no_recipient", "MeshOnly needs a recipient: pass to=PEER_ID")
        return message.to_id


BUILT_IN_ABILITIES = {
    "nats": NATSStage.abilities,
    "jetstream": JetStreamStage.abilities,
    "mqtt": MQTTStage.abilities,
    "mesh": MeshOnlyStage.abilities,
}
