"""Who owns which partition: one table in a bucket, changed only by compare-and-set.

Each worker counts up its beat there. One whose beat has stood still for the length of its lease
is struck out by the others. Each measures that on its own clock, so clocks need not agree.
"""

from collections import Counter
from collections.abc import Callable

import msgspec

from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.kv.bucket import Bucket

_TRUSTED = 0.9  # the part of its lease that a worker relies on


class Member(msgspec.Struct):
    lease: float
    beat: int = 0
    willing: bool = True


class Table(msgspec.Struct):
    owners: list[str]  # by partition, and empty where it is free
    members: dict[str, Member] = {}

    def share(self, name: str) -> int:
        """How many it should own. What is left over stays with those that have most."""
        counts = Counter(self.owners)
        willing = [each for each, member in self.members.items() if member.willing]
        if name not in willing:
            return 0
        willing.sort(key=lambda each: (-counts[each], each))
        each, left_over = divmod(len(self.owners), len(willing))
        return each + (willing.index(name) < left_over)

    def strike(self, name: str) -> None:
        self.members.pop(name, None)
        self.owners = ["" if owner == name else owner for owner in self.owners]


class Lease:
    """One worker's entry in the table."""

    def __init__(
        self, nats: NATSTransport, bucket: Bucket | None, key: str, count: int, seconds: float
    ) -> None:
        """With no `bucket`, the table is this worker's alone."""
        self.name = nats.new_name()
        self.now = nats.now
        self.seconds = seconds
        self.until = 0.0
        self.owned: set[int] = set()
        self.share = 0
        self.others = False  # whether any other worker would take a partition
        self.knows_the_others = False  # Each has been seen to live, or is struck out.
        self._alive: set[str] = set()
        self._bucket = bucket
        # While no other worker writes the table, it is as we left it, and need not be read.
        self._left: tuple[Table, int] | None = None
        self._key = key
        self._count = count
        self._beats: dict[str, tuple[int, float]] = {}  # each member's, and since when

    async def renew(
        self, keep: Callable[[int], bool], on_lost: Callable[[], None], *, willing: bool
    ) -> bool:
        """Give up the excess that is not to `keep`, or claim more. False if another wrote first."""
        began = self.now()
        table, revision = await self._read()
        if self.name not in table.members:
            self.until, self.owned = 0, set()
            on_lost()
        self._strike_the_dead(table, began)
        beat = table.members[self.name].beat + 1 if self.name in table.members else revision
        table.members[self.name] = Member(self.seconds, beat, willing)
        share = table.share(self.name)
        mine = [at for at, owner in enumerate(table.owners) if owner == self.name]
        for at in [at for at in mine if not keep(at)][: max(0, len(mine) - share)]:
            table.owners[at] = ""
            self.owned.discard(at)  # Now, as the write may succeed with no answer.
        free = [at for at, owner in enumerate(table.owners) if not owner]
        for at in free[: max(0, share - len(mine))]:
            table.owners[at] = self.name
        if not await self._write(table, revision):
            return False
        self.until, self.share = began + _TRUSTED * self.seconds, share
        self.owned = {at for at, owner in enumerate(table.owners) if owner == self.name}
        self.others = any(m.willing for name, m in table.members.items() if name != self.name)
        self._alive &= table.members.keys()
        self.knows_the_others = table.members.keys() <= self._alive | {self.name}
        return True

    async def resign(self) -> None:
        self.until, self.owned = 0, set()
        while True:
            table, revision = await self._read()
            table.strike(self.name)
            if await self._write(table, revision):
                return

    def _strike_the_dead(self, table: Table, began: float) -> None:
        known, self._beats = self._beats, {}
        for name, member in list(table.members.items()):
            beat, since = known.get(name, (None, 0.0))
            self._beats[name] = (member.beat, since if beat == member.beat else self.now())
            if beat not in (None, member.beat):
                self._alive.add(name)
            # After an outage of ours, the others may have had no way to renew either.
            if began < self.until and began - self._beats[name][1] > member.lease:
                table.strike(name)

    async def _read(self) -> tuple[Table, int]:
        left, self._left = self._left, None
        if left is not None:
            return left
        if self._bucket is None or (entry := await self._bucket.get(self._key)) is None:
            return Table([""] * self._count), 0
        return msgspec.json.decode(entry.value, type=Table), entry.revision

    async def _write(self, table: Table, revision: int) -> bool:
        written: int | None = revision
        if self._bucket is not None:
            value = msgspec.json.encode(table)
            written = await self._bucket.put(self._key, value, revision=revision)
        if written is not None and len(table.members) == 1:
            self._left = table, written
        return written is not None
