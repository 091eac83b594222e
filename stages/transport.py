"""Stages that send. Each also names the route on which its behavior is received."""

from collections.abc import Mapping
from datetime import date
from enum import Enum
from typing import Any
from uuid import UUID

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import AlreadySent, ConfigError, InvalidMessage, StagewireError
from stagewire.pipeline.later import NOTHING, after
from stagewire.pipeline.message import Message, Packet, Route
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Answer, Role
from stagewire.stages.addresses import SUBJECT, Syntax


class ViaStage:
    """Send by a `transport` of your own, named as in `Runtime(transports={name: ...})`.

    It gets `address`, `queue` and `options` in a `Route`.
    """

    role = Role.TRANSPORT
    syntax: Syntax | None = None
    abilities = Ability.NONE  # those of its transport that are known before that is started
    default_wire_only = False

    def __init__(
        self, transport: str, address: str, queue: str | None = None, options: Any = None
    ) -> None:
        self.params: dict[str, int] = {}  # the level of the address that each one stands for
        if self.syntax is not None:
            try:
                address, self.params = self.syntax.with_wildcards(address)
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
        return {}

    def subscription(self, app: str, kind: str) -> Route:
        """The route as that app subscribes to it. Kinds with equal ones share a subscription."""
        return self.route

    def tuned(self, route: Route, concurrency: int, ordered: bool) -> Route:
        """A subscription's route, with what its transport should know of the handlers."""
        return route

    def address(self, message: Message[Any], context: Context) -> str:
        """Where this message goes: its own `subject` if that fits the route, else the route's."""
        address = message.subject or (self._filled(message) if self.params else self.route.address)
        if self.syntax is None or (address == self.route.address and not self._open_ended):
            return address
        if not self.syntax.matches(self.route.address, self.syntax.check(address)):
            detail = f"{address!r} does not match {self.route.address!r}"
            raise InvalidMessage(f"invalid_{self.syntax.noun}", detail)
        return address

    def params_of(self, address: str) -> dict[str, str]:
        """The values that an address gives the route's parameters."""
        levels = address.split(self.syntax.separator) if self.syntax else []
        return {name: levels[at] for name, at in self.params.items() if at < len(levels)}

    def addressed(self, message: Message[Any]) -> Message[Any]:
        """The message with the `subject` that its `params` give. Raises `InvalidMessage`."""
        if message.subject or not self.params:
            why = "it has a subject= too" if self.params else "its route has no parameters"
            raise InvalidMessage("invalid_params", f"params= is of no use, as {why}")
        return message.replace(subject=self._filled(message), params={})

    def _filled(self, message: Message[Any]) -> str:
        assert self.syntax is not None
        levels, payload = self.route.address.split(self.syntax.separator), message.payload
        for name, at in self.params.items():
            field = (
                payload.get(name) if isinstance(payload, Mapping) else getattr(payload, name, None)
            )
            value: object = message.params.get(name, field)
            value = value.value if isinstance(value, Enum) else value
            if not isinstance(value, str | int | UUID | date) or isinstance(value, bool):
                got = "has no value" if value is None else f"cannot be a {type(value).__name__}"
                detail = f"{{{name}}} {got}: give text in params=, or in the payload's field"
                raise InvalidMessage("invalid_params", detail)
            levels[at] = self.syntax.token(str(value))
            if at == 0 and levels[0].startswith(("$", "_INBOX")):  # These are the broker's own.
                raise InvalidMessage("invalid_params", f"{{{name}}} cannot be {levels[0][:80]!r}")
        return self.syntax.separator.join(levels)

    def headers(self, message: Message[Any], encoded: Packet) -> dict[str, str]:
        """What the transport carries beside the bytes."""
        return encoded.headers

    def packet(self, message: Message[Any], context: Context) -> Packet:
        """What is sent. Raises `InvalidMessage`."""
        encoded, address = context.packet(message), self.address(message, context)
        return Packet(encoded.data, address, self.headers(message, encoded), message.reply_to)

    def process(self, message: Message[Any], context: Context) -> Answer:
        if context.transport is None:
            return Fail(ConfigError(f"the context has no {self.route.transport} transport"))
        checked = getattr(context._run.job, "checked", None)  # built ahead, for an atomic emit
        try:
            packet = (
                checked[1] if checked and checked[0] is message else self.packet(message, context)
            )
            sending = context.transport.send(self.route, packet, context)
        except StagewireError as error:
            return _if_sent(error, message, context)
        return (
            Continue(message) if sending is NOTHING else after(sending, _if_sent, message, context)
        )


def _if_sent(error: object, message: Message[Any], context: Context) -> StageResult:
    if isinstance(error, AlreadySent):
        # If it has waited, our own earlier try got through after all.
        return Continue(message) if context._run.waited else Drop("duplicate_id", str(error))
    return Fail(error) if isinstance(error, Exception) else Continue(message)


class NATSStage(ViaStage):
    """Publish to `subject` on core NATS, which keeps nothing for a receiver that is away.

    Receivers that name the same `queue` share the messages.
    """

    syntax = SUBJECT
    abilities = Ability.HEADERS | Ability.REPLIES | Ability.SHARES_WORK | Ability.FAILS_AS_ONE

    def __init__(self, subject: str, queue: str | None = None) -> None:
        super().__init__("nats", subject, queue)


class MeshOnlyStage(ViaStage):
    """Send the message over HTTP to the one mesh peer that `to` names."""

    abilities = Ability.ONE_PEER
    default_wire_only = True

    def __init__(self) -> None:
        super().__init__("mesh", "")

    def address(self, message: Message[Any], context: Context) -> str:
        if not message.to_id:
            raise InvalidMessage("no_recipient", "MeshOnly needs a recipient: pass to=PEER_ID")
        return message.to_id
