"""The service that the soak breaks: an order leads to a bill, and a bill to an entry.

Both handlers are atomic, and both inputs have partitions. The entries are the effects. Each emit
holds a UUID, so that no two runs of a handler give the same one.
"""

import os
import random
import uuid

from stagewire import Behavior, Runtime
from stagewire.behaviors import ErrorRetry, JetStream, Plain

KEYS = 1024
ACK_WAIT = 4
PARTITIONS = {"orders": 6, "bills": 5}
# One effect is lost, one is repeated and two are swapped, to show that the soak would see it.
FLAWS = {7: [], 8: [8, 8], 9: [9 + KEYS], 9 + KEYS: [9]} if os.environ.get("SOAK_FLAWED") else {}


def step(name):
    config = {"num_replicas": 3}
    via = JetStream(name, ack_wait=ACK_WAIT, partitions=PARTITIONS.get(name), stream_config=config)
    return Behavior(
        name,
        tuple[int, str],
        wire=Plain(),
        emit=[via],
        ordering_key=lambda payload: payload[0] % KEYS,
        concurrency=16,
        on_error=ErrorRetry(1000, [0.05, 0.2]),
    )


STEPS = order, bill, entry = step("orders"), step("bills"), step("entries")


def app():
    app = Runtime("shop", STEPS, connect_timeout=60)

    def pass_on(source, target, flaws):
        @app.on(source, atomic=True)
        async def handle(message):
            for number in flaws.get(message.payload[0], message.payload[:1]):
                await app.emit(target, (number, uuid.uuid4().hex))
            if random.random() < 0.0002:
                raise ValueError("a passing failure")

    pass_on(order, bill, {})
    pass_on(bill, entry, FLAWS)
    return app
