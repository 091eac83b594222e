"""Plain-text MQTT sensors in, typed and stored JetStream messages out.

Run `stagewire broker`, and then, from this folder:

    stagewire run bridge:app --nats nats://127.0.0.1:4222 --mqtt mqtt://127.0.0.1:1883

A sensor that publishes `21.5` to `home/attic/celsius` now adds a `Reading` to the stream READINGS.
Text that is no number is parked: see `stagewire dlq list bridge:app`.
"""

from datetime import UTC, datetime

import msgspec

from stagewire import Behavior, Message, Runtime
from stagewire.behaviors import MQTT, DefaultStore, JetStream, Plain


class Reading(msgspec.Struct):
    room: str
    celsius: float
    at: datetime


sensor = Behavior(
    "sensor",
    float,
    wire=Plain("text"),
    emit=[MQTT("home/{room}/celsius", skip_retained=True)],
    receive=[DefaultStore()],
)
reading = Behavior(
    "reading",
    Reading,
    wire=Plain(),
    emit=[DefaultStore(), JetStream("readings.{room}", stream="READINGS")],
)
app = Runtime("bridge", [sensor, reading], data_dir="var/bridge")


# Atomic: the reading is on disk before the sensor's message is acked, even if NATS is down.
@app.on(sensor, atomic=True)
async def forward(message: Message[float]) -> None:
    await app.emit(reading, Reading(message.params["room"], message.payload, datetime.now(UTC)))
