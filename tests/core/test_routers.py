"""Handlers and jobs in modules that do not import the app."""

import pytest

from stagewire import Behavior, ConfigError, Router, Runtime
from stagewire.behaviors import NATS, DefaultStore
from support import inbox

ORDER = Behavior("order", int, emit=[NATS("orders")], receive=[DefaultStore()])
BILL = Behavior("bill", int, emit=[DefaultStore(), NATS("bills")])


async def test_routers_nest_bring_their_behaviors_and_emit_through_the_app(network, caplog):
    mail, billing, outer, ran = Router(), Router([BILL]), Router(), []
    mail.on(ORDER, name="mail")(lambda message: ran.append("mail"))
    outer.include(billing)
    app = Runtime("app")
    for router in (mail, outer, mail):
        app.include(router)

    @billing.on(ORDER, name="bill", atomic=True)
    def bill(message):
        ran.append("bill")
        billing.app.blocking.emit(BILL, len(ran))
        assert len(ran) == 3

    billing.every(10)(lambda: ran.append("tick"))
    bills = inbox(app, BILL)
    await network.start(app)
    await app.emit(ORDER, 1)
    await network.advance(11)
    assert (ran, [m.payload for m in bills]) == (["mail", "bill", "bill", "tick"], [3])
    assert "replaced" not in caplog.text


async def test_mistakes_are_named(network):
    router = Router([ORDER])
    with pytest.raises(ConfigError, match="in no app yet"):
        assert router.app
    with pytest.raises(ConfigError, match="Store stage"):
        router.on(BILL, atomic=True)
    with pytest.raises(ConfigError, match="two behaviors have the kind"):
        Runtime("app", [Behavior("order", str)]).include(router)
    await network.start(app := Runtime("app"))
    with pytest.raises(ConfigError, match="is running"):
        app.include(router)


async def test_a_router_that_comes_by_two_ways_counts_once(network):
    shared, left, right, app, ran = Router(BILL), Router(), Router(), Runtime("app"), []
    shared.every(10)(lambda: ran.append("before"))
    for outer in (left, right):
        outer.include(shared)
        app.include(outer)
    shared.every(11)(lambda: ran.append("after"))
    with pytest.raises(ConfigError, match="include each other"):
        shared.include(left)
    with pytest.raises(ConfigError, match="is no Behavior"):
        Router(["bill"])
    await network.start(app)
    await network.advance(15)
    assert (ran, app.behaviors) == (["before", "after"], [BILL])


async def test_a_router_in_several_apps_emits_through_the_one_that_runs_its_handler(network):
    router, seen = Router(), []
    router.on(ORDER)(lambda message: seen.append(router.app.name))
    router.every(10)(lambda: seen.append(router.app.name))
    one, two, idle, unused = Runtime("one"), Runtime("two"), Runtime("idle"), Router()
    for outer in (one, two, idle, unused):
        outer.include(router)
    assert router.app is idle
    await network.start(one, two)
    await one.emit(ORDER, 1)
    await network.advance(11)
    assert (sorted(seen), router.app) == (["one", "one", "two", "two"], two)
