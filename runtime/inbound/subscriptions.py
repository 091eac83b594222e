"""Subscriptions, and the sorting of what they bring to each behavior's receiver."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import msgspec

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.message import Packet, Route
from stagewire.pipeline.results import Drop
from stagewire.pipeline.stage import Role
from stagewire.pipeline.wire import Wire
from stagewire.runtime.core.outcomes import Outcomes
from stagewire.runtime.core.records import digest
from stagewire.runtime.core.status import Status
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.inbound.shared_consumers import ConsumerName, common_route, consumer_of
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.base import Delivery, Unsubscribe, Verdict
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import SUBJECT

_Key: TypeAlias = tuple[Route, object]  # what receivers that share a subscription have in common


def receiver_of(packet: Packet, wire: Wire, receivers: Mapping[str, Receiver]) -> Receiver | Drop:
    """The receiver of the kind that a packet names, or why there is none."""
    try:
        kind = wire.kind_of(packet)
    except InvalidMessage as error:
        if any(len(packet.data) > receiver.max_size for receiver in receivers.values()):
            return Drop("too_large", "over the message_size limit", curable=True, stage="decode")
        return Drop(error.reason, error.detail, curable=True, stage="decode")
    if kind not in receivers:
        return Drop("unknown_kind", f"no behavior here takes {kind!r}", stage="decode")
    if receivers[kind].behavior.local:
        return Drop("local_only", f"{kind} is never taken from outside", stage="decode")
    return receivers[kind]


@dataclass
class _Subscription:
    """One route, and the behaviors that are received on it."""

    wire: Wire
    outcomes: Outcomes
    status: Status
    for_all_kinds: bool = False  # Peers post to it directly, replies too, so it stays open.
    receivers: dict[str, Receiver] = field(default_factory=dict)
    cancel: Unsubscribe | None = None
    kind: str = ""  # any one of them
    is_left: bool = False  # while all of them are paused
    by_subject: bool = False  # Its kinds share a consumer, and may each have a subject.

    def deliver(self, delivery: Delivery) -> None:
        if len(self.receivers) == 1 and not self.for_all_kinds:
            receiver = self.receivers[self.kind]
            if (overhears := receiver.binding.overhears) and overhears(delivery.packet):
                return delivery.settle(Verdict.ACK)
            return receiver.put(delivery)
        wire, receivers = self.wire, self.receivers
        if self.by_subject:
            receivers = self._on_subject(delivery.packet.address)
            if len(receivers) == 1:
                return receivers.popitem()[1].put(delivery)
            wire = next((r.behavior.wire for r in receivers.values()), wire)
        found = (
            receiver_of(delivery.packet, wire, receivers)
            if receivers or not self.by_subject
            else Drop("unknown_kind", "no behavior here has its subject", stage="decode")
        )
        if isinstance(found, Drop) and found.curable and delivery.durable and self.receivers:
            found = next(iter(self.receivers.values()))  # Any of them can park it.
        if isinstance(found, Drop):
            self.outcomes.stray(found)
            # A peer that posts it can keep it until we have the kind.
            lacks_it = self.for_all_kinds and found.reason == "unknown_kind"
            return delivery.settle(Verdict.RETRY if lacks_it else Verdict.ACK)
        closed = self.for_all_kinds and self.status.stopping and not found.binding.answers_calls
        if closed and delivery.can_retry:
            return delivery.settle(Verdict.RETRY)
        return found.put(delivery)

    def _on_subject(self, subject: str) -> dict[str, Receiver]:
        return {
            kind: receiver
            for kind, receiver in self.receivers.items()
            if (via := receiver.behavior.transport) and SUBJECT.matches(via.route.address, subject)
        }


@dataclass
class Subscriptions:
    receivers: Mapping[str, Receiver]
    transports: Transports
    settings: Settings
    crew: str  # names the processes that are to get each message once between them
    outcomes: Outcomes
    status: Status
    left_to_first: set[str] = field(default_factory=set)  # transports
    _paused: set[str] = field(default_factory=set)  # kinds
    _open: dict[_Key, _Subscription] = field(default_factory=dict)

    def handled_here(self) -> list[Receiver]:
        """Those whose retries this process may run."""
        return [
            receiver
            for receiver in self.receivers.values()
            if (self.settings.listen or receiver.behavior.local)
            and (receiver.binding.listens or receiver.behavior.transport is None)
        ]

    async def connect(self, receivers: Iterable[Receiver]) -> None:
        for receiver in receivers:
            for route in self._routes(receiver.behavior):
                await self.transports.get(route.transport)

    async def listen(self, receivers: list[Receiver], *, all_known: bool = False) -> None:
        """Connect the behaviors' transports, and subscribe where anything here wants it."""
        await self.connect(receivers)
        # All kinds on a route at once, or the broker's backlog would find only the first.
        new = {key: self._open[key] for r in receivers for key in self._join(r)}
        routes = {key: self._tuned(key[0], subscription) for key, subscription in new.items()}
        try:
            for name, transport in list(self.transports.started.items()) if all_known else ():
                await transport.expect([r for r in routes.values() if r.transport == name])
            for key, subscription in new.items():
                transport = await self.transports.get(key[0].transport)
                subscription.is_left = self._is_to_be_left(key[0], subscription)
                if not subscription.is_left:
                    subscription.cancel = await transport.subscribe(
                        routes[key], subscription.deliver
                    )
        except BaseException:
            for key in [key for key in new if new[key].cancel is None]:
                self._open.pop(key, None)
            raise

    async def leave_streams_of(self, paused: set[str]) -> None:
        """Stop pulling where only these kinds come, and go on where that no longer holds."""
        self._paused = paused
        for (route, _), subscription in list(self._open.items()):
            if self._is_to_be_left(route, subscription):
                if (cancel := subscription.cancel) is not None:
                    subscription.cancel, subscription.is_left = None, True
                    await cancel()
            elif subscription.is_left:
                transport = await self.transports.get(route.transport)
                tuned = self._tuned(route, subscription)
                subscription.cancel = await transport.subscribe(tuned, subscription.deliver)
                subscription.is_left = False

    def has_left(self, receiver: Receiver) -> bool:
        return any(s.is_left and receiver.behavior.kind in s.receivers for s in self._open.values())

    async def caught_up(self, receiver: Receiver) -> None:
        """Return once its brokers have brought again what an earlier run left with them."""
        for (route, _), subscription in list(self._open.items()):
            if receiver.behavior.kind in subscription.receivers:
                await (await self.transports.get(route.transport)).caught_up(route)

    def expect(self, receiver: Receiver) -> None:
        """Take a kind that peers post, on a subscription that is open already."""
        for route in self._routes(receiver.behavior):
            if (subscription := self._open.get((route, None))) is not None:
                subscription.receivers[receiver.behavior.kind] = receiver

    async def stop_listening(self, kind: str) -> None:
        for key, subscription in list(self._open.items()):
            alone = list(subscription.receivers) == [kind] and not subscription.for_all_kinds
            if alone and subscription.cancel is not None:
                del self._open[key]
                await subscription.cancel()
            subscription.receivers.pop(kind, None)
            subscription.kind = next(iter(subscription.receivers), "")

    def forget(self, transport: str) -> None:
        """It starts anew, with none of its subscriptions."""
        self._open = {key: s for key, s in self._open.items() if key[0].transport != transport}

    async def stop(self) -> None:
        """Take nothing new but replies, which handlers in hand may be waiting for."""
        for key, subscription in reversed(list(self._open.items())):
            replies = all(r.binding.answers_calls for r in subscription.receivers.values())
            if subscription.cancel is not None and not (replies or subscription.for_all_kinds):
                del self._open[key]
                await subscription.cancel()

    def _is_to_be_left(self, route: Route, subscription: _Subscription) -> bool:
        is_stream = STREAM in self.transports.abilities(route.transport)
        return is_stream and subscription.receivers.keys() <= self._paused

    def _join(self, receiver: Receiver) -> list[_Key]:
        """Add it to its subscriptions. Returns those that are new."""
        behavior, new = receiver.behavior, []
        for route in self._routes(behavior):
            posted = Ability.ONE_PEER in self.transports.abilities(route.transport)
            key = (route, None) if posted else self._key(receiver)
            if key is None:
                continue
            if key not in self._open:
                self._open[key] = _Subscription(behavior.wire, self.outcomes, self.status, posted)
                self._open[key].by_subject = isinstance(key[1], ConsumerName)
                new.append(key)
            if not posted or receiver.binding.listens or behavior.transport is None:
                self._open[key].receivers[behavior.kind] = receiver
                self._open[key].kind = behavior.kind
        return new

    def _key(self, receiver: Receiver) -> _Key | None:
        """How this process subscribes, so that workers share and do not copy. None if not."""
        behavior, binding, settings = receiver.behavior, receiver.binding, self.settings
        wanted = binding.answers_calls or (settings.listen and binding.listens)
        if not (wanted and (via := behavior.transport) and via.route.address):
            return None
        route = via.subscription(settings.name, behavior.kind)
        if (consumer := consumer_of(behavior)) and (others := self.others_on(consumer, receiver)):
            sharing = sorted((r.behavior for r in (receiver, *others)), key=lambda b: b.kind)
            shared, taken = common_route(sharing), self._subscribed_with(others[0])
            if taken is not None and taken[0] != shared:
                what = f"{behavior.kind} would add a subject to the consumer {consumer.durable}"
                raise ConfigError(f"{what}, so it needs its handler before the app starts")
            return taken or (shared, consumer)
        common = type(behavior.wire) if behavior.wire.names_kind else behavior.kind
        if self.crew and not (via.shares_work or binding.answers_calls):
            abilities = self.transports.abilities(route.transport)
            # A durable broker keeps a session for each worker, and would fill those of the absent.
            # A key's order needs one owner.
            shares = Ability.SHARES_WORK in abilities and Ability.DURABLE not in abilities
            if shares and behavior.ordering_key is None:
                group = f"{self.crew} {settings.name} {route.address} {common}"
                queue = f"workers-{digest(group.encode()).hex()}"
                route = msgspec.structs.replace(route, queue=queue)
            elif settings.worker:
                self.left_to_first.add(route.transport)
                return None
        return route, common

    def _subscribed_with(self, receiver: Receiver) -> _Key | None:
        return next(
            (key for key, s in self._open.items() if receiver in s.receivers.values()), None
        )

    def others_on(self, consumer: ConsumerName, receiver: Receiver) -> list[Receiver]:
        others = (r for r in self.receivers.values() if r is not receiver and r.binding.listens)
        return [other for other in others if consumer_of(other.behavior) == consumer]

    @staticmethod
    def _tuned(route: Route, subscription: _Subscription) -> Route:
        behaviors = [receiver.behavior for receiver in subscription.receivers.values()]
        if subscription.for_all_kinds or (via := behaviors[0].transport) is None:
            return route
        busiest = max(receiver.binding.width for receiver in subscription.receivers.values())
        return via.tuned(route, busiest, any(behavior.ordering_key for behavior in behaviors))

    @staticmethod
    def _routes(behavior: Behavior[Any]) -> list[Route]:
        stages = (assemble.find(behavior.receive, Role.GOSSIP), behavior.transport)
        return list(dict.fromkeys(s.route for s in stages if s and hasattr(s, "route")))
