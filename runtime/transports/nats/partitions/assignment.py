"""One worker's share of a keyed route: it claims, works on and hands over its partitions."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from random import Random

from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.nats.jetstream.consumer import Pace
from stagewire.runtime.transports.nats.partitions.leases import Lease
from stagewire.runtime.transports.nats.partitions.term import Term

log = logging.getLogger("stagewire")

_BEATS = 8  # in one lease
_PAUSE = 0.25  # after a failure


class Share:
    def __init__(
        self,
        name: str,
        lease: Lease,
        new_term: Callable[[int], Term],
        find_stream: Callable[[], Awaitable[object]],
        random: Random,
    ) -> None:
        self.caught_up = asyncio.Event()  # Each term that is ours for now has begun.
        self._random = random
        self._name = name
        self._lease = lease
        self._new_term = new_term
        self._find_stream = find_stream
        self._terms: dict[int, Term] = {}
        self._failing: set[int] = set()
        self._giving_up: set[int] = set()
        self._pace = Pace(lease.now)
        self._stalled_at: int | None = None  # the count of ends when the handlers hung
        self._stopping = False
        self._wake = asyncio.Event()
        self._tasks = Tasks()

    @property
    def healthy(self) -> bool:
        if self._stopping:  # Its kind is paused or removed.
            return True
        failing = any(at not in self._terms or not self._terms[at].begun for at in self._failing)
        blocked = any(term.blocked for term in self._terms.values())
        return self._lease.now() < self._lease.until and not (failing or blocked or self._hangs())

    async def start(self) -> None:
        await self._renew()
        self._tasks.spawn(self._keep_up())

    async def stop_taking(self) -> None:
        """What is in hand is finished. Others get the partitions as that ends."""
        self._stopping = True
        self.caught_up.set()
        self._wake.set()
        await asyncio.gather(*(term.finish() for term in list(self._terms.values())))

    async def close(self) -> None:
        await self._tasks.cancel()
        with suppress(StagewireError, TimeoutError):
            async with asyncio.timeout(1):
                await self._lease.resign()

    def _hangs(self) -> bool:
        if any(term.stalled for term in self._terms.values()):
            self._stalled_at = self._pace.ends
        return self._stalled_at == self._pace.ends

    async def _keep_up(self) -> None:
        lease, failed = self._lease, False
        while self._terms or not self._stopping:
            beat = lease.seconds / _BEATS / (4 if failed or len(lease.owned) < lease.share else 1)
            with suppress(TimeoutError):
                async with asyncio.timeout(beat * self._random.uniform(0.8, 1)):
                    await self._wake.wait()
            self._wake.clear()
            try:
                async with asyncio.timeout(max(lease.seconds / 3, 1)):
                    await self._renew()
                failed = False
            except (StagewireError, TimeoutError) as error:
                failed = True
                log.debug("%s: could not renew the claim on its partitions: %r", self._name, error)
            if lease.now() > lease.until and not all(t.over.is_set() for t in self._terms.values()):
                log.warning("%s: the claim on its partitions has run out", self._name)
                self._end_all()
        with suppress(StagewireError):
            await lease.resign()

    async def _renew(self) -> None:
        lease, before = self._lease, set(self._lease.owned)
        # A worker that hangs keeps its partitions only while no other would take them.
        willing = not (self._stopping or (self._hangs() and lease.others))
        while not await lease.renew(self._terms.__contains__, self._end_all, willing=willing):
            await asyncio.sleep(self._random.uniform(0, 0.02))
        if lease.owned != before:
            log.info("%s: this worker has the partitions %s", self._name, sorted(lease.owned))
        # Those at rest go first, and then those that are on their way out.
        by_use = sorted(lease.owned, key=lambda at: (at not in self._terms, at in self._giving_up))
        self._giving_up = set(by_use[lease.share :])
        self._failing &= lease.owned
        for at in by_use[: lease.share]:
            if at not in self._terms and not self._stopping:
                self._terms[at] = term = self._new_term(at)
                term.pace = self._pace
                self._tasks.spawn(self._serve(at, term))
        for at in self._giving_up:
            if at not in self._terms:
                self._wake.set()
            elif not self._stopping:
                self._terms[at].end()
        self._note_progress()

    def _note_progress(self) -> None:
        lease, begun = self._lease, sum(term.begun for term in self._terms.values())
        if lease.knows_the_others and begun >= lease.share:
            self.caught_up.set()

    async def _serve(self, at: int, term: Term) -> None:
        try:
            if at in self._failing:
                await self._find_stream()  # It may have been deleted.
            await term.run(self._note_progress)
            self._failing.discard(at)
        except StagewireError as error:
            if at not in self._failing:
                log.warning("%s: partition %d is not ready: %s", self._name, at, error)
            self._failing.add(at)
            await asyncio.sleep(_PAUSE)
        finally:
            del self._terms[at]
            self._wake.set()

    def _end_all(self) -> None:
        for term in self._terms.values():
            term.end()
