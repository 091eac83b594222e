"""Gossip that the ledger does not serve. It is spread from memory, for five minutes."""

from collections import OrderedDict
from itertools import takewhile
from typing import Any, NamedTuple

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.message import Message
from stagewire.runtime.gossip.page import Page
from stagewire.runtime.support.logs import log

FRESH_NS = 300 * 10**9
_OVERHEAD = 256
_SHED_LOG_EVERY = 10_000


class Item(NamedTuple):
    number: int
    from_id: str
    expires_ns: int
    raw: bytes


class Recent:
    def __init__(self, clock: Clock, room: int) -> None:
        self.last = 0
        self._clock = clock
        self._room = room
        self._items: OrderedDict[tuple[str, str], Item] = OrderedDict()
        self._shed = 0

    def add(self, message: Message[Any], raw: bytes) -> None:
        now = self._clock.now_ns()
        # By the author's time, so that a copy which comes back cannot start afresh.
        expires_ns = min(message.timestamp_ns, now) + FRESH_NS
        if (message.kind, message.id) in self._items or expires_ns <= now:
            return
        self.last += 1
        self._items[message.kind, message.id] = Item(self.last, message.from_id, expires_ns, raw)
        self._room -= len(raw) + _OVERHEAD
        while self._items:
            if next(iter(self._items.values())).expires_ns > now:
                if self._room >= 0:
                    break
                if self._shed % _SHED_LOG_EVERY == 0:
                    log.warning("gossip is over the backlog_bytes limit, and forgets the oldest")
                self._shed += 1
            self._room += len(self._items.popitem(last=False)[1].raw) + _OVERHEAD

    def after(self, number: int) -> list[Item]:
        now = self._clock.now_ns()
        newer = takewhile(lambda item: item.number > number, reversed(self._items.values()))
        return [item for item in newer if item.expires_ns > now][::-1]

    def fill(self, page: Page, peer_id: str, after: int) -> tuple[list[bytes], int]:
        """What a peer has not been sent, as far as it fits, and the number that comes to."""
        events: list[bytes] = []
        for item in self.after(after):
            if item.from_id != peer_id and page.take(len(item.raw)):
                events.append(item.raw)
            elif page.is_full:
                return events, item.number - 1
        return events, self.last
