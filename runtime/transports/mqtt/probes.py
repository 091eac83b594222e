"""What MQTT 3.1.1 lets a broker do without saying so, found out by a message to ourselves.

They use the app's own connection. A second one with the same login can take over its session.
Their topics begin with `$`, so that nobody's wildcard hears them. Some brokers hang up on a
message that they deny, as Mosquitto can on one to `$share/`, and then send the app's will.
"""

import secrets
from contextlib import suppress

from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.mqtt.codes import FAILURE
from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.packets import Incoming, write_publish
from stagewire.runtime.transports.mqtt.subscriptions import NO_TOPIC


async def can_share(connection: Connection) -> bool:
    """nats-server cannot, and takes `$share/...` for a topic like any other."""
    if connection.five:
        return bool(connection.limit("SharedSubscriptionAvailable", 1))
    topic = f"$share/stagewire/{secrets.token_hex(10)}"
    return not (
        await _is_nats_server(connection) and await _copies_heard(connection, topic, [topic])
    )


async def sends_a_copy_for_each_filter(connection: Connection) -> bool:
    """nats-server and Mosquitto 2.1 do, where earlier Mosquittos send one copy for all."""
    if connection.has_will and not await _is_nats_server(connection):
        return False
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
    connection.explained |= connection.lost.is_set()
    return len(heard)


async def _is_nats_server(connection: Connection) -> bool:
    """It shows itself by refusing a space, where it takes the same topic without one."""
    granted = []
    with suppress(Unavailable):
        for name in (f"{NO_TOPIC} x", NO_TOPIC):
            granted.append(await connection.subscribe(name, 0) < FAILURE)
            await connection.unsubscribe(name)
    connection.explained |= connection.lost.is_set()
    return granted == [False, True]
