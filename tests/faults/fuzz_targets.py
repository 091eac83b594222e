"""What we parse, as functions of any bytes that raise only if a promise is broken.

`python fuzz_targets.py NAME CORPUS_DIR [libFuzzer's flags]` runs one under atheris.
"""

import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["stagewire"]) if __name__ == "__main__" else nullcontext():
    import asyncio

    import msgspec
    from nats.errors import ProtocolError

    from stagewire import Behavior, ConfigError, Continue, Drop, MemoryTransport, Packet, Runtime
    from stagewire.behaviors import NATS, NoDedupe
    from stagewire.runtime.keys.environment import read_cards
    from stagewire.runtime.transports.mqtt.packets import read_publish
    from stagewire.runtime.transports.nats.connection.parser import MessageParser

DOOR = Behavior("door", Any, version=2, versions={1: Any}, emit=[NATS("door.{door}")])
DOOR_IN = Behavior(
    "door", Any, version=2, versions={1: Any}, emit=[NATS("door.{door}")], receive=[NoDedupe()]
)


class Envelopes:
    """Whatever gets past the checks is, to its handler, a message that was really sent."""

    def __enter__(self):
        self._runner = runner = asyncio.Runner()
        till, self._app = (
            Runtime(name, [kind], transports={"nats": MemoryTransport()}, threads=False, seed=seed)
            for name, kind, seed in (("till", DOOR, b"t" * 32), ("office", DOOR_IN, b"o" * 32))
        )
        self._app.trust(till.id, till.public_key, seals=True)

        async def send():
            how = {"params": {"door": "lobby"}, "headers": {"Role": "guest"}}
            async with till:
                lone = await till.emit(DOOR, {"code": [1, "é"]}, self._app.id, id="one", **how)
                return [lone, *await till.emit_many(DOOR, range(5), **how)]

        self.samples = [result.message.raw for result in runner.run(send())]
        runner.run(self._app.__aenter__())
        self._sent = [self._seen(raw) for raw in self.samples]
        assert all(self._sent)
        return self

    def __exit__(self, *_):
        self._runner.run(self._app.__aexit__())
        self._runner.close()

    def __call__(self, data):
        assert self._seen(data) in (None, *self._sent)

    def _seen(self, data):
        result = self._runner.run(self._app.receive(data, subject="door.lobby"))
        assert isinstance(result, Continue | Drop), result
        assert isinstance(DOOR.wire.redact(Packet(data)), Packet)
        if isinstance(result, Continue):
            return msgspec.structs.asdict(result.message.replace(raw=b""))
        return None


def nats_packets(data):
    """Where the socket happens to cut the bytes makes no difference."""

    def parse(pieces):
        got = []
        parser = MessageParser({"1": lambda *message: got.append(message)})
        try:
            return got, b"".join(map(parser.deliver, pieces))
        except ProtocolError:
            return got, None

    assert parse([data]) == parse(data[at : at + 7] for at in range(0, len(data), 7))


nats_packets.samples = [
    b"MSG a.b 1 5\r\nhello\r\nPING\r\nMSG a 1 _INBOX.x 0\r\n\r\n",
    b"HMSG a 1 r 28 30\r\nNATS/1.0\r\nNats-Msg-Id: 1\r\n\r\nhi\r\n+OK\r\n",
    b"HMSG a 1 16 16\r\nNATS/1.0 503\r\n\r\n\r\n",
]


def mqtt_packets(data):
    """The first byte stands for the flags and the version. Only the broker can say `retained`."""
    with suppress(IndexError, KeyError):
        incoming = read_publish(data[0] & 15, data[1:], five=data[0] > 15)
        assert data.endswith(incoming.packet.data)
        assert ("MQTT-Retained" in incoming.packet.headers) == bool(data[0] & 1)


mqtt_packets.samples = [
    b"\x02\x00\x03a/b\x00\x01{}",
    b"\x13\x00\x01a\x00\x07\x13\x26\x00\x01k\x00\x01v\x08\x00\x01r\x09\x00\x01c\x0b\x01\x01\x01{}",
    b"\x10\x00\x01a\x13\x26\x00\x0dMQTT-Retained\x00\x011",
]


def cards(data):
    """A card is refused by name, or is one that reads back the same."""
    try:
        found = read_cards(data.decode(errors="replace"), "file")
    except ConfigError as error:
        assert str(error).isprintable()
        return
    assert all(card.revoked or len(card.public_key) == 32 for card in found)
    assert read_cards(msgspec.json.encode(found).decode(), "file") == found


_KEY = b'"public_key":"%b="' % (b"A" * 43)
cards.samples = [
    b'{"id":"a",%b,"url":"host:1","name":"n","seals":true}' % _KEY,
    b'# two\n[{"id":"b",%b,"revoked":true,"revoked_ns":5},{"id":"c",%b,"kinds":["k"]}]'
    % (_KEY, _KEY),
]

TARGETS = {
    "envelope": Envelopes,
    "nats": lambda: nullcontext(nats_packets),
    "mqtt": lambda: nullcontext(mqtt_packets),
    "cards": lambda: nullcontext(cards),
}

if __name__ == "__main__":
    with TARGETS[sys.argv.pop(1)]() as target:
        for number, sample in enumerate(target.samples):
            Path(sys.argv[1], str(number)).write_bytes(sample)
        atheris.Setup(sys.argv, target)
        atheris.Fuzz()
