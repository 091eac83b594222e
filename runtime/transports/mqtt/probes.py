"""What MQTT 3.1.1 lets a broker do without saying so, found out by a message to ourselves.

They use the app's own connection. A second one with the same login can take over its session.
Their topics begin with `$`, so that nobody's wildcard hears them.
"""

import secrets
from contextlib import suppress

from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.mqtt.codes import FAILURE
from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.packets import Incoming, write_publish
from stagewire.runtime.transports.mqtt.subscriptions import INBOX, NO_TOPIC


async def can_share(connection: Connection) -> bool:
    """nats-server cannot, and takes `$share/...` for a topic like any other."""
    if connection.five:
        return bool(connection.limit("SharedSubscriptionAvailable", 1))
    topic = f"$stagewire/{secrets.token_hex(10)}"
    shared = f"$share/stagewire/{topic}"
    if await _copies_heard(connection, topic, [shared]):
        return True
    # Silence proves nothing, as the login may lack the right.
    return not await _copies_heard(connection, shared, [shared])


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
            if not await _is_worth_the_risk(connection):
                return 0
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


async def _is_worth_the_risk(connection: Connection) -> bool:
    """Some brokers hang up on a topic that they deny, and would then send the app's will.

    nats-server does not, and shows itself by refusing a space.
    """
    if not connection.has_will:
        return True
    code = await connection.subscribe(name := f"{INBOX}a b", 0)
    await connection.unsubscribe(name)
    if code < FAILURE:
        return False
    code = await connection.subscribe(NO_TOPIC, 0)  # Or does it refuse all that it does not know?
    await connection.unsubscribe(NO_TOPIC)
    return code < FAILURE
