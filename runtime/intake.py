"""Subscriptions, and the sorting of what they bring into lanes."""

from typing import TYPE_CHECKING, Any

import msgspec

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Packet, Route
from stagewire.pipeline.results import Drop
from stagewire.pipeline.schema import check_size
from stagewire.pipeline.stage import Role
from stagewire.pipeline.wire import Wire
from stagewire.runtime.outcomes import UNKNOWN_KIND, Tally
from stagewire.runtime.receiver import Receiver
from stagewire.runtime.transports.base import Delivery, Unsubscribe, Verdict
from stagewire.stages.addresses import safe_name
from stagewire.stages.transport import StreamOptions

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

_STRAY = Tally(UNKNOWN_KIND, "receive", "ok")
_MESH = Route("mesh")


class _Subscription:
    """One route, and the behaviors that are received on it."""

    def __init__(self, intake: "Intake", wire: Wire) -> None:
        self.receivers: dict[str, Receiver] = {}
        self.cancel: Unsubscribe | None = None
        self._intake = intake
        self._wire = wire

    def deliver(self, delivery: Delivery) -> None:
        if len(self.receivers) == 1:
            [receiver] = self.receivers.values()
            receiver.deliver(delivery)
        else:
            self._intake.sort(delivery, self._wire, self.receivers)


class Intake:
    def __init__(self, node: "Node") -> None:
        self._node = node
        self._subscriptions: dict[tuple[Route, object], _Subscription] = {}
        self._by_mesh: dict[str, Receiver] = {}
        self._mesh_open = False

    def kinds_handled(self) -> list[str]:
        """The kinds whose retries this process may run."""
        node = self._node
        return [
            kind
            for kind, receiver in node.receivers.items()
            if (node.settings.listen or receiver.behavior.local)
            and (receiver.binding.listens or receiver.behavior.transport is None)
        ]

    async def listen(self, receiver: Receiver) -> None:
        """Connect the behavior's transport, and subscribe if anything here wants it."""
        node, behavior = self._node, receiver.behavior
        via = behavior.transport
        if _comes_by_mesh(behavior):
            await self._open_mesh(receiver)
        if via is None or via.route == _MESH:
            return
        transport = await node.switchboard.get(via.route.transport)
        if (key := self._key(receiver)) is None:
            return
        if subscription := self._subscriptions.get(key):
            subscription.receivers[behavior.kind] = receiver
            return
        route, subscription = key[0], _Subscription(self, behavior.wire)
        self._subscriptions[key] = subscription
        # All kinds on the route at once, or the broker's backlog would find only the first.
        for kind, other in node.receivers.items():
            if (
                other.behavior.transport
                and other.behavior.transport.route == via.route
                and self._key(other) == key
            ):
                subscription.receivers[kind] = other
        if isinstance(route.options, StreamOptions):
            busiest = max(other.behavior.concurrency for other in subscription.receivers.values())
            options = msgspec.structs.replace(
                route.options, prefetch=max(route.options.prefetch, 2 * busiest)
            )
            route = msgspec.structs.replace(route, options=options)
        try:
            subscription.cancel = await transport.subscribe(route, subscription.deliver)
        except BaseException:
            del self._subscriptions[key]
            raise

    def expect_by_mesh(self, receiver: Receiver) -> None:
        self._by_mesh[receiver.behavior.kind] = receiver

    async def stop_listening(self, kind: str) -> None:
        self._by_mesh.pop(kind, None)
        for key, subscription in list(self._subscriptions.items()):
            if list(subscription.receivers) == [kind] and subscription.cancel is not None:
                del self._subscriptions[key]
                await subscription.cancel()
            subscription.receivers.pop(kind, None)

    async def stop(self) -> None:
        """Take nothing new but replies, which handlers in hand may be waiting for."""
        for key, subscription in reversed(list(self._subscriptions.items())):
            replies = all(r.binding.answers_calls for r in subscription.receivers.values())
            if subscription.cancel is not None and not replies:
                del self._subscriptions[key]
                await subscription.cancel()

    def sort(self, delivery: Delivery, wire: Wire, receivers: dict[str, Receiver]) -> None:
        """Queue a delivery for the receiver of its kind."""
        found = self.receiver_of(delivery.packet, wire, receivers)
        if isinstance(found, Drop):
            delivery.settle(Verdict.ACK)
        elif self._node.stopping and delivery.can_retry and not found.binding.answers_calls:
            delivery.settle(Verdict.RETRY)
        else:
            found.deliver(delivery)

    def receiver_of(
        self, packet: Packet, wire: Wire, receivers: dict[str, Receiver]
    ) -> Receiver | Drop:
        """The receiver of the kind that a packet names, or the counted drop if there is none."""
        try:
            check_size(packet.data, self._node.settings.limits.message_size)
            kind = wire.kind_of(packet)
            if kind not in receivers:
                raise InvalidMessage("unknown_kind", f"no behavior here takes {kind!r}")
            if receivers[kind].behavior.local:
                raise InvalidMessage("local_only", f"{kind} is never taken from outside")
        except InvalidMessage as error:
            return self.drop(Drop(error.reason, error.detail, stage="decode"))
        return receivers[kind]

    def drop(self, drop: Drop) -> Drop:
        """Count the drop of something that belongs to no behavior."""
        self._node.outcomes.record(_STRAY, "dropped", drop, None)
        return drop

    async def _open_mesh(self, receiver: Receiver) -> None:
        transport = await self._node.switchboard.get("mesh")
        # All kinds at once, or a peer that is quick would find only the first.
        for other in [receiver] if self._mesh_open else self._node.receivers.values():
            behavior = other.behavior
            if _comes_by_mesh(behavior) and (other.binding.listens or behavior.transport is None):
                self.expect_by_mesh(other)
        if not self._mesh_open:
            self._mesh_open = True
            wire = receiver.behavior.wire
            await transport.subscribe(_MESH, lambda d: self.sort(d, wire, self._by_mesh))

    def _key(self, receiver: Receiver) -> tuple[Route, object] | None:
        """What receivers that share a subscription have in common. None if it needs none."""
        behavior, binding = receiver.behavior, receiver.binding
        wanted = binding.answers_calls or (self._node.settings.listen and binding.listens)
        if not (wanted and behavior.transport and behavior.transport.route.address):
            return None
        route = self._route(receiver, behavior.transport.route)
        shared_by: object = type(behavior.wire) if behavior.wire.names_kind else behavior.kind
        return None if route is None else (route, shared_by)

    def _route(self, receiver: Receiver, route: Route) -> Route | None:
        """The route as this process subscribes to it, so that workers share and do not copy."""
        settings, behavior = self._node.settings, receiver.behavior
        if isinstance(route.options, StreamOptions):
            durable = route.options.durable or safe_name(f"{settings.name}-{behavior.kind}")
            options = msgspec.structs.replace(route.options, durable=durable)
            return msgspec.structs.replace(route, options=options)
        if settings.worker is None or route.queue or receiver.binding.answers_calls:
            return route
        if route.transport == "nats":
            return msgspec.structs.replace(route, queue=f"workers-{self._node.identity.id}")
        return route if settings.worker == 0 else None


def _comes_by_mesh(behavior: Behavior[Any]) -> bool:
    direct = behavior.transport is not None and behavior.transport.route == _MESH
    return direct or assemble.find(behavior.receive, Role.GOSSIP) is not None
