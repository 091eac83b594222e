"""The emits to one peer. So many posts are under way at most, and those that wait go as one.

Each post costs both sides eight signature operations, however many messages it holds.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import TypeAlias

import msgspec

from stagewire.pipeline.errors import Unreachable
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.mesh.base import MESSAGE_PATH, Answer

BATCH_PATH = "/mesh/messages"  # MessagePack both ways: a list of bodies, and of their answers
MOST_MESSAGES = 128

_POSTS = 32
_MOST_BYTES = 256 << 10
_Waiting: TypeAlias = "tuple[bytes, asyncio.Future[Answer]]"


class PeerQueue:
    def __init__(
        self,
        request: Callable[[str, bytes], Awaitable[Answer]],
        is_stagewire: Callable[[], bool],
        tasks: Tasks,
    ) -> None:
        self._request = request
        self._is_stagewire = is_stagewire
        self._tasks = tasks
        self._waiting: deque[_Waiting] = deque()
        self._posts = self._batches = 0
        self._takes_batches = True  # until it says otherwise

    async def post(self, body: bytes) -> Answer:
        if self._posts >= _POSTS or self._waiting or self._batches:
            answered: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
            self._waiting.append((body, answered))
            if len(self._waiting) == 1:
                asyncio.get_running_loop().call_soon(self._send_waiting)
            return await answered
        self._posts += 1
        try:
            return await self._ask(MESSAGE_PATH, body)
        finally:
            self._posts -= 1
            self._send_waiting()

    async def _ask(self, path: str, body: bytes) -> Answer:
        try:
            return await self._request(path, body)
        except Unreachable as error:
            while self._waiting:  # It is dead, so they need not try.
                _tell(self._waiting.popleft(), error)
            raise

    def _send_waiting(self) -> None:
        together = self._takes_batches and self._is_stagewire()
        while self._waiting and self._posts < _POSTS:
            most = MOST_MESSAGES if together else 1
            taken, size = list[_Waiting](), 0
            while self._waiting and len(taken) < most:
                if (size := size + len(self._waiting[0][0])) > _MOST_BYTES and taken:
                    break
                if not (each := self._waiting.popleft())[1].done():
                    taken.append(each)
            if taken:
                self._posts += 1
                self._batches += len(taken) > 1
                self._tasks.spawn(self._send(taken))

    async def _send(self, taken: list[_Waiting]) -> None:
        try:
            if len(taken) == 1:
                return _tell(taken[0], await self._ask(MESSAGE_PATH, taken[0][0]))
            whole = await self._ask(BATCH_PATH, msgspec.msgpack.encode([body for body, _ in taken]))
            if whole.status in (HTTPStatus.NOT_FOUND, HTTPStatus.REQUEST_ENTITY_TOO_LARGE):
                self._takes_batches = False
                return self._waiting.extendleft(reversed(taken))
            ok = whole.status == HTTPStatus.OK
            answers = (
                msgspec.msgpack.decode(whole.body, type=list[Answer])
                if ok
                else [whole] * len(taken)
            )
            for each, answer in zip(taken, answers, strict=True):
                _tell(each, answer)
        except BaseException as error:
            for each in taken:
                _tell(
                    each,
                    error
                    if isinstance(error, Unreachable)
                    else Unreachable(f"mesh send: {error!r}"),
                )
            if not isinstance(error, Exception):
                raise
        finally:
            self._posts -= 1
            self._batches -= len(taken) > 1
            self._send_waiting()
        return None


def _tell(waiting: _Waiting, end: Answer | Unreachable) -> None:
    if (answered := waiting[1]).done():
        return
    if isinstance(end, Unreachable):
        answered.set_exception(Unreachable(str(end)))
    else:
        answered.set_result(end)
