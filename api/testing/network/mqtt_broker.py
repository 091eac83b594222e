"""The broker's side of MQTT, in memory: sessions, shared subscriptions and retained messages."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from stagewire.runtime.transports.mqtt.packets import Incoming
from stagewire.runtime.transports.mqtt.subscriptions import filter_matches
from stagewire.testing.network.faults import Courier

_IN_FLIGHT = 20  # as in Mosquitto
_AFTER_A_LOSS = 1.0


@dataclass(eq=False)
class Session:
    persistent: bool
    courier: Courier
    hear: Callable[[Incoming], None] | None = None  # while its client is connected
    filters: dict[str, tuple[int, int]] = field(default_factory=dict)  # the QoS and identifier
    _waiting: deque[Incoming] = field(default_factory=deque)
    _unacked: dict[int, Incoming] = field(default_factory=dict)
    _number = 0

    def resume(self, hear: Callable[[Incoming], None]) -> None:
        self.hear = hear
        for message in self._unacked.values():
            self.courier.carry(self, partial(hear, replace(message, dup=True)))
        self._send_more()

    def offer(self, message: Incoming) -> None:
        kept = self.persistent and message.qos > 0
        if kept or (self.hear is not None and not self.courier.loses()):
            self._waiting += [message] * (1 + self.courier.copies())
            self._send_more()

    def ack(self, number: int) -> None:
        self._unacked.pop(number, None)
        self._send_more()

    def _send_more(self) -> None:
        while self.hear is not None and self._waiting and len(self._unacked) < _IN_FLIGHT:
            message, late = replace(self._waiting.popleft()), 0.0
            if message.qos:
                message.number = self._number = self._number % 0xFFFF + 1
                self._unacked[message.number] = replace(message)
                late = _AFTER_A_LOSS * (self.persistent and self.courier.loses())
            self.courier.carry(self, partial(self.hear, message), after=late)


class MQTTBroker:
    def __init__(self, courier: Courier) -> None:
        self._courier = courier
        self._sessions: dict[str, Session] = {}
        self._retained: dict[str, Incoming] = {}
        self._turns = 0

    def connect(self, client_id: str, *, persistent: bool) -> tuple[Session, bool]:
        """The client's session, and whether that was there before."""
        earlier = self._sessions.get(client_id)
        if present := bool(persistent and earlier and earlier.persistent):
            return self._sessions[client_id], present
        session = self._sessions[client_id] = Session(persistent, self._courier)
        return session, present

    def disconnect(self, client_id: str, session: Session) -> None:
        session.hear = None
        if not session.persistent and self._sessions.get(client_id) is session:
            del self._sessions[client_id]

    def subscribe(self, session: Session, name: str, qos: int, identifier: int) -> None:
        session.filters[name] = (qos, identifier)
        for topic, message in self._retained.items():
            if not name.startswith("$share/") and filter_matches(name, topic):
                session.offer(_through(message, [(qos, identifier)]))

    def publish(self, message: Incoming) -> None:
        topic = message.packet.address
        if message.retained and message.packet.data:
            self._retained[topic] = message
        elif message.retained:
            self._retained.pop(topic, None)
        live, shared = replace(message, retained=False), dict[str, list[Session]]()
        for session in self._sessions.values():
            names = [name for name in session.filters if filter_matches(name, topic)]
            for name in names:
                if name.startswith("$share/"):
                    shared.setdefault(name, []).append(session)
            if own := [session.filters[name] for name in names if name not in shared]:
                session.offer(_through(live, own))
        self._turns += 1
        for name, members in shared.items():
            present = [session for session in members if session.hear] or members
            session = present[self._turns % len(present)]
            session.offer(_through(live, [session.filters[name]]))


def _through(message: Incoming, filters: list[tuple[int, int]]) -> Incoming:
    """The message as it leaves for a session that has these matching subscriptions."""
    qos = min(message.qos, max(qos for qos, _ in filters))
    return replace(message, qos=qos, subscriptions=[identifier for _, identifier in filters])
