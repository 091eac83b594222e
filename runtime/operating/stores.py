"""Where an app keeps things, as a running node or a command beside one reaches them."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Route
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.proofs import Proofs
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.operating.orders import Orders
from stagewire.runtime.recovery.dead_letters import InLedger, Shelf, dead_stream, stream_route
from stagewire.runtime.recovery.ticks import Ticks
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.registry import Transports

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.jetstream.dead_stream import DeadStream
    from stagewire.runtime.transports.nats.jetstream.positions import Position


class Stores:
    """A command for an app with no disk has no `ledger`. A broker is connected on first use."""

    def __init__(
        self,
        settings: Settings,
        bindings: Callable[[], Iterable[Binding]],
        seed: Callable[[], bytes],
        ledger: Ledger | None,
        transports: Transports,
    ) -> None:
        self.settings, self.ledger, self.transports = settings, ledger, transports
        self.proofs = Proofs(seed, self._is_signed)
        self.orders = Orders(settings, transports, ledger.state if ledger else None, self._all)
        self._bindings = bindings
        self._stream: DeadStream | None = None
        self._stream_is_refused = False

    def behavior(self, kind: str) -> Behavior[Any] | None:
        return next((each for each in self._all() if each.kind == kind), None)

    def received(self) -> list[Behavior[Any]]:
        """Neither the replies to its calls nor its repeating jobs."""
        return [
            each.behavior
            for each in self._bindings()
            if (each.handles or (each.listens and not each.answers_calls))
            and not isinstance(each, Ticks)
        ]

    def route(self, behavior: Behavior[Any]) -> Route | None:
        """As it is subscribed to, if that is on a JetStream server."""
        route, via = stream_route(behavior), behavior.transport
        if via is None or route is None or not self.transports.is_built_in(route.transport):
            return None
        return via.subscription(self.settings.name, behavior.kind)

    async def position(self, route: Route) -> "Position | None":
        from stagewire.runtime.transports.nats.jetstream.positions import Position

        nats: Any = await self.transports.get("nats")
        return await Position.of(nats, route)

    async def stream(self) -> "DeadStream | None":
        """The stream of dead letters, unless the app cannot have one."""
        route = next(filter(None, map(self.route, self.received() + self._all())), None)
        if self._stream is None and route is not None and not self._stream_is_refused:
            try:
                await (stream := await dead_stream(self.transports, route)).is_empty()
                self._stream = stream
            except ConfigError:
                if self.ledger is None:
                    raise
                self._stream_is_refused = True
        return self._stream

    async def shelves(self) -> list[Shelf]:
        stream = None if self.settings.has_disk else await self.stream()
        shelves: list[Shelf] = [InLedger(self.ledger.work)] if self.ledger else []
        return [*shelves, stream] if stream else shelves

    def _all(self) -> list[Behavior[Any]]:
        return [binding.behavior for binding in self._bindings()]

    def _is_signed(self, kind: str) -> bool:
        return (behavior := self.behavior(kind)) is None or behavior.wire.signed
