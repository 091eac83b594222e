"""Doing a thing once: a claim on a key, held until the run ends.

Success keeps the claim, along with an answer for later copies. Any other end releases it.
A copy that arrives meanwhile waits to see which.
"""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Awaitable
from math import inf

from stagewire.pipeline.context import Context
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.results import Continue, StageResult

log = logging.getLogger("stagewire")

WINDOW = 100_000
LEASE = 6.0  # how long a dead worker's shared claim holds up the others
SHARED_TTL = 3600.0
_ANSWER_BYTES = 64 << 20
_POLL = 0.05
_HELD, _KEPT = b"?", b"="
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
        self._lease: _Lease | None = None

    async def _wait(self) -> None:
        if self._waiters is None:
            self._waiters = asyncio.Event()
        await self._waiters.wait()

    async def commit(self) -> None:
        """Keep the claim and its answer now, however the run ends. Raises if that fails."""
        lease, self._lease = self._lease, None
        if lease is not None:
            await lease.end(self.answer, self._ttl or SHARED_TTL)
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
        if isinstance(taken, Claim) and shared and context.state is not None:
            lease = _Lease(context.state, f"claim/{self.name}/{key}", context)
            if (answer := await lease.take()) is not None:
                taken.keep = False  # The shared state remembers it, and knows for how long.
                return answer
            taken._lease = lease
        return taken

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


class _Lease:
    """A claim in the shared state. It is renewed while we live, and lapses if we die."""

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
            self._revision = await self._state.put(self._key, _HELD, ttl=LEASE, revision=0)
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
                self._key, _HELD, ttl=LEASE, revision=self._revision
            )
        except Exception as error:
            log.warning("could not renew a shared claim: %s", error)
        if self._revision is not None and not self._ended:
            self._schedule_renewal()
