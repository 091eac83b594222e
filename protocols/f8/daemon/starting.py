"""Instances that have registered and are still starting.

Only `register` makes the bucket, so an instance can publish its catalog only afterwards. One that
says `starting` counts from when it answers a PING, which it does once all else is in place.
"""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress

from stagewire import Runtime
from stagewire.extend import Tasks
from stagewire.protocols.f8.rpc.discovery import answers_ping

_LONGEST_START = 10.0
_PING_EVERY = 0.02
_PATIENCE = 1.0  # well within the timeout of each verb that waits


class StartingInstances:
    def __init__(self, app: Runtime, tasks: Tasks, on_started: Callable[[], object]) -> None:
        self._on_started = on_started
        self._app = app
        self._tasks = tasks
        self._watches: dict[str, asyncio.Task[None]] = {}

    @property
    def ids(self) -> Collection[str]:
        return [name for name, watch in self._watches.items() if not watch.done()]

    def expect(self, slug: str, instance_id: str) -> None:
        self.forget(instance_id)
        self._watches[instance_id] = self._tasks.spawn(self._watch(slug, instance_id))

    def forget(self, instance_id: str) -> None:
        if watch := self._watches.pop(instance_id, None):
            watch.cancel()

    async def wait(self, only: str | None = None) -> None:
        """Give those that are starting, or `only` that one, a moment to finish."""
        if watches := [self._watches[name] for name in self.ids if only in (None, name)]:
            await asyncio.wait(watches, timeout=_PATIENCE)

    async def _watch(self, slug: str, instance_id: str) -> None:
        clock = self._app.settings.clock
        with suppress(TimeoutError):
            async with clock.timeout(_LONGEST_START):
                while not await answers_ping(self._app, slug, instance_id):
                    await clock.sleep(_PING_EVERY)
            self._on_started()
