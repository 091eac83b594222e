import json
import shutil

import nats

from support import ROOT, until
from support.command import running, stagewire
from support.devices import device


async def test_the_bridge_example(tmp_path, mqtt_server, nats_server):
    source = shutil.copy(ROOT / "examples/bridge.py", tmp_path)
    assert len((tmp_path / source).read_text().splitlines()) < 50
    urls = ("--nats", nats_server.url, "--mqtt", mqtt_server.mqtt_url)
    async with device(mqtt_server) as sensor, await nats.connect(nats_server.url) as client:
        stream = client.jetstream()

        async def stored():
            names = [info.state.messages for info in await stream.streams_info()]
            return 2 in names and (await stream.stream_info("READINGS")).state.messages == 2

        await sensor.publish("home/hall/celsius", "99", retain=True)
        with running(tmp_path, "run", "bridge:app", *urls):
            await sensor.publish("home/attic/celsius", "21.5", "warm")
            await sensor.publish("home/cellar/celsius", "-3\r\n")
            await until(stored)
        messages = [await stream.get_msg("READINGS", number) for number in (1, 2)]
    assert [(m.subject, json.loads(m.data)["celsius"]) for m in messages] == [
        ("readings.attic", 21.5),
        ("readings.cellar", -3.0),
    ]
    assert "parked" in stagewire(tmp_path, "dlq", "list", "bridge:app")
