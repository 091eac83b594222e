"""The other side of an MQTT test: a bare paho client, and a broker that answers as it is told."""

import asyncio
from contextlib import asynccontextmanager

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from stagewire import Behavior, Runtime
from stagewire.behaviors import MQTT, Plain
from support import until


def text(topic, kind=None, on_error=None, **route):
    via = MQTT(topic, **route)
    return Behavior(kind or topic, str, wire=Plain("text"), emit=[via], on_error=on_error)


def app_on(server, *behaviors, data_dir=None, **options):
    return Runtime("app", behaviors, mqtt=server.mqtt_url, data_dir=data_dir, mqtt_options=options)


def payloads(messages):
    return [message.payload for message in messages]


class Device:
    """What comes on its topics collects in `heard`."""

    def __init__(self, version, client_id):
        self.heard, self.answered = [], set()
        self.client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.on_message = lambda _c, _u, message: self.heard.append(message)
        client.on_subscribe = lambda _c, _u, number, *_: self.answered.add(number)

    async def subscribe(self, topic):
        _, number = self.client.subscribe(topic, 2)
        await until(lambda: number in self.answered)

    async def publish(self, topic, *payloads, qos=1, retain=False, **properties):
        given = Properties(PacketTypes.PUBLISH) if properties else None
        for name, value in properties.items():
            setattr(given, name, value)
        sent = [self.client.publish(topic, each, qos, retain, given) for each in payloads]
        await until(lambda: all(each.is_published() for each in sent))

    async def hears(self, count):
        await until(lambda: len(self.heard) >= count)
        return self.heard


@asynccontextmanager
async def device(server, *topics, version=4, client_id=""):
    made = Device(version, client_id)
    made.client.connect("127.0.0.1", server.ports[-1])
    made.client.loop_start()
    try:
        await until(made.client.is_connected)
        for topic in topics:
            await made.subscribe(topic)
        yield made
    finally:
        made.client.disconnect()
        made.client.loop_stop()


class ScriptedBroker:
    """Speaks just enough MQTT 5 to give the reason codes that Mosquitto cannot be made to give."""

    def __init__(self, connacks=(), **codes):
        self.connacks = list(connacks)
        self.codes = codes  # by topic
        self.published = []
        self._writers = []

    def disconnect(self, code):
        self._writers[-1].write(bytes([0xE0, 1, code]))

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.mqtt_url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        for writer in self._writers:
            writer.close()
        self._server.close()

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        while head := await reader.read(1):
            size, shift = 0, 0
            while (byte := (await reader.readexactly(1))[0]) & 0x80:
                size, shift = size | (byte & 0x7F) << shift, shift + 7
            body = await reader.readexactly(size | byte << shift)
            writer.write(self._answer(head[0], body))

    def _answer(self, command, body):
        if command == 0x10:
            return bytes([0x20, 3, 0, self.connacks.pop(0) if self.connacks else 0, 0])
        if command >> 4 == 3:
            topic, number = body[2 : 2 + body[1]].decode(), body[2 + body[1] : 4 + body[1]]
            self.published.append(topic)
            return bytes([0x50 if command & 4 else 0x40, 3, *number, self.codes.get(topic, 0)])
        if command == 0x82:
            topic = body[5 + body[2] : -1].decode()
            return bytes([0x90, 4, *body[:2], 0, self.codes.get(topic, 1)])
        answers = {0x62: [0x70, 2, *body[:2]], 0xA2: [0xB0, 4, *body[:2], 0, 0], 0xC0: [0xD0, 0]}
        return bytes(answers.get(command, []))
