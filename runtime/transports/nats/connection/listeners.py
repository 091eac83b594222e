"""A connection's subscriptions. One that the server refuses harms no other, and is asked again."""

import asyncio
from dataclasses import dataclass

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.nats.connection.client import DirectClient
from stagewire.runtime.transports.nats.connection.parser import OnMessage

_ASK_AGAIN = 2.0


@dataclass(eq=False)
class Listener:
    subject: str
    queue: str
    on_message: OnMessage
    sid: int = 0
    refusal: ConfigError | None = None
    is_awaited: bool = False  # Someone waits to hear of a refusal, so it is not logged.


class Listeners:
    def __init__(self) -> None:
        self.all: list[Listener] = []
        self._client: DirectClient | None = None

    @property
    def are_live(self) -> bool:
        return not any(listener.refusal for listener in self.all)

    def move_to(self, client: DirectClient | None) -> None:
        self._client = client
        for listener in self.all:
            listener.refusal = None
            self._subscribe(listener)

    def add(self, listener: Listener) -> None:
        self.all.append(listener)
        self._subscribe(listener)

    def refuse(self, listener: Listener, refusal: ConfigError) -> None:
        if not (listener.refusal or listener.is_awaited):
            log.error("%s. The other subjects go on, and we keep asking", refusal)
        listener.refusal = refusal
        loop = asyncio.get_running_loop()
        loop.call_later(_ASK_AGAIN, self._ask_again, listener, self._client, refusal)

    def _subscribe(self, listener: Listener) -> None:
        if self._client is not None:
            listener.sid = self._client.listen(
                listener.subject, listener.queue, listener.on_message
            )

    def _ask_again(
        self, listener: Listener, client: DirectClient | None, refusal: ConfigError
    ) -> None:
        def clear(_: object) -> None:
            if listener.refusal is refusal:  # No new one has come ahead of the pong.
                listener.refusal = None

        if (
            client
            and client is self._client
            and listener.refusal is refusal
            and listener in self.all
        ):
            client.write(b"UNSUB %d\r\n" % listener.sid)
            client.direct.pop(str(listener.sid), None)
            self._subscribe(listener)
            client.ping().add_done_callback(clear)
