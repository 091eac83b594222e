"""Received messages until the broker has our ack, so that a resend runs no handler again.

nats-server resends after its `ack_wait`, and every broker does when a session is resumed.
"""

from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.packets import Incoming


class Acks:
    def __init__(self) -> None:
        self._owed: dict[int, Incoming] = {}  # by packet identifier
        # A resend may cross our ack. These are fingerprints, from this tick and the one before.
        self._sent: dict[int, int] = {}
        self._sent_before: dict[int, int] = {}

    @property
    def are_owed(self) -> bool:
        return bool(self._owed)

    def begin(self, connection: Connection) -> None:
        """Acks on an earlier connection may or may not have arrived, so they prove nothing."""
        self._sent, self._sent_before = {}, {}
        connection.on_tick = self._age

    def is_new(self, message: Incoming) -> bool:
        number = message.number
        if message.dup:
            first = self._owed.get(number)
            if first is not None and first.fingerprint == message.fingerprint:
                first.connection = message.connection
                if not first.unsettled:
                    self.send(first)
                return False
            if self._sent.get(number, self._sent_before.get(number)) == message.fingerprint:
                return False
        self._owed[number] = message
        return True

    def send(self, message: Incoming) -> None:
        """If its connection is gone, the ack waits for the resend."""
        message.unsettled = 0
        if self._owed.get(message.number) is message and message.connection.ack(message):
            del self._owed[message.number]
            self._sent[message.number] = message.fingerprint

    def forget(self) -> None:
        """The session is gone, and with it all that we owed."""
        self._owed.clear()

    def _age(self) -> None:
        self._sent_before, self._sent = self._sent, {}
