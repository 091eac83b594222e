"""What MQTT 3.1.1 lets a broker do without saying so, found out by a message to ourselves.

They use the app's own connection. A second one with the same login can take over its session.
Their topics begin with `$`, so that nobody's wildcard hears them.
"""

import secrets
from contextlib import suppress

from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.packets import Incoming, write_publish


async def can_share(connection: Connection) -> bool:
    """nats-server cannot, and takes `$share/...` for a topic like any other."""
    if connection.five:
        return bool(connection.limit("SharedSubscriptionAvailable", 1))
    topic = f"$share/stagewire/{secrets.token_hex(10)}"
    return not await _copies_heard(connection, topic, [topic])


async def sends_a_copy_for_each_filter(connection: Connection) -> bool:
    """nats-server and Mosquitto 2.1 do, where earlier Mosquittos send one copy for all."""
    topic = f"$stagewire/{secrets.token_hex(10)}/a"
    return await _copies_heard(connection, topic, [topic, f"{topic[:-1]}+"]) > 1


async def _copies_heard(connection: Connection, topic: str, filters: list[str]) -> int:
    heard: list[Incoming] = []
    usual = connection.on_message

    def on_message(message: Incoming) -> None:
        (heard.append if message.packet.address == topic else usual)(message)

    connection.on_message = on_message
    try:
        with suppress(Unavailable):
            for name in filters:
                await connection.subscribe(name, 0)
            probe = write_publish(Packet(b"?", topic), 0, False, connection.five)
            connection.publish(probe, lambda code: None)
            for name in filters:
                await connection.unsubscribe(name)
    finally:
        connection.on_message = usual
    connection.explained |= connection.lost.is_set()  # Some hang up on such a topic.
    return len(heard)
