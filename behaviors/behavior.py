"""The declaration of one kind of message."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from typing import Any, Generic, Protocol, Self, TypeAlias, cast

from typing_extensions import TypeForm, TypeVar

from stagewire.behaviors import assemble
from stagewire.behaviors.strategies import (
    BY_DEFAULT,
    ErrorDrop,
    ErrorLog,
    ErrorRetry,
    Strategy,
    last_resort,
)
from stagewire.behaviors.wires.nara import Nara
from stagewire.behaviors.wires.plain import codec_of
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.stage import Role, StageLike, role_of
from stagewire.pipeline.upcasting import is_upcast, type_taken_by
from stagewire.pipeline.wire import Wire
from stagewire.stages.transport import ViaStage

T = TypeVar("T")
U = TypeVar("U")
R = TypeVar("R", default=Any)  # the reply's payload, which `Behavior[int]` leaves open
R_co = TypeVar("R_co", covariant=True)


class _Union(Protocol[R_co]):
    """Matches `A | B`, which mypy would else refuse as a `reply`. It reads it as `A | Any`."""

    @property
    def __args__(self) -> tuple[R_co, ...]: ...


Reply: TypeAlias = "TypeForm[R] | Behavior[R] | _Union[R] | bool"

_ANY: Any = Any
_NARA = Nara()
_RETRY = ErrorRetry()
_KEYED_CONCURRENCY = 64
_MAX_KIND = 200


class Behavior(Generic[T, R]):
    """A kind of message: its payload type, and the stages it passes when emitted and received.

    kind          its name, which sender and receiver must agree on
    payload_type  what each payload is checked against and decoded to; by default any JSON
    emit          the stages on the way out, such as the one that sends it
    receive       the stages on the way in, before the handler
    content_key   gives a payload's key, so that two messages about one fact count as duplicates
    on_error      what follows a failure; by default a dead letter, after retries if it is
                  stored or its broker keeps it
    wire          the format on the wire; by default `Nara()`, a signed JSON envelope
    description   a line for people, which `explain` and `asyncapi` show
    version       the version that is emitted
    versions      the payload types of older versions that are still received, by number; or
                  functions that turn an old payload into the newest
    reply         what `call` returns: a payload type, or a behavior with a route of its own;
                  with `False`, what the handler returns is not sent
    concurrency   how many handlers may run at once; by default 1, or 64 with an `ordering_key`
    ordering_key  gives a payload's key; those with the same key are handled in arrival order
    listen        receive it even with no handler or observer
    local         hand it straight to this node's handler, and never take it from outside
    """

    def __init__(
        self,
        kind: str,
        payload_type: TypeForm[T] = _ANY,
        *,
        emit: Sequence[StageLike[T]] = (),
        receive: Sequence[StageLike[T]] = (),
        content_key: Callable[[T], str] | None = None,
        on_error: Strategy | type[Strategy] | None = None,
        wire: Wire = _NARA,
        description: str = "",
        version: int = 1,
        versions: Mapping[int, Any] | None = None,
        reply: "Reply[R]" = _ANY,
        concurrency: int | None = None,
        ordering_key: Callable[[T], Hashable] | None = None,
        listen: bool = False,
        local: bool = False,
    ) -> None:
        self.kind = kind
        self.description = description
        self.upcasts = {v: f for v, f in (versions or {}).items() if is_upcast(f) and v != version}
        old = {v: type_taken_by(f, f"{kind}, version {v}") for v, f in self.upcasts.items()}
        self.types: dict[int, Any] = {**(versions or {}), **old, version: payload_type}
        self.wire = wire
        self.reply: Any = reply
        self.ordering_key = ordering_key
        if concurrency is None:
            concurrency = _KEYED_CONCURRENCY if ordering_key else 1
        self.concurrency = concurrency
        self.listen = listen
        self.local = local
        self.handlers: dict[int, Callable[[Message[Any], Any], object]] = {}
        self._listed_emit: list[StageLike] = list(emit)
        self._listed_receive: list[StageLike] = list(receive)
        self._content_key = content_key
        self._on_error = on_error() if isinstance(on_error, type) else on_error
        self._on_receive_error: Strategy | None = None  # of one app alone
        self._check(version)
        self._assemble()

    @property
    def version(self) -> int:
        """The version that is emitted."""
        return max(self.types)

    @property
    def payload_type(self) -> Any:
        """The payload type of the version that is emitted."""
        return self.types[self.version]

    def strategy(self, *, emitting: bool, durable: bool = False) -> Strategy:
        """What follows a `Fail` in one direction. `durable` is for a transport of your own."""
        if (own := (None if emitting else self._on_receive_error) or self._on_error) is not None:
            return own
        stored = assemble.find(self.emit if emitting else self.receive, Role.STORE)
        streamed = self.transport is not None and STREAM in self.transport.abilities
        return _RETRY if stored or streamed or durable else ErrorLog() if emitting else BY_DEFAULT

    @property
    def gives_up(self) -> bool:
        """Whether its `on_error` says that a message may be thrown away."""
        own = self._on_receive_error or self._on_error
        return own is not None and isinstance(last_resort(own), ErrorLog | ErrorDrop)

    def with_policy(
        self, on_error: Strategy | type[Strategy] | None, concurrency: int | None
    ) -> Self:
        """A copy that is received with this strategy and concurrency. None changes nothing."""
        other = copy(self)
        if on_error is not None:
            other._on_receive_error = on_error() if isinstance(on_error, type) else on_error
        if concurrency is not None:
            other.concurrency = concurrency
        other._check(self.version)
        return other

    def WithPayload(self, payload_type: TypeForm[U]) -> "Behavior[U, R]":
        """Make `payload_type` version 1, and the only version."""
        self.types, self.upcasts = {1: payload_type}, {}
        self._check(1)
        return cast("Behavior[U, R]", self)

    def WithHandler(self, version: int, handler: Callable[[Message[Any], Any], object]) -> Self:
        """Handle one version with `handler(message, payload)`, in every runtime."""
        if version not in self.types:
            raise ConfigError(f"{self.kind} has no version {version}")
        self.handlers[version] = handler
        return self

    def WithContentKey(self, content_key: Callable[[T], str]) -> Self:
        """Set `content_key`, as for a behavior made from a template."""
        self._content_key = content_key
        self._assemble()
        return self

    def WithFilter(self, stage: StageLike[T]) -> Self:
        """Put `stage` in the place of the receive filter."""
        return self._with(stage, Role.FILTER, before={Role.STORE, Role.GOSSIP})

    def WithRateLimit(self, stage: StageLike[T]) -> Self:
        """Put `stage` in the place of the receive rate limit."""
        return self._with(stage, Role.RATE_LIMIT, before={Role.FILTER, Role.STORE, Role.GOSSIP})

    def _with(self, stage: StageLike[T], role: Role, before: set[Role]) -> Self:
        listed = [other for other in self._listed_receive if role_of(other) is not role]
        later = (index for index, other in enumerate(listed) if role_of(other) in before)
        listed.insert(next(later, len(listed)), stage)
        self._listed_receive = listed
        self._assemble()
        return self

    def _assemble(self) -> None:
        self.emit = assemble.emit_stages(self.kind, self._listed_emit, self.wire, self._content_key)
        self.receive = assemble.receive_stages(
            self.kind, self._listed_receive, self.wire, self.emit
        )
        # The stage that sends it, which also holds the route on which it is received.
        self.transport = next((stage for stage in self.emit if isinstance(stage, ViaStage)), None)
        if (listed := self.transport) is not None and hasattr(listed, "bind"):
            self.transport = bound = listed.bind(self)
            self.emit = tuple(bound if stage is listed else stage for stage in self.emit)
        via, gossiped = self.transport, assemble.find(self.emit, Role.GOSSIP)
        if (gossiped or (via and via.default_wire_only)) and not isinstance(self.wire, Nara):
            raise ConfigError(f"{self.kind}: the mesh carries only the default wire format")
        if self.local and (gossiped or via):
            raise ConfigError(f"{self.kind}: a local behavior cannot be sent or gossiped")

    def _check(self, version: int) -> None:
        kind: object = self.kind
        if not (isinstance(kind, str) and 0 < len(kind) <= _MAX_KIND and kind.isprintable()):
            raise ConfigError(f"a kind is 1 to {_MAX_KIND} printable characters, not {kind!r}")
        if min(self.types) < 1 or version != self.version:
            raise ConfigError(f"{kind}: versions start at 1, and `version` must be the newest")
        if self.concurrency < 1:
            raise ConfigError(f"{kind}: concurrency must be 1 or more")
        if not isinstance(self.wire, Wire):
            raise ConfigError(f"{kind}: wire= takes a wire format, such as Plain()")
        if not isinstance(self._on_receive_error or self._on_error, Strategy | None):
            raise ConfigError(f"{kind}: on_error= takes a strategy, such as ErrorRetry()")
        codec, schema = codec_of(self.wire), Schema(kind, self.types)
        codec.check(schema) if codec else schema.check()

    def __repr__(self) -> str:
        return f"Behavior({self.kind!r})"
