"""Lives that once went wrong. The model checks each step, and the end."""

import pytest
from life.machine import Life
from life.shape import Script, Shape
from life.worlds import OnRealBrokers, OnTheNetwork

FINE, FAILS_ONCE = Script(), Script(fails=1)


def handled(life):
    return [entry["number"] for entry in life.world.diary.read() if entry["event"] == "done"]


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
