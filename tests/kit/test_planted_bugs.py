"""Bugs that users write. Each is found, blamed on its stage, and shrunk to a short story."""

import asyncio

import msgspec
import pytest

from stagewire import Behavior, Continue, Drop, Role
from stagewire.behaviors import (
    NATS,
    Critical,
    CustomVerify,
    DefaultSign,
    DefaultStore,
    DefaultVerify,
    IDDedupe,
)
from stagewire.testing import LawBroken, check


class Order(msgspec.Struct):
    id: str
    items: list[int]
    card: str = ""


class Seen:
    """Remembers an ID for good, before anyone knows how the message ends."""

    def __init__(self):
        self.ids = set()

    def process(self, message, context):
        if message.id in self.ids:
            return Drop("seen")
        self.ids.add(message.id)
        return Continue(message)


class Latest:
    """A sender's basket only grows, so a smaller one is out of date."""

    def __init__(self):
        self.sizes = {}

    def process(self, message, context):
        order = message.payload
        if len(order.items) < self.sizes.get(message.from_id, 0):
            return Drop("stale")
        self.sizes[message.from_id] = len(order.items)
        return Continue(message)


class Quota:
    def __init__(self):
        self.used = {}

    def process(self, message, context):
        self.used[message.from_id] = self.used.get(message.from_id, 0) + 1
        return Continue(message) if self.used[message.from_id] <= 3 else Drop("rate_limited")


class SlowDedupe:
    """Looks, waits, and only then marks."""

    role = Role.DEDUPE

    def __init__(self):
        self.done = set()

    async def process(self, message, context):
        if message.id in self.done:
            return Drop("seen")
        await asyncio.sleep(0.01)
        context.on_end(lambda end: self.done.add(message.id) if type(end) is Continue else None)
        return Continue(message)


def average(message, context):
    items = message.payload.items
    return Continue(message) if sum(items) / len(items) < 100 else Drop("too_dear")


def forgets_to_return(message, context):
    if message.payload.id.isascii():
        return Continue(message)


def mask_in_place(message, context):
    message.payload.card = "****"
    return Continue(message)


def mask(message, context):
    return Continue(message.replace(payload=msgspec.structs.replace(message.payload, card="****")))


def not_empty(message, context):
    return Continue(message) if message.payload.items else Drop("empty")


def moody(message, context):
    tired = context.personality is not None and context.personality.sociability < 20
    return Drop("not_now") if tired else Continue(message)


def relay(message, context):
    context.gossip.add(message, message.raw)
    return Continue(message)


def known_sender(message, context):
    return context.keys.key_of(message.from_id) is not None


async def waits_for_ever(message, context):
    if not message.payload.id:
        await asyncio.Event().wait()
    return Continue(message)


def spreads_later(message, context):
    context.clock.call_later(0.5, lambda: context.gossip.add(message, message.raw))
    return Continue(message)


SEND = NATS("orders")
BUGS = [
    ("Latest", "forgeries_change_nothing", [], [Latest(), DefaultVerify()]),
    ("Seen", "retries_are_not_copies", [], [Seen()]),
    ("Quota", "copies_are_handled_once", [], [DefaultVerify(), Quota(), IDDedupe()]),
    ("SlowDedupe", "copies_are_handled_once", [], [SlowDedupe()]),
    ("average", "no_stage_raises", [], [average]),
    ("forgets_to_return", "no_stage_raises", [], [forgets_to_return]),
    ("mask_in_place", "emits_arrive_intact", [DefaultSign(), mask_in_place], []),
    ("mask", "emits_arrive_intact", [DefaultSign(), mask], []),
    ("DefaultStore", "rejects_leave_no_trace", [], [DefaultStore(), not_empty]),
    ("moody", "critical_is_never_filtered", [], [moody, Critical()]),
    ("relay", "forgeries_go_nowhere", [], [relay, DefaultVerify()]),
    ("CustomVerify", "forgeries_go_nowhere", [], [CustomVerify(known_sender)]),
    ("waits_for_ever", "every_message_has_one_outcome", [], [waits_for_ever]),
    ("not_empty", "stopping_ends_the_run", [], [spreads_later, not_empty]),
]


@pytest.mark.parametrize(
    ("stage", "law", "emit", "receive"), BUGS, ids=[f"{b[0]}-{b[1]}" for b in BUGS]
)
def test_a_planted_bug_is_found(stage, law, emit, receive):
    with pytest.raises(LawBroken) as caught:
        check(Behavior("order", Order, emit=[*emit, SEND], receive=receive))
    assert (caught.value.stage, caught.value.law) == (stage, law)
    assert len(caught.value.traffic.sends) <= 4


def test_an_ordering_key_that_raises_is_found():
    with pytest.raises(LawBroken, match="ordering_key raised IndexError"):
        check(Behavior("order", Order, ordering_key=lambda order: order.items[0]))
