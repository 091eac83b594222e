"""Where notes on redelivered messages are kept."""

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.interfaces import Entry, State
from stagewire.runtime.support.logs import log


class Marks:
    """In the state that outlasts this process, or if the login may not have that, in our own."""

    def __init__(self, lasting: State, own: State) -> None:
        self._state = lasting
        self._own = own

    async def get(self, key: str) -> Entry | None:
        try:
            return await self._state.get(key)
        except ConfigError as error:
            return await self._instead(error).get(key)

    async def put(
        self, key: str, value: bytes, *, ttl: float | None = None, revision: int | None = None
    ) -> int | None:
        try:
            return await self._state.put(key, value, ttl=ttl, revision=revision)
        except ConfigError as error:
            return await self._instead(error).put(key, value, ttl=ttl, revision=revision)

    async def delete(self, key: str, *, revision: int | None = None) -> None:
        await self._state.delete(key, revision=revision)

    def _instead(self, error: ConfigError) -> State:
        if self._state is not self._own:
            self._state = self._own
            log.warning("each process counts its own tries of a message from now on: %s", error)
        return self._own
