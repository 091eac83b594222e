"""Notes on a message that its next try must find, on whichever host that runs."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.interfaces import Entry, State
from stagewire.runtime.support.logs import log

T = TypeVar("T")


class SharedNotes:
    """Those `on_broker` are in its bucket, if the login may have one. All else is in the ledger."""

    def __init__(self, broker: State | None, ledger: State) -> None:
        self._broker = broker
        self._ledger = ledger

    async def get(self, key: str, *, on_broker: bool) -> Entry | None:
        own = await self._ledger.get(key)
        if not on_broker:
            return own
        return await self._use(True, lambda state: state.get(key)) or own

    async def put(
        self, key: str, value: bytes, ttl: float, *, on_broker: bool, only_if_new: bool = False
    ) -> bool:
        revision = 0 if only_if_new else None
        return bool(
            await self._use(
                on_broker, lambda state: state.put(key, value, ttl=ttl, revision=revision)
            )
        )

    async def delete(self, key: str, *, on_broker: bool) -> None:
        if on_broker:
            await self._use(True, lambda state: state.delete(key))
        if await self._ledger.get(key):
            await self._ledger.delete(key)

    async def _use(self, on_broker: bool, action: Callable[[State], Awaitable[T]]) -> T:
        if on_broker and self._broker is not None:
            try:
                return await action(self._broker)
            except ConfigError as error:
                self._broker = None
                log.warning("each process counts its own tries of a message from now on: %s", error)
        return await action(self._ledger)
