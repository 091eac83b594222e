"""The ledger as peers see it: the gossiped messages, in the order in which they were stored."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from stagewire.behaviors import assemble
from stagewire.pipeline.stage import Role, StageLike
from stagewire.runtime.gossip.envelopes import Ask, Give, Offer
from stagewire.runtime.gossip.member import Member
from stagewire.runtime.gossip.page import Page
from stagewire.runtime.ledger.database import as_list

_OFFERS = 2_000
_OFFER_OVERHEAD = 16
_SCAN = 20_000  # rows looked at in one go, as reads run on the event loop
_RUNS_KEPT = 32
_RUNS_KEY = "gossip/runs"
_LIST = "(SELECT value FROM json_each(?))"
_SHARED = f"data NOT NULL AND CASE WHEN emitted THEN kind IN {_LIST} ELSE kind IN {_LIST} END"


class Entry(NamedTuple):
    seq: int
    kind: str
    id: str
    timestamp_ns: int
    size: int


class _Runs(msgspec.Struct):
    kinds: list[list[str]]
    starts: list[tuple[str, int]]  # each run's name, and the length of the log as it began


class Log:
    """The log has a new `name` in each run. After a restore from a backup, places are used
    again, and the names tell how much of what a peer has read still holds.
    """

    def __init__(self, member: Member) -> None:
        self.name = ""
        self.emitted_kinds: list[str] = []
        self.relayed_kinds: list[str] = []
        self._member = member
        self._read = member.ledger.database.read
        self._ends: dict[str, int] = {}

    def note_kinds(self) -> bool:
        """Take up the node's present behaviors. Returns whether that changed anything."""
        before = (self.emitted_kinds, self.relayed_kinds)
        behaviors = [receiver.behavior for receiver in self._member.receivers.values()]
        self.emitted_kinds = sorted(b.kind for b in behaviors if _stores_and_gossips(b.emit))
        self.relayed_kinds = sorted(b.kind for b in behaviors if _stores_and_gossips(b.receive))
        return before != (self.emitted_kinds, self.relayed_kinds)

    async def begin_run(self) -> None:
        state, kinds = self._member.ledger.state, [self.emitted_kinds, self.relayed_kinds]
        saved = await state.get(_RUNS_KEY)
        runs = msgspec.json.decode(saved.value, type=_Runs) if saved else _Runs(kinds, [])
        # With other kinds, what peers have passed over may now be for them.
        earlier = runs.starts[-_RUNS_KEPT:] if runs.kinds == kinds else []
        settings = self._member.settings
        name = f"{settings.random.getrandbits(64) ^ settings.clock.now_ns():016x}"
        starts = [*earlier, (name, self.length())]
        await state.put(_RUNS_KEY, msgspec.json.encode(_Runs(kinds, starts)))
        self.name = name
        self._ends = {
            run: min(length for _, length in starts[index + 1 :])
            for index, (run, _) in enumerate(earlier)
        }

    def length(self) -> int:
        return int(self._read("SELECT coalesce(max(seq), 0) FROM messages")[0][0])

    def entries(self, where: str, *values: Any, order: str = "seq", limit: int = -1) -> list[Entry]:
        """The shared messages that match."""
        query = (
            f"SELECT seq, kind, id, timestamp_ns, length(data) FROM messages"
            f" WHERE {_SHARED} AND {where} ORDER BY {order} LIMIT {limit}"
        )
        kinds = (as_list(self.emitted_kinds), as_list(self.relayed_kinds))
        return [Entry(*row) for row in self._read(query, (*kinds, *values))]

    def events(self, entries: Sequence[Entry]) -> list[bytes]:
        """The bytes that the authors signed."""
        query = f"SELECT seq, data FROM messages WHERE data NOT NULL AND seq IN {_LIST}"
        data = dict(self._read(query, (as_list(entry.seq for entry in entries),)))
        return [data[entry.seq] for entry in entries if entry.seq in data]

    def known(self, kind: str, ids: Iterable[str]) -> set[str]:
        """Those IDs that the ledger holds, or remembers having pruned."""
        query = f"SELECT id FROM messages WHERE id IN {_LIST} AND +kind = ?"
        return {found for (found,) in self._read(query, (as_list(ids), kind))}

    def unheard(self, after: int, limit: int) -> tuple[list[Entry], int]:
        """What this node emitted and has not received, and the place up to which that is so."""
        where = """emitted AND NOT handled AND inbox IS NULL AND NOT EXISTS (SELECT 1 FROM work
            WHERE id = messages.id AND kind = messages.kind AND direction = 'receive'
            AND NOT parked)"""
        return self.following(after, limit, where)

    def following(
        self, after: int, limit: int, where: str = "1", *values: Any
    ) -> tuple[list[Entry], int]:
        """The next entries that match, and the place up to which there are no others."""
        end = min(self.length(), after + _SCAN)
        found = self.entries(f"seq > ? AND seq <= ? AND {where}", after, end, *values, limit=limit)
        return found, found[-1].seq if len(found) == limit else max(after, end)

    def give(self, ask: Ask, page: Page, room: int) -> tuple[Give, list[bytes]]:
        """Answer a peer, with as much as fits."""
        through, sent = ask.after, []
        if ask.log != self.name:
            through = min(through, self._ends.get(ask.log, 0), *(seq - 1 for seq in ask.want))
        elif ask.want:
            for entry in self.entries(f"seq IN {_LIST}", as_list(ask.want[:_OFFERS])):
                if page.take(entry.size):
                    sent.append(entry)
                elif page.is_full:
                    through = entry.seq - 1
                    break
        through = max(0, through)
        offers, end = self._offers(through, room // 8)
        more, cut = end < self.length(), through < ask.after
        return Give(self.name, through, end, dict(offers), more, cut, ask.lap), self.events(sent)

    def _offers(self, after: int, room: int) -> tuple[dict[str, list[Offer]], int]:
        offers: defaultdict[str, list[Offer]] = defaultdict(list)
        entries, end = self.following(after, max(1, min(_OFFERS, room // _OFFER_OVERHEAD)))
        for entry in entries:
            room -= len(entry.id) + _OFFER_OVERHEAD
            room -= 0 if entry.kind in offers else len(entry.kind.encode())
            if room < 0 and offers:
                return offers, entry.seq - 1
            offers[entry.kind].append(Offer(entry.seq, entry.id))
        return offers, end


def _stores_and_gossips(stages: Sequence[StageLike]) -> bool:
    return all(assemble.find(stages, role) for role in (Role.STORE, Role.GOSSIP))
