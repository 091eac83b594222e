"""Answering `/events/sync`: stored messages by page, by recency, or as a sample."""

import asyncio
import heapq
import re
from math import log as ln
from sqlite3 import Connection
from typing import Any

from stagewire.behaviors import assemble
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.stage import Role
from stagewire.runtime.gossip.envelopes import SyncRequest
from stagewire.runtime.gossip.log import Entry, Log
from stagewire.runtime.gossip.member import Member
from stagewire.runtime.gossip.page import Page
from stagewire.runtime.ledger.database import as_list
from stagewire.stages.filter import CRITICAL, NORMAL

_MOST = 5_000
_RECENT = 100
_DECAY_NS = 499 * 3_600 * 10**9
_LAST = (1 << 63) - 1
_CURSOR = re.compile(r"(-?[0-9]{1,19})(?:/([0-9]{1,18}))?")
_BY_TIME = "timestamp_ns, seq"


class Archive:
    def __init__(self, member: Member, log: Log) -> None:
        self._member = member
        self._log = log
        self._indexed = False

    async def select(self, request: SyncRequest, room: int) -> tuple[list[bytes], str]:
        """The events that were asked for, and the cursor of the next page if there may be one."""
        if not self._indexed:
            await self._member.ledger.writer.run(_index_by_time)
            self._indexed = True
        where, values = self._filter(request)
        page, cursor = Page(room, brief=False), ""
        if request.mode == "recent":
            limit = _size(request.limit, _RECENT)
            newest = "timestamp_ns DESC, seq DESC"
            entries = _fitting(self._log.entries(where, *values, order=newest, limit=limit), page)
        elif request.mode == "sample":
            drawn = await self._sample(_size(request.sample_size, _MOST), where, values)
            entries = sorted(_fitting(drawn, page), key=lambda e: (e.timestamp_ns, e.seq))
        else:
            entries, cursor = self._page(request, page, where, values)
        return self._log.events(entries), cursor

    def _filter(self, request: SyncRequest) -> tuple[str, list[Any]]:
        member, subjects = self._member, set(request.subjects or ())
        named = [who.id for who in (member.identity, *member.peers) if who.name in subjects]
        lists = {"kind": request.services, "from_id": [*subjects, *named]}
        tests = [f"{name} IN (SELECT value FROM json_each(?))" for name in lists if lists[name]]
        return " AND ".join(tests) or "1", [as_list(each) for each in lists.values() if each]

    def _page(
        self, request: SyncRequest, page: Page, where: str, values: list[Any]
    ) -> tuple[list[Entry], str]:
        size = _size(request.page_size, _MOST)
        where += " AND (timestamp_ns, seq) > (?, ?)"
        found = self._log.entries(
            where, *values, *_place(request.cursor), order=_BY_TIME, limit=_MOST + 1
        )
        # A cursor is a time, so a page grows, or else shrinks, rather than split one.
        count = min(size, len(found))
        while count < min(len(found), _MOST) and _tied(found, count):
            count += 1
        entries = _fitting(found[:count], page)
        if page.is_full:
            count = found.index(entries[-1]) + 1
        elif count < size:
            return entries, ""
        whole = next((n for n in range(count, 0, -1) if not _tied(found, n)), None)
        if whole is None:  # One time fills more than a body.
            return entries, f"{found[count - 1].timestamp_ns}/{found[count - 1].seq}"
        last_ns = found[whole - 1].timestamp_ns
        return [entry for entry in entries if entry.timestamp_ns <= last_ns], str(last_ns)

    async def _sample(self, size: int, where: str, values: list[Any]) -> list[Entry]:
        """Critical messages first, and then a weighted draw."""
        member, random = self._member, self._member.settings.random
        importance = {
            kind: getattr(assemble.find(receiver.behavior.receive, Role.FILTER), "importance", 0)
            for kind, receiver in member.receivers.items()
        }
        now, me = member.settings.clock.now_ns(), member.identity.id.encode()
        best: list[tuple[bool, float, Entry]] = []
        place, length = 0, self._log.length()
        while place < length:
            entries, end = self._log.following(place, _MOST, where, *values)
            involves_us = "seq > ? AND seq <= ? AND instr(data, ?)"
            ours = {entry.seq for entry in self._log.entries(involves_us, place, end, me)}
            for entry in entries:
                rank = importance.get(entry.kind, 0)
                doublings = (rank == NORMAL) + (entry.seq in ours)
                ln_weight = doublings * ln(2) - max(0, now - entry.timestamp_ns) / _DECAY_NS
                # The highest weights over exponential noise are a draw without replacement.
                luck = ln_weight - ln(random.expovariate(1) or 1e-300)
                best.append((rank == CRITICAL, luck, entry))
            best, place = heapq.nlargest(size, best), end
            await asyncio.sleep(0)
        return [entry for _, _, entry in best]


def _fitting(entries: list[Entry], page: Page) -> list[Entry]:
    return [e for e in entries if page.take(e.size)]


def _tied(entries: list[Entry], count: int) -> bool:
    """Whether a cut after so many entries would split a time."""
    return count < len(entries) and entries[count - 1].timestamp_ns == entries[count].timestamp_ns


def _size(asked: int, default: int) -> int:
    return asked if 0 < asked <= _MOST else default


def _place(cursor: str) -> tuple[int, int]:
    if not cursor:
        return -_LAST - 1, 0
    if (parts := _CURSOR.fullmatch(cursor)) is None or abs(int(parts[1])) > _LAST:
        raise InvalidMessage("malformed", f"the cursor {cursor[:40]!r} is no time in nanoseconds")
    return int(parts[1]), int(parts[2] or _LAST)


def _index_by_time(connection: Connection) -> None:
    # Made on first use, so that a ledger which nobody syncs from never pays for it.
    connection.execute(
        "CREATE INDEX IF NOT EXISTS messages_time ON messages (timestamp_ns) WHERE data NOT NULL"
    )
