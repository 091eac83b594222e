"""The test network treats MQTT as a broker does."""

import pytest

from stagewire import Runtime
from stagewire.testing import Network
from support import inbox
from support.devices import text


@pytest.mark.parametrize(("version", "unit"), [(4, None), (5, "lux")])
async def test_retain_and_the_headers_of_version_5(version, unit):
    state, news = text("lamp/{name}", "state", retain=True), text("lamp/#", skip_retained=True)
    lamp, panel = (
        Runtime(name, [state, news], mqtt_options={"version": version})
        for name in ("lamp", "panel")
    )
    states, only_news = inbox(panel, state), inbox(panel, news)
    async with Network(lamp) as network:
        for name, payload in [("desk", "OFF"), ("desk", "ON"), ("gone", "ON"), ("gone", "")]:
            await lamp.emit(state, payload, params={"name": name}, headers={"Unit": "lux"})
        await network.start(panel)
        await lamp.emit(state, "DIM", params={"name": "desk"})
        await network.settle()
    assert [(m.payload, m.retained) for m in states] == [("ON", True), ("DIM", False)]
    assert states[0].headers.get("Unit") == unit
    assert [m.payload for m in only_news] == ["DIM"]
