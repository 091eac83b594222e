"""Doing a thing once: a claim on a key, held until the run ends.

Success keeps the claim, along with an answer for later copies. Any other end releases it.
A copy that arrives meanwhile waits to see which.
"""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Awaitable
from math import inf
from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.later import Later
from stagewire.pipeline.results import Continue, StageResult

log = logging.getLogger("stagewire")

WINDOW = 100_000
LEASE = 6.0  # how long a dead host's claim holds up the others
SHARED_TTL = 3600.0
_ANSWER_BYTES = 64 << 20
_POLL, _LONGEST_POLL = 0.05, 0.5
HELD, _KEPT = b"?", b"="
_KEPT_FOR_GOOD = (inf, b"")


class Claim:
    """The right to do a piece of work once. Success keeps it, and any other end releases it.

    Set `answer` to the bytes that duplicates get, or `keep` to True or False to overrule the end.
    """

    __slots__ = ("_context", "_key", "_lease", "_ttl", "_waiters", "_window", "answer", "keep")

    def __init__(self, window: "Claims", key: str, context: Context, ttl: float | None) -> None:
        self.answer = b""
        self.keep: bool | None = None
        self._window = window
        self._key = key
        self._context = context
        self._ttl = ttl
        self._waiters: asyncio.Event | None = None
        self._lease: _Lease | _Hold | None = None

    async def _wait(self) -> None:
        if self._waiters is None:
            self._waiters = asyncio.Event()
        await self._waiters.wait()

    def _share(self) -> Later[bytes | None]:
        """Claim the key among all workers. Gives None, or the answer that another worker left."""
        state, name = self._context.state, f"claim/{self._window.name}/{self._key}"
        if state is None:
            return Later(done=True)
        if (holds := getattr(state, "holds", None)) is None:
            lease = _Lease(state, name, self._context)
            return Later(value=lease, done=True).then(self._share_by_lease)
        self._lease = hold = _Hold(holds, name)
        return hold.take().then(self._when_asked, hold)

    async def _share_by_lease(self, lease: "_Lease") -> bytes | None:
        if (answer := await lease.take()) is not None:
            return self._give_way(answer)
        self._lease = lease
        return None

    def _when_asked(self, found: bytes | Exception | None, hold: "_Hold") -> object:
        if not isinstance(found, bytes):
            return found
        return self._give_way(found[1:]) if found.startswith(_KEPT) else self._ask_again(hold)

    async def _ask_again(self, hold: "_Hold") -> bytes | None:
        found: bytes | None = HELD
        pause = _POLL
        while found is not None and found.startswith(HELD):
            self._context._run.step_aside(for_another_process=True)
            await self._context.clock.sleep(pause)
            found, pause = await hold.take(), min(2 * pause, _LONGEST_POLL)
        return found and self._give_way(found[1:])

    def _give_way(self, answer: bytes) -> bytes:
        self.keep, self._lease = False, None  # The shared state remembers it, and for how long.
        return answer

    async def commit(self) -> None:
        """Keep the claim and its answer now, however the run ends. Raises if that fails."""
        if (lease := self._lease) is not None:
            await lease.commit(self.answer, self._ttl or SHARED_TTL)
        self._lease = None
        self.keep = True

    def _end(self, result: StageResult) -> Awaitable[None] | None:
        keep = type(result) is Continue if self.keep is None else self.keep
        del self._window.held[self._key]
        if keep:
            expires = inf if self._ttl is None else self._context.clock.monotonic() + self._ttl
            self._window._remember(self._key, expires, self.answer)
        if self._waiters is not None:
            self._waiters.set()
        if self._lease is None:
            return None
        return self._lease.end(self.answer if keep else None, self._ttl or SHARED_TTL)


class Claims:
    """Does a thing once for each key, and remembers the last `size` keys.

    Keep one in `context.memory`. `name` sets its keys apart from others in the shared state.
    """

    def __init__(self, name: str, size: int = WINDOW) -> None:
        self.name = name
        self.size = size
        self.held: dict[str, Claim] = {}
        self._kept: OrderedDict[str, tuple[float, bytes]] = OrderedDict()
        self._bytes = 0

    def try_take(
        self, key: str, context: Context, ttl: float | None = None
    ) -> Claim | bytes | None:
        """Like `take`, within this process alone. None means that a copy holds the key."""
        if key in self.held:
            return None
        if (kept := self._kept.get(key)) and kept[0] > context.clock.monotonic():
            return kept[1]
        claim = self.held[key] = Claim(self, key, context, ttl)
        context._run.claims += (claim._end,)
        return claim

    async def take(
        self, key: str, context: Context, ttl: float | None = None, *, shared: bool | None = None
    ) -> Claim | bytes:
        """A `Claim` if the work is ours to do, else the answer of the run that did it.

        The answer is kept for `ttl` seconds. `shared` says whether other workers take part,
        and follows the runtime's setting by default.
        """
        while (taken := self.try_take(key, context, ttl)) is None:
            context._run.step_aside()
            await self.held[key]._wait()
        if shared is None:
            shared = context._run.shared is not None
        answer = await taken._share() if shared and isinstance(taken, Claim) else None
        return taken if answer is None else answer

    async def offer(self, key: str, answer: bytes, context: Context, ttl: float) -> bytes:
        """For work that is harmless to do twice: offer its `answer` once it is done.

        Returns the first answer that was given for `key`. It costs one write to the shared state,
        where `take` costs two.
        """
        state, name = context.state if context._run.shared else None, f"claim/{self.name}/{key}"
        if state is not None and await state.put(name, _KEPT + answer, ttl=ttl, revision=0):
            return answer
        if isinstance(taken := await self.take(key, context, ttl), bytes):
            return taken
        taken.answer = answer
        await taken.commit()
        return answer

    def _remember(self, key: str, expires: float, answer: bytes) -> None:
        kept = self._kept
        if answer or expires != inf:
            self._bytes += len(answer) - len(kept.pop(key, _KEPT_FOR_GOOD)[1])
            kept[key] = (expires, answer)
        else:
            kept[key] = _KEPT_FOR_GOOD
        while kept and (len(kept) > self.size or self._bytes > _ANSWER_BYTES):
            self._bytes -= len(kept.popitem(last=False)[1][1])


class _Hold:
    """A claim in the ledger's `Holds`. It lasts for as long as this process does."""

    __slots__ = ("_holds", "_key", "_taking")

    def __init__(self, holds: Any, key: str) -> None:
        self._holds = holds
        self._key = key

    def take(self) -> Later[bytes | None]:
        taking: Later[bytes | None] = self._holds.take(self._key)
        self._taking = taking
        return taking

    def end(self, answer: bytes | None, ttl: float) -> None:
        if self._taking.done:
            self._holds.end(self._key, None if answer is None else _KEPT + answer, ttl)
        else:  # Its run was cancelled, and the key is still on its way to being ours.
            self._taking.on_done = lambda: self._holds.end(self._key, None, ttl)

    async def commit(self, answer: bytes, ttl: float) -> None:
        await self._holds.commit(self._key, _KEPT + answer, ttl)


class _Lease:
    """A claim among hosts. It is renewed while we live, and lapses if we die."""

    def __init__(self, state: State, key: str, context: Context) -> None:
        self._state = state
        self._key = key
        self._context = context
        self._revision: int | None = None
        self._renewal: asyncio.Task[None] | None = None
        self._ended = False

    async def take(self) -> bytes | None:
        """None once the lease is ours, or the answer that another worker left."""
        while True:
            self._revision = await self._state.put(self._key, HELD, ttl=LEASE, revision=0)
            if self._revision is not None:
                self._schedule_renewal()
                return None
            entry = await self._state.get(self._key)
            if entry is not None and entry.value.startswith(_KEPT):
                return entry.value[1:]
            self._context._run.step_aside(for_another_process=True)
            await self._context.clock.sleep(_POLL)

    def end(self, answer: bytes | None, ttl: float) -> Awaitable[None]:
        self._ended = True
        self._timer.cancel()
        return self._settle(answer, ttl)

    async def commit(self, answer: bytes, ttl: float) -> None:
        await self.end(answer, ttl)

    async def _settle(self, answer: bytes | None, ttl: float) -> None:
        if self._renewal is not None:
            await self._renewal
        if answer is not None:
            await self._state.put(self._key, _KEPT + answer, ttl=ttl)
        elif self._revision is not None:
            await self._state.delete(self._key, revision=self._revision)

    def _schedule_renewal(self) -> None:
        def start() -> None:
            self._renewal = asyncio.create_task(self._renew())

        self._timer = self._context.clock.call_later(LEASE / 3, start)

    async def _renew(self) -> None:
        try:
            self._revision = await self._state.put(
                self._key, HELD, ttl=LEASE, revision=self._revision
            )
        except Exception as error:
            log.warning("could not renew a shared claim: %s", error)
        if self._revision is not None and not self._ended:
            self._schedule_renewal()
