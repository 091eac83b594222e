"""Lives that once went wrong. The model checks each step, and the end."""

from itertools import pairwise

import pytest
from life.machine import Life
from life.shape import Script, Shape
from life.worlds import OnRealBrokers, OnTheNetwork

from stagewire import Behavior, Continue, Drop, Runtime
from stagewire.behaviors import JetStream
from stagewire.testing import Network
from support import inbox

FINE, FAILS_ONCE = Script(), Script(fails=1)


def handled(life):
    return life.model.handled


@pytest.mark.parametrize("world", [OnTheNetwork, OnRealBrokers])
def test_a_sender_is_trusted_late(world):
    with Life(world, Shape(trusted=False)) as life:
        life.emit(FINE, FINE)
        life.wait(0.1)
        life.trust()
        life.emit(FINE)
        life.wait(3)
        assert handled(life) == [0, 1, 2]


@pytest.mark.parametrize("signed", [True, False])
def test_a_sender_is_upgraded_first(signed):
    with Life(OnTheNetwork, Shape(signed=signed)) as life:
        life.upgrade("shop")
        life.emit(FINE, FINE)
        life.wait(3)
        life.upgrade("office")
        life.wait(3)
        assert handled(life) == [0, 1]


def test_an_atomic_handler_emits_nothing():
    with Life(OnTheNetwork, Shape(stored=True, atomic=True)) as life:
        life.emit(Script(emits=0))
    assert handled(life) == [0]


def test_an_atomic_handlers_second_emit_is_invalid():
    with Life(OnTheNetwork, Shape(stored=True, atomic=True, strategy="log")) as life:
        life.emit(Script(emits=1, fails=1, bad_emit=True))
    assert not life.model.orders[0].receipts


@pytest.mark.parametrize("transport", ["jetstream", "nats"])
@pytest.mark.parametrize("end", ["stop", "crash"])
def test_a_key_keeps_its_order_through_a_retry_and_a_restart(transport, end):
    with Life(OnTheNetwork, Shape(transport, stored=True, keyed=True, backoff=20)) as life:
        life.emit(FAILS_ONCE, FINE, Script(key="b"))
        life.wait(3)
        getattr(life, end)("office")
        life.start("office")
        life.emit(FINE)
    assert handled(life) == [2, 0, 1, 3]


@pytest.mark.parametrize("end", ["stop", "crash"])
@pytest.mark.parametrize("orders", [4, 12])
def test_a_sender_is_trusted_while_its_orders_are_being_parked(end, orders):
    with Life(OnTheNetwork, Shape(keyed=True, trusted=False)) as life:
        life.emit(*[FINE] * orders)
        getattr(life, end)("office")
        life.start("office")
        life.trust()
    assert handled(life) == list(range(orders))


@pytest.mark.parametrize("world", [OnTheNetwork, OnRealBrokers])
def test_a_parked_order_waits_for_a_retry_that_the_stream_holds(world):
    with Life(world, Shape(keyed=True, backoff=8)) as life:
        life.emit(FAILS_ONCE)
        life.upgrade("shop")
        life.emit(FINE)
        life.wait(3)
        life.crash("office")
        life.upgrade("office")
        life.wait(3)
    assert handled(life) == [0, 1]


def test_a_parked_order_waits_for_a_retry_also_while_the_lifespan_is_entered():
    with Life(OnTheNetwork, Shape(keyed=True, backoff=20, lifespan=True)) as life:
        life.emit(FAILS_ONCE)
        life.upgrade("shop")
        life.emit(FINE)
        life.wait(3)
        life.upgrade("office")
    assert handled(life) == [0, 1]


def test_a_key_is_emitted_while_the_outbox_sends_that_key():
    with Life(OnTheNetwork, Shape(keyed=True, stored_on_emit=True)) as life:
        life.emit(FINE)
        life.crash("shop")
        life.emit(FINE, FINE, FINE)
    assert handled(life) == [0, 1, 2, 3]


async def test_a_wait_too_short_for_the_clock_does_not_spin():
    """A rate limit asks for one where its window ends a rounding error from now."""
    tries = []

    def not_yet(message, context):
        tries.append(context.clock.monotonic())
        return Drop("busy", retry_after=1e-12) if len(tries) < 3 else Continue(message)

    job = Behavior("job", int, emit=[JetStream("jobs")], receive=[not_yet])
    app = Runtime("app", [job])
    inbox(app, job)
    async with Network(app) as network:
        await app.emit(job, 1)
        await network.advance(1)
    assert [later - earlier > 1e-4 for earlier, later in pairwise(tries)] == [True, True]


@pytest.mark.parametrize("restart", [False, True])
def test_ticks_go_on_when_the_clock_is_set_back(restart):
    with Life(OnTheNetwork, Shape(ticks=True)) as life:
        life.step_clock(-3600)
        if restart:
            life.stop("office")
            life.start("office")
        life.wait(110)
        assert [entry["event"] for entry in life.world.diary.read()].count("tick") == 4


def test_a_delay_outlasts_a_step_of_the_clock_just_before_a_stop():
    with Life(OnTheNetwork, Shape()) as life:
        life.emit(Script(delay=20))
        life.step_clock(3600)
        life.stop("shop")
        life.start("shop")
        life.wait(3)
        assert handled(life) == []
    assert handled(life) == [0]


def test_batches_of_two_versions_take_turns():
    with Life(OnTheNetwork, Shape(batch=3)) as life:
        life.upgrade("office")
        life.stop("office")
        life.emit(*[Script(takes=0.02)] * 4)
        life.upgrade("shop")
        life.emit(FINE, FINE)
        life.start("office")
    assert handled(life) == list(range(6))
