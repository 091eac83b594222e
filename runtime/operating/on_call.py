"""`OnCall`: what the commands, the inspector and a user's own code do during an incident."""

from datetime import datetime
from math import inf
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError, InvalidMessage, Unavailable, describe
from stagewire.pipeline.schema import Schema, to_builtins
from stagewire.runtime.core.records import Event, Filter, LetterGroup, Work
from stagewire.runtime.inbound.replayed import decode_edited
from stagewire.runtime.inbound.shared_consumers import consumer_of
from stagewire.runtime.operating import stories
from stagewire.runtime.operating.orders import LOOK_EVERY, Rewound, has_own_key
from stagewire.runtime.operating.reading import trace_of
from stagewire.runtime.operating.reports import AppStatus, Story
from stagewire.runtime.operating.status import status_of
from stagewire.runtime.operating.stores import Stores
from stagewire.runtime.support.pace import Pace

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.jetstream.positions import Position

EDITED = "edited"  # the outcome of the journal's line for an edit
_LETTING_GO = 30.0  # how long a rewind waits for every worker to stop pulling


class Which(TypedDict, total=False):
    """Which dead letters and parked messages are meant. With none of these, all are."""

    kind: str | None
    id: str | None
    stage: str | None
    reason: str | None
    group: str | None


class OnCall:
    """What `app.on_call` is. Each method does what the command of its name does.

    The runtime makes it, over the app's `stores`. A `kind` is a behavior or its name. Dead letters
    and parked messages are chosen by the keywords `kind`, `id`, `stage`, `reason` and `group`.
    """

    def __init__(self, stores: Stores) -> None:
        self._stores = stores

    async def status(self, *, timeout: float = 20) -> AppStatus:
        """The lag and the dead letters of each kind. The broker gets `timeout` seconds."""
        return await status_of(self._stores, timeout)

    async def pause(self, kind: Behavior[Any] | str) -> bool:
        """Start no more handlers of a kind, in any worker, within a second and until `resume`.

        Kinds that share a consumer are paused together. Returns whether the pause reaches other
        hosts too, as it does through a JetStream server.
        """
        if (behavior := self._received(kind)).local:
            raise ConfigError(f"{behavior.kind} is local, so its emitter would hang in a pause")
        return await self._stores.orders.give(self._together(behavior), paused=True)

    async def resume(self, kind: Behavior[Any] | str) -> bool:
        """End a pause. Returns what `pause` does."""
        return await self._stores.orders.give(self._together(self._received(kind)), paused=False)

    async def rewind(
        self,
        kind: Behavior[Any] | str,
        to: Literal["start"] | int | datetime = "start",
        *,
        dry_run: bool = False,
    ) -> int:
        """Handle a stream's messages again from a sequence or a time on. Returns how many.

        Kinds that share a consumer are rewound together. With `dry_run`, it only counts.
        """
        stores, (kinds, position) = self._stores, await self._consumer_of(kind)
        last_seq, last_ns = await position.end()
        if isinstance(to, datetime):
            start = await position.first_since(round(to.timestamp() * 1e6) * 1000)
        elif to == "start" or (type(to) is int and 0 < to <= last_seq):
            start = to if isinstance(to, int) else 1
        else:
            raise ConfigError(
                f"rewind to start, a time, or a sequence from 1 to {last_seq}, and not to {to!r}"
            )
        count = await position.count_acked(start)
        if dry_run or not count:
            return count

        before = await stores.orders.read()
        running = [each for each in kinds if not (each in before and before[each].paused)]
        now_ns = stores.settings.clock.now_ns()
        rewound = Rewound(position.stream, position.durable, last_seq, last_ns, now_ns)
        is_proven = has_own_key(stores.settings)
        proofs = {k: stores.proofs.of(k, "rewind", rewound) if is_proven else b"" for k in kinds}
        try:
            await stores.orders.give(kinds, paused=True)
            await self._until_nobody_pulls(position)
            for each, proof in proofs.items():
                await stores.orders.give([each], rewound=rewound, proof=proof)
            await position.rewind(start)
        finally:
            await stores.orders.give(running, paused=False)
        return count

    async def groups(self, **which: Unpack[Which]) -> list[LetterGroup]:
        """Dead letters by their cause, the largest group first, and then parked messages."""
        merged: dict[str, LetterGroup] = {}
        for shelf in await self._stores.shelves():
            for group in filter(Filter(**which).matches, await shelf.groups()):
                if (same := merged.setdefault(group.group, group)) is not group:
                    same.count += group.count
                    same.first_ns = min(same.first_ns, group.first_ns)
                    same.last_ns = max(same.last_ns, group.last_ns)
        return sorted(merged.values(), key=lambda group: (group.parked, -group.count, group.group))

    async def count(self, **which: Unpack[Which]) -> tuple[int, int]:
        """How many dead letters match, and how many parked messages."""
        counts = [await shelf.count(Filter(**which)) for shelf in await self._stores.shelves()]
        return sum(dead for dead, _ in counts), sum(parked for _, parked in counts)

    async def dead_letters(
        self, *, limit: int | None = 50, before: int = 0, **which: Unpack[Which]
    ) -> list[Work]:
        """The newest that match, and then the newest parked messages.

        For the next page of a group, give the last one's `number` as `before`.
        """
        most, found = _at_most(limit), list[Work]()
        for shelf in await self._stores.shelves():
            found += await shelf.find(Filter(**which), most, before)
        return sorted(found, key=lambda work: (bool(work.parked), -work.number))[:limit]

    async def replay(
        self, *, limit: int | None = None, rate: float | None = None, **which: Unpack[Which]
    ) -> int:
        """Run the oldest `limit` that match again, at most `rate` a second. Returns how many."""
        if rate is not None and not 0 < rate < inf:
            raise ConfigError(f"a rate is a number of messages a second above 0, not {rate!r}")
        most, pace, count = _at_most(limit), Pace(rate, self._stores.settings.clock), 0
        for shelf in await self._stores.shelves():
            count += await shelf.replay(Filter(**which), most - count, pace)
        return count

    async def purge(self, **which: Unpack[Which]) -> int:
        """Delete those that match for good. Returns how many."""
        return sum([await shelf.purge(Filter(**which)) for shelf in await self._stores.shelves()])

    async def edit(self, id: str, payload: Any, *, kind: str | None = None) -> None:
        """Give a dead letter or a parked message another payload, which its replay runs with.

        Only this app sees it. The first bytes are kept, and a signature is checked on those.
        """
        stores, shelves = self._stores, await self._stores.shelves()
        found = [(s, work) for s in shelves for work in await s.find(Filter(id=id, kind=kind))]
        if len(found) != 1:
            more = f"{len(found)} dead letters have" if found else "no dead letter has"
            raise ConfigError(f"{more} the ID {id!r}" + ": name the kind, or purge" * bool(found))
        [(shelf, letter)] = found
        if letter.direction == "emit":
            raise ConfigError(f"{id!r} is an emit, which others would get: purge it, and emit anew")
        behavior, limits = self._received(letter.kind), stores.settings.limits
        schema = Schema(
            letter.kind, behavior.types, max_size=limits.message_size, max_depth=limits.json_depth
        )
        try:
            letter.edit = msgspec.json.encode(payload, enc_hook=to_builtins)
            schema.check_size(letter.edit)
            decode_edited(letter, behavior.wire, schema)
        except (InvalidMessage, TypeError) as error:
            raise ConfigError(f"{id!r} cannot run with that payload: {describe(error)}") from None
        if letter.origin == "stream" and not stores.settings.has_disk:
            stores.proofs.vouch_for_edit(letter)
        if not await shelf.edit(letter):
            raise ConfigError(f"{id!r} was replayed or purged just now")
        if stores.ledger is not None:
            now_ns, trace = stores.settings.clock.now_ns(), trace_of(behavior, letter.packet)
            event = Event(now_ns, "receive", letter.kind, id, EDITED, "", "", "", 0, trace)
            stores.ledger.journal.add(event)

    async def why(self, id: str) -> list[Story]:
        """The story of the message with this ID, or those of the messages in this trace."""
        if not (query := describe(id)):
            raise ConfigError("give a message's ID, or a trace's")
        return await stories.find(self._stores, query)

    async def story(self, id: str) -> Story:
        """What is on record of one message. Unlike `why`, it never looks for a trace."""
        return await stories.story(self._stores, id)

    def _received(self, kind: Behavior[Any] | str) -> Behavior[Any]:
        name, received = getattr(kind, "kind", kind), self._stores.received()
        if found := next((each for each in received if each.kind == name), None):
            return found
        kinds = ", ".join(each.kind for each in received)
        has = f"only {kinds}" if kinds else "nor any other"
        raise ConfigError(f"{self._stores.settings.name} receives no kind {name!r}, {has}")

    async def _consumer_of(self, kind: Behavior[Any] | str) -> tuple[list[str], "Position"]:
        """All the kinds that its consumer brings, and where that stands."""
        stores, behavior = self._stores, self._received(kind)
        if (route := stores.route(behavior)) is None:
            raise ConfigError(
                f"{behavior.kind} has no history to rewind: that needs a JetStream route, "
                "and the URL of its server"
            )
        position = await stores.position(route)
        if position is None or not await position.look():
            raise ConfigError(f"{behavior.kind} has no consumer yet, so nothing was handled")
        return self._together(behavior), position

    def _together(self, behavior: Behavior[Any]) -> list[str]:
        """Its kind, and those that share its consumer."""
        if (consumer := consumer_of(behavior)) is None:
            return [behavior.kind]
        return [each.kind for each in self._stores.received() if consumer_of(each) == consumer]

    async def _until_nobody_pulls(self, position: "Position") -> None:
        clock, is_real = self._stores.settings.clock, self._stores.settings.threads
        deadline = clock.monotonic() + _LETTING_GO
        await clock.sleep(2 * LOOK_EVERY if is_real else 0.01)  # A busy worker has no pull out.
        while await position.look() and position.is_read:
            if clock.monotonic() > deadline:
                raise Unavailable(
                    f"nothing is rewound: a client of the stream {position.stream} ignores the "
                    "pause, as an older release does, or one that may not read our bucket. Stop it"
                )
            await clock.sleep(LOOK_EVERY / 4)


def _at_most(limit: int | None) -> int:
    if limit is not None and (type(limit) is not int or limit < 1):
        raise ConfigError(f"a limit is a whole number from 1 on, not {limit!r}")
    return -1 if limit is None else limit
